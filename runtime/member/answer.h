/* A request that a member makes of the cluster or of a state store, and its answer. */
#ifndef KEEL_RUNTIME_MEMBER_ANSWER_H
#define KEEL_RUNTIME_MEMBER_ANSWER_H

#include "engine/base/list.h"
#include "engine/base/table.h"
#include "runtime/protocol/query.h"

struct member;

/* Valid during the callback. */
struct member_answer {
    /* 0, or
     *   -EREMOTEIO  the method failed (FLOW_FAILED), and `message` is what it said
     *   -ESHUTDOWN  the member has left or is closing; the effect is unknown
     *   -ESTALE     the member is fenced; the effect is unknown
     *   -EIO        an outside store failed; the effect is unknown
     * or the errno nearest to `outcome`, which is FLOW_OK unless the flow gave one. */
    int status;
    enum flow_outcome outcome;
    bool refused; /* As FLOW_REFUSED. */

    /* A call's result. After any failure but -EREMOTEIO, the body is a sentence with the cause. */
    struct flow_message message;
    uint64_t added, removed;
    struct flow_page page; /* For member_query(). */
};

/* The whole attributes of a failure that says that no host has the method. It is stored. */
#define MEMBER_NO_METHOD_MARK "\x06"

/* The answer to a call that ended in this way. */
struct member_answer member_answer_of(enum flow_outcome outcome, struct flow_message result);

/* Zero it, then set `done`, which runs exactly once if the request was accepted. It stays alive
 * until then, and may be used again or freed from there. */
struct member_request {
    void (*done)(struct member_request *request, const struct member_answer *answer);

    /* The rest is private to the member. */
    struct member *member;
    uint64_t sequence;
    struct table_entry entry;
    struct list link;
};

/* Ends a request with a negative status and its cause. */
static inline void member_request_fail(struct member_request *request, const struct error *error)
{
    const struct member_answer answer = {
        .status = error->code,
        .message.body = bytes_of_text(error->message),
    };
    request->done(request, &answer);
}

#endif

/* A place for actors' state other than the log. A member drives it, with the flow's own changes,
 * queries and pages, so that callers cannot tell the stores apart.
 *
 * The log fences by its order. A store must do it itself: it holds the newest roster that any
 * member has shown it, and refuses, atomically with each write, a writer who had joined by that
 * roster's epoch and is not on it. */
#ifndef KEEL_RUNTIME_MEMBER_STATE_STORE_H
#define KEEL_RUNTIME_MEMBER_STATE_STORE_H

#include "runtime/member/answer.h"
#include "runtime/protocol/store.h"

struct state_store;

/* The application's live members at an epoch (a FLOW_ROSTER), and which member presents them. */
struct roster {
    uint64_t cluster, member;
    uint64_t epoch;
    struct bytes members;
};

/* No callback runs inside a call to the store, except the answers from close(). The store may be
 * closed from `reached` and `failed`. */
struct state_store_handler {
    void (*reached)(void *context);                /* Once. The member joins only then. */
    void (*raised)(void *context, uint64_t epoch); /* A roster at least this new is in force. */
    void (*admitting)(void *context);              /* After -EAGAIN: try again. */

    /* Puts the note in the log, or without one asks for the application's flow_store_row. Returns
     * false, and does neither, if the member is leaving. This and the next may be called at any
     * time. */
    bool (*ask)(void *context, const struct flow_store_note *note, struct member_request *request);
    bool (*in_touch)(void *context); /* With the cluster's leader. */

    /* Acknowledged writes may be gone, so what instances remember of their state is suspect. */
    void (*lost)(void *context);

    /* The last callback: the store was never usable, or (-ESTALE) has fenced the member or has lost
     * writes. */
    void (*failed)(void *context, const struct error *error);
};

/* Those that return a status copy their arguments, and accept the request unless they fail with
 * -EAGAIN. Reads and updates take effect in the order of the calls. */
struct state_store_ops {
    /* The first call, but for close(). `recorded` is what the log says of the application. */
    void (*start)(struct state_store *store, const struct flow_store_row *recorded,
                  const struct state_store_handler *handler, void *context);

    /* Raises the fence to this roster, and keeps trying until it calls `raised`. The member makes
     * no request before the first `raised`. */
    void (*raise)(struct state_store *store, const struct roster *roster);

    /* As FLOW_UPDATE; `changes` are well-formed. */
    int (*update)(struct state_store *store, const struct flow_target *actor, struct bytes changes,
                  struct member_request *request);

    /* FLOW_QUERY_GET, FLOW_QUERY_SCAN or FLOW_QUERY_COUNT, in the member's own application. */
    int (*read)(struct state_store *store, const struct flow_query *query,
                struct member_request *request);

    /* Erases the state of all the application's actors, a part at a time. */
    int (*purge)(struct state_store *store, struct member_request *request);

    /* Fails every outstanding request with `why`, and releases the store. */
    void (*close)(struct state_store *store, const struct error *why);
};

/* Embedded in the store's own struct. */
struct state_store {
    const struct state_store_ops *ops;
    enum flow_store kind;
    bool named; /* Asked for by name. If not, only an application that has chosen it uses it. */
};

#endif

/* A place for actors' state other than the log. A member drives it, with the flow's own changes,
 * queries and pages, so that callers cannot tell the stores apart.
 *
 * The log fences by its order. A store must do it itself: it holds the newest roster that any
 * member has shown it, and refuses, atomically with each write, a writer who had joined by that
 * roster's epoch and is not on it. */
#ifndef KEEL_RUNTIME_STORE_STORE_H
#define KEEL_RUNTIME_STORE_STORE_H

#include "runtime/member/answer.h"

struct store;

/* No callback runs inside a call to the store, except the answers from close(). */
struct store_handler {
    void (*reached)(void *context);                /* Once. The member joins only then. */
    void (*raised)(void *context, uint64_t epoch); /* A roster at least this new is in force. */
    void (*admitting)(void *context);              /* After -EAGAIN: try again. */
    /* The last callback: the store cannot be used as configured, or was never reached. */
    void (*failed)(void *context, const struct error *error);
};

/* Those that return a status copy their arguments, and accept the request unless they fail. They
 * take effect in the order of the calls. -EAGAIN means that too many are outstanding. */
struct store_ops {
    /* The first call. `application` lasts until close(). */
    void (*start)(struct store *store, struct bytes application,
                  const struct store_handler *handler, void *context);

    /* Names the writer, and shows a roster as in FLOW_ROSTER. Tries until `raised`. The member
     * makes no request before the first of those. */
    void (*raise)(struct store *store, uint64_t writer, uint64_t epoch, struct bytes members);

    /* As FLOW_UPDATE; `changes` are well-formed. Answers -ESTALE if the writer is fenced. */
    int (*update)(struct store *store, const struct flow_target *actor, struct bytes changes,
                  struct member_request *request);

    /* FLOW_QUERY_GET, FLOW_QUERY_SCAN or FLOW_QUERY_COUNT. */
    int (*read)(struct store *store, const struct flow_query *query,
                struct member_request *request);

    /* Erases the state of all the application's actors. */
    int (*purge)(struct store *store, struct member_request *request);

    /* Fails every outstanding request with `why`, and releases the store. */
    void (*close)(struct store *store, const struct error *why);
};

/* Embedded in the store's own struct. */
struct store {
    const struct store_ops *ops;
    enum flow_store kind;
};

#endif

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

/* A FLOW_ROSTER, and who shows it. */
struct roster {
    uint64_t cluster, member;
    uint64_t epoch;
    struct bytes members;
};

/* No callback runs inside a call to the store, except the answers from close(). The store may be
 * closed from `reached` and `failed`. */
struct store_handler {
    void (*reached)(void *context);                /* Once. The member joins only then. */
    void (*raised)(void *context, uint64_t epoch); /* A roster at least this new is in force. */
    void (*admitting)(void *context);              /* After -EAGAIN: try again. */

    /* Call vouched() once the cluster has confirmed, after this moment, that the member is live. */
    void (*vouch)(void *context);

    /* Acknowledged writes may be gone, so what instances remember of their state is suspect. */
    void (*lost)(void *context);

    /* The last callback: the store was never usable, or has fenced the member (-ESTALE). */
    void (*failed)(void *context, const struct error *error);
};

/* Those that return a status copy their arguments, and accept the request unless they fail with
 * -EAGAIN. Reads and updates take effect in the order of the calls. */
struct store_ops {
    /* The first call. */
    void (*start)(struct store *store, struct bytes application,
                  const struct store_handler *handler, void *context);

    /* Tries until `raised`. The member makes no request before the first of those. */
    void (*raise)(struct store *store, const struct roster *roster);
    void (*vouched)(struct store *store);

    /* As FLOW_UPDATE; `changes` are well-formed. */
    int (*update)(struct store *store, const struct flow_target *actor, struct bytes changes,
                  struct member_request *request);

    /* FLOW_QUERY_GET, FLOW_QUERY_SCAN or FLOW_QUERY_COUNT, in the member's own application. */
    int (*read)(struct store *store, const struct flow_query *query,
                struct member_request *request);

    /* Erases the state of all the application's actors, a part at a time. */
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

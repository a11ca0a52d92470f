/* The member's private state for one invocation, from its delivery until its last step ends. */
#ifndef KEEL_RUNTIME_MEMBER_EXECUTION_H
#define KEEL_RUNTIME_MEMBER_EXECUTION_H

#include "runtime/member/instances.h"

struct execution {
    struct invocation invocation;
    struct member *member;
    struct table_entry entry;
    struct list link; /* In `held`, `ready`, `unerased`, or a pipeline's or instance's `waiting`. */
    struct buffer copy;
    uint64_t roster_epoch;              /* The fence that must be up before it starts. */
    const struct atomic_policy *policy; /* Null if it is classic. */
    struct transaction *transaction;
    struct pipeline *pipeline; /* While it waits in one, or holds one up after its revocation. */
    uint64_t predecessor;      /* If sent ahead: it has the lock once this record is applied. */
    bool invoked;              /* The owner has its step. */
    bool awaits_activation;
    bool revoked;
    bool moving;       /* It deactivates the instance, and then declines with its own message. */
    unsigned absences; /* The times that the owner has lacked its instance. */
    struct member_request erasure;
};

static inline struct execution *execution_of(const struct invocation *invocation)
{
    return CONTAINER_OF(invocation, struct execution, invocation);
}

static inline struct hosted_instance *resident_of(const struct execution *execution)
{
    struct instance *instance = execution->invocation.instance;
    return instance ? CONTAINER_OF(instance, struct hosted_instance, instance) : NULL;
}

/* What a step sends stays in its trace, unless the owner has given it a context of its own. */
static inline void inherit_trace(struct trace_context *trace, const struct invocation *from)
{
    if (from && !trace->parent.size)
        *trace = from->trace;
}

/* hosting.c */

void execution_start(struct execution *execution);
void execution_send_ending(struct execution *execution, struct flow_record *ending);
void execution_remove(struct execution *execution); /* It sends nothing. */

#endif

/* The instances that a member hosts. They outlive invocations, and are deactivated when idle. */
#ifndef KEEL_RUNTIME_MEMBER_INSTANCES_H
#define KEEL_RUNTIME_MEMBER_INSTANCES_H

#include "runtime/member/internal.h"

#define RETRY_INTERVAL (100 * MILLISECOND)

struct hosted_instance {
    struct instance instance;
    struct table_entry entry;
    struct list link;    /* In `idle` or `retired`. */
    struct list waiting; /* Executions that start when its activation ends. */
    size_t executions;
    bool retired; /* Out of the table; it goes with its last execution. */
    uint64_t generation;
    uint64_t idle_since;
    struct member_request proposal; /* To deactivate it. */
    char names[];
};

struct hosted_instance *instances_find(const struct hosting *hosting,
                                       const struct flow_target *target);
struct hosted_instance *instances_add(struct hosting *hosting, const struct flow_target *target);

/* Call the first when the instance gains an execution, and the second when its last one ends. */
void instances_mark_busy(struct member *member, struct hosted_instance *hosted);
void instances_mark_idle(struct member *member, struct hosted_instance *hosted);

/* The actor's next invocation gets a new instance. Those under way keep this one. */
void instances_retire(struct member *member, struct hosted_instance *hosted);
void instances_retire_all(struct member *member);

/* Tells the owner of the retired ones that have no execution, and frees them. */
void instances_drop_retired(struct member *member);

void instances_idle_timer_fired(struct timer *timer);

#endif

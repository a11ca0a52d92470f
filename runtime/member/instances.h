/* The instances that a member hosts, which outlive its invocations, and their idleness. */
#ifndef KEEL_RUNTIME_MEMBER_INSTANCES_H
#define KEEL_RUNTIME_MEMBER_INSTANCES_H

#include "runtime/member/internal.h"

#define RETRY_INTERVAL (100 * MILLISECOND)

struct resident {
    struct instance instance;
    struct table_entry entry;
    struct list link;    /* In `idle` or `retired`. */
    struct list waiting; /* Jobs that start when its activation ends. */
    size_t jobs;
    bool retired; /* Out of the table; it goes with its last job. */
    uint64_t generation;
    uint64_t idle_since;
    struct member_request proposal; /* To deactivate it. */
    char names[];
};

struct resident *instances_find(const struct hosting *hosting, const struct flow_target *target);
struct resident *instances_add(struct hosting *hosting, const struct flow_target *target);

/* It has gained a job, or lost its last. */
void instances_end_idleness(struct member *member, struct resident *resident);
void instances_settle(struct member *member, struct resident *resident);

/* The actor's next invocation gets a new instance. Those under way keep this one. */
void instances_retire(struct member *member, struct resident *resident);
void instances_retire_all(struct member *member);

/* Tells the owner of the retired ones that have no job, and frees them. */
void instances_drop_retired(struct member *member);

void instances_idle_timer_fired(struct timer *timer);

#endif

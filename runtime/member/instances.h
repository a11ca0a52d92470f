/* The instances that a member hosts. They outlive invocations, and are deactivated when idle. */
#ifndef KEEL_RUNTIME_MEMBER_INSTANCES_H
#define KEEL_RUNTIME_MEMBER_INSTANCES_H

#include "runtime/member/internal.h"

#define RETRY_INTERVAL (100 * MILLISECOND)

struct hosted_instance {
    struct instance instance;
    struct table_entry entry;
    struct list link;    /* In `idle`, `retiring` or `retired`. */
    struct list waiting; /* Executions that start when its activation ends. */
    size_t executions;
    bool retired; /* Out of the table; it goes with its last execution. */
    bool spoiled; /* A transaction has failed in it, so it is retired with its last execution. */
    bool adopted; /* It only stands for a placement, and the owner never hears of it. */
    struct state_cache *cache; /* Null until its first transaction. */
    uint64_t generation;
    uint64_t idle_since;
    struct member_request proposal; /* To deactivate it. */
    struct list move;               /* In one of the lists of struct moves, or none. */
    uint64_t shed_at;
    char names[];
};

static inline uint64_t hash_actor(const struct hosting *hosting, const struct flow_target *actor)
{
    return hash_bytes(actor->id, hash_bytes(actor->type, hosting->seed));
}

static inline bool same_actor(const struct flow_target *a, const struct flow_target *b)
{
    return bytes_equal(a->id, b->id) && bytes_equal(a->type, b->type);
}

static inline bool is_own_actor(const struct invocation *from, const struct flow_target *target)
{
    return from->instance && target->kind == FLOW_ACTOR &&
           same_actor(&from->delivery.target, target);
}

struct hosted_instance *instances_find(const struct hosting *hosting,
                                       const struct flow_target *target);
struct hosted_instance *instances_add(struct hosting *hosting, const struct flow_target *target);

/* For a FLOW_ADOPT. */
void instances_adopt(struct member *member, const struct flow_target *target);

/* Asks the flow to deactivate an idle instance. False if the session has no room for that. */
bool instances_propose(struct member *member, struct hosted_instance *hosted);

/* Whether any instance of the actor has an execution, even a retired one. */
bool instances_in_use(const struct hosting *hosting, const struct flow_target *target);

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

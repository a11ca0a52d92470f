/* What the flow holds, counted towards the memory budget (log/format/budget.h) and towards the
 * application that it belongs to, and who may add to it.
 *
 * Whatever outlasts a record is counted as it is made and as it goes, also while a snapshot loads.
 * Garbage is not counted, since replicas differ in it. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_MEMORY_H
#define KEEL_RUNTIME_MACHINE_FLOW_MEMORY_H

#include "runtime/machine/flow/internal.h"

/* What each object costs besides its texts: itself, the allocator's share, and its places in tables
 * and heaps. These shape what applying does, so only a new cluster version can change them. */
enum {
    COST_APPLICATION = 512,
    COST_TYPE = 256 + COST_APPLICATION, /* Which it may be alone in keeping. */
    COST_OFFER = 32,                    /* Of a type, by one member. */
    COST_ACTOR = 264,
    COST_ENTRY = 64, /* Of an actor's state. */
    COST_TALLY = 72, /* Which the values of its record share: values.h. */
    COST_REQUEST = 608,
    COST_REMINDER = 256 + COST_REQUEST, /* With its firing, which cannot be refused. */
    COST_KEY = 192,
    COST_FAILURE = 384,
    COST_MEMO = 96,
};

/* `application` is null for what is counted apart from it. */
static inline void flow_add_memory(struct flow *flow, struct application *application,
                                   uint64_t bytes)
{
    if (application)
        application->memory += bytes;
    flow->memory += bytes;
    flow->machine->memory.used += bytes;
}

static inline void flow_remove_memory(struct flow *flow, struct application *application,
                                      uint64_t bytes)
{
    CHECK(bytes <= (application ? application->memory : flow->memory));
    flow_add_memory(flow, application, -bytes);
}

/* ---- Costs ---- */

static inline uint64_t flow_cost_of_type(const struct type *type)
{
    return (uint64_t)COST_TYPE + type->name.key_size + type->application->name.key_size;
}

static inline uint64_t flow_cost_of_actor(const struct actor *actor)
{
    return (uint64_t)COST_ACTOR + actor->id.key_size;
}

static inline uint64_t flow_cost_of_entries(const struct tree *entries)
{
    return (uint64_t)tree_count(entries) * COST_ENTRY + tree_bytes(entries);
}

static inline uint64_t flow_cost_of_request(const struct request *request)
{
    return (uint64_t)COST_REQUEST + request->method_bytes + request->note_bytes;
}

static inline uint64_t flow_cost_of_reminder(struct bytes id, struct bytes method)
{
    return COST_REMINDER + id.size + 2 * method.size;
}

/* The most that it costs to name a target. */
static inline uint64_t flow_cost_of_target(const struct flow_target *target)
{
    return COST_TYPE + target->type.size + COST_ACTOR + target->id.size;
}

/* The most that a FLOW_REQUEST or FLOW_DELETE adds. */
static inline uint64_t flow_cost_of_issuing(const struct flow_record *record)
{
    return COST_REQUEST + record->name.size + flow_cost_of_target(&record->target) +
           (record->key.size ? COST_KEY + record->key.size : 0);
}

/* ---- Types and actors ----
 *
 * Either may live on as garbage, so it is counted from a `get` until a `collect` finds that nothing
 * needs it. An actor that only its host keeps is counted with that host, and goes with it. */

void flow_count_type(struct flow *flow, struct type *type);
void flow_discount_type_if_unused(struct flow *flow, struct type *type);
void flow_count_actor(struct flow *flow, struct actor *actor);
void flow_discount_actor_if_idle(struct flow *flow, struct actor *actor);

/* Once all of a snapshot's items are loaded. */
void flow_discount_idle_actors(struct flow *flow);

/* ---- Admission. Each returns FLOW_OK or the refusal. ---- */

enum flow_outcome flow_admit_memory(const struct flow *flow, const struct application *application,
                                    uint64_t growth, enum budget_claim claim);

/* For the growth by a tail call. */
enum flow_outcome flow_admit_step(const struct flow *flow, const struct application *application,
                                  uint64_t growth);

/* For `count` more requests, whose memory is admitted apart. */
enum flow_outcome flow_admit_requests(const struct flow *flow,
                                      const struct application *application, uint64_t count,
                                      enum budget_claim claim);

/* For one more of something that has a limit on its number, of which the application has `held`. */
enum flow_outcome flow_admit_one(const struct flow *flow, struct budget number, uint64_t held,
                                 enum budget_claim claim);

/* No less than what a list of changes adds to an actor's state, and 0 if it only removes entries or
 * replaces them with ones that take no more memory. `actor` may be null. */
uint64_t flow_growth_of_changes(const struct flow *flow, const struct actor *actor,
                                const struct record *source, struct bytes changes);

#endif

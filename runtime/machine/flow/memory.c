#include "runtime/machine/flow/memory.h"

#include "runtime/machine/flow/failures.h"
#include "runtime/machine/flow/values.h"

/* An allocator's header and rounding, and a share of a table or a heap. */
enum { OVERHEAD_BYTES = 24, INDEX_BYTES = 16 };

#define ASSERT_COVERS(cost, type, extra)                                                           \
    _Static_assert(sizeof(type) + OVERHEAD_BYTES + (extra) <= (cost), #cost " is too low")

ASSERT_COVERS(COST_APPLICATION, struct application, 0);
ASSERT_COVERS(COST_TYPE - COST_APPLICATION, struct type, 0);
ASSERT_COVERS(COST_ACTOR, struct actor, INDEX_BYTES);
ASSERT_COVERS(COST_ENTRY, struct tree, 0);
ASSERT_COVERS(COST_REQUEST, struct request, 2 * (size_t)INDEX_BYTES);
ASSERT_COVERS(COST_REMINDER - COST_REQUEST, struct reminder, INDEX_BYTES);
ASSERT_COVERS(COST_KEY, struct key, INDEX_BYTES);
ASSERT_COVERS(COST_FAILURE, struct failure, 0);
ASSERT_COVERS(COST_MEMO, struct memo, 0);

/* A tally has no text, so its rounding is known. It has a header and a bucket. */
_Static_assert(sizeof(struct tally) + 2 * sizeof(void *) <= COST_TALLY, "COST_TALLY is too low");
_Static_assert((int)COST_TALLY <= (int)TREE_SURCHARGE_MAX, "one value may pay for a whole tally");

/* ---- Types and actors ---- */

void flow_count_type(struct flow *flow, struct type *type)
{
    if (type->counted)
        return;
    type->counted = true;
    flow_add_memory(flow, type->application, flow_cost_of_type(type));
}

void flow_discount_type_if_unused(struct flow *flow, struct type *type)
{
    if (!type->counted || type->host_count || type->request_count || type->counted_actors)
        return;
    type->counted = false;
    flow_remove_memory(flow, type->application, flow_cost_of_type(type));
}

void flow_count_actor(struct flow *flow, struct actor *actor)
{
    if (actor->counted)
        return;
    actor->counted = true;
    actor->type->counted_actors++;
    flow_count_type(flow, actor->type);
    if (flow_host_of(actor))
        actor->host->idle_memory -= flow_cost_of_actor(actor);
    else
        flow_add_memory(flow, actor->type->application, flow_cost_of_actor(actor));
}

void flow_discount_actor_if_idle(struct flow *flow, struct actor *actor)
{
    if (!actor->counted || !list_empty(&actor->inside) || flow_has_belongings(actor))
        return;
    actor->counted = false;
    actor->type->counted_actors--;
    flow_discount_type_if_unused(flow, actor->type);
    if (flow_host_of(actor))
        actor->host->idle_memory += flow_cost_of_actor(actor);
    else
        flow_remove_memory(flow, actor->type->application, flow_cost_of_actor(actor));
}

void flow_discount_idle_actors(struct flow *flow)
{
    LIST_EACH(link, &flow->objects) {
        struct object *object = CONTAINER_OF(link, struct object, link);
        if (object->kind == OBJECT_ACTOR)
            flow_discount_actor_if_idle(flow, CONTAINER_OF(object, struct actor, object));
    }
}

/* ---- Admission ---- */

uint64_t flow_memory_of(const struct flow *flow, struct bytes application)
{
    const struct application *found = flow_find_application(flow, application);
    return (found ? found->memory : 0) + flow_memory_of_failures(flow, application) +
           keys_usage_of(flow->keys, application).memory;
}

struct listing {
    const struct flow *flow;
    void (*found)(void *context, struct bytes application);
    void *context;
};

static void list_if_only_keys(void *context, struct bytes name)
{
    const struct listing *listing = context;
    if (!flow_find_application(listing->flow, name) &&
        !flow_memory_of_failures(listing->flow, name))
        listing->found(listing->context, name);
}

void flow_list_holders(const struct flow *flow,
                       void (*found)(void *context, struct bytes application), void *context)
{
    struct tree_cursor cursor;
    for (const struct tree *node = tree_seek(&cursor, flow->applications, (struct bytes){0}); node;
         node = tree_next(&cursor))
        found(context, tree_key(node));
    for (const struct tree *node = tree_seek(&cursor, flow->failures.lists, (struct bytes){0});
         node; node = tree_next(&cursor))
        if (!flow_find_application(flow, tree_key(node)))
            found(context, tree_key(node));
    keys_list_applications(flow->keys, list_if_only_keys, &(struct listing){flow, found, context});
}

bool flow_member_has_memory(const struct flow *flow, uint64_t id, uint64_t growth)
{
    const struct budget budget = flow->machine->memory;
    if (budget_is_ample(budget, growth))
        return true;
    const struct flow_member *member = flow_find_member(flow, id);
    return budget_admits(budget, flow_memory_of(flow, flow_member_application(flow, id)), growth,
                         member && member->running_count ? BUDGET_RUNNING : BUDGET_NEW_WORK);
}

enum flow_outcome flow_admit_memory(const struct flow *flow, const struct application *application,
                                    uint64_t growth, enum budget_claim claim)
{
    const struct budget budget = flow->machine->memory;
    if (budget_is_ample(budget, growth))
        return FLOW_OK;
    const uint64_t held = flow_memory_of(flow, tree_key(&application->name));
    return budget_admits(budget, held, growth, claim) ? FLOW_OK : FLOW_NO_MEMORY;
}

/* All of a backlog may move on to new actors before any of it ends. That work was accepted, so each
 * request brings a reserve beyond the budget. */
enum flow_outcome flow_admit_step(const struct flow *flow, const struct application *application,
                                  uint64_t growth)
{
    enum { RESERVE_BYTES = COST_ACTOR + 128 };
    struct budget budget = flow->machine->memory;
    if (budget_is_ample(budget, growth))
        return FLOW_OK;
    budget.limit += application->request_count * RESERVE_BYTES;
    const uint64_t held = flow_memory_of(flow, tree_key(&application->name));
    return budget_admits(budget, held, growth, BUDGET_RUNNING) ? FLOW_OK : FLOW_NO_MEMORY;
}

static bool admits_number(const struct flow *flow, struct budget number, uint64_t held,
                          uint64_t count, enum budget_claim claim)
{
    if (number.used + count > number.limit)
        return false;
    return migration_v1(flow->machine->version) || budget_admits(number, held, count, claim);
}

enum flow_outcome flow_admit_one(const struct flow *flow, struct budget number, uint64_t held,
                                 enum budget_claim claim)
{
    return admits_number(flow, number, held, 1, claim) ? FLOW_OK : FLOW_OVERLOADED;
}

/* This limit's reserve lies beyond it. A light holder may use that too, or else the running methods
 * of a heavy one would shut it out. */
enum flow_outcome flow_admit_requests(const struct flow *flow,
                                      const struct application *application, uint64_t count,
                                      enum budget_claim claim)
{
    const uint64_t held = application->request_count;
    struct budget number = {flow->limits.requests, flow->request_table.count};
    if (claim == BUDGET_RUNNING ||
        (!migration_v1(flow->machine->version) && budget_is_light(number, held + count)))
        number.limit += number.limit / 4;
    return admits_number(flow, number, held, count, claim) ? FLOW_OK : FLOW_OVERLOADED;
}

uint64_t flow_growth_of_changes(const struct flow *flow, const struct actor *actor,
                                const struct record *source, struct bytes changes)
{
    const uint32_t tallied_bytes = flow_tallied_bytes(flow, source, changes);
    uint64_t growth = 0;
    struct reader list = reader_of(changes);
    for (struct flow_change change; flow_take_change(&list, &change);) {
        if (change.type != FLOW_SET)
            continue;
        const struct tree *old = actor ? tree_find(actor->state, change.key) : NULL;
        const size_t held = flow_held_bytes(flow, change.value.size, tallied_bytes);
        growth += old ? held - min_u64(held, (uint64_t)old->value_size + old->surcharge)
                      : COST_ENTRY + change.key.size + held;
    }
    return growth;
}

/* Idempotency keys. Once its request has ended, a key moves to runtime/machine/keys. Only version 1
 * leaves it here, because its checkpoints and its order of expiry must stay as they were. */
#include <stdlib.h>

#include "runtime/machine/flow/memory.h"

#define EXPIRY_GRAIN (60 * SECOND) /* So that expiry does not cost a tick for each key. */

enum { EXPIRIES_PER_BATCH = 512 };

struct key *flow_find_key(const struct application *application, struct bytes name)
{
    return OWNER_OF(tree_find(application->keys, name), struct key, name);
}

struct key *flow_get_key(struct flow *flow, struct application *application, struct bytes name)
{
    struct key *key = flow_find_key(application, name);
    if (key)
        return key;
    key = NEW_NAMED(struct key, name, (struct bytes){0});
    key->application = application;
    list_init(&key->repeats);
    tree_insert(&application->keys, &key->name);
    flow_add_object(flow, &key->object, OBJECT_KEY);
    flow->stats.idempotency_keys++;
    flow_add_memory(flow, application, COST_KEY + name.size);
    return key;
}

static struct key_name name_of(const struct application *application, struct bytes text)
{
    return (struct key_name){tree_key(&application->name), KEYS_OF_CALLS, text};
}

bool flow_recall_key(const struct flow *flow, const struct application *application,
                     struct bytes name, enum flow_outcome *outcome, struct payload *result)
{
    const struct key *key = flow_find_key(application, name);
    if (key) {
        *outcome = key->outcome;
        *result = key->result;
        return !key->request;
    }
    const struct key_name packed = name_of(application, name);
    struct key_result found;
    if (!keys_find(flow->keys, &packed, &found))
        return false;
    *outcome = (enum flow_outcome)found.numbers[0];
    *result = (struct payload){found.excerpt, (uint32_t)found.numbers[1]};
    return true;
}

enum flow_outcome flow_admit_key(const struct flow *flow, const struct application *application,
                                 enum budget_claim claim)
{
    if (flow->machine->memory.limit)
        return FLOW_OK;
    const struct budget number = {flow->limits.keys,
                                  flow->stats.idempotency_keys + keys_usage(flow->keys).count};
    const uint64_t held = tree_count(application->keys) +
                          keys_usage_of(flow->keys, tree_key(&application->name)).count;
    return flow_admit_one(flow, number, held, claim);
}

static void pack(struct flow *flow, struct key *key)
{
    const struct key_name name = name_of(key->application, tree_key(&key->name));
    const struct key_result result = {key->result.excerpt,
                                      {key->outcome, key->result.attributes_bytes}};
    keys_add(flow->keys, &name, &result, flow->now.steady);
    flow_forget_key(flow, key);
}

void flow_settle_key(struct flow *flow, struct key *key, enum flow_outcome outcome,
                     const struct payload *result)
{
    flow_touch(flow, &key->object);
    for (struct list *link; (link = list_pop(&key->repeats));)
        flow_finish(flow, REQUEST_OF(link, lock), outcome, result);
    const uint64_t request = key->request->id;
    key->request->key = NULL;
    key->request = NULL;

    if (key->unused || outcome == FLOW_TIMED_OUT || outcome == FLOW_NO_HOST) {
        flow_forget_key(flow, key); /* Nothing ran, so the caller may try again. */
        return;
    }
    key->outcome = outcome;
    if (result)
        key->result = *result;
    if (migration_v1(flow->machine->version))
        heap_set(&flow->key_timers, &key->expiry,
                 round_up(flow->now.steady + KEYS_LIFETIME_DEFAULT, EXPIRY_GRAIN), request);
    else
        pack(flow, key);
}

void flow_forget_key(struct flow *flow, struct key *key)
{
    CHECK(!key->request && list_empty(&key->repeats));
    flow_remove_object(flow, &key->object);
    heap_remove(&flow->key_timers, &key->expiry);
    tree_remove(&key->application->keys, tree_key(&key->name));
    flow_remove_memory(flow, key->application, (uint64_t)COST_KEY + key->name.key_size);
    free(key);
    flow->stats.idempotency_keys--;
}

void flow_expire_keys(struct flow *flow)
{
    for (size_t budget = EXPIRIES_PER_BATCH; budget > 0; budget--) {
        struct key *key =
            OWNER_OF(heap_due(&flow->key_timers, flow->now.steady), struct key, expiry);
        if (!key)
            break;
        struct application *application = key->application;
        flow_forget_key(flow, key);
        flow_collect_application(flow, application);
    }
}

enum flow_outcome flow_apply_keep_keys(struct flow *flow, const struct input *input)
{
    const struct bytes application = input->record.name;
    if (!flow_may_administer(input, application))
        return FLOW_DENIED;
    flow->result.removed = keys_lifetime(flow->keys, application);
    if (input->record.timeout)
        keys_set_lifetime(flow->keys, application, input->record.timeout);
    return FLOW_OK;
}

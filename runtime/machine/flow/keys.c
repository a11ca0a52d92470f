/* Idempotency keys. */
#include <stdlib.h>

#include "runtime/machine/flow/memory.h"

#define KEY_LIFETIME (24 * 3600 * SECOND)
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

void flow_settle_key(struct flow *flow, struct key *key, enum flow_outcome outcome,
                     const struct payload *result)
{
    flow_touch(flow, &key->object);
    for (struct list *link; (link = list_pop(&key->repeats));)
        flow_finish(flow, REQUEST_OF(link, lock), outcome, result);
    const uint64_t request = key->request->id;
    key->request->key = NULL;
    key->request = NULL;

    if (outcome == FLOW_TIMED_OUT || outcome == FLOW_NO_HOST) {
        flow_forget_key(flow, key); /* Nothing ran, so the caller may try again. */
        return;
    }
    key->outcome = outcome;
    if (result)
        key->result = *result;
    heap_set(&flow->key_timers, &key->expiry,
             round_up(flow->now.steady + KEY_LIFETIME, EXPIRY_GRAIN), request);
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

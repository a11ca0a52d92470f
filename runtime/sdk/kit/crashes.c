/* Only the one invocation crashes, and not its whole host. Otherwise a callee's crash would restart
 * a classic caller, whose new call would crash at the first effect again, for ever. */
#include "runtime/sdk/kit/crashes.h"

#include <errno.h>
#include <stdlib.h>

#include "runtime/member/member.h"
#include "runtime/sidecar/format/json.h"

struct progress {
    struct table_entry entry; /* First, as kit_free_entries() needs. */
    uint64_t step, dispatch;
    uint64_t made;    /* Effects, in this dispatch. */
    uint64_t crashed; /* The effect after which the step last crashed. */
};

static struct progress *progress_of(struct crashes *crashes, const struct flow_delivery *delivery)
{
    const uint64_t hash = hash_number(delivery->ticket.request);
    struct table_entry *entry = table_find(&crashes->requests, hash);
    struct progress *progress =
        entry ? CONTAINER_OF(entry, struct progress, entry) : NEW(struct progress);
    if (!entry)
        table_insert(&crashes->requests, &progress->entry, hash);
    if (progress->step != delivery->step)
        progress->crashed = 0;
    if (progress->dispatch != delivery->ticket.dispatch)
        progress->made = 0;
    progress->step = delivery->step;
    progress->dispatch = delivery->ticket.dispatch;
    return progress;
}

static bool note_effects(struct crashes *crashes, uint64_t number, uint64_t effects)
{
    if (table_find(&crashes->crashed, hash_number(number)))
        return true;
    const struct invocation *invocation = binding_invocation(crashes->binding, number);
    if (!crashes->wanted || !invocation || invocation->delivery.action != FLOW_RUN_METHOD)
        return false;
    struct progress *progress = progress_of(crashes, &invocation->delivery);
    progress->made += effects;
    if (progress->made <= progress->crashed)
        return false;
    progress->crashed = progress->made;
    crashes->count++;
    table_insert(&crashes->crashed, NEW(struct table_entry), hash_number(number));
    binding_interrupt(crashes->binding, number, &(struct error){-ECONNABORTED, KIT_CRASHED});
    return true;
}

bool crashes_before(struct crashes *crashes, uint64_t invocation, enum binding_operation operation)
{
    return note_effects(crashes, invocation, operation == BINDING_REMEMBER);
}

static uint64_t effects_of(enum binding_operation operation, struct bytes value)
{
    struct bytes found = {0};
    switch (operation) {
    case BINDING_RECALL: /* It stands for both halves of the step. */
        json_pick(value, (const struct json_field[]){{"found", &found}, {0}}, JSON_EXACT_CASE);
        return bytes_are(found, "true") ? 2 : 0;
    case BINDING_GET:
    case BINDING_COUNT:
    case BINDING_SCAN:
    case BINDING_REMINDERS:
    case BINDING_SUBSCRIPTIONS:
    case BINDING_FLUSH:
    case BINDING_DESCRIBE:
        return 0;
    default:
        return 1;
    }
}

bool crashes_after(struct crashes *crashes, uint64_t invocation, enum binding_operation operation,
                   struct bytes value)
{
    return note_effects(crashes, invocation, effects_of(operation, value));
}

bool crashes_end(struct crashes *crashes, uint64_t invocation)
{
    struct table_entry *entry = table_find(&crashes->crashed, hash_number(invocation));
    if (!entry)
        return false;
    table_remove(&crashes->crashed, entry);
    free(entry);
    return true;
}

void crashes_free(struct crashes *crashes)
{
    kit_free_entries(&crashes->requests);
    kit_free_entries(&crashes->crashed);
}

void kit_free_entries(struct table *table)
{
    for (struct table_entry *entry = table_next(table, NULL), *next; entry; entry = next) {
        next = table_next(table, entry);
        free(entry);
    }
    table_free(table);
}

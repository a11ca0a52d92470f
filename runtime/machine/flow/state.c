/* Actors' durable state: an ordered map each. Removing any number of keys takes one cut, and the
 * entries are freed later, a few at a time. */
#include <stdlib.h>

#include "runtime/machine/flow/commits.h"
#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/values.h"

enum {
    FREE_AT_ONCE_MAX = 256,
    SWEEP_ENTRIES = 8192,
    ENTRY_OVERHEAD_BYTES = 48, /* Counted against the limit, which it thus helps to define. */
};

/* Frees up to `budget` entries, and returns what is left of the budget. */
static size_t free_entries(struct flow *flow, struct tree **entries, size_t budget)
{
    for (; budget > 0 && *entries; budget--)
        flow_free_entry(flow, tree_dismantle(entries));
    return budget;
}

void flow_free_removed_state(struct flow *flow, struct removed_state *garbage)
{
    free_entries(flow, &garbage->entries, SIZE_MAX);
    buffer_free(&garbage->owner);
    free(garbage);
}

void flow_sweep_removed_state(struct flow *flow)
{
    size_t budget = SWEEP_ENTRIES;
    while (budget > 0 && !list_empty(&flow->removed_state)) {
        struct removed_state *garbage =
            CONTAINER_OF(flow->removed_state.next, struct removed_state, link);
        budget = free_entries(flow, &garbage->entries, budget);
        if (!garbage->entries) {
            list_pop(&flow->removed_state);
            flow_free_removed_state(flow, garbage);
        }
    }
}

/* Disposes of entries that have left the actor's state, and returns how many they were. */
static uint64_t discard(struct flow *flow, const struct actor *actor, struct tree *entries)
{
    const uint64_t count = tree_count(entries);
    flow->stats.state_keys -= count;
    flow->stats.state_bytes -= tree_bytes(entries);
    flow_remove_memory(flow, actor->type->application, flow_cost_of_entries(entries));
    if (flow_save_removed_state(flow, actor, entries))
        return count;
    if (count <= FREE_AT_ONCE_MAX) {
        free_entries(flow, &entries, count);
        return count;
    }
    struct removed_state *garbage = NEW(struct removed_state);
    garbage->entries = entries;
    list_append(&flow->removed_state, &garbage->link);
    return count;
}

/* Returns the entry that it replaces, or null. */
static struct tree *insert(struct flow *flow, struct actor *actor, struct tree *entry)
{
    entry->snapshot = flow->saving.writer.number;
    flow->stats.state_keys++;
    flow->stats.state_bytes += entry->bytes;
    flow_add_memory(flow, actor->type->application, flow_cost_of_entries(entry));
    return tree_insert(&actor->state, entry);
}

bool flow_load_entry(struct flow *flow, struct actor *actor, struct tree *entry)
{
    return discard(flow, actor, insert(flow, actor, entry)) == 0;
}

/* An entry enters the digest as it comes and again as it goes, which shows one that was damaged in
 * between, in memory or by a checkpoint. A range would take too long. */
static struct tree *note_entry(struct flow *flow, struct tree *entry)
{
    if (entry) {
        const struct bytes text =
            bytes_of(tree_key(entry).data, (size_t)entry->key_size + entry->value_size);
        machine_add_to_digest(flow->machine, entry->key_size, hash_bytes(text, 0));
    }
    return entry;
}

bool flow_write_entry(struct flow *flow, struct actor *actor, struct tree *entry)
{
    note_entry(flow, entry);
    return discard(flow, actor, note_entry(flow, insert(flow, actor, entry))) == 0;
}

void flow_erase_state(struct flow *flow, struct actor *actor)
{
    struct tree *entries = actor->state;
    actor->state = NULL;
    flow_outdate_version(flow, actor);
    discard(flow, actor, entries);
}

static struct tree *cut_prefix(struct tree **state, struct bytes prefix)
{
    struct buffer end = {0};
    flow_put_prefix_end(&end, prefix);
    struct tree *entries = tree_cut(state, prefix, buffer_bytes(&end));
    buffer_free(&end);
    return entries;
}

/* The record that a list of changes is part of. */
struct origin {
    const struct record *source;
    uint32_t tallied_bytes;
};

static struct tree *new_entry(struct flow *flow, const struct actor *actor, struct origin origin,
                              const struct flow_change *change)
{
    if (!flow_stays_on_disk(flow, change->value.size))
        return flow_new_inline_entry(flow, change->key, change->value);
    const struct place place = {flow_excerpt_of(origin.source, change->value),
                                origin.tallied_bytes};
    return flow_new_stored_entry(flow, actor, change->key, place);
}

static void apply_change(struct flow *flow, struct actor *actor, struct origin origin,
                         const struct flow_change *change)
{
    struct tree *removed = NULL;
    switch (change->type) {
    case FLOW_SET:
        flow->result.added += flow_write_entry(flow, actor, new_entry(flow, actor, origin, change));
        return;
    case FLOW_REMOVE:
        removed = note_entry(flow, tree_remove(&actor->state, change->key));
        break;
    case FLOW_REMOVE_RANGE:
        removed = tree_cut(&actor->state, change->key, change->value);
        break;
    case FLOW_REMOVE_PREFIX:
        removed = cut_prefix(&actor->state, change->key);
        break;
    }
    flow->result.removed += discard(flow, actor, removed);
}

/* Takes no account of what the changes would free, but always lets pure removals through. */
static bool has_room(const struct flow *flow, struct bytes list)
{
    uint64_t growth = 0;
    struct reader changes = reader_of(list);
    for (struct flow_change change; flow_take_change(&changes, &change);)
        if (change.type == FLOW_SET)
            growth += ENTRY_OVERHEAD_BYTES + change.key.size + change.value.size;
    const uint64_t used = flow->stats.state_bytes + flow->stats.state_keys * ENTRY_OVERHEAD_BYTES;
    return growth == 0 || used + growth <= flow->limits.state_bytes;
}

enum flow_outcome flow_check_store(const struct flow *flow, const struct application *application,
                                   struct bytes changes)
{
    if (application->store == FLOW_STORE_REDIS)
        return FLOW_WRONG_STORE;
    if (application->store == FLOW_STORE_ANY && flow->store_count >= flow->limits.stores)
        return FLOW_OVERLOADED;
    return flow->machine->memory.limit || has_room(flow, changes) ? FLOW_OK : FLOW_OVERLOADED;
}

static enum flow_outcome admit(const struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    const struct application *application = input->member->application;
    const struct bytes changes = record->message.body;
    const enum flow_outcome outcome = flow_check_store(flow, application, changes);
    if (outcome != FLOW_OK)
        return outcome;

    /* Each change takes at least a byte of the list. */
    const uint64_t naming = flow_cost_of_target(&record->target);
    if (budget_is_ample(flow->machine->memory, naming + changes.size * COST_ENTRY))
        return FLOW_OK;
    const struct actor *actor = flow_find_actor(flow, application, &record->target);
    const uint64_t growth = flow_growth_of_changes(flow, actor, input->source, changes);
    const bool running = (actor && actor->running) || flow_find_invocation(flow, record->ticket);
    return flow_admit_memory(flow, application, growth ? naming + growth : 0,
                             running ? BUDGET_RUNNING : BUDGET_NEW_WORK);
}

void flow_apply_changes(struct flow *flow, struct actor *actor, const struct record *source,
                        struct bytes changes)
{
    /* Redis would hide what is written here. */
    flow_set_store(flow, actor->type->application, FLOW_STORE_LOG);
    const struct origin origin = {source, flow_tallied_bytes(flow, source, changes)};
    struct reader list = reader_of(changes);
    for (struct flow_change change; flow_take_change(&list, &change);)
        apply_change(flow, actor, origin, &change);
    flow->stats.updates++;
}

static bool breaks_reentry(const struct flow *flow, const struct input *input,
                           const struct request *writer)
{
    return writer && flow_is_read_only(writer) &&
           writer->actor ==
               flow_find_actor(flow, input->member->application, &input->record.target);
}

static bool has_key_too_long_for_v1(struct bytes list)
{
    struct reader changes = reader_of(list);
    for (struct flow_change change; flow_take_change(&changes, &change);)
        if (change.key.size > FLOW_KEY_BYTES_MAX)
            return true;
    return false;
}

enum flow_outcome flow_screen_update(struct flow *flow, const struct input *input)
{
    if (migration_v1(flow->machine->version))
        return has_key_too_long_for_v1(input->record.message.body) ? FLOW_INVALID : FLOW_OK;
    if (!(input->record.flags & FLOW_UNSTORED))
        return FLOW_OK;
    struct request *writer = input->member ? flow_own_invocation(flow, input) : NULL;
    if (writer && writer->abort_reason == FLOW_OK)
        flow_abort(flow, writer, FLOW_NO_SPACE);
    return FLOW_NO_SPACE;
}

enum flow_outcome flow_apply_update(struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    struct application *application = input->member->application;
    struct request *writer = flow_own_invocation(flow, input);
    const enum flow_outcome outcome =
        breaks_reentry(flow, input, writer) ? FLOW_REENTERED : admit(flow, input);
    if (outcome != FLOW_OK) {
        if (writer && writer->abort_reason == FLOW_OK)
            flow_abort(flow, writer, outcome);
        return outcome;
    }

    struct type *type = flow_get_type(flow, application, &record->target);
    struct actor *actor = flow_get_actor(flow, type, record->target.id);
    flow_apply_changes(flow, actor, input->source, record->message.body);
    flow_outdate_version(flow, actor);
    flow_collect_actor(flow, actor);
    return FLOW_OK;
}

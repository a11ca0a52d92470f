/* The events that an atomic method has staged, which lie inside its FLOW_COMMIT. Those for one
 * partition make one entry, so a span or a reader never stops in the middle of a record. */
#include <stdlib.h>

#include "runtime/machine/topics/internal.h"

static struct reader effects_of(const struct record *record)
{
    return reader_of(record->kind == RECORD_DATA ? flow_peek_effects(record->body)
                                                 : (struct bytes){0});
}

static bool is_event(struct bytes effect)
{
    return effect.size && effect.data[0] >= FLOW_TOPICS_FIRST;
}

/* An idempotency key could refuse one event among others, which a scan could not tell apart. */
static bool take_event(struct bytes effect, struct topics_record *event)
{
    return effect.size && effect.data[0] == TOPICS_PUBLISH && topics_take_record(effect, event);
}

enum topics_outcome topics_check_staged(const struct topics *topics, const struct record *record)
{
    struct reader effects = effects_of(record);
    for (struct bytes effect; flow_take_effect(&effects, &effect);) {
        struct topics_record event;
        if (!is_event(effect))
            continue;
        if (!take_event(effect, &event))
            return TOPICS_INVALID;
        const struct partition *partition = partition_route(topics, &event, record->position);
        if (!partition)
            return TOPICS_NO_TOPIC;
        if (event_lacks_key(partition, &event))
            return TOPICS_NO_KEY;
        if (!partition_has_room(topics, partition))
            return TOPICS_NO_MEMORY;
    }
    return TOPICS_OK;
}

bool topics_take_staged(struct reader *effects, struct topics_record *event)
{
    for (struct bytes effect; flow_take_effect(effects, &effect);)
        if (take_event(effect, event))
            return true;
    return false;
}

/* ---- Finding them ---- */

static int by_partition(const void *a, const void *b)
{
    const struct topics_event *left = a, *right = b;
    if (left->partition != right->partition)
        return left->partition->object.number < right->partition->object.number ? -1 : 1;
    return (left->order > right->order) - (left->order < right->order);
}

static void gather(const struct topics *topics, const struct record *record,
                   struct staged_events *staged)
{
    struct reader effects = effects_of(record);
    struct topics_record event;
    size_t capacity = 0;
    for (; staged->total < FLOW_EFFECTS_MAX && topics_take_staged(&effects, &event);
         staged->total++) {
        struct partition *partition = partition_route(topics, &event, record->position);
        if (!partition)
            continue;
        staged->events =
            must_grow(staged->events, &capacity, staged->count + 1, sizeof *staged->events);
        staged->events[staged->count++] = topics_event_of(&event, partition, staged->total);
    }
}

void topics_locate_staged(const struct topics *topics, const struct record *record,
                          struct staged_events *staged)
{
    *staged = (struct staged_events){.record = record};
    /* migration_v1: a commit was refused then, though it may lie within a span. */
    if (topics->upgraded_at && record->position >= topics->upgraded_at)
        gather(topics, record, staged);
    if (staged->count > 1)
        qsort(staged->events, staged->count, sizeof *staged->events, by_partition);
}

bool topics_next_staged(struct staged_events *staged, struct topics_entry *entry)
{
    if (staged->next == staged->count)
        return false;
    const struct topics_event *first = &staged->events[staged->next];
    uint32_t count = 0;
    for (; staged->next < staged->count && first[count].partition == first->partition; count++)
        staged->next++;
    *entry = (struct topics_entry){
        .record.type = TOPICS_PUBLISH,
        .partition = first->partition,
        .batch = {.count = count, .producer = -1},
        .timestamp = (int64_t)(staged->record->time.wall / MILLISECOND),
        .events = first,
        /* The whole record stays on the disk for their sake. */
        .bytes = staged->record->body.size * count / staged->total,
    };
    return true;
}

void topics_free_staged(struct staged_events *staged)
{
    free(staged->events);
}

/* ---- Applying ---- */

void topics_settle_staged(struct topics *topics, const struct record *record, bool committed)
{
    if (migration_v1(topics_version(topics)))
        return;
    topics_set_time(topics, record);
    struct staged_events staged;
    topics_locate_staged(topics, record, &staged);
    for (struct topics_entry entry; topics_next_staged(&staged, &entry);) {
        struct partition *partition = entry.partition;
        object_touch(topics, &partition->object);
        if (committed)
            partition_append(topics, record, &entry, partition_next_offset(topics, partition));
        else
            partition_seal(partition);
        machine_add_to_digest(topics->machine, partition->object.number, partition->end);
    }
    topics_free_staged(&staged);
}

/* How events go: by age, by size or on request. Retention takes no span that a subscription has yet
 * to get. Whether the disks can bear that is for the leader to see, and it says so in a record. */
#include "runtime/machine/topics/internal.h"
#include "runtime/machine/topics/packs.h"

enum { SPANS_PER_RECORD = 1024 };

uint64_t partition_retention(const struct partition *partition)
{
    if (!topic_deletes(&partition->topic->settings))
        return NEVER;
    const int64_t ms = topic_setting(&partition->topic->settings, TOPIC_RETENTION_MS);
    return ms < 0 || (uint64_t)ms > NEVER / 4 / MILLISECOND ? NEVER : (uint64_t)ms * MILLISECOND;
}

/* In whole seconds, so that many spans expire with one tick. */
static uint64_t expiry_of(const struct partition *partition, size_t span)
{
    const uint64_t retention = partition_retention(partition);
    if (span >= partition->span_count || retention == NEVER)
        return NEVER;
    return round_up(partition->spans[span].appended + retention, SECOND);
}

/* Whether the size limit is still met without this span. `before` is the size of the older ones. */
static bool is_surplus(const struct partition *partition, size_t span, uint64_t before)
{
    const int64_t limit = topic_setting(&partition->topic->settings, TOPIC_RETENTION_BYTES);
    return limit >= 0 && topic_deletes(&partition->topic->settings) &&
           span + 1 < partition->span_count &&
           partition->bytes - before - partition->spans[span].bytes >= (uint64_t)limit;
}

static bool is_overdue(const struct topics *topics, const struct partition *partition, size_t span,
                       uint64_t before)
{
    return expiry_of(partition, span) <= topics_clock(topics) ||
           is_surplus(partition, span, before);
}

static bool is_first_span_needed(const struct topics *topics, const struct partition *partition)
{
    if (migration_v1(topics_version(topics)))
        return false;
    const uint64_t end = partition_span_end(partition, partition->spans);
    const struct object_array *subscribed = &partition->topic->subscribed;
    for (size_t i = 0; i < subscribed->count; i++) {
        if (cursor_next(CONTAINER_OF(subscribed->at[i], struct cursor, object), partition) < end)
            return true;
    }
    return false;
}

uint64_t partition_held_bytes(const struct topics *topics, const struct partition *partition)
{
    uint64_t bytes = 0;
    for (size_t i = 0; heap_linked(&partition->hold) && is_overdue(topics, partition, i, bytes);
         i++)
        bytes += partition->spans[i].bytes;
    return bytes;
}

void partition_schedule(struct topics *topics, struct partition *partition, bool held)
{
    const uint64_t expiry = held ? NEVER : expiry_of(partition, 0);
    if (expiry == NEVER)
        heap_remove(&topics->expiring, &partition->expiry);
    else if (!heap_linked(&partition->expiry) || partition->expiry.key != expiry)
        heap_set(&topics->expiring, &partition->expiry, expiry, partition->object.number);
    if (held)
        heap_set(&topics->held, &partition->hold, partition->spans[0].first,
                 partition->object.number);
    else
        heap_remove(&topics->held, &partition->hold);
}

static void reschedule(struct topics *topics, struct partition *partition)
{
    const bool held =
        is_overdue(topics, partition, 0, 0) && is_first_span_needed(topics, partition);
    if (held != heap_linked(&partition->hold))
        object_touch(topics, &partition->object);
    partition_schedule(topics, partition, held);
}

static void drop_first_span(struct topics *topics, struct partition *partition)
{
    object_touch(topics, &partition->object);
    partition_advance(topics, partition, partition_span_end(partition, partition->spans));
    partition_remove_first_span(topics, partition);
}

void partition_review(struct topics *topics, struct partition *partition)
{
    while (is_surplus(partition, 0, 0) && !is_first_span_needed(topics, partition))
        drop_first_span(topics, partition);
    reschedule(topics, partition);
    partition_want_cleaning(topics, partition);
}

void topics_expire(struct topics *topics)
{
    for (size_t budget = SPANS_PER_RECORD; budget > 0; budget--) {
        struct heap_entry *first = heap_first(&topics->expiring);
        if (!first || first->key > topics_clock(topics))
            return;
        struct partition *partition = CONTAINER_OF(first, struct partition, expiry);
        if (!is_first_span_needed(topics, partition))
            drop_first_span(topics, partition);
        reschedule(topics, partition);
    }
}

void partition_clamp_times(struct topics *topics, struct partition *partition)
{
    const uint64_t now = topics_clock(topics);
    object_touch(topics, &partition->object);
    partition->opened = min_u64(partition->opened, now);
    for (size_t i = 0; i < partition->span_count; i++)
        partition->spans[i].appended = min_u64(partition->spans[i].appended, now);
    reschedule(topics, partition);
}

/* ---- Records ---- */

enum topics_outcome topics_truncate(struct topics *topics, struct topics_input input)
{
    const struct topics_record *record = input.record;
    struct partition *partition = topics_find_partition(topics, record->topic, record->partition);
    if (!partition)
        return TOPICS_NO_TOPIC;
    if (record->number > partition->end)
        return TOPICS_OUT_OF_RANGE;
    object_touch(topics, &partition->object);
    partition_advance(topics, partition, record->number);
    while (partition->span_count &&
           partition_span_end(partition, partition->spans) <= partition->start)
        drop_first_span(topics, partition);
    partition_review(topics, partition);
    topics->result = (struct topics_result){.kind = TOPICS_START, .start = partition->start};
    return TOPICS_OK;
}

enum topics_outcome topics_shed(struct topics *topics, struct topics_input input)
{
    const uint64_t before = topics->stored_bytes;
    for (size_t budget = SPANS_PER_RECORD; budget > 0; budget--) {
        struct heap_entry *oldest = heap_first(&topics->held);
        if (!oldest || before - topics->stored_bytes >= input.record->number)
            break;
        struct partition *partition = CONTAINER_OF(oldest, struct partition, hold);
        drop_first_span(topics, partition);
        partition_review(topics, partition);
    }
    return TOPICS_OK;
}

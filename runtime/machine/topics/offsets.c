/* Offsets: the gaps between them, and how far groups are behind.
 *
 * A recovery may have lost events that consumers have read, and their offsets must not be used
 * again. So it raises a floor for all later events. A partition's gap opens only with its next
 * event, and so always has one after it: Kafka's consumers cross such a gap as in a compacted
 * topic, but would never reach the end of a partition that ended in one. */
#include <stdio.h>

#include "runtime/machine/topics/transactions_internal.h"

#define FLOOR_STEP (UINT64_C(1) << 32)

/* A recovery's epoch grows with the clock, by millions a second. That puts even two restores of one
 * backup in order, which nothing in their log could. */
void topics_raise_floor(struct topics *topics, uint64_t epoch)
{
    uint64_t highest = topics->offset_floor;
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        for (uint32_t i = 0; i < topic->partition_count; i++)
            highest = max_u64(highest, topic->partitions[i]->end);
    }
    topics->offset_floor = epoch > highest ? epoch : highest + FLOOR_STEP;
}

uint64_t partition_next_offset(const struct topics *topics, const struct partition *partition)
{
    return max_u64(partition->end, topics->offset_floor);
}

const struct span *partition_span_at(const struct partition *partition, uint64_t offset)
{
    CHECK(offset >= partition->start && offset < partition->end);
    size_t low = 0;
    for (size_t high = partition->span_count; high - low > 1;) {
        const size_t middle = low + (high - low) / 2;
        const struct span *span = &partition->spans[middle];
        *(span->offset - span->gap <= offset ? &low : &high) = middle;
    }
    return &partition->spans[low];
}

uint64_t partition_span_end(const struct partition *partition, const struct span *span)
{
    const bool last = span + 1 == partition->spans + partition->span_count;
    return last ? partition->end : span[1].offset - span[1].gap;
}

uint64_t partition_skip_gap(const struct partition *partition, uint64_t offset)
{
    if (!partition->gap_count || offset < partition->start || offset >= partition->end)
        return offset;
    return max_u64(offset, partition_span_at(partition, offset)->offset);
}

uint64_t partition_count_events(const struct partition *partition, uint64_t from, uint64_t to)
{
    from = max_u64(from, partition->start);
    to = min_u64(to, partition->end);
    if (from >= to || (!partition->gap_count && !partition->pack_count))
        return from < to ? to - from : 0;
    uint64_t count = 0;
    for (const struct span *span = partition_span_at(partition, from);
         span < partition->spans + partition->span_count && span->offset < to; span++) {
        const uint64_t offsets =
            min_u64(to, partition_span_end(partition, span)) - max_u64(from, span->offset);
        count += span->packed ? min_u64(offsets, span->events) : offsets;
    }
    return count;
}

/* ---- Groups that are behind ---- */

uint64_t cursor_lag(const struct cursor *cursor)
{
    uint64_t lag = 0;
    for (uint32_t i = 0; i < cursor->topic->partition_count; i++) {
        const struct partition *partition = cursor->topic->partitions[i];
        lag += partition_count_events(partition, cursor_next(cursor, partition), partition->end);
    }
    return lag;
}

/* No gap lies between a group's offset and the start: partition_advance() sees to that. */
static uint64_t missed_since(const struct partition *partition, uint64_t committed)
{
    return partition->start - min_u64(committed, partition->start);
}

uint64_t cursor_missed(const struct cursor *cursor)
{
    uint64_t missed = cursor->missed;
    for (uint32_t i = 0; i < cursor->offset_count; i++)
        missed += missed_since(cursor->topic->partitions[i], cursor->offsets[i].offset);
    return missed;
}

void cursor_count_missed(struct topics *topics, struct cursor *cursor, uint64_t count)
{
    if (!count)
        return;
    topics->stats.events_missed += count;
    snprintf(topics->missed_topic, sizeof topics->missed_topic, "%.*s",
             BYTES_ARGS(cursor->topic->name));
    if (!migration_v1(topics_version(topics))) {
        object_touch(topics, &cursor->object);
        cursor->missed += count;
    }
}

static void pass_subscribed(struct topics *topics, struct cursor *cursor,
                            const struct partition *partition, uint64_t to)
{
    const uint64_t committed = cursor_offset(cursor, partition->index).offset;
    const uint64_t from = committed == OFFSET_NONE ? partition->start : committed;
    if (from >= to)
        return;
    cursor_count_missed(topics, cursor,
                        missed_since(partition, from) +
                            partition_count_events(partition, from, to));
    cursor_set_offset(topics, cursor, partition->index, (struct group_offset){.offset = to});
}

/* One that misses anything stays just before the start, so that its consumer is told so. */
static void pass_unsubscribed(struct topics *topics, struct cursor *cursor,
                              const struct partition *partition, uint64_t to)
{
    const uint64_t from = cursor_offset(cursor, partition->index).offset;
    if (from >= to)
        return;
    const uint64_t missed =
        missed_since(partition, from) + partition_count_events(partition, from, to);
    const uint64_t short_by = missed > 0;
    object_touch(topics, &cursor->object);
    cursor->missed += missed - short_by;
    cursor->offsets[partition->index].offset = to - short_by;
}

static void pass_cursors(struct topics *topics, const struct partition *partition, uint64_t to)
{
    const struct topic *topic = partition->topic;
    for (size_t i = 0; i < topic->subscribed.count; i++)
        pass_subscribed(topics, CONTAINER_OF(topic->subscribed.at[i], struct cursor, object),
                        partition, to);
    /* The others may be very many. Only a gap that goes makes them worth a visit. */
    if (partition_count_events(partition, partition->start, to) == to - partition->start)
        return;
    LIST_EACH(link, &topic->cursors)
        pass_unsubscribed(topics, CONTAINER_OF(link, struct cursor, in_topic), partition, to);
}

void partition_advance(struct topics *topics, struct partition *partition, uint64_t offset)
{
    if (offset <= partition->start)
        return;
    if (!migration_v1(topics_version(topics)))
        pass_cursors(topics, partition, offset);
    machine_add_to_digest(topics->machine, partition->start, offset);
    partition->start = offset;
    partition_forget_aborts(topics, partition, offset);
}

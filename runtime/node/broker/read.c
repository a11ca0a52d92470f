/* A read checks its parts, waits for events if it should, and forms cohorts for read_scan.c. */
#include "runtime/node/broker/read.h"

#include <errno.h>

#include "runtime/node/broker/read_scan.h"

/* ---- Waiting ---- */

size_t partition_bytes_from(const struct partition *partition, uint64_t offset, size_t enough)
{
    if (offset >= partition->end)
        return 0;
    const struct span *span = partition_span_at(partition, offset);
    const uint64_t end = partition_span_end(partition, span);
    size_t bytes = 1 + span->bytes / (end - span->offset) * (end - max_u64(offset, span->offset));
    while (bytes < enough && ++span < partition->spans + partition->span_count)
        bytes += span->bytes;
    return bytes;
}

static size_t readable_bytes(const struct read_part *part, const struct partition *partition)
{
    const uint64_t end = readable_end(part->read, partition);
    if (partition_skip_gap(partition, part->offset) >= end)
        return 0;
    return partition_bytes_from(partition, max_u64(part->offset, partition->start),
                                part->read->bytes_min);
}

static int64_t newest_timestamp(const struct partition *partition)
{
    int64_t newest = INT64_MIN;
    for (size_t i = 0; i < partition->span_count; i++) {
        if (partition->spans[i].timestamp > newest)
            newest = partition->spans[i].timestamp;
    }
    return newest;
}

static int check_part(struct read_part *part)
{
    struct topics_read *read = part->read;
    const struct partition *partition = partition_of(part);
    if (!partition)
        return -ENOENT;
    if (find_part(read, partition))
        return -EINVAL;
    table_insert(&read->by_partition, &part->entry, hash_number(partition->object.number));
    if (read->seeking)
        part->offset = partition->start;
    if (read->seeking && part->timestamp == READ_NEWEST)
        part->timestamp = newest_timestamp(partition);
    if (part->offset < partition->start ||
        part->offset > partition_next_offset(read->broker->topics, partition))
        return -ERANGE;
    part->aborts_from = partition->aborts_from;
    part->available = read->available < read->bytes_min ? readable_bytes(part, partition) : 0;
    read->available += part->available;
    return 0;
}

static void stop_waiting(struct topics_read *read)
{
    timer_stop(read->broker->loop, &read->timer);
    for (size_t i = 0; i < read->part_count; i++)
        list_remove(&read->parts[i].waiter);
}

static void wake(struct topics_read *read)
{
    stop_waiting(read);
    read->bytes_min = 0;
    loop_defer(read->broker->loop, &read->task);
}

static void on_deadline(struct timer *timer)
{
    wake(CONTAINER_OF(timer, struct topics_read, timer));
}

void topics_wake_readers(struct partition *partition, size_t bytes)
{
    LIST_EACH(link, &partition->waiters) {
        struct read_part *part = CONTAINER_OF(link, struct read_part, waiter);
        struct topics_read *read = part->read;
        /* New bytes may not be stable yet, and a small marker may make a great deal so. */
        const size_t available =
            read->committed ? readable_bytes(part, partition) : part->available + bytes;
        read->available += available - part->available;
        part->available = available;
        if (bytes == 0 || read->available >= read->bytes_min)
            wake(read);
    }
}

/* ---- Beginning ---- */

/* About where the part's first record is, as a span's `log_distance`. */
static uint64_t distance_of(const struct partition *partition, const struct span *span,
                            uint64_t offset)
{
    if (span + 1 == partition->spans + partition->span_count)
        return span->log_distance;
    const double share = (double)(max_u64(offset, span->offset) - span->offset) /
                         (double)(partition_span_end(partition, span) - span->offset);
    const double length = (double)(span[1].log_distance - span->log_distance) *
                          (double)(span->last - span->first) /
                          (double)(span[1].first - span->first);
    return span->log_distance + (uint64_t)(share * length);
}

/* At least what the part could return, unless that is more than it wants. */
static size_t claim_of(const struct read_part *part, const struct partition *partition,
                       const struct span *span)
{
    const uint64_t events = min_u64(partition->end - part->offset, part->bytes_max);
    size_t bytes = events * 2 * KAFKA_BATCH_HEADER_BYTES;
    for (; bytes < part->bytes_max && span < partition->spans + partition->span_count; span++)
        bytes += span->bytes;
    return min_u64(bytes, part->bytes_max);
}

/* A read that seeks, or that wants only a few events, takes the oldest first. */
static void enlist(struct read_part *part, const struct partition *partition)
{
    struct topics_read *read = part->read;
    part->status = read->seeking ? -ENODATA : 0;
    part->hint.offset = part->end = part->offset;
    part->again = true;
    const struct span *span = read_part_span(part, partition, part->offset);
    if (!span)
        return;
    struct cohort_member member = {.part = part};
    if (!read->seeking && !read->records_max) {
        member.alone = span->packed;
        member.distance = span->packed ? 0 : distance_of(partition, span, part->offset);
        member.claim = span->packed ? 0 : claim_of(part, partition, span);
    }
    cohorts_add(&read->cohorts, member);
}

static void begin_scanning(struct topics_read *read)
{
    const uint64_t width = max_u64(read->bytes_max, 2 * read->broker->topics->limits.span_bytes);
    cohorts_form(&read->cohorts, width, read->bytes_max,
                 read->cohorts.count > 1 ? loop_random(read->broker->loop) : 0);
    read_scan_start(read);
}

static void begin(struct task *task)
{
    struct topics_read *read = CONTAINER_OF(task, struct topics_read, task);
    struct loop *loop = read->broker->loop;
    bool may_wait = loop_now(loop) < read->deadline;
    table_free(&read->by_partition);
    for (size_t i = 0; i < read->part_count; i++) {
        struct read_part *part = &read->parts[i];
        part->read = read;
        if (part->status == 0)
            part->status = check_part(part);
        may_wait &= part->status == 0;
    }

    const bool waits = may_wait && read->available < read->bytes_min;
    for (size_t i = 0; i < read->part_count; i++) {
        struct read_part *part = &read->parts[i];
        struct partition *partition = part->status ? NULL : partition_of(part);
        if (waits)
            list_append(&partition->waiters, &part->waiter);
        else if (partition)
            enlist(part, partition);
    }
    if (waits)
        timer_start(loop, &read->timer, read->deadline);
    else
        begin_scanning(read);
}

void topics_read(struct broker *broker, struct topics_read *read)
{
    read->broker = broker;
    read->task.run = begin;
    read->timer.fire = on_deadline;
    loop_defer(broker->loop, &read->task);
}

void topics_read_cancel(struct topics_read *read)
{
    if (!read->broker)
        return;
    stop_waiting(read);
    task_cancel(&read->task);
    service_scan_cancel(&read->scan);
    read_scan_release(read);
}

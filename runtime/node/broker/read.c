#include "runtime/node/broker/read.h"

#include <errno.h>

enum {
    /* A read that has found something stops looking for more after this much log. */
    SCAN_BYTES_ENOUGH = 64 << 20,

    /* A gap between spans is read through if it is below both of these, and else jumped. */
    GAP_BYTES_MAX = 256 << 10,
    GAP_POSITIONS_MAX = 1024,
};

static struct partition *partition_of(const struct read_part *part)
{
    return topics_find_partition(part->read->broker->topics, part->topic, part->partition);
}

static struct read_part *first_due(const struct topics_read *read)
{
    struct heap_entry *first = heap_first(&read->due);
    return first ? CONTAINER_OF(first, struct read_part, due) : NULL;
}

static struct read_part *find_part(const struct topics_read *read,
                                   const struct partition *partition)
{
    struct table_entry *entry =
        table_find(&read->by_partition, hash_number(partition->object.number));
    return entry ? CONTAINER_OF(entry, struct read_part, entry) : NULL;
}

static uint64_t readable_end(const struct topics_read *read, const struct partition *partition)
{
    return read->committed ? partition_stable(partition) : partition->end;
}

bool read_part_is_outdated(const struct read_part *part, const struct partition *partition)
{
    return part->offset < partition->start ||
           (partition->aborts_from != part->aborts_from && part->offset < partition->aborts_from);
}

/* ---- Where a part stands ---- */

/* The nearest known place at or before `offset`. */
static struct position_hint best_hint(const struct partition *partition, const struct span *span,
                                      uint64_t offset, struct position_hint known)
{
    struct position_hint best =
        known.position > span->first ? known : (struct position_hint){span->offset, span->first};
    for (size_t i = 0; i < PARTITION_HINTS; i++) {
        const struct position_hint hint = partition->hints[i];
        if (hint.offset <= offset && hint.position > best.position && hint.position <= span->last)
            best = hint;
    }
    return best;
}

/* Lets whoever reads on from here begin in the middle of the span. */
static void leave_hint(struct partition *partition, struct position_hint hint)
{
    for (size_t i = 0; i < PARTITION_HINTS; i++) {
        if (partition->hints[i].offset == hint.offset) {
            partition->hints[i].position = max_u64(partition->hints[i].position, hint.position);
            return;
        }
    }
    partition->hints[partition->hints_given++ % PARTITION_HINTS] = hint;
}

/* Makes the part due at the span that goes on `from` there, or at the next that is recent enough to
 * seek in. Spans grow and merge during a read, so it may be the one that the part has just left. */
static void enter_span(struct read_part *part, const struct partition *partition,
                       struct position_hint from)
{
    struct topics_read *read = part->read;
    const uint64_t offset = max_u64(from.offset, partition->start);
    const struct span *end =
        partition->span_count ? partition->spans + partition->span_count : NULL;
    const struct span *span =
        offset < readable_end(read, partition) ? partition_span_at(partition, offset) : end;
    while (read->seeking && span < end && span->timestamp < part->timestamp)
        span++;
    if (span == end || (read->tails_only && span + 1 != end)) {
        heap_remove(&read->due, &part->due);
        return;
    }
    const struct position_hint place = best_hint(partition, span, offset, from);
    part->next = place.offset;
    part->until = span->last;
    part->ending = partition_span_end(partition, span);
    part->at_tail = span + 1 == end;
    heap_set(&read->due, &part->due, place.position, (uint64_t)(part - read->parts));
}

/* Takes a part out of a scan that has looked at everything before `position`. A commit may have
 * events for several parts, so this one may be past that record already. */
static void retire(struct read_part *part, uint64_t position)
{
    if (part->next == part->hint.offset && part->due.key < position && !part->lost_through)
        part->hint.position = max_u64(part->hint.position, position);
    heap_remove(&part->read->due, &part->due);
}

static void retire_all(struct topics_read *read, uint64_t position)
{
    for (struct read_part *part; (part = first_due(read));)
        retire(part, position);
}

/* The others that are behind stop with it, so that next time one pass serves them all again. Those
 * that are up to date must not wait for a backlog. */
static void part_is_full(struct read_part *full, uint64_t position)
{
    struct topics_read *read = full->read;
    retire(full, position);
    for (size_t i = 0; !read->tails_only && i < read->part_count; i++) {
        if (heap_linked(&read->parts[i].due) && !read->parts[i].at_tail)
            retire(&read->parts[i], position);
    }
    read->tails_only = true;
}

/* ---- A record of one of the partitions. Each returns whether the part goes on. ---- */

static size_t size_of(const struct topics_entry *entry)
{
    size_t size = entry->events ? 0 : entry->record.body.size + KAFKA_BATCH_HEADER_BYTES;
    for (uint32_t i = 0; entry->events && i < entry->batch.count; i++)
        size += entry->events[i].key.size + entry->events[i].value.size + KAFKA_BATCH_HEADER_BYTES;
    return size;
}

/* Each becomes a batch of its own, so those before the offset that was asked for are left out. */
static void put_events(struct read_part *part, const struct topics_entry *entry)
{
    for (uint64_t i = max_u64(part->offset, part->next) - part->next; i < entry->batch.count; i++) {
        const struct kafka_record event = {
            .offset = (int64_t)(part->next + i),
            .timestamp = entry->timestamp,
            .key = entry->events[i].key,
            .value = entry->events[i].value,
        };
        kafka_put_record(&part->batches.own, &event);
    }
}

static bool collect(struct read_part *part, const struct topics_entry *entry, uint64_t position)
{
    struct topics_read *read = part->read;
    const size_t size = size_of(entry);
    if (read->bytes && read->bytes + size > read->bytes_max) {
        retire_all(read, position);
        return false;
    }
    if (read->bytes && rope_size(&part->batches) + size > part->bytes_max) {
        part_is_full(part, position);
        return false;
    }

    const size_t before = rope_size(&part->batches);
    if (entry->events)
        put_events(part, entry);
    else
        kafka_put_batch(&part->batches, &entry->batch, (int64_t)part->next,
                        service_scan_memory(&read->scan, position));
    part->end = part->next + entry->batch.count;
    read->bytes += rope_size(&part->batches) - before;
    read->records += part->next + entry->batch.count - max_u64(part->next, part->offset);
    if (read->records_max && read->records >= read->records_max) {
        part->hint =
            (struct position_hint){part->next, position}; /* It may not use all of this batch. */
        retire_all(read, position);
        return false;
    }
    part->hint = (struct position_hint){part->end, position + 1};
    return true;
}

static bool found(struct read_part *part, uint64_t offset, int64_t timestamp)
{
    part->status = 0;
    part->offset = offset;
    part->timestamp = timestamp;
    heap_remove(&part->read->due, &part->due);
    return false;
}

static bool search(struct read_part *part, const struct topics_entry *entry)
{
    if (entry->timestamp < part->timestamp)
        return true;
    if (entry->events)
        return found(part, max_u64(part->next, part->offset), entry->timestamp);
    struct kafka_cursor cursor;
    if (kafka_cursor_open(&cursor, &entry->batch, &part->read->broker->expander) < 0)
        return true;
    part->read->expanded += cursor.reader.rest.size;
    uint64_t offset = part->next;
    for (struct kafka_record record; kafka_cursor_next(&cursor, &record); offset++) {
        if (offset >= part->offset && record.timestamp >= part->timestamp)
            return found(part, offset, record.timestamp);
    }
    return true;
}

static void fail_part(struct read_part *part, int status)
{
    part->status = status;
    rope_free(&part->batches);
    heap_remove(&part->read->due, &part->due);
}

/* Goes on with the first event after a loss, whose offset is now known. */
static void resume_after_loss(struct read_part *part, const struct partition *partition,
                              uint64_t position)
{
    struct topics_read *read = part->read;
    if (part->counted > part->ending - part->next) {
        fail_part(part, -EIO);
        return;
    }
    for (size_t i = 0; i < read->part_count; i++) {
        struct read_part *other = &read->parts[i];
        if (heap_linked(&other->due) && other->due.key <= position)
            heap_set(&read->due, &other->due, position + 1, i);
    }
    read->rewound = true;
    const struct position_hint hint = {part->ending - part->counted,
                                       min_u64(part->lost_through, part->until) + 1};
    part->lost_through = 0;
    if (hint.offset > part->offset) {
        part->lost += hint.offset - part->offset;
        part->offset = part->end = hint.offset;
    }
    part->hint = hint;
    enter_span(part, partition, hint);
}

static void visit(struct read_part *part, const struct topics_entry *entry, uint64_t position)
{
    const struct partition *partition = entry->partition;
    if (position <= partition->expired) { /* Meanwhile. Records before it may have been trimmed. */
        heap_remove(&part->read->due, &part->due);
        return;
    }
    if (part->lost_through && position <= part->until) {
        part->counted += entry->batch.count;
        if (position == part->until)
            resume_after_loss(part, partition, position);
        return;
    }
    const uint64_t after = part->next + entry->batch.count;
    if (position > part->until || (position == part->until) != (after == part->ending)) {
        fail_part(part, -EIO);
        return;
    }
    if (part->next >= readable_end(part->read, partition)) {
        retire(part, position);
        return;
    }
    if (after > part->offset &&
        !(part->read->seeking ? search(part, entry) : collect(part, entry, position)))
        return;
    part->next = after;
    if (position == part->until)
        enter_span(part, partition, (struct position_hint){after, position + 1});
}

/* ---- The scan ---- */

static void offer(struct topics_read *read, const struct topics_entry *entry, uint64_t position)
{
    struct read_part *part = find_part(read, entry->partition);
    if (part && heap_linked(&part->due) && position >= part->due.key)
        visit(part, entry, position);
}

static void offer_entries(struct topics_read *read, const struct record *record)
{
    struct topics_entry entry;
    if (topics_locate(read->broker->topics, record, &entry)) {
        offer(read, &entry, record->position);
        return;
    }
    struct staged_events staged;
    topics_locate_staged(read->broker->topics, record, &staged);
    while (topics_next_staged(&staged, &entry))
        offer(read, &entry, record->position);
    topics_free_staged(&staged);
}

static bool on_record(struct service_scan *scan, const struct record *record)
{
    struct topics_read *read = CONTAINER_OF(scan, struct topics_read, scan);
    offer_entries(read, record);
    if (read->rewound)
        return false;
    read->scanned += record->body.size;
    if (read->bytes && read->scanned >= SCAN_BYTES_ENOUGH)
        retire_all(read, record->position + 1);

    /* A part that never met the end of its span has lost that span, or its topic. */
    struct read_part *first;
    while ((first = first_due(read)) && first->until <= record->position)
        heap_remove(&read->due, &first->due);
    if (!first || read->expanded >= BROKER_EXPANDED_BYTES_ENOUGH)
        return false;
    const bool within = first->due.key <= record->position + 1;
    read->scanned_idly = within ? 0 : read->scanned_idly + record->body.size;
    return within || (read->scanned_idly < GAP_BYTES_MAX &&
                      first->due.key - record->position < GAP_POSITIONS_MAX);
}

/* An event's offset follows from counting the events before it in its span, and nobody knows how
 * many a salvage gave up. So a part counts those that are left, up to the span's end, and works
 * back from there. One that has events already returns them first. */
static void on_lost(struct service_scan *scan, uint64_t first, uint64_t last)
{
    struct topics_read *read = CONTAINER_OF(scan, struct topics_read, scan);
    for (size_t i = 0; i < read->part_count; i++) {
        struct read_part *part = &read->parts[i];
        if (!heap_linked(&part->due) || part->due.key > last)
            continue;
        const struct partition *partition = partition_of(part);
        if (!partition || part->until < first || part->until <= partition->expired ||
            rope_size(&part->batches)) {
            heap_remove(&read->due, &part->due);
            continue;
        }
        part->lost_through = last;
        part->counted = 0;
        if (part->until <= last)
            resume_after_loss(part, partition, 0);
        else
            heap_set(&read->due, &part->due, last + 1, i);
    }
}

static void release(struct topics_read *read)
{
    for (struct read_part *part; (part = first_due(read));)
        heap_remove(&read->due, &part->due);
    heap_free(&read->due);
    table_free(&read->by_partition);
    read->broker = NULL;
}

static void finish(struct topics_read *read)
{
    for (size_t i = 0; i < read->part_count; i++) {
        struct read_part *part = &read->parts[i];
        struct partition *partition = part->status ? NULL : partition_of(part);
        const bool same = partition && find_part(read, partition) == part;
        if (same && part->hint.position)
            leave_hint(partition, part->hint);
        if (read->committed && (!same || read_part_is_outdated(part, partition))) {
            rope_free(&part->batches);
            part->end = part->offset;
        }
    }
    release(read);
    read->done(read);
}

static void scan_from(struct topics_read *read, uint64_t position)
{
    const uint64_t applied = service_applied(read->broker->service);
    const struct read_part *first = first_due(read);
    if (!first || max_u64(position, first->due.key) > applied) {
        finish(read);
        return;
    }
    read->scan.first = max_u64(position, first->due.key);
    read->scan.last = applied;
    read->scanned_idly = 0;
    read->expanded = 0;
    service_scan(read->broker->service, &read->scan);
}

static void on_scanned(struct service_scan *scan, int status)
{
    struct topics_read *read = CONTAINER_OF(scan, struct topics_read, scan);
    const uint64_t next = read->rewound ? 1 : scan->next;
    read->rewound = false;
    for (struct read_part *part; (part = first_due(read));) {
        if (status < 0)
            fail_part(part, -EIO);
        else if (part->until < next)
            heap_remove(&read->due, &part->due);
        else
            break;
    }
    scan_from(read, next);
}

/* ---- Waiting ---- */

/* Estimates, as far as it matters. */
static size_t bytes_from(const struct partition *partition, uint64_t offset, size_t enough)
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
    return bytes_from(partition, max_u64(part->offset, partition->start), part->read->bytes_min);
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
        if (waits) {
            list_append(&partition->waiters, &part->waiter);
        } else if (partition) {
            part->status = read->seeking ? -ENODATA : 0;
            part->hint.offset = part->end = part->offset;
            enter_span(part, partition, part->hint);
        }
    }
    if (waits)
        timer_start(loop, &read->timer, read->deadline);
    else
        scan_from(read, 1);
}

void topics_read(struct broker *broker, struct topics_read *read)
{
    read->broker = broker;
    read->task.run = begin;
    read->timer.fire = on_deadline;
    read->scan = (struct service_scan){
        .skip_trimmed = true, .record = on_record, .lost = on_lost, .done = on_scanned};
    loop_defer(broker->loop, &read->task);
}

void topics_read_cancel(struct topics_read *read)
{
    if (!read->broker)
        return;
    stop_waiting(read);
    task_cancel(&read->task);
    service_scan_cancel(&read->scan);
    release(read);
}

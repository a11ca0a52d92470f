#include "runtime/node/broker/read_scan.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/machine/topics/packs.h"

enum {
    /* A read that has found something stops looking for more after this much log. */
    SCAN_BYTES_ENOUGH = 64 << 20,

    /* A gap between spans is read through if it is below both of these, and else jumped. */
    GAP_BYTES_MAX = 256 << 10,
    GAP_POSITIONS_MAX = 1024,

    /* After one so large, the next is not read just to find that it does not fit. */
    LARGE_BATCH_BYTES = 256 << 10,

    INDEXED_PARTS_MAX = 16 << 10, /* A cohort with more reads straight through the log. */
};

static struct read_part *first_due(const struct topics_read *read)
{
    struct heap_entry *first = heap_first(&read->due);
    return first ? CONTAINER_OF(first, struct read_part, due) : NULL;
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

static bool is_served(const struct read_part *part)
{
    return rope_size(&part->batches) > 0;
}

/* The offset at which the part has nothing more to read. */
static uint64_t read_end(const struct read_part *part, const struct partition *partition)
{
    return min_u64(readable_end(part->read, partition), part->limit ? part->limit : UINT64_MAX);
}

const struct span *read_part_span(const struct read_part *part, const struct partition *partition,
                                  uint64_t offset)
{
    if (offset >= read_end(part, partition))
        return NULL;
    const struct span *end = partition->spans + partition->span_count;
    const struct span *span = partition_span_at(partition, offset);
    while (part->read->seeking && span < end && span->timestamp < part->timestamp)
        span++;
    return span < end ? span : NULL;
}

/* Makes the part due at the span that goes on `from` there. Spans grow and merge during a read, so
 * it may be the one that the part has just left. One that the scan has `passed` needs another. */
static void enter_span(struct read_part *part, const struct partition *partition,
                       struct position_hint from, uint64_t passed)
{
    struct topics_read *read = part->read;
    const uint64_t offset = max_u64(from.offset, partition->start);
    const struct span *span = read_part_span(part, partition, offset);
    heap_remove(&read->due, &part->due);
    part->packings = partition->packings;
    if (!span || (read->stopping && is_served(part)))
        return;
    const struct position_hint place = span->packed
                                           ? (struct position_hint){span->offset, span->first}
                                           : best_hint(partition, span, offset, from);
    part->again = place.position <= passed;
    if (part->again)
        return;
    part->next = place.offset;
    part->until = span->last;
    part->ending = partition_span_end(partition, span);
    part->packed = span->packed;
    heap_set(&read->due, &part->due, place.position, (uint64_t)(part - read->parts));
}

/* Whether its span has expired or been compacted meanwhile. Records of it may then have been
 * trimmed, so counting would go wrong. A pack is right as long as it can be read. */
static bool has_lost_span(const struct read_part *part, const struct partition *partition)
{
    return !part->packed && part->due.key <= partition->expired;
}

static void set_hint(struct read_part *part, uint64_t offset, uint64_t position)
{
    part->hint = (struct position_hint){offset, part->packed ? 0 : position};
}

/* Takes a part out of a scan that has looked at everything before `position`. A commit may have
 * events for several parts, so this one may be past that record already. */
static void retire(struct read_part *part, uint64_t position)
{
    if (part->next == part->hint.offset && part->due.key < position && !part->lost_through)
        set_hint(part, part->next, max_u64(part->hint.position, position));
    heap_remove(&part->read->due, &part->due);
    part->retired = true;
}

static void end_cohort(struct topics_read *read, uint64_t position)
{
    for (struct read_part *part; (part = first_due(read));)
        retire(part, position);
    read->stopping = true;
}

static void end_read(struct topics_read *read, uint64_t position)
{
    end_cohort(read, position);
    read->full = true;
}

/* The others that have something stop with it, so that next time one pass serves them all again. */
static void part_is_full(struct read_part *full, uint64_t position)
{
    struct topics_read *read = full->read;
    retire(full, position);
    for (size_t i = read->cohorts.first; !read->stopping && i < read->cohorts.end; i++) {
        struct read_part *part = read->cohorts.members[i].part;
        if (heap_linked(&part->due) && is_served(part))
            retire(part, position);
    }
    read->stopping = true;
}

/* ---- A record of one of the partitions. Each returns whether the part goes on. ---- */

static size_t size_of(const struct topics_entry *entry)
{
    size_t size = entry->events ? 0 : entry->record.body.size + KAFKA_BATCH_HEADER_BYTES;
    for (uint32_t i = 0; entry->events && i < entry->batch.count; i++)
        size += entry->events[i].key.size + entry->events[i].value.size +
                trace_bytes(&entry->events[i].trace) + KAFKA_BATCH_HEADER_BYTES;
    return size;
}

/* Each becomes a batch of its own, so those before the offset that was asked for are left out. */
static void put_events(struct read_part *part, const struct topics_entry *entry)
{
    struct buffer headers = {0};
    for (uint64_t i = max_u64(part->offset, part->next) - part->next; i < entry->batch.count; i++) {
        const struct trace_context *trace = &entry->events[i].trace;
        headers.size = 0;
        if (trace->parent.size)
            kafka_put_header(&headers, BYTES(TRACE_PARENT), trace->parent);
        if (trace->state.size)
            kafka_put_header(&headers, BYTES(TRACE_STATE), trace->state);
        const struct kafka_record event = {
            .offset = (int64_t)(part->next + i),
            .timestamp = entry->timestamp,
            .key = entry->events[i].key,
            .value = entry->events[i].value,
            .header_count = (trace->parent.size > 0) + (trace->state.size > 0),
            .headers = buffer_bytes(&headers),
        };
        kafka_put_record(&part->batches.own, &event);
    }
    buffer_free(&headers);
}

static bool collect(struct read_part *part, const struct topics_entry *entry, uint64_t position)
{
    struct topics_read *read = part->read;
    const size_t size = size_of(entry);
    if (read->bytes && read->bytes + size > read->bytes_max) {
        (read->bytes > read->bytes_before ? end_cohort : end_read)(read, position);
        return false;
    }
    if (read->bytes > read->bytes_before &&
        read->bytes + size > read->bytes_max - read->cohorts.claimed) {
        end_cohort(read, position);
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
    part->end = part->next + entry->batch.count + entry->batch.removed;
    read->bytes += rope_size(&part->batches) - before;
    read->records += min_u64(part->end - max_u64(part->next, part->offset), entry->batch.count);
    if (read->records_max && read->records >= read->records_max) {
        set_hint(part, part->next, position); /* It may not use all of this batch. */
        end_read(read, position);
        return false;
    }
    set_hint(part, part->end, position + 1);
    if (size < LARGE_BATCH_BYTES || rope_size(&part->batches) + size <= part->bytes_max)
        return true;
    part_is_full(part, position);
    return false;
}

static bool found(struct read_part *part, uint64_t offset, int64_t timestamp)
{
    part->status = 0;
    part->offset = offset;
    part->timestamp = timestamp;
    part->retired = true;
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
    for (struct kafka_record record; kafka_cursor_next(&cursor, &record);) {
        const uint64_t offset =
            part->next + ((uint64_t)record.offset - (uint64_t)entry->batch.offset);
        if (offset >= part->offset && record.timestamp >= part->timestamp)
            return found(part, offset, record.timestamp);
    }
    return true;
}

static void fail_part(struct read_part *part, int status)
{
    part->status = status;
    part->retired = true;
    rope_free(&part->batches);
    heap_remove(&part->read->due, &part->due);
}

/* Goes on with the first event after a loss, whose offset is now known. */
static void resume_after_loss(struct read_part *part, const struct partition *partition)
{
    if (part->counted > part->ending - part->next) {
        fail_part(part, -EIO);
        return;
    }
    part->read->rewound = true;
    set_hint(part, part->ending - part->counted, min_u64(part->lost_through, part->until) + 1);
    part->lost_through = 0;
    if (part->hint.offset > part->offset) {
        part->lost += part->hint.offset - part->offset;
        part->offset = part->end = part->hint.offset;
    }
    enter_span(part, partition, part->hint, 0);
}

static void visit(struct read_part *part, const struct topics_entry *entry, uint64_t position)
{
    const struct partition *partition = entry->partition;
    if (has_lost_span(part, partition)) {
        heap_remove(&part->read->due, &part->due);
        return;
    }
    if (part->lost_through && position <= part->until) {
        part->counted += entry->batch.count;
        part->read->rewound |= position == part->until;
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
    if (after == part->hint.offset) /* Another part may end the read at this same record. */
        set_hint(part, after, position + 1);
    if (position == part->until || after >= read_end(part, partition))
        enter_span(part, partition, (struct position_hint){after, position + 1}, position);
}

static void visit_pack(struct read_part *part, const struct partition *partition,
                       const struct pack *pack, uint64_t position)
{
    struct reader items = reader_of(pack->items);
    const uint64_t from = max_u64(part->offset, part->end);
    for (struct pack_item item; pack_take_item(&items, &item);) {
        const struct topics_entry entry = {
            .record.body = item.batch.bytes, .batch = item.batch, .timestamp = item.timestamp};
        part->next = (uint64_t)item.batch.offset;
        if (part->next >= read_end(part, partition))
            break;
        if (kafka_batch_end(&item.batch) > from &&
            !(part->read->seeking ? search(part, &entry) : collect(part, &entry, position)))
            return;
    }
    part->next = part->ending;
    enter_span(part, partition, (struct position_hint){part->ending, 0}, position);
}

/* ---- The scan ---- */

static void offer(struct topics_read *read, const struct topics_entry *entry, uint64_t position)
{
    struct read_part *part = find_part(read, entry->partition);
    if (part && heap_linked(&part->due) && !part->packed && position >= part->due.key)
        visit(part, entry, position);
}

static void offer_entries(struct topics_read *read, const struct record *record)
{
    struct topics_entry entry;
    if (topics_locate(read->broker->topics, record, &entry)) {
        offer(read, &entry, record->position);
        return;
    }
    struct pack pack;
    const struct partition *packed = pack_locate(read->broker->topics, record, &pack);
    struct read_part *part = packed ? find_part(read, packed) : NULL;
    if (part && heap_linked(&part->due) && part->packed && part->until == record->position)
        visit_pack(part, packed, &pack, record->position);
    struct staged_events staged;
    topics_locate_staged(read->broker->topics, record, &staged);
    while (topics_next_staged(&staged, &entry))
        offer(read, &entry, record->position);
    topics_free_staged(&staged);
}

/* Those that have counted to the end of their spans go back, and the others wait where they are.
 * Each must have been offered the record first, since a commit may have events for several. */
static void rewind_parts(struct topics_read *read, uint64_t position)
{
    for (size_t i = 0; i < read->part_count; i++) {
        struct read_part *part = &read->parts[i];
        if (!heap_linked(&part->due) || part->due.key > position)
            continue;
        const struct partition *partition = partition_of(part);
        if (part->lost_through && part->until == position && partition &&
            find_part(read, partition) == part)
            resume_after_loss(part, partition);
        else
            heap_set(&read->due, &part->due, position + 1, i);
    }
}

static bool on_record(struct service_scan *scan, const struct record *record)
{
    struct topics_read *read = CONTAINER_OF(scan, struct topics_read, scan);
    offer_entries(read, record);
    if (read->rewound) {
        rewind_parts(read, record->position);
        return false;
    }
    read->scanned += record->body.size;
    if (read->bytes > read->bytes_before && read->scanned >= SCAN_BYTES_ENOUGH)
        end_cohort(read, record->position + 1);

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
        if (!partition || part->until < first || has_lost_span(part, partition) ||
            is_served(part)) {
            heap_remove(&read->due, &part->due);
            continue;
        }
        part->lost_through = last;
        part->counted = 0;
        if (part->until <= last)
            resume_after_loss(part, partition);
        else
            heap_set(&read->due, &part->due, last + 1, i);
    }
}

void read_scan_release(struct topics_read *read)
{
    for (struct read_part *part; (part = first_due(read));)
        heap_remove(&read->due, &part->due);
    heap_free(&read->due);
    cohorts_free(&read->cohorts);
    free(read->tags.at);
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
    read_scan_release(read);
    read->done(read);
}

/* Makes the part due if it has not begun, if its next span lay behind the scan, or if compaction
 * took its span before it had found anything. */
static void resume(struct read_part *part)
{
    struct topics_read *read = part->read;
    const struct partition *partition = part->retired ? NULL : partition_of(part);
    heap_remove(&read->due, &part->due);
    if (!partition || find_part(read, partition) != part ||
        (!part->again && (part->packings == partition->packings || is_served(part))))
        return;
    const uint64_t offset = max_u64(part->offset, part->next);
    part->again = false;
    part->lost_through = 0;
    if (read->seeking || offset >= partition->start)
        enter_span(part, partition, (struct position_hint){offset, 0}, 0);
}

static void choose_tags(struct topics_read *read)
{
    const struct cohorts *cohorts = &read->cohorts;
    read->tags.count = 0;
    read->scan.tags = cohorts->end - cohorts->first <= INDEXED_PARTS_MAX ? &read->tags : NULL;
    for (size_t i = cohorts->first; read->scan.tags && i < cohorts->end; i++) {
        const struct read_part *part = cohorts->members[i].part;
        partition_add_tags(part->topic, part->partition, &read->tags);
    }
    tags_sort(&read->tags);
}

/* Finds parts for another scan, in this cohort or in the next. False if there are none. */
static bool begin_round(struct topics_read *read)
{
    struct cohorts *cohorts = &read->cohorts;
    while (!read->full) {
        for (size_t i = cohorts->first; i < cohorts->end; i++)
            resume(cohorts->members[i].part);
        if (first_due(read))
            return true;
        if (!cohorts_advance(cohorts))
            return false;
        read->stopping = false;
        read->bytes_before = read->bytes;
        choose_tags(read);
    }
    return false;
}

static void scan_from(struct topics_read *read, uint64_t position)
{
    const uint64_t applied = service_applied(read->broker->service);
    if (!first_due(read) || max_u64(position, first_due(read)->due.key) > applied) {
        position = 1;
        if (!begin_round(read)) {
            finish(read);
            return;
        }
    }
    const struct read_part *first = first_due(read);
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

void read_scan_start(struct topics_read *read)
{
    read->scan = (struct service_scan){
        .skip_trimmed = true, .record = on_record, .lost = on_lost, .done = on_scanned};
    scan_from(read, 1);
}

/* A partition's spans: how events are appended, and how spans grow and merge. */
#include <stdlib.h>

#include "runtime/machine/topics/transactions_internal.h"

enum {
    POSITION_COST_BYTES = 128, /* What a record that the topics never saw is taken to weigh. */
    SPANS_SHARE_LEAST = 8,
};

struct partition *partition_add(struct topics *topics, struct topic *topic, uint32_t index,
                                uint64_t number)
{
    struct partition *partition = NEW(struct partition);
    partition->topic = topic;
    partition->index = index;
    list_init(&partition->producers);
    list_init(&partition->branches);
    list_init(&partition->unstable);
    list_init(&partition->waiters);
    object_add(topics, &partition->object, TOPICS_PARTITION, number);
    topic->partitions[index] = partition;
    return partition;
}

void partition_release_bytes(struct topics *topics, struct partition *partition, uint64_t bytes)
{
    partition->bytes -= bytes;
    topics->stored_bytes -= bytes;
    topics->released_bytes += bytes;
}

void partition_free(struct topics *topics, struct partition *partition)
{
    if (!list_empty(&partition->waiters))
        topics->options.wake_readers(partition, 0);
    CHECK(list_empty(&partition->waiters));
    LIST_EACH(link, &partition->producers)
        producer_free(topics, CONTAINER_OF(link, struct producer, link));
    partition_leave_transactions(topics, partition);
    object_remove(topics, &partition->object);
    heap_remove(&topics->expiring, &partition->expiry);
    heap_remove(&topics->held, &partition->hold);
    list_remove(&partition->cleaning_link);
    partition_release_bytes(topics, partition, partition->bytes);
    topics->span_count -= partition->span_count;
    free(partition->storage);
    free(partition);
}

/* ---- Spans ---- */

static struct span *last_span(const struct partition *partition)
{
    return partition->span_count ? &partition->spans[partition->span_count - 1] : NULL;
}

/* Moves the spans to a new array with room for half as many again. */
static void refit(struct partition *partition)
{
    partition->capacity = partition->span_count + partition->span_count / 2 + 1;
    struct span *storage = must_realloc(NULL, partition->capacity, sizeof *storage);
    bytes_copy(storage, bytes_of(partition->spans, partition->span_count * sizeof *storage));
    free(partition->storage);
    partition->spans = partition->storage = storage;
}

void partition_replace_spans(struct topics *topics, struct partition *partition, size_t index,
                             size_t count, struct span span)
{
    if (!partition->storage ||
        partition->spans + partition->span_count == partition->storage + partition->capacity)
        refit(partition);
    struct span *at = &partition->spans[index];
    memmove(at + 1, at + count, (partition->span_count - index - count) * sizeof span);
    *at = span;
    partition->span_count = partition->span_count - count + 1;
    if (partition->span_count < partition->capacity / 4)
        refit(partition);
    partition->pack_count += span.packed;
    partition->gap_count += span.gap > 0;
    partition->bytes += span.bytes;
    topics->stored_bytes += span.bytes;
    topics->span_count++;
}

void partition_add_span(struct topics *topics, struct partition *partition, struct span span)
{
    partition_replace_spans(topics, partition, partition->span_count, 0, span);
}

static void absorb(struct span *span, const struct span *next)
{
    span->last = next->last;
    span->bytes += next->bytes;
    span->appended = next->appended;
    span->sealed = next->sealed;
    if (next->timestamp > span->timestamp)
        span->timestamp = next->timestamp;
}

/* Merges neighbours until about half are left, of even length in the log. That costs a reader who
 * starts within one a longer scan, and is what bounds the index however much data there is. */
static void thin(struct topics *topics, struct partition *partition)
{
    struct span *spans = partition->spans + partition->pack_count;
    const size_t count = partition->span_count - partition->pack_count;
    const uint64_t stride = (spans[count - 1].log_distance - spans[0].log_distance) / count * 2;
    size_t last = 0;
    for (size_t i = 1; i < count; i++) {
        if (!spans[last].sealed && !spans[i].gap &&
            spans[i].log_distance - spans[last].log_distance < stride)
            absorb(&spans[last], &spans[i]);
        else
            spans[++last] = spans[i];
    }
    partition->span_count -= count - (last + 1);
    partition->merge_above = partition->span_count + partition->span_count / 2;
    topics->span_count -= count - (last + 1);
    refit(partition);
}

static bool is_crowded(const struct topics *topics, const struct partition *partition)
{
    const uint64_t share =
        max_u64(topics->limits.spans / topics->partition_count, SPANS_SHARE_LEAST);
    return topics->span_count >= topics->limits.spans &&
           partition->span_count > partition->pack_count &&
           partition->span_count > max_u64(share, partition->merge_above);
}

void partition_release_span(struct topics *topics, struct partition *partition,
                            const struct span *span)
{
    partition->expired = span->packed ? partition->expired : span->last;
    partition->pack_count -= span->packed;
    partition->merge_above -= partition->merge_above > 0;
    partition->gap_count -= span->gap > 0;
    partition_release_bytes(topics, partition, span->bytes);
    topics->span_count--;
}

void partition_remove_first_span(struct topics *topics, struct partition *partition)
{
    partition_release_span(topics, partition, partition->spans);
    partition->spans++;
    partition->span_count--;
    if (partition->span_count < partition->capacity / 4)
        refit(partition);
}

/* ---- Appending ---- */

static uint32_t partition_count_at(const struct topic *topic, uint64_t position)
{
    uint32_t low = 0;
    for (uint32_t high = topic->partition_count; low < high;) {
        const uint32_t middle = low + (high - low) / 2;
        if (topic->partitions[middle]->created < position)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct partition *partition_route(const struct topics *topics, const struct topics_record *record,
                                  uint64_t position)
{
    const struct topic *topic = topics_find(topics, record->topic);
    const uint32_t count = topic ? partition_count_at(topic, position) : 0;
    if (record->type == TOPICS_APPEND || record->flags & TOPICS_PLACED || count == 0)
        return record->partition < count ? topic->partitions[record->partition] : NULL;
    if (record->flags & TOPICS_KEYED)
        return topic->partitions[kafka_hash_key(record->key) % count];
    return topic->partitions[(hash_number(position) >> 32) % count];
}

struct topics_event topics_event_of(const struct topics_record *record, struct partition *partition,
                                    size_t order)
{
    const struct bytes key = record->flags & TOPICS_KEYED ? record->key : (struct bytes){0};
    return (struct topics_event){key, record->body, record->trace, partition, order};
}

/* Fills in the rest of an entry from its record. */
static enum topics_outcome complete(const struct topics *topics, const struct record *source,
                                    struct topics_entry *entry)
{
    struct bytes body = entry->record.body;
    /* migration_v1: it was refused, though it may lie within a span. */
    if (entry->record.idempotency_key.size &&
        (!topics->upgraded_at || source->position < topics->upgraded_at))
        return TOPICS_INVALID;
    if (entry->record.type == TOPICS_PUBLISH) {
        entry->batch = (struct kafka_batch){.count = 1, .producer = -1};
        entry->timestamp = (int64_t)(source->time.wall / MILLISECOND);
    } else if (entry->record.type == TOPICS_APPEND && source->kind == RECORD_LEADER_DATA &&
               kafka_batch_take(&body, &entry->batch) == 0) {
        entry->timestamp = entry->record.timestamp;
    } else {
        return TOPICS_INVALID;
    }
    entry->partition = partition_route(topics, &entry->record, source->position);
    entry->bytes = source->body.size;
    entry->single = topics_event_of(&entry->record, entry->partition, 0);
    entry->events = entry->record.type == TOPICS_PUBLISH ? &entry->single : NULL;
    return entry->partition ? TOPICS_OK : TOPICS_NO_TOPIC;
}

bool topics_take_entry(const struct record *record, struct topics_record *taken)
{
    const uint8_t type = record->body.size ? record->body.data[0] : 0;
    return (record->kind == RECORD_DATA || record->kind == RECORD_LEADER_DATA) &&
           (type == TOPICS_PUBLISH || type == TOPICS_PUBLISH_ONCE || type == TOPICS_APPEND) &&
           topics_take_record(record->body, taken);
}

bool topics_locate(const struct topics *topics, const struct record *record,
                   struct topics_entry *entry)
{
    return topics_take_entry(record, &entry->record) &&
           complete(topics, record, entry) == TOPICS_OK;
}

static void extend(struct topics *topics, const struct record *source,
                   const struct topics_entry *entry, uint64_t offset)
{
    struct partition *partition = entry->partition;
    const struct span piece = {
        .first = source->position,
        .last = source->position,
        .offset = offset,
        .gap = offset - partition->end,
        .bytes = entry->bytes,
        .log_distance = topics->appended_bytes + source->position * POSITION_COST_BYTES,
        .appended = topics_clock(topics),
        .timestamp = entry->timestamp,
    };
    struct span *last = last_span(partition);
    if (last && !last->sealed && !piece.gap &&
        piece.log_distance - last->log_distance < topics->limits.span_bytes &&
        piece.appended - partition->opened <=
            partition_retention(partition) / SPANS_PER_RETENTION) {
        absorb(last, &piece);
        partition->bytes += piece.bytes;
        topics->stored_bytes += piece.bytes;
    } else {
        if (is_crowded(topics, partition))
            thin(topics, partition);
        partition_add_span(topics, partition, piece);
        partition->opened = piece.appended;
    }
    partition->end = offset + entry->batch.count;
    topics->appended_bytes += piece.bytes;
}

void partition_append(struct topics *topics, const struct record *source,
                      const struct topics_entry *entry, uint64_t offset)
{
    extend(topics, source, entry, offset);
    subscriptions_offer(topics, source, entry, offset);
    partition_review(topics, entry->partition);
    if (!list_empty(&entry->partition->waiters))
        topics->options.wake_readers(entry->partition, entry->bytes);
}

void partition_seal(struct partition *partition)
{
    if (partition->span_count)
        last_span(partition)->sealed = true;
}

/* Merging bounds the other spans, so only these could outgrow the budget. */
bool partition_has_room(const struct topics *topics, const struct partition *partition)
{
    return partition->span_count < SPANS_SHARE_LEAST || !last_span(partition)->sealed ||
           migration_v1(topics_version(topics)) ||
           budget_admits(topics->machine->memory, topics->memory, COST_SPAN, BUDGET_RUNNING);
}

/* For a repeat, `place` gets where it went before. */
static enum topics_outcome admit(struct topics *topics, const struct record *source,
                                 const struct topics_entry *entry, struct topic_place *place)
{
    if (event_lacks_key(entry->partition, &entry->record))
        return TOPICS_NO_KEY;
    if (!partition_has_room(topics, entry->partition))
        return TOPICS_NO_MEMORY;
    if (entry->batch.producer >= 0)
        return producer_admit(topics, entry, &place->offset);
    return entry->record.idempotency_key.size ? event_key_admit(topics, source, entry, place)
                                              : TOPICS_OK;
}

enum topics_outcome topics_append(struct topics *topics, struct topics_input input)
{
    struct topics_entry entry = {.record = *input.record};
    enum topics_outcome outcome = complete(topics, input.source, &entry);
    if (outcome != TOPICS_OK)
        return outcome;

    struct partition *partition = entry.partition;
    object_touch(topics, &partition->object);
    const uint64_t offset = partition_next_offset(topics, partition);
    struct topic_place place = {partition->index, offset};
    struct branch *branch;
    outcome = branch_admit(topics, &entry, &branch);
    if (outcome == TOPICS_OK && !(branch && entry.batch.control)) /* A marker is never refused. */
        outcome = admit(topics, input.source, &entry, &place);
    topics->result = (struct topics_result){.kind = TOPICS_PLACE, .place = place};
    if (outcome != TOPICS_OK || place.offset != offset || place.partition != partition->index) {
        partition_seal(partition);
        return outcome;
    }
    if (branch)
        branch_append(topics, branch, &entry.batch, offset);
    partition_append(topics, input.source, &entry, offset);
    return TOPICS_OK;
}

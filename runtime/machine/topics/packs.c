#include "runtime/machine/topics/packs.h"

#include "runtime/machine/topics/transactions_internal.h"

/* ---- The encoding ---- */

void pack_put_head(struct buffer *out, const struct pack *pack)
{
    put_varint(out, pack->from);
    put_varint(out, pack->to);
    put_varint(out, pack->through);
    put_varint(out, pack->cut_bytes);
    put_varint(out, pack->cleaned);
    put_varint(out, pack->events);
    put_varint(out, pack->tombstones_since);
    put_varint(out, (uint64_t)pack->timestamp);
}

bool pack_take(struct bytes body, struct pack *pack)
{
    struct reader in = reader_of(body);
    pack->from = take_varint(&in);
    pack->to = take_varint(&in);
    pack->through = take_varint(&in);
    pack->cut_bytes = take_varint(&in);
    pack->cleaned = take_varint(&in);
    pack->events = flow_take_at_most(&in, UINT32_MAX);
    pack->tombstones_since = take_varint(&in);
    pack->timestamp = (int64_t)take_varint(&in);
    pack->items = take_rest(&in);
    return !in.failed && pack->from <= pack->to;
}

void pack_put_item(struct buffer *items, const struct pack_item *item)
{
    put_varint(items, item->tombstones_since);
    put_varint(items, (uint64_t)item->timestamp);
    put_blob(items, item->batch.bytes);
}

bool pack_take_item(struct reader *items, struct pack_item *item)
{
    if (!items->rest.size)
        return false;
    item->tombstones_since = take_varint(items);
    item->timestamp = (int64_t)take_varint(items);
    struct bytes batch = take_blob(items);
    if (kafka_batch_take_fetched(&batch, &item->batch) < 0 || batch.size)
        reader_fail(items);
    return !items->failed;
}

static struct partition *partition_of(const struct topics *topics,
                                      const struct topics_record *record)
{
    struct partition *partition = topics_find_partition(topics, record->topic, record->partition);
    return partition && partition->topic->incarnation == record->incarnation ? partition : NULL;
}

struct partition *pack_locate(const struct topics *topics, const struct record *record,
                              struct pack *pack)
{
    struct topics_record taken;
    if (record->kind != RECORD_LEADER_DATA || !record->body.size ||
        record->body.data[0] != TOPICS_PACK || !topics_take_record(record->body, &taken) ||
        !pack_take(taken.body, pack))
        return NULL;
    return partition_of(topics, &taken);
}

/* ---- Applying ---- */

/* Readers take a pack at its word, so its batches must be in order and within its offsets. */
static bool has_sound_items(const struct pack *pack, uint64_t first_offset)
{
    struct reader items = reader_of(pack->items);
    uint64_t next = first_offset, events = 0;
    for (struct pack_item item; pack_take_item(&items, &item); events += item.batch.count) {
        if ((uint64_t)item.batch.offset < next || (uint64_t)item.batch.offset >= pack->to)
            return false;
        next = kafka_batch_end(&item.batch);
    }
    return !items.failed && next <= pack->to && events == pack->events;
}

static size_t index_at(const struct partition *partition, uint64_t offset)
{
    return (size_t)(partition_span_at(partition, max_u64(offset, partition->start)) -
                    partition->spans);
}

/* The leader read these spans a while ago. Some may have expired since, or grown, or merged. */
static bool fits(const struct partition *partition, const struct pack *pack)
{
    if (pack->to <= partition->start || pack->to > partition->end)
        return false;
    const size_t first = index_at(partition, pack->from);
    const struct span *last = &partition->spans[index_at(partition, pack->to - 1)];
    if (first > partition->pack_count || span_from(&partition->spans[first]) != pack->from ||
        pack->to <= last->offset)
        return false;
    return pack->to == partition_span_end(partition, last) ||
           (!last->packed && pack->through >= last->first && pack->through < last->last);
}

static void cut(struct topics *topics, struct partition *partition, struct span *span,
                const struct pack *pack)
{
    const uint64_t bytes = min_u64(pack->cut_bytes, span->bytes);
    partition->gap_count -= span->gap > 0;
    partition->expired = pack->through;
    partition_release_bytes(topics, partition, bytes);
    span->bytes -= bytes;
    span->first = pack->through + 1;
    span->offset = pack->to;
    span->gap = 0;
}

static void replace(struct topics *topics, struct partition *partition, const struct pack *pack,
                    const struct record *source)
{
    const size_t first = index_at(partition, pack->from), last = index_at(partition, pack->to - 1);
    struct span *spans = partition->spans;
    const struct span packed = {
        .first = source->position,
        .last = source->position,
        .offset = spans[first].offset,
        .gap = spans[first].gap,
        .bytes = source->body.size,
        .tombstones_since = pack->tombstones_since,
        .appended = spans[last].appended,
        .timestamp = pack->timestamp,
        .sealed = true,
        .packed = true,
        .events = (uint32_t)pack->events,
    };
    const bool whole = pack->to == partition_span_end(partition, &spans[last]);
    for (size_t i = first; i < last + whole; i++)
        partition_release_span(topics, partition, &spans[i]);
    if (!whole)
        cut(topics, partition, &spans[last], pack);
    partition_replace_spans(topics, partition, first, last + whole - first, packed);
    partition->packings++;
    partition_forget_aborts(topics, partition, pack->to);
}

static uint64_t packs_end(const struct partition *partition)
{
    const size_t count = partition->pack_count;
    return count ? partition_span_end(partition, &partition->spans[count - 1]) : 0;
}

enum topics_outcome topics_pack(struct topics *topics, struct topics_input input)
{
    struct pack pack;
    if (!pack_take(input.record->body, &pack))
        return TOPICS_INVALID;
    struct partition *partition = partition_of(topics, input.record);
    if (!partition)
        return TOPICS_NO_TOPIC;
    if (!topic_compacts(&partition->topic->settings))
        return TOPICS_DENIED;
    if (pack.from < pack.to && !fits(partition, &pack))
        return TOPICS_OUT_OF_RANGE;
    if (pack.from < pack.to &&
        !has_sound_items(&pack, partition->spans[index_at(partition, pack.from)].offset))
        return TOPICS_INVALID;

    object_touch(topics, &partition->object);
    if (pack.from < pack.to)
        replace(topics, partition, &pack, input.source);
    partition->cleaned = max_u64(partition->cleaned, min_u64(pack.cleaned, packs_end(partition)));
    partition_review(topics, partition);
    machine_add_to_digest(topics->machine, partition->object.number, partition->bytes);
    return TOPICS_OK;
}

/* ---- For the leader ---- */

bool spans_expire_together(const struct partition *partition, uint64_t appended,
                           uint64_t other_appended)
{
    const uint64_t retention = partition_retention(partition);
    const uint64_t period = retention / SPANS_PER_RETENTION + 1;
    return retention == NEVER || appended / period == other_appended / period;
}

void partition_want_cleaning(struct topics *topics, struct partition *partition)
{
    if (!list_linked(&partition->cleaning_link) && topic_compacts(&partition->topic->settings))
        list_append(&topics->cleaning_queue, &partition->cleaning_link);
}

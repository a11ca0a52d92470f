/* The topics in a checkpoint. An item is a u8 kind, and then varints and blobs:
 *
 *   root          objects numbered, bytes appended, wall, steady, count, {node, address}...,
 *                 [upgraded at, clock origin, offset floor]
 *   topic         number, name, incarnation, partition count, settings
 *   partition     number, topic's name, index, created, start, end, merge above, opened, expired,
 *                 count, {first, last, offset, bytes, log_distance, appended, timestamp, shape,
 *                 [a pack's events]}..., [cleaned, if it has packs], [held, {gap}...]
 *   producer      number, topic's name, partition, id, epoch, last use,
 *                 count, {sequence, count, offset}...
 *   cursor        number, topic's name, group, last use, count, {offset + 1, metadata}...,
 *                 [missed, count, {partition, negated offset, leader epoch + 1}...]
 *   subscription  number, application, unfinished, its terms as a row
 *   group note    number, group, text
 *
 * Those of transactions are in transaction_items.c.
 *
 * What is in brackets is left out unless it has something to say, which it never has in version 1.
 * The root comes first, and every other item after the one that it belongs to. A span's `last` is
 * given from its `first`, and its `first`, offset and log_distance from the span before. Those
 * differences may wrap around at a pack. */
#include <errno.h>
#include <stdlib.h>

#include "runtime/machine/topics/packs.h"
#include "runtime/machine/topics/transactions_internal.h"

#define AS(type, pointer) CONTAINER_OF(pointer, struct type, object)

enum span_shape { SPAN_OPEN = 0, SPAN_SEALED = 1, SPAN_PACKED = 2 };

/* ---- Saving ---- */

static void put_topic(struct buffer *item, const struct topic *topic)
{
    put_blob(item, topic->name);
    put_varint(item, topic->incarnation);
    put_varint(item, topic->partition_count);
    topic_settings_put(item, &topic->settings);
}

static void put_partition(struct buffer *item, const struct partition *partition)
{
    put_blob(item, partition->topic->name);
    put_varint(item, partition->index);
    put_varint(item, partition->created);
    put_varint(item, partition->start);
    put_varint(item, partition->end);
    put_varint(item, partition->merge_above);
    put_varint(item, partition->opened);
    put_varint(item, partition->expired);
    put_varint(item, partition->span_count);
    struct span before = {0};
    for (size_t i = 0; i < partition->span_count; before = partition->spans[i++]) {
        const struct span *span = &partition->spans[i];
        put_varint(item, span->first - before.last);
        put_varint(item, span->last - span->first);
        put_varint(item, span->offset - before.offset);
        put_varint(item, span->bytes);
        put_varint(item, span->log_distance - before.log_distance);
        put_varint(item, span->appended);
        put_varint(item, (uint64_t)span->timestamp);
        put_varint(item, span->packed ? SPAN_PACKED : span->sealed ? SPAN_SEALED : SPAN_OPEN);
        if (span->packed)
            put_varint(item, span->events);
    }
    if (partition->pack_count)
        put_varint(item, partition->cleaned);
    if (!heap_linked(&partition->hold) && !partition->gap_count)
        return;
    put_varint(item, heap_linked(&partition->hold));
    for (size_t i = 0; i < partition->span_count; i++)
        put_varint(item, partition->spans[i].gap);
}

static void keep_spans(struct snapshot *snapshot, struct partition *partition)
{
    partition->expired_saved = partition->expired;
    for (size_t i = 0; i < partition->span_count; i++) {
        const struct span *span = &partition->spans[i];
        snapshot->keep(snapshot, span->first, span->last, span->bytes);
    }
}

static void put_producer(struct buffer *item, const struct producer *producer)
{
    put_blob(item, producer->partition->topic->name);
    put_varint(item, producer->partition->index);
    put_varint(item, (uint64_t)producer->id);
    put_varint(item, (uint16_t)producer->epoch);
    put_varint(item, producer->idle.key);
    put_varint(item, producer->batch_count);
    for (unsigned i = 0; i < producer->batch_count; i++) {
        put_varint(item, (uint32_t)producer->batches[i].sequence);
        put_varint(item, producer->batches[i].count);
        put_varint(item, producer->batches[i].offset);
    }
}

static bool is_annotated(const struct group_offset *offset)
{
    return offset->negative || offset->epoch_plus_one;
}

static void put_cursor(struct buffer *item, const struct cursor *cursor)
{
    put_blob(item, cursor->topic->name);
    put_blob(item, cursor->group->name);
    put_varint(item, cursor->used);
    put_varint(item, cursor->offset_count);
    for (uint32_t i = 0; i < cursor->offset_count; i++) {
        put_varint(item, cursor->offsets[i].offset + 1);
        put_blob(item, cursor->offsets[i].metadata);
    }
    uint32_t annotated = 0;
    for (uint32_t i = 0; i < cursor->offset_count; i++)
        annotated += is_annotated(&cursor->offsets[i]);
    if (!cursor->missed && !annotated)
        return;
    put_varint(item, cursor->missed);
    put_varint(item, annotated);
    for (uint32_t i = 0; i < cursor->offset_count; i++) {
        if (!is_annotated(&cursor->offsets[i]))
            continue;
        put_varint(item, i);
        put_varint(item, (uint64_t) - (int64_t)cursor->offsets[i].negative);
        put_varint(item, cursor->offsets[i].epoch_plus_one);
    }
}

static void put_subscription(struct buffer *item, const struct subscription *subscription)
{
    put_blob(item, subscription->application);
    put_varint(item, subscription->unfinished);
    topics_put_subscription(item, &subscription->terms);
}

static struct buffer *begin_item(struct topics *topics, enum topics_kind kind, uint64_t number)
{
    struct buffer *item = snapshot_begin_item(&topics->writer);
    put_u8(item, (uint8_t)kind);
    put_varint(item, number);
    return item;
}

static void save_object(struct topics *topics, struct topics_object *object)
{
    object->snapshot = topics->writer.number;
    struct buffer *item = begin_item(topics, object->kind, object->number);
    switch (object->kind) {
    case TOPICS_TOPIC:
        put_topic(item, AS(topic, object));
        break;
    case TOPICS_PARTITION:
        put_partition(item, AS(partition, object));
        keep_spans(topics->writer.snapshot, AS(partition, object));
        break;
    case TOPICS_PRODUCER:
        put_producer(item, AS(producer, object));
        break;
    case TOPICS_CURSOR:
        put_cursor(item, AS(cursor, object));
        break;
    case TOPICS_SUBSCRIPTION:
        put_subscription(item, AS(subscription, object));
        break;
    case TOPICS_GROUP_NOTE:
        put_blob(item, AS(group_note, object)->group);
        put_blob(item, AS(group_note, object)->text);
        break;
    case TOPICS_TRANSACTION:
    case TOPICS_BRANCH:
    case TOPICS_ABORTED_RANGE:
        transaction_put_item(item, object);
        break;
    default:
        UNREACHABLE();
    }
    snapshot_end_item(&topics->writer, TOPICS_SECTION);
}

static struct topics_object *parent_of(struct topics_object *object)
{
    switch (object->kind) {
    case TOPICS_PARTITION:
        return &AS(partition, object)->topic->object;
    case TOPICS_PRODUCER:
        return &AS(producer, object)->partition->object;
    case TOPICS_CURSOR:
        return &AS(cursor, object)->topic->object;
    case TOPICS_SUBSCRIPTION:
        return &AS(subscription, object)->cursor->object;
    case TOPICS_BRANCH:
        return &AS(branch, object)->partition->object;
    case TOPICS_ABORTED_RANGE:
        return &AS(aborted_range, object)->partition->object;
    default:
        return NULL;
    }
}

void object_touch(struct topics *topics, struct topics_object *object)
{
    if (!topics->writer.snapshot || object->snapshot == topics->writer.number)
        return;
    struct topics_object *parent = parent_of(object);
    if (parent)
        object_touch(topics, parent);
    if (object->kind == TOPICS_BRANCH)
        object_touch(topics, &AS(branch, object)->transaction->object);
    save_object(topics, object);
}

void object_add(struct topics *topics, struct topics_object *object, enum topics_kind kind,
                uint64_t number)
{
    *object = (struct topics_object){
        .kind = kind,
        .number = number ? number : ++topics->numbered,
        .snapshot = topics->writer.number,
    };
    list_append(&topics->objects, &object->link);
}

void object_remove(struct topics *topics, struct topics_object *object)
{
    object_touch(topics, object);
    snapshot_unlink(&topics->writer, &object->link);
}

void topics_save_begin(struct topics *topics, struct snapshot *snapshot)
{
    snapshot_begin(&topics->writer, snapshot, &topics->objects);
    topics->released_bytes = 0;
    topics_free_tombstones(topics);

    struct buffer *item = begin_item(topics, TOPICS_ROOT, topics->numbered);
    put_varint(item, topics->appended_bytes);
    put_varint(item, topics->now.wall);
    put_varint(item, topics->now.steady);
    put_varint(item, topics->address_count);
    for (size_t i = 0; i < topics->address_count; i++) {
        put_varint(item, topics->addresses[i].node);
        put_blob(item, bytes_of_text(topics->addresses[i].text));
    }
    if (topics->upgraded_at) {
        put_varint(item, topics->upgraded_at);
        put_varint(item, topics->clock_origin);
        put_varint(item, topics->offset_floor);
    }
    snapshot_end_item(&topics->writer, TOPICS_SECTION);
}

static bool visit(struct snapshot_writer *writer, size_t left_bytes)
{
    if (!writer->next)
        return false;
    object_touch(CONTAINER_OF(writer, struct topics, writer),
                 CONTAINER_OF(snapshot_next_object(writer), struct topics_object, link));
    return true;
}

bool topics_save_step(struct topics *topics, size_t budget_bytes)
{
    return snapshot_step(&topics->writer, budget_bytes, visit);
}

/* ---- Trimming ----
 *
 * A reader counts the records of a span, so a span of the snapshot must stay whole even if it has
 * expired since: a backup or a restart may go on from that snapshot. */

struct tombstone {
    struct table_entry entry; /* Names that collide share one, which only keeps more. */
    uint64_t position;
};

static struct tombstone *find_tombstone(const struct topics *topics, struct bytes name)
{
    struct table_entry *entry =
        table_find(&topics->tombstones, hash_bytes(name, topics->options.hash_seed));
    return entry ? CONTAINER_OF(entry, struct tombstone, entry) : NULL;
}

void topics_add_tombstone(struct topics *topics, const struct topic *topic, uint64_t position)
{
    struct tombstone *tombstone = find_tombstone(topics, topic->name);
    if (!tombstone) {
        tombstone = NEW(struct tombstone);
        table_insert(&topics->tombstones, &tombstone->entry,
                     hash_bytes(topic->name, topics->options.hash_seed));
    }
    tombstone->position = position;
}

void topics_free_tombstones(struct topics *topics)
{
    for (struct table_entry *entry = table_next(&topics->tombstones, NULL), *next; entry;
         entry = next) {
        next = table_next(&topics->tombstones, entry);
        free(CONTAINER_OF(entry, struct tombstone, entry));
    }
    table_free(&topics->tombstones);
}

static bool was_deleted_since(const struct topics *topics, struct bytes topic, uint64_t position)
{
    const struct tombstone *tombstone = find_tombstone(topics, topic);
    return tombstone && position < tombstone->position;
}

static bool keeps_staged(const struct topics *topics, const struct record *record)
{
    struct reader effects = reader_of(flow_peek_effects(record->body));
    for (struct topics_record event; topics_take_staged(&effects, &event);) {
        const struct partition *partition = partition_route(topics, &event, record->position);
        if (partition ? record->position > partition->expired_saved
                      : was_deleted_since(topics, event.topic, record->position))
            return true;
    }
    return false;
}

bool topics_keeps(const struct topics *topics, const struct record *record)
{
    struct topics_entry entry;
    if (topics_locate(topics, record, &entry))
        return record->position > entry.partition->expired_saved;
    if (topics->tombstones.count && topics_take_entry(record, &entry.record))
        return was_deleted_since(topics, entry.record.topic, record->position);
    return keeps_staged(topics, record);
}

/* ---- Loading. Each function returns whether its item is sound. ---- */

static bool load_root(struct topics *topics, struct reader *in, uint64_t numbered)
{
    topics->numbered = numbered;
    topics->appended_bytes = take_varint(in);
    topics->now.wall = take_varint(in);
    topics->now.steady = take_varint(in);
    for (uint64_t count = flow_take_at_most(in, TOPICS_ADDRESSES_MAX); count > 0; count--) {
        const uint32_t node = (uint32_t)take_varint(in);
        const struct bytes address = take_blob(in);
        if (address.size >= ADDRESS_TEXT_MAX)
            return false;
        topics_set_address(topics, node, address);
    }
    if (in->rest.size) {
        topics->upgraded_at = take_varint(in);
        topics->clock_origin = take_varint(in);
        topics->offset_floor = flow_take_at_most(in, INT64_MAX);
    }
    return list_empty(&topics->objects);
}

static bool load_topic(struct topics *topics, struct reader *in, uint64_t number)
{
    const struct bytes name = take_blob(in);
    if (topic_check_name(name, NULL) < 0 || topics_find_name(topics, name))
        return false;
    struct topic *topic = topic_add(topics, name, number);
    topic->incarnation = take_varint(in);
    const uint32_t count = (uint32_t)flow_take_at_most(in, TOPIC_PARTITIONS_MAX);
    if (count)
        topic_set_partition_count(topics, topic, count);
    topic->settings = topic_settings_take(in);
    return true;
}

static bool may_follow(const struct partition *partition, const struct span *before,
                       const struct span *span)
{
    if (span->packed)
        return partition->pack_count == partition->span_count && span->first &&
               span->last == span->first;
    return span->first > (before->packed ? 0 : before->last) && span->last >= span->first;
}

static bool load_spans(struct topics *topics, struct reader *in, struct partition *partition)
{
    struct span span = {0};
    for (uint64_t count = take_varint(in); count > 0 && !in->failed; count--) {
        const struct span before = span;
        span.first = before.last + take_varint(in);
        span.last = span.first + take_varint(in);
        span.offset += take_varint(in);
        span.bytes = take_varint(in);
        span.log_distance += take_varint(in);
        span.appended = take_varint(in);
        span.timestamp = (int64_t)take_varint(in);
        const uint64_t shape = flow_take_at_most(in, SPAN_PACKED);
        span.sealed = shape != SPAN_OPEN;
        span.packed = shape == SPAN_PACKED;
        span.events = span.packed ? (uint32_t)flow_take_at_most(in, UINT32_MAX) : 0;
        if (!may_follow(partition, &before, &span) || span.offset >= partition->end ||
            (partition->span_count && span.offset <= before.offset))
            return false;
        partition_add_span(topics, partition, span);
    }
    partition->cleaned = partition->pack_count ? flow_take_at_most(in, partition->end) : 0;
    return true;
}

static bool load_gaps(struct reader *in, struct partition *partition)
{
    for (size_t i = 0; i < partition->span_count; i++) {
        struct span *span = &partition->spans[i];
        span->gap = flow_take_at_most(in, i ? span->offset - span[-1].offset - 1 : span->offset);
        partition->gap_count += span->gap > 0;
    }
    return partition->span_count > 0;
}

static bool starts_in_first_span(const struct partition *partition)
{
    const struct span *first = partition->spans;
    if (!partition->span_count)
        return partition->start == partition->end;
    return partition->start >= first->offset - first->gap &&
           partition->start < partition_span_end(partition, first);
}

static bool load_partition(struct topics *topics, struct reader *in, uint64_t number)
{
    struct topic *topic = topics_find(topics, take_blob(in));
    const uint64_t index = take_varint(in);
    if (!topic || index >= topic->partition_count || topic->partitions[index])
        return false;
    struct partition *partition = partition_add(topics, topic, (uint32_t)index, number);
    partition->created = take_varint(in);
    partition->start = take_varint(in);
    partition->end = flow_take_at_most(in, INT64_MAX);
    partition->merge_above = take_varint(in);
    partition->opened = take_varint(in);
    partition->expired = partition->expired_saved = take_varint(in);
    if (!load_spans(topics, in, partition))
        return false;
    const bool more = in->rest.size > 0;
    const bool held = more && take_varint(in);
    if ((more && !load_gaps(in, partition)) || !starts_in_first_span(partition))
        return false;
    partition_schedule(topics, partition, held);
    partition_want_cleaning(topics, partition);
    return true;
}

static bool load_producer(struct topics *topics, struct reader *in, uint64_t number)
{
    const struct bytes name = take_blob(in);
    const uint32_t index = (uint32_t)flow_take_at_most(in, TOPIC_PARTITIONS_MAX);
    const int64_t id = (int64_t)take_varint(in);
    struct partition *partition = topics_find_partition(topics, name, index);
    if (!partition || producer_find(topics, partition, id))
        return false;
    struct producer *producer = producer_add(topics, partition, id, number);
    producer->epoch = (int16_t)take_varint(in);
    heap_set(&topics->idle_producers, &producer->idle, take_varint(in), number);
    producer->batch_count = (unsigned)flow_take_at_most(in, PRODUCER_BATCHES);
    for (unsigned i = 0; i < producer->batch_count; i++) {
        producer->batches[i].sequence = (int32_t)take_varint(in);
        producer->batches[i].count = (uint32_t)take_varint(in);
        producer->batches[i].offset = take_varint(in);
    }
    return producer->batch_count > 0;
}

static bool load_cursor(struct topics *topics, struct reader *in, uint64_t number)
{
    struct topic *topic = topics_find_name(topics, take_blob(in));
    const struct bytes group = take_blob(in);
    if (!topic || topics_find_cursor(topics, group, topic))
        return false;
    struct cursor *cursor = cursor_add(topics, group, topic, number);
    cursor->used = take_varint(in);
    cursor_schedule(topics, cursor);
    const uint32_t count = (uint32_t)flow_take_at_most(in, topic->partition_count);
    cursor_reserve_offsets(topics, cursor, count);
    for (uint32_t i = 0; i < count; i++) {
        struct group_offset committed = {.offset = take_varint(in) - 1};
        committed.metadata = take_blob(in);
        cursor_set_offset(topics, cursor, i, committed);
    }
    cursor->missed = in->rest.size ? take_varint(in) : 0;
    for (uint64_t left = in->rest.size ? flow_take_at_most(in, count) : 0; left > 0; left--) {
        struct group_offset *offset = &cursor->offsets[flow_take_at_most(in, count - 1)];
        offset->negative = (int32_t) - (int64_t)flow_take_at_most(in, UINT64_C(1) << 31);
        offset->epoch_plus_one = (uint32_t)flow_take_at_most(in, UINT64_C(1) << 31);
    }
    return true;
}

static bool load_subscription(struct topics *topics, struct reader *in, uint64_t number)
{
    const struct bytes application = take_blob(in);
    const uint64_t unfinished = flow_take_at_most(in, TOPIC_WINDOW);
    struct topics_record record = {.type = TOPICS_SUBSCRIBE};
    const struct topic_subscription *terms = &record.subscription;
    if (!topics_take_subscription(in, &record.subscription) ||
        topics_check_record(&record, NULL) < 0 || !application.size ||
        application.size > FLOW_NAME_BYTES_MAX || topics_find_subscription(topics, number))
        return false;
    const struct topic *topic = topics_find_name(topics, terms->topic);
    struct cursor *cursor =
        topic ? topics_find_cursor(topics, subscription_group(terms), topic) : NULL;
    if (!cursor)
        return false;
    const struct object_array *subscribed = &topic->subscribed;
    const size_t rank = object_array_rank(subscribed, cursor->object.number);
    if (rank < subscribed->count && subscribed->at[rank] != &cursor->object &&
        subscribed->at[rank]->number == cursor->object.number)
        return false;
    struct subscription *subscription =
        subscription_add(topics, cursor, application, terms, number);
    subscription_set_unfinished(topics, subscription, unfinished);
    topics_want_feed(topics, subscription);
    return true;
}

static bool load_note(struct topics *topics, struct reader *in, uint64_t number)
{
    const struct bytes group = take_blob(in);
    topics_set_note(topics, group, take_blob(in), number);
    return group.size > 0 && group.size <= TOPIC_GROUP_BYTES_MAX;
}

static int unreadable(struct error *error)
{
    return fail(error, -EBADMSG, "the checkpoint's topics cannot be read");
}

int topics_load(struct topics *topics, uint32_t section, struct bytes item, struct error *error)
{
    static bool (*const loaders[])(struct topics *, struct reader *, uint64_t) = {
        [TOPICS_ROOT] = load_root,           [TOPICS_TOPIC] = load_topic,
        [TOPICS_PARTITION] = load_partition, [TOPICS_PRODUCER] = load_producer,
        [TOPICS_CURSOR] = load_cursor,       [TOPICS_SUBSCRIPTION] = load_subscription,
        [TOPICS_GROUP_NOTE] = load_note,     [TOPICS_TRANSACTION] = transaction_load,
        [TOPICS_BRANCH] = branch_load,       [TOPICS_ABORTED_RANGE] = aborted_range_load,
    };
    struct reader in = reader_of(item);
    const uint8_t kind = take_u8(&in);
    const uint64_t number = take_varint(&in);
    if (section != TOPICS_SECTION || kind >= COUNT_OF(loaders) || !loaders[kind])
        return fail(
            error, -ENOTSUP,
            "the checkpoint's topics have an item (%u) that this program does not know; upgrade it",
            kind);
    if ((kind != TOPICS_ROOT && (number == 0 || number > topics->numbered)) ||
        !loaders[kind](topics, &in, number) || in.failed)
        return unreadable(error);
    return 0;
}

int topics_loaded(struct topics *topics, struct error *error)
{
    topics->forgetting_horizon = topics_producer_stamp(topics);
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        for (uint32_t i = 0; i < topic->partition_count; i++) {
            if (!topic->partitions[i])
                return unreadable(error);
        }
    }
    return 0;
}

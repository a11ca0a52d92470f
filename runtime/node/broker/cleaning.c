#include "runtime/node/broker/cleaning.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/store.h"
#include "runtime/machine/topics/transactions.h"
#include "runtime/node/broker/copy_forward.h"
#include "runtime/node/broker/key_map.h"
#include "runtime/node/broker/stretch.h"

enum { SLICE_BYTES = 256 << 10, EVENT_COST_BYTES = 64 };

/* On full disks: what a pack must lose to be copied, and how much of the log's share of the reserve
 * the copies that gain little may take. */
enum { FULL_LOSS_PART = 8, FULL_RESERVE_PART = 4 };

/* A pack in the making, and the stretches that it would replace. */
struct draft {
    struct pack pack;
    struct buffer items;
    size_t stretches;
    uint64_t replaced_bytes;
    uint64_t appended; /* Of the first stretch's span. */
    uint64_t cut_span; /* The offset of the last one's. */
    bool differs;      /* From the packs that it would replace, other than by joining them. */
    bool has_unpacked;
};

struct cleaning {
    struct broker *broker;
    struct cleaning_plan plan;
    char *topic;
    uint64_t incarnation;
    uint32_t index;
    size_t pack_bytes;

    bool mapping;
    struct key_map keys;
    bool overflowed; /* The map ended the pass early, so only a whole one gets any further. */
    uint64_t next;   /* The offset after the stretches that it has begun. */
    struct stretch stretch;
    struct reader unseen; /* The stretch's items. */
    struct timer slice;
    size_t spent_bytes;

    struct draft sifted;  /* What is left of this stretch. */
    struct draft pending; /* And of those before it that are not written yet. */
    struct buffer records, batch, head;
    struct copy_forward copy;
    bool concluded;

    /* It has left superseded events behind. So their tombstones must stay, and their keys must be
     * mapped again. */
    bool partial;
};

uint64_t cleaning_clock(const struct broker *broker)
{
    return topics_clock_at(broker->topics, replica_time(service_replica(broker->service)).steady);
}

uint64_t cleaning_time(const struct partition *partition, enum topic_setting setting)
{
    const uint64_t ms = (uint64_t)topic_setting(&partition->topic->settings, setting);
    return min_u64(ms, NEVER / 4 / MILLISECOND) * MILLISECOND;
}

static struct partition *partition_of(const struct cleaning *cleaning)
{
    const struct topic *topic =
        topics_find_incarnation(cleaning->broker->topics, cleaning->incarnation);
    return topic && cleaning->index < topic->partition_count ? topic->partitions[cleaning->index]
                                                             : NULL;
}

static void end(struct cleaning *cleaning, int status)
{
    struct broker *broker = cleaning->broker;
    struct partition *partition = partition_of(cleaning);
    const struct cleaning_plan plan = cleaning->plan;
    cleaning_free(cleaning);
    plan.done(broker, partition, status);
}

static void go_on_soon(struct cleaning *cleaning)
{
    timer_start(cleaning->broker->loop, &cleaning->slice, 0);
}

/* ---- A batch. Each function returns whether it could be read. ---- */

static bool open_batch(struct cleaning *cleaning, const struct kafka_batch *batch,
                       struct kafka_cursor *cursor)
{
    if (kafka_cursor_open(cursor, batch, &cleaning->broker->expander) < 0)
        return false;
    cleaning->spent_bytes += cursor->reader.rest.size + (size_t)batch->count * EVENT_COST_BYTES;
    return true;
}

static bool map_batch(struct cleaning *cleaning, const struct partition *partition,
                      const struct kafka_batch *batch)
{
    struct kafka_cursor cursor;
    if (partition_hides(partition, batch))
        return true;
    if (!open_batch(cleaning, batch, &cursor))
        return false;
    for (struct kafka_record event; kafka_cursor_next(&cursor, &event);) {
        const uint64_t offset = (uint64_t)event.offset;
        if (event.key.data && offset >= partition_cleaned(partition) &&
            offset < cleaning->plan.to && !key_map_put(&cleaning->keys, event.key, offset)) {
            cleaning->plan.to = offset;
            cleaning->overflowed = true;
        }
    }
    return !cursor.reader.failed;
}

/* An event without a key is from before the topic was compacted. Nothing supersedes it. */
static bool is_tombstone(const struct kafka_record *event)
{
    return event->key.data && !event->value.data;
}

/* What becomes of a batch's events, whatever their keys. */
enum fate { FATE_USUAL, FATE_TOMBSTONES_GO, FATE_ALL_GO };

static enum fate fate_of(const struct partition *partition, const struct pack_item *item,
                         uint64_t now)
{
    if (partition_hides(partition, &item->batch))
        return FATE_ALL_GO;
    const uint64_t retention = cleaning_time(partition, TOPIC_DELETE_RETENTION_MS);
    return item->tombstones_since && item->tombstones_since + retention <= now ? FATE_TOMBSTONES_GO
                                                                               : FATE_USUAL;
}

static bool survives(const struct cleaning *cleaning, const struct partition *partition,
                     const struct kafka_record *event, enum fate fate)
{
    const uint64_t offset = (uint64_t)event->offset;
    if (offset + 1 == partition_stable(partition))
        return true;
    if (offset < partition->start || fate == FATE_ALL_GO ||
        (fate == FATE_TOMBSTONES_GO && is_tombstone(event)))
        return false;
    return !event->key.data || !key_map_supersedes(&cleaning->keys, event->key, offset);
}

static void note_tombstones(struct pack *pack, uint64_t since)
{
    if (since && (!pack->tombstones_since || since < pack->tombstones_since))
        pack->tombstones_since = since;
}

static void add_item(struct draft *draft, const struct pack_item *item, uint32_t events)
{
    pack_put_item(&draft->items, item);
    draft->pack.events += events;
    if (item->timestamp > draft->pack.timestamp)
        draft->pack.timestamp = item->timestamp;
    note_tombstones(&draft->pack, item->tombstones_since);
}

/* What sifting leaves of a batch. Its records are in the cleaning's `records`. */
struct remainder {
    uint32_t count;
    int64_t last_offset, timestamp;
    bool has_tombstones;
};

static struct remainder sift_events(struct cleaning *cleaning, const struct partition *partition,
                                    struct kafka_cursor *cursor, enum fate fate)
{
    struct remainder left = {.timestamp = INT64_MIN};
    cleaning->records.size = 0;
    struct bytes rest = cursor->reader.rest;
    for (struct kafka_record event; kafka_cursor_next(cursor, &event); rest = cursor->reader.rest) {
        if (!survives(cleaning, partition, &event, fate))
            continue;
        put_bytes(&cleaning->records, bytes_slice(rest, 0, rest.size - cursor->reader.rest.size));
        left.count++;
        left.last_offset = event.offset;
        left.timestamp = event.timestamp > left.timestamp ? event.timestamp : left.timestamp;
        left.has_tombstones |= is_tombstone(&event);
    }
    return left;
}

static bool sift_batch(struct cleaning *cleaning, const struct partition *partition,
                       const struct pack_item *item)
{
    struct kafka_cursor cursor;
    if (!open_batch(cleaning, &item->batch, &cursor))
        return false;
    const uint64_t now = cleaning_clock(cleaning->broker);
    const struct remainder left =
        sift_events(cleaning, partition, &cursor, fate_of(partition, item, now));

    struct pack_item kept = {.timestamp = left.timestamp, .batch = item->batch};
    const bool passed = cleaning->plan.keys_max && !cleaning->partial &&
                        (uint64_t)left.last_offset < cleaning->plan.to;
    if (left.has_tombstones)
        kept.tombstones_since = item->tombstones_since ? item->tombstones_since : passed ? now : 0;
    cleaning->sifted.differs |=
        left.count < item->batch.count || kept.tombstones_since != item->tombstones_since;
    if (left.count && left.count < item->batch.count) {
        cleaning->batch.size = 0;
        kafka_put_compacted(&cleaning->batch, &item->batch, buffer_bytes(&cleaning->records),
                            left.count, left.last_offset);
        kept.batch.bytes = buffer_bytes(&cleaning->batch);
    }
    if (left.count)
        add_item(&cleaning->sifted, &kept, left.count);
    return !cursor.reader.failed;
}

/* ---- Packs ---- */

static void empty_draft(struct draft *draft)
{
    *draft = (struct draft){.pack.timestamp = INT64_MIN, .items = draft->items};
    draft->items.size = 0;
}

/* A copy takes room until trimming frees what it replaces, which may not happen soon. */
static bool can_afford_copy(struct broker *broker)
{
    struct replica *replica = service_replica(broker->service);
    const struct store_stats *stats = replica_store_stats(replica);
    const uint64_t bytes = stats->log_bytes - stats->unused_bytes;
    if (!broker->full_log_bytes)
        broker->full_log_bytes = bytes;
    if (bytes <= broker->full_log_bytes + stats->log_share / FULL_RESERVE_PART)
        return true;
    replica_checkpoint(replica);
    return false;
}

/* The stretch after it may have been sifted as if nothing were left behind, so it is read again. */
static void pass_over_pending(struct cleaning *cleaning)
{
    if (!cleaning->partial && cleaning->sifted.stretches) {
        cleaning->next = cleaning->sifted.pack.from;
        empty_draft(&cleaning->sifted);
    }
    cleaning->partial = true;
    empty_draft(&cleaning->pending);
    go_on_soon(cleaning);
}

/* The disks are full, and the gain may lie further on. Old packs can stay as they are, but other
 * spans cannot, since a partition's packs come first. */
static void get_past_small_gain(struct cleaning *cleaning)
{
    const struct draft *pending = &cleaning->pending;
    const uint64_t size = pending->replaced_bytes;
    const bool wanted = pending->has_unpacked || cleaning->overflowed ||
                        pending->items.size <= size - size / FULL_LOSS_PART;
    if (wanted && can_afford_copy(cleaning->broker))
        copy_forward_insist(&cleaning->copy);
    else if (pending->has_unpacked)
        end(cleaning, -ENOSPC);
    else
        pass_over_pending(cleaning);
}

static void on_written(struct copy_forward *copy, int status)
{
    struct cleaning *cleaning = CONTAINER_OF(copy, struct cleaning, copy);
    if (status == -ENOSPC) {
        get_past_small_gain(cleaning);
        return;
    }
    if (status == 0 && cleaning->broker->topics->result.outcome != TOPICS_OK)
        status = -EAGAIN;
    if (status < 0) {
        end(cleaning, status);
        return;
    }
    empty_draft(&cleaning->pending);
    go_on_soon(cleaning);
}

static void write_pending(struct cleaning *cleaning, uint64_t cleaned)
{
    struct draft *pending = &cleaning->pending;
    if (!pending->differs && pending->stretches < 2)
        empty_draft(pending);
    if (!pending->stretches && !cleaned) {
        go_on_soon(cleaning);
        return;
    }
    const struct topics_record record = {TOPICS_PACK, .topic = cleaning->stretch.topic,
                                         .partition = cleaning->index,
                                         .incarnation = cleaning->incarnation};
    pending->pack.cleaned = cleaned;
    cleaning->head.size = 0;
    topics_put_head(&cleaning->head, &record);
    pack_put_head(&cleaning->head, &pending->pack);
    copy_forward_start(&cleaning->copy, buffer_bytes(&cleaning->head),
                       buffer_bytes(&pending->items), pending->replaced_bytes);
}

/* A pack of a fair size that has lost nothing stays where it is. */
static bool stays(const struct cleaning *cleaning, const struct draft *draft)
{
    return !draft->differs && draft->items.size >= cleaning->pack_bytes / 2;
}

static bool may_join(const struct cleaning *cleaning, const struct partition *partition)
{
    const struct draft *pending = &cleaning->pending, *sifted = &cleaning->sifted;
    if (!pending->stretches)
        return true;
    return !stays(cleaning, pending) && !stays(cleaning, sifted) &&
           pending->items.size + sifted->items.size <= 2 * cleaning->pack_bytes &&
           spans_expire_together(partition, pending->appended, sifted->appended);
}

static void join(struct draft *draft, const struct draft *next)
{
    struct pack *pack = &draft->pack;
    if (!draft->stretches++) {
        pack->from = next->pack.from;
        draft->appended = next->appended;
    }
    pack->to = next->pack.to;
    pack->through = next->pack.through;
    pack->cut_bytes =
        (draft->cut_span == next->cut_span ? pack->cut_bytes : 0) + next->pack.cut_bytes;
    pack->events += next->pack.events;
    if (next->pack.timestamp > pack->timestamp)
        pack->timestamp = next->pack.timestamp;
    note_tombstones(pack, next->pack.tombstones_since);
    put_bytes(&draft->items, buffer_bytes(&next->items));
    draft->replaced_bytes += next->replaced_bytes;
    draft->cut_span = next->cut_span;
    draft->differs |= next->differs;
    draft->has_unpacked |= next->has_unpacked;
}

/* ---- The pass ---- */

static void on_stretch(struct stretch *stretch, int status)
{
    struct cleaning *cleaning = CONTAINER_OF(stretch, struct cleaning, stretch);
    if (status < 0) {
        end(cleaning, status);
        return;
    }
    struct draft *sifted = &cleaning->sifted;
    sifted->stretches = !cleaning->mapping;
    sifted->pack.from = cleaning->next;
    sifted->pack.to = cleaning->next = stretch->to;
    sifted->pack.through = stretch->through;
    sifted->pack.cut_bytes = sifted->replaced_bytes = stretch->bytes;
    sifted->appended = stretch->span.appended;
    sifted->cut_span = stretch->span.offset;
    sifted->differs = !stretch->span.packed || stretch->lost;
    sifted->has_unpacked = !stretch->span.packed;
    cleaning->unseen = reader_of(buffer_bytes(&stretch->items));
    go_on_soon(cleaning);
}

static void look_at_items(struct cleaning *cleaning, const struct partition *partition)
{
    bool sound = true;
    cleaning->spent_bytes = 0;
    for (struct pack_item item;
         sound && cleaning->spent_bytes < SLICE_BYTES && pack_take_item(&cleaning->unseen, &item);)
        sound = cleaning->mapping ? map_batch(cleaning, partition, &item.batch)
                                  : sift_batch(cleaning, partition, &item);
    if (sound && !cleaning->unseen.failed)
        go_on_soon(cleaning);
    else
        end(cleaning, -EBADMSG);
}

static void begin_copying(struct cleaning *cleaning, const struct partition *partition)
{
    const uint64_t from = max_u64(cleaning->plan.from, partition->start);
    cleaning->mapping = false;
    cleaning->next = span_from(partition_span_at(partition, from));
    empty_draft(&cleaning->sifted);
    empty_draft(&cleaning->pending);
}

static bool has_more(const struct cleaning *cleaning, const struct partition *partition)
{
    const uint64_t next = max_u64(cleaning->next, partition->start);
    return partition_skip_gap(partition, next) < cleaning->plan.to;
}

static void advance(struct timer *timer)
{
    struct cleaning *cleaning = CONTAINER_OF(timer, struct cleaning, slice);
    const struct partition *partition = partition_of(cleaning);
    if (!partition || partition->start >= cleaning->plan.to || partition->end < cleaning->plan.to) {
        end(cleaning, -EAGAIN);
    } else if (cleaning->unseen.rest.size) {
        look_at_items(cleaning, partition);
    } else if (cleaning->sifted.stretches && !may_join(cleaning, partition)) {
        write_pending(cleaning, 0);
    } else if (cleaning->sifted.stretches) {
        join(&cleaning->pending, &cleaning->sifted);
        empty_draft(&cleaning->sifted);
        go_on_soon(cleaning);
    } else if (has_more(cleaning, partition)) {
        stretch_read(&cleaning->stretch, partition, max_u64(cleaning->next, partition->start),
                     cleaning->plan.to);
    } else if (cleaning->mapping) {
        begin_copying(cleaning, partition);
        go_on_soon(cleaning);
    } else if (!cleaning->concluded) {
        cleaning->concluded = true;
        write_pending(cleaning,
                      cleaning->plan.keys_max && !cleaning->partial ? cleaning->plan.to : 0);
    } else {
        end(cleaning, cleaning->partial ? -ENOSPC : 0);
    }
}

struct cleaning *cleaning_start(struct broker *broker, const struct partition *partition,
                                struct cleaning_plan plan)
{
    struct cleaning *cleaning = NEW(struct cleaning);
    *cleaning = (struct cleaning){
        .broker = broker,
        .plan = plan,
        .topic = bytes_duplicate(partition->topic->name),
        .incarnation = partition->topic->incarnation,
        .index = partition->index,
        .pack_bytes = min_u64(broker->topics->limits.span_bytes / 2,
                              service_payload_max(broker->service) / 4),
        .mapping = true,
        .next = plan.keys_max ? partition_cleaned(partition) : plan.to,
        .slice.fire = advance,
        .copy = {broker->loop, broker->service, .done = on_written},
    };
    cleaning->stretch = (struct stretch){broker, bytes_of_text(cleaning->topic),
                                         cleaning->pack_bytes, .done = on_stretch};
    if (plan.keys_max)
        key_map_open(&cleaning->keys, plan.keys_max, loop_random(broker->loop),
                     loop_random(broker->loop));
    go_on_soon(cleaning);
    return cleaning;
}

void cleaning_free(struct cleaning *cleaning)
{
    timer_stop(cleaning->broker->loop, &cleaning->slice);
    copy_forward_cancel(&cleaning->copy);
    stretch_free(&cleaning->stretch);
    key_map_free(&cleaning->keys);
    buffer_free(&cleaning->sifted.items);
    buffer_free(&cleaning->pending.items);
    buffer_free(&cleaning->records);
    buffer_free(&cleaning->batch);
    buffer_free(&cleaning->head);
    free(cleaning->topic);
    free(cleaning);
}

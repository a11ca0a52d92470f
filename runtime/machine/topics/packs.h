/* Packs: what compaction leaves of a partition. The leader copies the surviving events of a stretch
 * into one TOPICS_PACK, and applying it puts a span for that record in place of the stretch's
 * spans. Nothing names the old records then, so trimming frees them.
 *
 * A partition's packs come before its other spans, though their positions are in no order. Their
 * batches carry their own offsets. The event just before the stable offset, which is normally the
 * last, is never removed. So a reader that is not up to date always finds one. */
#ifndef KEEL_RUNTIME_MACHINE_TOPICS_PACKS_H
#define KEEL_RUNTIME_MACHINE_TOPICS_PACKS_H

#include "runtime/machine/topics/topics.h"

/* The body of a TOPICS_PACK: these numbers as varints, and then the items. */
struct pack {
    /* The offsets that it stands for. `from` begins a pack or the first span after the packs, gap
     * included. If they are equal, the record only moves `cleaned`. */
    uint64_t from, to;

    /* These count if `to` lies within a span, which cannot be a pack. The rest of that span lies
     * after the position `through`, and about `cut_bytes` lie before. */
    uint64_t through, cut_bytes;

    uint64_t cleaned; /* Raises the partition's. */

    /* As in its span. */
    uint64_t events, tombstones_since;
    int64_t timestamp;

    struct bytes items;
};

/* Two varints and a blob. */
struct pack_item {
    /* The topics' clock when compaction first passed its tombstones, or 0. */
    uint64_t tombstones_since;
    int64_t timestamp; /* The greatest of its events'. */
    struct kafka_batch batch;
};

/* Writes all but the items, which the caller appends. */
void pack_put_head(struct buffer *out, const struct pack *pack);
bool pack_take(struct bytes body, struct pack *pack);

void pack_put_item(struct buffer *items, const struct pack_item *item);

/* False at the end, and on failure of the reader. */
bool pack_take_item(struct reader *items, struct pack_item *item);

/* The partition that a TOPICS_PACK is for. Null for any other record, or if it has gone. */
struct partition *pack_locate(const struct topics *topics, const struct record *record,
                              struct pack *pack);

static inline uint64_t span_from(const struct span *span)
{
    return span->offset - span->gap;
}

/* Whether one pack may take events of both spans. It expires with the newest, so it must not keep
 * the oldest much beyond their retention. */
bool spans_expire_together(const struct partition *partition, uint64_t appended,
                           uint64_t other_appended);

/* Has the leader look at the partition, if its topic is compacted. It changes only what is local.
 */
void partition_want_cleaning(struct topics *topics, struct partition *partition);

/* The topics' clock at a steady time that is no earlier than their latest record's. */
static inline uint64_t topics_clock_at(const struct topics *topics, uint64_t steady)
{
    return topics->clock_origin + steady;
}

#endif

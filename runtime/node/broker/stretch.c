#include "runtime/node/broker/stretch.h"

#include <errno.h>

/* ---- A pack ---- */

static bool on_pack(struct service_scan *scan, const struct record *record)
{
    struct stretch *stretch = CONTAINER_OF(scan, struct stretch, scan);
    struct pack pack;
    stretch->found = pack_locate(stretch->broker->topics, record, &pack) != NULL;
    if (stretch->found)
        put_bytes(&stretch->items, pack.items);
    return false;
}

static void on_pack_lost(struct service_scan *scan, uint64_t first, uint64_t last)
{
    CONTAINER_OF(scan, struct stretch, scan)->lost = true;
}

static void on_scanned(struct service_scan *scan, int status)
{
    struct stretch *stretch = CONTAINER_OF(scan, struct stretch, scan);
    stretch->done(stretch, status == -EIO ? -EIO : stretch->found || stretch->lost ? 0 : -EAGAIN);
}

/* ---- Other entries ---- */

static void on_read(struct topics_read *read)
{
    struct stretch *stretch = CONTAINER_OF(read, struct stretch, read);
    struct read_part *part = &stretch->part;
    struct bytes batches = buffer_bytes(rope_flatten(&part->batches));
    stretch->bytes = min_u64(batches.size, stretch->span.bytes);
    for (struct pack_item item = {0}; kafka_batch_take_fetched(&batches, &item.batch) == 0;)
        pack_put_item(&stretch->items, &item);
    rope_free(&part->batches);

    stretch->to = part->end;
    stretch->through = part->hint.position - 1;
    stretch->lost = part->lost > 0;
    const bool found = part->status == 0 && (stretch->items.size || stretch->lost);
    stretch->done(stretch, part->status == -EIO ? -EIO : found ? 0 : -EAGAIN);
}

void stretch_read(struct stretch *stretch, const struct partition *partition, uint64_t offset,
                  uint64_t limit)
{
    const struct span *span = partition_span_at(partition, offset);
    stretch->span = *span;
    stretch->to = partition_span_end(partition, span);
    stretch->bytes = span->bytes;
    stretch->items.size = 0;
    stretch->found = stretch->lost = false;
    if (span->packed) {
        stretch->scan = (struct service_scan){span->first, span->last, .record = on_pack,
                                              .lost = on_pack_lost, .done = on_scanned};
        service_scan(stretch->broker->service, &stretch->scan);
        return;
    }
    stretch->part = (struct read_part){
        .topic = stretch->topic,
        .partition = partition->index,
        .offset = max_u64(offset, span->offset),
        .bytes_max = stretch->bytes_max,
        .limit = min_u64(limit, stretch->to),
    };
    stretch->read = (struct topics_read){&stretch->part, 1, stretch->bytes_max, .done = on_read};
    topics_read(stretch->broker, &stretch->read);
}

void stretch_free(struct stretch *stretch)
{
    topics_read_cancel(&stretch->read);
    service_scan_cancel(&stretch->scan);
    rope_free(&stretch->part.batches);
    buffer_free(&stretch->items);
}

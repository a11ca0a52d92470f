/* Reads a partition for compaction, a stretch at a time. A stretch is a whole pack, or whole
 * entries of one other span. Either way it comes as a pack's items. */
#ifndef KEEL_RUNTIME_NODE_BROKER_STRETCH_H
#define KEEL_RUNTIME_NODE_BROKER_STRETCH_H

#include "runtime/machine/topics/packs.h"
#include "runtime/node/broker/read.h"

/* Zero it, then set the first group. */
struct stretch {
    struct broker *broker;
    struct bytes topic; /* Borrowed. */
    size_t bytes_max;   /* A pack or an entry comes whatever its size. */

    /* -EAGAIN if the events have gone meanwhile, or -EIO. */
    void (*done)(struct stretch *stretch, int status);

    struct span span; /* That it is in, as it was. */
    uint64_t to;      /* The offset after it. */
    uint64_t through; /* As in struct pack. */
    uint64_t bytes;   /* About how much of the span's it is. */
    bool lost;        /* A salvage gave up some of it. */
    struct buffer items;

    /* The rest is private. */
    struct read_part part;
    struct topics_read read;
    struct service_scan scan;
    bool found;
};

/* `offset` is from the partition's start to before its end. The stretch has no entry that begins at
 * or after `limit`, which is above `offset`. */
void stretch_read(struct stretch *stretch, const struct partition *partition, uint64_t offset,
                  uint64_t limit);

/* Cancels a read too. */
void stretch_free(struct stretch *stretch);

#endif

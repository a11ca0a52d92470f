/* Reads partitions from the log, without stalling the loop. One pass over the log serves all the
 * partitions of a read that are near each other there, so their number does not multiply the cost.
 *
 * Read only on a node that has caught up with the leader since it started. */
#ifndef KEEL_RUNTIME_NODE_BROKER_READ_H
#define KEEL_RUNTIME_NODE_BROKER_READ_H

#include "runtime/machine/topics/tags.h"
#include "runtime/node/broker/broker.h"
#include "runtime/node/broker/cohorts.h"

#define READ_NEWEST INT64_MIN /* Seeks the greatest timestamp that the partition has. */

/* Zero it, then set the first group. A part whose status is not 0 beforehand is left out. */
struct read_part {
    struct bytes topic; /* Borrowed. */
    uint32_t partition;
    uint64_t offset;
    size_t bytes_max;
    int64_t timestamp; /* For seeking. */
    uint64_t limit;    /* It gets no batch that begins at this offset or later. 0: no limit. */

    /* 0, -ENOENT (no such partition), -ERANGE (no such offset), -EINVAL (it is named twice), -EIO,
     * or -ENODATA (seeking found nothing). */
    int status;
    struct rope batches; /* The first may begin before `offset`. The owner frees them. */
    uint64_t end;        /* The offset after them. */
    uint64_t lost; /* So many events were lost to a salvage, and `offset` has moved past them. */

    /* The rest is private. */
    struct topics_read *read;
    uint64_t next;          /* The offset of the partition's first batch from `due.key` on. */
    uint64_t until, ending; /* The last position of its span, and the offset after that. */
    struct position_hint hint;
    uint64_t lost_through, counted; /* See on_lost(). The first is 0 unless it is counting. */
    uint64_t packings;              /* The partition's, as it entered its span. */
    bool packed;                    /* Its span is. */
    bool again;                     /* It waits for the next scan. */
    bool retired;                   /* It has all that it will get. */
    size_t available;               /* Its share of the read's. */
    uint64_t aborts_from;           /* Its partition's, when it began. */
    struct heap_entry due;
    struct table_entry entry;
    struct list waiter;
};

/* Zero it, then set the first group. */
struct topics_read {
    struct read_part *parts;
    size_t part_count;
    size_t bytes_max;     /* The first batch comes whatever its size, and whatever its part says. */
    uint64_t records_max; /* Ends the read once reached. 0: no limit. */
    size_t bytes_min;     /* It waits for about so much, */
    uint64_t deadline;    /* but no longer than this. */

    /* Fetch nothing. Set each part's offset and timestamp to those of its partition's first record
     * that is no older than its timestamp. */
    bool seeking;
    bool committed; /* Stop at the stable offset. Markers and aborted batches still come. */
    void (*done)(struct topics_read *read);

    /* The rest is private. */
    struct broker *broker;
    struct table by_partition;
    struct heap due; /* The parts that want more, by the position that each goes on from. */
    struct cohorts cohorts;
    size_t available, bytes;
    size_t bytes_before; /* As the present cohort began. */
    uint64_t records, scanned, scanned_idly;
    size_t expanded; /* By seeking, since the scan last began. */
    bool stopping;   /* A part of the cohort that has something enters no other span. */
    bool full;       /* No other cohort gets a turn. */
    struct service_scan scan;
    struct tags tags;
    struct task task;
    struct timer timer;
    bool rewound; /* A part is due at a position that the scan has passed. */
};

void topics_read(struct broker *broker, struct topics_read *read);

/* No callback follows. Does nothing unless the read is pending. */
void topics_read_cancel(struct topics_read *read);

/* Whether the partition may no longer know which of the batches that were read have committed. */
bool read_part_is_outdated(const struct read_part *part, const struct partition *partition);

/* About how much it has from `offset` on, which is at least its start. Counting stops at `enough`.
 */
size_t partition_bytes_from(const struct partition *partition, uint64_t offset, size_t enough);

/* For topics_options. */
void topics_wake_readers(struct partition *partition, size_t bytes);

#endif

/* One pass of compaction over a partition, on the leader, a slice in each turn.
 *
 * It first maps the keys of the events that no pass has covered yet. Then it goes through the
 * partition in order, and copies into packs the events that no later one supersedes. Each pack
 * leaves the partition correct, so a pass may end anywhere. The order matters for tombstones: by
 * the time that one starts to age, all earlier events of its key have gone. */
#ifndef KEEL_RUNTIME_NODE_BROKER_CLEANING_H
#define KEEL_RUNTIME_NODE_BROKER_CLEANING_H

#include "runtime/node/broker/broker.h"

struct cleaning_plan {
    /* The offsets to go through. A pass that maps keys begins at the partition's start, and ends
     * sooner if its map fills. One that does not only removes tombstones. */
    uint64_t from, to;
    size_t keys_max; /* 0: it maps none. */

    /* As it ends, and is freed: 0, -EAGAIN if the partition has changed under it, or an error of
     * reading or proposing. `partition` is null if it has gone. */
    void (*done)(struct broker *broker, struct partition *partition, int status);
};

struct cleaning *cleaning_start(struct broker *broker, const struct partition *partition,
                                struct cleaning_plan plan);

/* Ends it, with no callback. */
void cleaning_free(struct cleaning *cleaning);

/* The topics' clock, which runs on between records. */
uint64_t cleaning_clock(const struct broker *broker);

/* A setting in milliseconds, as nanoseconds that can be added to a time. */
uint64_t cleaning_time(const struct partition *partition, enum topic_setting setting);

#endif

#ifndef KEEL_RUNTIME_MACHINE_TOPICS_MEMORY_H
#define KEEL_RUNTIME_MACHINE_TOPICS_MEMORY_H

#include "runtime/machine/topics/internal.h"

/* What each object counts towards the memory budget. These shape what applying does, so only a new
 * cluster version can change them. */
enum {
    COST_TOPIC = 1152,
    COST_SPAN = 112,
    COST_PARTITION = 640 + 8 * COST_SPAN, /* With the spans that it may always have. */
    COST_PRODUCER = 256,
    COST_SUBSCRIPTION = 384 + 896, /* With the one tell that it may always have. Texts are extra. */
    COST_OFFSET = 24,              /* Of a group, in one partition. */
    COST_OFFSET_REST = 8,          /* What version 2 added to it, outside `cursor_bytes`. */
    COST_GROUP = 128,              /* Besides what its cursor counts towards `cursor_bytes`. */
    COST_CURSOR = 256,             /* Or of a note. Texts are extra. */
    COST_RESERVATION = 160,        /* Besides what it reserves, and the group's name. */
};

bool topics_have_memory(struct topics *topics, uint64_t growth);

static inline uint64_t topics_cost_of_offsets(uint32_t count)
{
    return (uint64_t)count * (COST_OFFSET + COST_OFFSET_REST);
}

/* At least what a new cursor of the topic costs. `topic` may be null. */
static inline uint64_t topics_cost_of_cursor(const struct topic *topic, struct bytes group)
{
    return COST_TOPIC + group.size + topics_cost_of_offsets(topic ? topic->partition_count : 0);
}

/* ---- Reservations ----
 *
 * A transaction's commit cannot be refused. So while offsets are staged for a group in a topic,
 * whatever the group's cursor lacks to hold them is counted already. That follows from the branches
 * and the cursor, and so is not stored. */

/* How many offsets a cursor may have to get for one that is staged for the partition. It does not
 * depend on the topic's size, which may grow before the commit. */
uint32_t reservation_width(uint32_t partition);

/* The most that staging offsets, for partitions up to `highest`, adds besides their branches. */
uint64_t reservation_growth(const struct topics *topics, struct bytes group,
                            const struct topic *topic, uint32_t highest);

/* For each branch that has a group. */
void reservation_join(struct topics *topics, struct bytes group, const struct partition *partition);
void reservation_leave(struct topics *topics, struct bytes group,
                       const struct partition *partition);

/* Call it when the group's cursor has come or gone, or has another number of offsets. */
void reservation_review(struct topics *topics, struct bytes group, const struct topic *topic);

#endif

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
};

bool topics_have_memory(struct topics *topics, uint64_t growth);

/* At least what a new cursor of the topic costs. `topic` may be null. */
static inline uint64_t topics_cost_of_cursor(const struct topic *topic, struct bytes group)
{
    return COST_TOPIC + group.size + (topic ? (uint64_t)topic->partition_count * COST_OFFSET : 0);
}

#endif

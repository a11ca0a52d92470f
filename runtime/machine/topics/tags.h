/* The tags by which a node's index (log/format/tags.h) finds the records of a partition. They are
 * stored, so they go by names, which outlast any history. */
#ifndef KEEL_RUNTIME_MACHINE_TOPICS_TAGS_H
#define KEEL_RUNTIME_MACHINE_TOPICS_TAGS_H

#include "log/format/tags.h"
#include "runtime/machine/topics/topics.h"

void topics_tag_record(const struct topics *topics, const struct record *record, struct tags *tags);

/* Adds those that a reader of the partition must ask for. */
void partition_add_tags(struct bytes topic, uint32_t partition, struct tags *tags);

#endif

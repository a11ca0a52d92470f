/* The scans of the log that serve a read's cohorts, one after another. Only read.c uses this. */
#ifndef KEEL_RUNTIME_NODE_BROKER_READ_SCAN_H
#define KEEL_RUNTIME_NODE_BROKER_READ_SCAN_H

#include "runtime/node/broker/read.h"

/* Ends with the read's `done`, perhaps inside the call. */
void read_scan_start(struct topics_read *read);

/* Frees what the read holds besides its batches. */
void read_scan_release(struct topics_read *read);

/* The span that goes on from the offset, or the next that is recent enough to seek in, or null. */
const struct span *read_part_span(const struct read_part *part, const struct partition *partition,
                                  uint64_t offset);

static inline struct partition *partition_of(const struct read_part *part)
{
    return topics_find_partition(part->read->broker->topics, part->topic, part->partition);
}

static inline struct read_part *find_part(const struct topics_read *read,
                                          const struct partition *partition)
{
    struct table_entry *entry =
        table_find(&read->by_partition, hash_number(partition->object.number));
    return entry ? CONTAINER_OF(entry, struct read_part, entry) : NULL;
}

static inline uint64_t readable_end(const struct topics_read *read,
                                    const struct partition *partition)
{
    return read->committed ? partition_stable(partition) : partition->end;
}

#endif

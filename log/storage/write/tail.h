/* The latest batches, in memory: those that wait to be written, and a cache of those before. */
#ifndef KEEL_LOG_STORAGE_WRITE_TAIL_H
#define KEEL_LOG_STORAGE_WRITE_TAIL_H

#include "log/format/batch.h"

struct tail_entry {
    uint64_t last;
    const uint8_t *data;
    size_t size;
    uint64_t offset;       /* Of its frame in its segment, or 0 until the writer takes it. */
    struct shared *memory; /* Where `data` lies. Null if that is a small copy of its own. */
};

/* All zeros is an empty tail. Its batches are consecutive. */
struct tail {
    struct tail_entry *ring;
    size_t head, count, capacity;
    uint64_t first; /* The position at which the oldest batch starts. */
    size_t bytes;   /* Of memory. */
};

void tail_free(struct tail *tail);
void tail_append(struct tail *tail, const struct batch *batch);

/* The index of the batch that holds `position`, or `count` if none does. */
size_t tail_find(const struct tail *tail, uint64_t position);
struct batch tail_batch(const struct tail *tail, size_t index);

/* The second takes `count` too, and returns 0 for it. */
void tail_set_offset(struct tail *tail, size_t index, uint64_t offset);
uint64_t tail_offset(const struct tail *tail, size_t index);

/* Drops the oldest batches, none beyond `through`, until at most `bytes_max` are left. */
void tail_shrink(struct tail *tail, size_t bytes_max, uint64_t through);

/* Drops the batches after `last`. */
void tail_truncate(struct tail *tail, uint64_t last);

#endif

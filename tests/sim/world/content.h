/* The bytes of one simulated file, twice over: as the page cache has them and as the medium does.
 * Sparse, so that a large preallocated file costs nothing. All zeros is an empty file. */
#ifndef KEEL_TESTS_SIM_WORLD_CONTENT_H
#define KEEL_TESTS_SIM_WORLD_CONTENT_H

#include "tests/sim/world.h"

struct page;

struct content {
    struct page **pages; /* Null: zeros, in the cache and on the medium. */
    size_t page_count, page_capacity;
    size_t dirty_first, dirty_end; /* No page outside this range is dirty. */
    uint64_t size, medium_size;
    bool truncated; /* To `truncated_size`, and not synced since. */
    uint64_t truncated_size;
    uint64_t uncached_end; /* How far content_uncache() has come from the start, with no gap. */
};

void content_free(struct content *content);
void content_copy(struct content *to, const struct content *from);

/* Returns the bytes read. A direct read sees through clean pages to the medium. */
uint64_t content_read(const struct content *content, uint64_t offset, void *into, uint64_t size,
                      bool direct);

/* Changes the cache. `stamp`, which is not 0, orders the write among the syncs. */
void content_write(struct content *content, uint64_t offset, struct bytes data, uint64_t stamp);
void content_resize(struct content *content, uint64_t size);

/* Makes durable the size, and the pages from `offset` to `end` that were dirtied by `stamp`. */
void content_sync(struct content *content, uint64_t offset, uint64_t end, uint64_t stamp);

/* As Linux does after a write-back error: every page is clean, whether it was written or not. */
void content_fail_sync(struct content *content, struct random *random);

/* Clean pages in the range go back to what the medium holds. */
void content_uncache(struct content *content, uint64_t offset, uint64_t end);

/* Changes the cache and the medium alike, within the file's size. */
void content_flip(struct content *content, uint64_t offset, uint8_t bits);

/* Drops the cache, and counts in `faults` what that did. */
void content_lose_power(struct content *content, enum loss loss, struct random *random,
                        uint64_t faults[FAULT_KINDS]);

#endif

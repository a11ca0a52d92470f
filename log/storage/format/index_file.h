/* The bytes of a segment's index: a series of chunks, each for the positions that follow those of
 * the one before. A chunk is a header and then pages, and its entries are in the order of their
 * tags.
 *
 *   Header                                      Page
 *    0  u64  XXH3 of the rest of the header      0  u64  XXH3 of the rest
 *    8  u64  the last position                   8       entries
 *   16  u32  count of pages
 *   20  u32  1 if it is opaque, or 0
 *   24       for each page: u64 the tag of its first entry, u32 its size
 *
 * Checksums are seeded with the segment's nonce plus their offset in the index, and a header's with
 * the chunk's first position too. An entry is the varints tag, first, last - first, offset, and
 * size * 2 + whole. Unless it is whole, a u64 checksum and the varints kinds, wall and steady
 * follow. The tag is given as a difference from that of the entry before it in the page, and so are
 * first, offset, wall and steady, as zigzag numbers. */
#ifndef KEEL_LOG_STORAGE_FORMAT_INDEX_FILE_H
#define KEEL_LOG_STORAGE_FORMAT_INDEX_FILE_H

#include "engine/base/buffer.h"
#include "log/format/tags.h"
#include "log/storage/format/frame.h"

enum { INDEX_HEADER_BYTES_MAX = 4096 };

/* Consecutive records in the segment, some of which have the tag. */
struct index_entry {
    uint64_t tag;
    uint64_t first, last;
    uint64_t offset;
    uint32_t size;

    /* It is whole frames. Otherwise it is an excerpt of a plain batch, which can be read and
     * verified without the rest. */
    bool whole;
    uint16_t kinds; /* As in a batch's header. */
    uint64_t checksum;
    struct log_time time;
};

/* All zeros is an empty list. Its owner frees `at`. */
struct index_entries {
    struct index_entry *at;
    size_t count, capacity;
};

static inline void index_entries_add(struct index_entries *entries, const struct index_entry *entry)
{
    entries->at = must_grow(entries->at, &entries->capacity, entries->count + 1, sizeof *entry);
    entries->at[entries->count++] = *entry;
}

struct index_chunk {
    uint64_t first, last;
    uint64_t offset, size; /* In the index. */
    bool opaque;           /* It has records that every read must see, and so no entries. */
};

/* Sorts the entries, appends the chunk, and sets its size. */
void index_chunk_put(struct buffer *out, uint64_t nonce, struct index_chunk *chunk,
                     struct index_entries *entries);

/* Takes the chunk's `first` and `offset`, and sets the rest. `header` may be longer than it is.
 * False if it is not sound. */
bool index_header_take(struct bytes header, uint64_t nonce, struct index_chunk *chunk);

/* The pages that may have entries with some tags. */
struct index_pages {
    struct bytes fences; /* Their part of the header. */
    uint64_t offset, size;
};

/* The header must be sound, and the tags sorted. */
struct index_pages index_find_pages(struct bytes header, const struct index_chunk *chunk,
                                    const struct tags *tags);

/* Adds the entries that have one of the tags. False if a page is not sound. */
bool index_pages_take(struct bytes bytes, uint64_t nonce, struct index_pages pages,
                      const struct tags *tags, struct index_entries *entries);

#endif

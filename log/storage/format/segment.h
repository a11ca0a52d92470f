/* What is known of each segment file, with its sparse index, and the table of them in log order. */
#ifndef KEEL_LOG_STORAGE_FORMAT_SEGMENT_H
#define KEEL_LOG_STORAGE_FORMAT_SEGMENT_H

#include "engine/base/base.h"

/* An index has at most one point in each stretch of its file. The coarse points are in the
 * manifest. The fine ones are added by reads and writes as they pass, and forgotten when there are
 * too many. */
enum { INDEX_FINE_BYTES = 64 << 10, INDEX_COARSE_BYTES = 4 << 20 };

struct index_point {
    uint64_t position; /* The first of a batch. */
    uint64_t offset;   /* Of its frame. */
};

/* How much of a segment a checkpoint's ranges appear to need. */
struct demand {
    uint64_t bytes;
    uint64_t long_ranges;
};

/* What is known of a segment's index of tags: see log/storage/index/indexer.h. */
struct segment_index {
    struct index_chunk *chunks;
    size_t count;
    bool has_file;
    bool unread;         /* The file may have more chunks, from an earlier run. */
    uint64_t distrusted; /* Counts the times that its chunks were dropped. */
};

struct segment {
    uint64_t number; /* Names the file. */
    uint64_t nonce;
    uint64_t capacity; /* The file is at least this long. */

    /* Once it is closed, frames beyond `last` do not count: that is all there is to truncation. */
    bool closed;
    uint64_t first, last;
    uint64_t end;    /* No frame that counts reaches beyond this offset. */
    uint64_t saving; /* The bytes that compression has taken off its batches. */

    struct demand rewritten_at; /* Zero unless trimming made this segment. */
    uint64_t peak_demand;       /* The most bytes that a checkpoint of this run has asked of it. */

    struct index_point *points;
    size_t point_count, point_capacity;
    struct segment_index index;

    uint64_t streamed; /* The furthest offset that a streaming read has reached. */
    bool uncached;     /* It was dropped from the page cache. */

    bool damaged;   /* It has a hole, or its file is not what the manifest says. */
    bool recycled;  /* Its file may hold stale frames beyond `end`. */
    int file;       /* Open for the writer, or -1. */
    unsigned users; /* Writes and syncs that are not over. */
};

struct segment *segment_new(uint64_t number, uint64_t nonce);
void segment_free(struct segment *segment);

static inline uint64_t segment_disk_bytes(const struct segment *segment)
{
    return max_u64(segment->capacity, segment->end);
}

/* Closes the segment, ending at `last`. */
void segment_cut(struct segment *segment, uint64_t last);

/* Offers a point to the index. True if it was taken. */
bool segment_note(struct segment *segment, struct index_point point);

/* Where to start a walk that is to meet `position`. */
uint64_t segment_seek(const struct segment *segment, uint64_t position);

/* The position of the first batch that such a walk should meet. */
uint64_t segment_seek_position(const struct segment *segment, uint64_t position);

/* How much such a walk should read at `offset`, if it wants about `bytes`: up to the start of a
 * frame if the index knows one, so that none is cut in two and read again. */
uint64_t segment_read_bytes(const struct segment *segment, uint64_t position, uint64_t offset,
                            size_t bytes);

bool segment_point_is_coarse(const struct segment *segment, size_t point);
void segment_forget_fine_points(struct segment *segment);

/* All zeros is an empty table. It owns its segments. */
struct segments {
    struct segment **at;
    size_t count, capacity;
};

void segments_free(struct segments *segments);
void segments_append(struct segments *segments, struct segment *segment);
void segments_insert(struct segments *segments, size_t index, struct segment *segment);

/* Hands `count` segments from `index` on over to the caller, and puts `replacement` (if not null)
 * in their place. */
void segments_replace(struct segments *segments, size_t index, size_t count,
                      struct segment *replacement);

/* The index of the first segment that reaches `position`, or `count` if none does. */
size_t segments_find(const struct segments *segments, uint64_t position);

static inline struct segment *segments_newest(const struct segments *segments)
{
    return segments->count ? segments->at[segments->count - 1] : NULL;
}

#endif

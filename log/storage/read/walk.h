/* Walks the frames of a segment file, verifying each. It says what to read and leaves the reading
 * to its owner, so the same code serves recovery, which blocks, and reads, which must not. */
#ifndef KEEL_LOG_STORAGE_READ_WALK_H
#define KEEL_LOG_STORAGE_READ_WALK_H

#include "engine/io/file.h"
#include "log/storage/format/frame.h"

/* Memory that suits direct I/O. All zeros is none. */
struct blocks {
    struct shared *memory;
    bool huge; /* It is long-lived and used for direct I/O, so it may be worth one huge page. */
};

/* Makes room for `size` bytes, without keeping the contents or changing what others hold. */
uint8_t *blocks_reserve(struct blocks *blocks, size_t size);

static inline uint8_t *blocks_data(const struct blocks *blocks)
{
    return blocks->memory->data;
}

/* Gives the memory back if there is more than `keep`. */
void blocks_release(struct blocks *blocks, size_t keep);

/* All zeros is a walk that has not started. */
struct walk {
    uint64_t nonce;
    uint64_t offset;       /* Of the next frame, or 0 for the header. */
    uint64_t batch_offset; /* Of the frame that gave the latest batch. */
    size_t needed_bytes;   /* Bytes from `offset` on that the next step needs. */

    struct blocks window;
    uint64_t window_offset;
    size_t window_bytes, asked_bytes;
};

enum walk_step {
    WALK_NO_FRAME,   /* There is no sound frame at `offset`. */
    WALK_BATCH,      /* The batch is valid until the next read. */
    WALK_NEEDS_READ, /* Run walk_read(), and give its result to walk_read_done(). */
};

void walk_start(struct walk *walk, uint64_t nonce, uint64_t offset);

/* Whether the window reaches `offset`, so that a walk can go on from there. */
bool walk_reaches(const struct walk *walk, uint64_t offset);

enum walk_step walk_next(struct walk *walk, struct batch *batch);

/* A block-aligned read of what the next step needs, and of `ahead_bytes` if that is more. */
struct file_op walk_read(struct walk *walk, int file, size_t ahead_bytes);
void walk_read_done(struct walk *walk, size_t bytes_read);

/* Blocks. Returns WALK_NO_FRAME, WALK_BATCH or a negative errno. */
int walk_next_now(struct walk *walk, struct loop *loop, int file, struct batch *batch);

/* What is left of frames that a walk cannot reach. */
struct remains {
    bool any;
    uint64_t mark; /* The highest. */
};

/* Blocks. Searches from where the walk is stuck to the end of the file, and adds to `remains`. */
int walk_search(struct walk *walk, struct loop *loop, int file, struct remains *remains);

#endif

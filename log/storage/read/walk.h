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

/* What a walk has passed over for want of a sound frame. */
struct skipped_bytes {
    bool any;
    uint64_t from;
    struct frame_claim claim; /* Of the frame that was due there. */
    bool unreadable;          /* The disk refused some of them. */
    uint64_t remains_end;     /* How far what is left of frames reaches, or 0 if nothing is. */
};

/* All zeros is a walk that has not started. */
struct walk {
    uint64_t nonce;
    uint64_t offset;              /* Of the next frame, or 0 for the header. */
    uint64_t batch_offset;        /* Of the frame that gave the latest batch. */
    size_t needed_bytes;          /* Bytes from `offset` on that the next step needs. */
    uint64_t mark;                /* The highest in any frame header so far. */
    struct skipped_bytes skipped; /* Until the owner clears it. */
    bool cautious; /* A read has failed, so each takes no more than the next step needs. */

    struct blocks window;
    uint64_t window_offset;
    size_t window_bytes, asked_bytes;
};

enum walk_step {
    WALK_NO_FRAME,   /* There are no more sound frames. */
    WALK_BATCH,      /* The batch is valid until the next read. */
    WALK_NEEDS_READ, /* Run walk_read(), and give its result to walk_read_done(). */
};

void walk_start(struct walk *walk, uint64_t nonce, uint64_t offset);

/* Whether the window reaches `offset`, so that a walk can go on from there. */
bool walk_reaches(const struct walk *walk, uint64_t offset);

/* Finds the next sound frame that begins before `end`, and notes in `skipped` what lay between. */
enum walk_step walk_next(struct walk *walk, uint64_t end, struct batch *batch);

/* A block-aligned read of what the next step needs, and of `ahead_bytes` if that is more. */
struct file_op walk_read(struct walk *walk, int file, size_t ahead_bytes);

/* The result is the bytes read, or -EBADMSG if the disk cannot read them. */
void walk_read_done(struct walk *walk, int64_t result);

/* Blocks. Returns WALK_NO_FRAME, WALK_BATCH or a negative errno. */
int walk_next_now(struct walk *walk, struct loop *loop, int file, uint64_t end,
                  struct batch *batch);

/* The latest batch is sound but out of place, so its frame counts as skipped. */
void walk_skip_batch(struct walk *walk);

/* Why the bytes were skipped, as the end of a message about their file. */
const char *walk_skip_cause(const struct walk *walk);

#endif

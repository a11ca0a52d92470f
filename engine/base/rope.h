/* Bytes on their way out: a buffer, and large runs that belong between its bytes but stay where
 * they are in shared memory. All zeros is an empty rope. */
#ifndef KEEL_ENGINE_BASE_ROPE_H
#define KEEL_ENGINE_BASE_ROPE_H

#include <sys/uio.h>

#include "engine/base/buffer.h"
#include "engine/base/shared.h"

struct rope_run {
    size_t at; /* How many of the rope's own bytes come before it. */
    struct bytes bytes;
    struct shared *memory;
};

struct rope {
    struct buffer own; /* Anybody may append to it, and fill in what they appended. */
    struct rope_run *runs;
    size_t run_count, run_capacity;
    size_t run_bytes;
};

static inline size_t rope_size(const struct rope *rope)
{
    return rope->own.size + rope->run_bytes;
}

static inline void rope_swap(struct rope *a, struct rope *b)
{
    const struct rope first = *a;
    *a = *b;
    *b = first;
}

void rope_free(struct rope *rope);

/* Empties the rope, as buffer_reset() does a buffer. */
void rope_reset(struct rope *rope, size_t keep);

/* Drops all that was added after the own byte at `at`, and that byte. */
void rope_cut(struct rope *rope, size_t at);

/* Appends `bytes`, as a run if shared_is_worth_holding(), and else as a copy. */
void rope_put(struct rope *rope, struct bytes bytes, struct shared *memory);

/* Appends all of `from`, and frees it. */
void rope_move(struct rope *rope, struct rope *from);

/* Copies the runs in, after which `own` has everything. */
struct buffer *rope_flatten(struct rope *rope);

/* Describes what follows the first `skip` bytes, as far as `count_max` pieces reach, and returns
 * their count. They are valid until the rope changes. */
size_t rope_pieces(const struct rope *rope, size_t skip, struct iovec *pieces, size_t count_max);

#endif

#include "engine/base/rope.h"

#include <stdlib.h>

static void drop_last_run(struct rope *rope)
{
    const struct rope_run *run = &rope->runs[--rope->run_count];
    rope->run_bytes -= run->bytes.size;
    shared_release(run->memory);
}

static void drop_runs(struct rope *rope)
{
    while (rope->run_count > 0)
        drop_last_run(rope);
}

void rope_free(struct rope *rope)
{
    drop_runs(rope);
    free(rope->runs);
    buffer_free(&rope->own);
    *rope = (struct rope){0};
}

void rope_reset(struct rope *rope, size_t keep)
{
    drop_runs(rope);
    buffer_reset(&rope->own, keep);
}

void rope_cut(struct rope *rope, size_t at)
{
    CHECK(at <= rope->own.size);
    while (rope->run_count > 0 && rope->runs[rope->run_count - 1].at > at)
        drop_last_run(rope);
    rope->own.size = at;
}

void rope_put(struct rope *rope, struct bytes bytes, struct shared *memory)
{
    if (!shared_is_worth_holding(memory, bytes)) {
        put_bytes(&rope->own, bytes);
        return;
    }
    rope->runs =
        must_grow(rope->runs, &rope->run_capacity, rope->run_count + 1, sizeof *rope->runs);
    rope->runs[rope->run_count++] = (struct rope_run){rope->own.size, bytes, shared_hold(memory)};
    rope->run_bytes += bytes.size;
}

/* The own bytes before the run with that index, or after the last run. */
static struct bytes own_before(const struct rope *rope, size_t index)
{
    const size_t start = index > 0 ? rope->runs[index - 1].at : 0;
    const size_t end = index < rope->run_count ? rope->runs[index].at : rope->own.size;
    return bytes_slice(buffer_bytes(&rope->own), start, end - start);
}

void rope_move(struct rope *rope, struct rope *from)
{
    struct shared *own = shared_adopt(from->own.data, from->own.capacity);
    for (size_t i = 0; i <= from->run_count; i++) {
        rope_put(rope, own_before(from, i), own);
        if (i < from->run_count)
            rope_put(rope, from->runs[i].bytes, from->runs[i].memory);
    }
    shared_release(own);
    from->own = (struct buffer){0};
    rope_free(from);
}

struct buffer *rope_flatten(struct rope *rope)
{
    if (rope->run_count == 0)
        return &rope->own;
    struct buffer flat = {0};
    buffer_reserve(&flat, rope_size(rope));
    for (size_t i = 0; i <= rope->run_count; i++) {
        put_bytes(&flat, own_before(rope, i));
        if (i < rope->run_count)
            put_bytes(&flat, rope->runs[i].bytes);
    }
    rope_free(rope);
    rope->own = flat;
    return &rope->own;
}

size_t rope_pieces(const struct rope *rope, size_t skip, struct iovec *pieces, size_t count_max)
{
    size_t count = 0;
    for (size_t i = 0; i <= 2 * rope->run_count && count < count_max; i++) {
        const struct bytes piece = i % 2 ? rope->runs[i / 2].bytes : own_before(rope, i / 2);
        if (piece.size > skip)
            pieces[count++] = (struct iovec){(void *)(piece.data + skip), piece.size - skip};
        skip -= min_u64(skip, piece.size);
    }
    return count;
}

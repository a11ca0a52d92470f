#include "net/kafka/arena.h"

#include <stdalign.h>
#include <stdlib.h>

enum { BLOCK_BYTES = 1000 }; /* Most requests need one, which malloc() has at hand. */

struct arena_block {
    struct arena_block *next;
    alignas(max_align_t) uint8_t data[];
};

static void *take(struct arena *arena, size_t size)
{
    size = round_up(size, alignof(max_align_t));
    if (!arena->blocks || size > arena->room) {
        arena->room = max_u64(size, max_u64(BLOCK_BYTES, min_u64(arena->bytes / 2, 64 * KIB)));
        struct arena_block *block = must_alloc(sizeof *block + arena->room);
        block->next = arena->blocks;
        arena->blocks = block;
        arena->next = block->data;
    }
    arena->next += size;
    arena->room -= size;
    arena->bytes += size;
    return arena->next - size;
}

void *arena_alloc(struct arena *arena, size_t count, size_t size)
{
    size_t total;
    CHECK(!__builtin_mul_overflow(count, size, &total));
    return memset(take(arena, total), 0, total);
}

struct bytes arena_copy(struct arena *arena, struct bytes bytes)
{
    if (bytes.data)
        bytes.data = memcpy(take(arena, bytes.size), bytes.data, bytes.size);
    return bytes;
}

void arena_free(struct arena *arena)
{
    for (struct arena_block *block = arena->blocks, *next; block; block = next) {
        next = block->next;
        free(block);
    }
    *arena = (struct arena){0};
}

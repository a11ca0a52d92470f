#include "engine/base/slab.h"

#include <stdalign.h>
#include <stdlib.h>

#include "engine/base/sanitizer.h"

/* Reusing memory would hide a use after freeing from the sanitizer. */
#ifdef ADDRESS_SANITIZER
enum { SLOTS = 1, EMPTY_KEPT = 0 };
#else
enum { SLOTS = SLAB_SLOTS_MAX, EMPTY_KEPT = 64 };
#endif

/* A slot holds an object, and at its end a pointer to the block. */
struct block {
    struct list link;
    uint64_t vacant; /* A bit for each slot. */
    alignas(CACHE_LINE_BYTES) uint8_t slots[];
};

static uint64_t all_slots(const struct slab *slab)
{
    return UINT64_MAX >> (SLAB_SLOTS_MAX - slab->slots);
}

static struct block **owner_of(const struct slab *slab, uint8_t *slot)
{
    return (struct block **)(slot + slab->slot_bytes) - 1;
}

static uint8_t *first_vacant(const struct slab *slab, struct block *block)
{
    return block->slots + (size_t)__builtin_ctzll(block->vacant) * slab->slot_bytes;
}

static void add_block(struct slab *slab)
{
    struct block *block =
        must_alloc_aligned(CACHE_LINE_BYTES, sizeof *block + slab->slots * slab->slot_bytes);
    *block = (struct block){.vacant = all_slots(slab)};
    list_prepend(&slab->available, &block->link);
    slab->block_count++;
    slab->empty_count++;
}

static void remove_block(struct slab *slab, struct block *block)
{
    list_remove(&block->link);
    free(block);
    slab->block_count--;
    slab->empty_count--;
}

void slab_init(struct slab *slab, size_t object_bytes)
{
    *slab = (struct slab){
        .slot_bytes = round_up(object_bytes + sizeof(struct block *), CACHE_LINE_BYTES),
        .slots = SLOTS,
        .empty_kept = EMPTY_KEPT,
    };
    list_init(&slab->available);
}

void slab_free(struct slab *slab)
{
    CHECK(slab->empty_count == slab->block_count);
    LIST_EACH(link, &slab->available)
        remove_block(slab, CONTAINER_OF(link, struct block, link));
}

void *slab_take(struct slab *slab)
{
    if (list_empty(&slab->available))
        add_block(slab);
    struct block *block = CONTAINER_OF(slab->available.next, struct block, link);
    uint8_t *slot = first_vacant(slab, block);
    *owner_of(slab, slot) = block;
    slab->empty_count -= block->vacant == all_slots(slab);
    block->vacant &= block->vacant - 1;
    if (!block->vacant)
        list_remove(&block->link);
    return slot;
}

void slab_give(struct slab *slab, void *object)
{
    struct block *block = *owner_of(slab, object);
    /* In 32 bits, which older processors divide several times as fast. */
    const uint64_t bit =
        UINT64_C(1) << (uint32_t)((uint8_t *)object - block->slots) / (uint32_t)slab->slot_bytes;
    CHECK(!(block->vacant & bit));
    if (!block->vacant)
        list_prepend(&slab->available, &block->link); /* First, since it is likely to be cached. */
    block->vacant |= bit;
    if (block->vacant == all_slots(slab) && ++slab->empty_count > slab->empty_kept)
        remove_block(slab, block);
}

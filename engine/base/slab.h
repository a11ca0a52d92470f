/* Memory for many objects of one size. Those taken in a row lie in a row, on whole cache lines, and
 * a burst costs the general allocator one call for each block of them. A few empty blocks are kept,
 * so steady work costs it none. */
#ifndef KEEL_ENGINE_BASE_SLAB_H
#define KEEL_ENGINE_BASE_SLAB_H

#include "engine/base/list.h"

enum { SLAB_SLOTS_MAX = 64 };

struct slab {
    size_t slot_bytes;
    size_t slots;          /* In a block. */
    size_t empty_kept;     /* The most empty blocks. */
    struct list available; /* The blocks with a free slot. */
    size_t empty_count, block_count;
};

void slab_init(struct slab *slab, size_t object_bytes);

/* Every object must have been given back. */
void slab_free(struct slab *slab);

/* The object's contents are arbitrary. */
ALLOCATOR void *slab_take(struct slab *slab);
void slab_give(struct slab *slab, void *object);

#endif

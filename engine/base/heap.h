/* An intrusive min-heap. All zeros is an empty heap, and an entry that is in none. */
#ifndef KEEL_ENGINE_BASE_HEAP_H
#define KEEL_ENGINE_BASE_HEAP_H

#include "engine/base/base.h"

struct heap_entry {
    uint64_t key;
    uint64_t tie; /* Orders equal keys, so that the order does not depend on the heap's history. */
    size_t slot;  /* Counted from 1. */
};

struct heap {
    struct heap_entry **slots;
    size_t count, capacity;
};

void heap_free(struct heap *heap);

/* Inserts the entry, or moves it if it is in the heap already. */
void heap_set(struct heap *heap, struct heap_entry *entry, uint64_t key, uint64_t tie);

/* Does nothing if the entry is in no heap. */
void heap_remove(struct heap *heap, struct heap_entry *entry);

static inline struct heap_entry *heap_first(const struct heap *heap)
{
    return heap->count ? heap->slots[1] : NULL;
}

static inline bool heap_linked(const struct heap_entry *entry)
{
    return entry->slot != 0;
}

#endif

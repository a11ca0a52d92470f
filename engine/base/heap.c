#include "engine/base/heap.h"

#include <stdlib.h>

void heap_free(struct heap *heap)
{
    free(heap->slots);
    *heap = (struct heap){0};
}

static bool precedes(const struct heap_entry *a, const struct heap_entry *b)
{
    return a->key != b->key ? a->key < b->key : a->tie < b->tie;
}

static void place(struct heap *heap, struct heap_entry *entry, size_t slot)
{
    heap->slots[slot] = entry;
    entry->slot = slot;
}

/* Moves the hole at `slot` up or down to where `entry` belongs, and fills it. */
static void settle(struct heap *heap, struct heap_entry *entry, size_t slot)
{
    for (; slot > 1 && precedes(entry, heap->slots[slot / 2]); slot /= 2)
        place(heap, heap->slots[slot / 2], slot);
    for (size_t child = slot * 2; child <= heap->count; slot = child, child *= 2) {
        if (child < heap->count && precedes(heap->slots[child + 1], heap->slots[child]))
            child++;
        if (!precedes(heap->slots[child], entry))
            break;
        place(heap, heap->slots[child], slot);
    }
    place(heap, entry, slot);
}

void heap_set(struct heap *heap, struct heap_entry *entry, uint64_t key, uint64_t tie)
{
    entry->key = key;
    entry->tie = tie;
    if (!heap_linked(entry)) {
        entry->slot = ++heap->count;
        heap->slots =
            must_grow(heap->slots, &heap->capacity, heap->count + 1, sizeof(struct heap_entry *));
    }
    settle(heap, entry, entry->slot);
}

void heap_remove(struct heap *heap, struct heap_entry *entry)
{
    if (!heap_linked(entry))
        return;
    CHECK(entry->slot <= heap->count && heap->slots[entry->slot] == entry);
    struct heap_entry *last = heap->slots[heap->count--];
    if (last != entry)
        settle(heap, last, entry->slot);
    entry->slot = 0;
}

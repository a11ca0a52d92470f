#ifndef KEEL_TESTS_SIM_CHECKER_SHELF_H
#define KEEL_TESTS_SIM_CHECKER_SHELF_H

#include <stdlib.h>

#include "engine/base/base.h"

/* Things that come into being, all zeros, when their number is first mentioned. */
struct shelf {
    void **items;
    size_t count, capacity;
};

static inline void *shelf_at(struct shelf *shelf, uint32_t number, size_t size)
{
    shelf->items = must_grow(shelf->items, &shelf->capacity, (size_t)number + 1, sizeof(void *));
    while (shelf->count <= number)
        shelf->items[shelf->count++] = must_calloc(1, size);
    return shelf->items[number];
}

static inline void shelf_free(struct shelf *shelf)
{
    for (size_t i = 0; i < shelf->count; i++)
        free(shelf->items[i]);
    free((void *)shelf->items);
}

#endif

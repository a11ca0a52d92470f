#include "log/service/voids.h"

#include <stdlib.h>
#include <string.h>

/* The index of the first run that ends at or after `position`. */
static size_t search(const struct voids *voids, uint64_t position)
{
    size_t low = 0;
    size_t high = voids->count;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (voids->runs[middle].last < position)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void voids_free(struct voids *voids)
{
    free(voids->runs);
    *voids = (struct voids){0};
}

uint64_t voids_last(const struct voids *voids)
{
    return voids->count ? voids->runs[voids->count - 1].last : voids->forgotten;
}

void voids_add(struct voids *voids, struct void_run run)
{
    CHECK(run.first > voids_last(voids) && run.first <= run.last);
    if (voids->count && run.first == voids_last(voids) + 1) {
        voids->runs[voids->count - 1].last = run.last;
        return;
    }
    voids->runs = must_grow(voids->runs, &voids->capacity, voids->count + 1, sizeof run);
    voids->runs[voids->count++] = run;
}

bool voids_contain(const struct voids *voids, uint64_t position)
{
    const size_t index = search(voids, position);
    return index < voids->count && voids->runs[index].first <= position;
}

void voids_forget(struct voids *voids, uint64_t position)
{
    const size_t dropped = search(voids, position);
    if (dropped == 0)
        return;
    voids->forgotten = voids->runs[dropped - 1].last;
    voids->count -= dropped;
    memmove(voids->runs, voids->runs + dropped, voids->count * sizeof *voids->runs);
}

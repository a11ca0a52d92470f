#include "log/service/skipped.h"

#include <stdlib.h>
#include <string.h>

/* The index of the first run that ends at or after `position`. */
static size_t search(const struct skipped_set *skipped, uint64_t position)
{
    size_t low = 0;
    size_t high = skipped->count;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (skipped->runs[middle].last < position)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void skipped_free(struct skipped_set *skipped)
{
    free(skipped->runs);
    *skipped = (struct skipped_set){0};
}

uint64_t skipped_last(const struct skipped_set *skipped)
{
    return skipped->count ? skipped->runs[skipped->count - 1].last : skipped->forgotten;
}

void skipped_add(struct skipped_set *skipped, struct skipped_run run)
{
    CHECK(run.first > skipped_last(skipped) && run.first <= run.last);
    if (skipped->count && run.first == skipped_last(skipped) + 1) {
        skipped->runs[skipped->count - 1].last = run.last;
        return;
    }
    skipped->runs = must_grow(skipped->runs, &skipped->capacity, skipped->count + 1, sizeof run);
    skipped->runs[skipped->count++] = run;
}

bool skipped_contains(const struct skipped_set *skipped, uint64_t position)
{
    const size_t index = search(skipped, position);
    return index < skipped->count && skipped->runs[index].first <= position;
}

void skipped_forget(struct skipped_set *skipped, uint64_t position)
{
    const size_t dropped = search(skipped, position);
    if (dropped == 0)
        return;
    skipped->forgotten = skipped->runs[dropped - 1].last;
    skipped->count -= dropped;
    memmove(skipped->runs, skipped->runs + dropped, skipped->count * sizeof *skipped->runs);
}

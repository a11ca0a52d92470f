#include "log/format/tags.h"

#include <stdlib.h>

static int compare(const void *left, const void *right)
{
    const uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

void tags_sort(struct tags *tags)
{
    if (tags->count < 2)
        return;
    qsort(tags->at, tags->count, sizeof *tags->at, compare);
    size_t count = 1;
    for (size_t i = 1; i < tags->count; i++) {
        if (tags->at[i] != tags->at[count - 1])
            tags->at[count++] = tags->at[i];
    }
    tags->count = count;
}

size_t tags_rank(const struct tags *tags, uint64_t tag)
{
    size_t low = 0;
    for (size_t high = tags->count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (tags->at[middle] < tag)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

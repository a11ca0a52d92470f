#include "engine/base/histogram.h"

enum { STEPS = 1 << HISTOGRAM_STEP_BITS };

static size_t bucket_of(uint64_t value)
{
    if (value < STEPS)
        return value;
    const size_t shift = 63 - (size_t)__builtin_clzll(value) - HISTOGRAM_STEP_BITS;
    return min_u64(shift * STEPS + (value >> shift), HISTOGRAM_BUCKETS - 1);
}

static uint64_t largest_in(size_t bucket)
{
    if (bucket < STEPS)
        return bucket;
    if (bucket == HISTOGRAM_BUCKETS - 1)
        return UINT64_MAX;
    return ((uint64_t)(STEPS + bucket % STEPS + 1) << (bucket / STEPS - 1)) - 1;
}

void histogram_add(struct histogram *histogram, uint64_t value)
{
    histogram->count++;
    histogram->sum += value;
    histogram->max = max_u64(histogram->max, value);
    histogram->buckets[bucket_of(value)]++;
}

uint64_t histogram_quantile(const struct histogram *histogram, double fraction)
{
    const double wanted = fraction * (double)histogram->count;
    uint64_t seen = 0;
    for (size_t b = 0; b < HISTOGRAM_BUCKETS; b++) {
        seen += histogram->buckets[b];
        if (seen && (double)seen >= wanted)
            return min_u64(largest_in(b), histogram->max);
    }
    return histogram->max;
}

uint64_t histogram_count_up_to(const struct histogram *histogram, uint64_t bound)
{
    uint64_t count = 0;
    for (size_t b = 0; b < HISTOGRAM_BUCKETS && largest_in(b) <= bound; b++)
        count += histogram->buckets[b];
    return count;
}

/* A distribution of latencies or sizes, in fixed memory. Each power of two is split into 32
 * buckets, so a quantile is within about 3% of the truth. All zeros is an empty histogram. */
#ifndef KEEL_ENGINE_BASE_HISTOGRAM_H
#define KEEL_ENGINE_BASE_HISTOGRAM_H

#include "engine/base/base.h"

enum {
    HISTOGRAM_STEP_BITS = 5,
    HISTOGRAM_VALUE_BITS = 40, /* 18 minutes. Larger values share the last bucket. */
    HISTOGRAM_BUCKETS = (HISTOGRAM_VALUE_BITS - HISTOGRAM_STEP_BITS + 1) << HISTOGRAM_STEP_BITS,
};

struct histogram {
    uint64_t count, sum, max;
    uint64_t buckets[HISTOGRAM_BUCKETS];
};

void histogram_add(struct histogram *histogram, uint64_t value);

/* A value that `fraction` (0 to 1) of the samples do not exceed; 0 if there are none. */
uint64_t histogram_quantile(const struct histogram *histogram, double fraction);

/* The samples in buckets that lie wholly at or below `bound`: a cumulative bucket of a metric. */
uint64_t histogram_count_up_to(const struct histogram *histogram, uint64_t bound);

#endif

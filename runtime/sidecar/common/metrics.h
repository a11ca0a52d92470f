/* The sidecar's measurements, under the names and in the buckets that KAR's dashboards expect. */
#ifndef KEEL_RUNTIME_SIDECAR_COMMON_METRICS_H
#define KEEL_RUNTIME_SIDECAR_COMMON_METRICS_H

#include "engine/base/buffer.h"
#include "engine/base/table.h"

enum {
    METRICS_BUCKETS_MAX = 12,
    /* Callers choose the paths, so further and longer ones are counted together as "other". */
    METRICS_PATHS_MAX = 1024,
    METRICS_PATH_BYTES_MAX = 256,
};

struct durations {
    uint64_t buckets[METRICS_BUCKETS_MAX]; /* Each twice as wide as the one before. */
    uint64_t count, sum;
};

/* All zeros at first. */
struct kar_metrics {
    struct table paths;
    struct durations redis;
    uint64_t reminders_cancelled;
};

void kar_metrics_free(struct kar_metrics *metrics);
void kar_metrics_add_callback(struct kar_metrics *metrics, struct bytes name, uint64_t duration);
void kar_metrics_add_redis(struct kar_metrics *metrics, uint64_t duration);

/* In Prometheus's text format. `reminders` is null if their number is not known. */
void kar_metrics_put(struct buffer *out, const struct kar_metrics *metrics,
                     const uint64_t *reminders);

#endif

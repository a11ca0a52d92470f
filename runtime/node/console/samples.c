#include "runtime/node/console/samples.h"

#include <stdlib.h>

#include "log/storage/store.h"
#include "runtime/node/console/rows.h"

#define PERIOD (2 * SECOND)

enum { SAMPLES_KEPT = 300 };

enum latency { REQUEST, COMMIT, SYNC, LATENCIES };

struct sample {
    uint64_t end, length; /* By the loop's clock. */
    uint64_t completions, retries, failures, unfinished;
    struct {
        uint64_t count, median, p99;
    } latencies[LATENCIES];
};

struct samples {
    struct loop *loop;
    struct node *node;
    struct timer timer;

    /* As they were at the end of the last period. */
    uint64_t time;
    bool current;
    struct flow_stats stats;
    struct histogram histograms[LATENCIES];

    uint64_t count;
    struct sample ring[SAMPLES_KEPT];
};

/* Measures what has been added since `before`, which it brings up to date. */
static void measure(struct sample *sample, enum latency latency, struct histogram *before,
                    const struct histogram *now)
{
    before->count = now->count - before->count;
    before->max = now->max;
    for (size_t i = 0; i < HISTOGRAM_BUCKETS; i++)
        before->buckets[i] = now->buckets[i] - before->buckets[i];
    sample->latencies[latency].count = before->count;
    sample->latencies[latency].median = histogram_quantile(before, 0.5);
    sample->latencies[latency].p99 = histogram_quantile(before, 0.99);
    *before = *now;
}

static void take_sample(struct timer *timer)
{
    struct samples *samples = CONTAINER_OF(timer, struct samples, timer);
    const struct replica *replica = service_replica(node_service(samples->node));
    const struct flow_stats stats = flow_stats(node_flow(samples->node));
    const uint64_t now = loop_now(samples->loop);
    struct sample sample = {
        .end = now,
        .length = now - samples->time,
        .completions = stats.completions - samples->stats.completions,
        .retries = stats.retries - samples->stats.retries,
        .failures = stats.failures - samples->stats.failures,
        .unfinished = stats.requests,
    };
    const struct histogram *const histograms[LATENCIES] = {
        [REQUEST] = flow_request_times(node_flow(samples->node)),
        [COMMIT] = &replica_stats(replica)->commit_time,
        [SYNC] = &replica_store_stats(replica)->sync_time,
    };
    bool reset = stats.completions < samples->stats.completions;
    for (enum latency each = 0; each < LATENCIES; each++) {
        reset |= histograms[each]->count < samples->histograms[each].count;
        measure(&sample, each, &samples->histograms[each], histograms[each]);
    }

    /* Replaying the log would look like a burst of work. */
    const bool current = replica_view(replica)->current;
    if (current && samples->current && !reset)
        samples->ring[samples->count++ % SAMPLES_KEPT] = sample;
    samples->time = now;
    samples->current = current;
    samples->stats = stats;
    timer_start(samples->loop, timer, now + PERIOD);
}

struct samples *samples_start(struct loop *loop, struct node *node)
{
    struct samples *samples = NEW(struct samples);
    samples->loop = loop;
    samples->node = node;
    samples->timer.fire = take_sample;
    timer_start(loop, &samples->timer, loop_now(loop) + PERIOD);
    return samples;
}

void samples_stop(struct samples *samples)
{
    timer_stop(samples->loop, &samples->timer);
    free(samples);
}

static void put_sample(struct buffer *out, const struct sample *sample, uint64_t now)
{
    static const char *const names[LATENCIES] = {"request", "commit", "sync"};
    row_begin(out);
    row_number(out, "age_ms", (now - sample->end) / MILLISECOND);
    row_number(out, "length_ms", sample->length / MILLISECOND);
    row_number(out, "completions", sample->completions);
    row_number(out, "retries", sample->retries);
    row_number(out, "failures", sample->failures);
    row_number(out, "unfinished", sample->unfinished);
    for (enum latency each = 0; each < LATENCIES; each++) {
        if (!sample->latencies[each].count)
            continue;
        row_open(out, names[each], '{');
        row_number(out, "median_us", sample->latencies[each].median / MICROSECOND);
        row_number(out, "p99_us", sample->latencies[each].p99 / MICROSECOND);
        put_u8(out, '}');
    }
    put_u8(out, '}');
}

void samples_write(struct buffer *out, const struct samples *samples)
{
    put_u8(out, '[');
    for (uint64_t i = samples->count - min_u64(samples->count, SAMPLES_KEPT); i < samples->count;
         i++)
        put_sample(out, &samples->ring[i % SAMPLES_KEPT], loop_now(samples->loop));
    put_u8(out, ']');
}

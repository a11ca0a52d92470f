/* The two programs that tools/demo runs: `demo host`, and `demo callers`, which obeys lines on its
 * input. An increment reads the value, adds one and writes it. The method is atomic, so no failure
 * can lose an increment or count one twice. */
#include <inttypes.h>
#include <keel/actor.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "engine/base/histogram.h"

static int counter_get(struct keel *self, struct keel_bytes argument)
{
    struct keel_bytes value;
    const int status = keel_get(self, "value", &value);
    if (status == -ENOENT)
        return keel_return(self, keel_text("0"));
    return status < 0 ? status : keel_return(self, value);
}

static int counter_increment(struct keel *self, struct keel_bytes argument)
{
    struct keel_bytes value;
    const int status = keel_get(self, "value", &value);
    if (status < 0 && status != -ENOENT)
        return status;
    char next[24];
    snprintf(next, sizeof next, "%ld", status < 0 ? 1 : strtol(value.data, NULL, 10) + 1);
    return keel_set(self, "value", keel_text(next));
}

/* In `tools/soak upgrade`, this host finishes increments that release 0.1.0 began. */
static int counter_set(struct keel *self, struct keel_bytes value)
{
    return keel_set(self, "value", value);
}

static int counter_ping(struct keel *self, struct keel_bytes argument)
{
    return keel_return(self, argument);
}

static const struct keel_method methods[] = {
    {"get", counter_get},
    {"increment", counter_increment},
    {"set", counter_set},
    {"ping", counter_ping},
    {0},
};
static const struct keel_type counter = {
    .size = sizeof counter, .name = "Counter", .methods = methods, .atomic = true};

static const char *const counters[] = {"amber", "blue",  "coral", "green",
                                       "ivory", "olive", "ruby",  "teal"};
enum { CALLERS = 2 * COUNT_OF(counters), CALLS_PER_REPORT = 200 };

static struct caller {
    pthread_t thread;
    const char *counter;
    uint64_t acknowledged;
} callers[CALLERS];

static struct keel *cluster;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t progressed = PTHREAD_COND_INITIALIZER;
static struct histogram latencies; /* Since the last report. */
static bool stopping;

static void must_succeed(int status)
{
    if (status < 0) {
        fprintf(stderr, "demo: %s\n", keel_error());
        _Exit(EXIT_FAILURE);
    }
}

static uint64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

static void *keep_incrementing(void *context)
{
    struct caller *caller = context;
    for (bool stop = false; !stop;) {
        const uint64_t start = now();
        must_succeed(keel_call(cluster, keel_actor("Counter", caller->counter), "increment",
                               KEEL_NOTHING, NULL));
        pthread_mutex_lock(&mutex);
        histogram_add(&latencies, now() - start);
        if (++caller->acknowledged % 16 == 0)
            pthread_cond_signal(&progressed);
        stop = stopping;
        pthread_mutex_unlock(&mutex);
    }
    return NULL;
}

/* Waits until every caller has got on, then prints the calls' count, median and longest time. */
static void report_latencies(void)
{
    pthread_mutex_lock(&mutex);
    uint64_t goals[CALLERS];
    for (size_t i = 0; i < CALLERS; i++)
        goals[i] = callers[i].acknowledged + CALLS_PER_REPORT;
    for (size_t i = 0; i < CALLERS; i++)
        while (callers[i].acknowledged < goals[i])
            pthread_cond_wait(&progressed, &mutex);
    printf("%" PRIu64 " %" PRIu64 " %" PRIu64 "\n", latencies.count,
           histogram_quantile(&latencies, 0.5), latencies.max);
    latencies = (struct histogram){0};
    pthread_mutex_unlock(&mutex);
    fflush(stdout);
}

/* The median time of a plain call, with nothing else going on. */
static void report_lone_call(void)
{
    struct histogram times = {0};
    for (int i = 0; i < 2000; i++) {
        const uint64_t start = now();
        must_succeed(keel_call(cluster, keel_actor("Counter", "lone"), "ping", KEEL_NOTHING, NULL));
        histogram_add(&times, now() - start);
    }
    printf("%" PRIu64 "\n", histogram_quantile(&times, 0.5));
    fflush(stdout);
}

static void report_counters(void)
{
    for (size_t i = 0; i < COUNT_OF(counters); i++) {
        uint64_t acknowledged = 0;
        for (size_t j = i; j < CALLERS; j += COUNT_OF(counters))
            acknowledged += callers[j].acknowledged;
        struct keel_bytes value;
        must_succeed(
            keel_call(cluster, keel_actor("Counter", counters[i]), "get", KEEL_NOTHING, &value));
        printf("%s %s %" PRIu64 " ", counters[i], (const char *)value.data, acknowledged);
        keel_free(&value);
    }
    putchar('\n');
}

static void run_callers(void)
{
    report_lone_call();
    for (size_t i = 0; i < CALLERS; i++) {
        callers[i].counter = counters[i % COUNT_OF(counters)];
        CHECK(pthread_create(&callers[i].thread, NULL, keep_incrementing, &callers[i]) == 0);
    }
    for (char line[16]; fgets(line, sizeof line, stdin);)
        report_latencies();

    pthread_mutex_lock(&mutex);
    stopping = true;
    pthread_mutex_unlock(&mutex);
    for (size_t i = 0; i < CALLERS; i++)
        pthread_join(callers[i].thread, NULL);
    report_counters();
}

int main(int argc, char **argv)
{
    const bool host = argc == 2 && strcmp(argv[1], "host") == 0;
    const struct keel_type *types[] = {host ? &counter : NULL, NULL};
    must_succeed(keel_open(&(struct keel_options){.size = sizeof(struct keel_options),
                                                  .application = "demo",
                                                  .types = types},
                           &cluster));
    if (host) {
        puts("ready");
        fflush(stdout);
        must_succeed(keel_serve(cluster));
    } else {
        run_callers();
    }
    keel_close(cluster);
    return EXIT_SUCCESS;
}

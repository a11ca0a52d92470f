#include "bench/probes/offer.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>

#include "bench/probes/probe.h"
#include "engine/base/histogram.h"

/* Waking for every few calls would take a fifth of a core from the system under test. The wait for
 * the next tick counts as part of a call's time. */
#define TICK (200 * MICROSECOND)

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t all_answered = PTHREAD_COND_INITIALIZER;
static struct histogram delays;
static uint64_t unanswered;

void offer_answered(uint64_t due)
{
    pthread_mutex_lock(&mutex);
    histogram_add(&delays, probe_now() - due);
    if (--unanswered == 0)
        pthread_cond_signal(&all_answered);
    pthread_mutex_unlock(&mutex);
}

static void await_answers(void)
{
    pthread_mutex_lock(&mutex);
    while (unanswered > 0)
        pthread_cond_wait(&all_answered, &mutex);
    pthread_mutex_unlock(&mutex);
}

void offer_calls(uint64_t rate, uint64_t milliseconds, void (*call)(uint64_t due))
{
    const uint64_t count = max_u64(rate * milliseconds / 1000, 1), start = probe_now();
    pthread_mutex_lock(&mutex);
    delays = (struct histogram){0};
    unanswered = count;
    pthread_mutex_unlock(&mutex);

    struct histogram lateness = {0};
    for (uint64_t i = 0, woke_at = 0; i < count; i++) {
        const uint64_t due = start + i * SECOND / rate;
        uint64_t now = probe_now();
        if (due > now) {
            probe_sleep_until(max_u64(due, woke_at + TICK));
            now = woke_at = probe_now();
        }
        histogram_add(&lateness, now - due);
        call(due);
    }
    await_answers();

    printf("%" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64, count, probe_now() - start,
           histogram_quantile(&delays, 0.5), histogram_quantile(&delays, 0.99),
           histogram_quantile(&delays, 0.999));
    printf(" %" PRIu64 " %" PRIu64, histogram_quantile(&lateness, 0.5),
           histogram_quantile(&lateness, 0.99));
}

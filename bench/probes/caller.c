/* The probe that calls Echo actors. Beside `latency` and `load`, it obeys
 *
 *   actors COUNT       spread later calls over this many actors; 1,000 at first
 *   offer RATE MS      calls at that rate per second however they fare, each timed from when it was
 *                      due: their count, the nanoseconds until the last ended, p50, p99 and p99.9,
 *                      and p50 and p99 of how late this probe was in making them
 */
#include <inttypes.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include "bench/probes/echo.h"
#include "bench/probes/probe.h"
#include "engine/histogram.h"

static struct keel *keel;
static struct echo_id *ids;
static uint64_t actor_count;

static _Atomic uint64_t started, completed, outstanding;
static _Atomic bool stopping;
static sem_t drained;

static void trip(void)
{
    echo_once(keel);
}

static void set_actors(uint64_t count, uint64_t unused)
{
    actor_count = max_u64(count, 1);
    ids = must_realloc(ids, actor_count, sizeof *ids);
    for (uint64_t i = 0; i < actor_count; i++)
        ids[i] = echo_id(i);
}

static void call_next_actor(keel_callback *done, void *context)
{
    keel_call_async(keel, keel_actor("Echo", ids[started++ % actor_count].text), "echo",
                    keel_data(PROBE_PAYLOAD, PROBE_PAYLOAD_BYTES), NULL, done, context);
}

static void end_one(void)
{
    if (--outstanding == 0)
        sem_post(&drained);
}

static void await(sem_t *semaphore)
{
    while (sem_wait(semaphore) < 0)
        continue;
}

static void call_again(void *context, int status, struct keel_bytes result)
{
    echo_check(status, result);
    completed++;
    if (stopping)
        end_one();
    else
        call_next_actor(call_again, NULL);
}

static void load(uint64_t in_flight, uint64_t milliseconds)
{
    stopping = false;
    completed = 0;
    outstanding = in_flight;
    const uint64_t start = probe_now();
    for (uint64_t i = 0; i < in_flight; i++)
        call_next_actor(call_again, NULL);
    probe_sleep_until(start + milliseconds * MILLISECOND);
    stopping = true;
    await(&drained);
    printf("%" PRIu64 " %" PRIu64, completed, probe_now() - start);
}

/* Waking for every few calls would take a fifth of a core from the system under test. The wait for
 * the next tick counts as part of a call's time. */
#define OFFER_TICK (200 * MICROSECOND)

static struct histogram delays;
static pthread_mutex_t delays_mutex = PTHREAD_MUTEX_INITIALIZER;

static void record_delay(void *due, int status, struct keel_bytes result)
{
    echo_check(status, result);
    pthread_mutex_lock(&delays_mutex);
    histogram_add(&delays, probe_now() - (uintptr_t)due);
    pthread_mutex_unlock(&delays_mutex);
    end_one();
}

static void offer(uint64_t rate, uint64_t milliseconds)
{
    const uint64_t count = max_u64(rate * milliseconds / 1000, 1), start = probe_now();
    delays = (struct histogram){0};
    outstanding = count;
    struct histogram lateness = {0};
    for (uint64_t i = 0, woke_at = 0; i < count; i++) {
        const uint64_t due = start + i * SECOND / rate;
        uint64_t now = probe_now();
        if (due > now) {
            probe_sleep_until(max_u64(due, woke_at + OFFER_TICK));
            now = woke_at = probe_now();
        }
        histogram_add(&lateness, now - due);
        call_next_actor(record_delay, (void *)(uintptr_t)due);
    }
    await(&drained);
    printf("%" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64, count, probe_now() - start,
           histogram_quantile(&delays, 0.5), histogram_quantile(&delays, 0.99),
           histogram_quantile(&delays, 0.999));
    printf(" %" PRIu64 " %" PRIu64, histogram_quantile(&lateness, 0.5),
           histogram_quantile(&lateness, 0.99));
}

static void serve(struct keel *unused, void *served)
{
    static const struct probe_command commands[] = {
        {"actors", set_actors}, {"load", load}, {"offer", offer}, {0}};
    probe_serve(trip, commands);
    sem_post(served);
}

int main(int argc, char **argv)
{
    sem_t served;
    sem_init(&served, 0, 0);
    sem_init(&drained, 0, 0);
    set_actors(1000, 0);
    keel = echo_join(false, argv + 1);
    /* A node's loop has a thread already, and a call from another would be handed over to it. */
    if (argc > 1)
        keel_spawn(keel, serve, &served);
    else
        serve(keel, &served);
    await(&served);
    keel_close(keel);
    free(ids);
    return EXIT_SUCCESS;
}

/* The probe that calls Echo actors. Beside `latency` and `load`, it obeys
 *
 *   actors COUNT       spread later calls over this many actors; 1,000 at first
 *   random 1|0         whether `load` and `offer` send random bytes, which do not compress
 *   offer RATE MS      see offer.h
 */
#include <inttypes.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench/probes/echo.h"
#include "bench/probes/offer.h"
#include "bench/probes/probe.h"
#include "engine/base/random.h"

static struct keel *keel;
static struct echo_id *ids;
static uint64_t actor_count;
static bool random_payloads;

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

static void set_random(uint64_t on, uint64_t unused)
{
    random_payloads = on;
}

/* The first word gives the rest, so that a result can be checked by itself. */
struct payload {
    uint64_t words[3];
};

static struct payload payload_from(uint64_t first)
{
    struct random random = {first};
    const uint64_t second = random_next(&random);
    return (struct payload){{first, second, random_next(&random)}};
}

static void check(int status, struct keel_bytes result)
{
    uint64_t first;
    if (!random_payloads || status < 0 || result.size != PROBE_PAYLOAD_BYTES) {
        echo_check(status, result);
        return;
    }
    memcpy(&first, result.data, sizeof first);
    if (memcmp(result.data, payload_from(first).words, PROBE_PAYLOAD_BYTES) != 0)
        probe_fail("a call came back with other bytes than it carried");
}

static void call_next_actor(keel_callback *done, void *context)
{
    const uint64_t number = started++;
    struct payload random;
    if (random_payloads)
        random = payload_from(random_next(&(struct random){number}));
    const void *payload = random_payloads ? (const void *)random.words : PROBE_PAYLOAD;
    keel_call_async(keel, keel_actor("Echo", ids[number % actor_count].text), "echo",
                    keel_data(payload, PROBE_PAYLOAD_BYTES), NULL, done, context);
}

static void await(sem_t *semaphore)
{
    while (sem_wait(semaphore) < 0)
        continue;
}

static void call_again(void *context, int status, struct keel_bytes result)
{
    check(status, result);
    completed++;
    if (!stopping)
        call_next_actor(call_again, NULL);
    else if (--outstanding == 0)
        sem_post(&drained);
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

static void answered(void *due, int status, struct keel_bytes result)
{
    check(status, result);
    offer_answered((uintptr_t)due);
}

static void call_when_due(uint64_t due)
{
    call_next_actor(answered, (void *)(uintptr_t)due);
}

static void offer(uint64_t rate, uint64_t milliseconds)
{
    offer_calls(rate, milliseconds, call_when_due);
}

static void serve(struct keel *unused, void *served)
{
    static const struct probe_command commands[] = {
        {"actors", set_actors}, {"random", set_random}, {"load", load}, {"offer", offer}, {0}};
    probe_serve(trip, commands);
    sem_post(served);
}

int main(int argc, char **argv)
{
    sem_t served;
    sem_init(&served, 0, 0);
    sem_init(&drained, 0, 0);
    set_actors(PROBE_ACTORS, 0);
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

/* The counters of `bench/run atomic`. With no arguments it hosts them. With TYPE METHOD ACTORS it
 * is a probe that calls that method of so many actors in turn. Beside `latency` and `load`, it
 * obeys
 *
 *   count     the number of its calls, and the sum of its counters
 */
#include <inttypes.h>
#include <keel/actor.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "bench/probes/probe.h"

/* ---- The actors ---- */

static uint64_t number_in(struct keel_bytes bytes)
{
    uint64_t number = 0;
    if (bytes.size == sizeof number)
        memcpy(&number, bytes.data, sizeof number);
    return number;
}

static int read_count(struct keel *self, uint64_t *count)
{
    struct keel_bytes stored;
    const int status = keel_get(self, "count", &stored);
    *count = number_in(stored);
    return status == -ENOENT ? 0 : status;
}

static int empty(struct keel *self, struct keel_bytes unused)
{
    return 0;
}

static int get(struct keel *self, struct keel_bytes unused)
{
    uint64_t count;
    const int status = read_count(self, &count);
    return status < 0 ? status : keel_return(self, keel_data(&count, sizeof count));
}

static int set(struct keel *self, struct keel_bytes count)
{
    return keel_set(self, "count", count);
}

static int increment(struct keel *self, struct keel_bytes unused)
{
    uint64_t count;
    const int status = read_count(self, &count);
    count++;
    return status < 0 ? status : set(self, keel_data(&count, sizeof count));
}

/* The paper's way to count exactly. */
static int increment_by_tail_call(struct keel *self, struct keel_bytes unused)
{
    uint64_t count;
    const int status = read_count(self, &count);
    count++;
    return status < 0
               ? status
               : keel_tail_call(self, keel_self(self), "set", keel_data(&count, sizeof count));
}

static int host(void)
{
    const struct keel_method classic[] = {
        {"empty", empty}, {"get", get}, {"set", set}, {"increment", increment_by_tail_call}, {0}};
    const struct keel_method atomic[] = {{"get", get}, {"increment", increment}, {0}};
    const size_t size = sizeof(struct keel_type);
    const struct keel_type *types[] = {
        &(struct keel_type){.size = size, .name = "Classic", .methods = classic},
        &(struct keel_type){.size = size, .name = "Atomic", .atomic_methods = atomic},
        &(struct keel_type){
            .size = size, .name = "Pipelined", .atomic_methods = atomic, .pipelined = true},
        NULL};
    return keel_main(&(struct keel_options){.size = sizeof(struct keel_options), .types = types});
}

/* ---- The probe ---- */

static struct keel *keel;
static const char *type, *method;
static char (*ids)[32];
static uint64_t actor_count;

static _Atomic uint64_t started, outstanding;
static _Atomic bool stopping;
static sem_t drained;

static struct keel_ref next_actor(void)
{
    return keel_actor(type, ids[started++ % actor_count]);
}

static void trip(void)
{
    if (keel_call(keel, next_actor(), method, KEEL_NOTHING, NULL) < 0)
        probe_fail("%s", keel_error());
}

static void call_again(void *context, int status, struct keel_bytes result)
{
    if (status < 0)
        probe_fail("%s", (const char *)result.data);
    if (!stopping)
        keel_call_async(keel, next_actor(), method, KEEL_NOTHING, NULL, call_again, NULL);
    else if (--outstanding == 0)
        sem_post(&drained);
}

static void load(uint64_t in_flight, uint64_t milliseconds)
{
    stopping = false;
    outstanding = in_flight;
    const uint64_t start = probe_now(), before = started;
    for (uint64_t i = 0; i < in_flight; i++)
        call_again(NULL, 0, KEEL_NOTHING);
    probe_sleep_until(start + milliseconds * MILLISECOND);
    stopping = true;
    while (sem_wait(&drained) < 0)
        continue;
    printf("%" PRIu64 " %" PRIu64, started - before, probe_now() - start);
}

static void count(uint64_t unused, uint64_t unused_too)
{
    uint64_t sum = 0;
    for (uint64_t i = 0; i < actor_count; i++) {
        struct keel_bytes value;
        if (keel_call(keel, keel_actor(type, ids[i]), "get", KEEL_NOTHING, &value) < 0)
            probe_fail("%s", keel_error());
        sum += number_in(value);
        keel_free(&value);
    }
    printf("%" PRIu64 " %" PRIu64, (uint64_t)started, sum);
}

int main(int argc, char **argv)
{
    if (argc == 1)
        return host();
    actor_count = argc == 4 ? strtoull(argv[3], NULL, 10) : 0;
    if (!actor_count)
        probe_fail("expected no arguments, or TYPE METHOD ACTORS");
    type = argv[1];
    method = argv[2];
    ids = must_calloc(actor_count, sizeof *ids);
    for (uint64_t i = 0; i < actor_count; i++) /* No two probes share a counter. */
        snprintf(ids[i], sizeof ids[i], "%d-%" PRIu64, (int)getpid(), i);
    sem_init(&drained, 0, 0);
    if (keel_open(&(struct keel_options){.size = sizeof(struct keel_options)}, &keel) < 0)
        probe_fail("%s", keel_error());
    probe_serve(trip, (const struct probe_command[]){{"load", load}, {"count", count}, {0}});
    keel_close(keel);
    free(ids);
    return EXIT_SUCCESS;
}

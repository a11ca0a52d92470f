/* The probe that keeps calls going through a fault, each lane on an actor of its own. It obeys
 *
 *   begin LANES    starts lanes on actors that were never called
 *   settle HOST    waits until every lane is under way again, and stops them
 *   tell COUNT     makes that many tells, each to an actor of its own
 *   served COUNT   waits until the only host has made that many echoes, and prints the time
 *
 * For `settle`, a lane is affected if its actor began in the process HOST, or in any case if that
 * is 0. It prints how many were, the monotonic time at which the last of their stalls ended, and
 * the nanoseconds of the longest call in any other lane.
 */
#include <inttypes.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include "bench/probes/echo.h"
#include "bench/probes/probe.h"

enum { LANES_MAX = 256, CALLS_TO_SETTLE = 50 };

static struct lane {
    struct echo_id id;
    uint64_t first_host;
    _Atomic uint64_t calls, longest, longest_ended;
} lanes[LANES_MAX];

static struct keel *keel;
static uint64_t lane_count;
static uint64_t actors_used = UINT32_MAX; /* Past those that the other probes call. */
static _Atomic bool stopping;
static sem_t ended;

static void trip(void)
{
    echo_once(keel);
}

static uint64_t ask_number(const char *id, const char *method)
{
    struct keel_bytes result;
    if (keel_call(keel, keel_actor("Echo", id), method, keel_text(PROBE_PAYLOAD), &result) < 0)
        probe_fail("%s", keel_error());
    uint64_t number;
    CHECK(result.size == sizeof number);
    memcpy(&number, result.data, sizeof number);
    keel_free(&result);
    return number;
}

static void run_lane(struct keel *unused, void *context)
{
    struct lane *lane = context;
    lane->first_host = ask_number(lane->id.text, "where");
    while (!stopping) {
        const uint64_t start = probe_now();
        ask_number(lane->id.text, "where");
        const uint64_t end = probe_now();
        if (end - start > lane->longest) {
            lane->longest = end - start;
            lane->longest_ended = end;
        }
        lane->calls++;
    }
    sem_post(&ended);
}

static void await_progress(void)
{
    uint64_t goals[LANES_MAX] = {0};
    for (size_t i = 0; i < lane_count; i++)
        goals[i] = lanes[i].calls + CALLS_TO_SETTLE;
    for (size_t i = 0; i < lane_count; i++)
        while (lanes[i].calls < goals[i])
            probe_sleep_until(probe_now() + 5 * MILLISECOND);
}

static void await_ended(uint64_t count)
{
    while (count)
        count -= sem_wait(&ended) == 0;
}

static void begin(uint64_t count, uint64_t unused)
{
    stopping = false;
    lane_count = min_u64(count, LANES_MAX);
    for (size_t i = 0; i < lane_count; i++) {
        lanes[i] = (struct lane){.id = echo_id(actors_used++)};
        keel_spawn(keel, run_lane, &lanes[i]);
    }
    await_progress();
    for (size_t i = 0; i < lane_count; i++)
        lanes[i].longest = 0;
}

static void settle(uint64_t host, uint64_t unused)
{
    await_progress();
    stopping = true;
    await_ended(lane_count);
    uint64_t affected = 0, recovered = 0, bystander = 0;
    for (const struct lane *lane = lanes; lane < lanes + lane_count; lane++) {
        if (!host || lane->first_host == host) {
            affected++;
            recovered = max_u64(recovered, lane->longest_ended);
        } else {
            bystander = max_u64(bystander, lane->longest);
        }
    }
    printf("%" PRIu64 " %" PRIu64 " %" PRIu64, affected, recovered, bystander);
}

static void told(void *context, int status, struct keel_bytes message)
{
    if (status < 0)
        probe_fail("a tell failed: %.*s", (int)message.size, (const char *)message.data);
    sem_post(&ended);
}

static void tell(uint64_t count, uint64_t unused)
{
    for (uint64_t i = 0; i < count; i++) {
        const struct echo_id id = echo_id(actors_used++);
        keel_tell_async(keel, keel_actor("Echo", id.text), "echo", keel_text(PROBE_PAYLOAD), NULL,
                        told, NULL);
    }
    await_ended(count);
}

static void await_served(uint64_t count, uint64_t unused)
{
    while (ask_number("0", "served") < count)
        probe_sleep_until(probe_now() + 2 * MILLISECOND);
    printf("%" PRIu64, probe_now());
}

int main(int argc, char **argv)
{
    static const struct probe_command commands[] = {
        {"begin", begin}, {"settle", settle}, {"tell", tell}, {"served", await_served}, {0}};
    sem_init(&ended, 0, 0);
    keel = echo_join(false, argv + 1);
    probe_serve(trip, commands);
    keel_close(keel);
    return EXIT_SUCCESS;
}

/* The probe that makes trouble for its neighbours, in the application "noisy". It obeys
 *
 *   events COUNT MS    publish events of 1 MB, 16 at a time, until either limit: how many it did
 *   tell FIRST COUNT   tell so many actors of a type that has no host
 *   purge              purge the application: how many requests that killed
 */
#include <inttypes.h>
#include <keel/topics.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

#include "bench/probes/echo.h"
#include "bench/probes/probe.h"
#include "engine/base/random.h"
#include "engine/base/text.h"
#include "runtime/member/member.h"

#define APPLICATION "noisy"
#define TOPIC "noise"

enum { EVENT_BYTES = 1000 * 1000, PUBLISHERS = 16, TELLERS = 1024 };

static struct keel *keel;
static sem_t finished;
static _Atomic uint64_t next, done;
static uint64_t end, deadline;

/* Runs tasks that share out the numbers from `first` on, and prints how many they did. */
static void share_out(void (*task)(struct keel *keel, void *context), void *context, size_t tasks,
                      uint64_t first, uint64_t count)
{
    next = first;
    end = first + count;
    done = 0;
    for (size_t i = 0; i < tasks; i++)
        keel_spawn(keel, task, context);
    for (size_t i = 0; i < tasks; i++)
        while (sem_wait(&finished) < 0)
            continue;
    printf("%" PRIu64, done);
}

static void publish(struct keel *self, void *event)
{
    for (; probe_now() < deadline && next++ < end; done++)
        if (keel_publish(self, TOPIC, keel_data(event, EVENT_BYTES)) < 0)
            probe_fail("%s", keel_error());
    sem_post(&finished);
}

static void events(uint64_t count, uint64_t milliseconds)
{
    const struct keel_topic_options options = {.size = sizeof options, .retention_bytes = 32 * MIB};
    if (keel_topic_create(keel, TOPIC, &options) < 0)
        probe_fail("%s", keel_error());
    uint64_t *event = must_alloc(EVENT_BYTES);
    struct random random = {1};
    for (size_t i = 0; i < EVENT_BYTES / sizeof *event; i++)
        event[i] = random_next(&random);
    deadline = probe_now() + milliseconds * MILLISECOND;
    share_out(publish, event, PUBLISHERS, 0, count);
    free(event);
}

static void tell_actors(struct keel *self, void *unused)
{
    for (uint64_t number; (number = next++) < end; done++)
        if (keel_tell(self, keel_actor("Absent", echo_id(number).text), "wait", KEEL_NOTHING) < 0)
            probe_fail("%s", keel_error());
    sem_post(&finished);
}

static void tell(uint64_t first, uint64_t count)
{
    share_out(tell_actors, NULL, TELLERS, first, count);
}

/* ---- Purging, as `keel purge` does once it has counted and asked ---- */

struct purge {
    struct member *member;
    struct member_request request;
    bool ended;
};

static void on_purged(struct member_request *request, const struct member_answer *answer)
{
    if (answer->status < 0)
        probe_fail("%.*s", (int)answer->message.body.size, answer->message.body.data);
    printf("%" PRIu64, answer->removed);
    member_leave(CONTAINER_OF(request, struct purge, request)->member);
}

static void on_joined(void *context, uint64_t member)
{
    struct purge *purge = context;
    const struct flow_record record = {FLOW_CLEAR, FLOW_WANTS_ANSWER | FLOW_ALL,
                                       .name = BYTES(APPLICATION)};
    struct error error;
    if (member_send(purge->member, NULL, &record, &purge->request, &error) < 0)
        probe_fail("%s", error.message);
}

static void on_ended(void *context, const struct error *error)
{
    if (error->code)
        probe_fail("%s", error->message);
    ((struct purge *)context)->ended = true;
}

static void purge(uint64_t unused, uint64_t unused_too)
{
    static const struct member_handler handler = {.joined = on_joined, .ended = on_ended};
    const struct member_options options = {.session.cluster = getenv("KEEL_CLUSTER"),
                                           .greeting.application = BYTES(APPLICATION)};
    struct purge state = {.request.done = on_purged};
    struct loop *loop;
    struct error error;
    if (loop_open(&(struct loop_options){0}, &loop, &error) < 0 ||
        member_open(loop, &options, &handler, &state, &state.member, &error) < 0)
        probe_fail("%s", error.message);
    while (!state.ended)
        loop_turn(loop, NEVER);
    member_close(state.member);
    loop_close(loop);
}

int main(void)
{
    static const struct probe_command commands[] = {
        {"events", events}, {"tell", tell}, {"purge", purge}, {0}};
    const struct keel_options options = {.size = sizeof options, .application = APPLICATION};
    sem_init(&finished, 0, 0);
    if (keel_open(&options, &keel) < 0)
        probe_fail("%s", keel_error());
    probe_serve(NULL, commands);
    keel_close(keel);
    return EXIT_SUCCESS;
}

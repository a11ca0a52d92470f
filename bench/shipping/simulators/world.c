/* What the simulators share: the records, calls, and the pace of a day. */
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "bench/shipping/simulators/simulators.h"

enum { SECOND = 1000000000, MANUAL_DAY_MS = 1000 };

static int64_t read_clock(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * SECOND + time.tv_nsec;
}

int64_t now_ns(void)
{
    return read_clock(CLOCK_MONOTONIC);
}

void record(json_t *event)
{
    set_number(event, "at", read_clock(CLOCK_REALTIME));
    char *line = encode(event);
    printf("%s\n", line);
    fflush(stdout);
    free(line);
    json_decref(event);
}

static void insist(int status, struct keel_ref target, const char *method)
{
    if (status < 0) {
        fprintf(stderr, "shipping-simulators: %s %s: %s\n", target.type, method, keel_error());
        _exit(EXIT_FAILURE);
    }
}

json_t *ask(struct world *world, struct keel_ref target, const char *method, json_t *argument)
{
    char *text = encode(argument);
    struct keel_bytes bytes;
    insist(keel_call(world->keel, target, method, keel_text(text), &bytes), target, method);
    json_t *result = decode(bytes);
    keel_free(&bytes);
    free(text);
    json_decref(argument);
    return result;
}

void post(struct world *world, struct keel_ref target, const char *method, json_t *argument)
{
    char *text = encode(argument);
    insist(keel_tell(world->keel, target, method, keel_text(text)), target, method);
    free(text);
    json_decref(argument);
}

void wait_until(struct world *world, pthread_cond_t *condition, int64_t deadline_ns)
{
    const struct timespec deadline = {deadline_ns / SECOND, deadline_ns % SECOND};
    pthread_cond_clockwait(condition, &world->lock, CLOCK_MONOTONIC, &deadline);
}

int64_t day_moment(const struct world *world, const struct day *day, double share)
{
    /* A day that the clock stops in is not drawn out, and does not last an hour either. */
    const int64_t manual_ns = MANUAL_DAY_MS * (SECOND / 1000);
    int64_t length_ns = world->knobs[DAY_MS] * (SECOND / 1000);
    if (!length_ns)
        length_ns = day->length_ns < manual_ns ? day->length_ns : manual_ns;
    return day->start_ns + (int64_t)(share * (double)length_ns);
}

bool pause_until(struct world *world, const struct day *day, double share)
{
    pthread_mutex_lock(&world->lock);
    bool reached = false;
    while (!world->resting && !(reached = now_ns() >= day_moment(world, day, share)) &&
           !world->days_asked && world->today == day->number)
        wait_until(world, &world->changed, day_moment(world, day, share));
    pthread_mutex_unlock(&world->lock);
    return reached;
}

void day_begin(struct world *world, struct day *day, unsigned short stream)
{
    const json_int_t length_ms = world->knobs[DAY_MS] ? world->knobs[DAY_MS] : MANUAL_DAY_MS;
    const uint64_t mixed = (((uint64_t)world->seed << 32) + (uint64_t)world->today * 4 + stream) *
                           UINT64_C(0x9e3779b97f4a7c15);
    const uint64_t bits = mixed ^ mixed >> 29;
    *day = (struct day){
        .number = world->today,
        .start_ns = now_ns(),
        .length_ns = length_ms * (SECOND / 1000),
        .random = {(unsigned short)(bits >> 16), (unsigned short)(bits >> 32),
                   (unsigned short)(bits >> 48)},
    };
    memcpy(day->knobs, world->knobs, sizeof day->knobs);
    world->busy++;
}

void day_end(struct world *world)
{
    pthread_mutex_lock(&world->lock);
    world->busy--;
    pthread_cond_broadcast(&world->changed);
    pthread_mutex_unlock(&world->lock);
}

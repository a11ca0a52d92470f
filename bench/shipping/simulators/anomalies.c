/* The anomaly simulator breaks containers at random, in evenly spaced batches. */
#include "bench/shipping/simulators/simulators.h"

enum { BATCH_MAX = 10, NANOSECONDS_EACH_MIN = 100000000 };

void break_container(struct world *world, json_int_t container, json_int_t day)
{
    record(json_pack("{s:s, s:I}", "event", "anomaly", "container", container));
    post(world, ANOMALY_ROUTER, "anomaly",
         json_pack("{s:I, s:I}", "container", container, "day", day));
}

static json_int_t daily_count(const struct world *world, const struct day *day)
{
    json_int_t count = (world->inventory * day->knobs[ANOMALY_RATE] + 9999) / 10000;
    if (count > BATCH_MAX * day->knobs[ANOMALY_BATCHES])
        count = BATCH_MAX * day->knobs[ANOMALY_BATCHES];
    const json_int_t time_for = (day->length_ns + NANOSECONDS_EACH_MIN - 1) / NANOSECONDS_EACH_MIN;
    return count < time_for ? count : time_for;
}

void *simulate_anomalies(void *context)
{
    struct world *world = context;
    for (struct day day = {0};;) {
        pthread_mutex_lock(&world->lock);
        while (world->resting || world->today == day.number)
            pthread_cond_wait(&world->changed, &world->lock);
        day_begin(world, &day, 2);
        pthread_mutex_unlock(&world->lock);

        const json_int_t count = daily_count(world, &day), batches = day.knobs[ANOMALY_BATCHES];
        for (json_int_t i = 0; i < count; i++) {
            const json_int_t batch = i * batches / count;
            if (!pause_until(world, &day, (double)batch / (double)batches))
                break;
            break_container(world, nrand48(day.random) % world->inventory, day.number);
        }
        day_end(world);
    }
    return NULL;
}

/* The ship simulator moves the date, and tells each active voyage how many days out it is. */
#include "bench/shipping/simulators/simulators.h"

enum { SLOTS_MAX = 20 };

static void await_morning(struct world *world, struct day *day)
{
    pthread_mutex_lock(&world->lock);
    for (;;) {
        const bool automatic = world->knobs[DAY_MS] && !world->resting;
        const int64_t due_ns = day->start_ns + world->knobs[DAY_MS] * 1000000;
        if (world->days_asked || (automatic && now_ns() >= due_ns))
            break;
        if (automatic)
            wait_until(world, &world->changed, due_ns);
        else
            pthread_cond_wait(&world->changed, &world->lock);
    }
    world->days_asked -= world->days_asked > 0;
    day_begin(world, day, 0);
    pthread_mutex_unlock(&world->lock);
}

static json_int_t advance_date(struct world *world)
{
    json_t *date = ask(world, WEB_API, "advance", NULL);
    const json_int_t today = number_of(date, "today");
    json_decref(date);
    record(json_pack("{s:s, s:I}", "event", "day", "day", today));

    pthread_mutex_lock(&world->lock);
    world->today = today;
    pthread_cond_broadcast(&world->changed);
    pthread_cond_broadcast(&world->order_ended);
    pthread_mutex_unlock(&world->lock);
    return today;
}

static void move_ships(struct world *world, const struct day *day)
{
    json_t *voyages = ask(world, WEB_API, "active", NULL);
    const int64_t count = (int64_t)json_array_size(voyages);
    for (int64_t i = 0; i < count; i++) {
        const json_t *voyage = json_array_get(voyages, (size_t)i);
        const json_int_t days_out = day->number - number_of(voyage, "sail");
        const int64_t slot = i * SLOTS_MAX / count;
        if (day->knobs[DAY_MS])
            pause_until(world, day, (double)slot / SLOTS_MAX);
        if (days_out == 1 || days_out == number_of(voyage, "days"))
            record(json_pack("{s:s, s:O}", "event", "due", "voyage", field(voyage, "id")));
        post(world, VOYAGE(text_of(voyage, "id")), "sail", json_integer(days_out));
    }
    json_decref(voyages);
}

void *simulate_ships(void *context)
{
    struct world *world = context;
    for (struct day day = {0};;) {
        await_morning(world, &day);
        day.number = advance_date(world);
        move_ships(world, &day);
        day_end(world);
    }
    return NULL;
}

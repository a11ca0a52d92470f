/* The order simulator books the coming voyages towards a target, a share each day. */
#include "bench/shipping/simulators/simulators.h"

enum { LANES = 2, LEAD_DAYS = 2, FLOOD_DAYS = 90 };

/* ---- Orders in flight ---- */

struct submission {
    struct world *world;
    json_t *correlation;
};

void end_order(struct world *world, const char *correlation)
{
    pthread_mutex_lock(&world->lock);
    json_object_del(world->in_flight, correlation);
    pthread_cond_broadcast(&world->order_ended);
    pthread_mutex_unlock(&world->lock);
}

static void answered(void *context, int status, struct keel_bytes message)
{
    struct submission *submission = context;
    record(json_pack("{s:s, s:O, s:s*}", "event", status < 0 ? "refused" : "acknowledged",
                     "correlation", submission->correlation, "reason",
                     status < 0 ? (const char *)message.data : NULL));
    if (status < 0)
        end_order(submission->world, json_string_value(submission->correlation));
    json_decref(submission->correlation);
    free(submission);
}

void submit_order(struct world *world, json_t *order)
{
    pthread_mutex_lock(&world->lock);
    world->orders++;
    if (!*text_of(order, "correlation"))
        json_object_set_new(order, "correlation",
                            json_sprintf("s%u-%lld", world->seed, world->orders));
    json_object_set_new(world->in_flight, text_of(order, "correlation"), json_true());
    pthread_mutex_unlock(&world->lock);

    struct submission *submission = allocated(malloc(sizeof *submission));
    *submission = (struct submission){world, json_copy(field(order, "correlation"))};
    set_text(order, "reply", SIMULATORS.type);
    char *text = encode(order);
    set_text(order, "event", "submitted");
    record(order);
    keel_call_async(world->keel, WEB_API, "submit", keel_text(text), NULL, answered, submission);
    free(text);
}

/* ---- A day's orders ---- */

static json_t *make_order(struct day *day, const json_t *voyage, json_int_t containers)
{
    static const char *const customers[] = {"Northern Grocers", "Harbour Foods", "Meridian Trading",
                                            "Blue Line Markets", "Orchard Brothers"};
    static const char *const products[] = {"bananas", "salmon",   "tulips", "avocados",
                                           "cheese",  "vaccines", "mangoes"};
    const char *customer = customers[nrand48(day->random) % (sizeof customers / sizeof *customers)];
    const char *product = products[nrand48(day->random) % (sizeof products / sizeof *products)];
    return json_pack("{s:s, s:s, s:I, s:s}", "customer", customer, "product", product, "quantity",
                     containers * UNITS_PER_CONTAINER, "voyage", text_of(voyage, "id"));
}

static json_t *voyages_ahead(struct world *world, const struct day *day, json_int_t days)
{
    const json_int_t from = day->number + LEAD_DAYS;
    return ask(world, WEB_API, "voyages",
               json_pack("{s:I, s:I}", "from", from, "to", from + days - 1));
}

static json_int_t divide_up(json_int_t a, json_int_t b)
{
    return (a + b - 1) / b;
}

/* In shuffled order. */
static json_t *plan_orders(struct world *world, struct day *day)
{
    json_t *voyages = voyages_ahead(world, day, day->knobs[WINDOW_DAYS]), *orders = json_array();
    const json_int_t parts = day->knobs[UPDATES] == 1 ? 1 : 2 * day->knobs[UPDATES];
    for (size_t i = 0; i < json_array_size(voyages); i++) {
        const json_t *voyage = json_array_get(voyages, i);
        const json_int_t capacity = number_of(voyage, "capacity");
        const json_int_t wanted =
            capacity * day->knobs[FILL_PERCENT] / 100 - (capacity - number_of(voyage, "free"));
        json_int_t quota =
            wanted > 0 ? divide_up(wanted, number_of(voyage, "sail") - day->number) : 0;
        for (json_int_t left = parts; quota > 0; left--) {
            const json_int_t containers = divide_up(quota, left);
            const size_t place = (size_t)nrand48(day->random) % (json_array_size(orders) + 1);
            json_array_insert_new(orders, place, make_order(day, voyage, containers));
            quota -= containers;
        }
    }
    json_decref(voyages);
    return orders;
}

static bool day_is_on(const struct world *world, const struct day *day)
{
    return !world->resting && world->today == day->number &&
           world->knobs[FLOOD] == day->knobs[FLOOD];
}

/* Waits for that share of the day and for a free lane. Returns false if the day ends first. */
static bool await_turn(struct world *world, const struct day *day, double share, json_int_t lanes)
{
    pthread_mutex_lock(&world->lock);
    while (day_is_on(world, day) && now_ns() < day_moment(world, day, share))
        wait_until(world, &world->changed, day_moment(world, day, share));
    while (day_is_on(world, day) && (json_int_t)json_object_size(world->in_flight) >= lanes)
        pthread_cond_wait(&world->order_ended, &world->lock);
    const bool on = day_is_on(world, day);
    pthread_mutex_unlock(&world->lock);
    return on;
}

static void place_orders(struct world *world, struct day *day)
{
    json_t *orders = plan_orders(world, day);
    const size_t count = json_array_size(orders);
    size_t placed = 0;
    for (; placed < count; placed++) {
        const double share = 0.9 * ((double)placed + erand48(day->random)) / (double)count;
        if (!await_turn(world, day, share, LANES))
            break;
        submit_order(world, json_deep_copy(json_array_get(orders, placed)));
    }
    if (placed < count)
        record(json_pack("{s:s, s:I}", "event", "missed", "orders", (json_int_t)(count - placed)));
    json_decref(orders);
}

static void flood(struct world *world, struct day *day)
{
    json_t *voyages = voyages_ahead(world, day, FLOOD_DAYS);
    while (await_turn(world, day, 0, day->knobs[FLOOD])) {
        const size_t choice = (size_t)nrand48(day->random) % json_array_size(voyages);
        submit_order(world, make_order(day, json_array_get(voyages, choice), 1));
    }
    json_decref(voyages);
}

void *simulate_orders(void *context)
{
    struct world *world = context;
    for (struct day day = {0};;) {
        pthread_mutex_lock(&world->lock);
        while (world->resting || (world->today == day.number && !world->knobs[FLOOD]))
            pthread_cond_wait(&world->changed, &world->lock);
        day_begin(world, &day, 1);
        pthread_mutex_unlock(&world->lock);

        if (day.knobs[FLOOD])
            flood(world, &day);
        else if (day.knobs[FILL_PERCENT])
            place_orders(world, &day);
        day_end(world);
    }
    return NULL;
}

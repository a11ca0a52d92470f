/* A Voyage: one crossing of one ship, from its first message until it arrives.
 *
 *     voyage          the schedule's description, with status (none, pending, departed, arrived),
 *                     days_out, orders, free, the sets `empties` and `spoilt`, and `loaded`
 *     order/ID        the manifest: that order's containers
 *     cancelled/ID    an order that timed out, and whose booking may still be on its way */
#include "bench/shipping/actors/actors.h"

#define MANIFEST "order"

static json_t *voyage_of(struct step *step)
{
    return copy_of(step, entry(step, "voyage"));
}

static bool has_status(const struct step *step, const char *status)
{
    return field_is(entry(step, "voyage"), "status", status);
}

static json_t *cargo_of(struct step *step, const char *order)
{
    return entry(step, key_of(step, MANIFEST, order));
}

/* The order that a key of the manifest names; null for any other key. */
static const char *order_in(const char *key)
{
    return strncmp(key, MANIFEST "/", sizeof MANIFEST) == 0 ? key + sizeof MANIFEST : NULL;
}

/* Stores nothing, so a message that wakes a finished voyage leaves nothing behind. */
static void activate(struct step *step)
{
    if (entry(step, "voyage"))
        return;
    json_t *voyage = call(step, SCHEDULE_MANAGER, "describe", make(step, "s", step->id));
    if (voyage)
        json_object_set(step->entries, "voyage", voyage);
    else
        refuse(step, "the schedule has no such voyage");
}

static void store_voyage(struct step *step, const json_t *voyage)
{
    change(step, NULL, "voyage", voyage);
    tell(step, SCHEDULE_MANAGER, "report",
         make(step, "{s:s, s:s, s:I, s:I, s:I, s:I}", "id", step->id, "status",
              text_of(voyage, "status"), "days_out", number_of(voyage, "days_out"), "orders",
              number_of(voyage, "orders"), "free", number_of(voyage, "free"), "spoilt_count",
              containers_count(field(voyage, "spoilt"))));
}

/* ---- Booking ---- */

static const char *objection(struct step *step, const json_t *order)
{
    if (has_status(step, "arrived"))
        return "the voyage has arrived";
    if (has_status(step, "departed"))
        return "the voyage has departed";
    if (entry(step, key_of(step, "cancelled", text_of(order, "id"))))
        return "timed out";
    if (containers_needed(order) > number_of(entry(step, "voyage"), "free"))
        return "the ship is full";
    return NULL;
}

static void answer(struct step *step)
{
    tail_call(step, ORDER(text_of(step->argument, "id")), "decided", step->argument);
}

static void reject(struct step *step, const char *reason)
{
    set_text(step->argument, "reason", reason);
    answer(step);
}

/* 4 */
static void reserve(struct step *step)
{
    const json_t *order = step->argument;
    const char *reason = objection(step, order);
    if (reason)
        reject(step, reason);
    else
        tail_call(step, DEPOT(text_of(order, "origin")), "allocate", order);
}

/* 6. The lock was free since step 4, so the ship may have filled up or sailed. */
static void allocated_to(struct step *step)
{
    json_t *order = step->argument;
    if (field(order, "reason")) {
        answer(step);
        return;
    }
    const char *reason = objection(step, order);
    if (reason) {
        tell(step, DEPOT(text_of(order, "origin")), "release",
             make(step, "{s:s}", "order", text_of(order, "id")));
        reject(step, reason);
        return;
    }
    json_t *voyage = voyage_of(step);
    set_text(voyage, "status", "pending");
    add_number(voyage, "orders", 1);
    add_number(voyage, "free", -containers_needed(order));
    change(step, NULL, key_of(step, MANIFEST, text_of(order, "id")), field(order, "containers"));
    store_voyage(step, voyage);
    answer(step);
}

static void unbook(struct step *step, const char *order, json_t *cargo)
{
    json_t *voyage = voyage_of(step);
    add_number(voyage, "orders", -1);
    if (has_status(step, "departed")) {
        /* Too late to unload, but the client has heard that the order failed. */
        containers_add(step, voyage, "empties", cargo);
    } else {
        json_t *spoilt = containers_shared(step, field(voyage, "spoilt"), cargo);
        containers_remove(step, voyage, "spoilt", spoilt);
        add_number(voyage, "free", containers_count(cargo));
        tell(step, DEPOT(text_of(voyage, "origin")), "release",
             make(step, "{s:s, s:O}", "order", order, "spoilt", spoilt));
    }
    change(step, NULL, key_of(step, MANIFEST, order), NULL);
    store_voyage(step, voyage);
}

static void roll_back(struct step *step)
{
    const char *order = text_of(step->argument, "id");
    json_t *cargo = cargo_of(step, order);
    if (!has_status(step, "arrived")) {
        change(step, NULL, key_of(step, "cancelled", order), json_true());
        if (cargo)
            unbook(step, order, cargo);
    }
    tell(step, ORDER(order), "cancelled", NULL);
}

/* ---- Sailing ---- */

static void tell_orders(struct step *step, const char *event, json_t *orders)
{
    const json_t *batch = take_batch(step, orders);
    for (size_t i = 0; i < json_array_size(batch); i++)
        tell(step, ORDER(json_string_value(json_array_get(batch, i))), event, NULL);
    if (json_array_size(orders))
        continue_with(step, "tell_more",
                      make(step, "{s:s, s:O}", "event", event, "orders", orders));
}

static void tell_more(struct step *step)
{
    tell_orders(step, text_of(step->argument, "event"), field(step->argument, "orders"));
}

/* Tells each order of the manifest, the order manager and the log. Returns the orders' ids. */
static json_t *announce(struct step *step, const json_t *voyage, const char *event)
{
    json_t *orders = make(step, "[]"), *cargo;
    const char *key;
    json_object_foreach(step->entries, key, cargo) {
        if (order_in(key))
            json_array_append_new(orders, json_string(order_in(key)));
    }
    tell_orders(step, event, copy_of(step, orders));
    tell(step, ORDER_MANAGER, event, orders);
    tell(step, SIMULATORS, "record",
         make(step, "{s:s, s:s, s:I, s:O}", "event", event, "voyage", step->id, "days_out",
              number_of(voyage, "days_out"), "orders", orders));
    return orders;
}

static void depart(struct step *step, json_t *voyage)
{
    set_text(voyage, "status", "departed");
    store_voyage(step, voyage);
    json_t *orders = announce(step, voyage, "departed");
    tell(step, DEPOT(text_of(voyage, "origin")), "load",
         make(step, "{s:s, s:O, s:I}", "voyage", step->id, "orders", orders, "room",
              number_of(voyage, "free")));
}

static void retire(struct step *step)
{
    if (step->status == 0)
        check(step, keel_delete(step->self, keel_self(step->self)));
}

static void arrive(struct step *step, json_t *voyage)
{
    json_t *sets = make(step, "[O]", containers_plus(step, field(voyage, "empties"), NULL)), *cargo;
    const char *key;
    json_object_foreach(step->entries, key, cargo) {
        if (order_in(key))
            json_array_append(sets, cargo);
    }
    tell(step, DEPOT(text_of(voyage, "destination")), "unload",
         make(step, "{s:s, s:O, s:O*, s:I}", "voyage", step->id, "containers",
              containers_merge(step, sets), "spoilt", field(voyage, "spoilt"), "day",
              number_of(voyage, "sail") + number_of(voyage, "days")));
    set_text(voyage, "status", "arrived");
    store_voyage(step, voyage);
    announce(step, voyage, "delivered");

    /* The schedule manager hears of the arrival before any later activation can ask it. */
    retire(step);
}

/* A ship that has not heard from its origin does not know what it has to unload. */
static bool may_arrive(const json_t *voyage)
{
    return field(voyage, "loaded") && number_of(voyage, "days_out") >= number_of(voyage, "days");
}

static void sail(struct step *step)
{
    json_t *voyage = voyage_of(step);
    const json_int_t days_out = json_integer_value(step->argument);
    if (has_status(step, "arrived")) {
        retire(step);
        return;
    }
    if (days_out <= number_of(voyage, "days_out"))
        return;
    set_number(voyage, "days_out", days_out);
    if (!has_status(step, "departed"))
        depart(step, voyage);
    else if (may_arrive(voyage))
        arrive(step, voyage);
    else
        store_voyage(step, voyage);
}

/* The origin has handed the cargo over, with these empties. */
static void loaded(struct step *step)
{
    json_t *voyage = voyage_of(step);
    json_object_set(voyage, "loaded", json_true());
    containers_add(step, voyage, "empties", step->argument);
    add_number(voyage, "free", -containers_count(step->argument));
    if (may_arrive(voyage))
        arrive(step, voyage);
    else
        store_voyage(step, voyage);
}

/* ---- Anomalies ---- */

static void spoil(struct step *step, const char *order, json_int_t container)
{
    json_t *voyage = voyage_of(step);
    const json_t *before = containers_shared(step, field(voyage, "spoilt"), cargo_of(step, order));
    containers_add(step, voyage, "spoilt", containers_range(step, container, 1));
    store_voyage(step, voyage);
    if (containers_count(before) == 0)
        tail_call(step, ORDER_MANAGER, "spoilt", make(step, "s", order));
}

static void anomaly(struct step *step)
{
    const json_t *voyage = entry(step, "voyage");
    const json_int_t container = number_of(step->argument, "container");
    if (has_status(step, "departed")) {
        if (containers_have(field(voyage, "spoilt"), container) ||
            containers_have(field(voyage, "empties"), container))
            return;
        const char *key;
        json_t *cargo;
        json_object_foreach(step->entries, key, cargo) {
            if (order_in(key) && containers_have(cargo, container)) {
                spoil(step, order_in(key), container);
                return;
            }
        }
    }
    set_text(step->argument, "not_at", "Voyage");
    tail_call(step, ANOMALY_ROUTER, "anomaly", step->argument);
}

/* A booked container broke in port. The depot answers with all that the order holds afterwards. */
static void replace(struct step *step)
{
    const json_t *voyage = entry(step, "voyage");
    const char *order = text_of(step->argument, "order");
    const json_int_t container = number_of(step->argument, "container");
    json_t *cargo = cargo_of(step, order);
    if (has_status(step, "arrived") || !containers_have(cargo, container) ||
        containers_have(field(voyage, "spoilt"), container))
        return;
    if (!has_status(step, "departed"))
        cargo = call(step, DEPOT(text_of(voyage, "origin")), "replace", step->argument);
    if (containers_have(cargo, container))
        spoil(step, order, container);
    else
        change(step, NULL, key_of(step, MANIFEST, order), cargo);
}

const struct behaviour voyage_behaviour = {
    .name = "Voyage",
    .pipelined = true,
    .activate = activate,
    .handlers =
        (const struct handler[]){
            {"reserve", reserve},
            {"allocated", allocated_to},
            {"roll_back", roll_back},
            {"sail", sail},
            {"loaded", loaded},
            {"tell_more", tell_more},
            {"anomaly", anomaly},
            {"replace", replace},
            {0},
        },
};

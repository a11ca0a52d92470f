/* A Depot: the containers in one port.
 *
 *     stock      size (at the start), today, the set `free`, the count `allocated`, and `repairs`,
 *                which has a set for each day of release
 *     held/ID    voyage and containers of an order that has not sailed */
#include <stdio.h>

#include "bench/shipping/actors/actors.h"

#define HELD "held"

enum { REPAIR_DAYS = 2 };

static json_t *stock_of(struct step *step)
{
    return copy_of(step, entry(step, "stock"));
}

static json_t *held_for(struct step *step, const char *order)
{
    return entry(step, key_of(step, HELD, order));
}

static void activate(struct step *step)
{
    if (entry(step, "stock"))
        return;
    json_t *initial = call(step, DEPOT_MANAGER, "initial_stock", make(step, "s", step->id));
    if (!initial)
        refuse(step, "there is no such port");
    change(step, NULL, "stock",
           make(step, "{s:I, s:i, s:O, s:i, s:{}}", "size", containers_count(initial), "today", 0,
                "free", initial, "allocated", 0, "repairs"));
}

static void store_stock(struct step *step, const json_t *stock)
{
    change(step, NULL, "stock", stock);
    json_int_t repairs = 0;
    const char *day;
    json_t *set;
    json_object_foreach(field(stock, "repairs"), day, set)
        repairs += containers_count(set);
    tell(step, DEPOT_MANAGER, "count",
         make(step, "{s:s, s:{s:I, s:I, s:I}}", "port", step->id, "counts", "free",
              containers_count(field(stock, "free")), "booked", number_of(stock, "allocated"),
              "maintenance", repairs));
}

/* Moves free containers that broke on `day` into maintenance, unless that would be over by now. */
static void start_repair(struct step *step, json_t *stock, const json_t *broken, json_int_t day)
{
    if (containers_count(broken) == 0 || day + REPAIR_DAYS <= number_of(stock, "today"))
        return;
    char release[24];
    snprintf(release, sizeof release, "%lld", day + REPAIR_DAYS);
    containers_remove(step, stock, "free", broken);
    containers_add(step, field(stock, "repairs"), release, broken);
}

static void new_day(struct step *step)
{
    json_t *stock = stock_of(step), *set;
    const json_int_t today = json_integer_value(step->argument);
    if (today > number_of(stock, "today"))
        set_number(stock, "today", today);
    const char *release;
    json_object_foreach(field(entry(step, "stock"), "repairs"), release, set) {
        if (strtoll(release, NULL, 10) <= today) {
            containers_add(step, stock, "free", set);
            json_object_del(field(stock, "repairs"), release);
        }
    }
    store_stock(step, stock);
}

/* ---- Booking ---- */

/* 5 */
static void allocate(struct step *step)
{
    json_t *order = step->argument, *stock = stock_of(step);
    const json_int_t needed = containers_needed(order);
    if (needed > containers_count(field(stock, "free"))) {
        set_text(order, "reason", "the port has too few containers");
    } else {
        json_t *picked = containers_pick(step, field(stock, "free"), needed);
        json_object_set(order, "containers", picked);
        containers_remove(step, stock, "free", picked);
        add_number(stock, "allocated", needed);
        store_stock(step, stock);
        change(step, NULL, key_of(step, HELD, text_of(order, "id")),
               make(step, "{s:O, s:O}", "voyage", field(order, "voyage"), "containers", picked));
    }
    tail_call(step, VOYAGE(text_of(order, "voyage")), "allocated", order);
}

/* Takes an order's containers off the books, and returns them. */
static json_t *take_held(struct step *step, json_t *stock, const char *order)
{
    json_t *containers = field(held_for(step, order), "containers");
    add_number(stock, "allocated", -containers_count(containers));
    change(step, NULL, key_of(step, HELD, order), NULL);
    return containers;
}

static void release(struct step *step)
{
    const char *order = text_of(step->argument, "order");
    if (!held_for(step, order))
        return;
    json_t *stock = stock_of(step);
    containers_add(step, stock, "free", take_held(step, stock, order));
    start_repair(step, stock, field(step->argument, "spoilt"), number_of(stock, "today"));
    store_stock(step, stock);
}

/* ---- Ships ---- */

static void announce_move(struct step *step, const char *event, const char *from, const char *to,
                          json_t *containers)
{
    tell(step, ANOMALY_ROUTER, "move",
         make(step, "{s:s, s:s, s:O}", "from", from, "to", to, "containers", containers));
    tell(step, SIMULATORS, "record",
         make(step, "{s:s, s:s, s:s, s:O}", "event", event, "voyage",
              text_of(step->argument, "voyage"), "port", step->id, "containers", containers));
}

/* Hands over what the manifest lists. Bookings that are still on their way get refused, and give
 * their containers back. */
static void load(struct step *step)
{
    json_t *stock = stock_of(step), *sets = make(step, "[]");
    const char *voyage = text_of(step->argument, "voyage");
    const json_t *orders = field(step->argument, "orders");
    for (size_t i = 0; i < json_array_size(orders); i++)
        json_array_append(sets,
                          take_held(step, stock, json_string_value(json_array_get(orders, i))));

    json_int_t surplus = containers_count(field(stock, "free")) - number_of(stock, "size");
    if (surplus < 0 || json_array_size(orders) == 0)
        surplus = 0;
    if (surplus > number_of(step->argument, "room"))
        surplus = number_of(step->argument, "room");
    json_t *empties = containers_pick(step, field(stock, "free"), surplus);
    containers_remove(step, stock, "free", empties);
    json_array_append(sets, empties);

    /* The router hears first, so that the move to the ship comes before the move off it. */
    store_stock(step, stock);
    announce_move(step, "loaded", key_of(step, "Depot", step->id), key_of(step, "Voyage", voyage),
                  containers_merge(step, sets));
    tell(step, VOYAGE(voyage), "loaded", empties);
}

static void unload(struct step *step)
{
    json_t *stock = stock_of(step), *containers = field(step->argument, "containers");
    containers_add(step, stock, "free", containers);
    start_repair(step, stock, field(step->argument, "spoilt"), number_of(step->argument, "day"));
    store_stock(step, stock);
    announce_move(step, "unloaded", key_of(step, "Voyage", text_of(step->argument, "voyage")),
                  key_of(step, "Depot", step->id), containers);
}

/* ---- Anomalies ---- */

static void anomaly(struct step *step)
{
    json_t *stock = stock_of(step), *value;
    const json_int_t container = number_of(step->argument, "container");
    if (containers_have(field(stock, "free"), container)) {
        start_repair(step, stock, containers_range(step, container, 1),
                     number_of(step->argument, "day"));
        store_stock(step, stock);
        return;
    }
    const char *key;
    json_object_foreach(field(stock, "repairs"), key, value) {
        if (containers_have(value, container))
            return;
    }
    json_object_foreach(step->entries, key, value) {
        if (containers_have(field(value, "containers"), container)) {
            tail_call(step, ORDER(key + sizeof HELD), "anomaly", step->argument);
            return;
        }
    }
    set_text(step->argument, "not_at", "Depot");
    tail_call(step, ANOMALY_ROUTER, "anomaly", step->argument);
}

/* Swaps a broken container for a spare, if there is one. Returns all that the order then holds. */
static void replace(struct step *step)
{
    const char *order = text_of(step->argument, "order");
    const json_int_t container = number_of(step->argument, "container");
    json_t *stock = stock_of(step), *held = copy_of(step, held_for(step, order));
    if (!containers_have(field(held, "containers"), container) ||
        containers_count(field(stock, "free")) == 0) {
        reply(step, field(held, "containers"));
        return;
    }
    const json_t *spare = containers_pick(step, field(stock, "free"), 1);
    const json_t *broken = containers_range(step, container, 1);
    containers_remove(step, stock, "free", spare);
    containers_add(step, held, "containers", spare);
    containers_remove(step, held, "containers", broken);
    containers_add(step, stock, "free", broken);
    start_repair(step, stock, broken,
                 number_of(call(step, SCHEDULE_MANAGER, "date", NULL), "today"));
    store_stock(step, stock);
    change(step, NULL, key_of(step, HELD, order), held);
    reply(step, field(held, "containers"));
}

const struct behaviour depot_behaviour = {
    .name = "Depot",
    .pipelined = true,
    .activate = activate,
    .handlers =
        (const struct handler[]){
            {"allocate", allocate},
            {"release", release},
            {"load", load},
            {"unload", unload},
            {"new_day", new_day},
            {"anomaly", anomaly},
            {"replace", replace},
            {0},
        },
};

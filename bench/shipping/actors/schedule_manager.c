/* The ScheduleManager: owns the date, and computes the schedule from the fleet.
 *
 *     settings     fleet (its size), divisor (of capacities), timeout_ms (of orders)
 *     date         today and horizon, in days from the base date
 *     finished     for each ship, how many of its voyages in a row have arrived
 *     voyage/ID    the latest report of any later voyage that has made one
 *     spoilt       the total of those reports
 *
 * A voyage's id is "SHIP-SAIL", such as "Petrel-28". */
#include <stdio.h>

#include "bench/shipping/actors/actors.h"
#include "bench/shipping/actors/fleet.h"

enum { SCHEDULE_DAYS = 365, NOTICE_DAYS = 100, TOTAL_PERIOD_MS = 5000, DIVISOR_MAX = 20000 };

/* The `number`th voyage of a ship, from 0. */
struct crossing {
    int ship;
    json_int_t number;
};

static int fleet_size(const struct step *step)
{
    return (int)number_of(entry(step, "settings"), "fleet");
}

static json_int_t today(const struct step *step)
{
    return number_of(entry(step, "date"), "today");
}

static json_int_t capacity(const struct step *step, int ship)
{
    return fleet[ship].capacity / number_of(entry(step, "settings"), "divisor");
}

static json_int_t finished(const struct step *step, int ship)
{
    return number_of(entry(step, "finished"), fleet[ship].name);
}

static json_int_t sail_day(struct crossing crossing)
{
    return 2LL * crossing.ship + crossing.number * (fleet[crossing.ship].days + DAYS_IN_PORT);
}

/* The ship's first voyage that sails on `day` or later. */
static struct crossing first_from(int ship, json_int_t day)
{
    const json_int_t period = fleet[ship].days + DAYS_IN_PORT, wait = day - 2LL * ship;
    return (struct crossing){ship, wait > 0 ? (wait - 1) / period + 1 : 0};
}

static const char *id_of(struct step *step, struct crossing crossing)
{
    return json_string_value(
        keep(step, json_sprintf("%s-%lld", fleet[crossing.ship].name, sail_day(crossing))));
}

static bool find(struct step *step, const char *id, struct crossing *crossing)
{
    const char *dash = id ? strchr(id, '-') : NULL;
    const json_int_t sail = dash ? strtoll(dash + 1, NULL, 10) : -1;
    if (sail < 0 || sail > number_of(entry(step, "date"), "horizon"))
        return false;
    for (int ship = 0; ship < fleet_size(step); ship++) {
        *crossing = first_from(ship, sail);
        if (strncmp(id, fleet[ship].name, (size_t)(dash - id)) == 0 &&
            strcmp(id, id_of(step, *crossing)) == 0)
            return true;
    }
    return false;
}

static json_t *description(struct step *step, struct crossing crossing)
{
    const struct ship *ship = &fleet[crossing.ship];
    const char *id = id_of(step, crossing);
    const bool over = crossing.number < finished(step, crossing.ship);
    const json_int_t room = capacity(step, crossing.ship);
    json_t *voyage =
        make(step, "{s:s, s:s, s:s, s:s, s:I, s:i, s:I, s:s, s:i, s:i, s:I}", "id", id, "ship",
             ship->name, "origin", ship->ports[crossing.number % 2], "destination",
             ship->ports[1 - crossing.number % 2], "sail", sail_day(crossing), "days", ship->days,
             "capacity", room, "status", over ? "arrived" : "none", "days_out",
             over ? ship->days : 0, "orders", 0, "free", room);
    json_object_update(voyage, entry(step, key_of(step, "voyage", id)));
    return voyage;
}

/* ---- Time ---- */

static void found(struct step *step)
{
    json_t *settings = step->argument;
    const json_int_t size = number_of(settings, "fleet"), divisor = number_of(settings, "divisor");
    if (size < 1 || size > FLEET_MAX || divisor < 1 || divisor > DIVISOR_MAX ||
        number_of(settings, "timeout_ms") < 1)
        refuse(step, "the fleet is 1 to %d ships, the divisor 1 to %d, and the timeout positive",
               FLEET_MAX, DIVISOR_MAX);
    if (entry(step, "settings") && !json_equal(settings, entry(step, "settings")))
        refuse(step, "this application was founded with other settings; use another, or purge it");
    if (!entry(step, "settings")) {
        change(step, NULL, "settings", settings);
        change(step, NULL, "date", make(step, "{s:i, s:i}", "today", 0, "horizon", SCHEDULE_DAYS));
        change(step, NULL, "finished", make(step, "{}"));
    }
    remind(step, "total", "total", NULL, TOTAL_PERIOD_MS);
    tell(step, DEPOT_MANAGER, "new_day", make(step, "I", today(step)));
}

static void advance(struct step *step)
{
    json_t *date = copy_of(step, entry(step, "date"));
    add_number(date, "today", 1);
    if (number_of(date, "horizon") - number_of(date, "today") < NOTICE_DAYS)
        add_number(date, "horizon", SCHEDULE_DAYS);
    change(step, NULL, "date", date);
    tell(step, DEPOT_MANAGER, "new_day", field(date, "today"));
    reply(step, date);
}

static void date(struct step *step)
{
    reply(step, entry(step, "date"));
}

/* ---- Reports ---- */

/* 7 */
static void report(struct step *step)
{
    struct crossing crossing;
    const char *id = text_of(step->argument, "id");
    if (!find(step, id, &crossing) || crossing.number < finished(step, crossing.ship))
        return;
    const char *key = key_of(step, "voyage", id);
    const json_t *latest = step->argument;
    change(step, NULL, key, step->argument);
    if (crossing.number == finished(step, crossing.ship) && field_is(latest, "status", "arrived")) {
        do {
            change(step, NULL, key, NULL);
            crossing.number++;
            key = key_of(step, "voyage", id_of(step, crossing));
        } while (field_is(entry(step, key), "status", "arrived"));
        json_t *counts = copy_of(step, entry(step, "finished"));
        set_number(counts, fleet[crossing.ship].name, crossing.number);
        change(step, NULL, "finished", counts);
    }
}

static void total(struct step *step)
{
    json_int_t spoilt = 0;
    const char *key;
    json_t *value;
    json_object_foreach(step->entries, key, value)
        spoilt += number_of(value, "spoilt_count");
    if (spoilt != json_integer_value(entry(step, "spoilt")))
        change(step, NULL, "spoilt", make(step, "I", spoilt));
}

/* ---- Questions ---- */

/* Null if there is no such voyage. */
static void describe(struct step *step)
{
    struct crossing crossing;
    json_t *voyage = NULL;
    if (find(step, json_string_value(step->argument), &crossing)) {
        voyage = description(step, crossing);
        set_number(voyage, "timeout_ms", number_of(entry(step, "settings"), "timeout_ms"));
    }
    reply(step, voyage);
}

static void routes(struct step *step)
{
    json_t *list = make(step, "[]");
    for (int i = 0; i < fleet_size(step); i++)
        json_array_append(list, make(step, "{s:s, s:[s, s], s:i, s:I}", "ship", fleet[i].name,
                                     "ports", fleet[i].ports[0], fleet[i].ports[1], "days",
                                     fleet[i].days, "capacity", capacity(step, i)));
    reply(step, list);
}

static bool matches(const json_t *voyage, const json_t *query, const char *key)
{
    return !field(query, key) || json_equal(field(voyage, key), field(query, key));
}

/* Those that sail between the days `from` and `to`; optionally by origin and destination. */
static void voyages(struct step *step)
{
    const json_t *query = step->argument;
    json_int_t from = number_of(query, "from"), to = number_of(entry(step, "date"), "horizon");
    if (from < 0)
        from = 0;
    if (field(query, "to") && number_of(query, "to") < to)
        to = number_of(query, "to");
    if (from <= to && to - from > SCHEDULE_DAYS)
        to = from + SCHEDULE_DAYS;
    json_t *list = make(step, "[]");
    for (int ship = 0; ship < fleet_size(step) && from <= to; ship++) {
        for (struct crossing next = first_from(ship, from); sail_day(next) <= to; next.number++) {
            json_t *voyage = description(step, next);
            if (matches(voyage, query, "origin") && matches(voyage, query, "destination"))
                json_array_append(list, voyage);
        }
    }
    reply(step, list);
}

/* A voyage is active from its sail date until it has arrived and its days in port are over. */
static void active(struct step *step)
{
    json_t *list = make(step, "[]");
    for (int ship = 0; ship < fleet_size(step); ship++) {
        struct crossing next = first_from(ship, today(step) - fleet[ship].days - DAYS_IN_PORT);
        if (next.number > finished(step, ship))
            next.number = finished(step, ship);
        for (; sail_day(next) <= today(step); next.number++)
            json_array_append(list, description(step, next));
    }
    reply(step, list);
}

/* With each ship's first voyage that has not arrived. */
static void summary(struct step *step)
{
    json_t *list = make(step, "[]");
    for (int ship = 0; ship < fleet_size(step); ship++)
        json_array_append(list, description(step, (struct crossing){ship, finished(step, ship)}));
    reply(step, make(step, "{s:I, s:I, s:O}", "today", today(step), "spoilt",
                     json_integer_value(entry(step, "spoilt")), "ships", list));
}

const struct behaviour schedule_manager_behaviour = {
    .name = "ScheduleManager",
    .pipelined = true,
    .handlers =
        (const struct handler[]){
            {"found", found},
            {"advance", advance},
            {"date", date},
            {"report", report},
            {"total", total},
            {"describe", describe},
            {"routes", routes},
            {"voyages", voyages},
            {"active", active},
            {"summary", summary},
            {0},
        },
};

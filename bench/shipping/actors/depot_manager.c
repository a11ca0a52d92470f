/* The DepotManager: deals the containers out, and totals the depots' counts.
 *
 *     depots        by port: the set that it starts with
 *     totals        total, free, booked, maintenance, and the rest, which is in transit
 *     map counts    by port: what each depot has last reported */
#include "bench/shipping/actors/actors.h"

enum { TOTAL_PERIOD_MS = 1000, SHIPLOADS_PER_PORT = 2 };

static void activate(struct step *step)
{
    if (entry(step, "depots"))
        return;
    const json_t *routes = call(step, SCHEDULE_MANAGER, "routes", NULL);
    if (json_array_size(routes) == 0)
        refuse(step, "the application has not been founded; start the simulators");
    json_t *depots = make(step, "{}");
    json_int_t dealt = 0;
    for (size_t i = 0; i < 2 * json_array_size(routes); i++) {
        const json_t *route = json_array_get(routes, i / 2);
        const char *port = json_string_value(json_array_get(field(route, "ports"), i % 2));
        const json_int_t size = SHIPLOADS_PER_PORT * number_of(route, "capacity");
        json_object_set(depots, port, containers_range(step, dealt, size));
        change(step, "counts", port,
               make(step, "{s:I, s:i, s:i}", "free", size, "booked", 0, "maintenance", 0));
        dealt += size;
    }
    tell(step, ANOMALY_ROUTER, "place", depots);
    remind(step, "total", "total", NULL, TOTAL_PERIOD_MS);
    change(step, NULL, "depots", depots);
    change(step, NULL, "totals", make(step, "{s:I, s:I}", "total", dealt, "free", dealt));
}

static void initial_stock(struct step *step)
{
    reply(step, field(entry(step, "depots"), json_string_value(step->argument)));
}

static void new_day(struct step *step)
{
    const char *port;
    json_t *set;
    json_object_foreach(entry(step, "depots"), port, set)
        tell(step, DEPOT(port), "new_day", step->argument);
}

static void count(struct step *step)
{
    change(step, "counts", text_of(step->argument, "port"), field(step->argument, "counts"));
}

static void total(struct step *step)
{
    static const char *const in_port[] = {"free", "booked", "maintenance", NULL};
    const json_int_t all = number_of(entry(step, "totals"), "total");
    json_t *totals = make(step, "{s:I, s:I}", "total", all, "in transit", all);
    json_t *depots = fetch_map(step, "counts"), *counts;
    const char *port;
    json_object_foreach(depots, port, counts) {
        for (const char *const *kind = in_port; *kind; kind++) {
            add_number(totals, *kind, number_of(counts, *kind));
            add_number(totals, "in transit", -number_of(counts, *kind));
        }
    }
    if (!json_equal(totals, entry(step, "totals")))
        change(step, NULL, "totals", totals);
}

static void summary(struct step *step)
{
    reply(step, entry(step, "totals"));
}

const struct behaviour depot_manager_behaviour = {
    .name = "DepotManager",
    .pipelined = true,
    .activate = activate,
    .handlers =
        (const struct handler[]){
            {"initial_stock", initial_stock},
            {"new_day", new_day},
            {"count", count},
            {"total", total},
            {"summary", summary},
            {0},
        },
};

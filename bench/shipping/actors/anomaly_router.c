/* The AnomalyRouter: knows where every container is.
 *
 *     Depot/PORT, Voyage/ID    the set that each holds: 60 entries for 1.9 million containers */
#include "bench/shipping/actors/actors.h"

static void place(struct step *step)
{
    const char *port;
    json_t *set;
    json_object_foreach(step->argument, port, set)
        change(step, NULL, key_of(step, "Depot", port), set);
}

static void store(struct step *step, const char *holder, json_t *set)
{
    change(step, NULL, holder, containers_count(set) ? set : NULL);
}

static void move(struct step *step)
{
    const char *from = text_of(step->argument, "from"), *to = text_of(step->argument, "to");
    const json_t *moved = field(step->argument, "containers");
    store(step, from, containers_minus(step, entry(step, from), moved));
    store(step, to, containers_plus(step, entry(step, to), moved));
}

/* One that comes back, with `not_at`, goes on only if its container has been loaded or unloaded. */
static void anomaly(struct step *step)
{
    const char *holder;
    json_t *set;
    json_object_foreach(step->entries, holder, set) {
        if (!containers_have(set, number_of(step->argument, "container")))
            continue;
        const char *type = holder[0] == 'D' ? "Depot" : "Voyage";
        if (!field_is(step->argument, "not_at", type))
            tail_call(step, keel_actor(type, strchr(holder, '/') + 1), "anomaly", step->argument);
        return;
    }
}

const struct behaviour anomaly_router_behaviour = {
    .name = "AnomalyRouter",
    .pipelined = true,
    .handlers =
        (const struct handler[]){
            {"place", place},
            {"move", move},
            {"anomaly", anomaly},
            {0},
        },
};

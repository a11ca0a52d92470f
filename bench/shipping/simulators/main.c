/* shipping-simulators SEED SETTINGS: founds the application, and drives it as commands.c is told.
 */
#include <stdio.h>
#include <unistd.h>

#include "bench/shipping/simulators/simulators.h"

/* An order was accepted, booked or has failed. */
static int take_notice(struct keel *self, struct keel_bytes argument)
{
    json_t *notice = decode(argument);
    set_text(notice, "event", "notice");
    record(json_incref(notice));
    if (!field_is(notice, "outcome", "accepted"))
        end_order(keel_context(self), text_of(notice, "correlation"));
    json_decref(notice);
    return 0;
}

/* An entry for the log of departures and arrivals. */
static int take_record(struct keel *self, struct keel_bytes argument)
{
    record(decode(argument));
    return 0;
}

static void found(struct world *world, json_t *settings)
{
    json_decref(ask(world, WEB_API, "found", settings));
    json_t *overview = ask(world, WEB_API, "overview", NULL);
    world->today = number_of(field(overview, "schedule"), "today");
    world->inventory = number_of(field(overview, "containers"), "total");
    json_decref(overview);
}

int main(int count, char **arguments)
{
    static struct world world = {
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .changed = PTHREAD_COND_INITIALIZER,
        .order_ended = PTHREAD_COND_INITIALIZER,
    };
    json_t *settings = count == 3 ? decode(keel_text(arguments[2])) : NULL;
    if (!settings) {
        fprintf(stderr, "Usage: shipping-simulators SEED "
                        "'{\"fleet\": 10, \"divisor\": 1, \"timeout_ms\": 120000}'\n");
        return 2;
    }
    world.seed = (uint32_t)strtoul(arguments[1], NULL, 10);
    world.in_flight = json_object();
    set_default_knobs(&world);

    static const struct keel_method methods[] = {
        {"notice", take_notice}, {"record", take_record}, {0}};
    const struct keel_type service = {.size = sizeof service,
                                      .name = SIMULATORS.type,
                                      .methods = methods,
                                      .context = &world,
                                      .service = true};
    const struct keel_type *types[] = {&service, NULL};
    if (keel_open(&(struct keel_options){.size = sizeof(struct keel_options), .types = types},
                  &world.keel) < 0) {
        fprintf(stderr, "shipping-simulators: %s\n", keel_error());
        return EXIT_FAILURE;
    }
    found(&world, settings);

    void *(*const simulators[])(void *) = {simulate_ships, simulate_orders, simulate_anomalies};
    for (size_t i = 0; i < sizeof simulators / sizeof *simulators; i++) {
        pthread_t thread;
        const int status = pthread_create(&thread, NULL, simulators[i], &world);
        if (status) {
            fprintf(stderr, "shipping-simulators: cannot start a thread: %s\n", strerror(status));
            _exit(EXIT_FAILURE);
        }
    }
    obey_commands(&world);
    _exit(EXIT_SUCCESS); /* The threads may be in the middle of calls. */
}

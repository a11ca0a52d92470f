/* shipping-server ROLE: one replica of one of the application's three servers. */
#include <inttypes.h>
#include <stdio.h>

#include "bench/shipping/actors/actors.h"

enum { TYPES_MAX = 4 };

static const struct role {
    const char *name;
    const struct behaviour *hosted[TYPES_MAX];
} roles[] = {
    {"actors", {&order_behaviour, &voyage_behaviour, &depot_behaviour}},
    {"singletons",
     {&order_manager_behaviour, &schedule_manager_behaviour, &depot_manager_behaviour,
      &anomaly_router_behaviour}},
    {"webapi", {&web_api_behaviour}},
};

static int serve(const struct role *role)
{
    struct keel_type types[TYPES_MAX];
    const struct keel_type *list[TYPES_MAX + 1] = {0};
    for (size_t i = 0; i < TYPES_MAX && role->hosted[i]; i++) {
        types[i] = type_of(role->hosted[i]);
        list[i] = &types[i];
    }
    const struct keel_options options = {.size = sizeof options, .types = list};
    struct keel *keel;
    if (keel_open(&options, &keel) < 0) {
        fprintf(stderr, "shipping-server: %s\n", keel_error());
        return EXIT_FAILURE;
    }
    printf("member %" PRIu64 "\n", keel_member(keel));
    fflush(stdout);
    const int status = keel_serve(keel);
    if (status < 0)
        fprintf(stderr, "shipping-server: %s\n", keel_error());
    keel_close(keel);
    return status < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

int main(int count, char **arguments)
{
    for (size_t i = 0; count == 2 && i < sizeof roles / sizeof *roles; i++) {
        if (strcmp(arguments[1], roles[i].name) == 0)
            return serve(&roles[i]);
    }
    fprintf(stderr, "Usage: shipping-server actors|singletons|webapi\n");
    return 2;
}

/* `keel purge` and `keel drain`. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "tools/cli/confirm.h"
#include "tools/cli/inventory.h"
#include "tools/cli/kar/client.h"

/* Returns how many requests it dropped. */
static uint64_t clear(struct kar_client *client, uint64_t flags)
{
    const struct flow_record record = {
        .type = FLOW_CLEAR,
        .flags = FLOW_WANTS_ANSWER | flags,
        .name = bytes_of_text(client->kar->application),
    };
    return kar_client_send(client, &record)->removed;
}

static int drain(const struct command *command, char **arguments)
{
    struct kar kar;
    bool yes = false;
    kar_begin(&kar, command, (struct flag[]){CONFIRM_FLAG(yes), {0}}, arguments);
    struct remote remote = kar_remote(&kar);
    struct inventory found = {0};
    if (inventory_add(&found, &remote, kar.application, FLOW_QUERY_REQUESTS) != EXIT_SUCCESS ||
        !confirm(command, yes, "drop %" PRIu64 " unfinished request%s of application %s",
                 found.requests, plural(found.requests), kar.application))
        return kar_end(&kar, EXIT_FAILURE);

    struct kar_client client;
    kar_client_open(&client, &kar, kar_member_options(&kar, false));
    const uint64_t dropped = clear(&client, 0);
    kar_client_close(&client);
    printf("Dropped %" PRIu64 " unfinished request%s.\n", dropped, plural(dropped));
    return kar_end(&kar, EXIT_SUCCESS);
}

static char *describe_data(const struct inventory *found, bool in_redis)
{
    if (in_redis)
        return must_format("all state in Redis, %" PRIu64 " reminder%s", found->reminders,
                           plural(found->reminders));
    return must_format("%" PRIu64 " key%s of %" PRIu64 " actor%s, %" PRIu64 " reminder%s",
                       found->keys, plural(found->keys), found->actors, plural(found->actors),
                       found->reminders, plural(found->reminders));
}

static uint64_t erase(struct kar *kar, bool in_redis)
{
    /* Redis is reached first, so that a failure leaves the choice of it recorded. */
    struct kar_client client;
    kar->redis.use = REDIS_ERASE;
    kar_client_open(&client, kar, kar_member_options(kar, in_redis));
    const uint64_t dropped = clear(&client, FLOW_ALL);
    if (in_redis)
        kar_client_purge_store(&client);
    kar_client_close(&client);
    return dropped;
}

static bool erases_redis(const struct kar *kar, enum flow_store recorded)
{
    if (kar->store == KAR_STORE_AUTOMATIC)
        return recorded == FLOW_STORE_REDIS;
    return kar->store != KAR_STORE_LOG && recorded != FLOW_STORE_LOG;
}

static int purge(const struct command *command, char **arguments)
{
    struct kar kar;
    bool yes = false;
    kar_begin(&kar, command, (struct flag[]){CONFIRM_FLAG(yes), {0}}, arguments);
    struct remote remote = kar_remote(&kar);
    struct inventory found = {0};
    if (inventory_add(&found, &remote, kar.application, FLOW_QUERY_REQUESTS) != EXIT_SUCCESS ||
        inventory_add(&found, &remote, kar.application, FLOW_QUERY_ACTORS) != EXIT_SUCCESS ||
        inventory_add_store(&found, &remote, kar.application) != EXIT_SUCCESS)
        return kar_end(&kar, EXIT_FAILURE);

    if (found.store == FLOW_STORE_ANY && !found.requests && !found.actors && !found.reminders)
        (void)fprintf(stderr, "The cluster has no state or request of an application %s.\n",
                      kar.application);
    const bool in_redis = erases_redis(&kar, found.store);
    char *data = describe_data(&found, in_redis);
    const bool agreed = confirm(command, yes,
                                "erase application %s: %" PRIu64 " unfinished request%s, %s, and "
                                "its subscriptions and failed list",
                                kar.application, found.requests, plural(found.requests), data);
    if (agreed) {
        const uint64_t dropped = erase(&kar, in_redis);
        printf("Erased %" PRIu64 " unfinished request%s, %s, and the subscriptions and failed "
               "list.\n",
               dropped, plural(dropped), data);
    }
    if (agreed && !in_redis && found.store == FLOW_STORE_REDIS)
        printf(
            "The state stays in Redis. To erase it, purge with -store redis -redis_host HOST.\n");
    free(data);
    return kar_end(&kar, agreed ? EXIT_SUCCESS : EXIT_FAILURE);
}

const struct command purge_command = {
    .name = "purge",
    .summary = "Erase an application's requests, state, reminders and subscriptions",
    .details = "Topics stay. State in Redis is erased only if the Redis flags are given.\n",
    .run = purge,
};

const struct command drain_command = {
    .name = "drain",
    .summary = "Drop an application's unfinished requests",
    .details = "Its state, reminders and subscriptions stay.\n",
    .run = drain,
};

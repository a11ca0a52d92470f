/* `keel purge` and `keel drain`. */
#include <stdlib.h>

#include "engine/report.h"
#include "tools/cli/kar_client.h"

static int clear(const struct command *command, char **arguments, bool all)
{
    struct kar kar;
    kar_begin(&kar, command, (struct flag[]){{0}}, arguments);
    const struct flow_record record = {
        .type = FLOW_CLEAR,
        .flags = FLOW_WANTS_ANSWER | (all ? FLOW_ALL : 0),
        .name = bytes_of_text(kar.application),
    };
    struct kar_client client;
    kar_client_open(&client, &kar, kar_member_options(&kar, false));
    const uint64_t dropped = kar_client_send(&client, &record)->removed;
    report(REPORT_INFO, "unfinished requests dropped: %llu", (unsigned long long)dropped);
    kar_client_close(&client);

    /* Only a member with the store can erase it, and joining with one records that choice again. */
    if (all && kar.store == KAR_STORE_REDIS) {
        kar_client_open(&client, &kar, kar_member_options(&kar, true));
        kar_client_purge_store(&client);
        kar_client_send(&client, &record);
        kar_client_close(&client);
    }
    return kar_end(&kar, EXIT_SUCCESS);
}

static int purge(const struct command *command, char **arguments)
{
    return clear(command, arguments, true);
}

static int drain(const struct command *command, char **arguments)
{
    return clear(command, arguments, false);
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

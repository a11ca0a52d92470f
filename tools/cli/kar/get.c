#include <stdio.h>
#include <stdlib.h>

#include "runtime/sidecar/format/json.h"
#include "runtime/sidecar/format/listing.h"
#include "tools/cli/kar/client.h"

static void put_state(struct buffer *out, struct kar_client *client, const char *type,
                      const char *id)
{
    const struct flow_query query = {
        .type = FLOW_QUERY_SCAN,
        .target = {FLOW_ACTOR, bytes_of_text(type), bytes_of_text(id)},
    };
    const struct reader pairs = kar_client_query(client, query);
    if (pairs.rest.size == 0) {
        buffer_printf(out, "Actor %s[%s] has no persisted state\n", type, id);
        return;
    }
    struct buffer state = {0};
    listing_put_state(&state, pairs);
    buffer_printf(out, "Persisted state of actor %s[%s]:\n", type, id);
    json_put_indented(out, buffer_bytes(&state));
    buffer_free(&state);
}

static void put_actors(struct buffer *out, struct kar_client *client, const char *type,
                       bool resident, bool json)
{
    const struct flow_query query = {
        .type = FLOW_QUERY_ACTORS,
        .flags = resident ? FLOW_PLACED_ONLY : 0,
        .target.type = bytes_of_text(type),
    };
    buffer_printf(out, "Listing all %s actor instances:\n", resident ? "memory-resident" : "known");
    listing_put_actors(out, kar_client_query(client, query), json);
}

static int get(const struct command *command, char **arguments)
{
    const char *subject = "actors", *type = "", *id = "", *format = "";
    bool resident = false;
    struct flag flags[] = {
        {"s", "actors|sidecars", "What to list", .text = &subject},
        {"t", "TYPE", "Only actors of this type", .text = &type},
        {"i", "ID", "With -t: print this actor's state", .text = &id},
        {"mr", NULL, "Only actors that are in memory", .on = &resident},
        {"o", "json", "Print JSON", .text = &format},
        {0},
    };
    struct kar kar;
    kar_begin(&kar, command, flags, arguments);
    const bool members = strcmp(subject, "sidecars") == 0 || strcmp(subject, "sidecar") == 0;
    if (!members && strcmp(subject, "actors") != 0 && strcmp(subject, "actor") != 0)
        kar_fatal("-s is '%s', but must be actors or sidecars", subject);
    const bool state = !members && *type && *id;
    const bool json = strcmp(format, "json") == 0 || strcmp(format, "application/json") == 0;

    struct kar_client client;
    struct buffer out = {0};
    kar_client_open(&client, &kar, kar_member_options(&kar, state));
    if (members)
        listing_put_members(
            &out, kar_client_query(&client, (struct flow_query){.type = FLOW_QUERY_MEMBERS}), json);
    else if (state)
        put_state(&out, &client, type, id);
    else
        put_actors(&out, &client, type, resident, json);
    kar_client_close(&client);

    kar_print(buffer_bytes(&out));
    if (out.data[out.size - 1] != '\n')
        putchar('\n');
    buffer_free(&out);
    return kar_end(&kar, EXIT_SUCCESS);
}

const struct command get_command = {
    .name = "get",
    .summary = "List an application's actors or sidecars, or print an actor's state",
    .run = get,
};

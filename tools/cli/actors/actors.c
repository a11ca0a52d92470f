/* keel actors, keel reminders */

#include "engine/base/quantity.h"
#include "tools/cli/actors/listing.h"

static int run(const struct command *command, char **arguments, const struct listing_part *part,
               struct flow_query query)
{
    struct listing listing = {.remote = remote_for(command)};
    struct flag flags[] = {
        LISTING_FLAGS(listing),
        LISTING_ACTOR_FLAGS(listing),
        REMOTE_FLAGS(listing.remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){0});
    return listing_run(&listing, part, query);
}

static bool add_actor(struct listing *listing, struct reader *rows)
{
    struct flow_actor_row row;
    if (!flow_take_actor_row(rows, &row))
        return false;
    if (listing->json) {
        json_t *object = json_of_target(row.application, &row.target);
        json_object_update_new(
            object, json_pack("{s:o, s:o, s:I, s:I, s:I}", "host", json_of_id(row.host), "holder",
                              json_of_id(row.holder), "queued", (json_int_t)row.queued, "keys",
                              (json_int_t)row.keys, "reminders", (json_int_t)row.reminders));
        listing_add_json(listing, object);
        return true;
    }
    struct grid *grid = &listing->grid;
    grid_target(grid, row.application, &row.target);
    grid_id(grid, row.host);
    grid_id(grid, row.holder);
    grid_cell(grid, "%s", number_text(row.queued).text);
    grid_cell(grid, "%s", number_text(row.keys).text);
    grid_cell(grid, "%s", number_text(row.reminders).text);
    return true;
}

static int list_actors(const struct command *command, char **arguments)
{
    static const struct listing_part actors = {
        .name = "actors",
        .headings = "APP|ACTOR|HOST|LOCK HOLDER|QUEUED|KEYS|REMINDERS",
        .add_row = add_actor,
    };
    return run(command, arguments, &actors, (struct flow_query){.type = FLOW_QUERY_ACTORS});
}

static bool add_reminder(struct listing *listing, struct reader *rows)
{
    struct flow_reminder_row row;
    if (!flow_take_reminder_row(rows, &row))
        return false;
    if (listing->json) {
        json_t *object = json_of_target(row.application, &row.target);
        json_object_update_new(
            object,
            json_pack("{s:o, s:o, s:I, s:I, s:I, s:o}", "name", json_of_bytes(row.id), "method",
                      json_of_bytes(row.method), "due_ms", (json_int_t)(row.due / MILLISECOND),
                      "period_ms", (json_int_t)(row.period / MILLISECOND), "firings",
                      (json_int_t)row.firings, "request", json_of_id(row.request)));
        listing_add_json(listing, object);
        return true;
    }
    struct grid *grid = &listing->grid;
    grid_target(grid, row.application, &row.target);
    grid_bytes(grid, row.id);
    grid_bytes(grid, row.method);
    grid_time(grid, row.due);
    grid_cell(grid, "%s", row.period ? duration_text(row.period).text : "-");
    grid_cell(grid, "%s", number_text(row.firings).text);
    grid_id(grid, row.request);
    return true;
}

static int list_reminders(const struct command *command, char **arguments)
{
    static const struct listing_part reminders = {
        .name = "reminders",
        .headings = "APP|ACTOR|NAME|METHOD|DUE|PERIOD|FIRINGS|UNFINISHED",
        .add_row = add_reminder,
    };
    return run(command, arguments, &reminders,
               (struct flow_query){.type = FLOW_QUERY_REMINDERS, .flags = FLOW_KEYS_ONLY});
}

const struct command actors_command = {
    .name = "actors",
    .summary = "List the actors that have a host, requests, state or reminders",
    .details = "KEYS counts the state that is kept in the log, and not that in Redis.\n",
    .run = list_actors,
};

const struct command reminders_command = {
    .name = "reminders",
    .summary = "List reminders",
    .details = "UNFINISHED is the request of a periodic reminder's last firing, while it lasts.\n",
    .run = list_reminders,
};

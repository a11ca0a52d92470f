/* keel members list|evict */
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "tools/cli/actors/listing.h"
#include "tools/cli/confirm.h"
#include "tools/cli/inventory.h"

static json_t *offers_json(struct bytes list, enum flow_kind kind)
{
    json_t *names = json_array();
    struct reader offers = reader_of(list);
    for (struct flow_target offer; flow_take_offer(&offers, &offer);)
        if (offer.kind == kind)
            json_array_append_new(names, json_of_bytes(offer.type));
    return names;
}

static json_t *member_json(const struct flow_member_row *row)
{
    static const char *const stores[] = {NULL, "log", "redis"};
    const struct flow_greeting *greeting = &row->greeting;
    json_t *object = json_pack(
        "{s:I, s:o, s:o, s:o, s:o, s:s?}", "member", (json_int_t)row->member, "application",
        json_of_bytes(greeting->application), "name", json_of_bytes(greeting->name), "types",
        offers_json(greeting->offers, FLOW_ACTOR), "services",
        offers_json(greeting->offers, FLOW_SERVICE), "store", stores[greeting->store]);
    json_object_update_new(object,
                           json_pack("{s:b, s:I, s:I, s:I}", "draining", row->draining, "actors",
                                     (json_int_t)row->actors, "running", (json_int_t)row->running,
                                     "sent", (json_int_t)row->sent));
    return object;
}

static void add_offers(struct grid *grid, struct bytes list)
{
    struct buffer names = {0};
    struct reader offers = reader_of(list);
    for (struct flow_target offer; flow_take_offer(&offers, &offer);) {
        put_text(&names, names.size ? ", " : "");
        put_bytes(&names, offer.type);
        put_text(&names, offer.kind == FLOW_SERVICE ? " (service)" : "");
    }
    grid_bytes(grid, buffer_bytes(&names));
    buffer_free(&names);
}

static bool add_member(struct listing *listing, struct reader *rows)
{
    struct flow_member_row row;
    if (!flow_take_member_row(rows, &row))
        return false;
    if (listing->json) {
        listing_add_json(listing, member_json(&row));
        return true;
    }
    struct grid *grid = &listing->grid;
    grid_id(grid, row.member);
    grid_bytes(grid, row.greeting.application);
    grid_bytes(grid, row.greeting.name);
    grid_cell(grid, "%s", row.draining ? "draining" : "live");
    grid_cell(grid, "%s", number_text(row.actors).text);
    grid_cell(grid, "%s", number_text(row.running).text);
    grid_cell(grid, "%s", number_text(row.sent).text);
    add_offers(grid, row.greeting.offers);
    return true;
}

static int list(const struct command *command, char **arguments)
{
    static const struct listing_part members = {
        .name = "members",
        .headings = "MEMBER|APP|NAME|STATE|ACTORS|RUNNING|SENT|HOSTS",
        .add_row = add_member,
    };
    struct listing listing = {.remote = remote_for(command)};
    struct flag flags[] = {LISTING_FLAGS(listing), REMOTE_FLAGS(listing.remote), {0}};
    flags_parse(command, flags, arguments, (struct operands){0});
    return listing_run(&listing, &members, (struct flow_query){.type = FLOW_QUERY_MEMBERS});
}

struct member_search {
    uint64_t member;
    bool found;
};

static void search_members(void *context, struct reader rows)
{
    struct member_search *search = context;
    for (struct flow_member_row row; flow_take_member_row(&rows, &row);)
        search->found |= row.member == search->member;
}

/* If there is no such member, the order itself says so. */
static bool confirm_eviction(struct remote *remote, uint64_t member, bool yes)
{
    struct member_search search = {.member = member};
    const struct flow_query query = {.type = FLOW_QUERY_MEMBERS};
    return inventory_walk(remote, query, search_members, &search) == EXIT_SUCCESS &&
           (!search.found || confirm(remote->command, yes,
                                     "stop member %s for good, and run its methods again elsewhere",
                                     number_text(member).text));
}

static int evict(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool json = false, yes = false;
    struct flag flags[] = {
        {"json", NULL, "Print one JSON object", .on = &json},
        CONFIRM_FLAG(yes),
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    uint64_t member;
    if (!parse_number(arguments[0], &member) || member == 0 || member > INT64_MAX)
        return command_misused(command, "'%s' is not a member's number; see `keel members list`",
                               arguments[0]);

    remote_open(&remote);
    const struct admin_request request = {ADMIN_EVICT, .subject = member};
    const int exit_code =
        confirm_eviction(&remote, member, yes) ? remote_ask(&remote, &request, NULL) : EXIT_FAILURE;
    remote_close(&remote);
    if (exit_code == EXIT_SUCCESS && json)
        print_json(json_pack("{s:I}", "evicted", (json_int_t)member));
    else if (exit_code == EXIT_SUCCESS)
        printf("Member %s is evicted.\n", number_text(member).text);
    return exit_code;
}

const struct command members_list_command = {
    .name = "members list",
    .summary = "List the processes that call or host actors",
    .details = "SENT counts a member's own requests that have not ended.\n",
    .run = list,
};

const struct command members_evict_command = {
    .name = "members evict",
    .operands = "MEMBER",
    .summary = "Fence a member, as if it had failed",
    .details = "Nothing more that it sends takes effect, and what it was running is retried\n"
               "elsewhere. It exits once it learns of this.\n",
    .run = evict,
};

/* keel requests list|show|retry|kill, and keel log pending, which lists the same from a directory
 */
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "runtime/node/node.h"
#include "tools/cli/actors/history.h"
#include "tools/cli/confirm.h"
#include "tools/cli/inventory.h"

static json_t *request_json(const struct flow_request_row *row)
{
    json_t *object = json_pack("{s:I, s:o}", "request", (json_int_t)row->request, "parent",
                               json_of_id(row->parent));
    json_object_update_new(object, json_of_target(row->application, &row->target));
    json_object_update_new(
        object,
        json_pack("{s:o, s:s, s:s, s:o, s:b, s:s?}", "method",
                  json_of_bytes(flow_step_name(row->action, row->method)), "origin",
                  flow_origin_name(row->origin), "state", flow_wait_name(row->wait), "waits_for",
                  json_of_id(row->waits_for), "holds_lock", row->holds_lock, "stopping",
                  row->abort_reason == FLOW_OK ? NULL : flow_outcome_name(row->abort_reason)));
    json_object_update_new(object, json_pack("{s:o, s:o, s:I, s:I, s:I, s:o}", "sender",
                                             json_of_id(row->sender), "host", json_of_id(row->host),
                                             "attempts", (json_int_t)row->attempts, "age_ms",
                                             (json_int_t)(row->age / MILLISECOND), "retry_in_ms",
                                             (json_int_t)(row->retry_in / MILLISECOND), "position",
                                             json_of_id(row->position)));
    return object;
}

static void add_wait(struct grid *grid, const struct flow_request_row *row)
{
    if (row->waits_for)
        grid_cell(grid, "request %s", number_text(row->waits_for).text);
    else if (row->wait == FLOW_WAIT_BACKOFF)
        grid_cell(grid, "%s", duration_text(row->retry_in).text);
    else if (row->wait == FLOW_WAIT_ROOM)
        grid_cell(grid, "room on a host");
    else if (row->wait == FLOW_WAIT_DECLINED)
        grid_cell(grid, "a host with its method");
    else
        grid_cell(grid, "%s", row->wait == FLOW_WAIT_HOST ? "a host" : "-");
}

static bool add_request(struct listing *listing, struct reader *rows)
{
    struct flow_request_row row;
    if (!flow_take_request_row(rows, &row))
        return false;
    if (listing->json) {
        listing_add_json(listing, request_json(&row));
        return true;
    }
    struct grid *grid = &listing->grid;
    grid_id(grid, row.request);
    grid_id(grid, row.parent);
    grid_target(grid, row.application, &row.target);
    grid_bytes(grid, flow_step_name(row.action, row.method));
    if (row.abort_reason == FLOW_OK)
        grid_cell(grid, "%s", flow_wait_name(row.wait));
    else
        grid_cell(grid, "%s, %s", flow_wait_name(row.wait), flow_outcome_name(row.abort_reason));
    add_wait(grid, &row);
    grid_cell(grid, "%s", row.holds_lock ? "held" : "-");
    grid_id(grid, row.host);
    grid_cell(grid, "%s", number_text(row.attempts).text);
    grid_cell(grid, "%s", duration_text(row.age).text);
    return true;
}

static bool add_deadlock(struct listing *listing, struct reader *rows)
{
    struct flow_pair row;
    if (!flow_take_pair(rows, &row))
        return false;
    if (listing->json)
        listing_add_json(listing, json_of_bytes(row.value));
    else
        grid_bytes(&listing->grid, row.value);
    return true;
}

static const struct listing_part requests = {
    .name = "requests",
    .headings = "REQUEST|PARENT|APP|TARGET|METHOD|STATE|WAITS FOR|LOCK|HOST|ATTEMPTS|AGE",
    .add_row = add_request,
};

static int list_all(struct listing *listing)
{
    static const struct listing_part deadlocks = {"deadlocks", "DEADLOCK", true, add_deadlock};
    int exit_code =
        listing_add(listing, &requests, (struct flow_query){.type = FLOW_QUERY_REQUESTS});
    if (exit_code == EXIT_SUCCESS)
        exit_code =
            listing_add(listing, &deadlocks, (struct flow_query){.type = FLOW_QUERY_DEADLOCKS});
    return listing_end(listing, exit_code);
}

static int list(const struct command *command, char **arguments)
{
    struct listing listing = {.remote = remote_for(command)};
    struct flag flags[] = {
        LISTING_FLAGS(listing),
        LISTING_ACTOR_FLAGS(listing),
        REMOTE_FLAGS(listing.remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){0});
    remote_open(&listing.remote);
    return list_all(&listing);
}

static int pending(const struct command *command, char **arguments)
{
    struct listing listing = {.remote = remote_for(command)};
    struct flag flags[] = {LISTING_FLAGS(listing), LISTING_ACTOR_FLAGS(listing), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});

    struct loop *loop = NULL;
    struct node *node = NULL;
    struct error error;
    int exit_code;
    if (loop_open(&(struct loop_options){0}, &loop, &error) < 0 ||
        node_replay(loop, arguments[0], &node, &error) < 0) {
        exit_code = command_failed(command, "%s", error.message);
    } else {
        listing.flow = node_flow(node);
        exit_code = list_all(&listing);
        node_close(node);
    }
    loop_close(loop);
    return exit_code;
}

/* ---- One request ---- */

/* `own` is a flag that only this command has, or all zeros. */
static uint64_t parse_request(const struct command *command, char **arguments,
                              struct remote *remote, bool *json, struct flag own)
{
    struct flag flags[] = {
        {"json", NULL, "Print one JSON object", .on = json},
        REMOTE_FLAGS(*remote),
        own,
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    uint64_t request;
    if (!parse_number(arguments[0], &request) || request == 0 || request > INT64_MAX)
        exit(command_misused(command, "'%s' is not a request's number; see `keel requests list`",
                             arguments[0]));
    return request;
}

static int show(const struct command *command, char **arguments)
{
    struct listing listing = {.remote = remote_for(command)};
    const struct flag application = {"app", "NAME", "Look only in this application",
                                     .text = &listing.application};
    const uint64_t request =
        parse_request(command, arguments, &listing.remote, &listing.json, application);
    remote_open(&listing.remote);
    struct listing_part stack = requests;
    stack.optional = true;
    int exit_code =
        listing_add(&listing, &stack, (struct flow_query){FLOW_QUERY_STACK, .request = request});
    if (exit_code == EXIT_SUCCESS && listing.count == 0) {
        exit_code =
            history_show_request(&listing.remote, listing.application, request, listing.json);
        listing.json = false; /* It has printed the object. */
    }
    return listing_end(&listing, exit_code);
}

static void name_first_request(void *context, struct reader rows)
{
    struct flow_request_row row;
    if (flow_take_request_row(&rows, &row))
        buffer_printf(context, "%.*s%s%.*s %.*s in application %.*s", BYTES_ARGS(row.target.type),
                      row.target.kind == FLOW_ACTOR ? "/" : "", BYTES_ARGS(row.target.id),
                      BYTES_ARGS(flow_step_name(row.action, row.method)),
                      BYTES_ARGS(row.application));
}

/* If there is no such request, the order itself says so. */
static bool confirm_kill(struct remote *remote, uint64_t request, bool yes)
{
    struct buffer name = {0};
    const struct flow_query query = {FLOW_QUERY_STACK, .request = request};
    const bool agreed =
        inventory_walk(remote, query, name_first_request, &name) == EXIT_SUCCESS &&
        (!name.size || confirm(remote->command, yes, "end request %s (%s) and its nested calls",
                               number_text(request).text, buffer_text(&name)));
    buffer_free(&name);
    return agreed;
}

static int order(const struct command *command, char **arguments, enum flow_record_type type,
                 const char *outcome)
{
    struct remote remote = remote_for(command);
    const bool kills = type == FLOW_KILL;
    bool json = false, yes = false;
    const uint64_t request =
        parse_request(command, arguments, &remote, &json,
                      kills ? (struct flag)CONFIRM_FLAG(yes) : (struct flag){0});
    remote_open(&remote);
    if (kills && !confirm_kill(&remote, request, yes)) {
        remote_close(&remote);
        return EXIT_FAILURE;
    }
    struct buffer record = {0};
    flow_put_record(&record, &(struct flow_record){type, .ticket.request = request});
    const int exit_code = remote_ask(
        &remote, &(struct admin_request){ADMIN_COMMAND, .body = buffer_bytes(&record)}, NULL);
    remote_close(&remote);
    buffer_free(&record);
    if (exit_code == EXIT_SUCCESS && json)
        print_json(json_pack("{s:I}", outcome, (json_int_t)request));
    else if (exit_code == EXIT_SUCCESS)
        printf("Request %s is %s.\n", number_text(request).text, outcome);
    return exit_code;
}

static int retry(const struct command *command, char **arguments)
{
    return order(command, arguments, FLOW_RETRY, "retried");
}

static int kill_request(const struct command *command, char **arguments)
{
    return order(command, arguments, FLOW_KILL, "killed");
}

const struct command requests_list_command = {
    .name = "requests list",
    .summary = "List unfinished requests, what each waits for, and deadlocks",
    .details = "The states are:\n"
               "  running      on its host, perhaps waiting for a nested call\n"
               "  queued       behind the request that holds its actor's lock\n"
               "  parked       until a member offers its type\n"
               "  declined     by every host of its type, until one has its method\n"
               "  interrupted  by a failure, and waiting for its nested calls to end\n"
               "  backoff      to be retried after a delay\n"
               "  repeat       of another request's idempotency key\n",
    .run = list,
};

const struct command requests_show_command = {
    .name = "requests show",
    .operands = "REQUEST",
    .summary = "Show a request, then its callers outwards, then its nested calls",
    .details = "Of a request that has ended, it shows each step as `keel history` does.\n",
    .run = show,
};

const struct command requests_retry_command = {
    .name = "requests retry",
    .operands = "REQUEST",
    .summary = "Retry a request that is backing off or declined, at once",
    .details = "To retry one that is running, evict its host with `keel members evict`.\n",
    .run = retry,
};

const struct command requests_kill_command = {
    .name = "requests kill",
    .operands = "REQUEST",
    .summary = "End a request, and answer its caller with an error",
    .details = "Its method and those nested in it are preempted, and keep their locks until they\n"
               "return. If one never does, evict its host with `keel members evict`.\n"
               "A declined request that nobody waits for moves to the failed list.\n",
    .run = kill_request,
};

const struct command log_pending_command = {
    .name = "log pending",
    .operands = "DIR",
    .summary = "List the unfinished requests in a data directory",
    .details =
        "As `keel requests list`, but rebuilt from the checkpoint and segments, which it only\n"
        "reads. The last few records there may not have committed. Ages are as of the last.\n",
    .run = pending,
};

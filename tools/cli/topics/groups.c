/* keel topics groups|forget */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "runtime/protocol/topics.h"
#include "tools/cli/confirm.h"
#include "tools/cli/output.h"
#include "tools/cli/remote.h"

static void print_as_json(struct reader rows)
{
    json_t *array = json_array();
    for (struct group_row row; topics_take_group_row(&rows, &row);)
        json_array_append_new(array,
                              json_pack("{so so sI sI sI}", "topic", json_of_bytes(row.topic),
                                        "group", json_of_bytes(row.group), "subscriptions",
                                        (json_int_t)row.subscriptions, "lag", (json_int_t)row.lag,
                                        "missed", (json_int_t)row.missed));
    print_json(array);
}

static void print_as_grid(struct reader rows)
{
    struct grid grid = grid_of("TOPIC|GROUP|SUBSCRIPTIONS|LAG|MISSED");
    for (struct group_row row; topics_take_group_row(&rows, &row);) {
        grid_bytes(&grid, row.topic);
        grid_bytes(&grid, row.group);
        grid_cell(&grid, "%" PRIu64, row.subscriptions);
        grid_cell(&grid, "%" PRIu64, row.lag);
        grid_cell(&grid, "%" PRIu64, row.missed);
    }
    grid_print(&grid);
}

/* Frees the request's body. */
static int ask(struct remote *remote, enum admin_verb verb, struct buffer *body,
               struct buffer *answer)
{
    const struct admin_request request = {.verb = verb, .body = buffer_bytes(body)};
    remote_open(remote);
    const int exit_code = remote_ask(remote, &request, answer);
    remote_close(remote);
    buffer_free(body);
    return exit_code;
}

static int list(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool json = false;
    struct flag flags[] = {
        {"json", NULL, "Print an array of objects", .on = &json},
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.most = 1});

    struct buffer question = {0}, answer = {0};
    topics_put_query(&question, &(struct topics_query){.type = TOPICS_QUERY_GROUPS,
                                                       .topic = bytes_of_text(arguments[0])});
    const int exit_code = ask(&remote, ADMIN_QUERY, &question, &answer);
    if (exit_code == EXIT_SUCCESS)
        (json ? print_as_json : print_as_grid)(reader_of(buffer_bytes(&answer)));
    buffer_free(&answer);
    return exit_code;
}

static int forget(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool yes = false;
    struct flag flags[] = {CONFIRM_FLAG(yes), REMOTE_FLAGS(remote), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    const struct topics_record record = {.type = TOPICS_FORGET, .key = bytes_of_text(arguments[0])};
    struct error error;
    if (topics_check_record(&record, &error) < 0)
        return command_misused(command, "%s", error.message);
    if (!confirm(command, yes, "drop the offsets of group %s, in every topic", arguments[0]))
        return EXIT_FAILURE;

    struct buffer body = {0};
    topics_put_head(&body, &record);
    const int exit_code = ask(&remote, ADMIN_COMMAND, &body, NULL);
    if (exit_code == EXIT_SUCCESS)
        puts("Dropped the group's offsets.");
    return exit_code;
}

const struct command topics_groups_command = {
    .name = "topics groups",
    .operands = "[TOPIC]",
    .summary = "List groups, with how many events each has yet to get, and has missed",
    .run = list,
};

const struct command topics_forget_command = {
    .name = "topics forget",
    .operands = "GROUP",
    .summary = "Drop a group's offsets",
    .details = "A group in which actors subscribe is refused.\n",
    .run = forget,
};

/* keel topics list|create|delete */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "tools/cli/confirm.h"
#include "tools/cli/output.h"
#include "tools/cli/topics/publisher.h"

static json_t *json_of_topic(const struct topic_row *row)
{
    return json_pack("{so sI sI sI sI sI sI sI sI}", "name", json_of_bytes(row->name), "partitions",
                     (json_int_t)row->partitions, "events", (json_int_t)row->records, "bytes",
                     (json_int_t)row->bytes, "subscriptions", (json_int_t)row->subscriptions,
                     "retention_ms", (json_int_t)topic_setting(&row->settings, TOPIC_RETENTION_MS),
                     "retention_bytes",
                     (json_int_t)topic_setting(&row->settings, TOPIC_RETENTION_BYTES), "held_bytes",
                     (json_int_t)row->held_bytes, "missed", (json_int_t)row->missed);
}

static void add_topic(struct grid *grid, const struct topic_row *row)
{
    const uint64_t ms = (uint64_t)topic_setting(&row->settings, TOPIC_RETENTION_MS);
    const int64_t bytes = topic_setting(&row->settings, TOPIC_RETENTION_BYTES);
    grid_bytes(grid, row->name);
    grid_cell(grid, "%" PRIu32, row->partitions);
    grid_cell(grid, "%" PRIu64, row->records);
    grid_cell(grid, "%s", size_text(row->bytes).text);
    grid_cell(grid, "%" PRIu64, row->subscriptions);
    grid_cell(grid, "%s",
              ms > NEVER / MILLISECOND ? "forever" : duration_text(ms * MILLISECOND).text);
    grid_cell(grid, "%s", bytes < 0 ? "-" : size_text((uint64_t)bytes).text);
    grid_cell(grid, "%s", row->held_bytes ? size_text(row->held_bytes).text : "-");
    grid_cell(grid, "%" PRIu64, row->missed);
}

static void print_topics(struct bytes answer, bool json)
{
    struct reader rows = reader_of(answer);
    struct topic_row row;
    if (json) {
        json_t *array = json_array();
        while (topics_take_topic_row(&rows, &row))
            json_array_append_new(array, json_of_topic(&row));
        print_json(array);
        return;
    }
    struct grid grid =
        grid_of("TOPIC|PARTITIONS|EVENTS|SIZE|SUBSCRIPTIONS|RETENTION|LIMIT|HELD|MISSED");
    while (topics_take_topic_row(&rows, &row))
        add_topic(&grid, &row);
    grid_print(&grid);
}

/* Appends the row of the topic, if it exists, or with null those of all. Returns the exit code. */
static int fetch_topics(struct remote *remote, const char *topic, struct buffer *answer)
{
    struct buffer question = {0};
    topics_put_query(&question, &(struct topics_query){.type = TOPICS_QUERY_TOPICS,
                                                       .topic = bytes_of_text(topic)});
    const struct admin_request request = {.verb = ADMIN_QUERY, .body = buffer_bytes(&question)};
    remote_open(remote);
    const int exit_code = remote_ask(remote, &request, answer);
    remote_close(remote);
    buffer_free(&question);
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

    struct buffer answer = {0};
    int exit_code = fetch_topics(&remote, arguments[0], &answer);
    if (exit_code == EXIT_SUCCESS && arguments[0] && !answer.size)
        exit_code = command_failed(command, "there is no such topic");
    if (exit_code == EXIT_SUCCESS)
        print_topics(buffer_bytes(&answer), json);
    buffer_free(&answer);
    return exit_code;
}

/* `unchanged` is why the record may have had no effect, and `done` what it did otherwise. */
static int change(struct remote *remote, const struct topics_record *record, const char *done,
                  const char *unchanged)
{
    struct error error;
    if (topics_check_record(record, &error) < 0)
        return command_misused(remote->command, "%s", error.message);
    struct publisher publisher;
    publisher_open(&publisher, remote);
    publisher_send(&publisher, record);
    if (!publisher_close(&publisher))
        return command_failed(remote->command, "%s", publisher.failure.message);
    if (!publisher.added && !publisher.removed)
        return command_failed(remote->command, "topic %.*s %s", BYTES_ARGS(record->topic),
                              unchanged);
    printf("%s topic %.*s.\n", done, BYTES_ARGS(record->topic));
    return EXIT_SUCCESS;
}

static int create(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    uint64_t partitions = 1, limit = 0, duration = 0;
    const char *retention = NULL;
    struct flag flags[] = {
        {"partitions", "N", "How many", .number = &partitions, .least = 1,
         .most = TOPIC_PARTITIONS_MAX},
        {"retention", "DURATION|forever", "How long to keep an event; a week unless given",
         .text = &retention},
        {"retention-size", "SIZE", "How much to keep of each partition", .bytes = &limit,
         .least = 1, .most = INT64_MAX},
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    const bool forever = retention && strcmp(retention, "forever") == 0;
    if (retention && !forever && !parse_duration(retention, &duration))
        return command_misused(command, "--retention is a duration such as 12h or 30d, or forever");

    struct topics_record record = {
        .type = TOPICS_CREATE,
        .topic = bytes_of_text(arguments[0]),
        .partitions = (uint32_t)partitions,
    };
    const int64_t ms = forever ? TOPIC_UNLIMITED : (int64_t)(duration / MILLISECOND);
    if (retention)
        topic_settings_set(&record.settings, TOPIC_RETENTION_MS, ms, NULL);
    if (limit)
        topic_settings_set(&record.settings, TOPIC_RETENTION_BYTES, (int64_t)limit, NULL);
    return change(&remote, &record, "Created", "exists already");
}

static int delete_topic(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool yes = false;
    struct flag flags[] = {CONFIRM_FLAG(yes), REMOTE_FLAGS(remote), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    const struct topics_record record = {.type = TOPICS_DELETE,
                                         .topic = bytes_of_text(arguments[0])};
    struct error error;
    if (topics_check_record(&record, &error) < 0)
        return command_misused(command, "%s", error.message);

    struct buffer answer = {0};
    int exit_code = fetch_topics(&remote, arguments[0], &answer);
    struct reader rows = reader_of(buffer_bytes(&answer));
    struct topic_row row = {0};
    if (exit_code == EXIT_SUCCESS && !topics_take_topic_row(&rows, &row))
        exit_code = command_failed(command, "topic %s does not exist", arguments[0]);
    buffer_free(&answer);
    if (exit_code != EXIT_SUCCESS ||
        !confirm(command, yes, "delete topic %s, with %" PRIu64 " event%s (%s) and its offsets",
                 arguments[0], row.records, plural(row.records), size_text(row.bytes).text))
        return EXIT_FAILURE;
    exit_code = change(&remote, &record, "Deleted", "does not exist");
    if (exit_code == EXIT_SUCCESS)
        printf("It held %" PRIu64 " event%s.\n", row.records, plural(row.records));
    return exit_code;
}

const struct command topics_list_command = {
    .name = "topics list",
    .operands = "[TOPIC]",
    .summary = "List topics, with their sizes and retention",
    .run = list,
};

const struct command topics_create_command = {
    .name = "topics create",
    .operands = "TOPIC",
    .summary = "Create a topic",
    .run = create,
};

const struct command topics_delete_command = {
    .name = "topics delete",
    .operands = "TOPIC",
    .summary = "Delete a topic, with its events and offsets",
    .details = "Its subscriptions stay, and go on if it is created again.\n",
    .run = delete_topic,
};

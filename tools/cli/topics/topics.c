/* keel topics list|create|alter|delete */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/text.h"
#include "tools/cli/confirm.h"
#include "tools/cli/output.h"
#include "tools/cli/retention.h"
#include "tools/cli/topics/publisher.h"

/* Retention applies only if the cleanup policy says so. */
static int64_t retention_of(const struct topic_row *row, enum topic_setting setting)
{
    return topic_deletes(&row->settings) ? topic_setting(&row->settings, setting) : TOPIC_UNLIMITED;
}

static json_t *json_of_topic(const struct topic_row *row)
{
    return json_pack("{so sI sI sI sI sI sI sI sI sb}", "name", json_of_bytes(row->name),
                     "partitions", (json_int_t)row->partitions, "events", (json_int_t)row->records,
                     "bytes", (json_int_t)row->bytes, "subscriptions",
                     (json_int_t)row->subscriptions, "retention_ms",
                     (json_int_t)retention_of(row, TOPIC_RETENTION_MS), "retention_bytes",
                     (json_int_t)retention_of(row, TOPIC_RETENTION_BYTES), "held_bytes",
                     (json_int_t)row->held_bytes, "missed", (json_int_t)row->missed, "compacted",
                     topic_compacts(&row->settings));
}

static void add_topic(struct grid *grid, const struct topic_row *row)
{
    const uint64_t ms = (uint64_t)retention_of(row, TOPIC_RETENTION_MS);
    const int64_t bytes = retention_of(row, TOPIC_RETENTION_BYTES);
    grid_bytes(grid, row->name);
    grid_cell(grid, "%" PRIu32, row->partitions);
    grid_cell(grid, "%" PRIu64, row->records);
    grid_cell(grid, "%s", size_text(row->bytes).text);
    grid_cell(grid, "%" PRIu64, row->subscriptions);
    grid_cell(grid, "%s%s",
              ms > NEVER / MILLISECOND ? "forever" : duration_text(ms * MILLISECOND).text,
              topic_compacts(&row->settings) ? ",compacted" : "");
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

/* `unchanged` is why the record may have had no effect, if it can, and `done` what it did
 * otherwise. */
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
    if (unchanged && !publisher.added && !publisher.removed)
        return command_failed(remote->command, "topic %.*s %s", BYTES_ARGS(record->topic),
                              unchanged);
    printf("%s topic %.*s.\n", done, BYTES_ARGS(record->topic));
    return EXIT_SUCCESS;
}

static int create(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    uint64_t partitions = 1;
    const char *time = NULL, *size = NULL;
    bool compact = false;
    struct flag flags[] = {
        {"partitions", "N", "How many", .number = &partitions, .least = 1,
         .most = TOPIC_PARTITIONS_MAX},
        {"retention", "DURATION|forever", "How long to keep an event; a week unless given",
         .text = &time},
        {"retention-size", "SIZE|unlimited", "How much to keep of each partition", .text = &size},
        {"compact", NULL,
         "Keep only each key's latest event; for ever, unless a retention is given",
         .on = &compact},
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    struct topics_record record = {
        .type = TOPICS_CREATE,
        .topic = bytes_of_text(arguments[0]),
        .partitions = (uint32_t)partitions,
    };
    if (compact)
        CHECK(topic_settings_parse(&record.settings, BYTES("cleanup.policy"),
                                   time || size ? BYTES("compact,delete") : BYTES("compact"),
                                   NULL) == 0);
    if (compact && size && !time)
        time = "forever";
    const int exit_code = parse_retention(command, "--retention", time, size, &record.settings);
    return exit_code ? exit_code : change(&remote, &record, "Created", "exists already");
}

/* Fills in all of the row but its name. Returns the exit code. */
static int find_topic(struct remote *remote, const char *topic, struct topic_row *row)
{
    struct error error;
    if (topic_check_name(bytes_of_text(topic), &error) < 0)
        return command_misused(remote->command, "%s", error.message);
    struct buffer answer = {0};
    int exit_code = fetch_topics(remote, topic, &answer);
    struct reader rows = reader_of(buffer_bytes(&answer));
    if (exit_code == EXIT_SUCCESS && !topics_take_topic_row(&rows, row))
        exit_code = command_failed(remote->command, "topic %s does not exist", topic);
    row->name = (struct bytes){0};
    buffer_free(&answer);
    return exit_code;
}

static bool keeps_less(const struct topic_settings *changes, const struct topic_settings *now,
                       enum topic_setting setting)
{
    /* Unsigned, so that TOPIC_UNLIMITED is the most. */
    return (changes->given >> setting & 1) &&
           (uint64_t)changes->values[setting] < (uint64_t)topic_setting(now, setting);
}

static int apply_alteration(struct remote *remote, struct topics_record *record, bool yes,
                            const struct topic_row *row)
{
    const bool shortens = keeps_less(&record->settings, &row->settings, TOPIC_RETENTION_MS) ||
                          keeps_less(&record->settings, &row->settings, TOPIC_RETENTION_BYTES);
    if (record->partitions && record->partitions < row->partitions)
        return command_failed(remote->command,
                              "topic %.*s has %" PRIu32 " partitions, and none can be removed",
                              BYTES_ARGS(record->topic), row->partitions);
    if (record->settings.given && !topic_deletes(&row->settings))
        return command_failed(remote->command,
                              "topic %.*s has no retention; add \"delete\" to its cleanup.policy "
                              "with Kafka's tools",
                              BYTES_ARGS(record->topic));
    if (shortens && row->records &&
        !confirm(remote->command, yes,
                 "drop those of the %" PRIu64 " event%s (%s) of topic %.*s that are beyond the "
                 "new retention",
                 row->records, plural(row->records), size_text(row->bytes).text,
                 BYTES_ARGS(record->topic)))
        return EXIT_FAILURE;

    const int exit_code = record->settings.given
                              ? change(remote, record, "Set the retention of", NULL)
                              : EXIT_SUCCESS;
    record->type = TOPICS_GROW;
    if (exit_code == EXIT_SUCCESS && record->partitions > row->partitions)
        return change(remote, record, "Added partitions to", NULL);
    return exit_code;
}

static int alter(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    uint64_t partitions = 0;
    const char *time = NULL, *size = NULL;
    bool yes = false;
    struct flag flags[] = {
        {"partitions", "N", "How many it is to have in all", .number = &partitions, .least = 1,
         .most = TOPIC_PARTITIONS_MAX},
        {"retention", "DURATION|forever", "How long to keep an event", .text = &time},
        {"retention-size", "SIZE|unlimited", "How much to keep of each partition", .text = &size},
        CONFIRM_FLAG(yes),
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    if (!partitions && !time && !size)
        return command_misused(command, "give --retention, --retention-size or --partitions");
    struct topics_record record = {
        .type = TOPICS_CONFIGURE,
        .topic = bytes_of_text(arguments[0]),
        .partitions = (uint32_t)partitions,
    };
    struct topic_row row = {0};
    int exit_code = parse_retention(command, "--retention", time, size, &record.settings);
    if (exit_code == EXIT_SUCCESS)
        exit_code = find_topic(&remote, arguments[0], &row);
    return exit_code ? exit_code : apply_alteration(&remote, &record, yes, &row);
}

static int delete_topic(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool yes = false;
    struct flag flags[] = {CONFIRM_FLAG(yes), REMOTE_FLAGS(remote), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    const struct topics_record record = {.type = TOPICS_DELETE,
                                         .topic = bytes_of_text(arguments[0])};
    struct topic_row row = {0};
    int exit_code = find_topic(&remote, arguments[0], &row);
    if (exit_code != EXIT_SUCCESS)
        return exit_code;
    if (!confirm(command, yes, "delete topic %s, with %" PRIu64 " event%s (%s) and its offsets",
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

const struct command topics_alter_command = {
    .name = "topics alter",
    .operands = "TOPIC",
    .summary = "Change a topic's retention, or add partitions",
    .details =
        "What is not given stays as it is. With more partitions, a key's later events may go\n"
        "to another one than its earlier events.\n",
    .run = alter,
};

const struct command topics_delete_command = {
    .name = "topics delete",
    .operands = "TOPIC",
    .summary = "Delete a topic, with its events and offsets",
    .details = "Its subscriptions stay, and go on if it is created again.\n",
    .run = delete_topic,
};

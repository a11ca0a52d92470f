/* keel consume: a topic onto standard output. It does not join the cluster, so a reader of the
 * output may take as long as it likes. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "net/kafka/records.h"
#include "runtime/protocol/topics.h"
#include "tools/cli/output.h"
#include "tools/cli/remote.h"

#define POLL_WAIT (2 * SECOND) /* Less than the time that a request gets by default. */

struct offset_range {
    uint64_t next, end;
};

struct consuming {
    struct remote remote;
    struct bytes topic;
    const char *from, *key_separator;
    uint64_t only, left;
    bool follow, json;

    struct offset_range *ranges; /* By partition. */
    size_t range_count, range_capacity;
    struct buffer answer;
    struct expander expander;
    struct error error;
};

static int ask(struct consuming *consuming, struct topics_query query)
{
    struct buffer question = {0};
    query.topic = consuming->topic;
    topics_put_query(&question, &query);
    const struct admin_request request = {.verb = ADMIN_QUERY, .body = buffer_bytes(&question)};
    consuming->answer.size = 0;
    const int status = admin_ask(consuming->remote.loop, &consuming->remote.options, &request,
                                 &consuming->answer, &consuming->error);
    buffer_free(&question);
    return status;
}

static struct offset_range first_range(const struct consuming *consuming,
                                       const struct partition_row *row)
{
    struct offset_range range = {.next = row->start,
                                 .end = consuming->follow ? UINT64_MAX : row->stable};
    uint64_t offset;
    if (strcmp(consuming->from, "end") == 0)
        range.next = row->stable;
    else if (parse_number(consuming->from, &offset))
        range.next = min_u64(offset, row->end); /* If it has expired, the first read says so. */
    return range;
}

/* At first, and whenever a read has found nothing: partitions may have come, or events expired. */
static int survey(struct consuming *consuming)
{
    const int status = ask(consuming, (struct topics_query){.type = TOPICS_QUERY_PARTITIONS});
    const bool first = consuming->range_count == 0;
    struct reader rows = reader_of(buffer_bytes(&consuming->answer));
    struct partition_row row;
    for (size_t i = 0; status == 0 && topics_take_partition_row(&rows, &row); i++) {
        if (i == consuming->range_count) {
            consuming->ranges = must_grow(consuming->ranges, &consuming->range_capacity,
                                          ++consuming->range_count, sizeof *consuming->ranges);
            consuming->ranges[i] =
                first ? first_range(consuming, &row)
                      : (struct offset_range){.end = consuming->follow ? UINT64_MAX : 0};
        }
        if (consuming->only != UINT64_MAX && consuming->only != i)
            consuming->ranges[i].end = 0;
        else if (row.start >= consuming->ranges[i].end)
            consuming->ranges[i].next = row.start;
    }
    if (status == 0 && consuming->only != UINT64_MAX && consuming->only >= consuming->range_count)
        return fail(&consuming->error, -ENOENT, "the topic has only partitions 0 to %zu",
                    consuming->range_count - 1);
    return status;
}

static json_t *json_of_field(struct bytes field)
{
    return field.data ? json_of_bytes(field) : json_null();
}

static void print_bytes(struct bytes bytes)
{
    if (bytes.size)
        fwrite(bytes.data, 1, bytes.size, stdout);
}

static void print_event(const struct consuming *consuming, uint32_t partition,
                        const struct kafka_record *event)
{
    if (consuming->json) {
        print_json(json_pack("{sI sI sI so so}", "partition", (json_int_t)partition, "offset",
                             (json_int_t)event->offset, "timestamp_ms",
                             (json_int_t)event->timestamp, "key", json_of_field(event->key),
                             "value", json_of_field(event->value)));
        return;
    }
    if (consuming->key_separator) {
        print_bytes(event->key);
        fputs(consuming->key_separator, stdout);
    }
    print_bytes(event->value);
    putchar('\n');
}

static int print_item(struct consuming *consuming, struct topics_item item)
{
    const uint32_t partition = item.place.partition;
    if (partition >= consuming->range_count)
        return -EPROTO;
    struct offset_range *range = &consuming->ranges[partition];
    if (item.place.offset > range->next)
        fprintf(stderr,
                "Offsets %" PRIu64 " to %" PRIu64 " of partition %" PRIu32
                " expired, or were lost.\n",
                range->next, item.place.offset - 1, partition);
    range->next = item.place.offset;

    while (item.bytes.size) {
        struct kafka_batch batch;
        struct kafka_cursor cursor;
        if (kafka_batch_take_fetched(&item.bytes, &batch) < 0 ||
            kafka_cursor_open(&cursor, &batch, &consuming->expander) < 0)
            return -EPROTO;
        for (struct kafka_record event; kafka_cursor_next(&cursor, &event);) {
            if ((uint64_t)event.offset < range->next || !consuming->left)
                continue;
            range->next = (uint64_t)event.offset + 1;
            if (range->next <= range->end && !batch.control) {
                print_event(consuming, partition, &event);
                consuming->left--;
            }
        }
        if (cursor.reader.failed)
            return -EPROTO;
    }
    return 0;
}

static int read_more(struct consuming *consuming, struct bytes places)
{
    const struct topics_query query = {
        .type = TOPICS_QUERY_READ,
        .wait = consuming->follow ? POLL_WAIT : 0,
        .places = places,
    };
    const int status = ask(consuming, query);
    if (status < 0)
        return status;
    if (!consuming->answer.size)
        return survey(consuming);
    struct reader items = reader_of(buffer_bytes(&consuming->answer));
    for (struct topics_item item; topics_take_item(&items, &item);) {
        if (print_item(consuming, item) < 0)
            return fail(&consuming->error, -EPROTO, "the cluster sent a malformed batch");
    }
    if (fflush(stdout) != 0)
        return fail(&consuming->error, -errno, "cannot write the output: %s", strerror(errno));
    return 0;
}

/* A follower outlasts changes of leader, and a cluster that is away for a while. */
static bool will_pass(const struct consuming *consuming, int status)
{
    return consuming->follow && (status == -EHOSTUNREACH || status == -EAGAIN ||
                                 status == -ETIMEDOUT || status == -EREMOTE);
}

static int consume(struct consuming *consuming)
{
    struct buffer places = {0};
    int status = survey(consuming);
    consuming->remote.options.keeps_trying = true;
    if (consuming->remote.options.timeout)
        consuming->remote.options.timeout += POLL_WAIT;
    while (status == 0 && consuming->left) {
        places.size = 0;
        for (uint32_t i = 0; i < consuming->range_count; i++) {
            if (consuming->ranges[i].next < consuming->ranges[i].end)
                topics_put_place(&places, (struct topic_place){i, consuming->ranges[i].next});
        }
        if (!places.size)
            break;
        status = read_more(consuming, buffer_bytes(&places));
        if (will_pass(consuming, status)) {
            fprintf(stderr, "Still trying: %s\n", consuming->error.message);
            status = 0;
        }
    }
    buffer_free(&places);
    return status;
}

static int run(const struct command *command, char **arguments)
{
    struct consuming consuming = {.remote = remote_for(command), .from = "start"};
    struct flag flags[] = {
        {"partition", "N", "Read only this one", .number = &consuming.only,
         .most = TOPIC_PARTITIONS_MAX - 1},
        {"count", "N", "Stop after so many events", .number = &consuming.left},
        {"from", "start|end|OFFSET", "Where to begin in each partition", .text = &consuming.from},
        {"follow", NULL, "At the end, wait for more", .on = &consuming.follow},
        {"key-separator", "TEXT", "Print the key and this before each event",
         .text = &consuming.key_separator},
        {"json", NULL, "Print an object for each event, with its place, time and key",
         .on = &consuming.json},
        REMOTE_FLAGS(consuming.remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    consuming.only = flags[0].given ? consuming.only : UINT64_MAX;
    consuming.left = flags[1].given ? consuming.left : UINT64_MAX;
    consuming.topic = bytes_of_text(arguments[0]);
    if (topic_check_name(consuming.topic, &consuming.error) < 0)
        return command_misused(command, "%s", consuming.error.message);
    if (strcmp(consuming.from, "start") != 0 && strcmp(consuming.from, "end") != 0 &&
        !parse_number(consuming.from, &(uint64_t){0}))
        return command_misused(command, "--from is start, end or an offset");

    remote_open(&consuming.remote);
    const int status = consume(&consuming);
    remote_close(&consuming.remote);
    free(consuming.ranges);
    buffer_free(&consuming.answer);
    expander_free(&consuming.expander);
    return status < 0 ? command_failed(command, "%s", consuming.error.message) : EXIT_SUCCESS;
}

const struct command consume_command = {
    .name = "consume",
    .operands = "TOPIC",
    .summary = "Print a topic's events, one on each line",
    .details =
        "It reads from the start to the present end, and belongs to no group. Events are in\n"
        "order within each partition.\n",
    .run = run,
};

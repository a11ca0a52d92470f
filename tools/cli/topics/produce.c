/* keel produce: standard input into a topic. */
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/base/text.h"
#include "tools/cli/topics/publisher.h"

enum { READ_BYTES = 64 * 1024 };

struct producing {
    struct publisher publisher;
    struct topics_record event; /* What all have in common. */
    struct bytes key_separator;
    bool whole;

    struct buffer input; /* Read, and not published yet. */
    size_t searched;     /* How much of it is known to have no line ending. */
    uint64_t line;
    bool after_return;
};

#define FAIL(producing, ...) (fail(&(producing)->publisher.failure, __VA_ARGS__) == 0)

/* ---- Input ---- */

static void on_readable(struct watch *watch, unsigned poll_events)
{
}

/* Keeps the loop turning meanwhile, or the cluster would take us for dead. */
static bool await_input(struct publisher *publisher)
{
    struct loop *loop = publisher->remote->loop;
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
    loop_turn(loop, 0);
    if (poll(&input, 1, 0) == 0) {
        struct watch watch = {.ready = on_readable};
        watch_start(loop, &watch, STDIN_FILENO, POLLIN);
        while (!publisher->failure.code && poll(&input, 1, 0) == 0)
            loop_turn(loop, NEVER);
        watch_stop(loop, &watch);
    }
    return !publisher->failure.code;
}

static bool read_input(struct producing *producing, bool *ended)
{
    if (!await_input(&producing->publisher))
        return false;
    const ssize_t size =
        read(STDIN_FILENO, buffer_reserve(&producing->input, READ_BYTES), READ_BYTES);
    if (size < 0)
        return errno == EINTR || errno == EAGAIN ||
               FAIL(producing, -errno, "cannot read the input: %s", strerror(errno));
    producing->input.size += (size_t)size;
    *ended = size == 0;
    return true;
}

/* ---- Events ---- */

static bool check_size(struct producing *producing, size_t size)
{
    const size_t limit = member_payload_max(producing->publisher.member);
    if (size <= limit)
        return true;
    if (producing->whole)
        return FAIL(producing, -EMSGSIZE, "the input is over the limit of %zu bytes", limit);
    return FAIL(producing, -EMSGSIZE, "line %" PRIu64 " is over the limit of %zu bytes",
                producing->line, limit);
}

static bool publish_line(struct producing *producing, struct bytes line)
{
    struct topics_record event = producing->event;
    const struct bytes separator = producing->key_separator;
    if (memchr(line.data, 0, line.size))
        return FAIL(producing, -EILSEQ,
                    "line %" PRIu64 " has a zero byte; give text as UTF-8, or bytes with --whole",
                    producing->line);
    event.body = line;
    if (separator.size) {
        const uint8_t *at = memmem(line.data, line.size, separator.data, separator.size);
        if (!at)
            return FAIL(producing, -EINVAL, "line %" PRIu64 " lacks the key separator",
                        producing->line);
        event.flags |= TOPICS_KEYED;
        event.key = bytes_of(line.data, (size_t)(at - line.data));
        event.body = bytes_after(line, event.key.size + separator.size);
    }
    return check_size(producing, line.size) && publisher_send(&producing->publisher, &event);
}

static bool publish_lines(struct producing *producing, bool ended)
{
    struct buffer *text = &producing->input;
    if (ended)
        put_u8(text, '\n');
    size_t start = 0;
    for (size_t i = producing->searched; i < text->size; i++) {
        const uint8_t byte = text->data[i];
        const bool completes_crlf = byte == '\n' && producing->after_return;
        producing->after_return = byte == '\r';
        if (byte != '\n' && byte != '\r')
            continue;
        if (i > start && !publish_line(producing, bytes_of(text->data + start, i - start)))
            return false;
        producing->line += !completes_crlf;
        start = i + 1;
    }
    if (start)
        buffer_consume(text, start);
    producing->searched = text->size;
    return check_size(producing, text->size);
}

static bool publish_whole(struct producing *producing, bool ended)
{
    producing->event.body = buffer_bytes(&producing->input);
    return check_size(producing, producing->input.size) &&
           (!ended || publisher_send(&producing->publisher, &producing->event));
}

static void publish_input(struct producing *producing)
{
    for (bool ended = false, going = true; going && !ended;) {
        going =
            read_input(producing, &ended) &&
            (producing->whole ? publish_whole(producing, ended) : publish_lines(producing, ended));
    }
}

static bool ensure_topic(struct publisher *publisher, struct bytes topic)
{
    const struct topics_record create = {.type = TOPICS_CREATE, .topic = topic, .partitions = 1};
    if (!publisher_send(publisher, &create) || !publisher_flush(publisher))
        return false;
    if (publisher->added)
        fprintf(stderr, "Created topic %.*s, with one partition.\n", BYTES_ARGS(topic));
    publisher->succeeded = 0;
    return true;
}

static int run(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    struct producing producing = {.line = 1};
    const char *key = NULL, *separator = NULL;
    uint64_t partition = 0;
    struct flag flags[] = {
        {"partition", "N", "Send everything here, and not by key", .number = &partition,
         .most = TOPIC_PARTITIONS_MAX - 1},
        {"key", "TEXT", "The key of every event", .text = &key},
        {"key-separator", "TEXT", "Each line is a key, this, and the event", .text = &separator},
        {"whole", NULL, "All the input is one event, byte for byte", .on = &producing.whole},
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    if (separator && (!*separator || key || producing.whole))
        return command_misused(command, "--key-separator needs text, and no --key or --whole");
    producing.key_separator = bytes_of_text(separator);
    producing.event = (struct topics_record){
        .type = TOPICS_PUBLISH,
        .flags = (key ? TOPICS_KEYED : 0) | (flags[0].given ? TOPICS_PLACED : 0),
        .topic = bytes_of_text(arguments[0]),
        .partition = (uint32_t)partition,
        .key = bytes_of_text(key),
    };
    struct error error;
    if (topics_check_record(&producing.event, &error) < 0)
        return command_misused(command, "%s", error.message);

    struct publisher *publisher = &producing.publisher;
    publisher_open(publisher, &remote);
    if (ensure_topic(publisher, producing.event.topic))
        publish_input(&producing);
    buffer_free(&producing.input);
    if (publisher_close(publisher))
        return EXIT_SUCCESS;
    if (!publisher->succeeded)
        return command_failed(command, "%s", publisher->failure.message);
    return command_failed(command, "%s (events published before that: %" PRIu64 ")",
                          publisher->failure.message, publisher->succeeded);
}

const struct command produce_command = {
    .name = "produce",
    .operands = "TOPIC",
    .summary = "Publish each line of standard input as an event",
    .details = "It creates the topic if there is none, and succeeds once every event is durable.\n"
               "Line endings and empty lines are dropped. All other bytes pass unchanged.\n",
    .run = run,
};

#include "tests/engine/rig.h"

#include <arpa/inet.h>
#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/io/internal.h"

static enum loop_kind kind;
static size_t descriptors_before;

static size_t count_descriptors(void)
{
    DIR *directory = opendir("/proc/self/fd");
    CHECK(directory);
    size_t count = 0;
    while (readdir(directory))
        count++;
    closedir(directory);
    return count;
}

struct loop *rig_open(struct loop_options options)
{
    options.kind = kind;
    struct loop *loop = NULL;
    assert_int_equal(loop_open(&options, &loop, NULL), 0);
    return loop;
}

int rig_setup(void **state)
{
    descriptors_before = count_descriptors();
    *state = rig_open((struct loop_options){0});
    return 0;
}

int rig_teardown(void **state)
{
    loop_close(*state);
    assert_int_equal(count_descriptors(), descriptors_before);
    return 0;
}

int rig_run(const struct CMUnitTest *tests, size_t count)
{
    kind = LOOP_EPOLL;
    const int failed = _cmocka_run_group_tests("epoll", tests, count, NULL, NULL);

    kind = LOOP_IO_URING;
    struct loop *loop = NULL;
    struct error error;
    if (loop_open(&(struct loop_options){.kind = kind}, &loop, &error) < 0) {
        print_message("skipped: %s\n", error.message);
        return failed;
    }
    loop_close(loop);
    return failed + _cmocka_run_group_tests("io_uring", tests, count, NULL, NULL);
}

bool rig_turn(struct loop *loop, uint64_t deadline)
{
    loop_turn(loop, deadline);
    assert_true(loop_now(loop) < deadline);
    return true;
}

size_t rig_idle(struct loop *loop, uint64_t duration)
{
    size_t turns = 0;
    for (const uint64_t end = loop_clock(loop) + duration; loop_clock(loop) < end; turns++)
        loop_turn(loop, end);
    return turns;
}

static void connected(void *context)
{
    ((struct probe *)context)->connected = true;
}

static void received(void *context, struct bytes data)
{
    struct probe *probe = context;
    assert_false(probe->ended);
    probe->received_bytes += data.size;
    if (probe->echoes)
        put_bytes(stream_output(probe->stream), data);
    else if (!probe->discards)
        put_bytes(&probe->input, data);
}

static void drained(void *context)
{
    struct probe *probe = context;
    assert_int_equal(stream_backlog(probe->stream), 0);
    probe->drained_count++;
}

static void ended(void *context, int status)
{
    struct probe *probe = context;
    assert_false(probe->ended);
    probe->ended = true;
    probe->status = status;
}

void probe_attach(struct probe *probe, struct stream *stream)
{
    static const struct stream_handler handler = {connected, received, drained, ended};
    *probe = (struct probe){.stream = stream};
    stream_attach(stream, &handler, probe);
}

void probe_close(struct probe *probe)
{
    stream_close(probe->stream);
    probe->stream = NULL;
    buffer_free(&probe->input);
}

static void accepted(void *context, struct stream *stream)
{
    struct server *server = context;
    server->streams =
        must_grow(server->streams, &server->capacity, server->count + 1, sizeof(struct stream *));
    server->streams[server->count++] = stream;
}

void server_open(struct server *server, struct loop *loop, const char *host)
{
    *server = (struct server){0};
    (void)snprintf(server->address, sizeof server->address, "%s:0", host);
    CHECK(listener_open(loop, server->address, accepted, server, &server->listener, NULL) == 0);
    (void)snprintf(server->address, sizeof server->address, "%s:%u", host,
                   listener_port(server->listener));
}

void server_close(struct server *server)
{
    listener_close(server->listener);
    free(server->streams);
}

void tcp_pair(struct loop *loop, struct stream *ends[2])
{
    struct server server;
    server_open(&server, loop, "127.0.0.1");
    ends[0] = stream_connect(loop, server.address);
    TURN_UNTIL(loop, server.count == 1);
    ends[1] = server.streams[0];
    server_close(&server);
}

int raw_connect(uint16_t port)
{
    const struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons(port),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    const int descriptor = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    CHECK(descriptor >= 0);
    CHECK(connect(descriptor, (const struct sockaddr *)&address, sizeof address) == 0);
    return descriptor;
}

#define PATTERN_AT(position) ((uint8_t)(((position)*UINT64_C(0x9e3779b97f4a7c15)) >> 56))

void put_pattern(struct buffer *buffer, size_t from, size_t size)
{
    uint8_t *at = buffer_extend(buffer, size);
    for (size_t i = 0; i < size; i++)
        at[i] = PATTERN_AT(from + i);
}

void put_shared_pattern(struct rope *rope, size_t from, size_t size)
{
    struct buffer pattern = {0};
    put_pattern(&pattern, from, size);
    struct shared *memory = shared_adopt(pattern.data, pattern.capacity);
    rope_put(rope, buffer_bytes(&pattern), memory);
    shared_release(memory);
}

void assert_pattern(struct bytes bytes, size_t from)
{
    size_t matched = 0;
    while (matched < bytes.size && bytes.data[matched] == PATTERN_AT(from + matched))
        matched++;
    assert_int_equal(matched, bytes.size);
}

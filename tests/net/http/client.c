/* The HTTP client against our server, and against a scripted one that fails at each step. */
#include "tests/net/http/peer.h"

#include <stdio.h>

#include "net/http/client.h"
#include "net/http/server.h"

enum { CALLS = 300, BODY_MAX = 4 * 1024 * 1024 };

struct answer {
    bool done;
    enum http_outcome outcome;
    unsigned status;
    size_t body_size;
};

static struct {
    struct loop *loop;
    struct listener *listener;
    char address[ADDRESS_TEXT_MAX];
    struct http_client *client;
    struct http_server *server; /* Takes the connections, unless `scripted`. */
    bool scripted;
    struct peer peer;
    unsigned accepted;
    struct http_exchange *held[CALLS];
    size_t held_count;
} world;

static void handle(void *context, struct http_exchange *exchange,
                   const struct http_request *request)
{
    if (bytes_are(request->target, "/hold"))
        world.held[world.held_count++] = exchange;
    else
        http_respond(exchange, &(struct http_response){.status = 201, .body = request->body});
}

static void on_accepted(void *context, struct stream *stream)
{
    world.accepted++;
    if (world.scripted)
        peer_attach(&world.peer, stream);
    else
        http_server_adopt(world.server, stream);
}

static void open_client(bool http2)
{
    if (world.client)
        http_client_close(world.client);
    world.accepted = 0;
    world.client = http_client_open(
        world.loop, &(struct http_client_options){
                        .address = world.address, .http2 = http2, .body_max = BODY_MAX});
}

static int set_up(void **state)
{
    memset(&world, 0, sizeof world);
    assert_int_equal(loop_open(&(struct loop_options){0}, &world.loop, NULL), 0);
    assert_int_equal(
        listener_open(world.loop, "127.0.0.1:0", on_accepted, NULL, &world.listener, NULL), 0);
    (void)snprintf(world.address, sizeof world.address, "127.0.0.1:%u",
                   listener_port(world.listener));
    const struct http_server_options options = {
        .handle = handle, .body_max = (size_t)2 * BODY_MAX, .streams_max = 40};
    assert_int_equal(http_server_open(world.loop, &options, &world.server, NULL), 0);
    return 0;
}

static int tear_down(void **state)
{
    http_client_close(world.client);
    http_server_close(world.server);
    if (world.listener)
        listener_close(world.listener);
    loop_close(world.loop);
    return 0;
}

static void on_done(void *context, const struct http_result *result)
{
    struct answer *answer = context;
    assert_false(answer->done);
    assert_true(result->outcome == HTTP_ANSWERED || result->problem);
    *answer =
        (struct answer){true, result->outcome, result->response.status, result->response.body.size};
}

static struct http_call *start(const char *method, const char *target, size_t size,
                               struct answer *answer)
{
    static const uint8_t body[BODY_MAX + 1];
    *answer = (struct answer){0};
    const struct http_request request = {
        .method = bytes_of_text(method), .target = bytes_of_text(target), .body = {body, size}};
    return http_send(world.client, &request, on_done, answer);
}

static struct answer call(const char *method, size_t size)
{
    struct answer answer;
    start(method, "/", size, &answer);
    TURN_UNTIL(world.loop, answer.done);
    return answer;
}

static void bodies_make_the_round_trip_on_one_connection(void **state)
{
    for (int http2 = 0; http2 < 2; http2++) {
        open_client(http2);
        const uint64_t began = loop_clock(world.loop);
        assert_int_equal(call("POST", 0).status, 201);
        assert_int_equal(call("HEAD", 5).body_size, 0);
        assert_int_equal(call("PUT", 20).body_size, 20);
        assert_true(world.accepted == 1 || loop_clock(world.loop) - began > HTTP_REUSE_TIME_MAX);
        assert_int_equal(call("PUT", BODY_MAX).body_size, BODY_MAX);
        assert_int_equal(call("PUT", BODY_MAX + 1).outcome, HTTP_UNREADABLE);
        assert_int_equal(call("GET", 0).status, 201);
    }
}

static void a8_no_call_waits_for_another(void **state)
{
    static struct answer answers[CALLS];
    for (int http2 = 0; http2 < 2; http2++) {
        open_client(http2);
        world.held_count = 0;
        struct http_call *first = start("POST", "/hold", 1, &answers[0]);
        for (size_t i = 1; i < CALLS; i++)
            start("POST", "/hold", 1, &answers[i]);
        TURN_UNTIL(world.loop, world.held_count == CALLS);
        http_cancel(first);
        for (size_t i = 0; i < CALLS; i++)
            http_respond_line(world.held[i], 200, "done");
        for (size_t i = 1; i < CALLS; i++) {
            TURN_UNTIL(world.loop, answers[i].done);
            assert_int_equal(answers[i].status, 200);
        }
        assert_false(answers[0].done);
    }
}

static void an_idle_connection_is_not_reused(void **state)
{
    open_client(false);
    call("GET", 0);
    const uint64_t stale = loop_clock(world.loop) + HTTP_REUSE_TIME_MAX;
    TURN_UNTIL(world.loop, loop_clock(world.loop) > stale);
    call("GET", 0);
    assert_int_equal(world.accepted, 2);
}

static void a_refused_connection_delivers_nothing(void **state)
{
    listener_close(world.listener);
    world.listener = NULL;
    TURN_UNTIL(world.loop, (open_client(false), call("POST", 1).outcome == HTTP_NOT_DELIVERED));
    open_client(true);
    assert_int_equal(call("POST", 1).outcome, HTTP_NOT_DELIVERED);
}

/* The server reads the request, sends `reply` and hangs up. */
static struct answer scripted_call(bool http2, struct bytes greeting, struct bytes reply)
{
    struct answer answer;
    world.scripted = true;
    open_client(http2);
    start("POST", "/", 7, &answer);
    TURN_UNTIL(world.loop, world.peer.input.size > 0);
    if (greeting.size) {
        const uint8_t body_frame[] = {0, 0, 7, FRAME_DATA, END_STREAM};
        peer_send(&world.peer, greeting);
        TURN_UNTIL(world.loop, memmem(world.peer.input.data, world.peer.input.size, body_frame,
                                      sizeof body_frame));
    }
    peer_send(&world.peer, reply);
    peer_close(&world.peer);
    TURN_UNTIL(world.loop, answer.done);
    return answer;
}

static void http1_tells_failures_apart(void **state)
{
    static const struct {
        const char *reply;
        enum http_outcome outcome;
    } cases[] = {
        {"", HTTP_UNKNOWN},
        {"HTTP/1.1 100 Continue\r\n\r\n", HTTP_UNKNOWN},
        {"HTTP/1.1 2", HTTP_CUT_SHORT},
        {"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nab", HTTP_CUT_SHORT},
        {"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n", HTTP_CUT_SHORT},
        {"HTTP/1.1 200 OK\r\n\r\nto the end", HTTP_ANSWERED},
        {"HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 204 None\r\nContent-Length: 4\r\n\r\n", HTTP_ANSWERED},
        {"nonsense", HTTP_UNREADABLE},
        {"HTTP/1.1 000 Zero\r\nContent-Length: 0\r\n\r\n", HTTP_UNREADABLE},
        {"HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n", HTTP_UNREADABLE},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_int_equal(scripted_call(false, BYTES(""), bytes_of_text(cases[i].reply)).outcome,
                         cases[i].outcome);
}

static void http2_tells_failures_apart(void **state)
{
    static const struct {
        struct bytes reply;
        enum http_outcome outcome;
    } cases[] = {
        {BYTES_INIT(""), HTTP_UNKNOWN},
        /* RST_STREAM: refused, then internal error. */
        {BYTES_INIT("\0\0\4\3\0\0\0\0\1\0\0\0\7"), HTTP_NOT_DELIVERED},
        {BYTES_INIT("\0\0\4\3\0\0\0\0\1\0\0\0\2"), HTTP_UNKNOWN},
        /* GOAWAY: before our stream, then after it. */
        {BYTES_INIT("\0\0\10\7\0\0\0\0\0\0\0\0\0\0\0\0\0"), HTTP_NOT_DELIVERED},
        {BYTES_INIT("\0\0\10\7\0\0\0\0\0\0\0\0\1\0\0\0\0"), HTTP_UNKNOWN},
        /* HEADERS with status 200: more to come, then complete. */
        {BYTES_INIT("\0\0\1\1\4\0\0\0\1\x88"), HTTP_CUT_SHORT},
        {BYTES_INIT("\0\0\1\1\5\0\0\0\1\x88"), HTTP_ANSWERED},
    };
    const struct bytes settings = BYTES("\0\0\0\4\0\0\0\0\0");
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_int_equal(scripted_call(true, settings, cases[i].reply).outcome, cases[i].outcome);
    assert_int_equal(scripted_call(true, BYTES(""), BYTES("HTTP/1.1 400 No\r\n\r\n")).outcome,
                     HTTP_NOT_DELIVERED);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(bodies_make_the_round_trip_on_one_connection),
        TEST(a8_no_call_waits_for_another),
        TEST(an_idle_connection_is_not_reused),
        TEST(a_refused_connection_delivers_nothing),
        TEST(http1_tells_failures_apart),
        TEST(http2_tells_failures_apart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The HTTP server against raw bytes (N7, N8). */
#include "tests/net/http/peer.h"

#include <stdio.h>
#include <stdlib.h>

#include "net/http/server.h"

enum { BODY_MAX = 1000, LARGE_BYTES = 256 * 1024 };

static struct {
    struct loop *loop;
    struct http_server *server;
    struct peer peer;
    struct http_exchange *held;
    unsigned handled;
} world;

static void handle(void *context, struct http_exchange *exchange,
                   const struct http_request *request)
{
    static const uint8_t large[LARGE_BYTES];
    world.handled++;
    if (bytes_are(request->target, "/hold"))
        world.held = exchange;
    else if (bytes_are(request->target, "/large"))
        http_respond(exchange,
                     &(struct http_response){.status = 200, .body = {large, LARGE_BYTES}});
    else
        http_respond_line(exchange, 200, "<%.*s|%.*s|%.*s|%.*s>", BYTES_ARGS(request->method),
                          BYTES_ARGS(request->target),
                          BYTES_ARGS(http_header(request->headers, "x-note")),
                          BYTES_ARGS(request->body));
}

static void reconnect(void)
{
    char address[ADDRESS_TEXT_MAX];
    (void)snprintf(address, sizeof address, "127.0.0.1:%u", http_server_port(world.server));
    peer_close(&world.peer);
    peer_attach(&world.peer, stream_connect(world.loop, address));
}

static void restart(struct http_server_options options)
{
    if (world.server)
        http_server_close(world.server);
    options.address = "127.0.0.1:0";
    options.handle = handle;
    options.body_max = BODY_MAX;
    assert_int_equal(http_server_open(world.loop, &options, &world.server, NULL), 0);
    reconnect();
}

static int set_up(void **state)
{
    memset(&world, 0, sizeof world);
    assert_int_equal(loop_open(&(struct loop_options){0}, &world.loop, NULL), 0);
    restart((struct http_server_options){0});
    return 0;
}

static int tear_down(void **state)
{
    peer_close(&world.peer);
    http_server_close(world.server);
    loop_close(world.loop);
    return 0;
}

static void say(const char *text)
{
    peer_send(&world.peer, bytes_of_text(text));
}

static void await(const char *text)
{
    TURN_UNTIL(world.loop, peer_saw(&world.peer, text));
}

static void assert_still_serves(void)
{
    reconnect();
    say("GET /next HTTP/1.1\r\n\r\n");
    await("<GET|/next||>");
}

static void begin_http2(void)
{
    say(HTTP2_PREFACE);
    peer_send_frame(&world.peer, FRAME_SETTINGS, 0, 0, BYTES(""));
}

static void send_headers(uint32_t stream_id, const char *path, const char *note, unsigned flags)
{
    struct buffer block = {0};
    put_field(&block, ":path", path);
    put_field(&block, ":method", "POST");
    put_field(&block, "x-note", note);
    peer_send_frame(&world.peer, FRAME_HEADERS, flags, stream_id, buffer_bytes(&block));
    buffer_free(&block);
}

static const struct {
    const char *request, *response;
} exchanges[] = {
    {"PUT /a?b HTTP/1.1\r\nX-Note:  n \r\nContent-Length: 2\r\n\r\nhi", "<PUT|/a?b|n|hi>"},
    {"GET /a HTTP/1.1\r\nEmpty:\r\nX-Note: n\r\n\r\n", "<GET|/a|n|>"},
    {"POST /c HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n1\r\ny\r\n0\r\nX-Note: "
     "t\r\n\r\n",
     "<POST|/c||xy>"},
    {"GET http://host:1/p HTTP/1.1\r\n\r\n", "<GET|/p||>"},
    {"GET /old HTTP/1.0\r\n\r\n", "Connection: close"},
    {"PUT /e HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n", "100 Continue"},
    {"GET /w HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: other\r\n\r\nGET /x HTTP/1.1\r\n\r\n",
     "<GET|/x||>"},
    {"PUT /u HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
     "Content-Length: 2\r\n\r\nup" HTTP2_PREFACE,
     "<PUT|/u||up>"},
    {"NONSENSE\r\n\r\n", "malformed HTTP"},
    {"GET / HTTP/1.1\r\nBad Name: x\r\n\r\n", "HTTP/1.1 400"},
    {"PUT / HTTP/1.1\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n", "HTTP/1.1 400"},
    {"PUT / HTTP/1.1\r\nContent-Length: 999999999999999\r\n\r\n", "limit of 1000 bytes"},
    {"PUT / HTTP/1.1\r\nContent-Length: 99999999999999999999999\r\n\r\n", "HTTP/1.1 400"},
};

static void n8_input_whole_or_a_byte_at_a_time(void **state)
{
    for (size_t i = 0; i < COUNT_OF(exchanges); i++) {
        reconnect();
        say(exchanges[i].request);
        await(exchanges[i].response);

        struct stream *ends[2];
        stream_pair(world.loop, ends);
        http_server_adopt(world.server, ends[0]);
        peer_close(&world.peer);
        peer_attach(&world.peer, ends[1]);
        for (const char *at = exchanges[i].request; *at; at++) {
            peer_send(&world.peer, bytes_of(at, 1));
            loop_turn(world.loop, 0);
        }
        await(exchanges[i].response);
    }
}

static void n8_endless_heads_and_bodies_are_cut_off(void **state)
{
    static const struct {
        const char *start, *repeated, *response;
    } floods[] = {
        {"GET /", "aaaaaaaa", "HTTP/1.1 431"},
        {"GET / HTTP/1.1\r\n", "a: b\r\n", "HTTP/1.1 431"},
        {"", "\r\n\r\n\r\n\r\n", "HTTP/1.1 431"},
        {"PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n", "1\r\nx\r\n", "HTTP/1.1 413"},
    };
    for (size_t i = 0; i < COUNT_OF(floods); i++) {
        reconnect();
        say(floods[i].start);
        for (int count = 0; count < 40000; count++)
            say(floods[i].repeated);
        await(floods[i].response);
    }
    assert_int_equal(world.handled, 0);
    assert_still_serves();
}

static void pipelined_requests_wait_their_turn(void **state)
{
    say("HEAD /hold HTTP/1.1\r\n\r\nGET /second HTTP/1.1\r\n\r\n");
    TURN_UNTIL(world.loop, world.held);
    assert_int_equal(world.handled, 1);
    http_respond_line(world.held, 202, "hidden");
    await("<GET|/second||>");
    assert_true(bytes_start_with(buffer_bytes(&world.peer.input), BYTES("HTTP/1.1 202")));
    assert_false(peer_saw(&world.peer, "hidden"));
}

static void an_exchange_outlives_its_client_and_its_server(void **state)
{
    say("GET /hold HTTP/1.1\r\n\r\n");
    TURN_UNTIL(world.loop, world.held);
    assert_false(http_exchange_abandoned(world.held));
    peer_close(&world.peer);
    TURN_UNTIL(world.loop, http_exchange_abandoned(world.held));
    restart((struct http_server_options){0});
    http_respond_line(world.held, 200, "late");
}

static void n7_a_client_that_does_not_read_is_not_served(void **state)
{
    enum { REQUESTS = 200 };
    stream_pause(world.peer.stream);
    for (int i = 0; i < REQUESTS; i++)
        say("GET /large HTTP/1.1\r\n\r\n");
    TURN_UNTIL(world.loop, world.handled > 0);
    for (int i = 0; i < 10 * REQUESTS; i++)
        loop_turn(world.loop, 0);
    assert_in_range(world.handled, 1, REQUESTS / 2);
    stream_resume(world.peer.stream);
    TURN_UNTIL(world.loop, world.peer.input.size > (size_t)REQUESTS * LARGE_BYTES);
}

static void n6_a_stalled_request_times_out(void **state)
{
    restart((struct http_server_options){.idle_timeout = 20 * MILLISECOND});
    say("GET / HTT");
    TURN_UNTIL(world.loop, world.peer.ended);
    assert_int_equal(world.handled, 0);
}

static void http2_refuses_one_stream_at_a_time(void **state)
{
    static const uint8_t body[BODY_MAX + 1];
    begin_http2();
    send_headers(1, "/large-body", "", END_HEADERS);
    peer_send_frame(&world.peer, FRAME_DATA, 0, 1, bytes_of(body, sizeof body));
    await("limit of 1000 bytes");
    peer_send_frame(&world.peer, FRAME_DATA, END_STREAM, 1, bytes_of(body, sizeof body));
    send_headers(3, "/", "a\r\nforged: header", END_HEADERS | END_STREAM);
    await("forbidden character");
    send_headers(5, "/raw space\xe9", "n", END_HEADERS | END_STREAM);
    await("<POST|/raw space\xe9|n|>");
    assert_int_equal(world.handled, 1);
}

static void n7_unfinished_requests_share_a_limit(void **state)
{
    restart((struct http_server_options){.memory_max = 8 * KIB});
    begin_http2();
    for (uint32_t id = 1; id < 200; id += 2)
        send_headers(id, "/unfinished", "", END_HEADERS);
    await("too many requests");
    peer_close(&world.peer);
    assert_still_serves();
}

/* The client opens no window for more than the first 64 KiB. */
static void n7_http2_responses_past_the_limit_become_503(void **state)
{
    restart((struct http_server_options){.memory_max = 2 * (size_t)LARGE_BYTES});
    begin_http2();
    for (uint32_t id = 1; id < 10; id += 2)
        send_headers(id, "/large", "", END_HEADERS | END_STREAM);
    send_headers(11, "/small", "", END_HEADERS | END_STREAM);
    TURN_UNTIL(world.loop, world.handled == 6);
    const struct bytes most = BYTES("\x7f\0\0\0");
    peer_send_frame(&world.peer, FRAME_WINDOW_UPDATE, 0, 0, most);
    await("its response is dropped");
    await("<POST|/small||>");
    assert_true(peer_saw(&world.peer, "503"));
    assert_false(world.peer.ended);
}

static void n8_endless_resets_close_the_connection(void **state)
{
    begin_http2();
    for (uint32_t id = 1; id < 100000 && !world.peer.ended; id += 2) {
        send_headers(id, "/", "", END_HEADERS);
        peer_send_frame(&world.peer, FRAME_RESET, 0, id, BYTES("\0\0\0\x08"));
    }
    TURN_UNTIL(world.loop, world.peer.ended);
    assert_still_serves();
}

static void n8_endless_continuations_close_the_connection(void **state)
{
    begin_http2();
    send_headers(1, "/", "", 0);
    for (int i = 0; i < 100; i++)
        peer_send_frame(&world.peer, FRAME_CONTINUATION, 0, 1, BYTES(""));
    TURN_UNTIL(world.loop, world.peer.ended);
    assert_still_serves();
}

static void escapes_and_queries(void **state)
{
    struct buffer out = {0};
    http_put_unescaped(&out, BYTES("a%2Fb+%zz%4%41%"));
    assert_string_equal(buffer_text(&out), "a/b+%zz%4A%");
    out.size = 0;
    http_put_escaped(&out, BYTES("a/b ?#%\xff:\0"), "/");
    assert_string_equal(buffer_text(&out), "a/b%20%3F%23%25%FF:%00");
    buffer_free(&out);

    const struct bytes query = http_target_query(BYTES("/p?ab=1&a=2&e="));
    assert_true(bytes_are(http_query_value(query, "a"), "2"));
    assert_non_null(http_query_value(query, "e").data);
    assert_null(http_query_value(query, "b").data);
}

static void only_an_idle_connection_makes_way_for_a_new_one(void **state)
{
    restart((struct http_server_options){.connections_max = 2, .evicts_oldest = true});
    say("GET /hold HTTP/1.1\r\n\r\n");
    TURN_UNTIL(world.loop, world.held);

    char address[ADDRESS_TEXT_MAX];
    (void)snprintf(address, sizeof address, "127.0.0.1:%u", http_server_port(world.server));
    struct peer later[2] = {0};
    for (size_t i = 0; i < COUNT_OF(later); i++) {
        peer_attach(&later[i], stream_connect(world.loop, address));
        peer_send(&later[i], BYTES("GET /later HTTP/1.1\r\n\r\n"));
        TURN_UNTIL(world.loop, peer_saw(&later[i], "<GET|/later||>"));
    }
    TURN_UNTIL(world.loop, later[0].ended);
    http_respond_line(world.held, 200, "at last");
    await("at last");
    peer_close(&later[0]);
    peer_close(&later[1]);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(n8_input_whole_or_a_byte_at_a_time),
        TEST(n8_endless_heads_and_bodies_are_cut_off),
        TEST(pipelined_requests_wait_their_turn),
        TEST(an_exchange_outlives_its_client_and_its_server),
        TEST(n7_a_client_that_does_not_read_is_not_served),
        TEST(n6_a_stalled_request_times_out),
        TEST(only_an_idle_connection_makes_way_for_a_new_one),
        TEST(http2_refuses_one_stream_at_a_time),
        TEST(n7_unfinished_requests_share_a_limit),
        TEST(n7_http2_responses_past_the_limit_become_503),
        TEST(n8_endless_resets_close_the_connection),
        TEST(n8_endless_continuations_close_the_connection),
        cmocka_unit_test(escapes_and_queries),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

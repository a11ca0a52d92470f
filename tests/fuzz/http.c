/* Plays an unruly peer of the HTTP server or client, in either version. The first byte chooses
 * which, and the size of the pieces that the rest arrives in. Every request must be handed over
 * with sound headers, and every call must end exactly once. */
#include "net/http/client.h"
#include "net/http/server.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

enum { HELD_MAX = 4, CALLS = 3, BODY_MAX = 300 };

struct run {
    struct loop *loop;
    struct stream *peer;
    struct stream *unused[CALLS * 2]; /* The far ends of the client's further connections. */
    size_t unused_count;
    struct http_exchange *held[HELD_MAX];
    size_t held_count, ended;
};

static void ignore_data(void *context, struct bytes data)
{
}

static void ignore_end(void *context, int status)
{
}

static struct stream *dial(void *context, const char *address)
{
    static const struct stream_handler handler = {.received = ignore_data, .ended = ignore_end};
    struct run *run = context;
    struct stream *ends[2];
    stream_pair(run->loop, ends);
    stream_attach(ends[0], &handler, NULL);
    CHECK(run->unused_count < COUNT_OF(run->unused));
    *(run->peer ? &run->unused[run->unused_count++] : &run->peer) = ends[0];
    return ends[1];
}

static void check_headers(struct bytes headers)
{
    CHECK(headers.size <= HTTP_HEAD_BYTES_MAX);
    for (struct bytes name, value; http_header_next(&headers, &name, &value);)
        CHECK(http_is_token(name));
}

static void handle(void *context, struct http_exchange *exchange,
                   const struct http_request *request)
{
    struct run *run = context;
    CHECK(http_is_token(request->method) && request->body.size <= BODY_MAX);
    check_headers(request->headers);
    if (request->target.size % 2 && run->held_count < HELD_MAX)
        run->held[run->held_count++] = exchange;
    else
        http_respond(exchange, &(struct http_response){200, {0}, request->headers, request->body});
}

static void on_done(void *context, const struct http_result *result)
{
    struct run *run = context;
    run->ended++;
    CHECK(result->response.body.size <= BODY_MAX);
    check_headers(result->response.headers);
}

static void play(struct run *run, struct bytes greeting, struct bytes input, size_t piece)
{
    put_bytes(stream_output(run->peer), greeting);
    loop_turn(run->loop, 0);
    while (input.size) {
        const size_t size = min_u64(piece, input.size);
        put_bytes(stream_output(run->peer), bytes_slice(input, 0, size));
        input = bytes_after(input, size);
        loop_turn(run->loop, 0);
        if (run->held_count > 1 || (run->held_count && input.size % 3 == 0))
            http_respond_line(run->held[--run->held_count], 200, "late");
    }
    stream_close(run->peer);
    loop_turn(run->loop, 0);
}

#define SETTINGS "\0\0\0\4\0\0\0\0\0"

static void exercise_server(struct run *run, bool http2, struct bytes input, size_t piece)
{
    const struct http_server_options options = {
        .handle = handle, .context = run, .body_max = BODY_MAX, .memory_max = 4 * KIB};
    struct http_server *server;
    CHECK(http_server_open(run->loop, &options, &server, NULL) == 0);
    http_server_adopt(server, dial(run, NULL));
    play(run, http2 ? BYTES("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" SETTINGS) : BYTES(""), input, piece);
    http_server_close(server);
    while (run->held_count)
        http_respond_line(run->held[--run->held_count], 200, "too late");
}

static void exercise_client(struct run *run, bool http2, struct bytes input, size_t piece)
{
    const struct http_client_options options = {"peer:1", http2, BODY_MAX, 0, dial, run};
    struct http_client *client = http_client_open(run->loop, &options);
    const struct http_request request = {BYTES("POST"), BYTES("/"), {0}, BYTES("body")};
    const size_t calls = http2 ? CALLS : 1;
    for (size_t i = 0; i < calls; i++)
        http_send(client, &request, on_done, run);
    play(run, http2 ? BYTES(SETTINGS) : BYTES(""), input, piece);
    loop_turn(run->loop, 0);
    CHECK(run->ended == calls);
    http_client_close(client);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct loop *loop;
    if (!loop)
        CHECK(loop_open(&(struct loop_options){.kind = LOOP_EPOLL}, &loop, NULL) == 0);
    if (size == 0)
        return 0;
    struct run run = {.loop = loop};
    const size_t piece = 1 + (size_t)(data[0] >> 2) * 4;
    (data[0] & 1 ? exercise_client : exercise_server)(&run, data[0] & 2,
                                                      bytes_of(data + 1, size - 1), piece);
    for (size_t i = 0; i < run.unused_count; i++)
        stream_close(run.unused[i]);
    loop_turn(loop, 0);
    return 0;
}

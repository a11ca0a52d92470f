#include "net/http/server_internal.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/report.h"

#define DISCARD_TIME_MAX (5 * SECOND)

enum {
    SMALL_REQUEST_BYTES = 8 * 1024,
    REFUSED_BY_OWNER = 1, /* In place of a status. */
};

bool server_charge(struct http_server *server, size_t *account, size_t size)
{
    server->memory = server->memory - *account + size;
    *account = size;
    const size_t reserve = size <= SMALL_REQUEST_BYTES ? server->options.small_reserve : 0;
    return server->memory <= server->options.memory_max + reserve;
}

void server_refuse_for_memory(struct incoming *request)
{
    incoming_refuse(request, 503, "too many requests are under way; try again later");
}

static void await_request(struct server_connection *connection)
{
    struct http_server *server = connection->server;
    if (server->options.idle_timeout != NEVER)
        timer_start(server->loop, &connection->idle,
                    loop_now(server->loop) + server->options.idle_timeout);
}

struct http_exchange *server_exchange_open(struct server_connection *connection)
{
    struct http_exchange *exchange = NEW(struct http_exchange);
    exchange->server = connection->server;
    exchange->connection = connection;
    exchange->request.body_max = connection->server->options.body_max;
    list_append(&connection->server->exchanges, &exchange->in_server);
    list_append(&connection->exchanges, &exchange->in_connection);
    return exchange;
}

static void exchange_free(struct http_exchange *exchange)
{
    if (exchange->server)
        server_charge(exchange->server, &exchange->charged, 0);
    list_remove(&exchange->in_server);
    incoming_clear(&exchange->request);
    buffer_free(&exchange->response_body);
    free(exchange);
}

static void stop_counting(struct server_connection *connection)
{
    if (--connection->unanswered > 0)
        return;
    await_request(connection);
    list_remove(&connection->link);
    list_append(&connection->server->connections, &connection->link);
}

static void note_hang_up(struct http_exchange *exchange)
{
    if (exchange->held && exchange->hung_up)
        exchange->hung_up(exchange->context);
    exchange->hung_up = NULL;
}

void server_exchange_detach(struct http_exchange *exchange)
{
    note_hang_up(exchange);
    list_remove(&exchange->in_connection);
    exchange->connection->response_bytes -= exchange->response_body.size;
    if (exchange->held)
        stop_counting(exchange->connection);
    exchange->connection = NULL;
    if (!exchange->held)
        exchange_free(exchange);
}

/* A request to a proxy names the whole URL, and servers must accept that form too. */
static struct bytes without_origin(struct bytes target)
{
    if (!bytes_start_with(target, BYTES("http://")))
        return target;
    struct bytes rest = bytes_after(target, sizeof "http://" - 1);
    return bytes_after(target, sizeof "http://" - 1 + bytes_cut(&rest, '/').size);
}

void server_screen(struct server_connection *connection, struct incoming *request)
{
    const struct http_server_options *options = &connection->server->options;
    if (!options->wants_body || request->refusal)
        return;
    struct http_request head = incoming_request(request);
    head.target = without_origin(head.target);
    if (!options->wants_body(options->context, connection->stream, &head))
        incoming_refuse(request, REFUSED_BY_OWNER, "");
}

static void answer_refusal(struct http_exchange *exchange, const struct incoming *request)
{
    const struct http_server_options *options = &exchange->server->options;
    struct buffer cause = {0};
    buffer_printf(&cause, "%s%s", request->refusal == 400 ? "malformed HTTP: " : "",
                  request->problem);
    if (request->refusal == 413)
        buffer_printf(&cause, " of %zu bytes", request->body_max);
    if (request->refusal == 413 && options->body_max_name)
        buffer_printf(&cause, ", which is %s", options->body_max_name);
    if (options->word_refusal) {
        const struct http_response response =
            options->word_refusal(options->context, request->refusal, buffer_text(&cause));
        http_respond(exchange, &response);
    } else {
        http_respond_line(exchange, request->refusal, "%s", buffer_text(&cause));
    }
    buffer_free(&cause);
}

void server_dispatch(struct http_exchange *exchange, struct incoming *request)
{
    struct server_connection *connection = exchange->connection;
    struct http_server *server = connection->server;
    struct http_request view = incoming_request(request);
    view.target = without_origin(view.target);

    exchange->held = exchange->received = true;
    exchange->answers_head = bytes_are(view.method, "HEAD");
    connection->unanswered++;
    timer_stop(server->loop, &connection->idle);

    if (!http_is_token(view.method) || view.target.size == 0)
        incoming_refuse(request, 400, "the method or the target is missing");
    if (!server_charge(server, &exchange->charged, sizeof *exchange))
        server_refuse_for_memory(request);

    if (request->refusal && request->refusal != REFUSED_BY_OWNER)
        answer_refusal(exchange, request);
    else
        server->options.handle(server->options.context, exchange, &view);
}

#define UNREAD_CAUSE                                                                               \
    "the request was carried out, but its response is dropped, because this connection has too "   \
    "many that are unread; read them sooner"

static void drop_response(struct http_exchange *exchange)
{
    const struct http_server_options *options = &exchange->server->options;
    const struct http_response response =
        options->word_refusal ? options->word_refusal(options->context, 504, UNREAD_CAUSE)
                              : (struct http_response){
                                    .status = 503,
                                    .content_type = BYTES("text/plain; charset=utf-8"),
                                    .body = BYTES(UNREAD_CAUSE "\n"),
                                };
    server_http2_respond(exchange, &response);
}

void http_respond(struct http_exchange *exchange, const struct http_response *response)
{
    CHECK(exchange->held && response->status >= 200 && response->status < 1000);
    struct server_connection *connection = exchange->connection;
    exchange->held = false;
    if (!connection) {
        exchange_free(exchange);
        return;
    }
    stop_counting(connection);
    loop_defer(connection->server->loop, &connection->advance);
    struct http_server *server = connection->server;
    if (!exchange->stream_id)
        server_http1_respond(exchange, response);
    else if (connection->response_bytes > server->options.memory_max &&
             response->body.size > sizeof UNREAD_CAUSE)
        drop_response(exchange);
    else
        server_http2_respond(exchange, response);
    quota_update(&server->responses, &connection->responses);
}

void http_respond_line(struct http_exchange *exchange, unsigned status, const char *format, ...)
{
    char line[1024];
    va_list arguments;
    va_start(arguments, format);
    const int length = vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);

    const size_t size = length < 0 ? 0 : min_u64((size_t)length, sizeof line - 1);
    line[size] = '\n';
    http_respond(exchange, &(struct http_response){
                               .status = status,
                               .content_type = BYTES("text/plain; charset=utf-8"),
                               .headers = BYTES("X-Content-Type-Options: nosniff\r\n"),
                               .body = bytes_of(line, size + 1),
                           });
}

const struct stream *http_exchange_stream(const struct http_exchange *exchange)
{
    return exchange->connection->stream;
}

bool http_exchange_abandoned(const struct http_exchange *exchange)
{
    return !exchange->connection || exchange->connection->phase == SERVER_DISCARDING;
}

void http_exchange_watch(struct http_exchange *exchange, void (*hung_up)(void *context),
                         void *context)
{
    exchange->hung_up = hung_up;
    exchange->context = context;
    if (http_exchange_abandoned(exchange))
        note_hang_up(exchange);
}

/* Frees all but the stream, which it returns. */
static struct stream *release(struct server_connection *connection)
{
    struct http_server *server = connection->server;
    struct stream *stream = connection->stream;
    if (connection->session) {
        (void)http2_send(connection->session, connection->stream);
        nghttp2_session_del(connection->session);
    }
    LIST_EACH(link, &connection->exchanges)
        server_exchange_detach(CONTAINER_OF(link, struct http_exchange, in_connection));
    task_cancel(&connection->advance);
    timer_stop(server->loop, &connection->idle);
    server_charge(server, &connection->charged, 0);
    quota_leave(&server->responses, &connection->responses);
    incoming_clear(&connection->reader.message);
    buffer_free(&connection->unread);
    list_remove(&connection->link);
    server->connection_count--;
    free(connection);
    return stream;
}

static void connection_close(struct server_connection *connection)
{
    stream_finish(release(connection));
}

static struct quota_usage measure_responses(const struct quota_user *user)
{
    const struct server_connection *connection =
        CONTAINER_OF(user, struct server_connection, responses);
    return (struct quota_usage){.other = connection->response_bytes +
                                         stream_kept_bytes(connection->stream)};
}

static void cut_off(struct quota_user *user)
{
    struct server_connection *connection = CONTAINER_OF(user, struct server_connection, responses);
    report(REPORT_WARNING,
           "closed the HTTP connection from %s: unread responses are over their limit of %zu MiB, "
           "and it had the most; have it read them",
           stream_peer(connection->stream), connection->server->options.memory_max / MIB);
    connection->cut_off = true;
    loop_defer(connection->server->loop, &connection->advance);
}

/* A large last response is sent while the connection still counts towards the quota. */
static bool is_sending_last_response(const struct server_connection *connection)
{
    return connection->phase == SERVER_CLOSING && !connection->session &&
           list_empty(&connection->exchanges) &&
           stream_backlog(connection->stream) >= HTTP_BACKLOG_BYTES_MAX;
}

void server_discard(struct server_connection *connection)
{
    struct loop *loop = connection->server->loop;
    connection->phase = SERVER_DISCARDING;
    timer_start(loop, &connection->idle, loop_now(loop) + DISCARD_TIME_MAX);
}

static void decide_protocol(struct server_connection *connection, struct bytes input)
{
    const struct bytes preface = BYTES("PRI * HTTP/2.0");
    if (bytes_start_with(input, preface))
        server_http2_begin(connection);
    else if (!bytes_start_with(preface, input))
        connection->phase = SERVER_HTTP1;
}

/* Returns the part of `input` that has to wait. */
static struct bytes consume(struct server_connection *connection, struct bytes input)
{
    if (connection->phase == SERVER_UNDECIDED)
        decide_protocol(connection, input);
    if (connection->phase == SERVER_HTTP1)
        server_http1_receive(connection, &input);
    if (connection->phase == SERVER_HTTP2 && !http2_receive(connection->session, input))
        connection->phase = SERVER_CLOSING;
    const bool waits = connection->phase == SERVER_UNDECIDED || connection->phase == SERVER_HTTP1;
    return waits ? input : (struct bytes){0};
}

static void consume_unread(struct server_connection *connection)
{
    struct buffer *unread = &connection->unread;
    const size_t left = consume(connection, buffer_bytes(unread)).size;
    if (left == 0)
        buffer_free(unread);
    else if (left < unread->size)
        buffer_consume(unread, unread->size - left);
}

static void throttle(struct server_connection *connection)
{
    const bool pause = (connection->phase != SERVER_CLOSING &&
                        stream_backlog(connection->stream) >= HTTP_BACKLOG_BYTES_MAX) ||
                       (connection->phase == SERVER_HTTP1 && connection->unread.size > 0);
    if (pause == connection->paused)
        return;
    connection->paused = pause;
    if (pause)
        stream_pause(connection->stream);
    else
        stream_resume(connection->stream);
}

/* Runs at the end of each turn in which something happened to the connection. */
static void advance(struct task *task)
{
    struct server_connection *connection = CONTAINER_OF(task, struct server_connection, advance);
    if (connection->cut_off) {
        stream_close(release(connection));
        return;
    }
    if (connection->unread.size)
        consume_unread(connection);
    if (connection->phase == SERVER_HTTP2 && !http2_send(connection->session, connection->stream))
        connection->phase = SERVER_CLOSING;
    if (connection->phase == SERVER_CLOSING && !is_sending_last_response(connection))
        connection_close(connection);
    else
        throttle(connection);
}

static void on_received(void *context, struct bytes data)
{
    struct server_connection *connection = context;
    if (connection->unread.size == 0)
        data = consume(connection, data);
    if (data.size)
        put_bytes(&connection->unread, data);
    loop_defer(connection->server->loop, &connection->advance);
}

static void on_drained(void *context)
{
    struct server_connection *connection = context;
    if (connection->paused || connection->phase == SERVER_CLOSING)
        loop_defer(connection->server->loop, &connection->advance);
}

static void on_ended(void *context, int status)
{
    struct server_connection *connection = context;
    if (status < 0 || connection->phase != SERVER_HTTP1 || connection->unanswered == 0) {
        connection_close(connection);
        return;
    }
    /* The client may have closed only its own half, and be waiting for the response. */
    struct http_exchange *exchange =
        CONTAINER_OF(connection->exchanges.next, struct http_exchange, in_connection);
    exchange->keep_alive = false;
    note_hang_up(exchange);
    server_discard(connection);
}

static void on_idle(struct timer *timer)
{
    struct server_connection *connection = CONTAINER_OF(timer, struct server_connection, idle);
    if (connection->session)
        (void)nghttp2_session_terminate_session(connection->session, NGHTTP2_NO_ERROR);
    connection_close(connection);
}

/* The connections are in the order in which they fell idle. Busy ones go to the back, so that the
 * next search need not pass them again. */
static void evict_longest_idle(struct http_server *server)
{
    for (size_t i = 0; i < server->connection_count; i++) {
        struct list *link = list_pop(&server->connections);
        list_append(&server->connections, link);
        struct server_connection *connection = CONTAINER_OF(link, struct server_connection, link);
        if (!connection->unanswered) {
            stream_close(release(connection));
            return;
        }
    }
}

void http_server_adopt(struct http_server *server, struct stream *stream)
{
    static const struct stream_handler handler = {
        .received = on_received,
        .drained = on_drained,
        .ended = on_ended,
    };
    if (server->options.evicts_oldest &&
        server->connection_count >= server->options.connections_max)
        evict_longest_idle(server);
    if (server->connection_count >= server->options.connections_max) {
        stream_close(stream);
        return;
    }
    struct server_connection *connection = NEW(struct server_connection);
    connection->server = server;
    connection->stream = stream;
    connection->advance.run = advance;
    connection->idle.fire = on_idle;
    connection->responses = (struct quota_user){.measure = measure_responses, .cut_off = cut_off};
    quota_join(&server->responses, &connection->responses);
    list_init(&connection->exchanges);
    http1_reader_init(&connection->reader, HTTP_REQUEST, server->options.body_max);
    list_append(&server->connections, &connection->link);
    server->connection_count++;
    await_request(connection);
    stream_attach(stream, &handler, connection);
}

static void on_accepted(void *context, struct stream *stream)
{
    http_server_adopt(context, stream);
}

static struct http_server_options with_defaults(struct http_server_options options)
{
    options.address = NULL;
    options.body_max = options.body_max ? options.body_max : MIB;
    options.memory_max = options.memory_max ? options.memory_max : 64 * MIB;
    options.connections_max = options.connections_max ? options.connections_max : 1024;
    options.streams_max = options.streams_max ? options.streams_max : 256;
    options.idle_timeout = options.idle_timeout ? options.idle_timeout : 60 * SECOND;
    return options;
}

int http_server_open(struct loop *loop, const struct http_server_options *options,
                     struct http_server **result, struct error *error)
{
    struct http_server *server = NEW(struct http_server);
    server->loop = loop;
    server->options = with_defaults(*options);
    list_init(&server->connections);
    list_init(&server->exchanges);
    quota_init(&server->responses, server->options.memory_max);
    if (options->address) {
        const int status =
            listener_open(loop, options->address, on_accepted, server, &server->listener, error);
        if (status < 0) {
            free(server);
            return status;
        }
        server->port = listener_port(server->listener);
    }
    *result = server;
    return 0;
}

uint16_t http_server_port(const struct http_server *server)
{
    return server->port;
}

void http_server_limit_bodies(struct http_server *server, size_t body_max)
{
    server->options.body_max = body_max;
}

void http_server_stop_listening(struct http_server *server)
{
    if (server->listener)
        listener_close(server->listener);
    server->listener = NULL;
}

void http_server_close(struct http_server *server)
{
    http_server_stop_listening(server);
    while (!list_empty(&server->connections))
        connection_close(CONTAINER_OF(server->connections.next, struct server_connection, link));
    for (struct list *link; (link = list_pop(&server->exchanges));)
        CONTAINER_OF(link, struct http_exchange, in_server)->server = NULL;
    http2_fields_free(&server->fields);
    free(server);
}

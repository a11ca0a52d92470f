#include "net/http/server_internal.h"

enum {
    CONTINUATIONS_MAX = 32,
    /* An honest client may abandon every stream at once, so the burst is sized by their limit. */
    RESETS_SPARE = 1000,
    RESETS_PER_SECOND = 1000,
    UPGRADE_SETTINGS_BYTES_MAX = 192,
};

static struct http_exchange *exchange_of(nghttp2_session *session, int32_t stream_id)
{
    return nghttp2_session_get_stream_user_data(session, stream_id);
}

/* The exchange whose request is still arriving on the stream, if any. */
static struct http_exchange *receiver_of(nghttp2_session *session, int32_t stream_id)
{
    struct http_exchange *exchange = exchange_of(session, stream_id);
    return exchange && !exchange->received ? exchange : NULL;
}

static void dispatch(struct http_exchange *exchange)
{
    /* Only nghttp2's closing of the stream frees the exchange, and that cannot happen in here. */
    server_dispatch(exchange, &exchange->request);
    incoming_clear(&exchange->request);
}

static void charge(struct http_exchange *exchange)
{
    struct incoming *request = &exchange->request;
    if (!server_charge(exchange->server, &exchange->charged,
                       sizeof *exchange + request->head.size + request->body.size))
        server_refuse_for_memory(request);
}

static bool opens_stream(const nghttp2_frame *frame)
{
    return frame->hd.type == NGHTTP2_HEADERS && frame->headers.cat == NGHTTP2_HCAT_REQUEST;
}

static int on_begin_headers(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    if (!opens_stream(frame))
        return 0;
    struct http_exchange *exchange = server_exchange_open(context);
    exchange->stream_id = frame->hd.stream_id;
    CHECK(nghttp2_session_set_stream_user_data(session, exchange->stream_id, exchange) == 0);
    return 0;
}

static int on_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name,
                     size_t name_size, const uint8_t *value, size_t value_size, uint8_t flags,
                     void *context)
{
    struct http_exchange *exchange = receiver_of(session, frame->hd.stream_id);
    if (!exchange || !opens_stream(frame) || exchange->request.refusal)
        return 0;
    const struct bytes field = bytes_of(name, name_size), text = bytes_of(value, value_size);
    http2_add_field(&exchange->request, field, text);
    uint64_t length;
    if (bytes_are(field, "content-length") && bytes_to_decimal(text, &length))
        incoming_expect_body(&exchange->request, length);
    return 0;
}

static int on_data(nghttp2_session *session, uint8_t flags, int32_t stream_id, const uint8_t *data,
                   size_t size, void *context)
{
    struct http_exchange *exchange = receiver_of(session, stream_id);
    if (exchange)
        incoming_add_body(&exchange->request, bytes_of(data, size));
    return 0;
}

static void check_length(struct incoming *request)
{
    const struct bytes stated = http_header(incoming_request(request).headers, "content-length");
    uint64_t length;
    if (stated.data && (!bytes_to_decimal(stated, &length) || length != request->body.size))
        incoming_refuse(request, 400, "the body does not have the stated length");
}

static int on_frame(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    if (frame->hd.type != NGHTTP2_HEADERS && frame->hd.type != NGHTTP2_DATA)
        return 0;
    struct http_exchange *exchange = receiver_of(session, frame->hd.stream_id);
    if (!exchange)
        return 0;
    const bool complete = frame->hd.flags & NGHTTP2_FLAG_END_STREAM;
    charge(exchange);
    if (complete)
        check_length(&exchange->request);
    else if (opens_stream(frame))
        server_screen(exchange->connection, &exchange->request);
    if (complete || exchange->request.refusal)
        dispatch(exchange);
    return 0;
}

static int on_stream_close(nghttp2_session *session, int32_t stream_id, uint32_t code,
                           void *context)
{
    struct http_exchange *exchange = exchange_of(session, stream_id);
    if (exchange)
        server_exchange_detach(exchange);
    return 0;
}

static nghttp2_session *session_open(struct server_connection *connection)
{
    nghttp2_session_callbacks *callbacks;
    CHECK(nghttp2_session_callbacks_new(&callbacks) == 0);
    nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, on_begin_headers);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_close);

    nghttp2_option *option;
    CHECK(nghttp2_option_new(&option) == 0);
    /* nghttp2 would reset a stream whose path holds a raw space, which real clients send. So the
     * checks on messages are ours. */
    nghttp2_option_set_no_http_messaging(option, 1);
    nghttp2_option_set_no_closed_streams(option, 1);
#ifdef HAVE_NGHTTP2_OPTION_SET_MAX_CONTINUATIONS
    nghttp2_option_set_max_continuations(option, CONTINUATIONS_MAX);
#endif
#ifdef HAVE_NGHTTP2_OPTION_SET_STREAM_RESET_RATE_LIMIT
    nghttp2_option_set_stream_reset_rate_limit(
        option, (uint64_t)connection->server->options.streams_max + RESETS_SPARE,
        RESETS_PER_SECOND);
#endif

    nghttp2_session *session;
    CHECK(nghttp2_session_server_new2(&session, callbacks, connection, option) == 0);
    nghttp2_option_del(option);
    nghttp2_session_callbacks_del(callbacks);
    return session;
}

static void start(struct server_connection *connection, nghttp2_session *session)
{
    connection->session = session;
    connection->phase = SERVER_HTTP2;
    http2_greet(session, connection->server->options.streams_max);
    loop_defer(connection->server->loop, &connection->advance);
}

void server_http2_begin(struct server_connection *connection)
{
    start(connection, session_open(connection));
}

/* Returns the decoded size, or -1. */
static int decode_base64url(struct bytes text, uint8_t out[UPGRADE_SETTINGS_BYTES_MAX])
{
    static const char alphabet[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    unsigned bits = 0, bit_count = 0;
    int size = 0;
    for (size_t i = 0; i < text.size && text.data[i] != '='; i++) {
        const char *digit = memchr(alphabet, text.data[i], sizeof alphabet - 1);
        if (!digit || size == UPGRADE_SETTINGS_BYTES_MAX)
            return -1;
        bits = (bits & 0xff) << 6 | (unsigned)(digit - alphabet);
        bit_count += 6;
        if (bit_count >= 8) {
            bit_count -= 8;
            out[size++] = (uint8_t)(bits >> bit_count);
        }
    }
    return size;
}

void server_http2_upgrade(struct http_exchange *exchange, const struct http_request *request)
{
    struct server_connection *connection = exchange->connection;
    const struct bytes encoded = http_header(request->headers, "http2-settings");
    uint8_t settings[UPGRADE_SETTINGS_BYTES_MAX];
    const int size = decode_base64url(encoded, settings);
    if (!encoded.data || size < 0 ||
        !bytes_are_any_case(http_header(request->headers, "upgrade"), "h2c"))
        return;

    nghttp2_session *session = session_open(connection);
    if (nghttp2_session_upgrade2(session, settings, (size_t)size,
                                 bytes_are(request->method, "HEAD"), NULL) != 0 ||
        nghttp2_session_set_stream_user_data(session, 1, exchange) != 0) {
        nghttp2_session_del(session);
        return;
    }
    put_text(stream_output(connection->stream),
             "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n");
    exchange->stream_id = 1;
    start(connection, session);
}

void server_http2_respond(struct http_exchange *exchange, const struct http_response *response)
{
    struct http_server *server = exchange->server;
    if (response->body.size && http_status_has_body(response->status) && !exchange->answers_head)
        put_bytes(&exchange->response_body, response->body);
    exchange->unsent = buffer_bytes(&exchange->response_body);
    exchange->connection->response_bytes += exchange->response_body.size;

    const nghttp2_data_provider body = http2_body(&exchange->unsent);
    http2_fields_of_response(&server->fields, response);
    CHECK(nghttp2_submit_response(exchange->connection->session, exchange->stream_id,
                                  server->fields.list, server->fields.count,
                                  exchange->unsent.size ? &body : NULL) == 0);
}

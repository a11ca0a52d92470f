/* HTTP/2 carries many calls on each connection. None is sent before the server's settings are in:
 * they say how many it will take, and until then a failure proves that nothing was delivered. */
#include "net/http/client_internal.h"

enum {
    CALLS_ASSUMED = 100, /* The least that RFC 9113 recommends a server to allow. */
    /* Common servers end a connection at its thousandth request, some without answering it. */
    CALLS_PER_CONNECTION_MAX = 900,
};

static struct http_call *call_of(nghttp2_session *session, int32_t stream_id)
{
    return nghttp2_session_get_stream_user_data(session, stream_id);
}

enum http_outcome client_http2_outcome(const struct http_call *call)
{
    if (!call->sent)
        return HTTP_NOT_DELIVERED;
    return call->response.status >= 200 ? HTTP_CUT_SHORT : HTTP_UNKNOWN;
}

static void submit(struct http_call *call)
{
    struct client_connection *connection = call->connection;
    struct http_client *client = connection->client;
    call->unsent = call->request.body;
    const nghttp2_data_provider body = http2_body(&call->unsent);
    http2_fields_of_request(&client->fields, &call->request, client->address);
    call->stream_id =
        nghttp2_submit_request(connection->session, NULL, client->fields.list, client->fields.count,
                               call->unsent.size ? &body : NULL, call);
    CHECK(call->stream_id > 0);
    loop_defer(client->loop, &connection->advance);
}

void client_http2_send(struct http_call *call)
{
    struct client_connection *connection = call->connection;
    if (++connection->calls_ever >= CALLS_PER_CONNECTION_MAX)
        client_retire(connection);
    if (connection->ready)
        submit(call);
}

/* nghttp2 still names the call, so it lives on until its stream or its connection closes. */
void client_http2_cancel(struct http_call *call)
{
    struct client_connection *connection = call->connection;
    if (call->stream_id)
        (void)nghttp2_submit_rst_stream(connection->session, NGHTTP2_FLAG_NONE, call->stream_id,
                                        NGHTTP2_CANCEL);
    loop_defer(connection->client->loop, &connection->advance);
}

static void on_settings(struct client_connection *connection)
{
    const uint32_t allowed = nghttp2_session_get_remote_settings(
        connection->session, NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS);
    connection->call_count_max = max_u64(allowed, 1);
    if (connection->call_count > connection->call_count_max)
        client_retire(connection);
    else if (connection->call_count == connection->call_count_max)
        list_remove(&connection->available_link);
    if (connection->ready)
        return;

    connection->ready = true;
    size_t kept = 0;
    LIST_EACH(link, &connection->calls) {
        struct http_call *call = CONTAINER_OF(link, struct http_call, link);
        if (!call->done) {
            client_call_free(call);
        } else if (kept++ < connection->call_count_max) {
            submit(call);
        } else {
            client_unplace(call);
            client_place(call);
            client_http2_send(call);
        }
    }
}

static int on_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name,
                     size_t name_size, const uint8_t *value, size_t value_size, uint8_t flags,
                     void *context)
{
    struct http_call *call = call_of(session, frame->hd.stream_id);
    if (call && call->done && !call->head_complete)
        http2_add_field(&call->response, bytes_of(name, name_size), bytes_of(value, value_size));
    return 0;
}

static int on_data(nghttp2_session *session, uint8_t flags, int32_t stream_id, const uint8_t *data,
                   size_t size, void *context)
{
    struct http_call *call = call_of(session, stream_id);
    if (call && call->done)
        incoming_add_body(&call->response, bytes_of(data, size));
    return 0;
}

static void on_response_frame(struct http_call *call, const nghttp2_frame *frame)
{
    const bool complete = frame->hd.flags & NGHTTP2_FLAG_END_STREAM;
    if (!complete && call->response.status / 100 == 1) {
        incoming_clear(&call->response);
        return;
    }
    call->head_complete = true;
    if (!complete && !call->response.refusal)
        return;
    if (!complete || call->unsent.size)
        client_http2_cancel(call);
    client_report_response(call);
}

static int on_frame(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    struct client_connection *connection = context;
    if (frame->hd.type == NGHTTP2_SETTINGS && !(frame->hd.flags & NGHTTP2_FLAG_ACK)) {
        on_settings(connection);
    } else if (frame->hd.type == NGHTTP2_GOAWAY) {
        client_retire(connection);
    } else if (frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA) {
        struct http_call *call = call_of(session, frame->hd.stream_id);
        if (call && call->done)
            on_response_frame(call, frame);
    }
    return 0;
}

static int before_send(nghttp2_session *session, const nghttp2_frame *frame, void *context)
{
    struct http_call *call = call_of(session, frame->hd.stream_id);
    if (call && frame->hd.type == NGHTTP2_HEADERS)
        call->sent = true;
    return 0;
}

/* A refused stream was not processed (RFC 9113, section 8.7). nghttp2 closes with the same code the
 * streams beyond a GOAWAY, and those that it could not send. */
static int on_stream_close(nghttp2_session *session, int32_t stream_id, uint32_t code,
                           void *context)
{
    struct http_call *call = call_of(session, stream_id);
    if (!call)
        return 0;
    struct http_result result = {client_http2_outcome(call), {0}, nghttp2_http2_strerror(code)};
    if (code == NGHTTP2_REFUSED_STREAM && result.outcome == HTTP_UNKNOWN)
        result.outcome = HTTP_NOT_DELIVERED;
    client_report(call, &result);
    client_call_free(call);
    return 0;
}

void client_http2_begin(struct client_connection *connection)
{
    nghttp2_session_callbacks *callbacks;
    CHECK(nghttp2_session_callbacks_new(&callbacks) == 0);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame);
    nghttp2_session_callbacks_set_before_frame_send_callback(callbacks, before_send);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_close);

    nghttp2_option *option;
    CHECK(nghttp2_option_new(&option) == 0);
    /* nghttp2 would reset a stream over a stray header, and its outcome would then be unknown. */
    nghttp2_option_set_no_http_messaging(option, 1);
    nghttp2_option_set_max_send_header_block_length(option, (size_t)16 * HTTP_HEAD_BYTES_MAX);
    CHECK(nghttp2_session_client_new2(&connection->session, callbacks, connection, option) == 0);
    nghttp2_option_del(option);
    nghttp2_session_callbacks_del(callbacks);

    connection->call_count_max = CALLS_ASSUMED;
    http2_greet(connection->session, 0);
    loop_defer(connection->client->loop, &connection->advance);
}

static void on_received(void *context, struct bytes data)
{
    struct client_connection *connection = context;
    if (http2_receive(connection->session, data))
        loop_defer(connection->client->loop, &connection->advance);
    else
        client_connection_fail(connection, "the server broke the rules of HTTP/2");
}

static void on_drained(void *context)
{
    struct client_connection *connection = context;
    if (nghttp2_session_want_write(connection->session))
        loop_defer(connection->client->loop, &connection->advance);
}

static void on_ended(void *context, int status)
{
    client_connection_fail(context, status ? strerror(-status) : "the connection was closed");
}

const struct stream_handler client_http2_handler = {
    .received = on_received,
    .drained = on_drained,
    .ended = on_ended,
};

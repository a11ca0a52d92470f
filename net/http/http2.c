#include "net/http/http2.h"

#include <stdlib.h>

/* Bodies are buffered whole under limits of their own, so flow control need not slow them. */
enum { WINDOW_BYTES = 16 * 1024 * 1024 };

void http2_greet(nghttp2_session *session, uint32_t streams_max)
{
    const nghttp2_settings_entry settings[] = {
        {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, WINDOW_BYTES},
        {streams_max ? NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS : NGHTTP2_SETTINGS_ENABLE_PUSH,
         streams_max},
    };
    CHECK(nghttp2_submit_settings(session, NGHTTP2_FLAG_NONE, settings, COUNT_OF(settings)) == 0);
    CHECK(nghttp2_session_set_local_window_size(session, NGHTTP2_FLAG_NONE, 0, WINDOW_BYTES) == 0);
}

bool http2_receive(nghttp2_session *session, struct bytes data)
{
    return data.size == 0 || nghttp2_session_mem_recv(session, data.data, data.size) >= 0;
}

bool http2_send(nghttp2_session *session, struct stream *stream)
{
    while (stream_backlog(stream) < HTTP_BACKLOG_BYTES_MAX) {
        const uint8_t *data;
        const ssize_t size = nghttp2_session_mem_send(session, &data);
        if (size < 0)
            return false;
        if (size == 0)
            break;
        put_bytes(stream_output(stream), bytes_of(data, (size_t)size));
    }
    return nghttp2_session_want_read(session) || nghttp2_session_want_write(session);
}

static void add_pseudo_field(struct incoming *message, struct bytes name, struct bytes value)
{
    const size_t at = message->head.size;
    uint64_t status;
    if (at != message->headers_at) {
        incoming_refuse(message, 400, "a pseudo-header follows an ordinary header");
    } else if (bytes_are(name, ":method") && incoming_add_head(message, value)) {
        message->method_at = at;
        message->method_size = value.size;
    } else if (bytes_are(name, ":path") && incoming_add_head(message, value)) {
        message->target_at = at;
        message->target_size = value.size;
    } else if (bytes_are(name, ":status") && bytes_to_decimal(value, &status) && status < 1000) {
        message->status = (unsigned)status;
    }
    message->headers_at += message->head.size - at;
}

void http2_add_field(struct incoming *message, struct bytes name, struct bytes value)
{
    if (bytes_start_with(name, BYTES(":"))) {
        add_pseudo_field(message, name, value);
    } else if (!http_is_token(name) || !http_is_header_value(value)) {
        incoming_refuse(message, 400, "a header holds a forbidden character");
    } else {
        const struct bytes line[] = {name, BYTES(": "), value, BYTES("\r\n")};
        for (size_t i = 0; i < COUNT_OF(line); i++)
            incoming_add_head(message, line[i]);
    }
}

void http2_fields_free(struct http2_fields *fields)
{
    free(fields->list);
    buffer_free(&fields->digits);
    *fields = (struct http2_fields){0};
}

/* nghttp2 copies each field as it is submitted, and puts its name in lower case. */
static void add(struct http2_fields *fields, struct bytes name, struct bytes value)
{
    fields->list =
        must_grow(fields->list, &fields->capacity, fields->count + 1, sizeof *fields->list);
    fields->list[fields->count++] = (nghttp2_nv){
        .name = (uint8_t *)name.data,
        .namelen = name.size,
        .value = (uint8_t *)value.data,
        .valuelen = value.size,
    };
}

static void add_number(struct http2_fields *fields, struct bytes name, uint64_t number)
{
    const size_t at = fields->digits.size;
    put_decimal(&fields->digits, number);
    add(fields, name, bytes_after(buffer_bytes(&fields->digits), at));
}

static void add_headers(struct http2_fields *fields, struct bytes headers)
{
    for (struct bytes name, value; http_header_next(&headers, &name, &value);)
        if (!http_header_is_hop_by_hop(name) && http_is_token(name) && http_is_header_value(value))
            add(fields, name, value);
}

static void begin(struct http2_fields *fields)
{
    enum { DIGITS_MAX = 64 }; /* Enough for a status and a length, so that they never move. */
    fields->count = fields->digits.size = 0;
    buffer_reserve(&fields->digits, DIGITS_MAX);
}

void http2_fields_of_request(struct http2_fields *fields, const struct http_request *request,
                             const char *host)
{
    begin(fields);
    add(fields, BYTES(":method"), request->method);
    add(fields, BYTES(":scheme"), BYTES("http"));
    add(fields, BYTES(":authority"), bytes_of_text(host));
    add(fields, BYTES(":path"), request->target);
    add_headers(fields, request->headers);
    if (http_request_states_length(request))
        add_number(fields, BYTES("content-length"), request->body.size);
}

void http2_fields_of_response(struct http2_fields *fields, const struct http_response *response)
{
    begin(fields);
    add_number(fields, BYTES(":status"), response->status);
    if (response->content_type.data && http_is_header_value(response->content_type))
        add(fields, BYTES("content-type"), response->content_type);
    add_headers(fields, response->headers);
    if (http_status_has_body(response->status))
        add_number(fields, BYTES("content-length"), response->body.size);
}

static ssize_t read_body(nghttp2_session *session, int32_t stream_id, uint8_t *into, size_t room,
                         uint32_t *flags, nghttp2_data_source *source, void *context)
{
    struct bytes *rest = source->ptr;
    const size_t size = min_u64(room, rest->size);
    bytes_copy(into, bytes_slice(*rest, 0, size));
    *rest = bytes_after(*rest, size);
    if (rest->size == 0)
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    return (ssize_t)size;
}

nghttp2_data_provider http2_body(struct bytes *rest)
{
    return (nghttp2_data_provider){.source.ptr = rest, .read_callback = read_body};
}

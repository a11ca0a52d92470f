#include "net/http/http1.h"

/* Blank lines, reason phrases, chunk extensions and trailers are not kept, so the limit on the head
 * does not count them. This one does. */
enum { FRAMING_BYTES_MAX = 2 * HTTP_HEAD_BYTES_MAX };

static struct http1_reader *reader_of_parser(llhttp_t *parser)
{
    return CONTAINER_OF(parser, struct http1_reader, parser);
}

static int on_head_text(llhttp_t *parser, const char *at, size_t size)
{
    struct http1_reader *reader = reader_of_parser(parser);
    if (reader->head_complete) /* A trailer. */
        return HPE_OK;
    return incoming_add_head(&reader->message, bytes_of(at, size)) ? HPE_OK : HPE_USER;
}

static int on_target_complete(llhttp_t *parser)
{
    struct incoming *message = &reader_of_parser(parser)->message;
    const struct bytes method = bytes_of_text(llhttp_method_name(parser->method));
    message->target_size = message->method_at = message->head.size;
    if (!incoming_add_head(message, method))
        return HPE_USER;
    message->method_size = method.size;
    message->headers_at = reader_of_parser(parser)->line_at = message->head.size;
    return HPE_OK;
}

static int on_name_complete(llhttp_t *parser)
{
    /* Some builds of llhttp let a space through. */
    struct http1_reader *reader = reader_of_parser(parser);
    struct incoming *message = &reader->message;
    const struct bytes name = bytes_after(buffer_bytes(&message->head), reader->line_at);
    if (!reader->head_complete && !http_is_token(name))
        incoming_refuse(message, 400, "a header's name holds a forbidden character");
    return on_head_text(parser, ": ", 2);
}

static int on_value_complete(llhttp_t *parser)
{
    const int status = on_head_text(parser, "\r\n", 2);
    reader_of_parser(parser)->line_at = reader_of_parser(parser)->message.head.size;
    return status;
}

static int on_head_complete(llhttp_t *parser)
{
    enum { NO_BODY = 1 };
    struct http1_reader *reader = reader_of_parser(parser);
    reader->head_complete = true;
    reader->upgrade = parser->upgrade;
    reader->message.status = parser->status_code;

    const bool bodiless = parser->type == HTTP_RESPONSE &&
                          (reader->answers_head || !http_status_has_body(parser->status_code));
    if (bodiless)
        return NO_BODY;
    const uint64_t size = parser->flags & F_CONTENT_LENGTH ? parser->content_length : 0;
    return incoming_expect_body(&reader->message, size) ? HPE_OK : HPE_USER;
}

static int on_body(llhttp_t *parser, const char *at, size_t size)
{
    struct http1_reader *reader = reader_of_parser(parser);
    return incoming_add_body(&reader->message, bytes_of(at, size)) ? HPE_OK : HPE_USER;
}

static int on_message_complete(llhttp_t *parser)
{
    struct http1_reader *reader = reader_of_parser(parser);
    reader->complete = true;
    reader->keep_alive = llhttp_should_keep_alive(parser);
    return HPE_PAUSED;
}

static const llhttp_settings_t settings = {
    .on_url = on_head_text,
    .on_url_complete = on_target_complete,
    .on_header_field = on_head_text,
    .on_header_field_complete = on_name_complete,
    .on_header_value = on_head_text,
    .on_header_value_complete = on_value_complete,
    .on_headers_complete = on_head_complete,
    .on_body = on_body,
    .on_message_complete = on_message_complete,
};

void http1_reader_init(struct http1_reader *reader, enum llhttp_type type, size_t body_max)
{
    *reader = (struct http1_reader){.message.body_max = body_max};
    llhttp_init(&reader->parser, type, &settings);
}

void http1_reader_reset(struct http1_reader *reader)
{
    incoming_clear(&reader->message);
    http1_reader_init(reader, reader->parser.type, reader->message.body_max);
}

void http1_read(struct http1_reader *reader, struct bytes *input)
{
    CHECK(!reader->complete && !reader->message.refusal);
    if (input->size == 0)
        return;
    const char *start = (const char *)input->data;
    const size_t body_before = reader->message.body.size;
    const llhttp_errno_t status = llhttp_execute(&reader->parser, start, input->size);

    size_t used = input->size;
    if (reader->complete) {
        used = (size_t)(llhttp_get_error_pos(&reader->parser) - start);
    } else if (status != HPE_OK) {
        const char *reason = llhttp_get_error_reason(&reader->parser);
        incoming_refuse(&reader->message, 400, reason ? reason : llhttp_errno_name(status));
    } else {
        const bool advanced = reader->message.body.size > body_before;
        reader->framing_bytes = advanced ? 0 : reader->framing_bytes + used;
        if (reader->framing_bytes > FRAMING_BYTES_MAX)
            incoming_refuse(&reader->message, 431, "over 128 KiB of padding or trailers");
    }
    *input = bytes_after(*input, used);
}

void http1_read_end(struct http1_reader *reader)
{
    if (reader->head_complete && llhttp_message_needs_eof(&reader->parser))
        reader->complete = true;
}

static void put_headers(struct buffer *out, struct bytes headers)
{
    for (struct bytes name, value; http_header_next(&headers, &name, &value);)
        if (!http_header_is_hop_by_hop(name))
            http_put_header(out, name, value);
}

static void put_length(struct buffer *out, size_t size)
{
    put_text(out, "Content-Length: ");
    put_decimal(out, size);
    put_text(out, "\r\n");
}

void http1_put_request(struct buffer *out, const struct http_request *request, const char *host)
{
    put_bytes(out, request->method);
    put_u8(out, ' ');
    put_bytes(out, request->target);
    put_text(out, " HTTP/1.1\r\nHost: ");
    put_text(out, host);
    put_text(out, "\r\n");
    put_headers(out, request->headers);
    if (http_request_states_length(request))
        put_length(out, request->body.size);
    put_text(out, "\r\n");
    put_bytes(out, request->body);
}

static const char *reason_phrase(unsigned status)
{
    static const struct {
        unsigned status;
        const char *phrase;
    } phrases[] = {
        {200, "OK"},
        {201, "Created"},
        {202, "Accepted"},
        {204, "No Content"},
        {301, "Moved Permanently"},
        {307, "Temporary Redirect"},
        {400, "Bad Request"},
        {401, "Unauthorized"},
        {403, "Forbidden"},
        {404, "Not Found"},
        {405, "Method Not Allowed"},
        {408, "Request Timeout"},
        {413, "Content Too Large"},
        {415, "Unsupported Media Type"},
        {421, "Misdirected Request"},
        {422, "Unprocessable Content"},
        {429, "Too Many Requests"},
        {431, "Request Header Fields Too Large"},
        {500, "Internal Server Error"},
        {503, "Service Unavailable"},
        {504, "Gateway Timeout"},
    };
    for (size_t i = 0; i < COUNT_OF(phrases); i++)
        if (phrases[i].status == status)
            return phrases[i].phrase;
    return "Status";
}

void http1_put_response(struct buffer *out, const struct http_response *response,
                        const char *connection, bool answers_head)
{
    const bool has_body = http_status_has_body(response->status);
    put_text(out, "HTTP/1.1 ");
    put_decimal(out, response->status);
    put_u8(out, ' ');
    put_text(out, reason_phrase(response->status));
    put_text(out, "\r\n");
    if (response->content_type.data)
        http_put_header(out, BYTES("Content-Type"), response->content_type);
    put_headers(out, response->headers);
    if (connection)
        http_put_header(out, BYTES("Connection"), bytes_of_text(connection));
    if (has_body)
        put_length(out, response->body.size);
    put_text(out, "\r\n");
    if (has_body && !answers_head)
        put_bytes(out, response->body);
}

/* HTTP/1.1 serves one request at a time. Pipelined input waits until the response is written. */
#include "net/http/server_internal.h"

static void invite_body(struct server_connection *connection)
{
    if (connection->continued || !connection->reader.head_complete)
        return;
    connection->continued = true;
    struct incoming *request = &connection->reader.message;
    server_screen(connection, request);
    const struct bytes headers = incoming_request(request).headers;
    if (!request->refusal && bytes_are_any_case(http_header(headers, "expect"), "100-continue"))
        put_text(stream_output(connection->stream), "HTTP/1.1 100 Continue\r\n\r\n");
}

static void dispatch(struct server_connection *connection)
{
    struct http1_reader *reader = &connection->reader;
    const bool whole = reader->complete && !reader->message.refusal;
    struct http_exchange *exchange = server_exchange_open(connection);
    exchange->keep_alive = whole && reader->keep_alive;
    exchange->http10 = reader->parser.http_minor == 0;
    if (whole && reader->upgrade) {
        const struct http_request request = incoming_request(&reader->message);
        server_http2_upgrade(exchange, &request);
    }

    server_charge(connection->server, &connection->charged, 0);
    server_dispatch(exchange, &reader->message);
    if (!whole)
        server_discard(connection);
    http1_reader_reset(reader);
    connection->continued = false;
}

void server_http1_receive(struct server_connection *connection, struct bytes *input)
{
    struct incoming *request = &connection->reader.message;
    while (input->size && connection->phase == SERVER_HTTP1 && connection->unanswered == 0 &&
           stream_backlog(connection->stream) < HTTP_BACKLOG_BYTES_MAX) {
        http1_read(&connection->reader, input);
        if (!server_charge(connection->server, &connection->charged,
                           request->head.size + request->body.size))
            server_refuse_for_memory(request);
        if (!connection->reader.complete && !request->refusal)
            invite_body(connection);
        if (connection->reader.complete || request->refusal)
            dispatch(connection);
    }
}

void server_http1_respond(struct http_exchange *exchange, const struct http_response *response)
{
    struct server_connection *connection = exchange->connection;
    const char *persistence = NULL;
    if (!exchange->keep_alive) {
        persistence = "close";
        connection->phase = SERVER_CLOSING;
    } else if (exchange->http10) {
        persistence = "keep-alive";
    }
    http1_put_response(stream_output(connection->stream), response, persistence,
                       exchange->answers_head);
    server_exchange_detach(exchange);
}

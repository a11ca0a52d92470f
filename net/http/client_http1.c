/* HTTP/1.1 carries one call at a time on each connection. */
#include "net/http/client_internal.h"

#include <errno.h>

static struct http_call *call_on(const struct client_connection *connection)
{
    return connection->call_count ? CONTAINER_OF(connection->calls.next, struct http_call, link)
                                  : NULL;
}

void client_http1_send(struct http_call *call, const struct http_request *request)
{
    struct client_connection *connection = call->connection;
    connection->reader.answers_head = bytes_are(request->method, "HEAD");
    connection->response_begun = false;
    http1_put_request(stream_output(connection->stream), request, connection->client->address);
}

enum http_outcome client_http1_outcome(const struct http_call *call)
{
    if (!call->connection->ready || call->connection->closed_unread)
        return HTTP_NOT_DELIVERED;
    return call->connection->response_begun ? HTTP_CUT_SHORT : HTTP_UNKNOWN;
}

/* From "Keep-Alive: timeout=5, max=100". */
static uint64_t stated_idle_timeout(const struct incoming *response)
{
    struct bytes value = http_header(incoming_response(response).headers, "keep-alive");
    struct bytes parameter = bytes_cut(&value, ',');
    uint64_t seconds;
    if (!bytes_are_any_case(bytes_cut(&parameter, '='), "timeout") ||
        !bytes_to_decimal(parameter, &seconds) || seconds > UINT32_MAX)
        return 0;
    return seconds * SECOND;
}

/* The connection is back in the pool before `done` runs, so that the next call can take it. */
static void finish(struct client_connection *connection, bool reusable)
{
    struct http_call *call = call_on(connection);
    struct incoming *response = &call->response;
    *response = connection->reader.message;
    connection->reader.message = (struct incoming){.body_max = response->body_max};
    http1_reader_reset(&connection->reader);

    if (!connection->answered)
        connection->idle_timeout = stated_idle_timeout(response);
    connection->answered = true;
    connection->idle_from = connection->used_at;
    if (!reusable)
        client_retire(connection);
    client_unplace(call);
    client_report_response(call);
    client_call_free(call);
    client_supply(connection->client);
}

static void skip_interim_response(struct client_connection *connection)
{
    const bool answers_head = connection->reader.answers_head;
    http1_reader_reset(&connection->reader);
    connection->reader.answers_head = answers_head;
    connection->response_begun = false;
}

static void on_received(void *context, struct bytes data)
{
    struct client_connection *connection = context;
    struct http1_reader *reader = &connection->reader;
    if (!call_on(connection)) {
        client_retire(connection);
        return;
    }
    while (data.size) {
        connection->response_begun = true;
        http1_read(reader, &data);
        if (reader->complete && reader->message.status / 100 == 1) {
            skip_interim_response(connection);
        } else if (reader->complete || reader->message.refusal) {
            /* A response may come before the whole request has left. */
            finish(connection, reader->complete && reader->keep_alive && data.size == 0 &&
                                   stream_backlog(connection->stream) < STREAM_DRAIN_BYTES);
            return;
        }
    }
}

static void on_connected(void *context)
{
    struct client_connection *connection = context;
    client_connected(connection);
    client_supply(connection->client);
}

/* A server whose thread was blocked, as Node's can be, may wake to find its idle timeout over, and
 * close without reading the request that waits there. The kernel then resets the connection, where
 * it ends one in order if the request was read. */
static bool closed_as_idle(const struct client_connection *connection, int status)
{
    return status == -ECONNRESET && !connection->response_begun && connection->idle_timeout &&
           loop_now(connection->client->loop) >= connection->idle_from + connection->idle_timeout;
}

static void on_ended(void *context, int status)
{
    struct client_connection *connection = context;
    if (status == 0 && call_on(connection)) {
        http1_read_end(&connection->reader);
        if (connection->reader.complete)
            finish(connection, false);
    }
    connection->closed_unread = closed_as_idle(connection, status);
    client_connection_fail(connection, status ? strerror(-status) : "the connection was closed");
}

const struct stream_handler client_http1_handler = {
    .connected = on_connected,
    .received = on_received,
    .ended = on_ended,
};

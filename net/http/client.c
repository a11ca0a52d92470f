#include "net/http/client_internal.h"

#include <stdlib.h>

/* A burst of calls needs few connections if each call is quick, so they are made a few at a time.
 */
enum { CONNECTING_MAX = 8 };

static void update_availability(struct client_connection *connection)
{
    struct http_client *client = connection->client;
    list_remove(&connection->available_link);
    if (!connection->retired && connection->call_count < connection->call_count_max)
        list_prepend(&client->available, &connection->available_link);
    if (connection->retired && connection->call_count == 0)
        loop_defer(client->loop, &connection->advance);
}

void client_retire(struct client_connection *connection)
{
    connection->retired = true;
    update_availability(connection);
}

void client_unplace(struct http_call *call)
{
    struct client_connection *connection = call->connection;
    list_remove(&call->link);
    call->connection = NULL;
    connection->call_count--;
    update_availability(connection);
}

static void stop_waiting(struct http_call *call)
{
    list_remove(&call->link);
    call->client->waiting_count--;
}

void client_call_free(struct http_call *call)
{
    if (call->connection)
        client_unplace(call);
    else if (list_linked(&call->link))
        stop_waiting(call);
    buffer_free(&call->storage);
    incoming_clear(&call->response);
    free(call);
}

void client_report(struct http_call *call, const struct http_result *result)
{
    void (*const done)(void *, const struct http_result *) = call->done;
    call->done = NULL;
    if (done)
        done(call->context, result);
}

void client_report_response(struct http_call *call)
{
    struct incoming *response = &call->response;
    if (response->status < 200)
        incoming_refuse(response, 400, "the status is invalid");
    struct http_result result = {.outcome = HTTP_UNREADABLE, .problem = response->problem};
    if (!response->refusal)
        result = (struct http_result){HTTP_ANSWERED, incoming_response(response), NULL};
    client_report(call, &result);
}

static void connection_free(struct client_connection *connection)
{
    nghttp2_session_del(connection->session);
    LIST_EACH(link, &connection->calls)
        client_call_free(CONTAINER_OF(link, struct http_call, link));
    connection->client->connecting_count -= connection->connecting;
    stream_close(connection->stream);
    task_cancel(&connection->advance);
    timer_stop(connection->client->loop, &connection->expiry);
    incoming_clear(&connection->reader.message);
    list_remove(&connection->available_link);
    list_remove(&connection->link);
    free(connection);
}

static struct http_call *first_waiting(const struct http_client *client)
{
    return CONTAINER_OF(client->waiting.next, struct http_call, link);
}

static void attach(struct http_call *call, struct client_connection *connection)
{
    call->connection = connection;
    list_append(&connection->calls, &call->link);
    connection->call_count++;
    update_availability(connection);
}

void client_connection_fail(struct client_connection *connection, const char *problem)
{
    struct http_client *client = connection->client;
    client_retire(connection);
    if (connection->connecting && client->waiting_count) { /* It was being made for this one. */
        struct http_call *call = first_waiting(client);
        stop_waiting(call);
        attach(call, connection);
    }
    /* A `done` may cancel other calls, but that leaves them in the list. */
    LIST_EACH(link, &connection->calls) {
        struct http_call *call = CONTAINER_OF(link, struct http_call, link);
        const enum http_outcome outcome =
            connection->session ? client_http2_outcome(call) : client_http1_outcome(call);
        client_report(call, &(struct http_result){.outcome = outcome, .problem = problem});
    }
    connection_free(connection);
    client_supply(client);
}

static void advance(struct task *task)
{
    struct client_connection *connection = CONTAINER_OF(task, struct client_connection, advance);
    struct http_client *client = connection->client;
    if (connection->retired && connection->call_count == 0) {
        connection_free(connection);
        client_supply(client);
    } else if (connection->session && !http2_send(connection->session, connection->stream)) {
        client_connection_fail(connection, "the HTTP/2 session ended");
    }
}

/* ---- The pool ---- */

static uint64_t expiry_of(const struct client_connection *connection)
{
    return connection->used_at + (connection->connecting
                                      ? connection->client->options.connect_timeout
                                      : HTTP_REUSE_TIME_MAX);
}

static void on_expiry(struct timer *timer)
{
    struct client_connection *connection = CONTAINER_OF(timer, struct client_connection, expiry);
    struct loop *loop = connection->client->loop;
    if (loop_now(loop) >= expiry_of(connection))
        client_retire(connection);
    else
        timer_start(loop, timer, expiry_of(connection));
}

void client_connected(struct client_connection *connection)
{
    connection->client->connecting_count--;
    connection->connecting = false;
    connection->ready = true;
    connection->call_count_max = 1;
    update_availability(connection);
}

static struct client_connection *connection_open(struct http_client *client)
{
    const struct http_client_options *options = &client->options;
    struct client_connection *connection = NEW(struct client_connection);
    connection->client = client;
    connection->advance.run = advance;
    connection->expiry.fire = on_expiry;
    connection->used_at = loop_clock(client->loop);
    list_init(&connection->calls);
    list_append(&client->connections, &connection->link);
    connection->stream = options->dial ? options->dial(options->dial_context, client->address)
                                       : stream_connect(client->loop, client->address);
    if (options->http2) {
        client_http2_begin(connection);
    } else {
        http1_reader_init(&connection->reader, HTTP_RESPONSE, options->body_max);
        connection->connecting = true;
        client->connecting_count++;
        if (options->dial)
            client_connected(connection);
    }
    stream_attach(connection->stream,
                  options->http2 ? &client_http2_handler : &client_http1_handler, connection);
    timer_start(client->loop, &connection->expiry, expiry_of(connection));
    return connection;
}

/* One with room, which is about to be used; or null. */
static struct client_connection *take_available(struct http_client *client)
{
    const uint64_t now = loop_clock(client->loop); /* Afresh: this process may have been stopped. */
    while (!list_empty(&client->available)) {
        struct client_connection *connection =
            CONTAINER_OF(client->available.next, struct client_connection, available_link);
        if (now < expiry_of(connection)) {
            connection->used_at = now;
            return connection;
        }
        client_retire(connection);
    }
    return NULL;
}

void client_place(struct http_call *call)
{
    struct client_connection *connection = take_available(call->client);
    attach(call, connection ? connection : connection_open(call->client));
}

void client_supply(struct http_client *client)
{
    while (client->waiting_count) {
        struct client_connection *connection = take_available(client);
        if (connection) {
            struct http_call *call = first_waiting(client);
            stop_waiting(call);
            attach(call, connection);
            client_http1_send(call, &call->request);
            buffer_free(&call->storage);
        } else if (client->connecting_count < min_u64(client->waiting_count, CONNECTING_MAX)) {
            connection_open(client);
        } else {
            return;
        }
    }
}

/* ---- Calls ---- */

static void copy_request(struct http_call *call, const struct http_request *request)
{
    call->request = *request;
    struct bytes *parts[] = {&call->request.method, &call->request.target, &call->request.headers,
                             &call->request.body};
    buffer_reserve(&call->storage, request->method.size + request->target.size +
                                       request->headers.size + request->body.size);
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        uint8_t *copy = buffer_extend(&call->storage, parts[i]->size);
        bytes_copy(copy, *parts[i]);
        parts[i]->data = copy;
    }
}

struct http_call *http_send(struct http_client *client, const struct http_request *request,
                            void (*done)(void *context, const struct http_result *result),
                            void *context)
{
    CHECK(http_is_token(request->method) && request->target.size > 0 && done);
    struct http_call *call = NEW(struct http_call);
    call->client = client;
    call->done = done;
    call->context = context;
    call->response.body_max = client->options.body_max;
    if (client->options.http2) {
        copy_request(call, request);
        client_place(call);
        client_http2_send(call);
        return call;
    }
    struct client_connection *connection = client->waiting_count ? NULL : take_available(client);
    if (connection) {
        attach(call, connection);
        client_http1_send(call, request);
    } else {
        copy_request(call, request);
        list_append(&client->waiting, &call->link);
        client->waiting_count++;
        client_supply(client);
    }
    return call;
}

void http_client_retire_connection(struct http_client *client)
{
    if (!client->options.http2 && !list_empty(&client->available))
        client_retire(
            CONTAINER_OF(client->available.next, struct client_connection, available_link));
}

void http_client_retire_all(struct http_client *client)
{
    LIST_EACH(link, &client->connections) {
        struct client_connection *connection = CONTAINER_OF(link, struct client_connection, link);
        if (connection->ready)
            client_retire(connection);
    }
}

void http_cancel(struct http_call *call)
{
    CHECK(call->done);
    call->done = NULL;
    if (call->client->options.http2) {
        client_http2_cancel(call);
        return;
    }
    if (call->connection) /* HTTP/1.1 can take a request back only by hanging up. */
        client_retire(call->connection);
    client_call_free(call);
}

struct http_client *http_client_open(struct loop *loop, const struct http_client_options *options)
{
    struct http_client *client = NEW(struct http_client);
    client->loop = loop;
    client->options = *options;
    client->options.address = client->address = must_strdup(options->address);
    client->options.body_max = options->body_max ? options->body_max : 16 * MIB;
    if (!options->connect_timeout)
        client->options.connect_timeout = HTTP_REUSE_TIME_MAX;
    list_init(&client->waiting);
    list_init(&client->connections);
    list_init(&client->available);
    return client;
}

void http_client_close(struct http_client *client)
{
    LIST_EACH(link, &client->connections)
        connection_free(CONTAINER_OF(link, struct client_connection, link));
    LIST_EACH(link, &client->waiting)
        client_call_free(CONTAINER_OF(link, struct http_call, link));
    http2_fields_free(&client->fields);
    free(client->address);
    free(client);
}

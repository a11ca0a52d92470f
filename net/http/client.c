#include "net/http/client_private.h"

#include <stdlib.h>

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

void client_call_free(struct http_call *call)
{
    if (call->connection)
        client_unplace(call);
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
    stream_close(connection->stream);
    task_cancel(&connection->advance);
    incoming_clear(&connection->reader.message);
    list_remove(&connection->available_link);
    list_remove(&connection->link);
    free(connection);
}

void client_connection_fail(struct client_connection *connection, const char *problem)
{
    client_retire(connection);
    /* A `done` may cancel other calls, but that leaves them in the list. */
    LIST_EACH(link, &connection->calls) {
        struct http_call *call = CONTAINER_OF(link, struct http_call, link);
        const enum http_outcome outcome =
            connection->session ? client_http2_outcome(call) : client_http1_outcome(call);
        client_report(call, &(struct http_result){.outcome = outcome, .problem = problem});
    }
    connection_free(connection);
}

static void advance(struct task *task)
{
    struct client_connection *connection = CONTAINER_OF(task, struct client_connection, advance);
    if (connection->retired && connection->call_count == 0)
        connection_free(connection);
    else if (connection->session && !http2_send(connection->session, connection->stream))
        client_connection_fail(connection, "the HTTP/2 session ended");
}

static bool is_stale(const struct client_connection *connection, uint64_t now)
{
    return now > connection->used_at + HTTP_REUSE_TIME_MAX;
}

static void sweep(struct timer *timer)
{
    struct http_client *client = CONTAINER_OF(timer, struct http_client, sweep);
    const uint64_t now = loop_now(client->loop);
    LIST_EACH(link, &client->connections) {
        struct client_connection *connection = CONTAINER_OF(link, struct client_connection, link);
        if (is_stale(connection, now))
            client_retire(connection);
        else
            timer_start(client->loop, timer, now + HTTP_REUSE_TIME_MAX);
    }
}

static struct client_connection *connection_open(struct http_client *client)
{
    const struct http_client_options *options = &client->options;
    struct client_connection *connection = NEW(struct client_connection);
    connection->client = client;
    connection->advance.run = advance;
    connection->call_count_max = 1;
    list_init(&connection->calls);
    list_append(&client->connections, &connection->link);
    connection->stream = options->dial ? options->dial(options->dial_context, client->address)
                                       : stream_connect(client->loop, client->address);
    if (options->http2)
        client_http2_begin(connection);
    else
        http1_reader_init(&connection->reader, HTTP_RESPONSE, options->body_max);
    stream_attach(connection->stream,
                  options->http2 ? &client_http2_handler : &client_http1_handler, connection);
    return connection;
}

static struct client_connection *find_connection(struct http_client *client, uint64_t now)
{
    while (!list_empty(&client->available)) {
        struct client_connection *connection =
            CONTAINER_OF(client->available.next, struct client_connection, available_link);
        if (!is_stale(connection, now))
            return connection;
        client_retire(connection);
    }
    return connection_open(client);
}

void client_place(struct http_client *client, struct http_call *call)
{
    const uint64_t now = loop_clock(client->loop); /* Afresh: this process may have been stopped. */
    struct client_connection *connection = find_connection(client, now);
    call->connection = connection;
    list_append(&connection->calls, &call->link);
    connection->call_count++;
    connection->used_at = now;
    update_availability(connection);
    if (!timer_running(&client->sweep))
        timer_start(client->loop, &client->sweep, now + HTTP_REUSE_TIME_MAX);
}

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
    call->done = done;
    call->context = context;
    call->response.body_max = client->options.body_max;
    client_place(client, call);
    if (client->options.http2) {
        copy_request(call, request);
        client_http2_send(call);
    } else {
        client_http1_send(call, request);
    }
    return call;
}

void http_client_distrust(struct http_client *client)
{
    if (!client->options.http2 && !list_empty(&client->available))
        client_retire(
            CONTAINER_OF(client->available.next, struct client_connection, available_link));
}

void http_cancel(struct http_call *call)
{
    CHECK(call->done);
    call->done = NULL;
    if (call->connection->session) {
        client_http2_cancel(call);
    } else { /* HTTP/1.1 can take a request back only by hanging up. */
        client_retire(call->connection);
        client_call_free(call);
    }
}

struct http_client *http_client_open(struct loop *loop, const struct http_client_options *options)
{
    struct http_client *client = NEW(struct http_client);
    client->loop = loop;
    client->options = *options;
    client->options.address = client->address = must_strdup(options->address);
    client->options.body_max = options->body_max ? options->body_max : 16 * MIB;
    client->sweep.fire = sweep;
    list_init(&client->connections);
    list_init(&client->available);
    return client;
}

void http_client_close(struct http_client *client)
{
    LIST_EACH(link, &client->connections)
        connection_free(CONTAINER_OF(link, struct client_connection, link));
    timer_stop(client->loop, &client->sweep);
    http2_fields_free(&client->fields);
    free(client->address);
    free(client);
}

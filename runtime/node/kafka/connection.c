/* A client's connection: frames in, responses out in the same order, and every limit on it. */
#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "net/kafka/integers.h"
#include "runtime/node/kafka/sequences.h"
#include "runtime/node/kafka/spread.h"

enum {
    CLIENTS_MAX = 8192,
    UNAUTHENTICATED_MAX = 256,
    FRAME_BYTES_MAX = 32 << 20,
    UNAUTHENTICATED_FRAME_BYTES_MAX = 16 << 10,
    CLIENT_BYTES = 2048, /* What an idle one counts towards the quota. */
    CALLS_MAX = 1024,
    BACKLOG_BYTES_MAX = 1 << 20,
    READ_AHEAD_BYTES = 64 << 10, /* It notices that a client has gone only while it reads. */
    INPUT_KEEP_BYTES = 2 << 20,
    SERVED_BYTES_PER_TURN = 64 << 10,
};

#define UNAUTHENTICATED_TIMEOUT (10 * SECOND)
#define IDLE_TIMEOUT (600 * SECOND) /* Kafka's too, so clients close theirs sooner. */

static struct call *first_call(const struct client *client)
{
    return list_empty(&client->calls) ? NULL : CONTAINER_OF(client->calls.next, struct call, link);
}

void client_schedule(struct client *client)
{
    loop_defer(client->server->loop, &client->task);
}

void client_disconnect(struct client *client, const char *reason)
{
    if (reason && !client->disconnecting)
        report(client->identified ? REPORT_INFO : REPORT_DEBUG, "hung up on Kafka client %s: %s",
               stream_peer(client->stream), reason);
    client->disconnecting = true;
    client_schedule(client);
}

void client_identified(struct client *client, const struct principal *principal)
{
    client->server->unauthenticated_count -= !client->identified;
    client->identified = true;
    client->principal = *principal;
}

void client_free(struct client *client)
{
    struct kafka_server *server = client->server;
    client->disconnecting = true;
    for (struct call *call; (call = first_call(client));)
        call_free(call);
    ahead_drop(client);
    spread_free(client);
    sequences_free(client);
    if (client->stream && stream_backlog(client->stream) > BACKLOG_BYTES_MAX)
        stream_close(client->stream); /* No quota would count it any more. */
    else
        stream_finish(client->stream);
    task_cancel(&client->task);
    timer_stop(server->loop, &client->deadline);
    timer_stop(server->loop, &client->rest);
    list_remove(&client->link);
    list_remove(&client->throttled);
    server->client_count--;
    server->unauthenticated_count -= !client->identified;
    service_forget_sender(server->broker->service, &client->sender);
    quota_leave(service_quota(server->broker->service), &client->buffers);
    buffer_free(&client->input);
    free(client);
}

/* ---- Buffers ---- */

static struct quota_usage measure_buffers(const struct quota_user *user)
{
    const struct client *client = CONTAINER_OF(user, struct client, buffers);
    return (struct quota_usage){
        .input = client->input.capacity,
        .other = CLIENT_BYTES + client->waiting_bytes + ahead_bytes(client) + spread_bytes(client) +
                 stream_kept_bytes(client->stream),
    };
}

static void cut_off(struct quota_user *user)
{
    struct client *client = CONTAINER_OF(user, struct client, buffers);
    report(REPORT_WARNING,
           "hung up on Kafka client %s: clients' buffers are over their limit of %zu MiB, and it "
           "held the most; have it read its responses, or raise --memory",
           stream_peer(client->stream),
           service_quota(client->server->broker->service)->limit / MIB);
    client_disconnect(client, NULL);
    stream_close(client->stream);
    client->stream = NULL;
}

static void count_buffers(struct client *client)
{
    quota_update(service_quota(client->server->broker->service), &client->buffers);
}

/* ---- Requests and responses ---- */

void client_respond(struct client *client)
{
    for (struct call *call;
         !client->disconnecting && (call = first_call(client)) && !call->holds;) {
        if (!call->silent &&
            !kafka_put_response(stream_rope(client->stream), &call->header, call->response))
            client_disconnect(client, "the response would be too large");
        if (call->last)
            client_disconnect(client, NULL);
        client->active_at = loop_now(client->server->loop);
        call_free(call);
    }
    if (client->stream && stream_backlog(client->stream) >= READ_AHEAD_BYTES)
        count_buffers(client);
}

static bool has_key(struct bytes frame, enum kafka_key key)
{
    return frame.size >= 2 && load_be16(frame.data) == (int16_t)key;
}

bool kafka_is_handshake(const struct kafka_api *api)
{
    return api->key == KAFKA_API_VERSIONS || api->key == KAFKA_SASL_HANDSHAKE ||
           api->key == KAFKA_SASL_AUTHENTICATE;
}

/* Fails if the request cannot be served. */
static int check_request(const struct call *call, struct bytes frame, int decoded,
                         struct error *error)
{
    const struct client *client = call->client;
    const struct kafka_api *api = call->header.api;
    const int version = call->header.version;
    if (decoded == -ENOSYS)
        return fail(error, decoded, "it used the API with key %d, which is not offered",
                    load_be16(frame.data));
    if (decoded == -EPROTONOSUPPORT)
        return fail(error, decoded, "it used version %d of %s, of which %d to %d are offered",
                    version, api->name, api->first_version, api->last_version);
    if (decoded < 0)
        return fail(error, decoded, "its request (%s, version %d) is malformed",
                    api ? api->name : "no known API", version);
    if (kafka_is_handshake(api))
        return 0;
    if (!client->identified)
        return fail(error, -EACCES, "it has not authenticated");
    if (!guard_recognises(call->server->guard, &client->principal))
        return fail(error, -EACCES, "its rights have changed");
    return 0;
}

/* A request that waits keeps its decoded form, which can be many times larger than it was. */
static void count_waiting(struct call *call)
{
    call->counted = call->arena.bytes;
    call->client->waiting_bytes += call->counted;
}

/* A small request can ask for a large description, and a client can send many at once. Producers
 * and consumers are paced by their records instead. */
static void count_served(const struct call *call)
{
    struct client *client = call->client;
    if (call->header.api->key == KAFKA_PRODUCE || call->header.api->key == KAFKA_FETCH)
        return;
    client->served_bytes += call->arena.bytes;
    if (client->served_bytes < SERVED_BYTES_PER_TURN)
        return;
    client->served_bytes = 0;
    timer_start(call->server->loop, &client->rest, loop_now(call->server->loop) + 1);
}

static void start_call(struct client *client, struct bytes frame)
{
    struct call *call = NEW(struct call);
    call->client = client;
    call->server = client->server;
    list_init(&call->changes);
    list_append(&client->calls, &call->link);
    client->call_count++;
    call_hold(call);

    /* Produce copies only what it still needs when it returns. */
    if (!has_key(frame, KAFKA_PRODUCE))
        frame = arena_copy(&call->arena, frame);
    const int decoded = kafka_take_request(frame, &call->arena, &call->header, &call->request);
    struct error problem;
    if (decoded == -EPROTONOSUPPORT && call->header.api->key == KAFKA_API_VERSIONS) {
        kafka_refuse_version(call);
    } else if (check_request(call, frame, decoded, &problem) < 0) {
        client_disconnect(client, problem.message);
    } else {
        call->response = arena_alloc(&call->arena, 1, call->header.api->response().size);
        call_run(call);
        count_served(call);
    }
    if (call->holds > 1)
        count_waiting(call);
    call_drop_hold(call);
}

static bool may_start(struct client *client, struct bytes frame)
{
    const struct call *first = first_call(client);
    if (client->yielded || timer_running(&client->rest) || sender_waits(&client->sender) ||
        stream_backlog(client->stream) >= BACKLOG_BYTES_MAX)
        return false;
    if (!has_key(frame, KAFKA_PRODUCE) || client->sasl == SASL_BARE)
        return !first && !(has_key(frame, KAFKA_FETCH) && ahead_is_reading(client));
    if (first && (first->header.api->key != KAFKA_PRODUCE || client->call_count >= CALLS_MAX))
        return false;
    if (!list_linked(&client->throttled) && kafka_may_work(client->server))
        return true;
    kafka_throttle(client);
    return false;
}

/* The size of the first frame with its prefix, or 0 if that is not known yet or not allowed. */
static size_t frame_bytes(struct client *client, struct bytes input)
{
    if (input.size < KAFKA_SIZE_BYTES)
        return 0;
    const int32_t size = load_be32(input.data);
    if (size >= 0 &&
        size <= (client->identified ? FRAME_BYTES_MAX : UNAUTHENTICATED_FRAME_BYTES_MAX))
        return KAFKA_SIZE_BYTES + (size_t)size;
    client_disconnect(client, "its request is too large, or is not of Kafka's protocol");
    return 0;
}

/* Takes frames off `input`. Returns true if it leaves a whole one, which has to wait. */
static bool take_frames(struct client *client, struct bytes *input)
{
    for (size_t size; !client->disconnecting && (size = frame_bytes(client, *input));) {
        if (size > input->size)
            return false;
        const struct bytes frame = bytes_slice(*input, KAFKA_SIZE_BYTES, size - KAFKA_SIZE_BYTES);
        if (!may_start(client, frame))
            return true;
        *input = bytes_after(*input, size);
        client->active_at = loop_now(client->server->loop);
        if (client->sasl == SASL_BARE)
            kafka_serve_secret(client, frame);
        else
            start_call(client, frame);
    }
    return false;
}

static bool take_buffered_frames(struct client *client)
{
    struct bytes rest = buffer_bytes(&client->input);
    const bool waiting = take_frames(client, &rest);
    if (rest.size == 0)
        buffer_reset(&client->input, client->call_count ? INPUT_KEEP_BYTES : READ_AHEAD_BYTES);
    else if (rest.size < client->input.size)
        buffer_consume(&client->input, client->input.size - rest.size);
    return waiting;
}

static void regulate(struct client *client, bool waiting)
{
    count_buffers(client);
    if (client->disconnecting)
        return;

    const bool pause = waiting && client->input.size >= READ_AHEAD_BYTES;
    if (pause != client->paused && !client->ended)
        (pause ? stream_pause : stream_resume)(client->stream);
    client->paused = pause;

    /* A producer that wants no answers may close with batches that have not been looked at. */
    if (client->ended && !list_linked(&client->throttled) && !sender_waits(&client->sender) &&
        !timer_running(&client->rest) &&
        !(waiting && client->call_count && first_call(client)->silent))
        client_disconnect(client, NULL);
}

void client_run(struct client *client)
{
    struct call *yielded = client->yielded;
    if (yielded && !client->disconnecting && !list_linked(&client->throttled)) {
        client->yielded = NULL;
        call_run(yielded);
        call_drop_hold(yielded);
    }
    regulate(client, take_buffered_frames(client));
    if (client->disconnecting)
        client_free(client);
}

/* ---- The stream's events ---- */

static void on_received(void *context, struct bytes data)
{
    struct client *client = context;
    struct principal principal;
    if (!client->active_at &&
        guard_identify(client->server->guard, client->stream, (struct bytes){0}, &principal,
                       &(struct error){0}) == 0)
        client_identified(client, &principal);
    if (client->disconnecting)
        return;

    /* Only a frame that straddles two receives is copied. */
    struct buffer *input = &client->input;
    const size_t size = frame_bytes(client, buffer_bytes(input));
    if (size > input->size) {
        const size_t missing = min_u64(size - input->size, data.size);
        put_bytes(input, bytes_slice(data, 0, missing));
        data = bytes_after(data, missing);
        take_buffered_frames(client);
    }
    if (input->size == 0)
        take_frames(client, &data);
    if (data.size)
        put_bytes(input, data);
    regulate(client, take_buffered_frames(client));
}

static void on_drained(void *context)
{
    client_schedule(context);
}

static void on_ended(void *context, int status)
{
    struct client *client = context;
    client->ended = true;
    client_schedule(client);
}

static void on_turn(struct turn_sender *sender)
{
    client_schedule(CONTAINER_OF(sender, struct client, sender));
}

static void on_task(struct task *task)
{
    client_run(CONTAINER_OF(task, struct client, task));
}

static void on_rested(struct timer *timer)
{
    client_schedule(CONTAINER_OF(timer, struct client, rest));
}

static void on_deadline(struct timer *timer)
{
    struct client *client = CONTAINER_OF(timer, struct client, deadline);
    struct loop *loop = client->server->loop;
    const uint64_t since = client->call_count ? loop_now(loop) : client->active_at;
    if (!client->identified || loop_now(loop) >= since + IDLE_TIMEOUT)
        client_disconnect(client, NULL);
    else
        timer_start(loop, timer, since + IDLE_TIMEOUT);
}

/* So that idle sockets cannot shut out a client that authenticates promptly. */
static void drop_oldest_unauthenticated(struct kafka_server *server)
{
    LIST_EACH(link, &server->clients) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        if (!client->identified) {
            struct stream *stream = client->stream;
            client->stream = NULL;
            client_free(client);
            stream_close(stream);
            return;
        }
    }
}

void client_accept(void *context, struct stream *stream)
{
    static const struct stream_handler handler = {
        .received = on_received, .drained = on_drained, .ended = on_ended};
    struct kafka_server *server = context;
    if (server->unauthenticated_count >= UNAUTHENTICATED_MAX)
        drop_oldest_unauthenticated(server);
    if (server->client_count >= CLIENTS_MAX) {
        stream_close(stream);
        return;
    }
    struct client *client = NEW(struct client);
    client->server = server;
    client->stream = guard_accept(server->guard, stream);
    client->task.run = on_task;
    client->sender.resume = on_turn;
    client->buffers = (struct quota_user){.measure = measure_buffers, .cut_off = cut_off};
    quota_join(service_quota(server->broker->service), &client->buffers);
    client->deadline.fire = on_deadline;
    client->rest.fire = on_rested;
    list_init(&client->calls);
    list_append(&server->clients, &client->link);
    server->client_count++;
    server->unauthenticated_count++;
    if (!server->guard)
        client_identified(client, &(struct principal){0});
    timer_start(server->loop, &client->deadline,
                loop_now(server->loop) + (server->guard ? UNAUTHENTICATED_TIMEOUT : IDLE_TIMEOUT));
    stream_attach(client->stream, &handler, client);
}

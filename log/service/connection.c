#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "log/service/internal.h"

/* A connection that has not said who it is costs at most a hello's bytes, for this long. */
#define HANDSHAKE_TIMEOUT (5 * SECOND)
enum { HANDSHAKES_MAX = 1024 };

enum { CONNECTION_BYTES = 2048 }; /* What an idle one counts towards the quota. */

/* The least silence that closes a connection. The member timeout alone decides evictions. */
#define CLIENT_TIMEOUT_MIN (10 * SECOND)

static struct connection *connection_of(struct list *all_link)
{
    return CONTAINER_OF(all_link, struct connection, all_link);
}

/* ---- Closing ---- */

/* Frees all but the link, which it returns. */
static struct link *release(struct connection *connection)
{
    struct service *service = connection->service;
    struct link *link = connection->link;

    struct presence *attached = connection->attached;
    intake_detach(connection);
    if (attached)
        presence_start_grace(attached);
    subscription_close(connection);
    admin_abandon(connection);

    if (connection->greeted)
        service->client_count--;
    else
        service->handshaking_count--;
    list_remove(&connection->all_link);
    list_remove(&connection->dirty_link);
    service_forget_sender(service, &connection->sender);
    quota_leave(&service->quota, &connection->buffers);
    free(connection);
    return link;
}

void connection_close(struct connection *connection)
{
    link_close(release(connection));
}

void connection_dismiss(struct connection *connection)
{
    intake_detach(connection);
    connection_close(connection);
}

void connection_refuse(struct connection *connection, const struct error *reason)
{
    report(REPORT_INFO, "refused %s: %s", stream_peer(link_stream(connection->link)),
           reason->message);
    connection->service->stats.connections_refused++;
    wire_put_refusal(link_begin(connection->link, WIRE_REFUSAL), reason);
    link_end(connection->link);
    link_finish(release(connection));
}

void connections_close(struct service *service)
{
    LIST_EACH(link, &service->handshaking)
        connection_close(connection_of(link));
    LIST_EACH(link, &service->clients)
        connection_close(connection_of(link));
}

/* ---- Buffers ---- */

static struct quota_usage measure_buffers(const struct quota_user *user)
{
    const struct connection *connection = CONTAINER_OF(user, struct connection, buffers);
    return (struct quota_usage){
        .input = link_held_bytes(connection->link),
        .other = CONNECTION_BYTES + link_kept_bytes(connection->link) + connection->queries.bytes,
    };
}

/* Its member comes back by itself, and loses nothing. */
static void cut_off(struct quota_user *user)
{
    struct connection *connection = CONTAINER_OF(user, struct connection, buffers);
    report(REPORT_WARNING,
           "closed the connection from %s: clients' buffers are over their limit of %zu MiB, and "
           "it held the most; send less at once, or raise --memory",
           stream_peer(link_stream(connection->link)), connection->service->quota.limit / MIB);
    connection_dismiss(connection);
}

struct quota *service_quota(struct service *service)
{
    return &service->quota;
}

/* ---- Sending ---- */

static void send_view(struct connection *connection)
{
    struct view_message *view = &connection->service->view;
    view->local = connection->principal.local;
    view_encode(link_begin(connection->link, MESSAGE_VIEW), view);
    link_end(connection->link);
}

void connections_announce(struct service *service)
{
    LIST_EACH(link, &service->clients)
        send_view(connection_of(link));
}

void connection_send_gone(struct connection *connection, enum departure why)
{
    put_u8(link_begin(connection->link, MESSAGE_GONE), (uint8_t)why);
    link_end(connection->link);
}

void connection_answer(struct connection *connection, uint64_t id, int status, struct bytes answer)
{
    struct answer_message message = {.id = id, .status = status, .answer = answer};
    if (answer.size > MESSAGE_ANSWER_MAX) {
        message.status = -EMSGSIZE;
        message.answer = bytes_of_text("the answer is too large to send; ask for less at a time");
    }
    answer_encode(link_begin(connection->link, MESSAGE_ANSWER), &message);
    link_end(connection->link);
    if (link_congested(connection->link)) /* So that the quota hears of it. */
        connection_mark_dirty(connection);
}

void connection_mark_dirty(struct connection *connection)
{
    struct service *service = connection->service;
    if (list_linked(&connection->dirty_link))
        return;
    list_append(&service->dirty, &connection->dirty_link);
    loop_defer(service->loop, &service->flush);
}

void connections_flush(struct service *service)
{
    for (struct list *link; (link = list_pop(&service->dirty));) {
        struct connection *connection = CONTAINER_OF(link, struct connection, dirty_link);
        /* Answers first, or an endless subscription could keep the link congested for them. */
        queries_run(connection);
        subscription_flush(connection);
        backup_flush(connection);
        quota_update(&service->quota, &connection->buffers);
    }
    task_cancel(&service->flush);
}

/* ---- Heartbeats ---- */

uint64_t connection_heard_at(const struct connection *connection)
{
    if (sender_waits(&connection->sender))
        return loop_now(connection->service->loop);
    return max_u64(link_heard_at(connection->link), connection->listening_since);
}

void connections_beat(struct service *service)
{
    const uint64_t now = loop_now(service->loop);
    LIST_EACH(link, &service->handshaking) {
        struct connection *connection = connection_of(link);
        if (now >= max_u64(connection->listening_since, service->awake_since) + HANDSHAKE_TIMEOUT)
            connection_close(connection);
    }

    const uint64_t timeout = max_u64(2 * service->member_timeout, CLIENT_TIMEOUT_MIN);
    LIST_EACH(link, &service->clients) {
        struct connection *client = connection_of(link);
        if (now >= max_u64(connection_heard_at(client), service->awake_since) + timeout) {
            connection_close(client);
        } else if (!link_congested(client->link)) {
            link_send(client->link, MESSAGE_BEAT, (struct bytes){0});
            subscription_beat(client);
        }
    }
}

/* ---- Who is speaking ---- */

int connection_permit(struct connection *connection, enum service_action action,
                      struct bytes subject, struct error *refusal)
{
    const struct service *service = connection->service;
    const struct principal *principal = &connection->principal;
    const struct presence *presence =
        action == SERVICE_SEND ? connection->attached : connection->subscription.presence;
    const struct bytes greeting = presence ? presence->member->join.greeting : (struct bytes){0};
    if (service->handler.permit)
        return service->handler.permit(service->context, principal, greeting, action, subject,
                                       refusal);
    return action == SERVICE_ADMINISTER || (action == SERVICE_JOIN && principal->narrow)
               ? guard_check(service->guard, principal, RIGHT_ADMINISTER, subject, refusal)
               : 0;
}

static bool is_revoked(void *guard, const struct stream *stream)
{
    return guard_revokes(guard, stream);
}

int service_reload(struct service *service, struct error *error)
{
    const int status = service->guard ? guard_reload(service->guard, error) : 0;
    LIST_EACH(link, &service->clients)
        if (!guard_recognises(service->guard, &connection_of(link)->principal))
            connection_dismiss(connection_of(link));
    replica_review_peers(service->replica, is_revoked, service->guard);
    return status;
}

bool connection_speaks_for(const struct connection *connection, const struct ledger_member *member,
                           uint64_t token)
{
    /* A member inside a node is trusted there, and has to authenticate at the other nodes. */
    const struct bytes principal = member->join.principal;
    return member->join.token == token &&
           (connection->principal.local || principal.size == 0 ||
            bytes_equal(principal, bytes_of_text(connection->principal.name)));
}

bool connection_may_resume(struct connection *connection, const struct ledger_member *member)
{
    struct error reason;
    if (connection_permit(connection, SERVICE_JOIN, member->join.greeting, &reason) == 0)
        return true;
    connection_refuse(connection, &reason);

    /* It will not be back, so calls need not wait for the member timeout. */
    struct presence *presence = member->presence;
    if (!presence->attached && !timer_running(&presence->grace))
        presence_start_grace(presence);
    return false;
}

/* ---- Receiving ---- */

static bool dispatch(struct connection *connection, uint16_t type, struct bytes body)
{
    switch (type) {
    case MESSAGE_RECORDS:
        return intake_records(connection, body);
    case MESSAGE_QUERY:
        return queries_take(connection, body);
    case MESSAGE_BEAT:
        return true;
    case MESSAGE_JOIN:
        return intake_join(connection, body);
    case MESSAGE_ATTACH:
        return intake_attach(connection, body);
    case MESSAGE_SUBSCRIBE:
        return subscription_open(connection, body);
    case MESSAGE_UNSUBSCRIBE:
        subscription_close(connection);
        return true;
    case MESSAGE_ADMIN:
        return admin_take(connection, body);
    default:
        return false;
    }
}

static void on_frame(void *context, uint16_t type, struct bytes body)
{
    struct connection *connection = context;

    /* Each of these is answered at once, so a client that never reads could pile answers up. */
    const bool answered = type == MESSAGE_JOIN || type == MESSAGE_ATTACH ||
                          type == MESSAGE_SUBSCRIBE || type == MESSAGE_ADMIN;
    if (answered && link_backlog(connection->link) > MESSAGE_TO_CLIENT_MAX) {
        connection_dismiss(connection);
    } else if (!dispatch(connection, type, body)) {
        struct error reason;
        fail(&reason, -EPROTO,
             "a frame of type %u is malformed, out of place or over a limit; check that the client "
             "is a Keel client of this version",
             type);
        connection->service->stats.protocol_errors++;
        connection_refuse(connection, &reason);
    }
}

static void on_writable(void *context)
{
    connection_mark_dirty(context);
}

static void on_holding(void *context)
{
    struct connection *connection = context;
    quota_update(&connection->service->quota, &connection->buffers);
}

static void on_ended(void *context, const struct error *error)
{
    struct connection *connection = context;
    if (error->code == -EPROTO || error->code == -EMSGSIZE || error->code == -EBADMSG ||
        error->code == -EKEYREJECTED) {
        connection->service->stats.protocol_errors++;
        report(REPORT_INFO, "closed the connection from %s: %s",
               stream_peer(link_stream(connection->link)), error->message);
    }
    connection_close(connection);
}

static const struct link_handler client_events = {
    .frame = on_frame,
    .writable = on_writable,
    .holding = on_holding,
    .ended = on_ended,
};

static int vet(struct connection *connection, const struct wire_hello *hello, struct error *reason)
{
    const struct service *service = connection->service;
    if (hello->role == WIRE_ROLE_CLIENT && service->client_count >= service->connections_max)
        return fail(reason, -EUSERS, "the node has its limit of %zu clients; close some of them",
                    service->connections_max);
    struct principal *principal = &connection->principal;
    if (!service->guard || principal->local)
        return 0;
    if (guard_identify(service->guard, link_stream(connection->link), hello->credentials, principal,
                       reason) < 0)
        return reason->code;
    if (hello->role == WIRE_ROLE_PEER &&
        (!principal->node || principal->node != replica_hello_node(hello)))
        return fail(reason, -EACCES, "'%s' claims to be a node, but lacks that node's certificate",
                    principal->name);
    return 0;
}

static void on_hello(void *context, uint16_t type, struct bytes body)
{
    struct connection *connection = context;
    struct service *service = connection->service;
    struct wire_hello hello;
    struct error reason;
    if (wire_take_hello(type, body, &hello, &reason) < 0 || vet(connection, &hello, &reason) < 0) {
        connection_refuse(connection, &reason);
        return;
    }
    if (hello.role == WIRE_ROLE_PEER) {
        replica_accept(service->replica, release(connection), &hello);
        return;
    }

    connection->greeted = true;
    list_remove(&connection->all_link);
    list_append(&service->clients, &connection->all_link);
    service->handshaking_count--;
    service->client_count++;
    quota_join(&service->quota, &connection->buffers);
    link_attach(connection->link, MESSAGE_TO_NODE_MAX, &client_events, connection);
    send_view(connection);
    if (connection->principal.local)
        link_trust(connection->link);
}

static const struct link_handler handshake_events = {.frame = on_hello, .ended = on_ended};

/* ---- Opening ---- */

static void adopt(struct service *service, struct stream *stream, bool local)
{
    /* The oldest goes, so that idle sockets cannot shut out a client that speaks up promptly. */
    if (service->handshaking_count == HANDSHAKES_MAX)
        connection_close(connection_of(service->handshaking.next));

    struct connection *connection = NEW(struct connection);
    connection->service = service;
    connection->principal.local = local;
    connection->sender.resume = intake_resume;
    connection->buffers = (struct quota_user){.measure = measure_buffers, .cut_off = cut_off};
    connection->listening_since = loop_now(service->loop);
    connection->link = link_open(stream, WIRE_HELLO_BYTES_MAX, &handshake_events, connection);
    list_init(&connection->queries.waiting);
    list_init(&connection->queries.running);

    list_append(&service->handshaking, &connection->all_link);
    service->handshaking_count++;
    detector_wake(service);
}

void connection_accept(void *context, struct stream *stream)
{
    struct service *service = context;
    adopt(service, guard_accept(service->guard, stream), false);
}

struct stream *service_connect(struct service *service)
{
    struct stream *ends[2];
    stream_pair(service->loop, ends);
    if (service->stopped)
        stream_close(ends[1]);
    else
        adopt(service, ends[1], true);
    return ends[0];
}

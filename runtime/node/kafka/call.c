/* One request: running its handler, and what handlers have in common. */
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "runtime/node/kafka/intake.h"
#include "runtime/node/kafka/roster.h"

enum { ARENA_BYTES_MAX = 64 << 20, RELAYS_MAX = 64, PAUSES_MAX = 150 };

#define PAUSE (10 * MILLISECOND)

struct change {
    struct service_proposal proposal;
    struct admin *relay;
    struct call *call;
    call_settled *settled;
    void *result;
    struct list link;
};

/* The other nodes send clients here as soon as it is elected, a commit before it can serve them.
 * They also go on doing so while it hands over. */
static bool is_changing_office(const struct kafka_server *server)
{
    const struct replica_view *view = replica_view(service_replica(server->broker->service));
    return view->leader == server->node && !server->broker->leading;
}

/* Any node answers these, and clients expect to find in them what another has just acknowledged. */
static bool speaks_for_cluster(enum kafka_key key)
{
    switch (key) {
    case KAFKA_METADATA:
    case KAFKA_DESCRIBE_CLUSTER:
    case KAFKA_DESCRIBE_QUORUM:
    case KAFKA_DESCRIBE_CONFIGS:
    case KAFKA_LIST_CONFIG_RESOURCES:
    case KAFKA_ALTER_CONFIGS:
    case KAFKA_INCREMENTAL_ALTER_CONFIGS:
    case KAFKA_DESCRIBE_LOG_DIRS:
    case KAFKA_ALTER_REPLICA_LOG_DIRS:
        return true;
    default:
        return false;
    }
}

void call_run(struct call *call)
{
    /* Producers retry by themselves, and their requests are only borrowed. */
    const bool may_wait = !call->repeated && call->header.api->key != KAFKA_PRODUCE &&
                          !kafka_is_handshake(call->header.api);
    if (may_wait && is_changing_office(call->server) && call_pause(call))
        return;
    if (speaks_for_cluster(call->header.api->key) && roster_await(call))
        return;
    switch ((enum kafka_key)call->header.api->key) {
#define DISPATCH(NAME, name, ...)                                                                  \
    case KAFKA_##NAME:                                                                             \
        kafka_serve_##name(call, call->request, call->response);                                   \
        break;
        KAFKA_APIS(DISPATCH)
#undef DISPATCH
    }
    call->repeated = !timer_running(&call->pause);
}

void call_free(struct call *call)
{
    LIST_EACH(link, &call->changes) {
        struct change *change = CONTAINER_OF(link, struct change, link);
        service_proposal_cancel(&change->proposal);
        if (change->relay) {
            admin_cancel(change->relay);
            call->server->relay_count--;
        }
    }
    timer_stop(call->server->loop, &call->pause);
    if (call->release)
        call->release(call);
    list_remove(&call->in_round);
    list_remove(&call->link);
    call->client->call_count--;
    call->client->waiting_bytes -= call->counted;
    arena_free(&call->arena);
    free(call);
}

void call_hold(struct call *call)
{
    call->holds++;
}

void call_drop_hold(struct call *call)
{
    struct client *client = call->client;
    while (call->holds == 1 && call->again && !client->disconnecting) {
        call->again = false;
        call_run(call);
    }
    if (--call->holds)
        return;
    client_respond(client);
    if (client->input.capacity || client->ended)
        client_schedule(client);
}

static void on_paused(struct timer *timer)
{
    call_drop_hold(CONTAINER_OF(timer, struct call, pause));
}

bool call_pause(struct call *call)
{
    struct loop *loop = call->server->loop;
    if (call->pauses++ >= PAUSES_MAX)
        return false;
    call_hold(call);
    call->again = true;
    call->pause.fire = on_paused;
    timer_start(loop, &call->pause, loop_now(loop) + PAUSE);
    return true;
}

/* ---- Changes ---- */

static enum kafka_error error_of(enum topics_outcome outcome)
{
    static const enum kafka_error errors[] = {
        [TOPICS_OK] = KAFKA_OK,
        [TOPICS_INVALID] = KAFKA_INVALID_REQUEST,
        [TOPICS_DENIED] = KAFKA_INVALID_REQUEST,
        [TOPICS_NO_TOPIC] = KAFKA_UNKNOWN_TOPIC_OR_PARTITION,
        [TOPICS_NO_GROUP] = KAFKA_GROUP_ID_NOT_FOUND,
        [TOPICS_FULL] = KAFKA_POLICY_VIOLATION,
        [TOPICS_OUT_OF_RANGE] = KAFKA_OFFSET_OUT_OF_RANGE,
        [TOPICS_OUT_OF_ORDER] = KAFKA_OUT_OF_ORDER_SEQUENCE_NUMBER,
        [TOPICS_OLD_EPOCH] = KAFKA_INVALID_PRODUCER_EPOCH,
        [TOPICS_SUBSCRIBED] = KAFKA_NON_EMPTY_GROUP,
        [TOPICS_NO_MEMORY] = KAFKA_POLICY_VIOLATION,
        [TOPICS_NO_KEY] = KAFKA_INVALID_RECORD,
        [TOPICS_NO_TRANSACTION] = KAFKA_INVALID_PRODUCER_ID_MAPPING,
        [TOPICS_FENCED] = KAFKA_PRODUCER_FENCED,
        [TOPICS_WRONG_STATE] = KAFKA_INVALID_TXN_STATE,
        [TOPICS_BUSY] = KAFKA_CONCURRENT_TRANSACTIONS,
    };
    return errors[outcome];
}

static void end_change(struct change *change, enum kafka_error error,
                       const struct topics_result *applied)
{
    list_remove(&change->link);
    if (change->settled)
        change->settled(change->call, change->result, error, applied);
    call_drop_hold(change->call);
}

static void on_relayed(void *context, const struct error *outcome, struct bytes answer)
{
    struct change *change = context;
    change->call->server->relay_count--;
    if (outcome->code == -ENOENT)
        end_change(change, KAFKA_UNKNOWN_TOPIC_OR_PARTITION, NULL);
    else if (outcome->code == -ENOBUFS)
        end_change(change, KAFKA_POLICY_VIOLATION, NULL);
    else
        end_change(change, outcome->code ? KAFKA_REQUEST_TIMED_OUT : KAFKA_OK, NULL);
}

static void on_applied(struct service_proposal *proposal, int status)
{
    struct change *change = CONTAINER_OF(proposal, struct change, proposal);
    struct call *call = change->call;
    const struct topics_result *applied = status == 0 ? &call->server->topics->result : NULL;
    call->deposed |= status < 0;
    end_change(change, applied ? error_of(applied->outcome) : KAFKA_REQUEST_TIMED_OUT, applied);
}

static struct change *new_change(struct call *call, call_settled *settled, void *result)
{
    struct change *change = arena_alloc(&call->arena, 1, sizeof *change);
    *change = (struct change){
        .proposal.done = on_applied, .call = call, .settled = settled, .result = result};
    return change;
}

static void await_change(struct change *change)
{
    list_append(&change->call->changes, &change->link);
    call_hold(change->call);
}

static enum kafka_error refusal_of(int status)
{
    if (status == -ENOSPC)
        return KAFKA_STORAGE_ERROR;
    return status == -EMSGSIZE ? KAFKA_MESSAGE_TOO_LARGE : KAFKA_NOT_LEADER_OR_FOLLOWER;
}

void call_propose(struct call *call, const struct topics_record *record, call_settled *settled,
                  void *result)
{
    struct change *change = new_change(call, settled, result);
    const int status = intake_propose(call->server, call->client, record, &change->proposal);
    if (status == 0)
        await_change(change);
    else if (settled)
        settled(call, result, refusal_of(status), NULL);
}

void call_relay(struct call *call, const struct topics_record *record, call_settled *settled,
                void *result)
{
    struct kafka_server *server = call->server;
    struct change *change = new_change(call, settled, result);
    if (!server->broker->leading && server->relay_count < RELAYS_MAX &&
        intake_admit(server, record))
        change->relay = kafka_ask_leader(server, record, on_relayed, change);
    if (change->relay) {
        server->relay_count++;
        await_change(change);
    } else {
        call_propose(call, record, settled, result);
    }
}

bool call_confirm(struct call *call)
{
    if (call->repeated)
        return true;
    struct change *change = new_change(call, NULL, NULL);
    if (service_barrier(call->server->broker->service, &change->proposal) < 0) {
        call->deposed = true;
        return true;
    }
    await_change(change);
    call->again = true;
    return false;
}

bool call_leads(const struct call *call)
{
    return call->server->broker->leading && !call->deposed;
}

/* ---- For handlers ---- */

bool call_may(const struct call *call, enum right right, struct bytes name)
{
    return guard_check(call->server->guard, &call->client->principal, right, name, NULL) == 0;
}

bool call_refuse_oversized(struct call *call)
{
    if (call->arena.bytes > ARENA_BYTES_MAX)
        client_disconnect(call->client, "the response would be too large");
    return call->client->disconnecting;
}

bool call_names_first(struct call *call, struct table *seen, const struct topics_object *object)
{
    const uint64_t hash = hash_number(object->number);
    if (table_find(seen, hash))
        return false;
    table_insert(seen, arena_alloc(&call->arena, 1, sizeof(struct table_entry)), hash);
    return true;
}

struct bytes call_format(struct call *call, const char *format, ...)
{
    char text[sizeof(struct error){0}.message];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    return arena_copy(&call->arena, bytes_of_text(text));
}

enum kafka_error call_find_partition(const struct call *call, struct bytes topic, int32_t index,
                                     const struct partition **partition)
{
    *partition = NULL;
    if (!call_may(call, RIGHT_TOPIC, topic))
        return KAFKA_TOPIC_AUTHORIZATION_FAILED;
    if (!call_leads(call))
        return KAFKA_NOT_LEADER_OR_FOLLOWER;
    *partition = topics_find_partition(call->server->topics, topic, (uint32_t)index);
    return *partition ? KAFKA_OK : KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
}

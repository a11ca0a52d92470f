/* JoinGroup, SyncGroup, Heartbeat and LeaveGroup: how a group moves between its states. */
#include <inttypes.h>

#include "runtime/node/kafka/coordinator.h"

enum {
    CONSUMERS_MAX = 64 * 1024,
    GROUP_CONSUMERS_MAX = 4096,
    COORDINATOR_BYTES_MAX = 256 << 20,
    SESSION_MS_LEAST = 100,
    SESSION_MS_MOST = 30 * 60 * 1000,
    CLIENT_BYTES_SHOWN = 128, /* In a member's id. */
};

static struct loop *loop_of(const struct consumer_group *group)
{
    return group->coordinator->server->loop;
}

/* ---- Calls that wait for the group ---- */

static struct call *stop_waiting(struct consumer *consumer)
{
    struct call *call = consumer->waiting;
    call->release = NULL;
    consumer->waiting = NULL;
    consumer->group->waiting_count--;
    consumer_touch(consumer);
    return call;
}

/* Its connection has closed. One that never learnt its id will come back under another. */
static void on_abandoned(struct call *call)
{
    struct consumer *consumer = call->context;
    stop_waiting(consumer);
    if (!consumer->knows_id)
        timer_start(loop_of(consumer->group), &consumer->session, 0);
}

static void start_waiting(struct consumer *consumer, struct call *call)
{
    consumer_refuse(consumer, KAFKA_REBALANCE_IN_PROGRESS);
    call_hold(call);
    call->context = consumer;
    call->release = on_abandoned;
    consumer->waiting = call;
    consumer->group->waiting_count++;
    consumer_touch(consumer);
}

void consumer_refuse(struct consumer *consumer, enum kafka_error error)
{
    if (!consumer->waiting)
        return;
    struct call *call = stop_waiting(consumer);
    if (call->header.api->key == KAFKA_JOIN_GROUP)
        ((struct kafka_join_group_response *)call->response)->error = error;
    else
        ((struct kafka_sync_group_response *)call->response)->error = error;
    call_drop_hold(call);
}

/* ---- Choosing a protocol ---- */

static bool speaks(const struct consumer *consumer, struct bytes protocol)
{
    for (size_t i = 0; i < consumer->protocols.count; i++) {
        if (bytes_equal(consumer->protocols.at[i].name, protocol))
            return true;
    }
    return false;
}

/* The first of `offered` that every consumer but `except` speaks, or null. */
static const struct kafka_protocol *common_protocol(const struct consumer_group *group,
                                                    KAFKA_ARRAY(protocol) offered,
                                                    const struct consumer *except)
{
    for (size_t i = 0; i < offered.count; i++) {
        struct list *link = group->consumers.next;
        while (link != &group->consumers &&
               (consumer_of(link) == except || speaks(consumer_of(link), offered.at[i].name)))
            link = link->next;
        if (link == &group->consumers)
            return &offered.at[i];
    }
    return NULL;
}

/* ---- The states ---- */

static struct consumer *leader_of(const struct consumer_group *group)
{
    return consumer_of(group->consumers.next);
}

static void enter(struct consumer_group *group, enum group_state state)
{
    uint64_t timeout = 0;
    LIST_EACH(link, &group->consumers)
        timeout = max_u64(timeout, consumer_of(link)->rebalance_timeout);
    group->state = state;
    if (state == GROUP_STABLE)
        timer_stop(loop_of(group), &group->deadline);
    else
        timer_start(loop_of(group), &group->deadline, loop_now(loop_of(group)) + timeout);
}

static void answer_join(struct consumer *consumer)
{
    const struct consumer_group *group = consumer->group;
    struct call *call = stop_waiting(consumer);
    struct kafka_join_group_response *response = call->response;
    *response = (struct kafka_join_group_response){
        .generation = group->generation,
        .protocol_type = arena_copy(&call->arena, group->protocol_type),
        .protocol = arena_copy(&call->arena, buffer_bytes(&group->protocol)),
        .leader = arena_copy(&call->arena, leader_of(group)->id),
        .member = arena_copy(&call->arena, consumer->id),
    };
    if (consumer == leader_of(group)) {
        CALL_ARRAY(call, response->members, group->consumer_count);
        struct kafka_joined_member *member = response->members.at;
        LIST_EACH(link, &group->consumers) {
            const struct consumer *each = consumer_of(link);
            *member++ =
                (struct kafka_joined_member){each->id, each->instance, consumer_metadata(each)};
        }
    }
    consumer->knows_id = true;
    call_drop_hold(call);
}

static void complete_join(struct consumer_group *group)
{
    const struct kafka_protocol *chosen = common_protocol(group, leader_of(group)->protocols, NULL);
    group->protocol.size = 0;
    put_bytes(&group->protocol, (chosen ? chosen : leader_of(group)->protocols.at)->name);
    group->generation = group->generation % INT32_MAX + 1;
    enter(group, GROUP_SYNCING);
    LIST_EACH(link, &group->consumers) {
        consumer_assign(consumer_of(link), (struct bytes){0});
        answer_join(consumer_of(link));
    }
}

static void begin_rebalance(struct consumer_group *group)
{
    if (group->state == GROUP_JOINING)
        return;
    LIST_EACH(link, &group->consumers)
        consumer_refuse(consumer_of(link), KAFKA_REBALANCE_IN_PROGRESS);
    enter(group, GROUP_JOINING);
}

/* After a consumer has joined or gone. It may free the group. */
static void rebalance(struct consumer_group *group)
{
    if (group->consumer_count == 0) {
        group_note(group);
        group_free(group);
        return;
    }
    begin_rebalance(group);
    if (group->waiting_count == group->consumer_count)
        complete_join(group);
}

void consumer_on_silence(struct timer *timer)
{
    struct consumer *consumer = CONTAINER_OF(timer, struct consumer, session);
    struct consumer_group *group = consumer->group;
    consumer_free(consumer, KAFKA_UNKNOWN_MEMBER_ID);
    rebalance(group);
}

/* The group goes on without those that it is still waiting for. */
void group_on_deadline(struct timer *timer)
{
    struct consumer_group *group = CONTAINER_OF(timer, struct consumer_group, deadline);
    LIST_EACH(link, &group->consumers) {
        if (!consumer_of(link)->waiting)
            consumer_free(consumer_of(link), KAFKA_UNKNOWN_MEMBER_ID);
    }
    rebalance(group);
}

/* ---- JoinGroup ---- */

static enum kafka_error check_join(const struct call *call,
                                   const struct kafka_join_group_request *request)
{
    const enum kafka_error error = coordinator_admit(call, request->group);
    if (error != KAFKA_OK)
        return error;
    if (request->session_timeout_ms < SESSION_MS_LEAST ||
        request->session_timeout_ms > SESSION_MS_MOST)
        return KAFKA_INVALID_SESSION_TIMEOUT;
    if (!request->protocol_type.size || request->protocols.count == 0 ||
        request->protocols.count > CONSUMER_PROTOCOLS_MAX)
        return KAFKA_INCONSISTENT_GROUP_PROTOCOL;
    return KAFKA_OK;
}

/* `known` gets the consumer that joins again, or whose instance another takes over. */
static enum kafka_error check_joiner(const struct coordinator *coordinator,
                                     const struct consumer_group *group,
                                     const struct kafka_join_group_request *request,
                                     struct consumer **known)
{
    struct consumer *member = group ? group_find_member(group, request->member) : NULL;
    struct consumer *instance = group ? group_find_instance(group, request->instance) : NULL;
    *known = member ? member : instance;
    if (request->member.size && instance && instance != member)
        return KAFKA_FENCED_INSTANCE_ID;
    if (request->member.size && !member)
        return KAFKA_UNKNOWN_MEMBER_ID;
    if (group && (!bytes_equal(group->protocol_type, request->protocol_type) ||
                  !common_protocol(group, request->protocols, *known)))
        return KAFKA_INCONSISTENT_GROUP_PROTOCOL;
    if (coordinator->bytes >= COORDINATOR_BYTES_MAX ||
        (!*known && (coordinator->consumer_table.count >= CONSUMERS_MAX ||
                     (group && group->consumer_count >= GROUP_CONSUMERS_MAX))))
        return KAFKA_GROUP_MAX_SIZE_REACHED;
    return KAFKA_OK;
}

static struct consumer terms_of(struct call *call, const struct kafka_join_group_request *request)
{
    const struct bytes client = call->header.client;
    const int32_t rebalance_ms = request->rebalance_timeout_ms > 0 ? request->rebalance_timeout_ms
                                                                   : request->session_timeout_ms;
    struct address peer = {0};
    address_parse(stream_peer(call->client->stream), &peer, NULL);
    struct consumer terms = {
        .id = request->member,
        .instance = request->instance,
        .client = client,
        .host = call_format(call, "/%s", peer.host),
        .protocols = request->protocols,
        .session_timeout = (uint64_t)request->session_timeout_ms * MILLISECOND,
        .rebalance_timeout = (uint64_t)rebalance_ms * MILLISECOND,
    };
    if (!terms.id.size) {
        /* It must come back as it was sent, so never cut a character in two. */
        const struct bytes shown = client.size <= CLIENT_BYTES_SHOWN ? client : BYTES("consumer");
        terms.id = call_format(call, "%.*s-%016" PRIx64, BYTES_ARGS(shown),
                               loop_random(call->server->loop));
    }
    return terms;
}

void kafka_serve_join_group(struct call *call, struct kafka_join_group_request *request,
                            struct kafka_join_group_response *response)
{
    struct coordinator *coordinator = call->server->coordinator;
    struct consumer_group *group = coordinator_find(coordinator, request->group);
    struct consumer *consumer = NULL;
    response->generation = -1;
    response->member = request->member;
    response->error = check_join(call, request);
    if (response->error == KAFKA_OK)
        response->error = check_joiner(coordinator, group, request, &consumer);
    if (response->error != KAFKA_OK)
        return;

    if (!group) {
        group = group_open(coordinator, request->group, request->protocol_type);
        memcpy(group->creator, call->client->principal.name, sizeof group->creator);
    }
    const struct consumer terms = terms_of(call, request);
    if (request->member.size) {
        consumer_update(consumer, &terms);
    } else {
        if (consumer)
            consumer_free(consumer, KAFKA_FENCED_INSTANCE_ID);
        consumer = consumer_add(group, &terms);
    }
    begin_rebalance(group);
    start_waiting(consumer, call);
    rebalance(group);
}

/* ---- SyncGroup ---- */

static void answer_sync(struct consumer *consumer)
{
    struct call *call = stop_waiting(consumer);
    *(struct kafka_sync_group_response *)call->response = (struct kafka_sync_group_response){
        .protocol_type = consumer->group->protocol_type,
        .protocol = buffer_bytes(&consumer->group->protocol),
        .assignment = buffer_bytes(&consumer->assignment),
    };
    call_drop_hold(call);
}

static void assign(struct consumer_group *group, KAFKA_ARRAY(assignment) assignments)
{
    for (size_t i = 0; i < assignments.count; i++) {
        struct consumer *consumer = group_find_member(group, assignments.at[i].member);
        if (consumer)
            consumer_assign(consumer, assignments.at[i].assignment);
    }
    enter(group, GROUP_STABLE);
    group_note(group);
    LIST_EACH(link, &group->consumers) {
        if (consumer_of(link)->waiting)
            answer_sync(consumer_of(link));
    }
}

static bool contradicts(struct bytes given, struct bytes actual)
{
    return given.data && !bytes_equal(given, actual);
}

void kafka_serve_sync_group(struct call *call, struct kafka_sync_group_request *request,
                            struct kafka_sync_group_response *response)
{
    const struct credential credential = {request->group, request->member, request->instance,
                                          request->generation};
    struct consumer *consumer;
    response->error = coordinator_identify(call, credential, &consumer);
    if (response->error != KAFKA_OK)
        return;
    struct consumer_group *group = consumer->group;
    if (group->state == GROUP_JOINING) {
        response->error = KAFKA_REBALANCE_IN_PROGRESS;
    } else if (contradicts(request->protocol_type, group->protocol_type) ||
               contradicts(request->protocol, buffer_bytes(&group->protocol))) {
        response->error = KAFKA_INCONSISTENT_GROUP_PROTOCOL;
    } else if (group->state == GROUP_SYNCING && request->assignments.count &&
               group->coordinator->bytes >= COORDINATOR_BYTES_MAX) {
        response->error = KAFKA_COORDINATOR_NOT_AVAILABLE;
    } else {
        start_waiting(consumer, call);
        if (group->state == GROUP_STABLE)
            answer_sync(consumer);
        else if (consumer == leader_of(group))
            assign(group, request->assignments);
    }
}

/* ---- Heartbeat and LeaveGroup ---- */

void kafka_serve_heartbeat(struct call *call, struct kafka_heartbeat_request *request,
                           struct kafka_heartbeat_response *response)
{
    const struct credential credential = {request->group, request->member, request->instance,
                                          request->generation};
    struct consumer *consumer;
    response->error = coordinator_identify(call, credential, &consumer);
    if (response->error == KAFKA_OK && consumer->group->state == GROUP_JOINING)
        response->error = KAFKA_REBALANCE_IN_PROGRESS;
}

static enum kafka_error leave(struct consumer_group *group, struct kafka_leaving_member leaving)
{
    struct consumer *consumer = leaving.instance.size ? group_find_instance(group, leaving.instance)
                                                      : group_find_member(group, leaving.member);
    if (!consumer)
        return KAFKA_UNKNOWN_MEMBER_ID;
    if (leaving.member.size && !bytes_equal(consumer->id, leaving.member))
        return KAFKA_FENCED_INSTANCE_ID;
    consumer_free(consumer, KAFKA_UNKNOWN_MEMBER_ID);
    return KAFKA_OK;
}

void kafka_serve_leave_group(struct call *call, struct kafka_leave_group_request *request,
                             struct kafka_leave_group_response *response)
{
    response->error = request->members.count > GROUP_CONSUMERS_MAX
                          ? KAFKA_INVALID_REQUEST
                          : coordinator_admit(call, request->group);
    if (response->error != KAFKA_OK)
        return;
    struct consumer_group *group = coordinator_find(call->server->coordinator, request->group);
    const size_t before = group ? group->consumer_count : 0;
    if (request->member.data)
        response->error =
            group ? leave(group, (struct kafka_leaving_member){.member = request->member})
                  : KAFKA_UNKNOWN_MEMBER_ID;
    CALL_ARRAY(call, response->members, request->members.count);
    for (size_t i = 0; i < request->members.count; i++) {
        const struct kafka_leaving_member leaving = request->members.at[i];
        response->members.at[i] =
            (struct kafka_left_member){leaving.member, leaving.instance,
                                       group ? leave(group, leaving) : KAFKA_UNKNOWN_MEMBER_ID};
    }
    if (group && group->consumer_count < before)
        rebalance(group);
}

/* JoinGroup, SyncGroup, Heartbeat and LeaveGroup: how a group moves between its states. */
#include <inttypes.h>

#include "runtime/node/kafka/coordinator.h"

enum {
    CONSUMERS_MAX = 64 * 1024,
    GROUP_CONSUMERS_MAX = 4096,
    SESSION_MS_LEAST = 100,
    SESSION_MS_MOST = 30 * 60 * 1000,
    CLIENT_BYTES_SHOWN = 128, /* In a member's id. */
};

/* Kafka, too, keeps a group that has no members or offsets for about so long. */
#define EMPTY_TIME (600 * SECOND)

static struct loop *loop_of(const struct consumer_group *group)
{
    return group->coordinator->server->loop;
}

/* ---- Room ---- */

/* Whether a group that holds `held` may add `growth`. The largest group is refused first, and
 * newcomers long before members, whose subscriptions and assignments grow as they rebalance. */
static bool has_room(const struct coordinator *coordinator, size_t held, size_t growth,
                     bool newcomer)
{
    enum { MEMBERS_PART = 8, MEMBERS_FACTOR = 8 };
    const size_t limit = coordinator_limit(coordinator);
    const size_t taken = coordinator->bytes + growth + (newcomer ? limit / MEMBERS_PART : 0);
    return taken <= limit && held + growth <= (limit - taken) * (newcomer ? 1 : MEMBERS_FACTOR);
}

static bool may_replace(const struct consumer_group *group, size_t before, size_t after)
{
    return after <= before || has_room(group->coordinator, group->bytes, after - before, false);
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

/* ---- The states ---- */

static struct consumer *leader_of(const struct consumer_group *group)
{
    return consumer_of(group->consumers.next);
}

static void enter(struct consumer_group *group, enum group_state state)
{
    uint64_t timeout = state == GROUP_EMPTY ? EMPTY_TIME : 0;
    LIST_EACH(link, &group->consumers)
        timeout = max_u64(timeout, consumer_of(link)->rebalance_timeout);
    group->state = state;
    group->gathers_until = 0;
    if (state == GROUP_STABLE)
        timer_stop(loop_of(group), &group->deadline);
    else
        timer_start(loop_of(group), &group->deadline, loop_now(loop_of(group)) + timeout);
}

/* Returns the call, for the caller to let go. `leader` is the id that the consumer is told. */
static struct call *answer_join(struct consumer *consumer, struct bytes leader)
{
    const struct consumer_group *group = consumer->group;
    struct call *call = stop_waiting(consumer);
    struct kafka_join_group_response *response = call->response;
    *response = (struct kafka_join_group_response){
        .generation = group->generation,
        .protocol_type = arena_copy(&call->arena, group->protocol_type),
        .protocol = arena_copy(&call->arena, buffer_bytes(&group->protocol)),
        .leader = arena_copy(&call->arena, leader),
        .member = arena_copy(&call->arena, consumer->id),
    };
    if (bytes_equal(consumer->id, leader)) {
        CALL_ARRAY(call, response->members, group->consumer_count);
        struct kafka_joined_member *member = response->members.at;
        LIST_EACH(link, &group->consumers) {
            const struct consumer *each = consumer_of(link);
            *member++ =
                (struct kafka_joined_member){each->id, each->instance, consumer_metadata(each)};
        }
    }
    consumer->knows_id = true;
    return call;
}

/* Static members that have not joined keep their share, but one that has must lead. */
static void complete_join(struct consumer_group *group)
{
    while (!leader_of(group)->waiting)
        list_append(&group->consumers, list_pop(&group->consumers));
    group_set_protocol(group, group_vote(group));
    group->generation = group->generation % INT32_MAX + 1;
    enter(group, GROUP_SYNCING);
    LIST_EACH(link, &group->consumers) {
        struct consumer *consumer = consumer_of(link);
        buffer_free(&consumer->assignment);
        consumer->reassigning = false;
        if (consumer->waiting)
            call_drop_hold(answer_join(consumer, leader_of(group)->id));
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
        group_note(group, NULL);
        enter(group, GROUP_EMPTY);
        if (group->coordinator->group_table.count > CONSUMERS_MAX ||
            group->coordinator->bytes > coordinator_limit(group->coordinator) / 2)
            group_free(group);
        return;
    }
    begin_rebalance(group);
    if (group->waiting_count == group->consumer_count && !group->gathers_until)
        complete_join(group);
}

void consumer_on_silence(struct timer *timer)
{
    struct consumer *consumer = CONTAINER_OF(timer, struct consumer, session);
    struct consumer_group *group = consumer->group;
    consumer_free(consumer, KAFKA_UNKNOWN_MEMBER_ID);
    rebalance(group);
}

/* The group goes on without those that it is still waiting for. A static member stays for as long
 * as its session, unless it has failed to assign. */
void group_on_deadline(struct timer *timer)
{
    struct consumer_group *group = CONTAINER_OF(timer, struct consumer_group, deadline);
    if (group->state == GROUP_EMPTY) {
        group_free(group);
        return;
    }
    const struct consumer *assigner = group->state == GROUP_SYNCING ? leader_of(group) : NULL;
    LIST_EACH(link, &group->consumers) {
        struct consumer *consumer = consumer_of(link);
        if (!consumer->waiting && (!consumer->instance.size || consumer == assigner))
            consumer_free(consumer, KAFKA_UNKNOWN_MEMBER_ID);
    }
    if (assigner || group->consumer_count == 0)
        rebalance(group);
    else if (group->waiting_count)
        complete_join(group);
    else
        enter(group, GROUP_JOINING);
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
static enum kafka_error check_joiner(const struct consumer_group *group,
                                     const struct kafka_join_group_request *request,
                                     struct consumer **known)
{
    struct consumer *member = group ? group_find_member(group, request->member) : NULL;
    struct consumer *instance = group ? group_find_instance(group, request->instance) : NULL;
    *known = member ? member : instance;
    if (request->member.size && instance && instance != member && (member || !instance->unheard))
        return KAFKA_FENCED_INSTANCE_ID;
    if (request->member.size && !member)
        return KAFKA_UNKNOWN_MEMBER_ID;
    if (group && (!bytes_equal(group->protocol_type, request->protocol_type) ||
                  !group_shares_protocol(group, request->protocols, *known)))
        return KAFKA_INCONSISTENT_GROUP_PROTOCOL;
    return KAFKA_OK;
}

/* Clients give up on the newcomer's error, and retry the member's. */
static enum kafka_error check_room(const struct coordinator *coordinator,
                                   const struct consumer_group *group, size_t opening_cost,
                                   const struct consumer *known, const struct consumer *terms)
{
    const size_t cost = consumer_cost(terms);
    if (known)
        return may_replace(group, consumer_cost(known), cost) ? KAFKA_OK
                                                              : KAFKA_COORDINATOR_NOT_AVAILABLE;
    const bool fits = group ? group->consumer_count < GROUP_CONSUMERS_MAX &&
                                  has_room(coordinator, group->bytes, cost, true)
                            : has_room(coordinator, 0, opening_cost + cost, true);
    return fits && coordinator->consumer_table.count < CONSUMERS_MAX ? KAFKA_OK
                                                                     : KAFKA_GROUP_MAX_SIZE_REACHED;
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

static struct consumer_group *open_group(struct call *call,
                                         const struct kafka_join_group_request *request)
{
    struct coordinator *coordinator = call->server->coordinator;
    struct consumer_group *emptied = coordinator_recall(coordinator, request->group);
    const int32_t generation = emptied ? emptied->generation % INT32_MAX + 1 : 0;
    if (emptied)
        group_free(emptied);
    struct consumer_group *group = group_open(coordinator, request->group, request->protocol_type);
    group->generation = generation;
    memcpy(group->creator, call->client->principal.name, sizeof group->creator);
    return group;
}

static void join_rebalance(struct call *call, struct consumer *consumer)
{
    begin_rebalance(consumer->group);
    start_waiting(consumer, call);
    rebalance(consumer->group);
}

/* Consumers tend to start together, so a new group waits until no more of them come. */
static void join_first(struct call *call, struct consumer_group *group,
                       const struct consumer *terms)
{
    const uint64_t now = loop_now(loop_of(group)), delay = call->server->rebalance_delay;
    struct consumer *consumer = consumer_add(group, terms);
    if (group->consumer_count == 1 && delay) {
        begin_rebalance(group);
        group->gathers_until = now + terms->rebalance_timeout;
    }
    if (group->gathers_until)
        timer_start(loop_of(group), &group->deadline, min_u64(now + delay, group->gathers_until));
    join_rebalance(call, consumer);
}

/* A member that asks for nothing new is told of the current generation. A stable group's leader
 * joins when it wants to assign afresh, but some do so merely because the coordinator has moved. */
static void join_again(struct call *call, struct consumer *consumer, const struct consumer *terms)
{
    struct consumer_group *group = consumer->group;
    const bool assigns = group->state == GROUP_STABLE && consumer == leader_of(group);
    const bool needless = group->state != GROUP_JOINING && (!assigns || consumer->unheard) &&
                          consumer_has_protocols(consumer, terms->protocols);
    consumer_update(consumer, terms);
    consumer->unheard = false;
    if (!needless) {
        join_rebalance(call, consumer);
        return;
    }
    consumer->reassigning = assigns;
    start_waiting(consumer, call);
    call_drop_hold(answer_join(consumer, leader_of(group)->id));
}

/* A static member has restarted, and takes over what it had. */
static void join_as_successor(struct call *call, struct consumer *consumer,
                              const struct consumer *terms)
{
    enum { VERSION_THAT_SKIPS = 9 };
    struct consumer_group *group = consumer->group;
    const struct bytes old_leader = arena_copy(&call->arena, leader_of(group)->id);
    const bool same_topics = consumer_has_topics(consumer, terms->protocols);
    consumer_refuse(consumer, KAFKA_FENCED_INSTANCE_ID);
    consumer_update(consumer, terms);
    consumer->knows_id = consumer->unheard = consumer->reassigning = false;
    if (group->state != GROUP_STABLE || !same_topics ||
        !bytes_equal(group_vote(group), buffer_bytes(&group->protocol))) {
        join_rebalance(call, consumer);
        return;
    }
    group_note(group, call->client);
    start_waiting(consumer, call);

    /* A leader that cannot be told to skip assigning is not told that it leads. */
    const bool skips = call->header.version >= VERSION_THAT_SKIPS;
    answer_join(consumer, skips ? leader_of(group)->id : old_leader);
    ((struct kafka_join_group_response *)call->response)->skip_assignment =
        consumer == leader_of(group);
    call_drop_hold(call);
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
        response->error = check_joiner(group, request, &consumer);
    if (response->error != KAFKA_OK)
        return;

    const struct consumer terms = terms_of(call, request);
    response->error = check_room(
        coordinator, group, group_cost(request->group, request->protocol_type), consumer, &terms);
    if (response->error != KAFKA_OK)
        return;
    if (!consumer)
        join_first(call, group ? group : open_group(call, request), &terms);
    else if (request->member.size)
        join_again(call, consumer, &terms);
    else
        join_as_successor(call, consumer, &terms);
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

static bool may_assign(const struct consumer_group *group, KAFKA_ARRAY(assignment) assignments)
{
    size_t before = 0, after = 0;
    LIST_EACH(link, &group->consumers)
        before += consumer_of(link)->assignment_room;
    for (size_t i = 0; i < assignments.count; i++)
        after += assignments.at[i].assignment.size;
    return may_replace(group, before, after);
}

static void assign(struct call *call, struct consumer_group *group,
                   KAFKA_ARRAY(assignment) assignments)
{
    LIST_EACH(link, &group->consumers)
        consumer_assign(consumer_of(link), (struct bytes){0});
    for (size_t i = 0; i < assignments.count; i++) {
        struct consumer *consumer = group_find_member(group, assignments.at[i].member);
        if (consumer)
            consumer_assign(consumer, assignments.at[i].assignment);
    }
    enter(group, GROUP_STABLE);
    group_note(group, call->client);
    LIST_EACH(link, &group->consumers) {
        if (consumer_of(link)->waiting)
            answer_sync(consumer_of(link));
    }
}

static bool changes_assignment(const struct consumer_group *group,
                               KAFKA_ARRAY(assignment) assignments)
{
    for (size_t i = 0; i < assignments.count; i++) {
        const struct consumer *consumer = group_find_member(group, assignments.at[i].member);
        if (consumer &&
            !bytes_equal(buffer_bytes(&consumer->assignment), assignments.at[i].assignment))
            return true;
    }
    return false;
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
    if (consumer->reassigning && changes_assignment(group, request->assignments))
        begin_rebalance(group);
    consumer->reassigning = false;
    if (group->state == GROUP_JOINING) {
        response->error = KAFKA_REBALANCE_IN_PROGRESS;
    } else if (contradicts(request->protocol_type, group->protocol_type) ||
               contradicts(request->protocol, buffer_bytes(&group->protocol))) {
        response->error = KAFKA_INCONSISTENT_GROUP_PROTOCOL;
    } else if (group->state == GROUP_SYNCING && consumer == leader_of(group) &&
               !may_assign(group, request->assignments)) {
        response->error = KAFKA_COORDINATOR_NOT_AVAILABLE;
    } else {
        start_waiting(consumer, call);
        if (group->state == GROUP_STABLE)
            answer_sync(consumer);
        else if (consumer == leader_of(group))
            assign(call, group, request->assignments);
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

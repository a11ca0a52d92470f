#include "runtime/node/kafka/roster.h"

#include <stdlib.h>

enum {
    ROUNDS_MAX = 3,           /* Of one call, while leaders come and go. */
    IN_SYNC_RECORDS = 100000, /* A follower outside the quorum is always a little behind. */
    REST_PER_BYTE = 100,      /* Nanoseconds. The status lists the members, who may be many. */
};

#define ROUND_TIMEOUT (500 * MILLISECOND)
#define ROUND_REST (5 * MILLISECOND) /* Each takes a connection. */
#define POLL_INTERVAL MILLISECOND

struct roster {
    struct kafka_server *server;
    struct list present, next; /* Calls, for this round and the one after. */
    bool running, answered;
    struct admin *asking;
    uint64_t term;
    uint64_t until; /* The end of the round, or of the rest after it. */
    uint64_t rest;
    struct replica_status status;
    struct timer timer;
};

static struct replica *replica_of(const struct kafka_server *server)
{
    return service_replica(server->broker->service);
}

static void end_round(struct roster *roster, enum call_roster outcome)
{
    if (roster->asking)
        admin_cancel(roster->asking);
    roster->asking = NULL;
    roster->running = false;
    roster->until = loop_now(roster->server->loop) + roster->rest;
    while (!list_empty(&roster->present)) {
        struct call *call = CONTAINER_OF(list_pop(&roster->present), struct call, in_round);
        call->roster = outcome;
        call_drop_hold(call);
    }
}

static void advance(struct roster *roster);

static void on_status(void *context, const struct error *outcome, struct bytes answer)
{
    struct roster *roster = context;
    struct service_status status;
    roster->asking = NULL;
    roster->rest += answer.size * REST_PER_BYTE;
    if (outcome->code == 0 && status_decode(answer, &status)) {
        roster->status = status.replica;
        roster->answered = true;
        service_status_free(&status);
    }
    advance(roster);
}

static void begin_round(struct roster *roster)
{
    struct kafka_server *server = roster->server;
    while (!list_empty(&roster->next))
        list_append(&roster->present, list_pop(&roster->next));
    roster->running = true;
    roster->answered = false;
    roster->term = replica_view(replica_of(server))->term;
    roster->until = loop_now(server->loop) + ROUND_TIMEOUT;
    roster->rest = ROUND_REST;
    roster->asking = kafka_request_of_leader(server, &(struct admin_request){.verb = ADMIN_STATUS},
                                             on_status, roster);
}

static void advance(struct roster *roster)
{
    struct loop *loop = roster->server->loop;
    const struct replica *replica = replica_of(roster->server);
    if (!roster->running && !list_empty(&roster->next) && loop_now(loop) >= roster->until)
        begin_round(roster);
    if (roster->running) {
        if (replica_view(replica)->term != roster->term || !replica_view(replica)->leader)
            end_round(roster, ROSTER_UNASKED);
        else if (roster->answered && replica_applied(replica) >= roster->status.committed)
            end_round(roster, ROSTER_CURRENT);
        else if ((!roster->asking && !roster->answered) || loop_now(loop) >= roster->until)
            end_round(roster, ROSTER_FAILED);
    }
    if (roster->running || !list_empty(&roster->next))
        timer_start(loop, &roster->timer, loop_now(loop) + POLL_INTERVAL);
}

static void on_timer(struct timer *timer)
{
    advance(CONTAINER_OF(timer, struct roster, timer));
}

bool roster_await(struct call *call)
{
    struct kafka_server *server = call->server;
    const uint32_t leader = replica_view(replica_of(server))->leader;
    if (!leader || leader == server->node || call->roster != ROSTER_UNASKED ||
        call->rounds++ >= ROUNDS_MAX)
        return false;
    call_hold(call);
    call->again = true;
    list_append(&server->roster->next, &call->in_round);
    if (!timer_running(&server->roster->timer))
        timer_start(server->loop, &server->roster->timer, 0);
    return true;
}

bool roster_status(const struct call *call, struct replica_status *status)
{
    const struct replica *replica = replica_of(call->server);
    const struct roster *roster = call->server->roster;
    if (call->roster == ROSTER_CURRENT && roster->status.id == replica_view(replica)->leader) {
        *status = roster->status;
        return true;
    }
    replica_status(replica, status);
    return call_leads(call);
}

bool roster_has_majority(const struct replica_status *status)
{
    size_t voters = 0, reached = 0;
    for (size_t i = 0; i < status->node_count; i++) {
        voters += status->nodes[i].node.voter;
        reached += status->nodes[i].node.voter && status->nodes[i].connected;
    }
    return reached > voters / 2;
}

bool roster_is_in_sync(const struct replica_status *status, const struct replica_node_status *node)
{
    return node->node.id == status->id || (node->connected && !node->in_doubt && !node->disk_full &&
                                           node->stored + IN_SYNC_RECORDS >= status->committed);
}

KAFKA_ARRAY(number) roster_replicas(struct call *call)
{
    const struct replica *replica = replica_of(call->server);
    struct replica_node nodes[REPLICA_NODES_MAX];
    const size_t count = replica_nodes(replica, nodes);
    size_t first = 0;
    while (first < count && nodes[first].id != replica_view(replica)->leader)
        first++;
    KAFKA_ARRAY(number) replicas = {.at = arena_alloc(&call->arena, count, sizeof *replicas.at)};
    for (size_t i = 0; i < count; i++) {
        const struct replica_node *node = &nodes[(first + i) % count];
        if (node->voter)
            replicas.at[replicas.count++].value = (int32_t)node->id;
    }
    return replicas;
}

struct roster *roster_open(struct kafka_server *server)
{
    struct roster *roster = NEW(struct roster);
    roster->server = server;
    roster->timer.fire = on_timer;
    list_init(&roster->present);
    list_init(&roster->next);
    return roster;
}

void roster_close(struct roster *roster)
{
    CHECK(list_empty(&roster->present) && list_empty(&roster->next));
    if (roster->asking)
        admin_cancel(roster->asking);
    timer_stop(roster->server->loop, &roster->timer);
    free(roster);
}

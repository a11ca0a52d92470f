/* The nodes of a trial, and the operator who restarts them and changes the cluster. */
#include "tests/sim/campaign/internal.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "log/replica/internal.h"
#include "tests/sim/campaign/budgets.h"
#include "tests/sim/campaign/stocks.h"
#include "tests/sim/campaign/workloads.h"

struct replica *server_replica(const struct server *server)
{
    return service_replica(node_service(server->node));
}

static bool belongs(const struct server *server)
{
    return server->standing != SERVER_SPARE && server->standing != SERVER_REMOVED;
}

static void observe(void *context, const struct record *record, bool effective)
{
    struct server *server = context;
    if (!computer_alive(server->computer))
        return;
    struct record named = *record;
    if (record->kind == RECORD_JOIN && effective)
        named.member = service_epoch(node_service(server->node));
    if (server->untried && record->position > audit_last(server->trial->audit)) {
        server->untried = false;
        nemesis_ambush(server->trial, server, MOMENT_FIRST_COMMIT);
    }
    witness_record(server, &named, effective);
    if (server->trial->verdict.code)
        return;
    struct error verdict;
    const uint64_t digest = service_digest(node_service(server->node));
    if (audit_digest(server->trial->audit, record->position, digest, &verdict) < 0)
        trial_fail(server->trial, "%s", verdict.message);
    snapshots_note_record(server->trial, record);
    upgrades_note_record(server, record);
    budgets_note_record(server, record);
}

static void stopped(void *context, const struct error *error)
{
    struct server *server = context;
    struct trial *trial = server->trial;
    server->stopped = true;
    if (!computer_alive(server->computer))
        return;
    world_trace(trial->world, "stops: %s", error && error->code ? error->message : "as asked");
    if (!error || error->code == 0) {
        if (!server->stopping)
            trial_fail(trial, "node %u stopped unasked", server->id);
    } else if (error->code == -EIDRM) {
        if (server->standing < SERVER_LEAVING)
            trial_fail(trial, "node %u takes itself for removed", server->id);
    } else if (server->troubled) {
        trial->tally->disk_stops++;
    } else {
        trial_fail(trial, "node %u stopped: %s", server->id, error->message);
    }
}

static const struct service_handler handler = {.observe = observe, .stopped = stopped};

static int open_node(struct server *server, struct error *error)
{
    struct trial *trial = server->trial;
    const struct plan *plan = &trial->plan;
    struct replica_peer peers[SERVERS_MAX];
    size_t peer_count = 0;
    EACH_SERVER(peer, trial)
        if (server->founder ? peer->founder : peer == server)
            peers[peer_count++] = (struct replica_peer){peer->id, peer->address};

    struct node_options options = {.service = {.replica = plan->replica,
                                               .listen = server->address,
                                               .member_timeout = plan->member_timeout,
                                               .grace = plan->grace}};
    stocks_configure(trial, &options);
    options.flow_limits = workloads_flow_limits(trial);
    options.topics_limits = workloads_topics_limits(trial);
    options.service.replica.directory = DATA_DIRECTORY;
    options.service.replica.id = server->id;
    options.service.replica.peers = peers;
    options.service.replica.peer_count = peer_count;
    options.service.replica.join = !server->founder;
    options.service.replica.version_max = server->version;
    options.service.replica.memory_budget = budget_of(server);
    return node_open(computer_start(server->computer), &options, &handler, server, &server->node,
                     error);
}

static void restart_later(struct server *server)
{
    struct trial *trial = server->trial;
    computer_kill(server->computer);
    trial_after(trial, trial->calm ? 10 * MILLISECOND : server->downtime, server_start, server);
    server->downtime = 50 * MILLISECOND;
}

void server_start(struct trial *trial, void *subject)
{
    struct server *server = subject;
    /* A removed node comes back too, and must do no harm (R9). */
    if (server->node || server->standing == SERVER_SPARE ||
        (server->standing == SERVER_REMOVED && (trial->calm || chance(trial, 50))))
        return;
    server->stopped = server->stopping = false;
    server->troubled = disk_troubled(server->computer);
    server->sound_past = audit_last(trial->audit);
    server->repairs = 0;
    struct error error;
    if (open_node(server, &error) < 0) {
        server->node = NULL;
        world_trace(trial->world, "node %u does not start: %s", server->id, error.message);
        const bool removed = error.code == -EIDRM && server->standing >= SERVER_LEAVING;
        if (!server->troubled && !removed && !upgrades_excuse_refusal(server, &error))
            trial_fail(trial, "node %u does not start: %s", server->id, error.message);
        restart_later(server);
        return;
    }
    struct replica_status status;
    replica_status(server_replica(server), &status);
    trial->tally->doubts += status.in_doubt;
    trial->tally->checkpoint_starts += status.checkpoint != 0;
    snapshots_tap(server);
    /* Not always, since a save could mend what loading left for the next one to trip over. */
    if (status.applied && (trial->rebuilding || chance(trial, 50)))
        snapshots_sample(server);
}

static void close_node(struct server *server)
{
    struct trial *trial = server->trial;
    struct tally *tally = trial->tally;
    const struct replica_stats *replica = replica_stats(server_replica(server));
    const struct store_stats *store = replica_store_stats(server_replica(server));
    tally->truncations += store->truncations;
    tally->checkpoints += store->checkpoints;
    tally->recyclings += store->segments_recycled;
    tally->rewrites += store->segments_rewritten;
    tally->follower_commits += replica->follower_commits;
    tally->snapshots += replica->snapshots_installed;
    tally->repairs += replica->repairs;
    tally->mends += store->segments_mended;
    struct service_stats service;
    service_stats(node_service(server->node), &service);
    tally->payload_reads += service.payloads_read;
    if (server->id == 1) { /* Every replica counts the same ones. */
        const struct flow_stats flow = flow_stats(node_flow(server->node));
        tally->parkings += flow.parkings;
        tally->cancellations += flow.cancellations;
    }

    if (trial->order.asked == server)
        trial->order.asked = NULL;
    disasters_leave_node(server);
    workloads_leave_server(server);
    stocks_leave_server(server);
    node_close(server->node);
    server->node = NULL;
    server->leader = 0;
}

static void bury(struct server *server)
{
    if (!server->node || (computer_alive(server->computer) && !server->stopped))
        return;
    close_node(server);
    restart_later(server);
}

void servers_open(struct trial *trial)
{
    const struct plan *plan = &trial->plan;
    trial->server_count = plan->founders + (plan->reshaping ? 3 : 0);
    EACH_SERVER(server, trial) {
        const unsigned index = (unsigned)(server - trial->servers);
        char name[8];
        snprintf(name, sizeof name, "n%u", index % SERVERS_MAX + 1);
        *server = (struct server){
            .trial = trial,
            .computer = world_add(trial->world, name),
            .id = index + 1,
            .standing = index < plan->founders ? SERVER_VOTER : SERVER_SPARE,
            .founder = index < plan->founders,
            .version = index < plan->founders && plan->upgrading ? CLUSTER_VERSION_1
                                                                 : CLUSTER_VERSION_HIGHEST,
        };
        snprintf(server->address, sizeof server->address, "%s:7400", name);
        buffer_printf(&trial->cluster, "%s%s", index ? "," : "", server->address);
        if (belongs(server))
            trial_after(trial, pick(trial, 5 * MILLISECOND), server_start, server);
    }
}

void servers_close(struct trial *trial)
{
    EACH_SERVER(server, trial) {
        if (server->node)
            close_node(server);
        buffer_free(&server->harmed);
    }
    buffer_free(&trial->spoilt);
}

static void watch_view(struct server *server)
{
    struct trial *trial = server->trial;
    const struct replica_view *view = replica_view(server_replica(server));
    if (view->term < server->term && !view->leader) /* It has only just started. */
        return;
    if (view->term == server->term && view->leader == server->leader)
        return;
    const bool leads = view->leader == server->id;
    const bool voted = view->term > server->term;
    server->term = view->term;
    server->leader = view->leader;
    world_trace(trial->world, "node %u is in term %" PRIu64 ", led by %u", server->id, view->term,
                view->leader);
    struct error verdict;
    if (leads && audit_lead(trial->audit, server->id, view->term, &verdict) < 0)
        trial_fail(trial, "%s", verdict.message);
    server->untried = leads;
    if (leads || voted)
        nemesis_ambush(trial, server, leads ? MOMENT_ELECTED : MOMENT_NEW_TERM);
}

static void watch_soundness(struct server *server)
{
    struct replica_status status;
    if (!server->has_stored) { /* Applying proves nothing: a node with a stalled disk does that. */
        replica_status(server_replica(server), &status);
        server->has_stored = status.stored > 0 && !status.in_doubt;
    }
    if (server->damaged && damage_is_over(server)) {
        server->damaged = false;
        server->sound_past = audit_last(server->trial->audit);
    }
    if (!(server->unsound || server->gutted) || server->damaged || server->troubled ||
        replica_applied(server_replica(server)) <= server->sound_past)
        return;
    replica_status(server_replica(server), &status);
    if (!status.in_doubt)
        server->unsound = server->gutted = false;
}

void servers_tend(struct trial *trial)
{
    EACH_SERVER(server, trial) {
        bury(server);
        if (server->node) {
            watch_view(server);
            watch_soundness(server);
        }
    }
}

struct server *servers_leader(struct trial *trial)
{
    struct server *leader = NULL;
    EACH_SERVER(server, trial)
        if (server->node && server->leader == server->id &&
            (!leader || server->term > leader->term))
            leader = server;
    return leader;
}

/* ---- Changes of nodes ---- */

static void order_done(void *context, const struct error *outcome)
{
    struct trial *trial = context;
    struct order *order = &trial->order;
    if (!computer_alive(order->asked->computer))
        return;
    order->asked = NULL;
    if (outcome && outcome->code) {
        world_trace(trial->world, "the change failed: %s", outcome->message);
        order->pending = order->kind != REPLICA_TRANSFER;
        return;
    }
    world_trace(trial->world, "the change is made");
    order->pending = false;
    if (order->kind == REPLICA_TRANSFER) {
        trial->tally->transfers++;
    } else if (order->kind == REPLICA_ADD) {
        trial->tally->additions++;
        order->subject->standing = SERVER_VOTER;
    } else {
        trial->tally->removals++;
        order->subject->standing = SERVER_REMOVED;
    }
}

static void press_order(struct trial *trial, void *subject)
{
    struct order *order = &trial->order;
    if (!order->pending)
        return;
    /* Whoever takes itself for the leader is asked, be it deposed or cut off (R8). */
    struct server *server = &trial->servers[pick(trial, trial->server_count)];
    if (!server->node || server->leader != server->id)
        server = servers_leader(trial);
    if (!order->asked && server && !server->stopped) {
        const struct replica_change change = {order->kind, order->subject->id,
                                              order->subject->address, order_done, trial};
        struct error error;
        if (replica_change(server_replica(server), &change, &error) == 0)
            order->asked = server;
        else if (order->kind == REPLICA_TRANSFER)
            order->pending = false;
    }
    trial_after(trial, 50 * MILLISECOND, press_order, NULL);
}

void servers_order(struct trial *trial, enum replica_change_kind kind, struct server *subject)
{
    world_trace(trial->world, "the operator wants to %s node %u",
                (const char *[]){"add", "remove", "hand over to"}[kind], subject->id);
    trial->order = (struct order){.pending = true, .kind = kind, .subject = subject};
    if (kind == REPLICA_ADD) {
        subject->standing = SERVER_JOINING;
        trial_after(trial, pick(trial, 20 * MILLISECOND), server_start, subject);
    } else if (kind == REPLICA_REMOVE) {
        subject->standing = SERVER_LEAVING;
    }
    press_order(trial, NULL);
}

/* ---- The end ---- */

static int check_caught_up(const struct server *server, struct error *why_not)
{
    if (!server->node)
        return fail(why_not, -EAGAIN, "node %u is down", server->id);
    struct replica_status status;
    replica_status(server_replica(server), &status);
    const uint64_t last = audit_last(server->trial->audit);
    if (status.applied != last || !last || status.in_doubt || !server->leader ||
        damage_is_known(server))
        return fail(why_not, -EAGAIN, "node %u is a %s%s at %" PRIu64 " of %" PRIu64 ". %s",
                    server->id, status.role, status.in_doubt ? " in doubt" : "", status.applied,
                    last, status.trouble);
    const struct flow_stats flow = flow_stats(node_flow(server->node));
    if (flow.requests && judge_finished(server->trial->judge, why_not) == 0)
        return fail(why_not, -EAGAIN, "node %u has %" PRIu64 " requests that nobody waits for",
                    server->id, flow.requests);
    return 0;
}

bool servers_settled(struct trial *trial, struct error *why_not)
{
    EACH_SERVER(server, trial)
        if (belongs(server) && server->standing != SERVER_LEAVING &&
            check_caught_up(server, why_not) < 0)
            return false;
    if (trial->order.pending)
        fail(why_not, -EAGAIN, "the change of node %u is not made", trial->order.subject->id);
    return !trial->order.pending;
}

/* A damaged node may only find out later. A leader whose clock is wrong rests between its attempts
 * to give way. */
bool servers_may_elect(struct trial *trial)
{
    EACH_SERVER(server, trial)
        if (server->damaged)
            return true;
    const struct server *leader = servers_leader(trial);
    return leader && clocks_is_wrong(server_replica(leader), leader->id);
}

static uint32_t stored_value(const struct server *server, uint32_t actor)
{
    const struct flow_query query = {.type = FLOW_QUERY_GET,
                                     .application = bytes_of_text(APPLICATION),
                                     .target = target_of(actor),
                                     .key = bytes_of_text(STATE_KEY)};
    struct flow_answer answer = {0};
    struct flow_page page;
    CHECK(flow_inspect(node_flow(server->node), &query, 0, &answer, NULL) == 0);
    snapshots_fill(server->trial, &answer);
    CHECK(flow_take_page(buffer_bytes(&answer.page), &page));
    const uint32_t value = value_of_page(server->trial, page);
    flow_answer_free(&answer);
    return value;
}

void servers_compare(struct trial *trial)
{
    EACH_SERVER(server, trial) {
        if (!belongs(server))
            continue;
        snapshots_sample(server);
        for (uint32_t actor = 1; actor <= trial->plan.actors; actor++) {
            const uint32_t value = stored_value(server, actor);
            if (value != judge_value(trial->judge, actor))
                trial_fail(trial, "state: node %u has value %u for actor %u, and not %u",
                           server->id, value, actor, judge_value(trial->judge, actor));
        }
    }
}

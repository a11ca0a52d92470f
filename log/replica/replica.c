/* Opening and closing, and the turn. Events only feed Raft and the store, and ask for a turn. It
 * runs once they are all in, so everything that they caused is written and sent together. */
#include <errno.h>
#include <stdlib.h>

#include "engine/io/address.h"
#include "log/replica/internal.h"

_Static_assert((int)REPLICA_NODES_MAX == RAFT_NODES_MAX, "both count the same nodes");
_Static_assert((int)ADDRESS_TEXT_MAX == RAFT_ADDRESS_MAX, "both hold the same addresses");

void replica_wake(struct replica *replica)
{
    if (!replica->halted)
        loop_defer(replica->loop, &replica->turn);
}

void replica_fail(struct replica *replica, const struct error *error)
{
    if (!replica->failure.code)
        replica->failure = *error;
    replica_wake(replica);
}

/* ---- Ending ---- */

static void fall_silent(struct replica *replica, bool gently)
{
    replica->halted = true;
    peers_disconnect(replica, gently);
    task_cancel(&replica->turn);
    timer_stop(replica->loop, &replica->alarm);
    timer_stop(replica->loop, &replica->peers_timer);
}

static void halt(struct replica *replica, const struct error *error)
{
    fall_silent(replica, !replica->failure.code);
    disk_close(replica);
    replica->view = (struct replica_view){.term = replica->view.term};
    replica->handler->stopped(replica->context, error);
}

static void stop_cleanly(struct replica *replica)
{
    struct error outcome = {0};
    if (replica->raft.dismissed)
        fail(&outcome, -EIDRM,
             "node %u was removed from the cluster; to bring it back, start it on an empty "
             "directory with --join and add it again",
             replica->options.id);
    else
        lineage_check(replica, &outcome);
    if (replica->digests.outvoted) {
        digests_fail_outvoted(replica, &outcome);
        disk_note_diverged(replica);
    }
    fall_silent(replica, true);
    struct error error;
    halt(replica, store_stop(replica->store, &error) < 0 ? &error : &outcome);
}

/* A leader stays until its successor is elected, since that may take its vote. */
static bool is_ready_to_stop(const struct replica *replica)
{
    const struct raft *raft = &replica->raft;
    if (replica->digests.outvoted)
        return replica_now(replica) >= replica->stop_by;
    if (replica->stop_by == NEVER)
        return raft->dismissed && store_meta_saved(replica->store);
    if (replica_now(replica) >= replica->stop_by)
        return true;
    return raft->role == RAFT_LEADER ? !raft->leading.successor : raft->leader != 0;
}

void replica_stop(struct replica *replica)
{
    if (replica->stop_by != NEVER)
        return;
    const uint64_t now = replica_now(replica);
    const bool handing_over =
        replica->raft.role == RAFT_LEADER && raft_transfer(&replica->raft, now, 0);
    if (!handing_over)
        proposals_stamp_if_idle(replica, SECOND);
    replica->stop_by = now + (handing_over ? replica->options.election_timeout : 0);
    replica_wake(replica);
}

/* At once, since whatever this node acknowledged from now on would be lost to the other cluster. */
static void retire(struct replica *replica)
{
    disk_save_meta(replica);
    stop_cleanly(replica);
}

/* A log that is intact but wrong is replaced from the peers. Any other failure of the disk ends the
 * replica (L4). */
static void handle_failure(struct replica *replica)
{
    struct error error = replica->failure;
    if (error.code == -EBADMSG && disk_repair(replica, &replica->failure, &error) == 0)
        replica->failure.code = 0;
    else
        halt(replica, &error);
}

static void reopen_for_repair(struct replica *replica)
{
    struct error error;
    if (disk_reopen(replica, replica->repair.reopening, &error) < 0)
        halt(replica, &error);
}

/* ---- The turn ---- */

static bool is_current(struct replica *replica)
{
    const struct raft *raft = &replica->raft;
    struct applier *applier = &replica->applier;
    if (raft->current_at == NEVER ||
        replica_now(replica) - raft->current_at >= 2 * replica->options.election_timeout)
        applier->current_at = NEVER;
    else if (applier->current_at == NEVER)
        applier->current_at = raft->commit;
    return applier->position >= applier->current_at && !replica->digests.suspended_by;
}

/* The only voter wins its election at once, but has no claim to the term until its vote is durable.
 * A power cut could take it back to a list with other voters, who might elect another in that term.
 */
static uint32_t announced_leader(const struct replica *replica)
{
    const struct raft *raft = &replica->raft;
    if (raft->role != RAFT_LEADER ||
        (replica->view.term == raft->saved.term && replica->view.leader == raft->leader))
        return raft->leader;
    const bool durable =
        store_meta(replica->store)->term == raft->saved.term && store_meta_saved(replica->store);
    return durable ? raft->leader : 0;
}

static void announce_view(struct replica *replica)
{
    const struct raft *raft = &replica->raft;
    const struct replica_view old = replica->view;
    const struct replica_view view = {
        .term = raft->saved.term,
        .leader = announced_leader(replica),
        .leading = proposals_ready(replica),
        .quickest = raft->quickest,
        .current = is_current(replica),
        .disk_full = raft->disk_full,
        .version = replica->applier.version,
        .nodes_position = raft->nodes.position,
    };
    status_report(replica, &view);
    if (view.term == old.term && view.leader == old.leader && view.leading == old.leading &&
        view.quickest == old.quickest && view.current == old.current &&
        view.disk_full == old.disk_full && view.version == old.version &&
        view.nodes_position == old.nodes_position)
        return;
    replica->view = view;
    replica->handler->changed(replica->context);
}

static void announce_room(struct replica *replica)
{
    if (!replica->proposals.owner_waits || replica_congested(replica))
        return;
    replica->proposals.owner_waits = false;
    replica->handler->writable(replica->context);
}

/* Returns whether Raft's saved state is durable. */
static bool advance_raft(struct replica *replica)
{
    bool saved;
    do {
        disk_flush(replica);
        raft_advance(&replica->raft, replica_now(replica));
        saved = disk_save_meta(replica);
    } while (saved && proposals_supply_raft(replica));
    return saved;
}

/* The alarm is only ever brought forward: ringing early now and then costs less than moving it for
 * every message. */
static void set_alarm(struct replica *replica, uint64_t deadline)
{
    if (deadline == NEVER || (timer_running(&replica->alarm) && replica->alarm_at <= deadline))
        return;
    replica->alarm_at = deadline;
    timer_start(replica->loop, &replica->alarm, deadline);
}

static uint64_t next_deadline(const struct replica *replica, bool saved)
{
    const uint64_t deadline = min_u64(raft_deadline(&replica->raft), replica->stop_by);
    /* Heartbeats that are due cannot go before the save is done. */
    return saved ? deadline
                 : max_u64(deadline, replica_now(replica) + replica->options.lazy_interval);
}

/* A record is appended, stored and applied in quick steps, and a call's next record follows. */
static void note_step(struct replica *replica)
{
    const uint64_t progress =
        replica->raft.term_map.last + store_stored(replica->store) + replica->applier.position;
    if (progress != replica->progress)
        loop_step(replica->loop);
    replica->progress = progress;
}

/* Raft checks its own state. These tie it to the store and to the owner's. */
static void check_invariants(const struct replica *replica)
{
    const struct raft *raft = &replica->raft;
    const struct applier *applier = &replica->applier;
    CHECK(raft->term_map.last == store_last(replica->store));
    CHECK(raft->term_map.base <= applier->position && applier->position <= raft->commit);
    CHECK(store_checkpoint(replica->store).position <= applier->position);
    CHECK(applier->nodes.position <= applier->position && applier->steady <= replica->steady);
}

static void take_offline_turn(struct replica *replica)
{
    peers_advance(replica);
    repair_advance(replica);
    backups_advance(replica);
    reads_advance(replica);
    announce_view(replica);
    change_conclude(replica);
    if (replica->stop_by != NEVER)
        stop_cleanly(replica);
}

/* Returns whether the replica goes on to take part in Raft. */
static bool begin_turn(struct replica *replica)
{
    if (replica->failure.code)
        handle_failure(replica);
    if (replica->repair.reopening && !replica->halted)
        reopen_for_repair(replica);
    if (replica->lineage.retired_for && !replica->halted)
        retire(replica);
    if (replica->repair.offline && !replica->halted)
        take_offline_turn(replica);
    return !replica->halted && !replica->repair.offline;
}

static void take_turn(struct task *task)
{
    struct replica *replica = CONTAINER_OF(task, struct replica, turn);
    if (!begin_turn(replica))
        return;

    proposals_seal(replica);
    change_begin(replica);
    if (replica->must_hand_over && raft_accepting(&replica->raft))
        replica->must_hand_over = !raft_transfer(&replica->raft, replica_now(replica), 0);
    const bool saved = advance_raft(replica);
    peers_advance(replica);

    /* Streams send in the order that they were written to. A call waits for the leader's appends,
     * and for a follower's deliveries rather than its acknowledgement. */
    const bool leads = replica->raft.role == RAFT_LEADER;
    if (saved && leads)
        transport_send(replica);
    const bool more_to_apply = apply_committed(replica);
    if (saved && !leads)
        transport_send(replica);

    catch_up_advance(replica);
    if (replica->failure.code)
        return;
    check_invariants(replica);
    note_step(replica);
    digests_advance(replica);
    repair_advance(replica);
    backups_advance(replica);
    checkpoint_advance(replica);
    reads_advance(replica);
    announce_view(replica);
    announce_room(replica);
    change_conclude(replica);

    if (is_ready_to_stop(replica))
        stop_cleanly(replica);
    else
        set_alarm(replica, more_to_apply ? 0 : next_deadline(replica, saved));
}

static void ring_alarm(struct timer *timer)
{
    replica_wake(CONTAINER_OF(timer, struct replica, alarm));
}

/* ---- Opening ---- */

static int list_peers(const struct replica_options *options, struct raft_nodes *listed,
                      struct error *error)
{
    if (options->id == 0)
        return fail(error, -EINVAL, "a node's id must be at least 1");
    if (options->peer_count > REPLICA_NODES_MAX)
        return fail(error, -EINVAL, "%zu peers are listed, and a cluster has at most %d nodes",
                    options->peer_count, REPLICA_NODES_MAX);

    for (size_t i = 0; i < options->peer_count; i++) {
        const struct replica_peer *peer = &options->peers[i];
        const char *address = peer->address ? peer->address : "";
        if (peer->id == 0 || nodes_find(listed, peer->id))
            return fail(error, -EINVAL, "peer id %u is 0 or listed twice; give each node its own",
                        peer->id);
        if (strlen(address) >= ADDRESS_TEXT_MAX)
            return fail(error, -EINVAL, "the address of peer %u is longer than %d bytes", peer->id,
                        ADDRESS_TEXT_MAX - 1);
        nodes_set(listed, peer->id, true, address);
    }
    if (options->join || nodes_find(listed, options->id))
        return 0;
    if (listed->count > 0)
        return fail(error, -EINVAL, "node %u is not among the peers; list it with its address",
                    options->id);
    nodes_set(listed, options->id, true, "");
    return 0;
}

/* `usual` holds from a budget of 64 MiB on, and shrinks with a smaller one. */
static size_t fit_to_budget(const struct replica_options *options, size_t usual)
{
    const uint64_t ample = 64 * MIB, budget = options->memory_budget;
    return budget && budget < ample ? max_u64(usual * budget / ample, usual / 8) : usual;
}

static void adopt_options(struct replica *replica, const struct replica_options *given)
{
    replica->directory = must_strdup(given->directory);

    struct replica_options *options = &replica->options;
    *options = *given;
    options->directory = replica->directory;
    options->peers = NULL;
    if (!options->election_timeout)
        options->election_timeout = 900 * MILLISECOND;
    if (!options->stall_timeout)
        options->stall_timeout = 2 * options->election_timeout;
    if (!options->lazy_interval)
        options->lazy_interval = min_u64(10 * MILLISECOND, options->election_timeout / 20);
    if (!options->window_bytes)
        options->window_bytes = fit_to_budget(options, 4 * MIB);
    if (!options->cache_bytes && options->memory_budget)
        options->cache_bytes = fit_to_budget(options, 8 * MIB);
    if (!options->version_max)
        options->version_max = CLUSTER_VERSION_HIGHEST;
    CHECK(options->version_max <= CLUSTER_VERSION_HIGHEST);
}

int replica_open(struct loop *loop, const struct replica_options *options,
                 const struct replica_handler *handler, void *context, struct replica **replica,
                 struct error *error)
{
    struct raft_nodes listed = {0};
    int status = list_peers(options, &listed, error);
    if (status < 0)
        return status;

    struct replica *opened = NEW(struct replica);
    opened->loop = loop;
    opened->listed = listed;
    opened->handler = handler;
    opened->context = context;
    opened->turn.run = take_turn;
    opened->alarm.fire = ring_alarm;
    opened->stop_by = NEVER;
    list_init(&opened->backups);
    list_init(&opened->reads);
    list_init(&opened->failed_reads);
    list_init(&opened->damaged_reads);
    adopt_options(opened, options);

    *replica = opened; /* The loading hooks may ask it things. */
    clocks_init(opened);
    status = disk_recover(opened, error);
    if (status == 0)
        status = lineage_open(opened, error);
    if (status < 0) {
        replica_close(opened);
        *replica = NULL;
        return status;
    }
    opened->leaderless_since = replica_now(opened);
    clocks_open(opened);
    peers_open(opened);
    replica_wake(opened);
    return 0;
}

void replica_close(struct replica *replica)
{
    fall_silent(replica, false);
    disk_close(replica);
    reads_free(replica);
    raft_free(&replica->raft);
    batch_builder_free(&replica->proposals.builder);
    compressor_free(&replica->proposals.compressor);
    batch_cursor_free(&replica->nodes_cursor);
    free(replica->directory);
    free(replica);
}

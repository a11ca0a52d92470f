/* When to take a checkpoint, how much log to keep behind it, and the replica's own item in it:
 *
 *   u64     the steady time of the last batch
 *   varint  position of the list of nodes, then that list (log/raft/nodes.h)
 *   varint  the cluster's version, and then the wall time of the last batch, unless it is 1 */
#include <errno.h>

#include "engine/base/report.h"
#include "log/replica/internal.h"

static bool save_step(void *context, size_t budget_bytes)
{
    struct replica *replica = context;
    return replica->handler->snapshot.save_step(replica->context, budget_bytes);
}

static bool keeps(void *context, const struct record *record)
{
    struct replica *replica = context;
    return replica->handler->snapshot.keeps(replica->context, record);
}

static void saved(void *context, int status)
{
    struct replica *replica = context;
    if (status < 0)
        report(REPORT_WARNING, "node %u gave up a checkpoint for lack of space in %s",
               replica->options.id, replica->directory);
    replica_wake(replica);
}

static const struct checkpoint_handler checkpoint_handler = {
    .step = save_step,
    .keeps = keeps,
    .done = saved,
};

/* A long transfer leaves a follower many checkpoints behind. If that log were trimmed it would need
 * another transfer, and so on for ever (R11). So it is kept for as long as the follower gains. */
static bool is_catching_up(struct outgoing_snapshot *snapshot, uint64_t lag)
{
    if (snapshot->grace == 0)
        return snapshot->export != NULL;
    snapshot->grace = lag < snapshot->least_lag ? CHECKPOINTS_REMEMBERED : snapshot->grace - 1;
    snapshot->least_lag = min_u64(snapshot->least_lag, lag);
    return true;
}

/* Log is cheaper to send than a snapshot, so the leader keeps it for a follower that is behind: for
 * a few checkpoints while it is in touch, and for one while it is not. One whose disk is
 * full cannot take the log, and is better off with a snapshot that lacks what has been removed. */
static uint64_t needed_by(struct replica *replica, const struct raft_peer *follower)
{
    if (follower->disk_full)
        return NEVER;
    struct peer *peer = peers_find(replica, follower->id);
    /* Its acknowledgement of a snapshot may not have come yet. */
    const uint64_t has = max_u64(follower->stored, peer ? peer->snapshot.of.position : 0);
    const size_t patience = follower->reachable ? CHECKPOINTS_REMEMBERED : 1;
    const bool catching_up = peer && follower->reachable &&
                             is_catching_up(&peer->snapshot, replica->raft.term_map.last - has);
    return catching_up || has >= replica->checkpoints[patience - 1] ? has + 1 : NEVER;
}

static uint64_t retain_from(struct replica *replica)
{
    const struct raft *raft = &replica->raft;
    if (store_full(replica->store))
        return NEVER;
    /* A follower cannot tell who is behind, and may lead at any moment. */
    if (raft->role != RAFT_LEADER)
        return replica->checkpoint_wanted ? NEVER : replica->checkpoints[0] + 1;

    uint64_t position = NEVER;
    for (size_t i = 0; i < raft->peer_count; i++)
        position = min_u64(position, needed_by(replica, &raft->peers[i]));
    return position;
}

static void begin_checkpoint(struct replica *replica)
{
    const struct applier *applier = &replica->applier;
    const uint64_t previous = store_checkpoint(replica->store).position;
    if (previous != replica->checkpoints[0]) {
        memmove(replica->checkpoints + 1, replica->checkpoints,
                sizeof replica->checkpoints - sizeof replica->checkpoints[0]);
        replica->checkpoints[0] = previous;
    }
    struct snapshot *snapshot = store_checkpoint_begin(
        replica->store, applier->position, retain_from(replica), &checkpoint_handler, replica);
    replica->checkpoint_wanted = false;
    replica->checkpoint_tried_at = replica_now(replica);
    replica->trimmed_when_full = store_full(replica->store);

    struct buffer item = {0};
    put_u64(&item, applier->steady);
    put_varint(&item, applier->nodes.position);
    nodes_put(&item, &applier->nodes);
    if (!migration_v1(applier->version)) {
        put_varint(&item, applier->version);
        put_varint(&item, applier->wall);
    }
    snapshot->put(snapshot, SNAPSHOT_REPLICA, buffer_bytes(&item));
    buffer_free(&item);
    replica->handler->snapshot.save_begin(replica->context, snapshot);
}

void checkpoint_advance(struct replica *replica)
{
    struct store *store = replica->store;
    const struct applier *applier = &replica->applier;
    if (!applier->nodes.position || replica->incoming.from || store_checkpoint_busy(store))
        return;

    const bool has_news = applier->position > store_checkpoint(store).position;
    bool due = store_checkpoint_due(store) && has_news;
    /* Trimming is the only way to make room, but an attempt may fail, or free nothing (L5). The
     * first needs no new records, since a full disk makes more segments worth rewriting. */
    replica->trimmed_when_full &= store_full(store);
    if (store_full(store))
        due = applier->position > 0 && (has_news || !replica->trimmed_when_full) &&
              replica_now(replica) - replica->checkpoint_tried_at >=
                  4 * replica->options.election_timeout;
    if (replica->checkpoint_wanted || due)
        begin_checkpoint(replica);
}

void replica_checkpoint(struct replica *replica)
{
    replica->checkpoint_wanted = true;
    replica_wake(replica);
}

uint64_t replica_checkpoint_bytes(const struct replica *replica)
{
    return replica->store ? store_checkpoint(replica->store).bytes : 0;
}

static int load_item(void *context, uint32_t section, struct bytes item, struct error *error)
{
    struct replica *replica = context;
    if (section != SNAPSHOT_REPLICA)
        return replica->handler->snapshot.load(replica->context, section, item, error);

    struct reader reader = reader_of(item);
    replica->applier.steady = take_u64(&reader);
    const uint64_t position = take_varint(&reader);
    if (!nodes_take(&reader, position, &replica->applier.nodes))
        replica->applier.nodes.position = 0;
    replica->applier.version = version_take(&reader);
    replica->applier.wall = take_varint(&reader);
    return 0;
}

/* Replaces the owner's state with the store's checkpoint. */
int checkpoint_load(struct replica *replica, struct error *error)
{
    struct applier *applier = &replica->applier;
    const uint64_t position = store_checkpoint(replica->store).position;
    apply_reset(replica);
    replica->handler->snapshot.reset(replica->context);
    const int status = store_checkpoint_load(replica->store, load_item, replica, error);
    if (status < 0)
        return status;
    if (applier->nodes.position == 0 || applier->nodes.position > position)
        return fail(error, -EBADMSG, "the checkpoint in %s has no valid list of nodes",
                    replica->directory);

    applier->position = position;
    applier->term = store_checkpoint(replica->store).term;
    clocks_note_stamp(replica, (struct log_time){applier->wall, applier->steady});
    return replica->handler->snapshot.loaded(replica->context, position, error);
}

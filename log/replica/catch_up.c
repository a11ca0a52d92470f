/* Catching up from the leader's checkpoint, piece by piece, while the log goes on (R11). One piece
 * is in flight at a time. An interrupted transfer starts again.
 *
 *   PEER_PIECE                                PEER_PIECE_REPLY
 *     u64  the leader's term                    u64  id of the transfer
 *     u64  id of the transfer                   u8   enum piece_reply
 *     u64  number of the piece, from 0
 *     u64  position of the checkpoint
 *     u64  its term
 *          the piece (log/storage/store.h) */
#include <errno.h>
#include <inttypes.h>

#include "engine/base/report.h"
#include "log/replica/internal.h"

/* These numbers are sent. */
enum piece_reply { PIECE_MORE = 1, PIECE_ENOUGH = 2, PIECE_FAILED = 3 };

/* In election timeouts. An open export holds up trimming, so it may not wait for ever. */
enum { PIECE_PATIENCE = 30 };

/* ---- Sending ---- */

static void close_export(struct peer *peer)
{
    if (peer->snapshot.export)
        store_export_close(peer->snapshot.export);
    peer->snapshot.export = NULL;
}

/* Makes up for the trimming that it held up, or one failure after another would fill the disk. */
static void abandon_export(struct peer *peer)
{
    struct replica *replica = peer->replica;
    if (peer->snapshot.export &&
        store_checkpoint(replica->store).position > peer->snapshot.of.position)
        replica_checkpoint(replica);
    close_export(peer);
}

static void end_export(struct peer *peer, bool failed)
{
    struct replica *replica = peer->replica;
    if (failed) {
        abandon_export(peer);
        peer->snapshot.retry_at = replica_now(replica) + 2 * replica->options.election_timeout;
    } else {
        close_export(peer);
        peer->snapshot.grace = CHECKPOINTS_REMEMBERED;
        peer->snapshot.least_lag = NEVER;
    }
    raft_snapshot_over(&replica->raft, peer->id);
    replica_wake(replica);
}

static void send_piece(void *context, struct bytes piece, bool last)
{
    struct peer *peer = context;
    struct outgoing_snapshot *snapshot = &peer->snapshot;
    struct buffer *body = link_begin(peer->link, PEER_PIECE);
    put_u64(body, snapshot->leader_term);
    put_u64(body, snapshot->id);
    put_u64(body, snapshot->pieces++);
    put_u64(body, snapshot->of.position);
    put_u64(body, snapshot->of.term);
    put_bytes(body, piece);
    link_end(peer->link);
    snapshot->awaiting_reply = true;
    snapshot->ended = last;
}

static void begin_export(struct peer *peer)
{
    struct replica *replica = peer->replica;
    peer->snapshot = (struct outgoing_snapshot){
        .export = store_export_open(replica->store, send_piece, peer),
        .of = store_checkpoint(replica->store),
        .leader_term = replica->raft.saved.term,
        .id = loop_random(replica->loop),
        .moved_at = replica_now(replica),
    };
    report(REPORT_INFO, "node %u sends node %u a snapshot at position %" PRIu64,
           replica->options.id, peer->id, peer->snapshot.of.position);
    store_export_next(peer->snapshot.export);
}

bool catch_up_receive_reply(struct peer *peer, struct bytes body)
{
    struct outgoing_snapshot *snapshot = &peer->snapshot;
    struct reader reader = reader_of(body);
    const uint64_t id = take_u64(&reader);
    const unsigned reply = take_u8(&reader);
    if (reader.failed || !snapshot->export || id != snapshot->id || !snapshot->awaiting_reply)
        return !reader.failed;

    snapshot->awaiting_reply = false;
    snapshot->moved_at = replica_now(peer->replica);
    if (reply == PIECE_MORE && !snapshot->ended) {
        store_export_next(snapshot->export);
        return true;
    }
    peer->replica->stats.snapshots_sent += reply == PIECE_ENOUGH;
    end_export(peer, reply != PIECE_ENOUGH);
    return true;
}

static void advance_export(struct peer *peer)
{
    struct replica *replica = peer->replica;
    const struct outgoing_snapshot *snapshot = &peer->snapshot;
    const struct raft_peer *follower = raft_progress(&replica->raft, peer->id);
    const uint64_t now = replica_now(replica);
    const bool trimmed = !replica->checkpoint_wanted && !store_checkpoint_busy(replica->store);
    if (!follower || follower->pace != RAFT_SNAPSHOT)
        abandon_export(peer);
    else if (!snapshot->export && now >= snapshot->retry_at && trimmed)
        begin_export(peer);
    else if (snapshot->export &&
             (store_export_spoiled(snapshot->export) ||
              now - snapshot->moved_at >= PIECE_PATIENCE * replica->options.election_timeout))
        end_export(peer, true);
}

/* ---- Receiving ---- */

static void send_reply(struct peer *peer, uint64_t id, enum piece_reply reply)
{
    struct buffer *body = link_begin(peer->link, PEER_PIECE_REPLY);
    put_u64(body, id);
    put_u8(body, (uint8_t)reply);
    link_end(peer->link);
}

static void cancel_import(struct replica *replica)
{
    if (replica->incoming.from)
        store_import_cancel(replica->store);
    replica->incoming = (struct incoming_snapshot){0};
}

static void end_import(struct replica *replica, enum piece_reply reply)
{
    send_reply(replica->incoming.from, replica->incoming.id, reply);
    cancel_import(replica);
}

static void piece_taken(void *context, int status)
{
    struct replica *replica = context;
    struct incoming_snapshot *incoming = &replica->incoming;
    incoming->taking = false;
    if (status < 0) {
        report(REPORT_WARNING, "node %u cannot take a snapshot into %s: %s", replica->options.id,
               replica->directory, strerror(status == -EXFULL ? ENOSPC : -status));
        /* A majority has stored the snapshot's position without this node, so none of its records
         * that count is the only copy. */
        if (status == -EXFULL && replica->raft.leader && !raft_is_needed(&replica->raft)) {
            replica->repair.reopening = REOPEN_FOR_ROOM;
            replica_wake(replica);
        }
        end_import(replica, PIECE_FAILED);
    } else if (status == 0) {
        send_reply(incoming->from, incoming->id, PIECE_MORE);
    } else {
        incoming->whole = true;
        replica_wake(replica);
    }
}

bool catch_up_receive_piece(struct peer *peer, struct bytes body)
{
    struct replica *replica = peer->replica;
    struct incoming_snapshot *incoming = &replica->incoming;
    const struct raft *raft = &replica->raft;
    struct reader reader = reader_of(body);
    const uint64_t term = take_u64(&reader);
    const uint64_t id = take_u64(&reader);
    const uint64_t number = take_u64(&reader);
    struct store_checkpoint of = {.position = take_u64(&reader)};
    of.term = take_u64(&reader);
    if (reader.failed)
        return false;

    const bool continues = incoming->from == peer && incoming->id == id &&
                           incoming->pieces == number && !incoming->taking && !incoming->whole;
    if (term != raft->saved.term || raft->role == RAFT_LEADER || (number > 0 && !continues)) {
        send_reply(peer, id, PIECE_FAILED);
        return true;
    }
    if (number == 0) {
        cancel_import(replica);
        *incoming =
            (struct incoming_snapshot){.from = peer, .leader_term = term, .id = id, .of = of};
    }
    if (!raft_needs_snapshot(raft, of.position, of.term)) {
        end_import(replica, PIECE_ENOUGH);
        return true;
    }
    incoming->pieces++;
    incoming->taking = true;
    store_import(replica->store, take_rest(&reader), piece_taken, replica);
    return true;
}

static int install(struct replica *replica, struct error *error)
{
    SLOTS_EACH(peer, replica) {
        transport_forget(peer);
        close_export(peer);
        supply_abandon_export(peer);
    }
    reads_detach(replica);
    backups_detach(replica);
    apply_reset(replica);

    int status = store_import_install(replica->store, error);
    if (status == 0)
        status = checkpoint_load(replica, error);
    if (status < 0)
        return status;

    const struct store_checkpoint checkpoint = store_checkpoint(replica->store);
    raft_restored(&replica->raft, checkpoint.position, checkpoint.term, &replica->applier.nodes);
    replica->stats.snapshots_installed++;
    report(REPORT_INFO, "node %u caught up to position %" PRIu64 " from a snapshot",
           replica->options.id, checkpoint.position);
    return 0;
}

static void advance_import(struct replica *replica)
{
    const struct incoming_snapshot *incoming = &replica->incoming;
    if (incoming->leader_term != replica->raft.saved.term) {
        end_import(replica, PIECE_FAILED);
        return;
    }
    /* A log that is not empty must never sit beside the meta of a node that was never used. */
    if (!incoming->whole || !store_meta_saved(replica->store))
        return;

    struct error error;
    if (raft_needs_snapshot(&replica->raft, incoming->of.position, incoming->of.term) &&
        install(replica, &error) < 0) {
        replica_fail(replica, &error);
        return;
    }
    end_import(replica, PIECE_ENOUGH);
    replica_wake(replica);
}

void catch_up_advance(struct replica *replica)
{
    if (!replica_is_sound(replica))
        return;
    SLOTS_EACH(peer, replica)
        if (peer->connected)
            advance_export(peer);
    if (replica->incoming.from)
        advance_import(replica);
}

void catch_up_forget(struct peer *peer)
{
    abandon_export(peer);
    if (peer->replica->incoming.from == peer)
        cancel_import(peer->replica);
}

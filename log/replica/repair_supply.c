/* Answers a damaged peer. A node does so in any role, in doubt, and while it is offline itself,
 * since its copy may be the last. */
#include <errno.h>

#include "log/replica/internal.h"

enum {
    SUPPLY_BYTES = MIB,
    EXPORT_TIMEOUTS = 30, /* An open export holds up trimming, so it may not wait for ever. */
};

/* An entry of a later term, at an earlier position, would show that they were never committed. */
static bool is_cut_short(const struct replica *replica, const struct repair_request *request)
{
    struct store *store = replica->store;
    const uint64_t last = store_last(store);
    if (replica->raft.saved.doubt == RAFT_SOUND)
        return false;
    if (request->first <= last)
        return store_hole_is_torn(store, store_hole_at(store, request->first));
    return !request->anchor.term || store_term(store, last, NULL) <= request->anchor.term;
}

static void answer(struct peer *peer, struct repair_answer answer)
{
    const struct replica *replica = peer->replica;
    answer.id = peer->repair.request.id;
    answer.emptied = replica->raft.saved.doubt >= RAFT_DOUBT_EMPTY;
    answer.cut_short = is_cut_short(replica, &peer->repair.request);
    if (!answer.checkpoint.position)
        answer.checkpoint = repair_checkpoint_id(replica);
    repair_answer_put(link_begin(peer->link, PEER_REPAIR_ANSWER), &answer);
    link_end(peer->link);
}

static void decline(struct peer *peer, enum repair_outcome outcome, uint64_t last)
{
    answer(peer, (struct repair_answer){.outcome = outcome, .last = last});
}

/* ---- Records ---- */

/* How far this log is sure to be the same as the asker's. Committed entries are the same
 * everywhere. And one leader wrote all the entries of a term, so two logs that both have one of
 * them agree up to the earlier of the two. Positions alone would not do: either log may end with
 * entries that a later leader has replaced in the other. */
static uint64_t shared_through(const struct replica *replica, const struct repair_request *request)
{
    struct store *store = replica->store;
    const uint64_t commit = max_u64(replica->raft.commit, store_checkpoint(store).position);
    const uint64_t meeting = min_u64(request->anchor.position, store_last(store));
    const struct store_hole *hole = store_hole_at(store, meeting); /* It may hide the term. */
    const bool same_term =
        request->anchor.term && (store_term(store, meeting, NULL) == request->anchor.term ||
                                 (hole && hole->next_term == request->anchor.term));
    return max_u64(same_term ? meeting : 0, min_u64(commit, request->commit));
}

/* Kept records need no such proof, since the asker uses them only once it has reached this node's
 * checkpoint. */
static uint64_t supply_through(const struct replica *replica, const struct repair_request *request)
{
    const uint64_t first = store_first(replica->store);
    return min_u64(request->last,
                   request->first < first ? first - 1 : shared_through(replica, request));
}

static void give_records(struct peer *peer, struct batches batches, uint64_t last)
{
    const struct repair_request *request = &peer->repair.request;
    const bool trimmed = request->first < store_first(peer->replica->store);
    struct buffer body = {0};
    size_t count = 0;
    for (; count < batches.count && batches.at[count].first <= last; count++)
        put_bytes(&body, batches.at[count].bytes);
    if (count > 0 && count == batches.count)
        last = min_u64(last, batches.at[count - 1].last);
    answer(peer, (struct repair_answer){.outcome = REPAIR_GIVEN,
                                        .last = last,
                                        .trimmed = trimmed,
                                        .body = buffer_bytes(&body)});
    buffer_free(&body);
}

/* The log may have been trimmed or truncated during the read, so only now is it judged. */
static void records_read(struct store_read *read, int status, struct batches batches)
{
    struct peer *peer = CONTAINER_OF(read, struct peer, repair.read);
    struct replica *replica = peer->replica;
    const struct repair_request *request = &peer->repair.request;
    const uint64_t last = supply_through(replica, request);
    const bool trimmed = request->first < store_first(replica->store);
    const struct store_hole *hole =
        status == -EBADMSG ? store_hole_at(replica->store, read->damaged) : NULL;
    /* A hole may hide the very term that would show the logs to agree. A torn one proves nothing,
     * and two nodes that a power cut has torn alike must not wait for each other. */
    if (hole && hole->first <= request->first && !store_hole_is_torn(replica->store, hole) &&
        (last >= request->first || replica->repair.offline))
        decline(peer, REPAIR_DAMAGED, hole->last);
    else if (last < request->first || (status < 0 && !trimmed))
        decline(peer, REPAIR_ABSENT, 0);
    else
        give_records(peer, batches, hole ? min_u64(last, hole->first - 1) : last);
}

static void read_records(struct peer *peer)
{
    store_read_cancel(&peer->repair.read);
    peer->repair.read = (struct store_read){
        .position = peer->repair.request.first,
        .bytes_max = SUPPLY_BYTES,
        .skip_trimmed = true,
        .done = records_read,
    };
    store_read(peer->replica->store, &peer->repair.read);
}

/* ---- A snapshot ---- */

static void close_export(struct peer *peer)
{
    if (peer->repair.export)
        store_export_close(peer->repair.export);
    peer->repair.export = NULL;
}

static void give_piece(void *context, struct bytes piece, bool last)
{
    struct peer *peer = context;
    const struct store_checkpoint of = peer->repair.exported;
    answer(peer, (struct repair_answer){
                     .outcome = REPAIR_GIVEN, .checkpoint = {of.position, of.term}, .body = piece});
    if (last)
        close_export(peer);
}

static void begin_export(struct peer *peer)
{
    struct replica *replica = peer->replica;
    struct store *store = replica->store;
    const uint64_t least = peer->repair.request.first;
    if (store_checkpoint(store).position >= least && !store_checkpoint_damage(store)) {
        peer->repair.exported = store_checkpoint(store);
        peer->repair.export = store_export_open(store, give_piece, peer);
        store_export_next(peer->repair.export);
        return;
    }
    if (replica->applier.position >= least && !store_checkpoint_busy(store))
        replica_checkpoint(replica);
    decline(peer, replica->raft.commit >= least ? REPAIR_LATER : REPAIR_ABSENT, 0);
}

static void continue_export(struct peer *peer)
{
    struct store_export *export = peer->repair.export;
    if (!export) {
        decline(peer, REPAIR_LATER, 0);
        return;
    }
    if (peer->repair.request.wish == REPAIR_STATE_PIECE)
        store_export_skip_records(export);
    store_export_next(export);
}

/* ---- Requests ---- */

void supply_forget(struct peer *peer)
{
    store_read_cancel(&peer->repair.read);
    close_export(peer);
}

/* A request replaces the one before, which the asker has given up on. */
bool supply_receive_request(struct peer *peer, struct bytes body)
{
    struct repair_request request;
    if (!repair_request_take(body, &request))
        return false;
    const bool continues = request.wish == REPAIR_PIECE || request.wish == REPAIR_STATE_PIECE;
    if (!continues)
        supply_forget(peer);
    peer->repair.request = request;
    peer->repair.requested_at = replica_now(peer->replica);
    repair_learn_commit(peer->replica, request.checkpoint);
    if (continues)
        continue_export(peer);
    else if (request.wish == REPAIR_SNAPSHOT)
        begin_export(peer);
    else if (request.wish == REPAIR_RECORDS)
        read_records(peer);
    else
        decline(peer, REPAIR_ABSENT, 0);
    return true;
}

void supply_abandon_export(struct peer *peer)
{
    if (peer->repair.export)
        decline(peer, REPAIR_LATER, 0);
    close_export(peer);
}

void supply_advance(struct replica *replica)
{
    const uint64_t timeout = EXPORT_TIMEOUTS * replica->options.election_timeout;
    SLOTS_EACH(peer, replica)
        if (peer->connected && peer->repair.export &&
            (store_export_spoiled(peer->repair.export) ||
             replica_now(replica) - peer->repair.requested_at >= timeout))
            supply_abandon_export(peer);
}

/* What a node may give up when no peer has what is damaged here. It always does so in doubt, so no
 * election by majority can build on the loss. */
#include "log/replica/internal.h"

enum { LEADER_TIMEOUTS = 2 }; /* Longer than a leader lasts without a majority. */

/* ---- What an offline node overhears ---- */

static void hear_leader(struct peer *peer)
{
    struct replica *replica = peer->replica;
    struct repair *repair = &replica->repair;
    const uint64_t now = replica_now(replica);
    if (repair->leader != peer->id ||
        now - repair->leader_heard_at > replica->options.election_timeout)
        repair->leader_since = now;
    repair->leader = peer->id;
    repair->leader_heard_at = now;
}

static void hear_candidate(struct peer *peer, const struct raft_vote_request *request)
{
    const uint64_t last = store_last(peer->replica->store);
    const uint64_t term = store_term(peer->replica->store, last, NULL);
    peer->repair.outranks =
        term && (request->last_term == term ? request->last >= last : request->last_term > term);
}

/* Takes a Raft message that an offline node cannot act on. */
bool repair_overhear(struct peer *peer, struct bytes body)
{
    struct reader reader = reader_of(body);
    struct raft_message message;
    if (!raft_message_take(&reader, &message))
        return false;
    if (message.type == RAFT_APPEND && message.term >= peer->replica->raft.saved.term)
        hear_leader(peer);
    else if (message.type == RAFT_PREVOTE)
        hear_candidate(peer, &message.vote_request);
    return true;
}

/* ---- What the peers have answered ---- */

/* One of release 1 cannot be asked, but as a leader it can send all that it has. */
static bool has_nothing_to_give(const struct peer *peer)
{
    const struct repair *repair = &peer->replica->repair;
    if (!repair_can_help(peer))
        return peer->connected;
    return (!repair->position || peer->repair.records == REPAIR_ABSENT) &&
           (!repair->offline || peer->repair.snapshot == REPAIR_ABSENT);
}

/* A leader has every committed record. */
static bool leader_can_replace_log(const struct replica *replica)
{
    const struct repair *repair = &replica->repair;
    const uint64_t timeout = replica->options.election_timeout;
    const struct peer *leader = repair->leader ? peers_find(replica, repair->leader) : NULL;
    return leader && has_nothing_to_give(leader) &&
           replica_now(replica) - repair->leader_heard_at <= timeout &&
           repair->leader_heard_at - repair->leader_since >= LEADER_TIMEOUTS * timeout;
}

/* Such a candidate has every committed record of this log. It may need this node's vote, and may
 * know that a voter which this node waits for has been removed. */
static bool candidate_can_replace_log(const struct replica *replica)
{
    SLOTS_EACH(peer, replica)
        if (peer->repair.outranks && has_nothing_to_give(peer))
            return true;
    return false;
}

static bool has_older_peer(const struct replica *replica)
{
    SLOTS_EACH(peer, replica)
        if (peer->connected && !repair_can_help(peer))
            return true;
    return false;
}

/* The voters that may have had the records once. This node counts as one that is emptied. */
struct poll {
    bool unanimous; /* No voter has them now. */
    size_t quorum;
    size_t emptied, cut_short;
};

static struct poll poll_voters(const struct replica *replica)
{
    const struct raft_nodes *nodes = &replica->raft.nodes;
    struct poll poll = {.unanimous = nodes->count > 0, .quorum = nodes_quorum(nodes)};
    for (size_t i = 0; i < nodes->count; i++) {
        const struct peer *peer = peers_find(replica, nodes->at[i].id);
        if (!nodes->at[i].voter)
            continue;
        if (nodes->at[i].id == replica->options.id) {
            poll.emptied++;
        } else if (!peer || !has_nothing_to_give(peer)) {
            poll.unanimous = false;
        } else if (repair_can_help(peer)) {
            poll.emptied += peer->repair.emptied;
            poll.cut_short += !peer->repair.emptied && peer->repair.cut_short;
        }
    }
    return poll;
}

/* Then the others may need this node's vote to elect a leader. If a majority may have had the
 * records, they may have been committed. In `replicated` mode a recovery record will say so, but in
 * `sync` mode nothing would. */
static bool voters_can_do_without(const struct replica *replica)
{
    const struct poll poll = poll_voters(replica);
    const size_t unnoticed = replica->raft.options.lossy ? 0 : poll.cut_short;
    return poll.unanimous && poll.emptied + unnoticed < poll.quorum;
}

/* The records were committed with voters that have lost their latest writes since. No voter could
 * ever catch up with this node, so it makes way for the recovery that `replicated` mode allows. */
static bool voters_must_recover(const struct replica *replica)
{
    const struct poll poll = poll_voters(replica);
    return replica->raft.options.lossy && voters_can_do_without(replica) &&
           nodes_has_voter(&replica->raft.nodes, replica->options.id) &&
           poll.emptied + poll.cut_short >= poll.quorum;
}

/* ---- Giving up ---- */

/* Every power cut can tear the same write on all the voters, so that one needs no more proof. All
 * else that is given up has to be kept, which takes room. */
void repair_give_up_offline(struct replica *replica, const struct store_hole *hole)
{
    struct repair *repair = &replica->repair;
    if (store_hole_is_torn(replica->store, hole)) {
        if (leader_can_replace_log(replica) || candidate_can_replace_log(replica) ||
            poll_voters(replica).unanimous)
            repair->reopening = REOPEN_WITHOUT_TAIL;
    } else if (store_full(replica->store)) {
        return;
    } else if (hole) {
        if (!store_checkpoint_damage(replica->store) &&
            (leader_can_replace_log(replica) || voters_can_do_without(replica)))
            repair->reopening = REOPEN_WITHOUT_TAIL;
    } else if (leader_can_replace_log(replica) || voters_must_recover(replica) ||
               (has_older_peer(replica) && voters_can_do_without(replica))) {
        repair->reopening = REOPEN_EMPTY;
    }
}

/* For applied records that the state still needs. A peer of release 1 can give its copy only as a
 * leader, and only to a node that has nothing. */
void repair_give_up_needed(struct replica *replica)
{
    if (store_full(replica->store))
        return;
    if (!has_older_peer(replica)) {
        if (voters_must_recover(replica))
            replica->repair.reopening = REOPEN_EMPTY;
    } else if (raft_is_needed(&replica->raft)) {
        replica->must_hand_over = replica->raft.role == RAFT_LEADER;
    } else if (replica->raft.leader) {
        replica->repair.reopening = REOPEN_EMPTY;
    }
}

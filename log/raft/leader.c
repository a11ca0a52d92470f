/* Becoming leader, committing (3.6), and stepping down by check-quorum (6.2) or transfer (3.10). */
#include "log/raft/internal.h"

void leader_need(struct raft *raft, enum raft_need need)
{
    raft->leading.needs |= 1U << need;
}

static void adopt_voter(struct raft_peer *peer, bool unanimous)
{
    peer->reachable = true;
    peer->doubt = peer->vote_reply.doubt;
    peer->doubt_id = peer->vote_reply.doubt_id;
    peer->vouched = unanimous;
}

void leader_begin(struct raft *raft, bool unanimous, bool may_have_lost)
{
    raft->role = RAFT_LEADER;
    raft->leader = raft->quickest = raft->options.id;
    raft->leader_heard_at = raft->now;
    raft->leading = (struct raft_leading){.opened = NEVER, .lazy_at = NEVER};
    raft->counts.recoveries += unanimous;

    PEERS_EACH(peer, raft) {
        const struct raft_peer voter = *peer;
        progress_begin(raft, peer);
        peer->vote_reply = voter.vote_reply;
        if (voter.answered)
            adopt_voter(peer, unanimous);
    }

    leader_need(raft, RAFT_NEED_TERM);
    if (may_have_lost)
        leader_need(raft, RAFT_NEED_RECOVERY);
    if (raft->nodes.position == 0) {
        raft->leading.wanted = raft->nodes;
        raft->leading.wanted.cluster = raft->saved.cluster;
        leader_need(raft, RAFT_NEED_NODES);
    }
}

enum raft_need raft_take_need(struct raft *raft)
{
    struct raft_leading *leading = &raft->leading;
    if (raft->role != RAFT_LEADER || !leading->needs)
        return RAFT_NEED_NOTHING;

    const enum raft_need need = (enum raft_need)__builtin_ctz(leading->needs);
    leading->needs &= ~(1U << need | 1U << RAFT_NEED_BARRIER);
    if (leading->needs)
        return need;

    const uint64_t position = raft->term_map.last + 1;
    leading->opened = min_u64(leading->opened, position);
    leading->urgent = position;
    PEERS_EACH(peer, raft)
        if (peer->doubt != RAFT_SOUND && !peer->barrier)
            peer->barrier = position;
    return need;
}

void raft_appended(struct raft *raft, uint64_t now, uint64_t last, size_t bytes, bool awaited)
{
    CHECK(raft->role == RAFT_LEADER);
    raft->now = now;
    raft_extend(raft, last, raft->saved.term);
    raft->leading.lazy_bytes += bytes;
    if (awaited)
        raft->leading.awaited = last;
    invariants_check(raft);
}

bool raft_accepting(const struct raft *raft)
{
    return raft->role == RAFT_LEADER && raft->commit >= raft->leading.opened &&
           !raft->leading.successor && nodes_has_voter(&raft->nodes, raft->options.id);
}

static size_t copies_of(const struct raft *raft, uint64_t position)
{
    size_t copies = self_counts(raft) && raft->stored >= position;
    PEERS_EACH(peer, raft)
        copies += peer_counts(peer) && peer->stored >= position;
    return copies;
}

/* Only an entry of this term commits by a count of its copies (3.6.2, R3). */
static void try_commit(struct raft *raft, uint64_t position)
{
    if (position > raft->commit && term_map_term(&raft->term_map, position) == raft->saved.term &&
        copies_of(raft, position) >= nodes_quorum(&raft->nodes))
        raft->commit = position;
}

static void advance_commit(struct raft *raft)
{
    /* A leader in doubt was elected unanimously, so its log lacks nothing that survived. It becomes
     * sound as its voters do, by storing the records that open its term: see doubt_is_over(). */
    if (raft->stored >= raft->leading.opened)
        raft->saved.doubt = RAFT_SOUND;

    try_commit(raft, raft->stored);
    PEERS_EACH(peer, raft)
        try_commit(raft, peer->stored);
    if (raft->commit >= raft->leading.opened)
        raft->current_at = raft->now;
}

/* Returns whether a majority of voters that count, or soon will, has been heard lately (R4). */
static bool check_quorum(struct raft *raft)
{
    /* After a stall of its own, silence says nothing about the others. */
    const bool was_stalled = raft->now - raft->leader_heard_at > 3 * heartbeat_interval(raft);
    raft->leader_heard_at = raft->now;

    size_t heard = nodes_has_voter(&raft->nodes, raft->options.id);
    PEERS_EACH(peer, raft) {
        if (was_stalled)
            peer->heard_at = max_u64(peer->heard_at, raft->now - 3 * heartbeat_interval(raft));
        if (raft->now - peer->heard_at >= raft->options.election_timeout)
            peer->reachable = false;
        else
            heard += peer_counts(peer) || (peer->voter && peer->vouched);
    }
    return heard >= nodes_quorum(&raft->nodes);
}

static void judge_disks(struct raft *raft)
{
    size_t full = 0;
    size_t roomy = 1;
    PEERS_EACH(peer, raft) {
        full += peer_is_fit(peer) && peer->disk_full;
        roomy += peer_is_fit(peer) && !peer->disk_full;
    }
    raft->disk_full = raft->own_disk_full || (full > 0 && roomy < nodes_quorum(&raft->nodes));
}

static void judge_margin(struct raft *raft)
{
    size_t working = self_counts(raft);
    PEERS_EACH(peer, raft)
        working += peer_is_fit(peer);
    raft->leading.has_majority = working >= nodes_quorum(&raft->nodes);
    raft->has_spare = working > nodes_quorum(&raft->nodes) || working == nodes_voters(&raft->nodes);
}

static bool is_better(const struct raft_peer *peer, const struct raft_peer *than)
{
    if (peer->disk_full != than->disk_full)
        return !peer->disk_full;
    return peer->stored > than->stored;
}

struct raft_peer *leader_best_lazy_follower(struct raft *raft)
{
    struct raft_peer *best = NULL;
    PEERS_EACH(peer, raft)
        if (peer_is_fit(peer) && !peer->eager && (!best || is_better(peer, best)))
            best = peer;
    return best;
}

static bool may_succeed(const struct raft *raft, const struct raft_peer *peer)
{
    return peer && peer_is_fit(peer) && !is_barred(raft, peer->id);
}

static const struct raft_peer *best_successor(const struct raft *raft)
{
    const struct raft_peer *best = NULL;
    PEERS_EACH(peer, raft)
        if (may_succeed(raft, peer) && (!best || is_better(peer, best)))
            best = peer;
    return best;
}

/* Leaves at once, where there is no way to wait for a successor to catch up. */
void leader_abdicate(struct raft *raft)
{
    const struct raft_peer *successor = best_successor(raft);
    if (successor)
        raft_post(raft, raft_message_to(raft, RAFT_TAKE_OVER, successor->id, 0));
    raft_step_down(raft, raft->saved.term);
}

bool raft_transfer(struct raft *raft, uint64_t now, uint32_t node)
{
    CHECK(raft->role == RAFT_LEADER);
    raft->now = now;
    const struct raft_peer *successor = node ? raft_find_peer(raft, node) : best_successor(raft);
    if (!may_succeed(raft, successor))
        return false;
    raft->leading.successor = successor->id;
    raft->leading.invited = false;
    raft->leading.transfer_ends_at = now + raft->options.election_timeout;
    invariants_check(raft);
    return true;
}

static void advance_transfer(struct raft *raft)
{
    struct raft_leading *leading = &raft->leading;
    const struct raft_peer *successor = raft_find_peer(raft, leading->successor);
    if (!may_succeed(raft, successor) || raft->now >= leading->transfer_ends_at) {
        leading->successor = 0;
        return;
    }
    leading->urgent = raft->term_map.last;
    if (successor->stored == raft->term_map.last && !leading->invited) {
        raft_post(raft, raft_message_to(raft, RAFT_TAKE_OVER, successor->id, 0));
        leading->invited = true;
    }
}

/* A leader whose disk is stalled or full gives way, but only if a majority does better without it
 * (R10, L5). Otherwise its successor could commit no more than it can, and when every disk is slow
 * leadership would go round for ever. */
static void give_way_if_hindering(struct raft *raft)
{
    const bool stalled = disk_is_stalled(raft);
    if (!stalled && !raft->own_disk_full)
        return;
    size_t better = 0;
    PEERS_EACH(peer, raft)
        better += peer_is_fit(peer) && !peer->disk_full &&
                  (stalled ? peer->stored > raft->stored : peer->stored >= raft->commit);
    if (better >= nodes_quorum(&raft->nodes))
        raft_transfer(raft, raft->now, 0);
}

/* A transfer holds up all writes. So it waits for a successor that has caught up and has room, and
 * one that fails is not tried again at once. */
static void give_way_if_barred(struct raft *raft)
{
    const uint64_t ended_at = raft->leading.transfer_ends_at;
    if (!is_barred(raft, raft->options.id) || !raft_accepting(raft) ||
        (ended_at && raft->now < ended_at + 4 * raft->options.election_timeout))
        return;
    const struct raft_peer *successor = best_successor(raft);
    if (successor && !successor->disk_full && successor->stored >= raft->commit)
        raft_transfer(raft, raft->now, successor->id);
}

void leader_advance(struct raft *raft)
{
    advance_commit(raft);
    if (!check_quorum(raft)) {
        raft_step_down(raft, raft->saved.term);
        election_hurry(raft);
        return;
    }
    judge_disks(raft);
    judge_margin(raft);
    if (!raft->leading.successor)
        give_way_if_hindering(raft);
    give_way_if_barred(raft);
    if (raft->leading.successor)
        advance_transfer(raft);
    eager_advance(raft);
    membership_advance(raft);
}

/* Every other timeout is long enough to be noticed at a heartbeat. */
uint64_t leader_deadline(const struct raft *raft)
{
    uint64_t deadline = eager_deadline(raft);
    PEERS_EACH(peer, raft)
        deadline = min_u64(deadline, peer->ask_at);
    return deadline;
}

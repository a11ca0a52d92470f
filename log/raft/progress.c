/* The leader's dealings with one follower: probing, pipelining (10.2.2), and ending its doubt. */
#include "log/raft/internal.h"

/* Assumes that the follower is up to date, which saves a new leader a round trip. */
void progress_begin(struct raft *raft, struct raft_peer *peer)
{
    *peer = (struct raft_peer){
        .id = peer->id,
        .voter = peer->voter,
        .round = ++raft->round,
        .sent = raft->term_map.last,
        .heard_at = raft->now,
    };
}

static void change_pace(struct raft *raft, struct raft_peer *peer, enum raft_pace pace)
{
    peer->pace = pace;
    peer->round = ++raft->round;
    peer->flight_count = peer->flight_bytes = 0;
    peer->told_commit = peer->told_stored = peer->told_awaited = 0;
    peer->held = peer->told_cleared = false;
}

void progress_probe(struct raft *raft, struct raft_peer *peer, uint64_t position)
{
    change_pace(raft, peer, RAFT_PROBING);
    peer->sent = position;
    peer->ask_at = raft->now;
}

void raft_snapshot_over(struct raft *raft, uint32_t node)
{
    struct raft_peer *peer = raft_find_peer(raft, node);
    if (raft->role == RAFT_LEADER && peer && peer->pace == RAFT_SNAPSHOT)
        progress_probe(raft, peer, raft->term_map.last);
    invariants_check(raft);
}

void raft_entries_ready(struct raft *raft, uint32_t node)
{
    struct raft_peer *peer = raft_find_peer(raft, node);
    if (peer)
        peer->held = false;
}

/* When the ring is full its newest flight grows, which only delays the release of those bytes. */
static void add_flight(struct raft_peer *peer, uint64_t last, size_t bytes)
{
    const bool full = peer->flight_count == RAFT_FLIGHTS_MAX;
    peer->flight_count += !full;
    struct raft_flight *flight =
        &peer->flights[(peer->flight_first + peer->flight_count - 1) % RAFT_FLIGHTS_MAX];
    *flight = (struct raft_flight){.last = last, .bytes = bytes + (full ? flight->bytes : 0)};
    peer->flight_bytes += bytes;
}

/* ---- Acknowledgements ---- */

/* A new doubt voids all that the follower has acknowledged, and needs a new barrier. Each run of a
 * node gives its doubt another id. Without that, a node that lost its disk twice could be cleared
 * the second time by a late message about the first. */
static void note_doubt(struct raft *raft, struct raft_peer *peer, const struct raft_ack *ack)
{
    const bool known = ack->doubt_id == peer->doubt_id;
    if (ack->doubt == RAFT_SOUND) {
        peer->vouched = false;
    } else if (known && peer->doubt == RAFT_SOUND) {
        return; /* Overtaken by the news that it is sound. */
    } else if (!known) {
        peer->stored = peer->barrier = 0;
        peer->vouched = peer->told_cleared = false;
        leader_need(raft, RAFT_NEED_BARRIER);
    }
    peer->doubt = ack->doubt;
    peer->doubt_id = ack->doubt_id;
}

/* A node in doubt may have forgotten entries that it acknowledged and votes that it gave. Its doubt
 * ends once it holds the barrier, an entry that the leader wrote after it learned of the doubt, and
 * a majority has committed the barrier without this node.
 *
 * That commit shows that no later term had a leader when the node lost its data, since that
 * leader's other voters would have refused the barrier. So this leader's log has every entry that
 * the node helped to commit, and a node that holds the barrier has them all again.
 *
 * Catching up is not enough. Suppose that A leads and is cut off, B is elected with the vote of C,
 * and the two commit an entry. C is wiped, and catches up from A, which has yet to notice anything.
 * If C were then sound, A and C would be a majority that lacks the entry.
 *
 * After a unanimous election no sound majority exists to commit the barrier. There is no need of
 * one, since every voter has joined this term and none has a more complete log. */
static bool doubt_is_over(const struct raft *raft, const struct raft_peer *peer)
{
    return peer->doubt != RAFT_SOUND && peer->barrier && peer->stored >= peer->barrier &&
           (peer->vouched || raft->commit >= peer->barrier);
}

static void note_stored(struct raft *raft, struct raft_peer *peer, uint64_t stored)
{
    while (peer->flight_count > 0 && peer->flights[peer->flight_first].last <= stored) {
        peer->flight_bytes -= peer->flights[peer->flight_first].bytes;
        peer->flight_first = (peer->flight_first + 1) % RAFT_FLIGHTS_MAX;
        peer->flight_count--;
    }
    if (stored > peer->stored) {
        peer->stored = stored;
        eager_note_stored(raft, peer);
    }
}

/* Probing never goes below what the follower has committed: if the logs differ even there, it has
 * to see that for itself. */
static void step_back(struct raft *raft, struct raft_peer *peer, const struct raft_ack *ack)
{
    const uint64_t position =
        max_u64(term_map_meeting_point(&raft->term_map, ack->position, ack->term),
                min_u64(ack->commit, raft->term_map.last));
    peer->stored = min_u64(peer->stored, position);
    if (position < raft->term_map.base)
        change_pace(raft, peer, RAFT_SNAPSHOT);
    else
        progress_probe(raft, peer, position);
}

void progress_receive_ack(struct raft *raft, const struct raft_message *message)
{
    const struct raft_ack *ack = &message->ack;
    struct raft_peer *peer = raft_find_peer(raft, message->from);
    /* Round 0 answers an append of an earlier term. */
    if (!peer || message->round == 0 || (!ack->rejected && ack->position > raft->term_map.last))
        return;

    peer->heard_at = raft->now;
    peer->reachable = true;
    peer->disk_full = ack->disk_full;
    note_doubt(raft, peer, ack);
    if (!ack->rejected)
        note_stored(raft, peer, ack->stored);

    if (message->round != peer->round || peer->pace == RAFT_SNAPSHOT)
        return;
    if (ack->rejected) {
        step_back(raft, peer, ack);
    } else if (peer->pace == RAFT_PROBING && ack->position >= peer->sent) {
        peer->pace = RAFT_STREAMING;
        peer->sent = ack->position;
        peer->flushing = true;
        /* What it has yet to store was sent before, and may fill the window. */
        if (ack->stored < ack->position)
            add_flight(peer, ack->position, raft->options.flight_bytes);
    }
}

/* ---- Appends ---- */

/* Where storing is quick it comes first, so that the append can say that it is done, and the
 * follower can commit without a second message. */
static uint64_t sendable(const struct raft *raft)
{
    return raft->options.lossy && !disk_is_stalled(raft) ? raft->stored : raft->term_map.last;
}

static bool can_take_entries(const struct raft *raft, const struct raft_peer *peer)
{
    return peer->pace == RAFT_STREAMING && !peer->held && peer->sent < sendable(raft) &&
           peer->flight_bytes < raft->options.flight_bytes;
}

static bool lacks_commit(const struct raft *raft, const struct raft_peer *peer)
{
    return peer->pace == RAFT_STREAMING && min_u64(raft->commit, peer->sent) > peer->told_commit;
}

/* Whether it will store entries up to here without saying so. */
static bool is_quiet_about(const struct raft_peer *peer, uint64_t position)
{
    return peer->pace == RAFT_STREAMING && position > max_u64(peer->stored, peer->told_awaited);
}

bool progress_has_news(const struct raft *raft, const struct raft_peer *peer)
{
    return can_take_entries(raft, peer) || lacks_commit(raft, peer) ||
           is_quiet_about(peer, peer->sent);
}

static bool is_its_turn(const struct raft *raft, const struct raft_peer *peer)
{
    return peer->eager || peer->flushing || peer->sent < raft->leading.urgent;
}

/* The leader's half of the conditions in follower_advance(). Only the leader knows whether it is
 * itself in doubt, and whether its log has a change of nodes that the follower has yet to get. */
static uint64_t stored_to_tell(const struct raft *raft, const struct raft_peer *peer)
{
    const bool two_suffice = nodes_voters(&raft->nodes) == 3 && nodes_committed(raft);
    return two_suffice && self_counts(raft) && peer_counts(peer) ? raft->stored : 0;
}

/* While the quickest follower commits and delivers, its acknowledgements would only wake the leader
 * for nothing. So it gives them when the lazy followers do, unless somebody waits here. */
static uint64_t awaited_from(const struct raft *raft, const struct raft_peer *peer)
{
    if (peer->id != raft->quickest || !stored_to_tell(raft, peer))
        return raft->term_map.last;
    return max_u64(raft->leading.awaited, raft->leading.urgent);
}

/* Deliveries wait for the quickest follower to learn that it may commit, so that is worth a message
 * of its own. The others learn it with their next entries, or in their turn. */
static bool is_notice_due(const struct raft *raft, const struct raft_peer *peer)
{
    if (peer->flushing && lacks_commit(raft, peer))
        return true;
    if (is_quiet_about(peer, min_u64(awaited_from(raft, peer), peer->sent)))
        return true;
    if (peer->id != raft->quickest || peer->pace != RAFT_STREAMING)
        return false;
    const uint64_t committable = max_u64(raft->commit, stored_to_tell(raft, peer));
    return min_u64(committable, peer->sent) > max_u64(peer->told_commit, peer->told_stored);
}

bool progress_take_append(struct raft *raft, struct raft_peer *peer, struct raft_message *message)
{
    const struct term_map *term_map = &raft->term_map;
    if (peer->sent < term_map->base && peer->pace == RAFT_STREAMING)
        change_pace(raft, peer, RAFT_SNAPSHOT);
    if (peer->sent < term_map->base || peer->pace == RAFT_SNAPSHOT)
        peer->sent = term_map->last; /* A heartbeat has to name some entry. */

    const bool entries = can_take_entries(raft, peer) && is_its_turn(raft, peer);
    const bool asking = raft->now >= peer->ask_at;
    const bool cleared = doubt_is_over(raft, peer);
    if (!entries && !asking && (!cleared || peer->told_cleared) && !is_notice_due(raft, peer)) {
        peer->flushing &= peer->sent < sendable(raft); /* A turn lasts until it has everything. */
        return false;
    }

    const uint64_t previous_term = term_map_term(term_map, peer->sent);
    *message = raft_message_to(raft, RAFT_APPEND, peer->id, peer->round);
    message->append = (struct raft_append){
        .previous = peer->sent,
        .previous_term = previous_term,
        .last = peer->sent,
        .last_term = previous_term,
        .commit = raft->commit,
        .stored = stored_to_tell(raft, peer),
        .awaited = awaited_from(raft, peer),
        .quickest = raft->quickest,
        .wants_ack = asking,
        .disk_full = raft->disk_full,
        .cleared = cleared ? peer->doubt_id : 0,
        .has_spare = raft->has_spare || (raft->leading.has_majority && !peer_is_fit(peer)),
    };
    if (entries) {
        const struct term_map_run run = term_map_run(term_map, peer->sent + 1);
        message->append.last = min_u64(run.last, sendable(raft));
        message->append.last_term = run.term;
    }
    if (asking)
        peer->ask_at = raft->now + heartbeat_interval(raft);
    peer->told_cleared = cleared;
    return true;
}

void raft_sent(struct raft *raft, const struct raft_message *append, size_t bytes, bool starved)
{
    struct raft_peer *peer = raft_find_peer(raft, append->to);
    CHECK(peer && append->append.previous == peer->sent);
    if (append->append.last > peer->sent) {
        peer->sent = append->append.last;
        add_flight(peer, peer->sent, bytes);
    }
    peer->held |= starved;
    peer->told_commit = min_u64(append->append.commit, peer->sent);
    peer->told_awaited = append->append.awaited;
    peer->told_stored = min_u64(append->append.stored, peer->sent);
    invariants_check(raft);
}

/* Which followers get entries at once. Just enough for a quorum are eager. The others are lazy:
 * they get what has gathered once per interval, which spares every commit their wake-ups. Since
 * they still get everything, an eager follower that falters delays commits by one interval at most,
 * and the same race shows when it should be replaced. */
#include "log/raft/internal.h"

/* Clients follow the quickest node, so a switch has a cost and one lost race does not cause it. */
enum { OUTRUN_MAX = 16, OVERDUE_INTERVALS = 5 };

/* An eager follower's goal is what a lazy one stored before it. */
void eager_note_stored(struct raft *raft, struct raft_peer *peer)
{
    if (peer->eager && peer->goal && peer->stored >= peer->goal) {
        const bool clearly = raft->now - peer->goal_set_at > raft->options.lazy_interval / 10;
        peer->outrun = clearly ? peer->outrun + 1 : 0;
        peer->goal = 0;
    }
    if (peer->eager || !peer_counts(peer))
        return;
    PEERS_EACH(rival, raft) {
        if (rival->eager && rival->stored >= peer->stored) {
            rival->outrun = 0;
        } else if (rival->eager && !rival->goal) {
            rival->goal = peer->stored;
            rival->goal_set_at = raft->now;
        }
    }
}

static uint64_t overdue_at(const struct raft *raft, const struct raft_peer *peer)
{
    if (!peer->eager || peer->stored >= peer->goal)
        return NEVER;
    return peer->goal_set_at + OVERDUE_INTERVALS * raft->options.lazy_interval;
}

static void set_eager(struct raft_peer *peer, bool eager)
{
    peer->eager = eager;
    peer->outrun = 0;
    peer->goal = 0;
}

static void replace_if_slow(struct raft *raft, struct raft_peer *peer)
{
    if (peer->outrun < OUTRUN_MAX && raft->now < overdue_at(raft, peer))
        return;
    struct raft_peer *rival = leader_best_lazy_follower(raft);
    set_eager(peer, !rival);
    if (rival) {
        set_eager(rival, true);
        raft->counts.eager_switches++;
    }
}

static void choose_eager(struct raft *raft)
{
    size_t vacancies = nodes_quorum(&raft->nodes) - nodes_has_voter(&raft->nodes, raft->options.id);
    PEERS_EACH(peer, raft)
        if (peer->eager)
            replace_if_slow(raft, peer);
    PEERS_EACH(peer, raft) {
        if (peer->eager && peer_is_fit(peer) && vacancies > 0)
            vacancies--;
        else if (peer->eager)
            set_eager(peer, false);
    }
    for (struct raft_peer *best; vacancies > 0 && (best = leader_best_lazy_follower(raft));
         vacancies--)
        set_eager(best, true);

    raft->quickest = raft->options.id;
    PEERS_EACH(peer, raft)
        if (peer->eager && nodes_voters(&raft->nodes) == 3)
            raft->quickest = peer->id;
}

static void schedule_lazy(struct raft *raft)
{
    struct raft_leading *leading = &raft->leading;
    const bool due =
        raft->now >= leading->lazy_at || leading->lazy_bytes >= raft->options.lazy_bytes;
    if (due) {
        leading->lazy_at = NEVER;
        leading->lazy_bytes = 0;
        leading->awaited = raft->term_map.last;
    }
    PEERS_EACH(peer, raft) {
        if (due)
            peer->flushing = true;
        else if (leading->lazy_at == NEVER && !peer->flushing && progress_has_news(raft, peer))
            leading->lazy_at = raft->now + raft->options.lazy_interval;
    }
}

void eager_advance(struct raft *raft)
{
    choose_eager(raft);
    schedule_lazy(raft);
}

uint64_t eager_deadline(const struct raft *raft)
{
    uint64_t deadline = raft->leading.lazy_at;
    PEERS_EACH(peer, raft)
        deadline = min_u64(deadline, overdue_at(raft, peer));
    return deadline;
}

/* Taking entries from the leader (3.5), and committing some without it. */
#include "log/raft/internal.h"

static void hear_leader(struct raft *raft, const struct raft_message *message)
{
    raft->role = RAFT_FOLLOWER;
    raft->peer_count = 0;
    raft->saved.cluster = message->cluster;
    raft->leader = message->from;
    raft->leader_heard_at = raft->now;
    raft->quickest = message->append.quickest;
    raft->disk_full = message->append.disk_full;
    raft->has_spare = message->append.has_spare;
    election_postpone(raft);

    raft->following.round = message->round;
    raft->following.rejecting = false;
    raft->following.ack_due |= message->append.wants_ack;

    if (raft->saved.doubt != RAFT_SOUND && message->append.cleared == raft->doubt_id) {
        raft->saved.doubt = RAFT_SOUND;
        /* It may have forgotten that it voted for this leader. If it were free to vote again, it
         * could give the same term a second leader. */
        raft->saved.vote = message->from;
        raft->following.ack_due = true;
    }
}

static void reject(struct raft *raft, const struct raft_append *append)
{
    const struct term_map *term_map = &raft->term_map;
    if (append->previous >= term_map->base && append->previous <= raft->commit)
        raft->diverged = true;
    raft->following.hint = max_u64(
        raft->commit, term_map_meeting_point(term_map, append->previous, append->previous_term));
    raft->following.rejecting = raft->following.ack_due = true;
}

/* How far the log agrees with the message, given that it does at `previous`. */
static uint64_t agreed_through(const struct term_map *term_map, const struct raft_append *append)
{
    if (append->last == append->previous ||
        !term_map_has(term_map, append->previous + 1, append->last_term))
        return append->previous;
    return min_u64(append->last, term_map_run(term_map, append->previous + 1).last);
}

static void replace_after(struct raft *raft, uint64_t keep, const struct raft_append *append)
{
    if (keep < raft->term_map.last) {
        term_map_truncate(&raft->term_map, keep);
        raft->stored = min_u64(raft->stored, keep);
        membership_truncate(raft);
    }
    raft_extend(raft, append->last, append->last_term);
}

bool follower_receive_append(struct raft *raft, const struct raft_message *message, uint64_t *keep)
{
    const struct raft_append *append = &message->append;
    struct raft_following *following = &raft->following;
    if (raft->role == RAFT_LEADER) /* Two nodes were given one id. */
        return false;

    hear_leader(raft, message);
    if (!term_map_has(&raft->term_map, append->previous, append->previous_term)) {
        reject(raft, append);
        return false;
    }

    *keep = agreed_through(&raft->term_map, append);
    const bool extends = *keep < append->last;
    if (extends && *keep < max_u64(raft->commit, following->matched)) {
        raft->diverged = true;
        return false;
    }
    if (extends)
        replace_after(raft, *keep, append);

    following->matched = max_u64(following->matched, append->last);
    following->leader_stored = max_u64(following->leader_stored, append->stored);
    following->awaited = max_u64(following->awaited, append->awaited);
    raft->commit = max_u64(raft->commit, min_u64(append->commit, following->matched));
    if (following->matched >= append->commit)
        raft->current_at = raft->now;
    return extends;
}

static uint64_t stored_and_matched(const struct raft *raft)
{
    return min_u64(raft->stored, raft->following.matched);
}

/* Of three voters, the leader and this follower are a majority. So an entry of the current term
 * that both have stored is committed, a round trip before the leader knows. This is the leader's
 * own rule, applied to the same facts by another node: any later leader needs the vote of one of
 * the two, and neither votes for a log that lacks the entry. Each condition is needed:
 *
 * - The leader must have stored the entry, and not just sent it. Otherwise it could crash, come
 *   back without the entry, and form a majority with the third node.
 * - The entry must be of the current term. Suppose that A wrote it in term 1, and that C wrote
 *   another at that position in term 2. A leads term 3 and copies its entry to B. C can still win
 *   the vote of B, because its log ends in a later term, and would then overwrite the entry.
 * - There must be three voters, these two among them. Two of four are no majority, and a learner's
 *   copy binds no voter. While the list is changing the two nodes may count by different lists, so
 *   committing is then left to the leader.
 * - Neither may be in doubt. A follower in doubt may have forgotten that it voted in a later term,
 *   whose leader lacks the entry and is already committing others in its place. */
void follower_advance(struct raft *raft)
{
    const uint64_t on_both = min_u64(raft->following.leader_stored, stored_and_matched(raft));
    if (on_both <= raft->commit || term_map_term(&raft->term_map, on_both) != raft->saved.term)
        return;
    if (nodes_voters(&raft->nodes) != 3 || !nodes_committed(raft) || !self_counts(raft) ||
        !nodes_has_voter(&raft->nodes, raft->leader))
        return;
    raft->commit = on_both;
    raft->counts.follower_commits++;
}

/* One acknowledgement answers all the appends since the last. */
bool follower_take_ack(struct raft *raft, struct raft_message *message)
{
    struct raft_following *following = &raft->following;
    const uint64_t stored = stored_and_matched(raft);
    const bool news = following->acked < min_u64(stored, following->awaited);
    if (!raft->leader || (!following->ack_due && !news))
        return false;

    *message = raft_message_to(raft, RAFT_ACK, raft->leader, following->round);
    message->ack = (struct raft_ack){
        .position = following->matched,
        .stored = stored,
        .commit = raft->commit,
        .disk_full = raft->own_disk_full,
        .doubt = raft->saved.doubt,
        .doubt_id = raft->doubt_id,
    };
    if (following->rejecting) {
        const uint64_t hint = max_u64(following->hint, raft->commit);
        message->ack.rejected = true;
        message->ack.position = hint;
        message->ack.term = term_map_term(&raft->term_map, hint);
        message->ack.stored = min_u64(stored, hint);
    }
    following->acked = stored;
    following->ack_due = false;
    return true;
}

/* Elections, with pre-vote (9.6). There are three ways to win:
 *
 *   by majority   of sound voters, as in the dissertation;
 *   unanimously   if too few are sound. Every voter agrees that no log is more complete, so
 *                 whatever survives anywhere survives in the winner;
 *   by founding   if every founder is blank. Nothing can have been lost, so the vote request ends
 * each voter's doubt, and the election goes on by majority. */
#include "log/raft/internal.h"

struct tally {
    size_t voters, quorum;
    size_t granted, silent;
    size_t sound, emptied, blank; /* Among those who granted their votes. */
};

static uint64_t share_of_timeout(struct raft *raft, uint64_t divisor)
{
    const uint64_t share = raft->options.election_timeout / divisor;
    return random_between(&raft->random, share, 2 * share);
}

static void bring_forward(struct raft *raft, uint64_t delay)
{
    raft->election_at = min_u64(raft->election_at, raft->now + delay);
}

void election_postpone(struct raft *raft)
{
    const uint64_t timeout = raft->options.election_timeout;
    raft->election_at = raft->now + random_between(&raft->random, timeout, timeout + timeout / 2);
    raft->hurry_until = 0;
}

/* There is reason to think that nobody leads, so try soon and often for a while. The quickest
 * follower goes first: its log is likely the longest. */
void election_hurry(struct raft *raft)
{
    raft->hurry_until = raft->now + raft->options.election_timeout;
    if (nodes_voters(&raft->nodes) == 1 && nodes_has_voter(&raft->nodes, raft->options.id))
        bring_forward(raft, 0);
    else
        bring_forward(raft, share_of_timeout(raft, raft->quickest == raft->options.id ? 512 : 64));
}

static struct raft_vote_reply own_vote_reply(const struct raft *raft, bool granted)
{
    const struct raft_node *self = nodes_find(&raft->nodes, raft->options.id);
    return (struct raft_vote_reply){
        .granted = granted,
        .blank = raft->term_map.last == 0 && raft->saved.doubt != RAFT_DOUBT_DAMAGED &&
                 nodes_has_voter(&raft->nodes, raft->options.id),
        .doubt = raft->saved.doubt,
        .doubt_id = raft->doubt_id,
        .learning = self ? !self->voter : raft->saved.doubt != RAFT_SOUND,
    };
}

static void count_vote_reply(struct tally *tally, struct raft_vote_reply vote_reply)
{
    if (!vote_reply.granted)
        return;
    tally->granted++;
    tally->sound += vote_reply.doubt == RAFT_SOUND;
    tally->emptied += vote_reply.doubt >= RAFT_DOUBT_EMPTY;
    tally->blank += vote_reply.blank;
}

static struct tally count_votes(const struct raft *raft)
{
    struct tally tally = {
        .voters = nodes_voters(&raft->nodes),
        .quorum = nodes_quorum(&raft->nodes),
    };
    if (nodes_has_voter(&raft->nodes, raft->options.id))
        count_vote_reply(&tally, own_vote_reply(raft, true));
    PEERS_EACH(peer, raft) {
        tally.silent += peer->voter && !peer->answered;
        if (peer->voter && peer->answered)
            count_vote_reply(&tally, peer->vote_reply);
    }
    return tally;
}

/* Raft is safe because any two majorities share a node, and that node remembers. A node in doubt
 * may not, so its vote does not count here. Suppose that A and B commit an entry, and B is wiped.
 * If B could then elect C, which never had the entry, C would overwrite the last copy on A. */
static bool wins_by_majority(const struct raft *raft, struct tally tally)
{
    return raft->saved.doubt == RAFT_SOUND && tally.sound >= tally.quorum;
}

/* Only a leader can end a doubt, so a cluster without a sound majority needs another way to elect
 * one. If every voter grants its vote, then no voter's log is more complete than the candidate's,
 * and a committed entry that survives on any of them survives in the winner. No fewer will do: when
 * A and B have committed an entry and B has lost it, the one voter that is missing may be A.
 *
 * A voter counts as emptied if it was wiped or damaged, so that it may have lost entries of any
 * age. If a majority is emptied, a committed entry may survive nowhere. Electing a leader would
 * hide that loss, so the choice is left to the operator. */
static bool wins_unanimously(struct tally tally)
{
    return tally.granted == tally.voters && tally.sound < tally.quorum &&
           tally.emptied < tally.quorum;
}

/* A unanimous election is only as good as the candidate's list of voters, which may be out of date.
 * Suppose that A and B are voters and L is a learner. A makes L a voter while B is away, and A and
 * L, who are now two of three, go on to commit entries. Then A is wiped. By the list that B has, A
 * and B are all the voters, and they would elect B although only L has those entries.
 *
 * This takes half of the voters to be emptied. In that case each learner must either agree that the
 * candidate's log is as complete as its own, or say that it is still a learner. */
static bool learner_may_know_better(const struct raft *raft, struct tally tally)
{
    if (2 * tally.emptied < tally.voters)
        return false;
    PEERS_EACH(peer, raft)
        if (!peer->voter &&
            !(peer->answered && (peer->vote_reply.granted || peer->vote_reply.learning)))
            return true;
    return false;
}

static void send_vote_requests(struct raft *raft, enum raft_message_type type, bool invited,
                               bool founding)
{
    raft->round = random_next(&raft->random) >> 32;
    membership_track_peers(raft);
    PEERS_EACH(peer, raft) {
        peer->answered = false;
        if (!peer->voter && type != RAFT_PREVOTE)
            continue;
        struct raft_message message = raft_message_to(raft, type, peer->id, raft->round);
        message.vote_request = (struct raft_vote_request){
            .last = raft->term_map.last,
            .last_term = term_map_last_term(&raft->term_map),
            .invited = invited,
            .cleared = founding ? peer->vote_reply.doubt_id : 0,
        };
        raft_post(raft, message);
    }
}

/* Where a stored entry need not be synced, a majority in doubt may have lost committed entries
 * together. The winner then writes a recovery record, so that nobody builds on what is gone. */
static void count_real_votes(struct raft *raft)
{
    const struct tally tally = count_votes(raft);
    const size_t doubters = tally.voters - tally.sound;
    if (wins_by_majority(raft, tally))
        leader_begin(raft, false, false);
    else if (wins_unanimously(tally))
        leader_begin(raft, true, raft->options.lossy && doubters >= tally.quorum);
}

static void become_candidate(struct raft *raft, bool invited, bool founding)
{
    raft->saved.term++;
    raft->saved.vote = raft->options.id;
    raft->role = RAFT_CANDIDATE;
    raft->leader = raft->quickest = 0;
    raft->following = (struct raft_following){0};
    raft->counts.elections++;
    election_postpone(raft);
    send_vote_requests(raft, RAFT_VOTE, invited, founding);
    count_real_votes(raft);
}

void election_stand(struct raft *raft, bool invited)
{
    become_candidate(raft, invited, false);
}

/* A barred node leaves the election to the others, unless they cannot win it: its log may be the
 * only one that a majority would vote for, or they may all be barred too. */
static bool holds_back(const struct raft *raft)
{
    return is_barred(raft, raft->options.id) && nodes_voters(&raft->nodes) > 1 &&
           raft->now >= raft->needed_until &&
           raft->now - raft->leader_heard_at < 3 * raft->options.election_timeout;
}

/* Founding takes every founder, because an empty node cannot tell whether it is new or was wiped.
 * If a majority were enough, two wiped nodes would found a second cluster beside the third.
 * After a crash, and until the log lists the nodes, every founder must at least answer, so that the
 * leader who writes the first list has heard which version each one has. */
static void count_prevotes(struct raft *raft)
{
    const struct tally tally = count_votes(raft);
    const bool unanimous = wins_unanimously(tally) && !learner_may_know_better(raft, tally);
    const bool may_win = raft->nodes.position > 0 || tally.silent == 0;
    if (tally.blank == tally.voters) {
        if (!raft->saved.cluster)
            raft->saved.cluster = random_next(&raft->random) | 1;
        raft->saved.doubt = RAFT_SOUND;
        become_candidate(raft, false, true);
    } else if (holds_back(raft)) {
        raft_step_down(raft, raft->saved.term); /* It was barred after it had asked. */
    } else if (raft->saved.cluster && may_win && (wins_by_majority(raft, tally) || unanimous)) {
        become_candidate(raft, false, false);
    }
}

static bool may_stand(const struct raft *raft)
{
    const uint32_t id = raft->options.id;
    if (raft->dismissed || disk_is_stalled(raft))
        return false;
    /* One founder alone chooses the cluster's id, so that repeated attempts agree on it. */
    if (!raft->saved.cluster)
        return raft->nodes.count > 0 && raft->nodes.at[0].id == id;
    if (holds_back(raft))
        return false;
    /* A node may be needed to commit its own removal (4.2.2). */
    return nodes_has_voter(&raft->nodes, id) ||
           (!nodes_committed(raft) && nodes_has_voter(&raft->earlier_nodes, id));
}

void election_advance(struct raft *raft)
{
    if (raft->now < raft->election_at)
        return;
    /* This process was itself stalled, so the leader's messages may be waiting unread. Without this
     * delay, a pause of the whole machine would depose a healthy leader. */
    if (raft->leader && raft->now - raft->election_at > heartbeat_interval(raft)) {
        raft->election_at = raft->now + 2 * heartbeat_interval(raft);
        return;
    }

    if (raft->now < raft->hurry_until)
        raft->election_at = raft->now + share_of_timeout(raft, 32);
    else
        election_postpone(raft);
    raft_step_down(raft, raft->saved.term);
    if (!may_stand(raft))
        return;
    raft->role = RAFT_PRECANDIDATE;
    send_vote_requests(raft, RAFT_PREVOTE, false, false);
    count_prevotes(raft);
}

/* Positive if the candidate's log is more complete than this one (3.6.1). */
static int compare_logs(const struct raft *raft, const struct raft_vote_request *vote_request)
{
    const uint64_t term = term_map_last_term(&raft->term_map);
    if (vote_request->last_term != term)
        return vote_request->last_term > term ? 1 : -1;
    return (vote_request->last > raft->term_map.last) - (vote_request->last < raft->term_map.last);
}

/* A node that hears from a leader helps nobody to replace it (4.2.3). */
static bool has_live_leader(const struct raft *raft)
{
    return raft->role == RAFT_LEADER ||
           (raft->leader && raft->now - raft->leader_heard_at < raft->options.election_timeout);
}

static void reply(struct raft *raft, const struct raft_message *vote_request, bool granted)
{
    const bool real = vote_request->type == RAFT_VOTE;
    struct raft_message message = raft_message_to(raft, real ? RAFT_VOTE_REPLY : RAFT_PREVOTE_REPLY,
                                                  vote_request->from, vote_request->round);
    message.vote_reply = own_vote_reply(raft, granted);
    raft_post(raft, message);
}

/* A removed node stops as soon as it has led. If it were elected after each restart, barred voters
 * would wait for ever. With the same log, a voter can win whatever it could. */
static int compare_claims(const struct raft *raft, const struct raft_message *prevote)
{
    const int order = compare_logs(raft, &prevote->vote_request);
    const bool removed = raft->nodes.position > 0 && !nodes_find(&raft->nodes, prevote->from);
    return order == 0 && removed && self_counts(raft) ? -1 : order;
}

static void receive_prevote(struct raft *raft, const struct raft_message *message)
{
    if (raft->role == RAFT_FOLLOWER && message->from == raft->leader)
        raft_step_down(raft, raft->saved.term);

    /* A crash during founding kept the first entry and lost the cluster's id. This log may be the
     * most complete, so its node has to be able to stand. */
    if (!raft->saved.cluster && raft->term_map.last > 0)
        raft->saved.cluster = message->cluster;

    const int order = compare_claims(raft, message);
    const bool leaderless = !has_live_leader(raft);
    const bool granted = leaderless && message->term >= raft->saved.term && order >= 0;
    reply(raft, message, granted);

    if (granted && raft->role == RAFT_PRECANDIDATE) {
        /* Two that both went on would split the vote. */
        if (order > 0 || message->from < raft->options.id)
            raft_step_down(raft, raft->saved.term);
    } else if (!granted && leaderless && raft->role != RAFT_CANDIDATE) {
        bring_forward(raft, share_of_timeout(raft, 256)); /* This node is the better candidate. */
        if (order < 0)
            raft->needed_until = raft->now + raft->options.election_timeout / 2;
    }
    membership_dismiss_if_stranger(raft, message->from);
}

static void receive_vote(struct raft *raft, const struct raft_message *message)
{
    const struct raft_vote_request *vote_request = &message->vote_request;
    const bool complete = compare_logs(raft, vote_request) >= 0;
    /* A stranger with a complete log may be a new voter. Without one it is a removed node (R9). */
    if ((has_live_leader(raft) && !vote_request->invited) ||
        (!complete && !nodes_find(&raft->nodes, message->from)))
        return;

    if (message->term > raft->saved.term)
        raft_step_down(raft, message->term);
    const bool granted = message->term == raft->saved.term && complete &&
                         (!raft->saved.vote || raft->saved.vote == message->from);
    if (granted) {
        raft->saved.vote = message->from;
        raft_step_down(raft, raft->saved.term);
        election_postpone(raft);
    }
    if (vote_request->cleared == raft->doubt_id && own_vote_reply(raft, granted).blank) {
        raft->saved.cluster = message->cluster;
        raft->saved.doubt = RAFT_SOUND;
    }
    reply(raft, message, granted);
}

void election_receive_vote_request(struct raft *raft, const struct raft_message *message)
{
    if (message->type == RAFT_PREVOTE)
        receive_prevote(raft, message);
    else
        receive_vote(raft, message);
}

void election_receive_vote_reply(struct raft *raft, const struct raft_message *message)
{
    const bool real = message->type == RAFT_VOTE_REPLY;
    struct raft_peer *peer = raft_find_peer(raft, message->from);
    if (!peer || raft->role != (real ? RAFT_CANDIDATE : RAFT_PRECANDIDATE) ||
        message->round != raft->round)
        return;

    /* An earlier attempt to found the cluster got as far as this voter. */
    if (!raft->saved.cluster && message->vote_reply.blank)
        raft->saved.cluster = message->cluster;

    /* So a node with the longest log and an old term can still be elected (R5). */
    if (message->term > raft->saved.term) {
        raft_step_down(raft, message->term);
        bring_forward(raft, share_of_timeout(raft, 16));
        return;
    }

    peer->answered = true;
    peer->vote_reply = message->vote_reply;
    if (!real) {
        count_prevotes(raft);
        return;
    }
    if (!message->vote_reply.granted)
        bring_forward(raft, share_of_timeout(raft, 8)); /* The vote may be split. */
    count_real_votes(raft);
}

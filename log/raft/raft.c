/* Starting, terms, and the dispatch of events to the roles. */
#include "log/raft/internal.h"

struct raft_message raft_message_to(const struct raft *raft, enum raft_message_type type,
                                    uint32_t to, uint64_t round)
{
    return (struct raft_message){
        .type = type,
        .from = raft->options.id,
        .to = to,
        .cluster = raft->saved.cluster,
        .term = raft->saved.term,
        .round = round,
    };
}

/* The outbox fills only while a save is stalled. Then the oldest message is the one to lose. */
void raft_post(struct raft *raft, struct raft_message message)
{
    raft->outbox[(raft->outbox_first + raft->outbox_count) % RAFT_OUTBOX_MAX] = message;
    if (raft->outbox_count < RAFT_OUTBOX_MAX)
        raft->outbox_count++;
    else
        raft->outbox_first = (raft->outbox_first + 1) % RAFT_OUTBOX_MAX;
}

struct raft_peer *raft_find_peer(struct raft *raft, uint32_t node)
{
    PEERS_EACH(peer, raft)
        if (peer->id == node)
            return peer;
    return NULL;
}

const struct raft_peer *raft_progress(const struct raft *raft, uint32_t node)
{
    PEERS_EACH(peer, raft)
        if (peer->id == node && raft->role == RAFT_LEADER)
            return peer;
    return NULL;
}

bool raft_is_needed(const struct raft *raft)
{
    return raft->leader && !raft->has_spare && self_counts(raft);
}

void raft_extend(struct raft *raft, uint64_t last, uint64_t term)
{
    if (raft->stored == raft->term_map.last)
        raft->storing_since = raft->now;
    term_map_append(&raft->term_map, last, term);
}

/* Becomes a follower that knows no leader. */
void raft_step_down(struct raft *raft, uint64_t term)
{
    CHECK(term >= raft->saved.term);
    if (term > raft->saved.term) {
        raft->saved.term = term;
        raft->saved.vote = 0;
        raft->following = (struct raft_following){0};
    }
    if (raft->role == RAFT_LEADER)
        election_postpone(raft);
    raft->role = RAFT_FOLLOWER;
    raft->leader = raft->quickest = 0;
    raft->peer_count = 0;
}

void raft_init(struct raft *raft, const struct raft_options *options,
               const struct raft_nodes *founders)
{
    CHECK(options->id != 0 && founders->position == 0);
    *raft = (struct raft){
        .options = *options,
        .random = {options->seed},
        .nodes = *founders,
        .earlier_nodes = *founders,
        .current_at = NEVER,
    };
    term_map_reset(&raft->term_map, 0, 0);
}

void raft_free(struct raft *raft)
{
    term_map_free(&raft->term_map);
}

void raft_restored(struct raft *raft, uint64_t position, uint64_t term,
                   const struct raft_nodes *nodes)
{
    raft_step_down(raft, max_u64(term, raft->saved.term));
    term_map_reset(&raft->term_map, position, term);
    raft->stored = raft->commit = position;
    raft->nodes = raft->earlier_nodes = *nodes;
    raft->following = (struct raft_following){0};
}

void raft_recovered(struct raft *raft, uint64_t last, uint64_t term)
{
    term_map_append(&raft->term_map, last, term);
    raft->stored = last;
}

void raft_start(struct raft *raft, uint64_t now, const struct raft_saved *saved, uint64_t commit)
{
    CHECK(commit <= raft->term_map.last);
    raft->commit = max_u64(raft->commit, commit);
    raft->now = raft->leader_heard_at = now;
    raft->saved = *saved;
    /* The log knows better only if the saved state was lost. */
    raft_step_down(raft, max_u64(saved->term, term_map_last_term(&raft->term_map)));
    if (!raft->saved.cluster)
        raft->saved.cluster = raft->nodes.cluster;

    raft->doubt_id = random_next(&raft->random) | 1;
    election_postpone(raft);
    election_hurry(raft);
    invariants_begin(raft);
}

static bool receive_in_term(struct raft *raft, const struct raft_message *message, uint64_t *keep)
{
    switch (message->type) {
    case RAFT_APPEND:
        return follower_receive_append(raft, message, keep);
    case RAFT_ACK:
        progress_receive_ack(raft, message);
        return false;
    case RAFT_TAKE_OVER:
        if (raft->role != RAFT_LEADER && self_counts(raft) && !is_barred(raft, raft->options.id))
            election_stand(raft, true);
        return false;
    case RAFT_DISMISS:
        /* A node that is being filled may ask for votes by an old list, which has its id, after a
         * crash has undone its addition. It is no removed node, and waits to be added again. */
        if (raft->saved.doubt == RAFT_DOUBT_EMPTY && raft->leader != message->from)
            return false;
        if (raft->saved.cluster && message->dismissed_at >= raft->nodes.position)
            raft->dismissed = true;
        return false;
    default:
        UNREACHABLE();
    }
}

static bool receive(struct raft *raft, const struct raft_message *message, uint64_t *keep)
{
    if (raft->saved.cluster && message->cluster && message->cluster != raft->saved.cluster)
        return false;

    switch (message->type) {
    case RAFT_PREVOTE:
    case RAFT_VOTE:
        election_receive_vote_request(raft, message);
        return false;
    case RAFT_PREVOTE_REPLY:
    case RAFT_VOTE_REPLY:
        election_receive_vote_reply(raft, message);
        return false;
    case RAFT_ACK:
        /* A removed node cannot depose the leader, whatever its term (R9). */
        if (!raft_progress(raft, message->from))
            return false;
        break;
    default:
        break;
    }

    if (message->term > raft->saved.term)
        raft_step_down(raft, message->term);
    if (message->term == raft->saved.term)
        return receive_in_term(raft, message, keep);

    /* The term in this reply deposes a leader that has been replaced (R2). */
    if (message->type == RAFT_APPEND)
        raft_post(raft, raft_message_to(raft, RAFT_ACK, message->from, 0));
    return false;
}

bool raft_receive(struct raft *raft, uint64_t now, const struct raft_message *message,
                  uint64_t *keep)
{
    raft->now = now;
    const bool extends = receive(raft, message, keep);
    invariants_check(raft);
    return extends;
}

void raft_hearing(struct raft *raft, uint64_t now, uint32_t node)
{
    raft->now = now;
    if (raft->role != RAFT_FOLLOWER || node != raft->leader)
        return;
    raft->leader_heard_at = now;
    raft->following.ack_due = true;
    election_postpone(raft);
    invariants_check(raft);
}

void raft_connected(struct raft *raft, uint64_t now, uint32_t node)
{
    raft->now = now;
    struct raft_peer *peer = raft_find_peer(raft, node);
    if (raft->role == RAFT_LEADER && peer)
        progress_probe(raft, peer, raft->term_map.last);
    else if (!raft->leader && raft->role != RAFT_CANDIDATE)
        election_hurry(raft);
    invariants_check(raft);
}

void raft_disconnected(struct raft *raft, uint64_t now, uint32_t node)
{
    raft->now = now;
    struct raft_peer *peer = raft_find_peer(raft, node);
    if (raft->role == RAFT_LEADER && peer) {
        peer->reachable = false;
        progress_probe(raft, peer, raft->term_map.last);
    } else if (node == raft->leader) {
        /* Most likely it was killed. If it was not, the others refuse the pre-vote. */
        election_hurry(raft);
        raft_step_down(raft, raft->saved.term);
    }
    invariants_check(raft);
}

void raft_stored(struct raft *raft, uint64_t now, uint64_t position)
{
    CHECK(position <= raft->term_map.last);
    raft->now = now;
    if (position <= raft->stored)
        return;
    raft->stored = position;
    raft->storing_since = now;
    invariants_check(raft);
}

/* A log that has that entry has the same ones before it (3.5), so they are all committed. */
void raft_known_committed(struct raft *raft, uint64_t position, uint64_t term)
{
    if (position > raft->commit && term_map_has(&raft->term_map, position, term))
        raft->commit = position;
    invariants_check(raft);
}

void raft_trimmed(struct raft *raft, uint64_t base)
{
    CHECK(base <= raft->commit);
    if (base <= raft->term_map.base)
        return;
    term_map_trim(&raft->term_map, base);
    invariants_check(raft);
}

void raft_disk_full(struct raft *raft, bool full)
{
    if (full != raft->own_disk_full)
        raft->following.ack_due = true;
    raft->own_disk_full = full;
}

void raft_bar(struct raft *raft, const struct raft_barred *barred)
{
    raft->barred = *barred;
}

/* A log that has the snapshot's last entry may have acknowledged later ones, and must keep them. */
bool raft_needs_snapshot(const struct raft *raft, uint64_t position, uint64_t term)
{
    return position > raft->commit && !term_map_has(&raft->term_map, position, term);
}

void raft_advance(struct raft *raft, uint64_t now)
{
    const uint64_t commit = raft->commit;
    raft->now = now;
    if (raft->role == RAFT_FOLLOWER)
        follower_advance(raft);
    if (raft->role != RAFT_LEADER)
        election_advance(raft);
    if (raft->role == RAFT_LEADER)
        leader_advance(raft);
    /* Whatever its role, a node has committed here by counting copies (3.6.2). */
    CHECK(raft->commit == commit ||
          term_map_term(&raft->term_map, raft->commit) == raft->saved.term);
    invariants_check(raft);
}

uint64_t raft_deadline(const struct raft *raft)
{
    return raft->role == RAFT_LEADER ? leader_deadline(raft) : raft->election_at;
}

bool raft_take_message(struct raft *raft, struct raft_message *message)
{
    if (raft->outbox_count > 0) {
        *message = raft->outbox[raft->outbox_first];
        raft->outbox_first = (raft->outbox_first + 1) % RAFT_OUTBOX_MAX;
        raft->outbox_count--;
        return true;
    }
    if (raft->role != RAFT_LEADER)
        return follower_take_ack(raft, message);

    /* Eager followers first: a commit waits for them. */
    PEERS_EACH(peer, raft)
        if (peer->eager && progress_take_append(raft, peer, message))
            return true;
    PEERS_EACH(peer, raft)
        if (!peer->eager && progress_take_append(raft, peer, message))
            return true;
    return false;
}

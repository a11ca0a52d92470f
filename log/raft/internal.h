/* What the files of this folder share. */
#ifndef KEEL_LOG_RAFT_INTERNAL_H
#define KEEL_LOG_RAFT_INTERNAL_H

#include "log/raft/raft.h"

#define PEERS_EACH(peer, raft)                                                                     \
    for (__typeof__ (&(raft)->peers[0])(peer) = (raft)->peers;                                     \
         (peer) < (raft)->peers + (raft)->peer_count; (peer)++)

static inline uint64_t heartbeat_interval(const struct raft *raft)
{
    return raft->options.election_timeout / 6;
}

/* Whether its copies count towards a quorum. */
static inline bool peer_counts(const struct raft_peer *peer)
{
    return peer->voter && peer->doubt == RAFT_SOUND;
}

static inline bool self_counts(const struct raft *raft)
{
    return raft->saved.doubt == RAFT_SOUND && nodes_has_voter(&raft->nodes, raft->options.id);
}

/* Whether it could be relied on for the next commit. */
static inline bool peer_is_fit(const struct raft_peer *peer)
{
    return peer_counts(peer) && peer->reachable && peer->pace != RAFT_SNAPSHOT;
}

static inline bool is_barred(const struct raft *raft, uint32_t node)
{
    for (size_t i = 0; i < raft->barred.count; i++)
        if (raft->barred.ids[i] == node)
            return true;
    return false;
}

static inline bool nodes_committed(const struct raft *raft)
{
    return raft->nodes.position <= raft->commit;
}

static inline bool disk_is_stalled(const struct raft *raft)
{
    return raft->stored < raft->term_map.last &&
           raft->now - raft->storing_since >= raft->options.stall_timeout;
}

/* raft.c */
struct raft_message raft_message_to(const struct raft *raft, enum raft_message_type type,
                                    uint32_t to, uint64_t round);
void raft_post(struct raft *raft, struct raft_message message);
struct raft_peer *raft_find_peer(struct raft *raft, uint32_t node);
void raft_extend(struct raft *raft, uint64_t last, uint64_t term);
void raft_step_down(struct raft *raft, uint64_t term);

/* invariants.c */
void invariants_begin(struct raft *raft);
void invariants_check(struct raft *raft);

/* election.c */
void election_postpone(struct raft *raft);
void election_hurry(struct raft *raft);
void election_advance(struct raft *raft);
void election_stand(struct raft *raft, bool invited);
void election_receive_vote_request(struct raft *raft, const struct raft_message *message);
void election_receive_vote_reply(struct raft *raft, const struct raft_message *message);

/* follower.c */
bool follower_receive_append(struct raft *raft, const struct raft_message *message, uint64_t *keep);
void follower_advance(struct raft *raft);
bool follower_take_ack(struct raft *raft, struct raft_message *message);

/* leader.c */
void leader_begin(struct raft *raft, bool unanimous, bool may_have_lost);
void leader_need(struct raft *raft, enum raft_need need);
void leader_advance(struct raft *raft);
uint64_t leader_deadline(const struct raft *raft);
struct raft_peer *leader_best_lazy_follower(struct raft *raft);
void leader_abdicate(struct raft *raft);

/* progress.c */
void progress_begin(struct raft *raft, struct raft_peer *peer);
void progress_probe(struct raft *raft, struct raft_peer *peer, uint64_t position);
void progress_receive_ack(struct raft *raft, const struct raft_message *message);
bool progress_has_news(const struct raft *raft, const struct raft_peer *peer);
bool progress_take_append(struct raft *raft, struct raft_peer *peer, struct raft_message *message);

/* eager.c */
void eager_note_stored(struct raft *raft, struct raft_peer *peer);
void eager_advance(struct raft *raft);
uint64_t eager_deadline(const struct raft *raft);

/* membership.c */
void membership_track_peers(struct raft *raft);
void membership_truncate(struct raft *raft);
void membership_advance(struct raft *raft);
void membership_dismiss_if_stranger(struct raft *raft, uint32_t node);

#endif

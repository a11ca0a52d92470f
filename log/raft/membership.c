/* Changing the nodes, one at a time (4.1), by way of learners (4.2.1). */
#include "log/raft/internal.h"

/* Makes `peers` the other nodes of the latest list, keeping what is known of each. */
void membership_track_peers(struct raft *raft)
{
    size_t kept = 0;
    PEERS_EACH(peer, raft)
        if (nodes_find(&raft->nodes, peer->id))
            raft->peers[kept++] = *peer;
    raft->peer_count = kept;

    for (size_t i = 0; i < raft->nodes.count; i++) {
        const struct raft_node *node = &raft->nodes.at[i];
        if (node->id == raft->options.id)
            continue;
        struct raft_peer *peer = raft_find_peer(raft, node->id);
        if (!peer) {
            peer = &raft->peers[raft->peer_count++];
            peer->id = node->id;
            peer->voter = false;
            progress_begin(raft, peer);
        }
        peer->voter = node->voter;
    }
}

void raft_nodes_logged(struct raft *raft, const struct raft_nodes *nodes)
{
    CHECK(nodes->position > raft->nodes.position && nodes->position <= raft->term_map.last);
    /* No leader writes a list until the one before it is committed. */
    raft->commit = max_u64(raft->commit, raft->nodes.position);
    raft->earlier_nodes = raft->nodes;
    raft->nodes = *nodes;
    if (raft->role == RAFT_LEADER) {
        membership_track_peers(raft);
        raft->leading.dismissing = true;
    }
}

/* An overwritten change is undone (R8). */
void membership_truncate(struct raft *raft)
{
    if (raft->nodes.position > raft->term_map.last)
        raft->nodes = raft->earlier_nodes;
}

bool raft_settled(const struct raft *raft)
{
    return raft_accepting(raft) && nodes_committed(raft) &&
           !(raft->leading.needs & 1U << RAFT_NEED_NODES);
}

static struct raft_nodes *begin_change(struct raft *raft)
{
    CHECK(raft_settled(raft));
    leader_need(raft, RAFT_NEED_NODES);
    raft->leading.wanted = raft->nodes;
    return &raft->leading.wanted;
}

void raft_add(struct raft *raft, uint32_t node, const char *address)
{
    nodes_set(begin_change(raft), node, nodes_has_voter(&raft->nodes, node), address);
}

bool raft_remove(struct raft *raft, uint32_t node)
{
    const size_t voters = nodes_voters(&raft->nodes) - nodes_has_voter(&raft->nodes, node);
    size_t working = node != raft->options.id;
    PEERS_EACH(peer, raft)
        working += peer->id != node && peer_is_fit(peer);
    if (working < voters / 2 + 1)
        return false;
    nodes_remove(begin_change(raft), node);
    return true;
}

void raft_salvage(struct raft *raft, const char *address)
{
    /* Well past any term that the lost nodes reached, since epochs are made from this one. */
    raft_step_down(raft, raft->saved.term + 100);
    raft->saved.cluster = random_next(&raft->random) | 1;
    raft->saved.vote = raft->options.id;
    raft->saved.doubt = RAFT_SOUND;
    raft->nodes = (struct raft_nodes){0};
    nodes_set(&raft->nodes, raft->options.id, true, address);
    leader_begin(raft, true, true);
    invariants_check(raft);
}

/* A learner has caught up once it stores, within an election timeout, all that the leader had when
 * the timing began. */
static void promote_if_caught_up(struct raft *raft, struct raft_peer *learner)
{
    if (learner->doubt != RAFT_SOUND || !learner->reachable || learner->pace != RAFT_STREAMING)
        return;
    if (learner->stored < learner->goal)
        return;
    if (learner->goal && raft->now - learner->goal_set_at < raft->options.election_timeout) {
        const char *address = nodes_find(&raft->nodes, learner->id)->address;
        nodes_set(begin_change(raft), learner->id, true, address);
        learner->goal = 0;
        return;
    }
    learner->goal = raft->term_map.last;
    learner->goal_set_at = raft->now;
}

/* Only a committed list dismisses a node. An uncommitted one may be overwritten, and the node that
 * had stopped for it might then be needed for a majority. The message names the list's position, so
 * that a node which has been added again since then ignores it. */
void membership_dismiss_if_stranger(struct raft *raft, uint32_t node)
{
    if (raft->role != RAFT_LEADER || !nodes_committed(raft) || nodes_find(&raft->nodes, node))
        return;
    struct raft_message message = raft_message_to(raft, RAFT_DISMISS, node, 0);
    message.dismissed_at = raft->nodes.position;
    raft_post(raft, message);
}

void membership_advance(struct raft *raft)
{
    if (!nodes_committed(raft))
        return;
    if (raft->leading.dismissing) {
        raft->leading.dismissing = false;
        for (size_t i = 0; i < raft->earlier_nodes.count; i++)
            if (raft->earlier_nodes.at[i].id != raft->options.id)
                membership_dismiss_if_stranger(raft, raft->earlier_nodes.at[i].id);
    }
    if (!nodes_find(&raft->nodes, raft->options.id)) {
        leader_abdicate(raft);
        raft->dismissed = true;
        return;
    }
    PEERS_EACH(peer, raft)
        if (!peer->voter && raft_settled(raft))
            promote_if_caught_up(raft, peer);
}

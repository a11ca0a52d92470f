/* What the replica tells its owner and the operator about itself. */
#include <inttypes.h>
#include <stdio.h>

#include "engine/base/report.h"
#include "log/replica/internal.h"

const struct replica_view *replica_view(const struct replica *replica)
{
    return &replica->view;
}

const struct replica_stats *replica_stats(const struct replica *replica)
{
    return &replica->stats;
}

const struct store_stats *replica_store_stats(const struct replica *replica)
{
    static const struct store_stats none;
    return replica->store ? store_stats(replica->store) : &none;
}

size_t replica_nodes(const struct replica *replica, struct replica_node nodes[REPLICA_NODES_MAX])
{
    const struct raft_nodes *list = &replica->raft.nodes;
    for (size_t i = 0; i < list->count; i++) {
        nodes[i] = (struct replica_node){.id = list->at[i].id, .voter = list->at[i].voter};
        bytes_copy(nodes[i].address, bytes_of_text(peers_address(replica, &list->at[i])));
    }
    return list->count;
}

static bool is_connected(const struct replica *replica, uint32_t id)
{
    const struct peer *peer = peers_find(replica, id);
    return id == replica->options.id || (peer && peer->connected);
}

static const char *role_name(const struct replica *replica)
{
    const struct raft *raft = &replica->raft;
    const struct raft_node *self = nodes_find(&raft->nodes, replica->options.id);
    if (raft->role == RAFT_LEADER)
        return "leader";
    if (!self)
        return "joining";
    if (!raft->saved.cluster && raft->saved.doubt == RAFT_DOUBT_EMPTY)
        return "founding";
    if (!self->voter)
        return "learner";
    return raft->role == RAFT_FOLLOWER ? "follower" : "candidate";
}

static const char *doubt_cause(enum raft_doubt doubt)
{
    switch (doubt) {
    case RAFT_DOUBT_TAIL:
        return "it may have lost its latest writes";
    case RAFT_DOUBT_EMPTY:
        return "it started on an empty directory";
    default:
        return "its files were damaged, or had to make room";
    }
}

/* Returns whether there is any. A peer tells of its doubt when it answers a ballot. */
static bool explain_doubts(const struct replica *replica, struct buffer *text)
{
    const struct raft *raft = &replica->raft;
    bool any = false;
    for (size_t i = 0; i < raft->nodes.count && raft->saved.cluster; i++) {
        const uint32_t id = raft->nodes.at[i].id;
        const struct peer *peer = peers_find(replica, id);
        enum raft_doubt doubt = id == replica->options.id ? raft->saved.doubt : RAFT_SOUND;
        if (peer && peer->connected && peer->doubt_told_at > replica->leaderless_since)
            doubt = peer->doubt;
        if (doubt == RAFT_SOUND || !raft->nodes.at[i].voter)
            continue;
        buffer_printf(text, "; node %u is in doubt, because %s", id, doubt_cause(doubt));
        any = true;
    }
    return any;
}

static void explain_no_leader(const struct replica *replica, struct buffer *text)
{
    const struct raft *raft = &replica->raft;
    if (!nodes_find(&raft->nodes, replica->options.id)) {
        put_text(text, "waiting to be added with `keel cluster add`");
        return;
    }
    put_text(text, raft->saved.cluster ? "no leader"
                                       : "waiting for a leader, or for all peers to meet and found "
                                         "the cluster");
    const bool doubted = explain_doubts(replica, text);
    size_t absent = 0;
    for (size_t i = 0; i < raft->nodes.count; i++) {
        const struct raft_node *node = &raft->nodes.at[i];
        const struct peer *peer = peers_find(replica, node->id);
        /* With an even number of voters, an election may have to hear from the learners. */
        const bool matters = node->voter || nodes_voters(&raft->nodes) % 2 == 0;
        if (!matters || is_connected(replica, node->id))
            continue;
        buffer_printf(text, "%s node %u at %s", absent++ ? "," : "; cannot reach", node->id,
                      peers_address(replica, node));
        if (peer && peer->dial_error.code)
            buffer_printf(text, " (%s)", peer->dial_error.message);
    }
    if (absent == 0)
        put_text(text, "; if most nodes have lost their data, stop the one with the most "
                       "complete log and run `keel salvage` on its directory");
    else if (doubted)
        put_text(
            text,
            "; a node in doubt makes no majority, so start the absent ones, or if they are lost "
            "for good, "
            "stop the node with the most complete log and run `keel salvage` on its directory");
}

static void explain(const struct replica *replica, char *trouble, size_t size)
{
    const struct raft *raft = &replica->raft;
    const bool online = !replica->repair.offline; /* Else Raft's state means nothing. */
    struct buffer text = {0};
    if (replica->digests.suspended_by)
        digests_explain_suspension(replica, &text);
    else if (!raft->leader && online)
        explain_no_leader(replica, &text);
    else if (raft->own_disk_full && online)
        buffer_printf(&text, "the disk of %s is full; free some space, or remove topics or state",
                      replica->directory);
    else if (raft->saved.doubt != RAFT_SOUND && online)
        buffer_printf(&text, "catching up, with no vote until then, because %s",
                      doubt_cause(raft->saved.doubt));
    else if (clocks_is_wrong(replica, replica->options.id) && online)
        clocks_explain(replica, replica->options.id, &text);
    else
        repair_explain(replica, &text);
    (void)snprintf(trouble, size, "%s", buffer_text(&text));
    buffer_free(&text);
}

static void describe_node(const struct replica *replica, struct replica_node_status *status)
{
    const struct raft *raft = &replica->raft;
    const struct raft_peer *follower = raft_progress(raft, status->node.id);
    const struct peer *peer = peers_find(replica, status->node.id);
    status->connected = is_connected(replica, status->node.id);
    status->version = peer ? peer->version : 0;
    status->digest_differs = peer && peer->comparison.differs_from;
    status->clock_skew = clocks_skew(replica, status->node.id);
    status->clock_wrong = clocks_is_wrong(replica, status->node.id);
    if (status->node.id == replica->options.id) {
        status->version = replica->options.version_max;
        status->in_doubt = raft->saved.doubt != RAFT_SOUND;
        status->disk_full = raft->own_disk_full;
        status->stored = raft->stored;
    } else if (follower) {
        status->connected &= follower->reachable;
        status->in_doubt = follower->doubt != RAFT_SOUND;
        status->disk_full = follower->disk_full;
        status->eager = follower->eager;
        status->stored = follower->stored;
    }
}

void replica_status(const struct replica *replica, struct replica_status *status)
{
    const struct raft *raft = &replica->raft;
    const struct store_checkpoint checkpoint =
        replica->store ? store_checkpoint(replica->store) : (struct store_checkpoint){0};
    *status = (struct replica_status){
        .cluster = raft->saved.cluster,
        .id = replica->options.id,
        .durability = replica->options.durability,
        .version = replica->applier.version,
        .role = role_name(replica),
        /* Until the end of a doubt is saved, a crash would bring it back. */
        .in_doubt = raft->saved.doubt != RAFT_SOUND || replica->reported_doubt != RAFT_SOUND ||
                    replica->repair.offline,
        .first = replica_first(replica),
        .checkpoint = checkpoint.position,
        .applied = replica->applier.position,
        .committed = raft->commit,
        .stored = raft->stored,
        .last = raft->term_map.last,
        .disk_bytes = replica_store_stats(replica)->log_bytes + checkpoint.bytes,
    };
    explain(replica, status->trouble, sizeof status->trouble);

    struct replica_node nodes[REPLICA_NODES_MAX];
    status->node_count = replica_nodes(replica, nodes);
    for (size_t i = 0; i < status->node_count; i++) {
        status->nodes[i].node = nodes[i];
        describe_node(replica, &status->nodes[i]);
    }
}

/* ---- Reports ---- */

static void report_leader(struct replica *replica, const struct replica_view *view)
{
    const uint32_t id = replica->options.id;
    replica->leaderless_since = replica_now(replica);
    replica->election_reported = replica->trouble_reported = false;
    if (view->term == replica->reported_term || (view->leader == id && !view->leading))
        return;
    replica->reported_term = view->term;
    replica->stats.leader_changes++;
    if (view->leader == id)
        report(REPORT_INFO, "node %u leads in term %" PRIu64, id, view->term);
    else
        report(REPORT_INFO, "node %u follows node %u in term %" PRIu64, id, view->leader,
               view->term);
}

static void report_no_leader(struct replica *replica)
{
    const uint32_t id = replica->options.id;
    if (!replica->election_reported && replica->raft.role != RAFT_FOLLOWER) {
        report(REPORT_INFO, "node %u stands for election", id);
        replica->election_reported = true;
    }
    if (!replica->trouble_reported &&
        replica_now(replica) - replica->leaderless_since >= 4 * replica->options.election_timeout) {
        char trouble[sizeof(struct replica_status){0}.trouble];
        explain(replica, trouble, sizeof trouble);
        report(REPORT_WARNING, "node %u: %s", id, trouble);
        replica->trouble_reported = true;
    }
}

static void report_doubt(struct replica *replica)
{
    const enum raft_doubt doubt = replica->raft.saved.doubt;
    if (doubt == replica->reported_doubt ||
        (doubt == RAFT_SOUND && !store_meta_saved(replica->store)))
        return;
    if (doubt != RAFT_SOUND && doubt != RAFT_DOUBT_EMPTY)
        report(REPORT_WARNING, "node %u is in doubt until it has caught up: %s",
               replica->options.id, doubt_cause(doubt));
    if (doubt == RAFT_SOUND && replica->reported_doubt != RAFT_DOUBT_EMPTY)
        report(REPORT_INFO, "node %u is sound again", replica->options.id);
    replica->reported_doubt = doubt;
}

/* `view` is about to replace the one that the owner has. */
void status_report(struct replica *replica, const struct replica_view *view)
{
    if (view->leader)
        report_leader(replica, view);
    else
        report_no_leader(replica);
    report_doubt(replica);
    if (replica->view.version && view->version > replica->view.version && replica->view.current)
        report(REPORT_INFO, "node %u: the cluster is now at version %u", replica->options.id,
               view->version);
    if (view->disk_full != replica->view.disk_full && view->leader == replica->options.id)
        report(REPORT_WARNING, "node %u: %s", view->leader,
               view->disk_full ? "the cluster is out of disk space and refuses new work"
                               : "the cluster has disk space again");

    const struct raft_counts *counts = &replica->raft.counts;
    replica->stats.elections = counts->elections;
    replica->stats.follower_commits = counts->follower_commits;
    replica->stats.eager_switches = counts->eager_switches;
    replica->stats.recoveries = counts->recoveries;
}

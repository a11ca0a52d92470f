/* An operator's change of nodes or of leader. Raft takes the steps; this waits for the outcome. */
#include <errno.h>

#include "engine/io/address.h"
#include "log/replica/internal.h"

/* In election timeouts without progress. */
enum { CHANGE_TIMEOUTS = 12 };

static int check_addition(const struct replica *replica, const struct replica_change *change,
                          char text[ADDRESS_TEXT_MAX], struct error *error)
{
    const struct raft_nodes *nodes = &replica->raft.nodes;
    struct address address;
    if (change->node == 0)
        return fail(error, -EINVAL, "a node's id must be at least 1");
    const int status = address_parse(change->address ? change->address : "", &address, error);
    if (status < 0)
        return status;
    address_format(&address, text);

    if (nodes->count == RAFT_NODES_MAX && !nodes_find(nodes, change->node))
        return fail(error, -EINVAL, "a cluster has at most %d nodes; remove one first",
                    RAFT_NODES_MAX);
    for (size_t i = 0; i < nodes->count; i++)
        if (nodes->at[i].id != change->node &&
            strcmp(peers_address(replica, &nodes->at[i]), text) == 0)
            return fail(error, -EINVAL, "%s is the address of node %u; remove that one first", text,
                        nodes->at[i].id);
    return 0;
}

static int refuse_wrong_clock(const struct replica *replica, uint32_t node, struct error *error)
{
    struct buffer reason = {0};
    clocks_explain(replica, node, &reason);
    fail(error, -EINVAL, "%s", buffer_text(&reason));
    buffer_free(&reason);
    return -EINVAL;
}

int replica_change(struct replica *replica, const struct replica_change *change,
                   struct error *error)
{
    const struct raft *raft = &replica->raft;
    CHECK(change->done);
    if (replica->change.request.done)
        return fail(error, -EBUSY, "a change to node %u is under way; wait for it to end",
                    replica->change.request.node);
    if (!replica->view.leading || !replica_is_sound(replica) || !raft_accepting(raft))
        return fail(error, -EREMOTE, "node %u is not the leader", replica->options.id);

    struct pending_change pending = {
        .request = *change,
        .term = raft->saved.term,
        .refusal_at = replica_now(replica) + 2 * replica->options.election_timeout,
        .deadline = replica_now(replica) + CHANGE_TIMEOUTS * replica->options.election_timeout,
    };
    pending.request.address = NULL;
    const bool voter = nodes_has_voter(&raft->nodes, change->node);
    if (change->kind == REPLICA_ADD && check_addition(replica, change, pending.address, error) < 0)
        return -EINVAL;
    if (change->kind == REPLICA_REMOVE && voter && nodes_voters(&raft->nodes) == 1)
        return fail(error, -EINVAL, "node %u is the only voter; add another first", change->node);
    if (change->kind == REPLICA_TRANSFER && change->node && !voter)
        return fail(error, -EINVAL, "node %u is not a voter of this cluster", change->node);
    if (change->kind == REPLICA_TRANSFER && change->node && change->node != replica->options.id &&
        clocks_is_wrong(replica, change->node))
        return refuse_wrong_clock(replica, change->node, error);

    replica->change = pending;
    replica_wake(replica);
    return 0;
}

static bool is_achieved(const struct replica *replica)
{
    const struct pending_change *change = &replica->change;
    const struct raft *raft = &replica->raft;
    const uint32_t id = change->request.node;
    const struct raft_node *node = nodes_find(&raft->nodes, id);
    const bool committed = raft->nodes.position > 0 && raft->nodes.position <= raft->commit;
    switch (change->request.kind) {
    case REPLICA_ADD:
        return committed && node && node->voter && strcmp(node->address, change->address) == 0;
    case REPLICA_REMOVE:
        return committed && !node;
    case REPLICA_TRANSFER:
        return id ? raft->leader == id : raft->leader && raft->leader != replica->options.id;
    }
    UNREACHABLE();
}

void change_begin(struct replica *replica)
{
    struct pending_change *change = &replica->change;
    struct raft *raft = &replica->raft;
    const uint32_t id = change->request.node;
    if (!change->request.done || change->begun || !raft_settled(raft) ||
        raft->saved.term != change->term || is_achieved(replica))
        return;

    change->begun = true;
    const struct raft_node *node = nodes_find(&raft->nodes, id);
    switch (change->request.kind) {
    case REPLICA_ADD:
        if (!node || strcmp(node->address, change->address) != 0)
            raft_add(raft, id, change->address);
        break;
    case REPLICA_REMOVE:
        change->refused = !raft_remove(raft, id);
        break;
    case REPLICA_TRANSFER:
        change->refused = !raft_transfer(raft, replica_now(replica), id);
        break;
    }
}

/* A large snapshot may take any time, as long as it moves. */
static void extend_while_catching_up(struct replica *replica)
{
    struct pending_change *change = &replica->change;
    const struct raft_peer *learner = raft_progress(&replica->raft, change->request.node);
    const struct peer *peer = learner ? peers_find(replica, learner->id) : NULL;
    if (!peer || learner->voter)
        return;
    const uint64_t progress = learner->stored + peer->snapshot.pieces;
    if (progress > change->progress) {
        change->progress = progress;
        change->deadline =
            replica_now(replica) + CHANGE_TIMEOUTS * replica->options.election_timeout;
    }
}

static int judge_transfer(const struct replica *replica, struct error *outcome)
{
    const struct pending_change *change = &replica->change;
    const struct raft *raft = &replica->raft;
    if (change->refused)
        return fail(
            outcome, -EHOSTUNREACH,
            "no such follower is connected and sound, with a good clock; see `keel status`");
    if (raft->leader && raft->leader != replica->options.id)
        return fail(outcome, -EREMOTE, "node %u took over instead", raft->leader);
    if ((change->begun && raft_accepting(raft)) || replica_now(replica) >= change->deadline)
        return fail(outcome, -ETIMEDOUT, "no follower took over in time; try again");
    return 0;
}

static int judge_membership(const struct replica *replica, struct error *outcome)
{
    const struct pending_change *change = &replica->change;
    const struct raft *raft = &replica->raft;
    const uint32_t id = change->request.node;
    const bool adding = change->request.kind == REPLICA_ADD;
    if (change->refused)
        return fail(outcome, -EHOSTUNREACH,
                    "without node %u no majority would be working; bring the others back or "
                    "remove them first",
                    id);
    if (raft->role != RAFT_LEADER || raft->saved.term != change->term)
        return fail(outcome, -EREMOTE, "the leader changed; ask again to learn the outcome");
    const struct peer *peer = adding ? peers_find(replica, id) : NULL;
    if (peer && peer->dial_error.code == -EPROTONOSUPPORT &&
        replica_now(replica) >= change->refusal_at)
        return fail(outcome, peer->dial_error.code, "%s. It stays a learner until then",
                    peer->dial_error.message);
    if (replica_now(replica) < change->deadline)
        return 0;
    if (adding)
        return fail(outcome, -ETIMEDOUT,
                    "node %u at %s is not catching up; start it with --join on an empty directory. "
                    "It stays a learner, and becomes a voter by itself",
                    id, change->address);
    return fail(outcome, -ETIMEDOUT, "the removal of node %u has not committed yet", id);
}

void change_conclude(struct replica *replica)
{
    const struct replica_change request = replica->change.request;
    if (!request.done)
        return;
    extend_while_catching_up(replica);
    struct error outcome = {0};
    if (!is_achieved(replica) &&
        (request.kind == REPLICA_TRANSFER ? judge_transfer : judge_membership)(replica, &outcome) ==
            0)
        return;
    replica->change.request.done = NULL;
    request.done(request.context, &outcome);
}

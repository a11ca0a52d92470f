/* Every replica holds the same state, so the cluster's memory budget is that of its smallest voter.
 * Nodes tell each other theirs, and the leader records the least. */
#include "log/format/budget.h"
#include "log/replica/internal.h"

static uint64_t smaller(uint64_t a, uint64_t b)
{
    return a && b ? min_u64(a, b) : a | b; /* 0 is no budget at all. */
}

uint64_t budgets_shared(const struct replica *replica, uint64_t recorded)
{
    const struct raft_nodes *nodes = &replica->raft.nodes;
    uint64_t shared = replica->options.memory_budget;
    for (size_t i = 0; i < nodes->count; i++) {
        if (!nodes->at[i].voter || nodes->at[i].id == replica->options.id)
            continue;
        /* One that has not been heard from may be the reason for the recorded budget. */
        const struct peer *peer = peers_find(replica, nodes->at[i].id);
        shared = smaller(shared, peer && peer->version ? peer->memory_budget : recorded);
    }
    return shared;
}

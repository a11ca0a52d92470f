/* Who belongs to a cluster: the body of a RECORD_NODES.
 *
 *   u64     the cluster's id
 *   varint  count of nodes, then for each, in ascending order of id:
 *     u32   id
 *     u8    1 for a voter, 0 for a learner
 *     blob  address */
#ifndef KEEL_LOG_RAFT_NODES_H
#define KEEL_LOG_RAFT_NODES_H

#include "engine/base/buffer.h"
#include "engine/base/reader.h"

enum { RAFT_NODES_MAX = 9, RAFT_ADDRESS_MAX = 272 };

struct raft_node {
    uint32_t id;
    bool voter;
    char address[RAFT_ADDRESS_MAX]; /* Raft only carries it. */
};

struct raft_nodes {
    uint64_t cluster;
    uint64_t position; /* Of its record, so not encoded. 0 for the founders, who precede the log. */
    size_t count;
    struct raft_node at[RAFT_NODES_MAX];
};

const struct raft_node *nodes_find(const struct raft_nodes *nodes, uint32_t id);
bool nodes_has_voter(const struct raft_nodes *nodes, uint32_t id);
size_t nodes_voters(const struct raft_nodes *nodes);

static inline size_t nodes_quorum(const struct raft_nodes *nodes)
{
    return nodes_voters(nodes) / 2 + 1;
}

/* Adds the node, or replaces the one with its id. There must be room. */
void nodes_set(struct raft_nodes *nodes, uint32_t id, bool voter, const char *address);
void nodes_remove(struct raft_nodes *nodes, uint32_t id);

void nodes_put(struct buffer *buffer, const struct raft_nodes *nodes);

/* Returns false if the list is malformed or has no voter. */
bool nodes_take(struct reader *reader, uint64_t position, struct raft_nodes *nodes);

#endif

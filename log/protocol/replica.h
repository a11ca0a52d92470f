/* What clients know of a replica: its limits, its list of nodes and its status. */
#ifndef KEEL_LOG_PROTOCOL_REPLICA_H
#define KEEL_LOG_PROTOCOL_REPLICA_H

#include "engine/io/address.h"
#include "log/format/durability.h"

enum { REPLICA_NODES_MAX = 9 }; /* Voters and learners together. */

#define REPLICA_RECORD_BYTES_MAX (65 * MIB) /* Of a body. The owner sets the user's limit. */

struct replica_node {
    uint32_t id;
    bool voter;
    char address[ADDRESS_TEXT_MAX];
};

struct replica_node_status {
    struct replica_node node;
    bool connected;
    uint32_t version;    /* The highest that it has, as it last said. 0 if it has not. */
    int64_t clock_skew;  /* How far its clock is ahead of the cluster's time; 0 if not known. */
    bool clock_wrong;    /* So far that it should not lead. */
    bool digest_differs; /* From this replica's, when they last compared. */
    /* Known on the leader only. */
    bool in_doubt, eager;
    bool disk_full;  /* Every node knows its own. */
    uint64_t stored; /* Its lag is the leader's `last` less this. */
};

struct replica_status {
    uint64_t cluster; /* 0 until it is founded or joined. */
    uint32_t id;
    enum durability durability;
    uint32_t version; /* The cluster's. */
    const char *role; /* "leader", "follower", "learner", "candidate", "founding" or "joining". */
    bool in_doubt;
    char trouble[512]; /* Why this replica is waiting and what to do about it, or empty. */
    uint64_t first, checkpoint, applied, committed, stored, last;
    uint64_t disk_bytes;
    size_t node_count;
    struct replica_node_status nodes[REPLICA_NODES_MAX];
};

#endif

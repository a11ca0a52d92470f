/* Which version the cluster can have, and which nodes it can then bear.
 *
 * Release 1 skips a record that it does not know, so it must never meet a RECORD_VERSION. A node
 * marks its directory before it stores one, committed or not, and from then on it talks to no node
 * that lacks the version. */
#include <errno.h>
#include <inttypes.h>

#include "log/replica/internal.h"

int versions_check_peer(const struct replica *replica, uint32_t id, uint32_t version,
                        struct error *error)
{
    const uint32_t needed = store_version(replica->store);
    if (version >= needed)
        return 0;
    return fail(error, -EPROTONOSUPPORT,
                "the cluster is at version %u, and node %u runs a release of Keel that has only "
                "version %u; upgrade node %u",
                needed, id, version, id);
}

/* The highest version that every node has, learners too. A node that is away may be going back to
 * an older release, so it holds the version back, except while `founding`. Then its last word
 * counts, since there is no log to go back to. */
static uint32_t shared_by(const struct replica *replica, const struct raft_nodes *nodes,
                          bool founding)
{
    uint32_t shared = replica->options.version_max;
    for (size_t i = 0; i < nodes->count; i++) {
        if (nodes->at[i].id == replica->options.id)
            continue;
        const struct peer *peer = peers_find(replica, nodes->at[i].id);
        if (!peer || !peer->version || !(founding || peer->connected))
            return CLUSTER_VERSION_1;
        shared = (uint32_t)min_u64(shared, peer->version);
    }
    return shared;
}

/* Until its removal is committed, a node may yet lead, and the others must still talk to it. */
uint32_t versions_shared(const struct replica *replica, bool founding)
{
    const struct raft *raft = &replica->raft;
    const uint32_t shared = shared_by(replica, &raft->nodes, founding);
    if (raft->nodes.position <= raft->commit)
        return shared;
    return (uint32_t)min_u64(shared, shared_by(replica, &raft->earlier_nodes, founding));
}

/* A RECORD_VERSION is always a batch of its own. */
int versions_take(struct replica *replica, const struct batch *batch, uint32_t *version,
                  struct error *error)
{
    struct record record = {0};
    if (batch->first == batch->last && batch_open(&replica->nodes_cursor, batch) == 0)
        batch_next(&replica->nodes_cursor, &record);
    struct reader reader = reader_of(record.body);
    const uint64_t stated = take_varint(&reader);
    if (stated < CLUSTER_VERSION_2 || stated > replica->options.version_max)
        return fail(error, -EPROTONOSUPPORT,
                    "record %" PRIu64 " takes the cluster to version %" PRIu64
                    ", and node %u has only version %u; upgrade it",
                    batch->first, stated, replica->options.id, replica->options.version_max);
    *version = (uint32_t)stated;
    return 0;
}

/* The cluster version: which rules apply to the log's records from some position on. It is itself
 * a record, so what applying does depends on the log alone and never on a node's build.
 *
 * The body of a RECORD_VERSION is the version, as a varint, and then the limits that hold from
 * there on: log/service/ledger_version.c. */
#ifndef KEEL_LOG_FORMAT_VERSION_H
#define KEEL_LOG_FORMAT_VERSION_H

#include <errno.h>

#include "engine/base/error.h"
#include "engine/base/reader.h"

/* These numbers are stored and sent. */
enum {
    CLUSTER_VERSION_1 = 1, /* Of a log that records none. */
    CLUSTER_VERSION_2 = 2,
    CLUSTER_VERSION_HIGHEST = CLUSTER_VERSION_2, /* That this build can apply. */
};

/* Guards each branch that keeps what version 1 did, so that a search finds them all. Until version
 * 2 is recorded, a node must apply, deliver and store exactly what a node of release 1 does. */
static inline bool migration_v1(uint32_t cluster_version)
{
    return cluster_version < CLUSTER_VERSION_2;
}

/* Takes a version from the end of a message. Release 1 states none, so silence means 1. */
static inline uint32_t version_take(struct reader *reader)
{
    const uint64_t version = reader->rest.size > 0 ? take_varint(reader) : CLUSTER_VERSION_1;
    if (version < CLUSTER_VERSION_1 || version > UINT32_MAX)
        reader_fail(reader);
    return (uint32_t)version;
}

/* What a client is told if it needs a later version than the cluster's. */
static inline int version_check_client(uint32_t needed, uint32_t cluster_version,
                                       struct error *error)
{
    if (needed <= cluster_version)
        return 0;
    return fail(error, -EPROTO,
                "this needs a cluster of version %u, and the cluster is at version %u; upgrade all "
                "the nodes first, which `keel status` lists",
                needed, cluster_version);
}

#endif

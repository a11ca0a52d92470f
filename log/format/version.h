/* The cluster version: which rules apply to the log's records from some position on. It is itself
 * a record, so what applying does depends on the log alone and never on a node's build. */
#ifndef KEEL_LOG_FORMAT_VERSION_H
#define KEEL_LOG_FORMAT_VERSION_H

#include <stdbool.h>
#include <stdint.h>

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

#endif

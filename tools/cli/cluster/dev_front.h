/* An HTTP port that `keel dev` gives each of its nodes: the console's or the ingress's. */
#ifndef KEEL_TOOLS_CLI_CLUSTER_DEV_FRONT_H
#define KEEL_TOOLS_CLI_CLUSTER_DEV_FRONT_H

#include "engine/base/error.h"
#include "tools/cli/peers.h"

struct dev_front {
    const char *name;
    const char *flag, *variable; /* Of `keel serve`. */
    const char *path;            /* Of its address. */
    uint16_t usual_port;
    uint64_t first_port; /* As the user chose it, or 0. */

    uint16_t ports[REPLICA_NODES_MAX];
    size_t count;
};

/* Whether the user has set it for `keel serve` instead, by these flags or in the environment. */
bool dev_front_is_overridden(const struct dev_front *front, char **serve_flags);

/* Finds a port for each node, and keeps it until this process exits. Unless the user chose them,
 * they are the usual ones if those are wanted and free, and otherwise any that are free. */
int dev_front_reserve(struct dev_front *front, size_t node_count, bool usual, struct error *error);

/* These do nothing if no ports are reserved. */
void dev_front_export(const struct dev_front *front, size_t node_index);
void dev_front_announce(const struct dev_front *front);

#endif

/* What `keel salvage` gives up in a damaged data directory. */
#ifndef KEEL_TOOLS_CLI_CLUSTER_LOSSES_H
#define KEEL_TOOLS_CLI_CLUSTER_LOSSES_H

#include "log/storage/store.h"

/* Reads the whole log, and prints each run of records that cannot be read. Returns the last
 * position that a salvage keeps. In both functions the store's handler sets `error` if it fails. */
uint64_t losses_report(struct loop *loop, struct store *store, const struct error *error);

/* Keeps copies of the damaged segments, and marks their unreadable records as lost. */
int losses_accept(struct loop *loop, struct store *store, struct error *error);

#endif

/* Finds out what the cluster holds, without joining it. Each function returns the exit code, and
 * says what failed. */
#ifndef KEEL_TOOLS_CLI_INVENTORY_H
#define KEEL_TOOLS_CLI_INVENTORY_H

#include "runtime/protocol/query.h"
#include "runtime/protocol/store.h"
#include "tools/cli/remote.h"

/* Gives `take` the rows of each page. */
int inventory_walk(struct remote *remote, struct flow_query query,
                   void (*take)(void *context, struct reader rows), void *context);

/* Of one application. Only state in the log is counted. */
struct inventory {
    uint64_t requests, hosts, reminders;
    uint64_t actors, keys; /* The actors that have any. */
    enum flow_store store;
    char loss[FLOW_LOSS_BYTES_MAX + 1];
};

/* Adds what a listing of FLOW_QUERY_REQUESTS, FLOW_QUERY_MEMBERS or FLOW_QUERY_ACTORS shows. */
int inventory_add(struct inventory *inventory, struct remote *remote, const char *application,
                  enum flow_query_type type);

int inventory_add_store(struct inventory *inventory, struct remote *remote,
                        const char *application);

#endif

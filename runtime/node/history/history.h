/* A node's history of invocations: docs/history.md.
 *
 * It is written as records are applied, in files of its own. The log's segments could not serve,
 * since they mix all applications and topics: keeping a day of them would keep whatever had been
 * removed since. History is no part of the state. Each node has its own, and may drop any of it. */
#ifndef KEEL_RUNTIME_NODE_HISTORY_HISTORY_H
#define KEEL_RUNTIME_NODE_HISTORY_HISTORY_H

#include "log/service/service.h"

struct flow;
struct history;

#define HISTORY_AGE_DEFAULT (86400 * SECOND)
#define HISTORY_BYTES_DEFAULT (2 * GIB)

/* If either is 0, nothing is kept, and what an earlier run kept is removed. */
struct history_options {
    uint64_t age;
    uint64_t bytes; /* It also takes no more than a tenth of the space that the disk has for it. */
};

/* Blocks. Call it before the service has applied any record. Borrows the service and the flow. */
struct history *history_open(struct loop *loop, const char *directory, struct service *service,
                             struct flow *flow, struct history_options options);

/* Call it after each run of records. */
void history_applied(struct history *history);

/* Records no more. Call it before closing the service. */
void history_stop(struct history *history);

/* Blocks to write what is left. Every lookup must be over, as clients' are once the service is
 * closed. */
void history_close(struct history *history);

#endif

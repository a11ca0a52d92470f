/* Values that stay on disk. Hosts set and remove several keys of a stock at once, and scan it, so
 * that records become sparse and their values move. The rules:
 *
 *   - A scan shows the state as it was at one position, no earlier than its start.
 *   - In the end each node can read every value from its own disk, and has no large one in memory.
 *   - In the end the records that are mostly garbage waste little. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_STOCKS_H
#define KEEL_TESTS_SIM_CAMPAIGN_STOCKS_H

#include "tests/sim/campaign/internal.h"

void stocks_open(struct trial *trial); /* After the workloads, and before the servers. */
void stocks_close(struct trial *trial);

/* Sets how much a node caches, and how much waste it bears. */
void stocks_configure(const struct trial *trial, struct node_options *options);

void stocks_act(struct host *host);

/* True if the record, which took effect, is a stock's or a move. */
bool stocks_witness(struct server *server, const struct record *record);
void stocks_rewind(struct trial *trial, uint64_t position);

bool stocks_settled(struct trial *trial, struct error *why_not);

/* Goes on reading each node's stocks. False once all have been read. */
bool stocks_sweep(struct trial *trial);
void stocks_leave_server(struct server *server);

#endif

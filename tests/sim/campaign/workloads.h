/* What a trial's hosts do beside their programs: they use topics, delete actors, set periodic
 * reminders and act as administrators. tests/sim/checker/oracle.h judges all that. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_WORKLOADS_H
#define KEEL_TESTS_SIM_CAMPAIGN_WORKLOADS_H

#include "tests/sim/campaign/internal.h"

/* The type of the actors that get events and firings. */
#define LISTENER "Listener"

void workloads_open(struct trial *trial); /* Before the servers. */
void workloads_close(struct trial *trial);

/* Small enough, in some trials, that spans are many and merge. */
const struct flow_limits *workloads_flow_limits(const struct trial *trial);
const struct topics_limits *workloads_topics_limits(const struct trial *trial);

void workloads_act(struct host *host);
void listener_invoke(struct host *host, struct invocation *invocation);

/* Now and then the host lacks the invocation's method, type or instance, or its application is
 * gone. It then declines the invocation, and this returns true. */
bool outage_declines(struct host *host, struct invocation *invocation);

/* Once the faults have stopped, an operator keeps retrying or dropping all that has failed. */
void failures_tend(struct host *host);

/* Call these before a member or a node is closed. */
void workloads_leave_host(struct host *host);
void workloads_leave_server(struct server *server);

/* Tells the oracle of a record that nobody has applied before. True if it is these workloads'. */
bool workloads_witness(struct server *server, const struct record *record, bool effective);
void workloads_rewind(struct trial *trial, uint64_t position);

/* Reads the next piece of every topic on every node. False once all have been read to their ends.
 */
bool workloads_sweep(struct trial *trial);

bool workloads_settled(struct trial *trial, struct error *why_not);

#endif

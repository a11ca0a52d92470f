/* The cluster's nodes as its leader sees them. Only the leader knows which are up and in sync, and
 * what it has acknowledged. So before a follower answers for the cluster, it asks the leader for
 * its status, and waits until it has applied as much. One such round serves all the calls that came
 * before it began. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_ROSTER_H
#define KEEL_RUNTIME_NODE_KAFKA_ROSTER_H

#include "runtime/node/kafka/internal.h"

struct roster *roster_open(struct kafka_server *server);
void roster_close(struct roster *roster);

/* Returns true if the call has to wait, and then has it run again. It soon does so even if the
 * leader is silent. */
bool roster_await(struct call *call);

/* Gives the leader's status and returns true, or failing that this node's own. */
bool roster_status(const struct call *call, struct replica_status *status);

/* Whether the node that the status is from reaches a majority of the voters. */
bool roster_has_majority(const struct replica_status *status);

/* Of a node in the leader's status. */
bool roster_is_in_sync(const struct replica_status *status, const struct replica_node_status *node);

/* The replicas of every partition: the voters, with the leader first. */
KAFKA_ARRAY(number) roster_replicas(struct call *call);

#endif

/* The second phase of a transaction: the leader writes a marker to each of its partitions. */
#ifndef KEEL_RUNTIME_NODE_BROKER_MARKERS_H
#define KEEL_RUNTIME_NODE_BROKER_MARKERS_H

#include "runtime/node/broker/broker.h"

/* For the transactions that are decided, whichever leader decided them. */
void markers_run(struct broker *broker);

/* For a decision that has just been proposed, so that one commit does for both phases. The topics
 * refuse these markers if they refuse the decision. */
void markers_anticipate(struct broker *broker, struct transaction *transaction, bool commit);

#endif

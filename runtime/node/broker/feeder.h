/* On the leader: reads the next events of each subscription in the feed queue, and proposes them
 * again. */
#ifndef KEEL_RUNTIME_NODE_BROKER_FEEDER_H
#define KEEL_RUNTIME_NODE_BROKER_FEEDER_H

#include "runtime/node/broker/broker.h"

/* Starts as many feeds as may run at a time. */
void feeder_run(struct broker *broker);

/* Abandons the feeds. Their subscriptions rejoin the feed queue. */
void feeder_stop(struct broker *broker);

#endif

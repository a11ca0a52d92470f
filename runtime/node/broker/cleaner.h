/* Decides, on the leader, which partition is compacted next and how far. One pass runs at a time.
 */
#ifndef KEEL_RUNTIME_NODE_BROKER_CLEANER_H
#define KEEL_RUNTIME_NODE_BROKER_CLEANER_H

#include "runtime/node/broker/broker.h"

/* Call it after records were applied, and on beginning to lead. */
void cleaner_watch(struct broker *broker);
void cleaner_stop(struct broker *broker);

#endif

/* Keeps what retention holds back for subscriptions within the disk's means. The leader looks at
 * its disk and writes a TOPICS_SHED, so that every replica drops the same events. */
#ifndef KEEL_RUNTIME_NODE_BROKER_SHEDDER_H
#define KEEL_RUNTIME_NODE_BROKER_SHEDDER_H

#include "runtime/node/broker/broker.h"

/* Call it after records are applied, and on becoming the leader. */
void shedder_watch(struct broker *broker);

#endif

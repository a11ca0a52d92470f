/* Expired events are kept for subscriptions that are behind, but must not fill the disk. When the
 * leader's disk is short of room, it proposes a TOPICS_SHED, so that every replica drops the same
 * events. */
#ifndef KEEL_RUNTIME_NODE_BROKER_DISK_PRESSURE_H
#define KEEL_RUNTIME_NODE_BROKER_DISK_PRESSURE_H

#include "runtime/node/broker/broker.h"

/* Call it after records are applied, and on becoming the leader. */
void disk_pressure_watch(struct broker *broker);

#endif

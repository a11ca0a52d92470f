/* Spreads a backlog over the nodes. A client has one fetch in flight at each broker, and librdkafka
 * one thread, so a consumer that the leader serves alone catches up at half the rate.
 *
 * The leader names a follower as the preferred read replica of a partition. The follower gives only
 * records, which are true however far behind it is. For the end of the partition, and for any
 * error, it sends the consumer back. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_SPREAD_H
#define KEEL_RUNTIME_NODE_KAFKA_SPREAD_H

#include "runtime/node/broker/read.h"
#include "runtime/node/kafka/internal.h"

/* For a client's name in ApiVersions: from which version of Fetch on it is known to move both ways
 * without harm, or 0. */
int16_t spread_first_version(struct bytes software);

/* At the leader, for a fetch that has not begun. Sets the preferred replica of the partitions that
 * should move, and leaves their parts out. */
void spread_fetch(struct call *call, struct topics_read *read);

size_t spread_bytes(const struct client *client);
void spread_free(struct client *client);

/* At a follower. Returns true if the fetch has to wait, and then has it run again. */
bool spread_await_leader(struct call *call);

/* At a follower. The partition, if this node may serve it from that offset, and otherwise null. */
const struct partition *spread_find_records(const struct call *call, struct bytes topic,
                                            int32_t index, uint64_t offset);

/* At a follower. The preferred replica to give with a refusal, or -1. */
int32_t spread_way_back(const struct call *call);

#endif

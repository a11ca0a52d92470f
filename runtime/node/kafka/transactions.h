/* What the handlers of transactions share. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_TRANSACTIONS_H
#define KEEL_RUNTIME_NODE_KAFKA_TRANSACTIONS_H

#include "runtime/node/kafka/internal.h"

/* Transactional ids are named like groups in the access file. One that it gives to nobody is for
 * the client that first used it. */
bool transaction_allows(const struct call *call, struct bytes id);

/* Whether the caller may use the id, and here. */
enum kafka_error transaction_admit(const struct call *call, struct bytes id);

/* What the client is told of a record that was proposed for a transaction. */
enum kafka_error transaction_error(const struct call *call, enum kafka_error error,
                                   const struct topics_result *applied);

/* InitProducerId, with a transactional id. `fresh` is a producer id that nobody has. */
void transaction_register(struct call *call, int64_t fresh);

/* A call_settled for a kafka_committed_topic. It sets the partitions that have no error yet. */
void transaction_settle_topic(struct call *call, void *result, enum kafka_error error,
                              const struct topics_result *applied);

#endif

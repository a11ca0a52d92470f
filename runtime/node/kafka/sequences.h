/* Keeps an idempotent producer's batches in order at a partition that does not know the producer.
 * If the partition may have forgotten it, the producer must be let in at any sequence number. But
 * the batch may instead have overtaken the producer's first. Two things tell these cases apart: the
 * time of issue in the producer's id, and the batches that its connection has had refused. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_SEQUENCES_H
#define KEEL_RUNTIME_NODE_KAFKA_SEQUENCES_H

#include "runtime/node/kafka/internal.h"

/* A batch's place in what its producer sends to one partition. */
struct sequence {
    uint64_t stream;  /* A hash of the partition, the producer and its epoch. */
    int64_t producer; /* Negative if the batch has none, or is unreadable. */
    int32_t first;
};

int64_t sequence_issue_producer(struct kafka_server *server);

struct sequence sequence_of(const struct client *client, struct bytes topic,
                            const struct kafka_produce_partition *asked);

/* Whether the batch must be the producer's first, unless the partition knows the producer. */
bool sequence_is_strict(struct client *client, const struct topic *topic, struct sequence sequence);

/* Notes the answer to a batch. */
void sequence_settle(struct client *client, struct sequence sequence, enum kafka_error error);

void sequences_free(struct client *client);

#endif

/* Kafka's protocol, over a node's topics. Every node tells clients where the leader is. The leader
 * leads every partition, coordinates every group, and is the controller. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_SERVER_H
#define KEEL_RUNTIME_NODE_KAFKA_SERVER_H

#include "runtime/node/broker/broker.h"

struct kafka_server;

#define KAFKA_REBALANCE_DELAY_DEFAULT (3 * SECOND) /* Kafka's too. */

struct kafka_options {
    const char *listen;
    const char *advertise;    /* Where clients reach this node. Null: where it listens. */
    const char *directory;    /* Only shown to clients. */
    uint64_t rebalance_delay; /* How long a new group waits for one more member. */
    bool strict_topics;       /* Asking about a topic does not create it. */

    /* For the topics that clients create here. Zeros leave the usual defaults. */
    uint64_t partitions;
    struct topic_settings retention;
};

/* It is secured as the broker's service is. Close it before that, outside any callback. */
int kafka_server_open(struct broker *broker, const struct kafka_options *options,
                      struct kafka_server **opened, struct error *error);
void kafka_server_close(struct kafka_server *server);

#endif

/* A Kafka server on a simulated site with the topic "t", and bare connections to it. */
#ifndef KEEL_TESTS_RUNTIME_NODE_KAFKA_CALLER_H
#define KEEL_TESTS_RUNTIME_NODE_KAFKA_CALLER_H

#include "runtime/node/kafka/server.h"
#include "tests/runtime/machine/topics/site.h"

enum { CALLERS = 3, CALLER_PENDING_MAX = 256, VENUE_PARTITIONS = 2 };

struct caller {
    struct venue *venue;
    struct stream *stream;
    bool ended;
    struct buffer input;
    struct kafka_header pending[CALLER_PENDING_MAX]; /* By correlation, modulo their count. */
    int32_t asked, answered;
};

struct venue {
    struct site site;
    struct kafka_server *server;
    struct loop *loop; /* The callers'. */
    struct caller callers[CALLERS];
    struct arena arena; /* Holds every response. */
};

void venue_open(struct venue *venue);
void venue_close(struct venue *venue);

/* Cuts the node's power, and connects the callers again while it is starting. */
void venue_restart(struct venue *venue);

void caller_reconnect(struct caller *caller);
void caller_ask(struct caller *caller, enum kafka_key key, int version, const void *request);

/* The next response, or null if it has not come within `patience`. */
void *caller_wait(struct caller *caller, uint64_t patience);

/* The same, for one that must come. */
void *caller_take(struct caller *caller);

/* Asks in the API's latest version, and takes the response. */
void *caller_call(struct caller *caller, enum kafka_key key, const void *request);

#endif

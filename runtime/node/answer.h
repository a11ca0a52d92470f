/* Answers queries about the flow, with whatever the answers quote from the log. */
#ifndef KEEL_RUNTIME_NODE_ANSWER_H
#define KEEL_RUNTIME_NODE_ANSWER_H

#include "runtime/node/record_cache.h"

struct answers {
    struct loop *loop;
    struct record_cache *cache;
    size_t held_bytes;   /* Of the pages that wait for the disk. */
    struct list waiting; /* Queries that have no page meanwhile, since those are many. */
};

/* It holds nothing once the service has closed. */
void answers_open(struct answers *answers, struct loop *loop, struct record_cache *cache);
void answers_serve(struct answers *answers, struct service_query *query);

#endif

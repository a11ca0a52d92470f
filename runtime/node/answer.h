/* Answers a query about the flow, with whatever the answer quotes from the log. */
#ifndef KEEL_RUNTIME_NODE_ANSWER_H
#define KEEL_RUNTIME_NODE_ANSWER_H

#include "runtime/node/record_cache.h"

void node_answer(struct loop *loop, struct record_cache *cache, struct service_query *query);

#endif

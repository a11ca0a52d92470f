/* Answers a query about the flow, with whatever the answer quotes from the log. */
#ifndef KEEL_RUNTIME_NODE_ANSWER_H
#define KEEL_RUNTIME_NODE_ANSWER_H

#include "log/service/service.h"
#include "runtime/machine/flow/flow.h"

void node_answer(struct service *service, struct flow *flow, struct service_query *query);

#endif

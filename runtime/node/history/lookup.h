/* Finds invocations in a node's history, in the background. docs/history.md describes the JSON. */
#ifndef KEEL_RUNTIME_NODE_HISTORY_LOOKUP_H
#define KEEL_RUNTIME_NODE_HISTORY_LOOKUP_H

#include "runtime/node/history/history.h"
#include "runtime/protocol/query.h"

struct history_lookup;

/* The answer is JSON, or with a negative status a message. It is valid during the call, after which
 * the lookup is freed. The status is 0, -EINVAL, -EOPNOTSUPP if the node keeps no history, -EBUSY,
 * or an I/O error. */
typedef void history_answer(void *context, int status, struct bytes answer);

/* Takes a FLOW_QUERY_HISTORY, which it copies, and checks no rights. Calls back in a later turn. */
struct history_lookup *history_look_up(struct history *history, const struct flow_query *query,
                                       history_answer *done, void *context);

/* No callback follows. */
void history_lookup_cancel(struct history_lookup *lookup);

/* Does all that for a client of the service. */
void history_serve(struct history *history, struct service_query *query);

#endif

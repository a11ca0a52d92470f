/* Puts the flow's notices in the node's log. A flood of one kind is cut down to a count. */
#ifndef KEEL_RUNTIME_NODE_NOTICES_H
#define KEEL_RUNTIME_NODE_NOTICES_H

#include "engine/io/loop.h"
#include "runtime/machine/flow/flow.h"

struct notices {
    struct flow_observer observer;
    struct loop *loop; /* Null until started. */
    struct timer period;
    uint64_t counts[FLOW_NOTICES]; /* In this period. */
};

/* `notices` is zeroed. */
void notices_start(struct notices *notices, struct loop *loop, struct flow *flow);

/* Reports what it has held back. */
void notices_stop(struct notices *notices);

#endif

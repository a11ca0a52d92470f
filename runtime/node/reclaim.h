/* Takes a checkpoint soon after much of the flow's data has been removed. Only a checkpoint gives
 * disk space back, and a quiet cluster would not come to the next for a long time. */
#ifndef KEEL_RUNTIME_NODE_RECLAIM_H
#define KEEL_RUNTIME_NODE_RECLAIM_H

#include "log/service/service.h"
#include "runtime/machine/flow/flow.h"

struct reclaim {
    struct loop *loop;
    struct replica *replica;
    const struct flow *flow;
    struct timer look;

    uint64_t peak_bytes; /* Of state and reminders, since it last asked for a checkpoint. */
    uint64_t dropped;    /* Requests and failures that operators had removed by then. */
};

/* `reclaim` is zeroed. Call it after applying. */
void reclaim_watch(struct reclaim *reclaim, struct loop *loop, struct replica *replica,
                   const struct flow *flow);
void reclaim_stop(struct reclaim *reclaim);

#endif

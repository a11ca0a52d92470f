/* Atomic methods. A FLOW_COMMIT holds all that one did, and is checked whole before any of it is
 * applied. Its events are for the topics, which the machine turns to afterwards. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_COMMITS_H
#define KEEL_RUNTIME_MACHINE_FLOW_COMMITS_H

#include "runtime/machine/flow/internal.h"

enum flow_outcome flow_apply_commit(struct flow *flow, const struct input *input);

/* The version of the actor's state, for a dispatch. */
uint64_t flow_take_version(struct flow *flow, struct actor *actor);

/* Its host's copy of the state may be wrong from now on, so what was built on it cannot commit. */
void flow_outdate_version(struct flow *flow, struct actor *actor);

/* X4: the nearest atomic method in its stack that is unfinished in the same actor, or null. */
const struct request *flow_reentered_method(const struct request *request);

static inline bool flow_is_read_only(const struct request *request)
{
    return flow_reentered_method(request);
}

#endif

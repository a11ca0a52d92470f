/* Pipelining (X7). The first requests in an actor's queue are sent to its host ahead of their turn,
 * and stay queued. When the holder of the lock commits, the first of them takes the lock and runs
 * with no new delivery. The host's records arrive in order, so all that it has sent for that
 * request finds it running, and the flow's other rules need not know of pipelining.
 *
 * Anything else that happens to the lock revokes them all. Their tickets are then spent, so nothing
 * that the host did for them counts. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_PIPELINE_H
#define KEEL_RUNTIME_MACHINE_FLOW_PIPELINE_H

#include "runtime/machine/flow/internal.h"

/* Sends what the actor's window has room for. */
void flow_send_ahead(struct flow *flow, struct actor *actor);

/* Counts a request, which is the first in the queue that is not ahead yet. */
void flow_mark_ahead(struct request *request);

/* Closes the window, and revokes what was sent ahead. */
void flow_stop_pipeline(struct flow *flow, struct actor *actor);

/* These two surround the end of an invocation that has committed with FLOW_PIPELINE. Give the
 * second what the first returned: the actor if it has requests ahead, which keep it, or null. */
struct actor *flow_begin_handover(struct flow *flow, struct actor *actor);
void flow_end_handover(struct flow *flow, struct actor *actor);

#endif

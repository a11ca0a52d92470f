/* Cancelling all of an actor's reminders, when they are too many for one record. The record takes
 * them from the actor as a whole, and ticks then free them in slices. Meanwhile they still count,
 * and keep their timers, but nobody can see them and none of them fires. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_CANCELLATIONS_H
#define KEEL_RUNTIME_MACHINE_FLOW_CANCELLATIONS_H

#include "runtime/machine/flow/internal.h"

struct cancellation {
    struct list link; /* In the flow's `cancellations`, oldest first. */
    struct actor *actor;
    uint64_t last_serial; /* It has the reminders up to this one that no earlier one has. */
    struct tree *reminders;
};

/* Takes over the actor's reminders. */
void flow_add_cancellation(struct flow *flow, struct actor *actor, uint64_t last_serial);

/* Where the actor's reminder with this serial belongs: with the actor, or with a cancellation. */
struct tree **flow_tree_of_reminder(const struct flow *flow, struct actor *actor, uint64_t serial);

void flow_run_cancellations(struct flow *flow);
void flow_free_cancellations(struct flow *flow);

#endif

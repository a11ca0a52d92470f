/* The runtime's state machine. It has two parts, which know nothing of each other: the flow (actors
 * and their requests) and the topics. This layer gives each record to the part that it concerns,
 * and turns the topics' events into the flow's tells. */
#ifndef KEEL_RUNTIME_MACHINE_MACHINE_H
#define KEEL_RUNTIME_MACHINE_MACHINE_H

#include "runtime/machine/flow/flow.h"
#include "runtime/machine/topics/topics.h"

struct runtime_machine {
    struct machine machine;
    struct keys *keys; /* Both parts keep their idempotency keys here. */
    struct flow *flow;
    struct topics *topics;
    uint64_t prefetched; /* The position of the last record that it has looked ahead to. */
};

/* Copies the options. Either may be null, for the defaults. */
struct runtime_machine *runtime_machine_open(const struct flow_options *flow,
                                             const struct topics_options *topics);
void runtime_machine_close(struct runtime_machine *runtime);

/* The `holders` of its struct machine_ops. */
size_t runtime_machine_holders(const struct machine *machine,
                               struct budget_holder holders[BUDGET_HOLDERS_LISTED]);

#endif

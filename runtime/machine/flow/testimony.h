/* The flow's side of witness.h. Each of these does nothing unless there is a witness. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_TESTIMONY_H
#define KEEL_RUNTIME_MACHINE_FLOW_TESTIMONY_H

#include "runtime/machine/flow/internal.h"
#include "runtime/machine/flow/witness.h"

/* The request has its method and its arguments, and is about to arrive at the actor `id`. `input`
 * is null if no member sent it. */
void flow_testify_issue(const struct flow *flow, const struct request *request, struct bytes id,
                        const struct input *input);

/* The request is still at the step that makes the tail call. */
void flow_testify_tail_call(const struct flow *flow, const struct request *request,
                            const struct input *input);

void flow_testify_start(const struct flow *flow, const struct request *request);

/* In these two the payload may be null. */
void flow_testify_setback(const struct flow *flow, const struct request *request,
                          enum flow_setback setback, enum flow_outcome outcome,
                          const struct payload *error);
void flow_testify_end(const struct flow *flow, const struct request *request,
                      enum flow_outcome outcome, const struct payload *result);

void flow_testify_purge(const struct flow *flow, struct bytes application);
void flow_testify_reset(const struct flow *flow);

#endif

/* Naming requests in sentences for an operator. Long names are cut. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_SENTENCES_H
#define KEEL_RUNTIME_MACHINE_FLOW_SENTENCES_H

#include "runtime/machine/flow/internal.h"

/* "in application shop, " */
void flow_put_application(struct buffer *out, struct bytes name);

/* "Cart/ada pay" */
void flow_put_step(struct buffer *out, const struct flow_target *target, enum flow_action action,
                   struct bytes method);

/* "Cart/ada pay (request 7)" */
void flow_put_request(struct buffer *out, const struct request *request);

/* Tells the observer that the request waits for a host that has its method. */
void flow_notice_declined(struct flow *flow, const struct request *request);

#endif

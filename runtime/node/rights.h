/* Checks that a client has the right for the record, query or command that it sends. */
#ifndef KEEL_RUNTIME_NODE_RIGHTS_H
#define KEEL_RUNTIME_NODE_RIGHTS_H

#include "log/service/service.h"
#include "runtime/machine/flow/flow.h"

struct requester {
    const struct guard *guard;
    const struct flow *flow;
    const struct principal *principal;
    struct bytes greeting; /* If it is a member. */
    struct error *refusal;
};

/* As the service's permit(). Only an administrator may send something that it cannot decode. */
int rights_check(const struct requester *requester, enum service_action action,
                 struct bytes subject);

/* For service_options.put_refused. */
void rights_put_refused(struct buffer *out, struct bytes record);

#endif

/* Which right each thing that a client asks of a node needs. */
#ifndef KEEL_RUNTIME_NODE_RIGHTS_H
#define KEEL_RUNTIME_NODE_RIGHTS_H

#include "log/service/service.h"

/* As the service's permit(). What it cannot decode, only an administrator may send. */
int rights_check(const struct guard *guard, const struct principal *principal,
                 enum service_action action, struct bytes subject, struct error *refusal);

#endif

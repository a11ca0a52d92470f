/* A node's port for calling actors over HTTP, which offers nothing else: docs/ingress.md.
 *
 * It is a member of each application that is called through it, so it adds nothing to the log's
 * rules. A call is a request, and a result that can be awaited is that of an idempotency key. */
#ifndef KEEL_RUNTIME_NODE_INGRESS_INGRESS_H
#define KEEL_RUNTIME_NODE_INGRESS_INGRESS_H

#include "runtime/node/node.h"

struct ingress;

/* It is secured if the node is. Close it before the node. */
int ingress_open(struct loop *loop, const char *address, struct node *node, struct ingress **opened,
                 struct error *error);

/* Takes no more calls, gives those under way a few seconds, and leaves its applications. Then it
 * calls `drained`, from the loop. */
void ingress_drain(struct ingress *ingress, void (*drained)(void *context), void *context);

void ingress_close(struct ingress *ingress);

#endif

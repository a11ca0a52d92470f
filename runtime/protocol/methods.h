/* The methods that a host's greeting lists, so that no actor is moved to a host that lacks one.
 *
 * Each is a u64 with a hash of its type in the high half and of its name in the low half, and they
 * are in rising order. A collision costs only a move that a decline then undoes. */
#ifndef KEEL_RUNTIME_PROTOCOL_METHODS_H
#define KEEL_RUNTIME_PROTOCOL_METHODS_H

#include "engine/base/buffer.h"

enum { FLOW_METHODS_MAX = 32 * 1024 };

/* The name "*" stands for every method. Call flow_sort_methods() after the last. */
void flow_put_method(struct buffer *methods, struct bytes type, struct bytes name);

/* Empties a list that is over the limit, which leaves the host's methods unknown. */
void flow_sort_methods(struct buffer *methods);

/* Whether `methods` is known to lack one that `wanted` has for the type. A list that has none for
 * the type, as a sidecar's, says nothing. */
bool flow_lacks_methods(struct bytes methods, struct bytes wanted, struct bytes type);

#endif

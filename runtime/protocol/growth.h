/* What a member's record does to the amount that the cluster stores. On full disks whatever removes
 * something is always admitted, and whatever adds something can be refused. */
#ifndef KEEL_RUNTIME_PROTOCOL_GROWTH_H
#define KEEL_RUNTIME_PROTOCOL_GROWTH_H

#include "runtime/protocol/flow.h"

bool flow_record_removes(const struct flow_record *record);

/* Takes the head of a record of the topics. */
bool topics_record_removes(struct bytes head);

/* If the record adds something, appends a short one that is refused in its place, with
 * FLOW_NO_SPACE, and returns true. Results and tail calls add nothing: they replace what their
 * requests held. */
bool growth_put_refusal(struct buffer *out, struct bytes record);

#endif

/* A reminder as KAR describes it, and as the flow stores it. */
#ifndef KEEL_RUNTIME_SIDECAR_FORMAT_REMINDER_H
#define KEEL_RUNTIME_SIDECAR_FORMAT_REMINDER_H

#include "runtime/protocol/query.h"

/* Each is text, and empty if absent. */
struct kar_reminder {
    struct bytes path, target_time, period, data;
};

/* Fills in all of a FLOW_REMIND but its target and key. It points into both other arguments. */
int kar_reminder_to_record(const struct kar_reminder *reminder, struct flow_record *record,
                           struct buffer *attributes, struct error *error);

/* Appends the JSON object that KAR would give. */
void kar_reminder_put(struct buffer *out, const struct flow_reminder_row *row);

#endif

/* Durations and instants as KAR writes them, which is as Go does. */
#ifndef KEEL_RUNTIME_SIDECAR_FORMAT_TIMES_H
#define KEEL_RUNTIME_SIDECAR_FORMAT_TIMES_H

#include "engine/base/text.h"

/* "100ms", "1.5h", "-1m30s" or "0", to nanoseconds. */
bool kar_parse_duration(struct bytes text, int64_t *duration);

/* An instant, and the offset from UTC that it is written with. */
struct instant {
    int64_t seconds; /* Since 1970. */
    uint32_t nanoseconds;
    int32_t offset_seconds;
};

/* RFC 3339. */
bool instant_parse(struct bytes text, struct instant *instant);
void instant_put(struct buffer *out, const struct instant *instant);

/* From and to nanoseconds since 1970. The first uses the local offset; the second saturates. */
struct instant instant_of_wall(uint64_t wall);
uint64_t instant_to_wall(const struct instant *instant);

#endif

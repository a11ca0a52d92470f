/* Events on their way to the language. Whoever turns the loop adds to `queued`, while the language
 * reads what it took earlier, which needs no lock. */
#ifndef KEEL_RUNTIME_SDK_BINDING_EVENTS_H
#define KEEL_RUNTIME_SDK_BINDING_EVENTS_H

#include "engine/base/buffer.h"
#include "runtime/sdk/binding/binding.h"

/* All zeros is empty. */
struct events {
    struct buffer queued, taken;
    size_t read_bytes; /* Of `taken`. */
};

/* Append the event's value to `queued` between these two calls, and then `keyword_bytes` of
 * keywords. `start` is what the first returned. */
size_t events_begin(struct events *events, const struct binding_event *event);
void events_end(struct events *events, size_t start, size_t keyword_bytes);

/* For an event that has no value. */
void events_add(struct events *events, const struct binding_event *event);

/* Returns whether there is anything to read. */
bool events_take(struct events *events);
bool events_next(struct events *events, struct binding_event *event);

void events_free(struct events *events);

#endif

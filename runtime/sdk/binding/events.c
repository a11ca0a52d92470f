/* Each event is its struct, whose pointers mean nothing, and then its texts. */
#include "runtime/sdk/binding/events.h"

#define EVENTS_BYTES_KEPT MIB

size_t events_begin(struct events *events, const struct binding_event *event)
{
    const size_t start = events->queued.size;
    put_bytes(&events->queued, bytes_of(event, sizeof *event));
    put_bytes(&events->queued, event->id);
    return start;
}

void events_end(struct events *events, size_t start, size_t keyword_bytes)
{
    struct binding_event event;
    memcpy(&event, events->queued.data + start, sizeof event);
    event.keywords.size = keyword_bytes;
    event.value.size = events->queued.size - start - sizeof event - event.id.size - keyword_bytes;
    memcpy(events->queued.data + start, &event, sizeof event);
}

void events_add(struct events *events, const struct binding_event *event)
{
    events_end(events, events_begin(events, event), 0);
}

bool events_take(struct events *events)
{
    if (events->read_bytes < events->taken.size)
        return true;
    buffer_reset(&events->taken, EVENTS_BYTES_KEPT);
    buffer_swap(&events->taken, &events->queued);
    events->read_bytes = 0;
    return events->taken.size > 0;
}

static const uint8_t *read_bytes(struct events *events, size_t size)
{
    events->read_bytes += size;
    return events->taken.data + events->read_bytes - size;
}

bool events_next(struct events *events, struct binding_event *event)
{
    if (events->read_bytes == events->taken.size)
        return false;
    memcpy(event, read_bytes(events, sizeof *event), sizeof *event);
    event->id.data = read_bytes(events, event->id.size);
    event->value.data = event->value.size ? read_bytes(events, event->value.size) : NULL;
    event->keywords.data = event->keywords.size ? read_bytes(events, event->keywords.size) : NULL;
    return true;
}

void events_free(struct events *events)
{
    buffer_free(&events->queued);
    buffer_free(&events->taken);
}

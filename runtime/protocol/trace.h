/* W3C trace context. It travels at the end of a message's attributes, where the flow does not look
 * and where hosts of release 1 ignore it:
 *
 *   traceparent, tracestate, u16 size of both, u8 0xff
 *
 * No other attributes end in that byte. */
#ifndef KEEL_RUNTIME_PROTOCOL_TRACE_H
#define KEEL_RUNTIME_PROTOCOL_TRACE_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"

#define TRACE_PARENT "traceparent"
#define TRACE_STATE "tracestate"

enum { TRACE_PARENT_BYTES = 55, TRACE_STATE_BYTES_MAX = 512, TRACE_TRAILER_BYTES = 3 };

/* The values of the two headers, which are printable ASCII. There is none if `parent` is empty. */
struct trace_context {
    struct bytes parent, state;
};

/* From outside input. As the standard says, a malformed parent gives no context, and a malformed
 * state is left out. So is a state over the limit. */
struct trace_context trace_of(struct bytes parent, struct bytes state);

/* The same for a program's own options, where a malformed parent is -EINVAL. */
int trace_take(struct bytes parent, struct bytes state, struct trace_context *trace,
               struct error *error);

/* When it is encoded. */
static inline size_t trace_bytes(const struct trace_context *trace)
{
    return trace->parent.size ? trace->parent.size + trace->state.size + TRACE_TRAILER_BYTES : 0;
}

uint8_t *trace_store(uint8_t *at, const struct trace_context *trace);
void trace_put(struct buffer *out, const struct trace_context *trace);

/* Takes the context, if there is one, off the end of `attributes`. */
struct trace_context trace_split(struct bytes *attributes);

#endif

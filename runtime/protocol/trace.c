#include "runtime/protocol/trace.h"

#include <errno.h>

#include "engine/base/reader.h"
#include "engine/base/text.h"

enum { MARK = 0xff };

/* Of lower-case hexadecimal digits, of which not all are zeros unless `may_be_zero`. */
static bool is_number(struct bytes digits, bool may_be_zero)
{
    bool zero = true;
    for (size_t i = 0; i < digits.size; i++) {
        const uint8_t c = digits.data[i];
        if (!(c >= '0' && c <= '9') && !(c >= 'a' && c <= 'f'))
            return false;
        zero &= c == '0';
    }
    return may_be_zero || !zero;
}

/* VERSION-TRACE-SPAN-FLAGS. A later version may add fields. */
static bool is_parent(struct bytes text)
{
    const size_t size = text.size;
    const struct bytes version = bytes_cut(&text, '-'), trace = bytes_cut(&text, '-');
    const struct bytes span = bytes_cut(&text, '-'), flags = bytes_cut(&text, '-');
    return version.size == 2 && trace.size == 32 && span.size == 16 && flags.size == 2 &&
           is_number(version, true) && is_number(trace, false) && is_number(span, false) &&
           is_number(flags, true) && !bytes_are(version, "ff") &&
           (size == TRACE_PARENT_BYTES || !bytes_are(version, "00"));
}

static bool is_state(struct bytes text)
{
    for (size_t i = 0; i < text.size; i++)
        if ((text.data[i] < ' ' && text.data[i] != '\t') || text.data[i] > '~')
            return false;
    return true;
}

struct trace_context trace_of(struct bytes parent, struct bytes state)
{
    if (parent.size < TRACE_PARENT_BYTES || !is_parent(parent))
        return (struct trace_context){0};
    const bool keeps_state = state.size <= TRACE_STATE_BYTES_MAX && is_state(state);
    return (struct trace_context){bytes_slice(parent, 0, TRACE_PARENT_BYTES),
                                  keeps_state ? state : (struct bytes){0}};
}

int trace_take(struct bytes parent, struct bytes state, struct trace_context *trace,
               struct error *error)
{
    *trace = trace_of(parent, state);
    if (trace->parent.size || !parent.size)
        return 0;
    return fail(error, -EINVAL,
                "the traceparent is malformed; it is 00-TRACE-SPAN-FLAGS, with 32, 16 and 2 "
                "lower-case hexadecimal digits");
}

uint8_t *trace_store(uint8_t *at, const struct trace_context *trace)
{
    const size_t size = trace->parent.size + trace->state.size;
    CHECK(trace->parent.size == TRACE_PARENT_BYTES && trace->state.size <= TRACE_STATE_BYTES_MAX);
    bytes_copy(at, trace->parent);
    bytes_copy(at + trace->parent.size, trace->state);
    store_u16(at + size, (uint16_t)size);
    at[size + sizeof(uint16_t)] = MARK;
    return at + size + TRACE_TRAILER_BYTES;
}

void trace_put(struct buffer *out, const struct trace_context *trace)
{
    if (trace->parent.size)
        trace_store(buffer_extend(out, trace_bytes(trace)), trace);
}

struct trace_context trace_split(struct bytes *attributes)
{
    if (attributes->size < TRACE_TRAILER_BYTES || attributes->data[attributes->size - 1] != MARK)
        return (struct trace_context){0};
    const size_t end = attributes->size - TRACE_TRAILER_BYTES;
    const size_t size = load_u16(attributes->data + end);
    if (size < TRACE_PARENT_BYTES || size > end)
        return (struct trace_context){0};
    const struct bytes text = bytes_slice(*attributes, end - size, size);
    const struct trace_context trace =
        trace_of(bytes_slice(text, 0, TRACE_PARENT_BYTES), bytes_after(text, TRACE_PARENT_BYTES));
    if (trace_bytes(&trace) != size + TRACE_TRAILER_BYTES)
        return (struct trace_context){0};
    attributes->size = end - size;
    return trace;
}

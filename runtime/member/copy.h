/* Keeping the borrowed parts of a struct beyond the call that lent them. */
#ifndef KEEL_RUNTIME_MEMBER_COPY_H
#define KEEL_RUNTIME_MEMBER_COPY_H

#include "engine/base/buffer.h"

/* Replaces what `memory` holds by a copy of each part, and points the parts there. A zero follows
 * each, and the first is aligned for any type. */
static inline void copy_parts(struct buffer *memory, struct bytes *const parts[], size_t count)
{
    size_t total = 0;
    for (size_t i = 0; i < count; i++)
        total += parts[i]->size + 1;
    memory->size = 0;
    uint8_t *at = buffer_extend(memory, total);
    for (size_t i = 0; i < count; i++) {
        bytes_copy(at, *parts[i]);
        parts[i]->data = at;
        at += parts[i]->size;
        *at++ = 0;
    }
}

#endif

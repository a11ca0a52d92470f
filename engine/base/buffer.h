/* A growing array of bytes, and the encoders that write to one. All zeros is an empty buffer.
 * Fixed-width integers are little-endian; a varint is unsigned LEB128; a blob is a varint size and
 * that many bytes. engine/base/reader.h decodes them. */
#ifndef KEEL_ENGINE_BASE_BUFFER_H
#define KEEL_ENGINE_BASE_BUFFER_H

#include "engine/base/bytes.h"

enum { VARINT_BYTES_MAX = 10 };

struct buffer {
    uint8_t *data;
    size_t size, capacity;
};

void buffer_free(struct buffer *buffer);

/* Empties the buffer, and gives its memory back if one large message made it exceed `keep`. */
static inline void buffer_reset(struct buffer *buffer, size_t keep)
{
    if (buffer->capacity > keep)
        buffer_free(buffer);
    buffer->size = 0;
}

/* Removes the first `size` bytes, by moving the rest. */
void buffer_consume(struct buffer *buffer, size_t size);

void buffer_printf(struct buffer *buffer, const char *format, ...) PRINTF_LIKE(2);

static inline void buffer_swap(struct buffer *a, struct buffer *b)
{
    const struct buffer first = *a;
    *a = *b;
    *b = first;
}

/* Returns room for `size` more bytes, which the buffer does not count yet. */
static inline uint8_t *buffer_reserve(struct buffer *buffer, size_t size)
{
    if (__builtin_expect(!buffer->data || size > buffer->capacity - buffer->size, 0))
        buffer->data = must_grow(buffer->data, &buffer->capacity, buffer->size + size, 1);
    return buffer->data + buffer->size;
}

/* Adds `size` bytes for the caller to fill in. */
static inline uint8_t *buffer_extend(struct buffer *buffer, size_t size)
{
    uint8_t *at = buffer_reserve(buffer, size);
    buffer->size += size;
    return at;
}

static inline struct bytes buffer_bytes(const struct buffer *buffer)
{
    return bytes_of(buffer->data, buffer->size);
}

/* The contents with a zero after them, valid until the buffer changes. */
static inline const char *buffer_text(struct buffer *buffer)
{
    *buffer_reserve(buffer, 1) = 0;
    return (const char *)buffer->data;
}

static inline void put_bytes(struct buffer *buffer, struct bytes b)
{
    bytes_copy(buffer_extend(buffer, b.size), b);
}

static inline void put_text(struct buffer *buffer, const char *text)
{
    put_bytes(buffer, bytes_of_text(text));
}

static inline void put_u8(struct buffer *buffer, uint8_t value)
{
    *buffer_extend(buffer, 1) = value;
}

static inline void put_u16(struct buffer *buffer, uint16_t value)
{
    store_u16(buffer_extend(buffer, 2), value);
}

static inline void put_u32(struct buffer *buffer, uint32_t value)
{
    store_u32(buffer_extend(buffer, 4), value);
}

static inline void put_u64(struct buffer *buffer, uint64_t value)
{
    store_u64(buffer_extend(buffer, 8), value);
}

/* For hot paths, which reserve room for many fields at once and end with buffer_end_at(). Both
 * return the place after what they wrote. */

static inline uint8_t *store_varint(uint8_t *at, uint64_t value)
{
    for (; value >= 0x80; value >>= 7)
        *at++ = (uint8_t)(value | 0x80);
    *at = (uint8_t)value;
    return at + 1;
}

static inline uint8_t *store_blob(uint8_t *at, struct bytes b)
{
    at = store_varint(at, b.size);
    bytes_copy(at, b);
    return at + b.size;
}

static inline void buffer_end_at(struct buffer *buffer, const uint8_t *end)
{
    buffer->size = (size_t)(end - buffer->data);
    CHECK(buffer->size <= buffer->capacity);
}

static inline void put_varint(struct buffer *buffer, uint64_t value)
{
    buffer_end_at(buffer, store_varint(buffer_reserve(buffer, VARINT_BYTES_MAX), value));
}

static inline void put_blob(struct buffer *buffer, struct bytes b)
{
    buffer_end_at(buffer, store_blob(buffer_reserve(buffer, VARINT_BYTES_MAX + b.size), b));
}

#endif

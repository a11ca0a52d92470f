/* Decodes what engine/base/buffer.h encodes, from bytes that nobody vouches for. Reading past the
 * end gives zeros and sets `failed` for good, so a decoder reads every field and checks once. */
#ifndef KEEL_ENGINE_BASE_READER_H
#define KEEL_ENGINE_BASE_READER_H

#include "engine/base/bytes.h"

struct reader {
    struct bytes rest;
    bool failed;
};

static inline struct reader reader_of(struct bytes b)
{
    return (struct reader){.rest = b};
}

static inline void reader_fail(struct reader *reader)
{
    *reader = (struct reader){.failed = true};
}

static inline struct bytes take_bytes(struct reader *reader, uint64_t size)
{
    if (__builtin_expect(size > reader->rest.size, 0)) {
        reader_fail(reader);
        return (struct bytes){0};
    }
    const struct bytes taken = bytes_of(reader->rest.data, size);
    if (size)
        reader->rest = bytes_of(reader->rest.data + size, reader->rest.size - size);
    return taken;
}

static inline struct bytes take_rest(struct reader *reader)
{
    return take_bytes(reader, reader->rest.size);
}

static inline uint8_t take_u8(struct reader *reader)
{
    const struct bytes b = take_bytes(reader, 1);
    return b.size ? b.data[0] : 0;
}

static inline uint16_t take_u16(struct reader *reader)
{
    const struct bytes b = take_bytes(reader, 2);
    return b.size ? load_u16(b.data) : 0;
}

static inline uint32_t take_u32(struct reader *reader)
{
    const struct bytes b = take_bytes(reader, 4);
    return b.size ? load_u32(b.data) : 0;
}

static inline uint64_t take_u64(struct reader *reader)
{
    const struct bytes b = take_bytes(reader, 8);
    return b.size ? load_u64(b.data) : 0;
}

static inline uint64_t take_varint(struct reader *reader)
{
    const struct bytes rest = reader->rest;
    if (__builtin_expect(rest.size > 0 && rest.data[0] < 0x80, 1)) {
        reader->rest = bytes_of(rest.data + 1, rest.size - 1);
        return rest.data[0];
    }
    uint64_t value = 0;
    for (size_t i = 0; i < rest.size; i++) {
        const uint8_t byte = rest.data[i];
        if (i == 9 && byte > 1) /* Beyond 64 bits. */
            break;
        value |= (uint64_t)(byte & 0x7f) << (7 * i);
        if (byte < 0x80) {
            reader->rest = bytes_of(rest.data + i + 1, rest.size - i - 1);
            return value;
        }
    }
    reader_fail(reader);
    return 0;
}

static inline uint64_t take_up_to(struct reader *reader, uint64_t limit)
{
    const uint64_t value = take_varint(reader);
    if (value <= limit)
        return value;
    reader_fail(reader);
    return 0;
}

static inline struct bytes take_blob(struct reader *reader)
{
    return take_bytes(reader, take_varint(reader));
}

#endif

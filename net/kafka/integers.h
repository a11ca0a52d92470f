/* Kafka's integers: signed and big-endian, or zigzag varints. */
#ifndef KEEL_NET_KAFKA_INTEGERS_H
#define KEEL_NET_KAFKA_INTEGERS_H

#include "engine/base/buffer.h"
#include "engine/base/reader.h"

#define DEFINE_BIG_ENDIAN(bits)                                                                    \
    static inline int##bits##_t load_be##bits(const void *at)                                      \
    {                                                                                              \
        return (int##bits##_t)__builtin_bswap##bits(load_u##bits(at));                             \
    }                                                                                              \
    static inline void store_be##bits(void *at, int##bits##_t value)                               \
    {                                                                                              \
        store_u##bits(at, __builtin_bswap##bits((uint##bits##_t)value));                           \
    }                                                                                              \
    static inline int##bits##_t take_be##bits(struct reader *reader)                               \
    {                                                                                              \
        return (int##bits##_t)__builtin_bswap##bits(take_u##bits(reader));                         \
    }                                                                                              \
    static inline void put_be##bits(struct buffer *buffer, int##bits##_t value)                    \
    {                                                                                              \
        put_u##bits(buffer, __builtin_bswap##bits((uint##bits##_t)value));                         \
    }
DEFINE_BIG_ENDIAN(16)
DEFINE_BIG_ENDIAN(32)
DEFINE_BIG_ENDIAN(64)
#undef DEFINE_BIG_ENDIAN

static inline int64_t take_zigzag(struct reader *reader)
{
    const uint64_t coded = take_varint(reader);
    return (int64_t)((coded >> 1) ^ (0 - (coded & 1)));
}

static inline uint64_t zigzag(int64_t value)
{
    return ((uint64_t)value << 1) ^ (value < 0 ? UINT64_MAX : 0);
}

static inline void put_zigzag(struct buffer *buffer, int64_t value)
{
    put_varint(buffer, zigzag(value));
}

#endif

/* A borrowed run of bytes, and little-endian loads and stores. */
#ifndef KEEL_ENGINE_BASE_BYTES_H
#define KEEL_ENGINE_BASE_BYTES_H

#include <endian.h>
#include <string.h>

#include "engine/base/base.h"

struct bytes {
    const uint8_t *data; /* May be null when `size` is 0. */
    size_t size;
};

/* For printf's "%.*s". */
#define BYTES_ARGS(b) (int)(b).size, (b).size ? (const char *)(b).data : ""

static inline struct bytes bytes_of(const void *data, size_t size)
{
    return (struct bytes){data, size};
}

static inline struct bytes bytes_of_text(const char *text)
{
    return bytes_of(text, text ? strlen(text) : 0);
}

static inline struct bytes bytes_slice(struct bytes b, size_t offset, size_t size)
{
    CHECK(offset <= b.size && size <= b.size - offset);
    return bytes_of(b.data ? b.data + offset : NULL, size);
}

static inline struct bytes bytes_after(struct bytes b, size_t offset)
{
    return bytes_slice(b, offset, b.size - offset);
}

static inline bool bytes_equal(struct bytes a, struct bytes b)
{
    return a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
}

static inline int bytes_compare(struct bytes a, struct bytes b)
{
    const size_t common = min_u64(a.size, b.size);
    const int order = common ? memcmp(a.data, b.data, common) : 0;
    return order ? order : (a.size > b.size) - (a.size < b.size);
}

static inline bool bytes_start_with(struct bytes b, struct bytes prefix)
{
    return b.size >= prefix.size && bytes_equal(bytes_of(b.data, prefix.size), prefix);
}

/* memcpy that accepts the empty run. */
static inline void bytes_copy(void *to, struct bytes from)
{
    if (from.size)
        memcpy(to, from.data, from.size);
}

/* A copy with a zero after its end. The caller frees it. */
static inline char *bytes_duplicate(struct bytes b)
{
    char *copy = must_alloc(b.size + 1);
    bytes_copy(copy, b);
    copy[b.size] = '\0';
    return copy;
}

#define DEFINE_LOAD_AND_STORE(bits)                                                                \
    static inline uint##bits##_t load_u##bits(const void *at)                                      \
    {                                                                                              \
        uint##bits##_t value;                                                                      \
        memcpy(&value, at, sizeof value);                                                          \
        return le##bits##toh(value);                                                               \
    }                                                                                              \
    static inline void store_u##bits(void *at, uint##bits##_t value)                               \
    {                                                                                              \
        value = htole##bits(value);                                                                \
        memcpy(at, &value, sizeof value);                                                          \
    }
DEFINE_LOAD_AND_STORE(16)
DEFINE_LOAD_AND_STORE(32)
DEFINE_LOAD_AND_STORE(64)
#undef DEFINE_LOAD_AND_STORE

#endif

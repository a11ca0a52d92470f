/* Units, small arithmetic and allocation. */
#ifndef KEEL_ENGINE_BASE_BASE_H
#define KEEL_ENGINE_BASE_BASE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "engine/base/check.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)

/* Every time and duration is a uint64_t of nanoseconds unless its name says otherwise. */
#define MICROSECOND UINT64_C(1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)
#define NEVER UINT64_MAX

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, field)                                                         \
    ((type *)(void *)((char *)(pointer)-offsetof(type, field)))
#define PRINTF_LIKE(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))

/* For what every call passes through. Inlined, a function loses its branches on constant arguments,
 * and the structs that it is given stay in registers. FLATTEN asks for the same of what a function
 * calls in its own file or in headers. */
#define HOT static inline __attribute__((always_inline))
#define FLATTEN __attribute__((flatten))

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t round_up(uint64_t value, uint64_t multiple)
{
    return (value + multiple - 1) / multiple * multiple;
}

enum { CACHE_LINE_BYTES = 64 };

/* Starts to bring an object into the cache, to be changed soon. */
static inline void prefetch(const void *object, size_t size)
{
    for (size_t at = 0; at < size; at += CACHE_LINE_BYTES)
        __builtin_prefetch((const char *)object + at, 1);
    __builtin_prefetch((const char *)object + size - 1, 1);
    __asm__ volatile(""); /* Or GCC drops a function that only prefetches, as having no effect. */
}

/* These abort when memory runs out: a crash is a failure that the cluster already survives, and
 * limits keep input from choosing a size. Release the results with free(). */
#define ALLOCATOR __attribute__((returns_nonnull, warn_unused_result))
ALLOCATOR void *must_alloc(size_t size);
ALLOCATOR void *must_calloc(size_t count, size_t size);
ALLOCATOR void *must_realloc(void *memory, size_t count, size_t size);
ALLOCATOR void *must_alloc_aligned(size_t alignment, size_t size);
ALLOCATOR char *must_strdup(const char *text);
ALLOCATOR char *must_format(const char *format, ...) PRINTF_LIKE(1);

/* For direct I/O in bulk: the kernel pins and describes a huge page as cheaply as a small one. */
#define HUGE_PAGE_BYTES (2 * MIB)
ALLOCATOR void *must_alloc_huge(size_t size);

#define NEW(type) ((type *)must_calloc(1, sizeof(type)))

/* Returns `array`, moved if need be, with room for at least `count` elements. */
ALLOCATOR void *must_grow(void *array, size_t *capacity, size_t count, size_t element_size);

#endif

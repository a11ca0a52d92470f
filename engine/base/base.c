#include "engine/base/base.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "engine/base/standard_error.h"

static void *or_abort(void *memory)
{
    if (!memory)
        standard_error_abort("keel: out of memory\n");
    return memory;
}

void *must_alloc(size_t size)
{
    return or_abort(malloc(size ? size : 1));
}

void *must_calloc(size_t count, size_t size)
{
    return or_abort(calloc(count ? count : 1, size ? size : 1));
}

void *must_realloc(void *memory, size_t count, size_t size)
{
    return or_abort(reallocarray(memory, count ? count : 1, size ? size : 1));
}

void *must_alloc_aligned(size_t alignment, size_t size)
{
    return or_abort(aligned_alloc(alignment, round_up(size ? size : 1, alignment)));
}

void *must_alloc_huge(size_t size)
{
    void *memory = must_alloc_aligned(HUGE_PAGE_BYTES, size);
    (void)madvise(memory, round_up(size, HUGE_PAGE_BYTES), MADV_HUGEPAGE); /* Only a wish. */
    return memory;
}

char *must_strdup(const char *text)
{
    return or_abort(strdup(text));
}

char *must_format(const char *format, ...)
{
    char *text = NULL;
    va_list arguments;
    va_start(arguments, format);
    const int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return or_abort(length < 0 ? NULL : text);
}

void *must_grow(void *array, size_t *capacity, size_t count, size_t element_size)
{
    if (array && count <= *capacity)
        return array;
    *capacity = max_u64(max_u64(count, 4), *capacity * 2);
    return must_realloc(array, *capacity, element_size);
}

/* Reads a JSON object of options into variables. Nothing that a user gives is ignored. */
#ifndef KEEL_RUNTIME_SDK_BINDING_OPTIONS_H
#define KEEL_RUNTIME_SDK_BINDING_OPTIONS_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"

/* The year 2262, where a signed count of nanoseconds ends. */
#define OPTION_MILLISECONDS_MAX (INT64_MAX / MILLISECOND)

/* Set one of the pointers. A variable stays as it is if its option is absent or null. A table ends
 * with an entry of zeros. */
struct option {
    const char *name;
    bool *flag;
    struct bytes *text; /* A zero follows it. */
    struct bytes *array;
    uint64_t *count;
    uint64_t *duration; /* Given in milliseconds. */
    bool endless;       /* A count or duration may be -1, which is taken as NEVER. */
    bool nonzero;       /* A given 0 is taken as 1, where the core would take it for "default". */
};

/* Texts lie in `storage`, which is emptied first, and arrays in `object`. */
int options_take(struct bytes object, const struct option *options, struct buffer *storage,
                 struct error *error);

#endif

/* Functions fail with a negative errno. Those whose failure a person must act on also fill in a
 * `struct error`, with a message that names the cause and the remedy. */
#ifndef KEEL_ENGINE_BASE_ERROR_H
#define KEEL_ENGINE_BASE_ERROR_H

#include "engine/base/base.h"

struct error {
    int code;
    char message[512];
};

/* Returns `code`, so that a caller can write `return fail(error, -EINVAL, ...)`.
 * `error` may be null, and its old message may be one of the arguments. */
int fail(struct error *error, int code, const char *format, ...) PRINTF_LIKE(3);

#endif

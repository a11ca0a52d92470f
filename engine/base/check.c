#include "engine/base/check.h"

#include <stdio.h>

#include "engine/base/standard_error.h"

void check_failed(const char *condition, const char *file, int line)
{
    char text[1024];
    (void)snprintf(text, sizeof text, "keel: bug at %.200s:%d: %.700s\n", file, line, condition);
    standard_error_abort(text);
}

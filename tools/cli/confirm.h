/* For commands that destroy something: each says what will go, and asks first on a terminal. */
#ifndef KEEL_TOOLS_CLI_CONFIRM_H
#define KEEL_TOOLS_CLI_CONFIRM_H

#include "tools/cli/flags.h"

/* clang-format off */
#define CONFIRM_FLAG(yes) {"yes", NULL, "Do not ask first, even on a terminal", .on = &(yes)}
/* clang-format on */

/* Prints "This will TEXT." on standard error, with control characters escaped. If standard input is
 * a terminal and `yes` is false, it then asks. Returns whether to go on; if not, it has said so,
 * and the command exits with 1. The wait has no limit, so do not be a member of the cluster
 * meanwhile.
 */
bool confirm(const struct command *command, bool yes, const char *format, ...) PRINTF_LIKE(3);

/* The ending of a regular noun: "%ju request%s". */
static inline const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

#endif

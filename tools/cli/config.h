/* A configuration file: lines of `flag = value`, for the flags that have no value yet.
 *
 * Letter case in keys, spaces, quotes round a value, line endings and a byte-order mark (UTF-8 or
 * UTF-16) make no difference. `#` and `;` start a comment, and [sections] are only headings. */
#ifndef KEEL_TOOLS_CLI_CONFIG_H
#define KEEL_TOOLS_CLI_CONFIG_H

#include "tools/cli/flags.h"

#define CONFIG_BYTES_MAX MIB

/* Owns the text that the flags point to. All zeros is an empty one. */
struct config {
    char **values;
    size_t count, capacity;
};

/* The message gives the file and line. Free the config even after a failure. */
int config_read(struct config *config, const char *path, struct flag *flags, struct error *error);
void config_free(struct config *config);

#endif

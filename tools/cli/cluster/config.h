/* A configuration file (engine/base/keyfile.h), whose keys are a command's flags. It sets those
 * that have no value yet. Its sections are only headings. */
#ifndef KEEL_TOOLS_CLI_CLUSTER_CONFIG_H
#define KEEL_TOOLS_CLI_CLUSTER_CONFIG_H

#include "tools/cli/flags.h"

/* Owns the text that the flags point to. All zeros is an empty one. */
struct config {
    char **values;
    size_t count, capacity;
};

/* The message gives the file and line. Free the config even after a failure. */
int config_read(struct config *config, const char *path, struct flag *flags, struct error *error);
void config_free(struct config *config);

#endif

#ifndef KEEL_TOOLS_CLI_RETENTION_H
#define KEEL_TOOLS_CLI_RETENTION_H

#include "runtime/protocol/topic_settings.h"
#include "tools/cli/command.h"

/* Reads the values of the flags `flag` and `flag`-size. Either may be null, which leaves that
 * setting out. Returns the exit code. */
int parse_retention(const struct command *command, const char *flag, const char *time,
                    const char *size, struct topic_settings *settings);

#endif

/* What the commands share that show or set how long the cluster keeps something. */
#ifndef KEEL_TOOLS_CLI_ACTORS_LIFETIME_H
#define KEEL_TOOLS_CLI_ACTORS_LIFETIME_H

#include "runtime/protocol/flow.h"
#include "tools/cli/confirm.h"
#include "tools/cli/remote.h"

/* Exits with EXIT_USAGE unless the text is a lifetime. */
uint64_t lifetime_parse(const struct command *command, const char *text);

/* Opens the remote and sends the record, whose `timeout` is the new lifetime. If that is 0, it gets
 * the present one. A shorter one must be confirmed, as doing `loss` to what is older. Returns the
 * exit code. */
int lifetime_change(const struct command *command, struct remote *remote,
                    struct flow_record *record, bool yes, const char *loss);

#endif

/* Asks a node for invocations from its history, and prints them. */
#ifndef KEEL_TOOLS_CLI_ACTORS_HISTORY_H
#define KEEL_TOOLS_CLI_ACTORS_HISTORY_H

#include "tools/cli/actors/listing.h"

/* Prints every step of a request that has ended, or fails if there is none. Returns the exit code.
 */
int history_show_request(struct remote *remote, const char *application, uint64_t request,
                         bool json);

#endif

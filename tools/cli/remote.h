/* For commands that put requests to a running cluster. */
#ifndef KEEL_TOOLS_CLI_REMOTE_H
#define KEEL_TOOLS_CLI_REMOTE_H

#include "log/client/admin.h"
#include "log/format/version.h"
#include "tools/cli/flags.h"

#define CLUSTER_DEFAULT "127.0.0.1:7400"

struct remote {
    const struct command *command;
    struct admin_options options;
    struct loop *loop;
    uint32_t version; /* The cluster version that the command needs, or 0. */
    bool quiet;       /* A request that fails is not reported. */
};

/* What every such command has in its table of flags. */
#define REMOTE_FLAGS(remote)                                                                       \
    {"cluster", "HOST:PORT,...", "Where to find the cluster", "KEEL_CLUSTER",                      \
     .text = &(remote).options.cluster},                                                           \
        {"tls", "DIR", "Credentials from `keel certs`, if it is secured", "KEEL_TLS",              \
         .text = &(remote).options.tls},                                                           \
    {                                                                                              \
        "timeout", "DURATION", "How long to wait for it", .duration = &(remote).options.timeout    \
    }

/* With the defaults, for flags_parse() to fill in. */
struct remote remote_for(const struct command *command);

/* The same for a command that an older cluster lacks. */
struct remote remote_since(const struct command *command, uint32_t version);

/* After flags_parse(). Exits if the settings are unusable. */
void remote_open(struct remote *remote);
void remote_close(struct remote *remote);

/* Appends the answer to `answer`, if that is given. Returns the exit code, and says what failed. */
int remote_ask(struct remote *remote, const struct admin_request *request, struct buffer *answer);

#endif

#include "tools/cli/remote.h"

#include <stdlib.h>

struct remote remote_for(const struct command *command)
{
    return (struct remote){.command = command, .options = {.cluster = CLUSTER_DEFAULT}};
}

struct remote remote_since(const struct command *command, uint32_t version)
{
    struct remote remote = remote_for(command);
    remote.version = version;
    return remote;
}

void remote_open(struct remote *remote)
{
    struct error error;
    if (loop_open(&(struct loop_options){0}, &remote->loop, &error) < 0)
        exit(command_failed(remote->command, "%s", error.message));
}

void remote_close(struct remote *remote)
{
    loop_close(remote->loop);
}

int remote_ask(struct remote *remote, const struct admin_request *request, struct buffer *answer)
{
    struct admin_request versioned = *request;
    versioned.version = remote->version;
    struct error error;
    if (admin_ask(remote->loop, &remote->options, &versioned, answer, &error) == 0)
        return EXIT_SUCCESS;
    return remote->quiet ? EXIT_FAILURE : command_failed(remote->command, "%s", error.message);
}

#include "tools/cli/remote.h"

#include <stdlib.h>

struct remote remote_for(const struct command *command)
{
    return (struct remote){.command = command, .options = {.cluster = CLUSTER_DEFAULT}};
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
    struct error error;
    if (admin_ask(remote->loop, &remote->options, request, answer, &error) < 0)
        return command_failed(remote->command, "%s", error.message);
    return EXIT_SUCCESS;
}

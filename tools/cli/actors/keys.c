/* keel keys keep */
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "tools/cli/actors/lifetime.h"

static int keep(const struct command *command, char **arguments)
{
    struct remote remote = remote_since(command, CLUSTER_VERSION_2);
    const char *application = NULL;
    bool yes = false;
    struct flag flags[] = {
        {"app", "NAME", "The application", .text = &application},
        CONFIRM_FLAG(yes),
        REMOTE_FLAGS(remote),
        {0},
    };
    const bool given = flags_parse(command, flags, arguments, (struct operands){.most = 1});
    if (!application || !*application || strlen(application) > FLOW_NAME_BYTES_MAX)
        return command_misused(command, "name the application with --app");
    struct flow_record record = {FLOW_KEEP_KEYS, .name = bytes_of_text(application)};
    if (given)
        record.timeout = lifetime_parse(command, arguments[0]);
    const int exit_code = lifetime_change(command, &remote, &record, yes,
                                          "forget the application's idempotency keys");
    if (exit_code == EXIT_SUCCESS)
        printf("Idempotency keys are kept for %s.\n", duration_text(record.timeout).text);
    return exit_code;
}

const struct command keys_keep_command = {
    .name = "keys keep",
    .operands = "[DURATION]",
    .summary = "Show or set how long an application's idempotency keys are kept",
    .details = "The time holds for the keys of its calls, tells and events, and for those that it\n"
               "has already. A request that repeats a forgotten key runs again.\n",
    .run = keep,
};

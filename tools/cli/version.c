#include <stdio.h>
#include <stdlib.h>

#include "tools/cli/flags.h"

static int version(const struct command *command, char **arguments)
{
    flags_parse(command, (struct flag[]){{0}}, arguments, (struct operands){0});
    puts("keel " KEEL_VERSION);
    return EXIT_SUCCESS;
}

const struct command version_command = {
    .name = "version",
    .summary = "Print the version",
    .run = version,
};

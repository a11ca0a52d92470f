/* The commands of the `keel` program. Each lives in a file of its own, and is listed in main.c. */
#ifndef KEEL_TOOLS_CLI_COMMAND_H
#define KEEL_TOOLS_CLI_COMMAND_H

#include "engine/base/error.h"

enum { EXIT_USAGE = 2 };

struct command {
    const char *name;     /* One word, or two: "log dump". */
    const char *operands; /* For the usage line: "DIR". Null if it takes none. */
    const char *summary;  /* One line, for the list of commands. */
    const char *details;  /* Optional paragraphs for its own --help, each line with its newline. */

    /* `arguments` follow the name, and end with a null. Returns the exit code. */
    int (*run)(const struct command *command, char **arguments);
};

/* Both print to standard error, and return the exit code. */
int command_failed(const struct command *command, const char *format, ...) PRINTF_LIKE(2);
int command_misused(const struct command *command, const char *format, ...) PRINTF_LIKE(2);

#endif

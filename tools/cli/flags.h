/* A command's flags, as a table that also gives its --help.
 *
 * `--name value`, `--name=value` and `-name value` are the same, as are `-` and `_` in a name. A
 * flag on the command line wins over its environment variable. */
#ifndef KEEL_TOOLS_CLI_FLAGS_H
#define KEEL_TOOLS_CLI_FLAGS_H

#include "tools/cli/command.h"

/* A table ends with an entry of zeros. Set one target; what it holds beforehand is the default. */
struct flag {
    const char *name;
    const char *value_name; /* For --help: "DIR". Null for a switch. */
    const char *help;       /* Null hides the flag. */
    const char *variable;   /* Optional: in the environment. */

    bool *on;
    const char **text;
    uint64_t *number;
    uint64_t *bytes;    /* "16MiB", "4k" or "100" */
    uint64_t *duration; /* "2s", "150ms" or "1h30m", as nanoseconds */
    unsigned *choice;   /* The place of the value in a value_name such as "sync|replicated". */

    uint64_t least, most; /* Of a number, size or duration. A `most` of 0 sets no limit. */
    bool given;           /* Set once the flag has a value from anywhere. */
    unsigned line;        /* Where a configuration file mentions it. */
};

/* How many operands a command takes. */
struct operands {
    size_t least, most;
    bool end_flags; /* The first operand starts another program's command line. */
    bool any_text;  /* After the first operand, what names no flag is an operand, dashes and all. */
};

/* Fills in the targets, and moves the operands to the front of `arguments`, with a null after them.
 * Returns their count. Exits after --help, and with EXIT_USAGE after a mistake. */
size_t flags_parse(const struct command *command, struct flag *flags, char **arguments,
                   struct operands operands);

/* Prints `name = value` for each flag that was given. */
void flags_print_given(const struct flag *flags);

/* Null if there is none. Letter case does not matter. */
struct flag *flags_find(struct flag *flags, const char *name, size_t name_size);

/* The visible flag whose name is most like `name`, or null if there is none. */
const struct flag *flags_nearest(const struct flag *flags, const char *name, size_t name_size);

/* Sets the target from text, which must outlive it. The message says what was expected. */
int flag_set(struct flag *flag, const char *value, struct error *error);

#endif

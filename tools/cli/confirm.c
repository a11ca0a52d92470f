#include "tools/cli/confirm.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#include "engine/base/utf8.h"

static bool agrees(void)
{
    char line[64], word[sizeof line];
    return fgets(line, sizeof line, stdin) && sscanf(line, "%63s", word) == 1 &&
           (strcasecmp(word, "y") == 0 || strcasecmp(word, "yes") == 0);
}

bool confirm(const struct command *command, bool yes, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text;
    CHECK(vasprintf(&text, format, arguments) >= 0);
    va_end(arguments);
    struct buffer effect = {0};
    put_printable(&effect, bytes_of_text(text));
    free(text);

    /* The question must be seen even if standard error is redirected. */
    const bool asks = !yes && isatty(STDIN_FILENO);
    fflush(stdout);
    dprintf(asks && !isatty(STDERR_FILENO) ? STDIN_FILENO : STDERR_FILENO, "This will %s.\n%s",
            buffer_text(&effect), asks ? "Go on? [y/N] " : "");
    buffer_free(&effect);
    if (!asks || agrees())
        return true;
    command_failed(command, "cancelled; nothing has changed");
    return false;
}

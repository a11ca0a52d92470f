/* The files of page/, which embed.py puts in the program. */
#ifndef KEEL_RUNTIME_NODE_CONSOLE_FILES_H
#define KEEL_RUNTIME_NODE_CONSOLE_FILES_H

#include "engine/base/bytes.h"

struct console_file {
    const char *path, *content_type;
    struct bytes content;
};

extern const struct console_file console_files[]; /* Ends with a null path. */

#endif

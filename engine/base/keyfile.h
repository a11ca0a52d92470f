/* A file that people write: lines of `key = value`, under optional [sections].
 *
 * Spaces, quotes round a value, line endings and a byte-order mark make no difference. The file
 * must be UTF-8. A `#` or `;` at the start of a line or after a space starts a comment. */
#ifndef KEEL_ENGINE_BASE_KEYFILE_H
#define KEEL_ENGINE_BASE_KEYFILE_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"

#define KEYFILE_BYTES_MAX MIB
enum { KEYFILE_SECTION_MAX = 48 }; /* inih cuts longer names short, so they are refused. */

/* Valid during the call. */
struct keyfile_entry {
    const char *section; /* Empty before the first. */
    const char *key, *value;
    unsigned line;
};

/* Blocks. Stops at the first failure, of the file or of `visit`, and puts the path and the line
 * before its message. */
int keyfile_read(const char *path,
                 int (*visit)(void *context, const struct keyfile_entry *entry,
                              struct error *error),
                 void *context, struct error *error);

/* Fills an empty buffer with a whole file, less any byte-order mark. Fails unless it is UTF-8.
 * Blocks. */
int keyfile_read_text(const char *path, struct buffer *text, struct error *error);

/* The same, but a file that does not exist reads as empty, and leaves `error` as it was. */
int keyfile_read_optional(const char *path, struct buffer *text, struct error *error);

#endif

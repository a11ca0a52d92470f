/* A backup file: the pieces of an export (log/storage/format/piece.h), which carry their own
 * checksums, order and end.
 *
 *    0  8    "KEEL-BAK"
 *    8  u32  version
 *   12       pieces, each a u32 size and that many bytes */
#ifndef KEEL_TOOLS_CLI_CLUSTER_ARCHIVE_H
#define KEEL_TOOLS_CLI_CLUSTER_ARCHIVE_H

#include <stdio.h>

#include "engine/base/buffer.h"
#include "engine/base/error.h"

struct archive {
    const char *path; /* Borrowed. */
    char *draft_path; /* While it is written. */
    FILE *file;
    uint64_t offset;
    uint64_t size; /* While it is read; 0 for a pipe. */
};

/* Writes beside `path`, so that an earlier backup there stays until this one is whole. Close the
 * archive whatever the result. */
int archive_create(struct archive *archive, const char *path, struct error *error);

/* The `first` piece discards any before it. */
int archive_put(struct archive *archive, struct bytes piece, bool first, struct error *error);

/* Makes it durable under its name. */
int archive_commit(struct archive *archive, struct error *error);

int archive_open(struct archive *archive, const char *path, struct error *error);

/* Replaces the contents of `piece`. The end of the file is an error. */
int archive_take(struct archive *archive, struct buffer *piece, struct error *error);

/* Removes a file that was not committed. */
void archive_close(struct archive *archive);

#endif

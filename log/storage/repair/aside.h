/* Keeps the bytes that recovery takes out of the log, in numbered subdirectories that the store
 * never reads. All of it blocks. */
#ifndef KEEL_LOG_STORAGE_REPAIR_ASIDE_H
#define KEEL_LOG_STORAGE_REPAIR_ASIDE_H

#include "log/storage/directory.h"

enum aside_kind {
    ASIDE_TORN,     /* torn-N: a last write that is incomplete or damaged. */
    ASIDE_DAMAGED,  /* damaged-N: what a node gave up, to get it again from its peers. */
    ASIDE_SALVAGED, /* salvaged-N: what an operator gave up. */
};

struct aside {
    struct directory *directory;
    char *path;
};

/* Makes the next subdirectory of its kind. If the node has `healed` since the earlier ones were
 * made, they hold no last copy of anything, and the oldest go. Close it whatever the result. */
int aside_open(struct aside *aside, struct directory *directory, enum aside_kind kind, bool healed);

/* Makes what it holds durable. */
int aside_close(struct aside *aside);

/* Copies part of a file, as far as that exists. What cannot be read is left as zeros. */
int aside_copy(const struct aside *aside, struct dir_entry entry, uint64_t from, uint64_t to);

/* Moves every segment and checkpoint there, with copies of the manifests. */
int aside_move_all(const struct aside *aside);

#endif

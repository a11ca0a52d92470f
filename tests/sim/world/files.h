/* The system calls on a simulated file system, each carried out at once and without faults. */
#ifndef KEEL_TESTS_SIM_WORLD_FILES_H
#define KEEL_TESTS_SIM_WORLD_FILES_H

#include "tests/sim/world/volume.h"

struct open_file {
    struct inode *inode; /* Null: the number is free. */
    char *path;          /* As opened or last renamed. */
    unsigned flags;
    bool holds_lock;
};

struct files {
    struct volume volume;
    struct open_file *open;
    size_t open_count, open_capacity;
    uint64_t capacity_bytes;
    uint64_t stamp; /* Counts changes. */
};

void files_init(struct files *files);
void files_free(struct files *files);
void files_close_all(struct files *files);

/* Null if the operation names no file that is open. */
struct open_file *files_lookup(const struct files *files, const struct file_op *op);

/* A sync vouches for the changes up to `submitted`, an earlier value of `stamp`. */
int64_t files_perform(struct files *files, const struct file_op *op, uint64_t submitted);

/* The first `size` bytes of a write, into the cache alone. */
int64_t files_write_cache(struct files *files, const struct file_op *op, uint64_t size);

#endif

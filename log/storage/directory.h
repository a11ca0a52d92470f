/* The data directory: the names of its files, its lock, and blocking operations on it. */
#ifndef KEEL_LOG_STORAGE_DIRECTORY_H
#define KEEL_LOG_STORAGE_DIRECTORY_H

#include "engine/io/file.h"

enum entry_kind {
    ENTRY_SEGMENT,    /* 000000000007.segment */
    ENTRY_CHECKPOINT, /* 000000000008.checkpoint */
    ENTRY_INDEX,      /* 000000000007.index, for the segment of that number */
    ENTRY_MANIFEST,   /* manifest.0 and manifest.1 */
    ENTRY_RESERVE,    /* keel.reserve */
    ENTRY_LOCK,       /* keel.lock */
    ENTRY_DIRECTORY,  /* The directory itself. */
};

struct dir_entry {
    enum entry_kind kind;
    uint64_t number;
};

struct entry_name {
    char text[40];
};

struct entry_name entry_name(struct dir_entry entry);

struct directory {
    struct loop *loop;
    char *path;
    int file, lock;

    /* The segments, checkpoints and indexes that were there at the opening, by number. */
    struct dir_entry *found;
    size_t found_count;
    uint64_t next_number; /* For a segment or a checkpoint. */
};

/* Makes the directory if need be, and waits up to `patience` for its lock. Close it whatever the
 * result. */
int directory_open(struct directory *directory, struct loop *loop, const char *path,
                   uint64_t patience, struct error *error);

/* The same without changing anything, or keeping the lock. */
int directory_inspect(struct directory *directory, struct loop *loop, const char *path,
                      bool *in_use, struct error *error);

void directory_close(struct directory *directory);

/* The entry's index in `found`, or `found_count` if it is not there. */
size_t directory_find(const struct directory *directory, struct dir_entry entry);

/* The caller frees it. */
char *directory_path(const struct directory *directory, struct dir_entry entry);

/* Returns the file, or a negative errno. */
int directory_open_file(const struct directory *directory, struct dir_entry entry, unsigned flags);

/* Sets `*file` to -1. Does nothing if it is negative already. */
void directory_close_file(const struct directory *directory, int *file);

/* Runs a FILE_READ. An -EIO that happens twice is a bad sector, or a file system that has found a
 * wrong checksum of its own. That is damage, so the result is then -EBADMSG. */
int64_t directory_read_now(struct loop *loop, struct file_op read);

/* Replaces the contents of `into` with `size` bytes, or fewer if the file ends. */
int directory_read(const struct directory *directory, int file, uint64_t offset, size_t size,
                   struct buffer *into);

/* Makes sure that what is read from the file next is on the medium. A killed process leaves pages
 * that are not there yet (L8), and a failed sync leaves clean ones that never will be (L4). */
int directory_distrust_cache(const struct directory *directory, int file);

int directory_sync(const struct directory *directory, struct error *error);

/* Makes the directory's own name durable. */
int directory_sync_parents(const struct directory *directory, struct error *error);

/* The first describes a failed operation and returns its code. The second describes damage and
 * returns -EBADMSG. */
int directory_error(const struct directory *directory, struct error *error, int64_t code,
                    const char *verb, struct dir_entry entry);
int directory_damage(const struct directory *directory, struct error *error, struct dir_entry entry,
                     uint64_t offset, const char *what);

#endif

/* Files and directories. Every operation is a `struct file_op`, run in the background or at once.
 */
#ifndef KEEL_ENGINE_IO_FILE_H
#define KEEL_ENGINE_IO_FILE_H

#include "engine/base/rope.h"
#include "engine/io/loop.h"

/* Memory, offsets and sizes of FILE_DIRECT transfers are multiples of this. */
enum { FILE_BLOCK_BYTES = 4096 };

enum file_flags {
    FILE_WRITABLE = 1 << 0,
    FILE_CREATE = 1 << 1,    /* Private to its owner. */
    FILE_EXCLUSIVE = 1 << 2, /* With FILE_CREATE: -EEXIST if it is there. */
    FILE_DIRECT = 1 << 3,    /* Bypass the page cache, if the file system can. */
    FILE_DURABLE = 1 << 4,   /* A write completes only once it is on stable storage. */
    FILE_DIRECTORY = 1 << 5, /* To sync it, which makes its creations and renames durable. */
};

/* Each kind with the fields that it uses, and its result if that is not 0. */
enum file_op_kind {
    FILE_OPEN,           /* path, flags: the file */
    FILE_CLOSE,          /* file */
    FILE_READ,           /* file, offset, into, size: bytes read, fewer only at the file's end */
    FILE_WRITE,          /* file, offset, from, size: `size`; short writes are continued */
    FILE_SYNC,           /* file; vouches for the writes that completed before it was submitted */
    FILE_ALLOCATE,       /* file, offset, size */
    FILE_TRUNCATE,       /* file, size */
    FILE_SIZE,           /* file: its size */
    FILE_LOCK,           /* file: -EWOULDBLOCK if it is held; lasts until the file closes */
    FILE_UNCACHE,        /* file, offset, size (0: to the end); drops clean cached pages */
    FILE_RENAME,         /* path, new_path */
    FILE_REMOVE,         /* path */
    FILE_MAKE_DIRECTORY, /* path */
    FILE_LIST,           /* path, names: appends each name with a zero after it, in any order */
    FILE_SPACE,          /* path: bytes free on its file system */
};

struct file_op {
    enum file_op_kind kind;
    int file;
    unsigned flags;
    const char *path, *new_path;
    uint64_t offset, size;
    union {
        void *into;
        const void *from;
        struct buffer *names;
    };
    const struct rope *rope; /* A write by file_execute() may have this in place of `from`. */
    void (*done)(struct file_op *op, int64_t result); /* A negative result is an errno. */

    /* The engine's. Zero at first. */
    bool pending;
    uint64_t progress;
    int64_t result;
    struct list link;
    void *backend;
};

/* Runs the operation in the background. It and all that it points to stay untouched until `done`.
 * Operations in flight together may take effect and complete in any order. */
void file_submit(struct loop *loop, struct file_op *op);

/* Runs it now, blocking: for start-up, tools, and writes that only reach the page cache. */
int64_t file_execute(struct loop *loop, struct file_op op);

/* Blocks until the operation, if pending, is over. Its `done` is not called, nor is any other
 * callback, but `result` is set. This is what lets every owner of files close synchronously. */
void file_settle(struct loop *loop, struct file_op *op);

/* Differs after every boot of the machine, which is how a node knows that its page cache died. */
uint64_t file_boot_id(struct loop *loop);

#endif

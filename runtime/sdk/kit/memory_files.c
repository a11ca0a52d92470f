#include "runtime/sdk/kit/memory_files.h"

#include <errno.h>
#include <stdlib.h>

#define SPACE_BYTES (1024 * GIB) /* Said to be free, so that the node never makes room. */

/* A slot is unused once it has no path and is not open. */
struct memory_file {
    char *path;
    unsigned opens;
    uint64_t size;
    struct buffer written; /* Zeros follow it, up to `size`. */
};

static struct memory_file *find(const struct memory_files *files, const char *path)
{
    for (size_t i = 0; i < files->count; i++)
        if (files->at[i].path && strcmp(files->at[i].path, path) == 0)
            return &files->at[i];
    return NULL;
}

static struct memory_file *create(struct memory_files *files, const char *path)
{
    size_t slot = 0;
    while (slot < files->count && (files->at[slot].path || files->at[slot].opens))
        slot++;
    if (slot == files->count)
        files->at = must_grow(files->at, &files->capacity, ++files->count, sizeof *files->at);
    files->at[slot] = (struct memory_file){.path = must_strdup(path)};
    return &files->at[slot];
}

static void release_if_unused(struct memory_file *file)
{
    if (!file->path && !file->opens)
        buffer_free(&file->written);
}

static int64_t open_file(struct memory_files *files, const struct file_op *op)
{
    struct memory_file *file = find(files, op->path);
    if (file && (op->flags & FILE_EXCLUSIVE))
        return -EEXIST;
    if (!file && !(op->flags & (FILE_CREATE | FILE_DIRECTORY)))
        return -ENOENT;
    if (!file)
        file = create(files, op->path);
    file->opens++;
    return file - files->at;
}

static int64_t remove_file(struct memory_file *file)
{
    if (!file)
        return -ENOENT;
    free(file->path);
    file->path = NULL;
    release_if_unused(file);
    return 0;
}

static int64_t rename_file(struct memory_files *files, const struct file_op *op)
{
    struct memory_file *file = find(files, op->path), *replaced = find(files, op->new_path);
    if (!file)
        return -ENOENT;
    if (replaced != file)
        remove_file(replaced);
    free(file->path);
    file->path = must_strdup(op->new_path);
    return 0;
}

static int64_t list(const struct memory_files *files, const struct file_op *op)
{
    const size_t length = strlen(op->path);
    for (size_t i = 0; i < files->count; i++) {
        const char *path = files->at[i].path;
        if (path && strncmp(path, op->path, length) == 0 && path[length] == '/' &&
            !strchr(path + length + 1, '/')) {
            put_text(op->names, path + length + 1);
            put_u8(op->names, 0);
        }
    }
    return 0;
}

static int64_t read_file(const struct memory_file *file, const struct file_op *op)
{
    const uint64_t size = min_u64(op->size, file->size - min_u64(op->offset, file->size));
    memset(op->into, 0, size);
    if (op->offset < file->written.size)
        memcpy(op->into, file->written.data + op->offset,
               min_u64(size, file->written.size - op->offset));
    return (int64_t)size;
}

static uint64_t write_at(struct memory_file *file, uint64_t offset, struct bytes bytes)
{
    const uint64_t end = offset + bytes.size;
    const uint64_t growth = end - min_u64(end, file->written.size);
    memset(buffer_extend(&file->written, growth), 0, growth);
    bytes_copy(file->written.data + offset, bytes);
    file->size = max_u64(file->size, end);
    return end;
}

static int64_t write_file(struct memory_file *file, const struct file_op *op)
{
    uint64_t at = op->offset;
    struct iovec piece;
    if (!op->rope)
        at = write_at(file, at, bytes_of(op->from, op->size));
    while (op->rope && rope_pieces(op->rope, at - op->offset, &piece, 1))
        at = write_at(file, at, bytes_of(piece.iov_base, piece.iov_len));
    return (int64_t)(at - op->offset);
}

static int64_t execute_on_file(struct memory_file *file, const struct file_op *op)
{
    switch (op->kind) {
    case FILE_CLOSE:
        file->opens--;
        release_if_unused(file);
        return 0;
    case FILE_READ:
        return read_file(file, op);
    case FILE_WRITE:
        return write_file(file, op);
    case FILE_ALLOCATE:
        file->size = max_u64(file->size, op->offset + op->size);
        return 0;
    case FILE_TRUNCATE:
        file->size = op->size;
        file->written.size = min_u64(file->written.size, op->size);
        return 0;
    case FILE_SIZE:
        return (int64_t)file->size;
    default: /* There is nothing to sync, lock or uncache. */
        return 0;
    }
}

int64_t memory_files_execute(struct memory_files *files, const struct file_op *op)
{
    switch (op->kind) {
    case FILE_OPEN:
        return open_file(files, op);
    case FILE_RENAME:
        return rename_file(files, op);
    case FILE_REMOVE:
        return remove_file(find(files, op->path));
    case FILE_MAKE_DIRECTORY:
        return 0;
    case FILE_LIST:
        return list(files, op);
    case FILE_SPACE:
        return SPACE_BYTES;
    default:
        CHECK(op->file >= 0 && (size_t)op->file < files->count && files->at[op->file].opens);
        return execute_on_file(&files->at[op->file], op);
    }
}

void memory_files_free(struct memory_files *files)
{
    for (size_t i = 0; i < files->count; i++) {
        free(files->at[i].path);
        buffer_free(&files->at[i].written);
    }
    free(files->at);
}

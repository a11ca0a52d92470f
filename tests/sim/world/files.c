#include "tests/sim/world/files.h"

#include <errno.h>
#include <stdlib.h>

enum { FIRST_FILE = 3 };

void files_init(struct files *files)
{
    *files = (struct files){.capacity_bytes = DISK_CAPACITY_DEFAULT};
    volume_init(&files->volume);
}

static void close_file(struct open_file *file)
{
    if (file->holds_lock)
        file->inode->locked = false;
    file->inode->opens--;
    inode_release(file->inode);
    free(file->path);
    *file = (struct open_file){0};
}

void files_close_all(struct files *files)
{
    for (size_t i = 0; i < files->open_count; i++)
        if (files->open[i].inode)
            close_file(&files->open[i]);
}

void files_free(struct files *files)
{
    files_close_all(files);
    free(files->open);
    volume_free(&files->volume);
}

static bool takes_path(enum file_op_kind kind)
{
    return kind == FILE_OPEN || kind == FILE_RENAME || kind == FILE_REMOVE ||
           kind == FILE_MAKE_DIRECTORY || kind == FILE_LIST || kind == FILE_SPACE;
}

struct open_file *files_lookup(const struct files *files, const struct file_op *op)
{
    if (takes_path(op->kind) || op->file < FIRST_FILE)
        return NULL;
    const size_t slot = (size_t)op->file - FIRST_FILE;
    return slot < files->open_count && files->open[slot].inode ? &files->open[slot] : NULL;
}

static uint64_t free_bytes(const struct files *files)
{
    return files->capacity_bytes - min_u64(volume_used(&files->volume), files->capacity_bytes);
}

static int64_t open_file(struct files *files, const struct file_op *op, struct place *place)
{
    if (place->inode && (op->flags & FILE_CREATE) && (op->flags & FILE_EXCLUSIVE))
        return -EEXIST;
    if (!place->inode && !(op->flags & FILE_CREATE))
        return -ENOENT;
    if (!place->inode)
        place->inode = volume_create(&files->volume, place, false, ++files->stamp);
    if ((op->flags & FILE_DIRECTORY) && !place->inode->is_directory)
        return -ENOTDIR;
    if ((op->flags & FILE_WRITABLE) && place->inode->is_directory)
        return -EISDIR;

    size_t slot = 0;
    while (slot < files->open_count && files->open[slot].inode)
        slot++;
    if (slot == files->open_count)
        files->open =
            must_grow(files->open, &files->open_capacity, ++files->open_count, sizeof *files->open);
    files->open[slot] = (struct open_file){
        .inode = inode_hold(place->inode), .path = must_strdup(op->path), .flags = op->flags};
    place->inode->opens++;
    return (int64_t)slot + FIRST_FILE;
}

static int64_t rename_file(struct files *files, const struct file_op *op, const struct place *from)
{
    struct place to;
    const int status = volume_find(&files->volume, op->new_path, &to);
    if (status < 0)
        return status;
    if (to.inode && to.inode->live.count)
        return -ENOTEMPTY;
    for (size_t i = 0; i < files->open_count; i++) {
        if (files->open[i].inode == from->inode) {
            free(files->open[i].path);
            files->open[i].path = must_strdup(op->new_path);
        }
    }
    volume_rename(&files->volume, from, &to, ++files->stamp);
    return 0;
}

static int64_t list_directory(const struct inode *directory, struct buffer *names)
{
    if (!directory->is_directory)
        return -ENOTDIR;
    /* Backwards, so that a caller who counts on sorted names is found out. */
    for (size_t i = directory->live.count; i-- > 0;) {
        put_text(names, directory->live.items[i].name);
        put_u8(names, 0);
    }
    return 0;
}

static int64_t perform_on_path(struct files *files, const struct file_op *op)
{
    struct place place;
    const int status = volume_find(&files->volume, op->path, &place);
    if (status < 0)
        return status;
    if (op->kind == FILE_OPEN)
        return open_file(files, op, &place);
    if (op->kind == FILE_MAKE_DIRECTORY) {
        if (place.inode)
            return -EEXIST;
        volume_create(&files->volume, &place, true, ++files->stamp);
        return 0;
    }
    if (!place.inode)
        return -ENOENT;
    switch (op->kind) {
    case FILE_RENAME:
        return rename_file(files, op, &place);
    case FILE_REMOVE:
        if (place.inode->live.count)
            return -ENOTEMPTY;
        volume_remove(&files->volume, &place, ++files->stamp);
        return 0;
    case FILE_LIST:
        return list_directory(place.inode, op->names);
    case FILE_SPACE:
        return (int64_t)free_bytes(files);
    default:
        UNREACHABLE();
    }
}

static bool misaligned(const struct open_file *file, const struct file_op *op)
{
    return (file->flags & FILE_DIRECT) &&
           ((uintptr_t)op->from | op->offset | op->size) % FILE_BLOCK_BYTES != 0;
}

/* How much of the range the disk has room for. */
static uint64_t fitting(const struct files *files, const struct content *content, uint64_t offset,
                        uint64_t size)
{
    if (offset + size <= content->size)
        return size;
    const uint64_t limit = content->size + free_bytes(files);
    if (offset + size <= limit)
        return size;
    return limit > offset ? (limit - offset) / FILE_BLOCK_BYTES * FILE_BLOCK_BYTES : 0;
}

int64_t files_write_cache(struct files *files, const struct file_op *op, uint64_t size)
{
    const struct open_file *file = files_lookup(files, op);
    if (!file || !(file->flags & FILE_WRITABLE))
        return -EBADF;
    if (misaligned(file, op))
        return -EINVAL;
    struct content *content = &file->inode->content;
    const uint64_t written = fitting(files, content, op->offset, size);
    content_write(content, op->offset, bytes_of(op->from, written), ++files->stamp);
    return written == size ? (int64_t)size : -ENOSPC;
}

static int64_t resize_file(struct files *files, const struct open_file *file, uint64_t size)
{
    if (!(file->flags & FILE_WRITABLE))
        return -EBADF;
    if (fitting(files, &file->inode->content, 0, size) < size)
        return -ENOSPC;
    content_resize(&file->inode->content, size);
    return 0;
}

static int64_t perform_on_file(struct files *files, const struct file_op *op,
                               struct open_file *file, uint64_t submitted)
{
    struct content *content = &file->inode->content;
    switch (op->kind) {
    case FILE_CLOSE:
        close_file(file);
        return 0;
    case FILE_READ:
        if (file->inode->is_directory)
            return -EISDIR;
        if (misaligned(file, op))
            return -EINVAL;
        return (int64_t)content_read(content, op->offset, op->into, op->size,
                                     file->flags & FILE_DIRECT);
    case FILE_WRITE: {
        const int64_t result = files_write_cache(files, op, op->size);
        if (result > 0 && (file->flags & FILE_DURABLE))
            content_sync(content, op->offset, op->offset + op->size, files->stamp);
        return result;
    }
    case FILE_SYNC:
        if (file->inode->is_directory)
            volume_sync(&files->volume, file->inode, submitted);
        else
            content_sync(content, 0, UINT64_MAX, submitted);
        return 0;
    case FILE_ALLOCATE:
        return resize_file(files, file, max_u64(content->size, op->offset + op->size));
    case FILE_TRUNCATE:
        return resize_file(files, file, op->size);
    case FILE_SIZE:
        return (int64_t)content->size;
    case FILE_LOCK:
        if (file->inode->locked && !file->holds_lock)
            return -EWOULDBLOCK;
        file->inode->locked = file->holds_lock = true;
        return 0;
    case FILE_UNCACHE:
        content_uncache(content, op->offset, op->size ? op->offset + op->size : UINT64_MAX);
        return 0;
    default:
        UNREACHABLE();
    }
}

int64_t files_perform(struct files *files, const struct file_op *op, uint64_t submitted)
{
    if (takes_path(op->kind))
        return perform_on_path(files, op);
    struct open_file *file = files_lookup(files, op);
    return file ? perform_on_file(files, op, file, submitted) : -EBADF;
}

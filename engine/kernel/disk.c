#include "engine/kernel/disk.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

enum { WRITE_PIECES_MAX = 64 };

static int64_t or_errno(int64_t result)
{
    return result < 0 ? -errno : result;
}

size_t disk_step_bytes(const struct file_op *op)
{
    return min_u64(op->size - op->progress, GIB);
}

static int64_t attempt(const struct file_op *op)
{
    if (op->kind == FILE_SYNC)
        return or_errno(fdatasync(op->file));
    if (op->size == 0)
        return 0;
    const off_t offset = (off_t)(op->offset + op->progress);
    const size_t size = disk_step_bytes(op);
    if (op->kind == FILE_READ)
        return or_errno(pread(op->file, (char *)op->into + op->progress, size, offset));
    if (op->rope) {
        struct iovec pieces[WRITE_PIECES_MAX];
        const size_t count = rope_pieces(op->rope, op->progress, pieces, COUNT_OF(pieces));
        return or_errno(pwritev(op->file, pieces, (int)count, offset));
    }
    return or_errno(pwrite(op->file, (const char *)op->from + op->progress, size, offset));
}

/* A disk whose sectors are larger than FILE_BLOCK_BYTES refuses direct transfers. The file then
 * goes through the page cache for good, and durable writes stay durable. */
static int64_t attempt_through_cache(const struct file_op *op)
{
    (void)fcntl(op->file, F_SETFL, 0);
    return attempt(op);
}

bool disk_advance(struct file_op *op, int64_t outcome)
{
    /* io_uring could not start a worker, so the operation never ran. Blocking is better than
     * failing. */
    if (outcome == -ECANCELED || outcome == -EAGAIN)
        outcome = attempt(op);
    /* A direct read that stopped inside a block met the file's end, and some file systems refuse
     * the unaligned attempt that would confirm it. */
    if (outcome == -EINVAL && op->kind == FILE_READ && op->progress % FILE_BLOCK_BYTES)
        outcome = 0;
    if (outcome == -EINVAL && op->kind != FILE_SYNC)
        outcome = attempt_through_cache(op);
    if (outcome == -EINTR || (outcome == -EAGAIN && op->kind != FILE_SYNC))
        return false;
    if (outcome < 0 || op->kind == FILE_SYNC) {
        op->result = outcome;
        return true;
    }
    op->progress += (uint64_t)outcome;
    if (outcome > 0 && op->progress < op->size)
        return false;
    op->result = op->kind == FILE_WRITE && op->progress < op->size ? -EIO : (int64_t)op->progress;
    return true;
}

static int64_t transfer(struct file_op *op)
{
    while (!disk_advance(op, attempt(op))) {
    }
    return op->result;
}

static int64_t open_file(const struct file_op *op)
{
    int flags = O_CLOEXEC | (op->flags & FILE_WRITABLE ? O_RDWR : O_RDONLY);
    flags |= op->flags & FILE_CREATE ? O_CREAT : 0;
    flags |= op->flags & FILE_EXCLUSIVE ? O_EXCL : 0;
    flags |= op->flags & FILE_DURABLE ? O_DSYNC : 0;
    flags |= op->flags & FILE_DIRECTORY ? O_DIRECTORY : 0;
    const int file = open(op->path, flags, S_IRUSR | S_IWUSR);
    if (file < 0)
        return -errno;
    /* Asked for afterwards: where it is not supported, open() creates the file and then fails. */
    if (op->flags & FILE_DIRECT)
        (void)fcntl(file, F_SETFL, O_DIRECT);
    return file;
}

static int64_t file_size(int file)
{
    struct stat status;
    return fstat(file, &status) < 0 ? -errno : status.st_size;
}

static int64_t allocate(const struct file_op *op)
{
    if (op->size == 0 || fallocate(op->file, 0, (off_t)op->offset, (off_t)op->size) == 0)
        return 0;
    if (errno != EOPNOTSUPP)
        return -errno;
    /* This file system cannot reserve space, but the file still gets its size. */
    const int64_t size = file_size(op->file);
    const int64_t end = (int64_t)(op->offset + op->size);
    if (size < 0)
        return size;
    return size < end ? or_errno(ftruncate(op->file, end)) : 0;
}

static int64_t list_names(const struct file_op *op)
{
    DIR *directory = opendir(op->path);
    if (!directory)
        return -errno;
    for (;;) {
        errno = 0;
        const struct dirent *entry = readdir(directory);
        if (!entry)
            break;
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            put_bytes(op->names, bytes_of(entry->d_name, strlen(entry->d_name) + 1));
    }
    const int status = -errno;
    closedir(directory);
    return status;
}

static int64_t free_space(const char *path)
{
    struct statvfs status;
    return statvfs(path, &status) < 0 ? -errno : (int64_t)(status.f_bavail * status.f_frsize);
}

static int64_t execute_once(struct file_op *op)
{
    switch (op->kind) {
    case FILE_OPEN:
        return open_file(op);
    case FILE_CLOSE:
        return close(op->file) < 0 && errno != EINTR ? -errno : 0; /* Closed even so. */
    case FILE_READ:
    case FILE_WRITE:
    case FILE_SYNC:
        return transfer(op);
    case FILE_ALLOCATE:
        return allocate(op);
    case FILE_TRUNCATE:
        return or_errno(ftruncate(op->file, (off_t)op->size));
    case FILE_SIZE:
        return file_size(op->file);
    case FILE_LOCK:
        return or_errno(flock(op->file, LOCK_EX | LOCK_NB));
    case FILE_UNCACHE:
        return -posix_fadvise(op->file, (off_t)op->offset, (off_t)op->size, POSIX_FADV_DONTNEED);
    case FILE_RENAME:
        return or_errno(rename(op->path, op->new_path));
    case FILE_REMOVE:
        return or_errno(remove(op->path));
    case FILE_MAKE_DIRECTORY:
        return or_errno(mkdir(op->path, S_IRWXU));
    case FILE_LIST:
        return list_names(op);
    case FILE_SPACE:
        return free_space(op->path);
    }
    UNREACHABLE();
}

int64_t disk_execute(struct backend *backend, struct file_op *op)
{
    do
        op->result = execute_once(op);
    while (op->result == -EINTR);
    return op->result;
}

struct disk_job {
    struct pool_job job;
    struct file_op *op;
};

static void run_job(struct pool_job *job)
{
    disk_execute(NULL, CONTAINER_OF(job, struct disk_job, job)->op);
}

static void job_done(struct pool_job *job)
{
    struct file_op *op = CONTAINER_OF(job, struct disk_job, job)->op;
    file_completed(op, op->result);
}

void disk_submit(struct backend *backend, struct file_op *op)
{
    struct disk_job *job = NEW(struct disk_job);
    *job = (struct disk_job){.job = {.run = run_job, .done = job_done}, .op = op};
    op->backend = &job->job;
    pool_submit(kernel_of(backend)->file_pool, &job->job);
}

void disk_settle(struct backend *backend, struct file_op *op)
{
    pool_settle(kernel_of(backend)->file_pool, op->backend);
}

#include "log/storage/directory.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define LOCK_RETRY_INTERVAL (5 * MILLISECOND)

enum { NUMBER_DIGITS_MAX = 18 };

struct entry_name entry_name(struct dir_entry entry)
{
    struct entry_name name = {0};
    switch (entry.kind) {
    case ENTRY_SEGMENT:
        snprintf(name.text, sizeof name.text, "%012" PRIu64 ".segment", entry.number);
        break;
    case ENTRY_CHECKPOINT:
        snprintf(name.text, sizeof name.text, "%012" PRIu64 ".checkpoint", entry.number);
        break;
    case ENTRY_INDEX:
        snprintf(name.text, sizeof name.text, "%012" PRIu64 ".index", entry.number);
        break;
    case ENTRY_MANIFEST:
        snprintf(name.text, sizeof name.text, "manifest.%" PRIu64, entry.number);
        break;
    case ENTRY_RESERVE:
        return (struct entry_name){"keel.reserve"};
    case ENTRY_LOCK:
        return (struct entry_name){"keel.lock"};
    case ENTRY_DIRECTORY:
        break;
    }
    return name;
}

/* True only for exactly a name that the store would give, so that it never touches other files. */
static bool parse_name(const char *name, struct dir_entry *entry)
{
    if (strspn(name, "0123456789") > NUMBER_DIGITS_MAX)
        return false;
    *entry = (struct dir_entry){ENTRY_SEGMENT, strtoull(name, NULL, 10)};
    while (entry->kind <= ENTRY_INDEX && strcmp(name, entry_name(*entry).text) != 0)
        entry->kind++;
    return entry->kind <= ENTRY_INDEX;
}

char *directory_path(const struct directory *directory, struct dir_entry entry)
{
    if (entry.kind == ENTRY_DIRECTORY)
        return must_strdup(directory->path);
    return must_format("%s/%s", directory->path, entry_name(entry).text);
}

static const char *remedy_for(int64_t code)
{
    switch (code) {
    case -ENOSPC:
    case -EDQUOT:
        return "; free some space on that disk";
    case -EACCES:
    case -EPERM:
    case -EROFS:
        return "; check its owner and permissions, or choose another directory";
    case -ENOTDIR:
        return "; the data directory must be a directory";
    case -EMFILE:
        return "; raise the limit on open files";
    case -EIO:
        return "; check the disk";
    default:
        return "";
    }
}

int directory_error(const struct directory *directory, struct error *error, int64_t code,
                    const char *verb, struct dir_entry entry)
{
    char *path = directory_path(directory, entry);
    const char *cause = code == -EBADMSG ? "the disk reports it as damaged" : strerror((int)-code);
    fail(error, (int)code, "cannot %s %s: %s%s", verb, path, cause, remedy_for(code));
    free(path);
    return (int)code;
}

int directory_damage(const struct directory *directory, struct error *error, struct dir_entry entry,
                     uint64_t offset, const char *what)
{
    char *path = directory_path(directory, entry);
    fail(error, -EBADMSG, "%s is damaged at offset %" PRIu64 ": %s", path, offset, what);
    free(path);
    return -EBADMSG;
}

static int own_error(const struct directory *directory, struct error *error, int64_t code,
                     const char *verb)
{
    return directory_error(directory, error, code, verb,
                           (struct dir_entry){.kind = ENTRY_DIRECTORY});
}

static int on_file(const struct directory *directory, enum file_op_kind kind, int file)
{
    return (int)file_execute(directory->loop, (struct file_op){.kind = kind, .file = file});
}

static int on_path(const struct directory *directory, enum file_op_kind kind, const char *path,
                   unsigned flags)
{
    return (int)file_execute(directory->loop,
                             (struct file_op){.kind = kind, .path = path, .flags = flags});
}

int directory_open_file(const struct directory *directory, struct dir_entry entry, unsigned flags)
{
    char *path = directory_path(directory, entry);
    const int file = on_path(directory, FILE_OPEN, path, flags);
    free(path);
    return file;
}

void directory_close_file(const struct directory *directory, int *file)
{
    if (*file >= 0)
        on_file(directory, FILE_CLOSE, *file);
    *file = -1;
}

int64_t directory_read_now(struct loop *loop, struct file_op read)
{
    int64_t result = file_execute(loop, read);
    if (result == -EIO)
        result = file_execute(loop, read);
    return result == -EIO ? -EBADMSG : result;
}

int directory_read(const struct directory *directory, int file, uint64_t offset, size_t size,
                   struct buffer *into)
{
    into->size = 0;
    const struct file_op read = {
        .kind = FILE_READ,
        .file = file,
        .offset = offset,
        .size = size,
        .into = buffer_reserve(into, size),
    };
    const int64_t result = directory_read_now(directory->loop, read);
    if (result < 0)
        return (int)result;
    into->size = (size_t)result;
    return 0;
}

int directory_distrust_cache(const struct directory *directory, int file)
{
    const int status = on_file(directory, FILE_SYNC, file);
    return status < 0 ? status : on_file(directory, FILE_UNCACHE, file);
}

int directory_sync(const struct directory *directory, struct error *error)
{
    const int status = on_file(directory, FILE_SYNC, directory->file);
    return status < 0 ? own_error(directory, error, status, "sync") : 0;
}

static int sync_path(const struct directory *directory, const char *path)
{
    int file = on_path(directory, FILE_OPEN, path, FILE_DIRECTORY);
    const int status = file < 0 ? file : on_file(directory, FILE_SYNC, file);
    directory_close_file(directory, &file);
    return status;
}

int directory_sync_parents(const struct directory *directory, struct error *error)
{
    char *path = must_strdup(directory->path);
    int status = 0;
    for (bool at_top = false; !at_top && status == 0;) {
        char *slash = strrchr(path, '/');
        at_top = !slash || slash == path;
        if (slash)
            slash[at_top] = '\0';
        status = sync_path(directory, slash ? path : ".");
        if (status == -EACCES || status == -EROFS || status == -EINVAL)
            status = 0; /* Then it is not one that we made an entry in. */
    }
    free(path);
    return status < 0 ? own_error(directory, error, status, "sync the parents of") : 0;
}

static int make_with_parents(const struct directory *directory)
{
    char *path = must_strdup(directory->path);
    for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        const int status = on_path(directory, FILE_MAKE_DIRECTORY, path, 0);
        *slash = '/';
        if (status < 0 && status != -EEXIST) {
            free(path);
            return status;
        }
    }
    free(path);
    const int status = on_path(directory, FILE_MAKE_DIRECTORY, directory->path, 0);
    return status == -EEXIST ? 0 : status;
}

static int compare_entries(const void *left, const void *right)
{
    const struct dir_entry *a = left;
    const struct dir_entry *b = right;
    if (a->number != b->number)
        return a->number < b->number ? -1 : 1;
    return (int)a->kind - (int)b->kind;
}

size_t directory_find(const struct directory *directory, struct dir_entry entry)
{
    if (directory->found_count == 0)
        return 0;
    const struct dir_entry *match =
        bsearch(&entry, directory->found, directory->found_count, sizeof entry, compare_entries);
    return match ? (size_t)(match - directory->found) : directory->found_count;
}

static int list(struct directory *directory, struct error *error)
{
    struct buffer names = {0};
    const struct file_op op = {.kind = FILE_LIST, .path = directory->path, .names = &names};
    const int64_t result = file_execute(directory->loop, op);
    size_t capacity = 0;
    for (size_t at = 0; result >= 0 && at < names.size;) {
        const char *name = (const char *)names.data + at;
        at += strlen(name) + 1;
        struct dir_entry entry;
        if (!parse_name(name, &entry))
            continue;
        directory->found =
            must_grow(directory->found, &capacity, directory->found_count + 1, sizeof entry);
        directory->found[directory->found_count++] = entry;
        directory->next_number = max_u64(directory->next_number, entry.number + 1);
    }
    buffer_free(&names);
    if (directory->found_count > 0)
        qsort(directory->found, directory->found_count, sizeof(struct dir_entry), compare_entries);
    return result < 0 ? own_error(directory, error, result, "list") : 0;
}

static int begin(struct directory *directory, struct loop *loop, const char *path,
                 struct error *error)
{
    *directory = (struct directory){
        .loop = loop,
        .path = must_strdup(path),
        .file = -1,
        .lock = -1,
        .next_number = 1,
    };
    for (size_t size = strlen(path); size > 1 && path[size - 1] == '/'; size--)
        directory->path[size - 1] = '\0';
    return *path ? 0 : fail(error, -EINVAL, "the name of the data directory is empty");
}

/* The kernel may hold a killed process's files for a moment, until its ring is torn down (L10).
 * Nothing else runs yet, so this is the one place that sleeps. */
static int take_lock(struct directory *directory, uint64_t patience, struct error *error)
{
    const struct dir_entry entry = {.kind = ENTRY_LOCK};
    directory->lock = directory_open_file(directory, entry, FILE_WRITABLE | FILE_CREATE);
    if (directory->lock < 0)
        return directory_error(directory, error, directory->lock, "create", entry);

    int status = on_file(directory, FILE_LOCK, directory->lock);
    for (; status == -EWOULDBLOCK && patience >= LOCK_RETRY_INTERVAL;
         patience -= LOCK_RETRY_INTERVAL) {
        nanosleep(&(struct timespec){.tv_nsec = LOCK_RETRY_INTERVAL}, NULL);
        status = on_file(directory, FILE_LOCK, directory->lock);
    }
    if (status == -EWOULDBLOCK)
        return fail(error, status,
                    "the data directory %s is in use by another process; stop that one, or choose "
                    "another directory",
                    directory->path);
    return status < 0 ? directory_error(directory, error, status, "lock", entry) : 0;
}

int directory_open(struct directory *directory, struct loop *loop, const char *path,
                   uint64_t patience, struct error *error)
{
    int status = begin(directory, loop, path, error);
    if (status < 0)
        return status;
    directory->file = on_path(directory, FILE_OPEN, directory->path, FILE_DIRECTORY);
    if (directory->file == -ENOENT) {
        status = make_with_parents(directory);
        if (status < 0)
            return own_error(directory, error, status, "create the data directory");
        directory->file = on_path(directory, FILE_OPEN, directory->path, FILE_DIRECTORY);
    }
    if (directory->file < 0)
        return own_error(directory, error, directory->file, "open the data directory");
    status = take_lock(directory, patience, error);
    return status < 0 ? status : list(directory, error);
}

int directory_inspect(struct directory *directory, struct loop *loop, const char *path,
                      bool *in_use, struct error *error)
{
    const int status = begin(directory, loop, path, error);
    if (status < 0)
        return status;
    int lock = directory_open_file(directory, (struct dir_entry){.kind = ENTRY_LOCK}, 0);
    *in_use = lock >= 0 && on_file(directory, FILE_LOCK, lock) == -EWOULDBLOCK;
    directory_close_file(directory, &lock);
    return list(directory, error);
}

void directory_close(struct directory *directory)
{
    directory_close_file(directory, &directory->file);
    directory_close_file(directory, &directory->lock);
    free(directory->path);
    free(directory->found);
}

#include "log/storage/repair/aside.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "log/storage/format/manifest.h"

enum { COPY_BYTES = 64 << 10, NUMBER_DIGITS_MAX = 18 };

static const struct {
    const char *prefix;
    uint64_t kept; /* So many stay, the new one included. */
} kinds[] = {
    [ASIDE_TORN] = {"torn-", 8},
    [ASIDE_DAMAGED] = {"damaged-", 1},
    [ASIDE_SALVAGED] = {"salvaged-", UINT64_MAX},
};

#define NAMES_EACH(name, names)                                                                    \
    for (const char *(name) = (const char *)(names).data;                                          \
         (name) && (name) < (const char *)(names).data + (names).size; (name) += strlen(name) + 1)

static int64_t run(const struct aside *aside, struct file_op op)
{
    return file_execute(aside->directory->loop, op);
}

/* 0 unless the name is one of that kind. */
static uint64_t number_of(const char *name, enum aside_kind kind)
{
    if (!bytes_start_with(bytes_of_text(name), bytes_of_text(kinds[kind].prefix)))
        return 0;
    const char *digits = name + strlen(kinds[kind].prefix);
    const size_t count = strspn(digits, "0123456789");
    return digits[count] || count > NUMBER_DIGITS_MAX ? 0 : strtoull(digits, NULL, 10);
}

/* Files that somebody else has put there stay, and so then does the subdirectory. */
static void remove_subdirectory(const struct aside *aside, const char *subdirectory)
{
    char *path = must_format("%s/%s", aside->directory->path, subdirectory);
    struct buffer names = {0};
    run(aside, (struct file_op){.kind = FILE_LIST, .path = path, .names = &names});
    NAMES_EACH(name, names)
    {
        char *file = must_format("%s/%s", path, name);
        if (strstr(name, ".segment") || strstr(name, ".checkpoint") || strstr(name, "manifest."))
            run(aside, (struct file_op){.kind = FILE_REMOVE, .path = file});
        free(file);
    }
    run(aside, (struct file_op){.kind = FILE_REMOVE, .path = path});
    buffer_free(&names);
    free(path);
}

int aside_open(struct aside *aside, struct directory *directory, enum aside_kind kind, bool healed)
{
    *aside = (struct aside){.directory = directory};
    struct buffer names = {0};
    int64_t status =
        run(aside, (struct file_op){.kind = FILE_LIST, .path = directory->path, .names = &names});
    uint64_t number = 1;
    NAMES_EACH(name, names)
    number = max_u64(number, number_of(name, kind) + 1);
    NAMES_EACH(name, names)
    if (healed && number_of(name, kind) && number - number_of(name, kind) >= kinds[kind].kept)
        remove_subdirectory(aside, name);
    buffer_free(&names);

    aside->path = must_format("%s/%s%" PRIu64, directory->path, kinds[kind].prefix, number);
    if (status >= 0)
        status = run(aside, (struct file_op){.kind = FILE_MAKE_DIRECTORY, .path = aside->path});
    return status < 0 ? (int)status : directory_sync(directory, NULL);
}

int aside_close(struct aside *aside)
{
    int file = (int)run(
        aside, (struct file_op){.kind = FILE_OPEN, .path = aside->path, .flags = FILE_DIRECTORY});
    const int64_t status =
        file < 0 ? file : run(aside, (struct file_op){.kind = FILE_SYNC, .file = file});
    directory_close_file(aside->directory, &file);
    free(aside->path);
    return (int)status;
}

static int64_t copy_bytes(const struct aside *aside, int source, int target, uint64_t from,
                          uint64_t to)
{
    struct buffer part = {0};
    int64_t status = 0;
    for (uint64_t at = from; at < to && status >= 0; at += COPY_BYTES) {
        if (directory_read(aside->directory, source, at, min_u64(to - at, COPY_BYTES), &part) < 0)
            continue;
        status = run(aside, (struct file_op){.kind = FILE_WRITE,
                                             .file = target,
                                             .offset = at - from,
                                             .from = part.data,
                                             .size = part.size});
    }
    buffer_free(&part);
    return status < 0 ? status : run(aside, (struct file_op){.kind = FILE_SYNC, .file = target});
}

int aside_copy(const struct aside *aside, struct dir_entry entry, uint64_t from, uint64_t to)
{
    const struct entry_name name = entry_name(entry);
    char *path = from ? must_format("%s/%s.from-%" PRIu64, aside->path, name.text, from)
                      : must_format("%s/%s", aside->path, name.text);
    int source = directory_open_file(aside->directory, entry, 0);
    int target = -1;
    int64_t status =
        source < 0 ? source : run(aside, (struct file_op){.kind = FILE_SIZE, .file = source});
    if (status >= 0 && from < min_u64(to, status)) {
        to = min_u64(to, status);
        target = (int)run(aside, (struct file_op){.kind = FILE_OPEN,
                                                  .path = path,
                                                  .flags = FILE_WRITABLE | FILE_CREATE});
        status = target < 0 ? target : copy_bytes(aside, source, target, from, to);
    }
    directory_close_file(aside->directory, &source);
    directory_close_file(aside->directory, &target);
    free(path);
    return status < 0 && status != -ENOENT ? (int)status : 0;
}

int aside_move_all(const struct aside *aside)
{
    struct directory *directory = aside->directory;
    /* These are for whoever examines the damage, so a full disk does not hold the repair up. */
    for (uint64_t copy = 0; copy < 2; copy++)
        aside_copy(aside, (struct dir_entry){ENTRY_MANIFEST, copy}, 0, MANIFEST_BYTES_MAX);
    for (; directory->found_count > 0; directory->found_count--) {
        const struct dir_entry entry = directory->found[directory->found_count - 1];
        char *from = directory_path(directory, entry);
        char *to = must_format("%s/%s", aside->path, entry_name(entry).text);
        const int64_t result =
            run(aside, (struct file_op){.kind = FILE_RENAME, .path = from, .new_path = to});
        free(from);
        free(to);
        if (result < 0)
            return (int)result;
    }
    return 0;
}

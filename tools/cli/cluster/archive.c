#include "tools/cli/cluster/archive.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <inttypes.h>
#include <libgen.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "log/format/batch.h"

#define MAGIC "KEEL-BAK"
#define DRAFT_MARK ".partial-"

enum {
    ARCHIVE_VERSION = 1,
    AT_VERSION = 8,
    HEADER_BYTES = 12,
    PIECE_BYTES_MAX = BATCH_BYTES_MAX + 1024,
};

static int cannot(const struct archive *archive, const char *verb, struct error *error)
{
    const int code = errno;
    return fail(error, -code, "cannot %s %s: %s", verb, archive->path, strerror(code));
}

static bool write_bytes(struct archive *archive, const void *data, size_t size)
{
    archive->offset += size;
    return fwrite(data, 1, size, archive->file) == size;
}

static bool start_over(struct archive *archive)
{
    uint8_t header[HEADER_BYTES] = MAGIC;
    store_u32(header + AT_VERSION, ARCHIVE_VERSION);
    archive->offset = 0;
    return fseek(archive->file, 0, SEEK_SET) == 0 && ftruncate(fileno(archive->file), 0) == 0 &&
           write_bytes(archive, header, sizeof header);
}

/* A draft is locked for as long as its command runs, so one that is not was left by a kill. */
static void remove_abandoned_drafts(const char *path)
{
    char *directory_path = must_strdup(path);
    DIR *directory = opendir(dirname(directory_path));
    for (const struct dirent *entry; directory && (entry = readdir(directory));) {
        if (fnmatch("?*" DRAFT_MARK "??????", entry->d_name, 0) != 0)
            continue;
        const int file =
            openat(dirfd(directory), entry->d_name, O_RDWR | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
        if (file < 0)
            continue;
        char magic[AT_VERSION];
        if (flock(file, LOCK_EX | LOCK_NB) == 0 &&
            read(file, magic, sizeof magic) == sizeof magic &&
            memcmp(magic, MAGIC, sizeof magic) == 0)
            unlinkat(dirfd(directory), entry->d_name, 0);
        close(file);
    }
    if (directory)
        closedir(directory);
    free(directory_path);
}

int archive_create(struct archive *archive, const char *path, struct error *error)
{
    *archive = (struct archive){.path = path};
    struct stat status;
    if (stat(path, &status) == 0 && !S_ISREG(status.st_mode))
        return fail(error, -EINVAL, "%s is not a regular file; name a file for the backup", path);

    remove_abandoned_drafts(path);
    char *draft_path = must_format("%s" DRAFT_MARK "XXXXXX", path);
    const int descriptor = mkostemp(draft_path, O_CLOEXEC);
    if (descriptor < 0) {
        const int code = cannot(archive, "create", error);
        free(draft_path);
        return code;
    }
    archive->draft_path = draft_path;
    archive->file = fdopen(descriptor, "w");
    CHECK(archive->file);
    (void)flock(descriptor, LOCK_EX); /* Where that fails, so does the test for it. */
    return start_over(archive) && fflush(archive->file) == 0 ? 0 : cannot(archive, "write", error);
}

int archive_put(struct archive *archive, struct bytes piece, bool first, struct error *error)
{
    uint8_t size[sizeof(uint32_t)];
    store_u32(size, (uint32_t)piece.size);
    if ((first && !start_over(archive)) || !write_bytes(archive, size, sizeof size) ||
        !write_bytes(archive, piece.data, piece.size))
        return cannot(archive, "write", error);
    return 0;
}

static int sync_name(const struct archive *archive, struct error *error)
{
    char *path = must_strdup(archive->path);
    const int directory = open(dirname(path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    const int status = directory < 0 || fsync(directory) < 0 ? cannot(archive, "sync", error) : 0;
    if (directory >= 0)
        close(directory);
    free(path);
    return status;
}

int archive_commit(struct archive *archive, struct error *error)
{
    if (fflush(archive->file) != 0 || fsync(fileno(archive->file)) < 0 ||
        rename(archive->draft_path, archive->path) < 0)
        return cannot(archive, "write", error);
    free(archive->draft_path);
    archive->draft_path = NULL;
    return sync_name(archive, error);
}

static int read_bytes(struct archive *archive, void *into, size_t size, struct error *error)
{
    const size_t count = fread(into, 1, size, archive->file);
    archive->offset += count;
    if (ferror(archive->file))
        return cannot(archive, "read", error);
    if (count < size)
        return fail(error, -EBADMSG, "%s is cut short at offset %" PRIu64 "; use another backup",
                    archive->path, archive->offset);
    return 0;
}

int archive_open(struct archive *archive, const char *path, struct error *error)
{
    *archive = (struct archive){.path = path, .file = fopen(path, "re")};
    struct stat about;
    if (!archive->file || fstat(fileno(archive->file), &about) < 0)
        return cannot(archive, "open", error);
    archive->size = (uint64_t)about.st_size;

    uint8_t header[HEADER_BYTES] = {0};
    const int status = read_bytes(archive, header, sizeof header, error);
    if (status < 0 && status != -EBADMSG)
        return status;
    if (status < 0 || memcmp(header, MAGIC, AT_VERSION) != 0)
        return fail(error, -EBADMSG, "%s is not a backup; `keel backup` makes one", path);
    const uint32_t version = load_u32(header + AT_VERSION);
    if (version != ARCHIVE_VERSION)
        return fail(error, -EPROTONOSUPPORT,
                    "%s has backup format version %u, and this Keel (%s) reads only version %u; "
                    "use the release that wrote it, or a later one",
                    path, version, KEEL_VERSION, ARCHIVE_VERSION);
    return 0;
}

int archive_take(struct archive *archive, struct buffer *piece, struct error *error)
{
    const uint64_t offset = archive->offset;
    uint8_t size[sizeof(uint32_t)] = {0};
    const int status = read_bytes(archive, size, sizeof size, error);
    if (status < 0)
        return status;
    if (load_u32(size) > PIECE_BYTES_MAX)
        return fail(error, -EBADMSG, "%s is damaged at offset %" PRIu64 "; use another backup",
                    archive->path, offset);
    piece->size = 0;
    return read_bytes(archive, buffer_extend(piece, load_u32(size)), load_u32(size), error);
}

void archive_close(struct archive *archive)
{
    if (archive->file)
        fclose(archive->file);
    if (archive->draft_path)
        unlink(archive->draft_path);
    free(archive->draft_path);
}

#include "log/storage/write/manifest_writer.h"

#include <errno.h>

#include "log/storage/internal.h"

static struct dir_entry entry_of(unsigned copy)
{
    return (struct dir_entry){ENTRY_MANIFEST, copy};
}

void manifest_writer_init(struct store *store)
{
    store->manifest_writer = (struct manifest_writer){.job.store = store, .files = {-1, -1}};
}

void manifest_writer_close(struct store *store)
{
    struct manifest_writer *manifest_writer = &store->manifest_writer;
    store_job_settle(&manifest_writer->job);
    for (unsigned copy = 0; copy < MANIFEST_COPIES; copy++)
        directory_close_file(&store->directory, &manifest_writer->files[copy]);
    buffer_free(&manifest_writer->encoded);
}

static int read_file(struct store *store, int file, struct buffer *contents)
{
    const int status =
        store->options.read_only ? 0 : directory_distrust_cache(&store->directory, file);
    if (status < 0)
        return status;
    const int64_t size =
        file_execute(store->loop, (struct file_op){.kind = FILE_SIZE, .file = file});
    if (size < 0)
        return (int)size;
    return directory_read(&store->directory, file, 0, min_u64(size, MANIFEST_BYTES_MAX), contents);
}

/* -ENOENT if the copy is missing or empty. */
static int read_copy(struct store *store, unsigned copy, struct manifest *manifest,
                     struct error *error)
{
    struct buffer contents = {0};
    uint32_t version = 0;
    int file = directory_open_file(&store->directory, entry_of(copy), 0);
    int status = file < 0 ? file : read_file(store, file, &contents);
    directory_close_file(&store->directory, &file);
    if (status == 0)
        status =
            contents.size ? manifest_decode(buffer_bytes(&contents), manifest, &version) : -ENOENT;
    buffer_free(&contents);

    if (status == 0 && version > store->options.version_max) {
        manifest_free(manifest);
        status = -EPROTONOSUPPORT;
    }
    if (status == -EPROTONOSUPPORT)
        return fail(error, status,
                    "the data directory %s has format version %u, and this Keel (%s) reads only "
                    "up to version %u; run the release that wrote it, or a later one",
                    store->directory.path, version, KEEL_VERSION, store->options.version_max);
    if (status < 0 && status != -ENOENT && status != -EBADMSG)
        return directory_error(&store->directory, error, status, "read", entry_of(copy));
    return status;
}

static bool is_lost(int status)
{
    return status == -ENOENT || status == -EBADMSG;
}

static int describe_loss(const struct store *store, unsigned copy, int status, struct error *error)
{
    return directory_damage(&store->directory, error, entry_of(copy), 0,
                            status == -ENOENT ? "it is missing or empty"
                                              : "it is unreadable or fails its checksum");
}

static int judge_without_copy(const struct store *store, const int *statuses, struct error *error)
{
    /* The first write of all goes to copy 0, before any other file exists. */
    if (statuses[1] == -ENOENT && store->directory.found_count == 0)
        return -ENOENT;
    describe_loss(store, 0, statuses[0], error);
    return fail(error, -EBADMSG, "%s, and its other copy is lost too", error->message);
}

int manifest_load(struct store *store, struct error *notice, struct error *error)
{
    struct manifest copies[MANIFEST_COPIES] = {0};
    int statuses[MANIFEST_COPIES];
    for (unsigned copy = 0; copy < MANIFEST_COPIES; copy++) {
        statuses[copy] = read_copy(store, copy, &copies[copy], error);
        if (statuses[copy] < 0 && !is_lost(statuses[copy])) {
            manifest_free(&copies[0]);
            return statuses[copy];
        }
    }
    if (statuses[0] < 0 && statuses[1] < 0)
        return judge_without_copy(store, statuses, error);

    const unsigned best = copies[1].generation > copies[0].generation;
    const unsigned other = best ^ 1;
    if (statuses[other] < 0) {
        describe_loss(store, other, statuses[other], notice);
        fail(notice, notice->code, "%s; its other copy takes its place", notice->message);
    }
    manifest_free(&copies[other]);
    manifest_free(&store->manifest);
    store->manifest = copies[best];
    store->manifest_writer.next_copy = other;
    return 0;
}

uint64_t manifest_mark_dirty(struct store *store)
{
    store_wake(store);
    store->manifest_writer.wanted = store->manifest.generation + 1;
    return store->manifest_writer.wanted;
}

bool manifest_saved(const struct store *store, uint64_t generation)
{
    return store->manifest_writer.saved >= generation;
}

static void begin_generation(struct store *store)
{
    store->manifest.generation++;
    store->manifest.synced = min_u64(store->writer.synced, damage_mark_max(store));
    manifest_encode(&store->manifest, &store->manifest_writer.encoded);
    store->manifest_writer.copies_left = MANIFEST_COPIES;
}

static struct file_op next_write(const struct manifest_writer *manifest_writer)
{
    return (struct file_op){
        .kind = FILE_WRITE,
        .file = manifest_writer->files[manifest_writer->next_copy],
        .from = manifest_writer->encoded.data,
        .size = manifest_writer->encoded.size,
    };
}

static void count_copy(struct store *store)
{
    struct manifest_writer *manifest_writer = &store->manifest_writer;
    manifest_writer->next_copy ^= 1;
    if (--manifest_writer->copies_left > 0)
        return;
    const bool meta_was_saved = manifest_saved(store, manifest_writer->meta_at);
    manifest_writer->saved = store->manifest.generation;
    store->changed |= !meta_was_saved && manifest_saved(store, manifest_writer->meta_at);
}

static void copy_written(struct store_job *job, int64_t result)
{
    if (!space_ran_out(job->store, result) && !store_job_failed(job, result))
        count_copy(job->store);
}

void manifest_writer_work(struct store *store)
{
    struct manifest_writer *manifest_writer = &store->manifest_writer;
    if (manifest_writer->job.busy)
        return;
    if (manifest_writer->copies_left == 0 && manifest_writer->wanted > manifest_writer->saved)
        begin_generation(store);
    if (manifest_writer->copies_left > 0 && !store->space.resting)
        store_job_run(&manifest_writer->job, entry_of(manifest_writer->next_copy),
                      next_write(manifest_writer), copy_written);
}

static int open_copies(struct store *store, struct error *error)
{
    for (unsigned copy = 0; copy < MANIFEST_COPIES; copy++) {
        const int file = directory_open_file(&store->directory, entry_of(copy),
                                             FILE_WRITABLE | FILE_CREATE | FILE_DURABLE);
        if (file < 0)
            return directory_error(&store->directory, error, file, "open", entry_of(copy));
        store->manifest_writer.files[copy] = file;
    }
    return directory_sync(&store->directory, error);
}

int manifest_save_now(struct store *store, struct error *error)
{
    struct manifest_writer *manifest_writer = &store->manifest_writer;
    if (manifest_writer->files[0] < 0) {
        const int status = open_copies(store, error);
        if (status < 0)
            return status;
    }
    store_job_settle(
        &manifest_writer->job); /* Whatever became of that copy, it is the next to be written. */
    begin_generation(store);
    while (manifest_writer->copies_left > 0) {
        int64_t result = file_execute(store->loop, next_write(manifest_writer));
        if (space_ran_out(store, result)) {
            space_release_now(store);
            result = file_execute(store->loop, next_write(manifest_writer));
        }
        if (result < 0)
            return directory_error(&store->directory, error, result, "write",
                                   entry_of(manifest_writer->next_copy));
        count_copy(store);
    }
    return 0;
}

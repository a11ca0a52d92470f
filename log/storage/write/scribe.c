#include "log/storage/write/scribe.h"

#include <errno.h>

#include "log/storage/internal.h"

static struct entry entry_of(unsigned copy)
{
    return (struct entry){ENTRY_MANIFEST, copy};
}

void scribe_init(struct store *store)
{
    store->scribe = (struct scribe){.job.store = store, .files = {-1, -1}};
}

void scribe_close(struct store *store)
{
    struct scribe *scribe = &store->scribe;
    job_settle(&scribe->job);
    for (unsigned copy = 0; copy < MANIFEST_COPIES; copy++)
        directory_close_file(&store->directory, &scribe->files[copy]);
    buffer_free(&scribe->encoded);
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

int scribe_load(struct store *store, struct error *notice, struct error *error)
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
    store->scribe.next_copy = other;
    return 0;
}

uint64_t scribe_touch(struct store *store)
{
    store_wake(store);
    store->scribe.wanted = store->manifest.generation + 1;
    return store->scribe.wanted;
}

bool scribe_saved(const struct store *store, uint64_t generation)
{
    return store->scribe.saved >= generation;
}

static void begin_generation(struct store *store)
{
    store->manifest.generation++;
    store->manifest.synced = store->writer.synced;
    manifest_encode(&store->manifest, &store->scribe.encoded);
    store->scribe.copies_left = MANIFEST_COPIES;
}

static struct file_op next_write(const struct scribe *scribe)
{
    return (struct file_op){
        .kind = FILE_WRITE,
        .file = scribe->files[scribe->next_copy],
        .from = scribe->encoded.data,
        .size = scribe->encoded.size,
    };
}

static void count_copy(struct store *store)
{
    struct scribe *scribe = &store->scribe;
    scribe->next_copy ^= 1;
    if (--scribe->copies_left > 0)
        return;
    const bool meta_was_saved = scribe_saved(store, scribe->meta_at);
    scribe->saved = store->manifest.generation;
    store->changed |= !meta_was_saved && scribe_saved(store, scribe->meta_at);
}

static void copy_written(struct job *job, int64_t result)
{
    if (!space_ran_out(job->store, result) && !job_failed(job, result))
        count_copy(job->store);
}

void scribe_work(struct store *store)
{
    struct scribe *scribe = &store->scribe;
    if (scribe->job.busy)
        return;
    if (scribe->copies_left == 0 && scribe->wanted > scribe->saved)
        begin_generation(store);
    if (scribe->copies_left > 0 && !store->space.resting)
        job_run(&scribe->job, entry_of(scribe->next_copy), next_write(scribe), copy_written);
}

static int open_copies(struct store *store, struct error *error)
{
    for (unsigned copy = 0; copy < MANIFEST_COPIES; copy++) {
        const int file = directory_open_file(&store->directory, entry_of(copy),
                                             FILE_WRITABLE | FILE_CREATE | FILE_DURABLE);
        if (file < 0)
            return directory_error(&store->directory, error, file, "open", entry_of(copy));
        store->scribe.files[copy] = file;
    }
    return directory_sync(&store->directory, error);
}

int scribe_save_now(struct store *store, struct error *error)
{
    struct scribe *scribe = &store->scribe;
    if (scribe->files[0] < 0) {
        const int status = open_copies(store, error);
        if (status < 0)
            return status;
    }
    job_settle(&scribe->job); /* Whatever became of that copy, it is the next to be written. */
    begin_generation(store);
    while (scribe->copies_left > 0) {
        int64_t result = file_execute(store->loop, next_write(scribe));
        if (space_ran_out(store, result)) {
            space_release_now(store);
            result = file_execute(store->loop, next_write(scribe));
        }
        if (result < 0)
            return directory_error(&store->directory, error, result, "write",
                                   entry_of(scribe->next_copy));
        count_copy(store);
    }
    return 0;
}

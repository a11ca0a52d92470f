#include "log/storage/space/space.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/internal.h"

enum {
    FIRST_SEGMENT_BYTES = 256 << 10,
    SEGMENT_GROWTH = 4,
    ROOMY_SEGMENTS = 16,
    ZERO_WRITE_BYTES = 256 << 10,
    SMALL_WRITE_BYTES = 64 << 10,
};

struct obsolete_file {
    struct list link;
    struct dir_entry entry;
    uint64_t generation;     /* The first that does not list it. */
    struct segment *segment; /* Null unless the writer may still be using it. */
};

bool space_shrink_files(struct store *store, int64_t result, uint64_t refused_bytes)
{
    struct space *space = &store->space;
    if (result != -EFBIG || refused_bytes <= SEGMENT_BYTES_MIN)
        return false;
    space->file_bytes_max =
        min_u64(space->file_bytes_max, round_up(refused_bytes / 2, SEGMENT_BYTES_MIN));
    store->options.segment_bytes = min_u64(store->options.segment_bytes, space->file_bytes_max);
    space->next_bytes = min_u64(space->next_bytes, space->file_bytes_max);
    return true;
}

void space_measure(struct store_job *job, store_job_step *then)
{
    store_job_run(job, (struct dir_entry){.kind = ENTRY_DIRECTORY},
                  (struct file_op){.kind = FILE_SPACE}, then);
}

uint64_t space_segment_bytes(const struct store *store)
{
    const struct space *space = &store->space;
    const uint64_t roomy = space->full ? 0 : space->free_bytes / ROOMY_SEGMENTS;
    return min_u64(store->options.segment_bytes, max_u64(space->next_bytes, roomy));
}

/* Obsolete files. */

static struct obsolete_file *add_obsolete(struct store *store, struct dir_entry entry,
                                          uint64_t generation)
{
    struct obsolete_file *obsolete = NEW(struct obsolete_file);
    *obsolete = (struct obsolete_file){.entry = entry, .generation = generation};
    list_append(&store->space.obsolete, &obsolete->link);
    store_wake(store);
    return obsolete;
}

void space_retire(struct store *store, struct dir_entry entry)
{
    add_obsolete(store, entry, manifest_mark_dirty(store));
}

void space_retire_segment(struct store *store, struct segment *segment)
{
    indexers_forget(store, segment);
    add_obsolete(store, segment_entry(segment), manifest_mark_dirty(store))->segment = segment;
}

void space_discard(struct store *store, struct dir_entry entry)
{
    add_obsolete(store, entry, 0);
}

static void free_obsolete(struct store *store, struct obsolete_file *obsolete)
{
    list_remove(&obsolete->link);
    if (obsolete->segment)
        directory_close_file(&store->directory, &obsolete->segment->file);
    segment_free(obsolete->segment);
    free(obsolete);
}

static bool may_go(const struct store *store, const struct obsolete_file *obsolete)
{
    if (obsolete->entry.kind == ENTRY_CHECKPOINT && obsolete->generation > 0 &&
        !list_empty(&store->exports))
        return false;
    return manifest_saved(store, obsolete->generation) &&
           (!obsolete->segment || obsolete->segment->users == 0);
}

/* Removing a file makes the disk discard its blocks, and the nodes all do that at the same moment.
 * Syncs of a new one must also commit the file system's journal. */
static bool worth_recycling(const struct store *store, const struct segment *segment)
{
    const struct space *space = &store->space;
    return segment && !segment->damaged && !space->full && space->spare_count < SPARES_MAX &&
           segment->capacity == store->options.segment_bytes && segment->end <= segment->capacity &&
           segment->end > segment->capacity / 2;
}

static void removed(struct store_job *job, int64_t result)
{
    if (result != -ENOENT)
        store_job_failed(job, result);
}

static void remove_file(struct space *space, struct dir_entry entry)
{
    store_job_run(&space->cleanup_job, entry, (struct file_op){.kind = FILE_REMOVE}, removed);
}

bool space_is_freeing(const struct store *store)
{
    LIST_EACH(link, &store->space.obsolete) {
        const struct obsolete_file *obsolete = CONTAINER_OF(link, struct obsolete_file, link);
        if (!manifest_saved(store, obsolete->generation) || may_go(store, obsolete))
            return true;
    }
    return store->space.cleanup_job.busy;
}

static void delete_obsolete(struct store *store)
{
    struct space *space = &store->space;
    LIST_EACH(link, &space->obsolete) {
        struct obsolete_file *obsolete = CONTAINER_OF(link, struct obsolete_file, link);
        if (!may_go(store, obsolete))
            continue;
        if (worth_recycling(store, obsolete->segment)) {
            space->spares[space->spare_count++] = obsolete->entry.number;
            eraser_watch(store);
        } else {
            remove_file(space, obsolete->entry);
        }
        free_obsolete(store, obsolete);
        if (space->cleanup_job.busy)
            return;
    }
    if (space->full && space->spare_count > 0)
        remove_file(space, (struct dir_entry){ENTRY_SEGMENT, space->spares[--space->spare_count]});
}

/* Preparing the standby. The steps run from the bottom up: create, allocate, zero and sync a file,
 * or rename a spare; then open it for the writer, and sync the directory. */

static bool gave_up(struct store_job *job, int64_t result)
{
    struct store *store = job->store;
    struct space *space = &store->space;
    if (!space_shrink_files(store, result, space->making->capacity) &&
        !space_ran_out(store, result))
        return store_job_failed(job, result);
    space_discard(store, segment_entry(space->making));
    if (job->op.kind == FILE_RENAME)
        space_discard(store, job->entry);
    directory_close_file(&store->directory, &space->making->file);
    segment_free(space->making);
    space->making = NULL;
    return true;
}

/* Segments stay small on a small disk, where a few large ones and their reserve would fill it. */
static void grow_if_roomy(struct store_job *job, int64_t free_bytes)
{
    struct space *space = &job->store->space;
    if (store_job_failed(job, free_bytes))
        return;
    space->free_bytes = (uint64_t)free_bytes;
    reserve_note_free(job->store, space->free_bytes);
    const uint64_t larger =
        min_u64(space->next_bytes * SEGMENT_GROWTH, job->store->options.segment_bytes);
    if (larger <= space->free_bytes / ROOMY_SEGMENTS)
        space->next_bytes = larger;
}

static void name_synced(struct store_job *job, int64_t result)
{
    struct store *store = job->store;
    struct space *space = &store->space;
    if (store_job_failed(job, result))
        return;
    store->manifest.standby = space->making;
    store->writer.roll_after = manifest_mark_dirty(store);
    space->making = NULL;
    space_measure(job, grow_if_roomy);
}

static void opened_for_writer(struct store_job *job, int64_t file)
{
    if (store_job_failed(job, file))
        return;
    job->store->space.making->file = (int)file;
    store_job_sync_directory(job, name_synced);
}

static void open_for_writer(struct store_job *job, int64_t result)
{
    struct store *store = job->store;
    struct segment *segment = store->space.making;
    if (gave_up(job, result))
        return;
    const bool durable = store->manifest.durability == DURABILITY_SYNC;
    directory_close_file(&store->directory, &segment->file);
    store_job_open(job, segment_entry(segment),
                   FILE_WRITABLE | (durable ? FILE_DIRECT | FILE_DURABLE : 0), opened_for_writer);
}

/* A durable write waits for the zeros that went before it. So they keep step with the log, and end
 * when it has an eighth of its segment left, which is time enough to finish the standby. Returns
 * how far they are ahead of that, as a share of the log's segment. With the zeros in one burst, the
 * p99 of the row `actor-sync` of `bench/run latency` is a third longer. */
static double lead_of_zeros(const struct store *store)
{
    const struct space *space = &store->space;
    const struct segment *active = segments_newest(&store->manifest.segments);
    if (!active || active->closed)
        return 0;
    return (double)space->zeroed_bytes / (double)space->making->capacity * 7 / 8 -
           (double)active->end / (double)active->capacity;
}

/* A durable write to blocks that are merely allocated must also commit the file system's journal.
 * That matters to small writes. Large ones would lose more, by sharing the disk with the zeros. But
 * small ones may follow, so zeros that have begun go on for as long as they keep up. With no zeros,
 * the median of the row `actor-sync` of `bench/run latency` is a third longer. */
static bool worth_zeroing(const struct store *store)
{
    if (store->manifest.durability != DURABILITY_SYNC || store->writer.starved)
        return false;
    return store->writer.typical_write_bytes < SMALL_WRITE_BYTES ||
           (store->space.zeroed_bytes > 0 && lead_of_zeros(store) > -1.0 / 8);
}

/* May leave `prepare_job` idle, for space_work() to come back. */
static void zero_or_sync(struct store_job *job, int64_t result)
{
    /* Never written, so it takes no memory. As a constant it would take room in the program. */
    static _Alignas(FILE_BLOCK_BYTES) uint8_t zeros[ZERO_WRITE_BYTES];
    struct space *space = &job->store->space;
    const struct segment *segment = space->making;
    if (gave_up(job, result))
        return;
    const uint64_t left = segment->capacity - space->zeroed_bytes;
    if (left == 0 || !worth_zeroing(job->store)) {
        store_job_run(job, segment_entry(segment),
                      (struct file_op){.kind = FILE_SYNC, .file = segment->file}, open_for_writer);
        return;
    }
    if (lead_of_zeros(job->store) > 0)
        return;
    const struct file_op write = {
        .kind = FILE_WRITE,
        .file = segment->file,
        .offset = space->zeroed_bytes,
        .from = zeros,
        .size = min_u64(left, min_u64(segment->capacity / 4, sizeof zeros)),
    };
    space->zeroed_bytes += write.size;
    job->store->stats.zeroed_bytes += write.size;
    store_job_run(job, segment_entry(segment), write, zero_or_sync);
}

static void allocate(struct store_job *job, int64_t file)
{
    struct segment *segment = job->store->space.making;
    if (gave_up(job, file))
        return;
    segment->file = (int)file;
    job->store->space.zeroed_bytes = 0;
    const struct file_op op = {.kind = FILE_ALLOCATE, .file = (int)file, .size = segment->capacity};
    store_job_run(job, segment_entry(segment), op, zero_or_sync);
}

static void make_standby(struct store *store, uint64_t capacity)
{
    struct space *space = &store->space;
    struct segment *segment = segment_new(store->directory.next_number++, loop_random(store->loop));
    space->making = segment;
    if (space->spare_count > 0) {
        const struct dir_entry spare = {ENTRY_SEGMENT, space->spares[--space->spare_count]};
        segment->capacity = store->options.segment_bytes;
        segment->recycled = true;
        store->stats.segments_recycled++;
        store_job_rename(&space->prepare_job, spare, segment_entry(segment), open_for_writer);
    } else {
        segment->capacity = capacity;
        store->stats.segments_made++;
        store_job_open(&space->prepare_job, segment_entry(segment),
                       FILE_WRITABLE | FILE_CREATE | FILE_EXCLUSIVE | FILE_DIRECT, allocate);
    }
}

void space_work(struct store *store)
{
    struct space *space = &store->space;
    if (store->options.read_only)
        return;
    if (!store->manifest.standby && !space->prepare_job.busy && !space->resting) {
        /* Small steps on a full disk leave room for the checkpoint that will free it. */
        const uint64_t capacity =
            space->full ? round_up(space->next_bytes / 16, SEGMENT_BYTES_MIN) : space->next_bytes;
        if (space->making)
            zero_or_sync(&space->prepare_job, 0);
        else if (!space->full || reserve_grants(store, capacity))
            make_standby(store, capacity);
    }
    if (!space->cleanup_job.busy)
        delete_obsolete(store);
    if (!space->cleanup_job.busy)
        reserve_work(store);
}

/* Starting and ending. */

void space_init(struct store *store)
{
    store->space = (struct space){
        .prepare_job.store = store,
        .cleanup_job.store = store,
        .next_bytes = min_u64(FIRST_SEGMENT_BYTES, store->options.segment_bytes),
        .free_bytes = UINT64_MAX,
        .file_bytes_max = UINT64_MAX,
    };
    list_init(&store->space.obsolete);
    reserve_init(store);
}

static void retire_unlisted(struct store *store)
{
    const struct manifest *manifest = &store->manifest;
    const struct directory *directory = &store->directory;
    bool *listed = must_calloc(directory->found_count + 1, sizeof *listed);
    listed[directory_find(directory, checkpoint_entry(store))] = true;
    for (size_t i = 0; i < manifest->segments.count; i++) {
        struct segment *segment = manifest->segments.at[i];
        const size_t index = directory_find(directory, index_entry_of(segment));
        listed[directory_find(directory, segment_entry(segment))] = listed[index] = true;
        segment->index.has_file = segment->index.unread = index < directory->found_count;
    }
    for (size_t i = 0; i < directory->found_count; i++) {
        if (!listed[i])
            space_retire(store, directory->found[i]);
    }
    free(listed);
}

int space_open(struct store *store, struct error *error)
{
    const int status = reserve_open(store, error);
    if (status < 0)
        return status;
    retire_unlisted(store);
    eraser_open(store);
    return 0;
}

void space_close(struct store *store)
{
    struct space *space = &store->space;
    store_job_settle(&space->prepare_job);
    store_job_settle(&space->cleanup_job);
    if (space->making)
        directory_close_file(&store->directory, &space->making->file);
    if (store->manifest.standby)
        directory_close_file(&store->directory, &store->manifest.standby->file);
    segment_free(space->making);
    reserve_close(store);
    LIST_EACH(link, &space->obsolete)
        free_obsolete(store, CONTAINER_OF(link, struct obsolete_file, link));
}

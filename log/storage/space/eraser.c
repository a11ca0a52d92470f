#include "log/storage/space/eraser.h"

#include "log/storage/internal.h"

#define CHECK_INTERVAL (10 * SECOND)
#define WRITE_PAUSE                                                                                \
    (5 * MILLISECOND) /* A durable write waits for the zeros that went before it.                  \
                       */

enum { WRITE_BYTES = 256 << 10, SEGMENTS_SUSPECT = 2 };

/* Zeroing the end of a closed segment. The steps run from the bottom up. */

static void begin_next(struct store *store);

static void let_go(struct store *store)
{
    struct eraser *eraser = &store->eraser;
    directory_close_file(&store->directory, &eraser->file);
    eraser->segment->users--;
    eraser->segment = NULL;
}

/* With no space, which a copy-on-write file system may need, a later check tries again. */
static bool gave_up(struct store_job *job, int64_t result)
{
    if (!space_ran_out(job->store, result))
        return store_job_failed(job, result);
    let_go(job->store);
    return true;
}

static void synced(struct store_job *job, int64_t result)
{
    if (gave_up(job, result))
        return;
    job->store->eraser.segment->recycled = false;
    let_go(job->store);
    begin_next(job->store);
}

static void written(struct store_job *job, int64_t result)
{
    struct store *store = job->store;
    if (!gave_up(job, result))
        timer_start(store->loop, &store->eraser.pause, loop_now(store->loop) + WRITE_PAUSE);
}

static void zero_or_sync(struct timer *timer)
{
    /* Never written, so it takes no memory. As a constant it would take room in the program. */
    static _Alignas(FILE_BLOCK_BYTES) uint8_t zeros[WRITE_BYTES];
    struct eraser *eraser = CONTAINER_OF(timer, struct eraser, pause);
    const struct segment *segment = eraser->segment;
    if (eraser->job.store->halted)
        return;
    const uint64_t end = segment->capacity / FILE_BLOCK_BYTES * FILE_BLOCK_BYTES;
    if (eraser->offset >= end) {
        store_job_run(&eraser->job, segment_entry(segment),
                      (struct file_op){.kind = FILE_SYNC, .file = eraser->file}, synced);
        return;
    }
    const struct file_op write = {
        .kind = FILE_WRITE,
        .file = eraser->file,
        .offset = eraser->offset,
        .from = zeros,
        .size = min_u64(end - eraser->offset, sizeof zeros),
    };
    eraser->offset += write.size;
    store_job_run(&eraser->job, segment_entry(segment), write, written);
}

static void opened(struct store_job *job, int64_t file)
{
    if (store_job_failed(job, file))
        return;
    job->store->eraser.file = (int)file;
    zero_or_sync(&job->store->eraser.pause);
}

static void begin_next(struct store *store)
{
    struct eraser *eraser = &store->eraser;
    const struct segments *segments = &store->manifest.segments;
    for (size_t i = 0; i < segments->count && !eraser->segment && !store->space.full; i++) {
        struct segment *segment = segments->at[i];
        if (!segment->recycled || !segment->closed || segment->file >= 0 || segment->damaged)
            continue;
        segment->users++;
        eraser->segment = segment;
        eraser->offset = round_up(segment->end, FILE_BLOCK_BYTES); /* The writer covered that. */
        store_job_open(&eraser->job, segment_entry(segment), FILE_WRITABLE | FILE_DIRECT, opened);
    }
}

/* Checking. */

static void give_up_recycled_files(struct store *store)
{
    struct manifest *manifest = &store->manifest;
    struct space *space = &store->space;
    while (space->spare_count > 0)
        space_discard(store,
                      (struct dir_entry){ENTRY_SEGMENT, space->spares[--space->spare_count]});
    if (space->full) /* It could make no others. */
        return;
    if (manifest->standby && manifest->standby->recycled) {
        space_retire_segment(store, manifest->standby);
        manifest->standby = NULL;
    }
    struct segment *active = segments_newest(&manifest->segments);
    if (active && active->recycled)
        active->closed = true;
    store_wake(store);
}

static bool is_any_stale(const struct store *store)
{
    const struct manifest *manifest = &store->manifest;
    bool stale = store->space.spare_count > 0 ||
                 (store->space.making && store->space.making->recycled) ||
                 (manifest->standby && manifest->standby->recycled);
    for (size_t i = 0; i < manifest->segments.count && !stale; i++)
        stale = manifest->segments.at[i]->recycled;
    return stale;
}

static uint64_t active_number(const struct store *store)
{
    const struct segment *active = segments_newest(&store->manifest.segments);
    return active ? active->number : 0;
}

static void check(struct timer *timer)
{
    struct store *store = CONTAINER_OF(timer, struct store, eraser.check);
    if (store->halted)
        return;
    if (active_number(store) == store->eraser.active)
        give_up_recycled_files(store);
    begin_next(store);
    if (is_any_stale(store))
        eraser_watch(store);
}

void eraser_watch(struct store *store)
{
    struct eraser *eraser = &store->eraser;
    if (timer_running(&eraser->check))
        return;
    eraser->active = active_number(store);
    timer_start(store->loop, &eraser->check, loop_now(store->loop) + CHECK_INTERVAL);
}

/* Starting and ending. */

void eraser_init(struct store *store)
{
    store->eraser = (struct eraser){
        .check.fire = check, .job.store = store, .pause.fire = zero_or_sync, .file = -1};
}

void eraser_open(struct store *store)
{
    const struct segments *segments = &store->manifest.segments;
    if (store->manifest.meta.doubts) /* What follows damage may be the last copy of something. */
        return;
    for (size_t i = segments->count - min_u64(segments->count, SEGMENTS_SUSPECT);
         i < segments->count; i++)
        segments->at[i]->recycled = segments->at[i]->capacity == store->options.segment_bytes;
    if (is_any_stale(store))
        eraser_watch(store);
}

void eraser_close(struct store *store)
{
    struct eraser *eraser = &store->eraser;
    store_job_settle(&eraser->job);
    timer_stop(store->loop, &eraser->check);
    timer_stop(store->loop, &eraser->pause);
    directory_close_file(&store->directory, &eraser->file);
}

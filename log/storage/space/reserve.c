#include "log/storage/space/reserve.h"

#include <errno.h>

#include "engine/base/report.h"
#include "log/storage/checkpoint/checkpoint.h"
#include "log/storage/internal.h"
#include "log/storage/repair/mend.h"

#define RETRY_INTERVAL (200 * MILLISECOND)

static const struct dir_entry reserve_entry = {.kind = ENTRY_RESERVE};

/* Its size. */

/* The state may have grown by all that was logged since it was last saved. */
static uint64_t unsaved_bytes(const struct store *store)
{
    return store->unsaved_bytes + store->bytes_since_checkpoint;
}

/* What the log never gets. */
static uint64_t checkpoint_share(const struct store *store)
{
    const uint64_t bytes = store->manifest.checkpoint.bytes * 9 / 8 + unsaved_bytes(store) +
                           store->space.next_bytes / 4;
    return min_u64(round_up(bytes, FILE_BLOCK_BYTES), store->space.file_bytes_max);
}

static uint64_t reserve_for(const struct store *store, uint64_t snapshot_bytes)
{
    const struct space *space = &store->space;
    const uint64_t bytes = snapshot_bytes * 5 / 4 + space->reserve.log_share +
                           max_u64(space->next_bytes, space->reserve.largest_segment);
    return min_u64(round_up(bytes, FILE_BLOCK_BYTES), space->file_bytes_max);
}

/* It grows a segment at a time, ahead of the log. */
static uint64_t whole_reserve(const struct store *store)
{
    const uint64_t step = store->space.next_bytes;
    return reserve_for(store,
                       store->manifest.checkpoint.bytes + (unsaved_bytes(store) / step + 1) * step);
}

uint64_t reserve_headroom(const struct store *store, uint64_t checkpoint_bytes)
{
    return reserve_for(store, checkpoint_bytes) + 4 * store->space.next_bytes;
}

/* On a small disk the share goes by all the room that the store has, so that a restart on a full
 * one arrives at about the same. */
void reserve_note_free(struct store *store, uint64_t free_bytes)
{
    struct reserve *reserve = &store->space.reserve;
    const uint64_t room = free_bytes + reserve->bytes + store_stats(store)->log_bytes +
                          store->manifest.checkpoint.bytes;
    const uint64_t wanted =
        max_u64(store->options.segment_bytes / 2, 2 * store->options.backlog_bytes);
    reserve->log_share =
        max_u64(reserve->log_share, min_u64(wanted, max_u64(free_bytes / 4, room / 8)));
    const uint64_t lasting = reserve_for(store, store->manifest.checkpoint.bytes);
    reserve->passing_bytes = reserve->bytes - min_u64(reserve->bytes, lasting);
}

void reserve_note_segments(struct store *store)
{
    const struct segments *segments = &store->manifest.segments;
    uint64_t largest = 0;
    for (size_t i = 0; i < segments->count; i++)
        largest = max_u64(largest, segments->at[i]->end);
    store->space.reserve.largest_segment = min_u64(largest, store->options.segment_bytes);
}

/* A full disk. */

static void retry(struct timer *timer)
{
    struct store *store = CONTAINER_OF(timer, struct store, space.reserve.retry);
    store->space.resting = store->space.reserve.lacking = false;
    store->space.reserve.probe_due = true;
    store_wake(store);
}

static void retry_later(struct store *store)
{
    struct timer *timer = &store->space.reserve.retry;
    if (!timer_running(timer))
        timer_start(store->loop, timer, loop_now(store->loop) + RETRY_INTERVAL);
}

static bool is_lack_of_space(int64_t result)
{
    return result == -ENOSPC || result == -EDQUOT || result == -EFBIG;
}

bool space_ran_out(struct store *store, int64_t result)
{
    if (!is_lack_of_space(result))
        return false;
    if (!store->space.full) {
        report(REPORT_WARNING, "the disk of %s is full; free some space%s", store->directory.path,
               result == -EFBIG ? ", or raise the limit on file size" : "");
        store->changed = true;
    }
    store->space.full = store->space.resting = true;
    retry_later(store);
    store_wake(store);
    return true;
}

static bool is_released(const struct store *store)
{
    return store->space.full && (store_checkpoint_busy(store) || mend_bytes_to_come(store) > 0);
}

bool reserve_is_making_way(const struct store *store)
{
    const struct store_job *job = &store->space.cleanup_job;
    return is_released(store) &&
           (store->space.reserve.bytes > 0 || (job->busy && job->op.kind != FILE_SPACE));
}

/* What the running checkpoint, and the mending of a segment, may yet write. */
static uint64_t room_awaited(const struct store *store)
{
    return mend_bytes_to_come(store) +
           (store->checkpoint ? checkpoint_bytes_to_come(store, checkpoint_share(store)) : 0);
}

/* If even a checkpoint has not brought the room for the next, only a removal can help. That needs
 * the log, so it gets one segment for each attempt. */
bool reserve_grants(struct store *store, uint64_t bytes)
{
    struct reserve *reserve = &store->space.reserve;
    if (!is_released(store))
        return reserve->bytes >= checkpoint_share(store) ||
               (reserve->lacking && store->bytes_since_checkpoint == 0);
    if (reserve->spare_bytes < bytes)
        return room_awaited(store) == 0;
    reserve->spare_bytes -= bytes;
    return true;
}

/* Asks for a segment more than the reserve, or the store would be full again at the next roll. */
static void probed(struct store_job *job, int64_t result)
{
    struct store *store = job->store;
    struct space *space = &store->space;
    if (store_job_failed(job, result))
        return;
    const uint64_t spare = (uint64_t)result - min_u64((uint64_t)result, room_awaited(store));
    reserve_note_free(store, (uint64_t)result);
    space->reserve.spare_bytes = is_released(store) ? spare : 0;
    if (store->import || spare + space->reserve.bytes < whole_reserve(store) + space->next_bytes) {
        retry_later(store);
        return;
    }
    report(REPORT_INFO, "the disk of %s has space again", store->directory.path);
    space->free_bytes = spare + space->reserve.bytes - whole_reserve(store);
    space->full = space->reserve.lacking = false;
    store->changed = true;
}

/* The file. */

static void resize(struct store *store, enum file_op_kind kind, uint64_t size, store_job_step *then)
{
    const struct file_op op = {.kind = kind, .file = store->space.reserve.file, .size = size};
    store_job_run(&store->space.cleanup_job, reserve_entry, op, then);
}

static void shrunk(struct store_job *job, int64_t result)
{
    if (!store_job_failed(job, result))
        job->store->space.resting = false;
}

static void shrink(struct store *store, uint64_t size)
{
    store->space.reserve.bytes = size;
    store->space.reserve.spare_bytes = 0;
    resize(store, FILE_TRUNCATE, size, shrunk);
}

/* An allocation that fails may keep what it got, so the file is cut back. */
static void grown(struct store_job *job, int64_t result)
{
    struct store *store = job->store;
    struct reserve *reserve = &store->space.reserve;
    if (!is_lack_of_space(result)) {
        if (!store_job_failed(job, result))
            reserve->bytes = job->op.size;
        return;
    }
    if (!space_shrink_files(store, result, job->op.size)) {
        reserve->lacking = store->space.full;
        space_ran_out(store, result);
    }
    shrink(store, reserve->bytes);
}

void space_release_now(struct store *store)
{
    store->space.reserve.bytes = 0;
    file_execute(store->loop,
                 (struct file_op){.kind = FILE_TRUNCATE, .file = store->space.reserve.file});
}

/* A surplus is kept for the next round of growth, unless it is large for the disk. */
static bool is_oversized(const struct store *store, uint64_t whole)
{
    const struct space *space = &store->space;
    return space->free_bytes != UINT64_MAX &&
           space->reserve.bytes > whole + min_u64(3 * whole, space->free_bytes / 4);
}

void reserve_work(struct store *store)
{
    struct space *space = &store->space;
    struct reserve *reserve = &space->reserve;
    const uint64_t wanted = !space->full         ? whole_reserve(store)
                            : is_released(store) ? 0
                                                 : checkpoint_share(store);
    if (reserve->bytes < wanted && !reserve->lacking) {
        resize(store, FILE_ALLOCATE, wanted, grown);
    } else if (space->full ? reserve->bytes > wanted : is_oversized(store, wanted)) {
        shrink(store, wanted);
    } else if (space->full && reserve->probe_due) {
        reserve->probe_due = false;
        space_measure(&space->cleanup_job, probed);
    }
}

void reserve_init(struct store *store)
{
    store->space.reserve =
        (struct reserve){.file = -1, .log_share = SEGMENT_BYTES_MIN, .retry.fire = retry};
}

int reserve_open(struct store *store, struct error *error)
{
    struct reserve *reserve = &store->space.reserve;
    directory_close_file(&store->directory, &reserve->file); /* Recovery may have needed it. */
    reserve->file =
        directory_open_file(&store->directory, reserve_entry, FILE_WRITABLE | FILE_CREATE);
    const struct file_op measure = {.kind = FILE_SIZE, .file = reserve->file};
    const int64_t size = reserve->file < 0 ? reserve->file : file_execute(store->loop, measure);
    if (size < 0)
        return directory_error(&store->directory, error, size, "open", reserve_entry);
    reserve->bytes = (uint64_t)size;
    reserve_note_segments(store);
    return 0;
}

void reserve_close(struct store *store)
{
    timer_stop(store->loop, &store->space.reserve.retry);
    directory_close_file(&store->directory, &store->space.reserve.file);
}

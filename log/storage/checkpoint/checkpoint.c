#include "log/storage/checkpoint/checkpoint.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/checkpoint/trim.h"
#include "log/storage/format/checkpoint_file.h"
#include "log/storage/internal.h"

/* Between checkpoints that a full disk asks for. */
#define FULL_DISK_INTERVAL SECOND

enum { SLICE_BYTES = 32 << 10, NAMED_PART = 16 };

struct checkpoint {
    struct snapshot snapshot;
    struct store *store;
    const struct checkpoint_handler *handler;
    void *context;
    struct store_checkpoint described;

    struct timer slice;
    struct buffer block;
    struct compressor compressor;
    struct spool *spool; /* Null once the manifest lists the file. */
    struct trim *trim;   /* Null once that is over. */
    uint64_t named_bytes;
    bool trim_lacked_space;
    uint64_t generation; /* Of the manifest that holds the outcome. */
};

static void end_block(struct checkpoint *checkpoint)
{
    if (checkpoint->block.size == 0)
        return;
    struct spool *spool = checkpoint->spool;
    snapshot_block_seal(&checkpoint->block, checkpoint->described.position, spool_bytes(spool),
                        &checkpoint->compressor);
    put_bytes(&spool->output, buffer_bytes(&checkpoint->block));
    checkpoint->block.size = 0;
}

static void put(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    struct checkpoint *checkpoint = CONTAINER_OF(snapshot, struct checkpoint, snapshot);
    CHECK(checkpoint->spool && !checkpoint->spool->ending);
    if (checkpoint->spool->abandoned || checkpoint->store->halted)
        return;
    snapshot_block_add(&checkpoint->block, section, item);
    if (checkpoint->block.size >= SNAPSHOT_BLOCK_BYTES)
        end_block(checkpoint);
}

static void keep(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes)
{
    struct checkpoint *checkpoint = CONTAINER_OF(snapshot, struct checkpoint, snapshot);
    trim_keep(checkpoint->trim, first, last, bytes);
    checkpoint->named_bytes += first == last ? bytes : 0;
    damage_note_need(checkpoint->store, first, last);
}

static void run_slice(struct timer *timer)
{
    struct checkpoint *checkpoint = CONTAINER_OF(timer, struct checkpoint, slice);
    if (checkpoint->store->halted)
        return;
    if (checkpoint->handler->step(checkpoint->context, SLICE_BYTES)) {
        end_block(checkpoint);
        checkpoint->spool->ending = true;
    }
    store_wake(checkpoint->store);
}

struct snapshot *store_checkpoint_begin(struct store *store, uint64_t position,
                                        uint64_t retain_from,
                                        const struct checkpoint_handler *handler, void *context)
{
    CHECK(!store_checkpoint_busy(store) && !store->options.read_only);
    CHECK(position > 0 && position >= store->manifest.checkpoint.position &&
          position <= store->last);
    const uint64_t floor = min_u64(position, max_u64(retain_from, 1) - 1);
    struct checkpoint *checkpoint = NEW(struct checkpoint);
    *checkpoint = (struct checkpoint){
        .snapshot = {.put = put, .keep = keep},
        .store = store,
        .handler = handler,
        .context = context,
        .described = {.position = position, .term = store_term(store, position, NULL)},
        .slice.fire = run_slice,
        .spool = spool_open(store, ENTRY_CHECKPOINT),
        .trim = trim_open(store, floor, handler->keeps, context),
    };
    snapshot_header_put(&checkpoint->spool->output, &checkpoint->described);
    store->checkpoint = checkpoint;
    damage_count_needs(store, position);
    store->unsaved_bytes += store->bytes_since_checkpoint;
    store->bytes_since_checkpoint = store->saving_since_checkpoint = 0;
    return &checkpoint->snapshot;
}

void checkpoint_adopt(struct store *store, struct spool *spool, struct store_checkpoint checkpoint)
{
    struct manifest *manifest = &store->manifest;
    if (manifest->checkpoint_number)
        space_retire(store, checkpoint_entry(store));
    manifest->checkpoint_number = spool->entry.number;
    manifest->checkpoint = checkpoint;
    manifest->checkpoint.bytes = spool_bytes(spool);
    store->unsaved_bytes = 0;
    spool_keep(spool);
    store->damage.checkpoint.code = 0;
    manifest_mark_dirty(store);
}

void checkpoint_abandon(struct store *store)
{
    struct checkpoint *checkpoint = store->checkpoint;
    if (!checkpoint)
        return;
    timer_stop(store->loop, &checkpoint->slice);
    spool_discard(checkpoint->spool);
    trim_close(checkpoint->trim);
    buffer_free(&checkpoint->block);
    compressor_free(&checkpoint->compressor);
    free(checkpoint);
    store->checkpoint = NULL;
    store->checkpoint_ended_at = loop_now(store->loop);
}

static void finish(struct store *store, int status)
{
    const struct checkpoint_handler *handler = store->checkpoint->handler;
    void *context = store->checkpoint->context;
    store->checkpoint_unfinished = status < 0 || store->checkpoint->trim_lacked_space;
    checkpoint_abandon(store);
    if (store->checkpoint_unfinished) /* A mended segment that waits may have taken the room. */
        store_mend_cancel(store);
    if (status == 0)
        store->stats.checkpoints++;
    reserve_note_segments(store);
    if (handler->done)
        handler->done(context, status);
}

/* The log must be synced as far as the checkpoint before the manifest lists it. Else a power cut
 * could leave a state with no log leading up to it (L6). */
static void write_snapshot(struct store *store, struct checkpoint *checkpoint)
{
    struct spool *spool = checkpoint->spool;
    spool_work(spool);
    if (!spool->ending) {
        if (!spool_congested(spool) && !timer_running(&checkpoint->slice))
            timer_start(store->loop, &checkpoint->slice, 0);
    } else if (spool->durable && store->writer.synced >= checkpoint->described.position) {
        checkpoint_adopt(store, spool, checkpoint->described);
        damage_settle_needs(store);
        store->named_bytes = checkpoint->named_bytes;
        checkpoint->spool = NULL;
    }
}

static void trim_log(struct store *store, struct checkpoint *checkpoint)
{
    const int status = list_empty(&store->exports) ? trim_work(checkpoint->trim) : 0;
    if (status == -EINPROGRESS)
        return;
    trim_close(checkpoint->trim);
    checkpoint->trim = NULL;
    checkpoint->trim_lacked_space = status == -ENOSPC;
    checkpoint->generation = store->manifest_writer.wanted;
}

void checkpoint_work(struct store *store)
{
    struct checkpoint *checkpoint = store->checkpoint;
    if (!checkpoint)
        return;
    if (checkpoint->spool)
        write_snapshot(store, checkpoint);
    if (checkpoint->spool) {
        if (checkpoint->spool->ending && checkpoint->spool->abandoned)
            finish(store, -ENOSPC);
        return;
    }
    if (checkpoint->trim)
        trim_log(store, checkpoint);
    if (!checkpoint->trim && manifest_saved(store, checkpoint->generation))
        finish(store, 0);
}

uint64_t checkpoint_bytes_to_come(const struct store *store, uint64_t expected_bytes)
{
    const struct spool *spool = store->checkpoint->spool;
    if (!spool)
        return store->space.reserve.largest_segment;
    if (spool->durable)
        return 0; /* It waits for the log. */
    return expected_bytes - min_u64(expected_bytes - 1, spool->offset);
}

struct store_checkpoint store_checkpoint(const struct store *store)
{
    return store->manifest.checkpoint;
}

bool store_checkpoint_busy(const struct store *store)
{
    return store->checkpoint || store->import;
}

/* Writing at most half as much snapshot as log bounds the cost of a large state. Naming a record
 * takes far more time than its few bytes suggest, so the log must also have grown by a part of what
 * is kept that way. One comes early, at a greater cost, on a disk that would fill first. */
bool store_checkpoint_due(const struct store *store)
{
    if (store_checkpoint_busy(store) || store->halted)
        return false;
    if (store->space.full)
        return (store->bytes_since_checkpoint > 0 || store->checkpoint_unfinished) &&
               loop_now(store->loop) >= store->checkpoint_ended_at + FULL_DISK_INTERVAL;
    const uint64_t written = store->bytes_since_checkpoint;
    const uint64_t snapshot_bytes = store->manifest.checkpoint.bytes;
    /* A restart takes as long to replay a compressed record as a plain one. That is a reason to
     * hurry only while snapshots are cheap. */
    const uint64_t saving = written >= 32 * snapshot_bytes ? store->saving_since_checkpoint : 0;
    const uint64_t spare_bytes = max_u64(store->space.free_bytes / 2, 2 * store->space.next_bytes);
    if (written >= spare_bytes && written >= snapshot_bytes / 2)
        return true;
    return written >= max_u64(2 * snapshot_bytes, store->named_bytes / NAMED_PART) &&
           (written + saving >= store->options.checkpoint_bytes || store->checkpoint_unfinished);
}

/* An import writes files that the manifest does not list, so until it is installed a crash or a
 * cancellation leaves nothing but obsolete files. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "log/storage/checkpoint/checkpoint.h"
#include "log/storage/checkpoint/transfer.h"
#include "log/storage/format/checkpoint_file.h"
#include "log/storage/format/piece.h"
#include "log/storage/internal.h"

struct import {
    struct store *store;
    void (*taken)(void *context, int status); /* Null unless a piece awaits its answer. */
    void *context;
    int status;

    uint64_t export, sequence;
    uint32_t version;
    struct store_checkpoint checkpoint;
    uint64_t batch_bytes; /* At most so many will come. 0 if the sender has not said. */
    bool had_reserve;     /* The disk was full already, so the reserve has made way for it. */
    bool ended;

    struct spool *snapshot;
    struct spool *filling; /* The segment after `segments`, or null. */
    struct segments segments;
    uint64_t last; /* Of the batches so far. */
};

static int take_beginning(struct import *import, const struct piece *piece)
{
    struct reader reader = reader_of(piece->body);
    import->checkpoint.position = take_varint(&reader);
    import->checkpoint.term = take_varint(&reader);
    import->checkpoint.bytes = take_varint(&reader);
    import->batch_bytes = reader.rest.size ? take_varint(&reader) : 0;
    if (reader.failed || import->checkpoint.position == 0 ||
        import->checkpoint.position >= POSITION_MAX)
        return -EBADMSG;
    import->had_reserve = store_full(import->store);
    import->export = piece->export;
    import->sequence = 1;
    import->snapshot = spool_open(import->store, ENTRY_CHECKPOINT);
    snapshot_header_put(&import->snapshot->output, &import->checkpoint);
    return 0;
}

static int take_block(struct import *import, struct bytes block)
{
    if (!snapshot_block_sound(block, import->checkpoint.position, spool_bytes(import->snapshot)) ||
        spool_bytes(import->snapshot) + block.size > import->checkpoint.bytes)
        return -EBADMSG;
    put_bytes(&import->snapshot->output, block);
    return 0;
}

static int take_batches(struct import *import, struct bytes batches)
{
    while (batches.size > 0) {
        struct batch batch;
        const int status = batch_decode(&batches, BATCH_BYTES_MAX, &batch);
        if (status == -EPROTONOSUPPORT)
            return status;
        if (status < 0 || batch.first <= import->last || batch.last > import->checkpoint.position)
            return -EBADMSG;
        if (!import->filling)
            import->filling = spool_open(import->store, ENTRY_SEGMENT);
        spool_add_batch(import->filling, &batch);
        import->last = batch.last;
    }
    return 0;
}

static int take_piece(struct import *import, const struct piece *piece)
{
    import->version = (uint32_t)max_u64(import->version, piece->version);
    if (piece->type == PIECE_BEGIN)
        return piece->sequence == 0 ? take_beginning(import, piece) : -EBADMSG;
    if (!import->snapshot || import->ended || piece->export != import->export ||
        piece->sequence != import->sequence++)
        return -EBADMSG;
    if (piece->type == PIECE_BLOCK)
        return take_block(import, piece->body);
    if (spool_bytes(import->snapshot) != import->checkpoint.bytes)
        return -EBADMSG;
    import->snapshot->ending = true;
    if (piece->type == PIECE_BATCHES)
        return take_batches(import, piece->body);
    import->ended = piece->type == PIECE_END;
    return import->ended ? 0 : -EBADMSG;
}

void store_import(struct store *store, struct bytes encoded,
                  void (*taken)(void *context, int status), void *context)
{
    CHECK(!store->options.read_only);
    struct piece piece;
    const int status = piece_decode(encoded, &piece);
    if (status == 0 && piece.type == PIECE_BEGIN)
        store_import_cancel(store);
    if (!store->import) {
        store->import = NEW(struct import);
        store->import->store = store;
    }
    struct import *import = store->import;
    CHECK(!import->taken);
    import->taken = taken;
    import->context = context;
    import->status = status < 0 ? status : take_piece(import, &piece);
    store_wake(store);
}

/* The room that there would be is what the import has filled, and what the store's files take. It
 * must leave the disk short of full. */
static int lack_of_space(const struct import *import)
{
    struct store *store = import->store;
    uint64_t room = store_stats(store)->log_bytes + store->manifest.checkpoint.bytes;
    if (import->snapshot->durable)
        room += import->checkpoint.bytes;
    for (size_t i = 0; i < import->segments.count; i++)
        room += import->segments.at[i]->end;
    if (import->filling)
        room += import->filling->offset;
    const uint64_t headroom = reserve_headroom(store, import->checkpoint.bytes);
    const bool fits_alone = import->batch_bytes > 0 && import->batch_bytes <= room &&
                            import->checkpoint.bytes <= room &&
                            import->checkpoint.bytes + import->batch_bytes + headroom <= room;
    return fits_alone && import->had_reserve && store->last > 0 ? -EXFULL : -ENOSPC;
}

static void write_segment(struct import *import)
{
    struct spool *spool = import->filling;
    spool->ending = import->ended || spool_bytes(spool) >= import->store->options.segment_bytes;
    spool_work(spool);
    if (spool->abandoned) {
        import->status = lack_of_space(import);
    } else if (spool->durable) {
        segment_forget_fine_points(spool->segment);
        segments_append(&import->segments, spool->segment);
        spool_keep(spool);
        import->filling = NULL;
    }
}

static bool is_waiting_for_disk(const struct import *import)
{
    if (import->filling && (import->filling->ending || spool_congested(import->filling)))
        return true;
    return import->ended ? !import->snapshot->durable : spool_congested(import->snapshot);
}

void import_work(struct store *store)
{
    struct import *import = store->import;
    if (!import)
        return;
    if (import->status == 0) {
        spool_work(import->snapshot);
        if (import->snapshot->abandoned)
            import->status = lack_of_space(import);
        else if (import->filling)
            write_segment(import);
    }
    if (!import->taken || (import->status == 0 && is_waiting_for_disk(import)))
        return;

    void (*taken)(void *context, int status) = import->taken;
    void *context = import->context;
    const int status = import->status < 0 ? import->status : import->ended;
    import->taken = NULL;
    if (status < 0)
        store_import_cancel(store);
    taken(context, status);
}

void store_import_cancel(struct store *store)
{
    struct import *import = store->import;
    if (!import)
        return;
    spool_discard(import->snapshot);
    spool_discard(import->filling);
    for (size_t i = 0; i < import->segments.count; i++)
        space_discard(store, segment_entry(import->segments.at[i]));
    segments_free(&import->segments);
    free(import);
    store->import = NULL;
}

static void replace_log(struct store *store, struct import *import)
{
    struct manifest *manifest = &store->manifest;
    const uint64_t position = import->checkpoint.position;
    writer_reset(store, position);
    for (size_t i = 0; i < manifest->segments.count; i++)
        space_retire_segment(store, manifest->segments.at[i]);
    indexers_restart(store);
    free(manifest->segments.at);
    manifest->segments = import->segments;
    import->segments = (struct segments){0};

    manifest->first = position + 1;
    terms_free(&manifest->terms);
    terms_note(&manifest->terms, position, import->checkpoint.term);
    tail_free(&store->tail);
    store->last = position;
    store->layout++;
    store->bytes_since_checkpoint = store->saving_since_checkpoint = 0;
}

static int install(struct store *store, bool keeps_log, struct error *error)
{
    struct import *import = store->import;
    CHECK(import && import->ended && !import->taken);
    if (store->halted)
        return store_failure(store, error);
    checkpoint_abandon(store);
    store_mend_cancel(store);
    if (!keeps_log)
        replace_log(store, import);
    store->manifest.version = (uint32_t)max_u64(store->manifest.version, import->version);
    checkpoint_adopt(store, import->snapshot, import->checkpoint);
    import->snapshot = NULL;
    store_import_cancel(store);
    store->changed = true;

    struct error failure;
    if (manifest_save_now(store, &failure) == 0)
        return 0;
    store_fail(store, &failure);
    return store_failure(store, error);
}

int store_import_install(struct store *store, struct error *error)
{
    return install(store, false, error);
}

int store_import_install_state(struct store *store, struct error *error)
{
    const struct store_checkpoint *state = &store->import->checkpoint;
    if (state->position < store->manifest.checkpoint.position ||
        state->position > store->writer.synced ||
        state->term != store_term(store, state->position, NULL))
        return fail(error, -EPROTO,
                    "the state at position %" PRIu64 " does not belong to the log in %s",
                    state->position, store->directory.path);
    return install(store, true, error);
}

#include "log/storage/repair/mend.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/checkpoint/spool.h"
#include "log/storage/checkpoint/transfer.h"
#include "log/storage/internal.h"

enum { READ_BYTES = 1 << 20 };

struct mend {
    struct store *store;
    uint64_t segment;  /* Its number, since trimming or a truncation may take it away. */
    uint64_t last;     /* Its last position, or 0 while the writer still has it. */
    uint64_t position; /* The next to copy. */
    enum mend_stage stage;

    struct store_read read;
    bool reading;
    struct store_patch patch; /* None if `last` is 0. */
    struct buffer patch_bytes;

    struct spool *output; /* Null until there is a batch for it. */
    struct segments finished;
    uint64_t trimmed_through; /* Up to here the output may have kept records only, */
    uint64_t trimmed_at;      /* which suit a checkpoint this late. */

    struct batch_cursor cursor;
    struct batch_builder builder;
    struct compressor compressor;
};

/* Copying. */

static void emit(struct mend *mend, const struct batch *batch)
{
    if (!mend->output)
        mend->output = spool_open(mend->store, ENTRY_SEGMENT);
    spool_add_batch(mend->output, batch);
}

/* No segment may hold both kept records and the untrimmed log, so the output ends here. */
static void note_trimmed(struct mend *mend, uint64_t through)
{
    mend->trimmed_through = through;
    if (mend->output && through >= mend->store->manifest.first)
        mend->output->ending = true;
}

/* Returns false if the batch is malformed. The part is valid until the builder's next use. */
static bool cut_batch(struct mend *mend, const struct batch *batch, uint64_t first, uint64_t last,
                      struct compressor *compressor, struct batch *part)
{
    if (batch_open(&mend->cursor, batch) < 0)
        return false;
    for (struct record record; batch_next(&mend->cursor, &record);)
        if (record.position >= first && record.position <= last)
            batch_add(&mend->builder, record.kind, record.member, record.sequence, record.body);
    *part = batch_seal(&mend->builder, first, batch->term, batch->time, compressor);
    return true;
}

/* Copies the part of a batch from `position` to `last`. Nodes cut batches up differently as they
 * trim, so another node's batch may overlap the sound ones here. Returns whether to go on. */
static bool copy_batch(struct mend *mend, const struct batch *batch, uint64_t last)
{
    const uint64_t first = max_u64(batch->first, mend->position);
    last = min_u64(batch->last, last);
    if (first > last)
        return batch->last < first;
    mend->position = last + 1;
    if (first == batch->first && last == batch->last) {
        emit(mend, batch);
        return true;
    }
    struct batch part;
    if (cut_batch(mend, batch, first, last, &mend->compressor, &part))
        emit(mend, &part);
    mend->trimmed_through = last;
    return last < mend->store->manifest.first;
}

static bool is_what_was_damaged(const struct batch *batch, const struct store_hole *hole)
{
    return load_u64(batch->bytes.data) == hole->claim.checksum &&
           frame_bytes(batch->bytes.size) == hole->bytes;
}

/* Among kept records a hole also spans the trimmed positions around it, which the peers may be
 * unable to speak for. That is no matter if the one damaged batch can be made again from this one.
 */
static bool fills_hole(struct mend *mend, const struct batch *batch, const struct store_hole *hole)
{
    const struct frame_claim claim = hole->claim;
    if (hole->last >= mend->store->manifest.first)
        return false;
    if (is_what_was_damaged(batch, hole))
        return true;
    if (claim.first < batch->first || claim.last < claim.first || claim.last > batch->last)
        return false;
    struct compressor fresh = {0};
    struct batch part;
    const bool same = (cut_batch(mend, batch, claim.first, claim.last, NULL, &part) &&
                       is_what_was_damaged(&part, hole)) ||
                      (cut_batch(mend, batch, claim.first, claim.last, &fresh, &part) &&
                       is_what_was_damaged(&part, hole));
    compressor_free(&fresh);
    return same;
}

static void copy_patch(struct mend *mend, const struct store_hole *hole)
{
    const struct store_patch *patch = &mend->patch;
    uint64_t last = min_u64(patch->last, hole->last);
    const uint64_t trimmed_before = mend->trimmed_through;
    struct bytes rest = buffer_bytes(&mend->patch_bytes);
    for (struct batch batch; batch_take(&rest, &batch);) {
        const bool goes_on = copy_batch(mend, &batch, last);
        if (mend->position > min_u64(batch.last, hole->last) && fills_hole(mend, &batch, hole)) {
            mend->position = hole->last + 1;
            last = hole->last;
            break;
        }
        if (!goes_on && !patch->trimmed_at)
            break;
    }
    if (patch->trimmed_at) {
        mend->position = last + 1;
        mend->trimmed_at = max_u64(mend->trimmed_at, patch->trimmed_at);
        note_trimmed(mend, last);
    } else if (mend->trimmed_through != trimmed_before) {
        note_trimmed(mend, mend->trimmed_through);
    }
}

static void meet_hole(struct mend *mend, const struct store_hole *hole)
{
    mend->position = max_u64(mend->position, hole->first);
    if (mend->patch.first <= mend->position && mend->position <= mend->patch.last) {
        copy_patch(mend, hole);
    } else {
        mend->stage = MEND_NEEDS_PATCH;
        mend->store->changed = true;
    }
    mend->patch.last = 0;
}

static void batches_read(struct store_read *read, int status, struct batches batches)
{
    struct mend *mend = CONTAINER_OF(read, struct mend, read);
    const uint64_t trimmed_before = mend->trimmed_through;
    mend->reading = false;
    store_wake(mend->store);
    const struct segment *segment = damage_find_segment(mend->store, mend->segment, NULL);
    if (!segment || segment->last != mend->last)
        return;
    if (status == -EBADMSG) {
        meet_hole(mend, store_hole_at(mend->store, read->damaged));
        return;
    }
    CHECK(status == 0);
    for (size_t i = 0; i < batches.count && copy_batch(mend, &batches.at[i], mend->last); i++) {
    }
    if (mend->trimmed_through != trimmed_before)
        note_trimmed(mend, mend->trimmed_through);
}

static void read_on(struct mend *mend)
{
    mend->read = (struct store_read){
        .position = mend->position,
        .bytes_max = READ_BYTES,
        .skip_trimmed = true,
        .done = batches_read,
    };
    mend->reading = true;
    store_read(mend->store, &mend->read);
}

/* Returns 0 if the output can take more, -EINPROGRESS or -ENOSPC. */
static int write_output(struct mend *mend)
{
    struct spool *spool = mend->output;
    if (!spool)
        return 0;
    spool->ending |= mend->position > mend->last;
    spool_work(spool);
    if (spool->abandoned)
        return -ENOSPC;
    if (!spool->durable)
        return spool->ending || spool_congested(spool) ? -EINPROGRESS : 0;
    segments_append(&mend->finished, spool->segment);
    spool_keep(spool);
    mend->output = NULL;
    return 0;
}

/* Changing the table. */

static uint64_t checkpoint_needed(const struct mend *mend)
{
    return max_u64(mend->trimmed_at, mend->trimmed_through);
}

static void install(struct mend *mend, size_t index)
{
    struct store *store = mend->store;
    struct manifest *manifest = &store->manifest;
    /* The tail would go on giving the offsets that its batches had in the old file. */
    tail_shrink(&store->tail, 0,
                min_u64(manifest->segments.at[index]->last, store->writer.written));
    space_retire_segment(store, manifest->segments.at[index]);
    segments_replace(&manifest->segments, index, 1, NULL);
    for (size_t i = 0; i < mend->finished.count; i++)
        segments_insert(&manifest->segments, index + i, mend->finished.at[i]);
    mend->finished.count = 0;

    manifest->first = max_u64(manifest->first, mend->trimmed_through + 1);
    terms_drop_before(&manifest->terms, manifest->first - 1);
    tail_shrink(&store->tail, 0, manifest->first - 1);
    exports_spoil_before(store, checkpoint_needed(mend));
    store->layout++;
    store->stats.segments_mended++;
    store_mend_cancel(store);

    struct error error;
    if (manifest_save_now(store, &error) < 0)
        store_fail(store, &error);
}

/* Trimming keeps its own account of the table, so it has to be over. */
static void install_when_ready(struct mend *mend, size_t index)
{
    struct store *store = mend->store;
    if (store->checkpoint)
        return;
    if (store->manifest.checkpoint.position >= checkpoint_needed(mend)) {
        install(mend, index);
    } else if (mend->stage != MEND_NEEDS_CHECKPOINT) {
        mend->stage = MEND_NEEDS_CHECKPOINT;
        store->changed = true;
    }
}

/* Returns whether the writer has let go of the segment. */
static bool take_from_writer(struct mend *mend, struct segment *segment)
{
    if (!segment->closed)
        store_wake(mend->store);
    segment->closed = true;
    if (segment->file < 0) {
        mend->position = segment->first;
        mend->last = segment->last;
    }
    return segment->file < 0;
}

void mend_work(struct store *store)
{
    struct mend *mend = store->mend;
    if (!mend)
        return;
    size_t index;
    struct segment *segment = damage_find_segment(store, mend->segment, &index);
    if (segment && !mend->last && !take_from_writer(mend, segment))
        return;
    const int status = segment && segment->last == mend->last ? write_output(mend) : -ESTALE;
    if (status == -EINPROGRESS)
        return;
    if (status < 0)
        store_mend_cancel(store);
    else if (mend->position > mend->last)
        install_when_ready(mend, index);
    else if (mend->stage == MEND_WORKING && !mend->reading)
        read_on(mend);
}

uint64_t mend_bytes_to_come(const struct store *store)
{
    const struct mend *mend = store->mend;
    if (!mend || (mend->position > mend->last && !mend->output))
        return 0;
    const struct segment *segment = damage_find_segment(store, mend->segment, NULL);
    return segment ? max_u64(segment->end, FILE_BLOCK_BYTES) : 0;
}

/* The owner's calls. */

static bool fits_log(const struct store *store, const struct store_patch *patch)
{
    uint64_t last = 0;
    for (struct bytes rest = patch->batches; rest.size > 0;) {
        struct batch batch;
        if (batch_decode(&rest, BATCH_BYTES_MAX, &batch) < 0 || batch.first <= last)
            return false;
        const uint64_t term = store_term(store, min_u64(batch.last, patch->last), NULL);
        if ((term && term != batch.term) || batch.first > patch->last ||
            (!patch->trimmed_at && batch.first > max_u64(last + 1, patch->first)))
            return false;
        last = batch.last;
    }
    return patch->trimmed_at ? patch->trimmed_at >= patch->last
                             : last >= patch->last || patch->last < patch->first;
}

int store_mend(struct store *store, const struct store_hole *hole, const struct store_patch *patch)
{
    CHECK(!store->options.read_only && (!store->mend || store->mend->segment == hole->segment));
    if (!fits_log(store, patch))
        return -EBADMSG;
    if (!store->mend) {
        store->mend = NEW(struct mend);
        store->mend->store = store;
        store->mend->segment = hole->segment;
    }
    struct mend *mend = store->mend;
    mend->stage = MEND_WORKING;
    mend->patch = *patch;
    mend->patch.batches = (struct bytes){0};
    mend->patch_bytes.size = 0;
    put_bytes(&mend->patch_bytes, patch->batches);
    store_wake(store);
    return 0;
}

enum mend_stage store_mend_stage(const struct store *store, uint64_t *position)
{
    const struct mend *mend = store->mend;
    if (!mend)
        return MEND_NONE;
    *position = mend->stage == MEND_NEEDS_CHECKPOINT ? checkpoint_needed(mend) : mend->position;
    return mend->stage;
}

uint64_t store_segments_mended(const struct store *store)
{
    return store->stats.segments_mended;
}

void store_mend_cancel(struct store *store)
{
    struct mend *mend = store->mend;
    if (!mend)
        return;
    store_read_cancel(&mend->read);
    spool_discard(mend->output);
    for (size_t i = 0; i < mend->finished.count; i++)
        space_discard(store, segment_entry(mend->finished.at[i]));
    segments_free(&mend->finished);
    buffer_free(&mend->patch_bytes);
    batch_cursor_free(&mend->cursor);
    batch_builder_free(&mend->builder);
    compressor_free(&mend->compressor);
    free(mend);
    store->mend = NULL;
    store->changed = true;
    store_wake(store);
}

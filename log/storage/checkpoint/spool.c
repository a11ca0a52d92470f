#include "log/storage/checkpoint/spool.h"

#include <stdlib.h>

#include "log/storage/internal.h"

enum { WRITE_BYTES_MIN = 512 << 10, BACKLOG_BYTES_MAX = 1 << 20 };

static bool went_well(struct store_job *job, int64_t result)
{
    struct spool *spool = CONTAINER_OF(job, struct spool, job);
    spool->abandoned = space_ran_out(job->store, result);
    return !spool->abandoned && !store_job_failed(job, result);
}

static void opened(struct store_job *job, int64_t file)
{
    if (went_well(job, file))
        CONTAINER_OF(job, struct spool, job)->file = (int)file;
}

static void written(struct store_job *job, int64_t result)
{
    went_well(job, result);
}

static void name_synced(struct store_job *job, int64_t result)
{
    CONTAINER_OF(job, struct spool, job)->durable = !store_job_failed(job, result);
}

struct spool *spool_open(struct store *store, enum entry_kind kind)
{
    struct spool *spool = NEW(struct spool);
    spool->job.store = store;
    spool->entry = (struct dir_entry){kind, store->directory.next_number++};
    spool->file = -1;
    if (kind == ENTRY_SEGMENT) {
        spool->segment = segment_new(spool->entry.number, loop_random(store->loop));
        spool->segment->closed = true;
        segment_header_encode(buffer_extend(&spool->output, SEGMENT_HEADER_BYTES),
                              spool->segment->nonce);
    }
    store_wake(store);
    return spool;
}

static void release(struct spool *spool)
{
    store_job_settle(&spool->job);
    directory_close_file(&spool->job.store->directory, &spool->file);
    buffer_free(&spool->output);
    buffer_free(&spool->writing);
    free(spool);
}

void spool_discard(struct spool *spool)
{
    if (!spool)
        return;
    space_discard(spool->job.store, spool->entry);
    segment_free(spool->segment);
    release(spool);
}

void spool_keep(struct spool *spool)
{
    CHECK(spool->durable && spool->output.size == 0);
    release(spool);
}

void spool_add_batch(struct spool *spool, const struct batch *batch)
{
    struct segment *segment = spool->segment;
    CHECK(batch->first > segment->last);
    const struct frame_site site = {.nonce = segment->nonce, .offset = spool_bytes(spool)};
    const size_t size = frame_bytes(batch->bytes.size);
    frame_encode(buffer_extend(&spool->output, size), size, site, 0, batch->bytes);
    store_note_point(spool->job.store, segment, (struct index_point){batch->first, site.offset});
    if (segment->first == 0)
        segment->first = batch->first;
    segment->last = batch->last;
    segment->saving += batch_saving(batch);
    segment->end = segment->capacity = spool_bytes(spool);
}

bool spool_congested(const struct spool *spool)
{
    return spool->output.size >= BACKLOG_BYTES_MAX;
}

static void write_output(struct spool *spool)
{
    const struct buffer full = spool->output;
    spool->output = spool->writing;
    spool->output.size = 0;
    spool->writing = full;
    const struct file_op write = {
        .kind = FILE_WRITE,
        .file = spool->file,
        .offset = spool->offset,
        .from = full.data,
        .size = full.size,
    };
    spool->offset += full.size;
    store_job_run(&spool->job, spool->entry, write, written);
}

void spool_work(struct spool *spool)
{
    if (spool->job.busy || spool->durable || reserve_is_making_way(spool->job.store))
        return;
    if (spool->abandoned)
        spool->output.size = 0;
    else if (spool->file < 0)
        store_job_open(&spool->job, spool->entry,
                       FILE_WRITABLE | FILE_CREATE | FILE_EXCLUSIVE | FILE_DURABLE, opened);
    else if (spool->output.size >= (spool->ending ? 1 : WRITE_BYTES_MIN))
        write_output(spool);
    else if (spool->ending)
        store_job_sync_directory(&spool->job, name_synced);
}

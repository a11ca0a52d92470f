#include "log/storage/index/indexer.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/internal.h"

#define OLD_READ_INTERVAL (10 * MILLISECOND) /* 50 MiB a second. */
#define NO_SPACE_REST (10 * SECOND)

enum { READ_BYTES = 512 << 10, KEEP_BYTES = 2 << 20 };

static struct indexer *indexer_of(struct store_job *job)
{
    return CONTAINER_OF(job, struct indexer, job);
}

static uint64_t applied(const struct store *store)
{
    return max_u64(store->indexers.applied, store->manifest.checkpoint.position);
}

/* Where the segment's next chunk would be. */
static struct index_chunk next_chunk(const struct segment *segment)
{
    if (!segment->index.count)
        return (struct index_chunk){.first = segment->first};
    const struct index_chunk *last = &segment->index.chunks[segment->index.count - 1];
    return (struct index_chunk){.first = last->last + 1, .offset = last->offset + last->size};
}

static bool is_indexed(const struct segment *segment)
{
    return segment->closed && next_chunk(segment).first > segment->last;
}

static void add_chunk(struct segment *segment, struct index_chunk chunk)
{
    struct segment_index *index = &segment->index;
    index->chunks = must_realloc(index->chunks, index->count + 1, sizeof chunk);
    index->chunks[index->count++] = chunk;
}

/* A job that is under way finds the segment gone. */
static void leave_segment(struct indexer *indexer)
{
    if (indexer->reading)
        store_read_cancel(&indexer->read);
    indexer->segment = NULL;
    indexer->reading = indexer->drafting = false;
}

static void rest_until(struct indexer *indexer, uint64_t delay)
{
    struct loop *loop = indexer->job.store->loop;
    timer_start(loop, &indexer->rest, loop_now(loop) + delay);
}

static void rested(struct timer *timer)
{
    store_wake(CONTAINER_OF(timer, struct indexer, rest)->job.store);
}

/* ---- Loading the chunks that an earlier run wrote ---- */

static void read_header(struct store_job *job, int64_t file);

static void header_read(struct store_job *job, int64_t result)
{
    struct indexer *indexer = indexer_of(job);
    struct segment *segment = indexer->segment;
    if (!segment || (result != -EBADMSG && store_job_failed(job, result)))
        return;
    struct index_chunk chunk = next_chunk(segment);
    const struct bytes header = bytes_of(indexer->bytes.data, result < 0 ? 0 : (size_t)result);
    segment->index.unread = index_header_take(header, segment->nonce, &chunk);
    if (segment->index.unread)
        add_chunk(segment, chunk);
    segment->index.unread &= !is_indexed(segment);
    if (segment->index.unread)
        read_header(job, indexer->file);
}

static void read_header(struct store_job *job, int64_t file)
{
    struct indexer *indexer = indexer_of(job);
    struct segment *segment = indexer->segment;
    indexer->file = (int)file;
    if (segment && file == -ENOENT)
        segment->index.unread = false;
    if (!segment || file == -ENOENT || store_job_failed(job, file))
        return;
    indexer->bytes.size = 0;
    const struct file_op read = {
        .kind = FILE_READ,
        .file = indexer->file,
        .offset = next_chunk(segment).offset,
        .size = INDEX_HEADER_BYTES_MAX,
        .into = buffer_reserve(&indexer->bytes, INDEX_HEADER_BYTES_MAX),
    };
    store_job_run(job, index_entry_of(segment), read, header_read);
}

/* ---- Writing a chunk ---- */

/* The log can do without an index, so a lack of space for one does not make the disk full. */
static bool went_well(struct store_job *job, int64_t result)
{
    struct indexer *indexer = indexer_of(job);
    if (result != -ENOSPC && result != -EDQUOT && result != -EFBIG)
        return !store_job_failed(job, result) && indexer->segment;
    leave_segment(indexer);
    rest_until(indexer, NO_SPACE_REST);
    return false;
}

static void chunk_written(struct store_job *job, int64_t result)
{
    struct indexer *indexer = indexer_of(job);
    if (!went_well(job, result))
        return;
    add_chunk(indexer->segment, indexer->draft.chunk);
    job->store->stats.index_bytes += indexer->draft.chunk.size;
}

static void write_chunk(struct store_job *job, int64_t file)
{
    struct indexer *indexer = indexer_of(job);
    indexer->file = (int)file;
    if (!went_well(job, file))
        return;
    struct index_draft *draft = &indexer->draft;
    indexer->drafting = false;
    indexer->bytes.size = 0;
    index_chunk_put(&indexer->bytes, indexer->segment->nonce, &draft->chunk, &draft->entries);
    const struct file_op write = {
        .kind = FILE_WRITE,
        .file = indexer->file,
        .offset = draft->chunk.offset,
        .from = indexer->bytes.data,
        .size = indexer->bytes.size,
    };
    store_job_run(job, index_entry_of(indexer->segment), write, chunk_written);
}

/* ---- Taking batches ---- */

static bool wants(const struct indexer *indexer, const struct batch *batch)
{
    return indexer->drafting && !indexer->job.busy && !draft_is_full(&indexer->draft) &&
           batch->first > indexer->draft.chunk.last && batch->last <= indexer->segment->last;
}

static void decode_and_add(struct indexer *indexer, const struct batch *batch, uint64_t offset)
{
    struct store *store = indexer->job.store;
    struct indexers *all = &store->indexers;
    all->records = must_grow(all->records, &all->record_capacity, batch->last - batch->first + 1,
                             sizeof *all->records);
    if (batch_records(batch, &all->compressor, &all->expanded, all->records) == 0) {
        draft_add(&indexer->draft, store->options.tagger, batch, offset, all->records);
    } else {
        indexer->draft.chunk.last = batch->last;
        indexer->draft.chunk.opaque = true;
    }
}

static void batches_read(struct store_read *read, int status, struct batches batches)
{
    struct indexer *indexer = CONTAINER_OF(read, struct indexer, read);
    struct store *store = indexer->job.store;
    indexer->reading = false;
    if (status < 0) { /* Mending makes a new segment. */
        indexer->from = indexer->segment->last + 1;
        leave_segment(indexer);
    }
    size_t expanded = 0;
    for (size_t i = 0; i < batches.count && expanded < KEEP_BYTES && batches.offsets[i] &&
                       batches.at[i].last <= applied(store) && wants(indexer, &batches.at[i]);
         expanded += batches.at[i++].expanded_bytes)
        decode_and_add(indexer, &batches.at[i], batches.offsets[i]);
    buffer_reset(&store->indexers.expanded, KEEP_BYTES);
    if (indexer == &store->indexers.old)
        rest_until(indexer, OLD_READ_INTERVAL * expanded / READ_BYTES);
    store_wake(store);
}

void store_applied(struct store *store, const struct batch *batch, const struct record *records)
{
    struct indexer *head = &store->indexers.head;
    const struct tagger *tagger = store->options.tagger;
    store->indexers.applied = batch->last;
    if (!tagger || (!head->segment && !tagger->is_active(tagger)))
        return;
    const bool next =
        !head->reading && wants(head, batch) && batch->first == head->draft.chunk.last + 1;
    const uint64_t offset =
        next ? tail_offset(&store->tail, tail_find(&store->tail, batch->first)) : 0;
    if (offset)
        draft_add(&head->draft, tagger, batch, offset, records);
    if (!offset || draft_is_full(&head->draft))
        store_wake(store);
}

/* ---- Choosing what to do ---- */

/* Takes the first segment that it may and that lacks some of its index. */
static void choose_segment(struct indexer *indexer, uint64_t before)
{
    const struct segments *segments = &indexer->job.store->manifest.segments;
    for (size_t i = segments_find(segments, indexer->from);
         i < segments->count && segments->at[i]->last < before; i++) {
        struct segment *segment = segments->at[i];
        if (!segment->damaged && !is_indexed(segment)) {
            indexer->segment = segment;
            return;
        }
        if (!segment->closed)
            return;
        indexer->from = segment->last + 1;
    }
}

static void advance(struct indexer *indexer)
{
    struct store *store = indexer->job.store;
    struct segment *segment = indexer->segment;
    if (segment->index.unread) {
        store_job_open(&indexer->job, index_entry_of(segment), 0, read_header);
        return;
    }
    if (!indexer->drafting) {
        const struct index_chunk chunk = next_chunk(segment);
        draft_begin(&indexer->draft, chunk.first, chunk.offset);
        indexer->drafting = true;
    }
    const uint64_t last = indexer->draft.chunk.last;
    if (draft_is_full(&indexer->draft) || (segment->closed && last >= segment->last)) {
        segment->index.has_file = true;
        store_job_open(&indexer->job, index_entry_of(segment), FILE_WRITABLE | FILE_CREATE,
                       write_chunk);
    } else if (last < min_u64(applied(store), segment->last)) {
        indexer->read = (struct store_read){.position = last + 1,
                                            .bytes_max = READ_BYTES,
                                            .skip_trimmed = true,
                                            .done = batches_read};
        indexer->reading = true;
        store_read(store, &indexer->read);
    }
}

static void work(struct indexer *indexer, uint64_t before)
{
    struct store *store = indexer->job.store;
    if (indexer->job.busy)
        return;
    directory_close_file(&store->directory, &indexer->file);
    if (indexer->orphan)
        space_discard(store, (struct dir_entry){ENTRY_INDEX, indexer->orphan});
    indexer->orphan = 0;
    if (indexer->reading || timer_running(&indexer->rest) || store->space.full)
        return;
    if (indexer->segment && is_indexed(indexer->segment))
        leave_segment(indexer);
    if (!indexer->segment && store->options.tagger->is_active(store->options.tagger))
        choose_segment(indexer, before);
    if (indexer->segment)
        advance(indexer);
}

void indexers_work(struct store *store)
{
    struct indexers *all = &store->indexers;
    if (!store->options.tagger || store->options.read_only)
        return;
    if (!all->head.segment)
        all->head.from = max_u64(all->head.from, store->manifest.checkpoint.position + 1);
    work(&all->head, NEVER);
    if (!all->old.segment && all->layout != store->layout) {
        all->layout = store->layout;
        all->old.from = 0;
    }
    work(&all->old, min_u64(all->head.from, applied(store) + 1));
}

/* ---- Changes to the segments ---- */

void indexers_forget(struct store *store, struct segment *segment)
{
    struct indexer *const both[] = {&store->indexers.head, &store->indexers.old};
    bool in_use = false;
    for (size_t i = 0; i < COUNT_OF(both); i++) {
        if (both[i]->job.busy && both[i]->job.entry.number == segment->number) {
            both[i]->orphan = segment->number;
            in_use = true;
        }
        if (both[i]->segment == segment)
            leave_segment(both[i]);
    }
    if (segment->index.has_file && !in_use)
        space_discard(store, index_entry_of(segment));
}

void indexers_distrust(struct store *store, struct segment *segment)
{
    struct indexers *all = &store->indexers;
    if (all->head.segment == segment)
        leave_segment(&all->head);
    if (all->old.segment == segment)
        leave_segment(&all->old);
    segment->index.count = 0;
    segment->index.unread = false;
    segment->index.distrusted++;
    all->old.from = 0;
    store->stats.indexes_distrusted++;
}

void indexers_restart(struct store *store)
{
    store->indexers.applied = store->indexers.head.from = 0;
}

const struct index_draft *indexers_find_draft(const struct store *store,
                                              const struct segment *segment, uint64_t position)
{
    const struct indexer *indexer =
        store->indexers.head.segment == segment ? &store->indexers.head : &store->indexers.old;
    const struct index_chunk *chunk = &indexer->draft.chunk;
    return indexer->segment == segment && indexer->drafting && position >= chunk->first &&
                   position <= chunk->last
               ? &indexer->draft
               : NULL;
}

/* ---- Starting and ending ---- */

void indexers_init(struct store *store)
{
    const struct indexer idle = {.job.store = store, .rest.fire = rested, .file = -1};
    store->indexers = (struct indexers){.head = idle, .old = idle};
}

static void close_indexer(struct indexer *indexer)
{
    struct store *store = indexer->job.store;
    leave_segment(indexer);
    store_job_settle(&indexer->job);
    directory_close_file(&store->directory, &indexer->file);
    timer_stop(store->loop, &indexer->rest);
    draft_free(&indexer->draft);
    buffer_free(&indexer->bytes);
}

void indexers_close(struct store *store)
{
    struct indexers *all = &store->indexers;
    close_indexer(&all->head);
    close_indexer(&all->old);
    free(all->records);
    buffer_free(&all->expanded);
    compressor_free(&all->compressor);
}

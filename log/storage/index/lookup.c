#include "log/storage/index/lookup.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/internal.h"

enum { KEPT_BYTES_MAX = 4 << 20 };

static struct lookup *lookup_of(struct store_job *job)
{
    return CONTAINER_OF(job, struct lookup, job);
}

static void selection_free(struct selection *selection)
{
    free(selection->tags.at);
    free(selection->entries.at);
    *selection = (struct selection){0};
}

static struct selection selection_for(const struct segment *segment, struct index_chunk chunk,
                                      const struct tags *tags)
{
    struct selection selection = {segment->number, segment->index.distrusted, .chunk = chunk};
    for (size_t i = 0; i < tags->count; i++)
        tags_add(&selection.tags, tags->at[i]);
    return selection;
}

/* ---- The answers that are kept ---- */

static int by_position(const void *left, const void *right)
{
    const struct index_entry *a = left, *b = right;
    if (a->first != b->first)
        return a->first < b->first ? -1 : 1;
    return (a->size < b->size) - (a->size > b->size);
}

/* Null if there is room for one more as it is. */
static struct selection *choose_victim(struct lookup *lookup)
{
    struct selection *oldest = NULL;
    size_t count = 0, bytes = 0;
    for (struct selection *kept = lookup->kept; kept < lookup->kept + SELECTIONS_MAX; kept++) {
        if (!kept->segment)
            continue;
        count++;
        bytes += kept->entries.capacity * sizeof *kept->entries.at +
                 kept->tags.capacity * sizeof *kept->tags.at;
        oldest = oldest && oldest->used < kept->used ? oldest : kept;
    }
    return count == SELECTIONS_MAX || bytes > KEPT_BYTES_MAX ? oldest : NULL;
}

static const struct selection *keep(struct lookup *lookup, struct selection selection)
{
    if (selection.entries.count > 1)
        qsort(selection.entries.at, selection.entries.count, sizeof *selection.entries.at,
              by_position);
    for (struct selection *victim; (victim = choose_victim(lookup));)
        selection_free(victim);
    struct selection *slot = lookup->kept;
    while (slot->segment)
        slot++;
    *slot = selection;
    slot->used = ++lookup->uses;
    return slot;
}

static const struct selection *find_kept(struct lookup *lookup, const struct segment *segment,
                                         uint64_t position, const struct tags *tags)
{
    for (struct selection *kept = lookup->kept; kept < lookup->kept + SELECTIONS_MAX; kept++) {
        if (kept->segment == segment->number && kept->distrusted == segment->index.distrusted &&
            position >= kept->chunk.first && position <= kept->chunk.last &&
            kept->tags.count == tags->count &&
            memcmp(kept->tags.at, tags->at, tags->count * sizeof *tags->at) == 0) {
            kept->used = ++lookup->uses;
            return kept;
        }
    }
    return NULL;
}

/* ---- Reading a chunk ---- */

/* Null if it has left the table, or its index has been distrusted. */
static struct segment *loading_segment(const struct lookup *lookup)
{
    const struct segments *segments = &lookup->job.store->manifest.segments;
    const size_t index = segments_find(segments, lookup->loading.chunk.first);
    struct segment *segment = index < segments->count ? segments->at[index] : NULL;
    return segment && segment->number == lookup->loading.segment &&
                   segment->index.distrusted == lookup->loading.distrusted
               ? segment
               : NULL;
}

static void finish(struct lookup *lookup, bool sound)
{
    struct store *store = lookup->job.store;
    struct segment *segment = loading_segment(lookup);
    if (segment && !sound)
        indexers_distrust(store, segment);
    if (segment && sound)
        keep(lookup, lookup->loading);
    else
        selection_free(&lookup->loading);
    lookup->loading = (struct selection){0};
    directory_close_file(&store->directory, &lookup->file);
    buffer_free(&lookup->page_bytes);
    list_splice(&lookup->waiting, &store->fetcher.waiting);
    list_splice(&store->fetcher.waiting, &lookup->waiting);
}

/* Returns the segment if the lookup goes on. */
static const struct segment *check(struct lookup *lookup, int64_t result)
{
    const struct segment *segment = loading_segment(lookup);
    if (segment && result >= 0)
        return segment;
    if (result != -ENOENT && result != -EBADMSG)
        store_job_failed(&lookup->job, result);
    finish(lookup, false);
    return NULL;
}

static void start_read(struct lookup *lookup, struct buffer *into, uint64_t offset, size_t size,
                       store_job_step *then)
{
    into->size = 0;
    const struct file_op read = {.kind = FILE_READ,
                                 .file = lookup->file,
                                 .offset = offset,
                                 .size = size,
                                 .into = buffer_reserve(into, size)};
    lookup->job.store->stats.read_bytes += size;
    store_job_run(&lookup->job, lookup->job.entry, read, then);
}

static void pages_read(struct store_job *job, int64_t result)
{
    struct lookup *lookup = lookup_of(job);
    const struct segment *segment = check(lookup, result);
    if (segment)
        finish(lookup,
               index_pages_take(bytes_of(lookup->page_bytes.data, (size_t)result), segment->nonce,
                                lookup->pages, &lookup->loading.tags, &lookup->loading.entries));
}

static void header_read(struct store_job *job, int64_t result)
{
    struct lookup *lookup = lookup_of(job);
    const struct segment *segment = check(lookup, result);
    if (!segment)
        return;
    const struct bytes header = bytes_of(lookup->header.data, (size_t)result);
    struct index_chunk chunk = lookup->loading.chunk;
    if (!index_header_take(header, segment->nonce, &chunk) || chunk.opaque ||
        chunk.last != lookup->loading.chunk.last) {
        finish(lookup, false);
        return;
    }
    lookup->pages = index_find_pages(header, &chunk, &lookup->loading.tags);
    if (lookup->pages.size)
        start_read(lookup, &lookup->page_bytes, lookup->pages.offset, lookup->pages.size,
                   pages_read);
    else
        finish(lookup, true);
}

static void opened(struct store_job *job, int64_t file)
{
    struct lookup *lookup = lookup_of(job);
    const struct index_chunk *chunk = &lookup->loading.chunk;
    lookup->file = (int)file;
    if (check(lookup, file))
        start_read(lookup, &lookup->header, chunk->offset,
                   min_u64(chunk->size, INDEX_HEADER_BYTES_MAX), header_read);
}

/* ---- Choosing the source ---- */

static const struct selection *select_in_draft(struct lookup *lookup, const struct segment *segment,
                                               const struct index_draft *draft,
                                               const struct tags *tags)
{
    struct selection selection = selection_for(segment, draft->chunk, tags);
    for (size_t i = 0; i < draft->entries.count; i++) {
        const size_t rank = tags_rank(tags, draft->entries.at[i].tag);
        if (rank < tags->count && tags->at[rank] == draft->entries.at[i].tag)
            index_entries_add(&selection.entries, &draft->entries.at[i]);
    }
    return keep(lookup, selection);
}

static const struct index_chunk *find_chunk(const struct segment *segment, uint64_t position)
{
    for (size_t i = 0; i < segment->index.count; i++) {
        if (position <= segment->index.chunks[i].last)
            return &segment->index.chunks[i];
    }
    return NULL;
}

int lookup_select(struct store *store, struct store_read *read, const struct segment *segment,
                  uint64_t position, const struct selection **found)
{
    struct lookup *lookup = &store->lookup;
    if (segment->damaged)
        return -ENOENT;
    *found = find_kept(lookup, segment, position, read->tags);
    if (*found)
        return 0;
    const struct index_draft *draft = indexers_find_draft(store, segment, position);
    const struct index_chunk *chunk = draft ? &draft->chunk : find_chunk(segment, position);
    if (!chunk || chunk->opaque)
        return -ENOENT;
    if (draft) {
        *found = select_in_draft(lookup, segment, draft, read->tags);
        return 0;
    }
    list_append(&lookup->waiting, &read->link);
    if (!lookup->job.busy) {
        lookup->loading = selection_for(segment, *chunk, read->tags);
        store_job_open(&lookup->job, index_entry_of(segment), 0, opened);
    }
    return -EINPROGRESS;
}

void lookup_init(struct store *store)
{
    store->lookup = (struct lookup){.job.store = store, .file = -1};
    list_init(&store->lookup.waiting);
}

void lookup_close(struct store *store)
{
    struct lookup *lookup = &store->lookup;
    store_job_settle(&lookup->job);
    directory_close_file(&store->directory, &lookup->file);
    while (list_pop(&lookup->waiting)) {
    }
    for (size_t i = 0; i < SELECTIONS_MAX; i++)
        selection_free(&lookup->kept[i]);
    selection_free(&lookup->loading);
    buffer_free(&lookup->header);
    buffer_free(&lookup->page_bytes);
}

#include "log/storage/read/fetch.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/index/excerpts.h"
#include "log/storage/internal.h"

#define TIDY_DELAY (100 * MILLISECOND)

enum {
    READ_BYTES_MAX = 1 << 20, /* Unless one batch is larger. Verifying it takes about 100 us. */
    KEEP_BYTES = 2 << 20,
    ANSWERS_PER_TURN = 16,
};

static void add_batch(struct fetch_result *answer, const struct batch *batch, uint64_t offset)
{
    answer->batches =
        must_grow(answer->batches, &answer->capacity, answer->count + 1, sizeof *batch);
    answer->offsets =
        must_grow(answer->offsets, &answer->offset_capacity, answer->count + 1, sizeof offset);
    answer->offsets[answer->count] = offset;
    answer->batches[answer->count++] = *batch;
    answer->bytes += batch->bytes.size;
}

/* False once the answer is complete. */
static bool gather(struct fetch_result *answer, const struct store_read *read,
                   const struct batch *batch, uint64_t offset)
{
    const size_t room = min_u64(read->bytes_max, READ_BYTES_MAX);
    if (answer->count > 0 && answer->bytes + batch->bytes.size > room)
        return false;
    add_batch(answer, batch, offset);
    return answer->bytes < room;
}

static void give_answer(struct store_read *read, struct fetch_result *answer)
{
    read->done(read, answer->count > 0 ? 0 : -ENODATA,
               (struct batches){answer->batches, answer->count, answer->offsets});
    answer->count = answer->bytes = 0;
}

static void free_answer(struct fetch_result *answer)
{
    free(answer->batches);
    free(answer->offsets);
    *answer = (struct fetch_result){0};
}

/* From a file. */

static void empty_fetch(struct fetch *fetch)
{
    directory_close_file(&fetch->job.store->directory, &fetch->file);
    blocks_release(&fetch->walk.window, 0);
    free_answer(&fetch->answer);
    free(fetch->excerpts.at);
    fetch->excerpts = (struct index_entries){0};
}

static void tidy(struct timer *timer)
{
    struct store *store = CONTAINER_OF(timer, struct store, fetcher.tidy);
    const uint64_t now = loop_now(store->loop);
    for (size_t i = 0; i < FETCHES_MAX; i++) {
        struct fetch *fetch = &store->fetcher.fetches[i];
        if (fetch->job.busy)
            continue;
        if (now >= fetch->released_at + TIDY_DELAY)
            empty_fetch(fetch);
        else
            timer_start(store->loop, timer, now + TIDY_DELAY);
    }
}

static struct store_read *release(struct fetch *fetch)
{
    struct store *store = fetch->job.store;
    struct store_read *read = fetch->read;
    if (read)
        read->fetch = NULL;
    fetch->read = NULL;
    fetch->released_at = loop_now(store->loop);
    if (!timer_running(&store->fetcher.tidy))
        timer_start(store->loop, &store->fetcher.tidy, loop_now(store->loop) + TIDY_DELAY);
    return read;
}

static void answer_damaged(struct fetch *fetch, const struct store_hole *hole)
{
    struct store_read *read = release(fetch);
    read->damaged = max_u64(hole->first, read->position);
    if (read->waits)
        list_append(&fetch->job.store->damage.waiting, &read->link);
    else
        read->done(read, -EBADMSG, (struct batches){0});
}

/* If the segments changed meanwhile, the result means nothing and the read starts over. */
static bool may_go_on(struct fetch *fetch, int64_t result)
{
    struct store *store = fetch->job.store;
    if (!fetch->read || fetch->layout != store->layout) {
        struct store_read *read = release(fetch);
        if (read)
            list_prepend(&store->fetcher.waiting, &read->link);
        return false;
    }
    return result == -EBADMSG || result == -ENOENT || !store_job_failed(&fetch->job, result);
}

/* Only kept records have gaps between them, and never before the first. */
static bool follows_hole(const struct fetch *fetch, const struct batch *batch)
{
    const bool may_lack =
        fetch->due > fetch->segment->first && fetch->due < fetch->job.store->manifest.first;
    return fetch->walk.skipped.any || (batch->first > fetch->due && !may_lack);
}

/* `next` is null if the hole reaches the end of the segment. */
static struct store_hole note_hole(struct fetch *fetch, const struct batch *next)
{
    struct walk *walk = &fetch->walk;
    const struct store_hole hole = {
        .first = fetch->due,
        .last = next ? next->first - 1 : fetch->last,
        .offset = walk->skipped.any ? walk->skipped.from : walk->batch_offset,
        .cause = walk_skip_cause(walk),
        .bytes = (next ? walk->batch_offset : fetch->segment->end) - walk->skipped.from,
        .claim = walk->skipped.any ? walk->skipped.claim : (struct frame_claim){0},
        .next = next ? next->first : 0,
        .next_term = next ? next->term : 0,
    };
    damage_note(fetch->job.store, fetch->segment, hole);
    walk->skipped.any = false;
    return hole;
}

/* Gathers from the window. Returns WALK_BATCH if the answer is complete, and WALK_NO_FRAME if
 * `hole` is in its way. An answer ends before a hole, and the next read meets that. */
static enum walk_step gather_window(struct fetch *fetch, struct store_hole *hole)
{
    const struct store_read *read = fetch->read;
    uint64_t next = read->position;
    struct batch batch;
    enum walk_step step;
    while ((step = walk_next(&fetch->walk, fetch->segment->end, &batch)) == WALK_BATCH &&
           batch.last <= fetch->last) {
        if (follows_hole(fetch, &batch)) {
            *hole = note_hole(fetch, &batch);
            if (!hole_is_empty(hole) && hole->last >= next)
                return fetch->answer.count > 0 ? WALK_BATCH : WALK_NO_FRAME;
        }
        fetch->due = batch.last + 1;
        store_note_point(fetch->job.store, fetch->segment,
                         (struct index_point){batch.first, fetch->walk.batch_offset});
        if (batch.last < next)
            continue;
        if (batch.first > next && !read->skip_trimmed)
            return WALK_BATCH;
        if (!gather(&fetch->answer, read, &batch, fetch->walk.batch_offset) ||
            batch.last == fetch->last)
            return WALK_BATCH;
        next = batch.last + 1;
    }
    if (fetch->answer.count > 0)
        return WALK_BATCH;
    if (step == WALK_NEEDS_READ)
        return step;
    *hole = note_hole(fetch, NULL);
    return WALK_NO_FRAME;
}

static void window_read(struct store_job *job, int64_t result);

static void read_window(struct fetch *fetch)
{
    const uint64_t wanted =
        fetch->resumed ? READ_BYTES_MAX : min_u64(fetch->read->bytes_max, READ_BYTES_MAX);
    const uint64_t size =
        fetch->excerpts.count
            ? fetch->excerpt_bytes
            : segment_read_bytes(fetch->segment, fetch->read->position, fetch->walk.offset, wanted);
    /* Nobody would borrow from a window that an earlier read has left far too large. */
    blocks_release(&fetch->walk.window, 2 * max_u64(size, wanted));
    store_job_run(&fetch->job, fetch->job.entry, walk_read(&fetch->walk, fetch->file, size),
                  window_read);
}

static void use_window(struct fetch *fetch)
{
    struct store_hole hole = {0};
    switch (gather_window(fetch, &hole)) {
    case WALK_NEEDS_READ:
        read_window(fetch);
        break;
    case WALK_NO_FRAME:
        answer_damaged(fetch, &hole);
        break;
    case WALK_BATCH:
        give_answer(release(fetch), &fetch->answer);
        blocks_release(&fetch->walk.window, KEEP_BYTES);
        break;
    }
}

static bool gather_excerpts(struct fetch *fetch)
{
    for (size_t i = 0; i < fetch->excerpts.count; i++) {
        struct index_entry *entry = &fetch->excerpts.at[i];
        for (struct batch batch; entry->first <= min_u64(entry->last, fetch->last);) {
            if (!excerpts_take(&fetch->walk, entry, &batch))
                return false;
            if (batch.last >= fetch->read->position)
                add_batch(&fetch->answer, &batch, 0);
        }
    }
    return fetch->answer.count > 0;
}

/* If they are unsound, the read starts over and walks, which tells whether the segment is. */
static void use_excerpts(struct fetch *fetch)
{
    struct store *store = fetch->job.store;
    if (gather_excerpts(fetch)) {
        give_answer(release(fetch), &fetch->answer);
        blocks_release(&fetch->walk.window, KEEP_BYTES);
        return;
    }
    fetch->answer.count = fetch->answer.bytes = 0;
    fetch->read->distrusted = fetch->segment->number;
    indexers_distrust(store, fetch->segment);
    list_prepend(&store->fetcher.waiting, &release(fetch)->link);
}

static void window_read(struct store_job *job, int64_t result)
{
    struct fetch *fetch = CONTAINER_OF(job, struct fetch, job);
    if (!may_go_on(fetch, result))
        return;
    const uint64_t bytes = result < 0 ? 0 : (uint64_t)result;
    job->store->stats.read_bytes += bytes;
    job->store->stats.direct_read_bytes += fetch->file_flags & FILE_DIRECT ? bytes : 0;
    walk_read_done(&fetch->walk, result);
    if (fetch->excerpts.count) {
        use_excerpts(fetch);
        return;
    }
    if (fetch->read->streaming)
        fetch->segment->streamed =
            max_u64(fetch->segment->streamed, fetch->walk.window_offset + bytes);
    use_window(fetch);
}

static void opened(struct store_job *job, int64_t file)
{
    struct fetch *fetch = CONTAINER_OF(job, struct fetch, job);
    fetch->file = (int)file;
    if (!may_go_on(fetch, file))
        return;
    if (file >= 0) {
        read_window(fetch);
        return;
    }
    const struct store_hole hole = {
        .first = fetch->segment->first, .last = fetch->last, .cause = "it is missing"};
    damage_note(job->store, fetch->segment, hole);
    answer_damaged(fetch, &hole);
}

static bool has_file_of(const struct fetch *fetch, const struct segment *segment)
{
    return !fetch->job.busy && fetch->file >= 0 && fetch->layout == fetch->job.store->layout &&
           fetch->segment == segment;
}

static void assign(struct fetch *fetch, struct store_read *read, struct segment *segment,
                   bool resumed)
{
    fetch->segment = segment;
    fetch->due = segment_seek_position(segment, read->position);
    read->fetch = fetch;
    fetch->read = read;
    fetch->resumed = resumed;
    fetch->excerpts.count = 0;
    fetch->job.store->stats.reads++;
}

/* Lets a stream go on in the window that a direct read has left, since the page cache will not have
 * those bytes. What it holds beyond `last` may have been read while it was being written. */
static bool resume_fetch(struct fetcher *fetcher, struct store_read *read,
                         const struct segment *segment)
{
    const uint64_t offset = segment_seek(segment, read->position);
    for (size_t i = 0; read->streaming && i < FETCHES_MAX; i++) {
        struct fetch *fetch = &fetcher->fetches[i];
        if (has_file_of(fetch, segment) && fetch->file_flags == FILE_DIRECT &&
            !fetch->excerpts.count && read->position <= fetch->last &&
            walk_reaches(&fetch->walk, offset)) {
            assign(fetch, read, fetch->segment, true);
            fetch->walk.offset = offset;
            fetch->walk.skipped.any = false;
            use_window(fetch);
            return true;
        }
    }
    return false;
}

/* A `sync` log or a follower's is seldom in the page cache, and filling that costs several times as
 * much as a direct read. So a stream uses it only short of where a stream has read before. Without
 * this, the row `port-sync-consume-1KiB` of `bench/run kafka` loses two thirds. */
static unsigned flags_for(const struct store *store, const struct segment *segment,
                          const struct store_read *read, uint64_t offset)
{
    const bool foremost = read->streaming && offset >= segment->streamed;
    const bool cold =
        store->manifest.durability == DURABILITY_SYNC || (segment->uncached && segment->file < 0);
    return foremost && cold ? FILE_DIRECT : segment_read_flags(store, segment);
}

/* `fetch` is free, and so may be another that has the file open: the kernel reads ahead for
 * each descriptor. */
static struct fetch *take_fetch(struct fetch *fetch, struct store_read *read,
                                struct segment *segment, unsigned flags)
{
    struct store *store = fetch->job.store;
    for (size_t i = 0; i < FETCHES_MAX; i++) {
        struct fetch *other = &store->fetcher.fetches[i];
        if (has_file_of(other, segment) && other->file_flags == flags)
            fetch = other;
    }
    if (!has_file_of(fetch, segment) || fetch->file_flags != flags)
        directory_close_file(&store->directory, &fetch->file);

    assign(fetch, read, segment, false);
    fetch->layout = store->layout;
    fetch->file_flags = flags;
    fetch->last = min_u64(segment->last, store->writer.written);
    return fetch;
}

static void read_from(struct fetch *fetch, uint64_t offset)
{
    walk_start(&fetch->walk, fetch->segment->nonce, offset);
    if (fetch->file >= 0)
        read_window(fetch);
    else
        store_job_open(&fetch->job, segment_entry(fetch->segment), fetch->file_flags, opened);
}

static void start_fetch(struct fetch *fetch, struct store_read *read, struct segment *segment)
{
    const uint64_t offset = segment_seek(segment, read->position);
    const unsigned flags = flags_for(fetch->job.store, segment, read, offset);
    read_from(take_fetch(fetch, read, segment, flags), offset);
}

/* Moves a read with tags past what the index rules out. Returns false if it should walk from there,
 * and true if it has been dealt with. */
static bool follow_index(struct fetch *fetch, struct store_read *read, struct segment *segment,
                         uint64_t position)
{
    struct store *store = fetch->job.store;
    const struct selection *selection;
    const int status = lookup_select(store, read, segment, position, &selection);
    if (status < 0)
        return status == -EINPROGRESS;
    const struct index_entries *entries = &selection->entries;
    const size_t next = excerpts_find(entries, position);
    if (next == entries->count || entries->at[next].first > segment->last) {
        read->position = min_u64(selection->chunk.last, segment->last) + 1;
        list_prepend(&store->fetcher.waiting, &read->link);
        return true;
    }
    const struct index_entry *entry = &entries->at[next];
    read->position = max_u64(position, entry->first);
    if (read->position > store->writer.written) { /* So it is in the tail. */
        list_prepend(&store->fetcher.waiting, &read->link);
        return true;
    }
    const bool large = read->streaming && excerpt_is_large(entry);
    if (read->streaming && !large && excerpts_are_dense(entries, next, segment->end)) {
        if (entry->whole)
            store_note_point(store, segment, (struct index_point){entry->first, entry->offset});
        return false;
    }
    fetch = take_fetch(fetch, read, segment,
                       large ? flags_for(store, segment, read, entry->offset)
                             : segment_read_flags(store, segment));
    if (large)
        segment->streamed = max_u64(segment->streamed, entry->offset + entry->size);
    const struct file_range range = excerpts_choose(entries, next, fetch->last, &fetch->excerpts);
    fetch->excerpt_bytes = range.size;
    read_from(fetch, range.offset);
    return true;
}

/* Choosing the source. */

static void answer_from_tail(struct store *store, struct store_read *read, size_t index)
{
    struct fetch_result *answer = &store->fetcher.cached;
    for (; index < store->tail.count; index++) {
        const struct batch batch = tail_batch(&store->tail, index);
        if (!gather(answer, read, &batch, tail_offset(&store->tail, index)))
            break;
    }
    give_answer(read, answer);
}

/* The one that has been idle the longest, whose window is the least likely to be wanted. */
static struct fetch *free_fetch(struct fetcher *fetcher)
{
    struct fetch *oldest = NULL;
    for (size_t i = 0; i < FETCHES_MAX; i++) {
        struct fetch *fetch = &fetcher->fetches[i];
        if (!fetch->job.busy && (!oldest || fetch->released_at < oldest->released_at))
            oldest = fetch;
    }
    return oldest;
}

/* Returns false if that was a turn's worth of work. */
static bool serve(struct store *store, struct store_read *read, struct fetch *fetch)
{
    const struct segments *segments = &store->manifest.segments;
    const size_t index = segments_find(segments, read->position);
    const uint64_t start = index < segments->count ? segments->at[index]->first : NEVER;
    const uint64_t nearest = max_u64(read->position, min_u64(start, store->manifest.first));
    const uint64_t position = read->skip_trimmed ? nearest : read->position;

    const size_t cached = tail_find(&store->tail, position);
    if (position > store->last)
        read->done(read, -ERANGE, (struct batches){0});
    else if (cached < store->tail.count)
        answer_from_tail(store, read, cached);
    else if (position < start)
        read->done(read, -ENODATA, (struct batches){0});
    else if (read->tags && read->distrusted != segments->at[index]->number &&
             follow_index(fetch, read, segments->at[index], position))
        return true;
    else if (resume_fetch(&store->fetcher, read, segments->at[index]))
        return false;
    else
        start_fetch(fetch, read, segments->at[index]);
    return true;
}

/* A reader that asks again from its callback must not keep the loop to itself, so the rest wait
 * for the next turn. */
void fetch_work(struct store *store)
{
    struct fetcher *fetcher = &store->fetcher;
    if (timer_running(&fetcher->resume))
        return;
    for (unsigned i = 0; i < ANSWERS_PER_TURN; i++) {
        struct fetch *fetch = list_empty(&fetcher->waiting) ? NULL : free_fetch(fetcher);
        if (!fetch || store->halted)
            return;
        struct list *link = list_pop(&fetcher->waiting);
        if (!serve(store, CONTAINER_OF(link, struct store_read, link), fetch))
            break;
    }
    timer_start(store->loop, &fetcher->resume, 0);
}

static void resume(struct timer *timer)
{
    store_wake(CONTAINER_OF(timer, struct store, fetcher.resume));
}

void store_read(struct store *store, struct store_read *read)
{
    CHECK(!read->fetch);
    list_append(&store->fetcher.waiting, &read->link);
    store_wake(store);
}

void store_read_cancel(struct store_read *read)
{
    list_remove(&read->link);
    if (read->fetch)
        read->fetch->read = NULL;
    read->fetch = NULL;
}

bool store_cached(struct store *store, uint64_t position, struct batch *batch)
{
    const size_t index = tail_find(&store->tail, position);
    if (index == store->tail.count)
        return false;
    *batch = tail_batch(&store->tail, index);
    return true;
}

uint64_t store_first_cached(const struct store *store)
{
    return store->tail.count > 0 ? store->tail.first : NEVER;
}

void fetch_init(struct store *store)
{
    struct fetcher *fetcher = &store->fetcher;
    list_init(&fetcher->waiting);
    fetcher->resume.fire = resume;
    fetcher->tidy.fire = tidy;
    for (size_t i = 0; i < FETCHES_MAX; i++)
        fetcher->fetches[i] = (struct fetch){.job.store = store, .file = -1};
}

void fetch_close(struct store *store)
{
    struct fetcher *fetcher = &store->fetcher;
    for (size_t i = 0; i < FETCHES_MAX; i++) {
        struct fetch *fetch = &fetcher->fetches[i];
        store_job_settle(&fetch->job);
        release(fetch);
        empty_fetch(fetch);
    }
    while (list_pop(&fetcher->waiting)) {
    }
    free_answer(&fetcher->cached);
    timer_stop(store->loop, &fetcher->tidy);
    timer_stop(store->loop, &fetcher->resume);
}

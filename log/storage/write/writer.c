#include "log/storage/write/writer.h"

#include "log/storage/internal.h"

/* How long DURABILITY_REPLICATED leaves a write unsynced. */
#define SYNC_DELAY (100 * MILLISECOND)

/* No frame vouches for the last write, so after this much quiet the manifest does. Until then,
 * damage to that write looks like a torn tail. */
#define MARK_DELAY (500 * MILLISECOND)

enum {
    WRITE_BYTES_MAX = 2 << 20, /* Unless one batch is larger. */
    WRITE_KEEP_BYTES = 3 << 20,
    OVERLAP_BYTES_MIN = 768 << 10, /* A fast disk does better with few large writes. */
};

static bool writes_are_durable(const struct store *store)
{
    return store->manifest.durability == DURABILITY_SYNC;
}

static struct segment_write *write_at(struct writer *writer, unsigned index)
{
    return &writer->writes[(writer->oldest + index) % WRITES_MAX];
}

/* Of the batches in the tail after one position, through another. */
static size_t bytes_between(const struct tail *tail, uint64_t after, uint64_t through)
{
    size_t bytes = 0;
    for (size_t i = tail_find(tail, after + 1); after < through; i++) {
        const struct batch batch = tail_batch(tail, i);
        bytes += batch.bytes.size;
        after = batch.last;
    }
    return bytes;
}

static void close_file(struct store *store, struct segment *segment)
{
    if (store->writer.spares_cache && !writes_are_durable(store))
        uncache_offer(&store->writer.uncache, segment);
    directory_close_file(&store->directory, &segment->file);
}

/* The segments with open files are always the newest few. */
static void close_finished_files(struct store *store)
{
    const struct segments *segments = &store->manifest.segments;
    size_t i = segments->count;
    while (i > 0 && segments->at[i - 1]->file >= 0)
        i--;
    for (; i < segments->count; i++) {
        struct segment *segment = segments->at[i];
        if (!segment->closed || segment->users > 0 || segment->last > store->writer.synced)
            return;
        close_file(store, segment);
    }
}

void store_spare_cache(struct store *store, bool spare)
{
    store->writer.spares_cache = spare;
}

static void mark_if_quiet(struct timer *timer)
{
    struct store *store = CONTAINER_OF(timer, struct store, writer.mark_timer);
    const uint64_t due = store->writer.wrote_at + MARK_DELAY;
    if (loop_now(store->loop) < due)
        timer_start(store->loop, timer, due);
    else if (store->writer.synced > store->manifest.synced)
        manifest_mark_dirty(store);
}

static void count_sync(struct store *store, uint64_t last, uint64_t started_at)
{
    struct writer *writer = &store->writer;
    writer->synced = max_u64(writer->synced, last);
    store->changed = true;
    store->stats.syncs++;
    histogram_add(&store->stats.sync_time, loop_now(store->loop) - started_at);
    if (!timer_running(&writer->mark_timer))
        timer_start(store->loop, &writer->mark_timer, writer->wrote_at + MARK_DELAY);
}

/* Syncing, for DURABILITY_REPLICATED. */

void store_sync(struct store *store)
{
    store->writer.sync_goal = store->last;
    store_wake(store);
}

static void sync_when_due(struct timer *timer)
{
    store_sync(CONTAINER_OF(timer, struct store, writer.sync_timer));
}

/* A failed sync is never tried again, since the second attempt may succeed without writing
 * anything (L4). Acknowledged bytes may be gone, so leave word of that if the disk still lets us.
 */
static void finish_sync(struct store_job *job, int64_t result)
{
    struct store *store = job->store;
    struct writer *writer = &store->writer;
    writer->sync_segment->users--;
    if (store_job_failed(job, result)) {
        store->manifest.meta.doubts |= DOUBT_TORN_TAIL;
        manifest_save_now(store, NULL);
        return;
    }
    count_sync(store, writer->sync_last, writer->sync_started_at);
}

static void start_sync(struct store *store)
{
    struct writer *writer = &store->writer;
    const struct segments *segments = &store->manifest.segments;
    struct segment *segment = segments->at[segments_find(segments, writer->synced + 1)];
    segment->users++;
    writer->sync_segment = segment;
    writer->sync_last = min_u64(segment->last, writer->written);
    writer->sync_started_at = loop_now(store->loop);
    store_job_run(&writer->sync, segment_entry(segment),
                  (struct file_op){.kind = FILE_SYNC, .file = segment->file}, finish_sync);
}

static void settle_sync(struct writer *writer)
{
    if (writer->sync.busy)
        finish_sync(&writer->sync, store_job_settle(&writer->sync));
}

/* Writing. */

static void drop_oldest_write(struct writer *writer)
{
    struct segment_write *write = write_at(writer, 0);
    write->segment->users--;
    blocks_release(&write->blocks, WRITE_KEEP_BYTES);
    rope_reset(&write->rope, WRITE_KEEP_BYTES);
    writer->count--;
    writer->oldest = writer->count > 0 ? (writer->oldest + 1) % WRITES_MAX : 0;
}

/* Writes may complete in any order, and count only in the order of the log (N1). */
static void count_finished_writes(struct store *store)
{
    struct writer *writer = &store->writer;
    while (writer->count > 0 && write_at(writer, 0)->done) {
        const struct segment_write *write = write_at(writer, 0);
        writer->backlog_bytes -= bytes_between(&store->tail, writer->written, write->last);
        writer->written = max_u64(writer->written, write->last);
        writer->wrote_at = loop_now(store->loop);
        store->changed = true;
        if (writes_are_durable(store))
            count_sync(store, write->last, write->started_at);
        else if (!timer_running(&writer->sync_timer))
            timer_start(store->loop, &writer->sync_timer, writer->wrote_at + SYNC_DELAY);
        drop_oldest_write(writer);
    }
}

/* A write that found no space stays as it is, to be issued again. */
static void finish_write(struct store_job *job, int64_t result)
{
    if (space_ran_out(job->store, result) || store_job_failed(job, result))
        return;
    CONTAINER_OF(job, struct segment_write, job)->done = true;
    count_finished_writes(job->store);
}

static void issue(struct store *store, struct segment_write *write)
{
    struct file_op op = {
        .kind = FILE_WRITE,
        .file = write->segment->file,
        .offset = write->offset,
    };
    write->started_at = loop_now(store->loop);
    if (writes_are_durable(store)) {
        op.from = blocks_data(&write->blocks);
        op.size = write->size;
        store_job_run(&write->job, segment_entry(write->segment), op, finish_write);
    } else {
        op.rope = &write->rope;
        op.size = rope_size(&write->rope);
        store_job_run_now(&write->job, segment_entry(write->segment), op, finish_write);
    }
}

/* The segment for the next batch, or null if that is a standby which is not ready. */
static struct segment *segment_for(struct store *store, const struct batch *batch)
{
    struct manifest *manifest = &store->manifest;
    struct segment *active = segments_newest(&manifest->segments);
    if (active && !active->closed &&
        active->end + frame_bytes(batch->bytes.size) <= active->capacity)
        return active;

    store->writer.starved = !manifest->standby || !manifest_saved(store, store->writer.roll_after);
    if (store->writer.starved)
        return NULL;
    if (active)
        active->closed = true;
    active = manifest->standby;
    active->first = batch->first;
    manifest->standby = NULL;
    segments_append(&manifest->segments, active);
    return active;
}

/* Chooses the batches of a write, from `index` of the tail on. Returns their count. The first
 * always goes: if it is larger than a whole segment, the file grows. */
static size_t plan(const struct store *store, struct segment_write *write, size_t index)
{
    const struct segment *segment = write->segment;
    const size_t room = min_u64(segment->capacity - segment->end, WRITE_BYTES_MAX);
    size_t count = 0;
    write->offset = segment->end;
    write->size = write->offset == 0 ? SEGMENT_HEADER_BYTES : 0;
    for (; index + count < store->tail.count; count++) {
        const struct batch batch = tail_batch(&store->tail, index + count);
        const size_t size = write->size + frame_bytes(batch.bytes.size);
        if (count > 0 && size > room)
            break;
        write->size = size;
        write->last = batch.last;
    }
    if (writes_are_durable(store))
        write->size = round_up(write->size, FILE_BLOCK_BYTES);
    return count;
}

static void fill(struct store *store, struct segment_write *write, size_t index, size_t count)
{
    struct segment *segment = write->segment;
    uint8_t *blocks =
        writes_are_durable(store) ? blocks_reserve(&write->blocks, write->size) : NULL;
    size_t at = 0;
    if (write->offset == 0) {
        segment_header_encode(blocks ? blocks
                                     : buffer_extend(&write->rope.own, SEGMENT_HEADER_BYTES),
                              segment->nonce);
        at = SEGMENT_HEADER_BYTES;
    }
    for (size_t i = 0; i < count; i++) {
        const struct batch batch = tail_batch(&store->tail, index + i);
        const struct frame_site site = {.nonce = segment->nonce, .offset = write->offset + at};
        const size_t size = i + 1 < count ? frame_bytes(batch.bytes.size) : write->size - at;
        if (blocks)
            frame_encode(blocks + at, size, site, store->writer.synced, batch.bytes);
        else
            frame_put(&write->rope, site, store->writer.synced, &batch);
        store_note_point(store, segment, (struct index_point){batch.first, site.offset});
        tail_set_offset(&store->tail, index + i, site.offset);
        store->writer.waiting_bytes -= batch.bytes.size;
        store->saving_since_checkpoint += batch_saving(&batch);
        segment->saving += batch_saving(&batch);
        at += size;
    }
}

/* Before the kernel changes part of a block that it has not cached, it reads the rest from the
 * disk, and the loop would wait for that. So the first write to reach a stale block covers all of
 * it. */
static void cover_last_block(struct segment_write *write)
{
    const uint64_t end = write->offset + write->size;
    const uint64_t block_end = round_up(end, FILE_BLOCK_BYTES);
    if (block_end > round_up(write->offset, FILE_BLOCK_BYTES) &&
        block_end <= write->segment->capacity)
        memset(buffer_extend(&write->rope.own, block_end - end), 0, block_end - end);
}

static bool start_write(struct store *store)
{
    struct writer *writer = &store->writer;
    const size_t index = tail_find(&store->tail, writer->taken + 1);
    const struct batch first = tail_batch(&store->tail, index);
    struct segment *segment = segment_for(store, &first);
    if (!segment)
        return false;

    struct segment_write *write = write_at(writer, writer->count++);
    write->segment = segment;
    write->done = false;
    fill(store, write, index, plan(store, write, index));
    if (segment->recycled && !writes_are_durable(store))
        cover_last_block(write);
    segment->users++;
    segment->end += write->size;
    segment->last = writer->taken = write->last;

    writer->typical_write_bytes = (7 * writer->typical_write_bytes + write->size) / 8;
    store->bytes_since_checkpoint += write->size;
    store->stats.writes++;
    store->stats.write_bytes += write->size;
    issue(store, write);
    return true;
}

/* Group commit: what arrives during one write makes up the next. */
static bool may_start_write(const struct store *store)
{
    const struct writer *writer = &store->writer;
    if (store->halted || writer->taken == store->last)
        return false;
    return writer->count == 0 || (writer->count < WRITES_MAX && writes_are_durable(store) &&
                                  writer->waiting_bytes >= OVERLAP_BYTES_MIN);
}

static void start_writes(struct store *store)
{
    while (may_start_write(store) && start_write(store)) {
    }
}

void writer_work(struct store *store)
{
    struct writer *writer = &store->writer;
    for (unsigned i = 0; i < writer->count && !store->space.resting; i++) {
        struct segment_write *write = write_at(writer, i);
        if (!write->done && !write->job.busy)
            issue(store, write);
    }
    start_writes(store);
    if (writer->synced < min_u64(writer->sync_goal, writer->written) && !writer->sync.busy &&
        !store->halted)
        start_sync(store);
    close_finished_files(store);
    tail_shrink(&store->tail, store->options.cache_bytes, writer->written);
}

void store_append(struct store *store, const struct batch *batch)
{
    CHECK(!store->options.read_only && batch->first == store->last + 1);
    tail_append(&store->tail, batch);
    terms_note(&store->manifest.terms, batch->first, batch->term);
    store->last = batch->last;
    store->writer.backlog_bytes += batch->bytes.size;
    store->writer.waiting_bytes += batch->bytes.size;
    store->stats.batches++;
    store->stats.batch_bytes += batch->bytes.size;
    store_wake(store);
}

void store_flush(struct store *store)
{
    start_writes(store);
    store_wake(store);
}

/* Truncation. The discarded frames stay in their files. The manifest disowns them, and nothing
 * more is written until it is saved, so a crash finds either the old log or the new one. */

static void cut_segments(struct store *store, uint64_t last)
{
    struct segments *segments = &store->manifest.segments;
    struct segment *newest;
    while ((newest = segments_newest(segments)) && newest->first > last) {
        segments_replace(segments, segments->count - 1, 1, NULL);
        space_retire_segment(store, newest);
    }
    if (newest)
        segment_cut(newest, min_u64(newest->last, last));
    store->layout++;
    store->writer.roll_after = manifest_mark_dirty(store);
}

void store_truncate(struct store *store, uint64_t last)
{
    struct writer *writer = &store->writer;
    CHECK(last >= store->manifest.checkpoint.position && last <= store->last);
    if (last == store->last)
        return;
    if (last < writer->taken)
        cut_segments(store, last);
    store->last = last;
    tail_truncate(&store->tail, last);
    terms_drop_after(&store->manifest.terms, last);

    uint64_t *const positions[] = {
        &writer->synced,    &writer->written,        &writer->taken,          &writer->sync_goal,
        &writer->sync_last, &writer->writes[0].last, &writer->writes[1].last,
    };
    for (size_t i = 0; i < COUNT_OF(positions); i++)
        *positions[i] = min_u64(*positions[i], last);
    writer->backlog_bytes = bytes_between(&store->tail, writer->written, last);
    writer->waiting_bytes = bytes_between(&store->tail, writer->taken, last);
    store->stats.truncations++;
}

/* Starting and ending. */

void writer_init(struct store *store)
{
    struct writer *writer = &store->writer;
    for (unsigned i = 0; i < WRITES_MAX; i++)
        writer->writes[i] = (struct segment_write){.job.store = store, .blocks.huge = true};
    writer->sync.store = store;
    uncache_init(&writer->uncache, store);
    writer->sync_timer.fire = sync_when_due;
    writer->mark_timer.fire = mark_if_quiet;
}

void writer_reset(struct store *store, uint64_t last)
{
    struct writer *writer = &store->writer;
    while (writer->count > 0) {
        store_job_settle(&write_at(writer, 0)->job);
        drop_oldest_write(writer);
    }
    if (writer->sync.busy) {
        store_job_settle(&writer->sync);
        writer->sync_segment->users--;
    }
    writer->synced = writer->written = writer->taken = writer->sync_goal = last;
    writer->backlog_bytes = writer->waiting_bytes = 0;
    writer->starved = false;
}

void writer_finish(struct store *store)
{
    struct writer *writer = &store->writer;
    while (writer->count > 0 && write_at(writer, 0)->job.busy && !store->halted) {
        struct store_job *job = &write_at(writer, 0)->job;
        finish_write(job, store_job_settle(job));
    }
    settle_sync(writer);
    while (writer->synced < writer->written && !store->halted) {
        start_sync(store);
        settle_sync(writer);
    }
    if (!store->halted) {
        store_truncate(store, writer->written);
        cut_segments(store, writer->written);
    }
}

void writer_close(struct store *store)
{
    struct writer *writer = &store->writer;
    writer_reset(store, 0);
    uncache_close(&writer->uncache);
    for (unsigned i = 0; i < WRITES_MAX; i++) {
        blocks_release(&writer->writes[i].blocks, 0);
        rope_free(&writer->writes[i].rope);
    }
    timer_stop(store->loop, &writer->sync_timer);
    timer_stop(store->loop, &writer->mark_timer);
    for (size_t i = 0; i < store->manifest.segments.count; i++)
        directory_close_file(&store->directory, &store->manifest.segments.at[i]->file);
}

#include "log/storage/checkpoint/trim.h"

#include <errno.h>
#include <stdlib.h>

#include "log/storage/checkpoint/spool.h"
#include "log/storage/internal.h"

enum {
    READ_BYTES = 1 << 20,
    EXPAND_BYTES = 4 << 20, /* In one turn of the loop. */
    LONE_RECORD_OVERHEAD = FRAME_HEADER_BYTES + BATCH_HEADER_BYTES + FRAME_ALIGNMENT,
};

struct range {
    uint64_t first, last, bytes;
};

struct ranges {
    struct range *at;
    size_t count, capacity;
};

/* What the checkpoint wants of one segment. Records that are named alone may be millions, so they
 * are listed here, and rewriting a segment looks only at its own. */
struct need {
    struct demand demand;
    uint64_t *named;
    size_t named_count, named_capacity;
    uint64_t named_bytes; /* Their part of the demand. */
    uint64_t overhead;    /* The part of that which is for frames of their own. */
};

/* Tells which positions of one segment are wanted, as they are met in order. */
struct sieve {
    struct ranges ranges;   /* By their first positions. */
    size_t next;            /* The first that has not begun. */
    uint64_t named;         /* The latest record that a range names alone. */
    uint64_t asked_through; /* The furthest reach of the longer ranges that have begun. */
};

struct trim {
    struct store *store;
    bool (*keeps)(void *context, const struct record *record);
    void *context;
    struct ranges ranges; /* Those of more than one record. */
    bool begun;
    bool thorough;         /* It began on a full disk. */
    uint64_t logged_bytes; /* Since the last checkpoint, before compression. */

    /* One for each of the table's first `count` segments, and kept in step with the table. */
    struct need *needs;
    size_t count;

    /* The segments from `index` to `end` have been copied, or the last is being, into `output`. */
    size_t index, end;
    struct spool *output; /* Null until there is a record for it. */
    uint64_t position;    /* The next to copy, or 0 between segments. */
    struct sieve sieve;
    struct store_read read;
    bool reading;
    bool met_hole; /* Trimming ends, and the next will leave that segment alone. */
    struct batch_cursor cursor;
    struct batch_builder builder;
    struct buffer runs;  /* The batches that are left of the one that is being copied. */
    uint64_t runs_bytes; /* Of their frames. */
    struct compressor compressor;
};

static struct segment *segment_at(const struct trim *trim, size_t index)
{
    return trim->store->manifest.segments.at[index];
}

static void ranges_add(struct ranges *ranges, struct range range)
{
    ranges->at = must_grow(ranges->at, &ranges->capacity, ranges->count + 1, sizeof range);
    ranges->at[ranges->count++] = range;
}

static bool overlaps(struct range range, const struct segment *segment)
{
    return range.first <= segment->last && range.last >= segment->first;
}

/* Takes a range's bytes to be spread evenly over its positions. */
static void add_demand(struct demand *demand, struct range range, const struct segment *segment)
{
    const uint64_t shared =
        min_u64(range.last, segment->last) - max_u64(range.first, segment->first) + 1;
    const double share = (double)shared / ((double)(range.last - range.first) + 1);
    demand->bytes += (uint64_t)(share * (double)range.bytes) + 1;
    demand->long_ranges++;
}

static void add_named(struct need *need, struct range range)
{
    need->demand.bytes += range.bytes + LONE_RECORD_OVERHEAD;
    need->named_bytes += range.bytes + LONE_RECORD_OVERHEAD;
    need->overhead += LONE_RECORD_OVERHEAD;
    if (need->named_count && need->named[need->named_count - 1] == range.first)
        return;
    need->named =
        must_grow(need->named, &need->named_capacity, need->named_count + 1, sizeof range.first);
    need->named[need->named_count++] = range.first;
}

void trim_keep(struct trim *trim, uint64_t first, uint64_t last, uint64_t bytes)
{
    CHECK(first <= last && !trim->begun);
    const struct range range = {first, last, min_u64(bytes, UINT64_C(1) << 52)};
    const size_t start = segments_find(&trim->store->manifest.segments, first);
    size_t i = start;
    for (; i < trim->count && overlaps(range, segment_at(trim, i)); i++) {
        if (first == last)
            add_named(&trim->needs[i], range);
        else
            add_demand(&trim->needs[i].demand, range, segment_at(trim, i));
    }
    if (i > start && first < last)
        ranges_add(&trim->ranges, range);
}

/* The sieve. */

static int compare_ranges(const void *left, const void *right)
{
    const struct range *a = left;
    const struct range *b = right;
    return (a->first > b->first) - (a->first < b->first);
}

static void sieve_start(struct sieve *sieve, const struct ranges *all, const struct need *need,
                        const struct segment *segment)
{
    *sieve = (struct sieve){.ranges = sieve->ranges};
    sieve->ranges.count = 0;
    for (size_t i = 0; i < all->count; i++) {
        if (overlaps(all->at[i], segment))
            ranges_add(&sieve->ranges, all->at[i]);
    }
    for (size_t i = 0; i < need->named_count; i++)
        ranges_add(&sieve->ranges, (struct range){need->named[i], need->named[i], 0});
    if (sieve->ranges.count > 0)
        qsort(sieve->ranges.at, sieve->ranges.count, sizeof(struct range), compare_ranges);
}

/* The first position from this one on that a range covers, or NEVER. */
static uint64_t sieve_seek(struct sieve *sieve, uint64_t position)
{
    for (; sieve->next < sieve->ranges.count; sieve->next++) {
        const struct range range = sieve->ranges.at[sieve->next];
        if (range.first > position)
            break;
        if (range.first == range.last)
            sieve->named = range.first;
        else
            sieve->asked_through = max_u64(sieve->asked_through, range.last);
    }
    if (position == sieve->named || position <= sieve->asked_through)
        return position;
    return sieve->next < sieve->ranges.count ? sieve->ranges.at[sieve->next].first : NEVER;
}

static bool is_wanted(struct trim *trim, const struct record *record)
{
    return sieve_seek(&trim->sieve, record->position) == record->position &&
           (record->position == trim->sieve.named || trim->keeps(trim->context, record));
}

/* Copying. */

static void emit(struct trim *trim, const struct batch *batch)
{
    if (!trim->output)
        trim->output = spool_open(trim->store, ENTRY_SEGMENT);
    spool_add_batch(trim->output, batch);
}

/* Each run of wanted records becomes a batch, with the term and time of the one that it was in. */
static void end_run(struct trim *trim, const struct batch *source, uint64_t next)
{
    const uint64_t count = trim->builder.count;
    if (count == source->last - source->first + 1) {
        batch_builder_reset(&trim->builder);
        trim->runs_bytes = UINT64_MAX; /* Nothing does better than the source. */
    } else if (count > 0) {
        const struct batch run =
            batch_seal(&trim->builder, next - count, source->term, source->time, &trim->compressor);
        put_bytes(&trim->runs, run.bytes);
        trim->runs_bytes += frame_bytes(run.bytes.size);
    }
}

/* Many runs may take more room than their source, which then stays whole. */
static void emit_runs(struct trim *trim, const struct batch *source)
{
    struct bytes runs = buffer_bytes(&trim->runs);
    if (trim->runs_bytes > frame_bytes(source->bytes.size))
        emit(trim, source);
    else
        for (struct batch run; batch_take(&runs, &run);)
            emit(trim, &run);
    trim->runs.size = trim->runs_bytes = 0;
}

static void copy_batch(struct trim *trim, const struct batch *batch)
{
    if (sieve_seek(&trim->sieve, batch->first) > batch->last)
        return;
    if (batch_open(&trim->cursor, batch) < 0) {
        emit(trim, batch); /* Its checksum holds, so it was appended like this: lose nothing. */
        return;
    }
    trim->compressor.eager = batch->compressed;
    for (struct record record; batch_next(&trim->cursor, &record);) {
        if (is_wanted(trim, &record))
            batch_add(&trim->builder, record.kind, record.member, record.sequence, record.body);
        else
            end_run(trim, batch, record.position);
    }
    end_run(trim, batch, batch->last + 1);
    emit_runs(trim, batch);
}

static void batches_read(struct store_read *read, int status, struct batches batches)
{
    struct trim *trim = CONTAINER_OF(read, struct trim, read);
    const uint64_t last = segment_at(trim, trim->end - 1)->last;
    CHECK(status == 0 || status == -EBADMSG);
    trim->met_hole = status < 0;
    trim->reading = false;
    size_t expanded = 0;
    for (size_t i = 0; i < batches.count && batches.at[i].last <= last && expanded < EXPAND_BYTES;
         i++) {
        expanded += batches.at[i].expanded_bytes;
        copy_batch(trim, &batches.at[i]);
        trim->position = batches.at[i].last + 1;
    }
    store_wake(trim->store);
}

/* Reads on from the next wanted position. False if the segment has none. */
static bool read_more(struct trim *trim)
{
    const uint64_t position = sieve_seek(&trim->sieve, trim->position);
    if (position > segment_at(trim, trim->end - 1)->last)
        return false;
    trim->read = (struct store_read){
        .position = position, .bytes_max = READ_BYTES, .skip_trimmed = true, .done = batches_read};
    trim->reading = true;
    store_read(trim->store, &trim->read);
    return true;
}

/* Changing the table. */

static void retire(struct trim *trim, struct segment *segment)
{
    struct store *store = trim->store;
    struct manifest *manifest = &store->manifest;
    manifest->first = max_u64(manifest->first, segment->last + 1);
    terms_drop_before(&manifest->terms, manifest->first - 1);
    tail_shrink(&store->tail, 0, manifest->first - 1);
    store->layout++;
    space_retire_segment(store, segment);
}

static void drop_unwanted(struct trim *trim)
{
    struct segments *segments = &trim->store->manifest.segments;
    size_t kept = 0;
    for (size_t i = 0; i < trim->count; i++) {
        if (trim->needs[i].demand.bytes == 0) {
            retire(trim, segments->at[i]);
            continue;
        }
        segments->at[i]->peak_demand =
            max_u64(segments->at[i]->peak_demand, trim->needs[i].demand.bytes);
        segments->at[kept] = segments->at[i];
        trim->needs[kept++] = trim->needs[i];
    }
    if (kept < trim->count)
        segments_replace(segments, kept, trim->count - kept, NULL);
    trim->count = kept;
}

/* For the segment that the present run has become. */
static struct demand demand_for(const struct trim *trim, const struct segment *segment)
{
    struct demand demand = {0};
    for (size_t i = trim->index; i < trim->end; i++)
        demand.bytes += trim->needs[i].named_bytes;
    for (size_t i = 0; i < trim->ranges.count; i++) {
        if (overlaps(trim->ranges.at[i], segment))
            add_demand(&demand, trim->ranges.at[i], segment);
    }
    return demand;
}

static void replace_with_output(struct trim *trim)
{
    struct segment *rewritten = trim->output ? trim->output->segment : NULL;
    if (rewritten) {
        rewritten->rewritten_at = demand_for(trim, rewritten);
        spool_keep(trim->output);
        trim->output = NULL;
    }
    const size_t count = trim->end - trim->index;
    for (size_t i = trim->index; i < trim->end; i++) {
        retire(trim, segment_at(trim, i));
        free(trim->needs[i].named);
        trim->needs[i] = (struct need){0};
    }
    segments_replace(&trim->store->manifest.segments, trim->index, count, rewritten);
    trim->store->stats.segments_rewritten += count;

    const size_t next = trim->index + (rewritten != NULL);
    memmove(&trim->needs[next], &trim->needs[trim->end],
            (trim->count - trim->end) * sizeof *trim->needs);
    trim->count -= trim->end - next;
    trim->index = trim->end = next;
}

/* Choosing. */

/* Release 0.1.0 did not note the saving. There, only the demand gives it away. */
static bool is_compressed(const struct segment *segment)
{
    return segment->saving || segment->peak_demand > 2 * segment_disk_bytes(segment);
}

/* How far the demand has fallen since the segment was made. Like demand, it is counted before
 * compression, so it is the most that a rewrite can gain. */
static uint64_t fall_of(const struct segment *segment, const struct need *need)
{
    const uint64_t then = segment->rewritten_at.bytes;
    const uint64_t whole = segment_disk_bytes(segment) + segment->saving;
    const uint64_t most = max_u64(then ? then : whole + need->overhead, segment->peak_demand);
    return most - min_u64(most, need->demand.bytes);
}

/* Nothing tells which records the compression has shrunk: what is left may take no room at all, and
 * what has gone all of it. Only a rewrite finds out. Values that are replaced one by one would
 * cause many that gain little, so a fall that the new records can explain must reach half. */
static bool may_be_sparse(const struct trim *trim, const struct segment *segment,
                          const struct need *need)
{
    const struct demand then = segment->rewritten_at;
    const uint64_t fall = fall_of(segment, need);
    if (trim->thorough)
        return fall > segment_disk_bytes(segment) / 16;
    return fall > segment_disk_bytes(segment) / 2 &&
           (fall >= then.bytes / 2 || fall > trim->logged_bytes ||
            need->demand.long_ranges < then.long_ranges);
}

/* On a full disk even a small gain is worth a copy. */
static bool has_lost_some(const struct segment *segment, struct demand now)
{
    const uint64_t then =
        segment->rewritten_at.bytes ? segment->rewritten_at.bytes : segment_disk_bytes(segment);
    return now.bytes < max_u64(then, segment->peak_demand) / 16 * 15;
}

/* Demand is an estimate, and may stay far below what a rewrite really kept. So a second rewrite
 * waits until the estimate has halved or a whole range has gone. */
static bool is_sparse(const struct trim *trim, size_t index)
{
    const struct segment *segment = segment_at(trim, index);
    const struct demand now = trim->needs[index].demand;
    const struct demand then = segment->rewritten_at;
    if (segment->damaged)
        return false;
    if ((trim->thorough && has_lost_some(segment, now)) ||
        (is_compressed(segment) && may_be_sparse(trim, segment, &trim->needs[index])))
        return true;
    return now.bytes < segment_disk_bytes(segment) / 2 &&
           (then.bytes == 0 || now.bytes <= then.bytes / 2 || now.long_ranges < then.long_ranges);
}

static bool may_merge(const struct trim *trim, size_t index)
{
    return index < trim->count && !segment_at(trim, index)->damaged &&
           (is_sparse(trim, index) ||
            segment_disk_bytes(segment_at(trim, index)) < space_segment_bytes(trim->store) / 8);
}

/* Adds the next segment to the run that is being rewritten, or starts a run. */
static bool take_segment(struct trim *trim)
{
    if (trim->index == trim->end) {
        size_t i = trim->index;
        while (i < trim->count && !is_sparse(trim, i) &&
               !(may_merge(trim, i) && may_merge(trim, i + 1)))
            i++;
        trim->index = trim->end = i;
    }
    const uint64_t output_bytes = trim->output ? spool_bytes(trim->output) : 0;
    const uint64_t usual_bytes = space_segment_bytes(trim->store);
    if (!may_merge(trim, trim->end) || output_bytes >= usual_bytes / 2)
        return false;
    const struct segment *segment = segment_at(trim, trim->end);
    if (trim->store->space.full && output_bytes > 0 && output_bytes + segment->end > usual_bytes)
        return false; /* The reserve has room for one segment. */
    sieve_start(&trim->sieve, &trim->ranges, &trim->needs[trim->end++], segment);
    trim->position = segment->first;
    return true;
}

/* True once every wanted record of the run is in the output. */
static bool copy_run(struct trim *trim)
{
    if (trim->output && trim->output->ending)
        return true; /* For good, though what is worth merging may have changed since. */
    if (trim->reading || (trim->output && spool_congested(trim->output)))
        return false;
    do {
        if (trim->position > 0 && read_more(trim))
            return false;
        trim->position = 0;
    } while (take_segment(trim));
    return true;
}

int trim_work(struct trim *trim)
{
    if (trim->met_hole)
        return 0;
    if (!trim->begun)
        drop_unwanted(trim);
    trim->begun = true;
    for (;;) {
        /* The next copy needs the room of the files that the last one replaced. */
        if (trim->index == trim->end && trim->store->space.full && space_is_freeing(trim->store))
            return -EINPROGRESS;
        const bool copied = copy_run(trim);
        if (trim->output) {
            trim->output->ending = copied;
            spool_work(trim->output);
            if (!trim->output->durable)
                return trim->output->abandoned ? -ENOSPC : -EINPROGRESS;
        }
        if (!copied || trim->index == trim->end)
            return copied ? 0 : -EINPROGRESS;
        replace_with_output(trim);
    }
}

struct trim *trim_open(struct store *store, uint64_t floor,
                       bool (*keeps)(void *context, const struct record *record), void *context)
{
    struct trim *trim = NEW(struct trim);
    *trim = (struct trim){
        .store = store,
        .keeps = keeps,
        .context = context,
        .thorough = store->space.full,
        .logged_bytes = store->bytes_since_checkpoint + store->saving_since_checkpoint,
    };
    const struct segments *segments = &store->manifest.segments;
    while (trim->count < segments->count && segments->at[trim->count]->file < 0 &&
           segments->at[trim->count]->last <= floor)
        trim->count++;
    trim->needs = must_calloc(trim->count + 1, sizeof *trim->needs);
    return trim;
}

void trim_close(struct trim *trim)
{
    if (!trim)
        return;
    store_read_cancel(&trim->read);
    spool_discard(trim->output);
    batch_cursor_free(&trim->cursor);
    batch_builder_free(&trim->builder);
    buffer_free(&trim->runs);
    compressor_free(&trim->compressor);
    free(trim->sieve.ranges.at);
    free(trim->ranges.at);
    for (size_t i = 0; i < trim->count; i++)
        free(trim->needs[i].named);
    free(trim->needs);
    free(trim);
}

/* Every sound frame is taken, also beyond a gap in the positions. Then, for each gap and for what
 * follows the last frame:
 *
 *   the manifest or any frame marks its first position as synced    a hole
 *   else, a sound frame follows, and the owner `keeps_torn`         a torn hole
 *   else, there are remains of a frame there or further on          a torn tail, which is dropped
 *   else                                                            the plain end of the log
 *
 * Whatever was found, the segments are closed there and writing goes on in a fresh one, so that no
 * frame beyond the end can ever come to count. */
#include "log/storage/read/survey.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "log/storage/internal.h"

struct gap {
    struct store_hole hole;
    struct segment *segment;
};

struct survey {
    struct store *store;
    struct survey_result *result; /* Null for a look at the page cache, which changes nothing. */
    struct walk walk;
    struct terms listed_terms; /* The manifest's, */
    uint64_t listed_through;   /* which are true up to here. */

    uint64_t last;
    uint64_t sound;  /* The last position of the latest sound batch. */
    uint64_t synced; /* The highest mark. */
    bool has_gaps;
    uint64_t traced; /* Something shows that a frame was written for this position. */

    struct gap *gaps;
    size_t gap_count, gap_capacity;
    struct gap end;    /* Where the log broke off after `last`, if `segment` is set. */
    uint64_t *reaches; /* By the segments' indexes: where frames and their remains end. */
};

/* Segments that the checkpoint covers are verified as they are read. Returns their count. */
static size_t count_covered(const struct manifest *manifest)
{
    size_t count = 0;
    while (count < manifest->segments.count && manifest->segments.at[count]->closed &&
           manifest->segments.at[count]->last <= manifest->checkpoint.position)
        count++;
    return count;
}

/* Returns the file, or -ENOENT. `flaw` gets a cause if it is missing or shorter than it must be. */
static int open_segment(const struct store *store, const struct segment *segment,
                        struct store_hole *flaw, uint64_t *bytes, struct error *error)
{
    const struct directory *directory = &store->directory;
    const struct dir_entry entry = segment_entry(segment);
    int file = directory_open_file(directory, entry, 0);
    *flaw = (struct store_hole){.segment = segment->number};
    if (file == -ENOENT) {
        flaw->cause = "it is missing";
        return file;
    }
    if (file < 0)
        return directory_error(directory, error, file, "open", entry);

    const int64_t size =
        file_execute(store->loop, (struct file_op){.kind = FILE_SIZE, .file = file});
    if (size < 0) {
        directory_close_file(directory, &file);
        return directory_error(directory, error, size, "read", entry);
    }
    *bytes = (uint64_t)size;
    if (*bytes < segment->capacity) {
        flaw->cause = "it is cut short";
        flaw->offset = *bytes;
    }
    return file;
}

int survey_check_covered(struct store *store, struct error *error)
{
    const size_t count = count_covered(&store->manifest);
    for (size_t i = 0; i < count; i++) {
        struct segment *segment = store->manifest.segments.at[i];
        struct store_hole flaw;
        uint64_t bytes;
        int file = open_segment(store, segment, &flaw, &bytes, error);
        if (file < 0 && file != -ENOENT)
            return file;
        flaw.first = segment->first;
        flaw.last = file < 0 ? segment->last : segment->first - 1; /* Reading will tell more. */
        if (flaw.cause)
            damage_note(store, segment, flaw);
        directory_close_file(&store->directory, &file);
    }
    return 0;
}

/* ---- Following the frames ---- */

/* A term that nothing tells is 0, until the hole is mended and the store opened again. */
static void note_gap_terms(struct survey *survey, const struct store_hole *hole)
{
    struct terms *terms = &survey->store->manifest.terms;
    const struct terms *listed = &survey->listed_terms;
    const uint64_t listed_last = min_u64(hole->last, survey->listed_through);
    if (hole->first <= listed_last)
        terms_note(terms, hole->first, terms_find(listed, hole->first).term);
    for (size_t i = 0; i < listed->count; i++)
        if (listed->runs[i].first > hole->first && listed->runs[i].first <= listed_last)
            terms_note(terms, listed->runs[i].first, listed->runs[i].term);
    if (listed_last < hole->last && terms->runs[terms->count - 1].term != hole->next_term)
        terms_note(terms, max_u64(hole->first, listed_last + 1), 0);
}

static void add_gap(struct survey *survey, struct gap gap, uint64_t last)
{
    gap.hole.first = survey->last + 1;
    gap.hole.last = survey->last = last;
    survey->has_gaps = true;
    if (!survey->result)
        return;
    note_gap_terms(survey, &gap.hole);
    survey->gaps =
        must_grow(survey->gaps, &survey->gap_capacity, survey->gap_count + 1, sizeof gap);
    survey->gaps[survey->gap_count++] = gap;
}

static struct gap gap_here(const struct survey *survey, struct segment *segment)
{
    const struct walk *walk = &survey->walk;
    return (struct gap){
        .hole.offset = walk->skipped.any ? walk->skipped.from : walk->batch_offset,
        .hole.cause = walk_skip_cause(walk),
        .segment = segment,
    };
}

static void accept_batch(struct survey *survey, struct segment *segment, const struct batch *batch)
{
    struct store *store = survey->store;
    struct walk *walk = &survey->walk;
    if (walk->skipped.any || batch->first > survey->last + 1) {
        struct gap gap = gap_here(survey, segment);
        gap.hole.next_term = batch->term;
        add_gap(survey, gap, batch->first - 1);
    }
    for (size_t i = survey->gap_count; i > 0 && !survey->gaps[i - 1].hole.next; i--) {
        survey->gaps[i - 1].hole.next = batch->first;
        survey->gaps[i - 1].hole.next_term = batch->term;
    }
    walk->skipped = (struct skipped_bytes){0};
    survey->last = survey->sound = survey->traced = batch->last;
    survey->end.segment = NULL;
    if (!survey->result)
        return;
    segment->end = max_u64(segment->end, walk->offset);
    if (!segment->closed)
        segment->saving += batch_saving(batch);
    terms_note(&store->manifest.terms, batch->first, batch->term);
    store_note_point(store, segment, (struct index_point){batch->first, walk->batch_offset});
    if (batch->first > store->manifest.checkpoint.position) {
        store->bytes_since_checkpoint += walk->offset - walk->batch_offset;
        store->saving_since_checkpoint += batch_saving(batch);
    }
}

static int follow_frames(struct survey *survey, struct segment *segment, int file, uint64_t end)
{
    struct walk *walk = &survey->walk;
    const uint64_t limit = segment->closed ? segment->last : NEVER;
    while (survey->last < limit) {
        struct batch batch;
        const int step = walk_next_now(walk, survey->store->loop, file, end, &batch);
        if (step != WALK_BATCH)
            return step < 0 ? step : 0;
        if (batch.first > survey->last && batch.last <= limit)
            accept_batch(survey, segment, &batch);
        else
            walk_skip_batch(walk);
    }
    return 0;
}

/* The manifest says where a closed segment ends. Nothing says how much an open one has lost. */
static void end_segment(struct survey *survey, struct segment *segment, struct store_hole flaw)
{
    const struct skipped_bytes *skipped = &survey->walk.skipped;
    const uint64_t limit = segment->closed ? segment->last : NEVER;
    survey->synced = max_u64(survey->synced, min_u64(survey->walk.mark, limit));
    if (skipped->remains_end)
        survey->traced = survey->last + 1;
    struct gap gap = gap_here(survey, segment);
    if (flaw.cause)
        gap.hole = flaw;

    if (segment->closed && (survey->last < limit || flaw.cause))
        add_gap(survey, gap, limit);
    if (segment->closed)
        return;
    if (!survey->end.segment)
        survey->end = gap;
    gap.hole.segment = segment->number;
    if (survey->result && (flaw.cause || skipped->unreadable))
        store_hole_describe(survey->store, &gap.hole, &survey->result->unbounded);
    segment->damaged |= flaw.cause != NULL;
}

static int survey_segment(struct survey *survey, size_t index, struct error *error)
{
    struct store *store = survey->store;
    struct segment *segment = store->manifest.segments.at[index];
    struct walk *walk = &survey->walk;
    struct store_hole flaw;
    uint64_t bytes = 0;
    int file = open_segment(store, segment, &flaw, &bytes, error);
    if (file < 0 && file != -ENOENT)
        return file;
    const uint64_t first = survey->last + 1;
    if (segment->closed)
        survey->listed_through = max_u64(survey->listed_through, segment->last);
    walk_start(walk, segment->nonce, 0);
    int status = 0;
    if (file >= 0 && survey->result && !store->options.read_only)
        status = directory_distrust_cache(&store->directory, file);
    if (file >= 0 && status == 0)
        status = follow_frames(survey, segment, file, segment->closed ? segment->end : bytes);
    directory_close_file(&store->directory, &file);
    if (status < 0)
        return directory_error(&store->directory, error, status, "recover", segment_entry(segment));

    end_segment(survey, segment, flaw);
    if (survey->result) {
        const uint64_t sound_end = walk->skipped.any ? walk->skipped.from : walk->offset;
        survey->reaches[index] = max_u64(sound_end, walk->skipped.remains_end);
        segment->first = first;
        segment_cut(segment, survey->last);
    }
    return 0;
}

static int follow_log(struct survey *survey, struct error *error)
{
    struct manifest *manifest = &survey->store->manifest;
    size_t index = count_covered(manifest);
    survey->last =
        max_u64(manifest->first - 1, index > 0 ? manifest->segments.at[index - 1]->last : 0);
    survey->synced = survey->listed_through = manifest->synced;
    if (survey->result)
        terms_drop_after(&manifest->terms, survey->last);
    int status = 0;
    for (; index < manifest->segments.count && status == 0; index++)
        status = survey_segment(survey, index, error);
    blocks_release(&survey->walk.window, 0);
    return status;
}

int survey_cache(struct store *store, uint64_t *last, bool *damaged, struct error *error)
{
    struct survey survey = {.store = store};
    const int status = follow_log(&survey, error);
    *last = survey.sound;
    *damaged = survey.has_gaps || survey.last < survey.synced;
    return status;
}

/* ---- Judging the end ---- */

static void drop_bytes(struct survey_result *result, const struct segment *segment, uint64_t from,
                       uint64_t to)
{
    if (from >= to)
        return;
    result->dropped = must_grow(result->dropped, &result->dropped_capacity,
                                result->dropped_count + 1, sizeof *result->dropped);
    result->dropped[result->dropped_count++] = (struct dropped_bytes){segment->number, from, to};
}

/* Ends the log at `last`. The bytes beyond begin at `end`, if that has a segment. */
static void cut_log(struct survey *survey, uint64_t last, struct gap end)
{
    struct manifest *manifest = &survey->store->manifest;
    struct segments *segments = &manifest->segments;
    size_t kept = 0;
    bool beyond = false;
    for (size_t i = 0; i < segments->count; i++) {
        struct segment *segment = segments->at[i];
        if (beyond || segment == end.segment)
            drop_bytes(survey->result, segment, beyond ? 0 : end.hole.offset, survey->reaches[i]);
        beyond |= segment == end.segment;
        if (segment->first > min_u64(segment->last, last)) {
            segment_free(segment);
            continue;
        }
        segment_cut(segment, min_u64(segment->last, last));
        segments->at[kept++] = segment;
    }
    segments->count = kept;
    terms_drop_after(&manifest->terms, last);
    survey->result->last = last;
}

/* Marks vouch for positions after the last sound frame. Later ones may have been written too. */
static int add_final_hole(struct survey *survey, struct error *error)
{
    if (!survey->end.segment)
        return directory_damage(&survey->store->directory, error,
                                (struct dir_entry){.kind = ENTRY_MANIFEST}, 0,
                                "it lists no segment for the end of the log");
    add_gap(survey, survey->end, survey->synced);
    survey->end.segment->last = survey->last;
    survey->traced = survey->last + 1;
    return 0;
}

static bool gives_up(const struct store *store, const struct store_hole *hole)
{
    const struct store_options *options = &store->options;
    return (options->on_damage == STORE_DROP_TAIL || options->on_damage == STORE_SALVAGE) &&
           !hole_is_empty(hole) && hole->last > store->manifest.checkpoint.position &&
           hole->last >= options->drop_from;
}

/* A node that is to found another cluster has nobody to ask. */
static bool keeps_torn(const struct store *store, const struct store_hole *hole)
{
    return hole->next && store->options.keeps_torn && !store->manifest.meta.salvage;
}

static void judge_end(struct survey *survey)
{
    struct store *store = survey->store;
    struct survey_result *result = survey->result;
    const uint64_t checkpoint = store->manifest.checkpoint.position;
    struct gap end = survey->end;
    uint64_t last = survey->last;
    for (size_t i = 0; i < survey->gap_count; i++) {
        struct gap gap = survey->gaps[i];
        const bool empty = hole_is_empty(&gap.hole);
        const bool torn = !empty && gap.hole.first > survey->synced;
        const bool ends = gives_up(store, &gap.hole) || (torn && !keeps_torn(store, &gap.hole));
        if (ends) {
            end = gap;
            last = gap.hole.last = max_u64(gap.hole.first - 1, checkpoint);
            result->doubts |= torn ? 0 : DOUBT_DAMAGE;
        } else if (torn) {
            gap.hole.cause = "a write was torn by a crash, or harmed just before it";
            store->damage.vouched = survey->synced;
            result->doubts |= DOUBT_TORN_TAIL;
        }
        if (!hole_is_empty(&gap.hole) || empty)
            damage_note(store, gap.segment, gap.hole);
        if (ends)
            break;
    }
    if (survey->traced > last && end.segment) {
        result->doubts |= DOUBT_TORN_TAIL;
        fail(&result->torn, -ENODATA,
             "%s/%s has a torn tail from offset %" PRIu64 "; the log ends at position %" PRIu64,
             store->directory.path, entry_name(segment_entry(end.segment)).text, end.hole.offset,
             last);
    }
    cut_log(survey, last, end);
    store->layout++;
}

int survey_log(struct store *store, struct survey_result *result, struct error *error)
{
    const struct manifest *manifest = &store->manifest;
    struct survey survey = {
        .store = store,
        .result = result,
        .reaches = must_calloc(manifest->segments.count + 1, sizeof *survey.reaches),
    };
    for (size_t i = 0; i < manifest->terms.count; i++)
        terms_note(&survey.listed_terms, manifest->terms.runs[i].first,
                   manifest->terms.runs[i].term);
    int status = follow_log(&survey, error);
    if (status == 0 && survey.last < survey.synced)
        status = add_final_hole(&survey, error);
    if (status == 0)
        judge_end(&survey);
    result->doubts |= result->unbounded.code ? DOUBT_DAMAGE : 0;
    terms_free(&survey.listed_terms);
    free(survey.gaps);
    free(survey.reaches);
    return status;
}

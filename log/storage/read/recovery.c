/* The log is followed from the checkpoint until no sound frame gives the next position. Then:
 *
 *   the manifest or any later frame marks that position as synced    damage
 *   else, there are remains of a frame there or further on           a torn tail, which is dropped
 *   else                                                             the plain end of the log
 *
 * Whatever was found, the segments are closed there and writing goes on in a fresh one, so that no
 * frame beyond the end can ever come to count. */
#include "log/storage/read/recovery.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "log/storage/internal.h"

/* One pass over the segments. */
struct survey {
    struct store *store;
    bool trial; /* Reads through the page cache, and changes nothing. */
    struct walk walk;
    uint64_t last;

    /* Since the last sound batch: where the log first broke off, and what lay beyond. */
    bool broken;
    struct dir_entry break_entry;
    uint64_t break_offset;
    struct remains remains;
};

static int check_identity(const struct store *store, struct error *error)
{
    const struct manifest *manifest = &store->manifest;
    const struct store_options *options = &store->options;
    if (options->node && options->node != manifest->node)
        return fail(error, -EINVAL,
                    "the data directory %s belongs to node %" PRIu64 ", not to node %" PRIu64
                    "; give each node its own directory",
                    store->directory.path, manifest->node, options->node);
    if (!options->read_only && options->durability != manifest->durability)
        return fail(error, -EINVAL,
                    "the data directory %s belongs to a cluster with durability '%s', not '%s'; a "
                    "cluster keeps the mode that it was founded with",
                    store->directory.path, durability_name(manifest->durability),
                    durability_name(options->durability));
    return 0;
}

/* Returns the file, if it is there and as long as it must be. */
static int open_segment(const struct store *store, const struct segment *segment,
                        struct error *error)
{
    const struct directory *directory = &store->directory;
    const struct dir_entry entry = segment_entry(segment);
    int file = directory_open_file(directory, entry, 0);
    if (file == -ENOENT)
        return directory_damage(directory, error, entry, 0, "it is missing");
    if (file < 0)
        return directory_error(directory, error, file, "open", entry);

    const int64_t size =
        file_execute(store->loop, (struct file_op){.kind = FILE_SIZE, .file = file});
    if (size >= 0 && (uint64_t)size >= segment->capacity)
        return file;
    directory_close_file(directory, &file);
    if (size < 0)
        return directory_error(directory, error, size, "read", entry);
    return directory_damage(directory, error, entry, (uint64_t)size, "it is cut short");
}

static void accept_batch(struct survey *survey, struct segment *segment, const struct batch *batch)
{
    struct store *store = survey->store;
    const struct walk *walk = &survey->walk;
    survey->last = batch->last;
    survey->broken = false;
    survey->remains = (struct remains){0};
    if (survey->trial)
        return;
    segment->end = max_u64(segment->end, walk->offset);
    terms_note(&store->manifest.terms, batch->first, batch->term);
    store_note_point(store, segment, (struct index_point){batch->first, walk->batch_offset});
    if (batch->first > store->manifest.checkpoint.position) {
        store->bytes_since_checkpoint += walk->offset - walk->batch_offset;
        store->saving_since_checkpoint += batch_saving(batch);
    }
}

static int follow_frames(struct survey *survey, struct segment *segment, int file)
{
    struct loop *loop = survey->store->loop;
    struct walk *walk = &survey->walk;
    const uint64_t limit = segment->closed ? segment->last : NEVER;
    walk_start(walk, segment->nonce, 0);
    while (survey->last < limit) {
        struct batch batch;
        const int step = walk_next_now(walk, loop, file, &batch);
        if (step < 0)
            return step;
        if (step == WALK_BATCH && batch.first == survey->last + 1 && batch.last <= limit) {
            accept_batch(survey, segment, &batch);
            continue;
        }
        if (step == WALK_BATCH)
            walk->offset = walk->batch_offset; /* Sound, but beyond a gap. */
        if (!survey->broken) {
            survey->broken = true;
            survey->break_entry = segment_entry(segment);
            survey->break_offset = walk->offset;
        }
        return walk_search(walk, loop, file, &survey->remains);
    }
    return 0;
}

/* Closes the segment around the batches that it gave, which may be none. */
static int survey_segment(struct survey *survey, struct segment *segment, struct error *error)
{
    struct store *store = survey->store;
    int file = open_segment(store, segment, error);
    if (file < 0)
        return file;
    const uint64_t first = survey->last + 1;
    int status = 0;
    if (!survey->trial && !store->options.read_only)
        status = directory_distrust_cache(&store->directory, file);
    if (status == 0)
        status = follow_frames(survey, segment, file);
    directory_close_file(&store->directory, &file);
    if (status < 0)
        return directory_error(&store->directory, error, status, "recover", segment_entry(segment));
    if (!survey->trial) {
        segment->first = first;
        segment_cut(segment, survey->last);
    }
    return 0;
}

/* Segments that the checkpoint covers are verified as they are read. Returns their count. */
static size_t count_covered(const struct manifest *manifest)
{
    size_t count = 0;
    while (count < manifest->segments.count && manifest->segments.at[count]->closed &&
           manifest->segments.at[count]->last <= manifest->checkpoint.position)
        count++;
    return count;
}

static int run_survey(struct survey *survey, struct error *error)
{
    struct manifest *manifest = &survey->store->manifest;
    struct segments *segments = &manifest->segments;
    size_t index = count_covered(manifest);
    survey->last = max_u64(manifest->first - 1, index > 0 ? segments->at[index - 1]->last : 0);
    if (!survey->trial)
        terms_drop_after(&manifest->terms, survey->last);

    int status = 0;
    for (; index < segments->count; index++) {
        struct segment *segment = segments->at[index];
        const uint64_t before = survey->last;
        if (status == 0)
            status = survey_segment(survey, segment, error);
        if (!survey->trial && (status < 0 || survey->last == before)) {
            survey->last = before;
            segments_replace(segments, index--, 1, NULL);
            segment_free(segment);
        }
    }
    blocks_release(&survey->walk.window, 0);
    return status;
}

static int judge_end(const struct survey *survey, struct store_recovery *recovery,
                     struct error *error)
{
    const struct store *store = survey->store;
    const uint64_t synced = max_u64(store->manifest.synced, survey->remains.mark);
    if (synced > survey->last) {
        char what[128];
        snprintf(what, sizeof what,
                 "position %" PRIu64 " cannot be read, though the log was synced up to %" PRIu64,
                 survey->last + 1, synced);
        const struct dir_entry entry =
            survey->broken ? survey->break_entry : (struct dir_entry){.kind = ENTRY_MANIFEST};
        return directory_damage(&store->directory, error, entry, survey->break_offset, what);
    }
    if (survey->remains.any) {
        recovery->doubts |= DOUBT_TORN_TAIL;
        fail(&recovery->notice, -ENODATA,
             "%s/%s has a torn tail from offset %" PRIu64 "; the log ends at position %" PRIu64,
             store->directory.path, entry_name(survey->break_entry).text, survey->break_offset,
             survey->last);
    }
    return 0;
}

static int recover_log(struct store *store, struct store_recovery *recovery, struct error *error)
{
    const struct manifest *manifest = &store->manifest;
    const bool was_cached = manifest->durability == DURABILITY_REPLICATED && !manifest->stopped &&
                            !store->options.read_only;
    const bool rebooted = manifest->boot != file_boot_id(store->loop);
    if (was_cached && rebooted)
        recovery->doubts |= DOUBT_REBOOT;

    /* What a killed process acknowledged is in the page cache. If the medium turns out to have
     * less, a sync failed and nobody lived to record it (L4). */
    struct survey cached = {.store = store, .trial = true};
    int status = was_cached && !rebooted ? run_survey(&cached, error) : 0;
    if (status < 0)
        return status;

    struct survey survey = {.store = store};
    status = run_survey(&survey, error);
    store->last = survey.last;
    writer_reset(store, survey.last);
    if (survey.last < cached.last)
        recovery->doubts |= DOUBT_TORN_TAIL;
    return status < 0 ? status : judge_end(&survey, recovery, error);
}

static int check_covered(struct store *store, struct error *error)
{
    const size_t count = count_covered(&store->manifest);
    for (size_t i = 0; i < count; i++) {
        int file = open_segment(store, store->manifest.segments.at[i], error);
        if (file < 0)
            return file;
        directory_close_file(&store->directory, &file);
    }
    return store_checkpoint_load(store, NULL, NULL, error);
}

static int recover_files(struct store *store, struct store_recovery *recovery, struct error *error)
{
    int status = recover_log(store, recovery, error);
    if (status == 0)
        status = check_covered(store, error);
    if (status != -EBADMSG)
        return status;
    recovery->damage = *error;
    return store->options.read_only ? 0 : status;
}

static int set_aside(struct store *store, struct store_recovery *recovery, struct error *error)
{
    struct manifest old = store->manifest;
    struct manifest *manifest = &store->manifest;
    manifest_init(manifest);
    manifest->version = old.version;
    manifest->generation = old.generation;
    manifest->node = old.node;
    manifest->durability = old.durability;
    old.meta.salvage = false;
    manifest_set_meta(manifest, &old.meta);
    manifest_free(&old);
    recovery->doubts |= DOUBT_DAMAGE;
    return directory_set_aside(&store->directory, &recovery->notice, error);
}

static int load_manifest(struct store *store, struct store_recovery *recovery, struct error *error)
{
    const struct store_options *options = &store->options;
    struct manifest *manifest = &store->manifest;
    manifest->node = options->node ? options->node : 1;
    manifest->durability = options->durability;

    const int status = manifest_load(store, &recovery->notice, error);
    recovery->fresh = status == -ENOENT;
    recovery->stopped = manifest->stopped;
    recovery->meta = manifest->meta;
    recovery->meta.note = (struct bytes){0};
    if (status == -EBADMSG)
        recovery->damage = *error;
    if (recovery->fresh && options->read_only)
        return fail(error, -ENOENT, "%s is not a Keel data directory: it has no manifest",
                    store->directory.path);
    if (recovery->fresh)
        return directory_sync_parents(&store->directory, error);
    if (status == -EBADMSG && options->set_aside)
        return 0;
    return status < 0 ? status : check_identity(store, error);
}

int recover(struct store *store, struct store_recovery *recovery, struct error *error)
{
    struct manifest *manifest = &store->manifest;
    int status = load_manifest(store, recovery, error);
    if (status == 0 && store->options.set_aside)
        status = set_aside(store, recovery, error);
    else if (status == 0 && !recovery->fresh)
        status = recover_files(store, recovery, error);
    if (status < 0 || store->options.read_only)
        return status;

    manifest->meta.doubts |= recovery->doubts;
    recovery->meta.doubts = manifest->meta.doubts;
    manifest->boot = file_boot_id(store->loop);
    manifest->stopped = false;
    status = space_open(store, error);
    return status < 0 ? status : manifest_save_now(store, error);
}

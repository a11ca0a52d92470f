/* Opens a store: loads its manifest, checks its files, and decides what becomes of any damage. */
#include "log/storage/read/recovery.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/table.h"
#include "log/storage/internal.h"
#include "log/storage/read/survey.h"
#include "log/storage/repair/aside.h"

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

/* A log that was never trimmed can do without its checkpoint. */
static int check_checkpoint(struct store *store, struct store_recovery *recovery,
                            struct error *error)
{
    struct manifest *manifest = &store->manifest;
    const int status = store_checkpoint_load(store, NULL, NULL, error);
    if (status != -EBADMSG)
        return status;
    if (manifest->first > 1 || store->options.read_only) {
        store->damage.checkpoint = *error;
        return 0;
    }
    fail(&recovery->notice, status, "%s; the log is replayed from its start instead",
         error->message);
    manifest->checkpoint_number = 0;
    manifest->checkpoint = (struct store_checkpoint){0};
    return 0;
}

/* What a killed process acknowledged is in the page cache, up to `*cached`. If the medium turns out
 * to have less, a sync failed and nobody lived to record it (L4).
 *
 * To read the medium is to drop the cache, and this start may fail too before it has stored its
 * doubt. So the manifest's `boot` first comes to name the cache as it is now, and a later start
 * that finds another takes that for a reboot. */
static int witness_cache(struct store *store, struct survey_result *result, uint64_t *cached,
                         struct error *error)
{
    struct manifest *manifest = &store->manifest;
    bool damaged;
    int status = survey_cache(store, cached, &damaged, error);
    const uint64_t boot = file_boot_id(store->loop);
    const uint64_t boot_and_cache = boot ^ hash_number(*cached);
    if (status < 0 || manifest->boot == boot_and_cache)
        return status;
    if (manifest->boot != boot) {
        result->doubts |= DOUBT_REBOOT;
        *cached = 0;
        return 0;
    }
    /* A store that is refused for damage must stay as it is. */
    const bool refused = (damaged || store_checkpoint_damage(store)) && !store->options.on_damage;
    if (refused || *cached <= manifest->synced)
        return 0;
    manifest->boot = boot_and_cache;
    writer_reset(store, manifest->synced); /* So that the mark stays. */
    status = reserve_open(store, error);
    return status < 0 ? status : manifest_save_now(store, error);
}

static int recover_log(struct store *store, struct survey_result *result, struct error *error)
{
    const struct manifest *manifest = &store->manifest;
    const bool was_cached = manifest->durability == DURABILITY_REPLICATED && !manifest->stopped &&
                            !store->options.read_only;
    uint64_t cached = 0;
    int status = was_cached ? witness_cache(store, result, &cached, error) : 0;
    if (status == 0)
        status = survey_log(store, result, error);
    if (status < 0)
        return status;
    store->last = result->last;
    writer_reset(store, result->last);
    if (result->last < cached)
        result->doubts |= DOUBT_TORN_TAIL;
    return survey_check_covered(store, error);
}

/* Names the worst damage. Returns whether the node cannot simply go on with it. */
static bool describe_damage(struct store *store, const struct survey_result *result,
                            struct error *damage)
{
    if (store_checkpoint_damage(store)) {
        *damage = *store_checkpoint_damage(store);
        return true;
    }
    const struct store_holes holes = store_holes(store);
    for (size_t i = 0; i < holes.count; i++) {
        const struct store_hole *hole = &holes.at[i];
        const bool blocking =
            !hole_is_empty(hole) && hole->last > store->manifest.checkpoint.position;
        if (blocking || !damage->code)
            store_hole_describe(store, hole, damage);
        if (!blocking)
            continue;
        fail(damage, -EBADMSG,
             "%s, so positions %" PRIu64 " to %" PRIu64
             " cannot be read, of a log that ends at %" PRIu64,
             damage->message, hole->first, hole->last, store->last);
        return true;
    }
    if (result->unbounded.code)
        *damage = result->unbounded;
    return result->unbounded.code != 0;
}

/* A torn tail may be a damaged write that was acknowledged, so its bytes are kept too. But a node
 * has to start on a full disk, and so those only if they fit. */
static int keep_dropped_bytes(struct store *store, const struct survey_result *result,
                              struct error *notice, struct error *error)
{
    enum aside_kind kind = ASIDE_TORN;
    if (result->doubts & DOUBT_DAMAGE)
        kind = store->options.on_damage == STORE_SALVAGE ? ASIDE_SALVAGED : ASIDE_DAMAGED;
    struct aside aside;
    const unsigned unhealed =
        store->manifest.meta.doubts & (kind == ASIDE_TORN ? ~0U : DOUBT_DAMAGE);
    int status = aside_open(&aside, &store->directory, kind, !unhealed);
    for (size_t i = 0; i < result->dropped_count && status == 0; i++) {
        const struct dropped_bytes *dropped = &result->dropped[i];
        status = aside_copy(&aside, (struct dir_entry){ENTRY_SEGMENT, dropped->segment},
                            dropped->from, dropped->to);
    }
    if (status == 0 && kind == ASIDE_TORN)
        fail(notice, -ENODATA, "%s, and the bytes after it are in %s", result->torn.message,
             aside.path);
    else if (status == 0)
        fail(notice, -ENODATA,
             "the log now ends at position %" PRIu64 ", and the bytes after it are in %s",
             result->last, aside.path);
    const int closed = aside_close(&aside);
    status = status < 0 ? status : closed;
    if (status == 0 || kind == ASIDE_TORN)
        return 0;
    return directory_error(&store->directory, error, status, "set aside the end of the log in",
                           (struct dir_entry){.kind = ENTRY_DIRECTORY});
}

/* A listed file may be missing, and its number must not go to another. */
static void reserve_listed_numbers(struct store *store)
{
    const struct manifest *manifest = &store->manifest;
    uint64_t highest = manifest->checkpoint_number;
    for (size_t i = 0; i < manifest->segments.count; i++)
        highest = max_u64(highest, manifest->segments.at[i]->number);
    store->directory.next_number = max_u64(store->directory.next_number, highest + 1);
}

static int recover_files(struct store *store, struct store_recovery *recovery, struct error *error)
{
    struct survey_result result = {0};
    reserve_listed_numbers(store);
    int status = check_checkpoint(store, recovery, error);
    if (status == 0)
        status = recover_log(store, &result, error);
    recovery->doubts |= result.doubts;
    if (result.unbounded.code)
        recovery->notice = result.unbounded;
    else if (result.torn.code)
        recovery->notice = result.torn;

    if (status == 0 && describe_damage(store, &result, &recovery->damage) &&
        !store->options.read_only &&
        (!store->options.on_damage ||
         (store->options.on_damage == STORE_SALVAGE && store_checkpoint_damage(store))))
        status = fail(error, -EBADMSG, "%s", recovery->damage.message);
    if (status == 0 && !store->options.read_only && result.dropped_count > 0)
        status = keep_dropped_bytes(store, &result, &recovery->notice, error);
    free(result.dropped);
    return status;
}

static int move_files_aside(struct store *store, struct error *notice, struct error *error)
{
    struct aside aside;
    const bool healed = store->manifest.generation > 0 && !store->manifest.meta.doubts;
    int status = aside_open(&aside, &store->directory, ASIDE_DAMAGED, healed);
    if (status == 0)
        status = aside_move_all(&aside);
    fail(notice, -EBADMSG, "the damaged files are in %s; delete it once the node has caught up",
         aside.path);
    const int closed = aside_close(&aside);
    status = status < 0 ? status : closed;
    return status < 0 ? directory_error(&store->directory, error, status, "set aside the files of",
                                        (struct dir_entry){.kind = ENTRY_DIRECTORY})
                      : 0;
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
    if (store->options.on_damage == STORE_DISCARD)
        return 0; /* Files that the manifest does not list are removed. */
    return move_files_aside(store, &recovery->notice, error);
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
    if (status == -EBADMSG && options->on_damage == STORE_SET_ASIDE)
        return 0;
    return status < 0 ? status : check_identity(store, error);
}

int recover(struct store *store, struct store_recovery *recovery, struct error *error)
{
    struct manifest *manifest = &store->manifest;
    int status = load_manifest(store, recovery, error);
    if (status == 0 &&
        (store->options.on_damage == STORE_SET_ASIDE || store->options.on_damage == STORE_DISCARD))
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

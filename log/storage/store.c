#include "log/storage/store.h"

#include <stdlib.h>

#include "log/storage/checkpoint/checkpoint.h"
#include "log/storage/checkpoint/transfer.h"
#include "log/storage/internal.h"
#include "log/storage/read/recovery.h"
#include "log/storage/repair/mend.h"

#define DEFAULT_LOCK_PATIENCE (2 * SECOND)
#define DEFAULT_SEGMENT_BYTES (32 * MIB)
#define DEFAULT_CACHE_BYTES (8 * MIB)

/* Enough for the latest 2 GiB that were written or read, in about 1 MiB of memory. */
enum { FINE_POINTS_MAX = 32 << 10 };

/* The writer goes first, since latency is its business. */
static void (*const parts[])(struct store *store) = {
    writer_work,  checkpoint_work, mend_work,  damage_work, import_work,
    exports_work, indexers_work,   fetch_work, space_work,  manifest_writer_work,
};

static void advance(struct task *task)
{
    struct store *store = CONTAINER_OF(task, struct store, advance);
    for (size_t i = 0; i < COUNT_OF(parts) && !store->halted; i++)
        parts[i](store);
    if (!store->handler)
        return;
    if (store->failure.code && !store->failure_told) {
        store->failure_told = true;
        store->handler->failed(store->context, &store->failure);
    } else if (store->changed && !store->halted) {
        store->changed = false;
        store->handler->changed(store->context);
    }
}

void store_wake(struct store *store)
{
    loop_defer(store->loop, &store->advance);
}

void store_fail(struct store *store, const struct error *error)
{
    if (store->halted)
        return;
    store->halted = true;
    store->failure = *error;
    store_wake(store);
}

int store_failure(const struct store *store, struct error *error)
{
    if (error && store->failure.code)
        *error = store->failure;
    return store->failure.code;
}

void store_note_point(struct store *store, struct segment *segment, struct index_point point)
{
    if (!segment_note(segment, point) || ++store->points_noted < FINE_POINTS_MAX)
        return;
    store->points_noted = 0;
    const struct segments *segments = &store->manifest.segments;
    for (size_t i = 0; i + 1 < segments->count; i++) {
        if (segments->at[i] != segment)
            segment_forget_fine_points(segments->at[i]);
    }
}

static struct store_options with_defaults(struct store_options options)
{
    if (!options.version_max)
        options.version_max = CLUSTER_VERSION_HIGHEST;
    if (!options.lock_timeout)
        options.lock_timeout = DEFAULT_LOCK_PATIENCE;
    if (!options.segment_bytes)
        options.segment_bytes = DEFAULT_SEGMENT_BYTES;
    options.segment_bytes = round_up(options.segment_bytes, SEGMENT_BYTES_MIN);
    if (!options.cache_bytes)
        options.cache_bytes = DEFAULT_CACHE_BYTES;
    if (!options.checkpoint_bytes)
        options.checkpoint_bytes = 2 * options.segment_bytes;
    options.directory = NULL; /* It was only borrowed. */
    return options;
}

int store_open(struct loop *loop, const struct store_options *options,
               const struct store_handler *handler, void *context, struct store **opened,
               struct store_recovery *recovery, struct error *error)
{
    CHECK(options->directory && (options->read_only ? !options->on_damage : handler != NULL));
    struct store *store = NEW(struct store);
    store->loop = loop;
    store->options = with_defaults(*options);
    store->handler = handler;
    store->context = context;
    store->advance.run = advance;
    list_init(&store->exports);
    manifest_init(&store->manifest);
    manifest_writer_init(store);
    writer_init(store);
    space_init(store);
    eraser_init(store);
    fetch_init(store);
    indexers_init(store);
    lookup_init(store);
    damage_init(store);

    struct store_recovery found = {0};
    struct error failure = {0};
    int status = options->read_only ? directory_inspect(&store->directory, loop, options->directory,
                                                        &found.in_use, &failure)
                                    : directory_open(&store->directory, loop, options->directory,
                                                     store->options.lock_timeout, &failure);
    if (status == 0)
        status = recover(store, &found, &failure);
    if (recovery)
        *recovery = found;
    if (status < 0) {
        store_close(store);
        return fail(error, status, "%s", failure.message);
    }
    if (!options->read_only)
        scrub_start(store);
    store_wake(store);
    *opened = store;
    return 0;
}

int store_stop(struct store *store, struct error *error)
{
    if (store->options.read_only)
        return 0;
    if (!store->halted)
        writer_finish(store);
    if (store->halted)
        return store_failure(store, error);

    struct manifest *manifest = &store->manifest;
    if (manifest->standby)
        space_retire_segment(store, manifest->standby);
    manifest->standby = NULL;
    manifest->stopped = true;
    store->halted = true;
    return manifest_save_now(store, error);
}

void store_close(struct store *store)
{
    if (!store)
        return;
    checkpoint_abandon(store);
    store_import_cancel(store);
    exports_close(store);
    store_mend_cancel(store);
    scrub_close(store);
    indexers_close(store);
    lookup_close(store);
    fetch_close(store);
    damage_close(store);
    writer_close(store);
    manifest_writer_close(store);
    eraser_close(store);
    space_close(store);
    task_cancel(&store->advance);
    tail_free(&store->tail);
    manifest_free(&store->manifest);
    directory_close(&store->directory);
    free(store);
}

uint64_t store_node(const struct store *store)
{
    return store->manifest.node;
}

enum durability store_durability(const struct store *store)
{
    return store->manifest.durability;
}

uint32_t store_version(const struct store *store)
{
    return store->manifest.version;
}

void store_raise_version(struct store *store, uint32_t version)
{
    CHECK(!store->options.read_only && version <= store->options.version_max);
    if (version <= store->manifest.version || store->halted)
        return;
    store->manifest.version = version;
    struct error error;
    if (manifest_save_now(store, &error) < 0)
        store_fail(store, &error);
    store_wake(store);
}

const struct store_meta *store_meta(const struct store *store)
{
    return &store->manifest.meta;
}

void store_set_meta(struct store *store, const struct store_meta *meta)
{
    CHECK(!store->options.read_only && meta->note.size <= STORE_NOTE_BYTES_MAX);
    manifest_set_meta(&store->manifest, meta);
    store->manifest_writer.meta_at = manifest_mark_dirty(store);
}

bool store_meta_saved(const struct store *store)
{
    return manifest_saved(store, store->manifest_writer.meta_at);
}

uint64_t store_first(const struct store *store)
{
    return store->manifest.first;
}

uint64_t store_last(const struct store *store)
{
    return store->last;
}

uint64_t store_stored(const struct store *store)
{
    return store->writer.written;
}

uint64_t store_synced(const struct store *store)
{
    return store->writer.synced;
}

uint64_t store_term(const struct store *store, uint64_t position, uint64_t *since)
{
    struct term_run run = {.first = position};
    if (position >= store->manifest.first - 1 && position <= store->last)
        run = terms_find(&store->manifest.terms, position);
    if (since)
        *since = run.first;
    return run.term;
}

size_t store_backlog(const struct store *store)
{
    return store->writer.backlog_bytes;
}

bool store_full(const struct store *store)
{
    return store->space.full;
}

const struct store_stats *store_stats(struct store *store)
{
    const struct segments *segments = &store->manifest.segments;
    struct store_stats *stats = &store->stats;
    stats->segments = segments->count;
    stats->log_bytes = 0;
    for (size_t i = 0; i < segments->count; i++)
        stats->log_bytes += segment_disk_bytes(segments->at[i]);
    const struct segment *last = segments->count ? segments->at[segments->count - 1] : NULL;
    stats->unused_bytes = last && !last->closed ? segment_disk_bytes(last) - last->end : 0;
    stats->free_bytes = store->space.free_bytes + store->space.reserve.passing_bytes;
    stats->log_share = store->space.reserve.log_share;
    stats->cache_bytes = store->tail.bytes;
    return stats;
}

/* The blocking readers, of the log and of the checkpoint. */
#include <errno.h>

#include "log/storage/format/checkpoint_file.h"
#include "log/storage/internal.h"

static int open_listed(const struct store *store, struct dir_entry entry, unsigned flags,
                       struct error *error)
{
    const int file = directory_open_file(&store->directory, entry, flags);
    if (file == -ENOENT)
        return directory_damage(&store->directory, error, entry, 0, "it is missing");
    return file < 0 ? directory_error(&store->directory, error, file, "open", entry) : file;
}

struct scan {
    struct store *store;
    uint64_t position;
    store_visit *visit;
    void *context;
    struct walk walk;
    struct error *error;
};

static int scan_frames(struct scan *scan, const struct segment *segment, int file)
{
    const struct directory *directory = &scan->store->directory;
    const struct dir_entry entry = segment_entry(segment);
    const struct entry_name name = entry_name(entry);
    const uint64_t last = min_u64(segment->last, scan->store->writer.written);
    walk_start(&scan->walk, segment->nonce, segment_seek(segment, scan->position));
    uint64_t due = segment_seek_position(segment, scan->position);
    while (scan->position <= last) {
        struct batch batch;
        const int step = walk_next_now(&scan->walk, scan->store->loop, file, segment->end, &batch);
        if (step < 0)
            return directory_error(directory, scan->error, step, "read", entry);
        /* Damage before `position` is no concern of this scan. Whoever only examines the store
         * wants to hear of any other, even if it has cost no record. */
        struct skipped_bytes *skipped = &scan->walk.skipped;
        const bool examined = scan->store->options.read_only && due >= scan->position;
        if (step == WALK_BATCH && (batch.last > last || batch.first < due)) {
            walk_skip_batch(&scan->walk);
            continue;
        }
        if (step == WALK_NO_FRAME ||
            (skipped->any && (examined || batch.first > max_u64(due, scan->position))))
            return directory_damage(directory, scan->error, entry,
                                    skipped->any ? skipped->from : scan->walk.batch_offset,
                                    walk_skip_cause(&scan->walk));
        skipped->any = false;
        due = batch.last + 1;
        if (batch.last < scan->position)
            continue;
        scan->position = batch.last + 1;
        const struct store_place place = {.file = name.text, .offset = scan->walk.batch_offset};
        const int status = scan->visit(scan->context, &batch, place);
        if (status != 0)
            return status;
    }
    return 0;
}

static int scan_segment(struct scan *scan, const struct segment *segment)
{
    const unsigned flags = segment_read_flags(scan->store, segment);
    int file = open_listed(scan->store, segment_entry(segment), flags, scan->error);
    const int status = file < 0 ? file : scan_frames(scan, segment, file);
    directory_close_file(&scan->store->directory, &file);
    return status;
}

int store_scan(struct store *store, uint64_t position, store_visit *visit, void *context,
               struct error *error)
{
    struct scan scan = {
        .store = store, .position = position, .visit = visit, .context = context, .error = error};
    const struct segments *segments = &store->manifest.segments;
    int status = 0;
    for (size_t i = segments_find(segments, position);
         status == 0 && i < segments->count && segments->at[i]->first <= store->writer.written; i++)
        status = scan_segment(&scan, segments->at[i]);
    blocks_release(&scan.walk.window, 0);

    const uint64_t unwritten = max_u64(position, store->writer.written + 1);
    for (size_t i = tail_find(&store->tail, unwritten); status == 0 && i < store->tail.count; i++) {
        const struct batch batch = tail_batch(&store->tail, i);
        status = visit(context, &batch, (struct store_place){0});
    }
    return status;
}

struct loader {
    struct store *store;
    store_load *load; /* Null to verify the checksums only. */
    void *context;
    int file;
    uint64_t offset;
    struct buffer block, expanded;
    struct compressor compressor;
    struct error *error;
};

static int damaged(const struct loader *loader, const char *what)
{
    return directory_damage(&loader->store->directory, loader->error,
                            checkpoint_entry(loader->store), loader->offset, what);
}

static int read_exactly(struct loader *loader, size_t size)
{
    const struct directory *directory = &loader->store->directory;
    const int status =
        directory_read(directory, loader->file, loader->offset, size, &loader->block);
    if (status < 0)
        return directory_error(directory, loader->error, status, "read",
                               checkpoint_entry(loader->store));
    return loader->block.size == size ? 0 : damaged(loader, "it is cut short");
}

static int load_items(struct loader *loader)
{
    struct reader items;
    if (!snapshot_block_items(buffer_bytes(&loader->block), &loader->compressor, &loader->expanded,
                              &items))
        return damaged(loader, "a block is malformed");
    uint32_t section;
    struct bytes item;
    int status = 0;
    while (status == 0 && snapshot_item_take(&items, &section, &item))
        status = loader->load(loader->context, section, item, loader->error);
    return status;
}

static int load_block(struct loader *loader)
{
    const struct store_checkpoint *checkpoint = &loader->store->manifest.checkpoint;
    int status = read_exactly(loader, SNAPSHOT_BLOCK_HEADER_BYTES);
    if (status < 0)
        return status;
    const size_t size =
        snapshot_block_bytes(loader->block.data, checkpoint->bytes - loader->offset);
    status = read_exactly(loader, size);
    if (status < 0)
        return status;
    if (!snapshot_block_sound(buffer_bytes(&loader->block), checkpoint->position, loader->offset))
        return damaged(loader, "a block fails its checksum");
    status = loader->load ? load_items(loader) : 0;
    loader->offset += size;
    return status;
}

int store_checkpoint_load(struct store *store, store_load *load, void *context, struct error *error)
{
    const struct store_checkpoint *checkpoint = &store->manifest.checkpoint;
    if (checkpoint->position == 0)
        return 0;
    struct loader loader = {
        .store = store,
        .load = load,
        .context = context,
        .file = open_listed(store, checkpoint_entry(store), 0, error),
        .error = error,
    };
    int status = loader.file < 0 ? loader.file : read_exactly(&loader, SNAPSHOT_HEADER_BYTES);
    if (status == 0 && !snapshot_header_matches(buffer_bytes(&loader.block), checkpoint))
        status = damaged(&loader, "its header is wrong");
    loader.offset = SNAPSHOT_HEADER_BYTES;
    while (status == 0 && loader.offset < checkpoint->bytes)
        status = load_block(&loader);

    directory_close_file(&store->directory, &loader.file);
    buffer_free(&loader.block);
    buffer_free(&loader.expanded);
    compressor_free(&loader.compressor);
    return status;
}

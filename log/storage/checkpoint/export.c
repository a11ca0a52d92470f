#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "log/storage/checkpoint/transfer.h"
#include "log/storage/format/checkpoint_file.h"
#include "log/storage/format/piece.h"
#include "log/storage/internal.h"

enum { PIECE_BYTES = 1 << 20 };

/* It is freed by exports_work(), so that its owner can close it from anywhere. */
struct store_export {
    struct list link;
    struct store_job job;
    void (*ready)(void *context, struct bytes piece, bool last); /* Null once it is closed. */
    void *context;

    struct store_checkpoint checkpoint;
    struct dir_entry entry;
    uint64_t bytes;
    uint64_t id, sequence;
    bool wanted, ended, spoiled;
    struct buffer piece;

    int file;
    uint64_t offset;     /* Of the checkpoint's next block. */
    struct buffer block; /* Its header, and then all of it. */

    uint64_t position; /* Of the next batch. */
    struct store_read read;
    bool reading;
    uint64_t damaged; /* Where it last met a hole, or 0. */
};

static void deliver(struct store_export *export, enum piece_type type, struct bytes body)
{
    const struct piece piece = {
        .export = export->id,
        .sequence = export->sequence++,
        .version = store_version(export->job.store),
        .type = type,
        .body = body,
    };
    piece_encode(&piece, &export->piece);
    export->wanted = false;
    export->ended = type == PIECE_END;
    export->ready(export->context, buffer_bytes(&export->piece), export->ended);
}

/* At least the size of the batches to come. A receiver may give up its own files on the strength
 * of it, so it is 0 if they may not all be readable. */
static uint64_t batch_bytes(const struct store_export *export)
{
    const struct store *store = export->job.store;
    const struct segments *segments = &store->manifest.segments;
    uint64_t bytes = 1;
    for (size_t i = 0; i < segments->count; i++) {
        if (segments->at[i]->first <= export->checkpoint.position)
            bytes += segments->at[i]->end;
    }
    return store->damage.count > 0 || store->damage.checkpoint.code ? 0 : bytes;
}

static void deliver_beginning(struct store_export *export)
{
    struct buffer body = {0};
    put_varint(&body, export->checkpoint.position);
    put_varint(&body, export->checkpoint.term);
    put_varint(&body, export->checkpoint.bytes);
    put_varint(&body, batch_bytes(export));
    deliver(export, PIECE_BEGIN, buffer_bytes(&body));
    buffer_free(&body);
}

/* The checkpoint, whose blocks are verified before they leave (L2). */

static void note_damage(struct store_export *export, const char *what)
{
    struct store *store = export->job.store;
    if (export->entry.number == store->manifest.checkpoint_number) {
        directory_damage(&store->directory, &store->damage.checkpoint, export->entry,
                         export->offset, what);
        report(REPORT_WARNING, "%s", store->damage.checkpoint.message);
    }
    export->spoiled = store->changed = true;
}

static bool read_in_full(struct store_export *export, int64_t result)
{
    if (!export->ready || (result != -EBADMSG && store_job_failed(&export->job, result)))
        return false;
    if (result != (int64_t) export->block.size)
        note_damage(export, result < 0 ? "the disk cannot read it" : "it is cut short");
    return result == (int64_t) export->block.size;
}

static void read_block(struct store_export *export, size_t size, store_job_step *then)
{
    export->block.size = 0;
    const struct file_op read = {
        .kind = FILE_READ,
        .file = export->file,
        .offset = export->offset,
        .size = size,
        .into = buffer_extend(&export->block, size),
    };
    store_job_run(&export->job, export->entry, read, then);
}

static void block_read(struct store_job *job, int64_t result)
{
    struct store_export *export = CONTAINER_OF(job, struct store_export, job);
    const struct bytes block = buffer_bytes(&export->block);
    if (!read_in_full(export, result))
        return;
    if (!snapshot_block_sound(block, export->checkpoint.position, export->offset)) {
        note_damage(export, "a block fails its checksum");
        return;
    }
    export->offset += block.size;
    deliver(export, PIECE_BLOCK, block);
}

static void header_read(struct store_job *job, int64_t result)
{
    struct store_export *export = CONTAINER_OF(job, struct store_export, job);
    if (!read_in_full(export, result))
        return;
    const uint64_t room = export->checkpoint.bytes - export->offset;
    read_block(export, snapshot_block_bytes(export->block.data, room), block_read);
}

static void opened(struct store_job *job, int64_t file)
{
    struct store_export *export = CONTAINER_OF(job, struct store_export, job);
    if (file == -ENOENT)
        note_damage(export, "it is missing");
    else if (!store_job_failed(job, file))
        export->file = (int)file;
}

/* The records. */

static void batches_read(struct store_read *read, int status, struct batches batches)
{
    struct store_export *export = CONTAINER_OF(read, struct store_export, read);
    export->reading = false;
    if (status == -EBADMSG && read->damaged <= export->checkpoint.position)
        export->damaged = read->damaged;
    else
        export->damaged = 0;
    if (export->spoiled || export->damaged) {
        export->job.store->changed = true;
        store_wake(export->job.store);
        return;
    }
    struct buffer joined = {0};
    for (size_t i = 0; i < batches.count && batches.at[i].last <= export->checkpoint.position;
         i++) {
        put_bytes(&joined, batches.at[i].bytes);
        export->position = batches.at[i].last + 1;
    }
    deliver(export, joined.size > 0 ? PIECE_BATCHES : PIECE_END, buffer_bytes(&joined));
    buffer_free(&joined);
}

static void read_batches(struct store_export *export)
{
    export->read = (struct store_read){
        .position = export->position,
        .bytes_max = PIECE_BYTES,
        .skip_trimmed = true,
        .done = batches_read,
    };
    export->reading = true;
    store_read(export->job.store, &export->read);
}

static void make_piece(struct store_export *export)
{
    if (export->sequence == 0)
        deliver_beginning(export);
    else if (export->offset >= export->checkpoint.bytes &&
             export->position > export->checkpoint.position)
        deliver(export, PIECE_END, (struct bytes){0});
    else if (export->offset >= export->checkpoint.bytes)
        read_batches(export);
    else if (export->file < 0)
        store_job_open(&export->job, export->entry, 0, opened);
    else
        read_block(export, SNAPSHOT_BLOCK_HEADER_BYTES, header_read);
}

static void export_free(struct store_export *export)
{
    struct store *store = export->job.store;
    store_read_cancel(&export->read);
    store_job_settle(&export->job);
    directory_close_file(&store->directory, &export->file);
    list_remove(&export->link);
    buffer_free(&export->piece);
    buffer_free(&export->block);
    free(export);
}

void exports_work(struct store *store)
{
    LIST_EACH(link, &store->exports) {
        struct store_export *export = CONTAINER_OF(link, struct store_export, link);
        if (export->job.busy)
            continue;
        if (!export->ready)
            export_free(export);
        else if (export->wanted && !export->reading && !export->spoiled &&
                 !store_export_hole(export))
            make_piece(export);
    }
}

void exports_close(struct store *store)
{
    LIST_EACH(link, &store->exports)
        export_free(CONTAINER_OF(link, struct store_export, link));
}

void exports_spoil_before(struct store *store, uint64_t position)
{
    LIST_EACH(link, &store->exports) {
        struct store_export *export = CONTAINER_OF(link, struct store_export, link);
        export->spoiled |= export->checkpoint.position < position;
    }
}

struct store_export *store_export_open(struct store *store,
                                       void (*ready)(void *context, struct bytes piece, bool last),
                                       void *context)
{
    const struct manifest *manifest = &store->manifest;
    CHECK(manifest->checkpoint.position > 0);
    struct store_export *export = NEW(struct store_export);
    *export = (struct store_export){
        .job.store = store,
        .ready = ready,
        .context = context,
        .checkpoint = manifest->checkpoint,
        .entry = checkpoint_entry(store),
        .bytes = manifest->checkpoint.bytes,
        .id = loop_random(store->loop),
        .file = -1,
        .offset = SNAPSHOT_HEADER_BYTES,
        .position = 1,
    };
    for (size_t i = 0; i < manifest->segments.count; i++) {
        if (manifest->segments.at[i]->first <= manifest->checkpoint.position)
            export->bytes += manifest->segments.at[i]->end;
    }
    list_append(&store->exports, &export->link);
    return export;
}

void store_export_next(struct store_export *export)
{
    CHECK(export->ready && !export->ended);
    export->wanted = true;
    store_wake(export->job.store);
}

void store_export_skip_records(struct store_export *export)
{
    export->position = export->checkpoint.position + 1;
}

bool store_export_spoiled(const struct store_export *export)
{
    return export->spoiled;
}

const struct store_hole *store_export_hole(const struct store_export *export)
{
    return store_hole_at(export->job.store, export->damaged);
}

uint64_t store_export_bytes(const struct store_export *export)
{
    return export->bytes;
}

void store_export_close(struct store_export *export)
{
    store_read_cancel(&export->read);
    export->ready = NULL;
    store_wake(export->job.store);
}

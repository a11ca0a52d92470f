/* Builds a data directory of sound frames and a sound manifest that may say anything, spoils some
 * bytes, and opens it. The store must refuse it, or else be a log that can be read and extended. */
#include <errno.h>
#include <stdlib.h>
#include <xxhash.h>

#include "log/storage/directory.h"
#include "log/storage/format/frame.h"
#include "log/storage/format/manifest.h"
#include "log/storage/store.h"
#include "tests/sim/world.h"

enum { SEGMENTS_MAX = 4, FRAMES_MAX = 8 };

struct run {
    struct world *world;
    struct loop *loop;
    struct reader script;
    enum durability durability;
    uint64_t position, term;
    struct store_read read;
    bool answered, failed;
};

static void write_file(struct run *run, struct dir_entry entry, const struct buffer *contents)
{
    char *path = must_format("/%s", entry_name(entry).text);
    struct file_op op = {.kind = FILE_OPEN, .path = path, .flags = FILE_WRITABLE | FILE_CREATE};
    const int file = (int)file_execute(run->loop, op);
    op = (struct file_op){
        .kind = FILE_WRITE, .file = file, .from = contents->data, .size = contents->size};
    CHECK(file_execute(run->loop, op) >= 0);
    file_execute(run->loop, (struct file_op){.kind = FILE_CLOSE, .file = file});
    free(path);
}

static void spoil(struct run *run, struct buffer *contents, size_t from, size_t span)
{
    for (unsigned edits = take_u8(&run->script) % 4; edits > 0; edits--) {
        const size_t at = from + take_u16(&run->script) % span;
        contents->data[at] ^= take_u8(&run->script);
    }
}

/* Mostly the next batch, and now and then one that is out of place. */
static struct batch next_batch(struct run *run, struct batch_builder *builder)
{
    const uint8_t shape = take_u8(&run->script);
    if (shape >= 240)
        run->position = take_u8(&run->script);
    run->term += shape % 16 == 1;
    for (unsigned i = 0; i <= shape % 3; i++)
        batch_add(builder, RECORD_DATA, 1, i, bytes_of_text("body"));
    const struct batch batch =
        batch_seal(builder, run->position + 1, run->term, (struct log_time){0}, NULL);
    run->position = batch.last;
    return batch;
}

static struct segment *make_segment(struct run *run, uint64_t number, bool closed)
{
    struct segment *segment = segment_new(number, number * 77);
    struct batch_builder builder = {0};
    struct buffer file = {0};
    segment->first = run->position + 1;
    segment_header_encode(buffer_extend(&file, SEGMENT_HEADER_BYTES), segment->nonce);
    for (unsigned frames = 1 + take_u8(&run->script) % FRAMES_MAX; frames > 0; frames--) {
        const struct batch batch = next_batch(run, &builder);
        const struct frame_site site = {segment->nonce, file.size};
        const size_t size = frame_bytes(batch.bytes.size);
        frame_encode(buffer_extend(&file, size), size, site, take_u8(&run->script), batch.bytes);
    }
    segment->closed = closed;
    segment->last = run->position;
    segment->end = segment->capacity = file.size;
    spoil(run, &file, 0, file.size);
    write_file(run, (struct dir_entry){ENTRY_SEGMENT, number}, &file);
    buffer_free(&file);
    batch_builder_free(&builder);
    return segment;
}

static void make_directory(struct run *run)
{
    struct manifest manifest;
    manifest_init(&manifest);
    manifest.generation = manifest.node = 1;
    manifest.durability = run->durability = take_u8(&run->script) % 2;
    manifest.synced = take_u8(&run->script);
    const unsigned count = take_u8(&run->script) % (SEGMENTS_MAX + 1);
    const unsigned closed_count = take_u8(&run->script);
    for (unsigned i = 0; i < count; i++)
        segments_append(&manifest.segments, make_segment(run, i + 1, i < closed_count));

    struct buffer file = {0};
    manifest_encode(&manifest, &file);
    spoil(run, &file, 20, 128);
    store_u64(file.data + 8, XXH3_64bits(file.data + 16, file.size - 16));
    write_file(run, (struct dir_entry){ENTRY_MANIFEST, 0}, &file);
    buffer_free(&file);
    manifest_free(&manifest);
}

static void on_changed(void *context)
{
}

static void on_failed(void *context, const struct error *error)
{
    ((struct run *)context)->failed = true;
}

static void on_read(struct store_read *read, int status, struct batches batches)
{
    CONTAINER_OF(read, struct run, read)->answered = true;
}

static int follow(void *context, const struct batch *batch, struct store_place place)
{
    uint64_t *last = context;
    CHECK(batch->first == *last + 1);
    *last = batch->last;
    return 0;
}

static void use_store(struct run *run, struct store *store)
{
    uint64_t last = store_first(store) - 1;
    CHECK(store_scan(store, last + 1, follow, &last, NULL) == 0 && last == store_last(store));

    struct batch_builder builder = {0};
    batch_add(&builder, RECORD_TERM, 0, 0, (struct bytes){0});
    const struct batch batch = batch_seal(&builder, last + 1, 99, (struct log_time){0}, NULL);
    store_append(store, &batch);
    batch_builder_free(&builder);
    run->read = (struct store_read){.position = take_u8(&run->script), .done = on_read};
    store_read(store, &run->read);
    CHECK(WORLD_UNTIL(run->world, run->failed || (run->answered && store_stored(store) > last),
                      SECOND));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct store_handler handler = {.changed = on_changed, .failed = on_failed};
    struct run run = {
        .world = world_open(&(struct world_options){.seed = 1}),
        .script = reader_of(bytes_of(data, size)),
    };
    run.loop = computer_start(world_add(run.world, "node"));
    make_directory(&run);

    struct store *store = NULL;
    struct store_options options = {.directory = "/", .segment_bytes = 1, .read_only = true};
    store_open(run.loop, &options, NULL, NULL, &store, NULL, NULL);
    store_close(store);

    options.read_only = false;
    options.durability = run.durability;
    int status = store_open(run.loop, &options, &handler, &run, &store, NULL, NULL);
    if (status == -EINVAL) { /* The manifest was spoilt into the other mode. */
        options.durability = !run.durability;
        status = store_open(run.loop, &options, &handler, &run, &store, NULL, NULL);
    }
    CHECK(status == 0 || status == -EBADMSG || status == -EPROTONOSUPPORT);
    if (status == 0) {
        use_store(&run, store);
        store_close(store);
    }
    world_close(run.world);
    return 0;
}

/* Imports a checkpoint whose pieces and blocks have good checksums and arbitrary contents. What
 * the store accepts must be there, and the same, after a power cut. */
#include <errno.h>
#include <xxhash.h>

#include "log/storage/format/checkpoint_file.h"
#include "log/storage/format/piece.h"
#include "log/storage/store.h"
#include "tests/sim/world.h"

enum { PENDING = 2, POSITION = 100 };

struct run {
    struct world *world;
    struct computer *computer;
    struct store *store;
    struct reader script;
    uint64_t sequence;
    int status;
};

static void on_changed(void *context)
{
}

static void on_failed(void *context, const struct error *error)
{
    UNREACHABLE();
}

static void open_store(struct run *run)
{
    static const struct store_handler handler = {.changed = on_changed, .failed = on_failed};
    const struct store_options options = {.directory = "/", .segment_bytes = 1};
    CHECK(store_open(computer_start(run->computer), &options, &handler, run, &run->store, NULL,
                     NULL) == 0);
}

static void on_taken(void *context, int status)
{
    ((struct run *)context)->status = status;
}

/* Now and then the script changes the piece's type. */
static void send_piece(struct run *run, enum piece_type type, const struct buffer *body)
{
    const uint8_t twist = take_u8(&run->script);
    const struct piece piece = {
        .version = CLUSTER_VERSION_1,
        .sequence = run->sequence++,
        .type = twist >= 248 ? twist - 248U : type,
        .body = buffer_bytes(body),
    };
    struct buffer encoded = {0};
    piece_encode(&piece, &encoded);
    run->status = PENDING;
    store_import(run->store, buffer_bytes(&encoded), on_taken, run);
    CHECK(WORLD_UNTIL(run->world, run->status != PENDING, SECOND));
    buffer_free(&encoded);
}

static void make_block(struct run *run, struct buffer *block)
{
    const uint16_t expanded_bytes = take_u16(&run->script);
    const struct bytes body = take_bytes(&run->script, take_u8(&run->script));
    put_u64(block, 0);
    put_u32(block, (uint32_t)body.size);
    put_u32(block, expanded_bytes ? expanded_bytes : (uint32_t)body.size);
    put_bytes(block, body);
    store_u64(block->data, XXH3_64bits_withSeed(block->data + 8, block->size - 8,
                                                POSITION + SNAPSHOT_HEADER_BYTES));
}

static void make_batches(struct run *run, struct buffer *batches)
{
    struct batch_builder builder = {0};
    for (unsigned count = take_u8(&run->script) % 4; count > 0; count--) {
        batch_add(&builder, RECORD_DATA, 1, 1, bytes_of_text("kept"));
        const uint64_t first = take_u8(&run->script) + 1U;
        put_bytes(batches, batch_seal(&builder, first, 1, (struct log_time){0}, NULL).bytes);
    }
    batch_builder_free(&builder);
}

static void send_export(struct run *run)
{
    struct buffer bodies[PIECE_END + 1] = {0};
    make_block(run, &bodies[PIECE_BLOCK]);
    make_batches(run, &bodies[PIECE_BATCHES]);
    put_varint(&bodies[PIECE_BEGIN], POSITION);
    put_varint(&bodies[PIECE_BEGIN], take_varint(&run->script));
    put_varint(&bodies[PIECE_BEGIN],
               SNAPSHOT_HEADER_BYTES + bodies[PIECE_BLOCK].size + take_u8(&run->script));
    for (enum piece_type type = PIECE_BEGIN; type <= PIECE_END; type++) {
        send_piece(run, type, &bodies[type]);
        buffer_free(&bodies[type]);
    }
}

static int digest_item(void *context, uint32_t section, struct bytes item, struct error *error)
{
    uint64_t *digest = context;
    *digest = XXH3_64bits_withSeed(item.data, item.size, *digest + section);
    return 0;
}

static int digest_batch(void *context, const struct batch *batch, struct store_place place)
{
    return digest_item(context, 0, batch->bytes, NULL);
}

static uint64_t digest_store(struct store *store)
{
    uint64_t digest = store_last(store);
    const int status = store_checkpoint_load(store, digest_item, &digest, NULL);
    CHECK(status == 0 || status == -EBADMSG);
    CHECK(store_scan(store, 1, digest_batch, &digest, NULL) == 0);
    return digest + (uint64_t)status;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct run run = {
        .world = world_open(&(struct world_options){.seed = 1}),
        .script = reader_of(bytes_of(data, size)),
    };
    run.computer = world_add(run.world, "node");
    open_store(&run);
    send_export(&run);
    if (run.status == 1)
        CHECK(store_import_install(run.store, NULL) == 0 && store_last(run.store) == POSITION);

    const uint64_t digest = digest_store(run.store);
    computer_cut_power(run.computer, LOSE_ALL);
    store_close(run.store);
    open_store(&run);
    CHECK(digest_store(run.store) == digest);
    store_close(run.store);
    world_close(run.world);
    return 0;
}

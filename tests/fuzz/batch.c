/* Decodes the input as a batch, after giving it the right size and checksum. What decodes must
 * encode to the same records again. */
#include "log/format/batch.h"

#include <stdlib.h>
#include <xxhash.h>

static void rebuild(const struct batch *batch, struct batch_cursor *cursor)
{
    struct batch_builder builder = {0};
    struct compressor compressor = {0};
    struct batch_cursor second = {0};
    struct record record;
    while (batch_next(cursor, &record))
        batch_add(&builder, record.kind, record.member, record.sequence, record.body);
    const struct batch again =
        batch_seal(&builder, batch->first, batch->term, batch->time, &compressor);
    CHECK(again.last == batch->last && again.kinds == batch->kinds);

    CHECK(batch_open(cursor, batch) == 0 && batch_open(&second, &again) == 0);
    for (struct record copy; batch_next(cursor, &record);) {
        CHECK(batch_next(&second, &copy) && copy.position == record.position);
        CHECK(copy.kind == record.kind && copy.member == record.member);
        CHECK(copy.sequence == record.sequence && bytes_equal(copy.body, record.body));
    }
    batch_cursor_free(&second);
    compressor_free(&compressor);
    batch_builder_free(&builder);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size < BATCH_HEADER_BYTES)
        return 0;
    uint8_t *mended = must_alloc(size);
    memcpy(mended, data, size);
    store_u32(mended + 8, (uint32_t)size);
    if (data[0] & 1)
        store_u32(mended + 48, (uint32_t)(size - BATCH_HEADER_BYTES));
    store_u64(mended, XXH3_64bits(mended + 8, size - 8));

    struct bytes rest = bytes_of(mended, size);
    struct batch batch;
    struct batch_cursor cursor = {0};
    if (batch_decode(&rest, MIB, &batch) == 0 && batch_open(&cursor, &batch) == 0)
        rebuild(&batch, &cursor);
    batch_cursor_free(&cursor);
    free(mended);
    return 0;
}

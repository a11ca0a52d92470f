#include <errno.h>
#include <xxhash.h>

#include "engine/base/random.h"
#include "log/format/batch.h"
#include "tests/unit.h"

static const struct log_time stamp = {.wall = 11, .steady = 12};

static struct batch seal_copy(struct batch_builder *builder, struct compressor *compressor,
                              struct buffer *copy)
{
    const struct batch batch = batch_seal(builder, 5, 3, stamp, compressor);
    copy->size = 0;
    put_bytes(copy, batch.bytes);
    return batch;
}

static int decode(const struct buffer *encoded, size_t bytes_max, struct batch *batch)
{
    struct bytes rest = buffer_bytes(encoded);
    return batch_decode(&rest, bytes_max, batch);
}

static void add_two_records(struct batch_builder *builder)
{
    batch_add(builder, RECORD_TICK, 0, 0, (struct bytes){0});
    batch_add(builder, RECORD_DATA, UINT64_MAX, 300, bytes_of_text("hi"));
}

static void encoding_is_fixed(void **state)
{
    static const char expected[] = "\x4c\0\0\0\2\0\0\0\5\0\0\0\0\0\0\0\3\0\0\0\0\0\0\0"
                                   "\x0b\0\0\0\0\0\0\0\x0c\0\0\0\0\0\0\0\x14\0\0\0\x08\x04\1\0"
                                   "\3\0\0\0"
                                   "\x0a\xff\xff\xff\xff\xff\xff\xff\xff\xff\1\xac\2\2hi";
    struct batch_builder builder = {0};
    add_two_records(&builder);
    const struct batch batch = batch_seal(&builder, 5, 3, stamp, NULL);
    assert_int_equal(batch.bytes.size, 8 + sizeof expected - 1);
    assert_memory_equal(batch.bytes.data + 8, expected, sizeof expected - 1);
    assert_int_equal(load_u64(batch.bytes.data), XXH3_64bits(expected, sizeof expected - 1));
    batch_builder_free(&builder);
}

static void records_come_back(void **state)
{
    struct batch_builder builder = {0};
    struct batch_cursor cursor = {0};
    struct buffer encoded = {0};
    batch_add(&builder, RECORD_NODES, 0, 0, (struct bytes){0});
    seal_copy(&builder, NULL, &encoded); /* It must leave no trace in the next. */
    add_two_records(&builder);
    seal_copy(&builder, NULL, &encoded);

    struct batch batch;
    struct record record;
    assert_int_equal(decode(&encoded, KIB, &batch), 0);
    assert_true(batch.first == 5 && batch.last == 6 && batch.term == 3);
    assert_true(batch_holds_kind(&batch, RECORD_DATA) && !batch_holds_kind(&batch, RECORD_NODES));
    assert_int_equal(batch_open(&cursor, &batch), 0);
    assert_true(batch_next(&cursor, &record) && record.kind == RECORD_TICK);
    assert_true(batch_next(&cursor, &record) && record.position == 6 && record.time.steady == 12);
    assert_true(record.member == UINT64_MAX && record.sequence == 300);
    assert_true(bytes_equal(record.body, bytes_of_text("hi")));
    assert_false(batch_next(&cursor, &record));
    buffer_free(&encoded);
    batch_cursor_free(&cursor);
    batch_builder_free(&builder);
}

static void l2_every_flip_and_cut_is_refused(void **state)
{
    struct batch_builder builder = {0};
    struct buffer encoded = {0};
    struct batch batch;
    add_two_records(&builder);
    seal_copy(&builder, NULL, &encoded);
    for (size_t bit = 0; bit < encoded.size * 8; bit++) {
        encoded.data[bit / 8] ^= 1 << bit % 8;
        assert_int_equal(decode(&encoded, KIB, &batch), -EBADMSG);
        encoded.data[bit / 8] ^= 1 << bit % 8;
    }
    while (encoded.size-- > 0)
        assert_int_equal(decode(&encoded, KIB, &batch), -EBADMSG);
    buffer_free(&encoded);
    batch_builder_free(&builder);
}

static void lies_under_a_good_checksum_are_refused(void **state)
{
    static const struct {
        const char *name;
        size_t offset;
        uint8_t value;
        int decoded, opened;
    } cases[] = {
        {"no records", 12, 0, -EBADMSG, 0},
        {"position 0", 16, 0, -EBADMSG, 0},
        {"a position near overflow", 23, 0xff, -EBADMSG, 0},
        {"another expanded size", 48, 99, -EBADMSG, 0},
        {"a later version", 54, 2, -EPROTONOSUPPORT, 0},
        {"an unknown codec", 55, 2, -EPROTONOSUPPORT, 0},
        {"too many records", 12, 3, 0, -EBADMSG},
        {"a kind left out", 52, 0, 0, -EBADMSG},
        {"not zstd", 55, 1, 0, -EBADMSG},
        {"a body past the end", 73, 3, 0, -EBADMSG},
    };
    struct batch_builder builder = {0};
    struct batch_cursor cursor = {0};
    struct buffer encoded = {0};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        add_two_records(&builder);
        seal_copy(&builder, NULL, &encoded);
        encoded.data[cases[i].offset] = cases[i].value;
        store_u64(encoded.data, XXH3_64bits(encoded.data + 8, encoded.size - 8));
        struct batch batch;
        struct record record;
        assert_int_equal(decode(&encoded, KIB, &batch), cases[i].decoded);
        if (cases[i].decoded == 0)
            assert_int_equal(batch_open(&cursor, &batch), cases[i].opened);
        assert_false(batch_next(&cursor, &record));
    }
    buffer_free(&encoded);
    batch_cursor_free(&cursor);
    batch_builder_free(&builder);
}

static bool packs(struct batch_builder *builder, struct compressor *compressor, size_t size,
                  struct random *noise)
{
    uint8_t *body = batch_add_blank(builder, RECORD_DATA, 1, 1, size);
    for (size_t i = 0; i < size; i++)
        body[i] = noise ? (uint8_t)random_next(noise) : 'x';
    return batch_seal(builder, 1, 1, stamp, compressor).compressed;
}

static void compression_is_used_only_when_it_pays(void **state)
{
    struct batch_builder builder = {0};
    struct compressor compressor = {0};
    struct random noise = {1};
    assert_false(packs(&builder, &compressor, KIB, NULL));
    assert_true(packs(&builder, &compressor, 32 * KIB, NULL));
    assert_false(packs(&builder, &compressor, 32 * KIB, &noise));
    assert_false(packs(&builder, &compressor, 32 * KIB, NULL)); /* Resting after a failure. */
    assert_true(packs(&builder, &compressor, 32 * KIB, NULL));

    for (unsigned i = 0; i < 7; i++)
        batch_add(&builder, RECORD_DATA, 1, 1, (struct bytes){0});
    assert_false(packs(&builder, &compressor, KIB, &noise));
    assert_true(packs(&builder, &compressor, 32 * KIB, NULL)); /* Not after a small one's. */
    compressor_free(&compressor);
    batch_builder_free(&builder);
}

static void eight_short_records_are_compressed_and_seven_are_not(void **state)
{
    struct batch_builder builder = {0};
    struct compressor compressor = {0};
    for (uint64_t count = 7; count <= 8; count++) {
        for (uint64_t i = 0; i < count; i++)
            batch_add(&builder, RECORD_DATA, 1, i, bytes_of_text("a call to one actor or another"));
        const struct batch batch = batch_seal(&builder, 1, 1, stamp, &compressor);
        assert_int_equal(batch.compressed, count == 8);
        assert_int_equal(batch.bytes.size + batch_saving(&batch), BATCH_HEADER_BYTES + 34 * count);
    }
    compressor_free(&compressor);
    batch_builder_free(&builder);
}

static void saving_a_third_pays_only_in_a_large_batch(void **state)
{
    struct batch_builder builder = {0};
    struct random random = {1};
    for (size_t size = 900; size <= 9000; size *= 10) {
        struct compressor compressor = {0};
        for (uint64_t i = 0; i < 8; i++) {
            uint8_t *body = batch_add_blank(&builder, RECORD_DATA, 1, i, size);
            for (size_t at = 0; at < size; at++)
                body[at] = at < size / 3 ? 0 : (uint8_t)random_next(&random);
        }
        assert_int_equal(batch_seal(&builder, 1, 1, stamp, &compressor).compressed, size == 9000);
        compressor_free(&compressor);
    }
    batch_builder_free(&builder);
}

static void expansion_is_bounded(void **state)
{
    struct batch_builder builder = {0};
    struct compressor compressor = {0};
    struct batch_cursor cursor = {0};
    struct buffer encoded = {0};
    memset(batch_add_blank(&builder, RECORD_DATA, 1, 1, MIB), 'x', MIB);
    assert_true(seal_copy(&builder, &compressor, &encoded).bytes.size < KIB);

    struct batch batch;
    struct record record;
    assert_int_equal(decode(&encoded, MIB, &batch), -EMSGSIZE);
    assert_int_equal(decode(&encoded, 2 * MIB, &batch), 0);
    assert_int_equal(batch_open(&cursor, &batch), 0);
    assert_true(batch_next(&cursor, &record) && record.body.size == MIB);
    assert_int_equal(record.body.data[MIB - 1], 'x');
    buffer_free(&encoded);
    batch_cursor_free(&cursor);
    compressor_free(&compressor);
    batch_builder_free(&builder);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(encoding_is_fixed),
        cmocka_unit_test(records_come_back),
        cmocka_unit_test(l2_every_flip_and_cut_is_refused),
        cmocka_unit_test(lies_under_a_good_checksum_are_refused),
        cmocka_unit_test(compression_is_used_only_when_it_pays),
        cmocka_unit_test(eight_short_records_are_compressed_and_seven_are_not),
        cmocka_unit_test(saving_a_third_pays_only_in_a_large_batch),
        cmocka_unit_test(expansion_is_bounded),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

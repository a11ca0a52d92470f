#include "tests/unit.h"

#include "engine/base/random.h"
#include "engine/base/text.h"
#include "net/kafka/crc32c.h"
#include "net/kafka/integers.h"
#include "tests/net/kafka/samples.h"

static struct expander expander;
static struct buffer encoded;

static int verify(int64_t *timestamp_max)
{
    struct bytes rest = buffer_bytes(&encoded);
    struct kafka_batch batch;
    const int status = kafka_batch_take(&rest, &batch);
    return status ? status : kafka_batch_verify(&batch, &expander, timestamp_max, NULL);
}

static int verdict(void)
{
    return verify(&(int64_t){0});
}

static void make(struct sample sample)
{
    encoded.size = 0;
    sample_put_batch(&encoded, &sample);
}

static void test_both_checksums_give_the_standard_value(void **state)
{
    assert_int_equal(crc32c(BYTES("123456789")), 0xe3069283);
    assert_int_equal(crc32c_portable(BYTES("123456789")), 0xe3069283);
    struct random random = {1};
    uint8_t noise[50000];
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (uint8_t)random_next(&random);
    for (size_t size = 0; size < sizeof noise - 8; size += 1 + size / 16) {
        const struct bytes part = bytes_of(noise + size % 8, size);
        assert_int_equal(crc32c(part), crc32c_portable(part));
    }
}

static void test_every_codec_gives_the_records_back(void **state)
{
    for (enum kafka_codec codec = KAFKA_PLAIN; codec <= KAFKA_ZSTD; codec++) {
        make((struct sample){500, .first = 7, .padding = 1000, .timestamp = 100, .codec = codec});
        int64_t newest;
        assert_int_equal(verify(&newest), 0);
        assert_int_equal(newest, 599);

        struct kafka_batch batch;
        struct kafka_cursor cursor;
        struct kafka_record record;
        assert_int_equal(kafka_batch_take(&(struct bytes){encoded.data, encoded.size}, &batch), 0);
        assert_int_equal(kafka_cursor_open(&cursor, &batch, &expander), 0);
        for (int64_t i = 0; i < 500; i++) {
            assert_true(kafka_cursor_next(&cursor, &record));
            assert_true(record.offset == i && !record.key.data && record.value.size == 1008);
            assert_int_equal(load_u64(record.value.data), 7 + i);
        }
        assert_false(kafka_cursor_next(&cursor, &record));
    }
}

static void test_N8_no_codec_expands_past_the_limit(void **state)
{
    for (enum kafka_codec codec = KAFKA_GZIP; codec <= KAFKA_ZSTD; codec++) {
        make((struct sample){1, .padding = KAFKA_EXPANDED_BYTES_MAX, .codec = codec});
        assert_int_equal(verdict(), -EMSGSIZE);
        make((struct sample){1, .padding = KAFKA_EXPANDED_BYTES_MAX - 100, .codec = codec});
        assert_int_equal(verdict(), 0);
    }
}

static void test_N8_a_batch_that_is_cut_or_padded_is_refused_and_harms_no_other(void **state)
{
    for (enum kafka_codec codec = KAFKA_PLAIN; codec <= KAFKA_ZSTD; codec++) {
        const struct sample sample = {3, .padding = 20, .codec = codec};
        make(sample);
        const size_t whole = encoded.size;
        for (size_t size = KAFKA_BATCH_HEADER_BYTES; size <= whole + 1; size++) {
            make(sample);
            assert_int_equal(verdict(), 0);
            put_u8(&encoded, 1);
            sample_seal(encoded.data, encoded.size = size);
            assert_int_equal(verdict(), size == whole ? 0 : -EINVAL);
        }
    }
}

static void test_every_flipped_bit_under_the_checksum_is_noticed(void **state)
{
    make((struct sample){.count = 2});
    for (size_t bit = 16 * 8; bit < encoded.size * 8; bit++) {
        encoded.data[bit / 8] ^= 1 << bit % 8;
        assert_int_not_equal(verdict(), 0);
        encoded.data[bit / 8] ^= 1 << bit % 8;
    }
    encoded.data[16] = 1;
    assert_int_equal(verdict(), -EPROTONOSUPPORT);
}

static void test_a_record_keeps_absent_and_empty_apart(void **state)
{
    static const uint8_t large[300];
    const struct bytes fields[] = {
        {0}, BYTES(""), bytes_of(large, 63), bytes_of(large, 64), bytes_of(large, 300)};
    for (size_t i = 0; i < COUNT_OF(fields) * COUNT_OF(fields); i++) {
        const struct kafka_record sent = {5, 9, fields[i / COUNT_OF(fields)],
                                          .value = fields[i % COUNT_OF(fields)]};
        encoded.size = 0;
        kafka_put_record(&encoded, &sent);
        assert_int_equal(verdict(), 0);
        struct kafka_batch batch;
        struct kafka_cursor cursor;
        struct kafka_record got;
        kafka_batch_take(&(struct bytes){encoded.data, encoded.size}, &batch);
        kafka_cursor_open(&cursor, &batch, NULL);
        assert_true(kafka_cursor_next(&cursor, &got) && got.offset == 5 && got.timestamp == 9);
        assert_true(bytes_equal(got.key, sent.key) && !got.key.data == !sent.key.data);
        assert_true(bytes_equal(got.value, sent.value) && !got.value.data == !sent.value.data);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_both_checksums_give_the_standard_value),
        cmocka_unit_test(test_every_codec_gives_the_records_back),
        cmocka_unit_test(test_N8_no_codec_expands_past_the_limit),
        cmocka_unit_test(test_N8_a_batch_that_is_cut_or_padded_is_refused_and_harms_no_other),
        cmocka_unit_test(test_every_flipped_bit_under_the_checksum_is_noticed),
        cmocka_unit_test(test_a_record_keeps_absent_and_empty_apart),
    };
    const int failures = cmocka_run_group_tests(tests, NULL, NULL);
    expander_free(&expander);
    buffer_free(&encoded);
    return failures;
}

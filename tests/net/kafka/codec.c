/* That the tables agree with Kafka's is tested in tests/e2e/test_kafka_versions.py. */
#include "tests/unit.h"

#include "engine/base/random.h"
#include "engine/base/text.h"
#include "net/kafka/integers.h"
#include "tests/net/kafka/samples.h"

static struct arena arena;

static struct bytes frame_of(struct rope *rope)
{
    const struct buffer *out = rope_flatten(rope);
    assert_int_equal(load_be32(out->data), out->size - KAFKA_SIZE_BYTES);
    return bytes_after(buffer_bytes(out), KAFKA_SIZE_BYTES);
}

static int take(struct bytes frame)
{
    return kafka_take_request(frame, &arena, &(struct kafka_header){0}, &(void *){NULL});
}

static void round_trip(const struct kafka_header *header, struct inventor *inventor)
{
    struct rope first = {0}, second = {0};
    struct kafka_header taken;
    void *message;
    assert_true(kafka_put_request(&first, header, sample_invent(inventor, header->api->request())));
    assert_int_equal(kafka_take_request(frame_of(&first), &arena, &taken, &message), 0);
    assert_true(kafka_put_request(&second, &taken, message));
    assert_true(bytes_equal(frame_of(&first), frame_of(&second)));
    for (size_t size = 0; size < frame_of(&first).size; size++)
        assert_int_equal(take(bytes_slice(frame_of(&first), 0, size)), -EBADMSG);

    rope_free(&first);
    rope_free(&second);
    assert_true(
        kafka_put_response(&first, header, sample_invent(inventor, header->api->response())));
    assert_int_equal(kafka_take_response(frame_of(&first), &arena, header, &message), 0);
    assert_true(kafka_put_response(&second, header, message));
    assert_true(bytes_equal(frame_of(&first), frame_of(&second)));
    rope_free(&first);
    rope_free(&second);
    arena_free(&arena);
}

static void test_every_version_survives_a_round_trip_and_no_truncation(void **state)
{
    const struct bytes words[] = {{0}, BYTES(""), BYTES("word")};
    struct random random = {1};
    uint8_t choices[512];
    for (const struct kafka_api *api = kafka_apis; api < kafka_apis + kafka_api_count; api++) {
        for (int i = 4 * api->first_version; i < 4 * (api->last_version + 1); i++) {
            for (size_t c = 0; c < sizeof choices; c++)
                choices[c] = (uint8_t)random_next(&random);
            struct inventor inventor = {reader_of(bytes_of(choices, sizeof choices)), &arena, words,
                                        COUNT_OF(words)};
            round_trip(&(struct kafka_header){api, (int16_t)(i / 4), i, words[i % 3]}, &inventor);
        }
    }
}

static void test_tagged_fields_are_skipped(void **state)
{
    const struct bytes heartbeat = BYTES("\0\x0c\0\x04\0\0\0\x07\0\x01"
                                         "c\x01\x09\x02xx"
                                         "\x02g\0\0\0\x05\x02m\0\x01\x00\x01y");
    struct kafka_header header;
    void *decoded;
    assert_int_equal(kafka_take_request(heartbeat, &arena, &header, &decoded), 0);
    const struct kafka_heartbeat_request *request = decoded;
    assert_true(header.correlation == 7 && bytes_are(header.client, "c"));
    assert_true(bytes_are(request->group, "g") && bytes_are(request->member, "m"));
    assert_true(request->generation == 5 && !request->instance.data);
}

static void test_N8_sizes_are_not_believed(void **state)
{
    assert_int_equal(take(BYTES("\x7f\x7f\0\0\0\0\0\0\0\0")), -ENOSYS);
    assert_int_equal(take(BYTES("\0\x03\0\x63\0\0\0\0\0\0")), -EPROTONOSUPPORT);
    assert_int_equal(take(BYTES("\0\x03\0\x01\0\0\0\0\0\0\x7f\xff\xff\xff")), -EBADMSG);
    assert_int_equal(take(BYTES("\0\x03\0\x01\0\0\0\0\0\0\xff\xff\xff\xfe")), -EBADMSG);

    struct buffer crowd = {0};
    put_bytes(&crowd, BYTES("\0\x03\0\x01\0\0\0\0\0\0"));
    put_be32(&crowd, KAFKA_ELEMENTS_MAX + 1);
    memset(buffer_extend(&crowd, MIB), 0, MIB);
    assert_int_equal(take(buffer_bytes(&crowd)), -EBADMSG);
    assert_true(arena.bytes < KIB);

    const struct kafka_header header = {kafka_find_api(KAFKA_JOIN_GROUP), .version = 0};
    struct rope out = {0};
    assert_false(kafka_put_response(
        &out, &header, &(struct kafka_join_group_response){.member = buffer_bytes(&crowd)}));
    assert_int_equal(rope_size(&out), 0);
    rope_free(&out);
    buffer_free(&crowd);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_every_version_survives_a_round_trip_and_no_truncation),
        cmocka_unit_test(test_tagged_fields_are_skipped),
        cmocka_unit_test(test_N8_sizes_are_not_believed),
    };
    const int failures = cmocka_run_group_tests(tests, NULL, NULL);
    arena_free(&arena);
    return failures;
}

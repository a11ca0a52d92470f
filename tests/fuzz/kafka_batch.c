/* Kafka's decoders alone. The input is a request; and, after its first byte, which chooses a
 * codec and a count, the records of a batch whose checksum holds. */
#include "tests/net/kafka/samples.h"

static void try_request(struct bytes frame)
{
    struct arena arena = {0};
    struct rope again = {0};
    struct kafka_header header;
    void *request;
    if (kafka_take_request(frame, &arena, &header, &request) == 0) {
        CHECK(kafka_put_request(&again, &header, request));
        CHECK(kafka_take_request(bytes_after(buffer_bytes(&again.own), KAFKA_SIZE_BYTES), &arena,
                                 &header, &request) == 0);
    }
    rope_free(&again);
    arena_free(&arena);
}

static void try_batch(struct bytes encoded)
{
    struct expander expander = {0};
    struct kafka_batch batch = {0};
    struct kafka_cursor cursor;
    int64_t newest;
    if (kafka_batch_take_fetched(&encoded, &batch) == 0 &&
        kafka_batch_verify(&batch, &expander, &newest, NULL) == 0) {
        CHECK(kafka_cursor_open(&cursor, &batch, &expander) == 0);
        struct kafka_record record;
        for (uint32_t i = 0; i < batch.count; i++)
            CHECK(kafka_cursor_next(&cursor, &record) && record.timestamp <= newest);
    }
    if (batch.count)
        kafka_take_marker(&batch, &(bool){0});
    expander_free(&expander);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct reader input = reader_of(bytes_of(data, size));
    try_request(input.rest);
    try_batch(input.rest);

    const uint8_t choice = take_u8(&input);
    struct buffer wrapped = {0};
    sample_wrap(&wrapped, &(struct sample){.count = 1 + choice / 8 % 4, .codec = choice % 8},
                input.rest);
    try_batch(buffer_bytes(&wrapped));
    buffer_free(&wrapped);
    return 0;
}

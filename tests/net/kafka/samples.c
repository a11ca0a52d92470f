#include "tests/net/kafka/samples.h"

#include <errno.h>

#include "engine/base/random.h"
#include "net/kafka/compress.h"
#include "net/kafka/crc32c.h"
#include "net/kafka/integers.h"

/* ---- A client's frames ---- */

bool kafka_put_request(struct rope *rope, const struct kafka_header *header, const void *request)
{
    /* Bodies are encoded alike in both directions, so take this one from a mock response. */
    struct kafka_api mirror = *header->api;
    mirror.key = KAFKA_API_VERSIONS;
    mirror.response = mirror.request;
    struct rope mock = {0};
    const bool fits = kafka_put_response(
        &mock, &(struct kafka_header){.api = &mirror, .version = header->version}, request);
    if (fits) {
        struct buffer *out = &rope->own;
        const size_t start = out->size;
        buffer_extend(out, KAFKA_SIZE_BYTES);
        put_be16(out, header->api->key);
        put_be16(out, header->version);
        put_be32(out, header->correlation);
        put_be16(out, (int16_t)(header->client.data ? (int)header->client.size : -1));
        if (header->client.data)
            put_bytes(out, header->client);
        if (header->version >= header->api->first_flexible)
            put_varint(out, 0);
        put_bytes(out, bytes_after(buffer_bytes(rope_flatten(&mock)),
                                   KAFKA_SIZE_BYTES + sizeof header->correlation));
        store_be32(out->data + start, (int32_t)(out->size - start - KAFKA_SIZE_BYTES));
    }
    rope_free(&mock);
    return fits;
}

int kafka_take_response(struct bytes frame, struct arena *arena, const struct kafka_header *header,
                        void **response)
{
    struct reader in = reader_of(frame);
    const bool tagged =
        header->version >= header->api->first_flexible && header->api->key != KAFKA_API_VERSIONS;
    if (take_be32(&in) != header->correlation || (tagged && take_varint(&in) != 0))
        return -EBADMSG;
    return kafka_take_body(in, arena, header, header->api->response(), response);
}

/* ---- Batches ---- */

uint32_t sample_key(uint64_t value, uint32_t keys)
{
    return kafka_hash_key(bytes_of(&value, sizeof value)) % keys;
}

static void put_key_and_value(struct buffer *record, const struct sample *sample, uint64_t value)
{
    put_zigzag(record, sample->keys ? 4 : -1);
    if (sample->keys)
        put_u32(record, sample_key(value, sample->keys));
    if (sample->tombstone_every && value % sample->tombstone_every == 0) {
        put_zigzag(record, -1);
        return;
    }
    put_zigzag(record, 8 + (int64_t)sample->padding);
    put_u64(record, value);
    uint8_t *padding = buffer_extend(record, sample->padding);
    memset(padding, 0, sample->padding);
    struct random random = {value};
    for (size_t i = 0; sample->noisy && i < sample->padding; i++)
        padding[i] = (uint8_t)random_next(&random);
}

void sample_seal(uint8_t *batch, size_t size)
{
    store_be32(batch + 8, (int32_t)size - 12);
    store_be32(batch + 17, (int32_t)crc32c(bytes_of(batch + 21, size - 21)));
}

void sample_wrap(struct buffer *out, const struct sample *sample, struct bytes records)
{
    const size_t start = out->size;
    memset(buffer_extend(out, 16), 0, 16);
    put_u8(out, 2);
    put_be32(out, 0);
    put_be16(out, (int16_t)(sample->codec | (sample->transactional ? 0x10 : 0)));
    put_be32(out, (int32_t)sample->count - 1);
    put_be64(out, sample->timestamp);
    put_be64(out, -1); /* As Sarama leaves it. */
    put_be64(out, sample->producer ? sample->producer : -1);
    put_be16(out, sample->epoch);
    put_be32(out, sample->sequence);
    put_be32(out, (int32_t)sample->count);
    put_bytes(out, records);
    sample_seal(out->data + start, out->size - start);
}

void sample_put_batch(struct buffer *out, const struct sample *sample)
{
    struct buffer record = {0}, records = {0}, packed = {0};
    for (uint32_t i = 0; i < sample->count; i++) {
        record.size = 0;
        put_u8(&record, 0);
        put_zigzag(&record, i);
        put_zigzag(&record, i);
        put_key_and_value(&record, sample, sample->first + i);
        put_zigzag(&record, 0);
        put_zigzag(&records, (int64_t)record.size);
        put_bytes(&records, buffer_bytes(&record));
    }
    kafka_compress(&packed, sample->codec, buffer_bytes(&records));
    sample_wrap(out, sample, buffer_bytes(&packed));
    buffer_free(&record);
    buffer_free(&records);
    buffer_free(&packed);
}

/* ---- Messages ---- */

static int64_t invent_number(struct inventor *inventor)
{
    static const int64_t odd[] = {-1, -2, -3, 1000, 1 << 20, INT32_MAX, INT64_MAX, INT64_MIN};
    const uint8_t choice = take_u8(&inventor->choices);
    return choice < 128 ? choice % 4 : odd[choice % COUNT_OF(odd)];
}

static struct bytes invent_bytes(struct inventor *inventor)
{
    const uint8_t choice = take_u8(&inventor->choices);
    if (choice >= 224)
        return take_bytes(&inventor->choices, min_u64(choice - 224, inventor->choices.rest.size));
    const struct sample sample = {
        .count = 1 + choice % 2,
        .codec = choice / 2 % 7 == 1 ? KAFKA_SNAPPY : KAFKA_PLAIN,
        .producer = choice / 16 % 2,
        .epoch = (int16_t)(choice / 128),
        .sequence = choice / 32 % 4,
        .transactional = choice % 5 == 0,
    };
    struct buffer batch = {0};
    sample_put_batch(&batch, &sample);
    const struct bytes kept = arena_copy(inventor->arena, buffer_bytes(&batch));
    buffer_free(&batch);
    return kept;
}

static void invent_fields(struct inventor *inventor, struct kafka_schema schema, uint8_t *object);

static struct kafka_array invent_array(struct inventor *inventor, struct kafka_schema element)
{
    const size_t count = take_u8(&inventor->choices) % 3;
    uint8_t *at = arena_alloc(inventor->arena, count, element.size);
    for (size_t i = 0; i < count; i++)
        invent_fields(inventor, element, at + i * element.size);
    return (struct kafka_array){at, count};
}

/* NOLINTNEXTLINE(bugprone-macro-parentheses): a type cannot stand in parentheses there. */
#define SET(type, value) memcpy(at, &(type[]){value}, sizeof(type))

static void invent_field(struct inventor *inventor, const struct kafka_field *field, uint8_t *at)
{
    switch (field->type) {
    case KAFKA_TYPE_boolean:
    case KAFKA_TYPE_uuid:
        *at = take_u8(&inventor->choices) & 1;
        break;
    case KAFKA_TYPE_int8:
        *at = (uint8_t)invent_number(inventor);
        break;
    case KAFKA_TYPE_int16:
        SET(int16_t, (int16_t)invent_number(inventor));
        break;
    case KAFKA_TYPE_int32:
        SET(int32_t, (int32_t)invent_number(inventor));
        break;
    case KAFKA_TYPE_int64:
        SET(int64_t, invent_number(inventor));
        break;
    case KAFKA_TYPE_bytes:
    case KAFKA_TYPE_bulk:
        SET(struct bytes, invent_bytes(inventor));
        break;
    case KAFKA_TYPE_STRUCTS:
    case KAFKA_TYPE_VALUES:
        SET(struct kafka_array, invent_array(inventor, field->element()));
        break;
    default:
        SET(struct bytes, inventor->words[take_u8(&inventor->choices) % inventor->word_count]);
    }
}

static void invent_fields(struct inventor *inventor, struct kafka_schema schema, uint8_t *object)
{
    for (const struct kafka_field *field = schema.fields; field->type; field++) {
        if (field->offset != KAFKA_UNUSED)
            invent_field(inventor, field, object + field->offset);
    }
}

void *sample_invent(struct inventor *inventor, struct kafka_schema schema)
{
    uint8_t *object = arena_alloc(inventor->arena, 1, schema.size);
    invent_fields(inventor, schema, object);
    return object;
}

/* Nesting follows the tables and not the input, so its depth is bounded. */
#include "net/kafka/codec.h"

#include <errno.h>

#include "net/kafka/integers.h"

static bool has_field(const struct kafka_field *field, int version)
{
    return version >= field->first_version && version <= field->last_version;
}

static bool is_flexible(const struct kafka_header *header)
{
    return header->version >= header->api->first_flexible;
}

/* A field's value, on its way to or from its struct. */
union value {
    kafka_boolean boolean;
    kafka_int8 int8;
    kafka_int16 int16;
    kafka_int32 int32;
    kafka_int64 int64;
    kafka_uuid uuid;
    struct bytes bytes;
    kafka_bulk bulk;
    struct kafka_array array;
};

static const size_t value_sizes[] = {
    [KAFKA_TYPE_boolean] = sizeof(kafka_boolean),
    [KAFKA_TYPE_int8] = sizeof(kafka_int8),
    [KAFKA_TYPE_int16] = sizeof(kafka_int16),
    [KAFKA_TYPE_int32] = sizeof(kafka_int32),
    [KAFKA_TYPE_int64] = sizeof(kafka_int64),
    [KAFKA_TYPE_uuid] = sizeof(kafka_uuid),
    [KAFKA_TYPE_string] = sizeof(struct bytes),
    [KAFKA_TYPE_optional_string] = sizeof(struct bytes),
    [KAFKA_TYPE_bytes] = sizeof(struct bytes),
    [KAFKA_TYPE_bulk] = sizeof(kafka_bulk),
    [KAFKA_TYPE_STRUCTS] = sizeof(struct kafka_array),
    [KAFKA_TYPE_VALUES] = sizeof(struct kafka_array),
};

static union value default_of(const struct kafka_field *field)
{
    switch (field->type) {
    case KAFKA_TYPE_boolean:
        return (union value){.boolean = field->value};
    case KAFKA_TYPE_int8:
        return (union value){.int8 = (int8_t)field->value};
    case KAFKA_TYPE_int16:
        return (union value){.int16 = (int16_t)field->value};
    case KAFKA_TYPE_int32:
        return (union value){.int32 = field->value};
    case KAFKA_TYPE_int64:
        return (union value){.int64 = field->value};
    default:
        return (union value){.bulk.rope = NULL};
    }
}

/* ---- Decoding ---- */

struct decoder {
    struct reader in;
    struct arena *arena;
    int version;
    bool flexible;
    size_t elements;
};

/* -1 is null. */
static int64_t take_size(struct decoder *decoder, bool short_form)
{
    struct reader *in = &decoder->in;
    const int64_t size = decoder->flexible ? (int64_t)min_u64(take_varint(in), INT64_MAX) - 1
                         : short_form      ? take_be16(in)
                                           : take_be32(in);
    if (size >= -1 && size <= (int64_t)in->rest.size && (!short_form || size <= INT16_MAX))
        return size;
    reader_fail(in);
    return -1;
}

static struct bytes take_sized(struct decoder *decoder, bool short_form)
{
    const int64_t size = take_size(decoder, short_form);
    return size < 0 ? (struct bytes){0} : take_bytes(&decoder->in, (uint64_t)size);
}

static void skip_tags(struct reader *in)
{
    for (uint64_t count = take_varint(in); count > 0 && !in->failed; count--) {
        take_varint(in);
        take_blob(in);
    }
}

static void take_fields(struct decoder *decoder, struct kafka_schema schema, uint8_t *object);

static struct kafka_array take_array(struct decoder *decoder, const struct kafka_field *field)
{
    const int64_t count = take_size(decoder, false);
    if (count >= 0 && (decoder->elements += (size_t)count) > KAFKA_ELEMENTS_MAX)
        reader_fail(&decoder->in);
    if (count < 0 || decoder->in.failed)
        return (struct kafka_array){0};
    const struct kafka_schema element = field->element();
    uint8_t *at = arena_alloc(decoder->arena, (size_t)count, element.size);
    for (size_t i = 0; i < (size_t)count && !decoder->in.failed; i++) {
        take_fields(decoder, element, at + i * element.size);
        if (decoder->flexible && field->type == KAFKA_TYPE_STRUCTS)
            skip_tags(&decoder->in);
    }
    return (struct kafka_array){at, (size_t)count};
}

static union value take_value(struct decoder *decoder, const struct kafka_field *field)
{
    struct reader *in = &decoder->in;
    union value value = default_of(field);
    switch (field->type) {
    case KAFKA_TYPE_boolean:
        return (union value){.boolean = take_u8(in)};
    case KAFKA_TYPE_int8:
        return (union value){.int8 = (int8_t)take_u8(in)};
    case KAFKA_TYPE_int16:
        return (union value){.int16 = take_be16(in)};
    case KAFKA_TYPE_int32:
        return (union value){.int32 = take_be32(in)};
    case KAFKA_TYPE_int64:
        return (union value){.int64 = take_be64(in)};
    case KAFKA_TYPE_uuid:
        bytes_copy(&value.uuid, take_bytes(in, sizeof value.uuid));
        return value;
    case KAFKA_TYPE_bulk:
        return (union value){.bulk.bytes = take_sized(decoder, false)};
    case KAFKA_TYPE_STRUCTS:
    case KAFKA_TYPE_VALUES:
        return (union value){.array = take_array(decoder, field)};
    default:
        return (union value){.bytes = take_sized(decoder, field->type != KAFKA_TYPE_bytes)};
    }
}

static void take_fields(struct decoder *decoder, struct kafka_schema schema, uint8_t *object)
{
    for (const struct kafka_field *field = schema.fields; field->type; field++) {
        const bool present = has_field(field, decoder->version);
        const union value value = present ? take_value(decoder, field) : default_of(field);
        if (field->offset != KAFKA_UNUSED && (present || field->value))
            memcpy(object + field->offset, &value, value_sizes[field->type]);
    }
}

int kafka_take_body(struct reader in, struct arena *arena, const struct kafka_header *header,
                    struct kafka_schema schema, void **body)
{
    struct decoder decoder = {in, arena, header->version, is_flexible(header), 0};
    *body = arena_alloc(arena, 1, schema.size);
    take_fields(&decoder, schema, *body);
    if (decoder.flexible)
        skip_tags(&decoder.in);
    return decoder.in.failed ? -EBADMSG : 0;
}

int kafka_take_request(struct bytes frame, struct arena *arena, struct kafka_header *header,
                       void **request)
{
    struct decoder decoder = {.in = reader_of(frame)};
    *header = (struct kafka_header){.api = kafka_find_api(take_be16(&decoder.in))};
    header->version = take_be16(&decoder.in);
    header->correlation = take_be32(&decoder.in);
    if (decoder.in.failed)
        return -EBADMSG;
    if (!header->api)
        return -ENOSYS;
    if (header->version < header->api->first_version || header->version > header->api->last_version)
        return -EPROTONOSUPPORT;

    header->client = take_sized(&decoder, true); /* In the old form, whatever the version. */
    if (is_flexible(header))
        skip_tags(&decoder.in);
    return kafka_take_body(decoder.in, arena, header, header->api->request(), request);
}

/* ---- Encoding ---- */

struct encoder {
    struct rope *rope;
    struct buffer *out; /* The rope's own. */
    size_t size_before; /* The rope's, before the frame. */
    int version;
    bool flexible, failed;
};

static void put_size(struct encoder *encoder, int64_t size, bool short_form)
{
    encoder->failed |= size > (short_form ? INT16_MAX : INT32_MAX);
    if (encoder->flexible)
        put_varint(encoder->out, (uint64_t)(size + 1));
    else if (short_form)
        put_be16(encoder->out, (int16_t)size);
    else
        put_be32(encoder->out, (int32_t)size);
}

static void put_sized(struct encoder *encoder, enum kafka_type type, struct bytes bytes)
{
    const bool null = type == KAFKA_TYPE_optional_string && !bytes.data;
    put_size(encoder, null ? -1 : (int64_t)bytes.size, type != KAFKA_TYPE_bytes);
    put_bytes(encoder->out, bytes);
}

static void put_bulk(struct encoder *encoder, kafka_bulk bulk)
{
    if (!bulk.rope) {
        put_sized(encoder, KAFKA_TYPE_bytes, bulk.bytes);
        return;
    }
    put_size(encoder, (int64_t)rope_size(bulk.rope), false);
    rope_move(encoder->rope, bulk.rope);
}

static size_t encoded_bytes(const struct encoder *encoder)
{
    return rope_size(encoder->rope) - encoder->size_before;
}

static void put_fields(struct encoder *encoder, struct kafka_schema schema, const uint8_t *object);

static void put_array(struct encoder *encoder, const struct kafka_field *field,
                      struct kafka_array array)
{
    const struct kafka_schema element = field->element();
    put_size(encoder, (int64_t)array.count, false);
    for (size_t i = 0; i < array.count && !encoder->failed; i++) {
        put_fields(encoder, element, (const uint8_t *)array.at + i * element.size);
        if (encoder->flexible && field->type == KAFKA_TYPE_STRUCTS)
            put_varint(encoder->out, 0);
    }
}

static void put_value(struct encoder *encoder, const struct kafka_field *field, union value value)
{
    struct buffer *out = encoder->out;
    switch (field->type) {
    case KAFKA_TYPE_boolean:
        put_u8(out, value.boolean);
        break;
    case KAFKA_TYPE_int8:
        put_u8(out, (uint8_t)value.int8);
        break;
    case KAFKA_TYPE_int16:
        put_be16(out, value.int16);
        break;
    case KAFKA_TYPE_int32:
        put_be32(out, value.int32);
        break;
    case KAFKA_TYPE_int64:
        put_be64(out, value.int64);
        break;
    case KAFKA_TYPE_uuid:
        put_bytes(out, bytes_of(&value.uuid, sizeof value.uuid));
        break;
    case KAFKA_TYPE_bulk:
        put_bulk(encoder, value.bulk);
        break;
    case KAFKA_TYPE_STRUCTS:
    case KAFKA_TYPE_VALUES:
        put_array(encoder, field, value.array);
        break;
    default:
        put_sized(encoder, field->type, value.bytes);
    }
}

static void put_fields(struct encoder *encoder, struct kafka_schema schema, const uint8_t *object)
{
    for (const struct kafka_field *field = schema.fields; field->type; field++) {
        if (!has_field(field, encoder->version))
            continue;
        union value value = default_of(field);
        if (field->offset != KAFKA_UNUSED)
            memcpy(&value, object + field->offset, value_sizes[field->type]);
        put_value(encoder, field, value);
    }
    encoder->failed |= encoded_bytes(encoder) > KAFKA_ENCODED_BYTES_MAX;
}

bool kafka_put_response(struct rope *rope, const struct kafka_header *header, const void *response)
{
    struct buffer *out = &rope->own;
    const size_t start = out->size;
    struct encoder encoder = {
        .rope = rope,
        .out = out,
        .size_before = rope_size(rope),
        .version = header->version,
        .flexible = is_flexible(header),
    };
    buffer_extend(out, KAFKA_SIZE_BYTES);
    put_be32(out, header->correlation);
    /* A client reads ApiVersions before it knows what the broker speaks, so that has no tags. */
    if (encoder.flexible && header->api->key != KAFKA_API_VERSIONS)
        put_varint(out, 0);
    put_fields(&encoder, header->api->response(), response);
    if (encoder.flexible)
        put_varint(out, 0);
    store_be32(out->data + start, (int32_t)(encoded_bytes(&encoder) - KAFKA_SIZE_BYTES));
    if (encoder.failed)
        rope_cut(rope, start);
    return !encoder.failed;
}

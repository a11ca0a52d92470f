#include "log/format/batch.h"

#include <errno.h>

#include "engine/base/checksum.h"

enum {
    AT_CHECKSUM = 0,
    AT_SIZE = 8,
    AT_COUNT = 12,
    AT_FIRST = 16,
    AT_TERM = 24,
    AT_WALL = 32,
    AT_STEADY = 40,
    AT_EXPANDED = 48,
    AT_KINDS = 52,
    AT_VERSION = 54,
    AT_CODEC = 55,
};

enum { BATCH_VERSION = 1, CODEC_PLAIN = 0, CODEC_ZSTD = 1, BUILDER_KEEP_BYTES = 2 << 20 };

/* A smaller batch means a light load, where time matters and bytes do not. Records repeat much of
 * each other's envelopes, so even short ones shrink together. */
enum { PACK_RECORDS_MIN = 8, PACK_BYTES_MIN = COMPRESSOR_LARGE_BYTES };

static uint16_t kind_bit(unsigned kind)
{
    return (uint16_t)(kind < 16 ? 1U << kind : 1U);
}

static uint64_t checksum_of(const uint8_t *batch, size_t size)
{
    return checksum_bytes(bytes_of(batch + AT_SIZE, size - AT_SIZE));
}

static struct batch header_of(const uint8_t *at)
{
    const uint64_t first = load_u64(at + AT_FIRST);
    return (struct batch){
        .bytes = bytes_of(at, load_u32(at + AT_SIZE)),
        .first = first,
        .last = first + load_u32(at + AT_COUNT) - 1,
        .term = load_u64(at + AT_TERM),
        .time = {.wall = load_u64(at + AT_WALL), .steady = load_u64(at + AT_STEADY)},
        .expanded_bytes = load_u32(at + AT_EXPANDED),
        .kinds = load_u16(at + AT_KINDS),
        .compressed = at[AT_CODEC] == CODEC_ZSTD,
    };
}

uint8_t *batch_add_blank(struct batch_builder *builder, enum record_kind kind, uint64_t member,
                         uint64_t sequence, size_t body_bytes)
{
    struct buffer *buffer = &builder->buffer;
    if (builder->count == 0) {
        batch_builder_reset(builder);
        buffer_extend(buffer, BATCH_HEADER_BYTES);
    }
    builder->count++;
    builder->kinds |= kind_bit(kind);
    uint8_t *at = buffer_reserve(buffer, BATCH_RECORD_OVERHEAD_MAX + body_bytes);
    *at = (uint8_t)kind;
    at = store_varint(at + 1, member);
    at = store_varint(at, sequence);
    at = store_varint(at, body_bytes);
    buffer_end_at(buffer, at + body_bytes);
    return at;
}

void batch_add(struct batch_builder *builder, enum record_kind kind, uint64_t member,
               uint64_t sequence, struct bytes body)
{
    bytes_copy(batch_add_blank(builder, kind, member, sequence, body.size), body);
}

struct batch batch_seal(struct batch_builder *builder, uint64_t first, uint64_t term,
                        struct log_time time, struct compressor *compressor)
{
    struct buffer *buffer = &builder->buffer;
    CHECK(builder->count > 0 && buffer->size <= BATCH_BYTES_MAX && first > 0);
    const size_t expanded_bytes = buffer->size - BATCH_HEADER_BYTES;
    const bool compressed = compressor &&
                            (compressor->eager || builder->count >= PACK_RECORDS_MIN ||
                             expanded_bytes >= PACK_BYTES_MIN) &&
                            compressor_pack(compressor, buffer, BATCH_HEADER_BYTES);

    uint8_t *at = buffer->data;
    store_u32(at + AT_SIZE, (uint32_t)buffer->size);
    store_u32(at + AT_COUNT, builder->count);
    store_u64(at + AT_FIRST, first);
    store_u64(at + AT_TERM, term);
    store_u64(at + AT_WALL, time.wall);
    store_u64(at + AT_STEADY, time.steady);
    store_u32(at + AT_EXPANDED, (uint32_t)expanded_bytes);
    store_u16(at + AT_KINDS, builder->kinds);
    at[AT_VERSION] = BATCH_VERSION;
    at[AT_CODEC] = compressed ? CODEC_ZSTD : CODEC_PLAIN;
    store_u64(at + AT_CHECKSUM, checksum_of(at, buffer->size));

    builder->count = 0;
    buffer->size = 0;
    return header_of(at);
}

void batch_builder_share(struct batch_builder *builder, struct batch *batch)
{
    const size_t size = batch->bytes.size;
    CHECK(builder->count == 0 && batch->bytes.data == builder->buffer.data);
    if (size / (batch->last - batch->first + 1) < SHARED_BYTES_MIN)
        return;
    batch->memory = shared_adopt(must_realloc(builder->buffer.data, size, 1), size);
    batch->bytes.data = batch->memory->data;
    builder->buffer = (struct buffer){0};
}

void batch_builder_reset(struct batch_builder *builder)
{
    buffer_reset(&builder->buffer, BUILDER_KEEP_BYTES);
    builder->count = 0;
    builder->kinds = 0;
}

void batch_builder_free(struct batch_builder *builder)
{
    buffer_free(&builder->buffer);
    *builder = (struct batch_builder){0};
}

int batch_decode(struct bytes *bytes, size_t bytes_max, struct batch *batch)
{
    if (bytes->size < BATCH_HEADER_BYTES)
        return -EBADMSG;
    const uint8_t *at = bytes->data;
    const struct batch found = header_of(at);
    const size_t size = found.bytes.size;
    if (size < BATCH_HEADER_BYTES || size > bytes->size ||
        load_u64(at + AT_CHECKSUM) != checksum_of(at, size))
        return -EBADMSG;
    if (at[AT_VERSION] != BATCH_VERSION || at[AT_CODEC] > CODEC_ZSTD)
        return -EPROTONOSUPPORT;

    const size_t plain_size = (size_t)found.expanded_bytes + BATCH_HEADER_BYTES;
    if (found.first == 0 || found.last < found.first || found.last >= POSITION_MAX ||
        (!found.compressed && plain_size != size))
        return -EBADMSG;
    if (max_u64(size, plain_size) > min_u64(bytes_max, BATCH_BYTES_MAX))
        return -EMSGSIZE;
    *batch = found;
    *bytes = bytes_after(*bytes, size);
    return 0;
}

bool batch_take(struct bytes *bytes, struct batch *batch)
{
    if (bytes->size == 0)
        return false;
    CHECK(bytes->size >= BATCH_HEADER_BYTES);
    *batch = header_of(bytes->data);
    *bytes = bytes_after(*bytes, batch->bytes.size);
    return true;
}

static inline void take_record(struct reader *reader, struct record *record)
{
    record->kind = take_u8(reader);
    record->member = take_varint(reader);
    record->sequence = take_varint(reader);
    record->body = take_blob(reader);
}

static bool records_match_header(struct bytes encoded, const struct batch *batch,
                                 struct record *records)
{
    struct reader reader = reader_of(encoded);
    uint16_t kinds = 0;
    for (uint64_t position = batch->first; position <= batch->last && !reader.failed; position++) {
        struct record unwanted;
        struct record *record = records ? records++ : &unwanted;
        record->position = position;
        record->time = batch->time;
        take_record(&reader, record);
        kinds |= kind_bit(record->kind);
    }
    return !reader.failed && reader.rest.size == 0 && kinds == batch->kinds;
}

static int expand_and_check(const struct batch *batch, struct compressor *compressor,
                            struct buffer *expanded, struct bytes *encoded, struct record *records)
{
    *encoded = bytes_after(batch->bytes, BATCH_HEADER_BYTES);
    if (batch->compressed) {
        if (!compressor_expand(compressor, *encoded, batch->expanded_bytes, expanded))
            return -EBADMSG;
        *encoded = buffer_bytes(expanded);
    }
    return records_match_header(*encoded, batch, records) ? 0 : -EBADMSG;
}

int batch_records(const struct batch *batch, struct compressor *compressor, struct buffer *expanded,
                  struct record *records)
{
    struct bytes encoded;
    return expand_and_check(batch, compressor, expanded, &encoded, records);
}

int batch_open(struct batch_cursor *cursor, const struct batch *batch)
{
    cursor->records = (struct bytes){0};
    cursor->reader = reader_of(cursor->records);

    struct bytes encoded;
    if (expand_and_check(batch, &cursor->compressor, &cursor->expanded, &encoded, NULL) < 0)
        return -EBADMSG;
    cursor->records = encoded;
    cursor->reader = reader_of(encoded);
    cursor->position = batch->first;
    cursor->time = batch->time;
    return 0;
}

bool batch_next(struct batch_cursor *cursor, struct record *record)
{
    if (cursor->reader.rest.size == 0)
        return false;
    take_record(&cursor->reader, record);
    record->position = cursor->position++;
    record->time = cursor->time;
    return true;
}

void batch_cursor_free(struct batch_cursor *cursor)
{
    buffer_free(&cursor->expanded);
    compressor_free(&cursor->compressor);
    *cursor = (struct batch_cursor){0};
}

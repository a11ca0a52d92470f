#include "net/kafka/records.h"

#include <errno.h>

#include "engine/base/text.h"
#include "net/kafka/compress.h"
#include "net/kafka/crc32c.h"
#include "net/kafka/integers.h"

enum {
    AT_OFFSET = 0,
    AT_SIZE = 8,
    AT_LEADER_EPOCH = 12,
    AT_MAGIC = 16,
    AT_CRC = 17,
    AT_ATTRIBUTES = 21,
    AT_LAST_OFFSET = 23,
    AT_TIMESTAMP = 27,
    AT_TIMESTAMP_MAX = 35,
    AT_PRODUCER = 43,
    AT_EPOCH = 51,
    AT_SEQUENCE = 53,
    AT_COUNT = 57,

    MAGIC = 2,
    CODEC_MASK = 0x07,
    APPEND_TIME_BIT = 0x08,
    TRANSACTIONAL = 0x10,
    CONTROL = 0x20,
};

/* ---- Reading ---- */

static int take_batch(struct bytes *bytes, struct kafka_batch *batch, bool compacted)
{
    const uint8_t *at = bytes->data;
    if (bytes->size > AT_MAGIC && at[AT_MAGIC] < MAGIC)
        return -EPROTONOSUPPORT;
    if (bytes->size < KAFKA_BATCH_HEADER_BYTES || at[AT_MAGIC] != MAGIC)
        return -EBADMSG;
    const int64_t size = (int64_t)load_be32(at + AT_SIZE) + AT_LEADER_EPOCH;
    if (size < KAFKA_BATCH_HEADER_BYTES || (uint64_t)size > bytes->size)
        return -EBADMSG;
    const int32_t count = load_be32(at + AT_COUNT);
    const int32_t last = load_be32(at + AT_LAST_OFFSET);
    if (count < 1 || (compacted ? last < count - 1 : last != count - 1))
        return -EINVAL;

    const unsigned attributes = (uint16_t)load_be16(at + AT_ATTRIBUTES);
    *batch = (struct kafka_batch){
        .bytes = bytes_slice(*bytes, 0, (size_t)size),
        .offset = load_be64(at + AT_OFFSET),
        .timestamp = load_be64(at + AT_TIMESTAMP),
        .append_time = attributes & APPEND_TIME_BIT ? load_be64(at + AT_TIMESTAMP_MAX) : -1,
        .count = (uint32_t)count,
        .removed = (uint32_t)(last - (count - 1)),
        .codec = attributes & CODEC_MASK,
        .transactional = attributes & TRANSACTIONAL,
        .control = attributes & CONTROL,
        .producer = load_be64(at + AT_PRODUCER),
        .epoch = load_be16(at + AT_EPOCH),
        .sequence = load_be32(at + AT_SEQUENCE),
    };
    *bytes = bytes_after(*bytes, (size_t)size);
    return 0;
}

int kafka_batch_take(struct bytes *bytes, struct kafka_batch *batch)
{
    return take_batch(bytes, batch, false);
}

int kafka_batch_take_fetched(struct bytes *bytes, struct kafka_batch *batch)
{
    return take_batch(bytes, batch, true);
}

int kafka_cursor_open(struct kafka_cursor *cursor, const struct kafka_batch *batch,
                      struct expander *expander)
{
    struct bytes records = bytes_after(batch->bytes, KAFKA_BATCH_HEADER_BYTES);
    if (batch->codec != KAFKA_PLAIN) {
        const int status = expander_run(expander, batch->codec, records);
        if (status < 0)
            return status;
        records = buffer_bytes(&expander->output);
    }
    *cursor = (struct kafka_cursor){
        .reader = reader_of(records),
        .first_offset = batch->offset,
        .first_timestamp = batch->timestamp,
        .append_time = batch->append_time,
        .count = batch->count,
        .removed = batch->removed,
    };
    return 0;
}

/* Java's clients read no more than five bytes of one, however small its value. */
static inline int64_t take_int(struct reader *reader)
{
    const size_t before = reader->rest.size;
    const int64_t value = take_zigzag(reader);
    if (before - reader->rest.size > 5)
        reader_fail(reader);
    return value;
}

static inline struct bytes take_field(struct reader *reader)
{
    const int64_t size = take_int(reader);
    return size == -1 ? (struct bytes){0} : take_bytes(reader, (uint64_t)size);
}

static void take_headers(struct reader *reader, struct kafka_record *record)
{
    uint64_t count = (uint64_t)take_int(reader);
    record->header_count = (uint32_t)count;
    record->headers = reader->rest;
    for (; count > 0 && !reader->failed; count--) {
        take_bytes(reader, (uint64_t)take_int(reader));
        take_field(reader);
    }
}

struct bytes kafka_record_header(const struct kafka_record *record, const char *name)
{
    struct reader reader = reader_of(record->headers);
    struct bytes found = {0};
    for (uint32_t i = 0; i < record->header_count; i++) {
        const bool named = bytes_are(take_field(&reader), name);
        const struct bytes value = take_field(&reader);
        if (named)
            found = value;
    }
    return found;
}

/* Both come from outside, so their sum may wrap, as it does in Java. */
static int64_t add(int64_t base, int64_t delta)
{
    return (int64_t)((uint64_t)base + (uint64_t)delta);
}

bool kafka_cursor_next(struct kafka_cursor *cursor, struct kafka_record *record)
{
    if (cursor->taken == cursor->count)
        return false;
    const int64_t size = take_int(&cursor->reader);
    struct reader fields = reader_of(take_bytes(&cursor->reader, (uint64_t)size));
    take_u8(&fields);
    record->timestamp = add(cursor->first_timestamp, take_zigzag(&fields));
    if (cursor->append_time >= 0)
        record->timestamp = cursor->append_time;
    const int64_t index = take_int(&fields);
    record->offset = add(cursor->first_offset, index);
    record->key = take_field(&fields);
    record->value = take_field(&fields);
    take_headers(&fields, record);
    const int64_t skipped = index - cursor->taken++;
    if (fields.failed || fields.rest.size || skipped < cursor->skipped || skipped > cursor->removed)
        reader_fail(&cursor->reader);
    cursor->skipped = (uint32_t)skipped;
    return !cursor->reader.failed;
}

static uint32_t checksum_of(struct bytes batch)
{
    return crc32c(bytes_after(batch, AT_ATTRIBUTES));
}

int kafka_batch_verify(const struct kafka_batch *batch, struct expander *expander,
                       int64_t *timestamp_max, struct error *error)
{
    if (checksum_of(batch->bytes) != (uint32_t)load_be32(batch->bytes.data + AT_CRC))
        return fail(error, -EBADMSG, "the batch does not match its checksum");
    if (batch->producer >= 0 && (batch->epoch < 0 || batch->sequence < 0))
        return fail(error, -EINVAL, "the batch names a producer, but no epoch or sequence number");

    struct kafka_cursor cursor;
    const int status = kafka_cursor_open(&cursor, batch, expander);
    if (status == -EMSGSIZE)
        return fail(error, status, "the batch expands to over %d bytes; send smaller ones",
                    KAFKA_EXPANDED_BYTES_MAX);
    if (status < 0)
        return fail(error, -EINVAL, "the batch cannot be expanded with the codec that it names");

    *timestamp_max = INT64_MIN;
    for (struct kafka_record record; kafka_cursor_next(&cursor, &record);) {
        if (record.timestamp > *timestamp_max)
            *timestamp_max = record.timestamp;
    }
    if (cursor.reader.failed || cursor.reader.rest.size)
        return fail(error, -EINVAL, "the batch's records are malformed or miscounted");
    return 0;
}

/* ---- Writing ---- */

void kafka_put_batch(struct rope *out, const struct kafka_batch *batch, int64_t offset,
                     struct shared *memory)
{
    uint8_t *at = buffer_extend(&out->own, AT_MAGIC);
    store_be64(at + AT_OFFSET, offset);
    store_be32(at + AT_SIZE, (int32_t)(batch->bytes.size - AT_LEADER_EPOCH));
    store_be32(at + AT_LEADER_EPOCH, load_be32(batch->bytes.data + AT_LEADER_EPOCH));
    rope_put(out, bytes_after(batch->bytes, AT_MAGIC), memory);
}

struct bytes kafka_put_leader_epoch(struct buffer *out, struct bytes batch, int32_t epoch)
{
    put_bytes(out, bytes_slice(batch, 0, AT_LEADER_EPOCH));
    put_be32(out, epoch);
    return bytes_after(batch, AT_MAGIC);
}

void kafka_put_stamped(struct buffer *out, const struct kafka_batch *batch, int64_t append_time)
{
    put_bytes(out, batch->bytes);
    uint8_t *at = out->data + out->size - batch->bytes.size;
    at[AT_ATTRIBUTES + 1] |= APPEND_TIME_BIT;
    store_be64(at + AT_TIMESTAMP_MAX, append_time);
    store_be32(at + AT_CRC, (int32_t)checksum_of(bytes_of(at, batch->bytes.size)));
}

/* Kafka keeps the last offset, to rebuild producers' sequence numbers. Keel need not, so a batch
 * that a read returns always has a record at or after the offset that was asked for. */
void kafka_put_compacted(struct buffer *out, const struct kafka_batch *batch, struct bytes records,
                         uint32_t count, int64_t last_offset)
{
    const size_t start = out->size;
    put_bytes(out, bytes_slice(batch->bytes, 0, KAFKA_BATCH_HEADER_BYTES));
    kafka_compress(out, batch->codec, records);
    uint8_t *at = out->data + start;
    const size_t size = out->size - start;
    store_be32(at + AT_SIZE, (int32_t)(size - AT_LEADER_EPOCH));
    store_be32(at + AT_LAST_OFFSET, (int32_t)(last_offset - batch->offset));
    store_be32(at + AT_COUNT, (int32_t)count);
    store_be32(at + AT_CRC, (int32_t)checksum_of(bytes_of(at, size)));
}

static int64_t size_or_absent(struct bytes field)
{
    return field.data ? (int64_t)field.size : -1;
}

static size_t field_bytes(struct bytes field)
{
    size_t size = field.size + 1;
    for (uint64_t coded = zigzag(size_or_absent(field)); coded >= 0x80; coded >>= 7)
        size++;
    return size;
}

static void put_field(struct buffer *out, struct bytes field)
{
    put_zigzag(out, size_or_absent(field));
    put_bytes(out, field);
}

void kafka_put_header(struct buffer *headers, struct bytes name, struct bytes value)
{
    put_field(headers, name);
    put_field(headers, value);
}

void kafka_put_record(struct buffer *out, const struct kafka_record *record)
{
    enum { ONE_BYTE_FIELDS = 4, ONE_BYTE_MAX = 63 };
    CHECK(record->header_count <= ONE_BYTE_MAX);
    const size_t start = out->size;
    memset(buffer_extend(out, KAFKA_BATCH_HEADER_BYTES), 0, KAFKA_BATCH_HEADER_BYTES);
    put_zigzag(out, (int64_t)(ONE_BYTE_FIELDS + field_bytes(record->key) +
                              field_bytes(record->value) + record->headers.size));
    put_u8(out, 0);
    put_zigzag(out, 0);
    put_zigzag(out, 0);
    put_field(out, record->key);
    put_field(out, record->value);
    put_zigzag(out, record->header_count);
    put_bytes(out, record->headers);

    uint8_t *at = out->data + start;
    const size_t size = out->size - start;
    store_be64(at + AT_OFFSET, record->offset);
    store_be32(at + AT_SIZE, (int32_t)(size - AT_LEADER_EPOCH));
    store_be32(at + AT_LEADER_EPOCH, -1);
    at[AT_MAGIC] = MAGIC;
    store_be64(at + AT_TIMESTAMP, record->timestamp);
    store_be64(at + AT_TIMESTAMP_MAX, record->timestamp);
    store_be64(at + AT_PRODUCER, -1);
    store_be16(at + AT_EPOCH, -1);
    store_be32(at + AT_SEQUENCE, -1);
    store_be32(at + AT_COUNT, 1);
    store_be32(at + AT_CRC, (int32_t)checksum_of(bytes_of(at, size)));
}

/* The key is a version and a type, and the value a version and the coordinator's epoch. */
void kafka_put_marker(struct buffer *out, const struct kafka_marker *marker)
{
    const uint8_t key[] = {0, 0, 0, marker->commit}, value[6] = {0};
    const size_t start = out->size;
    kafka_put_record(out, &(struct kafka_record){.offset = marker->offset,
                                                 .timestamp = marker->timestamp,
                                                 .key = bytes_of(key, sizeof key),
                                                 .value = bytes_of(value, sizeof value)});
    uint8_t *at = out->data + start;
    store_be16(at + AT_ATTRIBUTES, TRANSACTIONAL | CONTROL);
    store_be64(at + AT_PRODUCER, marker->producer);
    store_be16(at + AT_EPOCH, marker->epoch);
    store_be32(at + AT_CRC, (int32_t)checksum_of(bytes_of(at, out->size - start)));
}

bool kafka_take_marker(const struct kafka_batch *batch, bool *commit)
{
    struct kafka_cursor cursor;
    struct kafka_record record;
    if (!batch->control || batch->count != 1 || batch->codec != KAFKA_PLAIN ||
        kafka_cursor_open(&cursor, batch, NULL) < 0 || !kafka_cursor_next(&cursor, &record) ||
        record.key.size != sizeof(int32_t))
        return false;
    *commit = load_be32(record.key.data) == 1;
    return *commit || load_be32(record.key.data) == 0;
}

/* MurmurHash2, with Kafka's seed. */
uint32_t kafka_hash_key(struct bytes key)
{
    const uint32_t factor = 0x5bd1e995;
    uint32_t hash = 0x9747b28c ^ (uint32_t)key.size;
    for (; key.size >= 4; key = bytes_after(key, 4)) {
        const uint32_t word = load_u32(key.data) * factor;
        hash = (hash * factor) ^ ((word ^ (word >> 24)) * factor);
    }
    if (key.size) {
        for (size_t i = 0; i < key.size; i++)
            hash ^= (uint32_t)key.data[i] << (8 * i);
        hash *= factor;
    }
    hash = (hash ^ (hash >> 13)) * factor;
    return (hash ^ (hash >> 15)) & INT32_MAX;
}

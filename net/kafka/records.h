/* Kafka's record batch, in the format with magic 2. Integers are big-endian.
 *
 *    0  i64  offset of the first record     27  i64  timestamp of the first record
 *    8  i32  size of all that follows       35  i64  greatest timestamp
 *   12  i32  leader's epoch                 43  i64  producer, or -1
 *   16  i8   magic                          51  i16  its epoch
 *   17  u32  CRC-32C of all that follows    53  i32  sequence number of the first record
 *   21  i16  attributes                     57  i32  count of records
 *   23  i32  last offset, less the first    61       the records, compressed as one
 *
 * A record is: size, i8 0, timestamp and offset less the first's, key, value, count of headers, and
 * a name and a value for each. Its numbers are zigzag varints; bytes follow their size, or -1. */
#ifndef KEEL_NET_KAFKA_RECORDS_H
#define KEEL_NET_KAFKA_RECORDS_H

#include "engine/base/error.h"
#include "engine/base/reader.h"
#include "engine/base/rope.h"
#include "net/kafka/expander.h"

enum { KAFKA_BATCH_HEADER_BYTES = 61 };

/* A decoded header, and the borrowed bytes that it came from. */
struct kafka_batch {
    struct bytes bytes;
    int64_t offset;
    int64_t timestamp;   /* Of the first record. Milliseconds since 1970. */
    int64_t append_time; /* If not negative, it stands in for every record's timestamp. */
    uint32_t count;      /* At least 1. */
    uint32_t removed;    /* Offsets within it that compaction has left without a record. */
    enum kafka_codec codec;
    bool transactional;
    bool control;     /* It holds a marker, and nothing for consumers. */
    int64_t producer; /* Negative unless it is idempotent. */
    int16_t epoch;
    int32_t sequence;
};

struct kafka_record {
    int64_t offset, timestamp;
    struct bytes key, value; /* Absent if `data` is null. */
    uint32_t header_count;
    struct bytes headers; /* Made by kafka_put_header(). */
};

void kafka_put_header(struct buffer *headers, struct bytes name, struct bytes value);

/* The value of the last header with that name, or nothing. */
struct bytes kafka_record_header(const struct kafka_record *record, const char *name);

/* Takes the first batch off `bytes`, looking at its header only. Fails with -EBADMSG,
 * -EPROTONOSUPPORT (an older format) or -EINVAL (its counts disagree). */
int kafka_batch_take(struct bytes *bytes, struct kafka_batch *batch);

/* The same for one that has been stored, and so may have been compacted. */
int kafka_batch_take_fetched(struct bytes *bytes, struct kafka_batch *batch);

/* The offset after its last. */
static inline uint64_t kafka_batch_end(const struct kafka_batch *batch)
{
    return (uint64_t)batch->offset + batch->count + batch->removed;
}

/* Checks the rest of a batch that nobody vouches for, and finds its greatest timestamp, which some
 * producers leave out of the header. Fails with -EBADMSG (the checksum), -EMSGSIZE (it expands too
 * far) or -EINVAL. */
int kafka_batch_verify(const struct kafka_batch *batch, struct expander *expander,
                       int64_t *timestamp_max, struct error *error);

/* Appends a batch, changing only its offset, which its checksum leaves out.
 * `memory` is as for rope_put(). */
void kafka_put_batch(struct rope *out, const struct kafka_batch *batch, int64_t offset,
                     struct shared *memory);

/* Appends a batch's first bytes with another leader epoch, and returns the rest of it. */
struct bytes kafka_put_leader_epoch(struct buffer *out, struct bytes batch, int32_t epoch);

/* Appends a batch as it is, but for its timestamp type, which becomes LogAppendTime. */
void kafka_put_stamped(struct buffer *out, const struct kafka_batch *batch, int64_t append_time);

/* Appends a batch with only `count` of its records. Those are given expanded, and otherwise as they
 * were encoded. It gets the same codec. */
void kafka_put_compacted(struct buffer *out, const struct kafka_batch *batch, struct bytes records,
                         uint32_t count, int64_t last_offset);

/* Appends a batch of one record. */
void kafka_put_record(struct buffer *out, const struct kafka_record *record);

/* What ends a transaction in one partition. It is a control batch of one record. */
struct kafka_marker {
    int64_t offset, timestamp;
    int64_t producer;
    int16_t epoch;
    bool commit;
};

void kafka_put_marker(struct buffer *out, const struct kafka_marker *marker);

/* False if the batch is not a marker. */
bool kafka_take_marker(const struct kafka_batch *batch, bool *commit);

struct kafka_cursor {
    struct reader reader;
    int64_t first_offset, first_timestamp, append_time;
    uint32_t taken, count;
    uint32_t skipped, removed; /* Offsets without a record: so far, and in all. */
};

/* Fails as expander_run() does. The records are valid until the expander next runs. */
int kafka_cursor_open(struct kafka_cursor *cursor, const struct kafka_batch *batch,
                      struct expander *expander);

/* False at the end, and on failure of the cursor's reader. */
bool kafka_cursor_next(struct kafka_cursor *cursor, struct kafka_record *record);

/* The partition that Kafka's Java client gives a key is this, modulo their count. */
uint32_t kafka_hash_key(struct bytes key);

#endif

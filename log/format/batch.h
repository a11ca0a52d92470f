/* A batch: consecutive records of one term, with one time stamp. The leader forms it once, and it
 * is then the same bytes on the wire and on every replica's disk.
 *
 *   0  u64  XXH3 of all that follows
 *   8  u32  size of the whole batch
 *  12  u32  count of records, at least 1
 *  16  u64  position of the first record
 *  24  u64  term
 *  32  u64  wall time
 *  40  u64  steady time
 *  48  u32  size of the records once expanded
 *  52  u16  kinds: bit k is set if a record has kind k; bit 0 stands for all kinds from 16 on
 *  54  u8   version
 *  55  u8   0: the records follow as they are; 1: as one zstd frame
 *  56       records, each: u8 kind, varint member, varint sequence, blob body */
#ifndef KEEL_LOG_FORMAT_BATCH_H
#define KEEL_LOG_FORMAT_BATCH_H

#include "engine/base/buffer.h"
#include "engine/base/reader.h"
#include "engine/base/shared.h"
#include "log/format/compressor.h"
#include "log/format/record.h"

enum {
    BATCH_HEADER_BYTES = 56,
    BATCH_RECORD_OVERHEAD_MAX = 1 + 3 * VARINT_BYTES_MAX,
    BATCH_BYTES_MAX = 272 << 20, /* Expanded or not, header included. */
};

/* Leaves room for arithmetic on positions, whatever a peer or a file claims. */
#define POSITION_MAX (UINT64_C(1) << 62)

/* A decoded header, and the borrowed bytes that it came from. */
struct batch {
    struct bytes bytes;    /* The whole batch. */
    struct shared *memory; /* Holding it keeps the bytes for longer. Null if nothing can. */
    uint64_t first, last;
    uint64_t term;
    struct log_time time;
    uint32_t expanded_bytes;
    uint16_t kinds;
    bool compressed;
};

/* Answers without expanding the batch. */
static inline bool batch_holds_kind(const struct batch *batch, enum record_kind kind)
{
    return (batch->kinds >> kind) & 1;
}

/* The bytes that compression has taken off. */
static inline size_t batch_saving(const struct batch *batch)
{
    const size_t plain = BATCH_HEADER_BYTES + (size_t)batch->expanded_bytes;
    return plain - min_u64(plain, batch->bytes.size);
}

/* Building. All zeros is an empty builder. */

struct batch_builder {
    struct buffer buffer;
    uint32_t count;
    uint16_t kinds;
};

/* The caller keeps the batch within BATCH_BYTES_MAX. */
void batch_add(struct batch_builder *builder, enum record_kind kind, uint64_t member,
               uint64_t sequence, struct bytes body);

/* The same, for a caller that fills in the body itself, before its next call on the builder. */
uint8_t *batch_add_blank(struct batch_builder *builder, enum record_kind kind, uint64_t member,
                         uint64_t sequence, size_t body_bytes);

/* Finishes a batch of at least one record, compressing it if there is a `compressor` and that
 * pays. The builder is then empty, and the result is valid until the next call on it. */
struct batch batch_seal(struct batch_builder *builder, uint64_t first, uint64_t term,
                        struct log_time time, struct compressor *compressor);

/* For a batch of large records that was just sealed: gives the builder's memory away as the
 * batch's, which the caller releases. Small ones would cost as much again in regrowing it. */
void batch_builder_share(struct batch_builder *builder, struct batch *batch);

/* Drops any records added, and gives back the memory of an unusually large batch. */
void batch_builder_reset(struct batch_builder *builder);
void batch_builder_free(struct batch_builder *builder);

/* Decoding. Batches say their own size, so several can simply follow each other. */

/* Takes the first batch off `bytes` that nobody vouches for, checking its header and checksum.
 * Fails with -EBADMSG, -EPROTONOSUPPORT (a later version), or -EMSGSIZE if it is or would expand
 * to more than `bytes_max`. */
int batch_decode(struct bytes *bytes, size_t bytes_max, struct batch *batch);

/* Takes the first batch off `bytes` that were checked before. False once there are no more. */
bool batch_take(struct bytes *bytes, struct batch *batch);

/* Reading records. All zeros is a cursor at its end. It can be used for one batch after another. */

struct batch_cursor {
    struct bytes records; /* All of them, expanded. */
    struct reader reader;
    uint64_t position;
    struct log_time time;
    struct buffer expanded;
    struct compressor compressor;
};

/* Expands the batch if need be and checks every record, so that batch_next() cannot fail. Returns
 * 0 or -EBADMSG. Bodies are valid while the batch's bytes are, until the cursor's next batch. */
int batch_open(struct batch_cursor *cursor, const struct batch *batch);

bool batch_next(struct batch_cursor *cursor, struct record *record);
void batch_cursor_free(struct batch_cursor *cursor);

/* Fills in `records`, which has room for all that the header counts, or returns -EBADMSG. Their
 * bodies lie in the batch's bytes, or if it is compressed in `expanded`. */
int batch_records(const struct batch *batch, struct compressor *compressor, struct buffer *expanded,
                  struct record *records);

#endif

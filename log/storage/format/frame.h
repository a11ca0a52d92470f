/* The bytes of a segment file: a header, then one frame for each batch.
 *
 *   Header                              Frame, at a multiple of 32
 *    0  8    "KEEL-SEG"                  0  u32  tag: the nonce's low half, with bit 0 set
 *    8  u32  version                     4  u32  size of the batch
 *   12  u32  zero                        8  u64  mark
 *   16  u64  nonce                      16  u64  the batch's own checksum
 *   24  u64  zero                       24  u32  size of the padding after the batch
 *                                       28  u32  XXH3 of bytes 4 to 27, seeded by nonce + offset
 *                                       32       the batch, then the padding
 *
 * Every use of a file has its own random nonce, so neither the frames of an earlier use nor a
 * payload that imitates one can pass for a frame. The mark is the position up to which the log was
 * synced when the frame was written: it tells damage from a torn tail. */
#ifndef KEEL_LOG_STORAGE_FORMAT_FRAME_H
#define KEEL_LOG_STORAGE_FORMAT_FRAME_H

#include "engine/base/rope.h"
#include "log/format/batch.h"

/* Of segments and checkpoints. The manifest is read first, and its version covers them too. */
enum { STORE_FORMAT_VERSION = 1 };

enum { SEGMENT_HEADER_BYTES = 32, FRAME_HEADER_BYTES = 32, FRAME_ALIGNMENT = 32 };

/* Where a frame lies. This seeds the checksum, so a frame is valid nowhere else. */
struct frame_site {
    uint64_t nonce, offset;
};

struct frame_header {
    uint64_t mark;
    uint64_t batch_checksum;
    uint32_t batch_bytes, padding_bytes;
};

void segment_header_encode(uint8_t *at, uint64_t nonce);
bool segment_header_matches(const uint8_t *at, uint64_t nonce);

/* With the least padding. */
static inline size_t frame_bytes(size_t batch_bytes)
{
    return round_up(FRAME_HEADER_BYTES + batch_bytes, FRAME_ALIGNMENT);
}

/* Appends frame_bytes(). */
void frame_put(struct rope *out, struct frame_site site, uint64_t mark, const struct batch *batch);

/* Fills `size` bytes, at least frame_bytes(). */
void frame_encode(uint8_t *at, size_t size, struct frame_site site, uint64_t mark,
                  struct bytes batch);

bool frame_header_decode(const uint8_t *at, struct frame_site site,
                         struct frame_header *frame_header);

/* Which batch a damaged frame seems to have held. Any of it may be wrong. */
struct frame_claim {
    uint64_t checksum, first, last;
};

/* Needs the frame's header and the batch's. */
struct frame_claim frame_claim(const uint8_t *at, struct frame_site site);

/* Either of these shows that a frame was written here, since one fault does not spoil both. */
bool frame_header_has_tag(const uint8_t *at, uint64_t nonce);
bool frame_header_has_check(const uint8_t *at, struct frame_site site);

#endif

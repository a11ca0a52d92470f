#include "log/storage/format/frame.h"

#include <xxhash.h>

enum {
    AT_TAG = 0,
    AT_BATCH_BYTES = 4,
    AT_MARK = 8,
    AT_BATCH_CHECKSUM = 16,
    AT_PADDING = 24,
    AT_CHECK = 28,
};

void segment_header_encode(uint8_t *at, uint64_t nonce)
{
    memset(at, 0, SEGMENT_HEADER_BYTES);
    bytes_copy(at, bytes_of_text("KEEL-SEG"));
    store_u32(at + 8, STORE_FORMAT_VERSION);
    store_u64(at + 16, nonce);
}

bool segment_header_matches(const uint8_t *at, uint64_t nonce)
{
    uint8_t expected[SEGMENT_HEADER_BYTES];
    segment_header_encode(expected, nonce);
    return memcmp(at, expected, sizeof expected) == 0;
}

static uint32_t tag_of(uint64_t nonce)
{
    return (uint32_t)nonce | 1;
}

static uint32_t check_of(const uint8_t *at, struct frame_site site)
{
    return (uint32_t)XXH3_64bits_withSeed(at + AT_BATCH_BYTES, AT_CHECK - AT_BATCH_BYTES,
                                          site.nonce + site.offset);
}

static void frame_header_encode(uint8_t *at, size_t padding, struct frame_site site, uint64_t mark,
                                struct bytes batch)
{
    store_u32(at + AT_TAG, tag_of(site.nonce));
    store_u32(at + AT_BATCH_BYTES, (uint32_t)batch.size);
    store_u64(at + AT_MARK, mark);
    store_u64(at + AT_BATCH_CHECKSUM, load_u64(batch.data));
    store_u32(at + AT_PADDING, (uint32_t)padding);
    store_u32(at + AT_CHECK, check_of(at, site));
}

void frame_put(struct rope *out, struct frame_site site, uint64_t mark, const struct batch *batch)
{
    const size_t padding = frame_bytes(batch->bytes.size) - FRAME_HEADER_BYTES - batch->bytes.size;
    frame_header_encode(buffer_extend(&out->own, FRAME_HEADER_BYTES), padding, site, mark,
                        batch->bytes);
    rope_put(out, batch->bytes, batch->memory);
    memset(buffer_extend(&out->own, padding), 0, padding);
}

void frame_encode(uint8_t *at, size_t size, struct frame_site site, uint64_t mark,
                  struct bytes batch)
{
    CHECK(size >= frame_bytes(batch.size) && size % FRAME_ALIGNMENT == 0);
    const size_t padding = size - FRAME_HEADER_BYTES - batch.size;
    frame_header_encode(at, padding, site, mark, batch);
    bytes_copy(at + FRAME_HEADER_BYTES, batch);
    memset(at + FRAME_HEADER_BYTES + batch.size, 0, padding);
}

bool frame_header_has_tag(const uint8_t *at, uint64_t nonce)
{
    return load_u32(at + AT_TAG) == tag_of(nonce);
}

bool frame_header_has_check(const uint8_t *at, struct frame_site site)
{
    return load_u32(at + AT_CHECK) == check_of(at, site);
}

bool frame_header_decode(const uint8_t *at, struct frame_site site,
                         struct frame_header *frame_header)
{
    if (!frame_header_has_tag(at, site.nonce) || !frame_header_has_check(at, site))
        return false;
    *frame_header = (struct frame_header){
        .mark = load_u64(at + AT_MARK),
        .batch_checksum = load_u64(at + AT_BATCH_CHECKSUM),
        .batch_bytes = load_u32(at + AT_BATCH_BYTES),
        .padding_bytes = load_u32(at + AT_PADDING),
    };
    return frame_header->batch_bytes >= BATCH_HEADER_BYTES &&
           frame_header->batch_bytes <= BATCH_BYTES_MAX &&
           (frame_header->batch_bytes + frame_header->padding_bytes) % FRAME_ALIGNMENT == 0;
}

struct frame_claim frame_claim(const uint8_t *at, struct frame_site site)
{
    enum { AT_BATCH_COUNT = 12, AT_BATCH_FIRST = 16 };
    const uint8_t *batch = at + FRAME_HEADER_BYTES;
    const uint64_t first = load_u64(batch + AT_BATCH_FIRST);
    return (struct frame_claim){
        .checksum = load_u64(frame_header_has_check(at, site) ? at + AT_BATCH_CHECKSUM : batch),
        .first = first,
        .last = first + load_u32(batch + AT_BATCH_COUNT) - 1,
    };
}

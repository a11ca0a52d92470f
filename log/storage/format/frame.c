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

static void envelope_encode(uint8_t *at, size_t padding, struct frame_site site, uint64_t mark,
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
    const size_t padding = frame_bytes(batch->bytes.size) - ENVELOPE_BYTES - batch->bytes.size;
    envelope_encode(buffer_extend(&out->own, ENVELOPE_BYTES), padding, site, mark, batch->bytes);
    rope_put(out, batch->bytes, batch->memory);
    memset(buffer_extend(&out->own, padding), 0, padding);
}

void frame_encode(uint8_t *at, size_t size, struct frame_site site, uint64_t mark,
                  struct bytes batch)
{
    CHECK(size >= frame_bytes(batch.size) && size % FRAME_ALIGNMENT == 0);
    const size_t padding = size - ENVELOPE_BYTES - batch.size;
    envelope_encode(at, padding, site, mark, batch);
    bytes_copy(at + ENVELOPE_BYTES, batch);
    memset(at + ENVELOPE_BYTES + batch.size, 0, padding);
}

bool envelope_has_tag(const uint8_t *at, uint64_t nonce)
{
    return load_u32(at + AT_TAG) == tag_of(nonce);
}

bool envelope_has_check(const uint8_t *at, struct frame_site site)
{
    return load_u32(at + AT_CHECK) == check_of(at, site);
}

bool envelope_decode(const uint8_t *at, struct frame_site site, struct envelope *envelope)
{
    if (!envelope_has_tag(at, site.nonce) || !envelope_has_check(at, site))
        return false;
    *envelope = (struct envelope){
        .mark = load_u64(at + AT_MARK),
        .batch_checksum = load_u64(at + AT_BATCH_CHECKSUM),
        .batch_bytes = load_u32(at + AT_BATCH_BYTES),
        .padding_bytes = load_u32(at + AT_PADDING),
    };
    return envelope->batch_bytes >= BATCH_HEADER_BYTES &&
           envelope->batch_bytes <= BATCH_BYTES_MAX &&
           (envelope->batch_bytes + envelope->padding_bytes) % FRAME_ALIGNMENT == 0;
}

#include "log/storage/format/checkpoint_file.h"

#include <xxhash.h>

#include "log/storage/format/frame.h"

enum { AT_CHECKSUM = 0, AT_BODY_BYTES = 8, AT_EXPANDED_BYTES = 12 };

void snapshot_header_put(struct buffer *out, const struct store_checkpoint *checkpoint)
{
    put_text(out, "KEEL-CKP");
    put_u32(out, STORE_FORMAT_VERSION);
    put_u32(out, 0);
    put_u64(out, checkpoint->position);
    put_u64(out, checkpoint->term);
}

bool snapshot_header_matches(struct bytes header, const struct store_checkpoint *checkpoint)
{
    struct buffer expected = {0};
    snapshot_header_put(&expected, checkpoint);
    const bool matches = bytes_equal(header, buffer_bytes(&expected));
    buffer_free(&expected);
    return matches;
}

static uint64_t checksum_of(struct bytes block, uint64_t position, uint64_t offset)
{
    return XXH3_64bits_withSeed(block.data + AT_BODY_BYTES, block.size - AT_BODY_BYTES,
                                position + offset);
}

void snapshot_block_add(struct buffer *block, uint32_t section, struct bytes item)
{
    if (block->size == 0)
        buffer_extend(block, SNAPSHOT_BLOCK_HEADER_BYTES);
    put_varint(block, section);
    put_blob(block, item);
    CHECK(block->size <= SNAPSHOT_BLOCK_BYTES_MAX);
}

void snapshot_block_seal(struct buffer *block, uint64_t position, uint64_t offset,
                         struct compressor *compressor)
{
    CHECK(block->size > SNAPSHOT_BLOCK_HEADER_BYTES);
    store_u32(block->data + AT_EXPANDED_BYTES,
              (uint32_t)(block->size - SNAPSHOT_BLOCK_HEADER_BYTES));
    compressor_pack(compressor, block, SNAPSHOT_BLOCK_HEADER_BYTES);
    store_u32(block->data + AT_BODY_BYTES, (uint32_t)(block->size - SNAPSHOT_BLOCK_HEADER_BYTES));
    store_u64(block->data + AT_CHECKSUM, checksum_of(buffer_bytes(block), position, offset));
}

size_t snapshot_block_bytes(const uint8_t *header, uint64_t room)
{
    const size_t size = SNAPSHOT_BLOCK_HEADER_BYTES + (size_t)load_u32(header + AT_BODY_BYTES);
    return size <= min_u64(room, SNAPSHOT_BLOCK_BYTES_MAX) ? size : 0;
}

bool snapshot_block_sound(struct bytes block, uint64_t position, uint64_t offset)
{
    return block.size >= SNAPSHOT_BLOCK_HEADER_BYTES &&
           snapshot_block_bytes(block.data, block.size) == block.size &&
           load_u32(block.data + AT_EXPANDED_BYTES) <= SNAPSHOT_BLOCK_BYTES_MAX &&
           load_u64(block.data + AT_CHECKSUM) == checksum_of(block, position, offset);
}

bool snapshot_item_take(struct reader *items, uint32_t *section, struct bytes *item)
{
    if (items->rest.size == 0)
        return false;
    *section = (uint32_t)take_up_to(items, UINT32_MAX);
    *item = take_blob(items);
    return !items->failed;
}

bool snapshot_block_items(struct bytes block, struct compressor *compressor,
                          struct buffer *expanded, struct reader *items)
{
    struct bytes body = bytes_after(block, SNAPSHOT_BLOCK_HEADER_BYTES);
    const size_t expanded_bytes = load_u32(block.data + AT_EXPANDED_BYTES);
    if (expanded_bytes != body.size) {
        if (!compressor_expand(compressor, body, expanded_bytes, expanded))
            return false;
        body = buffer_bytes(expanded);
    }
    *items = reader_of(body);

    struct reader trial = *items;
    uint32_t section;
    struct bytes item;
    while (snapshot_item_take(&trial, &section, &item)) {
    }
    return !trial.failed;
}

/* The bytes of a checkpoint file: a header, then the snapshot's items in blocks.
 *
 *   Header                        Block
 *    0  8    "KEEL-CKP"            0  u64  XXH3 of the rest, seeded by position + offset
 *    8  u32  version               8  u32  size of the body
 *   12  u32  zero                 12  u32  its size once expanded; if that differs, it is zstd
 *   16  u64  position             16       body: items, each a varint section and a blob
 *   24  u64  term
 *
 * The manifest gives the file's size, so there is no trailer. */
#ifndef KEEL_LOG_STORAGE_FORMAT_CHECKPOINT_FILE_H
#define KEEL_LOG_STORAGE_FORMAT_CHECKPOINT_FILE_H

#include "log/format/batch.h"
#include "log/storage/format/meta.h"

enum {
    SNAPSHOT_HEADER_BYTES = 32,
    SNAPSHOT_BLOCK_HEADER_BYTES = 16,
    SNAPSHOT_BLOCK_BYTES = 128 << 10, /* A block ends with the item that takes it past this. */
    SNAPSHOT_BLOCK_BYTES_MAX = BATCH_BYTES_MAX,
};

void snapshot_header_put(struct buffer *out, const struct store_checkpoint *checkpoint);
bool snapshot_header_matches(struct bytes header, const struct store_checkpoint *checkpoint);

/* Adds to the block that is being built in `block`, which starts empty. */
void snapshot_block_add(struct buffer *block, uint32_t section, struct bytes item);

/* Finishes it in place, for that offset in the checkpoint of that position. */
void snapshot_block_seal(struct buffer *block, uint64_t position, uint64_t offset,
                         struct compressor *compressor);

/* The size of the whole block that a header claims, or 0 if it cannot be one within `room`. */
size_t snapshot_block_bytes(const uint8_t *header, uint64_t room);

bool snapshot_block_sound(struct bytes block, uint64_t position, uint64_t offset);

/* The items of a sound block, in `expanded` if need be. False if they are malformed. */
bool snapshot_block_items(struct bytes block, struct compressor *compressor,
                          struct buffer *expanded, struct reader *items);
bool snapshot_item_take(struct reader *items, uint32_t *section, struct bytes *item);

#endif

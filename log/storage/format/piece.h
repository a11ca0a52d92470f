/* A piece of an export, as it travels to another node or rests in a backup.
 *
 *    0  u64  XXH3 of the rest
 *    8  u64  a random number, the same in all the pieces of one export
 *   16  u64  sequence, from 0
 *   24  u8   version of the store that it came from
 *   25  u8   type
 *   26       body
 *
 * The types come in the order below. */
#ifndef KEEL_LOG_STORAGE_FORMAT_PIECE_H
#define KEEL_LOG_STORAGE_FORMAT_PIECE_H

#include "engine/base/buffer.h"

/* These numbers are stored. */
enum piece_type {
    PIECE_BEGIN = 1,   /* The checkpoint's position, term and size, as varints. */
    PIECE_BLOCK = 2,   /* One block of the checkpoint file. */
    PIECE_BATCHES = 3, /* Batches at or below the checkpoint, in order. */
    PIECE_END = 4,
};

struct piece {
    uint64_t export, sequence;
    uint32_t version;
    enum piece_type type;
    struct bytes body;
};

/* Replaces the contents of `out`. */
void piece_encode(const struct piece *piece, struct buffer *out);

/* Fails with -EBADMSG or -EPROTONOSUPPORT. */
int piece_decode(struct bytes bytes, struct piece *piece);

#endif

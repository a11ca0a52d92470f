#include "log/storage/piece.h"

#include <errno.h>

#include "engine/checksum.h"
#include "engine/reader.h"

enum { PIECE_VERSION = 1, CHECKSUM_BYTES = 8 };

void piece_encode(const struct piece *piece, struct buffer *out)
{
    out->size = 0;
    put_u64(out, 0);
    put_u64(out, piece->export);
    put_u64(out, piece->sequence);
    put_u8(out, PIECE_VERSION);
    put_u8(out, (uint8_t)piece->type);
    put_bytes(out, piece->body);
    store_u64(out->data, checksum_bytes(bytes_after(buffer_bytes(out), CHECKSUM_BYTES)));
}

int piece_decode(struct bytes bytes, struct piece *piece)
{
    struct reader reader = reader_of(bytes);
    const uint64_t checksum = take_u64(&reader);
    if (reader.failed || checksum != checksum_bytes(reader.rest))
        return -EBADMSG;
    piece->export = take_u64(&reader);
    piece->sequence = take_u64(&reader);
    const uint8_t version = take_u8(&reader);
    piece->type = take_u8(&reader);
    piece->body = take_rest(&reader);
    if (reader.failed)
        return -EBADMSG;
    return version == PIECE_VERSION ? 0 : -EPROTONOSUPPORT;
}

#include "log/storage/format/piece.h"

#include <errno.h>

#include "engine/base/checksum.h"
#include "engine/base/reader.h"
#include "log/format/version.h"

enum { CHECKSUM_BYTES = 8 };

void piece_encode(const struct piece *piece, struct buffer *out)
{
    out->size = 0;
    put_u64(out, 0);
    put_u64(out, piece->export);
    put_u64(out, piece->sequence);
    put_u8(out, (uint8_t)piece->version);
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
    piece->version = take_u8(&reader);
    piece->type = take_u8(&reader);
    piece->body = take_rest(&reader);
    if (reader.failed)
        return -EBADMSG;
    const bool known =
        piece->version >= CLUSTER_VERSION_1 && piece->version <= CLUSTER_VERSION_HIGHEST;
    return known ? 0 : -EPROTONOSUPPORT;
}

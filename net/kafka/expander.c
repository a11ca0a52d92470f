#include "net/kafka/expander.h"

#define ZLIB_CONST

#include <errno.h>
#include <lz4frame.h>
#include <snappy-c.h>
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include "engine/base/text.h"
#include "net/kafka/integers.h"

enum { ROOM_BYTES_LEAST = 64 * 1024 };

/* Makes room after the output, and returns how much: 0 at the limit. */
static size_t make_room(struct buffer *output)
{
    const size_t allowed = KAFKA_EXPANDED_BYTES_MAX - output->size;
    buffer_reserve(output, min_u64(allowed, ROOM_BYTES_LEAST));
    return min_u64(allowed, output->capacity - output->size);
}

static int expand_gzip(struct buffer *output, struct bytes packed)
{
    enum { WITH_GZIP_HEADER = 16 };
    z_stream stream = {.next_in = packed.data, .avail_in = (uInt)packed.size};
    CHECK(inflateInit2(&stream, MAX_WBITS + WITH_GZIP_HEADER) == Z_OK);
    int status = Z_OK;
    for (size_t room; status == Z_OK && (room = make_room(output));) {
        stream.next_out = output->data + output->size;
        stream.avail_out = (uInt)room;
        status = inflate(&stream, Z_NO_FLUSH);
        output->size += room - stream.avail_out;
    }
    inflateEnd(&stream);
    if (status == Z_OK)
        return -EMSGSIZE;
    return status == Z_STREAM_END && stream.avail_in == 0 ? 0 : -EBADMSG;
}

static int expand_snappy_block(struct buffer *output, struct bytes block)
{
    const char *data = (const char *)block.data;
    size_t size;
    if (snappy_uncompressed_length(data, block.size, &size) != SNAPPY_OK)
        return -EBADMSG;
    if (size >= KAFKA_EXPANDED_BYTES_MAX - output->size)
        return -EMSGSIZE;
    char *room = (char *)buffer_reserve(output, size);
    if (snappy_uncompress(data, block.size, room, &size) != SNAPPY_OK)
        return -EBADMSG;
    output->size += size;
    return 0;
}

/* Java's clients frame their blocks: a magic and two versions, then each with its size. The others
 * send one bare block. */
static int expand_snappy(struct buffer *output, struct bytes packed)
{
    enum { FRAME_HEADER_BYTES = 16 };
    if (!bytes_start_with(packed, BYTES("\x82SNAPPY\0")))
        return expand_snappy_block(output, packed);
    struct reader blocks = reader_of(packed);
    take_bytes(&blocks, FRAME_HEADER_BYTES);
    int status = 0;
    while (status == 0 && blocks.rest.size)
        status = expand_snappy_block(output, take_bytes(&blocks, (uint32_t)take_be32(&blocks)));
    return blocks.failed ? -EBADMSG : status;
}

static int expand_lz4(struct expander *expander, struct bytes packed)
{
    struct buffer *output = &expander->output;
    if (!expander->lz4)
        CHECK(!LZ4F_isError(LZ4F_createDecompressionContext(&expander->lz4, LZ4F_VERSION)));
    int status = -EMSGSIZE;
    for (size_t room; (room = make_room(output));) {
        size_t taken = packed.size;
        const size_t wanted = LZ4F_decompress(expander->lz4, output->data + output->size, &room,
                                              packed.data, &taken, NULL);
        if (LZ4F_isError(wanted) || (taken == 0 && room == 0)) {
            status = -EBADMSG;
            break;
        }
        output->size += room;
        packed = bytes_after(packed, taken);
        if (wanted == 0)
            return packed.size ? -EBADMSG : 0;
    }
    /* A reset would leave the failed frame's size behind, to fail the next one. */
    LZ4F_freeDecompressionContext(expander->lz4);
    expander->lz4 = NULL;
    return status;
}

/* In one call, since streaming would allocate whatever window the frame asks for. */
static int expand_zstd(struct expander *expander, struct bytes packed)
{
    struct buffer *output = &expander->output;
    if (!expander->zstd)
        expander->zstd = ZSTD_createDCtx();
    CHECK(expander->zstd);
    for (size_t room = make_room(output);; room = min_u64(4 * room, KAFKA_EXPANDED_BYTES_MAX)) {
        const size_t size = ZSTD_decompressDCtx(expander->zstd, buffer_reserve(output, room), room,
                                                packed.data, packed.size);
        if (!ZSTD_isError(size)) {
            output->size = size;
            return 0;
        }
        if (ZSTD_getErrorCode(size) != ZSTD_error_dstSize_tooSmall)
            return -EBADMSG;
        if (room == KAFKA_EXPANDED_BYTES_MAX)
            return -EMSGSIZE;
    }
}

int expander_run(struct expander *expander, enum kafka_codec codec, struct bytes packed)
{
    buffer_reset(&expander->output, 2 * MIB);
    switch (codec) {
    case KAFKA_GZIP:
        return expand_gzip(&expander->output, packed);
    case KAFKA_SNAPPY:
        return expand_snappy(&expander->output, packed);
    case KAFKA_LZ4:
        return expand_lz4(expander, packed);
    case KAFKA_ZSTD:
        return expand_zstd(expander, packed);
    default:
        return -EBADMSG;
    }
}

void expander_free(struct expander *expander)
{
    buffer_free(&expander->output);
    ZSTD_freeDCtx(expander->zstd);
    LZ4F_freeDecompressionContext(expander->lz4);
    *expander = (struct expander){0};
}

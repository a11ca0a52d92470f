#include "net/kafka/compress.h"

#define ZLIB_CONST

#include <lz4frame.h>
#include <snappy-c.h>
#include <zlib.h>
#include <zstd.h>

static void compress_gzip(struct buffer *out, struct bytes plain)
{
    enum { WITH_GZIP_HEADER = 16, MEMORY_LEVEL = 8 };
    z_stream stream = {.next_in = plain.data, .avail_in = (uInt)plain.size};
    CHECK(deflateInit2(&stream, Z_BEST_SPEED, Z_DEFLATED, MAX_WBITS + WITH_GZIP_HEADER,
                       MEMORY_LEVEL, Z_DEFAULT_STRATEGY) == Z_OK);
    stream.avail_out = (uInt)deflateBound(&stream, plain.size);
    stream.next_out = buffer_reserve(out, stream.avail_out);
    CHECK(deflate(&stream, Z_FINISH) == Z_STREAM_END);
    out->size += stream.total_out;
    deflateEnd(&stream);
}

static void compress_snappy(struct buffer *out, struct bytes plain)
{
    size_t size = snappy_max_compressed_length(plain.size);
    char *room = (char *)buffer_reserve(out, size);
    CHECK(snappy_compress((const char *)plain.data, plain.size, room, &size) == SNAPPY_OK);
    out->size += size;
}

/* Java's clients refuse blocks that refer to earlier ones. */
static void compress_lz4(struct buffer *out, struct bytes plain)
{
    const LZ4F_preferences_t preferences = {.frameInfo.blockMode = LZ4F_blockIndependent};
    const size_t room = LZ4F_compressFrameBound(plain.size, &preferences);
    const size_t size =
        LZ4F_compressFrame(buffer_reserve(out, room), room, plain.data, plain.size, &preferences);
    CHECK(!LZ4F_isError(size));
    out->size += size;
}

static void compress_zstd(struct buffer *out, struct bytes plain)
{
    const size_t room = ZSTD_compressBound(plain.size);
    const size_t size = ZSTD_compress(buffer_reserve(out, room), room, plain.data, plain.size, 1);
    CHECK(!ZSTD_isError(size));
    out->size += size;
}

void kafka_compress(struct buffer *out, enum kafka_codec codec, struct bytes plain)
{
    static void (*const codecs[])(struct buffer *, struct bytes) = {
        [KAFKA_PLAIN] = put_bytes,  [KAFKA_GZIP] = compress_gzip, [KAFKA_SNAPPY] = compress_snappy,
        [KAFKA_LZ4] = compress_lz4, [KAFKA_ZSTD] = compress_zstd,
    };
    CHECK(codec < COUNT_OF(codecs));
    codecs[codec](out, plain);
}

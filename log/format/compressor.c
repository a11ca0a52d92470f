#include "log/format/compressor.h"

#include <zstd.h>

enum {
    PACK_BYTES_MAX = 4 << 20,
    PACK_LEVEL = -1,
    REST_MAX = 256,
};

bool compressor_pack(struct compressor *compressor, struct buffer *buffer, size_t offset)
{
    const struct bytes plain = bytes_after(buffer_bytes(buffer), offset);
    if (plain.size > PACK_BYTES_MAX)
        return false;
    const bool small = plain.size < COMPRESSOR_LARGE_BYTES;
    struct compressor_rest *rest = small ? &compressor->small : &compressor->large;
    if (rest->left > 0 && !compressor->eager) {
        rest->left--;
        return false;
    }
    if (!compressor->packing)
        compressor->packing = ZSTD_createCCtx();
    CHECK(compressor->packing);

    /* A small input costs more time for each byte, so it has to save more. */
    const size_t room = plain.size - plain.size / (small ? 2 : 4);
    uint8_t *packed = buffer_reserve(&compressor->packed, room);
    const size_t size =
        ZSTD_compressCCtx(compressor->packing, packed, room, plain.data, plain.size, PACK_LEVEL);
    if (ZSTD_isError(size)) {
        rest->left = rest->next = (unsigned)min_u64(2 * rest->next + 1, REST_MAX);
        return false;
    }
    rest->next = 0;
    buffer->size = offset;
    put_bytes(buffer, bytes_of(packed, size));
    return true;
}

bool compressor_expand(struct compressor *compressor, struct bytes packed, size_t size,
                       struct buffer *into)
{
    if (ZSTD_getFrameContentSize(packed.data, packed.size) != size)
        return false;
    if (!compressor->expanding)
        compressor->expanding = ZSTD_createDCtx();
    CHECK(compressor->expanding);

    buffer_reset(into, PACK_BYTES_MAX);
    uint8_t *plain = buffer_extend(into, size);
    return ZSTD_decompressDCtx(compressor->expanding, plain, size, packed.data, packed.size) ==
           size;
}

void compressor_free(struct compressor *compressor)
{
    ZSTD_freeCCtx(compressor->packing);
    ZSTD_freeDCtx(compressor->expanding);
    buffer_free(&compressor->packed);
    *compressor = (struct compressor){0};
}

/* zstd, used only where it pays. All zeros is a compressor; it takes memory at its first use. */
#ifndef KEEL_LOG_FORMAT_COMPRESSOR_H
#define KEEL_LOG_FORMAT_COMPRESSOR_H

#include "engine/buffer.h"

struct compressor {
    struct ZSTD_CCtx_s *packing;
    struct ZSTD_DCtx_s *expanding;
    struct buffer packed;
    unsigned rest, next_rest; /* Inputs to pass over, since the latest ones did not shrink. */
};

/* Replaces the bytes of `buffer` from `offset` on with one zstd frame and returns true, if they
 * are not so many as to stall the loop, and shrink by a quarter. */
bool compressor_pack(struct compressor *compressor, struct buffer *buffer, size_t offset);

/* Replaces the contents of `into`. False unless `packed` expands to exactly `size` bytes. */
bool compressor_expand(struct compressor *compressor, struct bytes packed, size_t size,
                       struct buffer *into);

void compressor_free(struct compressor *compressor);

#endif

/* zstd, used only where it pays. All zeros is a compressor; it takes memory at its first use. */
#ifndef KEEL_LOG_FORMAT_COMPRESSOR_H
#define KEEL_LOG_FORMAT_COMPRESSOR_H

#include "engine/base/buffer.h"

enum { COMPRESSOR_LARGE_BYTES = 16 << 10 };

/* Inputs to pass over, since the latest ones did not shrink. */
struct compressor_rest {
    unsigned left, next;
};

struct compressor {
    struct ZSTD_CCtx_s *packing;
    struct ZSTD_DCtx_s *expanding;
    struct buffer packed;
    struct compressor_rest small, large; /* Small inputs fail where large ones would not. */
    bool eager; /* Its owner expects a gain, so it tries every input, however small. */
};

/* Replaces the bytes of `buffer` from `offset` on with one zstd frame and returns true, if they
 * are not so many as to stall the loop, and shrink by a quarter, or by half if they are few. */
bool compressor_pack(struct compressor *compressor, struct buffer *buffer, size_t offset);

/* Replaces the contents of `into`. False unless `packed` expands to exactly `size` bytes. */
bool compressor_expand(struct compressor *compressor, struct bytes packed, size_t size,
                       struct buffer *into);

void compressor_free(struct compressor *compressor);

#endif

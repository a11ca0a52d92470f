/* Undoes the compression of a record batch. All zeros is an expander. */
#ifndef KEEL_NET_KAFKA_EXPANDER_H
#define KEEL_NET_KAFKA_EXPANDER_H

#include "engine/base/buffer.h"

enum { KAFKA_EXPANDED_BYTES_MAX = 16 << 20 };

/* These numbers are Kafka's. */
enum kafka_codec { KAFKA_PLAIN, KAFKA_GZIP, KAFKA_SNAPPY, KAFKA_LZ4, KAFKA_ZSTD };

struct expander {
    struct buffer output;
    struct ZSTD_DCtx_s *zstd;
    struct LZ4F_dctx_s *lz4;
};

/* Replaces `output`. Fails with -EBADMSG, or -EMSGSIZE on reaching KAFKA_EXPANDED_BYTES_MAX. */
int expander_run(struct expander *expander, enum kafka_codec codec, struct bytes packed);
void expander_free(struct expander *expander);

#endif

/* The reverse of expander.h, for a batch that compaction has changed. */
#ifndef KEEL_NET_KAFKA_COMPRESS_H
#define KEEL_NET_KAFKA_COMPRESS_H

#include "net/kafka/expander.h"

/* Appends `plain`, compressed at the codec's fastest usual level, in a form that all clients read.
 */
void kafka_compress(struct buffer *out, enum kafka_codec codec, struct bytes plain);

#endif

/* Turns frames into the structs of net/kafka/messages.h, and back. A frame is an i32 size, a header
 * and a body. The takers get a frame without its size, and their results point into it. */
#ifndef KEEL_NET_KAFKA_CODEC_H
#define KEEL_NET_KAFKA_CODEC_H

#include "engine/base/reader.h"
#include "engine/base/rope.h"
#include "net/kafka/arena.h"
#include "net/kafka/messages.h"

enum {
    KAFKA_SIZE_BYTES = 4,
    KAFKA_ELEMENTS_MAX = 256 * 1024, /* Of all the arrays in a message that is decoded. */
    KAFKA_ENCODED_BYTES_MAX = 96 << 20,
};

struct kafka_header {
    const struct kafka_api *api;
    int16_t version;
    int32_t correlation;
    struct bytes client;
};

/* Fails with -EBADMSG, -ENOSYS (an unknown key), or -EPROTONOSUPPORT (a version that its API lacks
 * here), after which the header has all but the client. */
int kafka_take_request(struct bytes frame, struct arena *arena, struct kafka_header *header,
                       void **request);

/* What follows a header. Like Kafka, it ignores what follows the body. Fails with -EBADMSG. */
int kafka_take_body(struct reader in, struct arena *arena, const struct kafka_header *header,
                    struct kafka_schema schema, void **body);

/* Appends a whole frame; or nothing, and returns false, if it would be over the limit or has a
 * string that is. */
bool kafka_put_response(struct rope *rope, const struct kafka_header *header, const void *response);

#endif

/* Record batches and messages for tests, made as a client would make them. */
#ifndef KEEL_TESTS_NET_KAFKA_SAMPLES_H
#define KEEL_TESTS_NET_KAFKA_SAMPLES_H

#include "net/kafka/codec.h"
#include "net/kafka/records.h"

/* A client's side of net/kafka/codec.h. `header` is the request's for both. */
bool kafka_put_request(struct rope *rope, const struct kafka_header *header, const void *request);
int kafka_take_response(struct bytes frame, struct arena *arena, const struct kafka_header *header,
                        void **response);

/* Record i has the value `first + i` as a u64 and then `padding` zeros, and the timestamp
 * `timestamp + i`. */
struct sample {
    uint32_t count;
    uint64_t first;
    size_t padding;
    int64_t timestamp;
    enum kafka_codec codec;
    int64_t producer; /* 0: none. */
    int16_t epoch;
    int32_t sequence;
    bool transactional;
    uint32_t keys;            /* If not 0, each record has sample_key() as its key, a u32. */
    uint32_t tombstone_every; /* If not 0, values that are multiples of it are left out. */
    bool noisy;               /* The padding cannot be compressed. */
};

uint32_t sample_key(uint64_t value, uint32_t keys);

void sample_put_batch(struct buffer *out, const struct sample *sample);

/* The same around any bytes, which are taken to be compressed already. */
void sample_wrap(struct buffer *out, const struct sample *sample, struct bytes records);

/* Makes the size and checksum of a batch fit whatever has been done to it. */
void sample_seal(uint8_t *batch, size_t size);

/* Invents messages from a stream of choices. Numbers are mostly small, strings come from `words`,
 * and bytes are mostly sound batches. */
struct inventor {
    struct reader choices;
    struct arena *arena;
    const struct bytes *words;
    size_t word_count;
};

void *sample_invent(struct inventor *inventor, struct kafka_schema schema);

#endif

/* Record coding, checksums and HTTP routing. Each checks its result, so none can be left out. */
#include <stdlib.h>

#include "bench/micro/workloads.h"
#include "engine/base/checksum.h"
#include "log/format/batch.h"
#include "net/kafka/crc32c.h"
#include "runtime/sidecar/api/route.h"

enum { RECORDS_PER_BATCH = 256 };

struct sample {
    struct buffer body;
    uint64_t xxh3;
    uint32_t crc32c;
    struct batch_builder builder;
    struct batch batch;
    struct batch_cursor cursor;
};

static void encode_batch(void *state)
{
    struct sample *sample = state;
    for (uint64_t sequence = 1; sequence <= RECORDS_PER_BATCH; sequence++)
        batch_add(&sample->builder, RECORD_DATA, 7, sequence, buffer_bytes(&sample->body));
    sample->batch = batch_seal(&sample->builder, 1, 1, (struct log_time){0}, NULL);
}

static void decode_batch(void *state)
{
    struct sample *sample = state;
    struct bytes encoded = sample->batch.bytes;
    struct batch batch;
    CHECK(batch_decode(&encoded, BATCH_BYTES_MAX, &batch) == 0 &&
          batch_open(&sample->cursor, &batch) == 0);
    size_t count = 0;
    for (struct record record; batch_next(&sample->cursor, &record);)
        count++;
    CHECK(count == RECORDS_PER_BATCH);
}

static void check_xxh3(void *state)
{
    const struct sample *sample = state;
    CHECK(checksum_bytes(buffer_bytes(&sample->body)) == sample->xxh3);
}

static void check_crc32c(void *state)
{
    const struct sample *sample = state;
    CHECK(crc32c(buffer_bytes(&sample->body)) == sample->crc32c);
}

static void find_routes(void *state)
{
    CHECK(route_find(BYTES("POST"), BYTES("/kar/v1/actor/Order/1234/call/book")).kind ==
          ROUTE_CALL_ACTOR);
    CHECK(route_find(BYTES("GET"), BYTES("/kar/v1/actor/Order/1234/state/status")).kind ==
          ROUTE_GET_ENTRY);
    CHECK(route_find(BYTES("POST"), BYTES("/kar/v1/event/orders/publish")).kind == ROUTE_PUBLISH);
}

static void *open_sample(uint64_t size)
{
    struct sample *sample = NEW(struct sample);
    for (uint64_t i = 0; i < size; i++)
        put_u8(&sample->body, (uint8_t)(i * i));
    sample->xxh3 = checksum_bytes(buffer_bytes(&sample->body));
    sample->crc32c = crc32c_portable(buffer_bytes(&sample->body));
    encode_batch(sample);
    return sample;
}

static void close_sample(void *state)
{
    struct sample *sample = state;
    buffer_free(&sample->body);
    batch_builder_free(&sample->builder);
    batch_cursor_free(&sample->cursor);
    free(sample);
}

const struct workload codec_workloads[] = {
    {"encode-record-64", 64, RECORDS_PER_BATCH, 64, open_sample, NULL, encode_batch, close_sample},
    {"decode-record-64", 64, RECORDS_PER_BATCH, 64, open_sample, NULL, decode_batch, close_sample},
    {"encode-record-1k", KIB, RECORDS_PER_BATCH, KIB, open_sample, NULL, encode_batch,
     close_sample},
    {"decode-record-1k", KIB, RECORDS_PER_BATCH, KIB, open_sample, NULL, decode_batch,
     close_sample},
    {"xxh3-16k", 16 * KIB, 1, 16 * KIB, open_sample, NULL, check_xxh3, close_sample},
    {"crc32c-16k", 16 * KIB, 1, 16 * KIB, open_sample, NULL, check_crc32c, close_sample},
    {"http-route", 1, 3, 0, open_sample, NULL, find_routes, close_sample},
    {0},
};

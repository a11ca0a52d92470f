#include "log/service/payload_reader.h"

#include <stdlib.h>

enum {
    DELIVERIES_MAX = 32768,
    FILL_BYTES = 4 * 1024 * 1024, /* It takes no more deliveries once it has this much. */

    /* One read passes over this many records to reach the next that is wanted, and spans at most so
     * many positions. */
    READ_GAP_MAX = 256,
    READ_SPAN_MAX = 8192,
};

struct want {
    struct excerpt excerpt;
    size_t delivery; /* Counted from the first. */
};

struct payload_reader {
    struct replica *replica;
    struct replica_read read;
    enum payload_reader_state state;
    void (*ended)(void *context, int status, uint64_t position);
    void *context;

    uint64_t first;
    size_t count;
    size_t *offsets; /* Of each delivery's payload, and of their end. */
    uint8_t *payloads;
    bool *lost;

    struct want *wants; /* By position. */
    size_t want_count, wants_met;
};

static int compare_wants(const void *a, const void *b)
{
    const uint64_t left = ((const struct want *)a)->excerpt.position;
    const uint64_t right = ((const struct want *)b)->excerpt.position;
    return (left > right) - (left < right);
}

static void meet(struct payload_reader *payload_reader, const struct want *want,
                 const struct record *record)
{
    if (record->kind == RECORD_LOST)
        payload_reader->lost[want->delivery] = true;
    else
        bytes_copy(payload_reader->payloads + payload_reader->offsets[want->delivery],
                   bytes_slice(record->body, want->excerpt.offset, want->excerpt.size));
}

static void on_record(struct replica_read *read, const struct record *record)
{
    struct payload_reader *payload_reader = CONTAINER_OF(read, struct payload_reader, read);
    while (payload_reader->wants_met < payload_reader->want_count &&
           payload_reader->wants[payload_reader->wants_met].excerpt.position == record->position)
        meet(payload_reader, &payload_reader->wants[payload_reader->wants_met++], record);
}

static void read_on(struct payload_reader *payload_reader)
{
    struct replica_read *read = &payload_reader->read;
    read->first = read->last = payload_reader->wants[payload_reader->wants_met].excerpt.position;
    for (size_t i = payload_reader->wants_met + 1; i < payload_reader->want_count; i++) {
        const uint64_t position = payload_reader->wants[i].excerpt.position;
        if (position - read->last > READ_GAP_MAX || position - read->first > READ_SPAN_MAX)
            break;
        read->last = position;
    }
    replica_read(payload_reader->replica, read);
}

static void on_read(struct replica_read *read, int status)
{
    struct payload_reader *payload_reader = CONTAINER_OF(read, struct payload_reader, read);
    if (status == 0 && payload_reader->wants_met < payload_reader->want_count) {
        read_on(payload_reader);
        return;
    }
    payload_reader->state = status == 0 ? PAYLOAD_READER_READY : PAYLOAD_READER_FAILED;
    payload_reader->ended(payload_reader->context, status, read->first);
}

static void lay_out(struct payload_reader *payload_reader, const struct outbox *outbox)
{
    const size_t limit = min_u64(outbox->next - payload_reader->first, DELIVERIES_MAX);
    payload_reader->offsets = must_calloc(limit + 1, sizeof *payload_reader->offsets);
    payload_reader->wants = must_calloc(limit, sizeof *payload_reader->wants);
    payload_reader->lost = must_calloc(limit, sizeof *payload_reader->lost);

    size_t size = 0;
    while (payload_reader->count < limit && size < FILL_BYTES) {
        const struct excerpt payload =
            outbox_at(outbox, payload_reader->first + payload_reader->count)->payload;
        if (payload.size > 0)
            payload_reader->wants[payload_reader->want_count++] =
                (struct want){payload, payload_reader->count};
        size += payload.size;
        payload_reader->offsets[++payload_reader->count] = size;
    }
    CHECK(payload_reader->want_count > 0);
    payload_reader->payloads = must_alloc(size);
    qsort(payload_reader->wants, payload_reader->want_count, sizeof *payload_reader->wants,
          compare_wants);
}

static void meet_from_cache(struct payload_reader *payload_reader)
{
    size_t missing = 0;
    for (size_t i = 0; i < payload_reader->want_count; i++) {
        struct record record;
        if (replica_peek(payload_reader->replica, payload_reader->wants[i].excerpt.position,
                         &record))
            meet(payload_reader, &payload_reader->wants[i], &record);
        else
            payload_reader->wants[missing++] = payload_reader->wants[i];
    }
    CHECK(missing > 0);
    payload_reader->want_count = missing;
}

struct payload_reader *
payload_reader_start(struct replica *replica, const struct outbox *outbox, uint64_t first,
                     void (*ended)(void *context, int status, uint64_t position), void *context)
{
    struct payload_reader *payload_reader = NEW(struct payload_reader);
    payload_reader->replica = replica;
    payload_reader->read.record = on_record;
    payload_reader->read.done = on_read;
    payload_reader->read.waits = true;
    payload_reader->state = PAYLOAD_READER_READING;
    payload_reader->ended = ended;
    payload_reader->context = context;
    payload_reader->first = first;

    lay_out(payload_reader, outbox);
    meet_from_cache(payload_reader);
    read_on(payload_reader);
    return payload_reader;
}

void payload_reader_close(struct payload_reader *payload_reader)
{
    replica_read_cancel(&payload_reader->read);
    free(payload_reader->offsets);
    free(payload_reader->payloads);
    free(payload_reader->lost);
    free(payload_reader->wants);
    free(payload_reader);
}

enum payload_reader_state payload_reader_state(const struct payload_reader *payload_reader)
{
    return payload_reader->state;
}

bool payload_reader_covers(const struct payload_reader *payload_reader, uint64_t number)
{
    return number >= payload_reader->first &&
           number - payload_reader->first < payload_reader->count;
}

bool payload_reader_payload(const struct payload_reader *payload_reader, uint64_t number,
                            struct bytes *payload)
{
    CHECK(payload_reader->state == PAYLOAD_READER_READY &&
          payload_reader_covers(payload_reader, number));
    const size_t delivery = number - payload_reader->first;
    const size_t *offset = &payload_reader->offsets[delivery];
    *payload = bytes_of(payload_reader->payloads + offset[0], offset[1] - offset[0]);
    return !payload_reader->lost[delivery];
}

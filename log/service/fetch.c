#include "log/service/fetch.h"

#include <stdlib.h>

enum {
    FETCH_DELIVERIES_MAX = 32768,
    FETCH_FILL_BYTES = 4 * 1024 * 1024, /* It takes no more deliveries once it has this much. */

    /* One read passes over this many records to reach the next that is wanted, and spans at most so
     * many positions. */
    READ_GAP_MAX = 256,
    READ_SPAN_MAX = 8192,
};

struct want {
    struct excerpt excerpt;
    size_t offset; /* In `payloads`. */
};

struct fetch {
    struct replica *replica;
    struct replica_read read;
    enum fetch_state state;
    void (*ended)(void *context, int status, uint64_t position);
    void *context;

    uint64_t first;
    size_t count;
    size_t *offsets; /* Of each delivery's payload, and of their end. */
    uint8_t *payloads;

    struct want *wants; /* By position. */
    size_t want_count, wants_met;
};

static int compare_wants(const void *a, const void *b)
{
    const uint64_t left = ((const struct want *)a)->excerpt.position;
    const uint64_t right = ((const struct want *)b)->excerpt.position;
    return (left > right) - (left < right);
}

static void meet(struct fetch *fetch, const struct want *want, const struct record *record)
{
    bytes_copy(fetch->payloads + want->offset,
               bytes_slice(record->body, want->excerpt.offset, want->excerpt.size));
}

static void on_record(struct replica_read *read, const struct record *record)
{
    struct fetch *fetch = CONTAINER_OF(read, struct fetch, read);
    while (fetch->wants_met < fetch->want_count &&
           fetch->wants[fetch->wants_met].excerpt.position == record->position)
        meet(fetch, &fetch->wants[fetch->wants_met++], record);
}

static void read_on(struct fetch *fetch)
{
    struct replica_read *read = &fetch->read;
    read->first = read->last = fetch->wants[fetch->wants_met].excerpt.position;
    for (size_t i = fetch->wants_met + 1; i < fetch->want_count; i++) {
        const uint64_t position = fetch->wants[i].excerpt.position;
        if (position - read->last > READ_GAP_MAX || position - read->first > READ_SPAN_MAX)
            break;
        read->last = position;
    }
    replica_read(fetch->replica, read);
}

static void on_read(struct replica_read *read, int status)
{
    struct fetch *fetch = CONTAINER_OF(read, struct fetch, read);
    if (status == 0 && fetch->wants_met < fetch->want_count) {
        read_on(fetch);
        return;
    }
    fetch->state = status == 0 ? FETCH_READY : FETCH_FAILED;
    fetch->ended(fetch->context, status, read->first);
}

static void lay_out(struct fetch *fetch, const struct outbox *outbox)
{
    const size_t limit = min_u64(outbox->next - fetch->first, FETCH_DELIVERIES_MAX);
    fetch->offsets = must_calloc(limit + 1, sizeof *fetch->offsets);
    fetch->wants = must_calloc(limit, sizeof *fetch->wants);

    size_t size = 0;
    while (fetch->count < limit && size < FETCH_FILL_BYTES) {
        const struct excerpt payload = outbox_at(outbox, fetch->first + fetch->count)->payload;
        if (payload.size > 0)
            fetch->wants[fetch->want_count++] = (struct want){payload, size};
        size += payload.size;
        fetch->offsets[++fetch->count] = size;
    }
    CHECK(fetch->want_count > 0);
    fetch->payloads = must_alloc(size);
    qsort(fetch->wants, fetch->want_count, sizeof *fetch->wants, compare_wants);
}

static void meet_from_cache(struct fetch *fetch)
{
    size_t missing = 0;
    for (size_t i = 0; i < fetch->want_count; i++) {
        struct record record;
        if (replica_peek(fetch->replica, fetch->wants[i].excerpt.position, &record))
            meet(fetch, &fetch->wants[i], &record);
        else
            fetch->wants[missing++] = fetch->wants[i];
    }
    CHECK(missing > 0);
    fetch->want_count = missing;
}

struct fetch *fetch_start(struct replica *replica, const struct outbox *outbox, uint64_t first,
                          void (*ended)(void *context, int status, uint64_t position),
                          void *context)
{
    struct fetch *fetch = NEW(struct fetch);
    fetch->replica = replica;
    fetch->read.record = on_record;
    fetch->read.done = on_read;
    fetch->state = FETCH_READING;
    fetch->ended = ended;
    fetch->context = context;
    fetch->first = first;

    lay_out(fetch, outbox);
    meet_from_cache(fetch);
    read_on(fetch);
    return fetch;
}

void fetch_close(struct fetch *fetch)
{
    replica_read_cancel(&fetch->read);
    free(fetch->offsets);
    free(fetch->payloads);
    free(fetch->wants);
    free(fetch);
}

enum fetch_state fetch_state(const struct fetch *fetch)
{
    return fetch->state;
}

bool fetch_covers(const struct fetch *fetch, uint64_t number)
{
    return number >= fetch->first && number - fetch->first < fetch->count;
}

struct bytes fetch_payload(const struct fetch *fetch, uint64_t number)
{
    CHECK(fetch->state == FETCH_READY && fetch_covers(fetch, number));
    const size_t *offset = &fetch->offsets[number - fetch->first];
    return bytes_of(fetch->payloads + offset[0], offset[1] - offset[0]);
}

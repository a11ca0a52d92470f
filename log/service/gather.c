#include "log/service/gather.h"

#include <stdlib.h>

enum {
    GATHER_DELIVERIES_MAX = 32768,
    GATHER_FILL_BYTES = 4 * 1024 * 1024, /* It takes no more deliveries once it has this much. */

    /* One read passes over this many records to reach the next that is wanted, and spans at most so
     * many positions. */
    READ_GAP_MAX = 256,
    READ_SPAN_MAX = 8192,
};

struct want {
    struct excerpt excerpt;
    size_t offset; /* In `payloads`. */
};

struct gather {
    struct replica *replica;
    struct replica_read read;
    enum gather_state state;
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

static void meet(struct gather *gather, const struct want *want, const struct record *record)
{
    bytes_copy(gather->payloads + want->offset,
               bytes_slice(record->body, want->excerpt.offset, want->excerpt.size));
}

static void on_record(struct replica_read *read, const struct record *record)
{
    struct gather *gather = CONTAINER_OF(read, struct gather, read);
    while (gather->wants_met < gather->want_count &&
           gather->wants[gather->wants_met].excerpt.position == record->position)
        meet(gather, &gather->wants[gather->wants_met++], record);
}

static void read_on(struct gather *gather)
{
    struct replica_read *read = &gather->read;
    read->first = read->last = gather->wants[gather->wants_met].excerpt.position;
    for (size_t i = gather->wants_met + 1; i < gather->want_count; i++) {
        const uint64_t position = gather->wants[i].excerpt.position;
        if (position - read->last > READ_GAP_MAX || position - read->first > READ_SPAN_MAX)
            break;
        read->last = position;
    }
    replica_read(gather->replica, read);
}

static void on_read(struct replica_read *read, int status)
{
    struct gather *gather = CONTAINER_OF(read, struct gather, read);
    if (status == 0 && gather->wants_met < gather->want_count) {
        read_on(gather);
        return;
    }
    gather->state = status == 0 ? GATHER_READY : GATHER_FAILED;
    gather->ended(gather->context, status, read->first);
}

static void lay_out(struct gather *gather, const struct outbox *outbox)
{
    const size_t limit = min_u64(outbox->next - gather->first, GATHER_DELIVERIES_MAX);
    gather->offsets = must_calloc(limit + 1, sizeof *gather->offsets);
    gather->wants = must_calloc(limit, sizeof *gather->wants);

    size_t size = 0;
    while (gather->count < limit && size < GATHER_FILL_BYTES) {
        const struct excerpt payload = outbox_at(outbox, gather->first + gather->count)->payload;
        if (payload.size > 0)
            gather->wants[gather->want_count++] = (struct want){payload, size};
        size += payload.size;
        gather->offsets[++gather->count] = size;
    }
    CHECK(gather->want_count > 0);
    gather->payloads = must_alloc(size);
    qsort(gather->wants, gather->want_count, sizeof *gather->wants, compare_wants);
}

static void meet_from_cache(struct gather *gather)
{
    size_t missing = 0;
    for (size_t i = 0; i < gather->want_count; i++) {
        struct record record;
        if (replica_peek(gather->replica, gather->wants[i].excerpt.position, &record))
            meet(gather, &gather->wants[i], &record);
        else
            gather->wants[missing++] = gather->wants[i];
    }
    CHECK(missing > 0);
    gather->want_count = missing;
}

struct gather *gather_start(struct replica *replica, const struct outbox *outbox, uint64_t first,
                            void (*ended)(void *context, int status, uint64_t position),
                            void *context)
{
    struct gather *gather = NEW(struct gather);
    gather->replica = replica;
    gather->read.record = on_record;
    gather->read.done = on_read;
    gather->state = GATHER_READING;
    gather->ended = ended;
    gather->context = context;
    gather->first = first;

    lay_out(gather, outbox);
    meet_from_cache(gather);
    read_on(gather);
    return gather;
}

void gather_close(struct gather *gather)
{
    replica_read_cancel(&gather->read);
    free(gather->offsets);
    free(gather->payloads);
    free(gather->wants);
    free(gather);
}

enum gather_state gather_state(const struct gather *gather)
{
    return gather->state;
}

bool gather_covers(const struct gather *gather, uint64_t number)
{
    return number >= gather->first && number - gather->first < gather->count;
}

struct bytes gather_payload(const struct gather *gather, uint64_t number)
{
    CHECK(gather->state == GATHER_READY && gather_covers(gather, number));
    const size_t *offset = &gather->offsets[number - gather->first];
    return bytes_of(gather->payloads + offset[0], offset[1] - offset[0]);
}

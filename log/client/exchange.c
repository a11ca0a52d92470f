#include "log/client/exchange.h"

/* Each acknowledgement is a record, so it waits for this many deliveries, or for a heartbeat. */
enum { ACKNOWLEDGE_EVERY = 1024 };

/* Receipts are asked for often enough that a steady sender never finds the window full. */
enum { RECEIPTS_PER_WINDOW = 8 };

enum { WINDOW_BYTES_KEPT = 1024 * 1024 };

void exchange_free(struct exchange *exchange)
{
    buffer_free(&exchange->window);
}

bool exchange_has_room(const struct exchange *exchange, enum admission admission)
{
    const size_t factor = admission == ADMIT_RESERVE ? EXCHANGE_RESERVE_FACTOR : 1;
    return exchange->numbered - exchange->receipt < factor * EXCHANGE_WINDOW_RECORDS &&
           exchange->window.size - exchange->start < factor * EXCHANGE_WINDOW_BYTES;
}

struct buffer *exchange_begin(struct exchange *exchange, enum record_kind kind)
{
    exchange->open_entry = entry_begin(&exchange->window, kind);
    return &exchange->window;
}

size_t exchange_end(struct exchange *exchange)
{
    exchange->numbered++;
    return entry_end(&exchange->window, exchange->open_entry);
}

/* The offset that lies `count` entries after `offset`. */
static size_t skip_entries(const struct exchange *exchange, size_t offset, uint64_t count)
{
    struct reader reader = reader_of(bytes_after(buffer_bytes(&exchange->window), offset));
    for (enum record_kind kind; count > 0; count--)
        entry_take(&reader, &kind);
    CHECK(!reader.failed);
    return exchange->window.size - reader.rest.size;
}

bool exchange_rewind(struct exchange *exchange, uint64_t sequence)
{
    if (sequence > exchange->numbered)
        return false;
    exchange->sent = max_u64(sequence, exchange->receipt);
    exchange->unsent = skip_entries(exchange, exchange->start, exchange->sent - exchange->receipt);

    /* The last acknowledgement may have been lost too. */
    exchange->acknowledge = exchange->numbered > exchange->receipt || exchange->received > 0;
    return true;
}

void exchange_beat(struct exchange *exchange)
{
    exchange->acknowledge |= exchange->received > exchange->acknowledged;
}

bool exchange_next_frame(struct exchange *exchange, struct records_message *frame)
{
    const bool backlog = exchange->received - exchange->acknowledged >= ACKNOWLEDGE_EVERY;
    if (exchange->sent == exchange->numbered && !exchange->acknowledge && !backlog)
        return false;

    const uint64_t first = exchange->sent + 1;
    const size_t begin = exchange->unsent;
    while (exchange->sent < exchange->numbered && exchange->unsent - begin < MESSAGE_FILL_BYTES) {
        exchange->unsent = skip_entries(exchange, exchange->unsent, 1);
        exchange->sent++;
        exchange->records_since++;
    }
    exchange->bytes_since += exchange->unsent - begin;

    const bool last = exchange->sent == exchange->numbered;
    *frame = (struct records_message){
        .sequence = first,
        .entries = bytes_slice(buffer_bytes(&exchange->window), begin, exchange->unsent - begin),
        .received = exchange->received,
        .acknowledges = backlog || (last && exchange->acknowledge) ||
                        exchange->records_since >= EXCHANGE_WINDOW_RECORDS / RECEIPTS_PER_WINDOW ||
                        exchange->bytes_since >= EXCHANGE_WINDOW_BYTES / RECEIPTS_PER_WINDOW,
    };
    if (frame->acknowledges) {
        exchange->acknowledged = exchange->received;
        exchange->acknowledge &= !last;
        exchange->records_since = exchange->bytes_since = 0;
    }
    return true;
}

bool exchange_arrive(struct exchange *exchange, uint64_t number)
{
    CHECK(number <= exchange->received + 1);
    if (number <= exchange->received)
        return false;
    exchange->received = number;
    return true;
}

bool exchange_settle(struct exchange *exchange, uint64_t receipt)
{
    CHECK(receipt <= exchange->numbered);
    if (receipt <= exchange->receipt)
        return false;
    exchange->start = skip_entries(exchange, exchange->start, receipt - exchange->receipt);
    exchange->receipt = receipt;

    /* After a rewind, copies that were sent earlier may turn out to have applied. */
    if (receipt >= exchange->sent) {
        exchange->sent = receipt;
        exchange->unsent = exchange->start;
        exchange->records_since = exchange->bytes_since = 0;
    }

    const size_t kept = exchange->window.size - exchange->start;
    if (kept == 0)
        buffer_reset(&exchange->window, WINDOW_BYTES_KEPT);
    else if (exchange->start >= 2 * kept)
        buffer_consume(&exchange->window, exchange->start);
    else
        return true;
    exchange->unsent -= exchange->start;
    exchange->start = 0;
    return true;
}

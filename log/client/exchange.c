#include "log/client/exchange.h"

#include <stdlib.h>

/* Each acknowledgement is a record, so it waits for this many deliveries, or for a heartbeat. */
enum { ACKNOWLEDGE_EVERY = 1024 };

/* Receipts are asked for often enough that a steady sender never finds the window full. */
enum { RECEIPTS_PER_WINDOW = 8 };

struct chunk {
    struct list link;
    uint64_t first, last; /* The numbers of its records. */
    struct buffer entries;
};

static struct chunk *chunk_of(struct list *link)
{
    return CONTAINER_OF(link, struct chunk, link);
}

static void free_sheaves(struct list *chunks)
{
    for (struct list *link; (link = list_pop(chunks));) {
        buffer_free(&chunk_of(link)->entries);
        free(chunk_of(link));
    }
}

void exchange_init(struct exchange *exchange)
{
    *exchange = (struct exchange){0};
    list_init(&exchange->window);
    list_init(&exchange->spares);
}

void exchange_free(struct exchange *exchange)
{
    free_sheaves(&exchange->window);
    free_sheaves(&exchange->spares);
}

bool exchange_has_room(const struct exchange *exchange, enum admission admission)
{
    const size_t factor = admission == ADMIT_RESERVE ? EXCHANGE_RESERVE_FACTOR : 1;
    return exchange->numbered - exchange->receipt < factor * EXCHANGE_WINDOW_RECORDS &&
           exchange->window_bytes < factor * EXCHANGE_WINDOW_BYTES;
}

struct buffer *exchange_begin(struct exchange *exchange, enum record_kind kind)
{
    struct list *window = &exchange->window;
    if (list_empty(window) || chunk_of(window->previous)->entries.size >= MESSAGE_FILL_BYTES) {
        struct list *spare = list_pop(&exchange->spares);
        struct chunk *fresh = spare ? chunk_of(spare) : NEW(struct chunk);
        fresh->first = exchange->numbered + 1;
        list_append(window, &fresh->link);
    }
    struct buffer *entries = &chunk_of(window->previous)->entries;
    exchange->open_entry = entry_begin(entries, kind);
    return entries;
}

size_t exchange_end(struct exchange *exchange)
{
    struct chunk *chunk = chunk_of(exchange->window.previous);
    chunk->last = ++exchange->numbered;
    exchange->window_bytes += chunk->entries.size - exchange->open_entry;
    if (!exchange->sending) {
        exchange->sending = chunk;
        exchange->sending_at = exchange->open_entry;
    }
    return entry_end(&chunk->entries, exchange->open_entry);
}

/* Makes the record after `sent` the next to go. */
static void seek(struct exchange *exchange, uint64_t sent)
{
    exchange->sent = sent;
    exchange->sending = NULL;
    if (sent == exchange->numbered)
        return;

    struct chunk *chunk = chunk_of(exchange->window.next);
    while (chunk->last <= sent)
        chunk = chunk_of(chunk->link.next);
    struct reader reader = reader_of(buffer_bytes(&chunk->entries));
    enum record_kind kind;
    for (uint64_t number = chunk->first; number <= sent; number++)
        entry_take(&reader, &kind);
    exchange->sending = chunk;
    exchange->sending_at = chunk->entries.size - reader.rest.size;
}

bool exchange_rewind(struct exchange *exchange, uint64_t sequence)
{
    if (sequence > exchange->numbered)
        return false;
    seek(exchange, max_u64(sequence, exchange->receipt));

    /* The last acknowledgement may have been lost too. */
    exchange->acknowledge = exchange->numbered > exchange->receipt || exchange->received > 0;
    return true;
}

void exchange_beat(struct exchange *exchange)
{
    exchange->acknowledge |= exchange->received > exchange->acknowledged;
    if (list_empty(&exchange->window))
        free_sheaves(&exchange->spares);
}

/* The rest of the chunk that is being sent. */
static struct bytes take_unsent(struct exchange *exchange)
{
    struct chunk *chunk = exchange->sending;
    if (!chunk)
        return (struct bytes){0};
    const struct bytes entries = bytes_after(buffer_bytes(&chunk->entries), exchange->sending_at);
    exchange->records_since += chunk->last - exchange->sent;
    exchange->bytes_since += entries.size;
    exchange->sent = chunk->last;
    exchange->ever_sent = max_u64(exchange->ever_sent, chunk->last);
    exchange->sending = chunk->last < exchange->numbered ? chunk_of(chunk->link.next) : NULL;
    exchange->sending_at = 0;
    return entries;
}

bool exchange_next_frame(struct exchange *exchange, struct records_message *frame)
{
    const bool backlog = exchange->received - exchange->acknowledged >= ACKNOWLEDGE_EVERY;
    if (!exchange->sending && !exchange->acknowledge && !backlog)
        return false;

    const uint64_t first = exchange->sent + 1;
    const struct bytes entries = take_unsent(exchange);
    const bool last = exchange->sent == exchange->numbered;
    *frame = (struct records_message){
        .sequence = first,
        .entries = entries,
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
    exchange->receipt = receipt;

    /* After a rewind, copies that were sent earlier may turn out to have applied. */
    if (receipt > exchange->sent)
        seek(exchange, receipt);
    if (receipt == exchange->sent)
        exchange->records_since = exchange->bytes_since = 0;

    while (!list_empty(&exchange->window) && chunk_of(exchange->window.next)->last <= receipt) {
        struct chunk *chunk = chunk_of(list_pop(&exchange->window));
        exchange->window_bytes -= chunk->entries.size;
        buffer_reset(&chunk->entries, 2 * (size_t)MESSAGE_FILL_BYTES);
        list_prepend(&exchange->spares, &chunk->link);
    }
    return true;
}

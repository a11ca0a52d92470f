/* What makes a session exactly-once, apart from any connection: its numbered records, kept until
 * they are known to have applied, and its place in its stream of deliveries. Pure.
 *
 * A receipt says how many of the records have applied. It comes with every frame of deliveries, and
 * in a frame of its own only after an acknowledgement. So acknowledging is also how to ask. */
#ifndef KEEL_LOG_CLIENT_EXCHANGE_H
#define KEEL_LOG_CLIENT_EXCHANGE_H

#include "log/client/session.h"
#include "log/service/messages.h"

/* How much may be without a receipt. One record of any size fits in a window that is not full. */
enum {
    EXCHANGE_WINDOW_RECORDS = 32768,
    EXCHANGE_WINDOW_BYTES = 8 * 1024 * 1024,
    EXCHANGE_RESERVE_FACTOR = 4,
};

struct exchange {
    /* receipt <= sent <= numbered. The entries of the records after `receipt` lie in `window` from
     * `start`, and those after `sent` from `unsent`. */
    uint64_t receipt, sent, numbered;
    struct buffer window;
    size_t start, unsent, open_entry;

    uint64_t received, acknowledged; /* Deliveries. */

    bool acknowledge;                  /* With the next frame that leaves no record unsent. */
    size_t records_since, bytes_since; /* Sent since the last receipt or request for one. */
};

/* All zeros is a fresh exchange. */
void exchange_free(struct exchange *exchange);

bool exchange_has_room(const struct exchange *exchange, enum admission admission);

/* Append a record's body between these. exchange_end() numbers it, and returns the body's size. */
struct buffer *exchange_begin(struct exchange *exchange, enum record_kind kind);
size_t exchange_end(struct exchange *exchange);

/* A leader has applied the records up to `sequence`: send all after them again. Returns false if
 * that is more than were numbered. */
bool exchange_rewind(struct exchange *exchange, uint64_t sequence);

/* A heartbeat has passed, which is as long as an acknowledgement waits. */
void exchange_beat(struct exchange *exchange);

/* The next frame for the leader, valid until the exchange changes, or false if none is due. */
bool exchange_next_frame(struct exchange *exchange, struct records_message *frame);

/* Counts a delivery, or returns false if it came before. `number` is at most `received` + 1. */
bool exchange_arrive(struct exchange *exchange, uint64_t number);

/* Releases the records up to `receipt`, which must not be above `numbered`. Returns whether that
 * is news. */
bool exchange_settle(struct exchange *exchange, uint64_t receipt);

#endif

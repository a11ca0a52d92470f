/* What makes a session exactly-once, apart from any connection: its numbered records, kept until
 * they are known to have applied, and its place in its stream of deliveries. Pure.
 *
 * A receipt says how many of the records have applied. It comes with every frame of deliveries, and
 * in a frame of its own only after an acknowledgement. So acknowledging is also how to ask. */
#ifndef KEEL_LOG_CLIENT_EXCHANGE_H
#define KEEL_LOG_CLIENT_EXCHANGE_H

#include "log/client/session.h"
#include "log/protocol/messages.h"

/* How much may be without a receipt. One record of any size fits in a window that is not full. */
enum {
    EXCHANGE_WINDOW_RECORDS = 32768,
    EXCHANGE_WINDOW_BYTES = 8 * 1024 * 1024,
    EXCHANGE_RESERVE_FACTOR = 4,
};

struct exchange {
    uint64_t receipt, sent, numbered; /* Each is at most the next. */
    uint64_t ever_sent;

    /* The window is a list of chunks: runs of entries that are each a frame's worth. So sending
     * and releasing cost nothing per record, and no bytes are ever moved. */
    struct list window, spares;
    size_t window_bytes;
    struct chunk *sending; /* Holds the record after `sent`, at `sending_at`; or null. */
    size_t sending_at;
    size_t open_entry;

    uint64_t received, acknowledged; /* Deliveries. */

    bool acknowledge;                  /* With the next frame that leaves no record unsent. */
    size_t records_since, bytes_since; /* Sent since the last receipt or request for one. */
};

void exchange_init(struct exchange *exchange);
void exchange_free(struct exchange *exchange);

bool exchange_has_room(const struct exchange *exchange, enum admission admission);

/* Append a record's body between these. exchange_end() numbers it, and returns the body's size. */
struct buffer *exchange_begin(struct exchange *exchange, enum record_kind kind);
size_t exchange_end(struct exchange *exchange);

/* Whether some numbered record has never been sent, and so cannot have committed yet. */
static inline bool exchange_has_unseen(const struct exchange *exchange)
{
    return exchange->numbered > exchange->ever_sent;
}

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

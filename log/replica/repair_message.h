/* What a damaged node asks of a peer, and the answer. Release 1 ignores both frames, and is never
 * sent them.
 *
 *   PEER_REPAIR_REQUEST                         PEER_REPAIR_ANSWER
 *     u8   enum repair_wish                       u8   enum repair_outcome
 *     varints, in the order of the struct         varints, in the order of the struct
 *                                                 the batches, or the piece */
#ifndef KEEL_LOG_REPLICA_REPAIR_MESSAGE_H
#define KEEL_LOG_REPLICA_REPAIR_MESSAGE_H

#include "engine/base/buffer.h"

/* These numbers are sent. */
enum repair_wish {
    REPAIR_RECORDS = 1,     /* From `first`, and no further than `last`. */
    REPAIR_SNAPSHOT = 2,    /* The first piece of one whose position is at least `first`. */
    REPAIR_PIECE = 3,       /* Its next piece. */
    REPAIR_STATE_PIECE = 4, /* The same, and the snapshot is to end without its records. */
};

enum repair_outcome {
    REPAIR_UNASKED = 0, /* Never sent. */
    REPAIR_GIVEN = 1,
    REPAIR_ABSENT = 2, /* The peer does not have it, or cannot tell that what it has is the same. */
    REPAIR_DAMAGED = 3, /* Its copy is damaged too, up to `last`. */
    REPAIR_LATER = 4,   /* It may have it soon. */
};

struct log_entry_id {
    uint64_t position, term;
};

struct repair_request {
    enum repair_wish wish;
    uint64_t id;
    struct log_entry_id checkpoint; /* The sender's, which shows that this entry is committed. */
    uint64_t first, last;

    /* Either of these lets the peer tell that its records are the sender's: an entry at or after
     * `last` in the sender's log, and how far the sender knows that log to be committed. */
    struct log_entry_id anchor;
    uint64_t commit;
};

struct repair_answer {
    enum repair_outcome outcome;
    uint64_t id;
    struct log_entry_id checkpoint; /* The sender's; with a piece, that of the snapshot. */
    uint64_t last;                  /* The position that this answer reaches. */
    bool trimmed;                   /* The batches are only what that checkpoint has kept. */
    bool emptied;                   /* The sender may have lost entries of any age. */
    bool cut_short;                 /* It may have had those asked for, among its latest writes. */
    struct bytes body;
};

void repair_request_put(struct buffer *out, const struct repair_request *request);
bool repair_request_take(struct bytes body, struct repair_request *request);

void repair_answer_put(struct buffer *out, const struct repair_answer *answer);
bool repair_answer_take(struct bytes body, struct repair_answer *answer);

#endif

/* What Raft nodes say to each other. Messages may be lost, repeated and reordered.
 *
 *   u8      type
 *   u64     cluster
 *   varint  term, round
 *   blob    the fields of that type, in the order below: ids of doubt as u64, all others as varints
 *
 * A later version may add fields to the blob. The entries of an append follow it, and the sender
 * and receiver are those of the connection. */
#ifndef KEEL_LOG_RAFT_MESSAGE_H
#define KEEL_LOG_RAFT_MESSAGE_H

#include "engine/base/buffer.h"
#include "engine/base/reader.h"

/* Why a node may have lost writes that it acknowledged, from mild to severe. These numbers are
 * stored and sent. */
enum raft_doubt {
    RAFT_SOUND = 0,
    RAFT_DOUBT_TAIL = 1,    /* Its unsynced tail may be gone. */
    RAFT_DOUBT_EMPTY = 2,   /* It started with nothing: it is new, or was wiped. */
    RAFT_DOUBT_DAMAGED = 3, /* It had a log, and any part of that may be gone. */
};

/* These numbers are sent. */
enum raft_message_type {
    RAFT_PREVOTE = 1,       /* vote_request: would you vote for me in the term after this one? */
    RAFT_PREVOTE_REPLY = 2, /* vote_reply */
    RAFT_VOTE = 3,          /* vote_request */
    RAFT_VOTE_REPLY = 4,    /* vote_reply */
    RAFT_APPEND = 5,        /* append */
    RAFT_ACK = 6,           /* ack */
    RAFT_TAKE_OVER = 7,     /* The leader asks the receiver to stand for election at once. */
    RAFT_DISMISS = 8,       /* dismissed_at: a committed list of nodes lacks the receiver. */
};

struct raft_vote_request {
    uint64_t last, last_term;
    bool invited;     /* By RAFT_TAKE_OVER, so a live leader is no reason to refuse. */
    uint64_t cleared; /* When founding: the voter's doubt, which is groundless as all are empty. */
};

struct raft_vote_reply {
    bool granted;
    bool blank; /* The voter has no entry, and no sign of having had one. */
    enum raft_doubt doubt;
    uint64_t doubt_id;
    bool learning; /* By its own log it has yet to be made a voter. */
};

struct raft_append {
    uint64_t previous, previous_term;
    uint64_t last, last_term; /* It carries the entries after `previous`, all of one term. */
    uint64_t commit;
    uint64_t stored;  /* By the leader. It is 0 unless the leader and the receiver make a quorum. */
    uint64_t awaited; /* The leader need not hear that entries after this one are stored. */
    uint32_t quickest;
    bool wants_ack, disk_full;
    uint64_t cleared; /* The receiver's doubt with this id is over. */
    bool has_spare;   /* As in `struct raft`, or a majority is working without this follower. */
};

struct raft_ack {
    bool rejected;
    uint64_t position, term; /* How far the logs agree; if `rejected`, how far at most. */
    uint64_t stored, commit;
    bool disk_full;
    enum raft_doubt doubt;
    uint64_t doubt_id;
};

struct raft_message {
    enum raft_message_type type;
    uint32_t from, to;
    uint64_t cluster; /* 0 if the sender has none yet. */
    uint64_t term;
    uint64_t round; /* Replies repeat it, so that late ones can be told apart. */
    union {
        struct raft_vote_request vote_request;
        struct raft_vote_reply vote_reply;
        struct raft_append append;
        struct raft_ack ack;
        uint64_t dismissed_at;
    };
};

void raft_message_put(struct buffer *buffer, const struct raft_message *message);

/* Leaves `from` and `to` 0. Returns false if the message is malformed or contradicts itself. */
bool raft_message_take(struct reader *reader, struct raft_message *message);

#endif

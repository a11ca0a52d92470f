/* The two times that a leader stamps on its batches. Every node keeps both, so that it can lead.
 *
 * A clock is held as an offset: its reading less this node's monotonic clock. An offset stays true
 * as time passes, and a clock that jumps shows at once against the others. */
#ifndef KEEL_LOG_REPLICA_CLOCKS_H
#define KEEL_LOG_REPLICA_CLOCKS_H

#include "engine/base/buffer.h"
#include "log/format/record.h"

struct peer;
struct replica;

/* What a peer has said since it connected. Release 1 says nothing. */
struct peer_clock {
    bool known;
    int64_t own, agreed;
    bool confirmed;
};

struct clocks {
    int64_t own;          /* This node's wall clock. */
    int64_t agreed;       /* The wall time to stamp. It equals `own` unless that is wrong. */
    int64_t slow;         /* The latest clock that the log has shown to be behind. */
    bool confirmed;       /* A majority's clocks have confirmed `agreed`. */
    bool compared;        /* Enough of them are in touch to do so now. */
    uint64_t wrong_since; /* NEVER while `own` is right. */
    uint64_t suspended;   /* loop_suspended(), as far as the offsets include it. */

    int64_t steady;
    uint64_t logged_wall; /* The log's last stamp, or 0 if that is not known. */
    uint64_t opened_wall; /* The same when the replica opened. */
};

/* Before the log is read, and after. */
void clocks_init(struct replica *replica);
void clocks_open(struct replica *replica);

/* Reads this node's clock, compares it with the others, and tells Raft who should not lead. */
void clocks_judge(struct replica *replica);

/* A batch has entered the log. */
void clocks_note_stamp(struct replica *replica, struct log_time stamp);

/* Starts the steady clock, unless it is running already. */
void clocks_become_leader(struct replica *replica);

/* PEER_PING asks, and PEER_CLOCK answers. The receivers return false if the link should end. */
void clocks_ask(struct peer *peer);
bool clocks_receive_question(struct peer *peer, struct bytes body);
bool clocks_receive_answer(struct peer *peer, struct bytes body);

/* How far a node's clock is ahead of the agreed time, or 0 if it has not said. */
int64_t clocks_skew(const struct replica *replica, uint32_t node);
bool clocks_is_wrong(const struct replica *replica, uint32_t node);

/* What is wrong with that node's clock, and what to do about it. */
void clocks_explain(const struct replica *replica, uint32_t node, struct buffer *text);

#endif

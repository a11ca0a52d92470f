/* A stage for scripts: pure Raft nodes, a queue of messages and a clock, all moved by hand. Every
 * step checks Raft's safety: one leader per term, and committed entries never change or vanish. */
#ifndef KEEL_TESTS_LOG_RAFT_STAGE_H
#define KEEL_TESTS_LOG_RAFT_STAGE_H

#include "log/raft/raft.h"

enum { STAGE_NODES = 7, STAGE_ENTRIES = 4096, STAGE_TERMS = 4096, PARCEL_ENTRIES = 4 };
enum { ENTRY_BYTES = 100, FLIGHT_BYTES = 20 * ENTRY_BYTES, LAZY_BYTES = 10 * ENTRY_BYTES };

#define TIMEOUT (900 * MILLISECOND)
#define LAZY_INTERVAL (10 * MILLISECOND)

/* Sets of nodes are written as digits: "13" is nodes 1 and 3. */

struct entry {
    uint64_t term;
    enum raft_need need;      /* RAFT_NEED_NOTHING for a client's. */
    uint8_t voters, learners; /* A bit for each id, in a list of nodes. */
};

struct player {
    struct raft raft;
    bool up;
    bool disk_held; /* Nothing more is stored, though the saved state still is. */
    bool refuses_snapshots;
    uint8_t founders;
    struct raft_saved saved;
    struct entry log[STAGE_ENTRIES];
    uint64_t last, stored, checked;
    uint64_t appends_received;
};

struct parcel {
    struct raft_message message;
    struct entry entries[PARCEL_ENTRIES];
};

struct stage {
    uint64_t now;
    struct random random;
    bool lossy;
    bool unawaited; /* Nobody waits at the leader for what is appended. */
    size_t entries_per_append;
    struct player players[STAGE_NODES + 1];
    bool blocked[STAGE_NODES + 1][STAGE_NODES + 1]; /* [from][to] */
    struct parcel *queue;
    size_t queued, capacity;

    uint32_t leaders[STAGE_TERMS];
    struct entry committed[STAGE_ENTRIES];
    uint64_t commit;
    uint64_t snapshots;
};

/* Nothing runs yet. All nodes but the founders will wait to be added. */
struct stage *stage_open(const char *founders, bool lossy, uint64_t seed);
void stage_close(struct stage *stage);

/* Opens a stage and founds its cluster. Node 1 leads, and all are sound and up to date. */
struct stage *stage_found(const char *founders, bool lossy);

static inline struct raft *raft_of(struct stage *stage, uint32_t id)
{
    return &stage->players[id].raft;
}

/* The leader with the highest term, or 0. */
uint32_t stage_leader(const struct stage *stage);

void stage_start(struct stage *stage, const char *nodes);

/* What was not stored is lost. The others are not told. */
void stage_crash(struct stage *stage, const char *nodes);

/* On a node that is down: its log ends at `last`, and it knows that it may have been longer. */
void stage_lose_tail(struct stage *stage, uint32_t id, uint64_t last);
void stage_wipe(struct stage *stage, uint32_t id, enum raft_doubt doubt);

/* Only these can talk, and only to each other. Null: everybody. */
void stage_connect_only(struct stage *stage, const char *nodes);

/* Lets one node do its work, which queues its messages. */
void stage_work(struct stage *stage, uint32_t id);

/* Takes one message off the queue and, unless its way is blocked, delivers it. */
void stage_deliver(struct stage *stage, size_t index);
void stage_inject(struct stage *stage, const struct parcel *parcel);

/* Works and delivers until all is quiet, with the clock stopped. */
void stage_settle(struct stage *stage);
void stage_run(struct stage *stage, uint64_t duration);

/* Makes this node stand, as if invited, and delivers until it leads or all is quiet. */
bool stage_elect(struct stage *stage, uint32_t id);

/* Appends a client's entry on a leader, and returns its position. */
uint64_t stage_propose(struct stage *stage, uint32_t id);

#endif

/* Raft, after Ongaro's dissertation, "Consensus: Bridging Theory and Practice"; section numbers in
 * this folder refer to it. docs/replication.md explains what is added to it.
 *
 * It is pure: events and time go in, work comes out, and it never sees an entry's bytes. Entries
 * come in batches, which it never splits. After any number of events, the driver
 *
 *   1. calls raft_advance(), and appends each record that raft_take_need() names;
 *   2. saves `saved` if it changed, and until that is durable stores and sends nothing;
 *   3. stores the entries that it was given, and reports progress with raft_stored();
 *   4. sends what raft_take_message() returns, and a snapshot to each peer in RAFT_SNAPSHOT;
 *   5. applies entries up to `commit`, and comes back by raft_deadline().
 *
 * The driver reads the structures below and never writes to them. */
#ifndef KEEL_LOG_RAFT_RAFT_H
#define KEEL_LOG_RAFT_RAFT_H

#include "engine/base/random.h"
#include "log/raft/message.h"
#include "log/raft/nodes.h"
#include "log/raft/term_map.h"

enum { RAFT_FLIGHTS_MAX = 32, RAFT_OUTBOX_MAX = 64 };

struct raft_options {
    uint32_t id;
    uint64_t seed; /* Different at each start. */

    /* "Stored" does not mean synced. The leader then stores entries before it sends them, and a
     * majority in doubt may have lost committed ones. */
    bool lossy;

    uint64_t election_timeout, stall_timeout, lazy_interval;
    size_t lazy_bytes;   /* This much goes to a lazy follower without waiting. */
    size_t flight_bytes; /* Sent to one follower and not yet stored by it. */
};

/* What must be durable before anything that depends on it is sent or stored. */
struct raft_saved {
    uint64_t cluster; /* 0 until this node founds or meets one. */
    uint64_t term;
    uint32_t vote;
    enum raft_doubt doubt;
};

enum raft_role { RAFT_FOLLOWER, RAFT_PRECANDIDATE, RAFT_CANDIDATE, RAFT_LEADER };

enum raft_pace {
    RAFT_STREAMING, /* Entries go without waiting for acknowledgements. */
    RAFT_PROBING,   /* Looking for where the logs agree. */
    RAFT_SNAPSHOT,  /* The driver sends a snapshot, then calls raft_snapshot_over(). */
};

/* What a candidate or a leader knows of another node. */
struct raft_peer {
    uint32_t id;
    bool voter;
    bool answered; /* In this round of voting, with `vote_reply`. */
    struct raft_vote_reply vote_reply;

    enum raft_pace pace;
    uint64_t round;
    uint64_t sent, stored;
    bool reachable, disk_full;
    bool held; /* The driver has no entries at hand for it. */
    uint64_t heard_at, ask_at;

    struct raft_flight {
        uint64_t last, bytes;
    } flights[RAFT_FLIGHTS_MAX];
    size_t flight_first, flight_count, flight_bytes;

    enum raft_doubt doubt;
    uint64_t doubt_id;
    uint64_t barrier; /* The entry that ends its doubt. 0 until that is written. */
    bool vouched;     /* A unanimous election cleared it, so the barrier need not commit. */
    bool told_cleared;

    bool eager;
    bool flushing; /* It is lazy, and its turn has come. */
    uint64_t told_commit, told_stored, told_awaited;
    unsigned outrun;            /* How many times in a row a lazy follower was clearly faster. */
    uint64_t goal, goal_set_at; /* An entry whose storing is being timed, or 0. */
};

struct raft_leading {
    uint64_t opened;          /* The last of the records that open this term. */
    unsigned needs;           /* A bit for each `enum raft_need`. */
    uint64_t urgent;          /* Entries up to here wait for no lazy follower's turn. */
    uint64_t lazy_at;         /* The lazy followers' next turn, or NEVER. */
    uint64_t lazy_bytes;      /* Appended since their last turn. */
    uint64_t awaited;         /* The leader waits to hear of entries up to here. */
    struct raft_nodes wanted; /* For RAFT_NEED_NODES. */
    bool dismissing;          /* The node that was last removed has yet to be told. */
    bool has_majority;        /* Of voters that are working. */
    uint32_t successor;       /* During a transfer. */
    bool invited;
    uint64_t transfer_ends_at;
};

struct raft_following {
    uint64_t round;
    uint64_t matched; /* How far this log is known to agree with the leader's. */
    uint64_t leader_stored, awaited;
    uint64_t acked; /* The `stored` of the last acknowledgement. */
    bool ack_due, rejecting;
    uint64_t hint;
};

/* Nodes that should lead only if no other can. */
struct raft_barred {
    size_t count;
    uint32_t ids[RAFT_NODES_MAX];
};

/* The state after the previous event, for invariants.c. */
struct raft_checked {
    struct raft_saved saved;
    enum raft_role role;
    uint64_t last, commit, commit_term;
};

struct raft {
    struct raft_options options;
    struct random random;
    uint64_t now;

    struct raft_saved saved;
    uint64_t doubt_id; /* Names this run, so that no answer to an earlier doubt ends this one. */
    bool diverged;     /* The leader contradicts a committed entry. The driver must act. */
    bool dismissed;    /* It was removed from the cluster. */

    struct term_map term_map;
    uint64_t stored, commit;
    uint64_t storing_since; /* When `stored` last moved, or fell behind. */
    bool own_disk_full;

    /* The latest list in the log is in force, committed or not. The one before it is always
     * committed. */
    struct raft_nodes nodes, earlier_nodes;

    enum raft_role role;
    uint32_t leader, quickest; /* 0 if unknown. */
    bool disk_full;            /* The leader's disk is full, or those of too many followers are. */
    bool has_spare;            /* More than a majority of the voters are working, or all are. */
    uint64_t leader_heard_at;
    uint64_t current_at; /* When it last had all that the leader had committed, or NEVER. */

    uint64_t election_at, hurry_until;
    struct raft_barred barred;
    uint64_t needed_until; /* It has lately refused a candidate whose log is less complete. */
    uint64_t round;
    struct raft_peer peers[RAFT_NODES_MAX];
    size_t peer_count;
    struct raft_leading leading;
    struct raft_following following;

    struct raft_message outbox[RAFT_OUTBOX_MAX];
    size_t outbox_first, outbox_count;

    struct raft_checked checked;
    struct raft_counts {
        uint64_t elections, follower_commits, eager_switches, recoveries;
    } counts;
};

/* ---- Starting: raft_init(), then what is on disk, in order, then raft_start() ---- */

/* `founders` are the nodes until the log has a list. A node that will be added has none. */
void raft_init(struct raft *raft, const struct raft_options *options,
               const struct raft_nodes *founders);
void raft_free(struct raft *raft);

/* A snapshot has replaced the whole log. Also for one from the leader. */
void raft_restored(struct raft *raft, uint64_t position, uint64_t term,
                   const struct raft_nodes *nodes);
void raft_recovered(struct raft *raft, uint64_t last, uint64_t term);

/* The entry just recovered, appended or received is a list of nodes. */
void raft_nodes_logged(struct raft *raft, const struct raft_nodes *nodes);

void raft_start(struct raft *raft, uint64_t now, const struct raft_saved *saved, uint64_t commit);

/* Founds another cluster on this log, with this node as its leader and only member. */
void raft_salvage(struct raft *raft, const char *address);

/* ---- Events ---- */

/* Returns true for an append that extends the log. The driver then drops its entries after `*keep`
 * and takes the message's entries after `*keep` in their place. */
bool raft_receive(struct raft *raft, uint64_t now, const struct raft_message *message,
                  uint64_t *keep);

/* Part of a long message came from this node. */
void raft_hearing(struct raft *raft, uint64_t now, uint32_t node);

void raft_connected(struct raft *raft, uint64_t now, uint32_t node);
void raft_disconnected(struct raft *raft, uint64_t now, uint32_t node);

/* The leader added a batch, of `bytes` before compression. Unless it is `awaited`, a follower that
 * commits it by itself keeps quiet, and the leader's own commit may come a lazy interval later. */
void raft_appended(struct raft *raft, uint64_t now, uint64_t last, size_t bytes, bool awaited);

/* Some node has committed the entry of this position and term, as its checkpoint shows. */
void raft_known_committed(struct raft *raft, uint64_t position, uint64_t term);

void raft_stored(struct raft *raft, uint64_t now, uint64_t position);
void raft_trimmed(struct raft *raft, uint64_t base);
void raft_disk_full(struct raft *raft, bool full);

/* A barred node is no successor in a transfer, gives way if it leads, and stands for election only
 * if the cluster would otherwise stay without a leader. It votes and stores like any other. */
void raft_bar(struct raft *raft, const struct raft_barred *barred);

/* Whether a snapshot from the leader should replace the log. */
bool raft_needs_snapshot(const struct raft *raft, uint64_t position, uint64_t term);

/* Sending a snapshot ended, well or not. */
void raft_snapshot_over(struct raft *raft, uint32_t node);

/* ---- Work ---- */

/* Does what time and the events so far call for. */
void raft_advance(struct raft *raft, uint64_t now);
uint64_t raft_deadline(const struct raft *raft);

/* Records that Raft itself needs in the log, most pressing first. */
enum raft_need {
    RAFT_NEED_TERM,     /* Through which the entries of earlier terms commit (3.6.2). */
    RAFT_NEED_RECOVERY, /* Committed entries may have been lost. */
    RAFT_NEED_NODES,    /* `leading.wanted` */
    RAFT_NEED_BARRIER,  /* Any record. */
    RAFT_NEED_NOTHING,
};

/* The driver appends that record next, as a batch of its own. */
enum raft_need raft_take_need(struct raft *raft);

/* Returns false if there is nothing to send. In an append, `last` is an upper limit: the driver
 * lowers it to what it attaches, and calls raft_sent() before it asks again. */
bool raft_take_message(struct raft *raft, struct raft_message *message);

/* If entries were wanted and none attached, no more are asked for until raft_entries_ready() or
 * raft_connected(). */
void raft_sent(struct raft *raft, const struct raft_message *append, size_t bytes, bool starved);
void raft_entries_ready(struct raft *raft, uint32_t node);

/* ---- Administration ---- */

/* Whether this node leads, has committed in its term and is not handing over. */
bool raft_accepting(const struct raft *raft);

/* Whether it is accepting, and no change of nodes is under way (4.1). */
bool raft_settled(const struct raft *raft);

/* Both need raft_settled(). A learner becomes a voter by itself once it has caught up. Removal
 * returns false, and does nothing, if the voters left would have no working majority. */
void raft_add(struct raft *raft, uint32_t node, const char *address);
bool raft_remove(struct raft *raft, uint32_t node);

/* Hands leadership to a voter, or with 0 to the best one (3.10). Returns false if that voter is
 * out of reach, in doubt or barred. The leader gives up after an election timeout. */
bool raft_transfer(struct raft *raft, uint64_t now, uint32_t node);

/* Whether the cluster has a leader, and would lose its majority if this node fell into doubt. */
bool raft_is_needed(const struct raft *raft);

/* Null unless this node leads and that one is another member. */
const struct raft_peer *raft_progress(const struct raft *raft, uint32_t node);

#endif

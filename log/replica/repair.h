/* Repair: a node gets what is damaged in its store from its peers, whoever leads, and gives them
 * what they ask for. docs/replication.md has the rules. */
#ifndef KEEL_LOG_REPLICA_REPAIR_H
#define KEEL_LOG_REPLICA_REPAIR_H

#include "log/replica/repair_message.h"
#include "log/storage/repair/repair.h"

struct peer;
struct replica;

/* Why the store should be opened anew. */
enum reopening {
    REOPEN_NOT,
    REOPEN_AS_IS,
    REOPEN_WITHOUT_TAIL, /* The log ends at the hole that was sought. */
    REOPEN_EMPTY,        /* Everything is set aside. */
    REOPEN_FOR_ROOM,     /* Everything is removed, so that the leader's snapshot fits. */
};

struct repair {
    /* The state cannot be rebuilt yet. The node applies nothing, and to Raft it is as if it were
     * down, which is always safe. */
    bool offline;
    uint32_t leader; /* Whom it has overheard meanwhile, */
    uint64_t leader_since, leader_heard_at;

    enum reopening reopening; /* Acted on in the next turn. */

    /* One search: the peers are asked in turn, for records and then, offline, for a snapshot. */
    bool searching;
    uint64_t position; /* The first record that is sought, or 0 if it is only the state. */
    uint64_t began_at;
    uint64_t retry_at;  /* Of a search for the state. */
    struct peer *asked; /* Null unless an answer is awaited, or a piece is being stored. */
    struct repair_request request;
    uint64_t asked_at;
    uint32_t helper; /* Who gave the last patch, and is asked first. */
    bool importing, imported;

    uint64_t reported_mends; /* Of store_segments_mended(). */
};

struct peer_repair {
    /* What it has answered in this node's search. */
    enum repair_outcome records, snapshot;
    uint64_t damaged_through;
    bool emptied, cut_short;

    bool outranks; /* It has stood for election with a log at least as complete as this one. */

    /* What it has asked of this node. */
    struct repair_request request;
    uint64_t requested_at;
    struct store_read read;
    struct store_export *export;
    struct store_checkpoint exported;
};

/* Whether the state needs a record of this hole, of which no copy was found. Null is not. */
static inline bool hole_is_lost(const struct store_hole *hole)
{
    return hole && hole->missing_first && hole->need.first <= hole->missing_first &&
           hole->missing_first <= hole->need.last;
}

/* repair.c */
void repair_advance(struct replica *replica);
bool repair_receive_answer(struct peer *peer, struct bytes body);
void repair_forget(struct peer *peer);
bool repair_can_help(const struct peer *peer);
struct log_entry_id repair_checkpoint_id(const struct replica *replica);
void repair_learn_commit(struct replica *replica, struct log_entry_id checkpoint);

/* repair_give_up.c */
bool repair_overhear(struct peer *peer, struct bytes body);
void repair_give_up_offline(struct replica *replica, const struct store_hole *hole);
void repair_give_up_needed(struct replica *replica);

/* repair_supply.c */
bool supply_receive_request(struct peer *peer, struct bytes body);
void supply_advance(struct replica *replica);
void supply_forget(struct peer *peer);
void supply_abandon_export(struct peer *peer);

/* repair_status.c */
void repair_report(struct replica *replica);
void repair_explain_hole(const struct replica *replica, const struct store_hole *hole,
                         struct buffer *text);

/* Adds nothing if no damage is known. */
void repair_explain(const struct replica *replica, struct buffer *text);

#endif

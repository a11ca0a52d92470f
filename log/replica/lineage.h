/* Which clusters this one replaces, and whether it has itself been replaced. A salvage or a restore
 * founds a successor on the log of a predecessor, whose nodes must then never serve again.
 *
 * It is stored at the end of the note in the store's meta, where release 1 does not look:
 *
 *   u64     the cluster for which this node stopped, or 0, and u8 `mistaken`
 *   u64     the successor that the rest describes, or 0, and u64 the wall time of its founding
 *   u64     each of PREDECESSORS_MAX ids, the latest first, or 0
 *   ...     the nodes that are still sought (log/raft/nodes.h) */
#ifndef KEEL_LOG_REPLICA_LINEAGE_H
#define KEEL_LOG_REPLICA_LINEAGE_H

#include "log/raft/nodes.h"
#include "net/link.h"

struct peer;
struct peer_hello;
struct replica;

enum { PREDECESSORS_MAX = 4 };

/* What every node of a successor knows. */
struct succession {
    uint64_t cluster, founded_at;
    uint64_t predecessors[PREDECESSORS_MAX];
    struct raft_nodes sought; /* The latest predecessor's nodes, where they may yet return. */
};

/* A call to an address of the predecessor. */
struct search {
    struct replica *replica;
    struct link *link; /* Null if there is none under way. */
    uint32_t node;
    uint64_t dialled_at;
};

struct lineage {
    struct succession succession;
    uint64_t retired_for; /* The cluster whose existence stops this node for good, or 0. */
    bool mistaken;        /* This node's cluster should never have been founded. */
    bool unsaved;

    struct search searches[RAFT_NODES_MAX];
    uint64_t search_at;
    uint64_t opened_at;
    uint64_t led_at;     /* When it last knew of a leader, or else opened. */
    uint64_t resumed_at; /* When its cluster was last out of service, or else it opened. */
    bool founded_alone;  /* In this run. */
    bool succeeded;      /* It founded a successor in this run. */
};

void succession_put(struct buffer *out, const struct succession *succession);
bool lineage_is_successor(const struct replica *replica);

bool lineage_is_blank(const struct lineage *lineage);
void lineage_put(struct buffer *note, const struct lineage *lineage);

/* Takes what lineage_put() wrote, or nothing. */
void lineage_take(struct bytes stored, struct lineage *lineage);

/* After the log is read. Fails if this directory may not serve, or not with these peers. */
int lineage_open(struct replica *replica, struct error *error);

/* Raft has just founded a successor to the cluster of these nodes. */
void lineage_succeed(struct replica *replica, const struct raft_nodes *old);

/* Raft has just founded a cluster that is only a copy, and so replaces none. */
void lineage_disown(struct replica *replica);

/* For how long this node has seen its cluster in service without a break, or 0 if it is not. */
uint64_t lineage_served(const struct replica *replica);

/* Whether it should acknowledge nothing yet, because a successor may be about to call. */
bool lineage_awaits_search(struct replica *replica);

/* Fails with the reason if this node has stopped for good. */
int lineage_check(const struct replica *replica, struct error *error);

/* Fails with the refusal to send if the caller is a search, or a node of a predecessor. */
int lineage_check_caller(struct replica *replica, const struct peer_hello *hello,
                         struct error *refusal);

/* A peer refused this node's call. After its reason, a refusal names the cluster that it is from.
 */
void lineage_note_refusal(struct replica *replica, struct bytes body);

void lineage_advance(struct replica *replica);

/* PEER_LINEAGE, which tells nodes that were added later. */
void lineage_tell(struct peer *peer);
bool lineage_receive(struct peer *peer, struct bytes body);

/* search.c */
void search_advance(struct replica *replica);
void search_stop(struct replica *replica);

#endif

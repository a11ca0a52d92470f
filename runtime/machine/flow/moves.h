/* Moves, by which the leader gives values new places: those that are left in a sparse record, so
 * that it can be trimmed, and those that cluster version 1 has left in memory.
 *
 *   u8 FLOW_MOVE, then for each value: blob application, target, blob key, varint position and
 *   varint offset of its present place (0 and 0 if it is in memory), blob value
 *
 * Applying passes over a value that has changed since it was gathered. No reader sees a move, so it
 * leaves the version of the actor's state as it is. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_MOVES_H
#define KEEL_RUNTIME_MACHINE_FLOW_MOVES_H

#include "runtime/machine/flow/flow.h"

enum { FLOW_MOVE = 48 }; /* Among the types of records. It is stored. */

static inline bool flow_is_move(struct bytes body)
{
    return body.size && body.data[0] == FLOW_MOVE;
}

/* For a RECORD_LEADER_DATA. flow_last_result() counts the values that moved in `added`. */
void flow_apply_move(struct flow *flow, const struct record *record);

/* ---- Gathering, which changes nothing that applying depends on ---- */

struct flow_waste {
    uint64_t bytes;        /* In records that are kept for their other values. */
    uint64_t sparse_bytes; /* Of that, in those that are mostly waste, */
    size_t sparse_count;   /* and their number. */
};

struct flow_waste flow_waste(const struct flow *flow);

/* Counts the times that the state was replaced. A position may then name another record. */
uint64_t flow_resets(const struct flow *flow);

/* Whether a value may have been left in the record, going by its bytes alone. */
bool flow_may_hold_values(const struct flow *flow, const struct record *record);

/* A move that is being gathered. All zeros is an empty one. Its owner frees `record`. */
struct flow_move {
    struct buffer record;
    uint64_t freed_bytes; /* Of the records that it makes needless. */
    bool full;
};

/* The position of a sparse record, or 0. They take turns, beginning with the oldest. */
uint64_t flow_next_sparse_record(struct flow *flow);

/* A pass through one record's values. It borrows the body. */
struct flow_sifting {
    struct record source;
    struct reader rest;
};

struct flow_sifting flow_begin_sifting(uint64_t position, struct bytes body);

/* Adds some of the live ones to the move, in bounded time. True once it has seen them all. */
bool flow_sift(struct flow *flow, struct flow_sifting *sifting, struct flow_move *move);

/* Whether values that belong on disk may be in memory. */
bool flow_has_values_to_store(const struct flow *flow);

/* Goes on with a walk through all the state, in bounded time, and adds such values to the move.
 * Call the second if a move that it filled may not have been applied. */
void flow_gather_values_to_store(struct flow *flow, struct flow_move *move);
void flow_restart_gathering(struct flow *flow);

#endif

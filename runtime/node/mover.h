/* The leader's part in keeping values on disk (runtime/machine/flow/moves.h). It reads the sparse
 * records and copies their live values forward, and writes out those that version 1 has left in
 * memory. It does one read or one small record at a time, and nothing while there is little waste.
 */
#ifndef KEEL_RUNTIME_NODE_MOVER_H
#define KEEL_RUNTIME_NODE_MOVER_H

#include "runtime/machine/flow/moves.h"
#include "runtime/node/broker/copy_forward.h"
#include "runtime/node/record_cache.h"

struct mover {
    struct loop *loop;
    struct record_cache *cache;
    struct flow *flow;
    uint64_t waste_least;

    bool leading;
    bool busy; /* Its timer, its read or its copy is under way. */
    struct timer step;
    struct record_read read;
    struct copy_forward copy;
    struct flow_move move;
    bool storing; /* The move's values come from memory. */
    uint64_t resets;

    /* A round takes each of some sparse records once. */
    size_t records_left;
    bool fruitless;
    uint64_t pause; /* After a round that moved nothing. */
    struct buffer body;
    struct flow_sifting sifting; /* Of `body`, unless that is empty. */
};

/* `mover` is zeroed. It leaves sparse records alone while they waste less than `waste_least`, for
 * which 0 is the default. */
void mover_open(struct mover *mover, struct loop *loop, struct record_cache *cache,
                uint64_t waste_least);

/* With false it drops its work, and holds nothing more. */
void mover_set_leading(struct mover *mover, bool leading);

/* Call it after applying. */
void mover_watch(struct mover *mover);

#endif

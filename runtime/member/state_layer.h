/* What is known of one actor's state. A key is present if it has an entry, absent if it has none
 * and lies in one of the ranges, and otherwise unknown. That describes both a cache and a set of
 * staged changes, whose ranges are its removals. All zeros is a layer that knows nothing. */
#ifndef KEEL_RUNTIME_MEMBER_STATE_LAYER_H
#define KEEL_RUNTIME_MEMBER_STATE_LAYER_H

#include "engine/base/tree.h"
#include "runtime/protocol/flow.h"

struct key_range {
    struct bytes from, to; /* `to` is excluded; if empty, there is no end. */
};

struct state_layer {
    struct tree *entries;
    struct tree *ranges; /* From its key to its value. No two overlap or touch. */
};

static inline bool key_before_end(struct bytes key, struct bytes end)
{
    return !end.size || bytes_compare(key, end) < 0;
}

/* The range that holds only `key`. It points into `memory`, whose contents it replaces. */
struct key_range key_range_of(struct bytes key, struct buffer *memory);

void state_layer_clear(struct state_layer *layer);
void state_layer_set(struct state_layer *layer, struct bytes key, struct bytes value);
void state_layer_remove(struct state_layer *layer, struct key_range range);
void state_layer_apply(struct state_layer *layer, const struct flow_change *change);

/* Moves all that `newer` knows into `layer`, and leaves it empty. */
void state_layer_absorb(struct state_layer *layer, struct state_layer *newer);

/* The range in which the key lies, or null. */
struct tree *state_layer_range_at(const struct state_layer *layer, struct bytes key);

/* Whether it knows every key in the range, and how many of them it has entries for. */
bool state_layer_knows(const struct state_layer *layer, struct key_range range);
uint64_t state_layer_count(const struct state_layer *layer, struct key_range range);

/* Appends the changes that make any state agree with the layer. */
void state_layer_put_changes(struct buffer *changes, const struct state_layer *layer);

size_t state_layer_changes_bytes_min(const struct state_layer *layer); /* Of those changes. */
size_t state_layer_memory_bytes(const struct state_layer *layer);

#endif

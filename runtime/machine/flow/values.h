/* Values that stay on disk. A large value is left in the record that wrote it, and its entry holds
 * only the value's place. Applying never needs the value again.
 *
 * A record is kept whole while any of its values is live. So each replica tallies how much is live
 * of the records that hold several values, or much besides their one. The leader copies forward
 * what is left in those that have become sparse: moves.h. A value leaves the tallies as it is
 * freed, so they count garbage and differ between replicas. Applying never looks at them.
 *
 * So the memory budget cannot count the tallies themselves. Instead each value pays a share that
 * follows from its place alone, such that half of a record's bytes pay for its tally. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_VALUES_H
#define KEEL_RUNTIME_MACHINE_FLOW_VALUES_H

#include "runtime/machine/flow/internal.h"

/* The value of an entry that is `stored`: u64 position, u32 offset, u32 size, u32 tallied_bytes. */
enum { PLACE_BYTES = 20 };

struct place {
    struct excerpt excerpt;
    uint32_t tallied_bytes; /* What its record's live values are weighed against. 0: no tally. */
};

struct tally {
    struct table_entry entry; /* By its position. */
    struct list link;         /* Among the sparse ones, if it is one. */
    uint64_t position;
    uint64_t actor_hash; /* Of an actor that it wrote to. A commit does not name its actor. */
    uint32_t bytes, live_bytes;
};

static inline bool flow_stays_on_disk(const struct flow *flow, size_t value_bytes)
{
    return value_bytes >= flow->limits.stored_least && flow->limits.stored_least &&
           !migration_v1(flow->machine->version);
}

/* What a new value counts in the memory budget. */
size_t flow_held_bytes(const struct flow *flow, size_t value_bytes, uint32_t tallied_bytes);

/* `value` is part of the source's body. */
static inline struct excerpt flow_excerpt_of(const struct record *source, struct bytes value)
{
    return (struct excerpt){source->position, (uint32_t)(value.data - source->body.data),
                            (uint32_t)value.size};
}

/* False unless it is a place. */
bool flow_take_place(struct bytes encoded, struct place *place);
struct place flow_place_of(const struct tree *entry);

/* The `tallied_bytes` for the values among these changes, which are part of the source. */
uint32_t flow_tallied_bytes(const struct flow *flow, const struct record *source,
                            struct bytes changes);

/* Entries for an actor's state, which are in no tree yet. Only flow_free_entry() releases one. */
struct tree *flow_new_inline_entry(struct flow *flow, struct bytes key, struct bytes value);
struct tree *flow_new_stored_entry(struct flow *flow, const struct actor *actor, struct bytes key,
                                   struct place place);
void flow_free_entry(struct flow *flow, struct tree *entry);

struct tally *flow_find_tally(const struct flow *flow, uint64_t position);

/* About how much of its record a live value is the reason to keep. */
uint64_t flow_share_of_record(const struct flow *flow, struct place place);

void flow_free_values(struct flow *flow);

#endif

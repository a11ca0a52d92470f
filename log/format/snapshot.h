/* The state snapshot in a checkpoint, as its writers see it: a bag of items in no particular order.
 *
 * A snapshot shows the state at one position, yet is written in slices while records go on being
 * applied. So each object of the state remembers the last snapshot that it is in. A walk puts the
 * objects a slice at a time, and whoever is about to change or free one that the walk has not
 * reached puts it first. Objects made after the start count as put already. */
#ifndef KEEL_LOG_FORMAT_SNAPSHOT_H
#define KEEL_LOG_FORMAT_SNAPSHOT_H

#include "engine/base/bytes.h"
#include "engine/base/error.h"
#include "log/format/record.h"

/* Who reads an item back. These numbers are stored. */
enum snapshot_section {
    SNAPSHOT_REPLICA = 1,
    SNAPSHOT_SERVICE = 2,
    SNAPSHOT_MACHINE = 16, /* This one and all above it belong to the state machine. */
};

struct snapshot {
    /* Copies the item, and never blocks or fails: a write error abandons the checkpoint later. */
    void (*put)(struct snapshot *snapshot, uint32_t section, struct bytes item);

    /* Names records that trimming must keep, and roughly how many bytes they hold. With
     * first == last that is the one record. In a longer range it is those for which the state
     * machine's keeps() is true. Ranges may overlap and come in any order. */
    void (*keep)(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes);
};

/* How a layer that holds replicated state saves and loads it. A replica calls its owner's, and the
 * ledger calls its machine's. */
struct snapshot_ops {
    /* `snapshot` stays valid until save_step(), which puts about `budget_bytes`, returns true to
     * say that it is complete. Only reset() abandons a save. */
    void (*save_begin)(void *context, struct snapshot *snapshot);
    bool (*save_step)(void *context, size_t budget_bytes);

    /* Whether a record in a kept range is still needed. Once it is not, it never is again. */
    bool (*keeps)(void *context, const struct record *record);

    /* Loading is reset(), then load() for each item in the order in which they were put, and then
     * loaded(), with the position of the last record that the snapshot covers. */
    void (*reset)(void *context);
    int (*load)(void *context, uint32_t section, struct bytes item, struct error *error);
    int (*loaded)(void *context, uint64_t position, struct error *error);
};

#endif

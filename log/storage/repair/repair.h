/* Damage to a store, and mending it.
 *
 * A damaged batch does not fail the store. It leaves a *hole*: positions that cannot be read, while
 * those around them can. The owner finds another copy of the records and gives it to store_mend().
 * The store then writes the segment anew, and lets go of the damaged file only once the manifest
 * lists the new one. */
#ifndef KEEL_LOG_STORAGE_REPAIR_REPAIR_H
#define KEEL_LOG_STORAGE_REPAIR_REPAIR_H

#include "log/storage/format/frame.h"
#include "log/storage/store.h"

/* What a checkpoint's state needs of a hole. */
struct hole_need {
    bool known;
    uint64_t named;       /* Records that it names one by one. */
    uint64_t first, last; /* It needs nothing of the hole outside these. Zeros if nothing at all. */
    bool ranged;          /* One of its longer ranges reaches into the hole. */
};

struct store_hole {
    /* Below store_first(), not every position had a record. If last < first no record is affected,
     * though the file is damaged. */
    uint64_t first, last;
    uint64_t segment, offset;
    const char *cause;

    /* The size of the damage, and what its first frame seems to have held. A copy that matches both
     * is all that is missing, whatever other positions the hole spans. */
    uint64_t bytes;
    struct frame_claim claim;

    /* The sound batch that follows, or zeros. Its term tells whose log the hole is part of. */
    uint64_t next, next_term;

    struct hole_need need; /* By the latest checkpoint that began after the hole was found. */
    struct hole_need counting;

    /* The owner's, and zero at first: what it has found no copy of, in this hole or in another of
     * the same segment, and when it will look again. */
    uint64_t missing_first, missing_last, retry_at;
    unsigned reports; /* The owner's too. */
};

struct store_holes {
    struct store_hole *at;
    size_t count;
};

/* Valid until the next return to the loop. `changed` announces a change. */
struct store_holes store_holes(struct store *store);

/* Null if no known hole has this position. */
struct store_hole *store_hole_at(struct store *store, uint64_t position);

/* Whether nothing shows that the hole's records were ever synced, so that a crash may have torn
 * them before they were acknowledged. Null is not. */
bool store_hole_is_torn(const struct store *store, const struct store_hole *hole);

/* Names the file and the offset. Returns -EBADMSG. */
int store_hole_describe(const struct store *store, const struct store_hole *hole,
                        struct error *error);

static inline bool hole_is_empty(const struct store_hole *hole)
{
    return hole->last < hole->first;
}

/* Null unless the checkpoint's file is damaged. The next checkpoint replaces it. */
const struct error *store_checkpoint_damage(const struct store *store);

/* Whether the state can be rebuilt: the checkpoint is sound, and no hole follows it. */
bool store_can_replay(struct store *store);

/* The hole that an export waits at, or null. It goes on by itself once that is mended. */
const struct store_hole *store_export_hole(const struct store_export *export);

/* Whether damage, or its mending, has ended an export. Close it, and open another. */
bool store_export_spoiled(const struct store_export *export);

/* Has an export end after the checkpoint, for store_import_install_state(). */
void store_export_skip_records(struct store_export *export);

/* Blocks. As store_import_install(), but replaces only the checkpoint. The log must have its last
 * entry, synced, and it must not be earlier than the present one. */
int store_import_install_state(struct store *store, struct error *error);

/* A copy of what the log holds from `first` to `last`. */
struct store_patch {
    uint64_t first, last;

    /* In order. They may reach beyond those positions, and be cut up in any way. */
    struct bytes batches;

    /* 0 if they are the original batches, and all of them. Otherwise they are the records that a
     * checkpoint at this position has kept. An earlier state might miss the others, so the patch
     * takes effect only once this store's checkpoint is as late. */
    uint64_t trimmed_at;
};

/* Copies a patch for a hole, and begins to mend its segment unless that is under way. One segment
 * is mended at a time. Returns -EBADMSG if the batches cannot be that part of this log. */
int store_mend(struct store *store, const struct store_hole *hole, const struct store_patch *patch);

/* As store_mend(), with a RECORD_LOST for each position from this one on. The checkpoint must cover
 * the hole. */
void store_mend_as_lost(struct store *store, const struct store_hole *hole, uint64_t position);

/* Blocks. Copies the segments that have holes into a subdirectory `salvaged-N`. */
int store_keep_damaged_segments(struct store *store, struct error *error);

enum mend_stage {
    MEND_NONE,
    MEND_WORKING,
    MEND_NEEDS_PATCH,      /* From the position given, which is in a hole. */
    MEND_NEEDS_CHECKPOINT, /* At the position given, or later. */
};

enum mend_stage store_mend_stage(const struct store *store, uint64_t *position);

/* Since the store was opened. */
uint64_t store_segments_mended(const struct store *store);

/* The damaged segment stays as it is. Does nothing unless one is being mended. */
void store_mend_cancel(struct store *store);

#endif

/* Holds back room for a full disk, in a file of allocated blocks, and says when the disk is full.
 *
 * The first operation to find no space releases the log's share of the reserve. The rest is for the
 * next checkpoint, which is the only way to free anything: it is released while one is written, and
 * taken back before the log may grow again. Mending a segment borrows it in the same way. The store
 * counts as full until there is room for the whole reserve. */
#ifndef KEEL_LOG_STORAGE_SPACE_RESERVE_H
#define KEEL_LOG_STORAGE_SPACE_RESERVE_H

#include "log/storage/job.h"

struct reserve {
    int file;
    uint64_t bytes;
    uint64_t log_share; /* For records that are under way when the disk fills, and removals. */
    uint64_t largest_segment; /* Trimming may have to copy that much before it frees any. */
    uint64_t passing_bytes;   /* What a checkpoint would let go, when the disk was last measured. */

    /* On a full disk. Each holds until the next probe. */
    bool probe_due;
    bool lacking;         /* It has failed to grow. */
    uint64_t spare_bytes; /* Free, and not needed by the running checkpoint. */
    struct timer retry;
};

void reserve_init(struct store *store);
void reserve_close(struct store *store);

/* Blocks. */
int reserve_open(struct store *store, struct error *error);

/* If `result` says that the disk is full, notes that and returns true. Try again when the space is
 * no longer `resting`. */
bool space_ran_out(struct store *store, int64_t result);

/* Blocks. Gives the reserve up. */
void space_release_now(struct store *store);

/* Sizes the reserve for the disk, or for the segments that are left. */
void reserve_note_free(struct store *store, uint64_t free_bytes);
void reserve_note_segments(struct store *store);

/* What the disk needs beside the files, for a checkpoint of that size, not to count as full. */
uint64_t reserve_headroom(const struct store *store, uint64_t checkpoint_bytes);

/* On a full disk: whether the log may take that much now, and leave the room of a checkpoint. */
bool reserve_grants(struct store *store, uint64_t bytes);

/* Whether a checkpoint, an import or a mending should wait a moment for its room. */
bool reserve_is_making_way(const struct store *store);

/* Uses the space's `cleanup_job`, which must be idle. */
void reserve_work(struct store *store);

#endif

/* Looks after disk space: gets the next segment ready, recycles or removes the files that the
 * manifest has let go, and holds a reserve.
 *
 * The reserve is a file of allocated blocks. The first operation to find the disk full releases a
 * share of it for the log, and the next checkpoint gets the rest. The store counts as full until
 * there is room for the whole reserve again. */
#ifndef KEEL_LOG_STORAGE_SPACE_SPACE_H
#define KEEL_LOG_STORAGE_SPACE_SPACE_H

#include "log/storage/format/segment.h"
#include "log/storage/job.h"

enum { SEGMENT_BYTES_MIN = 16 << 10, SPARES_MAX = 4 };

struct space {
    /* Preparing the standby. */
    struct store_job prepare_job;
    struct segment *making;
    uint64_t next_bytes;
    uint64_t free_bytes; /* On the disk, when the latest was ready. */
    uint64_t zeroed_bytes;
    uint64_t spares[SPARES_MAX]; /* Numbers of full-sized files whose blocks have been written. */
    unsigned spare_count;

    /* Removing obsolete files, and keeping the reserve. */
    struct store_job cleanup_job;
    struct list obsolete;
    int reserve_file;
    /* The log's part of the reserve, for records admitted before the disk filled. */
    uint64_t log_share;
    uint64_t reserve_bytes;  /* It may hold this many. */
    uint64_t file_bytes_max; /* Lowered whenever a file turns out to be too large. */

    bool full;
    bool resting; /* An operation found no space, and none is tried again for the moment. */
    bool probe_due;
    struct timer retry;
};

void space_init(struct store *store);
void space_close(struct store *store);

/* Blocks. Opens the reserve, and marks as obsolete the files that the manifest does not list. */
int space_open(struct store *store, struct error *error);

/* If `result` says that the disk is full, notes that and returns true. Try again when the space is
 * no longer `resting`. */
bool space_ran_out(struct store *store, int64_t result);

/* Blocks. Gives the reserve up. */
void space_release_now(struct store *store);

/* For a file that has just left the manifest. It goes once the manifest is saved. */
void space_retire(struct store *store, struct dir_entry entry);
void space_retire_segment(struct store *store, struct segment *segment);

/* For a file that was never listed. */
void space_discard(struct store *store, struct dir_entry entry);

void space_work(struct store *store);

#endif

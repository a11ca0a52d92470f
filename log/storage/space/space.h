/* Looks after disk space: gets the next segment ready, and recycles or removes the files that the
 * manifest has let go. reserve.h has what happens when the disk is full. */
#ifndef KEEL_LOG_STORAGE_SPACE_SPACE_H
#define KEEL_LOG_STORAGE_SPACE_SPACE_H

#include "log/storage/format/segment.h"
#include "log/storage/job.h"
#include "log/storage/space/reserve.h"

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
    struct reserve reserve;
    uint64_t file_bytes_max; /* Lowered whenever a file turns out to be too large. */

    bool full;
    bool resting; /* An operation found no space, and none is tried again for the moment. */
};

void space_init(struct store *store);
void space_close(struct store *store);

/* Blocks. Opens the reserve, and marks as obsolete the files that the manifest does not list. */
int space_open(struct store *store, struct error *error);

/* A limit on the size of files only makes segments and the reserve smaller. Returns false if
 * `result` is not about that, or if they are as small as they get. */
bool space_shrink_files(struct store *store, int64_t result, uint64_t refused_bytes);

/* `then` gets the free bytes of the disk. */
void space_measure(struct store_job *job, store_job_step *then);

/* The size of segment that suits the disk. */
uint64_t space_segment_bytes(const struct store *store);

/* Whether files are about to go, with nothing more to wait for than the disk. */
bool space_is_freeing(const struct store *store);

/* For a file that has just left the manifest. It goes once the manifest is saved. */
void space_retire(struct store *store, struct dir_entry entry);
void space_retire_segment(struct store *store, struct segment *segment);

/* For a file that was never listed. */
void space_discard(struct store *store, struct dir_entry entry);

void space_work(struct store *store);

#endif

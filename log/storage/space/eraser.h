/* Makes sure that trimmed records do not stay readable in recycled files.
 *
 * A busy log overwrites those within seconds, and pays nothing here. Once the log has been in one
 * segment for a whole interval, its spare files and a recycled standby are removed, and a recycled
 * active segment is closed. The unused end of a closed one is overwritten with zeros. So the eraser
 * never writes to a file that the writer may. */
#ifndef KEEL_LOG_STORAGE_SPACE_ERASER_H
#define KEEL_LOG_STORAGE_SPACE_ERASER_H

#include "log/storage/format/segment.h"
#include "log/storage/job.h"

struct eraser {
    struct timer check;
    uint64_t active; /* The newest segment's number, at the latest check. */

    struct store_job job;
    struct timer pause;
    struct segment *segment; /* Whose end is being zeroed, or null. */
    int file;
    uint64_t offset;
};

void eraser_init(struct store *store);
void eraser_close(struct store *store);

/* After recovery. The last run may have ended before it had erased its newest segments. */
void eraser_open(struct store *store);

/* Call it when a file is kept for recycling. It then checks until nothing stale is left. */
void eraser_watch(struct store *store);

#endif

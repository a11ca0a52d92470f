/* Mends a segment by writing it anew, from its own sound batches and from patches for its holes.
 * That serves alike for a flipped bit, a sector that cannot be read and a file that is gone. */
#ifndef KEEL_LOG_STORAGE_REPAIR_MEND_H
#define KEEL_LOG_STORAGE_REPAIR_MEND_H

#include "log/storage/repair/repair.h"

void mend_work(struct store *store);

/* About how much it has yet to write. 0 if no segment is being mended. */
uint64_t mend_bytes_to_come(const struct store *store);

#endif

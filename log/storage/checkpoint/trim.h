/* Trimming, after a checkpoint. A segment that nothing needs is dropped. One that is or may be less
 * than half needed is rewritten with only the needed records, and is merged with neighbours that
 * are sparse or small. So neither disk space nor the number of files grows with the log's history.
 */
#ifndef KEEL_LOG_STORAGE_CHECKPOINT_TRIM_H
#define KEEL_LOG_STORAGE_CHECKPOINT_TRIM_H

#include "log/storage/store.h"

struct trim;

/* Concerns the finished segments that lie wholly at or below `floor`. */
struct trim *trim_open(struct store *store, uint64_t floor,
                       bool (*keeps)(void *context, const struct record *record), void *context);
void trim_close(struct trim *trim);

/* As `keep` of struct snapshot. */
void trim_keep(struct trim *trim, uint64_t first, uint64_t last, uint64_t bytes);

/* Only once the manifest in memory lists the checkpoint. Returns -EINPROGRESS, and in the end 0
 * or -ENOSPC. */
int trim_work(struct trim *trim);

#endif

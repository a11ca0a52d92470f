/* Follows the log from the checkpoint to its end, as the store opens. */
#ifndef KEEL_LOG_STORAGE_READ_SURVEY_H
#define KEEL_LOG_STORAGE_READ_SURVEY_H

#include "log/storage/format/manifest.h"
#include "log/storage/store.h"

/* Bytes of a segment that lie beyond the end of the log. */
struct dropped_bytes {
    uint64_t segment;
    uint64_t from, to;
};

struct survey_result {
    uint64_t last;
    unsigned doubts;
    struct error torn;      /* Code 0 unless a tail was torn. */
    struct error unbounded; /* Code 0, or damage that may have cost any number of positions. */

    struct dropped_bytes *dropped; /* The caller frees them. */
    size_t dropped_count, dropped_capacity;
};

/* Blocks. Notes a hole if the file of such a segment is missing or cut short. */
int survey_check_covered(struct store *store, struct error *error);

/* Blocks. The highest position in the page cache, and whether any is missing. Changes nothing. */
int survey_cache(struct store *store, uint64_t *last, bool *damaged, struct error *error);

/* Blocks. Closes the segments at the end of the log, in memory, and notes their holes. The store's
 * options say which gap ends the log. */
int survey_log(struct store *store, struct survey_result *result, struct error *error);

#endif

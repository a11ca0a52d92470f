/* Reads the old segments slowly, soon after a start and then weekly, so that damage is found while
 * the peers still have good copies. The reads themselves verify, and report what they find. */
#ifndef KEEL_LOG_STORAGE_READ_SCRUB_H
#define KEEL_LOG_STORAGE_READ_SCRUB_H

#include "log/storage/store.h"

struct scrub {
    struct timer timer;
    struct store_read read;
};

/* Covers the log up to the checkpoint, since recovery verifies what follows that. */
void scrub_start(struct store *store);
void scrub_close(struct store *store);

#endif

/* Serves store_read(), from the tail or else from the segment files. A file is open only while it
 * is being read, so descriptors do not grow with the log. */
#ifndef KEEL_LOG_STORAGE_FETCH_H
#define KEEL_LOG_STORAGE_FETCH_H

#include "log/storage/job.h"
#include "log/storage/segment.h"
#include "log/storage/store.h"
#include "log/storage/walk.h"

enum { FETCHES_MAX = 4 };

/* One read from one segment. Free when its job is not busy. */
struct fetch {
    struct job job;
    struct store_read *read; /* Null once cancelled. */
    uint64_t layout;
    struct segment *segment;
    uint64_t last; /* The last position that was written there when the read began. */
    int file;
    struct walk walk;
    struct buffer batches;
};

struct fetcher {
    struct list waiting;
    struct fetch fetches[FETCHES_MAX];
    struct buffer cached; /* Batches gathered from the tail. */
    struct timer resume;
};

void fetch_init(struct store *store);
void fetch_close(struct store *store);
void fetch_work(struct store *store);

#endif

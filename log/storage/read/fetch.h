/* Serves store_read(), from the tail or else from the segment files. Only a few files are open at
 * a time, so descriptors do not grow with the log. */
#ifndef KEEL_LOG_STORAGE_READ_FETCH_H
#define KEEL_LOG_STORAGE_READ_FETCH_H

#include "log/storage/format/index_file.h"
#include "log/storage/format/segment.h"
#include "log/storage/job.h"
#include "log/storage/read/walk.h"
#include "log/storage/store.h"

enum { FETCHES_MAX = 4 };

/* The batches of an answer, which stay where they were found. */
struct fetch_result {
    struct batch *batches;
    uint64_t *offsets;
    size_t count, capacity, offset_capacity;
    size_t bytes;
};

/* One read from one segment. Free when its job is not busy. It keeps its file and its window for a
 * moment, since the next read is likely to go on from there. */
struct fetch {
    struct store_job job;
    struct store_read *read; /* Null once cancelled. */
    uint64_t layout;
    struct segment *segment;
    uint64_t last; /* The last position that was written there when the walk began. */
    uint64_t due;  /* The position after the latest batch that the walk has met. */
    bool resumed;  /* The walk has served an earlier read, so more are likely to follow. */
    int file;
    unsigned file_flags;
    uint64_t released_at;
    struct walk walk;
    struct index_entries excerpts; /* If there are any, it reads only those, and does not walk. */
    uint64_t excerpt_bytes;
    struct fetch_result answer;
};

struct fetcher {
    struct list waiting;
    struct fetch fetches[FETCHES_MAX];
    struct fetch_result cached; /* From the tail. */
    struct timer resume, tidy;
};

void fetch_init(struct store *store);
void fetch_close(struct store *store);
void fetch_work(struct store *store);

#endif

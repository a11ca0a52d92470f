/* The store, as its parts see it.
 *
 * No part calls back into another. Each has a `work` function, which looks at the state and starts
 * whatever it can, and store_wake() has them all run before the loop next waits. */
#ifndef KEEL_LOG_STORAGE_INTERNAL_H
#define KEEL_LOG_STORAGE_INTERNAL_H

#include "log/storage/format/manifest.h"
#include "log/storage/index/indexer.h"
#include "log/storage/index/lookup.h"
#include "log/storage/read/fetch.h"
#include "log/storage/read/scrub.h"
#include "log/storage/repair/damage.h"
#include "log/storage/space/eraser.h"
#include "log/storage/space/space.h"
#include "log/storage/store.h"
#include "log/storage/write/manifest_writer.h"
#include "log/storage/write/tail.h"
#include "log/storage/write/writer.h"

struct store {
    struct loop *loop;
    struct store_options options; /* With the defaults filled in. */
    const struct store_handler *handler;
    void *context;

    struct directory directory;
    struct manifest manifest; /* As it is in memory, which the manifest writer's copies follow. */
    struct tail tail;
    uint64_t last;

    /* Counts the times that segments left the table or were cut. A pointer to a segment, or bytes
     * that were being read from one, are good only while this stays the same. */
    uint64_t layout;
    size_t points_noted; /* Since fine index points were last forgotten. */

    struct manifest_writer manifest_writer;
    struct writer writer;
    struct space space;
    struct eraser eraser;
    struct fetcher fetcher;
    struct indexers indexers;
    struct lookup lookup;
    struct scrub scrub;
    struct damage damage;
    struct mend *mend; /* Under way, or null. */

    struct checkpoint *checkpoint; /* Under way, or null. */
    uint64_t bytes_since_checkpoint;
    uint64_t saving_since_checkpoint; /* What compression has taken off those. */
    uint64_t unsaved_bytes;           /* Logged before those, and in no finished checkpoint. */
    uint64_t named_bytes;             /* Of the records that the last one kept one by one. */
    bool checkpoint_unfinished;       /* The last one lacked space, if only to trim. */
    uint64_t checkpoint_ended_at;
    struct import *import;
    struct list exports;

    struct task advance;
    bool changed; /* The owner is to hear of it. */
    bool halted;  /* Failed or stopped: nothing more is started. */
    struct error failure;
    bool failure_told;

    struct store_stats stats;
};

void store_wake(struct store *store);

/* Halts the store for good. Only the first failure is reported. */
void store_fail(struct store *store, const struct error *error);

/* The code of that failure, or 0. */
int store_failure(const struct store *store, struct error *error);

/* Offers a point to a segment's index, and keeps the memory of all indexes bounded. */
void store_note_point(struct store *store, struct segment *segment, struct index_point point);

static inline struct dir_entry segment_entry(const struct segment *segment)
{
    return (struct dir_entry){ENTRY_SEGMENT, segment->number};
}

/* Read-ahead into the page cache would race with direct writes to the same file. */
static inline unsigned segment_read_flags(const struct store *store, const struct segment *segment)
{
    return segment->file >= 0 && store->manifest.durability == DURABILITY_SYNC ? FILE_DIRECT : 0;
}

static inline struct dir_entry checkpoint_entry(const struct store *store)
{
    return (struct dir_entry){ENTRY_CHECKPOINT, store->manifest.checkpoint_number};
}

#endif

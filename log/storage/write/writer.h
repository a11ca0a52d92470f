/* Takes batches from the tail to the segments.
 *
 * DURABILITY_SYNC: each write is direct and durable, and padded to whole blocks so that no block
 * with acknowledged bytes is written twice. DURABILITY_REPLICATED: each write goes to the page
 * cache at once, which is quicker than handing it to a kernel worker, and a sync follows soon. */
#ifndef KEEL_LOG_STORAGE_WRITE_WRITER_H
#define KEEL_LOG_STORAGE_WRITE_WRITER_H

#include "log/storage/format/segment.h"
#include "log/storage/job.h"
#include "log/storage/read/walk.h"
#include "log/storage/write/uncache.h"

/* The second overlaps copying with the disk's work, in bulk loads only. */
enum { WRITES_MAX = 2 };

struct segment_write {
    struct store_job job;
    struct blocks blocks; /* A durable write is direct, so it needs an aligned copy. */
    struct rope rope;     /* Any other goes from where its batches are. */
    struct segment *segment;
    uint64_t offset;
    size_t size;
    uint64_t last; /* Lowered by truncation, so that a late completion counts for nothing (L9). */
    uint64_t started_at;
    bool done;
};

struct writer {
    uint64_t synced, written, taken; /* Positions, each at most the next. */
    size_t backlog_bytes;            /* Of the batches after `written`. */
    size_t waiting_bytes;            /* Of those after `taken`. */

    struct segment_write writes[WRITES_MAX]; /* A ring. */
    unsigned oldest, count;
    uint64_t wrote_at;
    size_t typical_write_bytes;

    /* The generation of the manifest that must be saved before the standby is written to. */
    uint64_t roll_after;
    bool starved; /* Batches are waiting for the standby. */

    struct store_job sync;
    struct segment *sync_segment;
    uint64_t sync_last, sync_started_at;
    uint64_t sync_goal;
    struct timer sync_timer, mark_timer;

    bool spares_cache;
    struct uncache uncache;
};

void writer_init(struct store *store);
void writer_close(struct store *store);

/* Forgets what is under way. All up to `last` counts as synced. */
void writer_reset(struct store *store, uint64_t last);

/* Blocks. Syncs what has been written, and cuts the segments there. A failure halts the store. */
void writer_finish(struct store *store);

void writer_work(struct store *store);

#endif

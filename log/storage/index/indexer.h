/* Gives each segment an index of its records by their tags (log/format/tags.h), in a file beside
 * it.
 *
 * An index only saves reading. So it is never synced, sent or repaired: one that is missing, short
 * or unsound is made again from its segment, and reads do without meanwhile.
 *
 * One indexer follows the head of the log, and normally takes each batch as it is applied. Another
 * works slowly through the older segments: those that trimming, repair or an import has made, and
 * those that the head passed over. */
#ifndef KEEL_LOG_STORAGE_INDEX_INDEXER_H
#define KEEL_LOG_STORAGE_INDEX_INDEXER_H

#include "log/storage/format/segment.h"
#include "log/storage/index/draft.h"
#include "log/storage/job.h"
#include "log/storage/store.h"

struct indexer {
    struct store_job job;
    struct segment *segment; /* Null while it has none. */
    uint64_t from;           /* It takes no segment that ends before this position. */
    struct index_draft draft;
    bool drafting; /* The draft continues the segment's index, and its entries are in log order. */
    struct store_read read;
    bool reading;
    struct timer rest;
    int file;
    struct buffer bytes;
    uint64_t orphan; /* An index to remove once the job is over, or 0. */
};

struct indexers {
    struct indexer head, old;
    uint64_t applied;
    uint64_t layout; /* The store's, when `old` last began at the start. */
    struct record *records;
    size_t record_capacity;
    struct buffer expanded;
    struct compressor compressor;
};

void indexers_init(struct store *store);
void indexers_close(struct store *store);
void indexers_work(struct store *store);

/* For a segment that leaves the table. Its index goes with it. */
void indexers_forget(struct store *store, struct segment *segment);

/* The index, or the segment, has turned out to be unsound. */
void indexers_distrust(struct store *store, struct segment *segment);

/* The whole log has been replaced. */
void indexers_restart(struct store *store);

/* The draft that covers a position of the segment, or null. */
const struct index_draft *indexers_find_draft(const struct store *store,
                                              const struct segment *segment, uint64_t position);

static inline struct dir_entry index_entry_of(const struct segment *segment)
{
    return (struct dir_entry){ENTRY_INDEX, segment->number};
}

#endif

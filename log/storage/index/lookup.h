/* Finds in the indexes where the records with some tags are. A reader comes back for more many
 * times, so the latest answers are kept. */
#ifndef KEEL_LOG_STORAGE_INDEX_LOOKUP_H
#define KEEL_LOG_STORAGE_INDEX_LOOKUP_H

#include "log/storage/format/index_file.h"
#include "log/storage/format/segment.h"
#include "log/storage/job.h"
#include "log/storage/store.h"

enum { SELECTIONS_MAX = 32 };

/* All that one chunk has for some tags. */
struct selection {
    uint64_t segment; /* Its number, or 0. */
    uint64_t distrusted;
    struct index_chunk chunk;
    struct tags tags;
    struct index_entries entries; /* In the order of their first positions. */
    uint64_t used;                /* Counts the uses of all. */
};

struct lookup {
    struct selection kept[SELECTIONS_MAX];
    uint64_t uses;

    /* One is read at a time. */
    struct store_job job;
    struct selection loading;
    int file;
    struct buffer header, page_bytes;
    struct index_pages pages;
    struct list waiting; /* Reads, which then go back to the fetcher. */
};

void lookup_init(struct store *store);
void lookup_close(struct store *store);

/* For a read with tags, at a position of the segment. Returns 0 and sets `found`, which is valid
 * until the next call or turn; -ENOENT if no index covers the position; or -EINPROGRESS if the read
 * has been put aside until the index is read. */
int lookup_select(struct store *store, struct store_read *read, const struct segment *segment,
                  uint64_t position, const struct selection **found);

#endif

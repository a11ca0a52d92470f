/* Drops a finished segment from the page cache. The followers all do that at the same moment, and a
 * whole segment would take each a core for milliseconds, so it goes a slice at a time.
 *
 * Without this, the row `port-replicated-produce-1KiB` of `bench/run kafka` loses about a fifth. */
#ifndef KEEL_LOG_STORAGE_WRITE_UNCACHE_H
#define KEEL_LOG_STORAGE_WRITE_UNCACHE_H

#include "log/storage/format/segment.h"
#include "log/storage/job.h"

/* The largest folio, with pages of 4 KiB. The kernel keeps one that a slice covers only in part. */
enum { UNCACHE_SLICE_BYTES = 2 * MIB };

struct uncache {
    struct store_job job;
    int file; /* -1 while it has no work. */
    uint64_t end;
};

void uncache_init(struct uncache *uncache, struct store *store);
void uncache_close(struct uncache *uncache);

/* Takes the segment's open file over, unless it is still busy with another's. */
void uncache_offer(struct uncache *uncache, struct segment *segment);

#endif

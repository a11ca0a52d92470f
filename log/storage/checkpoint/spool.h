/* Writes a file from start to end in the background: a checkpoint, or a segment of kept records.
 * Each write is durable, which paces them and leaves no large sync to hold up the log. */
#ifndef KEEL_LOG_STORAGE_CHECKPOINT_SPOOL_H
#define KEEL_LOG_STORAGE_CHECKPOINT_SPOOL_H

#include "log/format/batch.h"
#include "log/storage/format/segment.h"
#include "log/storage/job.h"

struct spool {
    struct store_job job;
    struct dir_entry entry;
    int file;
    struct buffer output; /* The owner appends to this. */
    struct buffer writing;
    uint64_t offset; /* In the file, of `output`. */
    bool ending;     /* The owner sets this after its last byte. */
    bool durable;    /* The whole file is, and its name. */
    bool abandoned;  /* The disk was full. Output is dropped. */

    struct segment *segment; /* What a spool of ENTRY_SEGMENT holds so far. */
};

struct spool *spool_open(struct store *store, enum entry_kind kind);

/* The file becomes obsolete. May block for one write. Does nothing with null. */
void spool_discard(struct spool *spool);

/* Releases a spool that is durable. Its file and its segment, if any, are the caller's to list. */
void spool_keep(struct spool *spool);

/* For a spool of ENTRY_SEGMENT. Batches come in order, with or without gaps. */
void spool_add_batch(struct spool *spool, const struct batch *batch);

static inline uint64_t spool_bytes(const struct spool *spool)
{
    return spool->offset + spool->output.size;
}

/* Whether the owner should wait before it appends more. */
bool spool_congested(const struct spool *spool);

/* The owner calls this from its own `work`. */
void spool_work(struct spool *spool);

#endif

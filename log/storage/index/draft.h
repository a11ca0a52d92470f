/* The chunk of an index that is being made, in memory. */
#ifndef KEEL_LOG_STORAGE_INDEX_DRAFT_H
#define KEEL_LOG_STORAGE_INDEX_DRAFT_H

#include "log/storage/format/index_file.h"

enum { DRAFT_RECENT_TAGS = 256 };

/* All zeros is a draft that has not begun. */
struct index_draft {
    struct index_chunk chunk; /* Its `last` is before its `first` until a batch is added. */
    struct index_entries entries;
    size_t batch_start;                 /* The first entry that the present batch has added. */
    uint32_t recent[DRAFT_RECENT_TAGS]; /* Perhaps the latest entry of a tag, by its low bits. */
    struct tags tags;
};

void draft_begin(struct index_draft *draft, uint64_t first, uint64_t offset);
void draft_free(struct index_draft *draft);

/* Adds a batch whose frame is at `offset` of the segment. `records` are all of its records. */
void draft_add(struct index_draft *draft, const struct tagger *tagger, const struct batch *batch,
               uint64_t offset, const struct record *records);

bool draft_is_full(const struct index_draft *draft);

#endif

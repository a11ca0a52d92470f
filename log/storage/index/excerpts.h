/* Turns the entries that a lookup has found into one read of their segment, and its bytes into
 * batches. */
#ifndef KEEL_LOG_STORAGE_INDEX_EXCERPTS_H
#define KEEL_LOG_STORAGE_INDEX_EXCERPTS_H

#include "log/storage/format/index_file.h"
#include "log/storage/read/walk.h"

/* The index of the first entry that reaches the position, or their count. */
size_t excerpts_find(const struct index_entries *entries, uint64_t position);

/* Whether it is worth a read of its own. */
bool excerpt_is_large(const struct index_entry *entry);

/* Whether those from `first` on lie so thick that reading straight through is better. `end` is the
 * offset up to which they are all that there are. */
bool excerpts_are_dense(const struct index_entries *entries, size_t first, uint64_t end);

struct file_range {
    uint64_t offset, size;
};

/* Replaces `chosen` with the entry at `first` and those that follow closely, up to the position
 * `last`. Returns what must be read for them. */
struct file_range excerpts_choose(const struct index_entries *entries, size_t first, uint64_t last,
                                  struct index_entries *chosen);

/* Takes the entry's next batch from a window that holds it, and shortens the entry. The batch of an
 * excerpt has only its records, and no header among its bytes. False if it is not sound. */
bool excerpts_take(struct walk *walk, struct index_entry *entry, struct batch *batch);

#endif

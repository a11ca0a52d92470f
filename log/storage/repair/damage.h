/* The list of a store's holes, and the reads that wait for them to be mended. Nothing of it is
 * stored: after a start, recovery and the scrub find the holes again. */
#ifndef KEEL_LOG_STORAGE_REPAIR_DAMAGE_H
#define KEEL_LOG_STORAGE_REPAIR_DAMAGE_H

#include "log/storage/format/segment.h"
#include "log/storage/repair/repair.h"

struct damage {
    struct store_hole *holes;
    size_t count, capacity;
    uint64_t layout; /* The store's, when the holes were last held against its segments. */
    struct list waiting;
    struct error checkpoint; /* Code 0 while that file is sound. */
    uint64_t vouched;        /* The highest mark, if the store opened with a torn hole, or NEVER. */
};

void damage_init(struct store *store);
void damage_close(struct store *store);
void damage_work(struct store *store);

/* Adds a hole of this segment, or widens those that it touches. */
void damage_note(struct store *store, struct segment *segment, struct store_hole hole);

/* No mark may go beyond this, or the next start would take a torn hole for certain damage. */
uint64_t damage_mark_max(const struct store *store);

/* Null if the table no longer has the segment of that number. */
struct segment *damage_find_segment(const struct store *store, uint64_t number, size_t *index);

/* A checkpoint at `position` begins, names what it keeps, and takes effect. */
void damage_count_needs(struct store *store, uint64_t position);
void damage_note_need(struct store *store, uint64_t first, uint64_t last);
void damage_settle_needs(struct store *store);

#endif

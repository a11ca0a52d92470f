/* The positions of members' data that is in the log but took no effect: resends, gaps, and what
 * came after a fence. Readers must not see them. Pure; all zeros is an empty set. */
#ifndef KEEL_LOG_SERVICE_SKIPPED_H
#define KEEL_LOG_SERVICE_SKIPPED_H

#include "engine/base/base.h"

struct skipped_run {
    uint64_t first, last;
};

struct skipped_set {
    struct skipped_run *runs; /* Ascending. */
    size_t count, capacity;
    uint64_t forgotten; /* At or below this position, the set no longer knows. */
};

void skipped_free(struct skipped_set *skipped);

/* The highest position that was ever added, or 0. */
uint64_t skipped_last(const struct skipped_set *skipped);

/* The run must lie above skipped_last(). */
void skipped_add(struct skipped_set *skipped, struct skipped_run run);

bool skipped_contains(const struct skipped_set *skipped, uint64_t position);

/* Forgets the runs that lie wholly below `position`. */
void skipped_forget(struct skipped_set *skipped, uint64_t position);

#endif

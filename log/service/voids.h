/* The positions of members' data that is in the log but took no effect: resends, gaps, and what
 * came after a fence. Readers must not see them. Pure; all zeros is an empty set. */
#ifndef KEEL_LOG_SERVICE_VOIDS_H
#define KEEL_LOG_SERVICE_VOIDS_H

#include "engine/base/base.h"

struct void_run {
    uint64_t first, last;
};

struct voids {
    struct void_run *runs; /* Ascending. */
    size_t count, capacity;
    uint64_t forgotten; /* At or below this position, the set no longer knows. */
};

void voids_free(struct voids *voids);

/* The highest position that was ever added, or 0. */
uint64_t voids_last(const struct voids *voids);

/* The run must lie above voids_last(). */
void voids_add(struct voids *voids, struct void_run run);

bool voids_contain(const struct voids *voids, uint64_t position);

/* Forgets the runs that lie wholly below `position`. */
void voids_forget(struct voids *voids, uint64_t position);

#endif

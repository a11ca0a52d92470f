/* Keeps one partition of a read from waiting for another's backlog.
 *
 * Parts that are close to each other in the log form a cohort, which one scan serves, oldest
 * records first. The cohorts take turns, and each leaves the later ones their share of the read's
 * bytes. A first batch may be larger than a share, so a random cohort goes first. */
#ifndef KEEL_RUNTIME_NODE_BROKER_COHORTS_H
#define KEEL_RUNTIME_NODE_BROKER_COHORTS_H

#include "engine/base/base.h"

struct cohort_member {
    struct read_part *part;
    uint64_t distance; /* Where it is in the log, as a span's `log_distance`. */
    bool alone;        /* It is in a pack, which has nothing for the others. */
    size_t claim;      /* The most bytes that it could use, and then those that are kept for it. */
    bool leads;        /* It is the first of its cohort. */
};

/* All zeros is empty. */
struct cohorts {
    struct cohort_member *members;
    size_t count, capacity;
    size_t first, end; /* The present cohort. */
    size_t claimed;    /* By those after it. */
};

void cohorts_add(struct cohorts *cohorts, struct cohort_member member);

/* Members that are within `width` of each other may go together. It may leave some out, if they are
 * scattered. */
void cohorts_form(struct cohorts *cohorts, uint64_t width, size_t bytes_max, uint64_t random);

/* Moves on to the next cohort, or the first. False if there is none. */
bool cohorts_advance(struct cohorts *cohorts);
void cohorts_free(struct cohorts *cohorts);

#endif

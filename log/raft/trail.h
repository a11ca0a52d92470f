/* All that Raft knows of the log's entries: the term of each, held as runs. */
#ifndef KEEL_LOG_RAFT_TRAIL_H
#define KEEL_LOG_RAFT_TRAIL_H

#include "engine/base/base.h"

struct trail_run {
    uint64_t last, term;
};

/* The entries after `base`, up to `last`. Of `base` itself only the term is known. */
struct trail {
    uint64_t base, last;
    struct trail_run *runs; /* Ascending. The first holds `base`. */
    size_t count, capacity;
};

/* Starts a zeroed trail, or empties one. An empty log has base 0 in term 0. */
void trail_reset(struct trail *trail, uint64_t base, uint64_t term);
void trail_free(struct trail *trail);

void trail_append(struct trail *trail, uint64_t last, uint64_t term);
void trail_truncate(struct trail *trail, uint64_t last);
void trail_trim(struct trail *trail, uint64_t base);

/* The run that holds a position from `base` to `last`. */
struct trail_run trail_run(const struct trail *trail, uint64_t position);

static inline uint64_t trail_term(const struct trail *trail, uint64_t position)
{
    return trail_run(trail, position).term;
}

static inline uint64_t trail_last_term(const struct trail *trail)
{
    return trail->runs[trail->count - 1].term;
}

static inline bool trail_has(const struct trail *trail, uint64_t position, uint64_t term)
{
    return position >= trail->base && position <= trail->last &&
           trail_term(trail, position) == term;
}

/* The last place where this log could agree with one whose entry at `position` has `term`: the
 * highest position up to there with no higher term. 0 if that is below `base`. */
uint64_t trail_meeting_point(const struct trail *trail, uint64_t position, uint64_t term);

#endif

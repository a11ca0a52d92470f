/* All that Raft knows of the log's entries: the term of each, held as runs. */
#ifndef KEEL_LOG_RAFT_TERM_MAP_H
#define KEEL_LOG_RAFT_TERM_MAP_H

#include "log/format/terms.h"

struct term_map_run {
    uint64_t last, term;
};

/* The entries after `base`, up to `last`. Of `base` itself only the term is known. */
struct term_map {
    uint64_t base, last;
    struct terms terms;
};

/* Starts a zeroed term map, or empties one. An empty log has base 0 in term 0. */
void term_map_reset(struct term_map *term_map, uint64_t base, uint64_t term);
void term_map_free(struct term_map *term_map);

void term_map_append(struct term_map *term_map, uint64_t last, uint64_t term);
void term_map_truncate(struct term_map *term_map, uint64_t last);
void term_map_trim(struct term_map *term_map, uint64_t base);

/* The run that holds a position from `base` to `last`. */
struct term_map_run term_map_run(const struct term_map *term_map, uint64_t position);

static inline uint64_t term_map_term(const struct term_map *term_map, uint64_t position)
{
    return term_map_run(term_map, position).term;
}

static inline uint64_t term_map_last_term(const struct term_map *term_map)
{
    return term_map->terms.runs[term_map->terms.count - 1].term;
}

static inline bool term_map_has(const struct term_map *term_map, uint64_t position, uint64_t term)
{
    return position >= term_map->base && position <= term_map->last &&
           term_map_term(term_map, position) == term;
}

/* The last place where this log could agree with one whose entry at `position` has `term`: the
 * highest position up to there with no higher term. 0 if that is below `base`. */
uint64_t term_map_meeting_point(const struct term_map *term_map, uint64_t position, uint64_t term);

#endif

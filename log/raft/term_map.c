#include "log/raft/term_map.h"

void term_map_reset(struct term_map *term_map, uint64_t base, uint64_t term)
{
    term_map->base = term_map->last = base;
    term_map->terms.count = 0;
    terms_note(&term_map->terms, base, term);
}

void term_map_free(struct term_map *term_map)
{
    terms_free(&term_map->terms);
}

void term_map_append(struct term_map *term_map, uint64_t last, uint64_t term)
{
    CHECK(last > term_map->last && term >= term_map_last_term(term_map));
    terms_note(&term_map->terms, term_map->last + 1, term);
    term_map->last = last;
}

void term_map_truncate(struct term_map *term_map, uint64_t last)
{
    CHECK(last <= term_map->last);
    terms_drop_after(&term_map->terms, last);
    term_map->last = last;
}

void term_map_trim(struct term_map *term_map, uint64_t base)
{
    CHECK(base <= term_map->last);
    terms_drop_before(&term_map->terms, base);
    term_map->base = base;
}

static struct term_map_run run_at(const struct term_map *term_map, size_t index)
{
    const struct term_run *run = &term_map->terms.runs[index];
    const bool newest = index == term_map->terms.count - 1;
    return (struct term_map_run){newest ? term_map->last : run[1].first - 1, run->term};
}

struct term_map_run term_map_run(const struct term_map *term_map, uint64_t position)
{
    CHECK(position <= term_map->last);
    return run_at(term_map, terms_index(&term_map->terms, position));
}

uint64_t term_map_meeting_point(const struct term_map *term_map, uint64_t position, uint64_t term)
{
    if (position < term_map->base)
        return 0;
    for (size_t run = term_map->terms.count; run-- > 0;)
        if (term_map->terms.runs[run].term <= term)
            return min_u64(position, run_at(term_map, run).last);
    return 0;
}

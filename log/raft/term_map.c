#include "log/raft/term_map.h"

#include <stdlib.h>
#include <string.h>

static void add_run(struct term_map *term_map, uint64_t last, uint64_t term)
{
    term_map->runs =
        must_grow(term_map->runs, &term_map->capacity, term_map->count + 1, sizeof *term_map->runs);
    term_map->runs[term_map->count++] = (struct term_map_run){.last = last, .term = term};
    term_map->last = last;
}

/* From the end, where nearly every question is. */
static size_t run_of(const struct term_map *term_map, uint64_t position)
{
    CHECK(position >= term_map->base && position <= term_map->last);
    size_t run = term_map->count - 1;
    while (run > 0 && term_map->runs[run - 1].last >= position)
        run--;
    return run;
}

void term_map_reset(struct term_map *term_map, uint64_t base, uint64_t term)
{
    term_map->base = base;
    term_map->count = 0;
    add_run(term_map, base, term);
}

void term_map_free(struct term_map *term_map)
{
    free(term_map->runs);
    *term_map = (struct term_map){0};
}

void term_map_append(struct term_map *term_map, uint64_t last, uint64_t term)
{
    CHECK(last > term_map->last && term >= term_map_last_term(term_map));
    if (term == term_map_last_term(term_map))
        term_map->count--;
    add_run(term_map, last, term);
}

void term_map_truncate(struct term_map *term_map, uint64_t last)
{
    term_map->count = run_of(term_map, last) + 1;
    term_map->last = term_map->runs[term_map->count - 1].last = last;
}

void term_map_trim(struct term_map *term_map, uint64_t base)
{
    const size_t gone = run_of(term_map, base);
    term_map->count -= gone;
    memmove(term_map->runs, term_map->runs + gone, term_map->count * sizeof *term_map->runs);
    term_map->base = base;
}

struct term_map_run term_map_run(const struct term_map *term_map, uint64_t position)
{
    return term_map->runs[run_of(term_map, position)];
}

uint64_t term_map_meeting_point(const struct term_map *term_map, uint64_t position, uint64_t term)
{
    if (position < term_map->base)
        return 0;
    for (size_t run = term_map->count; run-- > 0;)
        if (term_map->runs[run].term <= term)
            return min_u64(position, term_map->runs[run].last);
    return 0;
}

#include "log/raft/trail.h"

#include <stdlib.h>
#include <string.h>

static void add_run(struct trail *trail, uint64_t last, uint64_t term)
{
    trail->runs = must_grow(trail->runs, &trail->capacity, trail->count + 1, sizeof *trail->runs);
    trail->runs[trail->count++] = (struct trail_run){.last = last, .term = term};
    trail->last = last;
}

/* From the end, where nearly every question is. */
static size_t run_of(const struct trail *trail, uint64_t position)
{
    CHECK(position >= trail->base && position <= trail->last);
    size_t run = trail->count - 1;
    while (run > 0 && trail->runs[run - 1].last >= position)
        run--;
    return run;
}

void trail_reset(struct trail *trail, uint64_t base, uint64_t term)
{
    trail->base = base;
    trail->count = 0;
    add_run(trail, base, term);
}

void trail_free(struct trail *trail)
{
    free(trail->runs);
    *trail = (struct trail){0};
}

void trail_append(struct trail *trail, uint64_t last, uint64_t term)
{
    CHECK(last > trail->last && term >= trail_last_term(trail));
    if (term == trail_last_term(trail))
        trail->count--;
    add_run(trail, last, term);
}

void trail_truncate(struct trail *trail, uint64_t last)
{
    trail->count = run_of(trail, last) + 1;
    trail->last = trail->runs[trail->count - 1].last = last;
}

void trail_trim(struct trail *trail, uint64_t base)
{
    const size_t gone = run_of(trail, base);
    trail->count -= gone;
    memmove(trail->runs, trail->runs + gone, trail->count * sizeof *trail->runs);
    trail->base = base;
}

struct trail_run trail_run(const struct trail *trail, uint64_t position)
{
    return trail->runs[run_of(trail, position)];
}

uint64_t trail_meeting_point(const struct trail *trail, uint64_t position, uint64_t term)
{
    if (position < trail->base)
        return 0;
    for (size_t run = trail->count; run-- > 0;)
        if (trail->runs[run].term <= term)
            return min_u64(position, trail->runs[run].last);
    return 0;
}

#include "runtime/node/broker/cohorts.h"

#include <stdlib.h>

enum { COHORTS_MAX = 16 }; /* Each costs a scan. */

void cohorts_add(struct cohorts *cohorts, struct cohort_member member)
{
    cohorts->members =
        must_grow(cohorts->members, &cohorts->capacity, cohorts->count + 1, sizeof member);
    cohorts->members[cohorts->count++] = member;
}

static int by_distance(const void *left, const void *right)
{
    const struct cohort_member *a = left, *b = right;
    if (a->distance != b->distance)
        return a->distance < b->distance ? -1 : 1;
    return (a->part > b->part) - (a->part < b->part);
}

/* Returns the number of cohorts. */
static size_t mark_leaders(struct cohorts *cohorts, uint64_t width)
{
    const struct cohort_member *leader = NULL;
    size_t count = 0;
    for (size_t i = 0; i < cohorts->count; i++) {
        struct cohort_member *member = &cohorts->members[i];
        member->leads = !leader || leader->alone || member->alone ||
                        member->distance - leader->distance > width;
        leader = member->leads ? member : leader;
        count += member->leads;
    }
    return count;
}

/* Begins with the cohort of that rank. The newest always has a place, since a consumer that is up
 * to date would notice a delay. */
static void rotate(struct cohorts *cohorts, size_t rank)
{
    const struct cohort_member *sorted = cohorts->members;
    size_t start = 0, newest = 0;
    for (size_t i = 0, met = 0; i < cohorts->count; i++) {
        newest = sorted[i].leads ? i : newest;
        start = sorted[i].leads && met++ == rank ? i : start;
    }
    struct cohort_member *rotated = must_realloc(NULL, cohorts->count, sizeof *rotated);
    size_t count = 0;
    for (size_t i = 0, turns = 0; i < cohorts->count; i++) {
        const size_t at = (start + i) % cohorts->count;
        turns += sorted[at].leads;
        if (turns < COHORTS_MAX || at >= newest)
            rotated[count++] = sorted[at];
    }
    free(cohorts->members);
    *cohorts = (struct cohorts){rotated, count, .capacity = count};
}

void cohorts_form(struct cohorts *cohorts, uint64_t width, size_t bytes_max, uint64_t random)
{
    if (cohorts->count > 1)
        qsort(cohorts->members, cohorts->count, sizeof *cohorts->members, by_distance);
    const size_t count = mark_leaders(cohorts, width);
    if (count > 1)
        rotate(cohorts, random % count);
    for (size_t i = 0; i < cohorts->count; i++) {
        struct cohort_member *member = &cohorts->members[i];
        member->claim = min_u64(member->claim, bytes_max / cohorts->count);
        cohorts->claimed += member->claim;
    }
}

bool cohorts_advance(struct cohorts *cohorts)
{
    cohorts->first = cohorts->end;
    while (cohorts->end < cohorts->count &&
           (cohorts->end == cohorts->first || !cohorts->members[cohorts->end].leads))
        cohorts->claimed -= cohorts->members[cohorts->end++].claim;
    return cohorts->first < cohorts->end;
}

void cohorts_free(struct cohorts *cohorts)
{
    free(cohorts->members);
    *cohorts = (struct cohorts){0};
}

#include "log/format/terms.h"

#include <stdlib.h>
#include <string.h>

void terms_free(struct terms *terms)
{
    free(terms->runs);
    *terms = (struct terms){0};
}

void terms_note(struct terms *terms, uint64_t position, uint64_t term)
{
    if (terms->count > 0 && terms->runs[terms->count - 1].term == term)
        return;
    terms->runs = must_grow(terms->runs, &terms->capacity, terms->count + 1, sizeof *terms->runs);
    terms->runs[terms->count++] = (struct term_run){.first = position, .term = term};
}

size_t terms_index(const struct terms *terms, uint64_t position)
{
    CHECK(terms->count > 0 && terms->runs[0].first <= position);
    size_t low = 0;
    size_t high = terms->count;
    while (high - low > 1) {
        const size_t middle = low + (high - low) / 2;
        if (terms->runs[middle].first <= position)
            low = middle;
        else
            high = middle;
    }
    return low;
}

struct term_run terms_find(const struct terms *terms, uint64_t position)
{
    return terms->runs[terms_index(terms, position)];
}

void terms_drop_after(struct terms *terms, uint64_t position)
{
    terms->count = terms_index(terms, position) + 1;
}

void terms_drop_before(struct terms *terms, uint64_t position)
{
    const size_t index = terms_index(terms, position);
    terms->count -= index;
    memmove(terms->runs, terms->runs + index, terms->count * sizeof *terms->runs);
    terms->runs[0].first = position;
}

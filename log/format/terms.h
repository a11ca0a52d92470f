/* The term of every position, as runs. The last run has no end. */
#ifndef KEEL_LOG_FORMAT_TERMS_H
#define KEEL_LOG_FORMAT_TERMS_H

#include "engine/base/base.h"

struct term_run {
    uint64_t first, term;
};

/* All zeros holds no run. */
struct terms {
    struct term_run *runs;
    size_t count, capacity;
};

void terms_free(struct terms *terms);

/* `position` is above that of every run so far. */
void terms_note(struct terms *terms, uint64_t position, uint64_t term);

/* Each of these needs a run at or before `position`. */
size_t terms_index(const struct terms *terms, uint64_t position);
struct term_run terms_find(const struct terms *terms, uint64_t position);
void terms_drop_after(struct terms *terms, uint64_t position);
void terms_drop_before(struct terms *terms, uint64_t position);

#endif

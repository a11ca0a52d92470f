/* A directory for one test. */
#ifndef KEEL_TESTS_SCRATCH_H
#define KEEL_TESTS_SCRATCH_H

#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/base.h"

static inline char *scratch_make(void)
{
    const char *parent = getenv("TMPDIR");
    char *directory = must_format("%s/keel-test-XXXXXX", parent ? parent : "/tmp");
    CHECK(mkdtemp(directory));
    return directory;
}

static inline int scratch_remove_entry(const char *path, const struct stat *status, int kind,
                                       struct FTW *walk)
{
    return remove(path);
}

/* With all that is in it. Frees the name too. */
static inline void scratch_remove(char *directory)
{
    CHECK(nftw(directory, scratch_remove_entry, 8, FTW_DEPTH | FTW_PHYS) == 0);
    free(directory);
}

#endif

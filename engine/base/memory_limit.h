/* How much memory this process may use. */
#ifndef KEEL_ENGINE_BASE_MEMORY_LIMIT_H
#define KEEL_ENGINE_BASE_MEMORY_LIMIT_H

#include "engine/base/base.h"

/* The least of the machine's memory, its control groups' limits and its resource limits. */
uint64_t memory_limit(void);

/* The least limit of the groups that the file `membership` lists, as /proc/self/cgroup does, and of
 * their ancestors under `root`. UINT64_MAX if there is none. */
uint64_t memory_limit_of_cgroups(const char *membership, const char *root);

#endif

#include "engine/base/memory_limit.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

/* A file that is missing, or that says "max", sets no limit. */
static uint64_t read_limit(const char *directory, const char *name)
{
    char *path = must_format("%s/%s", directory, name);
    FILE *file = fopen(path, "re");
    free(path);
    if (!file)
        return UINT64_MAX;
    char text[32];
    const uint64_t limit = fgets(text, sizeof text, file) ? strtoull(text, NULL, 10) : 0;
    (void)fclose(file);
    return limit ? limit : UINT64_MAX;
}

/* A container may see its own group at the top, under a path that names the host's. So the walk
 * passes over the directories that do not exist. */
static uint64_t limit_of_ancestors(const char *top, const char *group)
{
    static const char *const names[] = {"memory.max", "memory.high", "memory.limit_in_bytes"};
    uint64_t limit = UINT64_MAX;
    char *directory = must_format("%s%s/", top, group);
    for (char *slash; (slash = strrchr(directory + strlen(top), '/'));) {
        *slash = '\0';
        for (size_t i = 0; i < COUNT_OF(names); i++)
            limit = min_u64(limit, read_limit(directory, names[i]));
    }
    free(directory);
    return limit;
}

/* A line is ID:CONTROLLERS:PATH. The unified hierarchy lists no controllers, and one of version 1
 * is mounted under the names of its own. */
static uint64_t limit_of_line(char *line, const char *root)
{
    line[strcspn(line, "\n")] = '\0';
    strsep(&line, ":");
    const char *controllers = strsep(&line, ":");
    if (!line || (*controllers && !strstr(controllers, "memory")))
        return UINT64_MAX;
    char *top = must_format("%s/%s", root, controllers);
    const uint64_t limit = limit_of_ancestors(top, line);
    free(top);
    return limit;
}

uint64_t memory_limit_of_cgroups(const char *membership, const char *root)
{
    uint64_t limit = UINT64_MAX;
    FILE *file = fopen(membership, "re");
    if (!file)
        return limit;
    char *line = NULL;
    for (size_t capacity = 0; getline(&line, &capacity, file) > 0;)
        limit = min_u64(limit, limit_of_line(line, root));
    free(line);
    (void)fclose(file);
    return limit;
}

static uint64_t resource_limit(int resource)
{
    struct rlimit limit;
    return getrlimit(resource, &limit) == 0 ? limit.rlim_cur : UINT64_MAX;
}

uint64_t memory_limit(void)
{
    const uint64_t machine = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    const uint64_t groups = memory_limit_of_cgroups("/proc/self/cgroup", "/sys/fs/cgroup");
    return min_u64(min_u64(machine, groups),
                   min_u64(resource_limit(RLIMIT_DATA), resource_limit(RLIMIT_AS)));
}

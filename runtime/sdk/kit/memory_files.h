/* Files that are kept in memory, and never fail. */
#ifndef KEEL_RUNTIME_SDK_KIT_MEMORY_FILES_H
#define KEEL_RUNTIME_SDK_KIT_MEMORY_FILES_H

#include "engine/io/file.h"

/* All zeros has no files. Directories are implied by the paths. */
struct memory_files {
    struct memory_file *at; /* By descriptor, which all who open a file share. */
    size_t count, capacity;
};

/* As file_execute(). */
int64_t memory_files_execute(struct memory_files *files, const struct file_op *op);

void memory_files_free(struct memory_files *files);

#endif

/* When a node's process keeps the memory that it frees, and when it returns it to the kernel. */
#ifndef KEEL_TOOLS_CLI_CLUSTER_ALLOCATOR_H
#define KEEL_TOOLS_CLI_CLUSTER_ALLOCATOR_H

#include "engine/io/loop.h"

/* Zero it. Stop its timer before closing the loop. */
struct allocator {
    uint64_t peak;      /* The most that the node has used since memory was last returned. */
    uint64_t step_peak; /* The same, since the last step of a long fall. */
    struct timer trim;
};

void allocator_configure(void);

/* Call it with what the node uses of its budget, whenever that may have changed. */
void allocator_observe(struct allocator *allocator, struct loop *loop, uint64_t used);

#endif

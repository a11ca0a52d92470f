#include "tools/cli/cluster/allocator.h"

#include <malloc.h>

/* What was removed is freed in slices, which have ended by then. */
#define TRIM_DELAY (2 * SECOND)
#define TRIM_BYTES_LEAST (16 * MIB)

/* Buffers of a megabyte or so come and go with every large request. By default the allocator may
 * return each to the kernel, and faulting it in again costs more than all else that is done to it.
 */
void allocator_configure(void)
{
#ifdef M_TRIM_THRESHOLD
    (void)mallopt(M_MMAP_THRESHOLD, 8 * MIB);
    (void)mallopt(M_TRIM_THRESHOLD, 32 * MIB);
#endif
}

/* By itself, the allocator returns only the end of its heap. */
static void trim(struct timer *timer)
{
    CONTAINER_OF(timer, struct allocator, trim)->peak = 0;
#ifdef M_TRIM_THRESHOLD
    (void)malloc_trim(0);
#endif
}

void allocator_observe(struct allocator *allocator, struct loop *loop, uint64_t used)
{
    allocator->peak = max_u64(allocator->peak, used);
    const bool fallen = allocator->peak - used >= max_u64(allocator->peak / 2, TRIM_BYTES_LEAST);
    if (fallen == timer_running(&allocator->trim))
        return;
    allocator->trim.fire = trim;
    if (fallen)
        timer_start(loop, &allocator->trim, loop_now(loop) + TRIM_DELAY);
    else
        timer_stop(loop, &allocator->trim); /* The memory is in use again. */
}

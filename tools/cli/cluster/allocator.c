#include "tools/cli/cluster/allocator.h"

#include <malloc.h>

/* What was removed is freed in slices, which have ended by then. */
#define TRIM_DELAY (2 * SECOND)
#define TRIM_BYTES_LEAST (16 * MIB)

/* Returning hundreds of megabytes at once would stall the loop for a quarter of a second. */
#define TRIM_STEP_BYTES (64 * MIB)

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
static void return_free_pages(void)
{
#ifdef M_TRIM_THRESHOLD
    (void)malloc_trim(0);
#endif
}

static void trim(struct timer *timer)
{
    CONTAINER_OF(timer, struct allocator, trim)->peak = 0;
    return_free_pages();
}

void allocator_observe(struct allocator *allocator, struct loop *loop, uint64_t used)
{
    allocator->step_peak = max_u64(allocator->step_peak, used);
    if (allocator->step_peak - used >= TRIM_STEP_BYTES) {
        allocator->step_peak = used;
        return_free_pages();
    }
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

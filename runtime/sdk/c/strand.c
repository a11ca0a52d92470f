/* The scheduler's fibers: a pool of them, and their side of a loan. */
#include "runtime/sdk/c/scheduler_internal.h"

#include <stdlib.h>

#include "engine/base/report.h"
#include "runtime/sdk/c/fiber.h"

/* Fibers that a whole interval did not need are unmapped, down to a few. */
#define TRIM_INTERVAL (5 * SECOND)
enum { SPARE_FIBERS_KEPT = 64 };

/* Each stage of a call takes all that has come, so a backlog would go round as one lump, with one
 * process at work and the others waiting. Sending results in slices breaks it up. */
enum { FIBERS_PER_TURN = 256 };

/* A fiber, and the work that it is doing. */
struct strand {
    struct fiber fiber;
    struct scheduler *scheduler;
    struct work *work;  /* Null once that has returned. */
    struct work resume; /* Its place among the ready, or the spare. */
    struct errand move; /* Brings it to the holder's thread. */
    uint64_t loan;
    bool stranded; /* It was suspended on a thread that has lost the loop. */
    bool method;   /* As its work, which may be freed before it returns. */
    struct error error;
};

static _Thread_local struct strand *running_strand;
static _Thread_local struct error thread_error;

/* Never inlined, so that no caller keeps a thread-local's address across a change of threads. */
__attribute__((noinline)) static struct strand *current_strand(void)
{
    __asm__ volatile("");
    return running_strand;
}

struct error *scheduler_error(void)
{
    struct strand *strand = current_strand();
    return strand ? &strand->error : &thread_error;
}

bool scheduler_on_fiber(const struct scheduler *scheduler)
{
    const struct strand *strand = current_strand();
    return strand && strand->scheduler == scheduler;
}

void scheduler_spawn(struct scheduler *scheduler, struct work *work)
{
    list_append(&scheduler->ready, &work->link);
    scheduler_hurry(scheduler);
}

const struct work *scheduler_next_ready(const struct scheduler *scheduler, const struct work *work)
{
    const struct list *link = work ? work->link.next : scheduler->ready.next;
    return link == &scheduler->ready ? NULL : CONTAINER_OF(link, struct work, link);
}

static void strand_body(struct fiber *fiber)
{
    struct strand *strand = CONTAINER_OF(fiber, struct strand, fiber);
    for (;;) {
        strand->error.code = 0;
        strand->error.message[0] = '\0';
        strand->work->run(strand->work, strand);
        strand->work = NULL;
        fiber_suspend(fiber);
    }
}

static void strand_moved(struct errand *errand)
{
    struct strand *strand = CONTAINER_OF(errand, struct strand, move);
    scheduler_spawn(strand->scheduler, &strand->resume);
}

static struct strand *pop_spare(struct scheduler *scheduler)
{
    scheduler->spare_count--;
    scheduler->spare_unused = min_u64(scheduler->spare_unused, scheduler->spare_count);
    return CONTAINER_OF(list_pop(&scheduler->spare), struct strand, resume.link);
}

static void trim_spares(struct scheduler *scheduler, size_t count)
{
    while (scheduler->spare_count > count) {
        struct strand *strand = pop_spare(scheduler);
        fiber_destroy(&strand->fiber);
        free(strand);
    }
}

static void plan_trim(struct scheduler *scheduler)
{
    if (scheduler->spare_count <= SPARE_FIBERS_KEPT || timer_running(&scheduler->trim_timer))
        return;
    scheduler->spare_unused = scheduler->spare_count;
    timer_start(scheduler->loop, &scheduler->trim_timer, loop_now(scheduler->loop) + TRIM_INTERVAL);
}

static void trim_timer_fired(struct timer *timer)
{
    struct scheduler *scheduler = CONTAINER_OF(timer, struct scheduler, trim_timer);
    trim_spares(scheduler,
                max_u64(scheduler->spare_count - scheduler->spare_unused, SPARE_FIBERS_KEPT));
    plan_trim(scheduler);
}

static struct strand *new_strand(struct scheduler *scheduler)
{
    struct strand *strand = NEW(struct strand);
    if (fiber_create(&strand->fiber, scheduler->options.stack_bytes, strand_body) < 0) {
        free(strand);
        if (scheduler->busy_count)
            return NULL;
        report(REPORT_ERROR, "out of memory for a fiber's stack of %zu bytes",
               scheduler->options.stack_bytes);
        abort();
    }
    strand->scheduler = scheduler;
    strand->resume.strand = strand;
    strand->move.start = strand_moved;
    return strand;
}

static size_t fiber_limit(const struct scheduler *scheduler, const struct work *work)
{
    if (work->method && (work->awaited || scheduler->method_count < FIBERS_FOR_METHODS))
        return FIBERS_MAX;
    /* As many again are left for those methods' nested calls. */
    return work->awaited ? FIBERS_MAX - 2 * FIBERS_FOR_METHODS : FIBERS_FOR_NEW_WORK;
}

/* All the work in one has the same limit. The most urgent is the last. */
static struct list *queue_of(struct scheduler *scheduler, const struct work *work)
{
    return &scheduler->postponed[(work->awaited ? 2 : 0) + (work->method ? 1 : 0)];
}

/* Null if the work was refused or has to wait. */
static struct strand *assign_strand(struct scheduler *scheduler, struct work *work)
{
    struct strand *strand = NULL;
    if (scheduler->busy_count < fiber_limit(scheduler, work))
        strand = scheduler->spare_count ? pop_spare(scheduler) : new_strand(scheduler);
    if (strand) {
        scheduler->busy_count++;
        scheduler->method_count += work->method;
        strand->method = work->method;
        strand->work = work;
        work->postponed = false;
    } else if (work->refuse) {
        work->refuse(work);
    } else if (work->postponed) {
        list_prepend(queue_of(scheduler, work), &work->link);
    } else {
        work->postponed = true;
        list_append(queue_of(scheduler, work), &work->link);
    }
    return strand;
}

static void retire_strand(struct scheduler *scheduler, struct strand *strand)
{
    list_prepend(&scheduler->spare, &strand->resume.link);
    scheduler->spare_count++;
    scheduler->busy_count--;
    scheduler->method_count -= strand->method;
    plan_trim(scheduler);

    for (size_t i = 0; i < COUNT_OF(scheduler->postponed); i++) {
        struct list *queue = &scheduler->postponed[i];
        if (!list_empty(queue) &&
            scheduler->busy_count <
                fiber_limit(scheduler, CONTAINER_OF(queue->next, struct work, link)))
            list_prepend(&scheduler->ready, list_pop(queue));
    }
}

void scheduler_hasten(struct scheduler *scheduler, struct work *work)
{
    work->awaited = true;
    if (!work->postponed)
        return;
    list_remove(&work->link);
    scheduler_spawn(scheduler, work);
}

void strand_lend_loop(struct strand *strand)
{
    struct scheduler *scheduler = strand->scheduler;
    /* The watcher stores its state and then reads the loan, so one of us sees the other. */
    atomic_store(&scheduler->loan, strand->loan);
    if (atomic_load(&scheduler->watcher_state) != WATCHER_TICKING)
        scheduler_rouse_watcher(scheduler);
}

void strand_hold_loop(struct strand *strand)
{
    uint64_t loan = strand->loan;
    if (atomic_compare_exchange_strong(&strand->scheduler->loan, &loan, 0))
        return;
    strand->stranded = true;
    fiber_suspend(&strand->fiber);
}

/* Returns whether this thread still holds the loop. */
static bool run_strand(struct scheduler *scheduler, struct strand *strand)
{
    strand->loan = atomic_load_explicit(&scheduler->loans, memory_order_relaxed) + 1;
    atomic_store_explicit(&scheduler->loans, strand->loan, memory_order_relaxed);
    running_strand = strand;
    fiber_resume(&strand->fiber);
    running_strand = NULL;

    if (strand->stranded) {
        strand->stranded = false;
        scheduler_post(scheduler, &strand->move);
        return false;
    }
    if (!strand->work)
        retire_strand(scheduler, strand);
    return true;
}

/* Also stops at the watcher's next tick, so that slower methods do not starve the loop. */
bool strands_run(struct scheduler *scheduler)
{
    const uint64_t ticks = atomic_load_explicit(&scheduler->ticks, memory_order_relaxed);
    for (size_t count = 0; count < FIBERS_PER_TURN && !list_empty(&scheduler->ready); count++) {
        struct work *work = CONTAINER_OF(list_pop(&scheduler->ready), struct work, link);
        struct strand *strand = work->strand ? work->strand : assign_strand(scheduler, work);
        if (strand && !run_strand(scheduler, strand))
            return false;
        if (atomic_load_explicit(&scheduler->ticks, memory_order_relaxed) != ticks)
            break;
    }
    return true;
}

static void perform_on_fiber(struct strand *strand, struct errand *errand)
{
    strand_hold_loop(strand);
    errand->start(errand);
    if (!errand->finished) {
        errand->fiber = &strand->resume;
        fiber_suspend(&strand->fiber);
    }
    strand_lend_loop(strand);
}

void scheduler_perform(struct scheduler *scheduler, struct errand *errand)
{
    struct strand *strand = current_strand();
    if (strand && strand->scheduler == scheduler)
        perform_on_fiber(strand, errand);
    else
        scheduler_perform_on_thread(scheduler, errand);
}

void strands_init(struct scheduler *scheduler)
{
    list_init(&scheduler->ready);
    for (size_t i = 0; i < COUNT_OF(scheduler->postponed); i++)
        list_init(&scheduler->postponed[i]);
    list_init(&scheduler->spare);
    scheduler->trim_timer.fire = trim_timer_fired;
}

void strands_free(struct scheduler *scheduler)
{
    CHECK(!scheduler->busy_count);
    for (size_t i = 0; i < COUNT_OF(scheduler->postponed); i++)
        CHECK(list_empty(&scheduler->postponed[i]));
    timer_stop(scheduler->loop, &scheduler->trim_timer);
    trim_spares(scheduler, 0);
}

/* The scheduler's pool of fibers, and how a fiber lends the loop and takes it back. */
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
struct pooled_fiber {
    struct fiber fiber;
    struct scheduler *scheduler;
    struct fiber_work *work;  /* Null once that has returned. */
    struct fiber_work resume; /* Its place among the ready, or the spare. */
    struct loop_action move;  /* Brings it to the holder's thread. */
    uint64_t loan;
    bool lost_loop; /* It was suspended on a thread that has lost the loop. */
    bool method;    /* As its work, which may be freed before it returns. */
    struct error error;
};

static _Thread_local struct pooled_fiber *running_fiber;
static _Thread_local struct error thread_error;

/* Never inlined, so that no caller keeps a thread-local's address across a change of threads. */
__attribute__((noinline)) static struct pooled_fiber *current_fiber(void)
{
    __asm__ volatile("");
    return running_fiber;
}

struct error *scheduler_error(void)
{
    struct pooled_fiber *pooled = current_fiber();
    return pooled ? &pooled->error : &thread_error;
}

bool scheduler_has_methods(const struct scheduler *scheduler)
{
    return scheduler->method_count > 0;
}

bool scheduler_on_fiber(const struct scheduler *scheduler)
{
    const struct pooled_fiber *pooled = current_fiber();
    return pooled && pooled->scheduler == scheduler;
}

void scheduler_spawn(struct scheduler *scheduler, struct fiber_work *work)
{
    list_append(&scheduler->ready, &work->link);
    scheduler_hurry(scheduler);
}

const struct fiber_work *scheduler_next_ready(const struct scheduler *scheduler,
                                              const struct fiber_work *work)
{
    const struct list *link = work ? work->link.next : scheduler->ready.next;
    return link == &scheduler->ready ? NULL : CONTAINER_OF(link, struct fiber_work, link);
}

static void fiber_body(struct fiber *fiber)
{
    struct pooled_fiber *pooled = CONTAINER_OF(fiber, struct pooled_fiber, fiber);
    for (;;) {
        pooled->error.code = 0;
        pooled->error.message[0] = '\0';
        pooled->work->run(pooled->work, pooled);
        pooled->work = NULL;
        fiber_suspend(fiber);
    }
}

static void fiber_moved(struct loop_action *action)
{
    struct pooled_fiber *pooled = CONTAINER_OF(action, struct pooled_fiber, move);
    scheduler_spawn(pooled->scheduler, &pooled->resume);
}

static struct pooled_fiber *pop_spare(struct scheduler *scheduler)
{
    scheduler->spare_count--;
    scheduler->spare_unused = min_u64(scheduler->spare_unused, scheduler->spare_count);
    return CONTAINER_OF(list_pop(&scheduler->spare), struct pooled_fiber, resume.link);
}

static void trim_spares(struct scheduler *scheduler, size_t count)
{
    while (scheduler->spare_count > count) {
        struct pooled_fiber *pooled = pop_spare(scheduler);
        fiber_destroy(&pooled->fiber);
        free(pooled);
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

static struct pooled_fiber *new_pooled_fiber(struct scheduler *scheduler)
{
    struct pooled_fiber *pooled = NEW(struct pooled_fiber);
    if (fiber_create(&pooled->fiber, scheduler->options.stack_bytes, fiber_body) < 0) {
        free(pooled);
        if (scheduler->busy_count)
            return NULL;
        report(REPORT_ERROR, "out of memory for a fiber's stack of %zu bytes",
               scheduler->options.stack_bytes);
        abort();
    }
    pooled->scheduler = scheduler;
    pooled->resume.pooled = pooled;
    pooled->move.start = fiber_moved;
    return pooled;
}

static size_t fiber_limit(const struct scheduler *scheduler, const struct fiber_work *work)
{
    if (work->method && (work->awaited || scheduler->method_count < FIBERS_FOR_METHODS))
        return FIBERS_MAX;
    /* As many again are left for those methods' nested calls. */
    return work->awaited ? FIBERS_MAX - 2 * FIBERS_FOR_METHODS : FIBERS_FOR_NEW_WORK;
}

/* All the work in one has the same limit. The most urgent is the last. */
static struct list *queue_of(struct scheduler *scheduler, const struct fiber_work *work)
{
    return &scheduler->postponed[(work->awaited ? 2 : 0) + (work->method ? 1 : 0)];
}

/* Null if the work was refused or has to wait. */
static struct pooled_fiber *assign_pooled_fiber(struct scheduler *scheduler,
                                                struct fiber_work *work)
{
    struct pooled_fiber *pooled = NULL;
    if (scheduler->busy_count < fiber_limit(scheduler, work))
        pooled = scheduler->spare_count ? pop_spare(scheduler) : new_pooled_fiber(scheduler);
    if (pooled) {
        scheduler->busy_count++;
        scheduler->method_count += work->method;
        pooled->method = work->method;
        pooled->work = work;
        work->postponed = false;
    } else if (work->refuse) {
        work->refuse(work);
    } else if (work->postponed) {
        list_prepend(queue_of(scheduler, work), &work->link);
    } else {
        work->postponed = true;
        list_append(queue_of(scheduler, work), &work->link);
    }
    return pooled;
}

static void retire_pooled_fiber(struct scheduler *scheduler, struct pooled_fiber *pooled)
{
    list_prepend(&scheduler->spare, &pooled->resume.link);
    scheduler->spare_count++;
    scheduler->busy_count--;
    scheduler->method_count -= pooled->method;
    plan_trim(scheduler);

    for (size_t i = 0; i < COUNT_OF(scheduler->postponed); i++) {
        struct list *queue = &scheduler->postponed[i];
        if (!list_empty(queue) &&
            scheduler->busy_count <
                fiber_limit(scheduler, CONTAINER_OF(queue->next, struct fiber_work, link)))
            list_prepend(&scheduler->ready, list_pop(queue));
    }
}

void scheduler_hasten(struct scheduler *scheduler, struct fiber_work *work)
{
    work->awaited = true;
    if (!work->postponed)
        return;
    list_remove(&work->link);
    scheduler_spawn(scheduler, work);
}

void fiber_lend_loop(struct pooled_fiber *pooled)
{
    struct scheduler *scheduler = pooled->scheduler;
    /* The watcher stores its state and then reads the loan, so one of us sees the other. */
    atomic_store(&scheduler->loan, pooled->loan);
    if (atomic_load(&scheduler->watcher_state) != WATCHER_TICKING)
        scheduler_wake_watcher(scheduler);
}

void fiber_hold_loop(struct pooled_fiber *pooled)
{
    uint64_t loan = pooled->loan;
    if (atomic_compare_exchange_strong(&pooled->scheduler->loan, &loan, 0))
        return;
    pooled->lost_loop = true;
    fiber_suspend(&pooled->fiber);
}

/* Returns whether this thread still holds the loop. */
static bool run_pooled_fiber(struct scheduler *scheduler, struct pooled_fiber *pooled)
{
    pooled->loan = atomic_load_explicit(&scheduler->loans, memory_order_relaxed) + 1;
    atomic_store_explicit(&scheduler->loans, pooled->loan, memory_order_relaxed);
    running_fiber = pooled;
    fiber_resume(&pooled->fiber);
    running_fiber = NULL;

    if (pooled->lost_loop) {
        pooled->lost_loop = false;
        scheduler_post(scheduler, &pooled->move);
        return false;
    }
    if (!pooled->work)
        retire_pooled_fiber(scheduler, pooled);
    return true;
}

/* Also stops at the watcher's next tick, so that slower methods do not starve the loop. */
bool fiber_pool_run(struct scheduler *scheduler)
{
    const uint64_t ticks = atomic_load_explicit(&scheduler->ticks, memory_order_relaxed);
    for (size_t count = 0; count < FIBERS_PER_TURN && !list_empty(&scheduler->ready); count++) {
        struct fiber_work *work =
            CONTAINER_OF(list_pop(&scheduler->ready), struct fiber_work, link);
        struct pooled_fiber *pooled =
            work->pooled ? work->pooled : assign_pooled_fiber(scheduler, work);
        if (pooled && !run_pooled_fiber(scheduler, pooled))
            return false;
        if (atomic_load_explicit(&scheduler->ticks, memory_order_relaxed) != ticks)
            break;
    }
    return true;
}

static void give_back_unstarted(struct list *queue)
{
    LIST_EACH(link, queue) {
        struct fiber_work *work = CONTAINER_OF(link, struct fiber_work, link);
        if (work->give_back) {
            list_remove(link);
            work->give_back(work);
        }
    }
}

static void set_stalled(struct scheduler *scheduler, bool stalled)
{
    if (scheduler->stalled != stalled && scheduler->options.stalled)
        scheduler->options.stalled(scheduler->options.context, stalled);
    scheduler->stalled = stalled;
}

static void stall_timer_fired(struct timer *timer)
{
    struct scheduler *scheduler = CONTAINER_OF(timer, struct scheduler, stall_timer);
    set_stalled(scheduler, true);
    give_back_unstarted(&scheduler->ready);
    for (size_t i = 0; i < COUNT_OF(scheduler->postponed); i++)
        give_back_unstarted(&scheduler->postponed[i]);
}

void fiber_pool_note_threads(struct scheduler *scheduler, bool available)
{
    struct loop *loop = scheduler->loop;
    if (available) {
        timer_stop(loop, &scheduler->stall_timer);
        set_stalled(scheduler, false);
    } else if (!timer_running(&scheduler->stall_timer)) {
        timer_start(loop, &scheduler->stall_timer, loop_now(loop) + STALL_TIME);
    }
}

static void perform_on_fiber(struct pooled_fiber *pooled, struct loop_action *action)
{
    fiber_hold_loop(pooled);
    action->start(action);
    if (!action->finished) {
        action->fiber = &pooled->resume;
        fiber_suspend(&pooled->fiber);
    }
    fiber_lend_loop(pooled);
}

void scheduler_perform(struct scheduler *scheduler, struct loop_action *action)
{
    struct pooled_fiber *pooled = current_fiber();
    if (pooled && pooled->scheduler == scheduler)
        perform_on_fiber(pooled, action);
    else
        scheduler_perform_on_thread(scheduler, action);
}

void fiber_pool_init(struct scheduler *scheduler)
{
    list_init(&scheduler->ready);
    for (size_t i = 0; i < COUNT_OF(scheduler->postponed); i++)
        list_init(&scheduler->postponed[i]);
    list_init(&scheduler->spare);
    scheduler->trim_timer.fire = trim_timer_fired;
    scheduler->stall_timer.fire = stall_timer_fired;
}

void fiber_pool_free(struct scheduler *scheduler)
{
    CHECK(!scheduler->busy_count);
    for (size_t i = 0; i < COUNT_OF(scheduler->postponed); i++)
        CHECK(list_empty(&scheduler->postponed[i]));
    timer_stop(scheduler->loop, &scheduler->trim_timer);
    timer_stop(scheduler->loop, &scheduler->stall_timer);
    trim_spares(scheduler, 0);
}

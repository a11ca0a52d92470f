/* The scheduler's threads: who holds the loop, and who takes it over. */
#include "runtime/sdk/c/scheduler_internal.h"

#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <time.h>

#include "engine/base/bytes.h"

/* A loan that the watcher sees on two ticks is taken over. It stops ticking after some quiet. */
#define TICK (2 * MILLISECOND)
#define QUIET (50 * MILLISECOND)

/* A free loop has only heartbeats and reconnections to see to, which can wait this long. */
#define FREE_AT_MOST (25 * MILLISECOND)

static void lock(struct scheduler *scheduler)
{
    CHECK(pthread_mutex_lock(&scheduler->mutex) == 0);
}

static void unlock(struct scheduler *scheduler)
{
    CHECK(pthread_mutex_unlock(&scheduler->mutex) == 0);
}

static void wake(pthread_cond_t *sleeper)
{
    CHECK(pthread_cond_signal(sleeper) == 0);
}

static void sleep_until(struct scheduler *scheduler, pthread_cond_t *sleeper, uint64_t deadline)
{
    const struct timespec at = {(time_t)(deadline / SECOND), (long)(deadline % SECOND)};
    const int status = deadline == NEVER ? pthread_cond_wait(sleeper, &scheduler->mutex)
                                         : pthread_cond_clockwait(sleeper, &scheduler->mutex,
                                                                  CLOCK_MONOTONIC, &at);
    CHECK(status == 0 || status == ETIMEDOUT);
}

/* Not the loop's clock, which only the holder may read. */
static uint64_t monotonic_now(void)
{
    struct timespec now;
    CHECK(clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

/* ---- Holding the loop ---- */

static void turn(struct scheduler *scheduler, uint64_t deadline)
{
    scheduler->turning = true;
    loop_turn(scheduler->loop, deadline);
    scheduler->turning = false;
}

static void start_actions(struct scheduler *scheduler)
{
    if (!scheduler->has_mail)
        return;
    struct list mail;
    list_init(&mail);
    lock(scheduler);
    list_splice(&mail, &scheduler->inbox);
    scheduler->has_mail = false;
    unlock(scheduler);
    for (struct list *link; (link = list_pop(&mail));) {
        struct loop_action *action = CONTAINER_OF(link, struct loop_action, link);
        action->start(action);
    }
}

void scheduler_demand(struct scheduler *scheduler, int change)
{
    scheduler->demand += change;
    CHECK(scheduler->demand >= 0);
}

static bool has_work(const struct scheduler *scheduler)
{
    return scheduler->busy_count || !list_empty(&scheduler->ready);
}

static bool needs_worker(const struct scheduler *scheduler)
{
    return scheduler->demand || has_work(scheduler);
}

static void call_worker(struct scheduler *scheduler)
{
    scheduler->for_worker = true;
    wake(&scheduler->watcher_wake);
}

/* With the mutex. Wakes the next holder, if anything needs one before FREE_AT_MOST is over. */
static void free_loop(struct scheduler *scheduler)
{
    scheduler->free = true;
    scheduler->freed_at = monotonic_now();
    if (needs_worker(scheduler) || (scheduler->has_mail && !scheduler->has_waiters))
        call_worker(scheduler);
    else if (scheduler->has_waiters)
        wake(CONTAINER_OF(scheduler->waiting.next, struct loop_action, waiting_link)->thread);
    else if (scheduler->watcher_state == WATCHER_ASLEEP)
        wake(&scheduler->watcher_wake);
}

/* ---- Workers ---- */

static void *work_or_stand_by(void *argument);

/* With the mutex. */
static int add_worker(struct scheduler *scheduler)
{
    if (scheduler->worker_count > scheduler->options.threads_max)
        return -EAGAIN;
    scheduler->workers = must_grow(scheduler->workers, &scheduler->worker_capacity,
                                   scheduler->worker_count + 1, sizeof(pthread_t));
    pthread_t *thread = &scheduler->workers[scheduler->worker_count];
    const int status = pthread_create(thread, NULL, work_or_stand_by, scheduler);
    if (status != 0)
        return -status;
    scheduler->worker_count++;
    scheduler->standby_count++;
    return 0;
}

/* A fiber may block, so it runs only while another worker could take the loop from it. */
static bool may_run_fibers(struct scheduler *scheduler)
{
    if (scheduler->standby_count)
        return true;
    lock(scheduler);
    const bool covered = scheduler->standby_count || add_worker(scheduler) == 0;
    unlock(scheduler);
    return covered;
}

/* Gives the loop to a thread that is waiting for its call, so that its next ones find it free. */
static bool yield_to_waiter(struct scheduler *scheduler)
{
    turn(scheduler, 0); /* Its request travels while it wakes. */
    lock(scheduler);
    const bool yielding = scheduler->has_waiters && !needs_worker(scheduler);
    if (yielding)
        free_loop(scheduler);
    unlock(scheduler);
    return yielding;
}

static void dismiss_workers(struct scheduler *scheduler)
{
    lock(scheduler);
    scheduler->closed = true;
    wake(&scheduler->watcher_wake);
    CHECK(pthread_cond_broadcast(&scheduler->standby_wake) == 0);
    unlock(scheduler);
}

/* Returns once this worker no longer holds the loop. */
static void drive(struct scheduler *scheduler)
{
    for (;;) {
        start_actions(scheduler);
        const bool running = !list_empty(&scheduler->ready) && may_run_fibers(scheduler);
        if (!list_empty(&scheduler->ready))
            fiber_pool_note_threads(scheduler, running);
        if (running && !fiber_pool_run(scheduler))
            return;

        if (scheduler->closing && !has_work(scheduler) && !scheduler->has_mail) {
            dismiss_workers(scheduler);
            return;
        }
        if (scheduler->has_waiters && !needs_worker(scheduler)) {
            if (yield_to_waiter(scheduler))
                return;
        } else {
            const bool busy = scheduler->has_mail || (running && !list_empty(&scheduler->ready));
            turn(scheduler, busy ? 0 : NEVER);
        }
    }
}

void scheduler_wake_watcher(struct scheduler *scheduler)
{
    lock(scheduler);
    scheduler->watcher_state = WATCHER_TICKING;
    unlock(scheduler);
    wake(&scheduler->watcher_wake);
}

/* What the watcher has seen of loans. */
struct loan_sample {
    uint64_t loan, loans;
    uint64_t next_tick, quiet_at;
};

/* Returns whether it took the loop from a fiber. */
static bool tick(struct scheduler *scheduler, struct loan_sample *seen, uint64_t now)
{
    uint64_t loan = scheduler->loan;
    if (loan && loan == seen->loan && atomic_compare_exchange_strong(&scheduler->loan, &loan, 0))
        return true;
    const uint64_t loans = scheduler->loans;
    if (loan || loans != seen->loans)
        seen->quiet_at = now + QUIET;
    if (loan)
        seen->loan = loan;
    seen->loans = loans;
    seen->next_tick = now + TICK;
    scheduler->ticks++;
    return false;
}

/* Publishes how the watcher is going to sleep, and returns until when. */
static uint64_t plan_sleep(struct scheduler *scheduler, const struct loan_sample *seen,
                           uint64_t now)
{
    if (now >= seen->quiet_at) {
        const uint64_t due = scheduler->freed_at + FREE_AT_MOST;
        scheduler->watcher_state = due > now ? WATCHER_TIMED : WATCHER_ASLEEP;
        if (!scheduler->loan)
            return due > now ? due : NEVER;
    }
    scheduler->watcher_state = WATCHER_TICKING;
    return seen->next_tick;
}

/* With the mutex. Returns true once this worker holds the loop, or false on closing. */
static bool watch(struct scheduler *scheduler)
{
    struct loan_sample seen = {0};
    while (!scheduler->closed) {
        const uint64_t now = monotonic_now();
        if (scheduler->free &&
            (scheduler->for_worker || now >= scheduler->freed_at + FREE_AT_MOST)) {
            scheduler->free = scheduler->for_worker = false;
            return true;
        }
        if (now >= seen.next_tick && tick(scheduler, &seen, now))
            return true;
        sleep_until(scheduler, &scheduler->watcher_wake, plan_sleep(scheduler, &seen, now));
    }
    return false;
}

/* The same. One standby worker watches, and the others sleep until it has gone. */
static bool stand_by(struct scheduler *scheduler)
{
    while (scheduler->watched && !scheduler->closed)
        sleep_until(scheduler, &scheduler->standby_wake, NEVER);
    scheduler->watched = true;
    const bool holding = watch(scheduler);
    scheduler->watched = false;
    scheduler->standby_count--;
    wake(&scheduler->standby_wake);
    return holding;
}

static void *work_or_stand_by(void *argument)
{
    struct scheduler *scheduler = argument;
    (void)pthread_setname_np(pthread_self(), "keel");
    lock(scheduler);
    while (stand_by(scheduler)) {
        unlock(scheduler);
        drive(scheduler);
        lock(scheduler);
        if (scheduler->standby_count++ == 0 && !scheduler->free)
            loop_wake(scheduler->loop); /* The holder may have fibers that it dared not run. */
    }
    unlock(scheduler);
    return NULL;
}

/* ---- Actions ---- */

static void stop_waiting(struct scheduler *scheduler, struct loop_action *action)
{
    list_remove(&action->waiting_link);
    scheduler->has_waiters = !list_empty(&scheduler->waiting);
}

void loop_action_finish(struct scheduler *scheduler, struct loop_action *action)
{
    if (!action->thread) {
        action->finished = true;
        if (action->fiber)
            scheduler_spawn(scheduler, action->fiber);
        return;
    }
    lock(scheduler);
    action->finished = true;
    if (list_linked(&action->waiting_link)) {
        stop_waiting(scheduler, action);
        wake(action->thread);
    } else {
        scheduler_hurry(scheduler);
    }
    unlock(scheduler);
}

/* With the mutex. Returns whether the holder must be woken. */
static bool mail(struct scheduler *scheduler, struct loop_action *action)
{
    list_append(&scheduler->inbox, &action->link);
    /* The holder looks without the mutex, so the flag must be up before it wakes. */
    return !atomic_exchange(&scheduler->has_mail, true) && !scheduler->free;
}

static void drive_for(struct scheduler *scheduler, const struct loop_action *action)
{
    start_actions(scheduler);
    while (!action->finished && !has_work(scheduler)) {
        turn(scheduler, scheduler->has_mail ? 0 : NEVER);
        start_actions(scheduler);
    }
}

void scheduler_perform_on_thread(struct scheduler *scheduler, struct loop_action *action)
{
    pthread_cond_t finished = PTHREAD_COND_INITIALIZER;
    action->thread = &finished;
    lock(scheduler);
    if (mail(scheduler, action))
        loop_wake(scheduler->loop);
    while (!action->finished) {
        if (scheduler->free && !scheduler->for_worker) {
            scheduler->free = false;
            stop_waiting(scheduler, action);
            unlock(scheduler);
            drive_for(scheduler, action);
            lock(scheduler);
            free_loop(scheduler);
        } else {
            if (!list_linked(&action->waiting_link))
                list_append(&scheduler->waiting, &action->waiting_link);
            scheduler->has_waiters = true;
            sleep_until(scheduler, &finished, NEVER);
        }
    }
    unlock(scheduler);
    action->thread = NULL;
    CHECK(pthread_cond_destroy(&finished) == 0);
}

void scheduler_lock_mailbox(struct scheduler *scheduler)
{
    lock(scheduler);
}

/* The holder may take this core as soon as it wakes, and must not find the mutex taken then. */
void scheduler_unlock_mailbox(struct scheduler *scheduler, struct loop_action *action)
{
    const bool waking = action && mail(scheduler, action);
    if (action && scheduler->free)
        call_worker(scheduler);
    if (waking)
        scheduler->waker_count++;
    unlock(scheduler);
    if (waking) {
        loop_wake(scheduler->loop);
        scheduler->waker_count--;
    }
}

void scheduler_post(struct scheduler *scheduler, struct loop_action *action)
{
    scheduler_lock_mailbox(scheduler);
    scheduler_unlock_mailbox(scheduler, action);
}

/* ---- Life ---- */

static void free_scheduler(struct scheduler *scheduler)
{
    CHECK(pthread_cond_destroy(&scheduler->watcher_wake) == 0);
    CHECK(pthread_cond_destroy(&scheduler->standby_wake) == 0);
    CHECK(pthread_mutex_destroy(&scheduler->mutex) == 0);
    free(scheduler->workers);
    free(scheduler);
}

int scheduler_open(struct loop *loop, const struct scheduler_options *options,
                   struct scheduler **opened, struct error *error)
{
    struct scheduler *scheduler = NEW(struct scheduler);
    scheduler->loop = loop;
    scheduler->options = *options;
    scheduler->free = true;
    scheduler->freed_at = monotonic_now();
    fiber_pool_init(scheduler);
    list_init(&scheduler->inbox);
    list_init(&scheduler->waiting);
    CHECK(pthread_mutex_init(&scheduler->mutex, NULL) == 0);
    CHECK(pthread_cond_init(&scheduler->watcher_wake, NULL) == 0);
    CHECK(pthread_cond_init(&scheduler->standby_wake, NULL) == 0);

    *opened = scheduler; /* Before the worker can run a callback that needs it. */
    lock(scheduler);
    const int status = add_worker(scheduler);
    unlock(scheduler);
    if (status == 0)
        return 0;
    *opened = NULL;
    free_scheduler(scheduler);
    return fail(error, status, "cannot start a thread: %s; raise the limit on processes",
                strerror(-status));
}

void scheduler_close(struct scheduler *scheduler)
{
    CHECK(!scheduler_on_fiber(scheduler));
    lock(scheduler);
    scheduler->closing = true;
    if (scheduler->free)
        call_worker(scheduler);
    else
        loop_wake(scheduler->loop);

    /* No worker ends before the last one has been added. */
    for (size_t i = 0; i < scheduler->worker_count; i++) {
        const pthread_t worker = scheduler->workers[i];
        unlock(scheduler);
        CHECK(pthread_join(worker, NULL) == 0);
        lock(scheduler);
    }
    unlock(scheduler);
    while (scheduler->waker_count > 0)
        sched_yield();
    fiber_pool_free(scheduler);
    free_scheduler(scheduler);
}

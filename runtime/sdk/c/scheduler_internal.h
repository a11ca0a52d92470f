/* The loop changes hands in two ways. Between threads it goes through `free`, under the mutex. A
 * loan to a fiber is far more frequent, so it is one atomic word: the lender stores a number, and
 * whoever swaps that for zero holds the loop, be it the fiber coming back or the watcher. */
#ifndef KEEL_RUNTIME_SDK_C_SCHEDULER_INTERNAL_H
#define KEEL_RUNTIME_SDK_C_SCHEDULER_INTERNAL_H

#include <stdatomic.h>

#include "runtime/sdk/c/scheduler.h"

enum watcher_state { WATCHER_TICKING, WATCHER_TIMED, WATCHER_ASLEEP };

struct scheduler {
    struct loop *loop;
    struct scheduler_options options;

    /* The holder's. */
    struct list ready;        /* Of work. */
    struct list postponed[4]; /* Work that has found no fiber: see queue_of(). */
    struct list spare;
    size_t busy_count, method_count, spare_count, spare_unused;
    struct timer trim_timer, stall_timer;
    bool stalled;
    long demand;
    bool turning;

    _Atomic uint64_t loan;  /* 0 unless the loop is lent. */
    _Atomic uint64_t loans; /* Counts the times that a fiber was resumed. */
    _Atomic uint64_t ticks;
    _Atomic enum watcher_state watcher_state;
    _Atomic size_t waker_count; /* Threads that have posted, and are about to wake the loop. */

    /* The mutex guards every change to the rest. */
    pthread_mutex_t mutex;
    struct list inbox;   /* Actions to start. */
    struct list waiting; /* Actions of sleeping threads. */
    _Atomic bool has_mail, has_waiters, closing;
    _Atomic size_t standby_count; /* Workers that neither hold the loop nor run a fiber. */
    bool free;
    bool for_worker; /* It is free, but not for a calling thread to take. */
    bool watched, closed;
    uint64_t freed_at;
    pthread_cond_t watcher_wake, standby_wake;
    pthread_t *workers;
    size_t worker_count, worker_capacity;
};

/* What a task of the loop has just made possible must not wait for that turn's next event. */
static inline void scheduler_hurry(struct scheduler *scheduler)
{
    if (scheduler->turning)
        loop_hurry(scheduler->loop);
}

/* scheduler.c */

void scheduler_wake_watcher(struct scheduler *scheduler);
void scheduler_perform_on_thread(struct scheduler *scheduler, struct loop_action *action);

/* fiber_pool.c */

void fiber_pool_init(struct scheduler *scheduler);
void fiber_pool_free(struct scheduler *scheduler);

/* There is ready work. Notes whether there is a thread to run it. */
void fiber_pool_note_threads(struct scheduler *scheduler, bool available);

/* Runs ready work, and returns whether this thread still holds the loop. */
bool fiber_pool_run(struct scheduler *scheduler);

#endif

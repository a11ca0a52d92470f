/* Shares one event loop among fibers and threads, so that straight-line code can use callbacks.
 *
 * One thread at a time *holds* the loop, and only it may touch the loop and what runs on it. That
 * is normally one of the scheduler's own workers, which also runs the fibers, between turns:
 *
 * - While a fiber runs a user's code, the loop is only *lent*. If one loan lasts for a few
 *   milliseconds, a standby worker takes the loop. The fiber keeps its thread until it next needs
 *   the loop, and then moves to the holder's.
 * - In a process that only makes blocking calls, the calling thread holds the loop itself, and
 *   leaves it free in between. A worker takes it only if it stays free. Such a thread never runs a
 *   fiber, which might block it or want one of its locks.
 *
 * Neither way costs a hand-off or a system call of its own, and nothing wakes while idle. */
#ifndef KEEL_RUNTIME_SDK_C_SCHEDULER_H
#define KEEL_RUNTIME_SDK_C_SCHEDULER_H

#include <pthread.h>

#include "engine/io/loop.h"

struct scheduler;
struct pooled_fiber;
struct fiber_work;

/* Linux allows 65,530 mappings by default, and a fiber takes two. Work that nothing here waits for
 * stays queued above the lower number, which leaves the rest to the calls of running methods.
 * Tasks and callbacks may be waiting for methods, so they never take the fibers of the last few. */
enum { FIBERS_FOR_METHODS = 2048, FIBERS_FOR_NEW_WORK = 16384, FIBERS_MAX = 30000 };

#define STALL_TIME (10 * SECOND)

struct scheduler_options {
    size_t stack_bytes;
    size_t threads_max; /* That run fibers. One more keeps the loop turning when all are blocked. */

    /* Optional, and with the loop held. All those threads have been blocked for STALL_TIME, or one
     * has come back since. */
    void (*stalled)(void *context, bool stalled);
    void *context;
};

/* The loop is a shared one, which the caller must no longer touch except as its holder. */
int scheduler_open(struct loop *loop, const struct scheduler_options *options,
                   struct scheduler **opened, struct error *error);

/* Waits for all work to end, and gives the loop back to the caller. Not from a fiber. */
void scheduler_close(struct scheduler *scheduler);

/* ---- From anywhere but a callback of the loop ---- */

/* A function that a fiber or a thread wants to run with the loop held. Zero it, then set `start`.
 */
struct loop_action {
    void (*start)(struct loop_action *action);

    /* The scheduler's. */
    struct list link, waiting_link;
    struct fiber_work *fiber; /* Who waits for it: a fiber, */
    pthread_cond_t *thread;   /* or a thread, or nobody. */
    bool finished;
};

/* Starts the action, and returns after action_finish(). One thread's actions start in order. */
void scheduler_perform(struct scheduler *scheduler, struct loop_action *action);

/* Has the action started, without waiting. It stays alive until then. */
void scheduler_post(struct scheduler *scheduler, struct loop_action *action);

/* These lock and unlock the mailbox, so do little in between. Unlocking posts the action unless it
 * is null, and actions start in the order in which their threads held the lock. */
void scheduler_lock_mailbox(struct scheduler *scheduler);
void scheduler_unlock_mailbox(struct scheduler *scheduler, struct loop_action *action);

bool scheduler_on_fiber(const struct scheduler *scheduler);
bool scheduler_has_methods(const struct scheduler *scheduler); /* Hold the loop. */

/* Where the last error is kept: in the running fiber, or else in the thread. */
struct error *scheduler_error(void);

/* ---- With the loop held ---- */

/* From `start`, or later. A performed action may be gone as soon as this returns. */
void loop_action_finish(struct scheduler *scheduler, struct loop_action *action);

/* Something to do on a fiber. Zero it, then set the fields above `link`. */
struct fiber_work {
    /* Entered with the loop held, and returns with it held. The work may be freed from here. */
    void (*run)(struct fiber_work *work, struct pooled_fiber *pooled);

    bool method;  /* It runs a method, and not a task or a callback. */
    bool awaited; /* Running work may be waiting for it, so it may go past FIBERS_FOR_NEW_WORK. */

    /* Optional. Runs in place of `run`, off any fiber, if there is none to be had. */
    void (*refuse)(struct fiber_work *work);

    /* Optional. The same, if it has not started when the scheduler stalls. */
    void (*give_back)(struct fiber_work *work);

    struct list link;
    struct pooled_fiber *pooled;
    bool postponed; /* It has been denied a fiber, and has none yet. */
};

void scheduler_spawn(struct scheduler *scheduler, struct fiber_work *work);

/* The ready work that follows `work`, or the first if that is null. Null at the end. */
const struct fiber_work *scheduler_next_ready(const struct scheduler *scheduler,
                                              const struct fiber_work *work);

/* Makes work `awaited` after it was spawned. */
void scheduler_hasten(struct scheduler *scheduler, struct fiber_work *work);

/* `run` calls the first before a user's code, and the second after it. The second may return on
 * another thread. */
void fiber_lend_loop(struct pooled_fiber *pooled);
void fiber_hold_loop(struct pooled_fiber *pooled);

/* Counts the reasons, other than a fiber or a waiting thread, to keep the loop turning at all
 * times: hosted types, say, or a call that nobody is waiting for yet. */
void scheduler_demand(struct scheduler *scheduler, int change);

#endif

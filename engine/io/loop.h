/* The event loop: clocks, timers and deferred work. Streams (engine/io/stream.h) and files
 * (engine/io/file.h) run on it. Everything that a node or member can observe comes through these
 * three headers, so a back end (engine/io/backend.h) can simulate the whole world.
 *
 * Unless it is `shared`, a loop belongs for good to the thread that first turns it.
 * No callback ever runs inside the call that asked for it. */
#ifndef KEEL_ENGINE_IO_LOOP_H
#define KEEL_ENGINE_IO_LOOP_H

#include "engine/base/error.h"
#include "engine/base/heap.h"
#include "engine/base/list.h"

struct loop;

enum loop_kind {
    LOOP_AUTOMATIC, /* As KEEL_IO says ("io_uring" or "epoll"); else io_uring where allowed. */
    LOOP_IO_URING,
    LOOP_EPOLL,
};

struct loop_options {
    enum loop_kind kind;
    /* Several threads will take turns at it, changing over between turns. The automatic choice is
     * then epoll whatever KEEL_IO says, because it ties no operation to a thread. */
    bool shared;
    uint64_t busy_poll; /* How long it may stay awake after loop_step(). 0: it always sleeps. */
};

int loop_open(const struct loop_options *options, struct loop **loop, struct error *error);

/* Close streams, listeners and watches and settle file operations first. */
void loop_close(struct loop *loop);

/* One turn: runs deferred tasks, submits their I/O and waits for an event, in one system call
 * unless it is busy polling, then runs completions, due timers and the tasks that those deferred.
 * Waits no later than `deadline`: 0 polls, NEVER has no limit. Never call it from a callback. */
void loop_turn(struct loop *loop, uint64_t deadline);

/* Keeps the current or next turn from waiting: for a task that has made work for the caller of
 * loop_turn(). Costs no system call. */
void loop_hurry(struct loop *loop);

/* Tells the loop that this turn did real work; a heartbeat does not count. While such turns follow
 * each other closely, a loop with `busy_poll` polls for that long before it sleeps. Call it at most
 * once in a turn. */
void loop_step(struct loop *loop);

/* Turns until loop_stop(). */
void loop_run(struct loop *loop);
void loop_stop(struct loop *loop);

const char *loop_backend_name(const struct loop *loop);

uint64_t loop_now(const struct loop *loop); /* Monotonic, as of the latest wake-up. */
uint64_t loop_clock(struct loop *loop);     /* Monotonic, read afresh. */
uint64_t loop_wall(struct loop *loop);      /* Since 1970. May jump either way. */
uint64_t loop_random(struct loop *loop);    /* Unique enough for names; not for secrets. */

/* How long the machine has been suspended in all, which the monotonic clock leaves out. It may be
 * read a little low, and never high. */
uint64_t loop_suspended(struct loop *loop);

/* Work for the end of the turn, which is what batches writes without a linger timer. Zero it, then
 * set `run`. */
struct task {
    void (*run)(struct task *task);
    struct list link;
};

/* Runs the task once before the loop next waits, in the order of deferring. Deferring it again
 * before then does nothing. A long job goes in slices on a timer, so that I/O gets its turn. */
void loop_defer(struct loop *loop, struct task *task);
void task_cancel(struct task *task);

/* Zero it, then set `fire`. */
struct timer {
    void (*fire)(struct timer *timer);
    struct heap_entry entry;
};

/* Starts or moves the timer. One that is already due fires in the next turn, after its I/O. */
void timer_start(struct loop *loop, struct timer *timer, uint64_t deadline);
void timer_stop(struct loop *loop, struct timer *timer);

static inline bool timer_running(const struct timer *timer)
{
    return heap_linked(&timer->entry);
}

/* Ends the loop's current or next wait. The only call that is safe from any thread. */
void loop_wake(struct loop *loop);

/* Readiness of a descriptor that somebody else reads and writes: a signalfd, a pipe, a library's
 * socket. Level-triggered. Not simulated. Zero it, then set `ready`. */
struct watch {
    void (*ready)(struct watch *watch, unsigned poll_events);
    void *backend;
};

/* Starts the watch, or changes its events (POLLIN, POLLOUT). */
void watch_start(struct loop *loop, struct watch *watch, int descriptor, unsigned poll_events);

/* No callback follows. Stop a watch before closing its descriptor. */
void watch_stop(struct loop *loop, struct watch *watch);

#endif

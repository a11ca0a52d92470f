#include "engine/io/loop.h"

#include <stdlib.h>

#include "engine/io/internal.h"

struct loop {
    struct backend *backend;
    uint64_t now;
    struct list tasks, last_tasks, closing_tasks;
    struct heap timers;
    uint64_t timers_started; /* Breaks ties, and tells a turn which timers are younger than it. */
    bool turning, hurried, stopped;
    struct lingering lingering;
};

struct loop *loop_open_on(struct backend *backend)
{
    struct loop *loop = NEW(struct loop);
    loop->backend = backend;
    loop->now = loop_clock(loop);
    list_init(&loop->tasks);
    list_init(&loop->last_tasks);
    list_init(&loop->closing_tasks);
    list_init(&loop->lingering.sockets);
    return loop;
}

static void run_tasks(struct list *tasks)
{
    for (struct list *link; (link = list_pop(tasks));) {
        struct task *task = CONTAINER_OF(link, struct task, link);
        task->run(task);
    }
}

void loop_close(struct loop *loop)
{
    if (!loop)
        return;
    CHECK(!loop->turning);
    struct backend *backend = loop->backend;
    if (!list_empty(&loop->closing_tasks)) {
        /* Finishing streams get one chance to send, so that a last word is not lost on exit. */
        run_tasks(&loop->last_tasks);
        backend->calls->wait(backend, 0);
        run_tasks(&loop->closing_tasks);
    }
    run_tasks(&loop->last_tasks);
    backend->calls->close(backend);
    heap_free(&loop->timers);
    free(loop);
}

static uint64_t first_deadline(const struct loop *loop)
{
    const struct heap_entry *first = heap_first(&loop->timers);
    return first ? first->key : NEVER;
}

static void fire_timers(struct loop *loop, uint64_t started_before)
{
    for (struct heap_entry *first; (first = heap_first(&loop->timers));) {
        if (first->key > loop->now || first->tie >= started_before)
            return;
        heap_remove(&loop->timers, first);
        struct timer *timer = CONTAINER_OF(first, struct timer, entry);
        timer->fire(timer);
    }
}

void loop_turn(struct loop *loop, uint64_t deadline)
{
    CHECK(!loop->turning);
    loop->turning = true;
    struct backend *backend = loop->backend;

    loop->now = loop_clock(loop);
    run_tasks(&loop->tasks);
    run_tasks(&loop->last_tasks);
    deadline = min_u64(deadline, first_deadline(loop));
    backend->calls->wait(backend, loop->hurried || deadline <= loop->now ? 0 : deadline);

    loop->now = loop_clock(loop);
    const uint64_t timers_started = loop->timers_started;
    backend->calls->dispatch(backend);
    fire_timers(loop, timers_started);
    run_tasks(&loop->tasks);

    loop->turning = loop->hurried = false;
}

void loop_hurry(struct loop *loop)
{
    loop->hurried = true;
}

void loop_step(struct loop *loop)
{
    if (loop->backend->calls->step)
        loop->backend->calls->step(loop->backend, loop->now);
}

void loop_run(struct loop *loop)
{
    while (!loop->stopped)
        loop_turn(loop, NEVER);
    loop->stopped = false;
}

void loop_stop(struct loop *loop)
{
    loop->stopped = true;
    loop_hurry(loop);
}

uint64_t loop_next_work(struct loop *loop)
{
    if (!list_empty(&loop->tasks) || !list_empty(&loop->last_tasks))
        return 0;
    return first_deadline(loop);
}

struct lingering *loop_lingering(struct loop *loop)
{
    return &loop->lingering;
}

struct backend *loop_backend(struct loop *loop)
{
    return loop->backend;
}

const char *loop_backend_name(const struct loop *loop)
{
    return loop->backend->calls->name;
}

uint64_t loop_now(const struct loop *loop)
{
    return loop->now;
}

uint64_t loop_clock(struct loop *loop)
{
    return loop->backend->calls->clock(loop->backend);
}

uint64_t loop_wall(struct loop *loop)
{
    return loop->backend->calls->wall(loop->backend);
}

uint64_t loop_suspended(struct loop *loop)
{
    const struct backend_calls *calls = loop->backend->calls;
    return calls->suspended ? calls->suspended(loop->backend) : 0;
}

uint64_t loop_random(struct loop *loop)
{
    return loop->backend->calls->random(loop->backend);
}

static void defer(struct list *tasks, struct task *task)
{
    if (!list_linked(&task->link))
        list_append(tasks, &task->link);
}

void loop_defer(struct loop *loop, struct task *task)
{
    defer(&loop->tasks, task);
}

void loop_defer_last(struct loop *loop, struct task *task)
{
    defer(&loop->last_tasks, task);
}

void loop_defer_to_close(struct loop *loop, struct task *task)
{
    defer(&loop->closing_tasks, task);
}

void task_cancel(struct task *task)
{
    list_remove(&task->link);
}

void timer_start(struct loop *loop, struct timer *timer, uint64_t deadline)
{
    /* A deadline in the past would put this timer ahead of older ones that are due, and one that
     * kept restarting itself would starve them. */
    heap_set(&loop->timers, &timer->entry, max_u64(deadline, loop->now), loop->timers_started++);
}

void timer_stop(struct loop *loop, struct timer *timer)
{
    heap_remove(&loop->timers, &timer->entry);
}

void loop_wake(struct loop *loop)
{
    if (loop->backend->calls->wake)
        loop->backend->calls->wake(loop->backend);
}

void watch_start(struct loop *loop, struct watch *watch, int descriptor, unsigned poll_events)
{
    loop->backend->calls->watch_start(loop->backend, watch, descriptor, poll_events);
}

void watch_stop(struct loop *loop, struct watch *watch)
{
    if (!watch->backend)
        return;
    loop->backend->calls->watch_stop(loop->backend, watch);
}

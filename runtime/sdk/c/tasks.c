/* Fibers of the user's own, and sleeping. */
#include "runtime/sdk/c/internal.h"

#include <stdlib.h>

struct spawned {
    struct loop_action action;
    struct fiber_work work;
    struct process *process;
    void (*task)(struct keel *keel, void *context);
    void *context;
};

static void run_task(struct fiber_work *work, struct pooled_fiber *pooled)
{
    struct spawned *spawned = CONTAINER_OF(work, struct spawned, work);
    fiber_lend_loop(pooled);
    spawned->task(&spawned->process->handle, spawned->context);
    free(spawned);
    fiber_hold_loop(pooled);
}

static void start_task(struct loop_action *action)
{
    struct spawned *spawned = CONTAINER_OF(action, struct spawned, action);
    scheduler_spawn(spawned->process->scheduler, &spawned->work);
}

void keel_spawn(struct keel *keel, void (*task)(struct keel *keel, void *context), void *context)
{
    struct spawned *spawned = NEW(struct spawned);
    *spawned = (struct spawned){
        .action.start = start_task,
        .work.run = run_task,
        .process = keel->process,
        .task = task,
        .context = context,
    };
    scheduler_post(keel->process->scheduler, &spawned->action);
}

struct sleeper {
    struct loop_action action;
    struct keel *keel;
    uint64_t duration;
    struct timer timer;
    struct list link;
    struct error *error;
    int status;
};

static void wake(struct sleeper *sleeper)
{
    struct keel *keel = sleeper->keel;
    timer_stop(keel->process->loop, &sleeper->timer);
    list_remove(&sleeper->link);
    keel->sleeper = NULL;
    loop_action_finish(keel->process->scheduler, &sleeper->action);
}

static void timer_fired(struct timer *timer)
{
    wake(CONTAINER_OF(timer, struct sleeper, timer));
}

void sleeper_interrupt(struct loop_action *action)
{
    struct sleeper *sleeper = CONTAINER_OF(action, struct sleeper, action);
    const struct process *process = sleeper->keel->process;
    if (!process->ended)
        sleeper->status = fail(sleeper->error, -ECANCELED, "%s", flow_outcome_text(FLOW_PREEMPTED));
    else if (process->reason.code == -ESTALE)
        sleeper->status = fail(sleeper->error, -ESTALE, "%s", process->reason.message);
    else
        sleeper->status = fail(sleeper->error, -ESHUTDOWN, "this process has left the cluster");
    wake(sleeper);
}

void sleepers_interrupt(struct process *process)
{
    LIST_EACH(link, &process->sleepers)
        sleeper_interrupt(&CONTAINER_OF(link, struct sleeper, link)->action);
}

static void start_sleeping(struct loop_action *action)
{
    struct sleeper *sleeper = CONTAINER_OF(action, struct sleeper, action);
    struct keel *keel = sleeper->keel;
    struct process *process = keel->process;
    if (keel_preempted(keel)) {
        sleeper_interrupt(action);
        return;
    }
    if (keel->invocation)
        keel->sleeper = action;
    list_append(&process->sleepers, &sleeper->link);
    if (sleeper->duration != NEVER)
        timer_start(process->loop, &sleeper->timer, loop_clock(process->loop) + sleeper->duration);
}

int keel_sleep(struct keel *keel, uint32_t milliseconds)
{
    struct sleeper sleeper = {
        .action.start = start_sleeping,
        .keel = keel,
        .duration = milliseconds == KEEL_FOREVER ? NEVER : milliseconds * MILLISECOND,
        .timer.fire = timer_fired,
        .error = scheduler_error(),
    };
    scheduler_perform(keel->process->scheduler, &sleeper.action);
    return sleeper.status;
}

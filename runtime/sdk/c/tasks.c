/* Fibers of the user's own, and sleeping. */
#include "runtime/sdk/c/internal.h"

#include <stdlib.h>

struct spawned {
    struct errand errand;
    struct work work;
    struct process *process;
    void (*task)(struct keel *keel, void *context);
    void *context;
};

static void run_task(struct work *work, struct strand *strand)
{
    struct spawned *spawned = CONTAINER_OF(work, struct spawned, work);
    strand_lend_loop(strand);
    spawned->task(&spawned->process->handle, spawned->context);
    free(spawned);
    strand_hold_loop(strand);
}

static void start_task(struct errand *errand)
{
    struct spawned *spawned = CONTAINER_OF(errand, struct spawned, errand);
    scheduler_spawn(spawned->process->scheduler, &spawned->work);
}

void keel_spawn(struct keel *keel, void (*task)(struct keel *keel, void *context), void *context)
{
    struct spawned *spawned = NEW(struct spawned);
    *spawned = (struct spawned){
        .errand.start = start_task,
        .work.run = run_task,
        .process = keel->process,
        .task = task,
        .context = context,
    };
    scheduler_post(keel->process->scheduler, &spawned->errand);
}

struct sleeper {
    struct errand errand;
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
    errand_finish(keel->process->scheduler, &sleeper->errand);
}

static void timer_fired(struct timer *timer)
{
    wake(CONTAINER_OF(timer, struct sleeper, timer));
}

void sleeper_interrupt(struct errand *errand)
{
    struct sleeper *sleeper = CONTAINER_OF(errand, struct sleeper, errand);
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
        sleeper_interrupt(&CONTAINER_OF(link, struct sleeper, link)->errand);
}

static void start_sleeping(struct errand *errand)
{
    struct sleeper *sleeper = CONTAINER_OF(errand, struct sleeper, errand);
    struct keel *keel = sleeper->keel;
    struct process *process = keel->process;
    if (keel_preempted(keel)) {
        sleeper_interrupt(errand);
        return;
    }
    if (keel->invocation)
        keel->sleeper = errand;
    list_append(&process->sleepers, &sleeper->link);
    if (sleeper->duration != NEVER)
        timer_start(process->loop, &sleeper->timer, loop_clock(process->loop) + sleeper->duration);
}

int keel_sleep(struct keel *keel, uint32_t milliseconds)
{
    struct sleeper sleeper = {
        .errand.start = start_sleeping,
        .keel = keel,
        .duration = milliseconds == KEEL_FOREVER ? NEVER : milliseconds * MILLISECOND,
        .timer.fire = timer_fired,
        .error = scheduler_error(),
    };
    scheduler_perform(keel->process->scheduler, &sleeper.errand);
    return sleeper.status;
}

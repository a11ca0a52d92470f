#include "runtime/sdk/binding/keeper.h"

#include <signal.h>
#include <string.h>
#include <time.h>

#define WATCHING_INTERVAL (100 * MILLISECOND)
#define TURNING_INTERVAL (10 * MILLISECOND) /* A reconnection takes several turns. */

static struct timespec time_after(uint64_t delay)
{
    struct timespec now;
    CHECK(clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    const uint64_t nanoseconds = (uint64_t)now.tv_nsec + delay;
    return (struct timespec){now.tv_sec + (time_t)(nanoseconds / SECOND),
                             (long)(nanoseconds % SECOND)};
}

static void *keep(void *context)
{
    struct keeper *keeper = context;
    pthread_mutex_lock(keeper->lock);
    for (bool neglected = false; keeper->running;) {
        const struct timespec due = time_after(neglected ? TURNING_INTERVAL : WATCHING_INTERVAL);
        (void)pthread_cond_clockwait(&keeper->stopping, keeper->lock, CLOCK_MONOTONIC, &due);
        neglected = keeper->running && keeper->check(keeper);
    }
    pthread_mutex_unlock(keeper->lock);
    return NULL;
}

int keeper_start(struct keeper *keeper, struct error *error)
{
    /* Signals are the interpreter's. */
    sigset_t all, previous;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &previous);
    keeper->stopping = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
    keeper->running = true;
    const int cause = pthread_create(&keeper->thread, NULL, keep, keeper);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    if (cause == 0)
        return 0;
    keeper->running = false;
    return fail(error, -cause, "cannot start a thread: %s; check `ulimit -u`", strerror(cause));
}

void keeper_stop(struct keeper *keeper)
{
    if (!keeper->running)
        return;
    pthread_mutex_lock(keeper->lock);
    keeper->running = false;
    pthread_cond_signal(&keeper->stopping);
    pthread_mutex_unlock(keeper->lock);
    CHECK(pthread_join(keeper->thread, NULL) == 0);
}

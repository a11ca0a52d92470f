#include "log/embed/bridge.h"

#include <errno.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

int bridge_init(struct bridge *bridge, struct error *error)
{
    *bridge = (struct bridge){.descriptor = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
    if (bridge->descriptor < 0)
        return fail(error, -errno, "cannot make a descriptor (%s); raise `ulimit -n`",
                    strerror(errno));

    pthread_condattr_t attributes;
    CHECK(pthread_condattr_init(&attributes) == 0);
    CHECK(pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC) == 0);
    CHECK(pthread_cond_init(&bridge->changed, &attributes) == 0);
    CHECK(pthread_mutex_init(&bridge->mutex, NULL) == 0);
    pthread_condattr_destroy(&attributes);
    list_init(&bridge->jobs);
    return 0;
}

void bridge_free(struct bridge *bridge)
{
    pthread_cond_destroy(&bridge->changed);
    pthread_mutex_destroy(&bridge->mutex);
    close(bridge->descriptor);
}

void bridge_lock(struct bridge *bridge)
{
    CHECK(pthread_mutex_lock(&bridge->mutex) == 0);
}

void bridge_unlock(struct bridge *bridge)
{
    CHECK(pthread_mutex_unlock(&bridge->mutex) == 0);
}

struct wait_limit wait_limit_of(int timeout_ms)
{
    struct wait_limit limit = {.timeout_ms = timeout_ms};
    if (timeout_ms > 0) {
        struct timespec *deadline = &limit.deadline;
        clock_gettime(CLOCK_MONOTONIC, deadline);
        const uint64_t nanoseconds =
            (uint64_t)deadline->tv_nsec + (uint64_t)timeout_ms * MILLISECOND;
        deadline->tv_sec += (time_t)(nanoseconds / SECOND);
        deadline->tv_nsec = (long)(nanoseconds % SECOND);
    }
    return limit;
}

void bridge_post(struct bridge *bridge, struct bridge_job *job)
{
    if (list_linked(&job->link))
        return;
    if (list_empty(&bridge->jobs))
        loop_wake(bridge->loop);
    list_append(&bridge->jobs, &job->link);
}

int bridge_wait(struct bridge *bridge, const struct wait_limit *limit)
{
    if (limit->timeout_ms == 0)
        return -EAGAIN;
    if (limit->timeout_ms < 0)
        return -pthread_cond_wait(&bridge->changed, &bridge->mutex);
    return -pthread_cond_timedwait(&bridge->changed, &bridge->mutex, &limit->deadline);
}

void bridge_announce_and_unlock(struct bridge *bridge)
{
    if (bridge->watched && !bridge->news)
        eventfd_write(bridge->descriptor, 1);
    bridge->news = true;
    bridge_unlock(bridge);
    pthread_cond_broadcast(&bridge->changed);
}

int bridge_descriptor(struct bridge *bridge)
{
    if (!bridge->watched && bridge->news)
        eventfd_write(bridge->descriptor, 1);
    bridge->watched = true;
    return bridge->descriptor;
}

void bridge_take_news(struct bridge *bridge)
{
    eventfd_t count;
    if (bridge->watched && bridge->news)
        eventfd_read(bridge->descriptor, &count);
    bridge->news = false;
}

/* Only those that are there now, so that a busy program cannot keep the node from its loop. */
void bridge_run_jobs(struct bridge *bridge)
{
    struct list due;
    list_init(&due);
    bridge_lock(bridge);
    list_splice(&due, &bridge->jobs);
    for (struct list *link; (link = list_pop(&due));) {
        struct bridge_job *job = CONTAINER_OF(link, struct bridge_job, link);
        bridge_unlock(bridge);
        job->run(job);
        bridge_lock(bridge);
    }
    bridge_unlock(bridge);
}

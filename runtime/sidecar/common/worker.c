#include "runtime/sidecar/common/worker.h"

#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct worker {
    struct loop *loop;
    pthread_t thread;
    bool started;

    /* Counts `finished`. A turn takes one, since its `done` may copy a lot. */
    int counter;
    struct watch watch;

    pthread_mutex_t mutex; /* For the rest. */
    pthread_cond_t changed;
    struct list queued, finished;
    bool closing;
};

static void *serve(void *context)
{
    struct worker *worker = context;
    pthread_mutex_lock(&worker->mutex);
    while (!worker->closing) {
        struct list *link = list_pop(&worker->queued);
        if (!link) {
            pthread_cond_wait(&worker->changed, &worker->mutex);
            continue;
        }
        struct worker_task *task = CONTAINER_OF(link, struct worker_task, link);
        pthread_mutex_unlock(&worker->mutex);
        task->run(task);
        pthread_mutex_lock(&worker->mutex);
        list_append(&worker->finished, link);
        CHECK(eventfd_write(worker->counter, 1) == 0);
    }
    pthread_mutex_unlock(&worker->mutex);
    return NULL;
}

static void on_finished(struct watch *watch, unsigned events)
{
    struct worker *worker = CONTAINER_OF(watch, struct worker, watch);
    eventfd_t one;
    if (eventfd_read(worker->counter, &one) < 0)
        return;
    pthread_mutex_lock(&worker->mutex);
    struct worker_task *task = CONTAINER_OF(list_pop(&worker->finished), struct worker_task, link);
    pthread_mutex_unlock(&worker->mutex);
    task->done(task);
}

struct worker *worker_open(struct loop *loop)
{
    struct worker *worker = NEW(struct worker);
    worker->loop = loop;
    worker->counter = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK | EFD_SEMAPHORE);
    CHECK(worker->counter >= 0);
    worker->watch.ready = on_finished;
    watch_start(loop, &worker->watch, worker->counter, POLLIN);
    pthread_mutex_init(&worker->mutex, NULL);
    pthread_cond_init(&worker->changed, NULL);
    list_init(&worker->queued);
    list_init(&worker->finished);
    return worker;
}

void worker_submit(struct worker *worker, struct worker_task *task)
{
    if (!worker->started)
        CHECK(pthread_create(&worker->thread, NULL, serve, worker) == 0);
    worker->started = true;
    pthread_mutex_lock(&worker->mutex);
    list_append(&worker->queued, &task->link);
    pthread_cond_signal(&worker->changed);
    pthread_mutex_unlock(&worker->mutex);
}

void worker_close(struct worker *worker)
{
    pthread_mutex_lock(&worker->mutex);
    worker->closing = true;
    pthread_cond_signal(&worker->changed);
    pthread_mutex_unlock(&worker->mutex);
    if (worker->started)
        pthread_join(worker->thread, NULL);

    for (struct list *link; (link = list_pop(&worker->finished));) {
        struct worker_task *task = CONTAINER_OF(link, struct worker_task, link);
        task->done(task);
    }
    for (struct list *link; (link = list_pop(&worker->queued));) {
        struct worker_task *task = CONTAINER_OF(link, struct worker_task, link);
        task->run(task);
        task->done(task);
    }
    watch_stop(worker->loop, &worker->watch);
    close(worker->counter);
    pthread_cond_destroy(&worker->changed);
    pthread_mutex_destroy(&worker->mutex);
    free(worker);
}

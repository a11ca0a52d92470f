#include "engine/kernel/pool.h"

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>

struct worker {
    struct pool *pool;
    pthread_t thread;
    bool busy;
};

struct pool {
    pthread_mutex_t mutex;
    pthread_cond_t job_queued, job_finished;
    struct backend *backend; /* Null once closed. */
    struct list queued, finished;
    size_t unfinished_count; /* Queued or running. */
    struct worker *workers;
    size_t thread_count, threads_max;
    size_t holders;               /* The owner and the threads. The last to leave frees the pool. */
    atomic_size_t finished_count; /* Lets most turns skip the mutex. */
};

struct pool *pool_open(struct backend *backend, size_t threads_max)
{
    struct pool *pool = NEW(struct pool);
    pthread_mutex_init(&pool->mutex, NULL);
    pthread_cond_init(&pool->job_queued, NULL);
    pthread_cond_init(&pool->job_finished, NULL);
    pool->backend = backend;
    pool->workers = must_calloc(threads_max, sizeof *pool->workers);
    pool->threads_max = threads_max;
    pool->holders = 1;
    list_init(&pool->queued);
    list_init(&pool->finished);
    return pool;
}

static void unlock_and_leave(struct pool *pool)
{
    const bool last = --pool->holders == 0;
    pthread_mutex_unlock(&pool->mutex);
    if (!last)
        return;
    pthread_cond_destroy(&pool->job_finished);
    pthread_cond_destroy(&pool->job_queued);
    pthread_mutex_destroy(&pool->mutex);
    free(pool->workers);
    free(pool);
}

void pool_close(struct pool *pool)
{
    pthread_mutex_lock(&pool->mutex);
    CHECK(list_empty(&pool->queued) && list_empty(&pool->finished));
    pool->backend = NULL;
    pthread_cond_broadcast(&pool->job_queued);
    for (size_t i = 0; i < pool->thread_count; i++) {
        const struct worker worker = pool->workers[i];
        pthread_mutex_unlock(&pool->mutex);
        CHECK((worker.busy ? pthread_detach(worker.thread) : pthread_join(worker.thread, NULL)) ==
              0);
        pthread_mutex_lock(&pool->mutex);
    }
    unlock_and_leave(pool);
}

/* Called with the mutex, which it releases while the job runs. */
static void run_first(struct pool *pool)
{
    struct pool_job *job = CONTAINER_OF(list_pop(&pool->queued), struct pool_job, link);
    job->stage = JOB_RUNNING;
    pthread_mutex_unlock(&pool->mutex);
    job->run(job);
    pthread_mutex_lock(&pool->mutex);
    pool->unfinished_count--;
    if (job->stage == JOB_ABANDONED) {
        free(job);
        return;
    }
    CHECK(pool->backend); /* The loop was closed with an operation unsettled. */
    job->stage = JOB_FINISHED;
    list_append(&pool->finished, &job->link);
    pool->finished_count++;
    pthread_cond_signal(&pool->job_finished);
    pool->backend->calls->wake(pool->backend);
}

static void *work(void *context)
{
    struct worker *worker = context;
    struct pool *pool = worker->pool;
    pthread_mutex_lock(&pool->mutex);
    while (pool->backend) {
        if (list_empty(&pool->queued)) {
            pthread_cond_wait(&pool->job_queued, &pool->mutex);
        } else {
            worker->busy = true;
            run_first(pool);
            worker->busy = false;
        }
    }
    unlock_and_leave(pool);
    return NULL;
}

static void add_thread(struct pool *pool)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    struct worker *worker = &pool->workers[pool->thread_count];
    worker->pool = pool;
    if (pthread_create(&worker->thread, NULL, work, worker) == 0) {
        pool->holders++;
        pool->thread_count++;
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void pool_submit(struct pool *pool, struct pool_job *job)
{
    pthread_mutex_lock(&pool->mutex);
    job->stage = JOB_QUEUED;
    list_append(&pool->queued, &job->link);
    if (++pool->unfinished_count > pool->thread_count && pool->thread_count < pool->threads_max)
        add_thread(pool);
    if (pool->thread_count == 0)
        run_first(pool); /* The system gives us no thread. Blocking is better than failing. */
    pthread_mutex_unlock(&pool->mutex);
    pthread_cond_signal(&pool->job_queued);
}

void pool_dispatch(struct pool *pool)
{
    /* One at a time, since a callback may settle any other. Those that finish meanwhile have woken
     * the next turn. */
    for (size_t count = pool->finished_count; count > 0; count--) {
        pthread_mutex_lock(&pool->mutex);
        struct list *link = list_pop(&pool->finished);
        if (link)
            pool->finished_count--;
        pthread_mutex_unlock(&pool->mutex);
        if (!link)
            return;
        struct pool_job *job = CONTAINER_OF(link, struct pool_job, link);
        job->done(job);
        free(job);
    }
}

void pool_settle(struct pool *pool, struct pool_job *job)
{
    pthread_mutex_lock(&pool->mutex);
    while (job->stage != JOB_FINISHED)
        pthread_cond_wait(&pool->job_finished, &pool->mutex);
    pthread_mutex_unlock(&pool->mutex);
    pool_abandon(pool, job);
}

void pool_abandon(struct pool *pool, struct pool_job *job)
{
    pthread_mutex_lock(&pool->mutex);
    if (job->stage == JOB_RUNNING) {
        job->stage = JOB_ABANDONED;
    } else {
        if (job->stage == JOB_QUEUED)
            pool->unfinished_count--;
        else
            pool->finished_count--;
        list_remove(&job->link);
        free(job);
    }
    pthread_mutex_unlock(&pool->mutex);
}

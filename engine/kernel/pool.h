/* Threads for calls that can only block. They start when first needed and take no signals. */
#ifndef KEEL_ENGINE_KERNEL_POOL_H
#define KEEL_ENGINE_KERNEL_POOL_H

#include "engine/io/backend.h"

struct pool;

/* The first member of a block from malloc(), which the pool frees. */
struct pool_job {
    void (*run)(struct pool_job *job);  /* On a thread of the pool. */
    void (*done)(struct pool_job *job); /* From pool_dispatch(). */

    enum { JOB_QUEUED, JOB_RUNNING, JOB_ABANDONED, JOB_FINISHED } stage;
    struct list link;
};

/* The back end is woken whenever a job finishes. */
struct pool *pool_open(struct backend *backend, size_t threads_max);

/* Settle or abandon all jobs first. The threads have ended when it returns, so that the program may
 * fork, except for one that is still in an abandoned job. */
void pool_close(struct pool *pool);

void pool_submit(struct pool *pool, struct pool_job *job);
void pool_dispatch(struct pool *pool);

/* After either of these `done` is not called. Settling waits for `run` to end; abandoning does not,
 * and so is only for a job that touches no memory but its own. */
void pool_settle(struct pool *pool, struct pool_job *job);
void pool_abandon(struct pool *pool, struct pool_job *job);

#endif

/* A thread for reading and writing large JSON texts. On the loop, a few of those in one turn would
 * hold up the member's heartbeats for long enough to get it evicted. */
#ifndef KEEL_RUNTIME_SIDECAR_COMMON_WORKER_H
#define KEEL_RUNTIME_SIDECAR_COMMON_WORKER_H

#include "engine/io/loop.h"

/* A smaller text is not worth the hand-over. */
enum { WORKER_BYTES_MIN = 64 * 1024 };

struct worker;

struct worker_task {
    void (*run)(
        struct worker_task *task); /* On the thread, so it touches only what the task owns. */
    void (*done)(struct worker_task *task); /* On the loop, in the order of submitting. */
    struct list link;
};

struct worker *worker_open(struct loop *loop);

/* Finishes what was submitted, `done` included. */
void worker_close(struct worker *worker);

void worker_submit(struct worker *worker, struct worker_task *task);

#endif

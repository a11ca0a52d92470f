/* What streams and files need of the loop, beyond engine/io/loop.h. */
#ifndef KEEL_ENGINE_IO_INTERNAL_H
#define KEEL_ENGINE_IO_INTERNAL_H

#include "engine/io/backend.h"

struct backend *loop_backend(struct loop *loop);

/* Runs the task after all ordinary ones, just before the wait. It must defer no ordinary task. */
void loop_defer_last(struct loop *loop, struct task *task);

/* Runs the task in loop_close(), unless it is cancelled first. */
void loop_defer_to_close(struct loop *loop, struct task *task);

/* Finishing sockets that have sent everything and wait for their peers to close, oldest first. */
struct lingering {
    struct list sockets;
    size_t count;
};

struct lingering *loop_lingering(struct loop *loop);

#endif

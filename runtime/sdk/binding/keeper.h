/* The thread that turns a binding's loop while the interpreter does not, so that heartbeats go on.
 * An interpreter that keeps up never meets it. */
#ifndef KEEL_RUNTIME_SDK_BINDING_KEEPER_H
#define KEEL_RUNTIME_SDK_BINDING_KEEPER_H

#include <pthread.h>

#include "engine/base/error.h"

/* Set the first two fields, and zero the rest. */
struct keeper {
    pthread_mutex_t *lock;

    /* Runs now and then, with the lock held. Returns whether it found the loop neglected. */
    bool (*check)(struct keeper *keeper);

    pthread_t thread;
    pthread_cond_t stopping;
    bool running;
};

/* Neither is called with the lock held. The second does nothing unless the thread runs. */
int keeper_start(struct keeper *keeper, struct error *error);
void keeper_stop(struct keeper *keeper);

#endif

/* Between a program's threads and the one that runs its node. Jobs go to the node's thread, and
 * news comes back, as a condition to wait on and a descriptor to poll. One mutex guards whatever
 * both sides touch, and is never held across I/O or a user's callback. */
#ifndef KEEL_LOG_EMBED_BRIDGE_H
#define KEEL_LOG_EMBED_BRIDGE_H

#include <pthread.h>
#include <time.h>

#include "engine/io/loop.h"

struct bridge_job {
    void (*run)(struct bridge_job *job); /* On the node's thread, without the lock. */
    struct list link;
};

struct bridge {
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    struct loop *loop;
    struct list jobs;
    int descriptor;
    bool watched; /* Somebody has asked for the descriptor. */
    bool news;    /* Since the last bridge_take_news(). */
};

int bridge_init(struct bridge *bridge, struct error *error);
void bridge_free(struct bridge *bridge);

void bridge_lock(struct bridge *bridge);
void bridge_unlock(struct bridge *bridge);

/* The end of a caller's `timeout_ms`. */
struct wait_limit {
    int timeout_ms;
    struct timespec deadline;
};

struct wait_limit wait_limit_of(int timeout_ms);

/* ---- With the lock ---- */

/* Posting a job again before it runs does nothing. */
void bridge_post(struct bridge *bridge, struct bridge_job *job);

/* Waits for the next announcement. Returns 0, -ETIMEDOUT, or -EAGAIN if the timeout was 0. */
int bridge_wait(struct bridge *bridge, const struct wait_limit *limit);

/* Wakes every waiter, and releases the lock. */
void bridge_announce_and_unlock(struct bridge *bridge);

int bridge_descriptor(struct bridge *bridge);
void bridge_take_news(struct bridge *bridge);

/* ---- On the node's thread, without the lock ---- */

void bridge_run_jobs(struct bridge *bridge);

#endif

/* What the two real back ends share. Each embeds a `struct kernel` and adds its way of waiting. */
#ifndef KEEL_ENGINE_KERNEL_KERNEL_H
#define KEEL_ENGINE_KERNEL_KERNEL_H

#include <stdatomic.h>
#include <time.h>

#include "engine/base/random.h"
#include "engine/io/backend.h"
#include "engine/kernel/busy_poll.h"
#include "engine/kernel/pool.h"

struct kernel {
    struct backend backend;
    struct random random;
    struct busy_poll busy_poll;

    /* An eventfd. It is watched edge-triggered and never read, which saves a system call. */
    int wake_descriptor;
    atomic_bool woken;

    struct pool *file_pool;
    struct pool *lookup_pool; /* Apart, so that a dead name server cannot hold up the disk. */
    struct list dials_ready;
    size_t first_endpoint; /* Which of a name's addresses a dial tries first. */
};

int uring_open(const struct loop_options *options, struct backend **backend, struct error *error);
int epoll_open(const struct loop_options *options, struct backend **backend, struct error *error);

int kernel_open(struct kernel *kernel, const struct backend_calls *calls,
                const struct loop_options *options, struct error *error);
void kernel_close(struct kernel *kernel);

/* Whether kernel_dispatch(), the shared part of `dispatch`, has work that no wait will announce. */
bool kernel_busy(const struct kernel *kernel);
void kernel_dispatch(struct kernel *kernel);

/* Call when `wake_descriptor` has fired, before kernel_dispatch(). */
void kernel_awoke(struct kernel *kernel);

/* Whether a wait until `deadline` should begin with kernel_poll(). */
bool kernel_should_poll(const struct kernel *kernel, uint64_t deadline);

/* Returns true as soon as `has_news` does, or false once it is time to sleep. Between two looks it
 * offers the core to other tasks. */
bool kernel_poll(struct kernel *kernel, uint64_t deadline, bool (*has_news)(struct backend *));

/* The time left until the deadline, or 0. */
struct timespec kernel_time_until(uint64_t deadline);

static inline struct kernel *kernel_of(struct backend *backend)
{
    return CONTAINER_OF(backend, struct kernel, backend);
}

/* Entries for a `struct backend_calls`. */
uint64_t kernel_clock(struct backend *backend);
uint64_t kernel_wall(struct backend *backend);
uint64_t kernel_suspended(struct backend *backend);
uint64_t kernel_random(struct backend *backend);
uint64_t kernel_boot_id(struct backend *backend);
void kernel_step(struct backend *backend, uint64_t now);
void kernel_wake(struct backend *backend);

#endif

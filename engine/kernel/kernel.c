#include "engine/kernel/kernel.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <unistd.h>

#include "engine/base/table.h"
#include "engine/kernel/dial.h"

enum { FILE_THREADS_MAX = 4, LOOKUP_THREADS_MAX = 8 };

static uint64_t read_clock(clockid_t clock)
{
    struct timespec now;
    CHECK(clock_gettime(clock, &now) == 0);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

static uint64_t fresh_seed(void)
{
    uint64_t seed;
    if (getrandom(&seed, sizeof seed, GRND_NONBLOCK) == sizeof seed)
        return seed;
    return hash_number(read_clock(CLOCK_REALTIME)) ^ (uint64_t)gettid(); /* Early in a boot. */
}

int kernel_open(struct kernel *kernel, const struct backend_calls *calls,
                const struct loop_options *options, struct error *error)
{
    kernel->backend.calls = calls;
    kernel->random.state = fresh_seed();
    kernel->busy_poll.window = options->busy_poll;
    kernel->wake_descriptor = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (kernel->wake_descriptor < 0)
        return fail(error, -errno, "cannot open an event loop: %m; check `ulimit -n`");
    kernel->file_pool = pool_open(&kernel->backend, FILE_THREADS_MAX);
    kernel->lookup_pool = pool_open(&kernel->backend, LOOKUP_THREADS_MAX);
    list_init(&kernel->dials_ready);
    return 0;
}

void kernel_close(struct kernel *kernel)
{
    pool_close(kernel->file_pool);
    pool_close(kernel->lookup_pool);
    close(kernel->wake_descriptor);
}

bool kernel_busy(const struct kernel *kernel)
{
    return !list_empty(&kernel->dials_ready);
}

void kernel_dispatch(struct kernel *kernel)
{
    pool_dispatch(kernel->file_pool);
    pool_dispatch(kernel->lookup_pool);
    dials_dispatch(kernel);
}

void kernel_wake(struct backend *backend)
{
    struct kernel *kernel = kernel_of(backend);
    if (!atomic_exchange(&kernel->woken, true))
        CHECK(eventfd_write(kernel->wake_descriptor, 1) == 0);
}

void kernel_awoke(struct kernel *kernel)
{
    /* An exchange, so that we see all that was done before the wakes that this one stands for. */
    atomic_exchange(&kernel->woken, false);
}

void kernel_step(struct backend *backend, uint64_t now)
{
    busy_poll_step(&kernel_of(backend)->busy_poll, now);
}

bool kernel_should_poll(const struct kernel *kernel, uint64_t deadline)
{
    const uint64_t end = min_u64(deadline, busy_poll_end(&kernel->busy_poll));
    return end != 0 && end > read_clock(CLOCK_MONOTONIC);
}

bool kernel_poll(struct kernel *kernel, uint64_t deadline, bool (*has_news)(struct backend *))
{
    uint64_t now = read_clock(CLOCK_MONOTONIC);
    while (!has_news(&kernel->backend)) {
        if (now >= min_u64(deadline, busy_poll_end(&kernel->busy_poll)))
            return false;
        const uint64_t since = now;
        sched_yield();
        now = read_clock(CLOCK_MONOTONIC);
        busy_poll_yielded(&kernel->busy_poll, since, now);
    }
    return true;
}

struct timespec kernel_time_until(uint64_t deadline)
{
    const uint64_t now = deadline ? read_clock(CLOCK_MONOTONIC) : 0;
    const uint64_t left = deadline > now ? deadline - now : 0;
    return (struct timespec){.tv_sec = (time_t)(left / SECOND), .tv_nsec = (long)(left % SECOND)};
}

uint64_t kernel_clock(struct backend *backend)
{
    return read_clock(CLOCK_MONOTONIC);
}

uint64_t kernel_wall(struct backend *backend)
{
    return read_clock(CLOCK_REALTIME);
}

uint64_t kernel_suspended(struct backend *backend)
{
    const uint64_t since_boot = read_clock(CLOCK_BOOTTIME);
    return since_boot - min_u64(since_boot, read_clock(CLOCK_MONOTONIC));
}

uint64_t kernel_random(struct backend *backend)
{
    return random_next(&kernel_of(backend)->random);
}

uint64_t kernel_boot_id(struct backend *backend)
{
    char text[64];
    const int file = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    const ssize_t size = file < 0 ? -1 : read(file, text, sizeof text);
    if (file >= 0)
        close(file);
    /* Without /proc every start looks like a reboot, which is the safe mistake. */
    return size > 0 ? hash_bytes(bytes_of(text, (size_t)size), 0) : kernel_random(backend);
}

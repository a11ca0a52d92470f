#include "engine/kernel/kernel.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/random.h>
#include <sys/timerfd.h>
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

static struct timespec timespec_of(uint64_t time)
{
    return (struct timespec){.tv_sec = (time_t)(time / SECOND), .tv_nsec = (long)(time % SECOND)};
}

static uint64_t fresh_seed(void)
{
    uint64_t seed;
    if (getrandom(&seed, sizeof seed, GRND_NONBLOCK) == sizeof seed)
        return seed;
    return hash_number(read_clock(CLOCK_REALTIME)) ^ (uint64_t)gettid(); /* Early in a boot. */
}

/* One descriptor that is readable when either the back end or the alarm is. */
static bool open_poll_descriptor(struct kernel *kernel, int events)
{
    kernel->poll_descriptor = epoll_create1(EPOLL_CLOEXEC);
    if (kernel->poll_descriptor < 0)
        return false;
    kernel->alarm_descriptor = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
    struct epoll_event in = {.events = EPOLLIN};
    return kernel->alarm_descriptor >= 0 &&
           epoll_ctl(kernel->poll_descriptor, EPOLL_CTL_ADD, kernel->alarm_descriptor, &in) == 0 &&
           epoll_ctl(kernel->poll_descriptor, EPOLL_CTL_ADD, events, &in) == 0;
}

static void close_descriptors(struct kernel *kernel)
{
    const int all[] = {kernel->wake_descriptor, kernel->poll_descriptor, kernel->alarm_descriptor};
    for (size_t i = 0; i < COUNT_OF(all); i++)
        if (all[i] >= 0)
            close(all[i]);
}

int kernel_open(struct kernel *kernel, const struct backend_calls *calls,
                const struct loop_options *options, int events, struct error *error)
{
    kernel->backend.calls = calls;
    kernel->random.state = fresh_seed();
    kernel->busy_poll.window = options->busy_poll;
    kernel->poll_descriptor = kernel->alarm_descriptor = -1;
    kernel->wake_descriptor = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (kernel->wake_descriptor < 0 ||
        (options->pollable && !open_poll_descriptor(kernel, events))) {
        const int cause = errno;
        close_descriptors(kernel);
        return fail(error, -cause, "cannot open an event loop: %s; check `ulimit -n`",
                    strerror(cause));
    }
    kernel->file_pool = pool_open(&kernel->backend, FILE_THREADS_MAX);
    kernel->lookup_pool = pool_open(&kernel->backend, LOOKUP_THREADS_MAX);
    list_init(&kernel->dials_ready);
    return 0;
}

void kernel_close(struct kernel *kernel)
{
    pool_close(kernel->file_pool);
    pool_close(kernel->lookup_pool);
    close_descriptors(kernel);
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
    return timespec_of(deadline > now ? deadline - now : 0);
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

int kernel_descriptor(struct backend *backend)
{
    const struct kernel *kernel = kernel_of(backend);
    CHECK(kernel->poll_descriptor >= 0); /* The loop was not opened as pollable. */
    return kernel->poll_descriptor;
}

void kernel_alarm(struct backend *backend, uint64_t deadline)
{
    /* To a timerfd 0 means never. Setting it also makes it unreadable again. */
    const struct itimerspec setting = {
        .it_value = timespec_of(deadline == NEVER ? 0 : max_u64(deadline, 1)),
    };
    const int alarm = kernel_of(backend)->alarm_descriptor;
    CHECK(timerfd_settime(alarm, TFD_TIMER_ABSTIME, &setting, NULL) == 0);
}

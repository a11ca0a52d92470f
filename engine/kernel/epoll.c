#include "engine/kernel/epoll.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/kernel/dial.h"
#include "engine/kernel/disk.h"

_Static_assert(POLLIN == EPOLLIN && POLLOUT == EPOLLOUT && POLLERR == EPOLLERR &&
                   POLLHUP == EPOLLHUP,
               "events pass between the two without translation");

struct registration {
    struct watch *watch; /* Null once stopped. */
    int descriptor;
    unsigned events;
    struct list link; /* In `always_ready` or `stopped`, if either. */
};

void epoll_watch_start(struct backend *backend, struct watch *watch, int descriptor,
                       unsigned poll_events)
{
    struct epoll *epoll = epoll_of(backend);
    struct registration *registration = watch->backend;
    if (registration && registration->descriptor != descriptor) {
        epoll_watch_stop(backend, watch);
        registration = NULL;
    }
    if (registration && registration->events == poll_events)
        return;
    const int change = registration ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;
    if (!registration)
        watch->backend = registration = NEW(struct registration);
    registration->watch = watch;
    registration->descriptor = descriptor;
    registration->events = poll_events;

    /* poll() calls a regular file always ready. After any other refusal, too, the owner's next
     * read or write does the work or finds the error. */
    struct epoll_event event = {.events = poll_events, .data.ptr = registration};
    if (!list_linked(&registration->link) &&
        epoll_ctl(epoll->descriptor, change, descriptor, &event) < 0)
        list_append(&epoll->always_ready, &registration->link);
}

void epoll_watch_stop(struct backend *backend, struct watch *watch)
{
    struct epoll *epoll = epoll_of(backend);
    struct registration *registration = watch->backend;
    if (!registration)
        return;
    if (!list_linked(&registration->link))
        (void)epoll_ctl(epoll->descriptor, EPOLL_CTL_DEL, registration->descriptor, NULL);
    registration->watch = NULL;
    watch->backend = NULL;
    list_remove(&registration->link);
    list_append(&epoll->stopped, &registration->link);
}

static void free_stopped(struct epoll *epoll)
{
    for (struct list *link; (link = list_pop(&epoll->stopped));)
        free(CONTAINER_OF(link, struct registration, link));
}

static int wait_until(struct epoll *epoll, uint64_t deadline)
{
    if (deadline == 0 || deadline == NEVER)
        return epoll_wait(epoll->descriptor, epoll->events, EPOLL_EVENTS_PER_TURN,
                          deadline ? -1 : 0);
    const struct timespec left = kernel_time_until(deadline);
    if (!epoll->coarse) {
        const int count =
            epoll_pwait2(epoll->descriptor, epoll->events, EPOLL_EVENTS_PER_TURN, &left, NULL);
        if (count >= 0 || errno == EINTR)
            return count;
        epoll->coarse = true; /* Before Linux 5.11, or filtered out. */
    }
    const uint64_t milliseconds =
        (uint64_t)left.tv_sec * 1000 + round_up((uint64_t)left.tv_nsec, MILLISECOND) / MILLISECOND;
    return epoll_wait(epoll->descriptor, epoll->events, EPOLL_EVENTS_PER_TURN,
                      (int)min_u64(milliseconds, INT_MAX));
}

bool epoll_must_not_wait(const struct epoll *epoll)
{
    return epoll->sent_urgent || !list_empty(&epoll->always_ready) || kernel_busy(&epoll->kernel);
}

static bool collect_events(struct epoll *epoll, uint64_t deadline)
{
    const int count = wait_until(epoll, deadline);
    CHECK(count >= 0 || errno == EINTR);
    epoll->event_count = count > 0 ? (size_t)count : 0;
    return count > 0;
}

static bool has_news(struct backend *backend)
{
    return collect_events(epoll_of(backend), 0);
}

static void wait_for_events(struct backend *backend, uint64_t deadline)
{
    struct epoll *epoll = epoll_of(backend);
    if (epoll->deaf)
        return;
    if (epoll_must_not_wait(epoll))
        deadline = 0;
    if (!kernel_should_poll(&epoll->kernel, deadline) ||
        !kernel_poll(&epoll->kernel, deadline, has_news))
        collect_events(epoll, deadline);
}

static void report_always_ready(struct epoll *epoll)
{
    struct list ready;
    list_init(&ready);
    list_splice(&ready, &epoll->always_ready);
    for (struct list *link; (link = list_pop(&ready));) {
        list_append(&epoll->always_ready, link);
        const struct registration *registration = CONTAINER_OF(link, struct registration, link);
        registration->watch->ready(registration->watch, registration->events);
    }
}

static void dispatch(struct backend *backend)
{
    struct epoll *epoll = epoll_of(backend);
    epoll_report_sent(epoll);
    for (size_t i = 0; i < epoll->event_count; i++) {
        const struct registration *registration = epoll->events[i].data.ptr;
        if (!registration) {
            kernel_awoke(&epoll->kernel);
            continue;
        }
        /* An earlier callback may have stopped the watch or changed its events. */
        const unsigned events =
            epoll->events[i].events & (registration->events | POLLERR | POLLHUP);
        if (registration->watch && events)
            registration->watch->ready(registration->watch, events);
    }
    epoll->event_count = 0;
    report_always_ready(epoll);
    kernel_dispatch(&epoll->kernel);
    free_stopped(epoll);
}

static void close_backend(struct backend *backend)
{
    struct epoll *epoll = epoll_of(backend);
    free_stopped(epoll);
    kernel_close(&epoll->kernel);
    close(epoll->descriptor);
    free(epoll);
}

static const struct backend_calls calls = {
    .name = "epoll",
    .close = close_backend,
    .clock = kernel_clock,
    .wall = kernel_wall,
    .suspended = kernel_suspended,
    .random = kernel_random,
    .boot_id = kernel_boot_id,
    .wait = wait_for_events,
    .dispatch = dispatch,
    .connect = epoll_connect,
    .receive = epoll_receive,
    .send = epoll_send,
    .shutdown = tcp_shutdown,
    .disconnect = epoll_disconnect,
    .listen = epoll_listen,
    .unlisten = epoll_unlisten,
    .file_submit = disk_submit,
    .file_execute = disk_execute,
    .file_settle = disk_settle,
    .step = kernel_step,
    .wake = kernel_wake,
    .watch_start = epoll_watch_start,
    .watch_stop = epoll_watch_stop,
};

static int refuse(struct error *error, int cause)
{
    return fail(error, -cause, "cannot use epoll: %s; check `ulimit -n`", strerror(cause));
}

int epoll_open(const struct loop_options *options, struct backend **backend, struct error *error)
{
    const int descriptor = epoll_create1(EPOLL_CLOEXEC);
    if (descriptor < 0)
        return refuse(error, errno);
    struct epoll *epoll = NEW(struct epoll);
    epoll->descriptor = descriptor;
    list_init(&epoll->always_ready);
    list_init(&epoll->stopped);
    list_init(&epoll->sent);
    int status = kernel_open(&epoll->kernel, &calls, options, error);
    if (status < 0) {
        close(descriptor);
        free(epoll);
        return status;
    }
    struct epoll_event wake = {.events = EPOLLIN | EPOLLET};
    if (epoll_ctl(descriptor, EPOLL_CTL_ADD, epoll->kernel.wake_descriptor, &wake) < 0) {
        status = refuse(error, errno);
        close_backend(&epoll->kernel.backend);
        return status;
    }
    *backend = &epoll->kernel.backend;
    return 0;
}

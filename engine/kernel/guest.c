/* An epoll descriptor can itself be watched, and a timerfd makes it show the timers too. */
#include "engine/io/guest.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "engine/kernel/epoll.h"

enum { FLUSH_TURNS_MAX = 8 }; /* Then the host gets a turn. */

struct guest {
    struct loop *loop;
    struct epoll *epoll;
    int alarm;
    struct watch alarm_watch;
    uint64_t alarm_at;
};

static void alarm_rang(struct watch *watch, unsigned poll_events)
{
    struct guest *guest = CONTAINER_OF(watch, struct guest, alarm_watch);
    uint64_t count;
    if (read(guest->alarm, &count, sizeof count) > 0)
        guest->alarm_at = NEVER;
}

/* An alarm that is early costs less than moving it whenever a timer moves. */
static void ring_by(struct guest *guest, uint64_t deadline)
{
    if (deadline >= guest->alarm_at)
        return;
    const struct itimerspec when = {
        .it_value = {(time_t)(deadline / SECOND), (long)(deadline % SECOND)}};
    CHECK(timerfd_settime(guest->alarm, TFD_TIMER_ABSTIME, &when, NULL) == 0);
    guest->alarm_at = deadline;
}

int guest_open(struct guest **opened, struct error *error)
{
    const int alarm = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);
    if (alarm < 0)
        return fail(error, -errno, "cannot make a timerfd: %m; check `ulimit -n`");
    struct backend *backend;
    const int status = epoll_open(&(struct loop_options){.shared = true}, &backend, error);
    if (status < 0) {
        close(alarm);
        return status;
    }
    struct guest *guest = *opened = NEW(struct guest);
    *guest = (struct guest){.loop = loop_open_on(backend),
                            .epoll = epoll_of(backend),
                            .alarm = alarm,
                            .alarm_watch.ready = alarm_rang,
                            .alarm_at = NEVER};
    watch_start(guest->loop, &guest->alarm_watch, alarm, POLLIN);
    return 0;
}

void guest_close(struct guest *guest)
{
    watch_stop(guest->loop, &guest->alarm_watch);
    close(guest->alarm);
    loop_close(guest->loop);
    free(guest);
}

struct loop *guest_loop(const struct guest *guest)
{
    return guest->loop;
}

int guest_descriptor(const struct guest *guest)
{
    return guest->epoll->descriptor;
}

bool guest_is_ready(const struct guest *guest)
{
    return poll(&(struct pollfd){guest->epoll->descriptor, .events = POLLIN}, 1, 0) > 0;
}

void guest_receive(struct guest *guest)
{
    loop_turn(guest->loop, 0);
}

static bool has_work(const struct guest *guest)
{
    return loop_next_work(guest->loop) == 0 || epoll_must_not_wait(guest->epoll);
}

void guest_flush(struct guest *guest)
{
    guest->epoll->deaf = true;
    for (int turns = 0; turns < FLUSH_TURNS_MAX && has_work(guest); turns++)
        loop_turn(guest->loop, 0);
    guest->epoll->deaf = false;
    if (has_work(guest))
        loop_wake(guest->loop);
    else
        ring_by(guest, loop_next_work(guest->loop));
}

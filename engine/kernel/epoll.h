/* The epoll back end: epoll.c waits and watches, and epoll_socket.c builds sockets on watches. */
#ifndef KEEL_ENGINE_KERNEL_EPOLL_H
#define KEEL_ENGINE_KERNEL_EPOLL_H

#include <sys/epoll.h>

#include "engine/kernel/kernel.h"

enum { EPOLL_EVENTS_PER_TURN = 256, EPOLL_RECEIVE_BYTES = 128 * 1024 };

struct epoll {
    struct kernel kernel;
    int descriptor;
    bool coarse; /* This kernel only waits for whole milliseconds. */
    bool deaf;   /* Turns ask the kernel for no events: see guest_flush(). */

    struct epoll_event events[EPOLL_EVENTS_PER_TURN];
    size_t event_count;
    struct list always_ready; /* Watches of what epoll refuses, such as regular files. */
    struct list stopped;      /* Watches that `events` may still name. */

    struct list sent; /* Sockets that are owed socket_sent(). */
    bool sent_urgent;
    uint8_t received[EPOLL_RECEIVE_BYTES];
};

static inline struct epoll *epoll_of(struct backend *backend)
{
    return CONTAINER_OF(backend, struct epoll, kernel.backend);
}

void epoll_report_sent(struct epoll *epoll);
bool epoll_must_not_wait(const struct epoll *epoll);

/* Entries for the `struct backend_calls`. */
void epoll_watch_start(struct backend *backend, struct watch *watch, int descriptor,
                       unsigned poll_events);
void epoll_watch_stop(struct backend *backend, struct watch *watch);
struct socket *epoll_connect(struct backend *backend, const struct address *address);
void epoll_receive(struct backend *backend, struct socket *socket, bool wanted);
void epoll_send(struct backend *backend, struct socket *socket, struct rope *output, bool urgent);
void epoll_disconnect(struct backend *backend, struct socket *socket);
int epoll_listen(struct backend *backend, struct listener *listener, const struct address *address,
                 struct error *error);
void epoll_unlisten(struct backend *backend, struct listener *listener);

#endif

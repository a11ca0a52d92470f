/* Sockets and listeners of the epoll back end. */
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/kernel/dial.h"
#include "engine/kernel/epoll.h"
#include "engine/kernel/tcp.h"

struct connection {
    struct tcp_connection tcp;
    struct epoll *epoll;
    struct watch watch;
    bool receiving;
    struct rope outgoing; /* Its last `unsent` bytes remain. */
    int send_status;      /* A failed send takes the socket's error, which `ended` must tell. */
    struct list sent_link;
};

struct acceptor {
    struct listener *listener;
    struct epoll *epoll;
    int descriptor;
    struct watch watch;
    struct timer pause;
    bool warned;
};

static struct connection *connection_of(struct socket *socket)
{
    return CONTAINER_OF(socket, struct connection, tcp.socket);
}

/* With no interest the watch must go, or a hang-up would be reported in every turn. */
static void update_watch(struct connection *connection)
{
    struct backend *backend = &connection->epoll->kernel.backend;
    const unsigned events =
        (connection->receiving ? POLLIN : 0) | (connection->tcp.socket.unsent ? POLLOUT : 0);
    if (events)
        epoll_watch_start(backend, &connection->watch, connection->tcp.descriptor, events);
    else
        epoll_watch_stop(backend, &connection->watch);
}

static void send_some(struct connection *connection, bool urgent)
{
    struct socket *socket = &connection->tcp.socket;
    struct iovec pieces[TCP_PIECES_MAX];
    const struct msghdr message = tcp_gather(&connection->outgoing, socket->unsent, pieces);
    const ssize_t count = sendmsg(connection->tcp.descriptor, &message, MSG_NOSIGNAL);
    if (count >= 0) {
        socket->unsent -= (size_t)count;
    } else if (errno != EAGAIN && errno != EINTR) {
        connection->send_status = connection->send_status ? connection->send_status : -errno;
        socket->unsent = 0;
    }
    if (socket->unsent == 0) {
        rope_reset(&connection->outgoing, STREAM_KEEP_BYTES);
        list_append(&connection->epoll->sent, &connection->sent_link);
        connection->epoll->sent_urgent |= urgent;
    }
    update_watch(connection);
}

void epoll_report_sent(struct epoll *epoll)
{
    epoll->sent_urgent = false;
    for (struct list *link; (link = list_pop(&epoll->sent));)
        socket_sent(&CONTAINER_OF(link, struct connection, sent_link)->tcp.socket);
}

/* One read a turn, so that no connection crowds out the others. */
static void receive_some(struct connection *connection)
{
    uint8_t *into = connection->epoll->received;
    const ssize_t count = recv(connection->tcp.descriptor, into, EPOLL_RECEIVE_BYTES, 0);
    if (count > 0) {
        socket_received(&connection->tcp.socket, bytes_of(into, (size_t)count));
    } else if (count == 0 || (errno != EAGAIN && errno != EINTR)) {
        const int status = count < 0 ? -errno : tcp_end_status(connection->send_status);
        connection->receiving = false;
        update_watch(connection);
        socket_ended(&connection->tcp.socket, status);
    }
}

static void connection_ready(struct watch *watch, unsigned poll_events)
{
    struct connection *connection = CONTAINER_OF(watch, struct connection, watch);
    if (connection->tcp.socket.unsent && poll_events & (POLLOUT | POLLERR | POLLHUP))
        send_some(connection, true);
    if (connection->receiving && poll_events & (POLLIN | POLLERR | POLLHUP))
        receive_some(connection);
}

static struct connection *create_connection(struct epoll *epoll, int descriptor)
{
    struct connection *connection = NEW(struct connection);
    connection->epoll = epoll;
    connection->tcp.descriptor = descriptor;
    connection->watch.ready = connection_ready;
    return connection;
}

struct socket *epoll_connect(struct backend *backend, const struct address *address)
{
    struct connection *connection = create_connection(epoll_of(backend), -1);
    dial_start(kernel_of(backend), address, socket_connected, &connection->tcp);
    return &connection->tcp.socket;
}

void epoll_receive(struct backend *backend, struct socket *socket, bool wanted)
{
    connection_of(socket)->receiving = wanted;
    update_watch(connection_of(socket));
}

void epoll_send(struct backend *backend, struct socket *socket, struct rope *output, bool urgent)
{
    socket->unsent = rope_size(output);
    rope_swap(&connection_of(socket)->outgoing, output);
    send_some(connection_of(socket), urgent);
}

void epoll_disconnect(struct backend *backend, struct socket *socket)
{
    struct connection *connection = connection_of(socket);
    epoll_watch_stop(backend, &connection->watch);
    tcp_hang_up(&connection->tcp);
    if (connection->tcp.descriptor >= 0)
        close(connection->tcp.descriptor);
    list_remove(&connection->sent_link);
    rope_free(&connection->outgoing);
    free(connection);
}

static void start_accepting(struct timer *timer)
{
    struct acceptor *acceptor = CONTAINER_OF(timer, struct acceptor, pause);
    epoll_watch_start(&acceptor->epoll->kernel.backend, &acceptor->watch, acceptor->descriptor,
                      POLLIN);
}

static void accept_one(struct watch *watch, unsigned poll_events)
{
    struct acceptor *acceptor = CONTAINER_OF(watch, struct acceptor, watch);
    struct listener *listener = acceptor->listener;
    const int descriptor = accept4(acceptor->descriptor, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (descriptor >= 0) {
        if (!tcp_refuse_if_scarce(listener, descriptor, &acceptor->warned))
            tcp_accepted(listener, &create_connection(acceptor->epoll, descriptor)->tcp.socket,
                         descriptor);
    } else if (tcp_accept_must_pause(listener, -errno, &acceptor->warned)) {
        epoll_watch_stop(&acceptor->epoll->kernel.backend, watch);
        timer_start(listener->loop, &acceptor->pause, loop_now(listener->loop) + ACCEPT_PAUSE);
    }
}

int epoll_listen(struct backend *backend, struct listener *listener, const struct address *address,
                 struct error *error)
{
    const int descriptor = tcp_listen(listener, address, error);
    if (descriptor < 0)
        return descriptor;
    struct acceptor *acceptor = NEW(struct acceptor);
    *acceptor = (struct acceptor){
        .listener = listener,
        .epoll = epoll_of(backend),
        .descriptor = descriptor,
        .watch.ready = accept_one,
        .pause.fire = start_accepting,
    };
    listener->backend = acceptor;
    start_accepting(&acceptor->pause);
    return 0;
}

void epoll_unlisten(struct backend *backend, struct listener *listener)
{
    struct acceptor *acceptor = listener->backend;
    timer_stop(listener->loop, &acceptor->pause);
    epoll_watch_stop(backend, &acceptor->watch);
    (void)shutdown(acceptor->descriptor, SHUT_RDWR);
    close(acceptor->descriptor);
    free(acceptor);
}

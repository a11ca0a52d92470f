/* Sockets and listeners of the io_uring back end.
 *
 * A queued entry names its descriptor by number. So one that is let go is shut down at once, but
 * closed only after its last completion, and a reused number never meets an old operation. */
#include <errno.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "engine/kernel/dial.h"
#include "engine/kernel/tcp.h"
#include "engine/kernel/uring.h"

#define BUFFER_RING_BYTES (URING_BUFFERS * sizeof(struct io_uring_buf))
#define BUFFER_AREA_BYTES (BUFFER_RING_BYTES + (size_t)URING_BUFFERS * URING_BUFFER_BYTES)

struct gathering {
    struct msghdr message;
    struct iovec pieces[TCP_PIECES_MAX];
};

struct connection {
    struct tcp_connection tcp;
    struct uring *uring;
    bool orphaned;

    struct uring_request receive;
    bool receiving; /* Wanted, whether or not `receive` is active. */
    bool received;  /* The current `receive` has brought something. */
    struct list starved_link;

    struct uring_request send;
    struct rope outgoing; /* Its last `unsent` bytes remain. */
    int send_status;      /* A failed send takes the socket's error, which `ended` must tell. */
    struct gathering *gathering; /* Null until a send needs it. */
};

struct acceptor {
    struct listener *listener; /* Null once orphaned. */
    struct uring *uring;
    int descriptor;
    struct uring_request accept;
    struct timer pause;
    bool warned;
};

static uint8_t *buffer_at(const struct uring *uring, unsigned id)
{
    return uring->buffers + (size_t)id * URING_BUFFER_BYTES;
}

static void lend_buffer(struct uring *uring, unsigned id)
{
    io_uring_buf_ring_add(uring->buffer_ring, buffer_at(uring, id), URING_BUFFER_BYTES,
                          (unsigned short)id, io_uring_buf_ring_mask(URING_BUFFERS), 0);
    io_uring_buf_ring_advance(uring->buffer_ring, 1);
}

int uring_buffers_open(struct uring *uring)
{
    /* Mapped, so that it is aligned to a page and costs memory only as far as it is used. */
    uint8_t *area =
        mmap(NULL, BUFFER_AREA_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (area == MAP_FAILED)
        return -errno;
    uring->buffers = area;
    uring->buffer_ring = (void *)buffer_at(uring, URING_BUFFERS);
    struct io_uring_buf_reg registration = {
        .ring_addr = (uintptr_t)uring->buffer_ring,
        .ring_entries = URING_BUFFERS,
        .bgid = URING_BUFFER_GROUP,
    };
    const int status = io_uring_register_buf_ring(&uring->ring, &registration, 0);
    if (status < 0) {
        uring_buffers_close(uring);
        return status;
    }
    io_uring_buf_ring_init(uring->buffer_ring);
    for (unsigned id = 0; id < URING_BUFFERS; id++)
        lend_buffer(uring, id);
    list_init(&uring->starved_empty);
    list_init(&uring->starved_served);
    return 0;
}

void uring_buffers_close(struct uring *uring)
{
    munmap(uring->buffers, BUFFER_AREA_BYTES);
}

static struct connection *connection_of(struct socket *socket)
{
    return CONTAINER_OF(socket, struct connection, tcp.socket);
}

static void free_connection_if_idle(struct connection *connection)
{
    if (connection->receive.active || connection->send.active)
        return;
    if (connection->tcp.descriptor >= 0)
        close(connection->tcp.descriptor);
    connection->uring->orphan_count--;
    rope_free(&connection->outgoing);
    free(connection->gathering);
    free(connection);
}

static void start_receive(struct connection *connection)
{
    list_remove(&connection->starved_link);
    if (!connection->receiving || connection->receive.active)
        return;
    struct io_uring_sqe *entry = uring_entry(connection->uring);
    io_uring_prep_recv_multishot(entry, connection->tcp.descriptor, NULL, 0, 0);
    entry->flags |= IOSQE_BUFFER_SELECT;
    entry->buf_group = URING_BUFFER_GROUP;
    uring_track(entry, &connection->receive);
    connection->received = false;
}

/* Those that got nothing go first, or a few floods could take every buffer in every turn and starve
 * a heartbeat. */
void uring_restart_starved(struct uring *uring)
{
    list_splice(&uring->starved_empty, &uring->starved_served);
    for (struct list *link; (link = list_pop(&uring->starved_empty));)
        start_receive(CONTAINER_OF(link, struct connection, starved_link));
}

static void received(struct uring_request *request, int result, unsigned flags)
{
    struct connection *connection = CONTAINER_OF(request, struct connection, receive);
    struct uring *uring = connection->uring;
    const unsigned id = flags >> IORING_CQE_BUFFER_SHIFT;
    if (connection->orphaned) {
        free_connection_if_idle(connection);
    } else if (result > 0 || result == -ENOBUFS || result == -ECANCELED || result == -EINTR) {
        connection->received |= result > 0;
        if (!request->active) /* A multishot receive may stop at any time. */
            list_append(connection->received ? &uring->starved_served : &uring->starved_empty,
                        &connection->starved_link);
        if (result > 0)
            socket_received(&connection->tcp.socket,
                            bytes_of(buffer_at(uring, id), (size_t)result));
    } else {
        connection->receiving = false;
        socket_ended(&connection->tcp.socket,
                     result ? result : tcp_end_status(connection->send_status));
    }
    if (flags & IORING_CQE_F_BUFFER)
        lend_buffer(uring, id);
}

/* Runs make it large, so it has no reason to be quiet. */
static void start_gathered_send(struct connection *connection)
{
    if (!connection->gathering)
        connection->gathering = NEW(struct gathering);
    struct gathering *gathering = connection->gathering;
    gathering->message =
        tcp_gather(&connection->outgoing, connection->tcp.socket.unsent, gathering->pieces);
    struct io_uring_sqe *entry = uring_entry(connection->uring);
    io_uring_prep_sendmsg(entry, connection->tcp.descriptor, &gathering->message, MSG_NOSIGNAL);
    uring_track(entry, &connection->send);
}

/* A quiet send may not wait (MSG_DONTWAIT), so it ends within its submission; and anything short of
 * the whole (MSG_WAITALL) is a failure, which does post a completion with the count. */
static void start_send(struct connection *connection, bool quietly)
{
    if (connection->outgoing.run_count > 0) {
        start_gathered_send(connection);
        return;
    }
    const size_t unsent = connection->tcp.socket.unsent;
    const uint8_t *rest = connection->outgoing.own.data + connection->outgoing.own.size - unsent;
    const size_t size = min_u64(unsent, GIB);
    struct io_uring_sqe *entry = uring_entry(connection->uring);
    io_uring_prep_send(entry, connection->tcp.descriptor, rest, size,
                       MSG_NOSIGNAL | (quietly ? MSG_DONTWAIT | MSG_WAITALL : 0));
    if (quietly)
        uring_track_quietly(connection->uring, entry, &connection->send, (int)size);
    else
        uring_track(entry, &connection->send);
}

static void sent(struct uring_request *request, int result, unsigned flags)
{
    struct connection *connection = CONTAINER_OF(request, struct connection, send);
    struct socket *socket = &connection->tcp.socket;
    if (connection->orphaned) {
        free_connection_if_idle(connection);
        return;
    }
    if (result >= 0) {
        socket->unsent -= (size_t)result;
    } else if (result != -EAGAIN && result != -EINTR && result != -ECANCELED) {
        connection->send_status = connection->send_status ? connection->send_status : result;
        socket->unsent = 0;
    }
    if (socket->unsent) {
        start_send(connection, false);
        return;
    }
    rope_reset(&connection->outgoing, STREAM_KEEP_BYTES);
    socket_sent(socket);
}

static struct connection *create_connection(struct uring *uring, int descriptor)
{
    struct connection *connection = NEW(struct connection);
    connection->uring = uring;
    connection->tcp.descriptor = descriptor;
    connection->receive.complete = received;
    connection->send.complete = sent;
    return connection;
}

/* Some kernels take O_NONBLOCK to mean that the ring must not wait either. */
static void let_ring_wait(int descriptor)
{
    CHECK(fcntl(descriptor, F_SETFL, 0) == 0);
}

static void dialled(struct socket *socket)
{
    let_ring_wait(connection_of(socket)->tcp.descriptor);
    socket_connected(socket);
}

struct socket *uring_connect(struct backend *backend, const struct address *address)
{
    struct connection *connection = create_connection(uring_of(backend), -1);
    dial_start(kernel_of(backend), address, dialled, &connection->tcp);
    return &connection->tcp.socket;
}

void uring_receive(struct backend *backend, struct socket *socket, bool wanted)
{
    struct connection *connection = connection_of(socket);
    connection->receiving = wanted;
    if (wanted)
        start_receive(connection);
    else
        uring_cancel(connection->uring, &connection->receive);
}

void uring_send(struct backend *backend, struct socket *socket, struct rope *output, bool urgent)
{
    socket->unsent = rope_size(output);
    rope_swap(&connection_of(socket)->outgoing, output);
    start_send(connection_of(socket), !urgent);
}

void uring_disconnect(struct backend *backend, struct socket *socket)
{
    struct connection *connection = connection_of(socket);
    tcp_hang_up(&connection->tcp);
    uring_cancel(connection->uring, &connection->receive);
    uring_cancel(connection->uring, &connection->send);
    list_remove(&connection->starved_link);
    connection->orphaned = true;
    connection->uring->orphan_count++;
    free_connection_if_idle(connection);
}

static void start_accept(struct timer *timer)
{
    struct acceptor *acceptor = CONTAINER_OF(timer, struct acceptor, pause);
    struct io_uring_sqe *entry = uring_entry(acceptor->uring);
    io_uring_prep_multishot_accept(entry, acceptor->descriptor, NULL, NULL, SOCK_CLOEXEC);
    uring_track(entry, &acceptor->accept);
}

static void free_acceptor_if_idle(struct acceptor *acceptor)
{
    if (acceptor->accept.active)
        return;
    close(acceptor->descriptor);
    acceptor->uring->orphan_count--;
    free(acceptor);
}

static void accepted(struct uring_request *request, int result, unsigned flags)
{
    struct acceptor *acceptor = CONTAINER_OF(request, struct acceptor, accept);
    struct listener *listener = acceptor->listener;
    if (!listener) {
        if (result >= 0)
            close(result);
        free_acceptor_if_idle(acceptor);
        return;
    }
    if (!request->active) {
        if (result < 0 && tcp_accept_must_pause(listener, result, &acceptor->warned))
            timer_start(listener->loop, &acceptor->pause, loop_now(listener->loop) + ACCEPT_PAUSE);
        else
            start_accept(&acceptor->pause);
    }
    if (result >= 0 && !tcp_refuse_if_scarce(listener, result, &acceptor->warned))
        tcp_accepted(listener, &create_connection(acceptor->uring, result)->tcp.socket, result);
}

int uring_listen(struct backend *backend, struct listener *listener, const struct address *address,
                 struct error *error)
{
    const int descriptor = tcp_listen(listener, address, error);
    if (descriptor < 0)
        return descriptor;
    let_ring_wait(descriptor);
    struct acceptor *acceptor = NEW(struct acceptor);
    *acceptor = (struct acceptor){
        .listener = listener,
        .uring = uring_of(backend),
        .descriptor = descriptor,
        .accept.complete = accepted,
        .pause.fire = start_accept,
    };
    listener->backend = acceptor;
    start_accept(&acceptor->pause);
    return 0;
}

void uring_unlisten(struct backend *backend, struct listener *listener)
{
    struct acceptor *acceptor = listener->backend;
    timer_stop(listener->loop, &acceptor->pause);
    (void)shutdown(acceptor->descriptor, SHUT_RDWR); /* Stops listening, which frees the port. */
    uring_cancel(acceptor->uring, &acceptor->accept);
    acceptor->listener = NULL;
    acceptor->uring->orphan_count++;
    free_acceptor_if_idle(acceptor);
}

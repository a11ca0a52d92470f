/* Streams over the back end's sockets, and the listeners that accept them. */
#include <stdlib.h>

#include "engine/io/internal.h"
#include "engine/io/stream_layer.h"

/* A finishing stream gives up on a peer that takes nothing for this long. */
#define FINISH_TIMEOUT (5 * SECOND)

/* No owner counts a finishing stream, so refused clients could use up all descriptors. */
enum { LINGERING_MAX = 256 };

struct socket_stream {
    struct stream stream;
    struct backend *backend;
    struct socket *socket; /* Null if the address made no sense. */
    bool connected, sending, shut_down;
    size_t send_bytes; /* Of the latest send. */

    struct timer timeout;
    size_t backlog_before; /* When `timeout` was started. */
    struct task abandon;
    struct list lingering;
};

static struct socket_stream *socket_stream_of(const struct stream *stream)
{
    return CONTAINER_OF(stream, struct socket_stream, stream);
}

static void flush(struct stream *stream)
{
    struct socket_stream *self = socket_stream_of(stream);
    if (!self->connected || self->sending)
        return;
    self->sending = true;
    self->send_bytes = rope_size(&stream->output);
    self->backend->calls->send(self->backend, self->socket, &stream->output,
                               stream->owes_drained || stream->finishing);
}

static size_t unsent(const struct stream *stream)
{
    const struct socket_stream *self = socket_stream_of(stream);
    return self->sending ? self->socket->unsent : 0;
}

static size_t kept(const struct stream *stream)
{
    return unsent(stream) ? socket_stream_of(stream)->send_bytes : 0;
}

static void receive(struct stream *stream, bool wanted)
{
    struct socket_stream *self = socket_stream_of(stream);
    if (!self->connected)
        return;
    self->backend->calls->receive(self->backend, self->socket, wanted);
}

static void linger(struct socket_stream *self)
{
    struct lingering *all = loop_lingering(self->stream.loop);
    if (all->count == LINGERING_MAX)
        stream_close(&CONTAINER_OF(all->sockets.next, struct socket_stream, lingering)->stream);
    list_append(&all->sockets, &self->lingering);
    all->count++;
}

/* Closing a socket with unread input resets it, which can destroy what was just sent. So a
 * finishing stream sends, shuts its side, and discards input until the peer closes too. */
static void continue_finishing(struct socket_stream *self)
{
    struct stream *stream = &self->stream;
    if (!stream->finishing || stream->closed)
        return;
    const bool all_sent = !self->sending && rope_size(&stream->output) == 0;
    if (stream->status < 0 || (all_sent && (stream->ended || !self->connected))) {
        stream_close(stream);
    } else if (all_sent && !self->shut_down) {
        self->shut_down = true;
        linger(self);
        self->backend->calls->shutdown(self->backend, self->socket);
    }
}

static void start_timeout(struct socket_stream *self)
{
    struct loop *loop = self->stream.loop;
    self->backlog_before = stream_backlog(&self->stream);
    timer_start(loop, &self->timeout, loop_clock(loop) + FINISH_TIMEOUT);
}

static void timed_out(struct timer *timer)
{
    struct socket_stream *self = CONTAINER_OF(timer, struct socket_stream, timeout);
    if (stream_backlog(&self->stream) < self->backlog_before)
        start_timeout(self);
    else
        stream_close(&self->stream);
}

static void abandon(struct task *task)
{
    stream_close(&CONTAINER_OF(task, struct socket_stream, abandon)->stream);
}

static void finish(struct stream *stream)
{
    struct socket_stream *self = socket_stream_of(stream);
    self->timeout.fire = timed_out;
    self->abandon.run = abandon;
    start_timeout(self);
    loop_defer_to_close(stream->loop, &self->abandon);
    continue_finishing(self);
}

static void disconnect(struct stream *stream)
{
    struct socket_stream *self = socket_stream_of(stream);
    timer_stop(stream->loop, &self->timeout);
    task_cancel(&self->abandon);
    loop_lingering(stream->loop)->count -= list_linked(&self->lingering);
    list_remove(&self->lingering);
    if (self->socket)
        self->backend->calls->disconnect(self->backend, self->socket);
    self->socket = NULL;
    self->connected = self->sending = false;
}

static const struct stream_calls socket_calls = {
    .flush = flush,
    .unsent = unsent,
    .kept = kept,
    .receive = receive,
    .finish = finish,
    .close = disconnect,
    .flush_last = true,
};

static struct socket_stream *create(struct loop *loop, struct socket *socket, const char *peer)
{
    struct socket_stream *self =
        socket_stream_of(stream_create(loop, &socket_calls, sizeof *self, peer));
    self->backend = loop_backend(loop);
    self->socket = socket;
    if (socket)
        socket->stream = &self->stream;
    return self;
}

struct stream *stream_connect(struct loop *loop, const char *address)
{
    struct backend *backend = loop_backend(loop);
    struct address parsed;
    const int status = address_parse(address, &parsed, NULL);
    struct socket *socket = status == 0 ? backend->calls->connect(backend, &parsed) : NULL;
    struct stream *stream = &create(loop, socket, address)->stream;
    if (status < 0)
        stream_ended(stream, status); /* Held until the owner attaches. */
    return stream;
}

void socket_connected(struct socket *socket)
{
    struct stream *stream = socket->stream;
    socket_stream_of(stream)->connected = true;
    if (stream->receiving)
        receive(stream, true);
    stream_connected(stream);
}

void socket_received(struct socket *socket, struct bytes data)
{
    stream_received(socket->stream, data);
}

void socket_sent(struct socket *socket)
{
    struct socket_stream *self = socket_stream_of(socket->stream);
    CHECK(self->sending);
    self->sending = false;
    stream_sent(&self->stream);
    continue_finishing(self);
}

void socket_ended(struct socket *socket, int status)
{
    struct socket_stream *self = socket_stream_of(socket->stream);
    stream_ended(&self->stream, status);
    continue_finishing(self);
}

int listener_open(struct loop *loop, const char *address,
                  void (*accepted)(void *context, struct stream *stream), void *context,
                  struct listener **listener, struct error *error)
{
    struct address parsed;
    int status = address_parse(address, &parsed, error);
    if (status < 0)
        return status;
    struct listener *opened = NEW(struct listener);
    *opened = (struct listener){.loop = loop, .accepted = accepted, .context = context};
    struct backend *backend = loop_backend(loop);
    status = backend->calls->listen(backend, opened, &parsed, error);
    if (status < 0) {
        free(opened);
        return status;
    }
    *listener = opened;
    return 0;
}

void listener_accepted(struct listener *listener, struct socket *socket, const char *peer)
{
    struct socket_stream *self = create(listener->loop, socket, peer);
    self->connected = true;
    listener->accepted(listener->context, &self->stream);
}

uint16_t listener_port(const struct listener *listener)
{
    return listener->port;
}

void listener_close(struct listener *listener)
{
    if (!listener)
        return;
    struct backend *backend = loop_backend(listener->loop);
    backend->calls->unlisten(backend, listener);
    free(listener);
}

#include "engine/kernel/dial.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/kernel/tcp.h"

struct lookup {
    struct pool_job job;
    struct dial *dial;
    struct address address;
    struct endpoints endpoints;
    int status;
};

struct dial {
    struct kernel *kernel;
    void (*connected)(struct socket *socket);
    struct tcp_connection *tcp;

    struct lookup *lookup; /* While it runs. */
    struct list link;      /* In the kernel's `dials_ready`. */
    struct endpoints endpoints;
    size_t first, tried;
    int status; /* Why the latest attempt failed. */

    int descriptor; /* While `watch` is started. */
    struct watch watch;
};

static void conclude(struct dial *dial, int result)
{
    const struct dial concluded = *dial;
    free(dial);
    concluded.tcp->dial = NULL;
    concluded.tcp->descriptor = result;
    if (result < 0)
        socket_ended(&concluded.tcp->socket, result);
    else
        concluded.connected(&concluded.tcp->socket);
}

static void try_next(struct dial *dial)
{
    struct backend *backend = &dial->kernel->backend;
    while (dial->tried < dial->endpoints.count) {
        const union endpoint *endpoint =
            &dial->endpoints.all[(dial->first + dial->tried++) % dial->endpoints.count];
        dial->descriptor = dial->status = tcp_socket(endpoint);
        if (dial->descriptor < 0)
            continue;
        if (connect(dial->descriptor, &endpoint->any, sizeof *endpoint) == 0 ||
            errno == EINPROGRESS) {
            backend->calls->watch_start(backend, &dial->watch, dial->descriptor, POLLOUT);
            return;
        }
        dial->status = -errno;
        close(dial->descriptor);
    }
    conclude(dial, dial->status);
}

static int connection_status(int descriptor)
{
    int cause = 0;
    socklen_t size = sizeof cause;
    if (getsockopt(descriptor, SOL_SOCKET, SO_ERROR, &cause, &size) < 0)
        return -errno;
    if (cause)
        return -cause;
    /* Dialling a free local port often enough ends with a socket connected to itself. */
    struct sockaddr_storage here, there;
    socklen_t here_size = sizeof here, there_size = sizeof there;
    const bool itself = getsockname(descriptor, (struct sockaddr *)&here, &here_size) == 0 &&
                        getpeername(descriptor, (struct sockaddr *)&there, &there_size) == 0 &&
                        bytes_equal(bytes_of(&here, here_size), bytes_of(&there, there_size));
    return itself ? -ECONNREFUSED : 0;
}

static void attempt_ended(struct watch *watch, unsigned poll_events)
{
    struct dial *dial = CONTAINER_OF(watch, struct dial, watch);
    struct backend *backend = &dial->kernel->backend;
    backend->calls->watch_stop(backend, watch);
    dial->status = connection_status(dial->descriptor);
    if (dial->status == 0) {
        conclude(dial, dial->descriptor);
        return;
    }
    close(dial->descriptor);
    try_next(dial);
}

static void run_lookup(struct pool_job *job)
{
    struct lookup *lookup = CONTAINER_OF(job, struct lookup, job);
    lookup->status = tcp_resolve(&lookup->address, false, &lookup->endpoints);
}

static void lookup_done(struct pool_job *job)
{
    const struct lookup *lookup = CONTAINER_OF(job, struct lookup, job);
    struct dial *dial = lookup->dial;
    dial->lookup = NULL;
    dial->endpoints = lookup->endpoints;
    dial->status = lookup->status;
    try_next(dial);
}

void dial_start(struct kernel *kernel, const struct address *address,
                void (*connected)(struct socket *socket), struct tcp_connection *tcp)
{
    struct dial *dial = tcp->dial = NEW(struct dial);
    dial->kernel = kernel;
    dial->connected = connected;
    dial->tcp = tcp;
    dial->watch.ready = attempt_ended;
    /* An address that never answers uses up the caller's whole deadline. So that it does not hide
     * the name's other addresses for ever, each dial given up moves the starting point. */
    dial->first = kernel->first_endpoint;
    if (tcp_resolve(address, true, &dial->endpoints) == 0) {
        list_append(&kernel->dials_ready, &dial->link);
        return;
    }
    dial->lookup = NEW(struct lookup);
    dial->lookup->job = (struct pool_job){.run = run_lookup, .done = lookup_done};
    dial->lookup->dial = dial;
    dial->lookup->address = *address;
    pool_submit(kernel->lookup_pool, &dial->lookup->job);
}

static void cancel(struct dial *dial)
{
    struct kernel *kernel = dial->kernel;
    if (dial->lookup)
        pool_abandon(kernel->lookup_pool, &dial->lookup->job);
    if (dial->watch.backend) {
        kernel->backend.calls->watch_stop(&kernel->backend, &dial->watch);
        close(dial->descriptor);
        kernel->first_endpoint = dial->first + dial->tried;
    }
    list_remove(&dial->link);
    free(dial);
}

void tcp_hang_up(struct tcp_connection *tcp)
{
    if (tcp->dial)
        cancel(tcp->dial);
    if (tcp->descriptor >= 0)
        (void)shutdown(tcp->descriptor, SHUT_RDWR);
}

void tcp_shutdown(struct backend *backend, struct socket *socket)
{
    (void)shutdown(CONTAINER_OF(socket, struct tcp_connection, socket)->descriptor, SHUT_WR);
}

void dials_dispatch(struct kernel *kernel)
{
    /* Those that a callback starts wait for the next turn, or a redial could spin here. */
    struct list ready;
    list_init(&ready);
    list_splice(&ready, &kernel->dials_ready);
    for (struct list *link; (link = list_pop(&ready));)
        try_next(CONTAINER_OF(link, struct dial, link));
}

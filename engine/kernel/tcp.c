#include "engine/kernel/tcp.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "engine/base/report.h"

enum { ACCEPT_QUEUE = 4096, DESCRIPTORS_KEPT = 64, PORT_TRIES = 100, PORT_PAUSE_US = 10000 };

int tcp_resolve(const struct address *address, bool numeric_only, struct endpoints *endpoints)
{
    const struct addrinfo hints = {
        .ai_flags = AI_NUMERICSERV | (numeric_only ? AI_NUMERICHOST : 0),
        .ai_socktype = SOCK_STREAM,
    };
    char port[sizeof "65535"];
    (void)snprintf(port, sizeof port, "%u", address->port);
    *endpoints = (struct endpoints){0};
    struct addrinfo *found = NULL;
    errno = 0;
    const int status = getaddrinfo(address->host, port, &hints, &found);
    /* A resolver that cannot open its own files says that there is no such name. */
    const bool own_fault = status == EAI_SYSTEM || errno == EMFILE || errno == ENFILE;
    if (status != 0)
        return own_fault && errno ? -errno : -ENXIO;
    for (const struct addrinfo *at = found; at && endpoints->count < ENDPOINTS_MAX;
         at = at->ai_next)
        if (at->ai_addrlen <= sizeof(union endpoint))
            memcpy(&endpoints->all[endpoints->count++], at->ai_addr, at->ai_addrlen);
    freeaddrinfo(found);
    return endpoints->count ? 0 : -ENXIO;
}

int tcp_socket(const union endpoint *endpoint)
{
    const int descriptor =
        socket(endpoint->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (descriptor < 0)
        return -errno;
    /* Accepted sockets inherit both. Outgoing ones allow reuse too, or one that happened to get a
     * stopped node's port would keep that node from starting again. */
    const int on = 1;
    (void)setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    (void)setsockopt(descriptor, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    return descriptor;
}

static uint16_t port_of(const union endpoint *endpoint)
{
    return ntohs(endpoint->any.sa_family == AF_INET ? endpoint->four.sin_port
                                                    : endpoint->six.sin6_port);
}

static int listen_at(union endpoint endpoint, uint16_t *port)
{
    const int descriptor = tcp_socket(&endpoint);
    if (descriptor < 0)
        return descriptor;
    socklen_t size = sizeof endpoint;
    if (bind(descriptor, &endpoint.any, size) < 0 || listen(descriptor, ACCEPT_QUEUE) < 0 ||
        getsockname(descriptor, &endpoint.any, &size) < 0) {
        const int status = -errno;
        close(descriptor);
        return status;
    }
    *port = port_of(&endpoint);
    return descriptor;
}

/* The kernel takes a killed process's ring apart in the background, and until then an accept in it
 * keeps the port. */
static int listen_with_retries(union endpoint endpoint, uint16_t *port)
{
    int result = listen_at(endpoint, port);
    for (int tries = 1; result == -EADDRINUSE && tries < PORT_TRIES; tries++) {
        usleep(PORT_PAUSE_US);
        result = listen_at(endpoint, port);
    }
    return result;
}

static const char *listen_problem(int status)
{
    switch (status) {
    case -EADDRINUSE:
        return "the port is in use; stop the program that has it, or choose another";
    case -EADDRNOTAVAIL:
        return "this machine has no such address; use one of its own";
    case -EACCES:
        return "permission denied; choose a port from 1024 up";
    case -ENXIO:
        return "there is no such host; check its name";
    default:
        return strerror(-status);
    }
}

int tcp_listen(struct listener *listener, const struct address *address, struct error *error)
{
    struct endpoints endpoints;
    int result = tcp_resolve(address, false, &endpoints);
    for (size_t i = 0; i < endpoints.count; i++) {
        result = listen_with_retries(endpoints.all[i], &listener->port);
        /* Moving on from a taken port would let two servers answer to one name. */
        if (result >= 0 || result == -EADDRINUSE)
            break;
    }
    if (result >= 0)
        return result;
    char text[ADDRESS_TEXT_MAX];
    return fail(error, result, "cannot listen on %s: %s", address_format(address, text),
                listen_problem(result));
}

/* The kernel hands out the lowest free number, so a high one means that all below it are taken. */
bool tcp_refuse_if_scarce(const struct listener *listener, int descriptor, bool *warned)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) < 0 ||
        (uint64_t)descriptor < limit.rlim_cur - min_u64(limit.rlim_cur / 4, DESCRIPTORS_KEPT))
        return false;
    close(descriptor);
    if (!*warned)
        report(REPORT_WARNING,
               "connections to port %u are turned away: few descriptors are left; raise "
               "`ulimit -n`",
               listener->port);
    *warned = true;
    return true;
}

void tcp_accepted(struct listener *listener, struct socket *socket, int descriptor)
{
    char text[ADDRESS_TEXT_MAX] = "a peer that has left";
    union endpoint peer = {.six = {0}};
    socklen_t size = sizeof peer;
    struct address address;
    if (getpeername(descriptor, &peer.any, &size) == 0 &&
        getnameinfo(&peer.any, size, address.host, sizeof address.host, NULL, 0, NI_NUMERICHOST) ==
            0) {
        address.port = port_of(&peer);
        address_format(&address, text);
    }
    listener_accepted(listener, socket, text);
}

bool tcp_accept_must_pause(const struct listener *listener, int status, bool *warned)
{
    if (status == -EAGAIN || status == -EINTR || status == -ECONNABORTED || status == -ECANCELED)
        return false;
    if (!*warned)
        report(REPORT_WARNING, "connections to port %u have to wait: %s%s", listener->port,
               strerror(-status), status == -EMFILE ? "; raise `ulimit -n`" : "");
    *warned = true;
    return true;
}

struct msghdr tcp_gather(const struct rope *rope, size_t unsent,
                         struct iovec pieces[TCP_PIECES_MAX])
{
    const size_t count = rope_pieces(rope, rope_size(rope) - unsent, pieces, TCP_PIECES_MAX);
    return (struct msghdr){.msg_iov = pieces, .msg_iovlen = count};
}

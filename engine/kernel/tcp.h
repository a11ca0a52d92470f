/* Socket addresses and listening sockets. */
#ifndef KEEL_ENGINE_KERNEL_TCP_H
#define KEEL_ENGINE_KERNEL_TCP_H

#include <errno.h>
#include <netinet/in.h>

#include <sys/socket.h>

#include "engine/io/backend.h"

enum { ENDPOINTS_MAX = 8 }; /* Further addresses of one name are ignored. */

/* How long a listener pauses when the process is out of descriptors or memory. */
#define ACCEPT_PAUSE (20 * MILLISECOND)

union endpoint {
    struct sockaddr any;
    struct sockaddr_in four;
    struct sockaddr_in6 six;
};

struct endpoints {
    union endpoint all[ENDPOINTS_MAX];
    size_t count;
};

/* Blocks, unless `numeric_only`. Fails with -ENXIO if there is no such host. */
int tcp_resolve(const struct address *address, bool numeric_only, struct endpoints *endpoints);

/* Returns a socket that does not block, survives no exec and delays no send; or an error. */
int tcp_socket(const union endpoint *endpoint);

/* Returns such a socket, listening, and sets the listener's port. */
int tcp_listen(struct listener *listener, const struct address *address, struct error *error);

/* How a connection ended whose receive found no error, given its first failed send, if any. */
static inline int tcp_end_status(int send_status)
{
    return send_status == -EPIPE ? 0 : send_status; /* That one follows an orderly close. */
}

/* Closes a connection just accepted, and returns true, if it has taken one of the process's last
 * descriptors. Those are kept for files and for calls out. Warns as below. */
bool tcp_refuse_if_scarce(const struct listener *listener, int descriptor, bool *warned);

/* Passes a connection to the listener's owner. */
void tcp_accepted(struct listener *listener, struct socket *socket, int descriptor);

/* Whether accepting failed for want of a resource, and not because of that one connection. Warns
 * if so, unless `*warned`, which it sets. */
bool tcp_accept_must_pause(const struct listener *listener, int status, bool *warned);

enum { TCP_PIECES_MAX = 64 };

/* A message of the rope's last `unsent` bytes, or of as many as the pieces can describe. */
struct msghdr tcp_gather(const struct rope *rope, size_t unsent,
                         struct iovec pieces[TCP_PIECES_MAX]);

#endif

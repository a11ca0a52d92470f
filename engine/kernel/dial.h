/* Makes a connection: looks the name up off the loop, then tries its addresses in turn. */
#ifndef KEEL_ENGINE_KERNEL_DIAL_H
#define KEEL_ENGINE_KERNEL_DIAL_H

#include "engine/kernel/kernel.h"

/* What a socket is to both back ends. Each embeds this in its own state. */
struct tcp_connection {
    struct socket socket;
    struct dial *dial; /* Until there is a descriptor. */
    int descriptor;
};

/* From `dispatch`, either `connected` runs, with a descriptor as from tcp_socket(), or
 * socket_ended() does. */
void dial_start(struct kernel *kernel, const struct address *address,
                void (*connected)(struct socket *socket), struct tcp_connection *tcp);

/* Gives up any dial, and ends the connection even if a forked child holds it too. */
void tcp_hang_up(struct tcp_connection *tcp);

void tcp_shutdown(struct backend *backend, struct socket *socket); /* For a backend_calls. */

void dials_dispatch(struct kernel *kernel);

#endif

/* Makes a connection: looks the name up off the loop, then tries its addresses in turn. */
#ifndef KEEL_ENGINE_KERNEL_DIAL_H
#define KEEL_ENGINE_KERNEL_DIAL_H

#include "engine/kernel/kernel.h"

struct dial;

/* `done` runs from `dispatch`, with a socket as from tcp_socket() or an error. The dial is gone by
 * then. */
struct dial *dial_start(struct kernel *kernel, const struct address *address,
                        void (*done)(struct socket *socket, int result), struct socket *socket);
void dial_cancel(struct dial *dial);

void dials_dispatch(struct kernel *kernel);

#endif

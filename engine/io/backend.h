/* The one seam between Keel and the world: clocks, randomness, waiting, sockets and files.
 * io_uring, epoll and the simulator implement it. Timers, tasks, buffering and backpressure lie
 * above it, so the simulator runs them unchanged.
 *
 * A back end reports through the functions at the end of this file, and only from `dispatch`. Any
 * of them may call back into it, to close the very socket that is being reported on, too. */
#ifndef KEEL_ENGINE_IO_BACKEND_H
#define KEEL_ENGINE_IO_BACKEND_H

#include "engine/io/address.h"
#include "engine/io/file.h"
#include "engine/io/stream.h"

/* A back end embeds this in its own state. */
struct backend {
    const struct backend_calls *calls;
};

/* A connection. The back end allocates it, zeroed, within its own state. It starts not receiving.
 */
struct socket {
    struct stream *stream; /* The engine's. */
    size_t unsent;         /* What is left of the current send. The back end keeps it. */
};

/* The engine allocates it. */
struct listener {
    struct loop *loop;
    void (*accepted)(void *context, struct stream *stream);
    void *context;
    uint16_t port; /* These two are set by `listen`. */
    void *backend;
};

struct backend_calls {
    const char *name;
    void (*close)(struct backend *backend);

    uint64_t (*clock)(struct backend *backend);
    uint64_t (*wall)(struct backend *backend);
    uint64_t (*suspended)(struct backend *backend); /* Null if the machine never is. */
    uint64_t (*random)(struct backend *backend);
    uint64_t (*boot_id)(struct backend *backend);

    /* A turn is `wait`, then `dispatch`. `wait` starts what was asked for, and blocks until there
     * is something to report or the clock reaches `deadline`. A simulator just returns. */
    void (*wait)(struct backend *backend, uint64_t deadline);
    void (*dispatch)(struct backend *backend);

    /* Never fails at once: socket_connected() or socket_ended() follows. */
    struct socket *(*connect)(struct backend *backend, const struct address *address);
    /* Turns socket_received() on or off. Bytes already under way may still be reported. */
    void (*receive)(struct backend *backend, struct socket *socket, bool wanted);
    /* Takes all of `output`, by copying or by trading memory, and leaves it empty. socket_sent()
     * follows when `unsent` is 0; unless `urgent`, that need not end a wait. One send at a time,
     * once connected. A send that fails counts as sent: the receiving side tells why. */
    void (*send)(struct backend *backend, struct socket *socket, struct rope *output, bool urgent);
    /* The peer reads the end after what was sent. Receiving goes on. No send is in progress. */
    void (*shutdown)(struct backend *backend, struct socket *socket);
    /* Releases the socket and drops what is unsent. No report follows. */
    void (*disconnect)(struct backend *backend, struct socket *socket);

    int (*listen)(struct backend *backend, struct listener *listener, const struct address *address,
                  struct error *error);
    /* Frees the port at once. No report follows. */
    void (*unlisten)(struct backend *backend, struct listener *listener);

    /* As in engine/io/file.h. The back end may use the engine's fields of a submitted
     * operation, except `pending`, and reports with file_completed() unless it is settled first. */
    void (*file_submit)(struct backend *backend, struct file_op *op);
    int64_t (*file_execute)(struct backend *backend, struct file_op *op);
    void (*file_settle)(struct backend *backend, struct file_op *op);

    /* As in engine/io/loop.h. A simulator may leave these null. */
    void (*step)(struct backend *backend, uint64_t now);
    void (*wake)(struct backend *backend);
    void (*watch_start)(struct backend *backend, struct watch *watch, int descriptor,
                        unsigned poll_events);
    void (*watch_stop)(struct backend *backend, struct watch *watch);
};

/* A loop on the given back end, which loop_close() closes. */
struct loop *loop_open_on(struct backend *backend);

/* For a simulator, which knows what its back end has to report: 0 if a task waits, else the first
 * timer's deadline, else NEVER. */
uint64_t loop_next_work(struct loop *loop);

void socket_connected(struct socket *socket);
void socket_received(struct socket *socket, struct bytes data);
void socket_sent(struct socket *socket);
/* Nothing more will be received, or connecting failed: 0 if the peer closed, else a negative errno.
 * At most once. Sends are still reported, and after a 0 more may come. `disconnect` follows. */
void socket_ended(struct socket *socket, int status);
void listener_accepted(struct listener *listener, struct socket *socket, const char *peer);
void file_completed(struct file_op *op, int64_t result);

#endif

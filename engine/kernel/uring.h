/* The io_uring back end: uring.c has the ring, files and watches; uring_socket.c has sockets. */
#ifndef KEEL_ENGINE_KERNEL_URING_H
#define KEEL_ENGINE_KERNEL_URING_H

#include <liburing.h>

#include "engine/kernel/kernel.h"

enum {
    URING_SUBMISSIONS = 256,
    URING_COMPLETIONS = 1024,
    URING_BUFFERS = 128, /* Shared by all sockets, so an idle one holds none. */
    URING_BUFFER_BYTES = 16 * 1024,
    URING_BUFFER_GROUP = 0,
};

/* An operation in the kernel. Its address is the `user_data`, so it and all that the kernel reads
 * must outlive its last completion. */
struct uring_request {
    void (*complete)(struct uring_request *request, int result, unsigned flags);
    bool active; /* Cleared just before the last call of `complete`. */

    struct list quiet_link; /* See uring_track_quietly(). */
    int quiet_result;
};

struct uring_completion {
    struct uring_request *request;
    int result;
    unsigned flags;
};

struct uring {
    struct kernel kernel;
    struct io_uring ring;
    bool disabled; /* Until the first submission, whose thread becomes the only one allowed. */

    /* Completions are copied out of the ring before any is acted on, so that making room in the
     * ring or settling a file never runs somebody's callback. */
    struct uring_completion *completions;
    size_t completion_count, completion_capacity;
    struct list quiet;
    struct list files_due, files_returned;
    size_t orphan_count; /* Sockets, listeners and watches that wait for a last completion. */

    struct uring_request wake;

    struct io_uring_buf_ring *buffer_ring;
    uint8_t *buffers;
    struct list starved_empty,
        starved_served; /* Sockets whose receive ran out of buffers; see uring_restart_starved(). */
};

static inline struct uring *uring_of(struct backend *backend)
{
    return CONTAINER_OF(backend, struct uring, kernel.backend);
}

/* Returns an entry for an io_uring_prep_*() call, which uring_track() must follow. */
struct io_uring_sqe *uring_entry(struct uring *uring);
void uring_track(struct io_uring_sqe *entry, struct uring_request *request);

/* For an operation that ends within its submission. The kernel posts a completion only if it fails,
 * so success does not end the wait; `complete` then gets `result` when the loop next wakes. */
void uring_track_quietly(struct uring *uring, struct io_uring_sqe *entry,
                         struct uring_request *request, int result);

/* Hastens the last completion, if the request is active. */
void uring_cancel(struct uring *uring, struct uring_request *request);

int uring_buffers_open(struct uring *uring);
void uring_buffers_close(struct uring *uring);

/* Restarts the receives that ran out of buffers, once all buffers are back. */
void uring_restart_starved(struct uring *uring);

/* Entries for the `struct backend_calls`. */
struct socket *uring_connect(struct backend *backend, const struct address *address);
void uring_receive(struct backend *backend, struct socket *socket, bool wanted);
void uring_send(struct backend *backend, struct socket *socket, struct rope *output, bool urgent);
void uring_disconnect(struct backend *backend, struct socket *socket);
int uring_listen(struct backend *backend, struct listener *listener, const struct address *address,
                 struct error *error);
void uring_unlisten(struct backend *backend, struct listener *listener);

#endif

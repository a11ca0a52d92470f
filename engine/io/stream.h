/* An ordered two-way stream of bytes: a TCP connection, a layer over one, or an end of a pair
 * within the process. A stream owns its buffers, so closing is immediate and safe anywhere, inside
 * its own callbacks too. engine/io/stream_layer.h is for those who implement one. */
#ifndef KEEL_ENGINE_IO_STREAM_H
#define KEEL_ENGINE_IO_STREAM_H

#include "engine/base/rope.h"
#include "engine/io/address.h"
#include "engine/io/loop.h"

struct stream;
struct listener;

/* `drained` is not called for a smaller backlog, since that would cost a wake-up for each message.
 */
enum { STREAM_DRAIN_BYTES = 4096 };

/* An emptied buffer that has grown beyond this gives its memory back. */
enum { STREAM_KEEP_BYTES = 256 * 1024 };

struct stream_handler {
    void (*connected)(void *context);                   /* Optional. Only after stream_connect(). */
    void (*received)(void *context, struct bytes data); /* `data` is valid during the call. */
    /* Optional. The backlog fell to zero, having reached STREAM_DRAIN_BYTES. */
    void (*drained)(void *context);
    /* The last callback: 0 if the peer closed, else a negative errno (-ENXIO: no such host).
     * The owner still calls stream_close(). */
    void (*ended)(void *context, int status);
};

/* Resolves the address afresh, without blocking the loop. Output may be written at once. Any
 * failure arrives as `ended`. The caller brings its own deadline. */
struct stream *stream_connect(struct loop *loop, const char *address);

/* Two streams joined in memory, for a client in the same process as its server. */
void stream_pair(struct loop *loop, struct stream *ends[2]);

/* Starts receiving, or hands the stream to a new owner. */
void stream_attach(struct stream *stream, const struct stream_handler *handler, void *context);

/* Append to this buffer, and keep no pointer to it. What a turn appends leaves in one send at its
 * end. The owner bounds it by watching stream_backlog(). Output is dropped once the connection
 * has failed, but still reaches a peer that has only shut its own side. */
struct buffer *stream_output(struct stream *stream);

/* The same output, for bulk data that need not be copied. */
struct rope *stream_rope(struct stream *stream);

/* Bytes written here that the kernel has not taken yet. */
size_t stream_backlog(const struct stream *stream);

/* Bytes written here that are still in memory. A send is freed only once all of it has gone. */
size_t stream_kept_bytes(const struct stream *stream);

/* Backpressure. No `received` or `ended` runs between these two. */
void stream_pause(struct stream *stream);
void stream_resume(struct stream *stream);

/* Both release the stream (or null), and no callback follows. stream_close() drops the backlog;
 * stream_finish() sends it first, giving the peer a few seconds to take it. */
void stream_close(struct stream *stream);
void stream_finish(struct stream *stream);

/* The other end, for messages. */
const char *stream_peer(const struct stream *stream);

/* Why it ended with a negative status, in words. */
const char *stream_failure(const struct stream *stream);

struct loop *stream_loop(const struct stream *stream);

/* `accepted` owns the new stream, and attaches to it or closes it. Port 0 picks a free port. Fails
 * with -EADDRINUSE if the port stays taken for a second, during which it blocks. */
int listener_open(struct loop *loop, const char *address,
                  void (*accepted)(void *context, struct stream *stream), void *context,
                  struct listener **listener, struct error *error);
uint16_t listener_port(const struct listener *listener);
void listener_close(struct listener *listener);

#endif

/* For those who implement a stream: sockets, pairs, and layers such as TLS over another stream.
 * Attaching, pausing and closing inside a callback are handled here, once, for all of them. */
#ifndef KEEL_ENGINE_IO_STREAM_LAYER_H
#define KEEL_ENGINE_IO_STREAM_LAYER_H

#include "engine/io/stream.h"

/* None of these may call the stream's owner. */
struct stream_calls {
    /* `output` has bytes. Take them now, or later followed by stream_sent(). */
    void (*flush)(struct stream *stream);
    /* Bytes taken from `output` that are still on their way to the kernel. */
    size_t (*unsent)(const struct stream *stream);
    /* Optional: those that it has not freed yet, if they can be more. */
    size_t (*kept)(const struct stream *stream);
    /* Whether the owner wants input; at first it does not. What comes regardless is held for it. */
    void (*receive)(struct stream *stream, bool wanted);
    /* The owner has left. Send what remains, then call stream_close(). */
    void (*finish)(struct stream *stream);
    /* Release everything but the stream's own memory, which lasts until the next turn. */
    void (*close)(struct stream *stream);
    /* Flush after all tasks, not among them. Only for a `flush` that defers no task. */
    bool flush_last;
};

/* The first member of an implementation's state. Implementations read it and drain `output`. */
struct stream {
    const struct stream_calls *calls;
    struct loop *loop;
    const struct stream_handler *handler;
    void *context;
    char *peer;

    struct rope output;
    size_t unsent_seen; /* What `unsent` last returned. */
    bool owes_drained;  /* The backlog has reached STREAM_DRAIN_BYTES since it was last zero. */
    struct task flush;

    struct buffer held; /* Input that came while the owner was paused or not yet attached. */
    struct timer catch_up;
    bool paused, receiving;
    bool owes_connected;

    bool ended, told_ended, finishing, closed;
    int status;
    char *failure; /* Optional: says more than `status` does. Freed with the stream. */
    struct task release;
};

/* Allocates `size` zeroed bytes that begin with a stream. */
struct stream *stream_create(struct loop *loop, const struct stream_calls *calls, size_t size,
                             const char *peer);

/* These may call the owner, so use them only from a callback of the loop, and look at `closed`
 * afterwards. On a closed stream they do nothing. */
void stream_connected(struct stream *stream);
void stream_received(struct stream *stream, struct bytes data);
void stream_sent(struct stream *stream); /* `unsent` fell, or there is room for another flush. */
void stream_ended(struct stream *stream, int status);

#endif

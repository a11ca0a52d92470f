/* A connection that carries checksummed frames.
 *
 *   0  u32  size of the body
 *   4  u16  type
 *   6  u16  check of the six bytes above, so that a damaged size is never waited for
 *   8  u32  low half of the body's XXH3
 *  12       body
 *
 * A frame that is damaged or over the limit ends the link. Closing is safe anywhere. */
#ifndef KEEL_NET_LINK_H
#define KEEL_NET_LINK_H

#include "engine/io/stream.h"

struct link;

enum { LINK_HEADER_BYTES = 12, LINK_CONGESTED_BYTES = 1024 * 1024 };

struct link_handler {
    void (*frame)(void *context, uint16_t type, struct bytes body); /* Valid during the call. */
    void (*writable)(void *context); /* Optional. As a stream's `drained`: congestion is over. */
    void (*holding)(void *context);  /* Optional. link_held_bytes() may have grown. */
    /* The last callback. `error` is never null, and its code is -ECONNRESET if the peer closed.
     * The owner still calls link_close(). */
    void (*ended)(void *context, const struct error *error);
};

/* Takes the stream over. A header can claim 2 MiB at most; a larger frame gets its memory as
 * its bytes arrive. */
struct link *link_open(struct stream *stream, size_t body_bytes_max,
                       const struct link_handler *handler, void *context);

/* Hands the link to a new owner, from the next frame on. */
void link_attach(struct link *link, size_t body_bytes_max, const struct link_handler *handler,
                 void *context);

/* During `frame`: the memory to hold so that a large body lasts. May be null. */
struct shared *link_frame_memory(struct link *link);

/* Neither makes nor verifies the checks of bodies from here on. For a link that never leaves the
 * process, and both ends must do it. */
void link_trust(struct link *link);

/* Append one frame's body to the buffer between these two calls. */
struct buffer *link_begin(struct link *link, uint16_t type);
void link_end(struct link *link);

/* Adds to the body between those calls, as rope_put() does. */
void link_put(struct link *link, struct bytes bytes, struct shared *memory);

void link_send(struct link *link, uint16_t type, struct bytes body);

/* Backpressure. A sender of bulk data stops while the link is congested and goes on at `writable`;
 * a receiver pauses, and gets no frame until it resumes. */
bool link_congested(const struct link *link);
size_t link_backlog(const struct link *link);
void link_pause(struct link *link);
void link_resume(struct link *link);

/* Input that has not been delivered: part of a frame, or those that a pause held up. */
size_t link_held_bytes(const struct link *link);

/* Output that is still in memory. */
size_t link_kept_bytes(const struct link *link);

/* When bytes last arrived, by loop_now(). Part of a large frame counts as a sign of life. */
uint64_t link_heard_at(const struct link *link);

struct stream *link_stream(struct link *link);

/* As stream_close() and stream_finish(). */
void link_close(struct link *link);
void link_finish(struct link *link);

#endif

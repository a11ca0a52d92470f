#include "net/link.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/checksum.h"

enum { SIZE_AT = 0, TYPE_AT = 4, HEADER_CHECK_AT = 6, BODY_CHECK_AT = 8 };

/* Growing by steps would copy a large frame again, but a header alone must not claim much. */
enum { RESERVE_BYTES_MAX = 2 << 20 };

#define NO_FRAME SIZE_MAX

struct link {
    struct stream *stream; /* Null once closed. */
    const struct link_handler *handler;
    void *context;
    size_t body_bytes_max;
    uint64_t heard_at;

    /* Frames that arrive whole are delivered from the stream's own memory. This holds the rest: an
     * incomplete frame, or those that a pause held up. */
    struct buffer input;
    size_t input_used;
    struct shared *input_shared; /* Owns the memory of `input` for the rest of one delivery. */
    struct timer resumption;

    size_t frame_at; /* Where among the output's own bytes link_begin() left room for a header. */
    size_t body_at;  /* The size of all the output up to the end of that header. */
    bool paused, ended, trusted;
    bool delivering; /* A close must leave the freeing to deliver(). */
};

static uint16_t header_check(const uint8_t *header)
{
    return (uint16_t)checksum_bytes(bytes_of(header, HEADER_CHECK_AT));
}

static uint32_t body_check(struct bytes body)
{
    return (uint32_t)checksum_bytes(body);
}

static void give_up_shared_input(struct link *link)
{
    shared_release(link->input_shared);
    link->input_shared = NULL;
    link->input = (struct buffer){0};
}

static void destroy(struct link *link)
{
    if (link->input_shared)
        give_up_shared_input(link);
    buffer_free(&link->input);
    free(link);
}

static void end(struct link *link, const struct error *error)
{
    link->ended = true;
    stream_pause(link->stream);
    link->handler->ended(link->context, error);
}

/* Returns the size of the frame that starts `input`, 0 if it is incomplete, or an error. */
static int64_t measure_frame(const struct link *link, struct bytes input, struct error *error)
{
    if (input.size < LINK_HEADER_BYTES)
        return 0;
    if (load_u16(input.data + HEADER_CHECK_AT) != header_check(input.data))
        return fail(error, -EBADMSG,
                    "%s sent bytes that are not a Keel frame; check that the address is right and "
                    "that both ends agree on TLS",
                    stream_peer(link->stream));
    const size_t size = load_u32(input.data + SIZE_AT);
    if (size > link->body_bytes_max)
        return fail(error, -EMSGSIZE, "%s sent a frame of %zu bytes, over the limit of %zu",
                    stream_peer(link->stream), size, link->body_bytes_max);
    if (input.size - LINK_HEADER_BYTES < size)
        return 0;
    const struct bytes body = bytes_slice(input, LINK_HEADER_BYTES, size);
    if (!link->trusted && load_u32(input.data + BODY_CHECK_AT) != body_check(body))
        return fail(error, -EBADMSG,
                    "a frame from %s was damaged on its way; if this recurs, check the network",
                    stream_peer(link->stream));
    return (int64_t)(LINK_HEADER_BYTES + size);
}

/* Delivers whole frames and leaves the rest in `input`. Returns false if the link is gone. */
static bool deliver(struct link *link, struct bytes *input)
{
    link->delivering = true;
    while (link->stream && !link->paused && !link->ended) {
        struct error error;
        const int64_t size = measure_frame(link, *input, &error);
        if (size < 0)
            end(link, &error);
        if (size <= 0)
            break;
        const struct bytes frame = bytes_slice(*input, 0, (size_t)size);
        *input = bytes_after(*input, frame.size);
        link->handler->frame(link->context, load_u16(frame.data + TYPE_AT),
                             bytes_after(frame, LINK_HEADER_BYTES));
    }
    link->delivering = false;
    if (link->stream)
        return true;
    destroy(link);
    return false;
}

static bool deliver_held(struct link *link)
{
    struct bytes rest = bytes_after(buffer_bytes(&link->input), link->input_used);
    if (!deliver(link, &rest))
        return false;
    if (link->input_shared) {
        give_up_shared_input(link);
        return true;
    }
    link->input_used = link->input.size - rest.size;
    /* Moving the rest at each pause would be quadratic for an owner that pauses at each frame. */
    if (rest.size <= link->input_used) {
        buffer_consume(&link->input, link->input_used);
        link->input_used = 0;
    }
    if (rest.size == 0)
        buffer_reset(&link->input, STREAM_KEEP_BYTES);
    return true;
}

/* The size that the frame at the start of `input` says it has, or 0 if that is not known. */
static size_t held_frame_bytes(const struct link *link)
{
    if (link->input_used > 0 || link->input.size < LINK_HEADER_BYTES)
        return 0;
    return LINK_HEADER_BYTES + (size_t)load_u32(link->input.data + SIZE_AT);
}

/* Only a frame that straddles two receives is copied, and it has `input` to itself. */
static void received(void *context, struct bytes data)
{
    struct link *link = context;
    struct buffer *input = &link->input;
    link->heard_at = loop_now(stream_loop(link->stream));
    if (input->size) {
        const size_t size = held_frame_bytes(link);
        const size_t missing = size > input->size ? size - input->size : data.size;
        const struct bytes part = bytes_slice(data, 0, min_u64(missing, data.size));
        if (size > input->capacity && size <= RESERVE_BYTES_MAX) {
            input->data = must_realloc(input->data, size, 1);
            input->capacity = size;
        }
        put_bytes(input, part);
        data = bytes_after(data, part.size);
        if (!deliver_held(link))
            return;
    }
    if (!input->size && !deliver(link, &data))
        return;
    if (data.size)
        put_bytes(input, data);
    if (input->size && link->handler->holding && !link->ended)
        link->handler->holding(link->context);
}

struct shared *link_frame_memory(struct link *link)
{
    const struct buffer *input = &link->input;
    CHECK(link->delivering);
    if (!link->input_shared && input->size >= SHARED_BYTES_MIN &&
        input->size == held_frame_bytes(link))
        link->input_shared = shared_adopt(input->data, input->capacity);
    return link->input_shared;
}

/* The stream stays paused until the held frames are delivered, so its end cannot overtake them. */
static void resume(struct timer *timer)
{
    struct link *link = CONTAINER_OF(timer, struct link, resumption);
    if (deliver_held(link) && !link->paused && !link->ended)
        stream_resume(link->stream);
}

static void drained(void *context)
{
    struct link *link = context;
    if (link->handler->writable && !link->ended)
        link->handler->writable(link->context);
}

static void ended(void *context, int status)
{
    struct link *link = context;
    const char *peer = stream_peer(link->stream);
    struct error error;
    if (status == 0 || status == -EPIPE)
        fail(&error, -ECONNRESET, "%s closed the connection", peer);
    else if (status == -ENXIO)
        fail(&error, status, "cannot find the host of %s; check its name", peer);
    else
        fail(&error, status, "the connection with %s failed: %s", peer,
             stream_failure(link->stream));
    end(link, &error);
}

static const struct stream_handler stream_handler = {
    .received = received,
    .drained = drained,
    .ended = ended,
};

struct link *link_open(struct stream *stream, size_t body_bytes_max,
                       const struct link_handler *handler, void *context)
{
    struct link *link = NEW(struct link);
    link->stream = stream;
    link->heard_at = loop_now(stream_loop(stream));
    link->resumption.fire = resume;
    link->frame_at = NO_FRAME;
    link_attach(link, body_bytes_max, handler, context);
    stream_attach(stream, &stream_handler, link);
    return link;
}

void link_attach(struct link *link, size_t body_bytes_max, const struct link_handler *handler,
                 void *context)
{
    link->body_bytes_max = body_bytes_max;
    link->handler = handler;
    link->context = context;
}

void link_trust(struct link *link)
{
    link->trusted = true;
}

struct buffer *link_begin(struct link *link, uint16_t type)
{
    CHECK(link->frame_at == NO_FRAME);
    struct rope *output = stream_rope(link->stream);
    link->frame_at = output->own.size;
    store_u16(buffer_extend(&output->own, LINK_HEADER_BYTES) + TYPE_AT, type);
    link->body_at = rope_size(output);
    return &output->own;
}

void link_put(struct link *link, struct bytes bytes, struct shared *memory)
{
    CHECK(link->frame_at != NO_FRAME);
    rope_put(stream_rope(link->stream), bytes, memory);
}

void link_end(struct link *link)
{
    CHECK(link->frame_at != NO_FRAME);
    const struct rope *output = stream_rope(link->stream);
    const size_t size = rope_size(output) - link->body_at;
    CHECK(size <= UINT32_MAX);
    uint8_t *header = output->own.data + link->frame_at;
    store_u32(header + SIZE_AT, (uint32_t)size);
    store_u16(header + HEADER_CHECK_AT, header_check(header));
    store_u32(header + BODY_CHECK_AT,
              link->trusted ? 0 : (uint32_t)checksum_rope(output, link->body_at));
    link->frame_at = NO_FRAME;
}

void link_send(struct link *link, uint16_t type, struct bytes body)
{
    put_bytes(link_begin(link, type), body);
    link_end(link);
}

bool link_congested(const struct link *link)
{
    return link_backlog(link) >= LINK_CONGESTED_BYTES;
}

size_t link_backlog(const struct link *link)
{
    return stream_backlog(link->stream);
}

void link_pause(struct link *link)
{
    link->paused = true;
    stream_pause(link->stream);
}

void link_resume(struct link *link)
{
    if (!link->paused)
        return;
    link->paused = false;
    timer_start(stream_loop(link->stream), &link->resumption, 0);
}

size_t link_held_bytes(const struct link *link)
{
    return link->input.size;
}

size_t link_kept_bytes(const struct link *link)
{
    return stream_kept_bytes(link->stream);
}

uint64_t link_heard_at(const struct link *link)
{
    return link->heard_at;
}

struct stream *link_stream(struct link *link)
{
    return link->stream;
}

static void release(struct link *link, void (*release_stream)(struct stream *stream))
{
    if (!link)
        return;
    timer_stop(stream_loop(link->stream), &link->resumption);
    release_stream(link->stream);
    link->stream = NULL;
    if (!link->delivering)
        destroy(link);
}

void link_close(struct link *link)
{
    release(link, stream_close);
}

void link_finish(struct link *link)
{
    release(link, stream_finish);
}

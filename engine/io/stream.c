#include "engine/io/stream.h"

#include <stdlib.h>

#include "engine/io/internal.h"
#include "engine/io/stream_layer.h"

static void schedule_flush(struct stream *stream)
{
    if (stream->calls->flush_last)
        loop_defer_last(stream->loop, &stream->flush);
    else
        loop_defer(stream->loop, &stream->flush);
}

/* Only the owner adds to the backlog, so it has not been above this since the last look. */
static void note_backlog(struct stream *stream)
{
    if (stream->unsent_seen + rope_size(&stream->output) >= STREAM_DRAIN_BYTES)
        stream->owes_drained = true;
}

static void flush(struct task *task)
{
    struct stream *stream = CONTAINER_OF(task, struct stream, flush);
    if (stream->status < 0)
        rope_free(&stream->output);
    if (rope_size(&stream->output) == 0)
        return;
    note_backlog(stream);
    stream->calls->flush(stream);
    if (!stream->closed)
        stream->unsent_seen = stream->calls->unsent(stream);
}

static void set_receiving(struct stream *stream, bool wanted)
{
    if (stream->receiving == wanted || stream->ended)
        return;
    stream->receiving = wanted;
    stream->calls->receive(stream, wanted);
}

static bool owner_listens(const struct stream *stream)
{
    return stream->handler && !stream->paused;
}

static void tell_ended(struct stream *stream)
{
    if (!stream->ended || stream->told_ended || stream->held.size || !owner_listens(stream))
        return;
    stream->told_ended = true;
    stream->handler->ended(stream->context, stream->status);
}

static void tell_connected(struct stream *stream)
{
    if (!stream->owes_connected || !stream->handler)
        return;
    stream->owes_connected = false;
    if (stream->handler->connected)
        stream->handler->connected(stream->context);
}

/* Tells the owner what happened while it was not listening. */
static void catch_up(struct timer *timer)
{
    struct stream *stream = CONTAINER_OF(timer, struct stream, catch_up);
    tell_connected(stream);
    if (stream->held.size && owner_listens(stream)) {
        struct buffer held = stream->held;
        stream->held = (struct buffer){0};
        stream->handler->received(stream->context, buffer_bytes(&held));
        buffer_free(&held);
    }
    if (owner_listens(stream))
        set_receiving(stream, true);
    tell_ended(stream);
}

static void release(struct task *task)
{
    struct stream *stream = CONTAINER_OF(task, struct stream, release);
    free(stream->peer);
    free(stream->failure);
    free(stream);
}

struct stream *stream_create(struct loop *loop, const struct stream_calls *calls, size_t size,
                             const char *peer)
{
    CHECK(size >= sizeof(struct stream));
    struct stream *stream = must_calloc(1, size);
    stream->calls = calls;
    stream->loop = loop;
    stream->peer = must_strdup(peer);
    stream->flush.run = flush;
    stream->catch_up.fire = catch_up;
    stream->release.run = release;
    return stream;
}

void stream_connected(struct stream *stream)
{
    if (stream->closed)
        return;
    if (rope_size(&stream->output))
        schedule_flush(stream);
    stream->owes_connected = true;
    tell_connected(stream);
}

void stream_received(struct stream *stream, struct bytes data)
{
    if (stream->closed || stream->finishing || stream->ended || data.size == 0)
        return;
    if (owner_listens(stream) && stream->held.size == 0 && !stream->owes_connected) {
        stream->handler->received(stream->context, data);
        return;
    }
    /* The source is stopped here and not in stream_pause(), so that a short pause costs nothing. */
    put_bytes(&stream->held, data);
    set_receiving(stream, false);
}

void stream_sent(struct stream *stream)
{
    if (stream->closed)
        return;
    note_backlog(stream);
    stream->unsent_seen = stream->calls->unsent(stream);
    if (rope_size(&stream->output)) {
        schedule_flush(stream);
    } else if (stream->unsent_seen == 0 && stream->owes_drained) {
        stream->owes_drained = false;
        if (stream->handler && stream->handler->drained && !stream->told_ended)
            stream->handler->drained(stream->context);
    }
}

void stream_ended(struct stream *stream, int status)
{
    if (stream->closed || stream->ended)
        return;
    stream->ended = true;
    stream->status = status;
    if (status < 0)
        rope_free(&stream->output);
    tell_ended(stream);
}

static void listen_again(struct stream *stream)
{
    if (stream->held.size || stream->ended || stream->owes_connected)
        timer_start(stream->loop, &stream->catch_up, 0);
    else if (owner_listens(stream))
        set_receiving(stream, true);
}

void stream_attach(struct stream *stream, const struct stream_handler *handler, void *context)
{
    CHECK(!stream->closed && !stream->finishing && handler->received && handler->ended);
    stream->handler = handler;
    stream->context = context;
    listen_again(stream);
}

struct rope *stream_rope(struct stream *stream)
{
    CHECK(!stream->closed);
    schedule_flush(stream);
    return &stream->output;
}

struct buffer *stream_output(struct stream *stream)
{
    return &stream_rope(stream)->own;
}

size_t stream_backlog(const struct stream *stream)
{
    return rope_size(&stream->output) + stream->calls->unsent(stream);
}

size_t stream_kept_bytes(const struct stream *stream)
{
    const struct stream_calls *calls = stream->calls;
    return rope_size(&stream->output) + (calls->kept ? calls->kept : calls->unsent)(stream);
}

void stream_pause(struct stream *stream)
{
    stream->paused = true;
}

void stream_resume(struct stream *stream)
{
    if (!stream->paused)
        return;
    stream->paused = false;
    listen_again(stream);
}

static void forget_owner(struct stream *stream)
{
    stream->handler = NULL;
    timer_stop(stream->loop, &stream->catch_up);
    buffer_free(&stream->held);
}

void stream_close(struct stream *stream)
{
    if (!stream)
        return;
    CHECK(!stream->closed);
    stream->closed = true;
    forget_owner(stream);
    task_cancel(&stream->flush);
    stream->calls->close(stream);
    rope_free(&stream->output);
    /* Callers further up the stack may still look at `closed`. */
    loop_defer_last(stream->loop, &stream->release);
}

void stream_finish(struct stream *stream)
{
    if (!stream)
        return;
    CHECK(!stream->closed && !stream->finishing);
    stream->finishing = true;
    forget_owner(stream);
    set_receiving(stream, true); /* Or two ends that finish together would wait for each other. */
    stream->calls->finish(stream);
}

const char *stream_peer(const struct stream *stream)
{
    return stream->peer;
}

const char *stream_failure(const struct stream *stream)
{
    return stream->failure ? stream->failure : strerror(-stream->status);
}

struct loop *stream_loop(const struct stream *stream)
{
    return stream->loop;
}

/* Two streams joined in memory. Buffers change hands and bytes are not copied. Delivery takes a
 * turn, as it would over a socket, so a busy pair cannot starve the rest of the loop. */
#include "engine/io/stream_layer.h"

struct pair_end {
    struct stream stream;
    struct pair_end *other; /* Null once that end has closed. */
    struct buffer inbox;    /* Counts as the other end's backlog. */
    struct timer delivery;
};

static struct pair_end *end_of(const struct stream *stream)
{
    return CONTAINER_OF(stream, struct pair_end, stream);
}

static void schedule_delivery(struct pair_end *end)
{
    if (end->stream.receiving && (end->inbox.size || !end->other))
        timer_start(end->stream.loop, &end->delivery, 0);
}

static void deliver(struct timer *timer)
{
    struct pair_end *end = CONTAINER_OF(timer, struct pair_end, delivery);
    if (!end->stream.receiving)
        return;
    struct buffer arrived = end->inbox;
    end->inbox = (struct buffer){0};
    stream_received(&end->stream, buffer_bytes(&arrived));
    if (end->stream.closed || end->inbox.data) {
        buffer_free(&arrived);
    } else {
        buffer_reset(&arrived, STREAM_KEEP_BYTES);
        end->inbox = arrived;
    }

    if (end->other)
        stream_sent(&end->other->stream);
    else if (end->inbox.size == 0)
        stream_ended(&end->stream, 0);
}

static void flush(struct stream *stream)
{
    struct pair_end *other = end_of(stream)->other;
    if (!other) {
        rope_free(&stream->output);
        return;
    }
    struct buffer *output = rope_flatten(&stream->output);
    if (other->inbox.size) {
        put_bytes(&other->inbox, buffer_bytes(output));
        buffer_reset(output, STREAM_KEEP_BYTES);
    } else {
        buffer_swap(&other->inbox, output);
    }
    schedule_delivery(other);
}

static size_t unsent(const struct stream *stream)
{
    const struct pair_end *other = end_of(stream)->other;
    return other ? other->inbox.size : 0;
}

static void receive(struct stream *stream, bool wanted)
{
    schedule_delivery(end_of(stream));
}

static void finish(struct stream *stream)
{
    flush(stream);
    stream_close(stream);
}

static void leave(struct stream *stream)
{
    struct pair_end *end = end_of(stream);
    timer_stop(stream->loop, &end->delivery);
    buffer_free(&end->inbox);
    if (end->other) {
        end->other->other = NULL;
        schedule_delivery(end->other);
        end->other = NULL;
    }
}

static const struct stream_calls pair_calls = {
    .flush = flush,
    .unsent = unsent,
    .receive = receive,
    .finish = finish,
    .close = leave,
    .flush_last = true,
};

void stream_pair(struct loop *loop, struct stream *ends[2])
{
    for (size_t i = 0; i < 2; i++)
        ends[i] = stream_create(loop, &pair_calls, sizeof(struct pair_end), "this process");
    for (size_t i = 0; i < 2; i++) {
        end_of(ends[i])->other = end_of(ends[1 - i]);
        end_of(ends[i])->delivery.fire = deliver;
    }
}

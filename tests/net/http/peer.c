#include "tests/net/http/peer.h"

static void on_received(void *context, struct bytes data)
{
    put_bytes(&((struct peer *)context)->input, data);
}

static void on_ended(void *context, int status)
{
    ((struct peer *)context)->ended = true;
}

void peer_attach(struct peer *peer, struct stream *stream)
{
    static const struct stream_handler handler = {.received = on_received, .ended = on_ended};
    *peer = (struct peer){.stream = stream};
    stream_attach(stream, &handler, peer);
}

void peer_close(struct peer *peer)
{
    if (peer->stream)
        stream_finish(peer->stream);
    buffer_free(&peer->input);
    *peer = (struct peer){0};
}

void peer_send(struct peer *peer, struct bytes data)
{
    put_bytes(stream_output(peer->stream), data);
}

bool peer_saw(const struct peer *peer, const char *text)
{
    return peer->input.size && memmem(peer->input.data, peer->input.size, text, strlen(text));
}

void peer_send_frame(struct peer *peer, enum frame_type type, unsigned flags, uint32_t stream_id,
                     struct bytes payload)
{
    struct buffer *out = stream_output(peer->stream);
    put_u32(out, __builtin_bswap32((uint32_t)payload.size << 8 | type));
    put_u8(out, (uint8_t)flags);
    put_u32(out, __builtin_bswap32(stream_id));
    put_bytes(out, payload);
}

void put_field(struct buffer *block, const char *name, const char *value)
{
    put_u8(block, 0);
    put_blob(block, bytes_of_text(name));
    put_blob(block, bytes_of_text(value));
}

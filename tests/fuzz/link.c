/* Feeds a link a script of sound frames, raw bytes, pauses and turns. Every sound frame sent
 * before the first raw byte must arrive, unchanged and in order. */
#include "net/link.h"

#include "engine/base/reader.h"

enum { BODY_BYTES_MAX = 200 };

struct run {
    struct loop *loop;
    struct link *writer, *reader;
    struct buffer wire;           /* Encoded, and not yet passed to the reader. */
    struct buffer sent, received; /* The type and body of each frame. */
    bool spoiled, paused, ended;
};

static void note(struct buffer *frames, uint16_t type, struct bytes body)
{
    put_u16(frames, type);
    put_blob(frames, body);
}

static void frame(void *context, uint16_t type, struct bytes body)
{
    struct run *run = context;
    CHECK(!run->paused && !run->ended && body.size <= BODY_BYTES_MAX);
    note(&run->received, type, body);
    run->paused = type & 1;
    if (run->paused)
        link_pause(run->reader);
}

static void ended(void *context, const struct error *error)
{
    struct run *run = context;
    CHECK(!run->paused && !run->ended && error->code < 0);
    run->ended = true;
}

static void resume(struct run *run)
{
    run->paused = false;
    link_resume(run->reader);
}

static void encode(struct run *run, uint16_t type, struct bytes body)
{
    link_send(run->writer, type, body);
    struct buffer *output = stream_output(link_stream(run->writer));
    put_bytes(&run->wire, buffer_bytes(output));
    output->size = 0;
    run->spoiled |= body.size > BODY_BYTES_MAX;
    if (!run->spoiled)
        note(&run->sent, type, body);
}

static void pass_on(struct run *run, size_t size)
{
    put_bytes(stream_output(link_stream(run->writer)), bytes_of(run->wire.data, size));
    buffer_consume(&run->wire, size);
    loop_turn(run->loop, 0);
}

static void step(struct run *run, struct reader *script)
{
    const uint8_t action = take_u8(script);
    const uint8_t size = take_u8(script);
    if (action < 128) {
        encode(run, action, take_bytes(script, size));
    } else if (action < 192) {
        pass_on(run, min_u64(size, run->wire.size));
    } else if (action < 240) {
        resume(run);
    } else {
        put_bytes(&run->wire, take_bytes(script, size));
        run->spoiled = true;
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct link_handler handler = {.frame = frame, .ended = ended};
    struct run run = {0};
    CHECK(loop_open(&(struct loop_options){.kind = LOOP_EPOLL}, &run.loop, NULL) == 0);
    struct stream *ends[2];
    stream_pair(run.loop, ends);
    run.writer = link_open(ends[0], 0, &handler, &run);
    run.reader = link_open(ends[1], BODY_BYTES_MAX, &handler, &run);

    for (struct reader script = reader_of(bytes_of(data, size)); script.rest.size;)
        step(&run, &script);
    pass_on(&run, run.wire.size);
    link_finish(run.writer);
    while (!run.ended) {
        resume(&run);
        loop_turn(run.loop, 0);
    }
    CHECK(bytes_start_with(buffer_bytes(&run.received), buffer_bytes(&run.sent)));
    CHECK(run.spoiled || run.received.size == run.sent.size);

    link_close(run.reader);
    loop_close(run.loop);
    buffer_free(&run.wire);
    buffer_free(&run.sent);
    buffer_free(&run.received);
    return 0;
}

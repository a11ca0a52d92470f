/* Frames over a stream: splitting, damage, limits and backpressure. */
#include "net/link.h"

#include <errno.h>

#include "engine/base/random.h"
#include "tests/engine/rig.h"

/* Expects frames whose types count up from 0, each with the pattern from its type on. */
struct receiver {
    struct link *link;
    size_t frame_count, body_bytes, writable_count;
    bool paused;
    struct error error;
    struct bytes body;
    struct rope kept;
    void (*after_frame)(struct receiver *receiver);
};

static void frame(void *context, uint16_t type, struct bytes body)
{
    struct receiver *receiver = context;
    assert_true(receiver->link && !receiver->paused && !receiver->error.code);
    assert_int_equal(type, receiver->frame_count++);
    assert_pattern(body, type);
    receiver->body = body;
    receiver->body_bytes += body.size;
    if (receiver->after_frame)
        receiver->after_frame(receiver);
}

static void writable(void *context)
{
    ((struct receiver *)context)->writable_count++;
}

static void ended(void *context, const struct error *error)
{
    struct receiver *receiver = context;
    assert_true(receiver->link && !receiver->paused && !receiver->error.code);
    receiver->error = *error;
}

static const struct link_handler handler = {frame, writable, .ended = ended};

static void open_receiver(struct receiver *receiver, struct stream *stream, size_t limit)
{
    *receiver = (struct receiver){.link = link_open(stream, limit, &handler, receiver)};
}

static void send_pattern(struct link *link, size_t type, size_t size)
{
    put_pattern(link_begin(link, (uint16_t)type), type, size);
    link_end(link);
}

/* The bytes of `count` frames with bodies of 0, `step`, 2 * `step`... bytes. */
static struct buffer encode(struct loop *loop, size_t count, size_t step)
{
    struct stream *ends[2];
    stream_pair(loop, ends);
    struct receiver sender;
    open_receiver(&sender, ends[0], 0);
    for (size_t i = 0; i < count; i++)
        send_pattern(sender.link, i, i * step);
    struct buffer wire = {0};
    buffer_swap(&wire, stream_output(ends[0]));
    link_close(sender.link);
    stream_close(ends[1]);
    return wire;
}

/* Feeds the bytes to the receiver, `piece` at a time, and returns the stream that they went by. */
static struct stream *feed(struct loop *loop, struct receiver *receiver, size_t limit,
                           struct bytes wire, size_t piece)
{
    struct stream *ends[2];
    stream_pair(loop, ends);
    receiver->link = link_open(ends[1], limit, &handler, receiver);
    for (size_t at = 0; at < wire.size; at += piece) {
        put_bytes(stream_output(ends[0]), bytes_slice(wire, at, min_u64(piece, wire.size - at)));
        loop_turn(loop, 0);
    }
    return ends[0];
}

static void the_format_is_fixed(void **state)
{
    struct buffer wire = encode(*state, 2, 3);
    assert_int_equal(wire.size, 2 * LINK_HEADER_BYTES + 3);
    assert_memory_equal(wire.data + LINK_HEADER_BYTES,
                        "\x03\x00\x00\x00\x01\x00\x1b\xf9\xb9\xf4\x65\x7a\x9e\x3c\xda",
                        LINK_HEADER_BYTES + 3);
    buffer_free(&wire);
}

static void n8_input_may_be_split_anywhere(void **state)
{
    struct buffer wire = encode(*state, 8, 5);
    for (size_t piece = 1; piece <= wire.size; piece++) {
        struct receiver receiver = {0};
        stream_close(feed(*state, &receiver, 35, buffer_bytes(&wire), piece));
        TURN_UNTIL(*state, receiver.error.code);
        assert_int_equal(receiver.frame_count, 8);
        assert_int_equal(receiver.error.code, -ECONNRESET);
        link_close(receiver.link);
    }
    buffer_free(&wire);
}

/* The sender stays, so a link that waited for a damaged size would never end. */
static void n8_any_flipped_bit_ends_the_link(void **state)
{
    struct buffer wire = encode(*state, 2, 20);
    for (size_t bit = 0; bit < wire.size * 8; bit++) {
        wire.data[bit / 8] ^= 1U << bit % 8;
        struct receiver receiver = {0};
        struct stream *sender = feed(*state, &receiver, GIB, buffer_bytes(&wire), 7);
        assert_int_equal(receiver.error.code, -EBADMSG);
        assert_int_equal(receiver.frame_count, bit / 8 >= LINK_HEADER_BYTES);
        link_close(receiver.link);
        stream_close(sender);
        wire.data[bit / 8] ^= 1U << bit % 8;
    }
    buffer_free(&wire);
}

static void n8_strangers_and_absurd_sizes_are_refused_by_their_header(void **state)
{
    struct buffer wire = encode(*state, 2, 101);
    const uint8_t zeros[LINK_HEADER_BYTES] = {0};
    const struct {
        struct bytes input;
        int code;
    } cases[] = {
        {bytes_of(wire.data + LINK_HEADER_BYTES, LINK_HEADER_BYTES), -EMSGSIZE},
        {bytes_of_text("GET / HTTP/1.1\r\n"), -EBADMSG},
        {bytes_of(zeros, sizeof zeros), -EBADMSG},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct receiver receiver = {0};
        struct stream *sender = feed(*state, &receiver, 100, cases[i].input, KIB);
        assert_int_equal(receiver.error.code, cases[i].code);
        link_close(receiver.link);
        stream_close(sender);
    }
    buffer_free(&wire);
}

static void raise_limit(struct receiver *receiver)
{
    link_attach(receiver->link, KIB, &handler, receiver);
}

static void close_link(struct receiver *receiver)
{
    link_close(receiver->link);
    receiver->link = NULL;
}

static void a_callback_takes_effect_from_the_next_frame(void **state)
{
    struct buffer wire = encode(*state, 3, 100);
    struct receiver greeted = {.after_frame = raise_limit};
    stream_close(feed(*state, &greeted, 0, buffer_bytes(&wire), KIB));
    assert_int_equal(greeted.frame_count, 3);
    link_close(greeted.link);

    for (size_t piece = 5; piece < KIB; piece *= 10) {
        struct receiver closing = {.after_frame = close_link};
        stream_close(feed(*state, &closing, KIB, buffer_bytes(&wire), piece));
        assert_int_equal(closing.frame_count, 1);
    }
    buffer_free(&wire);
}

static void keep_body(struct receiver *receiver)
{
    rope_put(&receiver->kept, receiver->body, link_frame_memory(receiver->link));
    if (receiver->frame_count == 4)
        close_link(receiver);
}

static void a_large_body_is_sent_and_kept_without_a_copy(void **state)
{
    const size_t size = 200 * KIB; /* More than one receive brings. */
    struct stream *ends[2];
    tcp_pair(*state, ends);
    struct receiver sender, receiver;
    open_receiver(&sender, ends[0], 0);
    open_receiver(&receiver, ends[1], size);
    receiver.after_frame = keep_body;
    for (uint16_t type = 0; type < 4; type++) {
        put_pattern(link_begin(sender.link, type), type, 7);
        put_shared_pattern(stream_rope(ends[0]), type + 7, size - 7);
        link_end(sender.link);
    }
    assert_int_equal(stream_rope(ends[0])->run_count, 4);
    TURN_UNTIL(*state, !receiver.link);
    assert_int_equal(receiver.kept.run_count, 4);
    for (size_t type = 0; type < 4; type++)
        assert_pattern(receiver.kept.runs[type].bytes, type);
    rope_free(&receiver.kept);
    link_close(sender.link);
}

static void pause_link(struct receiver *receiver)
{
    receiver->paused = true;
    link_pause(receiver->link);
}

static void n7_a_receiver_that_pauses_slows_the_sender_and_misses_nothing(void **state)
{
    struct loop *loop = *state;
    struct stream *ends[2];
    tcp_pair(loop, ends);
    struct receiver sender, receiver;
    open_receiver(&sender, ends[0], 0);
    open_receiver(&receiver, ends[1], MIB);
    receiver.after_frame = pause_link;

    struct random random = {1};
    size_t count = 0, bytes = 0;
    while (!link_congested(sender.link)) {
        const size_t size = random_below(&random, UINT64_C(1) << random_below(&random, 19));
        send_pattern(sender.link, count++, size);
        bytes += size;
        assert_true(bytes < 256 * MIB);
        loop_turn(loop, 0);
    }
    assert_int_equal(receiver.frame_count, 1);

    sender.writable_count = 0;
    while (!receiver.error.code) {
        receiver.paused = false;
        link_resume(receiver.link);
        TURN_UNTIL(loop, receiver.paused || receiver.error.code ||
                             (sender.link && sender.writable_count));
        if (sender.link && sender.writable_count) {
            link_finish(sender.link);
            sender.link = NULL;
        }
    }
    assert_int_equal(receiver.frame_count, count);
    assert_int_equal(receiver.body_bytes, bytes);
    link_close(receiver.link);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LOOP_TEST(the_format_is_fixed),
        LOOP_TEST(n8_input_may_be_split_anywhere),
        LOOP_TEST(n8_any_flipped_bit_ends_the_link),
        LOOP_TEST(n8_strangers_and_absurd_sizes_are_refused_by_their_header),
        LOOP_TEST(a_callback_takes_effect_from_the_next_frame),
        LOOP_TEST(a_large_body_is_sent_and_kept_without_a_copy),
        LOOP_TEST(n7_a_receiver_that_pauses_slows_the_sender_and_misses_nothing),
    };
    return rig_run(tests, COUNT_OF(tests));
}

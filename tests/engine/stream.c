/* The contract of engine/io/stream.h, over TCP and over pairs. */
#include "engine/base/random.h"
#include "tests/engine/rig.h"

/* More than the kernel buffers for one connection, so that sends come up short. */
#define FLOOD_BYTES (12 * MIB)

static void (*join)(struct loop *loop, struct stream *ends[2]);

static void join_probes(struct loop *loop, struct probe *a, struct probe *b)
{
    struct stream *ends[2];
    join(loop, ends);
    probe_attach(a, ends[0]);
    probe_attach(b, ends[1]);
}

static void n1_bytes_keep_their_order_through_pauses_and_short_sends(void **state)
{
    struct loop *loop = *state;
    struct probe a, b;
    join_probes(loop, &a, &b);
    b.echoes = true;
    struct random random = {1};
    size_t written = 0;
    while (written < FLOOD_BYTES) {
        const size_t size = random_below(&random, UINT64_C(1) << random_below(&random, 20));
        if (random_below(&random, 2))
            put_pattern(stream_output(a.stream), written, size);
        else
            put_shared_pattern(stream_rope(a.stream), written, size);
        written += size;
        struct stream *stream = random_below(&random, 2) ? a.stream : b.stream;
        (random_below(&random, 3) ? stream_resume : stream_pause)(stream);
        loop_turn(loop, 0);
    }
    stream_resume(a.stream);
    stream_resume(b.stream);
    TURN_UNTIL(loop, a.input.size == written);
    assert_pattern(buffer_bytes(&a.input), 0);
    probe_close(&a);
    probe_close(&b);
}

static void n1_more_runs_than_one_send_can_name_arrive_in_order(void **state)
{
    struct probe a, b;
    join_probes(*state, &a, &b);
    size_t written = 0;
    for (int i = 0; i < 300; i++, written += SHARED_BYTES_MIN + 1) {
        put_shared_pattern(stream_rope(a.stream), written, SHARED_BYTES_MIN);
        put_pattern(stream_output(a.stream), written + SHARED_BYTES_MIN, 1);
    }
    assert_int_equal(stream_backlog(a.stream), written);
    TURN_UNTIL(*state, b.input.size == written && a.drained_count > 0);
    assert_pattern(buffer_bytes(&b.input), 0);
    probe_close(&a);
    probe_close(&b);
}

/* Sends this small report no success, so the one that finds the socket full must speak up. */
static void fill_with_small_sends(struct loop *loop)
{
    struct probe a, b;
    join_probes(loop, &a, &b);
    stream_pause(b.stream);
    size_t written = 0;
    for (; stream_backlog(a.stream) < 64 * KIB; written += 3001) {
        assert_true(written < 256 * MIB); /* Or somebody is buffering without a bound. */
        put_pattern(stream_output(a.stream), written, 3001);
        loop_turn(loop, 0);
    }
    assert_int_equal(b.input.size, 0);
    assert_in_range(rig_idle(loop, 30 * MILLISECOND), 1, 20);

    stream_resume(b.stream);
    TURN_UNTIL(loop, b.input.size == written && stream_backlog(a.stream) == 0);
    assert_true(a.drained_count > 0);
    assert_pattern(buffer_bytes(&b.input), 0);
    probe_close(&a);
    probe_close(&b);
}

static void n1_n7_small_sends_to_a_reader_that_has_stopped(void **state)
{
    fill_with_small_sends(*state);
    struct loop *shared = rig_open((struct loop_options){.shared = true}); /* Another mode. */
    fill_with_small_sends(shared);
    loop_close(shared);
}

static void drained_is_told_only_after_a_backlog_worth_waiting_for(void **state)
{
    struct loop *loop = *state;
    struct probe a, b;
    join_probes(loop, &a, &b);
    put_pattern(stream_output(a.stream), 0, STREAM_DRAIN_BYTES - 1);
    TURN_UNTIL(loop, b.input.size && stream_backlog(a.stream) == 0);
    assert_int_equal(a.drained_count, 0);

    stream_pause(b.stream); /* So that nothing else wakes the loop. */
    put_pattern(stream_output(a.stream), 0, STREAM_DRAIN_BYTES);
    TURN_UNTIL(loop, a.drained_count == 1);
    probe_close(&a);
    probe_close(&b);
}

static void the_end_waits_behind_a_pause_and_behind_the_data(void **state)
{
    struct loop *loop = *state;
    struct probe a, b;
    join_probes(loop, &a, &b);
    stream_pause(b.stream);
    put_text(stream_output(a.stream), "last words");
    stream_finish(a.stream);
    assert_in_range(rig_idle(loop, 20 * MILLISECOND), 1, 20);
    assert_false(b.ended || b.input.size);
    stream_resume(b.stream);
    assert_false(b.ended || b.input.size);
    TURN_UNTIL(loop, b.ended);
    assert_int_equal(b.status, 0);
    assert_string_equal(buffer_text(&b.input), "last words");
    probe_close(&b);
}

static void a_send_counts_as_kept_until_all_of_it_has_gone(void **state)
{
    const size_t size = 32 * MIB;
    struct probe a, b;
    join_probes(*state, &a, &b);
    put_pattern(stream_output(a.stream), 0, size);
    while (stream_backlog(a.stream)) {
        assert_int_equal(stream_kept_bytes(a.stream), size);
        loop_turn(*state, 0);
    }
    assert_int_equal(stream_kept_bytes(a.stream), 0);
    probe_close(&a);
    probe_close(&b);
}

static void finishing_sends_everything_even_with_input_unread(void **state)
{
    struct loop *loop = *state;
    struct probe a, b;
    join_probes(loop, &a, &b);
    stream_pause(a.stream);
    put_pattern(stream_output(b.stream), 0, MIB);
    loop_turn(loop, 0);
    put_pattern(stream_output(a.stream), 0, FLOOD_BYTES);
    stream_finish(a.stream);
    TURN_UNTIL(loop, b.ended);
    assert_int_equal(b.status, 0);
    assert_int_equal(b.input.size, FLOOD_BYTES);
    assert_pattern(buffer_bytes(&b.input), 0);
    probe_close(&b);
}

static void writing_to_a_closed_peer_raises_no_signal_and_holds_no_memory(void **state)
{
    struct loop *loop = *state;
    struct probe a, b;
    join_probes(loop, &a, &b);
    probe_close(&b);
    TURN_UNTIL(loop, a.ended);
    for (size_t i = 0; i < 5; i++) {
        put_text(stream_output(a.stream), "anybody?");
        while (stream_backlog(a.stream))
            loop_turn(loop, 0);
    }
    assert_in_range(rig_idle(loop, 20 * MILLISECOND), 1, 5);
    probe_close(&a);
}

static void close_both(void *context, struct bytes data)
{
    struct stream **ends = context;
    assert_non_null(ends[0]);
    stream_close(ends[0]);
    stream_close(ends[1]);
    ends[0] = ends[1] = NULL;
}

static void must_not_end(void *context, int status)
{
    UNREACHABLE();
}

static void n3_closing_inside_a_callback_silences_what_was_queued(void **state)
{
    struct loop *loop = *state;
    static const struct stream_handler handler = {.received = close_both, .ended = must_not_end};
    struct stream *ends[2];
    join(loop, ends);
    for (size_t i = 0; i < 2; i++) {
        stream_attach(ends[i], &handler, ends);
        put_pattern(stream_output(ends[i]), 0, 5 * MIB);
    }
    TURN_UNTIL(loop, !ends[0]);
    rig_idle(loop, 5 * MILLISECOND);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LOOP_TEST(n1_bytes_keep_their_order_through_pauses_and_short_sends),
        LOOP_TEST(n1_more_runs_than_one_send_can_name_arrive_in_order),
        LOOP_TEST(n1_n7_small_sends_to_a_reader_that_has_stopped),
        LOOP_TEST(drained_is_told_only_after_a_backlog_worth_waiting_for),
        LOOP_TEST(the_end_waits_behind_a_pause_and_behind_the_data),
        LOOP_TEST(a_send_counts_as_kept_until_all_of_it_has_gone),
        LOOP_TEST(finishing_sends_everything_even_with_input_unread),
        LOOP_TEST(writing_to_a_closed_peer_raises_no_signal_and_holds_no_memory),
        LOOP_TEST(n3_closing_inside_a_callback_silences_what_was_queued),
    };
    join = tcp_pair;
    const int failed = rig_run(tests, COUNT_OF(tests));
    join = stream_pair;
    return failed + rig_run(tests, COUNT_OF(tests));
}

/* When a loop polls instead of sleeping, and that it misses nothing meanwhile. */
#include <sys/resource.h>
#include <unistd.h>

#include "engine/io/internal.h"
#include "engine/kernel/kernel.h"
#include "tests/engine/rig.h"

#define WINDOW (200 * MICROSECOND)
#define HOP (50 * MICROSECOND)
#define PAUSE (10 * MILLISECOND)
#define SLICE (3 * MILLISECOND) /* Of a task that takes the core. */

/* ---- The decision ---- */

struct trial {
    struct busy_poll poll;
    uint64_t now;
};

static struct trial trial_of(uint64_t window)
{
    return (struct trial){.poll.window = window, .now = SECOND};
}

/* Returns after how many of the steps it would have polled. */
static size_t take_steps(struct trial *trial, size_t count, uint64_t gap)
{
    size_t polls = 0;
    for (size_t i = 0; i < count; i++) {
        trial->now += gap;
        busy_poll_step(&trial->poll, trial->now);
        polls += busy_poll_end(&trial->poll) > trial->now;
    }
    return polls;
}

static void lose_the_core(struct trial *trial, uint64_t duration)
{
    busy_poll_yielded(&trial->poll, trial->now, trial->now + duration);
    trial->now += duration;
}

static void a_run_of_close_steps_polls_for_one_window_after_each(void **state)
{
    struct trial trial = trial_of(WINDOW);
    assert_int_equal(busy_poll_end(&trial.poll), 0);
    assert_int_equal(take_steps(&trial, 8, HOP), 0);
    assert_int_equal(take_steps(&trial, 1000, HOP), 1000);
    assert_int_equal(busy_poll_end(&trial.poll), trial.now + WINDOW);

    assert_int_equal(take_steps(&trial, 100, PAUSE), 2);
}

static void scattered_work_never_polls(void **state)
{
    struct trial trial = trial_of(WINDOW);
    assert_int_equal(take_steps(&trial, 1000, MILLISECOND), 0);
    for (int batch = 0; batch < 1000; batch++) /* As a lazy follower gets them. */
        assert_int_equal(take_steps(&trial, 1, PAUSE) + take_steps(&trial, 3, HOP), 0);
}

static void a_window_of_0_never_polls(void **state)
{
    struct trial trial = trial_of(0);
    take_steps(&trial, 1000, 0);
    assert_int_equal(busy_poll_end(&trial.poll), 0);
}

static void a_rival_for_the_core_gets_to_delay_few_steps(void **state)
{
    struct trial trial = trial_of(WINDOW);
    size_t delayed = 0;
    for (const uint64_t end = trial.now + 10 * SECOND; trial.now < end;) {
        if (take_steps(&trial, 1, HOP)) {
            lose_the_core(&trial, SLICE);
            assert_int_equal(busy_poll_end(&trial.poll), 0);
            delayed++;
        }
    }
    assert_in_range(delayed, 10, 20);

    take_steps(&trial, SECOND / HOP, HOP); /* The rival has gone. */
    assert_int_equal(take_steps(&trial, 1000, HOP), 1000);
}

static void a_rival_need_not_use_up_its_slice(void **state)
{
    struct trial trial = trial_of(WINDOW);
    take_steps(&trial, 100, HOP);
    lose_the_core(&trial, 300 * MICROSECOND); /* As Node does for a request. */
    assert_int_equal(take_steps(&trial, 10, HOP), 0);
}

static void hops_on_the_same_core_and_hiccups_are_no_rivals(void **state)
{
    struct trial trial = trial_of(WINDOW);
    take_steps(&trial, 100, HOP);
    for (int hiccup = 0; hiccup < 100; hiccup++) {
        lose_the_core(&trial, HOP);
        assert_int_equal(take_steps(&trial, 1, HOP), 1);
        lose_the_core(&trial, SLICE);
        assert_in_range(take_steps(&trial, 200, HOP), 180, 199);
    }
}

/* ---- On the kernel ---- */

#define ENDLESS (1000 * PATIENCE)

static struct loop *open_busy(uint64_t window)
{
    struct loop *loop = rig_open((struct loop_options){.busy_poll = window});
    loop_turn(loop, 0);
    for (int i = 0; i < 20; i++)
        loop_step(loop);
    return loop;
}

static bool has_rested(struct loop *loop)
{
    return kernel_of(loop_backend(loop))->busy_poll.rest != 0;
}

/* So short that it is over by the time that a rival for the core could end the polling. */
static bool sleeps_in_a_short_wait(struct loop *loop)
{
    struct rusage before, after;
    assert_int_equal(getrusage(RUSAGE_THREAD, &before), 0);
    rig_idle(loop, 200 * MICROSECOND);
    assert_int_equal(getrusage(RUSAGE_THREAD, &after), 0);
    return after.ru_nvcsw > before.ru_nvcsw;
}

static void a_busy_loop_stays_awake(void **state)
{
    int sleeps = 0;
    for (int i = 0; i < 40; i++) {
        struct loop *loop = open_busy(ENDLESS);
        sleeps += sleeps_in_a_short_wait(loop);
        loop_close(loop);
    }
    assert_in_range(sleeps, 0, 20); /* A page fault may sleep too. */
}

static void a_loop_sleeps_once_its_window_is_over(void **state)
{
    struct loop *loop = open_busy(WINDOW);
    const uint64_t stepped_at = loop_now(loop);
    while (loop_clock(loop) < stepped_at + WINDOW) {
    }
    while (!sleeps_in_a_short_wait(loop))
        assert_true(loop_now(loop) < stepped_at + PATIENCE);
    assert_false(has_rested(loop)); /* That would be another reason to sleep. */
    loop_close(loop);
}

static int looks_left;

static bool has_late_news(struct backend *backend)
{
    return --looks_left == 0;
}

static void a_poll_looks_until_there_is_news_or_a_rival(void **state)
{
    struct loop *loop = open_busy(ENDLESS);
    looks_left = 3;
    const bool found = kernel_poll(kernel_of(loop_backend(loop)), NEVER, has_late_news);
    assert_true(found ? looks_left == 0 : has_rested(loop));
    loop_close(loop);
}

/* An endless poll ends only at an event or with a rest, which a rival may force on some attempts.
 */
static void assert_a_poll_notices(void (*await_events)(struct loop *loop))
{
    uint64_t give_up_at = NEVER;
    for (bool rested = true; rested;) {
        struct loop *loop = open_busy(ENDLESS);
        give_up_at = min_u64(give_up_at, loop_now(loop) + PATIENCE);
        await_events(loop);
        assert_true(loop_now(loop) < give_up_at);
        rested = has_rested(loop);
        loop_close(loop);
    }
}

static void await_an_echo(struct loop *loop)
{
    struct stream *ends[2];
    tcp_pair(loop, ends);
    struct probe caller, echo;
    probe_attach(&caller, ends[0]);
    probe_attach(&echo, ends[1]);
    echo.echoes = true;
    put_pattern(stream_output(caller.stream), 0, 10);
    TURN_UNTIL(loop, caller.received_bytes == 10);
    assert_pattern(buffer_bytes(&caller.input), 0);
    probe_close(&caller);
    probe_close(&echo);
}

static void a_poll_sends_and_receives(void **state)
{
    assert_a_poll_notices(await_an_echo);
}

static void await_a_wake(struct loop *loop)
{
    loop_wake(loop);
    rig_turn(loop, loop_clock(loop) + PATIENCE);
}

static void a_poll_ends_at_a_wake(void **state)
{
    assert_a_poll_notices(await_a_wake);
}

int main(void)
{
    const struct CMUnitTest decisions[] = {
        cmocka_unit_test(a_run_of_close_steps_polls_for_one_window_after_each),
        cmocka_unit_test(scattered_work_never_polls),
        cmocka_unit_test(a_window_of_0_never_polls),
        cmocka_unit_test(a_rival_for_the_core_gets_to_delay_few_steps),
        cmocka_unit_test(a_rival_need_not_use_up_its_slice),
        cmocka_unit_test(hops_on_the_same_core_and_hiccups_are_no_rivals),
    };
    const struct CMUnitTest waits[] = {
        LOOP_TEST(a_busy_loop_stays_awake),
        LOOP_TEST(a_loop_sleeps_once_its_window_is_over),
        LOOP_TEST(a_poll_looks_until_there_is_news_or_a_rival),
        LOOP_TEST(a_poll_sends_and_receives),
        LOOP_TEST(a_poll_ends_at_a_wake),
    };
    return cmocka_run_group_tests(decisions, NULL, NULL) + rig_run(waits, COUNT_OF(waits));
}

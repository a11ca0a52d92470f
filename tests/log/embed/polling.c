/* How long an embedded node polls: by its option, else by the environment, else by default. */
#include "tests/unit.h"

#include <stdlib.h>

#include "engine/io/internal.h"
#include "engine/kernel/kernel.h"
#include "log/embed/internal.h"
#include "tests/scratch.h"

static struct keel_log_options options;

static int set_up(void **state)
{
    *state = scratch_make();
    options = (struct keel_log_options){
        .size = sizeof options, .directory = *state, .segment_bytes = MIB};
    return unsetenv("KEEL_BUSY_POLL");
}

static int tear_down(void **state)
{
    scratch_remove(*state);
    return 0;
}

static void set_variable(const char *text)
{
    assert_int_equal(setenv("KEEL_BUSY_POLL", text, 1), 0);
}

static uint64_t window_with(uint64_t busy_poll_us)
{
    struct keel_log *log;
    options.busy_poll_us = busy_poll_us;
    assert_int_equal(keel_log_open(&options, &log), 0);
    const uint64_t window = kernel_of(loop_backend(log->bridge.loop))->busy_poll.window;
    keel_log_close(log);
    return window;
}

static void expect_refusal(const char *words)
{
    struct keel_log *log;
    assert_int_equal(keel_log_open(&options, &log), -EINVAL);
    assert_contains(keel_log_error(), words);
}

static void the_option_wins_over_the_variable_and_that_over_the_default(void **state)
{
    assert_int_equal(window_with(0), 400 * MICROSECOND);
    set_variable("");
    assert_int_equal(window_with(0), 400 * MICROSECOND);
    set_variable("0");
    assert_int_equal(window_with(0), 0);
    set_variable("2 MS");
    assert_int_equal(window_with(0), 2 * MILLISECOND);
    assert_int_equal(window_with(10000), 10 * MILLISECOND);
    assert_int_equal(window_with(KEEL_LOG_NO_POLLING), 0);
}

static void a_program_from_before_the_option_gets_the_default(void **state)
{
    options.size = offsetof(struct keel_log_options, busy_poll_us);
    assert_int_equal(window_with(77), 400 * MICROSECOND);
}

static void a_bad_window_is_refused_by_name(void **state)
{
    set_variable("400");
    expect_refusal("KEEL_BUSY_POLL is '400'");
    set_variable("11ms");
    expect_refusal("KEEL_BUSY_POLL is '11ms'");
    options.busy_poll_us = 10001;
    expect_refusal("options.busy_poll_us");
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(the_option_wins_over_the_variable_and_that_over_the_default),
        TEST(a_program_from_before_the_option_gets_the_default),
        TEST(a_bad_window_is_refused_by_name),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

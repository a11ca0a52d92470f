/* How a leader takes turns among its senders. */
#include "tests/unit.h"

#include "log/service/turns.h"

static struct turns turns;
static struct turn_facts facts;
static struct turn_sender quiet, flood, other;
static uint64_t position;

static void resume(struct turn_sender *sender)
{
}

static int set_up(void **state)
{
    turns_reset(&turns);
    facts = (struct turn_facts){.now = 100 * SECOND};
    quiet = (struct turn_sender){resume, .tenant = 1};
    flood = (struct turn_sender){resume, .tenant = 2};
    other = (struct turn_sender){resume, .tenant = 3};
    position = 0;
    return 0;
}

static int tear_down(void **state)
{
    turns_reset(&turns);
    return 0;
}

/* Returns whether it has to wait. */
static bool send(struct turn_sender *sender, uint64_t bytes)
{
    assert_false(sender_waits(sender));
    turns_charge(&turns, sender, bytes, ++position, facts);
    return sender_waits(sender);
}

static void apply_after(uint64_t duration)
{
    facts.now += duration;
    facts.applied = position;
    turns_run(&turns, facts);
}

static void a_flood_with_no_light_neighbour_has_the_whole_window(void **state)
{
    quiet.tenant = flood.tenant;
    for (int i = 0; i < 4; i++)
        assert_false(send(&quiet, 100) || send(&flood, MIB));
}

static void a_flood_rests_while_a_light_sender_goes_on_and_for_at_most_two_turns(void **state)
{
    assert_false(send(&quiet, 100));
    assert_true(send(&flood, MIB));
    assert_false(send(&quiet, 100));
    assert_int_equal(turns_run(&turns, facts), NEVER);
    apply_after(4 * MILLISECOND);
    for (int i = 0; i < 16; i++) {
        assert_false(send(&quiet, 100));
        apply_after(MILLISECOND / 2);
        assert_int_equal(sender_waits(&flood), i < 15);
    }
}

static void a_flood_does_not_rest_for_a_sender_that_has_fallen_silent(void **state)
{
    send(&quiet, 100);
    apply_after(10 * MILLISECOND);
    assert_true(send(&flood, MIB));
    apply_after(4 * MILLISECOND);
    assert_false(sender_waits(&flood));
    apply_after(SECOND);
    assert_false(send(&flood, MIB));
}

static void floods_have_one_turn_at_a_time_beside_a_light_sender(void **state)
{
    send(&quiet, 100);
    apply_after(10 * MILLISECOND);
    assert_true(send(&flood, MIB) && send(&other, MIB));
    apply_after(4 * MILLISECOND);
    turns_run(&turns, facts);
    assert_true(!sender_waits(&flood) && sender_waits(&other));
    apply_after(2 * MILLISECOND); /* The first had nothing more to send. */
    assert_false(sender_waits(&other));
}

static void a_congested_log_is_shared_by_bytes_and_not_by_records(void **state)
{
    uint64_t large = 0, small = 0;
    for (int round = 0; round < 200; round++) {
        facts.congested = true;
        large += !sender_waits(&flood) && send(&flood, 16 * MIB) ? 16 : 0;
        small += !sender_waits(&other) && send(&other, MIB);
        facts.congested = false;
        apply_after(MILLISECOND);
    }
    assert_in_range(small, 150, 200);
    assert_in_range(large, small - 32, small + 32);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(a_flood_with_no_light_neighbour_has_the_whole_window, set_up),
        cmocka_unit_test_setup(a_flood_rests_while_a_light_sender_goes_on_and_for_at_most_two_turns,
                               set_up),
        cmocka_unit_test_setup(a_flood_does_not_rest_for_a_sender_that_has_fallen_silent, set_up),
        cmocka_unit_test_setup(floods_have_one_turn_at_a_time_beside_a_light_sender, set_up),
        cmocka_unit_test_setup(a_congested_log_is_shared_by_bytes_and_not_by_records, set_up),
    };
    return cmocka_run_group_tests(tests, NULL, tear_down);
}

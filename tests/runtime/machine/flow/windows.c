/* Hosts' windows: what waits in the flow for room, and what never does. */
#include "tests/runtime/machine/flow/script.h"

static const char *join_with(const char *offers, uint64_t requests, uint64_t bytes)
{
    return join_as(offers, (struct flow_greeting){.window = {requests, bytes}});
}

static void the_flow_keeps_what_a_host_has_no_room_for_in_order(void **state)
{
    join("");
    join_with("A", 2, 0);
    EXPECT(tell(1, "A/a.m"), "2 runs #1 A/a.m");
    EXPECT(tell(1, "A/b.m"), "2 runs #2 A/b.m");
    EXPECT(tell(1, "A/c.m"), "");
    EXPECT(tell(1, "A/a.n"), "");
    EXPECT(tell(1, "A/d.m"), "");
    EXPECT(pending(), "#1 running; #2 running; #3 ready; #4 queued for #1; #5 ready");
    EXPECT(finish(1, ""), "2 runs #3 A/c.m"); /* A busy actor does not keep its room. */
    EXPECT(finish(2, ""), "2 runs #5 A/d.m");
    EXPECT(finish(3, ""), "2 runs #4 A/a.n");
    assert_int_equal(stats().waiting_for_room, 0);
}

static void bytes_fill_a_window_and_one_request_of_any_size_fits(void **state)
{
    join("");
    join_with("$S", 0, 4);
    EXPECT(tell(1, "$S.m(123456)"), "2 runs #1 $S.m(123456)");
    EXPECT(tell(1, "$S.m(12)"), "");
    EXPECT(tell(1, "$S.m(34)"), "");
    EXPECT(tell(1, "$S.m(5)"), "");
    EXPECT(finish(1, ""), "2 runs #2 $S.m(12); 2 runs #3 $S.m(34)");
}

static void what_has_no_host_yet_goes_to_the_first_with_room(void **state)
{
    join("");
    join_with("A", 1, 0);
    tell(1, "A/a.m");
    tell(1, "A/b.m");
    tell(1, "A/c.m");
    EXPECT(join_with("A", 1, 0), "3 runs #2 A/b.m");
    EXPECT(finish(2, ""), "3 runs #3 A/c.m");
    EXPECT(finish(3, ""), "");
    EXPECT(tell(1, "A/d.m"), "3 runs #4 A/d.m");
}

static void place_and_fill(void)
{
    join("");
    join_with("A", 1, 0);
    tell(1, "A/a.m");
    finish(1, "");
    tell(1, "A/b.m");
    EXPECT(tell(1, "A/a.n"), "");
    EXPECT(join("A"), "");
}

static void what_waits_at_a_host_moves_on_when_that_departs(void **state)
{
    place_and_fill();
    EXPECT(evict(2), "3 runs #2 A/b.m attempt 2; 3 runs #3 A/a.n");
}

static void what_waits_at_a_host_moves_on_when_that_drains(void **state)
{
    place_and_fill();
    EXPECT(SEND(2, NULL, FLOW_DRAIN), "3 runs #3 A/a.n");
}

static void what_waits_at_a_host_moves_on_when_that_withdraws(void **state)
{
    place_and_fill();
    EXPECT(SEND(2, NULL, FLOW_WITHDRAW, FLOW_ALL), "3 runs #3 A/a.n");
}

static void a_nested_call_never_waits_nor_does_what_is_in_its_way(void **state)
{
    join("");
    join_with("A", 1, 0);
    tell(1, "A/a.m");
    EXPECT(nest(1, "A/b.m"), "2 runs #2 A/b.m");
    tell(1, "A/c.first");
    tell(1, "A/c.second");
    EXPECT(nest(2, "A/c.third"), "2 runs #3 A/c.first");
    EXPECT(finish(3, ""), "2 runs #4 A/c.second");
    EXPECT(finish(4, ""), "2 runs #5 A/c.third");
}

static void a_nested_repeat_starts_the_first_use_of_its_key(void **state)
{
    join("");
    join_with("A $S", 1, 0);
    tell(1, "A/a.m");
    EXPECT(SEND(1, "$S.m", FLOW_REQUEST, .key = BYTES("k")), "");
    EXPECT(SEND(2, "$S.m", FLOW_REQUEST, FLOW_WANTS_ANSWER, .ticket = ticket(1), .key = BYTES("k")),
           "2 runs #2 $S.m");
}

static void a_sidecars_call_may_be_nested_though_it_names_no_parent(void **state)
{
    join("");
    join_as("A $S", (struct flow_greeting){.flags = FLOW_UNTRACKED_CALLS, .window.requests = 1});
    tell(1, "$S.m");
    EXPECT(call(2, "A/a.m"), "2 runs #2 A/a.m");
    EXPECT(tell(2, "A/b.m"), "");
    EXPECT(call(1, "A/c.m"), "");
    EXPECT(call(2, "A/b.n"), "2 runs #3 A/b.m");
}

static void a_call_times_out_while_it_waits_for_room(void **state)
{
    join("");
    join_with("A", 1, 0);
    tell(1, "A/a.m");
    SEND(1, "A/b.m", FLOW_REQUEST, FLOW_WANTS_ANSWER, .timeout = SECOND);
    EXPECT(pass(SECOND), "1 hears m: timed-out");
    EXPECT(finish(1, ""), "");
}

static void a_greeting_of_version_1_has_no_window(void **state)
{
    script_reopen((struct rig){.version = CLUSTER_VERSION_1});
    join_with("A", 1, 0);
    tell(1, "A/a.m");
    EXPECT(tell(1, "A/b.m"), "1 runs #2 A/b.m");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(the_flow_keeps_what_a_host_has_no_room_for_in_order),
        SCRIPT(bytes_fill_a_window_and_one_request_of_any_size_fits),
        SCRIPT(what_has_no_host_yet_goes_to_the_first_with_room),
        SCRIPT(what_waits_at_a_host_moves_on_when_that_departs),
        SCRIPT(what_waits_at_a_host_moves_on_when_that_drains),
        SCRIPT(what_waits_at_a_host_moves_on_when_that_withdraws),
        SCRIPT(a_nested_call_never_waits_nor_does_what_is_in_its_way),
        SCRIPT(a_nested_repeat_starts_the_first_use_of_its_key),
        SCRIPT(a_sidecars_call_may_be_nested_though_it_names_no_parent),
        SCRIPT(a_call_times_out_while_it_waits_for_room),
        SCRIPT(a_greeting_of_version_1_has_no_window),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Orderly moves: balancing a type's hosts, and draining one. */
#include <stdio.h>

#include "runtime/protocol/methods.h"
#include "tests/runtime/machine/flow/staging.h"

static const char *join_host(const char *offers)
{
    return join_as(offers, (struct flow_greeting){.flags = FLOW_BALANCES | FLOW_ATOMIC});
}

/* Member 1 calls. Member 2 has `count` idle actors, A/0 and on, from requests 1 to `count`. */
static void fill_host(unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        char target[32];
        snprintf(target, sizeof target, "A/%u.m", i);
        call(1, target);
        finish(i + 1, "");
    }
}

static void begin(unsigned count)
{
    join("");
    join_host("A");
    fill_host(count);
}

static const char *shed(uint64_t member, const char *actor)
{
    return SEND(member, actor, FLOW_SHED);
}

static const char *vacated(uint64_t request, uint64_t flags)
{
    return SEND(script.hosts[request], NULL, FLOW_DECLINE, flags, .ticket = ticket(request),
                .decline = FLOW_VACATED);
}

static void idle_actors_move_until_the_counts_are_even(void **state)
{
    begin(5);
    EXPECT(join_host("A"), "2 balances");
    EXPECT(shed(2, "A/0"), "2 deactivates #6 A/0");
    EXPECT(shed(2, "A/0"), "2 hears busy");
    EXPECT(shed(2, "A/1"), "2 deactivates #7 A/1");
    EXPECT(shed(2, "A/2"), "2 hears no-host"); /* Those under way count as moved. */
    EXPECT(finish(6, ""), "3 adopts A/0");
    EXPECT(call(1, "A/1.next"), "");
    EXPECT(finish(7, ""), "3 runs #8 A/1.next");
    EXPECT(shed(3, "A/0"), "3 hears no-host");
    EXPECT(call(1, "A/0.next"), "3 runs #9 A/0.next");
    assert_int_not_equal(script.invoked[9].version, script.invoked[1].version);
    assert_int_equal(stats().balanced, 2);
}

static void a_busy_actor_moves_ahead_of_its_queue(void **state)
{
    begin(2);
    call(1, "A/0.one");
    call(1, "A/0.two");
    call(1, "A/0.three");
    join_host("A");
    EXPECT(shed(2, "A/0"), "");
    EXPECT(finish(3, ""), "1 hears one: ok; 2 vacates #4 A/0.two");
    EXPECT(vacated(4, FLOW_NO_INSTANCE), "3 runs #4 A/0.two");
    assert_true(script.invoked[4].flags & FLOW_FRESH);
    EXPECT(finish(4, ""), "1 hears two: ok; 3 runs #5 A/0.three");
}

static void an_actor_moves_between_the_steps_of_a_chain(void **state)
{
    begin(2);
    call(1, "A/0.one");
    call(1, "A/0.later");
    join_host("A");
    shed(2, "A/0");
    EXPECT(tail(3, "A/0.two(x)"), "2 vacates #3 A/0.two");
    EXPECT(vacated(3, FLOW_NO_INSTANCE), "3 runs #3 A/0.two(x)");
}

static void what_was_sent_ahead_is_not_revoked(void **state)
{
    begin(2);
    call(1, "A/0.one");
    call(1, "A/0.two");
    call(1, "A/0.three");
    COMMIT(3, .flags = FLOW_PIPELINE);
    join_host("A");
    shed(2, "A/0");
    EXPECT(call(1, "A/0.four"), "");
    EXPECT(COMMIT(4, .flags = FLOW_PIPELINE), "1 hears two: ok");
    EXPECT(COMMIT(5, .flags = FLOW_PIPELINE), "1 hears three: ok; 2 vacates #6 A/0.four");
    assert_int_equal(stats().revocations, 0);
}

static void an_instance_that_fails_to_deactivate_stays(void **state)
{
    begin(2);
    join_host("A");
    shed(2, "A/0");
    EXPECT(SEND(2, NULL, FLOW_RETURN, .ticket = ticket(3), .outcome = FLOW_FAILED), "");
    EXPECT(call(1, "A/0.one"), "2 runs #4 A/0.one");
    call(1, "A/0.two");
    shed(2, "A/0");
    finish(4, "");
    EXPECT(vacated(5, 0), "2 runs #5 A/0.two");
    assert_int_equal(stats().balanced, 0);
}

static void either_host_may_fail_during_a_move(void **state)
{
    begin(4);
    join_host("A");
    call(1, "A/0.one");
    shed(2, "A/0");
    evict(3);
    EXPECT(finish(5, ""), "1 hears one: ok");
    EXPECT(join_host("A"), "2 balances");
    call(1, "A/0.two");
    shed(2, "A/0");
    evict(2);
    pass(MILLISECOND);
    EXPECT(pending(), "#6 running");
    assert_int_equal(script.hosts[6], 5);
}

static void a_move_outlasts_its_host_while_the_retry_waits(void **state)
{
    begin(4);
    join_host("A");
    join_host("B");
    call(1, "A/0.outer");
    nest(5, "B/b.inner");
    shed(2, "A/0");
    evict(2);
    pass(MILLISECOND);
    pass(SECOND);
    finish(6, "");
    pass(SECOND);
    assert_int_equal(script.hosts[5], 3);
}

static void types_of_one_actor_are_spread_too(void **state)
{
    join("");
    join_host("A B");
    call(1, "A/only.m");
    call(1, "B/only.m");
    EXPECT(join_host("A B"), "2 balances");
    EXPECT(shed(2, "A/only"), "");
    EXPECT(shed(2, "B/only"), "2 hears no-host");
}

static const char *join_with_methods(const char *first, const char *second)
{
    struct buffer methods = {0};
    flow_put_method(&methods, BYTES("A"), bytes_of_text(first));
    flow_put_method(&methods, BYTES("A"), bytes_of_text(second));
    flow_put_method(&methods, BYTES("B"), BYTES("n"));
    flow_sort_methods(&methods);
    const char *heard = join_as(
        "A", (struct flow_greeting){.flags = FLOW_BALANCES, .methods = buffer_bytes(&methods)});
    buffer_free(&methods);
    return heard;
}

static void nothing_moves_to_a_host_that_cannot_follow(void **state)
{
    join("");
    join_with_methods("m", "n");
    fill_host(4);
    EXPECT(join_as("A", (struct flow_greeting){.version = CLUSTER_VERSION_1}), "");
    EXPECT(join_with_methods("m", "other"), "");
    EXPECT(join_host("B"), "");
    EXPECT(shed(2, "A/0"), "2 hears no-host");
    EXPECT(join_with_methods("n", "m"), "2 balances");
    EXPECT(join_with_methods("*", "other"), "2 balances");
}

static void a_drain_deactivates_before_it_moves(void **state)
{
    begin(2);
    join_host("A");
    EXPECT(SEND(2, NULL, FLOW_DRAIN, .flags = FLOW_VACATING), "");
    EXPECT(call(1, "A/0.one"), "2 vacates #3 A/0.one");
    EXPECT(vacated(3, 0), "3 runs #3 A/0.one");
    EXPECT(SEND(2, "A/1", FLOW_DEACTIVATE), "2 deactivates #4 A/1");
    EXPECT(finish(4, ""), "");
    EXPECT(SEND(2, NULL, FLOW_DRAIN), "2 drained");
}

static void a_drain_goes_on_if_an_invocation_crosses_its_end(void **state)
{
    begin(0);
    SEND(2, NULL, FLOW_DRAIN, .flags = FLOW_VACATING);
    EXPECT(call(2, "A/0.one"), "2 runs #1 A/0.one");
    EXPECT(SEND(2, NULL, FLOW_DRAIN), "2 hears busy");
    join_host("A");
    call(1, "A/0.two");
    EXPECT(finish(1, ""), "2 hears one: ok; 2 vacates #2 A/0.two");
    EXPECT(vacated(2, 0), "3 runs #2 A/0.two");
    EXPECT(SEND(2, NULL, FLOW_DRAIN), "2 drained");
}

static void a_drain_vacates_an_actor_whose_request_waits(void **state)
{
    begin(1);
    tell(1, "A/0.missing");
    SEND(2, NULL, FLOW_DECLINE, .ticket = ticket(2));
    SEND(2, NULL, FLOW_DRAIN, .flags = FLOW_VACATING);
    EXPECT(SEND(2, "A/0", FLOW_DEACTIVATE), "2 hears busy; 2 vacates #2 A/0.missing");
    EXPECT(vacated(2, FLOW_NO_INSTANCE), "");
    EXPECT(SEND(2, NULL, FLOW_DRAIN), "2 drained");
}

static void a_drain_keeps_an_actor_until_one_request_is_left_in_it(void **state)
{
    begin(0);
    call(1, "A/0.outer");
    nest(1, "A/0.inner");
    join_host("A");
    evict(2);
    pass(SECOND);
    assert_int_equal(script.hosts[2], 3);
    join_host("A");
    SEND(3, NULL, FLOW_DRAIN, .flags = FLOW_VACATING);
    EXPECT(tail(2, "A/0.next"), "3 runs #2 A/0.next");
    EXPECT(finish(2, ""), "3 vacates #1 A/0.outer attempt 2");
    EXPECT(vacated(1, 0), "5 runs #1 A/0.outer attempt 2");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(idle_actors_move_until_the_counts_are_even),
        SCRIPT(a_busy_actor_moves_ahead_of_its_queue),
        SCRIPT(an_actor_moves_between_the_steps_of_a_chain),
        SCRIPT(what_was_sent_ahead_is_not_revoked),
        SCRIPT(an_instance_that_fails_to_deactivate_stays),
        SCRIPT(either_host_may_fail_during_a_move),
        SCRIPT(a_move_outlasts_its_host_while_the_retry_waits),
        SCRIPT(types_of_one_actor_are_spread_too),
        SCRIPT(nothing_moves_to_a_host_that_cannot_follow),
        SCRIPT(a_drain_deactivates_before_it_moves),
        SCRIPT(a_drain_goes_on_if_an_invocation_crosses_its_end),
        SCRIPT(a_drain_vacates_an_actor_whose_request_waits),
        SCRIPT(a_drain_keeps_an_actor_until_one_request_is_left_in_it),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

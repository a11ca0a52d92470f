/* The guarantees G1 to G6, and calls through failures. G7 is tested with the service, in
 * tests/runtime/node/. Member 1 is a client throughout. */
#include "tests/runtime/machine/flow/script.h"

static void a_call_is_answered_and_a_tell_is_not(void **state)
{
    join("");
    join("A");
    EXPECT(
        SEND(1, "A/a.get(x)", FLOW_REQUEST, FLOW_WANTS_ANSWER, .message.attributes = BYTES("in")),
        "2 runs #1 A/a.get[in](x)");
    assert_int_equal(script.invoked[1].flags, FLOW_FRESH);
    assert_int_equal(script.invoked[1].origin, FLOW_FROM_CALL);
    EXPECT(SEND(2, NULL, FLOW_RETURN, .ticket = ticket(1), .outcome = FLOW_FAILED,
                .message = {BYTES("out"), BYTES("why")}),
           "1 hears get: failed[out](why)");
    EXPECT(tell(1, "A/a.set"), "2 runs #2 A/a.set");
    assert_int_equal(script.invoked[2].flags, 0);
    assert_int_equal(script.invoked[2].origin, FLOW_FROM_TELL);
    EXPECT(finish(2, "unheard"), "");
    EXPECT(pending(), "");
}

static void applications_and_kinds_are_separate_names(void **state)
{
    join("");
    join_as("A", (struct flow_greeting){.application = BYTES("other")});
    join("$A");
    EXPECT(call(1, "A/a.m"), "");
    EXPECT(call(1, "$A.m"), "3 runs #2 $A.m");
    EXPECT(call(2, "A/a.m"), "2 runs #3 A/a.m");
    EXPECT(SEND(2, "A/b.m", FLOW_REQUEST, FLOW_WANTS_ANSWER, .ticket = ticket(2)),
           "2 runs #4 A/b.m");
    EXPECT(pending(), "#1 parked; #2 running; #3 running; #4 running");
}

static void hosts_take_new_actors_and_service_calls_in_turn(void **state)
{
    join("");
    join("A $S");
    join("A $S");
    EXPECT(tell(1, "A/a.m"), "2 runs #1 A/a.m");
    EXPECT(tell(1, "A/b.m"), "3 runs #2 A/b.m");
    finish(2, "");
    EXPECT(tell(1, "A/b.m"), "3 runs #3 A/b.m");
    EXPECT(call(1, "$S.m"), "2 runs #4 $S.m");
    EXPECT(call(1, "$S.m"), "3 runs #5 $S.m");
    EXPECT(call(1, "$S.m"), "2 runs #6 $S.m");
    EXPECT(evict(2),
           "3 runs #1 A/a.m attempt 2; 3 runs #4 $S.m attempt 2; 3 runs #6 $S.m attempt 2");
}

static void g1_a4_a_request_is_retried_until_it_completes(void **state)
{
    join("");
    join("A");
    join("A");
    EXPECT(call(1, "A/a.m(x)"), "2 runs #1 A/a.m(x)");
    assert_int_equal(script.invoked[1].epoch, 3);
    EXPECT(evict(2), "3 runs #1 A/a.m(x) attempt 2");
    assert_int_equal(script.invoked[1].epoch, 4); /* Of the dispatch, not of its host's joining. */
    assert_int_equal(script.invoked[1].flags, FLOW_FRESH);
    EXPECT(finish(1, "y"), "1 hears m: ok(y)");
}

static void g2_a4_a_completed_request_never_runs_again(void **state)
{
    join("");
    join("A");
    join("A");
    call(1, "A/a.m");
    EXPECT(SEND(3, NULL, FLOW_RETURN, .ticket = ticket(1)), "3 hears not-found");
    EXPECT(finish(1, "y"), "1 hears m: ok(y)");
    EXPECT(finish(1, "z"), "2 hears not-found");
    EXPECT(evict(2), "");
    EXPECT(pending(), "");
}

static void g3_an_earlier_step_cannot_act_for_a_later_one(void **state)
{
    join("");
    join("A");
    call(1, "A/a.one");
    const struct flow_ticket stale = ticket(1);
    EXPECT(tail(1, "A/a.two"), "2 runs #1 A/a.two");
    EXPECT(SEND(2, NULL, FLOW_RETURN, .ticket = stale), "2 hears not-found");
    EXPECT(SEND(2, "A/a.m", FLOW_REQUEST, FLOW_WANTS_ANSWER, .ticket = stale), "");
    EXPECT(pending(), "#1 running; #2 queued for #1");
}

static void g4_a5_a_retry_waits_for_every_nested_call_transitively(void **state)
{
    join("");
    join("A");
    join("B");
    call(1, "A/a.main");
    EXPECT(nest(1, "B/b.left"), "3 runs #2 B/b.left");
    assert_true(script.invoked[2].flags & FLOW_NESTED);
    EXPECT(nest(1, "B/c.right"), "3 runs #3 B/c.right");
    EXPECT(nest(2, "B/d.deep"), "3 runs #4 B/d.deep");
    join("A");
    EXPECT(evict(2), "");
    EXPECT(pending(), "#1 interrupted for #2; #2 running for #4; #3 running; #4 running");
    EXPECT(finish(3, ""), "");
    EXPECT(finish(4, ""), "3 hears deep: ok");
    EXPECT(tail(2, "B/e.more"), "3 runs #2 B/e.more");
    EXPECT(finish(2, ""), "4 runs #1 A/a.main attempt 2");
}

static void a7_a_host_is_told_which_callbacks_may_not_interrupt_an_activation(void **state)
{
    join("");
    join("A");
    join("B");
    call(1, "A/a.main");
    nest(1, "B/b.left");
    nest(1, "B/c.right");
    join("A");
    evict(2);
    EXPECT(nest(2, "A/a.first"), "4 runs #4 A/a.first");
    assert_int_equal(script.invoked[4].flags, FLOW_NESTED | FLOW_FRESH);
    EXPECT(nest(3, "A/a.second"), "4 runs #5 A/a.second");
    assert_int_equal(script.invoked[5].flags, FLOW_NESTED | FLOW_BESIDE);
    EXPECT(nest(4, "A/a.inner"), "4 runs #6 A/a.inner");
    assert_int_equal(script.invoked[6].flags, FLOW_NESTED);
}

static void g4_a12_a_second_failure_during_recovery(void **state)
{
    join("");
    join("A");
    join("B");
    call(1, "A/a.main");
    nest(1, "B/b.task");
    join("A B");
    EXPECT(evict(2), "");
    EXPECT(evict(3), "4 runs #2 B/b.task attempt 2");
    EXPECT(evict(4), "");
    EXPECT(pass(SECOND), "");
    join("A B");
    EXPECT(pass(SECOND), "8 runs #2 B/b.task attempt 3");
    EXPECT(finish(2, ""), "8 runs #1 A/a.main attempt 2");
    EXPECT(finish(1, "once"), "1 hears main: ok(once)");
}

static void g5_requests_run_one_at_a_time_in_log_order(void **state)
{
    join("");
    join("A");
    EXPECT(call(1, "A/a.one"), "2 runs #1 A/a.one");
    EXPECT(tell(1, "A/a.two"), "");
    EXPECT(SEND(2, "A/a.three", FLOW_REQUEST, .ticket = ticket(1)), ""); /* A tell never nests. */
    EXPECT(finish(1, ""), "1 hears one: ok; 2 runs #2 A/a.two");
    assert_int_not_equal(script.invoked[2].hold, script.invoked[1].hold);
    EXPECT(finish(2, ""), "2 runs #3 A/a.three");
}

static void g5_siblings_queue_at_an_actor_that_their_stack_does_not_hold(void **state)
{
    join("");
    join("A B");
    call(1, "A/a.main");
    EXPECT(nest(1, "B/b.one"), "2 runs #2 B/b.one");
    EXPECT(nest(1, "B/b.two"), "");
    EXPECT(finish(2, ""), "2 hears one: ok; 2 runs #3 B/b.two");
}

static void g5_a7_a_callback_gets_in_also_after_a_failure(void **state)
{
    join("");
    join("A");
    join("B");
    call(1, "A/a.main");
    call(1, "A/a.other");
    nest(1, "B/b.task");
    EXPECT(nest(3, "A/a.callback"), "2 runs #4 A/a.callback");
    assert_int_equal(script.invoked[4].hold, script.invoked[1].hold);
    join("A");
    EXPECT(evict(2), "4 runs #4 A/a.callback attempt 2");
    EXPECT(finish(4, ""), "3 hears callback: ok");
    EXPECT(nest(3, "A/a.again"), "4 runs #5 A/a.again");
    finish(5, "");
    EXPECT(finish(3, ""), "4 runs #1 A/a.main attempt 2");
    EXPECT(finish(1, ""), "1 hears main: ok; 4 runs #2 A/a.other");
}

static void g5_a7_a_call_that_outlives_its_parent_becomes_a_root(void **state)
{
    join("");
    join("A B");
    call(1, "A/a.main");
    call(1, "A/a.other");
    nest(1, "B/b.task");
    EXPECT(nest(1, "A/a.inner"), "2 runs #4 A/a.inner");
    EXPECT(finish(1, ""), "1 hears main: ok"); /* #4 still keeps the lock from passing. */
    EXPECT(nest(3, "A/a.late"), "");
    EXPECT(nest(4, "A/a.own"), "2 runs #6 A/a.own");
    finish(6, "");
    EXPECT(finish(4, ""), "2 hears inner: ok; 2 runs #2 A/a.other");
    EXPECT(finish(2, ""), "1 hears other: ok; 2 runs #5 A/a.late");
}

static void g5_a_callback_that_has_not_started_loses_its_exemption_with_its_stack(void **state)
{
    join("");
    join("A");
    join("B");
    call(1, "A/a.main");
    nest(1, "B/b.task");
    evict(2);
    EXPECT(nest(2, "A/a.callback"), "");
    call(1, "A/a.other");
    finish(2, "");
    EXPECT(join("A"), "5 runs #1 A/a.main attempt 2");
    EXPECT(finish(1, ""), "1 hears main: ok; 5 runs #3 A/a.callback");
}

static void g6_a6_a_tail_call_to_self_keeps_the_lock_through_failures(void **state)
{
    join("");
    join("A");
    join("A");
    call(1, "A/a.get");
    call(1, "A/a.other");
    EXPECT(evict(2), "3 runs #1 A/a.get attempt 2");
    const uint64_t hold = script.invoked[1].hold;
    EXPECT(tail(1, "A/a.set(1)"), "3 runs #1 A/a.set(1)");
    assert_int_equal(script.invoked[1].flags, FLOW_TAIL_STEP);
    EXPECT(evict(3), "");
    EXPECT(join("A"), "6 runs #1 A/a.set(1) attempt 2");
    assert_int_equal(script.invoked[1].hold, hold);
    EXPECT(finish(1, "done"), "1 hears get: ok(done); 6 runs #2 A/a.other");
}

static void g6_other_tail_calls_release_the_lock(void **state)
{
    join("");
    join("A $S");
    call(1, "A/a.one");
    tell(1, "A/a.two");
    EXPECT(SEND(2, "A/a.later", FLOW_TAIL_CALL, FLOW_RELEASE_LOCK, .ticket = ticket(1)),
           "2 runs #2 A/a.two");
    EXPECT(tail(2, "A/b.away"), "2 runs #1 A/a.later; 2 runs #2 A/b.away");
    EXPECT(tail(1, "$S.path"), "2 runs #1 $S.path");
    EXPECT(tail(1, "A/b.back"), "");
    EXPECT(finish(2, ""), "2 runs #1 A/b.back");
    EXPECT(finish(1, "end"), "1 hears one: ok(end)");
}

static void g6_a_reentrant_tail_call_never_releases_the_outer_lock(void **state)
{
    join("");
    join("A");
    call(1, "A/a.main");
    call(1, "A/a.other");
    nest(1, "A/a.inner");
    EXPECT(SEND(2, "A/a.same", FLOW_TAIL_CALL, FLOW_RELEASE_LOCK, .ticket = ticket(3)),
           "2 runs #3 A/a.same");
    EXPECT(tail(3, "A/b.away"), "2 runs #3 A/b.away");
    EXPECT(tail(3, "A/a.back"), "2 runs #3 A/a.back");
    EXPECT(finish(3, ""), "2 hears inner: ok");
}

static void an_early_answer_keeps_the_lock(void **state)
{
    join("");
    join("A");
    call(1, "A/a.slow");
    call(1, "A/a.next");
    EXPECT(SEND(2, NULL, FLOW_RETURN, FLOW_STILL_RUNNING, .ticket = ticket(1),
                .message.body = BYTES("408")),
           "1 hears slow: ok(408)");
    EXPECT(finish(1, "late"), "2 runs #2 A/a.next");
}

/* ---- The calls of a failed caller ---- */

/* #1 runs on 2, and has called #2, which runs on 3, and #3, which queues behind #2. #2 has called
 * #4, which runs, and #5, which queues. */
static void build_stack(enum flow_policy policy)
{
    join("");
    join("A");
    join_as("B", (struct flow_greeting){.policy = policy});
    join("A");
    call(1, "A/a.main");
    nest(1, "B/b.started");
    nest(1, "B/b.waiting");
    nest(2, "B/c.deep");
    nest(2, "B/c.deeper");
}

static void calls_are_awaited_by_default(void **state)
{
    build_stack(FLOW_POLICY_ANY);
    EXPECT(evict(2), "");
    finish(4, "");
    finish(5, "");
    EXPECT(finish(2, ""), "3 runs #3 B/b.waiting");
    EXPECT(finish(3, ""), "4 runs #1 A/a.main attempt 2");
}

static void cancelling_spares_what_has_started_and_what_that_needs(void **state)
{
    build_stack(FLOW_POLICY_CANCEL);
    EXPECT(evict(2), "");
    EXPECT(pending(), "#1 interrupted for #2; #2 running for #4; #4 running; #5 queued for #4");
    finish(4, "");
    finish(5, "");
    EXPECT(finish(2, ""), "4 runs #1 A/a.main attempt 2");
}

static void cancelling_spares_tells_services_keys_and_detached_calls(void **state)
{
    join_as("", (struct flow_greeting){.policy = FLOW_POLICY_CANCEL});
    call(1, "A/a.call");
    tell(1, "A/b.tell");
    call(1, "$S.service");
    SEND(1, "A/c.keyed", FLOW_REQUEST, FLOW_WANTS_ANSWER, .key = BYTES("k"));
    SEND(1, "A/d.detached", FLOW_REQUEST, FLOW_WANTS_ANSWER | FLOW_DETACHED);
    evict(1);
    EXPECT(pending(), "#2 parked; #3 parked; #4 parked; #5 parked");
}

static void preemption_goes_innermost_first(void **state)
{
    build_stack(FLOW_POLICY_PREEMPT);
    EXPECT(evict(2), "3 preempts #4; 3 hears deeper: preempted");
    EXPECT(nest(4, "B/d.more"), "3 hears more: preempted");
    EXPECT(finish(4, "dropped"), "3 preempts #2; 3 hears deep: preempted");
    EXPECT(tail(2, "B/d.never"), "4 runs #1 A/a.main attempt 2");
}

static void g4_a_preempted_method_that_returns_early_still_holds_the_retry_back(void **state)
{
    build_stack(FLOW_POLICY_PREEMPT);
    evict(2);
    EXPECT(finish(2, ""), "");
    EXPECT(finish(4, ""), "3 hears deep: preempted; 4 runs #1 A/a.main attempt 2");
}

/* ---- Waiting ---- */

static void a15_a_request_waits_for_a_host_and_keeps_its_record(void **state)
{
    join("");
    EXPECT(tell(1, "A/a.one(x)"), "");
    tell(1, "A/a.two(y)");
    evict(1);
    EXPECT(pass(1000 * 3600 * SECOND), "");
    EXPECT(join(""), "");
    struct buffer offers = {0};
    flow_put_offer(&offers, FLOW_ACTOR, BYTES("A"));
    EXPECT(SEND(3, NULL, FLOW_OFFER, .message.body = buffer_bytes(&offers)),
           "3 runs #1 A/a.one(x)");
    EXPECT(finish(1, ""), "3 runs #2 A/a.two(y)");
    buffer_free(&offers);
}

static void a9_only_a_call_that_never_started_times_out(void **state)
{
    join("");
    join("A");
    EXPECT(SEND(1, "A/a.slow", FLOW_REQUEST, FLOW_WANTS_ANSWER, .timeout = SECOND),
           "2 runs #1 A/a.slow");
    SEND(1, "A/a.call", FLOW_REQUEST, FLOW_WANTS_ANSWER, .timeout = SECOND);
    SEND(1, "A/a.tell", FLOW_REQUEST, .timeout = SECOND, .host_timeout = SECOND);
    SEND(1, "A/a.patient", FLOW_REQUEST, FLOW_WANTS_ANSWER, .host_timeout = SECOND);
    EXPECT(pass(SECOND - 1), "");
    EXPECT(pass(1), "1 hears call: timed-out");
    tail(1, "B/b.step");
    evict(2);
    EXPECT(pass(3600 * SECOND), "");
    EXPECT(pending(), "#1 parked; #3 parked; #4 queued for #3");
}

static void calls_time_out_for_want_of_a_host_or_by_their_hosts_setting(void **state)
{
    join("");
    join_as("A", (struct flow_greeting){.busy_timeout = 2 * SECOND});
    SEND(1, "B/b.one", FLOW_REQUEST, FLOW_WANTS_ANSWER, .host_timeout = SECOND);
    SEND(1, "B/b.two", FLOW_REQUEST, FLOW_WANTS_ANSWER, .host_timeout = SECOND);
    call(1, "A/a.slow");
    call(1, "A/a.queued");
    tell(1, "A/a.told");
    EXPECT(pass(SECOND), "1 hears one: no-host; 1 hears two: no-host");
    EXPECT(pass(SECOND), "1 hears queued: timed-out");
    EXPECT(pending(), "#3 running; #5 queued for #3");
    assert_int_equal(stats().actors, 1);
}

/* The only host is restarted whenever #1 crashes it, and #2 needs 20 ms to finish. */
static void a10_a_poisonous_call_backs_off_and_its_neighbours_get_through(void **state)
{
    join("");
    join("A");
    call(1, "A/a.poison");
    call(1, "A/b.innocent");
    uint64_t crashed = 0;
    bool answered = false;
    while (crashed < 12) {
        if (strstr(pending(), "#1 running")) {
            evict(script.hosts[1]);
            crashed++;
            pass(SECOND);
            join("A");
            continue;
        }
        const bool running = strstr(pending(), "#2 running");
        pass(answered ? SECOND : 20 * MILLISECOND);
        if (running && !strstr(pending(), "#1 running"))
            answered = strcmp(finish(2, ""), "1 hears innocent: ok") == 0;
    }
    assert_true(answered);
    EXPECT(pass(10 * SECOND), "");
    EXPECT(pending(), "#1 backoff");
    EXPECT(SEND(0, NULL, FLOW_RETRY, .ticket.request = 1), "26 runs #1 A/a.poison attempt 13");
    EXPECT(SEND(1, NULL, FLOW_RETRY, .ticket.request = 1), "1 hears busy");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(a_call_is_answered_and_a_tell_is_not),
        SCRIPT(applications_and_kinds_are_separate_names),
        SCRIPT(hosts_take_new_actors_and_service_calls_in_turn),
        SCRIPT(g1_a4_a_request_is_retried_until_it_completes),
        SCRIPT(g2_a4_a_completed_request_never_runs_again),
        SCRIPT(g3_an_earlier_step_cannot_act_for_a_later_one),
        SCRIPT(g4_a5_a_retry_waits_for_every_nested_call_transitively),
        SCRIPT(a7_a_host_is_told_which_callbacks_may_not_interrupt_an_activation),
        SCRIPT(g4_a12_a_second_failure_during_recovery),
        SCRIPT(g5_requests_run_one_at_a_time_in_log_order),
        SCRIPT(g5_siblings_queue_at_an_actor_that_their_stack_does_not_hold),
        SCRIPT(g5_a7_a_callback_gets_in_also_after_a_failure),
        SCRIPT(g5_a7_a_call_that_outlives_its_parent_becomes_a_root),
        SCRIPT(g5_a_callback_that_has_not_started_loses_its_exemption_with_its_stack),
        SCRIPT(g6_a6_a_tail_call_to_self_keeps_the_lock_through_failures),
        SCRIPT(g6_other_tail_calls_release_the_lock),
        SCRIPT(g6_a_reentrant_tail_call_never_releases_the_outer_lock),
        SCRIPT(an_early_answer_keeps_the_lock),
        SCRIPT(calls_are_awaited_by_default),
        SCRIPT(cancelling_spares_what_has_started_and_what_that_needs),
        SCRIPT(cancelling_spares_tells_services_keys_and_detached_calls),
        SCRIPT(preemption_goes_innermost_first),
        SCRIPT(g4_a_preempted_method_that_returns_early_still_holds_the_retry_back),
        SCRIPT(a15_a_request_waits_for_a_host_and_keeps_its_record),
        SCRIPT(a9_only_a_call_that_never_started_times_out),
        SCRIPT(calls_time_out_for_want_of_a_host_or_by_their_hosts_setting),
        SCRIPT(a10_a_poisonous_call_backs_off_and_its_neighbours_get_through),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

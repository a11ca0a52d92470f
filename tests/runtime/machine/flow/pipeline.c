/* Pipelined types: X7. */
#include "tests/runtime/machine/flow/staging.h"

static const char *pipe_on(uint64_t request)
{
    return COMMIT(request, .flags = FLOW_PIPELINE);
}

/* Member 1 runs #2, and has #3 and #4 ahead. Member 2 is their caller. */
static void fill_pipeline(void)
{
    join_as("A", (struct flow_greeting){.flags = FLOW_ATOMIC});
    join("B");
    call(2, "A/a.one");
    call(2, "A/a.two");
    call(2, "A/a.three");
    SEND(2, "A/a.four", FLOW_REQUEST, FLOW_WANTS_ANSWER, .timeout = SECOND);
    EXPECT(pipe_on(1), "2 hears one: ok; 1 runs #2 A/a.two; 1 runs #3 A/a.three ahead; "
                       "1 runs #4 A/a.four ahead");
}

#define REVOKED "1 revokes #3; 1 revokes #4"

static void each_commit_passes_the_lock_with_no_delivery(void **state)
{
    fill_pipeline();
    EXPECT(pending(), "#2 running; #3 queued for #2; #4 queued for #2");
    EXPECT(call(2, "A/a.five"), "1 runs #5 A/a.five ahead");
    assert_int_equal(script.invoked[5].version, script.invoked[2].version);
    assert_int_not_equal(script.invoked[3].hold, script.invoked[4].hold);
    EXPECT(pipe_on(2), "2 hears two: ok");
    EXPECT(ask(3, "one", "B/b.m"), "2 runs #6 B/b.m");
    commit(6, "");
    EXPECT(COMMIT(3, .flags = FLOW_PIPELINE, .outcome = FLOW_FAILED), "2 hears three: failed");
    EXPECT(send_commit(4, "B/b.next", (struct flow_record){.flags = FLOW_PIPELINE}),
           "2 runs #4 B/b.next");
    EXPECT(pipe_on(5), "2 hears five: ok");
    assert_int_equal(stats().revocations, 0);
}

static void nothing_commits_before_its_turn(void **state)
{
    fill_pipeline();
    stage_set("n", "early");
    EXPECT(pipe_on(3), "1 hears not-found");
    EXPECT(ask(3, "one", "B/b.m"), "1 hears m: preempted");
    EXPECT(state_of("A/a"), "");
}

static void a_conflict_revokes(void **state)
{
    fill_pipeline();
    write_state(2, "A/a", "n", "outside");
    EXPECT(pipe_on(2), REVOKED "; 1 hears conflict; 1 runs #2 A/a.two attempt 2");
    EXPECT(pipe_on(3), "1 hears not-found");
    EXPECT(pipe_on(2), "2 hears two: ok; 1 runs #3 A/a.three; 1 runs #4 A/a.four ahead");
}

static void a_retry_keeps_its_place(void **state)
{
    fill_pipeline();
    EXPECT(COMMIT(2, .flags = FLOW_PIPELINE | FLOW_RETRY_CALL, .outcome = FLOW_FAILED,
                  .retry.limit = 1),
           REVOKED);
    EXPECT(pass(SECOND / 2), "1 runs #2 A/a.two attempt 2");
    assert_true(script.invoked[2].flags & FLOW_FRESH);
}

static void a_tail_call_that_keeps_the_lock_goes_first(void **state)
{
    fill_pipeline();
    EXPECT(send_commit(2, "A/a.next", (struct flow_record){.flags = FLOW_PIPELINE}),
           REVOKED "; 1 runs #2 A/a.next");
    assert_int_not_equal(script.invoked[2].version, script.invoked[3].version);
}

static void a_classic_end_revokes(void **state)
{
    fill_pipeline();
    EXPECT(finish(2, ""), REVOKED "; 2 hears two: ok; 1 runs #3 A/a.three");
}

static void a_decline_revokes(void **state)
{
    fill_pipeline();
    EXPECT(SEND(1, NULL, FLOW_DECLINE, .ticket = ticket(2), .decline = FLOW_INTERRUPTED),
           REVOKED "; 1 runs #2 A/a.two attempt 2");
}

static void a_reentry_revokes_and_the_holder_still_commits(void **state)
{
    fill_pipeline();
    EXPECT(ask(2, "one", "A/a.back"), REVOKED "; 1 runs #5 A/a.back");
    EXPECT(pipe_on(5), "1 hears back: ok");
    EXPECT(pipe_on(2), "2 hears two: ok; 1 runs #3 A/a.three");
    assert_true(script.invoked[3].flags & FLOW_FRESH);
}

static void a_call_that_is_ahead_may_time_out(void **state)
{
    fill_pipeline();
    EXPECT(pass(SECOND), "2 hears four: timed-out; " REVOKED);
    pipe_on(2);
    EXPECT(pipe_on(4), "1 hears not-found");
}

static void a_kill_revokes(void **state)
{
    fill_pipeline();
    EXPECT(SEND(2, NULL, FLOW_KILL, .ticket.request = 3), "2 hears three: killed; " REVOKED);
    EXPECT(pipe_on(2), "2 hears two: ok; 1 runs #4 A/a.four");
}

static void a_drain_moves_the_rest(void **state)
{
    fill_pipeline();
    join("A");
    SEND(1, NULL, FLOW_DRAIN);
    EXPECT(pipe_on(2), "2 hears two: ok; " REVOKED "; 3 runs #3 A/a.three; 1 drained");
}

static void a_firing_that_is_revoked_as_it_takes_the_lock_makes_room_for_the_next(void **state)
{
    struct flow_limits limits = flow_default_limits;
    limits.firings = 1;
    script_reopen((struct rig){.limits = limits, .version = CLUSTER_VERSION_2});
    join_as("A", (struct flow_greeting){.flags = FLOW_ATOMIC});
    join("B");
    call(2, "A/a.one");
    call(2, "A/a.two");
    pipe_on(1);
    SEND(2, "A/a.ring", FLOW_REMIND, FLOW_RELATIVE, .key = BYTES("r"), .due = SECOND);
    EXPECT(pass(SECOND), "1 runs #3 A/a.ring ahead");
    join("A");
    SEND(1, NULL, FLOW_DRAIN);
    EXPECT(pipe_on(2), "2 hears two: ok; 1 revokes #3; 3 runs #3 A/a.ring; 1 drained");
    commit(3, "");
    SEND(2, "A/a.ring", FLOW_REMIND, FLOW_RELATIVE, .key = BYTES("r"), .due = SECOND);
    EXPECT(pass(SECOND), "3 runs #4 A/a.ring");
}

static void an_eviction_counts_no_attempt_for_those_ahead(void **state)
{
    fill_pipeline();
    join("A");
    EXPECT(evict(1), "3 runs #2 A/a.two attempt 2");
    EXPECT(commit(2, ""), "2 hears two: ok; 3 runs #3 A/a.three");
}

static void a_deletion_waits_for_its_turn(void **state)
{
    fill_pipeline();
    EXPECT(SEND(2, "A/a", FLOW_DELETE), "");
    EXPECT(call(2, "A/a.after"), "");
    pipe_on(2);
    pipe_on(3);
    EXPECT(pipe_on(4), "2 hears four: ok; 1 deletes #5 A/a; 1 runs #6 A/a.after ahead");
    EXPECT(finish(5, ""), "1 revokes #6; 1 runs #6 A/a.after");
    assert_true(script.invoked[6].flags & FLOW_STATELESS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(each_commit_passes_the_lock_with_no_delivery),
        SCRIPT(nothing_commits_before_its_turn),
        SCRIPT(a_conflict_revokes),
        SCRIPT(a_retry_keeps_its_place),
        SCRIPT(a_tail_call_that_keeps_the_lock_goes_first),
        SCRIPT(a_classic_end_revokes),
        SCRIPT(a_decline_revokes),
        SCRIPT(a_reentry_revokes_and_the_holder_still_commits),
        SCRIPT(a_call_that_is_ahead_may_time_out),
        SCRIPT(a_kill_revokes),
        SCRIPT(a_drain_moves_the_rest),
        SCRIPT(a_firing_that_is_revoked_as_it_takes_the_lock_makes_room_for_the_next),
        SCRIPT(an_eviction_counts_no_attempt_for_those_ahead),
        SCRIPT(a_deletion_waits_for_its_turn),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

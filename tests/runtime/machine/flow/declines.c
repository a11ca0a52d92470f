/* Hosts that cannot run what they are given, nested calls to missing hosts, and fencing tokens. */
#include "tests/runtime/machine/flow/script.h"

#define HOUR (3600 * SECOND)

static const char *decline(uint64_t request, enum flow_decline why)
{
    return SEND(script.hosts[request], NULL, FLOW_DECLINE, .ticket = ticket(request),
                .decline = why, .message.body = BYTES("lacking"));
}

static const char *change_offer(uint64_t member, enum flow_record_type type, const char *name)
{
    struct buffer offers = {0};
    flow_put_offer(&offers, FLOW_ACTOR, bytes_of_text(name));
    const char *heard = SEND(member, NULL, type, .message.body = buffer_bytes(&offers));
    buffer_free(&offers);
    return heard;
}

static uint64_t token(uint64_t request)
{
    return script.invoked[request].epoch;
}

/* ---- Offers ---- */

static void withdrawing_moves_an_actor_only_once_nothing_runs_in_it(void **state)
{
    join("");
    join("A");
    call(1, "A/a.outer");
    tell(1, "A/a.next");
    join("A");
    EXPECT(change_offer(2, FLOW_WITHDRAW, "A"), "");
    EXPECT(nest(1, "A/a.inner"), "2 runs #3 A/a.inner");
    finish(3, "");
    EXPECT(finish(1, ""), "1 hears outer: ok; 3 runs #2 A/a.next");
    assert_true(script.invoked[2].flags & FLOW_FRESH);
}

static void an_absent_application_gives_up_every_offer_and_no_request(void **state)
{
    join("");
    join("A B");
    tell(1, "A/a.first");
    tell(1, "A/a.second");
    EXPECT(decline(1, FLOW_ABSENT), "");
    EXPECT(tell(1, "B/b.third"), "");
    EXPECT(pass(HOUR), "");
    EXPECT(pending(), "#1 parked; #2 queued for #1; #3 parked");
    EXPECT(change_offer(2, FLOW_OFFER, "A"), "2 runs #1 A/a.first");
    EXPECT(finish(1, ""), "2 runs #2 A/a.second");
}

static void a_missing_type_gives_up_that_offer_alone(void **state)
{
    join("");
    join("A B");
    join("A");
    tell(1, "A/a.m");
    EXPECT(decline(1, FLOW_LACKS_TYPE), "3 runs #1 A/a.m");
    EXPECT(tell(1, "A/other.m"), "3 runs #2 A/other.m");
    EXPECT(tell(1, "B/b.m"), "2 runs #3 B/b.m");
}

static void a_declined_call_keeps_its_timeout_and_a_retry_has_none(void **state)
{
    join("");
    join("A");
    SEND(1, "A/a.retried", FLOW_REQUEST, FLOW_WANTS_ANSWER, .host_timeout = SECOND);
    join("A");
    evict(2);
    SEND(1, "A/b.fresh", FLOW_REQUEST, FLOW_WANTS_ANSWER, .host_timeout = SECOND);
    decline(1, FLOW_ABSENT);
    decline(2, FLOW_ABSENT);
    EXPECT(pass(HOUR), "1 hears fresh: no-host");
    EXPECT(join("A"), "5 runs #1 A/a.retried attempt 2");
}

static void a_declined_reentrant_call_moves_when_its_caller_has_stopped(void **state)
{
    join("");
    join("A");
    tell(1, "A/a.outer");
    join("A");
    nest(1, "A/a.inner");
    EXPECT(decline(2, FLOW_ABSENT), "");
    EXPECT(pass(HOUR), "");
    EXPECT(decline(1, FLOW_INTERRUPTED), "3 runs #2 A/a.inner");
    EXPECT(finish(2, ""), "2 hears inner: ok; 3 runs #1 A/a.outer attempt 2");
}

/* ---- Methods ---- */

static void a_misspelt_call_visits_each_host_once_and_gets_its_error(void **state)
{
    join("");
    join("A");
    join("A");
    join("A");
    tell(1, "A/other.m");
    EXPECT(SEND(1, "A/a.typo", FLOW_REQUEST, FLOW_WANTS_ANSWER, .key = BYTES("k")),
           "3 runs #2 A/a.typo");
    EXPECT(decline(2, FLOW_LACKS_METHOD), "4 runs #2 A/a.typo");
    EXPECT(decline(2, FLOW_LACKS_METHOD), "2 runs #2 A/a.typo");
    EXPECT(decline(2, FLOW_LACKS_METHOD), "1 hears typo: failed(lacking)");
    assert_int_equal(stats().idempotency_keys, 0);
    assert_int_equal(stats().failed, 0);
}

static void a_tell_waits_in_its_place_until_a_host_may_have_its_method(void **state)
{
    join("");
    join("A");
    tell(1, "A/a.new");
    tell(1, "A/a.old");
    EXPECT(decline(1, FLOW_LACKS_METHOD), "");
    EXPECT(pass(HOUR), "");
    EXPECT(pending(), "#1 declined; #2 queued for #1");
    assert_int_equal(stats().declined, 1);
    EXPECT(SEND(2, NULL, FLOW_RESTARTED), "2 runs #1 A/a.new");
    EXPECT(decline(1, FLOW_LACKS_METHOD), "");
    EXPECT(SEND(0, NULL, FLOW_RETRY, .ticket.request = 1), "2 runs #1 A/a.new");
    EXPECT(decline(1, FLOW_LACKS_METHOD), "");
    EXPECT(join("A"), "3 runs #1 A/a.new");
    EXPECT(finish(1, ""), "3 runs #2 A/a.old");
    assert_int_equal(stats().declined, 0);
}

static void a_renamed_step_waits_and_may_go_to_a_draining_host(void **state)
{
    join("");
    join("A");
    call(1, "A/a.debit");
    tell(1, "A/busy.m");
    join("A");
    SEND(2, NULL, FLOW_DRAIN);
    EXPECT(tail(1, "A/b.credit"), "3 runs #1 A/b.credit");
    EXPECT(decline(1, FLOW_LACKS_METHOD), "2 runs #1 A/b.credit");
    EXPECT(evict(2), "3 runs #1 A/b.credit attempt 2; 3 runs #2 A/busy.m attempt 2");
    EXPECT(decline(1, FLOW_LACKS_METHOD), "");
    EXPECT(join("A"), "5 runs #1 A/b.credit attempt 2");
    assert_true(script.invoked[1].flags & FLOW_TAIL_STEP);
    EXPECT(finish(1, "paid"), "1 hears debit: ok(paid)");
}

static void a_reentrant_call_cannot_move_its_actor_so_it_fails(void **state)
{
    join("");
    join("A");
    join("A");
    tell(1, "A/a.outer");
    nest(1, "A/a.typo");
    EXPECT(decline(2, FLOW_LACKS_METHOD), "2 hears typo: failed(lacking)");
    nest(1, "A/a.inner");
    tail(3, "A/a.typo");
    EXPECT(decline(3, FLOW_LACKS_METHOD), "2 hears inner: failed(lacking)");
}

static void a_call_that_a_tell_repeats_waits_like_the_tell(void **state)
{
    join("");
    join("A");
    SEND(1, "A/a.m", FLOW_REQUEST, FLOW_WANTS_ANSWER, .key = BYTES("k"));
    SEND(1, "A/a.m", FLOW_REQUEST, .key = BYTES("k"));
    EXPECT(decline(1, FLOW_LACKS_METHOD), "");
    EXPECT(pending(), "#1 declined");
}

/* ---- Nested calls ---- */

static void a_nested_call_outwaits_a_missing_host_unless_it_has_its_own_timeout(void **state)
{
    join("");
    join("A");
    join_as("B", (struct flow_greeting){.busy_timeout = SECOND});
    tell(1, "A/a.order");
    tell(1, "B/b.busy");
    nest(1, "B/b.queued");
    evict(3);
    SEND(2, "B/c.parked", FLOW_REQUEST, FLOW_WANTS_ANSWER, .ticket = ticket(1),
         .host_timeout = SECOND);
    SEND(2, "B/d.hasty", FLOW_REQUEST, FLOW_WANTS_ANSWER, .ticket = ticket(1), .timeout = SECOND);
    EXPECT(pass(HOUR), "2 hears hasty: no-host");
    EXPECT(join("B"), "5 runs #2 B/b.busy attempt 2; 5 runs #4 B/c.parked");
    EXPECT(finish(2, ""), "5 runs #3 B/b.queued");
}

/* ---- Tokens ---- */

static void invocations_that_overlap_in_an_actor_share_a_token(void **state)
{
    join("");
    join("A");
    tell(1, "A/a.outer");
    join("");
    nest(1, "A/a.left");
    join("");
    nest(1, "A/a.right");
    join("");
    tail(2, "A/a.step");
    assert_int_equal(token(1), 2);
    assert_int_equal(token(2), 2);
    assert_int_equal(token(3), 2);
    finish(2, "");
    finish(3, "");
    tail(1, "A/a.alone");
    assert_int_equal(token(1), 5);
}

/* The host keeps `waiting` until `first` has activated the instance, and runs `eager` meanwhile. */
static void a_call_that_waits_for_an_activation_is_not_overtaken_by_a_newer_token(void **state)
{
    join("B");
    join("A");
    tell(1, "A/a.outer");
    nest(1, "B/b.between");
    join("A");
    evict(2);
    EXPECT(nest(2, "A/a.first"), "3 runs #3 A/a.first");
    EXPECT(nest(2, "A/a.waiting"), "3 runs #4 A/a.waiting");
    assert_true(script.invoked[4].flags & FLOW_BESIDE);
    join("");
    EXPECT(nest(3, "A/a.eager"), "3 runs #5 A/a.eager");
    assert_int_equal(token(3), 4);
    assert_int_equal(token(4), 4);
    assert_int_equal(token(5), 4);
}

/* The retry of `late` must wait for its nested call, and a member joins meanwhile. */
static void retries_that_come_back_one_by_one_share_a_token(void **state)
{
    join("B");
    join("A");
    tell(1, "A/a.outer");
    nest(1, "A/a.early");
    nest(1, "A/a.late");
    tail(3, "A/a.step");
    nest(3, "B/b.slow");
    join("A");
    EXPECT(evict(2), "3 runs #2 A/a.early attempt 2");
    join("");
    EXPECT(finish(4, ""), "3 runs #3 A/a.step attempt 2");
    assert_int_equal(token(2), 4);
    assert_int_equal(token(3), 4);
}

static void a_retry_has_a_higher_token_than_the_attempt_that_stopped(void **state)
{
    join("");
    join("A");
    join("A");
    tell(1, "A/a.m");
    assert_int_equal(token(1), 3);
    EXPECT(decline(1, FLOW_INTERRUPTED), "2 runs #1 A/a.m attempt 2");
    assert_int_equal(token(1), 4);
    evict(2);
    EXPECT(pass(SECOND), "3 runs #1 A/a.m attempt 3");
    assert_int_equal(token(1), 5);
}

/* ---- Cluster version 1 ---- */

static void version_1_keeps_its_rules_until_version_2_is_recorded(void **state)
{
    script_reopen((struct rig){.version = CLUSTER_VERSION_1});
    join("");
    join("A");
    tell(1, "A/a.outer");
    join("A");
    nest(1, "A/a.inner");
    assert_int_equal(token(2), 3);
    assert_int_equal(script.invoked[2].flags, FLOW_NESTED);
    EXPECT(decline(2, FLOW_ABSENT), "2 hears invalid");
    EXPECT(change_offer(2, FLOW_WITHDRAW, "A"), "2 hears invalid");
    SEND(2, "B/b.m", FLOW_REQUEST, FLOW_WANTS_ANSWER, .ticket = ticket(1), .host_timeout = SECOND);
    EXPECT(pass(HOUR), "2 hears m: no-host");
    tell(1, "A/b.m");
    SEND(3, NULL, FLOW_RETURN, .ticket = ticket(4), .outcome = FLOW_FAILED);
    assert_int_equal(stats().failed, 0);

    script.rig.version = CLUSTER_VERSION_2;
    finish(2, "");
    EXPECT(decline(1, FLOW_LACKS_METHOD), "3 runs #1 A/a.outer");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(withdrawing_moves_an_actor_only_once_nothing_runs_in_it),
        SCRIPT(an_absent_application_gives_up_every_offer_and_no_request),
        SCRIPT(a_missing_type_gives_up_that_offer_alone),
        SCRIPT(a_declined_call_keeps_its_timeout_and_a_retry_has_none),
        SCRIPT(a_declined_reentrant_call_moves_when_its_caller_has_stopped),
        SCRIPT(a_misspelt_call_visits_each_host_once_and_gets_its_error),
        SCRIPT(a_tell_waits_in_its_place_until_a_host_may_have_its_method),
        SCRIPT(a_renamed_step_waits_and_may_go_to_a_draining_host),
        SCRIPT(a_reentrant_call_cannot_move_its_actor_so_it_fails),
        SCRIPT(a_call_that_a_tell_repeats_waits_like_the_tell),
        SCRIPT(a_nested_call_outwaits_a_missing_host_unless_it_has_its_own_timeout),
        SCRIPT(invocations_that_overlap_in_an_actor_share_a_token),
        SCRIPT(a_call_that_waits_for_an_activation_is_not_overtaken_by_a_newer_token),
        SCRIPT(retries_that_come_back_one_by_one_share_a_token),
        SCRIPT(a_retry_has_a_higher_token_than_the_attempt_that_stopped),
        SCRIPT(version_1_keeps_its_rules_until_version_2_is_recorded),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

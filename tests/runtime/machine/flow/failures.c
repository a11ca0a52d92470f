/* The failed list. */
#include "runtime/machine/flow/failures.h"
#include "tests/runtime/machine/flow/script.h"

#define DAY (24 * 3600 * SECOND)

static const char *fail_with(uint64_t request, const char *error)
{
    return SEND(script.hosts[request], NULL, FLOW_RETURN, .ticket = ticket(request),
                .outcome = FLOW_FAILED, .message = {BYTES("headers"), bytes_of_text(error)});
}

/* Each entry as "number app method(arguments) outcome(error) xattempts". */
static const char *failed(void)
{
    struct flow_answer answer;
    struct flow_page page =
        rig_ask(&script.rig, &(struct flow_query){.type = FLOW_QUERY_FAILURES}, &answer);
    script.heard.size = 0;
    for (struct flow_failure_row row; flow_take_failure_row(&page.rows, &row);)
        buffer_printf(&script.heard, "%s%ju %.*s %.*s(%.*s) %s(%.*s) x%ju",
                      script.heard.size ? "; " : "", (uintmax_t)row.number,
                      BYTES_ARGS(row.application), BYTES_ARGS(row.method),
                      BYTES_ARGS(row.arguments), flow_outcome_name(row.outcome),
                      BYTES_ARGS(row.error), (uintmax_t)row.attempts);
    flow_answer_free(&answer);
    return buffer_text(&script.heard);
}

static const char *order(uint64_t member, enum flow_record_type type, uint64_t flags,
                         uint64_t number)
{
    return SEND(member, NULL, type, flags | FLOW_WANTS_ANSWER, .name = BYTES("app"),
                .ticket.request = number);
}

/* Without the script's snapshot at each step. */
static void fail_many(uint64_t host, uint64_t first_request, size_t count)
{
    for (uint64_t request = first_request; request < first_request + count; request++) {
        rig_send(
            &script.rig, host,
            &(struct flow_record){FLOW_REQUEST, .target = target_of("$S"), .name = BYTES("m")});
        rig_send(
            &script.rig, host,
            &(struct flow_record){FLOW_RETURN, .ticket = {request, 1}, .outcome = FLOW_FAILED});
    }
}

static void a_tell_that_throws_is_kept_and_runs_again_only_on_request(void **state)
{
    join("");
    join("A");
    tell(1, "A/a.pay(5)");
    tell(1, "A/a.next");
    EXPECT(fail_with(1, "down"), "2 runs #2 A/a.next");
    finish(2, "");
    EXPECT(pass(DAY), "");
    EXPECT(failed(), "1 app pay(5) failed(down) x1");
    EXPECT(order(1, FLOW_RETRY_FAILED, 0, 1), "1 hears ok +0 -1; 2 runs #3 A/a.pay(5) attempt 2");
    EXPECT(order(1, FLOW_RETRY_FAILED, 0, 1), "1 hears ok");
    fail_with(3, "still down");
    EXPECT(failed(), "2 app pay(5) failed(still down) x2");
    EXPECT(order(1, FLOW_DROP_FAILED, 0, 2), "1 hears ok +0 -1");
    EXPECT(failed(), "");
    assert_int_equal(stats().failures_lost, 0);
}

static void a_chain_goes_on_from_the_step_that_failed(void **state)
{
    join("");
    join("A");
    SEND(1, "A/a.debit(5)", FLOW_REMIND, FLOW_RELATIVE, .key = BYTES("r"));
    tail(1, "A/b.credit(6)");
    fail_with(1, "down");
    EXPECT(failed(), "1 app credit(6) failed(down) x1");
    EXPECT(order(0, FLOW_RETRY_FAILED, 0, 1), "2 runs #2 A/b.credit(6) attempt 2");
    assert_true(script.invoked[2].flags & FLOW_TAIL_STEP);
    assert_int_equal(script.invoked[2].origin, FLOW_FROM_REMINDER);
}

static void a_call_is_kept_only_if_nobody_waits_for_it(void **state)
{
    join("");
    join("A");
    join("");
    call(3, "A/a.heard");
    call(1, "A/b.orphan");
    SEND(1, "A/c.repeated", FLOW_REQUEST, FLOW_WANTS_ANSWER, .key = BYTES("k"));
    SEND(3, "A/c.repeated", FLOW_REQUEST, FLOW_WANTS_ANSWER, .key = BYTES("k"));
    SEND(1, "B/b.late", FLOW_REQUEST, FLOW_WANTS_ANSWER, .host_timeout = SECOND);
    evict(1);
    fail_with(1, "a");
    fail_with(2, "b");
    fail_with(3, "c");
    pass(SECOND);
    EXPECT(failed(), "1 app orphan() failed(b) x1; 2 app late() no-host() x0");
}

static void an_abandoned_call_is_answered_and_kept(void **state)
{
    join("A");
    tell(1, "A/a.outer");
    nest(1, "A/b.nested");
    call(1, "A/c.root");
    call(1, "A/d.last");
    SEND(1, NULL, FLOW_ABANDON, .ticket = ticket(1));
    EXPECT(fail_with(2, "a"), "1 hears nested: failed[headers](a)");
    fail_with(3, "b");
    call(1, "A/e.heard");
    uint8_t last[sizeof(uint64_t)];
    store_u64(last, flow_find_request(script.rig.original.flow, 4)->call);
    SEND(1, NULL, FLOW_ABANDON, .message.body = bytes_of(last, sizeof last));
    fail_with(4, "c");
    fail_with(5, "d");
    EXPECT(failed(), "1 app nested() failed(a) x1; 2 app last() failed(c) x1");
}

static void a_refused_write_keeps_its_tell(void **state)
{
    struct flow_limits limits = flow_default_limits;
    limits.state_bytes = 1;
    script_reopen((struct rig){.limits = limits});
    join("A");
    tell(1, "A/a.save");
    struct buffer changes = {0};
    flow_put_change(&changes, &(struct flow_change){FLOW_SET, BYTES("k"), BYTES("v")});
    SEND(1, "A/a", FLOW_UPDATE, .ticket = ticket(1), .message.body = buffer_bytes(&changes));
    buffer_free(&changes);
    finish(1, "");
    EXPECT(failed(), "1 app save() overloaded() x1");
}

static void killing_keeps_a_request_that_nobody_waits_for(void **state)
{
    join("A");
    tell(1, "A/a.typo(5)");
    tell(1, "A/a.next");
    SEND(1, NULL, FLOW_DECLINE, .ticket = ticket(1), .decline = FLOW_LACKS_METHOD);
    EXPECT(SEND(0, NULL, FLOW_KILL, .ticket.request = 1), "1 runs #2 A/a.next");
    SEND(0, NULL, FLOW_KILL, .ticket.request = 2);
    fail_with(2, "preempted");
    EXPECT(failed(), "1 app typo(5) no-method() x0; 2 app next() killed() x1");
}

static void entries_expire_after_14_days_and_are_counted(void **state)
{
    join("$S");
    fail_many(1, 1, 300);
    pass(14 * DAY - SECOND);
    assert_int_equal(stats().failed, 300);
    pass(120 * SECOND);
    assert_int_equal(stats().failed, 0);
    assert_int_equal(stats().failures_lost, 300);
}

static void a_full_list_costs_the_application_that_holds_the_most(void **state)
{
    struct flow_limits limits = flow_default_limits;
    limits.failure_bytes = 3500;
    script_reopen((struct rig){.limits = limits});
    join("$S");
    join_as("$S", (struct flow_greeting){.application = BYTES("noisy")});
    fail_many(1, 1, 1);
    fail_many(2, 2, 10);
    EXPECT(failed(), "1 app m() failed() x1; 10 noisy m() failed() x1; 11 noisy m() failed() x1");
    assert_int_equal(stats().failures_lost, 8);
    EXPECT(order(2, FLOW_DROP_FAILED, 0, 1), "2 hears denied");
}

static void the_list_keeps_to_a_part_of_the_memory_budget(void **state)
{
    script_reopen((struct rig){.budget = 256 * KIB});
    join("$S");
    fail_many(1, 1, 1000);
    assert_int_equal(stats().failures, 1000);
    assert_int_equal(stats().failed + stats().failures_lost, 1000);
    assert_in_range(flow_memory_of_failures(script.rig.original.flow, BYTES("app")), 63 * KIB,
                    64 * KIB);
}

static void only_an_administrator_sets_how_long_entries_stay(void **state)
{
    join("$S");
    fail_many(1, 1, 1);
    EXPECT(SEND(1, NULL, FLOW_KEEP_FAILED, .timeout = SECOND), "1 hears denied");
    pass(DAY);
    assert_int_equal(stats().failed, 1);
}

static void all_goes_in_slices_and_spares_later_failures(void **state)
{
    join("$S");
    fail_many(1, 1, 300);
    EXPECT(order(1, FLOW_DROP_FAILED, FLOW_ALL, 299), "1 hears ok +0 -256");
    EXPECT(order(1, FLOW_DROP_FAILED, FLOW_ALL, 299), "1 hears ok +0 -43");
    EXPECT(failed(), "300 app m() failed() x1");
}

static void a_purge_clears_the_list_and_a_drain_does_not(void **state)
{
    join("$S");
    fail_many(1, 1, 3000);
    SEND(0, NULL, FLOW_CLEAR, .name = BYTES("app"));
    assert_int_equal(stats().failed, 3000);
    rig_save_begin(&script.rig);
    rig_send(&script.rig, 0, &(struct flow_record){FLOW_CLEAR, FLOW_ALL, .name = BYTES("app")});
    rig_save_step(&script.rig, SIZE_MAX);
    assert_int_equal(flow_stats(script.rig.twin.flow).failed, 0);
    pass(0); /* Its snapshot begins while the entries are garbage. */
    assert_int_equal(flow_stats(script.rig.twin.flow).failed, 0);
    EXPECT(failed(), "");
    assert_int_equal(stats().failures_lost, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(a_tell_that_throws_is_kept_and_runs_again_only_on_request),
        SCRIPT(a_chain_goes_on_from_the_step_that_failed),
        SCRIPT(a_call_is_kept_only_if_nobody_waits_for_it),
        SCRIPT(an_abandoned_call_is_answered_and_kept),
        SCRIPT(the_list_keeps_to_a_part_of_the_memory_budget),
        SCRIPT(only_an_administrator_sets_how_long_entries_stay),
        SCRIPT(a_refused_write_keeps_its_tell),
        SCRIPT(killing_keeps_a_request_that_nobody_waits_for),
        SCRIPT(entries_expire_after_14_days_and_are_counted),
        SCRIPT(a_full_list_costs_the_application_that_holds_the_most),
        SCRIPT(all_goes_in_slices_and_spares_later_failures),
        SCRIPT(a_purge_clears_the_list_and_a_drain_does_not),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

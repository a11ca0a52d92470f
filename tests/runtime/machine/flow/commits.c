/* Atomic methods: X1 to X6, and X8. */
#include "tests/runtime/machine/flow/staging.h"

static const char *send_to_topics(uint64_t member, struct topics_record record)
{
    struct buffer encoded = {0};
    topics_put_head(&encoded, &record);
    script.heard.size = 0;
    rig_send_bytes(&script.rig, member, buffer_bytes(&encoded));
    buffer_free(&encoded);
    return buffer_text(&script.heard);
}

static void create_topic(const char *name)
{
    send_to_topics(
        1, (struct topics_record){TOPICS_CREATE, .topic = bytes_of_text(name), .partitions = 1});
}

static void subscribe(const char *topic, const char *actor)
{
    const struct topic_subscription terms = {target_of(actor), BYTES("s"), bytes_of_text(topic),
                                             .method = BYTES("on")};
    send_to_topics(1, (struct topics_record){TOPICS_SUBSCRIBE, .subscription = terms});
}

static const struct partition *partition_of(const char *topic)
{
    return topics_find_partition(script.rig.original.runtime->topics, bytes_of_text(topic), 0);
}

static const char *fail_with(uint64_t request, uint64_t retries, uint64_t flags)
{
    return COMMIT(request, .flags = flags, .outcome = FLOW_FAILED, .retry.limit = retries,
                  .message.body = BYTES("oops"));
}

static bool has_flag(uint64_t request, uint64_t flag)
{
    return script.invoked[request].flags & flag;
}

static void stage_everything(const char *topic)
{
    stage_set("n", "1");
    STAGE("A/b", "told", FLOW_REQUEST, .message.body = BYTES("t"));
    STAGE("A/c", "rung", FLOW_REMIND, FLOW_RELATIVE, .key = BYTES("r"), .due = SECOND,
          .message.body = BYTES("r"));
    stage_event("known", "k", "e1");
    stage_event(topic, NULL, "e2");
}

/* ---- X1 ---- */

static void everything_commits_with_the_result(void **state)
{
    join_as("A", (struct flow_greeting){.flags = FLOW_ATOMIC});
    create_topic("known");
    subscribe("known", "A/s");
    call(1, "A/a.main");
    assert_true(has_flag(1, FLOW_STATELESS));
    stage_everything("known");
    EXPECT(commit(1, "done"),
           "1 hears main: ok(done); 1 runs #2 A/b.told(t); 1 runs #3 A/s.on(e1)");
    EXPECT(state_of("A/a"), "n=1");
    EXPECT(commit(3, ""), "1 runs #4 A/s.on(e2)");
    EXPECT(pass(SECOND), "1 runs #5 A/c.rung(r)");
    assert_int_equal(partition_of("known")->end, 2);
}

static void expect_nothing_committed(void)
{
    EXPECT(state_of("A/a"), "");
    assert_int_equal(stats().tells + stats().reminders + partition_of("known")->end, 0);
}

static void a_missing_topic_refuses_it_all(void **state)
{
    join("A");
    create_topic("known");
    call(1, "A/a.main");
    stage_everything("missing");
    EXPECT(commit(1, "done"), "1 hears main: no-topic; 1 hears no-topic");
    expect_nothing_committed();
    call(1, "A/a.next");
    assert_true(has_flag(2, FLOW_FRESH));
}

static void a_limit_refuses_it_all(void **state)
{
    struct flow_limits limits = flow_default_limits;
    limits.reminders = 1;
    script_reopen((struct rig){.limits = limits});
    join("A");
    create_topic("known");
    call(1, "A/a.main");
    stage_everything("known");
    STAGE("A/c", "rung", FLOW_REMIND, .key = BYTES("second"));
    EXPECT(commit(1, "done"), "1 hears main: overloaded; 1 hears overloaded");
    expect_nothing_committed();
}

static void the_memory_budget_refuses_it_all(void **state)
{
    script_reopen((struct rig){.budget = 64 * KIB});
    join("A");
    create_topic("known");
    call(1, "A/a.main");
    stage_everything("known");
    for (int i = 0; i < 100; i++)
        STAGE("A/b", "told", FLOW_REQUEST);
    EXPECT(commit(1, "done"), "1 hears main: no-memory; 1 hears no-memory");
    expect_nothing_committed();
}

static void a_commit_may_delete_actors_above_the_budget(void **state)
{
    script_reopen((struct rig){.budget = 64 * KIB});
    join("A");
    write_state(1, "A/b", "k", "v");
    call(1, "A/a.main");
    script.rig.original.runtime->machine.memory.limit = KIB;
    script.rig.twin.runtime->machine.memory.limit = KIB;
    STAGE("A/b", "", FLOW_DELETE);
    assert_non_null(strstr(commit(1, "done"), "1 hears main: ok(done)"));
    EXPECT(state_of("A/b"), "");
}

static void only_some_records_are_effects(void **state)
{
    join("A");
    create_topic("known");
    const struct flow_record wrong[] = {{.type = FLOW_REQUEST, .flags = FLOW_WANTS_ANSWER},
                                        {.type = FLOW_UPDATE},
                                        {.type = FLOW_COMMIT},
                                        {.type = FLOW_CLEAR}};
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        call(1, "A/a.main");
        stage_everything("known");
        stage_record("A/b", "app", wrong[i]);
        EXPECT(COMMIT(i + 1, .flags = FLOW_RETRY_CALL, .retry.limit = 1),
               "1 hears main: invalid; 1 hears invalid");
        expect_nothing_committed();
    }
}

static void a_killed_or_stale_invocation_commits_nothing(void **state)
{
    join("A");
    create_topic("known");
    call(1, "A/a.main");
    SEND(1, NULL, FLOW_KILL, .ticket.request = 1);
    stage_everything("known");
    EXPECT(commit(1, "done"), "1 hears preempted");
    stage_everything("known");
    EXPECT(commit(1, "done"), "1 hears not-found");
    expect_nothing_committed();
    EXPECT(pending(), "");
}

static void a_denied_commit_still_ends_its_request(void **state)
{
    join("A");
    call(1, "A/a.main");
    EXPECT(COMMIT(1, .flags = FLOW_UNAUTHORISED), "1 hears main: denied; 1 hears denied");
}

/* A reader counts the events that lie within a span. */
static void no_span_reaches_over_refused_events(void **state)
{
    join("A");
    create_topic("known");
    for (uint64_t request = 1; request <= 4; request++) {
        tell(1, "A/a.main");
        stage_event("known", NULL, "e1");
        stage_event(request == 3 ? "missing" : "known", NULL, "e2");
        commit(request, "");
    }
    const struct partition *partition = partition_of("known");
    assert_int_equal(partition->span_count, 2);
    assert_int_equal(partition->spans[1].offset, 4);
    assert_int_equal(partition->end, 6);
    const struct record *kept = &script.rig.log[partition->spans[1].first - 1].record;
    assert_true(topics_keeps(script.rig.original.runtime->topics, kept));
}

static void refused_commits_cannot_grow_the_index_past_the_budget(void **state)
{
    script_reopen((struct rig){.budget = 16 * KIB});
    join("A");
    create_topic("known");
    tell(1, "A/a.refused");
    for (int i = 0; i < 150; i++) {
        stage_event("known", NULL, "e");
        stage_event("missing", NULL, "e");
        COMMIT(1, .retry = {1000, MILLISECOND, MILLISECOND});
        pass(SECOND);
        send_to_topics(1, (struct topics_record){TOPICS_PUBLISH, .topic = BYTES("known")});
    }
    assert_in_range(partition_of("known")->span_count, 16, 16 * KIB / 112);
    stage_event("known", NULL, "e");
    EXPECT(commit(1, ""), "1 hears no-memory");
}

static void a_tail_call_commits_too(void **state)
{
    join("A");
    call(1, "A/a.first");
    const uint64_t step = script.invoked[1].step;
    stage_set("n", "1");
    EXPECT(send_commit(1, "A/a.second(x)", (struct flow_record){0}), "1 runs #1 A/a.second(x)");
    assert_true(script.invoked[1].step > step);
    EXPECT(state_of("A/a"), "n=1");
    EXPECT(commit(1, "y"), "1 hears first: ok(y)");
}

static void version_1_refuses_the_new_records(void **state)
{
    script_reopen((struct rig){.version = CLUSTER_VERSION_1});
    join("A");
    create_topic("known");
    call(1, "A/a.main");
    assert_int_equal(script.invoked[1].version, 0);
    assert_false(has_flag(1, FLOW_STATELESS));
    stage_everything("known");
    EXPECT(commit(1, "done"), "1 hears invalid");
    expect_nothing_committed();
}

/* ---- X5 ---- */

static void only_the_hosts_own_commits_keep_the_version(void **state)
{
    join_as("A", (struct flow_greeting){.flags = FLOW_ATOMIC});
    tell(1, "A/a.m");
    stage_set("n", "1");
    commit(1, "");
    tell(1, "A/a.m");
    assert_int_equal(script.invoked[2].version, script.invoked[1].version);
    assert_false(has_flag(2, FLOW_STATELESS));
    commit(2, "");
    write_state(1, "A/a", "n", "2");
    tell(1, "A/a.m");
    assert_true(script.invoked[3].version > script.invoked[2].version);
    const uint64_t before_moving = script.invoked[3].version;
    join("A");
    evict(1);
    assert_true(script.invoked[3].version > before_moving);
}

static void a_write_meanwhile_runs_the_method_again(void **state)
{
    join("A");
    call(1, "A/a.main");
    call(1, "A/a.next");
    write_state(1, "A/a", "n", "outside");
    stage_set("n", "stale");
    EXPECT(commit(1, "x"), "1 hears conflict; 1 runs #1 A/a.main attempt 2");
    assert_true(has_flag(1, FLOW_FRESH));
    EXPECT(state_of("A/a"), "n=outside");
    write_state(1, "A/a", "n", "again");
    EXPECT(fail_with(1, 0, 0), "1 hears conflict; 1 runs #1 A/a.main attempt 3");
    stage_set("n", "mine");
    EXPECT(commit(1, "y"), "1 hears main: ok(y); 1 runs #2 A/a.next");
}

static void endless_conflicts_slow_down(void **state)
{
    join("A");
    call(1, "A/a.main");
    for (int attempt = 1; attempt <= 8; attempt++) {
        EXPECT(pending(), "#1 running");
        write_state(1, "A/a", "n", "outside");
        commit(1, "");
    }
    EXPECT(pass(MILLISECOND), "1 runs #1 A/a.main attempt 9");
}

static void side_by_side_invocations_lose_no_write(void **state)
{
    join("A");
    tell(1, "A/a.classic");
    nest(1, "A/a.left");
    nest(1, "A/a.right");
    stage_set("n", "1");
    EXPECT(commit(2, ""), "1 hears left: ok");
    stage_set("n", "1");
    EXPECT(commit(3, ""), "1 hears conflict; 1 runs #3 A/a.right attempt 2");
}

/* ---- X2, X3 ---- */

static void a_retry_gets_the_recorded_answers(void **state)
{
    join("A");
    join("B");
    tell(2, "A/a.main");
    ask(1, "one", "B/b.good");
    ask(1, "two", "B/c.bad");
    EXPECT(commit(2, "x"), "1 hears good: ok(x)");
    evict(1);
    EXPECT(join("A"), "");
    EXPECT(fail_with(3, 0, 0), "4 runs #1 A/a.main attempt 2");
    assert_true(has_flag(1, FLOW_REMEMBERS));
    EXPECT(ask(1, "two", "B/c.bad"), "4 hears bad: failed(oops)");
    EXPECT(ask(1, "one", "B/b.good"), "4 hears good: ok(x)");
    EXPECT(ask(1, "three", "B/b.good"), "2 runs #4 B/b.good");
    assert_int_equal(stats().failed, 0);
}

static void memories_end_with_the_step(void **state)
{
    join("A");
    tell(1, "A/a.main");
    ask(1, "one", "A/b.m");
    commit(2, "x");
    ask(1, "late", "A/c.m");
    send_commit(1, "A/a.next", (struct flow_record){0});
    commit(3, "y");
    assert_false(has_flag(1, FLOW_REMEMBERS));
    assert_int_equal(stats().memos, 0);
    EXPECT(ask(1, "one", "A/b.m"), "1 runs #4 A/b.m");
    commit(4, "z");
    commit(1, "");
    assert_int_equal(stats().memos, 0);
    EXPECT(ask(1, "one", "A/b.m"), "1 hears m: preempted");
}

static void a_call_that_never_ran_is_not_remembered(void **state)
{
    join("A");
    tell(1, "A/a.main");
    SEND(1, "B/b.m", FLOW_REQUEST, FLOW_WANTS_ANSWER | FLOW_REMEMBERED, .ticket = ticket(1),
         .key = BYTES("one"), .timeout = SECOND);
    EXPECT(pass(SECOND), "1 hears m: no-host");
    assert_int_equal(stats().memos, 0);
}

static void no_policy_stops_a_remembered_call(void **state)
{
    join_as("A", (struct flow_greeting){.policy = FLOW_POLICY_PREEMPT});
    join_as("B", (struct flow_greeting){.policy = FLOW_POLICY_PREEMPT});
    tell(2, "A/a.main");
    ask(1, "one", "B/b.m");
    EXPECT(evict(1), "");
    join("A");
    commit(2, "x");
    EXPECT(ask(1, "one", "B/b.m"), "4 hears m: ok(x)");
}

static const char *recall(uint64_t request, const char *name)
{
    return SEND(script.hosts[request], NULL, FLOW_RECALL, FLOW_WANTS_ANSWER,
                .ticket = ticket(request), .key = bytes_of_text(name));
}

static void a_step_is_recalled_on_another_host(void **state)
{
    struct flow_limits limits = flow_default_limits;
    limits.keys = 1;
    script_reopen((struct rig){.limits = limits});
    join("A");
    join("A");
    tell(2, "A/a.main");
    const uint64_t step = script.invoked[1].step;
    SEND(1, NULL, FLOW_REMEMBER, .ticket = ticket(1), .key = BYTES("pay"),
         .message = {BYTES("json"), BYTES("paid")});
    EXPECT(SEND(1, NULL, FLOW_REMEMBER, .ticket = ticket(1), .key = BYTES("ship")),
           "1 hears overloaded");
    evict(1);
    assert_int_equal(script.invoked[1].step, step);
    EXPECT(recall(1, "pay"), "2 hears ok[json](paid)");
    EXPECT(recall(1, "ship"), "2 hears not-found");
}

/* After a lost tail, the number of a request goes to another, which needs other idempotency keys.
 */
static void a_later_request_of_the_same_number_has_another_step(void **state)
{
    join("A");
    tell(1, "A/a.main");
    const uint64_t lost = script.invoked[1].step;
    script_reopen((struct rig){0});
    join("A");
    pass(MILLISECOND);
    EXPECT(tell(1, "A/a.main"), "1 runs #1 A/a.main");
    assert_int_not_equal(script.invoked[1].step, lost);
}

/* ---- X4 ---- */

static void a_reentering_call_cannot_write_even_after_a_failure(void **state)
{
    join("A");
    join("B");
    tell(2, "A/a.main");
    ask(1, "one", "B/b.m");
    evict(1);
    join("A");
    EXPECT(nest(2, "A/a.back"), "4 runs #3 A/a.back");
    assert_true(has_flag(3, FLOW_READ_ONLY));
    stage_set("n", "1");
    EXPECT(commit(3, ""), "2 hears back: reentered; 4 hears reentered");
    nest(2, "A/a.classic");
    EXPECT(SEND(4, "A/a", FLOW_UPDATE, .ticket = ticket(4)), "4 hears reentered; 4 preempts #4");
    EXPECT(finish(4, ""), "2 hears classic: reentered");
    nest(2, "A/a.read");
    EXPECT(commit(5, "x"), "2 hears read: ok(x)");
    EXPECT(state_of("A/a"), "");
}

static void a_reentering_call_is_told_its_method_though_that_gave_a_key(void **state)
{
    join("A B");
    tell(1, "A/a.classic");
    nest(1, "A/a.first");
    nest(1, "A/a.second");
    SEND(1, "B/b.m", FLOW_REQUEST, FLOW_WANTS_ANSWER | FLOW_FROM_ATOMIC, .ticket = ticket(2),
         .key = BYTES("k"));
    ask(3, "one", "B/c.m");
    for (uint64_t outer = 2; outer <= 3; outer++) {
        assert_false(has_flag(outer, FLOW_READ_ONLY));
        nest(outer + 2, "A/a.back");
        assert_true(has_flag(outer + 4, FLOW_READ_ONLY));
        assert_int_equal(script.invoked[outer + 4].outer, outer);
    }
}

/* ---- X6 ---- */

static void a_tell_is_retried_in_its_place_and_then_kept(void **state)
{
    join("A");
    tell(1, "A/a.main");
    tell(1, "A/a.next");
    EXPECT(fail_with(1, 2, 0), "");
    EXPECT(pass(49 * MILLISECOND), "");
    EXPECT(pass(51 * MILLISECOND), "1 runs #1 A/a.main attempt 2");
    fail_with(1, 2, 0);
    EXPECT(pass(200 * MILLISECOND), "1 runs #1 A/a.main attempt 3");
    assert_int_equal(stats().failed, 0);
    EXPECT(fail_with(1, 2, 0), "1 runs #2 A/a.next");
    assert_int_equal(stats().failed, 1);
    fail_with(2, 0, 0);
    assert_int_equal(stats().failed, 2);
}

static void a_retry_from_the_failed_list_is_the_same_step(void **state)
{
    join("A B");
    tell(1, "A/a.main");
    const uint64_t step = script.invoked[1].step;
    ask(1, "good", "B/b.m");
    commit(2, "x");
    ask(1, "bad", "B/b.m");
    fail_with(3, 0, 0);
    fail_with(1, 0, 0);
    for (uint64_t failure = 1, request = 4; failure <= 2; failure++, request++) {
        pass(SECOND);
        SEND(1, NULL, FLOW_RETRY_FAILED, .name = BYTES("app"), .ticket.request = failure);
        assert_int_equal(script.invoked[request].first_request, 1);
        assert_int_equal(script.invoked[request].step, step);
        EXPECT(recall(request, "good"), "1 hears ok(x)");
        EXPECT(recall(request, "bad"), "1 hears not-found");
        if (failure == 1)
            fail_with(request, 0, 0);
    }
    send_commit(5, "A/a.next", (struct flow_record){0});
    assert_int_equal(script.invoked[5].first_request, 0);
    assert_int_equal(stats().memos, 0);
}

static void retry_failure(uint64_t number)
{
    pass(SECOND);
    SEND(1, NULL, FLOW_RETRY_FAILED, .name = BYTES("app"), .ticket.request = number);
}

static void expect_resumed(uint64_t request, uint64_t first, uint64_t step)
{
    assert_int_equal(script.invoked[request].first_request, first);
    assert_int_equal(script.invoked[request].step, step);
}

static void a_retry_resumes_failed_calls_at_any_depth(void **state)
{
    join("A");
    tell(1, "A/a.main");
    ask(1, "outer", "A/b.m");
    ask(2, "good", "A/c.m");
    commit(3, "x");
    ask(2, "inner", "A/c.first");
    send_commit(4, "A/d.second", (struct flow_record){.message.body = BYTES("5")});
    SEND(1, NULL, FLOW_REMEMBER, .ticket = ticket(4), .key = BYTES("pay"),
         .message.body = BYTES("paid"));
    const uint64_t outer = script.invoked[2].step, inner = script.invoked[4].step;
    fail_with(4, 0, 0);
    fail_with(2, 0, 0);
    fail_with(1, 0, 0);

    retry_failure(1); /* One that does not get as far as the call loses nothing. */
    fail_with(5, 0, 0);
    for (uint64_t failure = 2, root = 6; failure <= 3; failure++, root += 3) {
        retry_failure(failure);
        ask(root, "outer", "A/b.m");
        expect_resumed(root + 1, 2, outer);
        EXPECT(ask(root + 1, "good", "A/c.m"), "1 hears m: ok(x)");
        EXPECT(ask(root + 1, "inner", "A/c.first"), failure == 2
                                                        ? "1 runs #8 A/d.second(5) attempt 2"
                                                        : "1 runs #11 A/d.second(5) attempt 3");
        expect_resumed(root + 2, 4, inner);
        EXPECT(recall(root + 2, "pay"), "1 hears ok(paid)");
        for (uint64_t request = root + 2; failure == 2 && request >= root; request--)
            fail_with(request, 0, 0);
    }
    for (uint64_t request = 11; request >= 9; request--)
        commit(request, "");
    assert_int_equal(stats().memos + stats().failed, 0);
}

static void a_resumed_call_is_its_own_callers_alone(void **state)
{
    join("A");
    tell(1, "A/a.main");
    const uint64_t step = script.invoked[1].step;
    ask(1, "one", "A/b.m");
    fail_with(2, 0, 0);
    ask(1, "two", "A/b.m");
    fail_with(3, 0, 0);
    ask(1, "unawaited", "A/c.m");
    fail_with(1, 0, 0);
    commit(4, "");

    retry_failure(1);
    ask(5, "new", "A/d.m");
    assert_int_equal(script.invoked[6].first_request, 0);
    ask(6, "one", "A/e.m");
    assert_int_equal(script.invoked[7].first_request, 0);
    ask(5, "two", "A/b.m");
    expect_resumed(8, 3, step);
    commit(8, "");
    ask(5, "one", "A/b.m");
    expect_resumed(9, 2, step);
    ask(5, "unawaited", "A/c.m");
    expect_resumed(10, 4, step);
}

static void what_a_failed_call_leaves_ends_with_its_callers_step(void **state)
{
    join("A");
    tell(1, "A/a.main");
    ask(1, "one", "A/b.m");
    SEND(1, NULL, FLOW_REMEMBER, .ticket = ticket(2), .key = BYTES("pay"));
    fail_with(2, 0, 0);
    EXPECT(recall(1, "pay"), "1 hears not-found");
    send_commit(1, "A/a.next", (struct flow_record){0});
    assert_int_equal(stats().memos, 0);
}

static void a_call_is_retried_only_on_request(void **state)
{
    join("A");
    call(1, "A/a.main");
    EXPECT(fail_with(1, 10, FLOW_RETRY_CALL), "");
    EXPECT(pass(SECOND), "1 runs #1 A/a.main attempt 2");
    EXPECT(fail_with(1, 10, 0), "1 hears main: failed(oops)");
}

static void a_policy_bounds_the_delay(void **state)
{
    join("A");
    tell(1, "A/a.main");
    for (uint64_t attempt = 1; attempt <= 70; attempt++) {
        assert_int_equal(script.invoked[1].attempt, attempt);
        COMMIT(1, .outcome = FLOW_FAILED, .retry = {100, SECOND, 4 * SECOND});
        EXPECT(pass(attempt < 3 ? SECOND / 3 : SECOND), "");
        pass(3 * SECOND);
    }
}

static void a_refused_tell_is_retried(void **state)
{
    join("A");
    tell(1, "A/a.main");
    stage_event("late", NULL, "e");
    EXPECT(COMMIT(1, .retry.limit = 1), "1 hears no-topic");
    create_topic("late");
    EXPECT(pass(SECOND), "1 runs #1 A/a.main attempt 2");
    stage_event("late", NULL, "e");
    EXPECT(commit(1, ""), "");
    assert_int_equal(partition_of("late")->end, 1);
}

/* ---- X8 ---- */

static void atomic_methods_need_the_log(void **state)
{
    const struct flow_greeting atomic = {.flags = FLOW_ATOMIC};
    EXPECT(join_as("A", (struct flow_greeting){.flags = FLOW_ATOMIC, .store = FLOW_STORE_REDIS}),
           "refused");
    EXPECT(join_as("A", atomic), "");
    EXPECT(join_as("A", (struct flow_greeting){.store = FLOW_STORE_REDIS}), "refused");
    join_as("", (struct flow_greeting){.application = BYTES("r"), .store = FLOW_STORE_REDIS});
    EXPECT(join_as("A", (struct flow_greeting){.flags = FLOW_ATOMIC, .application = BYTES("r")}),
           "refused");
    assert_non_null(strstr(script.rig.refusal.message, "atomic methods need the log"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(everything_commits_with_the_result),
        SCRIPT(a_missing_topic_refuses_it_all),
        SCRIPT(a_limit_refuses_it_all),
        SCRIPT(the_memory_budget_refuses_it_all),
        SCRIPT(a_commit_may_delete_actors_above_the_budget),
        SCRIPT(only_some_records_are_effects),
        SCRIPT(a_killed_or_stale_invocation_commits_nothing),
        SCRIPT(a_denied_commit_still_ends_its_request),
        SCRIPT(no_span_reaches_over_refused_events),
        SCRIPT(refused_commits_cannot_grow_the_index_past_the_budget),
        SCRIPT(a_tail_call_commits_too),
        SCRIPT(version_1_refuses_the_new_records),
        SCRIPT(only_the_hosts_own_commits_keep_the_version),
        SCRIPT(a_write_meanwhile_runs_the_method_again),
        SCRIPT(endless_conflicts_slow_down),
        SCRIPT(side_by_side_invocations_lose_no_write),
        SCRIPT(a_retry_gets_the_recorded_answers),
        SCRIPT(memories_end_with_the_step),
        SCRIPT(a_call_that_never_ran_is_not_remembered),
        SCRIPT(no_policy_stops_a_remembered_call),
        SCRIPT(a_step_is_recalled_on_another_host),
        SCRIPT(a_later_request_of_the_same_number_has_another_step),
        SCRIPT(a_reentering_call_cannot_write_even_after_a_failure),
        SCRIPT(a_reentering_call_is_told_its_method_though_that_gave_a_key),
        SCRIPT(a_tell_is_retried_in_its_place_and_then_kept),
        SCRIPT(a_retry_from_the_failed_list_is_the_same_step),
        SCRIPT(a_retry_resumes_failed_calls_at_any_depth),
        SCRIPT(a_resumed_call_is_its_own_callers_alone),
        SCRIPT(what_a_failed_call_leaves_ends_with_its_callers_step),
        SCRIPT(a_call_is_retried_only_on_request),
        SCRIPT(a_policy_bounds_the_delay),
        SCRIPT(a_refused_tell_is_retried),
        SCRIPT(atomic_methods_need_the_log),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Placement over time, stores, reminders, keys, limits and administration. */
#include <stdlib.h>

#include "engine/base/table.h"
#include "tests/runtime/machine/flow/script.h"

#define HOUR (3600 * SECOND)

static struct buffer changes;

static void change(enum flow_change_type type, const char *key, const char *value)
{
    flow_put_change(&changes,
                    &(struct flow_change){type, bytes_of_text(key), bytes_of_text(value)});
}

static const char *update(uint64_t member, const char *actor, struct flow_ticket writer)
{
    const char *heard = SEND(member, actor, FLOW_UPDATE, FLOW_WANTS_ANSWER, .ticket = writer,
                             .message.body = buffer_bytes(&changes));
    buffer_free(&changes);
    return heard;
}

static const char *set(uint64_t member, const char *actor, const char *key, const char *value)
{
    change(FLOW_SET, key, value);
    return update(member, actor, (struct flow_ticket){0});
}

/* The page as "count: key=value ... >next". */
static const char *ask(struct flow_query query)
{
    query.application = BYTES("app");
    query.target = target_of("A/a");
    struct flow_answer answer;
    struct flow_page page = rig_ask(&script.rig, &query, &answer);
    script.heard.size = 0;
    buffer_printf(&script.heard, "%ju:", (uintmax_t)page.count);
    for (struct flow_pair pair; flow_take_pair(&page.rows, &pair);)
        buffer_printf(&script.heard, " %.*s=%.*s", BYTES_ARGS(pair.key), BYTES_ARGS(pair.value));
    if (page.next.size)
        buffer_printf(&script.heard, " >%.*s", BYTES_ARGS(page.next));
    flow_answer_free(&answer);
    return buffer_text(&script.heard);
}

#define ASK(...) ask((struct flow_query){.type = __VA_ARGS__})

/* ---- Deactivation, deletion and draining ---- */

static void a16_deactivation_forgets_an_idle_actor(void **state)
{
    join("");
    join("A");
    call(1, "A/a.m");
    EXPECT(SEND(2, "A/a", FLOW_DEACTIVATE), "2 hears busy");
    finish(1, "");
    EXPECT(SEND(1, "A/a", FLOW_DEACTIVATE), "1 hears not-found");
    EXPECT(SEND(2, "A/a", FLOW_DEACTIVATE), "2 deactivates #2 A/a");
    SEND(2, NULL, FLOW_RETURN, .ticket = ticket(2), .outcome = FLOW_FAILED);
    assert_int_equal(stats().actors, 1);
    EXPECT(SEND(2, "A/a", FLOW_DEACTIVATE), "2 deactivates #3 A/a");
    finish(3, "");
    assert_int_equal(stats().actors, 0);
}

static void deactivation_holds_the_lock_and_is_not_retried(void **state)
{
    join("");
    join("A");
    join("A B");
    call(1, "A/a.m");
    finish(1, "");
    SEND(2, "A/a", FLOW_DEACTIVATE);
    EXPECT(call(1, "A/a.next"), "");
    EXPECT(finish(2, ""), "2 runs #3 A/a.next");
    finish(3, "");
    SEND(2, "A/a", FLOW_DEACTIVATE);
    nest(4, "B/b.flush");
    call(1, "A/a.last");
    EXPECT(evict(2), "");
    EXPECT(finish(5, ""), "3 runs #6 A/a.last");
}

static void a16_failed_activations_and_departed_hosts_leave_nothing(void **state)
{
    join("");
    join("A");
    call(1, "A/a.m");
    EXPECT(
        SEND(2, NULL, FLOW_RETURN, FLOW_NO_INSTANCE, .ticket = ticket(1), .outcome = FLOW_FAILED),
        "1 hears m: failed");
    assert_int_equal(stats().actors, 0);
    call(1, "A/a.m");
    finish(2, "");
    evict(2);
    assert_int_equal(stats().actors, 0);
}

static void deletion_waits_its_turn_and_erases_state(void **state)
{
    join("");
    join("A");
    set(1, "A/a", "k", "v");
    call(1, "A/a.m");
    EXPECT(SEND(2, "A/a", FLOW_DELETE, .ticket = ticket(1)), "");
    call(1, "A/a.afresh");
    EXPECT(finish(1, ""), "1 hears m: ok; 2 deletes #2 A/a");
    EXPECT(ASK(FLOW_QUERY_SCAN), "1: k=v");
    EXPECT(finish(2, ""), "2 runs #3 A/a.afresh");
    assert_int_equal(script.invoked[3].flags, FLOW_FRESH);
    EXPECT(ASK(FLOW_QUERY_SCAN), "0:");

    set(1, "B/unhosted", "k", "v");
    EXPECT(SEND(1, "B/unhosted", FLOW_DELETE, FLOW_WANTS_ANSWER), "1 hears ok");
    assert_int_equal(stats().state_keys, 0);
}

/* The reentrant call comes after the call that waits, and is left holding the lock. */
static void a11_a_drain_is_not_stuck_behind_a_reentrant_call_that_outlived_its_caller(void **state)
{
    join("");
    join("A");
    join("B");
    call(1, "A/a.holder");
    call(1, "A/b.waiter");
    EXPECT(nest(2, "A/a.queued"), "");
    nest(1, "B/b.relay");
    EXPECT(nest(4, "A/a.guest"), "2 runs #5 A/a.guest");
    finish(4, "");
    finish(1, "");
    SEND(2, NULL, FLOW_DRAIN);
    EXPECT(tail(5, "A/a.step"), "2 runs #5 A/a.step");
    EXPECT(finish(5, ""), "3 hears guest: ok; 2 runs #3 A/a.queued");
}

static void a11_a_draining_host_finishes_its_methods_and_its_actors_move(void **state)
{
    join("");
    join("A");
    call(1, "A/a.long");
    call(1, "A/a.next");
    call(1, "A/idle.m");
    finish(3, "");
    join("A");
    EXPECT(SEND(2, NULL, FLOW_DRAIN), "");
    EXPECT(call(1, "A/idle.m"), "3 runs #4 A/idle.m");
    EXPECT(nest(1, "A/a.inner"), "2 runs #5 A/a.inner");
    finish(5, "");
    EXPECT(tail(1, "A/a.step"), "3 runs #1 A/a.step; 2 drained");
    EXPECT(evict(2), "");
    EXPECT(finish(1, ""), "1 hears long: ok; 3 runs #2 A/a.next");
}

static void a11_the_last_host_still_runs_what_its_methods_wait_for(void **state)
{
    join("");
    join("A");
    call(1, "A/a.long");
    SEND(2, NULL, FLOW_DRAIN);
    EXPECT(call(1, "A/b.ahead"), "");
    EXPECT(call(1, "A/c.unrelated"), "");
    EXPECT(nest(1, "A/b.needed"), "2 runs #2 A/b.ahead");
    EXPECT(finish(2, ""), "1 hears ahead: ok; 2 runs #4 A/b.needed");
    finish(4, "");
    EXPECT(finish(1, ""), "1 hears long: ok; 2 drained");
    EXPECT(join("A"), "3 runs #3 A/c.unrelated");
}

/* ---- State and stores ---- */

static void state_is_an_ordered_map_with_atomic_updates(void **state)
{
    join("");
    static const char *const keys[] = {"b2", "a", "b1", "c", "b\xff", ""};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        change(FLOW_SET, keys[i], "1");
    change(FLOW_SET, "a", "2");
    EXPECT(update(1, "A/a", (struct flow_ticket){0}), "1 hears ok +6 -0");
    EXPECT(ASK(FLOW_QUERY_GET, .key = BYTES("a")), "1: a=2");
    EXPECT(ASK(FLOW_QUERY_GET, .key = BYTES("b")), "0:");
    EXPECT(ASK(FLOW_QUERY_SCAN, .limit = 2), "2: =1 a=2 >b1");
    EXPECT(ASK(FLOW_QUERY_SCAN, FLOW_KEYS_ONLY, .key = BYTES("b"), .from = BYTES("b2")),
           "2: b2= b\xff=");
    EXPECT(ASK(FLOW_QUERY_COUNT, .key = BYTES("b")), "3:");
    EXPECT(ASK(FLOW_QUERY_COUNT, .key = BYTES("b\xff")), "1:");
    EXPECT(ASK(FLOW_QUERY_COUNT, .from = BYTES("a"), .to = BYTES("b2")), "2:");
    EXPECT(ASK(FLOW_QUERY_COUNT, .from = BYTES("c"), .to = BYTES("a")), "0:");

    change(FLOW_REMOVE_PREFIX, "b", "");
    change(FLOW_REMOVE, "absent", "");
    change(FLOW_SET, "b3", "3");
    change(FLOW_REMOVE_RANGE, "", "a");
    EXPECT(update(1, "A/a", (struct flow_ticket){0}), "1 hears ok +1 -4");
    change(FLOW_SET, "lost", "");
    put_u8(&changes, FLOW_SET);
    EXPECT(update(1, "A/a", (struct flow_ticket){0}), "1 hears invalid");
    EXPECT(ASK(FLOW_QUERY_SCAN), "3: a=2 b3=3 c=1");
    change(FLOW_REMOVE_PREFIX, "", "");
    EXPECT(update(1, "A/a", (struct flow_ticket){0}), "1 hears ok +0 -3");
    assert_int_equal(stats().actors + stats().state_bytes, 0);
}

static void a_member_that_disagrees_about_the_store_is_refused(void **state)
{
    join_as("", (struct flow_greeting){.store = FLOW_STORE_LOG});
    evict(1);
    EXPECT(join_as("", (struct flow_greeting){.store = FLOW_STORE_REDIS}), "refused");
    assert_non_null(strstr(script.rig.refusal.message, "KEEL_STORE=log"));
    EXPECT(join_as("", (struct flow_greeting){.store = FLOW_STORE_LOG}), "");
    SEND(3, NULL, FLOW_CLEAR, FLOW_ALL, .name = BYTES("app"));
    EXPECT(join_as("", (struct flow_greeting){.store = FLOW_STORE_REDIS}), "4 roster 4: 3 4");
    EXPECT(set(3, "A/a", "k", "v"), "3 hears wrong-store");
}

static void writing_to_the_log_chooses_it_as_the_store(void **state)
{
    join("");
    set(1, "A/a", "k", "v");
    EXPECT(join_as("", (struct flow_greeting){.store = FLOW_STORE_REDIS}), "refused");
}

static void a2_a_redis_host_gets_the_roster_before_what_follows_an_eviction(void **state)
{
    const struct flow_greeting redis = {.store = FLOW_STORE_REDIS};
    EXPECT(join_as("", redis), "1 roster 1: 1");
    EXPECT(join_as("A", redis), "2 roster 2: 1 2");
    join_as("A", redis);
    call(1, "A/a.m");
    EXPECT(evict(2), "1 roster 4: 1 3; 3 roster 4: 1 3; 3 runs #1 A/a.m attempt 2");

    /* A refusal spends no epoch, so a roster that claimed it would fence the next member. */
    EXPECT(join_as("", (struct flow_greeting){.store = FLOW_STORE_LOG}), "refused");
    EXPECT(SEND(1, "A/unplaced", FLOW_DELETE), "3 deletes #2 A/unplaced");
    assert_int_equal(script.invoked[2].epoch, 4);
}

/* ---- Reminders ---- */

static const char *remind(const char *target, const char *id, uint64_t delay, uint64_t period)
{
    return SEND(1, target, FLOW_REMIND, FLOW_WANTS_ANSWER | FLOW_RELATIVE, .key = bytes_of_text(id),
                .due = delay, .period = period);
}

static const char *reminders(uint64_t flags, const char *id)
{
    const struct flow_query query = {FLOW_QUERY_REMINDERS, FLOW_ONE_ACTOR | flags, BYTES("app"),
                                     target_of("A/a"), .key = bytes_of_text(id)};
    struct flow_answer answer;
    struct flow_page page = rig_ask(&script.rig, &query, &answer);
    script.heard.size = 0;
    for (struct flow_reminder_row row; flow_take_reminder_row(&page.rows, &row);)
        buffer_printf(&script.heard, "%.*s: %.*s(%.*s) in %jus;", BYTES_ARGS(row.id),
                      BYTES_ARGS(row.method), BYTES_ARGS(row.message.body),
                      (uintmax_t)((row.due - script.rig.now.wall) / SECOND));
    flow_answer_free(&answer);
    return buffer_text(&script.heard);
}

static void reminders_are_listed_replaced_and_cancelled(void **state)
{
    join("A");
    EXPECT(remind("A/a.m(x)", "one", SECOND, 0), "1 hears ok +1 -0");
    EXPECT(remind("A/a.n(y)", "one", 2 * SECOND, 0), "1 hears ok +1 -1");
    remind("A/a.m", "two", 3 * SECOND, SECOND);
    remind("A/a.m", "three", 4 * SECOND, 0);
    remind("A/b.m", "four", HOUR, 0);
    EXPECT(reminders(0, ""), "one: n(y) in 2s;three: m() in 4s;two: m() in 3s;");
    EXPECT(reminders(FLOW_ONE_KEY | FLOW_KEYS_ONLY, "one"), "one: n() in 2s;");
    EXPECT(reminders(FLOW_ONE_KEY, "on"), "");
    EXPECT(pass(2 * SECOND), "1 runs #1 A/a.n(y)");
    assert_int_equal(script.invoked[1].origin, FLOW_FROM_REMINDER);
    EXPECT(SEND(1, "A/a", FLOW_UNREMIND, FLOW_WANTS_ANSWER, .key = BYTES("one")), "1 hears ok");
    EXPECT(SEND(1, "A/a", FLOW_UNREMIND, FLOW_WANTS_ANSWER | FLOW_ALL), "1 hears ok +0 -2");
    finish(1, "");
    EXPECT(pass(HOUR / 2), "");
}

static void a13_a_reminder_fires_once_through_crashes_and_downtime(void **state)
{
    join("");
    join("A");
    remind("A/a.ring(x)", "r", HOUR, 0);
    evict(2);
    script.rig.now.wall += 2 * HOUR; /* The steady clock stands still while the cluster is down. */
    EXPECT(pass(0), "");
    EXPECT(join("A"), "4 runs #1 A/a.ring(x)");
    join("A");
    EXPECT(evict(4), "5 runs #1 A/a.ring(x) attempt 2");
    finish(1, "");
    EXPECT(pass(2 * HOUR), "");
    assert_int_equal(stats().reminders, 0);
}

static void a14_a_periodic_reminder_has_one_firing_at_a_time_and_no_catching_up(void **state)
{
    join("A");
    remind("A/a.beat", "r", SECOND, SECOND);
    EXPECT(pass(SECOND), "1 runs #1 A/a.beat");
    const size_t records = script.rig.count;
    EXPECT(pass(HOUR), "");
    assert_int_equal(script.rig.count, records); /* Nor does it cost ticks. */
    EXPECT(finish(1, ""), "1 runs #2 A/a.beat");
    remind("A/a.beat", "r", 0, SECOND);
    EXPECT(pending(), "#2 running");
    pass(SECOND / 4);
    EXPECT(finish(2, ""), "1 runs #3 A/a.beat");
    finish(3, "");
    EXPECT(pass(SECOND * 3 / 4 - 1), "");
    EXPECT(pass(1), "1 runs #4 A/a.beat");
}

static void a14_the_schedule_survives_jumps_of_the_wall_clock(void **state)
{
    join("A");
    SEND(1, "A/a.beat", FLOW_REMIND, .due = script.rig.now.wall + SECOND, .period = SECOND);
    SEND(1, "B/b.m", FLOW_REQUEST, FLOW_WANTS_ANSWER, .timeout = HOUR);
    EXPECT(pass(SECOND), "1 runs #2 A/a.beat");
    finish(2, "");
    script.rig.now.wall += 100 * HOUR;
    EXPECT(pass(0), "1 runs #3 A/a.beat");
    EXPECT(finish(3, ""), "");
    script.rig.now.wall -= 200 * HOUR;
    EXPECT(pass(SECOND - 1), "");
    EXPECT(pass(1), "1 runs #4 A/a.beat");
    EXPECT(pending(), "#1 parked; #4 running");
}

/* ---- Idempotency keys ---- */

static const char *keyed(uint64_t member, const char *target, uint64_t flags, uint64_t timeout)
{
    return SEND(member, target, FLOW_REQUEST, flags, .key = BYTES("k"), .timeout = timeout);
}

static void a_repeated_key_gets_the_first_result_for_a_day(void **state)
{
    join("");
    join("A");
    join("");
    EXPECT(keyed(3, "A/a.first", FLOW_WANTS_ANSWER, 0), "2 runs #1 A/a.first");
    evict(3);
    EXPECT(keyed(1, "A/a.second", FLOW_WANTS_ANSWER, 0), "");
    EXPECT(keyed(1, "A/a.told", 0, 0), "");
    EXPECT(pending(), "#1 running; #2 repeat for #1");
    EXPECT(finish(1, "x"), "1 hears second: ok(x)");
    pass(24 * HOUR - 1);
    EXPECT(keyed(1, "A/a.third", FLOW_WANTS_ANSWER, 0), "1 hears third: ok(x)");
    pass(60 * SECOND);
    assert_int_equal(stats().idempotency_keys, 0);
    EXPECT(keyed(1, "A/a.fourth", 0, 0), "2 runs #3 A/a.fourth");
}

static void g4_a_nested_repeat_holds_its_callers_retry_back(void **state)
{
    join("B");
    join("A");
    keyed(1, "B/b.first", 0, 0);
    call(1, "A/a.main");
    SEND(2, "B/b.again", FLOW_REQUEST, FLOW_WANTS_ANSWER, .ticket = ticket(2), .key = BYTES("k"));
    join("A");
    EXPECT(evict(2), "");
    EXPECT(finish(1, ""), "3 runs #2 A/a.main attempt 2");
}

static void a_key_is_free_again_if_nothing_ran_and_nobody_was_promised(void **state)
{
    join("");
    keyed(1, "A/a.first", FLOW_WANTS_ANSWER, SECOND);
    keyed(1, "A/a.second", FLOW_WANTS_ANSWER, 0);
    EXPECT(pass(SECOND), "1 hears first: no-host; 1 hears second: no-host");
    keyed(1, "A/a.third", FLOW_WANTS_ANSWER, SECOND);
    keyed(1, "A/a.told", 0, 0);
    EXPECT(pass(HOUR), "");
    EXPECT(join("A"), "2 runs #3 A/a.third");
}

/* ---- Limits and bad input ---- */

static void a8_credits_throttle_and_running_methods_have_a_reserve(void **state)
{
    /* One application gets 12 of these, and 15 with the reserve. */
    script_reopen((struct rig){.limits = {.member_credits = 4, .requests = 13}});
    join("");
    join("A");
    for (int i = 1; i <= 8; i++)
        EXPECT(tell(1, "A/a.m"), i == 1 ? "2 runs #1 A/a.m" : i == 4 ? "1 throttled" : "");
    EXPECT(tell(1, "A/a.m"), "1 hears m: overloaded");
    join("");
    for (int i = 0; i < 4; i++)
        tell(3, "B/b.m");
    EXPECT(tell(3, "B/b.m"), "3 hears m: overloaded");
    EXPECT(nest(1, "A/a.n"), "2 runs #13 A/a.n");
    nest(13, "A/a.n");
    nest(14, "A/a.n");
    EXPECT(nest(15, "A/a.n"), "2 hears n: overloaded");
    for (uint64_t request = 15; request >= 13; request--)
        finish(request, "");
    for (uint64_t request = 1; request <= 4; request++)
        finish(request, "");
    EXPECT(finish(5, ""), "1 unthrottled; 2 runs #6 A/a.m");
}

static void full_tables_refuse_more_and_lose_nothing(void **state)
{
    script_reopen((struct rig){.limits = {.member_credits = 8,
                                          .requests = 8,
                                          .reminders = 1,
                                          .keys = 1,
                                          .state_bytes = 100,
                                          .stores = 1}});
    join_as("A", (struct flow_greeting){.store = FLOW_STORE_LOG});
    EXPECT(join_as("", (struct flow_greeting){.application = BYTES("b"), .store = FLOW_STORE_LOG}),
           "refused");
    remind("A/a.m", "one", HOUR, 0);
    EXPECT(remind("A/a.m", "two", HOUR, 0), "1 hears overloaded");
    EXPECT(remind("A/a.m", "one", HOUR, 0), "1 hears ok +1 -1");
    keyed(1, "A/a.main", FLOW_WANTS_ANSWER, 0);
    EXPECT(SEND(1, "A/a.m", FLOW_REQUEST, .key = BYTES("other")), "1 hears m: overloaded");

    /* A method that did not wait for a refused write must not succeed. */
    set(1, "A/a", "a", "1");
    change(FLOW_SET, "b", "2");
    change(FLOW_SET, "c", "3");
    EXPECT(update(1, "A/a", ticket(1)), "1 hears overloaded; 1 preempts #1");
    EXPECT(finish(1, "written"), "1 hears main: overloaded");
    EXPECT(ASK(FLOW_QUERY_SCAN), "1: a=1");
}

static void malformed_input_is_refused(void **state)
{
    assert_int_equal(rig_join(&script.rig, BYTES("hello")), 0);
    assert_int_equal(rig_join(&script.rig, BYTES("Flow\x63")), 0);
    assert_non_null(strstr(script.rig.refusal.message, "version 99"));
    join("A");
    join_as("", (struct flow_greeting){.application = BYTES("")});
    EXPECT(call(2, "A/a.m"), "2 hears m: denied");
    EXPECT(call(0, "A/a.m"), "");
    EXPECT(call(1, "/a.m"), "1 hears invalid");
    EXPECT(SEND(1, "$S", FLOW_DELETE), "1 hears invalid");

    struct buffer record = {0};
    flow_put_record(&record, &(struct flow_record){FLOW_REQUEST, .target = target_of("A/a")});
    for (size_t size = 0; size < record.size; size++) {
        script.heard.size = 0;
        rig_send_bytes(&script.rig, 1, bytes_of(record.data, size));
        EXPECT(buffer_text(&script.heard), "1 hears invalid");
    }
    buffer_free(&record);
    EXPECT(pending(), "");
}

/* ---- Administration ---- */

static void note_deadlock(void *context, struct bytes sentence)
{
    put_bytes(context, sentence);
}

static const char *new_deadlocks(void)
{
    script.heard.size = 0;
    flow_find_deadlocks(script.rig.original.flow, note_deadlock, &script.heard);
    assert_false(flow_may_deadlock(script.rig.original.flow));
    return buffer_text(&script.heard);
}

static void a9_a_deadlock_is_named_once_and_a_kill_ends_it(void **state)
{
    join("");
    join("A B C");
    call(1, "A/a.ab");
    call(1, "B/b.ba");
    nest(1, "B/b.second");
    EXPECT(new_deadlocks(), "");
    nest(2, "A/a.second");
    assert_true(flow_may_deadlock(script.rig.original.flow));
    EXPECT(new_deadlocks(),
           "in application app, A/a second (request 4) queues behind A/a ab (request 1), which "
           "calls B/b second (request 3), which queues behind B/b ba (request 2), which calls "
           "request 4");
    call(1, "C/c.m");
    nest(5, "A/a.bystander");
    EXPECT(new_deadlocks(), "");

    struct flow_answer answer;
    const struct flow_query query = {.type = FLOW_QUERY_DEADLOCKS};
    assert_int_equal(rig_ask(&script.rig, &query, &answer).count, 1);
    flow_answer_free(&answer);
    EXPECT(SEND(0, NULL, FLOW_KILL, .ticket.request = 4), "2 hears second: killed");
    assert_int_equal(rig_ask(&script.rig, &query, &answer).count, 0);
    flow_answer_free(&answer);
}

static void a9_a_killed_call_is_answered_at_once_but_keeps_its_lock_until_it_stops(void **state)
{
    join("");
    join("A");
    join_as("", (struct flow_greeting){.application = BYTES("other")});
    call(1, "A/a.stuck");
    call(1, "A/a.next");
    nest(1, "A/b.inner");
    EXPECT(SEND(3, NULL, FLOW_KILL, .ticket.request = 1), "3 hears denied");
    EXPECT(SEND(1, NULL, FLOW_KILL, .ticket.request = 9), "1 hears not-found");
    EXPECT(SEND(0, NULL, FLOW_KILL, .ticket.request = 1), "1 hears stuck: killed; 2 preempts #3");
    EXPECT(finish(3, ""), "2 preempts #1; 2 hears inner: preempted");
    join("A");
    EXPECT(evict(2), "4 runs #2 A/a.next");
}

static void a_stack_lists_the_request_its_callers_and_its_calls(void **state)
{
    join("A");
    call(1, "A/a.top");
    pass(SECOND);
    nest(1, "A/b.middle");
    nest(2, "A/c.bottom");
    pass(SECOND);
    struct flow_answer answer;
    struct flow_page page =
        rig_ask(&script.rig, &(struct flow_query){FLOW_QUERY_STACK, .request = 2}, &answer);
    for (struct flow_request_row row; flow_take_request_row(&page.rows, &row);)
        buffer_printf(&script.heard, "%.*s %ju;", BYTES_ARGS(row.method),
                      (uintmax_t)(row.age / SECOND));
    EXPECT(buffer_text(&script.heard), "middle 1;top 2;bottom 1;");
    flow_answer_free(&answer);
}

static void draining_an_application_ends_its_requests_and_purging_erases_the_rest(void **state)
{
    join("A");
    join_as("", (struct flow_greeting){.application = BYTES("app2")});
    for (uint64_t member = 1; member <= 2; member++) {
        set(member, "A/a", "k", "v");
        keyed(member, "A/a.one", FLOW_WANTS_ANSWER, 0);
        keyed(member, "A/a.two", FLOW_WANTS_ANSWER, 0);
    }
    remind("B/b.m", "r", HOUR, 0);
    EXPECT(SEND(1, NULL, FLOW_CLEAR, FLOW_WANTS_ANSWER, .name = BYTES("app")),
           "1 hears one: killed; 1 hears two: killed; 1 hears ok +0 -1; 1 preempts #1");
    finish(1, "");
    EXPECT(ASK(FLOW_QUERY_SCAN), "1: k=v");
    EXPECT(SEND(1, NULL, FLOW_CLEAR, FLOW_ALL, .name = BYTES("app2")), "1 hears denied");
    SEND(0, NULL, FLOW_CLEAR, FLOW_ALL, .name = BYTES("app"));
    EXPECT(pending(), "#3 parked; #4 repeat for #3");
    assert_int_equal(stats().state_keys, 1);
    assert_int_equal(stats().reminders, 0);
    EXPECT(keyed(1, "A/a.again", 0, 0), "1 runs #5 A/a.again");
    assert_int_equal(script.invoked[5].flags, FLOW_FRESH);
}

static void prefetching_takes_any_record_and_changes_nothing(void **state)
{
    join("A");
    join_as("", (struct flow_greeting){.application = BYTES("app2")});
    struct buffer writes = {0}, good = {0};
    flow_put_change(&writes, &(struct flow_change){FLOW_SET, BYTES("k"), BYTES("v")});
    struct flow_record update = {.type = FLOW_UPDATE, .message.body = buffer_bytes(&writes)};
    for (uint32_t id = 0; id < TABLE_PREFETCH_ENTRIES_MIN; id++) {
        update.target = (struct flow_target){FLOW_ACTOR, BYTES("A"), bytes_of(&id, sizeof id)};
        rig_send(&script.rig, 1, &update);
        good.size = 0;
        flow_put_record(&good, &update);
    }
    const struct flow_stats before = stats();
    assert_int_equal(before.actors, TABLE_PREFETCH_ENTRIES_MIN);

    /* From the leader, its owner, a member without that type, and one that never joined. */
    for (size_t size = 0; size <= good.size; size++) {
        const struct bytes body = bytes_of(bytes_duplicate(bytes_of(good.data, size)), size);
        struct record records[FLOW_PREFETCH_RECORDS_MAX];
        for (size_t i = 0; i < COUNT_OF(records); i++)
            records[i] = (struct record){.kind = RECORD_DATA, .member = i % 4, .body = body};
        flow_prefetch(script.rig.original.flow, records, COUNT_OF(records));
        free((void *)body.data);
    }
    const struct flow_stats after = stats();
    assert_memory_equal(&before, &after, sizeof before);
    EXPECT(call(1, "A/a.m"), "1 runs #1 A/a.m");
    buffer_free(&writes);
    buffer_free(&good);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(a16_deactivation_forgets_an_idle_actor),
        SCRIPT(deactivation_holds_the_lock_and_is_not_retried),
        SCRIPT(a16_failed_activations_and_departed_hosts_leave_nothing),
        SCRIPT(deletion_waits_its_turn_and_erases_state),
        SCRIPT(a11_a_drain_is_not_stuck_behind_a_reentrant_call_that_outlived_its_caller),
        SCRIPT(a11_a_draining_host_finishes_its_methods_and_its_actors_move),
        SCRIPT(a11_the_last_host_still_runs_what_its_methods_wait_for),
        SCRIPT(state_is_an_ordered_map_with_atomic_updates),
        SCRIPT(a_member_that_disagrees_about_the_store_is_refused),
        SCRIPT(writing_to_the_log_chooses_it_as_the_store),
        SCRIPT(a2_a_redis_host_gets_the_roster_before_what_follows_an_eviction),
        SCRIPT(reminders_are_listed_replaced_and_cancelled),
        SCRIPT(a13_a_reminder_fires_once_through_crashes_and_downtime),
        SCRIPT(a14_a_periodic_reminder_has_one_firing_at_a_time_and_no_catching_up),
        SCRIPT(a14_the_schedule_survives_jumps_of_the_wall_clock),
        SCRIPT(a_repeated_key_gets_the_first_result_for_a_day),
        SCRIPT(g4_a_nested_repeat_holds_its_callers_retry_back),
        SCRIPT(a_key_is_free_again_if_nothing_ran_and_nobody_was_promised),
        SCRIPT(a8_credits_throttle_and_running_methods_have_a_reserve),
        SCRIPT(full_tables_refuse_more_and_lose_nothing),
        SCRIPT(malformed_input_is_refused),
        SCRIPT(a9_a_deadlock_is_named_once_and_a_kill_ends_it),
        SCRIPT(a9_a_killed_call_is_answered_at_once_but_keeps_its_lock_until_it_stops),
        SCRIPT(a_stack_lists_the_request_its_callers_and_its_calls),
        SCRIPT(draining_an_application_ends_its_requests_and_purging_erases_the_rest),
        SCRIPT(prefetching_takes_any_record_and_changes_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

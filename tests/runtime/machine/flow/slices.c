/* Work that is too much for one record: drains, purges, backlogs and mass firings. */
#include <stdio.h>

#include "tests/runtime/machine/flow/script.h"

enum { SLICE = 4, MANY = 40 };

static void reopen(uint32_t version)
{
    struct flow_limits limits = flow_default_limits;
    limits.slice = SLICE;
    limits.firings = 2;
    script_reopen((struct rig){.limits = limits, .version = version});
    join("");
}

static const char *nth(const char *type, int number)
{
    static char target[32];
    (void)snprintf(target, sizeof target, "%s/%d.m", type, number);
    return target;
}

static void write_state(const char *target)
{
    struct buffer changes = {0};
    flow_put_change(&changes, &(struct flow_change){FLOW_SET, BYTES("k"), BYTES("v")});
    SEND(1, NULL, FLOW_UPDATE, .target = target_of(target), .message.body = buffer_bytes(&changes));
    buffer_free(&changes);
}

static void remind(const char *target, const char *id, uint64_t delay)
{
    SEND(1, target, FLOW_REMIND, FLOW_RELATIVE, .key = bytes_of_text(id), .due = delay);
}

/* A record with no ticks after it. Returns what it delivered. */
static const char *send_alone(uint64_t member, struct flow_record record)
{
    script.heard.size = 0;
    rig_send(&script.rig, member, &record);
    return buffer_text(&script.heard);
}

static struct flow_record clear(uint64_t flags)
{
    return (struct flow_record){FLOW_CLEAR, FLOW_WANTS_ANSWER | flags, .name = BYTES("app")};
}

static struct flow_record request(const char *target)
{
    return (struct flow_record){FLOW_REQUEST, .target = target_of(target), .name = BYTES("m")};
}

static uint64_t things_left(void)
{
    const struct flow_stats now = stats();
    return now.requests + now.state_keys + now.reminders +
           script.rig.original.runtime->topics->subscriptions.count;
}

/* Checks that each tick removes a bounded amount, and that a snapshot at any point is enough. */
static const char *tick_to_the_end(void)
{
    script.heard.size = 0;
    for (uint64_t before = things_left(); rig_tick(&script.rig); before = things_left()) {
        assert_in_range(before - things_left(), 0, 2 * SLICE);
        rig_save_begin(&script.rig);
        rig_save_step(&script.rig, SIZE_MAX);
        rig_compare(&script.rig);
    }
    return buffer_text(&script.heard);
}

static void a_purge_goes_in_slices_and_is_answered_at_its_end(void **state)
{
    reopen(CLUSTER_VERSION_2);
    for (int i = 0; i < MANY; i++) {
        tell(1, i % 2 ? nth("A", i) : "A/busy.m");
        write_state(nth("B", i));
        remind("C/c.m", nth("", i), 60 * SECOND);
    }
    EXPECT(send_alone(1, clear(FLOW_ALL)), "");
    assert_in_range(stats().kills, 1, SLICE);
    EXPECT(send_alone(1, request("A/late")), "1 hears m: killed");
    EXPECT(tick_to_the_end(), "1 hears ok +0 -40");
    assert_int_equal(things_left() + stats().actors, 0);
    EXPECT(tell(1, "A/after.m"), "");
    EXPECT(pending(), "#41 parked");
}

static void a_purge_spares_other_applications_and_fires_nothing(void **state)
{
    reopen(CLUSTER_VERSION_2);
    join_as("A", (struct flow_greeting){.application = BYTES("other")});
    for (int i = 0; i < MANY; i++)
        remind(nth("A", i), "r", SECOND);
    send_alone(1, clear(FLOW_ALL));
    script.rig.now.steady += SECOND;
    EXPECT(send_alone(2, request("A/a")), "2 runs #1 A/a.m");
    EXPECT(tick_to_the_end(), "1 hears ok");
    assert_int_equal(stats().firings + stats().reminders, 0);
}

static void nothing_that_a_drain_will_kill_starts_meanwhile(void **state)
{
    reopen(CLUSTER_VERSION_2);
    join("A");
    for (int i = 0; i < MANY; i++)
        tell(1, "B/b.m");
    EXPECT(call(1, "A/a.m"), "2 runs #41 A/a.m");
    tell(1, "A/a.doomed");
    send_alone(1, clear(0));
    send_alone(1, request("A/a"));
    EXPECT(send_alone(2, (struct flow_record){FLOW_RETURN, .ticket = ticket(41)}),
           "1 hears m: killed");
    EXPECT(tick_to_the_end(), "1 hears ok +0 -42; 2 runs #43 A/a.m");
}

static void a_purge_that_is_asked_for_twice_answers_both(void **state)
{
    reopen(CLUSTER_VERSION_2);
    join("");
    for (int i = 0; i < MANY; i++)
        tell(1, nth("A", i));
    send_alone(1, clear(0));
    send_alone(2, clear(FLOW_ALL));
    EXPECT(tick_to_the_end(), "1 hears ok +0 -40; 2 hears ok +0 -40");
}

static void version_1_purges_in_one_record(void **state)
{
    reopen(CLUSTER_VERSION_1);
    for (int i = 0; i < MANY; i++) {
        tell(1, nth("A", i));
        write_state(nth("B", i));
    }
    EXPECT(send_alone(1, clear(FLOW_ALL)), "1 hears ok +0 -40");
    assert_int_equal(stats().state_keys, 0);
}

static void a_backlog_is_woken_in_slices(void **state)
{
    reopen(CLUSTER_VERSION_2);
    for (int i = 0; i < MANY; i++)
        tell(1, nth("A", i));
    struct buffer offers = {0};
    flow_put_offer(&offers, FLOW_ACTOR, BYTES("A"));
    send_alone(1, (struct flow_record){FLOW_OFFER, .message.body = buffer_bytes(&offers)});
    buffer_free(&offers);
    assert_int_equal(stats().parked, MANY);
    assert_true(rig_tick(&script.rig));
    assert_int_equal(stats().running, SLICE);
    tick_to_the_end();
    assert_int_equal(stats().running, MANY);
}

static void reminders_wait_to_fire_while_their_type_has_many_firings_to_start(void **state)
{
    reopen(CLUSTER_VERSION_2);
    join_as("A B", (struct flow_greeting){.window.requests = 1});
    for (int i = 0; i < 6; i++)
        remind(nth("A", i), "r", SECOND);
    EXPECT(pass(SECOND), "2 runs #1 A/0.m");
    assert_int_equal(stats().reminders, 3);
    remind("B/b.m", "r", SECOND);
    pass(SECOND);
    assert_int_equal(stats().firings, 4);
    EXPECT(finish(1, ""), "2 runs #2 A/1.m");
    assert_int_equal(stats().reminders, 2);

    /* One that is cancelled just as its turn has come passes that on. */
    send_alone(2, (struct flow_record){FLOW_RETURN, .ticket = ticket(2)});
    SEND(1, "A/4", FLOW_UNREMIND, FLOW_ALL);
    assert_int_equal(stats().reminders, 0);
    assert_int_equal(stats().firings, 6);
}

static void stuck_firings_do_not_hold_back_their_type(void **state)
{
    reopen(CLUSTER_VERSION_2);
    for (int i = 0; i < MANY; i++) {
        remind(nth("A", i), "r", SECOND);
        remind("A/0.m", nth("", i), SECOND);
    }
    pass(SECOND);
    assert_int_equal(stats().firings, 3); /* One is queued. */
    join("A");                            /* Its methods never return. */
    assert_int_equal(stats().firings, 2 * MANY);
    remind("A/sound.m", "r", SECOND);
    EXPECT(pass(SECOND), "2 runs #81 A/sound.m");
}

static void stuck_firings_have_a_bound_too(void **state)
{
    reopen(CLUSTER_VERSION_2);
    join("A");
    for (int i = 0; i < 130; i++)
        remind("A/0.m", nth("", i), SECOND);
    pass(SECOND);
    assert_int_equal(stats().firings, 128);
    finish(1, "");
    assert_int_equal(stats().firings, 129);
}

static void many_reminders_are_cancelled_at_once_and_freed_in_slices(void **state)
{
    reopen(CLUSTER_VERSION_2);
    const struct budget *memory = &script.rig.original.runtime->machine.memory;
    const uint64_t empty = memory->used;
    struct flow_record set = {FLOW_REMIND, FLOW_RELATIVE, .target = target_of("A/a"),
                              .name = BYTES("m")};
    for (int round = 0; round < 2; round++) {
        for (int i = 0; i < MANY; i++) {
            set.key = bytes_of_text(nth("", i));
            set.due = i < MANY - 2 ? 60 * SECOND : SECOND;
            send_alone(1, set);
        }
        EXPECT(send_alone(1, (struct flow_record){FLOW_UNREMIND, FLOW_WANTS_ANSWER | FLOW_ALL,
                                                  .target = set.target}),
               "1 hears ok +0 -40");
    }
    assert_in_range(stats().reminders, MANY + 1, 2 * MANY);
    set.due = 2 * SECOND;
    set.flags |= FLOW_WANTS_ANSWER;
    EXPECT(send_alone(1, set), "1 hears ok +1 -0");
    script.rig.now.steady += SECOND;
    tick_to_the_end();
    assert_int_equal(stats().firings, 0);
    assert_int_equal(stats().reminders, 1);
    SEND(1, "A/a", FLOW_UNREMIND, FLOW_ALL);
    assert_int_equal(memory->used, empty);
}

static void a_purge_takes_subscriptions_in_slices(void **state)
{
    reopen(CLUSTER_VERSION_2);
    join_as("", (struct flow_greeting){.application = BYTES("other")});
    struct buffer encoded = {0};
    for (int i = 0; i < 2 * MANY; i++) {
        const struct topic_subscription terms = {target_of(nth("A", i)), BYTES("s"), BYTES("t"),
                                                 .method = BYTES("m")};
        encoded.size = 0;
        topics_put_head(&encoded, &(struct topics_record){TOPICS_SUBSCRIBE, .subscription = terms});
        rig_send_bytes(&script.rig, 1 + i % 2, buffer_bytes(&encoded));
    }
    buffer_free(&encoded);
    EXPECT(send_alone(1, clear(FLOW_ALL)), "");
    EXPECT(tick_to_the_end(), "1 hears ok");
    assert_int_equal(things_left(), MANY);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(a_purge_goes_in_slices_and_is_answered_at_its_end),
        SCRIPT(a_purge_spares_other_applications_and_fires_nothing),
        SCRIPT(nothing_that_a_drain_will_kill_starts_meanwhile),
        SCRIPT(a_purge_that_is_asked_for_twice_answers_both),
        SCRIPT(version_1_purges_in_one_record),
        SCRIPT(a_backlog_is_woken_in_slices),
        SCRIPT(reminders_wait_to_fire_while_their_type_has_many_firings_to_start),
        SCRIPT(stuck_firings_do_not_hold_back_their_type),
        SCRIPT(stuck_firings_have_a_bound_too),
        SCRIPT(many_reminders_are_cancelled_at_once_and_freed_in_slices),
        SCRIPT(a_purge_takes_subscriptions_in_slices),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

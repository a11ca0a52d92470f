/* Snapshots saved in slices under load, and the flow at scale. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/random.h"
#include "runtime/machine/flow/snapshot.h"
#include "tests/runtime/machine/flow/chaos.h"
#include "tests/runtime/machine/flow/script.h"

/* KEEL_SEEDS asks for a longer run. */
static void a_snapshot_saved_under_load_restores_a_replica_that_acts_alike(void **state)
{
    const char *wanted = getenv("KEEL_SEEDS");
    const uint64_t seeds = wanted ? strtoull(wanted, NULL, 10) : 60;
    struct chaos_report total = {0};
    for (uint64_t seed = 1; seed <= seeds; seed++) {
        struct random random = {seed};
        struct buffer choices = {0};
        while (choices.size < 24 * KIB)
            put_u64(&choices, random_next(&random));
        const struct chaos_report report = chaos_run(buffer_bytes(&choices));
        buffer_free(&choices);
        total.twins += report.twins;
#define ADD(name) total.stats.name += report.stats.name;
        FLOW_COUNTERS(ADD)
    }
    assert_true(total.twins > 5 * seeds);
    total.stats.events = 1; /* Only the topics make those. */
#define WAS_REACHED(name) assert_true(total.stats.name > 0);
    FLOW_COUNTERS(WAS_REACHED)
}

static void a_later_or_contradictory_snapshot_is_refused(void **state)
{
    struct runtime_machine *runtime = runtime_machine_open(NULL, NULL);
    struct error error;
    const uint8_t later[] = {SECTION_HEAD, 1, FLOW_SNAPSHOT_VERSION + 1};
    assert_int_equal(rig_load(runtime, bytes_of(later, sizeof later), &error), -ENOTSUP);
    assert_non_null(strstr(error.message, "version 3"));

    join("A");
    call(1, "A/a.holder");
    call(1, "A/a.queued");
    pass(0);
    struct buffer items = {0};
    for (struct reader in = reader_of(buffer_bytes(&script.rig.items)); in.rest.size;) {
        const uint64_t section = take_varint(&in);
        const struct bytes item = take_blob(&in);
        if (memmem(item.data, item.size, "holder", strlen("holder")))
            continue;
        put_varint(&items, section);
        put_blob(&items, item);
    }
    assert_int_equal(rig_load(runtime, buffer_bytes(&items), &error), -EBADMSG);
    buffer_free(&items);
    runtime_machine_close(runtime);
}

/* ---- At scale. These count work; they do not time it. ---- */

enum { MANY = 20000, SLICE_MAX = 1024 };

struct name {
    char text[16];
};

static struct bytes name_of(struct name *name, unsigned number)
{
    return bytes_of(name->text, (size_t)snprintf(name->text, sizeof name->text, "%08u", number));
}

static void send_many(enum flow_record_type type, const char *actor_type)
{
    for (unsigned i = 0; i < MANY; i++) {
        struct name id;
        const struct flow_record record = {
            type, .target = {FLOW_ACTOR, bytes_of_text(actor_type), name_of(&id, i)}};
        rig_send(&script.rig, 1, &record);
    }
}

/* Ticks until nothing is due, and checks that no record did more than a slice. */
static void expect_slices(uint64_t dispatches_before)
{
    do {
        assert_in_range(stats().dispatches - dispatches_before, 0, SLICE_MAX);
        dispatches_before = stats().dispatches;
    } while (rig_tick(&script.rig));
}

static void reconciliation_goes_in_slices_and_bystanders_go_first(void **state)
{
    join("");
    join("A");
    send_many(FLOW_REQUEST, "A");
    join("A B");
    rig_depart(&script.rig, 2);
    assert_in_range(stats().running, 1, SLICE_MAX);

    script.heard.size = 0;
    rig_send(&script.rig, 1, &(struct flow_record){FLOW_REQUEST, .target = target_of("B/b")});
    EXPECT(buffer_text(&script.heard), "3 runs #20001 B/b");
    expect_slices(stats().dispatches);
    assert_int_equal(stats().running, MANY + 1);
    assert_int_equal(stats().retries, MANY);
}

static void reminders_that_fall_due_together_fire_in_slices(void **state)
{
    join("A");
    send_many(FLOW_REMIND, "A");
    expect_slices(stats().dispatches);
    assert_int_equal(stats().firings, MANY);
}

static void a8_a_stack_may_be_very_deep_and_then_fails_clearly(void **state)
{
    join_as("A", (struct flow_greeting){.policy = FLOW_POLICY_PREEMPT});
    for (unsigned depth = 0; depth <= FLOW_DEPTH_MAX; depth++) {
        script.heard.size = 0;
        rig_send(&script.rig, 1,
                 &(struct flow_record){FLOW_REQUEST, FLOW_WANTS_ANSWER, target_of("A/a"),
                                       BYTES("m"), .ticket = {depth, 1}});
    }
    EXPECT(buffer_text(&script.heard), "1 hears m: too-deep");
    rig_depart(&script.rig, 1);
    rig_pass(&script.rig, 0);
    assert_int_equal(stats().requests + stats().actors, 0);
}

static void change_state(enum flow_change_type type, unsigned first, unsigned count, unsigned end)
{
    struct buffer changes = {0};
    for (unsigned i = first; i < first + count; i++) {
        struct name key, value;
        flow_put_change(&changes,
                        &(struct flow_change){type, name_of(&key, i), name_of(&value, end)});
    }
    rig_send(&script.rig, 1,
             &(struct flow_record){FLOW_UPDATE, .target = target_of("A/a"),
                                   .message.body = buffer_bytes(&changes)});
    buffer_free(&changes);
}

static void a_big_actor_is_saved_in_slices_while_it_is_cut_and_rewritten(void **state)
{
    join("");
    change_state(FLOW_SET, 0, MANY, 0);
    rig_save_begin(&script.rig);
    for (unsigned round = 0; script.rig.saving; round++) {
        const size_t before = script.rig.items.size;
        if (round == 3)
            change_state(FLOW_REMOVE_RANGE, MANY / 10, 1, MANY / 2);
        if (round == 9)
            change_state(FLOW_REMOVE_RANGE, 0, 1, MANY);
        change_state(FLOW_SET, (round * 7919) % MANY, 5, round);
        rig_save_step(&script.rig, 8 * KIB);
        assert_in_range(script.rig.items.size - before, 0, 24 * KIB);
    }
    rig_compare(&script.rig);

    struct runtime_machine *runtime = runtime_machine_open(NULL, NULL);
    assert_int_equal(rig_load(runtime, buffer_bytes(&script.rig.items), NULL), 0);
    assert_int_equal(flow_stats(runtime->flow).state_keys, MANY);
    runtime_machine_close(runtime);
}

static void a16_short_lived_actors_leave_no_trace_in_the_snapshot(void **state)
{
    join("A");
    pass(0);
    const size_t empty = script.rig.items.size;
    for (unsigned i = 0; i < MANY; i++) {
        struct name id;
        struct flow_record record = {FLOW_REQUEST,
                                     .target = {FLOW_ACTOR, BYTES("A"), name_of(&id, i)}};
        for (uint64_t request = 2 * i + 1; request <= 2 * i + 2; request++) {
            rig_send(&script.rig, 1, &record);
            rig_send(&script.rig, 1, &(struct flow_record){FLOW_RETURN, .ticket = {request, 1}});
            record.type = FLOW_DEACTIVATE;
        }
    }
    assert_int_equal(stats().deactivations, MANY);
    assert_int_equal(stats().actors + stats().requests, 0);
    pass(0);
    assert_in_range(script.rig.items.size, empty, empty + 8); /* Three counters have grown. */
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(a_snapshot_saved_under_load_restores_a_replica_that_acts_alike),
        SCRIPT(a_later_or_contradictory_snapshot_is_refused),
        SCRIPT(reconciliation_goes_in_slices_and_bystanders_go_first),
        SCRIPT(reminders_that_fall_due_together_fire_in_slices),
        SCRIPT(a8_a_stack_may_be_very_deep_and_then_fails_clearly),
        SCRIPT(a_big_actor_is_saved_in_slices_while_it_is_cut_and_rewritten),
        SCRIPT(a16_short_lived_actors_leave_no_trace_in_the_snapshot),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

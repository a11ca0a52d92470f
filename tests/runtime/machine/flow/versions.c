/* What the flow and the topics do so that every build applies a log alike. */
#include "tests/runtime/machine/flow/script.h"

#include "runtime/machine/machine.h"

static struct machine *machine(void)
{
    return &script.rig.original.runtime->machine;
}

static void join_that_release_1_refused_stays_refused(void **state)
{
    script_reopen((struct rig){.version = CLUSTER_VERSION_1});
    EXPECT(join_as("A", (struct flow_greeting){.version = CLUSTER_VERSION_2}), "refused");
    join("A");
    EXPECT(tell(1, "A/a.m"), "1 runs #1 A/a.m");

    script.rig.version = CLUSTER_VERSION_2;
    EXPECT(join_as("B", (struct flow_greeting){.version = CLUSTER_VERSION_2}), "");
    EXPECT(tell(1, "B/b.m"), "2 runs #2 B/b.m");
}

/* Else release 1 could not read a checkpoint, or its sidecars a listing. */
static void snapshots_and_listings_have_greetings_that_release_1_reads(void **state)
{
    script_reopen((struct rig){.version = CLUSTER_VERSION_1});
    join("A");
    rig_save_begin(&script.rig);
    while (script.rig.saving)
        rig_save_step(&script.rig, MIB);
    assert_non_null(memmem(script.rig.items.data, script.rig.items.size, "Flow\x01", 5));

    struct buffer rows = {0};
    flow_put_member_row(&rows, &(struct flow_member_row){.greeting.version = CLUSTER_VERSION_2});
    assert_non_null(memmem(rows.data, rows.size, "Flow\x01", 5));
    buffer_free(&rows);
}

static void limits_of_version_1_keep_their_numbers_and_values(void **state)
{
    static const uint64_t of_flow[] = {256 * KIB,          4 * MIB, 16 * MIB, 16 * MIB,
                                       UINT64_C(32) * GIB, 64 * KIB};
    static const uint64_t of_topics[] = {16 * KIB,  128 * KIB, 256 * KIB, 256 * MIB,
                                         128 * KIB, 64 * KIB,  512 * KIB};
    struct runtime_machine *runtime = runtime_machine_open(NULL, NULL);
    struct machine *both = &runtime->machine;
    for (unsigned i = 0; i < COUNT_OF(of_flow); i++)
        assert_int_equal(*both->ops->limit(both, 16 + i), of_flow[i]);
    for (unsigned i = 0; i < COUNT_OF(of_topics); i++)
        assert_int_equal(*both->ops->limit(both, 40 + i), of_topics[i]);
    assert_null(both->ops->limit(both, MACHINE_LIMITS_END - 1));

    const uint8_t known[] = {FLOW_REQUEST, FLOW_FORBIDDEN, TOPICS_CREATE, TOPICS_APPEND};
    const uint8_t unknown[] = {0, FLOW_FORBIDDEN - 1, FLOW_TOPICS_LAST, UINT8_MAX};
    for (size_t i = 0; i < COUNT_OF(known); i++) {
        assert_true(machine_knows(both, bytes_of(&known[i], 1)));
        assert_false(machine_knows(both, bytes_of(&unknown[i], 1)));
    }
    runtime_machine_close(runtime);
}

static uint64_t digest_after_write(uint64_t state_bytes, const char *value)
{
    struct flow_limits limits = flow_default_limits;
    limits.state_bytes = state_bytes;
    script_reopen((struct rig){.limits = limits});
    join("A");
    struct buffer changes = {0};
    flow_put_change(
        &changes,
        &(struct flow_change){.type = FLOW_SET, .key = BYTES("k"), .value = bytes_of_text(value)});
    rig_send(&script.rig, 1,
             &(struct flow_record){.type = FLOW_UPDATE,
                                   .target = target_of("A/a"),
                                   .message.body = buffer_bytes(&changes)});
    buffer_free(&changes);
    pass(SECOND);
    tell(1, "A/a.m");
    return machine()->digest;
}

static void digest_shows_writes_and_refusals(void **state)
{
    const uint64_t digest = digest_after_write(MIB, "short");
    assert_int_equal(digest_after_write(2 * MIB, "short"), digest);
    assert_int_not_equal(digest_after_write(MIB, "a longer one"), digest);
    assert_int_not_equal(digest_after_write(MIB, "shirt"), digest);
    assert_int_not_equal(digest_after_write(1, "short"), digest);
}

static void a_key_that_release_1_refused_stays_refused(void **state)
{
    static const uint8_t key[FLOW_KEY_BYTES_MAX + 1]; /* Its first byte says that it has no map. */
    struct buffer changes = {0};
    flow_put_change(&changes,
                    &(struct flow_change){.type = FLOW_SET, .key = bytes_of(key, sizeof key)});
    const struct flow_record update = {
        .type = FLOW_UPDATE, .target = target_of("A/a"), .message.body = buffer_bytes(&changes)};
    script_reopen((struct rig){.version = CLUSTER_VERSION_1});
    join("A");
    rig_send(&script.rig, 1, &update);
    assert_int_equal(flow_last_result(script.rig.original.flow).outcome, FLOW_INVALID);
    assert_int_equal(stats().state_keys, 0);

    script.rig.version = CLUSTER_VERSION_2;
    rig_send(&script.rig, 1, &update);
    assert_int_equal(stats().state_keys, 1);
    buffer_free(&changes);
}

/* `keel publish` is such a member, and the leader puts this in place of its event. */
static void a_member_without_an_application_hears_that_disks_are_full(void **state)
{
    struct buffer greeting = {0};
    flow_put_greeting(&greeting, &(struct flow_greeting){.version = CLUSTER_VERSION_1});
    const uint64_t member = rig_join(&script.rig, buffer_bytes(&greeting));
    buffer_free(&greeting);
    EXPECT(SEND(member, "A/a", FLOW_UPDATE, .flags = FLOW_UNSTORED), "1 hears no-space");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(join_that_release_1_refused_stays_refused),
        SCRIPT(snapshots_and_listings_have_greetings_that_release_1_reads),
        cmocka_unit_test(limits_of_version_1_keep_their_numbers_and_values),
        SCRIPT(digest_shows_writes_and_refusals),
        SCRIPT(a_member_without_an_application_hears_that_disks_are_full),
        SCRIPT(a_key_that_release_1_refused_stays_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The classic group protocol, step by step and on simulated time. */
#include "tests/unit.h"

#include "runtime/node/kafka/coordinator.h"
#include "tests/runtime/node/kafka/caller.h"

#define G BYTES("g")
#define SESSION (10 * SECOND)
#define REBALANCE (30 * SECOND)

struct player {
    struct caller *caller;
    struct bytes id, instance, protocol;
    int32_t generation;
    const struct kafka_join_group_response *joined;
};

static struct venue venue;
static struct player a, b, c;

static void ask_join(struct player *player)
{
    struct kafka_protocol protocol = {player->protocol, BYTES("about")};
    const struct kafka_join_group_request request = {G,
                                                     SESSION / MILLISECOND,
                                                     REBALANCE / MILLISECOND,
                                                     player->id,
                                                     player->instance,
                                                     BYTES("consumer"),
                                                     {&protocol, 1}};
    caller_ask(player->caller, KAFKA_JOIN_GROUP, 9, &request);
    world_run(venue.site.world, 10 * MILLISECOND);
}

static int take_join(struct player *player)
{
    player->joined = caller_take(player->caller);
    player->id = player->joined->member;
    player->generation = player->joined->generation;
    return player->joined->error;
}

/* The group's leader gives every member its own id as its assignment. */
static void ask_sync(struct player *player)
{
    struct kafka_assignment assignments[CALLERS];
    const KAFKA_ARRAY(joined_member) members = player->joined->members;
    for (size_t i = 0; i < members.count; i++)
        assignments[i] = (struct kafka_assignment){members.at[i].member, members.at[i].member};
    const struct kafka_sync_group_request request = {G, player->generation, player->id,
                                                     player->instance,
                                                     .assignments = {assignments, members.count}};
    caller_ask(player->caller, KAFKA_SYNC_GROUP, 5, &request);
}

static int take_sync(struct player *player)
{
    const struct kafka_sync_group_response *response = caller_take(player->caller);
    assert_true(response->error || bytes_equal(response->assignment, player->id));
    return response->error;
}

static int beat(struct player *player)
{
    const struct kafka_heartbeat_request request = {G, player->generation, player->id,
                                                    player->instance};
    return ((struct kafka_heartbeat_response *)caller_call(player->caller, KAFKA_HEARTBEAT,
                                                           &request))
        ->error;
}

static int commit(struct player *player)
{
    struct kafka_commit_partition partition = {0, .offset = 1};
    struct kafka_commit_topic topic = {BYTES("t"), {&partition, 1}};
    const struct kafka_offset_commit_request request = {G, player->generation, player->id,
                                                        .topics = {&topic, 1}};
    const struct kafka_offset_commit_response *response =
        caller_call(player->caller, KAFKA_OFFSET_COMMIT, &request);
    return response->topics.at[0].partitions.at[0].error;
}

static const struct kafka_described_group *describe(void)
{
    struct kafka_name name = {G};
    const struct kafka_describe_groups_response *response = caller_call(
        c.caller, KAFKA_DESCRIBE_GROUPS, &(struct kafka_describe_groups_request){{&name, 1}});
    return response->groups.at;
}

/* Leaves a, which leads, and b, which is static, in a stable group. */
static int set_up(void **state)
{
    venue_open(&venue);
    struct player *players[] = {&a, &b, &c};
    for (size_t i = 0; i < CALLERS; i++)
        *players[i] =
            (struct player){&venue.callers[i], .protocol = BYTES("range"), .generation = -1};
    b.instance = BYTES("b");
    ask_join(&a);
    assert_int_equal(take_join(&a), KAFKA_OK);
    ask_join(&b);
    assert_int_equal(beat(&a), KAFKA_REBALANCE_IN_PROGRESS);
    ask_join(&a);
    assert_true(take_join(&a) == KAFKA_OK && take_join(&b) == KAFKA_OK);
    assert_true(a.joined->members.count == 2 && b.joined->members.count == 0);
    ask_sync(&b);
    assert_null(caller_wait(b.caller, SECOND));
    assert_int_equal(commit(&a), KAFKA_REBALANCE_IN_PROGRESS);
    ask_sync(&a);
    assert_true(take_sync(&a) == KAFKA_OK && take_sync(&b) == KAFKA_OK);
    return 0;
}

static int tear_down(void **state)
{
    venue_close(&venue);
    return 0;
}

static void test_N6_a_silent_member_is_dropped_and_may_not_commit(void **state)
{
    world_run(venue.site.world, SESSION * 3 / 4);
    assert_int_equal(beat(&a), KAFKA_OK);
    world_run(venue.site.world, SESSION / 2);
    assert_int_equal(beat(&a), KAFKA_REBALANCE_IN_PROGRESS);
    assert_int_equal(commit(&a), KAFKA_OK);
    assert_int_equal(commit(&b), KAFKA_UNKNOWN_MEMBER_ID);
    struct player stale = a;
    ask_join(&a);
    assert_true(take_join(&a) == KAFKA_OK && a.joined->members.count == 1);
    assert_int_equal(commit(&stale), KAFKA_ILLEGAL_GENERATION);
}

static void test_a_member_that_beats_but_never_joins_holds_nobody_up_for_ever(void **state)
{
    ask_join(&b);
    for (uint64_t waited = 0; waited < REBALANCE - SESSION / 2; waited += SESSION / 2) {
        assert_null(caller_wait(b.caller, SESSION / 2));
        assert_int_equal(beat(&a), KAFKA_REBALANCE_IN_PROGRESS);
    }
    assert_true(take_join(&b) == KAFKA_OK && bytes_equal(b.joined->leader, b.id));
    assert_int_equal(beat(&a), KAFKA_UNKNOWN_MEMBER_ID);
}

static void test_a_leader_that_never_assigns_is_replaced(void **state)
{
    ask_join(&a);
    ask_join(&b);
    assert_true(take_join(&a) == KAFKA_OK && take_join(&b) == KAFKA_OK);
    ask_sync(&b);
    assert_int_equal(take_sync(&b), KAFKA_REBALANCE_IN_PROGRESS);
    assert_int_equal(describe()->members.count, 1);
}

static void test_a_static_member_is_fenced_by_its_successor(void **state)
{
    c.instance = b.instance;
    ask_join(&c);
    assert_int_equal(beat(&b), KAFKA_FENCED_INSTANCE_ID);
    ask_join(&a);
    assert_true(take_join(&a) == KAFKA_OK && a.joined->members.count == 2);
}

static void test_N3_a_newcomer_that_hangs_up_leaves_no_ghost(void **state)
{
    ask_join(&c);
    caller_reconnect(c.caller);
    ask_join(&a);
    ask_join(&b);
    assert_true(take_join(&a) == KAFKA_OK && a.joined->members.count == 2);
}

static void test_outsiders_do_not_disturb_a_group(void **state)
{
    assert_int_equal(commit(&c), KAFKA_UNKNOWN_MEMBER_ID);
    c.protocol = BYTES("other");
    ask_join(&c);
    assert_int_equal(take_join(&c), KAFKA_INCONSISTENT_GROUP_PROTOCOL);
    struct kafka_name name = {G};
    const struct kafka_delete_groups_response *deleted = caller_call(
        c.caller, KAFKA_DELETE_GROUPS, &(struct kafka_delete_groups_request){{&name, 1}});
    assert_int_equal(deleted->groups.at[0].error, KAFKA_NON_EMPTY_GROUP);
    assert_int_equal(beat(&a), KAFKA_OK);
}

static void test_a_group_outlives_its_coordinator_until_it_is_empty(void **state)
{
    site_trim(&venue.site);
    venue_restart(&venue);
    assert_true(beat(&a) == KAFKA_OK && commit(&b) == KAFKA_OK);
    ask_sync(&b);
    assert_int_equal(take_sync(&b), KAFKA_OK);
    assert_true(bytes_are(describe()->state, "Stable"));
    assert_true(bytes_are(describe()->members.at[1].metadata, "about"));

    struct kafka_leaving_member leaving[] = {{.member = a.id}, {.instance = b.instance}};
    caller_call(a.caller, KAFKA_LEAVE_GROUP,
                &(struct kafka_leave_group_request){G, .members = {leaving, 2}});
    assert_int_equal(commit(&c), KAFKA_OK);
    venue_restart(&venue);
    assert_true(bytes_are(describe()->state, "Empty"));
}

static void test_N7_a_full_coordinator_takes_no_assignments(void **state)
{
    ask_join(&a);
    ask_join(&b);
    assert_true(take_join(&a) == KAFKA_OK && take_join(&b) == KAFKA_OK);
    venue.server->coordinator->bytes += 256 * MIB;
    ask_sync(&a);
    const int error = take_sync(&a);
    venue.server->coordinator->bytes -= 256 * MIB;
    assert_int_equal(error, KAFKA_COORDINATOR_NOT_AVAILABLE);
    ask_sync(&a);
    assert_int_equal(take_sync(&a), KAFKA_OK);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(test_N6_a_silent_member_is_dropped_and_may_not_commit),
        TEST(test_a_member_that_beats_but_never_joins_holds_nobody_up_for_ever),
        TEST(test_a_leader_that_never_assigns_is_replaced),
        TEST(test_a_static_member_is_fenced_by_its_successor),
        TEST(test_N3_a_newcomer_that_hangs_up_leaves_no_ghost),
        TEST(test_outsiders_do_not_disturb_a_group),
        TEST(test_a_group_outlives_its_coordinator_until_it_is_empty),
        TEST(test_N7_a_full_coordinator_takes_no_assignments),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

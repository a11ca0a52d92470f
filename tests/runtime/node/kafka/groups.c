/* The classic group protocol, step by step and on simulated time. */
#include "tests/unit.h"

#include "runtime/node/kafka/coordinator.h"
#include "tests/runtime/node/kafka/caller.h"

#define G BYTES("g")
#define SESSION (10 * SECOND)
#define REBALANCE (30 * SECOND)

struct player {
    struct caller *caller;
    struct bytes id, instance, protocol, second_choice, about;
    int32_t generation;
    const struct kafka_join_group_response *joined;
};

static struct venue venue;
static struct player a, b, c;
static int join_version;

static void ask_join(struct player *player)
{
    struct kafka_protocol protocols[] = {{player->protocol, player->about},
                                         {player->second_choice, player->about}};
    const struct kafka_join_group_request request = {
        G,
        SESSION / MILLISECOND,
        REBALANCE / MILLISECOND,
        player->id,
        player->instance,
        BYTES("consumer"),
        {protocols, player->second_choice.size ? 2 : 1}};
    caller_ask(player->caller, KAFKA_JOIN_GROUP, join_version, &request);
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
    struct kafka_commit_partition partition = {0, .offset = 1, .leader_epoch = -1};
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
    const struct kafka_describe_groups_response *response =
        caller_call(c.caller, KAFKA_DESCRIBE_GROUPS,
                    &(struct kafka_describe_groups_request){.groups = {&name, 1}});
    return response->groups.at;
}

/* Leaves a, which leads, and b, which is static, in a stable group. */
static int set_up(void **state)
{
    venue_open(&venue);
    join_version = 9;
    struct player *players[] = {&a, &b, &c};
    for (size_t i = 0; i < CALLERS; i++)
        *players[i] = (struct player){&venue.callers[i], .protocol = BYTES("range"),
                                      .about = BYTES("about"), .generation = -1};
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
    b.about = BYTES("more");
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

static void test_a_static_member_that_restarts_fences_its_past_and_disturbs_nobody(void **state)
{
    c.instance = b.instance;
    ask_join(&c);
    assert_true(take_join(&c) == KAFKA_OK && c.generation == a.generation);
    assert_int_equal(beat(&b), KAFKA_FENCED_INSTANCE_ID);
    assert_int_equal(beat(&a), KAFKA_OK);
    ask_sync(&c);
    assert_true(
        bytes_equal(((struct kafka_sync_group_response *)caller_take(c.caller))->assignment, b.id));
    venue_restart(&venue);
    assert_true(beat(&c) == KAFKA_OK && beat(&b) == KAFKA_FENCED_INSTANCE_ID);
}

static void test_a_static_member_that_restarts_with_other_topics_gets_a_rebalance(void **state)
{
    c.instance = b.instance;
    c.about = BYTES("\0\0\0\0\0\1\0\1u");
    ask_join(&c);
    assert_int_equal(beat(&a), KAFKA_REBALANCE_IN_PROGRESS);
}

static void leave(struct player *player)
{
    struct kafka_leaving_member leaving = {.member = player->id};
    caller_call(player->caller, KAFKA_LEAVE_GROUP,
                &(struct kafka_leave_group_request){G, .members = {&leaving, 1}});
    player->id = (struct bytes){0};
}

static void test_a_static_leader_that_restarts_does_not_assign(void **state)
{
    leave(&a);
    ask_join(&b);
    assert_int_equal(take_join(&b), KAFKA_OK);
    ask_sync(&b);
    assert_int_equal(take_sync(&b), KAFKA_OK);
    const int32_t generation = b.generation;
    for (join_version = 8; join_version <= 9; join_version++) {
        b.id = (struct bytes){0};
        ask_join(&b);
        assert_true(take_join(&b) == KAFKA_OK && b.generation == generation);
        assert_int_equal(bytes_equal(b.joined->leader, b.id), join_version == 9);
        assert_int_equal(b.joined->skip_assignment, join_version == 9);
    }
}

static void test_a_static_member_that_misses_a_rebalance_keeps_its_place(void **state)
{
    ask_join(&a);
    for (uint64_t waited = 0; waited < REBALANCE - SESSION / 2; waited += SESSION / 2) {
        assert_null(caller_wait(a.caller, SESSION / 2));
        assert_int_equal(beat(&b), KAFKA_REBALANCE_IN_PROGRESS);
    }
    assert_true(take_join(&a) == KAFKA_OK && a.joined->members.count == 2);
    ask_sync(&a);
    assert_true(take_sync(&a) == KAFKA_OK && beat(&b) == KAFKA_ILLEGAL_GENERATION);
    ask_join(&b);
    assert_true(take_join(&b) == KAFKA_OK && b.generation == a.generation);
    ask_sync(&b);
    assert_true(take_sync(&b) == KAFKA_OK && beat(&a) == KAFKA_OK);
}

static void test_a_static_member_is_not_fenced_by_an_outdated_note(void **state)
{
    ask_join(&a);
    b.id = (struct bytes){0};
    ask_join(&b);
    assert_true(take_join(&a) == KAFKA_OK && take_join(&b) == KAFKA_OK);
    venue_restart(&venue);
    assert_int_equal(beat(&b), KAFKA_UNKNOWN_MEMBER_ID);
}

static void test_members_that_rejoin_after_a_failover_keep_their_generation(void **state)
{
    const int32_t generation = a.generation;
    site_trim(&venue.site);
    venue_restart(&venue);
    struct player *players[] = {&a, &b};
    for (size_t i = 0; i < COUNT_OF(players); i++) {
        ask_join(players[i]);
        assert_true(take_join(players[i]) == KAFKA_OK && players[i]->generation == generation);
        ask_sync(players[i]);
        assert_int_equal(take_sync(players[i]), KAFKA_OK);
    }
    ask_join(&a); /* Now the leader means it. */
    assert_int_equal(beat(&b), KAFKA_REBALANCE_IN_PROGRESS);
}

static void test_a_leader_that_assigns_otherwise_after_a_failover_gets_a_rebalance(void **state)
{
    site_trim(&venue.site);
    venue_restart(&venue);
    ask_join(&a);
    assert_int_equal(take_join(&a), KAFKA_OK);
    struct kafka_assignment other = {b.id, BYTES("other")};
    caller_ask(
        a.caller, KAFKA_SYNC_GROUP, 5,
        &(struct kafka_sync_group_request){G, a.generation, a.id, .assignments = {&other, 1}});
    assert_int_equal(take_sync(&a), KAFKA_REBALANCE_IN_PROGRESS);
}

static void test_a_new_group_waits_for_its_members_and_votes(void **state)
{
    leave(&a);
    leave(&b);
    venue.server->rebalance_delay = 3 * SECOND;
    a.second_choice = b.protocol = c.protocol = BYTES("sticky");
    b.second_choice = c.second_choice = a.protocol;
    struct player *players[] = {&a, &b, &c};
    for (size_t i = 0; i < COUNT_OF(players); i++) {
        ask_join(players[i]);
        assert_null(caller_wait(a.caller, 2 * SECOND));
    }
    const struct kafka_join_group_response *joined = caller_wait(a.caller, 2 * SECOND);
    assert_true(joined && joined->members.count == 3 && bytes_are(joined->protocol, "sticky"));
}

static void test_an_emptied_group_is_remembered_for_a_while(void **state)
{
    leave(&a);
    leave(&b);
    assert_true(bytes_are(describe()->state, "Empty"));
    world_run(venue.site.world, 610 * SECOND);
    caller_reconnect(c.caller);
    assert_true(bytes_are(describe()->state, "Dead"));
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

static void test_N7_a_full_coordinator_takes_only_what_adds_nothing(void **state)
{
    static const uint8_t larger[100];
    struct kafka_assignment more = {a.id, bytes_of(larger, sizeof larger)};
    struct player greedy = a;
    greedy.about = more.assignment;

    venue.server->coordinator->bytes += 256 * MIB;
    ask_join(&c);
    ask_join(&greedy);
    const int newcomer = take_join(&c), grown = take_join(&greedy);
    ask_join(&a);
    ask_join(&b);
    const bool rejoined = take_join(&a) == KAFKA_OK && take_join(&b) == KAFKA_OK;
    caller_ask(
        a.caller, KAFKA_SYNC_GROUP, 5,
        &(struct kafka_sync_group_request){G, a.generation, a.id, .assignments = {&more, 1}});
    const int assigned_more = take_sync(&a);
    ask_sync(&a);
    const int assigned_again = take_sync(&a);
    venue.server->coordinator->bytes -= 256 * MIB;

    assert_true(rejoined);
    assert_int_equal(newcomer, KAFKA_GROUP_MAX_SIZE_REACHED);
    assert_int_equal(grown, KAFKA_COORDINATOR_NOT_AVAILABLE);
    assert_int_equal(assigned_more, KAFKA_COORDINATOR_NOT_AVAILABLE);
    assert_int_equal(assigned_again, KAFKA_OK);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(test_N6_a_silent_member_is_dropped_and_may_not_commit),
        TEST(test_a_member_that_beats_but_never_joins_holds_nobody_up_for_ever),
        TEST(test_a_leader_that_never_assigns_is_replaced),
        TEST(test_a_static_member_that_restarts_fences_its_past_and_disturbs_nobody),
        TEST(test_a_static_member_that_restarts_with_other_topics_gets_a_rebalance),
        TEST(test_a_static_leader_that_restarts_does_not_assign),
        TEST(test_a_static_member_that_misses_a_rebalance_keeps_its_place),
        TEST(test_a_static_member_is_not_fenced_by_an_outdated_note),
        TEST(test_members_that_rejoin_after_a_failover_keep_their_generation),
        TEST(test_a_leader_that_assigns_otherwise_after_a_failover_gets_a_rebalance),
        TEST(test_a_new_group_waits_for_its_members_and_votes),
        TEST(test_an_emptied_group_is_remembered_for_a_while),
        TEST(test_N3_a_newcomer_that_hangs_up_leaves_no_ghost),
        TEST(test_outsiders_do_not_disturb_a_group),
        TEST(test_a_group_outlives_its_coordinator_until_it_is_empty),
        TEST(test_N7_a_full_coordinator_takes_only_what_adds_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Wall clocks that disagree or jump, and the steady time across changes of leader. */
#include <stdlib.h>

#include "tests/log/replica/cluster.h"

#define YEAR ((int64_t)(SECOND * 365 * 86400))

static const int64_t both_ways[] = {YEAR, -YEAR};

/* The last node never runs, so its clock stays right. */
static uint64_t true_time(struct cluster *cluster)
{
    return computer_wall(cluster->nodes[CLUSTER_NODES].computer);
}

static struct log_time write_one(struct cluster *cluster)
{
    const uint64_t position = cluster_write(cluster, 1, 10);
    struct record record;
    assert_true(replica_peek(cluster_await_leader(cluster)->replica, position, &record));
    return record.time;
}

static void assert_stamps(struct cluster *cluster, int64_t ahead)
{
    const int64_t error = (int64_t)(write_one(cluster).wall - true_time(cluster)) - ahead;
    assert_in_range(llabs(error), 0, 100 * MILLISECOND);
}

/* Raft's own records count too, so this looks at the whole log. */
static void assert_no_wrong_stamp(struct cluster *cluster)
{
    assert_stamps(cluster, 0);
    struct node *leader = cluster_await_leader(cluster);
    for (uint64_t position = 1; position <= leader->applied; position++) {
        struct record record;
        if (replica_peek(leader->replica, position, &record))
            assert_in_range(record.time.wall, true_time(cluster) - 600 * SECOND,
                            true_time(cluster));
    }
}

static bool is_wrong(const struct node *observer, const struct node *node)
{
    return node_status(observer).nodes[node->id - 1].clock_wrong;
}

static void leader_whose_clock_jumps_stamps_the_right_time_and_gives_way(void **state)
{
    for (size_t i = 0; i < COUNT_OF(both_ways); i++) {
        struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
        struct node *leader = cluster_await_leader(cluster);
        computer_jump_wall(leader->computer, both_ways[i]);
        assert_stamps(cluster, 0);
        world_run(cluster->world, 2 * TIMEOUT);
        assert_ptr_not_equal(cluster_await_leader(cluster), leader);
        assert_true(is_wrong(cluster_await_leader(cluster), leader));
        assert_non_null(strstr(node_status(leader).trouble, "365d"));
        assert_true(world_reported(cluster->world, "does not lead"));
        assert_int_equal(cluster_change(cluster, REPLICA_TRANSFER, leader->id), -EINVAL);
        assert_no_wrong_stamp(cluster);

        computer_jump_wall(leader->computer, -both_ways[i]);
        world_run(cluster->world, TIMEOUT);
        assert_int_equal(cluster_change(cluster, REPLICA_TRANSFER, leader->id), 0);
        assert_no_wrong_stamp(cluster);
        cluster_close(cluster);
    }
}

static void clocks_that_are_all_set_are_believed(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *leader = cluster_await_leader(cluster);
    const uint64_t term = replica_view(leader->replica)->term;
    for (uint32_t id = 1; id <= 3; id++)
        computer_jump_wall(cluster->nodes[id].computer, YEAR);
    write_one(cluster);
    world_run(cluster->world, 2 * TIMEOUT);
    assert_stamps(cluster, YEAR);
    assert_int_equal(replica_view(leader->replica)->term, term);
    cluster_close(cluster);
}

static void two_of_three_that_disagree_go_on_by_the_right_clock(void **state)
{
    /* Neither restarts, or the wrong one does, or both do. */
    for (unsigned run = 0; run < 12; run++) {
        const unsigned restarts = run / 4;
        struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
        struct node *wrong = cluster_follower(cluster, run & 1);
        struct node *right = cluster_follower(cluster, !(run & 1));
        world_run(cluster->world, TIMEOUT);
        node_kill(cluster_await_leader(cluster));
        computer_jump_wall(wrong->computer, both_ways[run >> 1 & 1]);
        struct node *const restarted[] = {wrong, right};
        for (unsigned i = 0; i < restarts; i++) {
            node_kill(restarted[i]);
            assert_int_equal(node_start(restarted[i]), 0);
        }
        assert_true(WORLD_UNTIL(cluster->world, cluster_leading(cluster) == right, TIMEOUT));
        assert_no_wrong_stamp(cluster);
        cluster_close(cluster);
    }
}

static void slow_clock_stays_wrong_after_it_has_overtaken_an_idle_log(void **state)
{
    struct cluster *cluster = cluster_found(2, DURABILITY_SYNC);
    struct node *right = cluster_await_leader(cluster), *slow = &cluster->nodes[3 - right->id];
    write_one(cluster);
    node_kill(right);
    node_kill(slow);
    computer_jump_wall(slow->computer, -10 * (int64_t)SECOND);
    assert_true(node_start(right) == 0 && node_start(slow) == 0);
    world_run(cluster->world, 30 * SECOND);
    assert_ptr_equal(cluster_await_leader(cluster), right);
    assert_stamps(cluster, 0);
    cluster_close(cluster);
}

static void wrong_clock_with_the_only_complete_log_is_elected_and_hands_over(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *wrong = cluster_follower(cluster, true);
    struct node *behind = cluster_follower(cluster, false);
    node_kill(behind);
    const uint64_t position = cluster_write(cluster, 20, 100);
    computer_jump_wall(wrong->computer, YEAR);
    world_run(cluster->world, TIMEOUT);
    node_kill(cluster_await_leader(cluster));
    assert_int_equal(node_start(behind), 0);
    assert_true(WORLD_UNTIL(cluster->world, cluster_leading(cluster) == behind, 2 * TIMEOUT));
    assert_true(behind->applied > position);
    assert_no_wrong_stamp(cluster);
    cluster_close(cluster);
}

static void three_clocks_that_all_differ_go_by_the_middle_one(void **state)
{
    struct cluster *cluster = cluster_open(3, DURABILITY_SYNC, 1);
    computer_jump_wall(cluster->nodes[1].computer, YEAR);
    computer_jump_wall(cluster->nodes[2].computer, -YEAR);
    for (uint32_t id = 1; id <= 3; id++)
        assert_int_equal(node_start(&cluster->nodes[id]), 0);
    AWAIT(cluster, cluster_leading(cluster) == &cluster->nodes[3]);
    assert_no_wrong_stamp(cluster);
    cluster_close(cluster);
}

static void lone_node_ignores_a_jump_until_it_has_lasted(void **state)
{
    struct cluster *cluster = cluster_found(1, DURABILITY_SYNC);
    struct node *node = &cluster->nodes[1];
    computer_jump_wall(node->computer, YEAR);
    assert_stamps(cluster, 0);
    world_run(cluster->world, 300 * SECOND);
    assert_no_wrong_stamp(cluster);
    assert_non_null(strstr(node_status(node).trouble, "has jumped 365d ahead"));

    computer_jump_wall(node->computer, -YEAR);
    assert_stamps(cluster, 0);
    assert_false(is_wrong(node, node));

    computer_jump_wall(node->computer, 100 * SECOND);
    world_run(cluster->world, 95 * SECOND);
    assert_stamps(cluster, 0);
    world_run(cluster->world, 10 * SECOND);
    assert_stamps(cluster, 100 * SECOND);
    cluster_close(cluster);
}

static void lone_node_that_started_behind_its_log_takes_the_correction(void **state)
{
    struct cluster *cluster = cluster_found(1, DURABILITY_SYNC);
    struct node *node = &cluster->nodes[1];
    node_kill(node);
    computer_jump_wall(node->computer, -YEAR);
    assert_int_equal(node_start(node), 0);
    cluster_await_leader(cluster);
    computer_jump_wall(node->computer, YEAR);
    assert_stamps(cluster, 0);
    cluster_close(cluster);
}

static void new_leader_counts_the_idle_time_before_it(void **state)
{
    for (int restarted = 0; restarted <= 1; restarted++) {
        struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
        const uint64_t steady = write_one(cluster).steady;
        const uint64_t began = world_now(cluster->world);
        world_run(cluster->world, 40 * SECOND);
        struct node *leader = cluster_await_leader(cluster);
        for (uint32_t id = 1; restarted && id <= 3; id++) {
            if (id == leader->id)
                continue;
            node_kill(&cluster->nodes[id]);
            assert_int_equal(node_start(&cluster->nodes[id]), 0);
            world_run(cluster->world, TIMEOUT);
        }
        node_kill(leader);
        const uint64_t counted = write_one(cluster).steady - steady;
        const uint64_t passed = world_now(cluster->world) - began;
        assert_in_range(counted, passed - 50 * MILLISECOND, passed + 50 * MILLISECOND);
        cluster_close(cluster);
    }
}

static void restart_keeps_the_idle_time_and_leaves_out_the_time_down(void **state)
{
    for (int clean = 0; clean <= 1; clean++) {
        struct cluster *cluster = cluster_found(1, DURABILITY_SYNC);
        struct node *node = &cluster->nodes[1];
        const uint64_t steady = write_one(cluster).steady;
        world_run(cluster->world, 150 * SECOND);
        (clean ? node_stop : node_kill)(node);
        world_run(cluster->world, 1000 * SECOND);
        assert_int_equal(node_start(node), 0);
        assert_in_range(write_one(cluster).steady - steady, (clean ? 150 : 120) * SECOND,
                        151 * SECOND);
        cluster_close(cluster);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(leader_whose_clock_jumps_stamps_the_right_time_and_gives_way),
        cmocka_unit_test(clocks_that_are_all_set_are_believed),
        cmocka_unit_test(two_of_three_that_disagree_go_on_by_the_right_clock),
        cmocka_unit_test(slow_clock_stays_wrong_after_it_has_overtaken_an_idle_log),
        cmocka_unit_test(wrong_clock_with_the_only_complete_log_is_elected_and_hands_over),
        cmocka_unit_test(three_clocks_that_all_differ_go_by_the_middle_one),
        cmocka_unit_test(lone_node_ignores_a_jump_until_it_has_lasted),
        cmocka_unit_test(lone_node_that_started_behind_its_log_takes_the_correction),
        cmocka_unit_test(new_leader_counts_the_idle_time_before_it),
        cmocka_unit_test(restart_keeps_the_idle_time_and_leaves_out_the_time_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Founding, elections, slow nodes and changes of nodes. */
#include "tests/log/replica/cluster.h"

static uint64_t term_of(const struct node *node)
{
    return replica_view(node->replica)->term;
}

static bool is_replaced(struct node *leader)
{
    const struct node *successor = cluster_leading(leader->cluster);
    return successor && successor != leader;
}

static void clusters_of_1_3_and_5_commit_and_restart(void **state)
{
    MODES_EACH(mode) {
        for (size_t size = 1; size <= 5; size += 2) {
            struct cluster *cluster = cluster_found(size, mode);
            const uint64_t position = cluster_write(cluster, 50, 100);
            for (size_t id = 1; id <= size; id++)
                node_kill(&cluster->nodes[id]);
            for (size_t id = 1; id <= size; id++)
                assert_int_equal(node_start(&cluster->nodes[id]), 0);
            /* R3: no leader is announced before it has applied all that was committed. */
            assert_true(cluster_await_leader(cluster)->applied > position);
            cluster_await_agreement(cluster);
            assert_int_equal(cluster->recoveries, 0);
            cluster_close(cluster);
        }
    }
}

static void idle_cluster_writes_nothing_and_keeps_its_leader(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    const struct node *leader = cluster_await_leader(cluster);
    const uint64_t last = node_status(leader).last;
    world_run(cluster->world, 60 * SECOND);
    assert_int_equal(node_status(leader).last, last);
    for (uint32_t id = 1; id <= 3; id++)
        assert_true(replica_view(cluster->nodes[id].replica)->current);
    cluster_close(cluster);
}

static void founders_say_whom_they_wait_for(void **state)
{
    struct cluster *cluster = cluster_open(3, DURABILITY_SYNC, 1);
    node_start(&cluster->nodes[1]);
    node_start(&cluster->nodes[2]);
    AWAIT(cluster, world_reported(cluster->world, "cannot reach node 3 at n3:7400"));
    assert_string_equal(node_status(&cluster->nodes[1]).role, "founding");
    node_start(&cluster->nodes[3]);
    cluster_await_agreement(cluster);
    assert_string_equal(node_status(&cluster->nodes[1]).trouble, "");
    cluster_close(cluster);
}

static void founding_survives_a_power_cut_at_any_write(void **state)
{
    for (unsigned attempt = 0; attempt < 120; attempt++) {
        struct cluster *cluster = cluster_open(3, attempt % 2, attempt);
        struct node *victim = &cluster->nodes[1 + attempt / 2 % 2];
        for (uint32_t id = 1; id <= 3; id++)
            node_start(&cluster->nodes[id]);
        disk_set_trap(victim->computer, &(struct trap){.effect = TRAP_POWER, .skip = attempt / 4});
        (void)WORLD_UNTIL(cluster->world, !computer_alive(victim->computer), TIMEOUT);
        disk_set_trap(victim->computer, NULL);
        for (uint32_t id = 1; id <= 3; id++)
            node_cut_power(&cluster->nodes[id], LOSE_SOME);
        cluster->known = 0; /* No client has been served, so anything may be lost. */
        for (uint32_t id = 1; id <= 3; id++)
            assert_int_equal(node_start(&cluster->nodes[id]), 0);
        cluster_await_agreement(cluster);
        cluster_close(cluster);
    }
}

static void mismatched_founders_are_refused_by_name(void **state)
{
    struct cluster *cluster = cluster_open(3, DURABILITY_SYNC, 1);
    cluster->nodes[2].options.peer_count = 2;
    cluster->nodes[3].options.durability = DURABILITY_REPLICATED;
    for (uint32_t id = 1; id <= 3; id++)
        node_start(&cluster->nodes[id]);
    world_run(cluster->world, 10 * TIMEOUT);
    assert_null(cluster_leading(cluster));
    assert_true(world_reported(cluster->world, "node 3 has durability replicated and node 1 has"));
    assert_non_null(strstr(node_status(&cluster->nodes[3]).trouble, "the same --durability"));
    assert_true(
        world_reported(cluster->world, "node 2 lists the peers 1,2 and node 1 lists 1,2,3"));
    cluster_close(cluster);
}

static void bad_options_are_refused(void **state)
{
    struct cluster *cluster = cluster_open(3, DURABILITY_SYNC, 1);
    struct node *node = &cluster->nodes[3];
    node->options.peer_count = 2;
    assert_int_equal(node_start(node), -EINVAL);
    assert_non_null(strstr(node->outcome.message, "not among the peers"));
    node->options.peer_count = 3;
    cluster->founders[0].id = 2;
    assert_int_equal(node_start(node), -EINVAL);
    assert_non_null(strstr(node->outcome.message, "listed twice"));
    cluster_close(cluster);
}

static void r1_record_committed_by_a_follower_outlives_the_leader(void **state)
{
    MODES_EACH(mode) {
        struct cluster *cluster = cluster_found(3, mode);
        struct node *leader = cluster_await_leader(cluster);
        struct node *quickest = cluster_follower(cluster, true);
        assert_int_equal(replica_view(leader->replica)->quickest, quickest->id);
        uint64_t position;
        do {
            position = node_propose(leader, 20);
            AWAIT(cluster, quickest->applied == position);
        } while (leader->applied == position);

        const uint64_t killed_at = world_now(cluster->world);
        node_kill(leader);
        assert_true(cluster_await_leader(cluster)->applied > position);
        assert_true(world_now(cluster->world) - killed_at < 100 * MILLISECOND);
        node_start(leader);
        cluster_await_agreement(cluster);
        cluster_close(cluster);
    }
}

static void r2_frozen_leader_is_replaced_and_its_records_overwritten(void **state)
{
    MODES_EACH(mode) {
        struct cluster *cluster = cluster_found(3, mode);
        struct node *leader = cluster_await_leader(cluster);
        const uint64_t frozen_at = world_now(cluster->world);
        computer_pause(leader->computer);
        AWAIT(cluster, is_replaced(leader));
        assert_true(world_now(cluster->world) - frozen_at < 1500 * MILLISECOND);
        cluster_write(cluster, 10, 100);

        network_isolate(leader->computer);
        const uint64_t stale = node_propose(leader, 100);
        assert_int_not_equal(stale, 0);
        computer_resume(leader->computer);
        AWAIT(cluster, !replica_view(leader->replica)->leading);
        assert_true(leader->applied < stale);
        assert_int_equal(node_propose(leader, 100), 0);
        network_heal(cluster->world);
        cluster_await_agreement(cluster);
        cluster_close(cluster);
    }
}

static void r4_n6_broken_links_leave_one_stable_leader(void **state)
{
    for (int way = 0; way < 3; way++) {
        struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
        struct node *leader = cluster_await_leader(cluster);
        struct node *follower = cluster_follower(cluster, true);
        const uint64_t term = term_of(leader);
        if (way != 0)
            network_block(leader->computer, follower->computer);
        if (way != 1)
            network_block(follower->computer, leader->computer);
        for (int i = 0; i < 20; i++) {
            cluster_write(cluster, 5, 100);
            world_run(cluster->world, TIMEOUT / 2);
        }
        assert_false(node_status(follower).nodes[leader->id - 1].connected);
        assert_false(replica_view(follower->replica)->current);
        network_heal(cluster->world);
        cluster_await_agreement(cluster);
        assert_int_equal(term_of(follower), term);
        cluster_close(cluster);
    }
}

static void r6_vote_is_durable_before_it_counts(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *voter = cluster_follower(cluster, false);
    struct node *candidate = cluster_follower(cluster, true);
    disk_stall(voter->computer, 5 * SECOND);
    node_kill(cluster_await_leader(cluster));
    world_run(cluster->world, 4 * SECOND);
    assert_int_not_equal(replica_view(candidate->replica)->leader, candidate->id);

    AWAIT(cluster, replica_view(candidate->replica)->leader != 0);
    const uint64_t term = term_of(candidate);
    node_cut_power(voter, LOSE_ALL);
    network_isolate(voter->computer);
    node_start(voter);
    world_run(cluster->world, MILLISECOND);
    assert_int_equal(term_of(voter), term);
    cluster_close(cluster);
}

static void ignore_outcome(void *context, const struct error *outcome)
{
}

static void r6_a_sole_voter_claims_a_term_only_once_its_vote_is_durable(void **state)
{
    struct cluster *cluster = cluster_found(2, DURABILITY_SYNC);
    struct node *leader = cluster_await_leader(cluster), *heir = &cluster->nodes[3 - leader->id];
    const uint64_t term = term_of(leader);
    disk_stall(heir->computer, 3 * SECOND);
    const struct replica_change removal = {REPLICA_REMOVE, leader->id, .done = ignore_outcome};
    assert_int_equal(replica_change(leader->replica, &removal, NULL), 0);
    world_run(cluster->world, 20 * MILLISECOND);
    node_kill(leader);

    AWAIT(cluster, term_of(heir) > term);
    assert_int_equal(replica_view(heir->replica)->leader, 0);
    AWAIT(cluster, replica_view(heir->replica)->leading);
    cluster_close(cluster);
}

static void r7_data_of_another_cluster_is_refused(void **state)
{
    struct cluster *cluster = cluster_open(3, DURABILITY_SYNC, 1);
    struct node *stray = &cluster->nodes[3];
    const struct replica_options usual = stray->options;
    stray->options.directory = "/other";
    stray->options.peer_count = 0;
    node_start(stray);
    cluster_await_leader(cluster);
    node_kill(stray);
    cluster->known = 0;

    stray->options = usual;
    for (uint32_t id = 1; id <= 3; id++)
        node_start(&cluster->nodes[id]);
    cluster_await_agreement(cluster);
    node_kill(stray);
    node_kill(&cluster->nodes[2]);
    cluster->known = 0;
    stray->options.directory = "/other";
    stray->options.peer_count = 0;
    assert_int_equal(node_start(stray), 0);
    AWAIT(cluster, world_reported(cluster->world, "node 1 belongs to cluster"));
    AWAIT(cluster, replica_view(cluster->nodes[1].replica)->leader == 0);
    cluster_close(cluster);
}

static void r10_stalled_follower_does_not_slow_commits(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *slow = cluster_follower(cluster, true);
    disk_stall(slow->computer, 20 * SECOND);
    const uint64_t began = world_now(cluster->world);
    cluster_write(cluster, 500, 1000);
    assert_true(world_now(cluster->world) - began < 500 * MILLISECOND);
    assert_ptr_not_equal(cluster_follower(cluster, true), slow);
    cluster_await_agreement(cluster);
    assert_int_equal(term_of(slow), 1);
    cluster_close(cluster);
}

static void r10_stalled_leader_gives_way(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *leader = cluster_await_leader(cluster);
    disk_stall(leader->computer, 20 * SECOND);
    cluster_write(cluster, 5, 100);
    assert_true(WORLD_UNTIL(cluster->world, is_replaced(leader), 3 * TIMEOUT));
    cluster_write(cluster, 50, 100);
    cluster_await_agreement(cluster);
    cluster_close(cluster);
}

static void n7_proposals_meet_backpressure(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *leader = cluster_await_leader(cluster);
    size_t count = 0;
    for (; !replica_congested(leader->replica); count++)
        node_propose(leader, KIB);
    assert_in_range(count, 120, 128);
    AWAIT(cluster, leader->writable_calls == 1);
    assert_false(replica_congested(leader->replica));
    cluster_close(cluster);
}

static void record_that_takes_longer_than_an_election_timeout_commits(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_REPLICATED);
    struct node *leader = cluster_await_leader(cluster);
    network_slow(leader->computer, 150 * MILLISECOND);
    const uint64_t began = world_now(cluster->world);
    cluster_write(cluster, 1, 6 * MIB);
    assert_true(world_now(cluster->world) - began > 2 * TIMEOUT);
    assert_int_equal(term_of(leader), 1);
    cluster_close(cluster);
}

static void cluster_grows_to_5_and_shrinks_to_another_node(void **state)
{
    MODES_EACH(mode) {
        struct cluster *cluster = cluster_found(1, mode);
        for (uint32_t id = 2; id <= 5; id++) {
            cluster_write(cluster, 200, 1000);
            node_start(&cluster->nodes[id]);
            assert_string_equal(node_status(&cluster->nodes[id]).role, "joining");
            assert_int_equal(cluster_change(cluster, REPLICA_ADD, id), 0);
            assert_int_equal(cluster_change(cluster, REPLICA_ADD, id), 0);
        }
        cluster_await_agreement(cluster);
        for (uint32_t id = 1; id <= 4; id++) {
            assert_int_equal(cluster_change(cluster, REPLICA_REMOVE, id), 0);
            AWAIT(cluster, cluster->nodes[id].stopped);
            assert_int_equal(cluster->nodes[id].outcome.code, -EIDRM);
            cluster_write(cluster, 20, 100);
            cluster_await_agreement(cluster);
        }
        assert_int_equal(cluster_change(cluster, REPLICA_REMOVE, 5), -EINVAL);
        node_kill(&cluster->nodes[5]);
        node_start(&cluster->nodes[5]);
        cluster_write(cluster, 1, 100);
        cluster_close(cluster);
    }
}

static void r8_addition_goes_on_under_the_next_leader(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    assert_int_equal(cluster_change(cluster, REPLICA_ADD, 4), -ETIMEDOUT);
    node_kill(cluster_await_leader(cluster));
    node_start(&cluster->nodes[4]);
    AWAIT(cluster, strcmp(node_status(&cluster->nodes[4]).role, "follower") == 0);
    cluster_write(cluster, 10, 100);
    cluster_close(cluster);
}

static void r9_removed_node_that_returns_is_sent_away(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *removed = cluster_follower(cluster, false);
    node_kill(removed);
    world_run(cluster->world, TIMEOUT);
    const uint32_t needed = cluster_follower(cluster, true)->id;
    assert_int_equal(cluster_change(cluster, REPLICA_REMOVE, needed), -EHOSTUNREACH);
    assert_int_equal(cluster_change(cluster, REPLICA_REMOVE, removed->id), 0);
    node_start(removed);
    AWAIT(cluster, removed->stopped);
    assert_int_equal(removed->outcome.code, -EIDRM);
    assert_int_equal(term_of(cluster_await_leader(cluster)), 1);
    cluster_close(cluster);
}

static void r9_other_node_at_a_known_address_is_refused(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *node = cluster_follower(cluster, false);
    node_kill(node);
    node->options = (struct replica_options){.directory = "/other", .id = 9, .join = true};
    node_start(node);
    AWAIT(cluster, world_reported(cluster->world, "at the address of node 9"));
    cluster_write(cluster, 10, 100);
    assert_int_equal(node_status(node).last, 0);
    cluster_close(cluster);
}

static void leadership_is_transferred_on_request(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    for (uint32_t id = 3; id >= 1; id--) {
        cluster_write(cluster, 10, 100);
        cluster_await_agreement(cluster);
        assert_int_equal(cluster_change(cluster, REPLICA_TRANSFER, id), 0);
        assert_int_equal(cluster_await_leader(cluster)->id, id);
    }
    assert_int_equal(cluster_change(cluster, REPLICA_TRANSFER, 1), 0);
    assert_int_equal(cluster_change(cluster, REPLICA_TRANSFER, 4), -EINVAL);
    cluster_await_agreement(cluster);
    computer_pause(cluster->nodes[2].computer);
    assert_int_equal(cluster_change(cluster, REPLICA_TRANSFER, 2), -ETIMEDOUT);
    cluster_write(cluster, 1, 100);
    cluster_close(cluster);
}

static void clean_stop_hands_over_and_leaves_no_doubt(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_REPLICATED);
    for (int round = 0; round < 3; round++) {
        struct node *leader = cluster_await_leader(cluster);
        const uint64_t position = node_propose(leader, 100);
        const uint64_t began = world_now(cluster->world);
        node_stop(leader);
        assert_true(cluster_await_leader(cluster)->applied > position);
        assert_true(world_now(cluster->world) - began < 50 * MILLISECOND);
        node_cut_power(leader, LOSE_ALL);
        node_start(leader);
        assert_false(node_status(leader).in_doubt);
        cluster_await_agreement(cluster);
    }
    cluster_close(cluster);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(clusters_of_1_3_and_5_commit_and_restart),
        cmocka_unit_test(idle_cluster_writes_nothing_and_keeps_its_leader),
        cmocka_unit_test(founders_say_whom_they_wait_for),
        cmocka_unit_test(founding_survives_a_power_cut_at_any_write),
        cmocka_unit_test(mismatched_founders_are_refused_by_name),
        cmocka_unit_test(bad_options_are_refused),
        cmocka_unit_test(r1_record_committed_by_a_follower_outlives_the_leader),
        cmocka_unit_test(r2_frozen_leader_is_replaced_and_its_records_overwritten),
        cmocka_unit_test(r4_n6_broken_links_leave_one_stable_leader),
        cmocka_unit_test(r6_vote_is_durable_before_it_counts),
        cmocka_unit_test(r6_a_sole_voter_claims_a_term_only_once_its_vote_is_durable),
        cmocka_unit_test(r7_data_of_another_cluster_is_refused),
        cmocka_unit_test(r10_stalled_follower_does_not_slow_commits),
        cmocka_unit_test(r10_stalled_leader_gives_way),
        cmocka_unit_test(n7_proposals_meet_backpressure),
        cmocka_unit_test(record_that_takes_longer_than_an_election_timeout_commits),
        cmocka_unit_test(cluster_grows_to_5_and_shrinks_to_another_node),
        cmocka_unit_test(r8_addition_goes_on_under_the_next_leader),
        cmocka_unit_test(r9_removed_node_that_returns_is_sent_away),
        cmocka_unit_test(r9_other_node_at_a_known_address_is_refused),
        cmocka_unit_test(leadership_is_transferred_on_request),
        cmocka_unit_test(clean_stop_hands_over_and_leaves_no_doubt),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

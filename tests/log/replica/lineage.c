/* Nodes that meet another cluster: their successor, a drill, or the one that they were wiped from.
 */
#include "log/storage/store.h"
#include "tests/log/replica/cluster.h"

static void start(struct node *node)
{
    assert_int_equal(node_start(node), 0);
}

/* The clusters' histories differ from here on, and no node may check its own against another's. */
static void start_salvaged(struct node *node)
{
    node->cluster->forked = true;
    node->options.salvage = true;
    start(node);
    node->options.salvage = false;
    AWAIT(node->cluster, replica_view(node->replica)->leading);
    world_run(node->cluster->world, 100 * MILLISECOND);
}

/* Node 4's computer and address get a copy of node 1, which is down. */
static struct node *copy_first_node(struct cluster *cluster)
{
    static const struct replica_peer elsewhere = {1, "n4:7400"};
    struct node *copy = &cluster->nodes[4];
    disk_copy(copy->computer, cluster->nodes[1].computer);
    copy->options = cluster->nodes[1].options;
    copy->options.peers = &elsewhere;
    copy->options.peer_count = 1;
    return copy;
}

static struct cluster *lose_cluster(void)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    cluster_write(cluster, 10, 100);
    cluster_await_agreement(cluster);
    /* The log of node 2 ends in a checkpoint, and the others' in a batch. */
    replica_checkpoint(cluster->nodes[2].replica);
    AWAIT(cluster, node_status(&cluster->nodes[2]).checkpoint == cluster->nodes[2].applied);
    for (uint32_t id = 1; id <= 3; id++)
        node_kill(&cluster->nodes[id]);
    world_run(cluster->world, 10 * SECOND);
    return cluster;
}

static void assert_stops_for_good(struct node *node, const char *reason)
{
    AWAIT(node->cluster, node->stopped);
    assert_int_equal(node->outcome.code, -ESTALE);
    node_cut_power(node, LOSE_ALL);
    assert_int_equal(node_start(node), -ESTALE);
    assert_non_null(strstr(node->outcome.message, reason));
}

static void old_nodes_that_call_their_successor_stop_for_good(void **state)
{
    struct cluster *cluster = lose_cluster();
    /* They return first and go on, so only the successor's address tells them. */
    start(&cluster->nodes[2]);
    start(&cluster->nodes[3]);
    cluster_write(cluster, 1, 100);
    start_salvaged(&cluster->nodes[1]);
    assert_stops_for_good(&cluster->nodes[2], "was replaced");
    assert_stops_for_good(&cluster->nodes[3], "was replaced");
    cluster_write(cluster, 5, 100);

    /* Its log is still there for an operator who chose the wrong survivor. */
    start_salvaged(&cluster->nodes[2]);
    node_kill(&cluster->nodes[2]);
    start(&cluster->nodes[2]);
    cluster_close(cluster);
}

static void successor_elsewhere_finds_old_nodes_even_after_a_restart(void **state)
{
    for (uint32_t returning = 1; returning <= 3; returning++) {
        struct cluster *cluster = lose_cluster();
        struct node *successor = copy_first_node(cluster);
        start_salvaged(successor);
        node_cut_power(successor, LOSE_ALL);
        start(successor);
        world_run(cluster->world, 100 * SECOND);
        for (uint32_t id = 1; id <= returning; id++)
            start(&cluster->nodes[id]);
        for (uint32_t id = 1; id <= returning; id++)
            assert_stops_for_good(&cluster->nodes[id], "was replaced");
        assert_false(successor->stopped);
        cluster_close(cluster);
    }
}

static void old_nodes_that_return_together_acknowledge_nothing(void **state)
{
    /* At each moment between two calls of the search. */
    for (uint64_t delay = 0; delay < SECOND; delay += 200 * MILLISECOND) {
        struct cluster *cluster = lose_cluster();
        start_salvaged(copy_first_node(cluster));
        world_run(cluster->world, 100 * SECOND + delay);
        struct node *one = &cluster->nodes[2], *other = &cluster->nodes[3];
        start(one);
        start(other);
        AWAIT(cluster, (one->stopped && other->stopped) || replica_view(one->replica)->leading ||
                           replica_view(other->replica)->leading);
        assert_true(one->stopped && other->stopped);
        cluster_close(cluster);
    }
}

static void node_that_is_restored_into_a_working_cluster_stops_itself(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *node = &cluster->nodes[1];
    world_run(cluster->world, 100 * SECOND);
    node_kill(node);
    cluster_write(cluster, 5, 100);
    cluster->forked = true;
    node->options.salvage = true;
    start(node);
    node->options.salvage = false;
    AWAIT(cluster, node->stopped || cluster->nodes[2].stopped || cluster->nodes[3].stopped);
    assert_true(node->stopped);
    assert_non_null(strstr(node->outcome.message, "is still in service"));

    node_kill(node);
    disk_wipe(node->computer);
    start(node);
    cluster_await_agreement(cluster);
    assert_false(cluster->nodes[2].stopped || cluster->nodes[3].stopped);
    cluster_close(cluster);
}

static void survivor_that_was_left_running_is_stopped(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    node_kill(&cluster->nodes[1]);
    node_kill(&cluster->nodes[2]);
    world_run(cluster->world, SECOND);
    start_salvaged(copy_first_node(cluster));
    assert_stops_for_good(&cluster->nodes[3], "was replaced");
    cluster_close(cluster);
}

static void node_that_was_added_to_a_successor_goes_on_looking(void **state)
{
    struct cluster *cluster = lose_cluster();
    start_salvaged(&cluster->nodes[1]);
    start(&cluster->nodes[5]);
    assert_int_equal(cluster_change(cluster, REPLICA_ADD, 5), 0);
    assert_int_equal(cluster_change(cluster, REPLICA_REMOVE, 1), 0);
    node_kill(&cluster->nodes[1]);
    node_stop(&cluster->nodes[5]);
    start(&cluster->nodes[5]);
    start(&cluster->nodes[2]);
    assert_stops_for_good(&cluster->nodes[2], "was replaced");
    cluster_close(cluster);
}

static void drill_leaves_a_healthy_cluster_alone_for_good(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    node_kill(&cluster->nodes[1]); /* It is still down when the drill begins. */
    world_run(cluster->world, 10 * SECOND);
    struct node *drill = copy_first_node(cluster);
    start_salvaged(drill);
    AWAIT(cluster, world_reported(cluster->world, "unless this is a drill"));
    world_run(cluster->world, SECOND);

    for (uint32_t id = 1; id <= 4; id++)
        node_kill(&cluster->nodes[id]);
    for (uint32_t id = 1; id <= 4; id++)
        start(&cluster->nodes[id]);
    world_run(cluster->world, 10 * SECOND);
    for (uint32_t id = 1; id <= 4; id++)
        assert_true(!cluster->nodes[id].stopped &&
                    replica_view(cluster->nodes[id].replica)->leader);
    cluster_close(cluster);
}

static void drill_that_was_out_of_reach_spares_a_cluster_that_has_restarted(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    node_kill(&cluster->nodes[1]);
    struct node *drill = copy_first_node(cluster);
    start(&cluster->nodes[1]);
    network_isolate(drill->computer);
    start_salvaged(drill);
    world_run(cluster->world, 70 * SECOND);
    for (uint32_t id = 1; id <= 3; id++)
        node_kill(&cluster->nodes[id]);
    for (uint32_t id = 1; id <= 3; id++)
        start(&cluster->nodes[id]);
    network_heal(cluster->world);
    AWAIT(cluster, world_reported(cluster->world, "unless this is a drill"));
    world_run(cluster->world, 5 * SECOND);
    for (uint32_t id = 1; id <= 3; id++)
        assert_false(cluster->nodes[id].stopped);
    cluster_close(cluster);
}

static void directory_is_refused_with_the_peers_of_another_cluster(void **state)
{
    struct cluster *cluster = cluster_found(1, DURABILITY_SYNC);
    struct node *node = &cluster->nodes[1];
    node_kill(node);
    node->options.peer_count = 3;
    assert_int_equal(node_start(node), -EINVAL);
    assert_non_null(strstr(node->outcome.message, "has never had node 3"));

    /* Once the cluster grows, the list may run ahead of it. */
    node->options.peer_count = 1;
    start(node);
    start(&cluster->nodes[2]);
    assert_int_equal(cluster_change(cluster, REPLICA_ADD, 2), 0);
    node_kill(node);
    node->options.peer_count = 3;
    start(node);

    /* And it may lag behind when the cluster shrinks. */
    assert_int_equal(cluster_change(cluster, REPLICA_REMOVE, 2), 0);
    cluster_await_leader(cluster);
    node_kill(node);
    start(node);
    assert_true(world_reported(cluster->world, "has the only copy of its log"));
    cluster_close(cluster);
}

static void wiped_node_that_lists_only_itself_stops_when_its_peers_call(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *node = &cluster->nodes[1];
    node_kill(node);
    disk_wipe(node->computer);
    cluster->forked = true;
    node->options.peer_count = 1;
    start(node);
    assert_stops_for_good(node, "counts it as a member");

    disk_wipe(node->computer);
    node->options.peer_count = 3;
    start(node);
    cluster_await_agreement(cluster);
    assert_int_equal(node_status(node).cluster, node_status(&cluster->nodes[2]).cluster);
    cluster_close(cluster);
}

static void established_lone_node_is_not_stopped_by_a_stranger(void **state)
{
    struct cluster *cluster = lose_cluster();
    struct node *node = &cluster->nodes[1];
    disk_wipe(node->computer);
    cluster->forked = true;
    node->options.peer_count = 1;
    start(node);
    world_run(cluster->world, 100 * SECOND);
    start(&cluster->nodes[2]);
    AWAIT(cluster, world_reported(cluster->world, "node 2 belongs to cluster"));
    world_run(cluster->world, SECOND);
    assert_false(node->stopped);
    cluster_close(cluster);
}

static void on_store_changed(void *context)
{
}

static void on_store_failed(void *context, const struct error *error)
{
    CHECK(!error);
}

/* As `keel salvage` does, on a node that is down. */
static void mark_for_salvage(struct node *node)
{
    static const struct store_handler handler = {.changed = on_store_changed,
                                                 .failed = on_store_failed};
    const struct store_options options = {.directory = node->options.directory, .node = node->id};
    struct store *store;
    assert_int_equal(
        store_open(computer_start(node->computer), &options, &handler, NULL, &store, NULL, NULL),
        0);
    struct store_meta meta = *store_meta(store);
    meta.salvage = true;
    store_set_meta(store, &meta);
    assert_int_equal(store_stop(store, NULL), 0);
    store_close(store);
    computer_kill(node->computer);
}

static void a_salvaged_cluster_keeps_the_id_under_which_it_first_served(void **state)
{
    struct cluster *cluster = cluster_found(1, DURABILITY_SYNC);
    struct node *node = &cluster->nodes[1];
    cluster_write(cluster, 10, 100);
    const uint64_t original = node_status(node).cluster;
    node_stop(node);
    mark_for_salvage(node);
    node_start(node);
    cluster_await_leader(cluster);
    const uint64_t successor = node_status(node).cluster;
    assert_int_not_equal(successor, original);

    node_cut_power(node, LOSE_ALL);
    node_start(node);
    cluster_await_leader(cluster);
    assert_int_equal(node_status(node).cluster, successor);
    cluster_close(cluster);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_salvaged_cluster_keeps_the_id_under_which_it_first_served),
        cmocka_unit_test(old_nodes_that_call_their_successor_stop_for_good),
        cmocka_unit_test(successor_elsewhere_finds_old_nodes_even_after_a_restart),
        cmocka_unit_test(old_nodes_that_return_together_acknowledge_nothing),
        cmocka_unit_test(node_that_is_restored_into_a_working_cluster_stops_itself),
        cmocka_unit_test(survivor_that_was_left_running_is_stopped),
        cmocka_unit_test(node_that_was_added_to_a_successor_goes_on_looking),
        cmocka_unit_test(drill_leaves_a_healthy_cluster_alone_for_good),
        cmocka_unit_test(drill_that_was_out_of_reach_spares_a_cluster_that_has_restarted),
        cmocka_unit_test(directory_is_refused_with_the_peers_of_another_cluster),
        cmocka_unit_test(wiped_node_that_lists_only_itself_stops_when_its_peers_call),
        cmocka_unit_test(established_lone_node_is_not_stopped_by_a_stranger),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

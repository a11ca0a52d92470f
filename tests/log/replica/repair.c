/* Damage on the one node that the others cannot do without. */
#include "tests/log/replica/cluster.h"

#include <stdio.h>

enum { DAMAGED_OFFSET = 200 };

struct scene {
    struct cluster *cluster;
    struct node *damaged, *torn, *lagging;
    char path[128];     /* Of the damaged file. */
    uint64_t committed; /* The last of these records is on the damaged node alone. */
};

/* The records that checkpoints keep are in the only short segment. */
static void find_kept_records(const struct node *node, char *found, size_t size)
{
    const char *path = NULL;
    for (size_t i = 0; (path = disk_path(node->computer, i)); i++)
        if (strstr(path, ".segment") && disk_contents(node->computer, path).size < 64 * KIB)
            break;
    assert_non_null(path);
    (void)snprintf(found, size, "%s", path);
}

/* One node has missed much, and one has lost its latest writes. Only the third can be elected. It
 * has a bad bit in an old record, which the first needs and of which the second has a good copy. */
static struct scene damage_the_only_electable_node(void)
{
    struct scene scene = {.cluster = cluster_found(3, DURABILITY_REPLICATED)};
    struct cluster *cluster = scene.cluster;
    scene.damaged = cluster_await_leader(cluster);
    scene.torn = cluster_follower(cluster, true);
    scene.lagging = cluster_follower(cluster, false);
    node_stop(scene.lagging);
    cluster_write(cluster, 2000, 1000);
    world_run(cluster->world, 5 * SECOND);

    scene.committed = cluster_write(cluster, 3, 100);
    node_cut_power(scene.torn, LOSE_ALL);
    node_kill(scene.damaged);
    find_kept_records(scene.damaged, scene.path, sizeof scene.path);
    disk_flip_bit(scene.damaged->computer, scene.path, DAMAGED_OFFSET, 1);
    for (uint32_t id = 1; id <= 3; id++)
        assert_int_equal(node_start(&cluster->nodes[id]), 0);
    assert_true(node_status(scene.torn).in_doubt);
    assert_true(node_status(scene.torn).last < scene.committed);
    assert_true(node_status(scene.lagging).last < KEPT_EVERY);
    AWAIT(cluster, world_reported(cluster->world, "is damaged"));
    return scene;
}

/* The cluster itself checks that no node applies anything but the one history. */
static void l2_damage_on_the_only_electable_node_loses_nothing(void **state)
{
    const struct scene scene = damage_the_only_electable_node();
    struct cluster *cluster = scene.cluster;
    world_run(cluster->world, 5 * TIMEOUT);
    assert_true(node_status(scene.damaged).last >= scene.committed);
    assert_null(node_file(scene.torn, "damaged-"));
    for (uint32_t id = 1; id <= 3; id++)
        assert_false(cluster->nodes[id].stopped);

    cluster_write(cluster, 10, 100);
    cluster_await_agreement(cluster);
    assert_true(scene.lagging->applied > scene.committed);
    assert_int_equal(cluster->recoveries, 0);
    cluster_close(cluster);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(l2_damage_on_the_only_electable_node_loses_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Damage that is mended from the peers, wherever it is and whoever has the last good copy. */
#include "tests/log/replica/cluster.h"

#include <stdio.h>

#include "log/replica/internal.h"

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
    assert_null(node_file(scene.damaged, "damaged-"));
    assert_true(scene.lagging->applied > scene.committed);
    assert_int_equal(cluster->recoveries, 0);
    cluster_close(cluster);
}

#define NODES_EACH(node, cluster)                                                                  \
    for (__typeof__ (&(cluster)->nodes[0])(node) = &(cluster)->nodes[1];                           \
         (node) <= &(cluster)->nodes[3]; (node)++)

struct place {
    uint64_t position;
    char path[128];
    uint64_t offset;
};

static int note_place(void *context, const struct batch *batch, struct store_place found)
{
    struct place *place = context;
    assert_in_range(place->position, batch->first, batch->last);
    (void)snprintf(place->path, sizeof place->path, "/data/%s", found.file);
    place->offset = found.offset;
    return 1;
}

static struct place place_of(const struct node *node, uint64_t position)
{
    struct place place = {.position = position};
    assert_int_equal(store_scan(node->replica->store, position, note_place, &place, NULL), 1);
    return place;
}

static void spoil_record(struct node *node, uint64_t position)
{
    const struct place place = place_of(node, position);
    disk_flip_bit(node->computer, place.path, place.offset + 100, 1);
}

static void spoil_checkpoint(struct node *node)
{
    disk_flip_bit(node->computer, node_file(node, ".checkpoint"), 50, 1);
}

static struct cluster *written_cluster(size_t size, enum durability mode, size_t records)
{
    struct cluster *cluster = cluster_found(size, mode);
    cluster_write(cluster, records, 1000);
    cluster_await_agreement(cluster);
    world_run(cluster->world, 2 * SECOND);
    return cluster;
}

static void restart_all(struct cluster *cluster)
{
    NODES_EACH(node, cluster)
    node_kill(node);
    NODES_EACH(node, cluster)
    assert_int_equal(node_start(node), 0);
}

static int count_kept(void *count, const struct batch *batch, struct store_place place)
{
    *(uint64_t *)count += batch->last / KEPT_EVERY - (batch->first - 1) / KEPT_EVERY;
    return 0;
}

static bool is_whole(const struct node *node)
{
    struct store *store = node->replica->store;
    uint64_t kept = 0;
    return !store_checkpoint_damage(store) && store_holes(store).count == 0 &&
           store_scan(store, 1, count_kept, &kept, NULL) == 0 &&
           kept == store_last(store) / KEPT_EVERY;
}

static void await_healed_in_place(struct cluster *cluster)
{
    cluster_write(cluster, 10, 100);
    cluster_await_agreement(cluster);
    world_run(cluster->world, 10 * TIMEOUT);
    NODES_EACH(node, cluster)
    {
        assert_true(is_whole(node));
        assert_null(node_file(node, "damaged-"));
        assert_string_equal(node_status(node).trouble, "");
    }
    assert_int_equal(cluster->recoveries, 0);
}

/* Before the first checkpoint, no node can apply anything until it has been mended. */
static void each_node_damaged_in_another_place_heals(void **state)
{
    for (int run = 0; run < 4; run++) {
        const bool old = run & 2;
        struct cluster *cluster =
            written_cluster(3, run & 1 ? DURABILITY_SYNC : DURABILITY_REPLICATED, old ? 2000 : 60);
        NODES_EACH(node, cluster)
        spoil_record(node, (uint64_t)node->id * (old ? KEPT_EVERY : 15));
        restart_all(cluster);
        await_healed_in_place(cluster);
        cluster_close(cluster);
    }
}

/* Each hole spans the trimmed positions beside its record, so all three overlap. */
static void one_good_copy_of_each_kept_record_is_enough(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 2000);
    static const uint64_t spoilt[][2] = {{1, 2}, {3, 2}, {2, 3}, {1, 4}, {3, 4}};
    for (size_t i = COUNT_OF(spoilt); i-- > 0;)
        spoil_record(&cluster->nodes[spoilt[i][0]], spoilt[i][1] * KEPT_EVERY);
    restart_all(cluster);
    await_healed_in_place(cluster);
    cluster_close(cluster);
}

static void missing_segments_are_fetched(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 2000);
    const struct place kept = place_of(&cluster->nodes[1], KEPT_EVERY);
    const struct place latest = place_of(&cluster->nodes[2], cluster->known);
    NODES_EACH(node, cluster)
    node_stop(node);
    disk_lose_file(cluster->nodes[1].computer, kept.path);
    disk_lose_file(cluster->nodes[2].computer, latest.path);
    restart_all(cluster);
    await_healed_in_place(cluster);
    cluster_close(cluster);
}

/* A listing of the directory alone would give those files' numbers out again. */
static void name_of_a_missing_file_is_not_used_again(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 20);
    struct node *node = cluster_follower(cluster, false);
    const struct place oldest = place_of(node, 1);
    node_stop(node);
    for (const char *path; (path = node_file(node, ".segment"));)
        disk_lose_file(node->computer, path);
    assert_int_equal(node_start(node), 0);
    assert_false(WORLD_UNTIL(cluster->world, disk_exists(node->computer, oldest.path), SECOND));
    await_healed_in_place(cluster);
    cluster_close(cluster);
}

static void ignore_batches(struct store_read *read, int status, struct batches batches)
{
}

/* Otherwise a restart would replay from a state that needs records which the peers have let go. */
static void kept_records_take_effect_only_with_a_checkpoint_as_late(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_REPLICATED, 200);
    struct node *damaged = cluster_follower(cluster, false);
    NODES_EACH(node, cluster)
    if (node != damaged)
        replica_checkpoint(node->replica);
    world_run(cluster->world, SECOND);
    const uint64_t trimmed_at = node_status(cluster_leading(cluster)).checkpoint;
    assert_true(node_status(damaged).checkpoint < trimmed_at);
    spoil_record(damaged, KEPT_EVERY);
    struct store_read read = {.position = KEPT_EVERY, .done = ignore_batches};
    store_read(damaged->replica->store, &read);
    AWAIT(cluster, node_status(damaged).first > KEPT_EVERY);
    assert_true(node_status(damaged).checkpoint >= trimmed_at);
    await_healed_in_place(cluster);
    cluster_close(cluster);
}

static void two_damaged_checkpoints_are_replaced_from_the_third(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 2000);
    spoil_record(&cluster->nodes[3], KEPT_EVERY);
    spoil_checkpoint(&cluster->nodes[1]);
    spoil_checkpoint(&cluster->nodes[2]);
    restart_all(cluster);
    await_healed_in_place(cluster);
    cluster_close(cluster);
}

/* The others have trimmed the damaged batch down to its kept record, and moved on. */
static void batch_that_the_peers_have_trimmed_is_replaced_by_their_state(void **state)
{
    for (size_t missed = 0; missed <= 1000; missed += 1000) {
        struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 200);
        struct node *damaged = cluster_follower(cluster, false);
        spoil_record(damaged, KEPT_EVERY);
        NODES_EACH(node, cluster)
        if (node != damaged)
            replica_checkpoint(node->replica);
        world_run(cluster->world, SECOND);
        node_kill(damaged);
        if (missed)
            cluster_write(cluster, missed, 1000);
        assert_true(node_status(cluster_await_leader(cluster)).first > KEPT_EVERY);
        assert_int_equal(node_start(damaged), 0);
        await_healed_in_place(cluster);
        assert_true(world_reported(cluster->world, "took the state"));
        cluster_close(cluster);
    }
}

static void damaged_checkpoint_of_a_running_leader_is_written_anew(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 2000);
    struct node *leader = cluster_await_leader(cluster);
    struct node *wiped = cluster_follower(cluster, false);
    spoil_checkpoint(leader);
    node_kill(wiped);
    disk_wipe(wiped->computer);
    node_start(wiped);
    await_healed_in_place(cluster);
    assert_ptr_equal(cluster_leading(cluster), leader);
    cluster_close(cluster);
}

/* Each round also shows that what an earlier one set aside has gone. */
static void damaged_records_that_never_committed_are_given_up(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 20);
    struct node *deposed = cluster_await_leader(cluster);
    for (unsigned round = 1; round <= 3; round++) {
        network_isolate(deposed->computer);
        uint64_t position = 0;
        for (unsigned i = 0; i < 20; i++, world_run(cluster->world, MILLISECOND))
            position = node_propose(deposed, 1000);
        world_run(cluster->world, 10 * MILLISECOND);
        node_propose(deposed, 1000);
        AWAIT(cluster, cluster_leading(cluster) && cluster_leading(cluster) != deposed);
        spoil_record(deposed, position);
        node_kill(deposed);
        network_heal(cluster->world);
        assert_int_equal(node_start(deposed), 0);
        cluster_await_agreement(cluster);

        char newest[32];
        (void)snprintf(newest, sizeof newest, "damaged-%u/", round);
        assert_non_null(strstr(node_file(deposed, "damaged-"), newest));
        assert_int_equal(cluster_change(cluster, REPLICA_TRANSFER, deposed->id), 0);
        AWAIT(cluster, cluster_leading(cluster) == deposed);
    }
    cluster_close(cluster);
}

static bool says(const struct node *node, const char *text)
{
    return strstr(node_status(node).trouble, text) != NULL;
}

static void record_without_a_copy_is_named_and_waits_for_one(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 2000);
    struct node *keeper = &cluster->nodes[3];
    spoil_record(&cluster->nodes[1], 3 * KEPT_EVERY);
    spoil_record(&cluster->nodes[2], 3 * KEPT_EVERY);
    restart_all(cluster);
    node_kill(keeper);
    AWAIT(cluster, says(&cluster->nodes[1], "no good copy of position 300,"));
    assert_true(says(&cluster->nodes[1], "start node 3, or"));
    cluster_write(cluster, 600, 1000);

    node_start(keeper);
    await_healed_in_place(cluster);
    cluster_close(cluster);
}

/* Two nodes commit several batches in their last write, which no mark covers. The third has none of
 * them. Returns the first position of that write. */
static uint64_t commit_last_write(struct cluster *cluster, struct node *holders[2])
{
    holders[0] = cluster_await_leader(cluster);
    holders[1] = cluster_follower(cluster, true);
    node_stop(cluster_follower(cluster, false));
    const uint64_t first = cluster_write(cluster, 1, 1000) + 2;
    disk_stall(holders[0]->computer, 50 * MILLISECOND);
    disk_stall(holders[1]->computer, 50 * MILLISECOND);
    uint64_t last = 0;
    for (unsigned i = 0; i < 6; i++, world_run(cluster->world, 2 * MILLISECOND))
        last = node_propose(holders[0], 1000);
    AWAIT(cluster, holders[0]->applied == last);
    disk_stall(holders[0]->computer, 0);
    disk_stall(holders[1]->computer, 0);
    return first;
}

/* The first start is cut short, and must leave the next as much to go by. */
static void restart_all_twice(struct cluster *cluster)
{
    restart_all(cluster);
    restart_all(cluster);
}

static void sound_batches_after_a_torn_one_are_copies_too(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 20);
    struct node *holders[2];
    const uint64_t first = commit_last_write(cluster, holders);
    spoil_record(holders[0], first + 1);
    spoil_record(holders[1], first + 2);
    restart_all_twice(cluster);
    assert_true(world_reported(cluster->world, "was torn by a crash"));
    await_healed_in_place(cluster);
    cluster_close(cluster);
}

/* A power cut does this to a write that was never acknowledged. */
static void write_that_is_torn_alike_everywhere_is_dropped(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 20);
    struct node *holders[2];
    const uint64_t torn = commit_last_write(cluster, holders) + 1;
    cluster->forked = true;
    spoil_record(holders[0], torn);
    spoil_record(holders[1], torn);
    restart_all_twice(cluster);
    await_healed_in_place(cluster);
    assert_non_null(node_file(holders[0], "torn-"));
    cluster_close(cluster);
}

static void voter_in_doubt_cannot_show_that_a_record_never_committed(void **state)
{
    for (uint64_t later = 0; later <= 1; later++) { /* Sound batches after the torn one. */
        struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 20);
        struct node *holders[2];
        const uint64_t lost = commit_last_write(cluster, holders) + 4 - later;
        spoil_record(holders[1], lost);
        node_kill(holders[1]);
        world_run(cluster->world, SECOND); /* The other's manifest marks the write. */
        spoil_record(holders[0], lost);
        restart_all(cluster);
        world_run(cluster->world, 10 * TIMEOUT);
        assert_null(cluster_leading(cluster));
        assert_true(says(holders[0], "there is no good copy of position"));
        cluster_close(cluster);
    }
}

static void log_is_given_up_only_from_the_record_without_a_copy(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, 20);
    struct node *deposed = cluster_await_leader(cluster);
    network_isolate(deposed->computer);
    const uint64_t uncommitted = node_propose(deposed, 1000);
    world_run(cluster->world, 10 * MILLISECOND);
    node_propose(deposed, 1000);
    world_run(cluster->world, 10 * MILLISECOND);
    spoil_record(deposed, uncommitted);
    spoil_record(deposed, 10);
    network_heal(cluster->world);
    restart_all(cluster);
    cluster_await_agreement(cluster);
    char end[64];
    (void)snprintf(end, sizeof end, "the log now ends at position %u,", (unsigned)uncommitted - 1);
    assert_true(world_reported(cluster->world, end));
    cluster_close(cluster);
}

/* The leader's checkpoint is ahead of every other log, and it cannot be sent. */
static void damage_to_what_a_power_cut_took_from_the_others_ends_in_a_recovery(void **state)
{
    for (int in_checkpoint = 0; in_checkpoint <= 1; in_checkpoint++) {
        struct cluster *cluster = written_cluster(3, DURABILITY_REPLICATED, KEPT_EVERY - 20);
        struct node *ahead = cluster_await_leader(cluster);
        struct node *cut = cluster_follower(cluster, true);
        node_stop(cluster_follower(cluster, false));
        cluster_write(cluster, 30, 1000);
        node_cut_power(cut, LOSE_ALL);
        AWAIT(cluster, !cluster_leading(cluster)); /* A leader would keep the log for them. */
        replica_checkpoint(ahead->replica);
        world_run(cluster->world, SECOND);
        assert_true(node_status(ahead).checkpoint > KEPT_EVERY && node_status(ahead).first > 1);
        if (in_checkpoint)
            spoil_checkpoint(ahead);
        else
            spoil_record(ahead, KEPT_EVERY);
        restart_all(cluster);
        cluster->known = KEPT_EVERY - 20; /* What follows may change. */
        cluster_write(cluster, 10, 100);
        cluster_await_agreement(cluster);
        assert_int_equal(cluster->recoveries, 1);
        assert_non_null(node_file(ahead, "damaged-1"));
        cluster_close(cluster);
    }
}

/* Nobody frees any space, so the new segment has to fit in the room of the reserve. */
static void full_disk_is_mended_too(void **state)
{
    for (size_t records = 200; records <= 2000; records *= 10) {
        struct cluster *cluster = written_cluster(3, DURABILITY_SYNC, records);
        struct node *node = cluster_follower(cluster, false);
        spoil_record(node, KEPT_EVERY);
        node_kill(node);
        network_isolate(node->computer);
        assert_int_equal(node_start(node), 0);
        world_run(cluster->world, SECOND);
        disk_set_capacity(node->computer, disk_used(node->computer));
        network_heal(cluster->world);
        AWAIT(cluster, world_reported(cluster->world, "mended a damaged segment"));
        assert_true(world_reported(cluster->world, "is full"));
        disk_set_capacity(node->computer, DISK_CAPACITY_DEFAULT);
        await_healed_in_place(cluster);
        cluster_close(cluster);
    }
}

static void single_node_outlives_damage_to_records_that_nothing_needs(void **state)
{
    struct cluster *cluster = written_cluster(1, DURABILITY_SYNC, 20);
    struct node *node = &cluster->nodes[1];
    replica_checkpoint(node->replica);
    world_run(cluster->world, SECOND);
    spoil_record(node, 10);
    node_kill(node);
    assert_int_equal(node_start(node), 0);
    AWAIT(cluster, world_reported(cluster->world, "is damaged"));
    AWAIT(cluster, is_whole(node));
    cluster_write(cluster, 10, 100);
    cluster_close(cluster);
}

static void older_peers_repair_a_node_as_a_whole(void **state)
{
    for (size_t records = 200; records <= 2000; records *= 10) {
        struct cluster *cluster = cluster_open(3, DURABILITY_SYNC, 1);
        struct node *damaged = &cluster->nodes[3];
        NODES_EACH(node, cluster)
        {
            node->options.version_max = node == damaged ? 0 : CLUSTER_VERSION_1;
            node_start(node);
        }
        cluster_write(cluster, records, 1000);
        cluster_await_agreement(cluster);
        world_run(cluster->world, 2 * SECOND);
        spoil_record(damaged, KEPT_EVERY);
        node_kill(damaged);
        node_start(damaged);
        AWAIT(cluster, node_file(damaged, "damaged-1"));
        cluster_await_agreement(cluster);
        world_run(cluster->world, SECOND);
        assert_true(is_whole(damaged));
        cluster_close(cluster);
    }
}

/* The older nodes cannot be asked for their state, and can elect nobody without this node's vote.
 */
static void damaged_checkpoint_does_not_keep_older_peers_leaderless(void **state)
{
    struct cluster *cluster = cluster_open(3, DURABILITY_REPLICATED, 1);
    struct node *damaged = &cluster->nodes[3];
    NODES_EACH(node, cluster)
    {
        node->options.version_max = node == damaged ? 0 : CLUSTER_VERSION_1;
        node_start(node);
    }
    cluster_write(cluster, 2000, 1000);
    cluster_await_agreement(cluster);
    world_run(cluster->world, 2 * SECOND);
    spoil_checkpoint(damaged);
    node_cut_power(&cluster->nodes[1], LOSE_ALL);
    restart_all(cluster);
    cluster_await_agreement(cluster);
    assert_non_null(node_file(damaged, "damaged-1"));
    cluster_close(cluster);
}

static void status_names_the_doubt_that_leaves_no_leader(void **state)
{
    struct cluster *cluster = written_cluster(3, DURABILITY_REPLICATED, 20);
    node_kill(&cluster->nodes[3]);
    node_cut_power(&cluster->nodes[1], LOSE_ALL);
    node_start(&cluster->nodes[1]);
    world_run(cluster->world, 6 * TIMEOUT);
    assert_null(cluster_leading(cluster));
    for (uint32_t id = 1; id <= 2; id++) {
        assert_true(says(&cluster->nodes[id], "node 1 is in doubt, because it may have lost its"));
        assert_true(says(&cluster->nodes[id], "cannot reach node 3"));
        assert_true(says(&cluster->nodes[id], "keel salvage"));
    }
    cluster_close(cluster);
}

static void limit_on_file_size_makes_segments_smaller(void **state)
{
    struct cluster *cluster = cluster_open(1, DURABILITY_SYNC, 1);
    struct node *node = &cluster->nodes[1];
    disk_set_trap(node->computer, &(struct trap){.effect = TRAP_ERROR,
                                                 .kinds = OPS(FILE_ALLOCATE),
                                                 .path = ".segment",
                                                 .error = -EFBIG});
    node_start(node);
    cluster_write(cluster, 100, 1000);
    assert_false(disk_trap_armed(node->computer) || world_reported(cluster->world, "is full"));
    assert_int_equal(disk_contents(node->computer, place_of(node, 90).path).size, 32 * KIB);
    cluster_close(cluster);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(l2_damage_on_the_only_electable_node_loses_nothing),
        cmocka_unit_test(each_node_damaged_in_another_place_heals),
        cmocka_unit_test(one_good_copy_of_each_kept_record_is_enough),
        cmocka_unit_test(missing_segments_are_fetched),
        cmocka_unit_test(name_of_a_missing_file_is_not_used_again),
        cmocka_unit_test(kept_records_take_effect_only_with_a_checkpoint_as_late),
        cmocka_unit_test(two_damaged_checkpoints_are_replaced_from_the_third),
        cmocka_unit_test(batch_that_the_peers_have_trimmed_is_replaced_by_their_state),
        cmocka_unit_test(damaged_checkpoint_of_a_running_leader_is_written_anew),
        cmocka_unit_test(damaged_records_that_never_committed_are_given_up),
        cmocka_unit_test(record_without_a_copy_is_named_and_waits_for_one),
        cmocka_unit_test(sound_batches_after_a_torn_one_are_copies_too),
        cmocka_unit_test(write_that_is_torn_alike_everywhere_is_dropped),
        cmocka_unit_test(voter_in_doubt_cannot_show_that_a_record_never_committed),
        cmocka_unit_test(log_is_given_up_only_from_the_record_without_a_copy),
        cmocka_unit_test(damage_to_what_a_power_cut_took_from_the_others_ends_in_a_recovery),
        cmocka_unit_test(full_disk_is_mended_too),
        cmocka_unit_test(single_node_outlives_damage_to_records_that_nothing_needs),
        cmocka_unit_test(older_peers_repair_a_node_as_a_whole),
        cmocka_unit_test(damaged_checkpoint_does_not_keep_older_peers_leaderless),
        cmocka_unit_test(status_names_the_doubt_that_leaves_no_leader),
        cmocka_unit_test(limit_on_file_size_makes_segments_smaller),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

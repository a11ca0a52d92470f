/* Power cuts, damage, full disks, trimming and snapshots. */
#include "tests/log/replica/cluster.h"

#include <stdlib.h>

#define SEGMENT ".segment"

static const struct replica_stats *stats_of(const struct node *node)
{
    return replica_stats(node->replica);
}

struct reading {
    struct replica_read read;
    uint64_t positions[4];
    size_t count;
    int status;
};

static void note_record(struct replica_read *read, const struct record *record)
{
    struct reading *reading = CONTAINER_OF(read, struct reading, read);
    reading->positions[reading->count++] = record->position;
    if (reading->count == COUNT_OF(reading->positions)) {
        replica_read_cancel(read);
        reading->status = 0;
    }
}

static void note_status(struct replica_read *read, int status)
{
    CONTAINER_OF(read, struct reading, read)->status = status;
}

static struct reading read_from(struct node *node, uint64_t first, bool skip_trimmed)
{
    struct reading reading = {
        .read = {.first = first,
                 .last = node->applied,
                 .skip_trimmed = skip_trimmed,
                 .record = note_record,
                 .done = note_status},
        .status = 1,
    };
    replica_read(node->replica, &reading.read);
    AWAIT(node->cluster, reading.status <= 0 || node->stopped);
    replica_read_cancel(&reading.read);
    return reading;
}

enum { FIRST_LIST_OF_NODES = 3 }; /* Its position, after the term and the version. */

/* Flips a bit of the first list of nodes. */
static void damage_first_segment(struct node *node)
{
    const char *path = node_file(node, SEGMENT);
    const struct bytes contents = disk_contents(node->computer, path);
    const uint8_t *address = memmem(contents.data, contents.size, "n1:7400", 7);
    assert_non_null(address);
    disk_flip_bit(node->computer, path, (uint64_t)(address - contents.data), 3);
}

static void l3_sync_mode_loses_nothing_when_all_lose_power(void **state)
{
    for (size_t size = 1; size <= 3; size += 2) {
        struct cluster *cluster = cluster_found(size, DURABILITY_SYNC);
        for (int round = 0; round < 25; round++) {
            cluster_write(cluster, 10, 3000);
            node_propose(cluster_await_leader(cluster), 20000);
            world_run(cluster->world, random_below(world_random(cluster->world), MILLISECOND));
            for (size_t id = 1; id <= size; id++)
                node_cut_power(&cluster->nodes[id], LOSE_SOME);
            const uint64_t known = cluster->known;
            for (size_t id = 1; id <= size; id++)
                assert_int_equal(node_start(&cluster->nodes[id]), 0);
            assert_true(cluster_await_leader(cluster)->applied > known);
            cluster_await_agreement(cluster);
        }
        assert_int_equal(cluster->recoveries, 0);
        cluster_close(cluster);
    }
}

static void l3_replicated_mode_reports_what_it_may_have_lost(void **state)
{
    for (size_t size = 1; size <= 3; size += 2) {
        struct cluster *cluster = cluster_found(size, DURABILITY_REPLICATED);
        const uint64_t synced = cluster_write(cluster, 10, 100);
        world_run(cluster->world, 5 * SECOND);
        cluster_write(cluster, 10, 100);
        for (size_t id = 1; id <= size; id++)
            node_cut_power(&cluster->nodes[id], LOSE_ALL);
        cluster->known = synced;

        for (size_t id = 1; id <= size; id++) {
            world_run(cluster->world, 5 * TIMEOUT);
            assert_null(cluster_leading(cluster));
            assert_int_equal(node_start(&cluster->nodes[id]), 0);
        }
        cluster_await_agreement(cluster);
        assert_int_equal(cluster->recoveries, 1);
        cluster_close(cluster);
    }
}

/* The next recovery raises the epochs past this one's, so it must not be lost itself. */
static void recovery_survives_the_next_power_cut(void **state)
{
    for (size_t size = 1; size <= 3; size += 2) {
        struct cluster *cluster = cluster_found(size, DURABILITY_REPLICATED);
        world_run(cluster->world, 5 * SECOND);
        for (uint64_t cuts = 1; cuts <= 2; cuts++) {
            for (size_t id = 1; id <= size; id++)
                node_cut_power(&cluster->nodes[id], LOSE_ALL);
            for (size_t id = 1; id <= size; id++)
                assert_int_equal(node_start(&cluster->nodes[id]), 0);
            AWAIT(cluster, cluster->recoveries == cuts);
        }
        cluster_await_agreement(cluster);
        cluster_close(cluster);
    }
}

static void replicated_mode_loses_nothing_to_one_power_cut_at_a_time(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_REPLICATED);
    for (uint32_t round = 0; round < 9; round++) {
        struct node *node = &cluster->nodes[1 + round % 3];
        cluster_write(cluster, 30, 2000);
        node_cut_power(node, LOSE_ALL);
        node_start(node);
        assert_true(node_status(node).in_doubt);
        cluster_await_agreement(cluster);
    }
    assert_int_equal(cluster->recoveries, 0);
    cluster_close(cluster);
}

/* Node 1 must not come back believing that it is still alone. */
static void list_of_nodes_survives_a_power_cut(void **state)
{
    struct cluster *cluster = cluster_found(1, DURABILITY_REPLICATED);
    node_start(&cluster->nodes[2]);
    assert_int_equal(cluster_change(cluster, REPLICA_ADD, 2), 0);
    node_cut_power(&cluster->nodes[1], LOSE_ALL);
    node_start(&cluster->nodes[1]);
    const struct replica_status status = node_status(&cluster->nodes[1]);
    assert_true(status.node_count == 2 && status.nodes[1].node.voter);
    cluster_await_agreement(cluster);
    cluster_close(cluster);
}

static void l2_l7_r7_minority_heals_from_its_peers(void **state)
{
    enum { FLIPPED_BIT, LOST_SEGMENT, LOST_MANIFESTS, FLIPPED_CHECKPOINT, WIPED, HARMS };
    for (int harm = 0; harm < HARMS; harm++) {
        struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
        cluster_write(cluster, harm >= FLIPPED_CHECKPOINT ? 600 : 50, 1000);
        cluster_await_agreement(cluster);
        struct node *node = cluster_await_leader(cluster);
        node_kill(node);
        if (harm == FLIPPED_BIT)
            damage_first_segment(node);
        else if (harm == LOST_SEGMENT)
            disk_lose_file(node->computer, node_file(node, SEGMENT));
        else if (harm == LOST_MANIFESTS)
            for (const char *path; (path = node_file(node, "manifest"));)
                disk_lose_file(node->computer, path);
        else if (harm == FLIPPED_CHECKPOINT)
            disk_flip_bit(node->computer, node_file(node, "checkpoint"), 90, 1);
        else
            disk_wipe(node->computer);

        assert_int_equal(node_start(node), 0);
        assert_true(node_status(node).in_doubt);
        cluster_await_agreement(cluster);
        assert_int_equal(stats_of(node)->repairs, harm != WIPED);
        assert_int_equal(node_file(node, "damaged-") != NULL, harm == LOST_MANIFESTS);
        cluster_close(cluster);
    }
}

static void l2_damage_found_by_a_read_is_repaired_while_running(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    cluster_write(cluster, 100, 1000);
    cluster_await_agreement(cluster);
    struct node *leader = cluster_await_leader(cluster);
    damage_first_segment(leader);
    assert_int_equal(read_from(leader, FIRST_LIST_OF_NODES, false).status, 0);
    assert_ptr_equal(cluster_leading(cluster), leader);
    cluster_write(cluster, 10, 100);
    cluster_await_agreement(cluster);
    assert_int_equal(stats_of(leader)->repairs, 1);
    assert_int_equal(read_from(leader, 1, false).positions[0], 1);
    cluster_close(cluster);
}

static void l2_lone_node_stops_and_names_the_file(void **state)
{
    struct cluster *cluster = cluster_found(1, DURABILITY_SYNC);
    struct node *node = &cluster->nodes[1];
    cluster_write(cluster, 100, 1000);
    damage_first_segment(node);
    node_kill(node);
    assert_int_equal(node_start(node), -EBADMSG);
    assert_non_null(strstr(node->outcome.message, node_file(node, SEGMENT)));
    assert_null(node_file(node, "damaged-"));
    cluster_close(cluster);
}

static void l4_failed_sync_stops_the_node(void **state)
{
    MODES_EACH(mode) {
        struct cluster *cluster = cluster_found(3, mode);
        struct node *leader = cluster_await_leader(cluster);
        world_run(cluster->world, SECOND);
        const unsigned kinds = mode == DURABILITY_SYNC ? OPS(FILE_WRITE) : OPS(FILE_SYNC);
        disk_set_trap(leader->computer, &(struct trap){.effect = TRAP_ERROR, .kinds = kinds});
        cluster_write(cluster, 20, 100);
        AWAIT(cluster, leader->stopped);
        assert_int_equal(leader->outcome.code, -EIO);
        cluster_write(cluster, 20, 100);
        node_kill(leader);
        node_start(leader);
        cluster_await_agreement(cluster);
        cluster_close(cluster);
    }
}

static bool is_full(struct cluster *cluster)
{
    return replica_view(cluster_await_leader(cluster)->replica)->disk_full;
}

static void l5_full_disks_are_announced_and_recover(void **state)
{
    for (size_t size = 1; size <= 3; size += 2) {
        struct cluster *cluster = cluster_found(size, DURABILITY_SYNC);
        cluster_write(cluster, 10, 1000);
        world_run(cluster->world, SECOND);
        for (size_t id = 1; id <= size; id++)
            disk_set_capacity(cluster->nodes[id].computer, disk_used(cluster->nodes[id].computer));
        for (int written = 0; !is_full(cluster); written++) {
            assert_true(written < 1000);
            cluster_write(cluster, 1, 1000);
        }
        cluster_write(cluster, 1, 100); /* Work that is under way can still end. */

        for (size_t id = 1; id <= size; id++)
            disk_set_capacity(cluster->nodes[id].computer, GIB);
        AWAIT(cluster, cluster_leading(cluster) && !is_full(cluster));
        cluster_write(cluster, 500, 1000);
        cluster_await_agreement(cluster);
        cluster_close(cluster);
    }
}

static void l9_conflicting_suffix_never_reappears(void **state)
{
    for (unsigned skip = 0; skip < 12; skip++) {
        struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
        struct node *deposed = cluster_await_leader(cluster);
        network_isolate(deposed->computer);
        for (int i = 0; i < 30; i++) {
            node_propose(deposed, 3000);
            world_run(cluster->world, MILLISECOND);
        }
        AWAIT(cluster, cluster_leading(cluster) != deposed);
        cluster_write(cluster, 5, 100);

        disk_set_trap(deposed->computer, &(struct trap){.effect = TRAP_POWER, .skip = skip});
        network_heal(cluster->world);
        (void)WORLD_UNTIL(cluster->world, !computer_alive(deposed->computer), 5 * TIMEOUT);
        disk_set_trap(deposed->computer, NULL);
        node_cut_power(deposed, LOSE_SOME);
        assert_int_equal(node_start(deposed), 0);
        cluster_await_agreement(cluster);
        assert_int_equal(stats_of(deposed)->repairs, 0);
        cluster_close(cluster);
    }
}

static void disk_use_levels_off_even_with_a_follower_down(void **state)
{
    MODES_EACH(mode) {
        struct cluster *cluster = cluster_found(3, mode);
        struct node *absent = cluster_follower(cluster, false);
        node_kill(absent);
        for (int round = 0; round < 100; round++) {
            cluster_write(cluster, 10, 8000);
            world_run(cluster->world, 50 * MILLISECOND);
            for (uint32_t id = 1; id <= 3; id++)
                assert_true(disk_used(cluster->nodes[id].computer) < 2 * MIB);
        }
        node_start(absent);
        cluster_await_agreement(cluster);
        cluster_close(cluster);
    }
}

static void follower_that_is_a_little_behind_is_served_from_the_disk(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *absent = cluster_follower(cluster, false);
    node_kill(absent);
    cluster_write(cluster, 150, 1000);
    node_start(absent);
    cluster_await_agreement(cluster);
    assert_int_equal(stats_of(absent)->snapshots_installed, 0);
    cluster_close(cluster);
}

static uint64_t propose_zeros(struct node *leader)
{
    static const uint8_t zeros[64 * KIB];
    return replica_propose(leader->replica, RECORD_DATA, 1, 1, bytes_of(zeros, sizeof zeros));
}

static void compressed_log_is_replayed_in_short_runs(void **state)
{
    struct cluster *cluster = cluster_open(1, DURABILITY_REPLICATED, 1);
    struct node *node = &cluster->nodes[1];
    node->options.checkpoint_bytes = GIB;
    node_start(node);
    cluster_await_leader(cluster);
    uint64_t last = 0;
    for (unsigned i = 0; i < 100; i++) {
        last = propose_zeros(node);
        AWAIT(cluster, node->applied >= last);
    }
    node_stop(node);
    node_start(node);
    AWAIT(cluster, node->applied > last);
    assert_in_range(node->longest_run_bytes, 128 * KIB, 576 * KIB);
    cluster_close(cluster);
}

static void lazy_follower_is_due_a_portion_however_well_it_compresses(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_REPLICATED);
    struct node *leader = cluster_await_leader(cluster);
    struct node *lazy = cluster_follower(cluster, false);
    for (unsigned i = 0; i < 5; i++) {
        world_run(cluster->world, 33 * MILLISECOND);
        const uint64_t position = propose_zeros(leader);
        world_run(cluster->world, 5 * MILLISECOND); /* Half of what it would otherwise wait. */
        assert_true(node_status(lazy).last >= position);
    }
    cluster_close(cluster);
}

static void r11_interrupted_snapshot_is_sent_again_while_writes_go_on(void **state)
{
    MODES_EACH(mode) {
        struct cluster *cluster = cluster_found(3, mode);
        struct node *leader = cluster_await_leader(cluster);
        struct node *absent = cluster_follower(cluster, false);
        node_kill(absent);
        cluster_write(cluster, 800, 1000);
        cluster->ballast_bytes = 3 * MIB;
        const uint64_t position = leader->applied;
        replica_checkpoint(leader->replica);
        AWAIT(cluster, node_status(leader).checkpoint >= position);

        node_start(absent);
        const uint64_t used = disk_used(absent->computer);
        AWAIT(cluster, disk_used(absent->computer) > used + MIB / 2);
        network_reset(absent->computer, NULL);
        assert_int_equal(stats_of(absent)->snapshots_installed, 0);
        for (int written = 0; absent->applied < position; written++) {
            assert_true(written < 5000);
            cluster_write(cluster, 1, 1000);
        }
        cluster_await_agreement(cluster);
        assert_int_equal(stats_of(absent)->snapshots_installed, 1);

        /* The kept records came along, and the others are refused rather than skipped. */
        assert_int_equal(read_from(absent, KEPT_EVERY, false).positions[0], KEPT_EVERY);
        assert_int_equal(read_from(absent, 1, false).status, -ENOENT);
        assert_int_equal(read_from(absent, 1, true).status, 0);
        cluster_close(cluster);
    }
}

static void salvage_founds_another_cluster_on_the_survivor(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    const uint64_t position = cluster_write(cluster, 500, 1000);
    cluster_await_agreement(cluster);
    for (uint32_t id = 1; id <= 2; id++)
        node_kill(&cluster->nodes[id]);
    for (uint32_t id = 1; id <= 2; id++) {
        disk_wipe(cluster->nodes[id].computer);
        node_start(&cluster->nodes[id]);
    }
    AWAIT(cluster, world_reported(cluster->world, "keel salvage"));
    assert_null(cluster_leading(cluster));

    struct node *survivor = &cluster->nodes[3];
    node_kill(survivor);
    survivor->options.salvage = true;
    assert_int_equal(node_start(survivor), 0);
    assert_true(cluster_await_leader(cluster)->applied > position);
    assert_int_equal(cluster->recoveries, 1);
    assert_int_equal(cluster_change(cluster, REPLICA_ADD, 1), 0);
    assert_int_equal(cluster_change(cluster, REPLICA_ADD, 2), 0);
    cluster_await_agreement(cluster);
    cluster_close(cluster);
}

static void spoil(struct node *node, const char *path)
{
    disk_set_trap(node->computer, &(struct trap){.effect = TRAP_ERROR,
                                                 .kinds = OPS(FILE_READ),
                                                 .path = path,
                                                 .lasting = true});
}

/* A bad sector, or any flipped bit on a file system with checksums of its own. */
static void l2_unreadable_file_is_repaired(void **state)
{
    static const char *const files[] = {SEGMENT, ".checkpoint", "manifest.0", "manifest.1"};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
        cluster_write(cluster, 600, 1000);
        struct node *node = cluster_follower(cluster, false);
        node_kill(node);
        spoil(node, files[i]);
        assert_int_equal(node_start(node), 0);
        disk_set_trap(node->computer, NULL);
        cluster_await_agreement(cluster);
        assert_int_equal(stats_of(node)->repairs > 0, !strstr(files[i], "manifest"));
        cluster_close(cluster);
    }
}

static void l2_only_a_lasting_read_error_is_damage(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    cluster_write(cluster, 100, 1000);
    cluster_await_agreement(cluster);
    struct node *leader = cluster_await_leader(cluster);
    disk_set_trap(leader->computer, &(struct trap){.effect = TRAP_ERROR, .kinds = OPS(FILE_READ)});
    assert_int_equal(read_from(leader, FIRST_LIST_OF_NODES, false).status, 0);
    assert_false(disk_trap_armed(leader->computer));

    assert_int_equal(stats_of(leader)->repairs, 0);

    char *path = must_strdup(node_file(leader, SEGMENT));
    spoil(leader, path);
    assert_int_equal(read_from(leader, FIRST_LIST_OF_NODES, false).status, 0);
    disk_set_trap(leader->computer, NULL);
    free(path);
    cluster_await_agreement(cluster);
    assert_int_equal(stats_of(leader)->repairs, 1);
    cluster_close(cluster);
}

static void n2_node_outlasts_a_lack_of_descriptors(void **state)
{
    struct cluster *cluster = cluster_found(1, DURABILITY_SYNC);
    struct node *node = &cluster->nodes[1];
    const struct trap lack = {
        .effect = TRAP_ERROR, .kinds = OPS(FILE_OPEN), .error = -EMFILE, .lasting = true};
    for (int round = 0; round < 2; round++) {
        disk_set_trap(node->computer, &lack);
        uint64_t position = 0;
        for (int i = 0; i < 8; i++)
            position = node_propose(node, 40000);
        replica_checkpoint(node->replica);
        world_run(cluster->world, 5 * SECOND);
        assert_false(node->stopped);
        assert_true(node->applied < position);
        if (round == 0) { /* The second time, it is closed as it waits. */
            disk_set_trap(node->computer, NULL);
            AWAIT(cluster, node->applied >= position && node_status(node).checkpoint > 0);
        }
    }
    assert_true(world_reported(cluster->world, "raise the limit on open files"));
    cluster_close(cluster);
}

/* Leaves a follower in the middle of a snapshot, while the leader takes many checkpoints. */
static struct node *stall_a_snapshot(struct cluster *cluster)
{
    struct node *absent = cluster_follower(cluster, false);
    node_kill(absent);
    cluster_write(cluster, 800, 1000);
    node_start(absent);
    AWAIT(cluster, world_reported(cluster->world, "a snapshot at position"));
    disk_stall(absent->computer, 100 * SECOND);
    for (int round = 0; round < 40; round++) {
        cluster_write(cluster, 10, 8000);
        world_run(cluster->world, 50 * MILLISECOND);
    }
    assert_int_equal(stats_of(absent)->snapshots_installed, 0);
    return absent;
}

static void r11_log_after_a_long_snapshot_is_kept_while_the_follower_catches_up(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *leader = cluster_await_leader(cluster);
    struct node *absent = stall_a_snapshot(cluster);
    disk_stall(absent->computer, 0);
    network_slow(absent->computer, 50 * MILLISECOND);
    AWAIT(cluster, stats_of(leader)->snapshots_sent == 1);
    for (int round = 0; round < 100 && absent->applied < leader->applied; round++) {
        replica_checkpoint(leader->replica);
        cluster_write(cluster, 1, 1000);
        world_run(cluster->world, 100 * MILLISECOND);
    }
    cluster_await_agreement(cluster);
    assert_int_equal(stats_of(absent)->snapshots_installed, 1);
    cluster_close(cluster);
}

static void r11_snapshots_that_keep_failing_do_not_fill_the_leader(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    struct node *leader = cluster_await_leader(cluster);
    stall_a_snapshot(cluster);
    assert_true(disk_used(leader->computer) > 3 * MIB);
    AWAIT(cluster, disk_used(leader->computer) < 2 * MIB);
    cluster_close(cluster);
}

/* Their segment is the only short one. */
static void damage_kept_records(struct node *node)
{
    const char *path = NULL;
    for (size_t i = 0; (path = disk_path(node->computer, i)); i++)
        if (strstr(path, SEGMENT) && disk_contents(node->computer, path).size < 64 * KIB)
            break;
    assert_non_null(path);
    disk_flip_bit(node->computer, path, 200, 1);
}

/* Repairing one node reads all of the leader's files, so that is when its own damage shows. */
static void l2_damage_met_during_a_repair_leaves_a_majority(void **state)
{
    MODES_EACH(mode) {
        struct cluster *cluster = cluster_found(3, mode);
        cluster_write(cluster, 2000, 1000);
        cluster_await_agreement(cluster);
        world_run(cluster->world, SECOND);
        struct node *leader = cluster_await_leader(cluster);
        struct node *wiped = cluster_follower(cluster, false);
        damage_kept_records(leader);
        node_kill(wiped);
        disk_wipe(wiped->computer);
        node_start(wiped);

        cluster_await_agreement(cluster);
        assert_int_equal(stats_of(leader)->repairs, 1);
        assert_ptr_equal(cluster_leading(cluster), leader);
        assert_int_equal(read_from(wiped, KEPT_EVERY, false).positions[0], KEPT_EVERY);
        cluster_close(cluster);
    }
}

static void l2_scrub_repairs_even_while_the_majority_depends_on_the_node(void **state)
{
    struct cluster *cluster = cluster_found(3, DURABILITY_SYNC);
    cluster_write(cluster, 2000, 1000);
    cluster_await_agreement(cluster);
    struct node *damaged = cluster_follower(cluster, true);
    struct node *absent = cluster_follower(cluster, false);
    node_kill(absent);
    node_kill(damaged);
    damage_kept_records(damaged);
    node_start(damaged);
    AWAIT(cluster, stats_of(damaged)->repairs == 1);
    assert_false(node_status(damaged).in_doubt);
    cluster_write(cluster, 10, 100);
    cluster_await_agreement(cluster);
    cluster_close(cluster);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(l3_sync_mode_loses_nothing_when_all_lose_power),
        cmocka_unit_test(l3_replicated_mode_reports_what_it_may_have_lost),
        cmocka_unit_test(replicated_mode_loses_nothing_to_one_power_cut_at_a_time),
        cmocka_unit_test(recovery_survives_the_next_power_cut),
        cmocka_unit_test(list_of_nodes_survives_a_power_cut),
        cmocka_unit_test(l2_l7_r7_minority_heals_from_its_peers),
        cmocka_unit_test(l2_damage_found_by_a_read_is_repaired_while_running),
        cmocka_unit_test(l2_lone_node_stops_and_names_the_file),
        cmocka_unit_test(l4_failed_sync_stops_the_node),
        cmocka_unit_test(l5_full_disks_are_announced_and_recover),
        cmocka_unit_test(l9_conflicting_suffix_never_reappears),
        cmocka_unit_test(disk_use_levels_off_even_with_a_follower_down),
        cmocka_unit_test(follower_that_is_a_little_behind_is_served_from_the_disk),
        cmocka_unit_test(compressed_log_is_replayed_in_short_runs),
        cmocka_unit_test(lazy_follower_is_due_a_portion_however_well_it_compresses),
        cmocka_unit_test(r11_interrupted_snapshot_is_sent_again_while_writes_go_on),
        cmocka_unit_test(salvage_founds_another_cluster_on_the_survivor),
        cmocka_unit_test(l2_unreadable_file_is_repaired),
        cmocka_unit_test(l2_only_a_lasting_read_error_is_damage),
        cmocka_unit_test(n2_node_outlasts_a_lack_of_descriptors),
        cmocka_unit_test(r11_log_after_a_long_snapshot_is_kept_while_the_follower_catches_up),
        cmocka_unit_test(r11_snapshots_that_keep_failing_do_not_fill_the_leader),
        cmocka_unit_test(l2_damage_met_during_a_repair_leaves_a_majority),
        cmocka_unit_test(l2_scrub_repairs_even_while_the_majority_depends_on_the_node),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Committing, pacing and membership, as scripts. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "tests/log/raft/stage.h"

static uint64_t commit_of(struct stage *stage, uint32_t id)
{
    return raft_of(stage, id)->commit;
}

static void restart(struct stage *stage, const char *nodes)
{
    stage->queued = 0;
    stage_crash(stage, nodes);
    stage_start(stage, nodes);
}

static void win_some_term(struct stage *stage, uint32_t id)
{
    for (int tries = 0; !stage_elect(stage, id); tries++)
        assert_true(tries < 3);
}

/* Figure 3.7 of the dissertation. */
static void r3_old_entry_does_not_commit_by_its_copies(void **state)
{
    struct stage *stage = stage_found("12345", false);
    stage->entries_per_append = 1;
    stage_connect_only(stage, "12");
    const uint64_t old = stage_propose(stage, 1);
    stage_run(stage, 2 * LAZY_INTERVAL);

    stage_connect_only(stage, "345");
    win_some_term(stage, 5); /* Its first entry takes the same position, and goes nowhere. */
    restart(stage, "15");

    stage_connect_only(stage, "123");
    win_some_term(stage, 1);
    const struct raft_peer *second = raft_progress(raft_of(stage, 1), 2);
    const struct raft_peer *third = raft_progress(raft_of(stage, 1), 3);
    while (second->stored < old || third->stored < old) {
        const struct raft_message *next = &stage->queue[0].message;
        stage->blocked[1][3] = next->type == RAFT_APPEND && next->to == 3 &&
                               next->append.last > old && stage->players[3].last >= old;
        stage_deliver(stage, 0);
    }
    assert_true(commit_of(stage, 1) < old);
    assert_false(raft_accepting(raft_of(stage, 1)));

    restart(stage, "1");
    stage_connect_only(stage, "345");
    win_some_term(stage, 5);
    stage_connect_only(stage, NULL);
    stage_run(stage, TIMEOUT);
    assert_int_equal(stage->committed[old].term, 2);
    assert_true(commit_of(stage, 1) > old);
    stage_close(stage);
}

/* The leader and a follower hold an entry of an earlier term, and the third node a rival to it. */
static void r3_follower_does_not_commit_an_old_entry_by_its_copies(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage->entries_per_append = 1;
    stage_connect_only(stage, "23");
    const uint64_t contested = stage_propose(stage, 1);
    stage_run(stage, LAZY_INTERVAL);
    win_some_term(stage, 3);
    const uint64_t rival_term = stage->players[3].log[contested].term;

    /* Node 1 hears of the new term, wins the next, and gets only its old entry across. */
    stage->queued = 0;
    stage_crash(stage, "3");
    stage_connect_only(stage, "12");
    while (raft_of(stage, 1)->role == RAFT_LEADER) {
        stage->now += LAZY_INTERVAL;
        stage_settle(stage);
    }
    win_some_term(stage, 1);
    while (stage->players[2].stored < contested)
        stage_deliver(stage, 0);
    const struct raft *follower = raft_of(stage, 2);
    assert_true(stage->players[2].log[contested].term < rival_term);
    assert_true(follower->following.leader_stored >= contested);
    assert_int_equal(follower->commit, contested - 1);

    stage->queued = 0;
    stage_crash(stage, "1");
    stage_start(stage, "3");
    stage_connect_only(stage, "23");
    win_some_term(stage, 3);
    stage_run(stage, TIMEOUT);
    assert_true(follower->commit > contested);
    assert_int_equal(stage->committed[contested].term, rival_term);
    stage_close(stage);
}

static void follower_commits_without_a_round_trip(void **state)
{
    for (int lossy = 0; lossy <= 1; lossy++) {
        struct stage *stage = stage_found("123", lossy);
        const uint32_t quickest = raft_of(stage, 1)->quickest;
        const uint64_t position = stage_propose(stage, 1);
        stage_work(stage, 1);
        assert_int_equal(stage->queued, 1);
        stage_deliver(stage, 0);
        assert_int_equal(commit_of(stage, quickest), position);
        assert_int_equal(commit_of(stage, 1), position - 1);
        stage_deliver(stage, 0);
        assert_int_equal(commit_of(stage, 1), position);
        assert_int_equal(stage->queued, 0);
        stage_close(stage);
    }
}

static void follower_keeps_quiet_while_nobody_waits_at_the_leader(void **state)
{
    struct stage *stage = stage_found("123", true);
    stage_crash(stage, "3");
    raft_disconnected(raft_of(stage, 1), stage->now, 3);
    stage->unawaited = true;
    const uint64_t position = stage_propose(stage, 1);
    stage_settle(stage);
    assert_int_equal(commit_of(stage, 2), position);
    assert_int_equal(commit_of(stage, 1), position - 1);
    stage_run(stage, LAZY_INTERVAL);
    assert_int_equal(commit_of(stage, 1), position);

    stage_propose(stage, 1);
    stage_settle(stage);
    stage->unawaited = false;
    stage_propose(stage, 1);
    stage_settle(stage);
    assert_int_equal(commit_of(stage, 1), position + 2);
    stage_close(stage);
}

static void eager_follower_is_replaced_only_if_clearly_slower(void **state)
{
    static const uint64_t delays[] = {100 * MICROSECOND, 3 * MILLISECOND};
    for (size_t i = 0; i < COUNT_OF(delays); i++) {
        struct stage *stage = stage_found("123", false);
        for (int race = 0; race < 40; race++) {
            stage->players[2].disk_held = true;
            stage_propose(stage, 1);
            stage_run(stage, LAZY_INTERVAL + delays[i]);
            stage->players[2].disk_held = false;
            stage_run(stage, 3 * LAZY_INTERVAL);
        }
        assert_int_equal(raft_of(stage, 1)->counts.eager_switches, i);
        stage_close(stage);
    }
}

static void follower_commits_only_what_both_have_stored(void **state)
{
    for (uint32_t slow = 1; slow <= 2; slow++) {
        struct stage *stage = stage_found("123", false);
        assert_int_equal(raft_of(stage, 1)->quickest, 2);
        stage->players[slow].disk_held = true;
        const uint64_t position = stage_propose(stage, 1);
        stage_settle(stage);
        assert_int_equal(stage->players[2].last, position);
        assert_true(stage->commit < position);

        stage->blocked[2][1] = true;
        stage->players[slow].disk_held = false;
        stage_settle(stage);
        assert_int_equal(commit_of(stage, 2), position);
        stage_close(stage);
    }
}

static void follower_commits_only_among_three_settled_voters(void **state)
{
    struct stage *stage = stage_found("12345", false);
    stage_connect_only(stage, "12");
    uint64_t position = stage_propose(stage, 1);
    stage_run(stage, TIMEOUT / 2);
    assert_true(stage->players[2].stored == position && stage->commit < position);
    stage_close(stage);

    /* The list that leaves three voters is not committed, as far as anybody knows. */
    stage = stage_found("1234", false);
    stage_connect_only(stage, "12");
    stage->blocked[2][1] = true;
    assert_true(raft_remove(raft_of(stage, 1), 4));
    stage_run(stage, TIMEOUT / 2);
    position = stage->players[1].last;
    assert_true(stage->players[2].stored == position && stage->commit < position);
    stage_close(stage);
}

static void lazy_follower_gets_entries_in_bulk(void **state)
{
    struct stage *stage = stage_found("123", true);
    stage->players[2].appends_received = stage->players[3].appends_received = 0;
    uint64_t position = 0;
    for (int i = 0; i < PARCEL_ENTRIES; i++) {
        position = stage_propose(stage, 1);
        stage_run(stage, MILLISECOND);
    }
    assert_int_equal(stage->players[2].appends_received, PARCEL_ENTRIES);
    assert_int_equal(stage->players[3].appends_received, 0);
    stage_run(stage, LAZY_INTERVAL);
    assert_int_equal(stage->players[3].appends_received, 1);
    assert_int_equal(commit_of(stage, 3), position);

    for (int i = 0; i < LAZY_BYTES / ENTRY_BYTES; i++)
        position = stage_propose(stage, 1);
    stage_settle(stage);
    assert_int_equal(stage->players[3].stored, position);
    stage_close(stage);
}

static void r10_stalled_eager_follower_is_replaced(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage->players[2].disk_held = true;
    uint64_t position = stage_propose(stage, 1);
    stage_run(stage, LAZY_INTERVAL);
    assert_int_equal(commit_of(stage, 1), position);

    stage_run(stage, 5 * LAZY_INTERVAL);
    assert_int_equal(raft_of(stage, 1)->quickest, 3);
    position = stage_propose(stage, 1);
    stage_settle(stage);
    assert_int_equal(commit_of(stage, 3), position);
    stage_close(stage);
}

static void disconnected_eager_follower_is_replaced_at_once(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "2");
    const uint64_t position = stage_propose(stage, 1);
    raft_disconnected(raft_of(stage, 1), stage->now, 2);
    stage_settle(stage);
    assert_int_equal(commit_of(stage, 3), position);
    stage_close(stage);
}

static void r10_stalled_leader_gives_way(void **state)
{
    for (int lossy = 0; lossy <= 1; lossy++) {
        struct stage *stage = stage_found("123", lossy);
        stage->players[1].disk_held = true;
        const uint64_t position = stage_propose(stage, 1);
        stage_run(stage, 3 * TIMEOUT);
        assert_true(stage_leader(stage) > 1 && stage->commit > position);
        stage_close(stage);
    }
}

static void leader_stays_when_every_disk_stalls(void **state)
{
    struct stage *stage = stage_found("123", false);
    for (uint32_t id = 1; id <= 3; id++)
        stage->players[id].disk_held = true;
    stage_propose(stage, 1);
    stage_run(stage, 20 * TIMEOUT);
    assert_true(raft_accepting(raft_of(stage, 1)));
    stage_close(stage);
}

static void n7_bytes_in_flight_are_bounded(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage->players[2].disk_held = true;
    for (int i = 0; i < 200; i++) {
        stage_propose(stage, 1);
        stage_run(stage, MILLISECOND);
        if (i >= 100)
            raft_connected(raft_of(stage, 1), stage->now, 2); /* Nor does a new link reset them. */
    }
    const struct player *slow = &stage->players[2];
    assert_in_range(slow->last - slow->stored, FLIGHT_BYTES / ENTRY_BYTES,
                    FLIGHT_BYTES / ENTRY_BYTES + PARCEL_ENTRIES);
    stage->players[2].disk_held = false;
    stage_run(stage, 2 * LAZY_INTERVAL);
    assert_int_equal(commit_of(stage, 2), stage->players[1].last);
    stage_close(stage);
}

static void l5_cluster_is_full_when_no_majority_has_room(void **state)
{
    struct stage *stage = stage_found("123", false);
    raft_disk_full(raft_of(stage, 1), true);
    stage_run(stage, TIMEOUT);
    const uint32_t leader = stage_leader(stage);
    assert_true(leader > 1);
    assert_false(raft_of(stage, leader)->disk_full);

    raft_disk_full(raft_of(stage, 5 - leader), true);
    stage_run(stage, TIMEOUT);
    assert_true(raft_of(stage, 1)->disk_full && raft_of(stage, leader)->disk_full);
    raft_disk_full(raft_of(stage, 1), false);
    stage_run(stage, TIMEOUT);
    assert_false(raft_of(stage, 5 - leader)->disk_full);
    stage_close(stage);
}

static void r11_follower_behind_the_log_gets_a_snapshot(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "3");
    for (int i = 0; i < 10; i++)
        stage_propose(stage, 1);
    stage_run(stage, TIMEOUT);
    raft_trimmed(raft_of(stage, 1), commit_of(stage, 1) - 1);
    stage_start(stage, "3");
    const uint64_t position = stage_propose(stage, 1);
    stage_run(stage, TIMEOUT);
    assert_int_equal(stage->snapshots, 1);
    assert_int_equal(commit_of(stage, 3), position);
    stage_close(stage);
}

/* A full follower removes its log to make room for the snapshot only if it is not needed. */
static void follower_that_awaits_a_snapshot_is_needed_only_without_a_majority(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "3");
    for (int i = 0; i < 10; i++)
        stage_propose(stage, 1);
    stage_run(stage, TIMEOUT);
    raft_trimmed(raft_of(stage, 1), commit_of(stage, 1) - 1);
    stage->players[3].refuses_snapshots = true;
    stage_start(stage, "3");
    stage_run(stage, TIMEOUT);
    assert_int_equal(raft_progress(raft_of(stage, 1), 3)->pace, RAFT_SNAPSHOT);
    assert_false(raft_is_needed(raft_of(stage, 3)));
    assert_true(raft_is_needed(raft_of(stage, 2)));

    stage_crash(stage, "2");
    stage_run(stage, 2 * TIMEOUT);
    assert_true(raft_is_needed(raft_of(stage, 3)));
    stage_close(stage);
}

static void learner_does_not_count_until_it_has_caught_up(void **state)
{
    struct stage *stage = stage_found("1", false);
    struct raft *leader = raft_of(stage, 1);
    raft_add(leader, 2, "");
    assert_false(raft_settled(leader));
    stage_run(stage, 5 * TIMEOUT);
    const uint64_t position = stage_propose(stage, 1);
    stage_settle(stage);
    assert_int_equal(leader->commit, position);
    assert_int_equal(nodes_voters(&leader->nodes), 1);

    stage_start(stage, "2");
    stage_run(stage, TIMEOUT);
    assert_true(raft_settled(leader) && nodes_has_voter(&raft_of(stage, 2)->nodes, 2));
    stage_close(stage);
}

static void r8_overwritten_change_is_undone(void **state)
{
    struct stage *stage = stage_found("123", false);
    struct raft *isolated = raft_of(stage, 1);
    stage_connect_only(stage, "23");
    assert_true(raft_remove(isolated, 3));
    stage_settle(stage);
    assert_int_equal(nodes_voters(&isolated->nodes), 2);
    assert_false(raft_settled(isolated)); /* So it cannot go on to remove node 2. */

    stage_run(stage, 3 * TIMEOUT);
    stage_connect_only(stage, NULL);
    stage_run(stage, TIMEOUT);
    assert_int_equal(nodes_voters(&isolated->nodes), 3);
    assert_false(raft_of(stage, 3)->dismissed);
    stage_close(stage);
}

static void r8_new_leader_commits_before_it_changes_anything(void **state)
{
    struct stage *stage = stage_found("123", false);
    assert_true(stage_elect(stage, 2));
    assert_false(raft_settled(raft_of(stage, 2)));
    stage_settle(stage);
    assert_true(raft_settled(raft_of(stage, 2)));
    stage_close(stage);
}

static void removal_must_leave_a_working_majority(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "3");
    stage_run(stage, 2 * TIMEOUT);
    assert_false(raft_remove(raft_of(stage, 1), 2));
    assert_true(raft_remove(raft_of(stage, 1), 3));
    stage_close(stage);
}

static void r9_removed_node_causes_no_election(void **state)
{
    struct stage *stage = stage_found("1234", false);
    stage_connect_only(stage, "123");
    assert_true(raft_remove(raft_of(stage, 1), 4));
    stage_run(stage, TIMEOUT);
    stage_connect_only(stage, NULL);

    assert_false(stage_elect(stage, 4));
    stage_inject(stage, &(struct parcel){
                            .message = {.type = RAFT_ACK, .from = 4, .to = 1, .term = 50},
                        });
    stage_run(stage, 5 * TIMEOUT);
    assert_true(raft_accepting(raft_of(stage, 1)));
    assert_int_equal(raft_of(stage, 1)->saved.term, 1);
    stage_close(stage);
}

static void node_removed_in_its_absence_is_told(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "3");
    assert_true(raft_remove(raft_of(stage, 1), 3));
    stage_run(stage, TIMEOUT);
    stage_start(stage, "3");
    stage_run(stage, TIMEOUT);
    assert_true(raft_of(stage, 3)->dismissed);
    stage_close(stage);
}

static void half_filled_node_without_a_leader_is_not_dismissed(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "3");
    stage->players[3].saved.doubt = RAFT_DOUBT_EMPTY;
    stage_start(stage, "3");
    const struct raft *filling = raft_of(stage, 3);
    struct parcel dismissal = {.message = {.type = RAFT_DISMISS,
                                           .from = 1,
                                           .to = 3,
                                           .term = filling->saved.term,
                                           .cluster = filling->saved.cluster,
                                           .dismissed_at = filling->nodes.position}};
    stage_inject(stage, &dismissal);
    assert_false(filling->dismissed);
    stage_run(stage, TIMEOUT);
    stage_inject(stage, &dismissal);
    assert_true(filling->dismissed);
    stage_close(stage);
}

static void leader_removes_itself_and_hands_over(void **state)
{
    struct stage *stage = stage_found("123", false);
    assert_true(raft_remove(raft_of(stage, 1), 1));
    stage_settle(stage);
    assert_true(raft_of(stage, 1)->dismissed && stage_leader(stage) > 1);
    assert_true(raft_settled(raft_of(stage, stage_leader(stage))));
    stage_close(stage);
}

static void removed_leader_that_keeps_restarting_makes_way_for_barred_nodes(void **state)
{
    struct stage *stage = stage_found("123", false);
    for (uint32_t id = 2; id <= 3; id++) {
        struct raft *raft = raft_of(stage, id);
        raft->barred.ids[raft->barred.count++] = id;
    }
    assert_true(raft_remove(raft_of(stage, 1), 1));
    for (int restarts = 0; restarts < 10; restarts++) {
        stage_run(stage, 2 * TIMEOUT);
        stage_crash(stage, "1");
        stage_start(stage, "1");
    }
    assert_in_range(stage_leader(stage), 2, 3);
    stage_close(stage);
}

static void transfer_first_brings_the_successor_up_to_date(void **state)
{
    struct stage *stage = stage_found("123", false);
    const uint64_t position = stage_propose(stage, 1);
    assert_true(raft_transfer(raft_of(stage, 1), stage->now, 3));
    assert_false(raft_accepting(raft_of(stage, 1)));
    stage_settle(stage);
    assert_true(raft_accepting(raft_of(stage, 3)) && commit_of(stage, 3) > position);
    stage_close(stage);
}

static void transfer_to_a_silent_node_is_abandoned(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "3");
    assert_true(raft_transfer(raft_of(stage, 1), stage->now, 3));
    stage_run(stage, 2 * TIMEOUT);
    assert_true(raft_accepting(raft_of(stage, 1)));
    assert_false(raft_transfer(raft_of(stage, 1), stage->now, 3));
    stage_close(stage);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(r3_old_entry_does_not_commit_by_its_copies),
        cmocka_unit_test(r3_follower_does_not_commit_an_old_entry_by_its_copies),
        cmocka_unit_test(follower_commits_without_a_round_trip),
        cmocka_unit_test(follower_keeps_quiet_while_nobody_waits_at_the_leader),
        cmocka_unit_test(eager_follower_is_replaced_only_if_clearly_slower),
        cmocka_unit_test(follower_commits_only_what_both_have_stored),
        cmocka_unit_test(follower_commits_only_among_three_settled_voters),
        cmocka_unit_test(lazy_follower_gets_entries_in_bulk),
        cmocka_unit_test(r10_stalled_eager_follower_is_replaced),
        cmocka_unit_test(disconnected_eager_follower_is_replaced_at_once),
        cmocka_unit_test(r10_stalled_leader_gives_way),
        cmocka_unit_test(leader_stays_when_every_disk_stalls),
        cmocka_unit_test(n7_bytes_in_flight_are_bounded),
        cmocka_unit_test(l5_cluster_is_full_when_no_majority_has_room),
        cmocka_unit_test(r11_follower_behind_the_log_gets_a_snapshot),
        cmocka_unit_test(follower_that_awaits_a_snapshot_is_needed_only_without_a_majority),
        cmocka_unit_test(learner_does_not_count_until_it_has_caught_up),
        cmocka_unit_test(r8_overwritten_change_is_undone),
        cmocka_unit_test(r8_new_leader_commits_before_it_changes_anything),
        cmocka_unit_test(removal_must_leave_a_working_majority),
        cmocka_unit_test(r9_removed_node_causes_no_election),
        cmocka_unit_test(node_removed_in_its_absence_is_told),
        cmocka_unit_test(half_filled_node_without_a_leader_is_not_dismissed),
        cmocka_unit_test(leader_removes_itself_and_hands_over),
        cmocka_unit_test(removed_leader_that_keeps_restarting_makes_way_for_barred_nodes),
        cmocka_unit_test(transfer_first_brings_the_successor_up_to_date),
        cmocka_unit_test(transfer_to_a_silent_node_is_abandoned),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

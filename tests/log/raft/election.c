/* Elections, founding and doubt, as scripts. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "tests/log/raft/stage.h"

static uint64_t term_of(struct stage *stage, uint32_t id)
{
    return raft_of(stage, id)->saved.term;
}

static bool is_sound(struct stage *stage, uint32_t id)
{
    return raft_of(stage, id)->saved.doubt == RAFT_SOUND;
}

static bool has_recovery(struct stage *stage)
{
    for (uint64_t position = 1; position <= stage->commit; position++)
        if (stage->committed[position].need == RAFT_NEED_RECOVERY)
            return true;
    return false;
}

static uint64_t commit_one(struct stage *stage)
{
    const uint32_t leader = stage_leader(stage);
    assert_int_not_equal(leader, 0);
    const uint64_t position = stage_propose(stage, leader);
    stage_run(stage, 3 * LAZY_INTERVAL);
    assert_int_equal(raft_of(stage, leader)->commit, position);
    return position;
}

static void one_node_leads_at_once(void **state)
{
    struct stage *stage = stage_open("1", false, 1);
    stage_start(stage, "1");
    stage_settle(stage);
    assert_true(raft_accepting(raft_of(stage, 1)));
    assert_int_equal(raft_deadline(raft_of(stage, 1)), NEVER);
    stage_close(stage);
}

static void founding_waits_for_every_founder(void **state)
{
    struct stage *stage = stage_open("123", false, 1);
    stage_start(stage, "12");
    stage_run(stage, 10 * TIMEOUT);
    assert_int_equal(stage_leader(stage), 0);
    assert_int_equal(term_of(stage, 1), 0);

    stage_start(stage, "3");
    stage_run(stage, 2 * TIMEOUT);
    commit_one(stage);
    for (uint32_t id = 1; id <= 3; id++) {
        assert_true(is_sound(stage, id));
        assert_int_equal(raft_of(stage, id)->saved.cluster, raft_of(stage, 1)->saved.cluster);
    }
    stage_close(stage);
}

/* Everybody crashes after each number of messages in turn. */
static void founding_can_be_repeated(void **state)
{
    for (unsigned delivered = 0; delivered < 20; delivered++) {
        struct stage *stage = stage_open("123", false, delivered);
        stage_start(stage, "123");
        stage->now += TIMEOUT / 8;
        stage_work(stage, 1);
        for (unsigned i = 0; i < delivered && stage->queued > 0; i++)
            stage_deliver(stage, 0);
        stage->queued = 0;
        stage_crash(stage, "123");
        stage_start(stage, "123");
        stage_run(stage, 4 * TIMEOUT);
        commit_one(stage);
        assert_true(is_sound(stage, 1) && is_sound(stage, 2) && is_sound(stage, 3));
        stage_close(stage);
    }
}

/* Node 1 will vote for no shorter log, and cannot win while it is in doubt. */
static void founding_goes_on_beside_a_founder_in_doubt_that_has_the_longest_log(void **state)
{
    struct stage *stage = stage_open("123", false, 1);
    stage_start(stage, "123");
    stage->now += TIMEOUT / 8;
    stage_work(stage, 1);
    while (stage->players[1].last == 0)
        stage_deliver(stage, 0);
    stage->queued = 0;
    stage->players[1].stored = stage->players[1].last;
    stage_crash(stage, "123");
    stage_lose_tail(stage, 1, 1);
    stage_start(stage, "123");
    stage_run(stage, 4 * TIMEOUT);
    commit_one(stage);
    stage_close(stage);
}

static void r2_replaced_leader_commits_nothing_and_steps_down(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage->players[1].up = false; /* Frozen. */
    stage_run(stage, 2 * TIMEOUT);
    const uint64_t committed = commit_one(stage);

    stage->players[1].up = true;
    const uint64_t stale = stage_propose(stage, 1);
    stage_settle(stage);
    assert_int_equal(raft_of(stage, 1)->role, RAFT_FOLLOWER);
    assert_true(raft_of(stage, 1)->commit < stale);
    stage_run(stage, TIMEOUT);
    assert_int_equal(raft_of(stage, 1)->commit, committed);
    stage_close(stage);
}

static void r4_leader_without_a_majority_gives_way(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage->blocked[2][1] = stage->blocked[3][1] = true; /* It is heard, and hears nobody. */
    stage_run(stage, 3 * TIMEOUT);
    assert_int_not_equal(raft_of(stage, 1)->role, RAFT_LEADER);
    const uint64_t term = term_of(stage, 2);
    stage_run(stage, 20 * TIMEOUT);
    commit_one(stage);
    assert_int_equal(term_of(stage, 2), term);
    stage_close(stage);
}

static void r4_cut_off_follower_causes_no_election(void **state)
{
    static const struct {
        bool to_leader, from_leader, other;
    } cuts[] = {
        {true, true, true}, {true, true, false}, {true, false, false}, {false, true, false}};
    for (size_t i = 0; i < COUNT_OF(cuts); i++) {
        struct stage *stage = stage_found("123", false);
        stage->blocked[2][1] = cuts[i].to_leader;
        stage->blocked[1][2] = cuts[i].from_leader;
        stage->blocked[2][3] = stage->blocked[3][2] = cuts[i].other;
        stage_run(stage, 20 * TIMEOUT);
        stage_connect_only(stage, NULL);
        stage_run(stage, 2 * TIMEOUT);
        const uint64_t position = commit_one(stage);
        assert_int_equal(raft_of(stage, 2)->commit, position);
        assert_int_equal(term_of(stage, 1), 1);
        stage_close(stage);
    }
}

static void r5_longest_log_learns_the_highest_term(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "3");
    commit_one(stage);
    stage_crash(stage, "1");
    stage->players[3].saved.term = 9;
    stage_start(stage, "3");
    stage_run(stage, 3 * TIMEOUT);
    assert_int_equal(stage_leader(stage), 2);
    assert_int_equal(term_of(stage, 2), 10);
    stage_close(stage);
}

static void r6_vote_outlives_a_crash(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_connect_only(stage, "23");
    assert_true(stage_elect(stage, 2));
    stage->queued = 0;
    stage_crash(stage, "13");
    stage_start(stage, "13");
    stage_connect_only(stage, "13");
    assert_false(stage_elect(stage, 1));
    assert_int_equal(term_of(stage, 1), term_of(stage, 2));
    stage_close(stage);
}

static void closed_connection_starts_an_election_at_once(void **state)
{
    struct stage *stage = stage_found("123", false);
    commit_one(stage);
    stage_crash(stage, "1");
    raft_disconnected(raft_of(stage, 2), stage->now, 1);
    stage_run(stage, 10 * MILLISECOND); /* Node 3 has not noticed yet, and refuses. */
    assert_int_equal(stage_leader(stage), 0);
    raft_disconnected(raft_of(stage, 3), stage->now, 1);
    stage_run(stage, 60 * MILLISECOND);
    assert_int_not_equal(stage_leader(stage), 0);
    assert_int_equal(term_of(stage, 2), 2);
    stage_close(stage);
}

static void stall_of_every_node_causes_no_election(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage->now += 30 * SECOND;
    stage_work(stage, 2);
    stage_work(stage, 3);
    stage_run(stage, 5 * TIMEOUT);
    commit_one(stage);
    assert_int_equal(term_of(stage, 1), 1);
    stage_close(stage);
}

/* Nodes 1 and 2 commit an entry, and 2 forgets it. With 3 it must not elect anybody. */
static void r7_node_in_doubt_does_not_vote(void **state)
{
    for (enum raft_doubt doubt = RAFT_DOUBT_TAIL; doubt <= RAFT_DOUBT_DAMAGED; doubt++) {
        struct stage *stage = stage_found("123", false);
        stage_crash(stage, "3");
        const uint64_t position = commit_one(stage);
        stage_crash(stage, "12");
        stage_wipe(stage, 2, doubt);
        stage_start(stage, "23");
        stage_run(stage, 10 * TIMEOUT);
        assert_int_equal(stage_leader(stage), 0);

        stage_start(stage, "1");
        stage_run(stage, 3 * TIMEOUT);
        assert_true(is_sound(stage, 2) && raft_of(stage, 2)->commit > position);
        stage_close(stage);
    }
}

static void r7_node_in_doubt_does_not_count(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "23");
    stage_wipe(stage, 2, RAFT_DOUBT_EMPTY);
    stage_start(stage, "2");
    const uint64_t position = stage_propose(stage, 1);
    stage_run(stage, 10 * TIMEOUT);
    assert_true(stage->players[2].stored >= position && stage->commit < position);
    assert_false(is_sound(stage, 2));
    stage_close(stage);
}

static void r7_wiped_majority_needs_the_operator(void **state)
{
    struct stage *stage = stage_found("123", false);
    const uint64_t position = commit_one(stage);
    const uint64_t cluster = raft_of(stage, 3)->saved.cluster;
    stage_crash(stage, "12");
    stage_wipe(stage, 1, RAFT_DOUBT_EMPTY);
    stage_wipe(stage, 2, RAFT_DOUBT_EMPTY);
    stage_start(stage, "12");
    stage_run(stage, 20 * TIMEOUT);
    assert_int_equal(stage_leader(stage), 0);
    assert_int_equal(raft_of(stage, 1)->saved.cluster, 0);

    raft_salvage(raft_of(stage, 3), "");
    stage_settle(stage);
    assert_true(raft_accepting(raft_of(stage, 3)) && stage->commit > position);
    assert_true(has_recovery(stage));
    assert_int_not_equal(raft_of(stage, 3)->saved.cluster, cluster);
    stage_close(stage);
}

static void damaged_nodes_never_found_a_cluster(void **state)
{
    struct stage *stage = stage_found("123", false);
    stage_crash(stage, "123");
    for (uint32_t id = 1; id <= 3; id++)
        stage_wipe(stage, id, RAFT_DOUBT_DAMAGED);
    stage_start(stage, "123");
    stage_run(stage, 20 * TIMEOUT);
    assert_int_equal(stage_leader(stage), 0);
    stage_close(stage);
}

static void l3_without_a_sound_majority_all_elect_the_most_complete_log(void **state)
{
    for (int lossy = 0; lossy <= 1; lossy++) {
        struct stage *stage = stage_found("123", lossy);
        commit_one(stage);
        const uint64_t position = commit_one(stage);
        stage_crash(stage, "123");
        stage_lose_tail(stage, 1, position - 1);
        stage_lose_tail(stage, 2, position - 2);
        stage_lose_tail(stage, 3, position);
        stage_start(stage, "13");
        stage_run(stage, 10 * TIMEOUT);
        assert_int_equal(stage_leader(stage), 0);

        stage_start(stage, "2");
        stage_run(stage, 4 * TIMEOUT);
        assert_int_equal(stage_leader(stage), 3);
        commit_one(stage);
        assert_true(is_sound(stage, 1) && is_sound(stage, 2) && is_sound(stage, 3));
        assert_int_equal(has_recovery(stage), lossy);
        stage_close(stage);
    }
}

/* Node 2 wrote the first entry, and the power went before it had saved the cluster's id. */
static void l3_the_only_log_wins_though_its_node_forgot_the_cluster(void **state)
{
    struct stage *stage = stage_found("123", true);
    stage_crash(stage, "123");
    stage_lose_tail(stage, 1, 0);
    stage_lose_tail(stage, 2, 1);
    stage_lose_tail(stage, 3, 0);
    stage->players[2].saved = (struct raft_saved){.doubt = RAFT_DOUBT_EMPTY};
    stage->commit = 0;
    stage_start(stage, "123");
    stage_run(stage, 10 * TIMEOUT);
    assert_int_equal(stage_leader(stage), 2);
    commit_one(stage);
    stage_close(stage);
}

static void power_loss_of_a_minority_is_not_a_recovery(void **state)
{
    static const char *const clusters[] = {"12", "123"};
    for (size_t i = 0; i < COUNT_OF(clusters); i++) {
        struct stage *stage = stage_found(clusters[i], true);
        const uint64_t position = commit_one(stage);
        stage_crash(stage, "2");
        stage_lose_tail(stage, 2, position - 1);
        stage_start(stage, "2");
        stage_run(stage, 4 * TIMEOUT);
        commit_one(stage);
        assert_true(is_sound(stage, 2));
        assert_false(has_recovery(stage));
        stage_close(stage);
    }
}

/* Node 2 misses the promotion of node 3, and so takes itself and node 1 for all the voters. */
static void r7_unanimity_includes_a_learner_that_was_promoted(void **state)
{
    for (int promoted = 1; promoted >= 0; promoted--) {
        struct stage *stage = stage_found("12", false);
        raft_add(raft_of(stage, 1), 3, "");
        stage_run(stage, 3 * LAZY_INTERVAL);
        stage_start(stage, "3");
        for (int step = 0; promoted && nodes_voters(&raft_of(stage, 1)->nodes) == 2; step++) {
            assert_true(step < 10000);
            stage->now += MILLISECOND;
            stage_work(stage, 1);
            if (stage->queued > 0 && nodes_voters(&raft_of(stage, 1)->nodes) == 2)
                stage_deliver(stage, 0);
        }
        stage_crash(stage, "2");
        stage_run(stage, TIMEOUT / 2);
        assert_int_equal(nodes_has_voter(&raft_of(stage, 3)->nodes, 3), promoted);
        stage_propose(stage, 1);
        stage_run(stage, 3 * LAZY_INTERVAL);
        assert_true(stage->players[3].stored > stage->players[2].stored);
        const uint64_t committed = stage->commit;

        stage_crash(stage, "13");
        stage_wipe(stage, 1, RAFT_DOUBT_DAMAGED);
        stage_start(stage, "12");
        stage_run(stage, 10 * TIMEOUT);
        assert_int_equal(stage_leader(stage), 0);

        stage_start(stage, "3");
        stage_run(stage, 4 * TIMEOUT);
        assert_int_equal(stage_leader(stage), promoted ? 3 : 2);
        assert_true(commit_one(stage) > committed);
        stage_close(stage);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_node_leads_at_once),
        cmocka_unit_test(founding_waits_for_every_founder),
        cmocka_unit_test(founding_can_be_repeated),
        cmocka_unit_test(founding_goes_on_beside_a_founder_in_doubt_that_has_the_longest_log),
        cmocka_unit_test(r2_replaced_leader_commits_nothing_and_steps_down),
        cmocka_unit_test(r4_leader_without_a_majority_gives_way),
        cmocka_unit_test(r4_cut_off_follower_causes_no_election),
        cmocka_unit_test(r5_longest_log_learns_the_highest_term),
        cmocka_unit_test(r6_vote_outlives_a_crash),
        cmocka_unit_test(closed_connection_starts_an_election_at_once),
        cmocka_unit_test(stall_of_every_node_causes_no_election),
        cmocka_unit_test(r7_node_in_doubt_does_not_vote),
        cmocka_unit_test(r7_node_in_doubt_does_not_count),
        cmocka_unit_test(r7_wiped_majority_needs_the_operator),
        cmocka_unit_test(damaged_nodes_never_found_a_cluster),
        cmocka_unit_test(l3_without_a_sound_majority_all_elect_the_most_complete_log),
        cmocka_unit_test(l3_the_only_log_wins_though_its_node_forgot_the_cluster),
        cmocka_unit_test(power_loss_of_a_minority_is_not_a_recovery),
        cmocka_unit_test(r7_unanimity_includes_a_learner_that_was_promoted),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* When a snapshot may replace a log. */
#include "tests/unit.h"

#include "tests/log/raft/stage.h"

/* Among five voters a follower learns of a commit only after its copy has counted towards it. */
static void r11_late_snapshot_spares_a_log_that_has_its_last_entry(void **state)
{
    struct stage *stage = stage_found("12345", false);
    const struct raft *leader = raft_of(stage, 1), *follower = raft_of(stage, 2);
    stage_connect_only(stage, "12");
    const uint64_t position = stage_propose(stage, 1);
    const uint64_t later = stage_propose(stage, 1);
    stage_run(stage, TIMEOUT / 2);
    assert_int_equal(raft_progress(leader, 2)->stored, later);

    stage_connect_only(stage, "13");
    raft_connected(raft_of(stage, 1), stage->now, 3);
    stage_run(stage, TIMEOUT / 4);
    assert_int_equal(leader->commit, later);
    assert_true(follower->commit < position);

    const uint64_t term = leader->saved.term;
    assert_false(raft_needs_snapshot(follower, position, term));
    assert_true(raft_needs_snapshot(follower, position, term + 1));
    assert_true(raft_needs_snapshot(follower, later + 1, term));
    stage_close(stage);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(r11_late_snapshot_spares_a_log_that_has_its_last_entry),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Values that stay on disk, and their moves. Every step is also taken during a snapshot. */
#include "runtime/machine/flow/moves.h"
#include "tests/runtime/machine/flow/script.h"

enum { LARGE = 1000, SMALL = 255, MEMBER = 1 };

static struct flow *flow(void)
{
    return script.rig.original.flow;
}

static uint64_t used(void)
{
    return script.rig.original.runtime->machine.memory.used;
}

static void send_during_snapshot(uint64_t member, struct bytes body)
{
    rig_save_begin(&script.rig);
    rig_send_bytes(&script.rig, member, body);
    rig_save_step(&script.rig, SIZE_MAX);
    rig_compare(&script.rig);
}

/* One update of the keys, which are letters. A `size` of 0 removes them. Returns its position. */
static uint64_t update(const char *actor, const char *keys, size_t size, char filling)
{
    struct buffer changes = {0}, value = {0}, body = {0};
    memset(buffer_extend(&value, size + 1), filling, size + 1);
    for (const char *key = keys; *key; key++)
        flow_put_change(&changes,
                        &(struct flow_change){size ? FLOW_SET : FLOW_REMOVE, bytes_of(key, 1),
                                              bytes_of(value.data, size)});
    flow_put_record(&body, &(struct flow_record){FLOW_UPDATE, .target = target_of(actor),
                                                 .message.body = buffer_bytes(&changes)});
    send_during_snapshot(MEMBER, buffer_bytes(&body));
    buffer_free(&changes);
    buffer_free(&value);
    buffer_free(&body);
    return script.rig.count;
}

/* Returns the position of the record that holds the value, or 0 if it is in memory. */
static uint64_t check_value(const char *actor, const char *key, size_t size, char filling)
{
    const struct flow_query query = {FLOW_QUERY_GET, .application = BYTES("app"), target_of(actor),
                                     bytes_of_text(key)};
    struct flow_answer answer;
    struct flow_page page = rig_ask(&script.rig, &query, &answer);
    struct flow_pair pair;
    assert_true(flow_take_pair(&page.rows, &pair));
    assert_int_equal(pair.value.size, size);
    for (size_t i = 0; i < size; i++)
        assert_int_equal(pair.value.data[i], filling);
    const uint64_t position = answer.hole_count ? answer.holes[0].excerpt.position : 0;
    flow_answer_free(&answer);
    return position;
}

static struct flow_move gather_sparse(void)
{
    struct flow_move move = {0};
    for (size_t left = flow_waste(flow()).sparse_count; left > 0; left--) {
        const uint64_t position = flow_next_sparse_record(flow());
        struct flow_sifting sifting =
            flow_begin_sifting(position, script.rig.log[position - 1].record.body);
        assert_true(flow_sift(flow(), &sifting, &move));
    }
    return move;
}

/* Returns how many values moved. */
static uint64_t apply_move(struct flow_move move)
{
    send_during_snapshot(0, buffer_bytes(&move.record));
    buffer_free(&move.record);
    return flow_last_result(flow()).added;
}

static bool is_kept(uint64_t position)
{
    rig_save_begin(&script.rig);
    rig_save_step(&script.rig, SIZE_MAX);
    return script.rig.log[position - 1].kept_by == script.rig.count;
}

static void a_large_value_costs_its_key_and_a_place(void **state)
{
    join("");
    update("A/a", "a", SMALL, 's');
    assert_int_equal(check_value("A/a", "a", SMALL, 's'), 0);
    const uint64_t before = used();
    const uint64_t position = update("A/a", "b", 100 * KIB, 'l');
    assert_in_range(used() - before, 1, 100);
    assert_int_equal(check_value("A/a", "b", 100 * KIB, 'l'), position);
    assert_int_equal(stats().state_bytes, 2 + SMALL + 100 * KIB);
    assert_true(is_kept(position));
    assert_in_range(script.rig.items.size, 1, KIB);

    update("A/a", "b", 0, 0);
    assert_false(is_kept(position));
    assert_int_equal(used(), before);
    assert_int_equal(stats().stored_bytes, 0);
}

static void the_values_of_a_record_pay_for_its_tally(void **state)
{
    enum { ALONE = 64 + 1 + 20, TALLY = 72 };
    join("");
    update("A/a", "z", SMALL, 's');
    const uint64_t before = used();
    update("A/a", "a", LARGE, '1');
    assert_int_equal(used() - before, ALONE);
    update("A/a", "ab", LARGE, '2');
    assert_int_equal(stats().state_bytes, 3 + SMALL + 2 * LARGE);
    update("A/a", "a", 0, 0);
    assert_in_range(used() - before, ALONE + TALLY - 1, ALONE + TALLY);
    assert_int_equal(script.rig.twin.runtime->machine.memory.used, used());

    update("A/a", "abcdefghij", LARGE, '3');
    assert_in_range(used() - before, 10 * ALONE + TALLY, 10 * (1 + 100));
    update("A/a", "abcdefghij", 0, 0);
    assert_int_equal(used(), before);
    assert_int_equal(stats().state_bytes, 1 + SMALL);
}

static void the_last_values_of_a_record_move_and_free_it(void **state)
{
    join("");
    const uint64_t first = update("A/a", "abcde", LARGE, '1');
    const uint64_t second = update("A/b", "abcde", LARGE, '2');
    update("A/a", "ab", 0, 0);
    assert_int_equal(flow_waste(flow()).sparse_count, 0);
    update("A/a", "c", LARGE, '3');
    update("A/b", "abcd", SMALL, '4');
    assert_int_equal(flow_waste(flow()).sparse_count, 2);
    assert_true(is_kept(first) && is_kept(second));
    assert_int_equal(flow_waste(script.rig.twin.flow).sparse_bytes, flow_waste(flow()).bytes);

    assert_int_equal(apply_move(gather_sparse()), 3);
    const uint64_t moved = script.rig.count;
    assert_int_equal(flow_waste(flow()).bytes, 0);
    assert_false(is_kept(first) || is_kept(second));
    assert_int_equal(check_value("A/a", "e", LARGE, '1'), moved);
    assert_int_equal(check_value("A/b", "e", LARGE, '2'), moved);

    update("A/a", "de", 0, 0);
    assert_int_equal(apply_move(gather_sparse()), 1);
    assert_false(is_kept(moved));
    check_value("A/b", "e", LARGE, '2');
}

static void a_move_passes_over_what_has_changed_meanwhile(void **state)
{
    join("");
    update("A/a", "abcdefgh", LARGE, '1');
    update("A/a", "abcd", 0, 0);
    const struct flow_move move = gather_sparse();
    update("A/a", "e", LARGE, '2');
    update("A/a", "f", SMALL, '3');
    update("A/a", "g", 0, 0);
    assert_int_equal(apply_move(move), 1);
    check_value("A/a", "e", LARGE, '2');
    check_value("A/a", "f", SMALL, '3');
    assert_int_equal(stats().state_keys, 3);
}

static void only_a_whole_move_from_the_leader_counts(void **state)
{
    join("");
    const uint64_t position = update("A/a", "abcde", LARGE, '1');
    update("A/a", "abc", 0, 0);
    struct flow_move move = gather_sparse();
    send_during_snapshot(MEMBER, buffer_bytes(&move.record));
    assert_int_equal(flow_last_result(flow()).outcome, FLOW_INVALID);
    move.record.size--;
    assert_int_equal(apply_move(move), 0);
    assert_int_equal(flow_last_result(flow()).outcome, FLOW_INVALID);
    assert_int_equal(check_value("A/a", "d", LARGE, '1'), position);
}

static void values_of_version_1_leave_memory_a_few_at_a_time(void **state)
{
    static const char *const actors[] = {"A/a", "A/b", "B/a"};
    script_reopen((struct rig){.version = CLUSTER_VERSION_1});
    join_as("", (struct flow_greeting){.version = CLUSTER_VERSION_1});
    for (size_t i = 0; i < COUNT_OF(actors); i++) {
        update(actors[i], "abcde", 20 * KIB, '1');
        update(actors[i], "s", SMALL, '2');
    }
    assert_int_equal(check_value("A/a", "a", 20 * KIB, '1'), 0);
    assert_false(flow_has_values_to_store(flow()));

    script.rig.version = CLUSTER_VERSION_2;
    update("A/a", "t", SMALL, '2');
    uint64_t moved = 0;
    while (flow_has_values_to_store(flow())) {
        struct flow_move move = {0};
        flow_gather_values_to_store(flow(), &move);
        assert_in_range(move.record.size, 1, 64 * KIB);
        if (!moved)
            update("A/a", "a", SMALL, '3');
        moved += apply_move(move);
    }
    assert_int_equal(moved, 14);
    assert_in_range(used(), 1, 8 * KIB);
    check_value("A/a", "a", SMALL, '3');
    assert_int_not_equal(check_value("B/a", "e", 20 * KIB, '1'), 0);
    assert_int_equal(check_value("B/a", "s", SMALL, '2'), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPT(a_large_value_costs_its_key_and_a_place),
        SCRIPT(the_values_of_a_record_pay_for_its_tally),
        SCRIPT(the_last_values_of_a_record_move_and_free_it),
        SCRIPT(a_move_passes_over_what_has_changed_meanwhile),
        SCRIPT(only_a_whole_move_from_the_leader_counts),
        SCRIPT(values_of_version_1_leave_memory_a_few_at_a_time),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

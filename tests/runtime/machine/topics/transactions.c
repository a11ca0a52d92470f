/* Transactions in the machine alone: time, limits and recovery, which clients reach only slowly. */
#include "tests/unit.h"

#include "engine/base/text.h"
#include "runtime/machine/machine.h"
#include "runtime/machine/topics/transactions.h"
#include "tests/net/kafka/samples.h"

#define T BYTES("t")
#define P BYTES("p")

enum { TIMEOUT_MS = 1000 };

static const struct topics_producer nobody = {-1, -1};
static struct runtime_machine *runtime;
static struct topics *topics;
static struct record latest;
static struct topics_producer producer; /* The latest that was granted. */

static void pass(uint64_t time)
{
    latest = (struct record){latest.position + 1, RECORD_TICK,
                             .time = {latest.time.wall + time, latest.time.steady + time}};
    runtime->machine.ops->apply(&runtime->machine, &latest, 1);
}

/* Frees `body`. */
static enum topics_outcome apply(struct topics_record record, struct buffer body)
{
    struct buffer encoded = {0};
    topics_put_head(&encoded, &record);
    put_bytes(&encoded, buffer_bytes(&body));
    latest = (struct record){latest.position + 1, RECORD_LEADER_DATA, .time = latest.time,
                             .body = buffer_bytes(&encoded)};
    runtime->machine.ops->apply(&runtime->machine, &latest, 1);
    buffer_free(&encoded);
    buffer_free(&body);
    return topics->result.outcome;
}

static enum topics_outcome plainly(struct topics_record record)
{
    return apply(record, (struct buffer){0});
}

static enum topics_outcome claim(struct bytes id, struct topics_producer held)
{
    const enum topics_outcome outcome =
        plainly((struct topics_record){TOPICS_REGISTER, .transaction = id, .producer = held,
                                       .number = latest.position, .timestamp = TIMEOUT_MS});
    if (outcome == TOPICS_OK)
        producer = topics->result.producer;
    return outcome;
}

static enum topics_outcome enlist(struct bytes topic, uint32_t count)
{
    struct buffer items = {0};
    for (uint32_t i = 0; i < count; i++)
        topics_put_item(&items, &(struct topics_item){.place.partition = i});
    return apply(
        (struct topics_record){TOPICS_ENLIST, .key = topic, .transaction = P, .producer = producer},
        items);
}

static enum topics_outcome append(int32_t sequence)
{
    struct buffer batch = {0};
    sample_put_batch(&batch, &(struct sample){1, .producer = producer.id, .epoch = producer.epoch,
                                              .sequence = sequence, .transactional = true});
    return apply((struct topics_record){TOPICS_APPEND, .topic = T}, batch);
}

static enum topics_outcome decide(bool commit)
{
    return plainly((struct topics_record){TOPICS_DECIDE, commit ? TOPICS_COMMITS : 0,
                                          .transaction = P, .producer = producer});
}

static enum topics_outcome mark(bool commit)
{
    struct buffer batch = {0};
    kafka_put_marker(&batch, &(struct kafka_marker){.producer = producer.id, .commit = commit});
    return apply((struct topics_record){TOPICS_APPEND, .topic = T}, batch);
}

static enum transaction_state state_of_p(void)
{
    return topics_find_transaction(topics, P)->state;
}

static const struct partition *partition(void)
{
    return topics_find_partition(topics, T, 0);
}

/* It leaves a transaction open, with one event. */
static int set_up(void **state)
{
    runtime = runtime_machine_open(NULL, NULL);
    topics = runtime->topics;
    latest = (struct record){.time = {SECOND, SECOND}};
    struct topics_record create = {TOPICS_CREATE, .topic = T, .partitions = 1};
    topic_settings_set(&create.settings, TOPIC_RETENTION_MS, TOPIC_UNLIMITED, NULL);
    return plainly(create) || claim(P, nobody) || enlist(T, 1) || append(0);
}

static int tear_down(void **state)
{
    runtime_machine_close(runtime);
    return 0;
}

static void test_T1_a_marker_counts_once_and_only_for_the_decision(void **state)
{
    assert_int_equal(mark(true), TOPICS_WRONG_STATE);
    assert_int_equal(decide(true), TOPICS_OK);
    assert_int_equal(append(1), TOPICS_WRONG_STATE);
    assert_int_equal(enlist(T, 1), TOPICS_BUSY);
    assert_int_equal(mark(false), TOPICS_WRONG_STATE);
    assert_int_equal(partition_stable(partition()), 0);
    assert_int_equal(mark(true), TOPICS_OK);
    assert_int_equal(mark(true), TOPICS_WRONG_STATE);
    assert_int_equal(partition_stable(partition()), 2);
    assert_int_equal(decide(true), TOPICS_OK);
    assert_int_equal(decide(false), TOPICS_WRONG_STATE);
}

static void test_T4_a_transaction_times_out_and_an_idle_id_expires(void **state)
{
    pass(TIMEOUT_MS * MILLISECOND - 1);
    assert_int_equal(state_of_p(), TRANSACTION_OPEN);
    assert_int_equal(topics_deadline(topics).steady, latest.time.steady + 1);
    pass(1);
    assert_int_equal(decide(true), TOPICS_FENCED);
    assert_int_equal(claim(P, producer), TOPICS_FENCED);
    assert_int_equal(mark(false), TOPICS_OK);
    pass(TRANSACTIONAL_ID_LIFETIME - 1);
    assert_int_equal(state_of_p(), TRANSACTION_ABORTED);
    pass(1);
    assert_int_equal(enlist(T, 1), TOPICS_NO_TRANSACTION);
}

static void test_T3_a_renewal_may_be_repeated_and_epochs_never_run_out(void **state)
{
    const struct topics_producer first = producer;
    assert_int_equal(claim(P, first), TOPICS_BUSY);
    assert_int_equal(mark(false), TOPICS_OK);
    for (int i = 0; i < 2; i++)
        assert_true(claim(P, first) == TOPICS_OK && producer.epoch == 1);
    while (producer.id == first.id) {
        const struct topics_producer before = producer;
        assert_int_equal(claim(P, before), TOPICS_OK);
        assert_int_equal(producer.epoch, producer.id == first.id ? before.epoch + 1 : 0);
    }
    assert_int_equal(claim(P, first), TOPICS_FENCED);
    assert_true(enlist(T, 1) == TOPICS_OK && append(0) == TOPICS_OK);
}

static void test_a_recovery_aborts_and_no_lost_epoch_comes_again(void **state)
{
    const struct topics_producer before = producer;
    runtime->machine.ops->recover(&runtime->machine, UINT64_C(1) << 40, &latest);
    assert_int_equal(state_of_p(), TRANSACTION_ABORTING);
    assert_int_equal(mark(false), TOPICS_OK);
    for (producer.epoch = 0; producer.epoch < 3; producer.epoch++)
        assert_int_equal(enlist(T, 1), TOPICS_FENCED);
    assert_int_equal(claim(P, nobody), TOPICS_OK);
    assert_int_not_equal(producer.id, before.id);
}

static void test_a_transaction_ends_whatever_the_budget_and_gives_memory_back(void **state)
{
    const uint64_t used = runtime->machine.memory.used;
    runtime->machine.memory.limit = used / 2;
    assert_int_not_equal(claim(BYTES("q"), nobody), TOPICS_OK);
    assert_true(decide(false) == TOPICS_OK && mark(false) == TOPICS_OK);
    assert_int_equal(enlist(T, 1), TOPICS_NO_MEMORY);
    assert_int_equal(partition()->aborts.count, 1);
    assert_int_equal(plainly((struct topics_record){TOPICS_TRUNCATE, .topic = T, .number = 2}),
                     TOPICS_OK);
    assert_int_equal(partition()->aborts.count, 0);
    assert_true(runtime->machine.memory.used < used);
}

static void test_at_the_limit_only_an_id_that_has_long_been_idle_makes_way(void **state)
{
    runtime->machine.memory.limit = MIB;
    uint32_t id = 0;
    while (claim(bytes_of(&id, sizeof id), nobody) == TOPICS_OK)
        id++;
    assert_int_equal(topics->result.outcome, TOPICS_FULL);
    assert_in_range(id, 100, 300);
    pass(3600 * SECOND);
    assert_int_equal(claim(bytes_of(&id, sizeof id), nobody), TOPICS_OK);
    assert_null(topics_find_transaction(topics, bytes_of(&(uint32_t){0}, sizeof id)));
    assert_int_equal(state_of_p(), TRANSACTION_ABORTING);
}

/* Returns how many new ids the owner gets before it is refused. */
static uint32_t claim_all(const char *owner)
{
    for (uint32_t count = 0;; count++) {
        const uint64_t id = latest.position;
        const enum topics_outcome outcome = plainly((struct topics_record){
            TOPICS_REGISTER, .transaction = bytes_of(&id, sizeof id), .key = bytes_of_text(owner),
            .producer = nobody, .number = id, .timestamp = TIMEOUT_MS});
        if (outcome != TOPICS_OK) {
            assert_int_equal(outcome, TOPICS_FULL);
            return count;
        }
    }
}

static void test_an_owner_leaves_as_many_ids_as_it_takes(void **state)
{
    runtime->machine.memory.limit = MIB; /* For 204 ids, and P is one. */
    assert_int_equal(claim_all("first"), 102);
    assert_int_equal(claim_all("second"), 51);
    assert_int_equal(claim_all("first"), 0);
    pass(TRANSACTIONAL_ID_LIFETIME);
    assert_int_equal(claim_all("second"), 102);
}

static void test_a_transaction_has_so_many_partitions_and_outlives_their_topics(void **state)
{
    const struct bytes names[] = {BYTES("u"), BYTES("v"), T};
    for (size_t i = 0; i < 2; i++)
        plainly((struct topics_record){TOPICS_CREATE, .topic = names[i],
                                       .partitions = TOPIC_PARTITIONS_MAX});
    const uint32_t left = TRANSACTION_BRANCHES_MAX - TOPIC_PARTITIONS_MAX - 1;
    assert_int_equal(enlist(names[0], TOPIC_PARTITIONS_MAX), TOPICS_OK);
    assert_int_equal(enlist(names[1], left + 1), TOPICS_FULL);
    assert_int_equal(enlist(names[1], left), TOPICS_OK);
    assert_int_equal(decide(true), TOPICS_OK);
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        assert_int_equal(state_of_p(), TRANSACTION_COMMITTING);
        plainly((struct topics_record){TOPICS_DELETE, .topic = names[i]});
    }
    assert_int_equal(state_of_p(), TRANSACTION_COMMITTED);
}

static void test_version_1_has_no_transactions(void **state)
{
    runtime->machine.version = 1;
    assert_int_equal(claim(BYTES("q"), nobody), TOPICS_INVALID);
}

/* ---- The memory of groups' offsets ---- */

static uint64_t counted(void)
{
    return runtime->machine.memory.used;
}

static void grow(uint32_t partitions)
{
    assert_int_equal(
        plainly((struct topics_record){TOPICS_GROW, .topic = T, .partitions = partitions}),
        TOPICS_OK);
}

static enum topics_outcome send_offset(bool staged, uint32_t group, struct topics_commit offset)
{
    struct buffer items = {0};
    topics_put_commit(&items, &offset);
    return apply((struct topics_record){staged ? TOPICS_STAGE : TOPICS_COMMIT, .topic = T,
                                        .key = bytes_of(&group, sizeof group), .transaction = P,
                                        .producer = producer},
                 items);
}

static enum topics_outcome stage(uint32_t group, uint32_t index)
{
    return send_offset(true, group, (struct topics_commit){index, .offset = 7, .leader_epoch = -1});
}

static enum topics_outcome commit_offset(uint32_t group, uint32_t index)
{
    return send_offset(false, group,
                       (struct topics_commit){index, .offset = 7, .leader_epoch = -1});
}

static uint64_t offset_of(uint32_t group, uint32_t index)
{
    const struct cursor *cursor =
        topics_find_cursor(topics, bytes_of(&group, sizeof group), partition()->topic);
    return cursor ? cursor_offset(cursor, index).offset : OFFSET_NONE;
}

struct copy {
    struct snapshot snapshot;
    struct topics *topics;
};

static void load_item(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    struct topics *loading = CONTAINER_OF(snapshot, struct copy, snapshot)->topics;
    assert_int_equal(topics_load(loading, section, item, NULL), 0);
}

static void keep_nothing(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes)
{
}

static void assert_a_snapshot_counts_the_same(void)
{
    struct runtime_machine *other = runtime_machine_open(NULL, NULL);
    struct copy copy = {{load_item, keep_nothing}, other->topics};
    topics_save_begin(topics, &copy.snapshot);
    while (!topics_save_step(topics, MIB))
        continue;
    assert_int_equal(topics_loaded(copy.topics, NULL), 0);
    topics_count_memory(copy.topics);
    assert_int_equal(copy.topics->memory, topics->memory);
    runtime_machine_close(other);
}

static void assert_committing_takes_no_memory(void)
{
    assert_a_snapshot_counts_the_same();
    const uint64_t before = counted();
    assert_int_equal(decide(true), TOPICS_OK);
    assert_in_range(counted(), 0, before);
    assert_a_snapshot_counts_the_same();
}

static void test_B1_staging_counts_the_cursors_that_committing_makes(void **state)
{
    grow(1000);
    runtime->machine.memory.limit = 4 * MIB;
    uint32_t groups = 0;
    while (groups < 1000 && stage(groups, 999) == TOPICS_OK)
        groups++;
    assert_committing_takes_no_memory();
    assert_in_range(groups, 50, 60);
    assert_int_equal(offset_of(groups - 1, 999), 7);
}

static void test_B1_a_commit_takes_no_memory_though_the_topic_has_grown(void **state)
{
    grow(3);
    assert_true(stage(0, 0) == TOPICS_OK && stage(1, 2) == TOPICS_OK);
    grow(1000);
    assert_committing_takes_no_memory();
    assert_true(offset_of(0, 0) == 7 && offset_of(1, 2) == 7 && offset_of(1, 999) == OFFSET_NONE);
}

static void test_B1_a_commit_takes_no_memory_though_its_group_was_forgotten(void **state)
{
    const uint32_t group = 0;
    grow(1000);
    assert_int_equal(commit_offset(group, 0), TOPICS_OK);
    const uint64_t before = counted();
    assert_int_equal(stage(group, 999), TOPICS_OK);
    assert_in_range(counted(), before, before + 2 * KIB); /* The cursor is not counted twice. */
    assert_int_equal(
        plainly((struct topics_record){TOPICS_FORGET, .key = bytes_of(&group, sizeof group)}),
        TOPICS_OK);
    assert_committing_takes_no_memory();
}

static void test_B2_staged_offsets_give_back_what_they_reserved(void **state)
{
    grow(1000);
    const uint64_t before = counted();
    assert_true(stage(0, 1) == TOPICS_OK && stage(0, 999) == TOPICS_OK);
    const uint64_t staged = counted();
    assert_true(stage(0, 999) == TOPICS_OK && counted() == staged);
    assert_true(decide(false) == TOPICS_OK && counted() == before);

    assert_true(mark(false) == TOPICS_OK && enlist(T, 1) == TOPICS_OK);
    assert_true(stage(0, 1) == TOPICS_OK && stage(0, 999) == TOPICS_OK);
    assert_int_equal(commit_offset(0, 999), TOPICS_OK); /* This drops the staged one. */
    assert_a_snapshot_counts_the_same();
    assert_int_equal(plainly((struct topics_record){TOPICS_DELETE, .topic = T}), TOPICS_OK);
    assert_in_range(counted(), 0, 512);
}

static void test_staged_offsets_count_towards_the_limit_on_groups(void **state)
{
    grow(1000);
    topics->limits.cursor_bytes = 16 * KIB;
    assert_int_equal(stage(0, 999), TOPICS_OK);
    assert_int_equal(stage(1, 999), TOPICS_FULL);
}

static void test_B1_a_group_needs_room_for_the_partitions_that_a_topic_gains(void **state)
{
    assert_int_equal(commit_offset(0, 0), TOPICS_OK);
    grow(1000);
    const uint64_t before = counted();
    runtime->machine.memory.limit = before;
    assert_int_equal(commit_offset(0, 999), TOPICS_NO_MEMORY);
    assert_int_equal(commit_offset(0, 0), TOPICS_OK);
    assert_int_equal(send_offset(false, 0, (struct topics_commit){999, .deletes = true}),
                     TOPICS_OK);
    assert_int_equal(counted(), before);

    runtime->machine.memory.limit = 0;
    topics->limits.cursor_bytes = 1;
    assert_int_equal(commit_offset(0, 999), TOPICS_FULL);
    runtime->machine.version = 1;
    assert_int_equal(commit_offset(0, 999), TOPICS_OK);
}

static void test_B1_a_new_cursor_is_admitted_at_its_whole_cost(void **state)
{
    grow(1000);
    const uint64_t before = counted();
    runtime->machine.memory.limit = before;
    while (commit_offset(0, 0) == TOPICS_NO_MEMORY)
        runtime->machine.memory.limit += KIB;
    const struct budget budget = {runtime->machine.memory.limit, before};
    assert_true(budget_admits(budget, before, counted() - before, BUDGET_NEW_WORK));
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_T1_a_marker_counts_once_and_only_for_the_decision),
        TEST(test_T4_a_transaction_times_out_and_an_idle_id_expires),
        TEST(test_T3_a_renewal_may_be_repeated_and_epochs_never_run_out),
        TEST(test_a_recovery_aborts_and_no_lost_epoch_comes_again),
        TEST(test_a_transaction_ends_whatever_the_budget_and_gives_memory_back),
        TEST(test_at_the_limit_only_an_id_that_has_long_been_idle_makes_way),
        TEST(test_an_owner_leaves_as_many_ids_as_it_takes),
        TEST(test_a_transaction_has_so_many_partitions_and_outlives_their_topics),
        TEST(test_version_1_has_no_transactions),
        TEST(test_B1_staging_counts_the_cursors_that_committing_makes),
        TEST(test_B1_a_commit_takes_no_memory_though_the_topic_has_grown),
        TEST(test_B1_a_commit_takes_no_memory_though_its_group_was_forgotten),
        TEST(test_B2_staged_offsets_give_back_what_they_reserved),
        TEST(test_staged_offsets_count_towards_the_limit_on_groups),
        TEST(test_B1_a_group_needs_room_for_the_partitions_that_a_topic_gains),
        TEST(test_B1_a_new_cursor_is_admitted_at_its_whole_cost),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Transactions as the protocol shows them: what a fetch waits for, and each request's errors. */
#include "tests/unit.h"

#include "runtime/machine/topics/transactions.h"
#include "tests/runtime/node/kafka/caller.h"

#define T BYTES("t")
#define P BYTES("p")

static struct venue venue;
static struct caller *const writer = &venue.callers[0], *const reader = &venue.callers[1];
static struct topics_producer producer;
static int32_t sequence;
static struct bytes claimed; /* The transactional id that Produce names. */

static int init(struct bytes id, int32_t timeout_ms)
{
    const struct kafka_init_producer_id_response *response =
        caller_call(writer, KAFKA_INIT_PRODUCER_ID,
                    &(struct kafka_init_producer_id_request){id, timeout_ms, -1, -1});
    if (response->error == KAFKA_OK)
        producer = (struct topics_producer){response->producer, response->epoch};
    sequence = 0;
    return response->error;
}

/* Adds partition 0 and one more, and returns their results. */
static const struct kafka_committed_partition *add(int32_t other)
{
    struct kafka_number indexes[] = {{0}, {other}};
    struct kafka_topic_indexes topic = {T, {indexes, 2}};
    const struct kafka_add_partitions_to_txn_response *response = caller_call(
        writer, KAFKA_ADD_PARTITIONS_TO_TXN,
        &(struct kafka_add_partitions_to_txn_request){P, producer.id, producer.epoch, {&topic, 1}});
    return response->topics.at[0].partitions.at;
}

static int send_batch(struct buffer batch)
{
    struct kafka_produce_partition partition = {0, buffer_bytes(&batch)};
    struct kafka_produce_topic topic = {T, {&partition, 1}};
    const struct kafka_produce_response *response =
        caller_call(writer, KAFKA_PRODUCE,
                    &(struct kafka_produce_request){claimed, .acks = -1, .topics = {&topic, 1}});
    buffer_free(&batch);
    return response->topics.at[0].partitions.at[0].error;
}

static int produce(bool transactional)
{
    struct buffer batch = {0};
    sample_put_batch(&batch,
                     &(struct sample){1, .producer = producer.id, .epoch = producer.epoch,
                                      .sequence = sequence, .transactional = transactional});
    const int error = send_batch(batch);
    sequence += error == KAFKA_OK;
    return error;
}

static int end(int version, struct topics_producer who, bool commit)
{
    caller_ask(writer, KAFKA_END_TXN, version,
               &(struct kafka_end_txn_request){P, who.id, who.epoch, commit});
    return ((struct kafka_end_txn_response *)caller_take(writer))->error;
}

static void ask_fetch(int64_t offset)
{
    struct kafka_fetch_partition partition = {.offset = offset, .bytes_max = MIB};
    struct kafka_fetch_topic topic = {.name = T, .partitions = {&partition, 1}};
    caller_ask(reader, KAFKA_FETCH, 8,
               &(struct kafka_fetch_request){.wait_ms = 60000,
                                             .bytes_min = 1,
                                             .bytes_max = MIB,
                                             .isolation_level = 1,
                                             .topics = {&topic, 1}});
}

static const struct kafka_fetched_partition *fetched(void)
{
    const struct kafka_fetch_response *response = caller_wait(reader, SECOND);
    return response ? response->topics.at[0].partitions.at : NULL;
}

static int set_up(void **state)
{
    venue_open(&venue);
    claimed = P;
    return init(P, TRANSACTION_TIMEOUT_MS_MAX);
}

static int tear_down(void **state)
{
    venue_close(&venue);
    return 0;
}

static void test_T2_a_fetch_waits_for_the_marker_and_names_what_was_aborted(void **state)
{
    ask_fetch(0);
    assert_true(add(1)->error == KAFKA_OK && produce(true) == KAFKA_OK);
    assert_null(fetched());
    assert_int_equal(end(3, producer, false), KAFKA_OK);
    assert_int_equal(fetched()->stable_offset, 2);

    assert_true(add(1)->error == KAFKA_OK && produce(true) == KAFKA_OK);
    site_trim(&venue.site);
    venue_restart(&venue);
    ask_fetch(0);
    const struct kafka_fetch_response *response = caller_take(reader);
    const struct kafka_fetched_partition *partition = response->topics.at[0].partitions.at;
    assert_true(partition->stable_offset == 2 && partition->end_offset == 3);
    assert_int_equal(partition->aborted_transactions.count, 1);
    assert_int_equal(partition->aborted_transactions.at[0].producer, producer.id);
    assert_int_equal(partition->aborted_transactions.at[0].first_offset, 0);

    ask_fetch(2);
    assert_null(fetched());
    assert_int_equal(end(3, producer, true), KAFKA_OK);
    partition = fetched();
    assert_true(partition->records.bytes.size && !partition->aborted_transactions.count);
}

static void test_a_batch_must_belong_to_the_open_transaction(void **state)
{
    assert_int_equal(produce(true), KAFKA_TRANSACTION_ABORTABLE);
    assert_true(add(1)->error == KAFKA_OK && produce(true) == KAFKA_OK);
    assert_int_equal(produce(false), KAFKA_TRANSACTION_ABORTABLE);
    struct buffer marker = {0};
    kafka_put_marker(&marker, &(struct kafka_marker){.producer = producer.id, .commit = true});
    assert_int_equal(send_batch(marker), KAFKA_INVALID_RECORD);
    producer.epoch++;
    assert_int_equal(produce(true), KAFKA_INVALID_PRODUCER_EPOCH);
    assert_int_equal(topics_find_partition(venue.site.topics, T, 0)->end, 1);
}

static void test_a_batch_needs_its_producers_transactional_id(void **state)
{
    const struct topics_producer first = producer;
    assert_int_equal(init(BYTES("other"), TRANSACTION_TIMEOUT_MS_MAX), KAFKA_OK);
    producer = first;
    assert_int_equal(add(1)->error, KAFKA_OK);
    const struct bytes wrong[] = {{0}, BYTES("other"), BYTES("unknown")};
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        claimed = wrong[i];
        assert_int_equal(produce(true), KAFKA_TRANSACTIONAL_ID_AUTHORIZATION_FAILED);
        assert_int_equal(produce(false), KAFKA_TRANSACTIONAL_ID_AUTHORIZATION_FAILED);
    }
    claimed = P;
    assert_int_equal(produce(true), KAFKA_OK);
    assert_int_equal(topics_find_partition(venue.site.topics, T, 0)->end, 1);
}

static void test_each_bad_request_gets_its_error(void **state)
{
    static const uint8_t long_id[TRANSACTIONAL_ID_BYTES_MAX + 1];
    assert_int_equal(init(bytes_of(long_id, sizeof long_id), 1), KAFKA_INVALID_REQUEST);
    assert_int_equal(init(BYTES(""), 1), KAFKA_INVALID_REQUEST);
    assert_int_equal(init(P, 0), KAFKA_INVALID_TRANSACTION_TIMEOUT);
    const struct kafka_committed_partition *added = add(VENUE_PARTITIONS);
    assert_int_equal(added[0].error, KAFKA_OPERATION_NOT_ATTEMPTED);
    assert_int_equal(added[1].error, KAFKA_UNKNOWN_TOPIC_OR_PARTITION);
    assert_int_equal(end(3, producer, true), KAFKA_INVALID_TXN_STATE);
    assert_int_equal(end(3, (struct topics_producer){-5, 0}, true),
                     KAFKA_INVALID_PRODUCER_ID_MAPPING);

    const struct topics_producer old = producer;
    assert_int_equal(add(1)->error, KAFKA_OK);
    assert_int_equal(init(P, 1), KAFKA_OK); /* It waits for the markers itself. */
    assert_int_equal(end(1, old, true), KAFKA_INVALID_PRODUCER_EPOCH);
    assert_int_equal(end(2, old, true), KAFKA_PRODUCER_FENCED);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(test_T2_a_fetch_waits_for_the_marker_and_names_what_was_aborted),
        TEST(test_a_batch_must_belong_to_the_open_transaction),
        TEST(test_a_batch_needs_its_producers_transactional_id),
        TEST(test_each_bad_request_gets_its_error),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

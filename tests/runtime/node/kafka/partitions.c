/* Producing and fetching, and what a bad or slow client can do to the others. */
#include "tests/unit.h"

#include "runtime/node/kafka/internal.h"
#include "tests/runtime/node/kafka/caller.h"

#define T BYTES("t")

static struct venue venue;
static struct caller *const one = &venue.callers[0], *const other = &venue.callers[1];
static struct buffer batch;

static struct quota *quota(void)
{
    return service_quota(venue.site.broker->service);
}

static int set_up(void **state)
{
    venue_open(&venue);
    return 0;
}

static int tear_down(void **state)
{
    venue_close(&venue);
    buffer_free(&batch);
    return 0;
}

static void make(struct sample sample)
{
    batch.size = 0;
    sample_put_batch(&batch, &sample);
}

/* Sends the batch so many times in one request. */
static void ask_produce(struct caller *caller, int32_t index, int16_t acks, size_t times)
{
    struct kafka_produce_topic topic = {
        T, {arena_alloc(&venue.arena, times, sizeof *topic.partitions.at), times}};
    for (size_t i = 0; i < times; i++)
        topic.partitions.at[i] = (struct kafka_produce_partition){index, buffer_bytes(&batch)};
    caller_ask(caller, KAFKA_PRODUCE, 9,
               &(struct kafka_produce_request){.acks = acks, .topics = {&topic, 1}});
}

static const struct kafka_produced_partition *produced(struct caller *caller)
{
    return ((struct kafka_produce_response *)caller_take(caller))->topics.at[0].partitions.at;
}

static int produce(int32_t index)
{
    ask_produce(other, index, -1, 1);
    return produced(other)->error;
}

/* Partition 1 is asked for from its start. */
static void ask_fetch(int64_t offset, int32_t bytes_min, int32_t bytes_max)
{
    struct kafka_fetch_partition partitions[] = {{0, -1, offset, bytes_max}, {1, -1, 0, bytes_max}};
    struct kafka_fetch_topic topic = {T, .partitions = {partitions, 2}};
    caller_ask(one, KAFKA_FETCH, 12,
               &(struct kafka_fetch_request){5000, bytes_min, INT32_MAX, .topics = {&topic, 1}});
}

static const struct kafka_fetched_partition *fetched(uint64_t patience)
{
    const struct kafka_fetch_response *response = caller_wait(one, patience);
    return response ? response->topics.at[0].partitions.at : NULL;
}

static uint64_t end_offset(void)
{
    return topics_find_partition(venue.site.topics, T, 0)->end;
}

static void test_a_fetch_waits_for_enough_data_or_its_time(void **state)
{
    make((struct sample){1, .padding = 500});
    ask_fetch(0, 1000, MIB);
    assert_int_equal(produce(0), KAFKA_OK);
    assert_null(fetched(SECOND));
    assert_int_equal(produce(0), KAFKA_OK);
    assert_int_equal(fetched(SECOND)->records.bytes.size, 2 * batch.size);

    ask_fetch(2, 1, MIB);
    assert_null(fetched(4 * SECOND));
    const struct kafka_fetched_partition *empty = fetched(2 * SECOND);
    assert_true(empty->error == KAFKA_OK && empty->end_offset == 2 &&
                empty->records.bytes.size == 0);

    ask_fetch(3, 1, MIB);
    assert_int_equal(fetched(SECOND)->error, KAFKA_OFFSET_OUT_OF_RANGE);
    ask_fetch(2, 1, MIB);
    assert_null(fetched(SECOND));
    site_propose(&venue.site, (struct topics_record){TOPICS_DELETE, .topic = T});
    assert_int_equal(fetched(SECOND)->error, KAFKA_UNKNOWN_TOPIC_OR_PARTITION);
}

static void test_a_backlog_does_not_starve_a_live_partition(void **state)
{
    make((struct sample){1, .padding = 100 * KIB});
    for (int i = 0; i < 20; i++)
        produce(0);
    make((struct sample){.count = 1});
    produce(1);
    ask_fetch(0, 1, 1000);
    const struct kafka_fetched_partition *partitions = fetched(SECOND);
    assert_in_range(partitions[0].records.bytes.size, 100 * KIB,
                    101 * KIB); /* One comes, however large. */
    assert_int_equal(partitions[1].records.bytes.size, batch.size);
}

/* Fetches two batches' worth of partition 0, and returns the offset of the first that comes. */
static int64_t fetch_two(int64_t offset)
{
    ask_fetch(offset, 1, 2 * ((int32_t)batch.size + 100));
    const struct kafka_fetched_partition *partition = fetched(SECOND);
    assert_non_null(partition);
    struct bytes records = partition->records.bytes;
    struct kafka_batch first;
    assert_int_equal(records.size, 2 * batch.size);
    assert_int_equal(kafka_batch_take(&records, &first), 0);
    return first.offset;
}

static void fall_behind(void)
{
    make((struct sample){1, .padding = 100 * KIB});
    for (int i = 0; i < 10; i++)
        produce(0);
    assert_int_equal(fetch_two(0), 0);
    world_run(venue.site.world, 100 * MILLISECOND);
}

static void test_a_consumer_that_is_behind_finds_its_records_read_ahead(void **state)
{
    fall_behind();
    for (int64_t offset = 2; offset < 8; offset += 2)
        assert_int_equal(fetch_two(offset), offset);
    world_run(venue.site.world, 100 * MILLISECOND);
    disk_stall(venue.site.computer, 2 * SECOND);
    assert_int_equal(fetch_two(8), 8);
}

static void test_a_fetch_leaves_room_for_others_in_a_small_quota(void **state)
{
    make((struct sample){1, .padding = 50 * KIB});
    for (int i = 0; i < 48; i++)
        assert_int_equal(produce(0), KAFKA_OK);
    quota()->limit = quota()->threshold = 4 * MIB;
    ask_fetch(0, 1, 4 * MIB);
    /* Every client may hold as much in a response, and again in what is read ahead. */
    assert_in_range(fetched(SECOND)->records.bytes.size, batch.size, 4 * MIB / CALLERS / 2);
}

static void test_a_consumer_that_seeks_does_not_get_what_was_read_ahead(void **state)
{
    fall_behind();
    assert_int_equal(fetch_two(5), 5);
}

static void test_what_was_read_ahead_dies_with_its_topic(void **state)
{
    fall_behind();
    site_propose(&venue.site, (struct topics_record){TOPICS_DELETE, .topic = T});
    site_propose(&venue.site, (struct topics_record){TOPICS_CREATE, .topic = T, .partitions = 2});
    make((struct sample){.count = 1});
    for (int i = 0; i < 3; i++)
        produce(0);
    ask_fetch(2, 1, MIB);
    assert_int_equal(fetched(SECOND)->records.bytes.size, batch.size);
}

static void test_what_was_read_ahead_is_not_served_once_deleted(void **state)
{
    fall_behind();
    site_propose(&venue.site, (struct topics_record){TOPICS_TRUNCATE, .topic = T, .number = 3});
    ask_fetch(2, 1, MIB);
    assert_int_equal(fetched(SECOND)->error, KAFKA_OFFSET_OUT_OF_RANGE);
}

static void test_offsets_by_time_hold_when_timestamps_go_back(void **state)
{
    static const int64_t firsts[] = {100, 900, 300},
                         sought[][3] = {{0, 0, 100},  {103, 3, 103}, {300, 5, 900},
                                        {-3, 9, 904}, {905, -1, -1}, {-1, 15, -1}};
    for (size_t i = 0; i < COUNT_OF(firsts); i++) {
        make((struct sample){5, .timestamp = firsts[i], .codec = KAFKA_GZIP});
        produce(0);
    }
    for (size_t i = 0; i < COUNT_OF(sought); i++) {
        struct kafka_seek_partition partition = {0, -1, sought[i][0]};
        struct kafka_seek_topic topic = {T, {&partition, 1}};
        const struct kafka_list_offsets_response *response = caller_call(
            one, KAFKA_LIST_OFFSETS, &(struct kafka_list_offsets_request){.topics = {&topic, 1}});
        const struct kafka_sought_partition *found = response->topics.at[0].partitions.at;
        assert_true(!found->error && found->offset == sought[i][1] &&
                    found->timestamp == sought[i][2]);
    }
}

static void test_pipelined_requests_are_answered_in_order(void **state)
{
    make((struct sample){.count = 1});
    for (int i = 0; i < 100; i++)
        ask_produce(one, i % 10 ? 0 : VENUE_PARTITIONS, i % 3 || i % 10 == 0, 1);
    ask_fetch(0, 1, MIB);
    for (int i = 0, offset = 0; i < 100; offset += i++ % 10 != 0) {
        if (i % 3 || i % 10 == 0)
            assert_int_equal(produced(one)->offset, i % 10 ? offset : -1);
    }
    assert_int_equal(fetched(SECOND)->end_offset, 90);
}

static void test_N7_a_producer_that_outruns_the_disk_is_slowed_and_loses_nothing(void **state)
{
    make((struct sample){1, .padding = 900 * KIB});
    disk_stall(venue.site.computer, 500 * MILLISECOND);
    for (int i = 0; i < 60; i++)
        ask_produce(one, 0, 0, 1);
    world_run(venue.site.world, 400 * MILLISECOND);
    assert_true(stream_backlog(one->stream) > 0);
    assert_true(quota()->counted < 4 * MIB);
    stream_finish(one->stream);
    one->stream = NULL;
    SITE_AWAIT(&venue.site, end_offset() == 60);
}

static void test_N7_a_consumer_that_stops_reading_holds_little(void **state)
{
    make((struct sample){1, .padding = 900 * KIB});
    produce(0);
    stream_pause(one->stream);
    for (int i = 0; i < 30; i++)
        ask_fetch(0, 1, MIB);
    world_run(venue.site.world, SECOND);
    LIST_EACH(link, &venue.server->clients)
        assert_true(stream_backlog(CONTAINER_OF(link, struct client, link)->stream) < 3 * MIB);
    assert_int_equal(produce(1), KAFKA_OK);
    stream_resume(one->stream);
    for (int i = 0; i < 30; i++)
        assert_int_equal(fetched(10 * SECOND)->records.bytes.size, batch.size);
}

static void test_N8_batches_that_expand_hugely_take_a_turn_each(void **state)
{
    make((struct sample){1, .padding = 8 * MIB, .codec = KAFKA_ZSTD});
    ask_produce(one, 0, 1, 8);
    size_t most = 0;
    while (end_offset() < 8 && world_step(venue.site.world, NEVER))
        most = max_u64(most, venue.server->work_bytes);
    assert_in_range(most, 8 * MIB, 9 * MIB);
    assert_int_equal(produced(one)[7].offset, 7);
}

static void test_N8_a_bad_batch_gets_its_error_and_is_not_stored(void **state)
{
    static const struct {
        size_t at;
        uint8_t value;
        bool sealed;
        enum kafka_error error;
    } faults[] = {
        {70, 0xff, false, KAFKA_CORRUPT_MESSAGE},
        {8, 0x7f, false, KAFKA_INVALID_RECORD},
        {16, 1, true, KAFKA_UNSUPPORTED_FOR_MESSAGE_FORMAT},
        {22, 0x10, true, KAFKA_INVALID_RECORD}, /* Transactional. */
        {22, 0x07, true, KAFKA_INVALID_RECORD}, /* No such codec. */
        {60, 3, true, KAFKA_INVALID_RECORD},    /* Miscounted. */
    };
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        make((struct sample){.count = 2});
        batch.data[faults[i].at] = faults[i].value;
        if (faults[i].sealed)
            sample_seal(batch.data, batch.size);
        assert_int_equal(produce(0), faults[i].error);
    }
    make((struct sample){1, .padding = 2 * MIB});
    assert_int_equal(produce(0), KAFKA_MESSAGE_TOO_LARGE);
    ask_produce(one, 0, 0, 1);
    SITE_AWAIT(&venue.site, one->ended);
    assert_int_equal(end_offset(), 0);
}

static void test_a_batch_cannot_overtake_one_that_was_refused(void **state)
{
    make((struct sample){1, .producer = 1});
    site_propose(&venue.site, (struct topics_record){TOPICS_DELETE, .topic = T});
    assert_int_equal(produce(0), KAFKA_UNKNOWN_TOPIC_OR_PARTITION);
    site_propose(&venue.site, (struct topics_record){TOPICS_CREATE, .topic = T, .partitions = 1});
    make((struct sample){1, .producer = 1, .sequence = 1});
    assert_int_equal(produce(0), KAFKA_OUT_OF_ORDER_SEQUENCE_NUMBER);
}

static void test_N8_a_bad_frame_closes_its_connection_alone(void **state)
{
    const struct bytes frames[] = {
        BYTES("GET / HTTP/1.1\r\n\r\n"),
        BYTES("\xff\xff\xff\xff"),
        BYTES("\0\0\0\0"),
        BYTES("\0\0\0\x0a\0\x18\0\0\0\0\0\0\0\0"),     /* AddPartitionsToTxn */
        BYTES("\0\0\0\x0a\0\x01\0\x63\0\0\0\0\0\0"),   /* Fetch 99 */
        BYTES("\0\0\0\x0b\0\x03\0\x01\0\0\0\0\0\0\0"), /* Cut short. */
    };
    make((struct sample){.count = 1});
    for (size_t i = 0; i < COUNT_OF(frames); i++) {
        caller_reconnect(one);
        put_bytes(stream_output(one->stream), frames[i]);
        assert_true(WORLD_UNTIL(venue.site.world, one->ended, SECOND) && one->input.size == 0);
        assert_int_equal(produce(0), KAFKA_OK);
    }
}

static void test_N8_a_request_may_come_a_byte_at_a_time(void **state)
{
    struct buffer whole = {0};
    make((struct sample){.count = 1});
    ask_produce(one, 0, 1, 1);
    ask_produce(one, 0, 1, 1);
    buffer_swap(&whole, stream_output(one->stream));
    for (size_t i = 0; i < whole.size; i++) {
        put_u8(stream_output(one->stream), whole.data[i]);
        world_run(venue.site.world, MILLISECOND);
    }
    assert_int_equal(produced(one)->offset, 0);
    assert_int_equal(produced(one)->offset, 1);
    buffer_free(&whole);
}

static void ask_wide_fetch(struct caller *caller, size_t count)
{
    struct kafka_fetch_topic *topics = arena_alloc(&venue.arena, count, sizeof *topics);
    caller_ask(caller, KAFKA_FETCH, 12,
               &(struct kafka_fetch_request){60000, 1, MIB, .topics = {topics, count}});
    world_run(venue.site.world, SECOND);
}

static void test_N7_requests_that_wait_count_and_the_heaviest_is_cut_off(void **state)
{
    ask_wide_fetch(one, 8192);
    assert_true(!one->ended && quota()->counted > 256 * KIB);
    quota()->limit = quota()->threshold = 64 * KIB;
    ask_wide_fetch(other, 4096);
    assert_true(one->ended && !other->ended);
    caller_reconnect(other);
    SITE_AWAIT(&venue.site, quota()->counted < 16 * KIB);
}

static void test_N7_a_name_that_is_repeated_is_answered_once(void **state)
{
    struct kafka_metadata_topic names[] = {{.name = T}, {.name = T}, {.name = BYTES("?")}};
    const struct kafka_metadata_response *described =
        caller_call(one, KAFKA_METADATA, &(struct kafka_metadata_request){.topics = {names, 3}});
    assert_int_equal(described->topics.count, 2);
    assert_int_equal(described->topics.at[0].partitions.count, VENUE_PARTITIONS);
    assert_int_equal(described->topics.at[1].error, KAFKA_INVALID_TOPIC);

    struct buffer items = {0};
    topics_put_item(&items, &(struct topics_item){.bytes = BYTES("metadata")});
    site_propose(&venue.site, (struct topics_record){TOPICS_COMMIT, .topic = T, .key = BYTES("g"),
                                                     .body = buffer_bytes(&items)});
    buffer_free(&items);
    struct kafka_number zeros[3] = {0};
    struct kafka_topic_indexes twice[] = {{T, {zeros, 3}}, {T, {zeros, 3}}};
    caller_ask(one, KAFKA_OFFSET_FETCH, 7,
               &(struct kafka_offset_fetch_request){BYTES("g"), .topics = {twice, 2}});
    const struct kafka_offset_fetch_response *offsets = caller_take(one);
    assert_int_equal(offsets->topics.at[0].partitions.count, 1);
    assert_int_equal(offsets->topics.at[1].partitions.count, 0);
}

static void test_a_batch_cannot_overtake_one_that_will_be_split(void **state)
{
    make((struct sample){2, .padding = MIB, .producer = 1});
    assert_int_equal(produce(0), KAFKA_MESSAGE_TOO_LARGE);
    make((struct sample){1, .producer = 1, .sequence = 2});
    assert_int_equal(produce(0), KAFKA_OUT_OF_ORDER_SEQUENCE_NUMBER);

    /* Much later, it can only be a producer that the partition has forgotten. */
    world_run(venue.site.world, 400 * SECOND);
    assert_int_equal(produce(0), KAFKA_OUT_OF_ORDER_SEQUENCE_NUMBER);
    world_run(venue.site.world, 400 * SECOND);
    assert_int_equal(produce(0), KAFKA_OK);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(test_a_fetch_waits_for_enough_data_or_its_time),
        TEST(test_a_backlog_does_not_starve_a_live_partition),
        TEST(test_a_consumer_that_is_behind_finds_its_records_read_ahead),
        TEST(test_a_fetch_leaves_room_for_others_in_a_small_quota),
        TEST(test_a_consumer_that_seeks_does_not_get_what_was_read_ahead),
        TEST(test_what_was_read_ahead_dies_with_its_topic),
        TEST(test_what_was_read_ahead_is_not_served_once_deleted),
        TEST(test_offsets_by_time_hold_when_timestamps_go_back),
        TEST(test_pipelined_requests_are_answered_in_order),
        TEST(test_N7_a_producer_that_outruns_the_disk_is_slowed_and_loses_nothing),
        TEST(test_N7_a_consumer_that_stops_reading_holds_little),
        TEST(test_N8_batches_that_expand_hugely_take_a_turn_each),
        TEST(test_N8_a_bad_batch_gets_its_error_and_is_not_stored),
        TEST(test_a_batch_cannot_overtake_one_that_was_refused),
        TEST(test_N8_a_bad_frame_closes_its_connection_alone),
        TEST(test_N8_a_request_may_come_a_byte_at_a_time),
        TEST(test_N7_requests_that_wait_count_and_the_heaviest_is_cut_off),
        TEST(test_N7_a_name_that_is_repeated_is_answered_once),
        TEST(test_a_batch_cannot_overtake_one_that_will_be_split),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

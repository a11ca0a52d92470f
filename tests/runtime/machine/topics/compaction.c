/* Compacted topics on one node. The simulator's trials add the faults. */
#include "tests/unit.h"

#include <errno.h>

#include "log/storage/store.h"
#include "runtime/machine/topics/packs.h"
#include "tests/runtime/machine/topics/site.h"

#define TOPIC BYTES("t")

enum { EVENTS_MAX = 8192 };

static struct site site;
static uint64_t told[EVENTS_MAX];
static size_t told_count;

/* What a consumer gets. Event i is at offset i, and has i as its value and its timestamp. */
static struct {
    uint64_t offsets[EVENTS_MAX];
    size_t count, tombstones;
} got;

static void on_event(struct invocation *invocation)
{
    told[told_count++] = load_u64(invocation->delivery.message.body.data);
    member_return(invocation, FLOW_OK, (struct flow_message){0});
}

static const struct partition *partition(void)
{
    return topics_find_partition(site.topics, TOPIC, 0);
}

static void configure(const char *name, const char *value)
{
    struct topics_record record = {TOPICS_CONFIGURE, .topic = TOPIC};
    assert_int_equal(
        topic_settings_parse(&record.settings, bytes_of_text(name), bytes_of_text(value), NULL), 0);
    assert_int_equal(site_propose(&site, record).outcome, TOPICS_OK);
}

static int set_up(void **state)
{
    site = (struct site){.seed = 1, .limits = topics_default_limits, .invoked = on_event};
    site.limits.span_bytes = 8 * KIB;
    told_count = 0;
    site_open(&site);
    site_propose(&site, (struct topics_record){TOPICS_CREATE, .topic = TOPIC, .partitions = 1});
    configure("cleanup.policy", "compact");
    configure("max.compaction.lag.ms", "100");
    return 0;
}

static int tear_down(void **state)
{
    site_close(&site);
    return 0;
}

static void append(struct sample sample)
{
    sample.first = partition()->end;
    sample.timestamp = (int64_t)sample.first;
    assert_int_equal(site_append(&site, TOPIC, 0, sample).outcome, TOPICS_OK);
}

static void await_cleaning(void)
{
    SITE_AWAIT(&site, partition_cleaned(partition()) == partition()->end && !site.broker->cleaning);
}

static void on_read(struct topics_read *read)
{
}

static void run_read(struct topics_read *read)
{
    read->done = on_read;
    topics_read(site.broker, read);
    SITE_AWAIT(&site, !read->broker);
}

static void consume(uint64_t offset)
{
    got.count = got.tombstones = 0;
    while (offset < partition()->end) {
        struct read_part part = {TOPIC, 0, offset, .bytes_max = 3 * KIB};
        run_read(&(struct topics_read){&part, 1, .bytes_max = 3 * KIB});
        struct bytes batches = buffer_bytes(rope_flatten(&part.batches));
        assert_true(part.status == 0 && batches.size && part.end > offset);
        for (struct kafka_batch batch; kafka_batch_take_fetched(&batches, &batch) == 0;) {
            int64_t newest;
            struct kafka_cursor cursor;
            assert_int_equal(kafka_batch_verify(&batch, &site.broker->expander, &newest, NULL), 0);
            assert_int_equal(kafka_cursor_open(&cursor, &batch, &site.broker->expander), 0);
            for (struct kafka_record event; kafka_cursor_next(&cursor, &event);) {
                assert_int_equal(event.timestamp, event.offset);
                assert_true(!event.value.data ||
                            load_u64(event.value.data) == (uint64_t)event.offset);
                if ((uint64_t)event.offset >= offset)
                    got.offsets[got.count++] = (uint64_t)event.offset;
                got.tombstones += !event.value.data;
            }
        }
        assert_int_equal(batches.size, 0);
        offset = part.end;
        rope_free(&part.batches);
    }
}

static bool is_latest(uint64_t offset, uint32_t keys)
{
    for (uint64_t later = offset + 1; later < partition()->end; later++)
        if (sample_key(later, keys) == sample_key(offset, keys))
            return false;
    return true;
}

static void expect_latest(uint64_t from, uint32_t keys)
{
    consume(from);
    size_t count = 0;
    for (uint64_t offset = from; offset < partition()->end; offset++)
        if (is_latest(offset, keys))
            assert_true(count < got.count && got.offsets[count++] == offset);
    assert_int_equal(got.count, count);
}

static uint64_t log_bytes(void)
{
    return replica_store_stats(service_replica(site.broker->service))->log_bytes;
}

static void test_each_key_keeps_its_latest_event_at_its_offset(void **state)
{
    for (unsigned round = 0; round < 3; round++) {
        for (unsigned i = 0; i < 50; i++)
            append((struct sample){1 + i % 17, .padding = 200, .codec = i % 5, .keys = 300});
        await_cleaning();
        expect_latest(0, 300);
        expect_latest(partition()->end / 2, 300);
        assert_int_equal(partition_count_events(partition(), 0, partition()->end),
                         (consume(0), got.count));
        site_trim(&site);
        site_restart(&site);
        expect_latest(0, 300);
    }
    assert_true(partition()->pack_count > 2 && partition()->start == 0);
}

static void test_the_disk_follows_the_live_keys(void **state)
{
    configure("max.compaction.lag.ms", "1000000000");
    for (unsigned i = 0; i < 2000; i++)
        append((struct sample){1, .padding = 8000, .keys = 4});
    assert_true(log_bytes() > 8 * MIB);
    world_run(site.world, 30 * SECOND);
    assert_in_range(partition()->bytes, 0, MIB + 64 * KIB);
    assert_in_range(log_bytes(), 0, partition()->bytes + site.topics->released_bytes + MIB / 2);
    assert_in_range(site.topics->released_bytes, 0, BROKER_TRIM_BYTES_LEAST);
    world_run(site.world, 3700 * SECOND);
    expect_latest(0, 4);
}

static bool is_full(void)
{
    return replica_view(service_replica(site.broker->service))->disk_full;
}

static void append_noise(unsigned count, uint32_t keys)
{
    for (unsigned i = 0; i < count; i++)
        append((struct sample){1, .padding = 2000, .keys = keys, .noisy = true});
}

/* Something else takes the rest of the disk. */
static void fill_disk(void)
{
    site_trim(&site);
    disk_set_capacity(site.computer, disk_used(site.computer));
    while (!is_full()) {
        while (!is_full())
            append_noise(1, 4);
        world_run(site.world, 10 * SECOND);
    }
}

static void expect_room(unsigned unique)
{
    configure("min.compaction.lag.ms", "0");
    assert_true(WORLD_UNTIL(site.world, !is_full(), 300 * SECOND));
    configure("max.compaction.lag.ms", "100");
    await_cleaning();
    consume(0);
    assert_in_range(got.count, unique, unique + 4);
    assert_int_equal(got.offsets[unique - 1], unique - 1);
}

static void test_a_full_disk_is_freed_behind_events_that_all_stay(void **state)
{
    configure("min.compaction.lag.ms", "1000000000");
    append_noise(2000, UINT32_MAX);
    append_noise(2500, 4);
    fill_disk();
    expect_room(2000);
}

static void test_a_full_disk_does_not_wait_for_the_dirty_ratio(void **state)
{
    append_noise(4000, UINT32_MAX);
    await_cleaning();
    configure("max.compaction.lag.ms", "1000000000");
    configure("min.compaction.lag.ms", "1000000000");
    append_noise(1000, 4);
    fill_disk();
    expect_room(4000);
}

/* The tombstone must outlive the event that the oldest pack still has. */
static void test_a_full_disk_is_freed_behind_a_pack_that_gains_little(void **state)
{
    configure("delete.retention.ms", "0");
    append((struct sample){1, .keys = 1});
    append_noise(100, UINT32_MAX);
    await_cleaning();
    const uint64_t oldest = partition()->spans[0].first;
    configure("min.compaction.lag.ms", "1000000000");
    append_noise(1000, 4);
    fill_disk();
    const uint64_t tombstone = partition()->end;
    append((struct sample){1, .keys = 1, .tombstone_every = 1});
    append((struct sample){1, .keys = UINT32_MAX});
    world_run(site.world, SECOND);
    configure("min.compaction.lag.ms", "0");

    assert_true(WORLD_UNTIL(site.world, partition()->bytes < MIB, 300 * SECOND));
    SITE_AWAIT(&site, !site.broker->cleaning);
    assert_int_equal(partition()->spans[0].first, oldest);
    assert_int_equal(partition()->pack_count, partition()->span_count);
    for (size_t i = 0; i < partition()->pack_count; i++)
        assert_int_equal(partition()->spans[i].tombstones_since, 0);
    SITE_AWAIT(&site, partition()->spans[0].first != oldest);
    assert_true(partition_cleaned(partition()) < tombstone && !is_full());
    world_run(site.world, 30 * SECOND);
    consume(0);
    assert_true(got.offsets[0] == 1 && got.count == 100 + 3 + 1 && !got.tombstones);
}

static void test_a_full_disk_is_freed_beyond_what_one_pass_can_map(void **state)
{
    append((struct sample){1, .keys = 1});
    append_noise(100, UINT32_MAX);
    await_cleaning();
    configure("min.compaction.lag.ms", "1000000000");
    site.broker->keys_max = 7;
    append((struct sample){1, .keys = 1}); /* The oldest pack loses this one alone. */
    append_noise(20, UINT32_MAX);
    append_noise(2500, 4);
    fill_disk();
    configure("min.compaction.lag.ms", "0");
    assert_true(WORLD_UNTIL(site.world, !is_full(), 300 * SECOND));
}

static void test_a_small_map_takes_several_passes(void **state)
{
    site.broker->keys_max = 7;
    for (unsigned i = 0; i < 12; i++)
        append((struct sample){25, .padding = 20, .keys = 40});
    await_cleaning();
    expect_latest(0, 40);
}

static void test_a_tombstone_stays_until_a_pass_has_mapped_it(void **state)
{
    configure("delete.retention.ms", "0");
    append((struct sample){400, .keys = 40});
    await_cleaning();
    site.broker->keys_max = 7;
    append((struct sample){400, .keys = 40, .tombstone_every = 1});
    await_cleaning();
    world_run(site.world, 30 * SECOND);
    consume(0);
    assert_true(got.count == 1 && got.tombstones == 1);
}

static void test_packs_that_lose_nothing_are_not_copied(void **state)
{
    for (unsigned i = 0; i < 40; i++)
        append((struct sample){10, .padding = 100, .keys = UINT32_MAX});
    await_cleaning();
    const uint64_t first = partition()->spans[0].first;
    append((struct sample){10, .padding = 100, .keys = UINT32_MAX});
    await_cleaning();
    assert_int_equal(partition()->spans[0].first, first);
    expect_latest(0, UINT32_MAX);
}

static void test_tombstones_expire_but_the_last_event_stays(void **state)
{
    configure("delete.retention.ms", "20000");
    append((struct sample){100, .keys = 10});
    append((struct sample){100, .keys = 10, .tombstone_every = 1});
    await_cleaning();
    site_restart(&site);
    world_run(site.world, 15 * SECOND);
    consume(0);
    assert_true(got.count == 10 && got.tombstones == 10);

    world_run(site.world, 10 * SECOND);
    consume(0);
    assert_true(got.count == 1 && got.offsets[0] == 199);
    const uint64_t packings = partition()->packings;
    world_run(site.world, 60 * SECOND);
    assert_true(partition()->packings == packings && list_empty(&site.topics->cleaning_queue));

    configure("max.compaction.lag.ms", "1000000000");
    append((struct sample){1, .keys = UINT32_MAX});
    world_run(site.world, 10 * SECOND);
    consume(0);
    assert_true(got.count == 1 && got.offsets[0] == 200);
}

static void test_a_later_pass_spares_young_tombstones(void **state)
{
    append((struct sample){100, .keys = 10, .tombstone_every = 1});
    await_cleaning();
    append((struct sample){1, .keys = UINT32_MAX});
    await_cleaning();
    consume(0);
    assert_int_equal(got.tombstones, 10);
}

static void test_young_events_are_left_alone(void **state)
{
    configure("max.compaction.lag.ms", "60000");
    configure("min.compaction.lag.ms", "60000");
    for (unsigned seconds = 0; seconds < 150; seconds += 10) {
        append((struct sample){1, .keys = 1});
        world_run(site.world, 10 * SECOND);
    }
    consume(0);
    assert_in_range(got.count, 5, 13);
}

static void test_events_also_expire_if_the_policy_says_so(void **state)
{
    configure("retention.ms", "80000");
    append((struct sample){5, .keys = UINT32_MAX});
    world_run(site.world, 100 * SECOND);
    assert_int_equal(partition()->start, 0);

    configure("cleanup.policy", "compact,delete");
    for (unsigned seconds = 0; seconds < 200; seconds += 2) {
        append((struct sample){1, .keys = UINT32_MAX});
        world_run(site.world, 2 * SECOND);
    }
    consume(partition()->start);
    assert_in_range(got.count, 39, 46);
    assert_true(partition()->pack_count < 12);
}

static void subscribe(struct bytes type)
{
    const struct topic_subscription terms = {
        {FLOW_ACTOR, type, BYTES("a")}, BYTES("s"), TOPIC, BYTES("m"), type, .oldest = true};
    const struct topics_record record = {TOPICS_SUBSCRIBE, .subscription = terms};
    assert_int_equal(site_send(&site, record).status, 0);
}

static void test_a_new_subscription_gets_what_remains(void **state)
{
    for (unsigned i = 0; i < 100; i++)
        append((struct sample){20, .keys = 400});
    await_cleaning();
    consume(0);
    subscribe(BYTES("A"));
    SITE_AWAIT(&site, told_count == got.count);
    assert_memory_equal(told, got.offsets, told_count * sizeof *told);
    assert_int_equal(site.topics->stats.events_missed, 0);
}

static void test_compaction_waits_for_a_subscription(void **state)
{
    subscribe(BYTES("Unhosted"));
    append((struct sample){50, .keys = 2});
    world_run(site.world, 10 * SECOND);
    consume(0);
    assert_int_equal(got.count, 50);

    const struct topics_record cancel = {
        TOPICS_UNSUBSCRIBE, TOPICS_ALL,
        .subscription.actor = {FLOW_ACTOR, BYTES("Unhosted"), BYTES("a")}};
    assert_int_equal(site_send(&site, cancel).removed, 1);
    await_cleaning();
    expect_latest(0, 2);
}

static void test_an_event_needs_a_key_but_older_ones_stay(void **state)
{
    configure("cleanup.policy", "delete");
    append((struct sample){.count = 3});
    configure("cleanup.policy", "compact");
    const struct member_answer answer =
        site_send(&site, (struct topics_record){TOPICS_PUBLISH, .topic = TOPIC, .body = TOPIC});
    assert_true(answer.status == -EINVAL && answer.outcome == FLOW_NO_KEY);
    append((struct sample){3, .keys = 1});
    await_cleaning();
    consume(0);
    assert_true(got.count == 4 && got.offsets[2] == 2 && got.offsets[3] == 5);
}

static void test_seeking_and_truncating_among_holes(void **state)
{
    for (unsigned i = 0; i < 60; i++)
        append((struct sample){10, .padding = 100, .keys = 200});
    await_cleaning();
    consume(0);
    for (size_t i = 1; i < got.count; i += 7) {
        struct read_part part = {TOPIC, .timestamp = (int64_t)got.offsets[i - 1] + 1};
        run_read(&(struct topics_read){&part, 1, .seeking = true});
        assert_true(part.status == 0 && part.offset == got.offsets[i]);
    }
    site_propose(&site, (struct topics_record){TOPICS_TRUNCATE, .topic = TOPIC, .number = 455});
    append((struct sample){100, .padding = 100, .keys = 200});
    await_cleaning();
    assert_int_equal(partition()->start, 455);
    expect_latest(455, 200);
}

static enum topics_outcome propose_pack(struct pack pack)
{
    struct buffer body = {0};
    pack_put_head(&body, &pack);
    put_bytes(&body, pack.items);
    const struct topics_record record = {TOPICS_PACK, .topic = TOPIC, .body = buffer_bytes(&body),
                                         .incarnation = partition()->topic->incarnation};
    const enum topics_outcome outcome = site_propose(&site, record).outcome;
    buffer_free(&body);
    return outcome;
}

static void test_a_pack_that_does_not_fit_changes_nothing(void **state)
{
    configure("max.compaction.lag.ms", "1000000000");
    append((struct sample){10, .keys = 2});
    append((struct sample){10, .keys = 2});
    assert_int_equal(propose_pack((struct pack){.from = 10, .to = 20}), TOPICS_OUT_OF_RANGE);
    assert_int_equal(propose_pack((struct pack){.from = 0, .to = 21}), TOPICS_OUT_OF_RANGE);
    assert_int_equal(propose_pack((struct pack){.from = 0, .to = 10, .through = 1}),
                     TOPICS_OUT_OF_RANGE);
    assert_int_equal(propose_pack((struct pack){.from = 0, .to = 20, .events = 1}), TOPICS_INVALID);
    assert_int_equal(propose_pack((struct pack){.from = 0, .to = 20, .items = TOPIC}),
                     TOPICS_INVALID);
    configure("cleanup.policy", "delete");
    assert_int_equal(propose_pack((struct pack){.from = 0, .to = 20}), TOPICS_DENIED);
    consume(0);
    assert_int_equal(got.count, 20);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(test_each_key_keeps_its_latest_event_at_its_offset),
        TEST(test_the_disk_follows_the_live_keys),
        TEST(test_a_full_disk_is_freed_behind_events_that_all_stay),
        TEST(test_a_full_disk_does_not_wait_for_the_dirty_ratio),
        TEST(test_a_full_disk_is_freed_behind_a_pack_that_gains_little),
        TEST(test_a_full_disk_is_freed_beyond_what_one_pass_can_map),
        TEST(test_a_small_map_takes_several_passes),
        TEST(test_a_tombstone_stays_until_a_pass_has_mapped_it),
        TEST(test_packs_that_lose_nothing_are_not_copied),
        TEST(test_tombstones_expire_but_the_last_event_stays),
        TEST(test_a_later_pass_spares_young_tombstones),
        TEST(test_young_events_are_left_alone),
        TEST(test_events_also_expire_if_the_policy_says_so),
        TEST(test_a_new_subscription_gets_what_remains),
        TEST(test_compaction_waits_for_a_subscription),
        TEST(test_an_event_needs_a_key_but_older_ones_stay),
        TEST(test_seeking_and_truncating_among_holes),
        TEST(test_a_pack_that_does_not_fit_changes_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

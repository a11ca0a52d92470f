#include "tests/unit.h"

#include "tests/runtime/machine/topics/site.h"

#define T BYTES("t")
#define HOUR (3600 * SECOND)

static struct site site;
static uint64_t events[4096];
static size_t event_count;

static void on_event(struct invocation *invocation)
{
    assert_int_equal(invocation->delivery.origin, FLOW_FROM_EVENT);
    assert_true(bytes_are(invocation->delivery.note, "text/plain"));
    events[event_count++] = load_u64(invocation->delivery.message.body.data);
    member_return(invocation, FLOW_FAILED,
                  (struct flow_message){0}); /* Which must not hold it up. */
}

static int set_up(void **state)
{
    event_count = 0;
    site = (struct site){.seed = 1, .limits = topics_default_limits, .invoked = on_event};
    site.limits.topics = 2;
    site.limits.partitions = 8;
    site.limits.subscriptions = 2;
    site.limits.producers = 2;
    site.limits.cursor_bytes = 1000;
    site.limits.key_bytes = 1060;
    site.limits.spans = 32;
    site.limits.span_bytes = 4 * KIB;
    site_open(&site);
    site_propose(&site, (struct topics_record){TOPICS_CREATE, .topic = T, .partitions = 1});
    return 0;
}

static int tear_down(void **state)
{
    site_close(&site);
    return 0;
}

static const struct partition *partition(void)
{
    return topics_find_partition(site.topics, T, 0);
}

static enum topics_outcome outcome_of(struct topics_record record)
{
    return site_propose(&site, record).outcome;
}

static void configure(enum topic_setting setting, int64_t value)
{
    struct topics_record record = {TOPICS_CONFIGURE, .topic = T};
    topic_settings_set(&record.settings, setting, value, NULL);
    assert_int_equal(outcome_of(record), TOPICS_OK);
}

static struct member_answer subscribe(const char *id)
{
    const struct topic_subscription terms = {
        {FLOW_ACTOR, BYTES("A"), BYTES("a")}, bytes_of_text(id), T, BYTES("m"),
        .content_type = BYTES("text/plain"),  .oldest = true};
    return site_send(&site, (struct topics_record){TOPICS_SUBSCRIBE, .subscription = terms});
}

static enum topics_outcome commit(const char *group)
{
    return outcome_of((struct topics_record){TOPICS_COMMIT, .topic = T, .key = bytes_of_text(group),
                                             .body = BYTES("\0\0\0")});
}

static void test_R1_a_producer_is_judged_by_its_sequence(void **state)
{
    static const struct {
        int16_t epoch;
        int32_t sequence;
        enum topics_outcome outcome;
        uint64_t offset;
    } steps[] = {
        {1, INT32_MAX - 2, TOPICS_OK, 0}, /* Unknown, so it may begin anywhere. */
        {1, INT32_MAX, TOPICS_OK, 2},
        {1, 1, TOPICS_OK, 4}, /* It wraps. */
        {1, INT32_MAX - 2, TOPICS_OK, 0},
        {1, 4, TOPICS_OUT_OF_ORDER, 0},
        {0, 3, TOPICS_OLD_EPOCH, 0},
        {2, 3, TOPICS_OUT_OF_ORDER, 0},
        {2, 0, TOPICS_OK, 6},
        {2, 1, TOPICS_OUT_OF_ORDER, 0},
    };
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        const struct sample sample = {2, .producer = 1, steps[i].epoch, steps[i].sequence};
        const struct topics_result result = site_append(&site, T, 0, sample);
        assert_int_equal(result.outcome, steps[i].outcome);
        assert_true(result.outcome != TOPICS_OK || result.place.offset == steps[i].offset);
        site_trim(&site);
        site_restart(&site);
    }
    assert_int_equal(partition()->end, 8);
}

static struct member_answer publish_once(const char *key, uint64_t value)
{
    return site_send(&site, (struct topics_record){TOPICS_PUBLISH, .topic = T,
                                                   .idempotency_key = bytes_of_text(key),
                                                   .body = bytes_of(&value, sizeof value)});
}

static void test_a_repeated_key_appends_nothing_and_gets_the_first_answer(void **state)
{
    outcome_of((struct topics_record){TOPICS_GROW, .topic = T, .partitions = 3});
    const char *const keys[] = {"a", "b", "c", "d"};
    struct member_answer first[COUNT_OF(keys)];
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        first[i] = publish_once(keys[i], 1U << i);
        for (size_t repeat = 0; repeat <= i; repeat++) {
            const struct member_answer again = publish_once(keys[repeat], 100);
            assert_true(again.status == 0 && again.added == first[repeat].added &&
                        again.removed == first[repeat].removed);
        }
        site_trim(&site);
        site_restart(&site);
    }
    subscribe("s"); /* It reads them back, from among the repeats. */
    SITE_AWAIT(&site, event_count == COUNT_OF(keys));
    world_run(site.world, SECOND);
    assert_int_equal(event_count, COUNT_OF(keys));
    assert_int_equal(events[0] + events[1] + events[2] + events[3], 15);
}

/* A restart or a backup goes on from that checkpoint, where a reader still counts the event. */
static void test_an_event_that_the_checkpoint_names_outlasts_its_expiry(void **state)
{
    const struct topics_record publish = {TOPICS_PUBLISH, .topic = T};
    site_send(&site, publish);
    struct buffer body = {0};
    topics_put_head(&body, &publish);
    const struct record record = {
        .position = partition()->spans[0].first, .kind = RECORD_DATA, .body = buffer_bytes(&body)};
    struct machine *machine = site.topics->machine;
    site_trim(&site);
    outcome_of((struct topics_record){TOPICS_TRUNCATE, .topic = T, .number = 1});
    assert_int_equal(partition()->span_count, 0);
    assert_true(machine->ops->snapshot.keeps(machine, &record));
    site_trim(&site);
    assert_false(machine->ops->snapshot.keeps(machine, &record));
    buffer_free(&body);
}

static void test_keys_are_bounded_and_last_a_day(void **state)
{
    const char *const keys[] = {"a", "b", "c", "d", "e", "f"};
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        assert_int_equal(publish_once(keys[i], i).status, 0);
    assert_int_equal(publish_once("g", 6).status, -ENOBUFS);
    assert_int_equal(publish_once("b", 1).added, 1);

    const struct keys *kept = site.topics->keys;
    assert_in_range(keys_deadline(kept) - site.topics->now.steady, 24 * HOUR - SECOND,
                    24 * HOUR + 61 * SECOND);
    outcome_of((struct topics_record){TOPICS_DELETE, .topic = T});
    assert_int_equal(keys_usage(kept).memory, 0);
}

static void test_A16_the_index_and_the_producers_level_off(void **state)
{
    for (int64_t i = 1; i <= 1000; i++) {
        site_append(&site, T, 0, (struct sample){1, .padding = 4 * KIB, .producer = i});
        assert_true(site.topics->span_count <= site.limits.spans + 1);
    }
    assert_int_equal(site.topics->producers.count, 2);
}

static void test_events_expire_by_time_and_an_idle_log_is_trimmed(void **state)
{
    configure(TOPIC_RETENTION_MS, 3600 * 1000);
    for (int i = 0; i < 100; i++)
        site_append(&site, T, 0, (struct sample){1, .padding = 50 * KIB});
    world_run(site.world, HOUR / 2);
    site_append(&site, T, 0, (struct sample){.count = 1});
    assert_int_equal(partition()->start, 0);
    const uint64_t snapshots = site.topics->writer.number;
    world_run(site.world, HOUR / 2 + 10 * SECOND);
    assert_int_equal(partition()->start, 100);
    assert_true(site.topics->writer.number > snapshots && site.topics->released_bytes == 0);
    world_run(site.world, HOUR / 2);
    assert_true(partition()->start == 101 && site.topics->stored_bytes == 0);
    assert_int_equal(site_append(&site, T, 0, (struct sample){.count = 1}).place.offset, 101);
}

static void test_a_subscription_goes_on_after_what_has_expired(void **state)
{
    site_append(&site, T, 0, (struct sample){.count = 1000, .codec = KAFKA_ZSTD});
    site_propose(&site, (struct topics_record){TOPICS_TRUNCATE, .topic = T, .number = 400});
    subscribe("s");
    site_propose(&site, (struct topics_record){TOPICS_TRUNCATE, .topic = T, .number = 990});
    SITE_AWAIT(&site, event_count && events[event_count - 1] == 999);
    assert_int_equal(events[0], 400);
    assert_true(site.topics->stats.events_missed > 0);
    assert_int_equal(event_count + site.topics->stats.events_missed, 600);
}

static void publish_noise(unsigned mebibytes)
{
    static uint64_t noise[15 * KIB / sizeof(uint64_t)], drawn;
    for (size_t event = 0; event < mebibytes * MIB / sizeof noise; event++) {
        for (size_t i = 0; i < COUNT_OF(noise); i++)
            noise[i] = hash_bytes(bytes_of(&i, sizeof i), drawn++);
        outcome_of((struct topics_record){TOPICS_PUBLISH, .topic = T,
                                          .body = bytes_of(noise, sizeof noise)});
    }
    world_run(site.world, 20 * SECOND);
}

static void test_retention_is_held_back_only_within_the_disks_means(void **state)
{
    disk_set_capacity(site.computer, (20 + 8) * MIB); /* The reserve holds 8 for the log. */
    configure(TOPIC_RETENTION_BYTES, 1);
    const struct topic_subscription hostless = {
        .actor = {FLOW_ACTOR, BYTES("B"), BYTES("b")}, .id = BYTES("s"), .topic = T};
    site_send(&site, (struct topics_record){TOPICS_SUBSCRIBE, .subscription = hostless});
    publish_noise(6);
    assert_int_equal(partition()->start, 0);
    publish_noise(6);
    publish_noise(6);
    assert_in_range(partition()->bytes, 2 * MIB, 11 * MIB);
    assert_int_equal(site.topics->stats.events_missed, partition()->start);
    assert_true(world_reported(site.world, "subscriptions have missed"));
    assert_false(world_reported(site.world, "is full"));
}

static void test_R1_a_feed_counts_once_and_only_for_its_own_topic(void **state)
{
    site_append(&site, T, 0, (struct sample){.count = 2});
    subscribe("s");
    SITE_AWAIT(&site, event_count == 2);
    const struct topics_record feed = {
        .type = TOPICS_FEED,
        .number = site.topics->numbered,
        .incarnation = partition()->topic->incarnation,
        .body = BYTES("\0\0\x08stalefee"),
    };
    assert_int_equal(outcome_of(feed), TOPICS_OK);
    outcome_of((struct topics_record){TOPICS_DELETE, .topic = T});
    outcome_of((struct topics_record){TOPICS_CREATE, .topic = T, .partitions = 1});
    assert_int_equal(outcome_of(feed), TOPICS_NO_TOPIC);
    assert_int_equal(site.topics->stats.events_told, 2);
}

static void test_limits_refuse_and_change_nothing(void **state)
{
    struct topics_record create = {TOPICS_CREATE, .topic = BYTES("u"), .partitions = 8};
    assert_int_equal(site_send(&site, create).status, -ENOBUFS);
    create.partitions = 7;
    assert_int_equal(site_send(&site, create).added, 1);
    assert_int_equal(outcome_of((struct topics_record){TOPICS_GROW, .topic = T, .partitions = 2}),
                     TOPICS_FULL);
    assert_true(subscribe("a").added && subscribe("b").added && subscribe("a").removed);
    assert_int_equal(subscribe("c").status, -ENOBUFS);
    assert_int_equal(site.topics->subscriptions.count, 2);
}

static void test_only_version_1_forgets_an_idle_group_to_make_room(void **state)
{
    const char *const groups[] = {"1", "2", "3", "4"};
    for (size_t i = 0; i < COUNT_OF(groups); i++)
        assert_int_equal(commit(groups[i]), TOPICS_OK);
    assert_int_equal(commit("5"), TOPICS_FULL);
    assert_int_equal(commit("1"), TOPICS_OK);
    site.topics->idle_cursors.slots[1]->key -= 8 * 24 * HOUR; /* A week would take long to run. */
    assert_int_equal(commit("5"), TOPICS_FULL);
    assert_true(topics_find_group(site.topics, BYTES("2")));

    site.topics->machine->version = CLUSTER_VERSION_1;
    assert_int_equal(commit("5"), TOPICS_OK);
    assert_true(topics_find_group(site.topics, BYTES("1")));
    assert_false(topics_find_group(site.topics, BYTES("2")));
}

static void test_a_member_cannot_write_what_only_the_leader_checks(void **state)
{
    struct buffer batch = {0};
    sample_put_batch(&batch, &(struct sample){.count = 1});
    const struct topics_record append = {TOPICS_APPEND, .topic = T, .body = buffer_bytes(&batch)};
    assert_int_equal(site_send(&site, append).status, -EACCES);
    assert_int_equal(partition()->end, 0);
    buffer_free(&batch);
}

static void test_a_purge_takes_the_subscriptions_and_leaves_the_offsets(void **state)
{
    subscribe("s");
    const struct flow_record purge = {FLOW_CLEAR, FLOW_ALL, .name = BYTES("app")};
    assert_int_equal(member_send(site.member, NULL, &purge, NULL, NULL), 0);
    SITE_AWAIT(&site, site.topics->subscriptions.count == 0);
    assert_true(topics_find_group(site.topics, BYTES("s")));
}

static size_t bytes_read;

static void count_record(struct replica_read *read, const struct record *record)
{
    bytes_read += record->body.size;
}

static void expect_records(struct replica_read *read, int status)
{
    assert_int_equal(status, 0);
}

static void test_one_read_of_a_compressed_log_expands_little(void **state)
{
    struct replica *replica = service_replica(site.broker->service);
    struct replica_read read = {replica_applied(replica) + 1, .record = count_record,
                                .done = expect_records};
    for (int i = 0; i < 8; i++)
        site_append(&site, T, 0, (struct sample){1, .padding = 900 * KIB});
    read.last = replica_applied(replica);
    replica_read(replica, &read);
    SITE_AWAIT(&site, !read.job);
    assert_in_range(bytes_read, 900 * KIB, 2 * MIB);
}

static void ignore_read(struct topics_read *read)
{
}

static void test_N8_a_seek_expands_one_huge_batch_at_a_time(void **state)
{
    struct read_part parts[3];
    outcome_of((struct topics_record){TOPICS_GROW, .topic = T, .partitions = COUNT_OF(parts)});
    for (uint32_t i = 0; i < COUNT_OF(parts); i++) {
        site_append(&site, T, i, (struct sample){1, .padding = 5 * MIB, .codec = KAFKA_ZSTD});
        parts[i] = (struct read_part){.topic = T, .partition = i};
    }
    struct topics_read read = {parts, COUNT_OF(parts), .seeking = true, .done = ignore_read};
    topics_read(site.broker, &read);
    SITE_AWAIT(&site, !read.broker);
    assert_in_range(read.expanded, 5 * MIB, 6 * MIB);
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        assert_true(parts[i].status == 0 && parts[i].offset == 0);
}

static uint64_t snapshot_sum;

static void sum_item(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    snapshot_sum += hash_bytes(item, section);
}

static uint64_t sum_of_snapshot(bool disturbed)
{
    struct snapshot snapshot = {.put = sum_item};
    snapshot_sum = 0;
    topics_save_begin(site.topics, &snapshot);
    if (disturbed) {
        subscribe("s");
        subscribe("s");
    }
    assert_true(topics_save_step(site.topics, MIB));
    return snapshot_sum;
}

static void test_a_snapshot_misses_a_subscription_that_comes_and_goes_meanwhile(void **state)
{
    assert_int_equal(commit("s"), TOPICS_OK);
    const uint64_t undisturbed = sum_of_snapshot(false);
    assert_int_equal(sum_of_snapshot(true), undisturbed);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(test_R1_a_producer_is_judged_by_its_sequence),
        TEST(test_a_repeated_key_appends_nothing_and_gets_the_first_answer),
        TEST(test_an_event_that_the_checkpoint_names_outlasts_its_expiry),
        TEST(test_keys_are_bounded_and_last_a_day),
        TEST(test_A16_the_index_and_the_producers_level_off),
        TEST(test_events_expire_by_time_and_an_idle_log_is_trimmed),
        TEST(test_a_subscription_goes_on_after_what_has_expired),
        TEST(test_retention_is_held_back_only_within_the_disks_means),
        TEST(test_R1_a_feed_counts_once_and_only_for_its_own_topic),
        TEST(test_limits_refuse_and_change_nothing),
        TEST(test_only_version_1_forgets_an_idle_group_to_make_room),
        TEST(test_a_member_cannot_write_what_only_the_leader_checks),
        TEST(test_a_purge_takes_the_subscriptions_and_leaves_the_offsets),
        TEST(test_one_read_of_a_compressed_log_expands_little),
        TEST(test_N8_a_seek_expands_one_huge_batch_at_a_time),
        TEST(test_a_snapshot_misses_a_subscription_that_comes_and_goes_meanwhile),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

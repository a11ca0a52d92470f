/* What could lose events: wrong clocks, lost history, and subscriptions that fall behind or stop.
 * The machine is driven directly, so that a record can bear any time and any version. */
#include "tests/unit.h"

#include "engine/base/text.h"
#include "runtime/machine/machine.h"

#define T BYTES("t")
#define DAY (SECOND * 24 * 3600)
#define FLOOR (UINT64_C(1) << 40)

static struct {
    struct runtime_machine *runtime;
    struct topics *topics;
    struct machine *machine;
    struct machine_output output;
    struct buffer items;
    uint64_t position, epoch;
    struct log_time time;
} rig;

static void deliver(struct machine_output *output, uint64_t member, struct bytes head,
                    struct excerpt payload)
{
}

static struct record next_record(enum record_kind kind, uint64_t member, struct bytes body)
{
    rig.time.steady++;
    rig.position++;
    return (struct record){rig.position, kind, member, rig.position, rig.time, body};
}

/* As a member, or as the leader for 0. */
static struct topics_result write_as(uint64_t member, struct topics_record record)
{
    struct buffer body = {0};
    topics_put_head(&body, &record);
    put_bytes(&body, record.body);
    const struct record source =
        next_record(member ? RECORD_DATA : RECORD_LEADER_DATA, member, buffer_bytes(&body));
    rig.machine->ops->apply(rig.machine, &source, 1);
    buffer_free(&body);
    return rig.topics->result;
}

static uint64_t publish(void)
{
    return write_as(0, (struct topics_record){TOPICS_PUBLISH, .topic = T, .body = BYTES("x")})
        .place.offset;
}

static void tick(void)
{
    const struct record record = next_record(RECORD_TICK, 0, (struct bytes){0});
    rig.machine->ops->apply(rig.machine, &record, 1);
}

static void pass(uint64_t duration)
{
    rig.time.wall += duration;
    rig.time.steady += duration;
    tick();
}

static uint64_t join(const char *application)
{
    struct buffer offers = {0}, greeting = {0};
    flow_put_offer(&offers, FLOW_ACTOR, BYTES("A"));
    flow_put_greeting(&greeting, &(struct flow_greeting){.version = rig.machine->version,
                                                         .application = bytes_of_text(application),
                                                         .offers = buffer_bytes(&offers)});
    const struct record record = next_record(RECORD_JOIN, ++rig.epoch, buffer_bytes(&greeting));
    assert_int_equal(rig.machine->ops->join(rig.machine, &record, NULL), 0);
    buffer_free(&offers);
    buffer_free(&greeting);
    return record.member;
}

static void recover(uint64_t epoch)
{
    const struct record record = next_record(RECORD_RECOVERY, 0, (struct bytes){0});
    rig.machine->ops->recover(rig.machine, epoch, &record);
}

static struct topic_subscription terms(void)
{
    return (struct topic_subscription){
        {FLOW_ACTOR, BYTES("A"), BYTES("a")}, BYTES("g"), T, BYTES("m"), .oldest = true};
}

/* Returns its number. */
static uint64_t subscribe(uint64_t member)
{
    assert_int_equal(
        write_as(member, (struct topics_record){TOPICS_SUBSCRIBE, .subscription = terms()})
            .counts.added,
        1);
    return rig.topics->numbered;
}

static const struct partition *partition(void)
{
    return topics_find_partition(rig.topics, T, 0);
}

static const struct cursor *cursor(void)
{
    return topics_find_cursor(rig.topics, BYTES("g"), partition()->topic);
}

static void write_item(struct topics_record record, uint64_t offset)
{
    struct buffer items = {0};
    topics_put_item(&items, &(struct topics_item){.place.offset = offset});
    record.body = buffer_bytes(&items);
    assert_int_equal(write_as(0, record).outcome, TOPICS_OK);
    buffer_free(&items);
}

static void feed(uint64_t subscription, uint64_t offset)
{
    write_item((struct topics_record){TOPICS_FEED, .number = subscription,
                                      .incarnation = partition()->topic->incarnation},
               offset);
}

static void put(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    put_varint(&rig.items, section);
    put_blob(&rig.items, item);
}

static void keep(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes)
{
}

static void save_and_load(void)
{
    const struct machine_ops *ops = rig.machine->ops;
    const uint32_t version = rig.machine->version;
    struct snapshot snapshot = {put, keep};
    rig.items.size = 0;
    ops->snapshot.save_begin(rig.machine, &snapshot);
    assert_true(ops->snapshot.save_step(rig.machine, MIB));
    ops->snapshot.reset(rig.machine);
    rig.machine->version = version;
    for (struct reader in = reader_of(buffer_bytes(&rig.items)); in.rest.size;) {
        const uint32_t section = (uint32_t)take_varint(&in);
        assert_int_equal(ops->snapshot.load(rig.machine, section, take_blob(&in), NULL), 0);
    }
    assert_int_equal(ops->snapshot.loaded(rig.machine, 0, NULL), 0);
}

/* Each event has a span to itself. */
static void open_rig(uint32_t version)
{
    struct topics_limits limits = topics_default_limits;
    limits.span_bytes = 1;
    memset(&rig, 0, sizeof rig);
    rig.output.deliver = deliver;
    rig.time.wall = 20000 * DAY;
    rig.runtime = runtime_machine_open(NULL, &(struct topics_options){.limits = &limits});
    rig.topics = rig.runtime->topics;
    rig.machine = &rig.runtime->machine;
    rig.machine->output = &rig.output;
    rig.machine->version = version;
    write_as(0, (struct topics_record){TOPICS_CREATE, .topic = T, .partitions = 1});
}

static int set_up(void **state)
{
    open_rig(CLUSTER_VERSION_2);
    return 0;
}

static int set_up_version_1(void **state)
{
    open_rig(CLUSTER_VERSION_1);
    return 0;
}

static int tear_down(void **state)
{
    runtime_machine_close(rig.runtime);
    buffer_free(&rig.items);
    return 0;
}

/* ---- Clocks ---- */

static void test_a_wall_clock_neither_hastens_nor_blocks_expiry(void **state)
{
    publish();
    rig.time.wall += 365 * DAY;
    publish();
    tick();
    assert_int_equal(partition()->start, 0);
    rig.time.wall -= 730 * DAY;
    publish();
    save_and_load();
    pass(7 * DAY - SECOND);
    assert_int_equal(partition()->start, 0);
    pass(3 * SECOND);
    assert_int_equal(partition()->start, 3);
}

static void test_an_upgrade_keeps_ages_and_mends_a_time_in_the_future(void **state)
{
    publish();
    rig.time.wall += 5 * DAY;
    publish();
    rig.time.wall -= 2 * DAY;
    rig.machine->version = CLUSTER_VERSION_2;
    assert_true(rig.machine->ops->deadline(rig.machine).steady <= rig.time.steady);
    tick();
    pass(4 * DAY + 2 * SECOND);
    assert_int_equal(partition()->start, 1);
    pass(3 * DAY);
    assert_int_equal(partition()->start, 2);
}

static void test_version_1_refuses_the_new_records_and_holds_nothing_back(void **state)
{
    const uint64_t member = join("app");
    publish();
    const struct topics_record once = {TOPICS_PUBLISH, .topic = T, .idempotency_key = BYTES("k")};
    assert_int_equal(write_as(member, once).outcome, TOPICS_INVALID);
    assert_int_equal(write_as(member, (struct topics_record){.type = TOPICS_SHED}).outcome,
                     TOPICS_INVALID);
    assert_false(partition()->spans[0].sealed);
    subscribe(member);
    pass(8 * DAY);
    assert_int_equal(partition()->start, 1);
}

/* ---- Lost history ---- */

static void test_no_offset_is_used_again_after_a_recovery(void **state)
{
    publish();
    recover(FLOOR);
    save_and_load();
    assert_int_equal(partition()->end, 1);
    assert_int_equal(publish(), FLOOR);
    assert_int_equal(publish(), FLOOR + 1);
    recover(FLOOR); /* As when the clock has stood still. */
    const uint64_t third = publish();
    assert_true(third > FLOOR + UINT32_MAX);
    save_and_load();
    assert_int_equal(partition_count_events(partition(), 0, UINT64_MAX), 4);
    assert_int_equal(partition_skip_gap(partition(), 0), 0);
    assert_int_equal(partition_skip_gap(partition(), 4), FLOOR);
    assert_int_equal(partition_skip_gap(partition(), FLOOR + 2), third);

    const struct bytes lost = BYTES("made-again");
    write_as(0, (struct topics_record){TOPICS_CREATE, .topic = lost, .partitions = 1});
    assert_int_equal(
        write_as(0, (struct topics_record){TOPICS_PUBLISH, .topic = lost}).place.offset, third);
}

static void test_a_gap_is_neither_lag_nor_loss(void **state)
{
    const uint64_t member = join("app");
    publish();
    recover(FLOOR);
    write_item((struct topics_record){TOPICS_COMMIT, .topic = T, .key = BYTES("g")}, 4);
    const uint64_t subscription = subscribe(member);
    assert_int_equal(cursor_lag(cursor()), 0);
    publish();
    assert_int_equal(rig.topics->stats.events_told, 1);
    feed(subscription, 0);
    pass(8 * DAY);
    assert_int_equal(partition()->start, FLOOR + 1);
    assert_true(rig.topics->stats.events_told == 1 && cursor_missed(cursor()) == 0);
}

static void test_a_group_that_retention_overtakes_misses_only_events(void **state)
{
    publish();
    publish();
    write_item((struct topics_record){TOPICS_COMMIT, .topic = T, .key = BYTES("g")}, 1);
    recover(FLOOR);
    publish();
    publish();
    assert_int_equal(cursor_lag(cursor()), 3);
    pass(8 * DAY);
    save_and_load();
    assert_true(cursor_missed(cursor()) == 3 && cursor_lag(cursor()) == 0);
    assert_true(cursor_offset(cursor(), 0).offset < partition()->start);
}

/* ---- Subscriptions that are behind ---- */

static uint64_t subscribe_behind(uint64_t member)
{
    for (int i = 0; i < 4; i++)
        publish();
    return subscribe(member);
}

static void test_retention_by_time_waits_for_a_subscription(void **state)
{
    const uint64_t member = join("app");
    const uint64_t subscription = subscribe_behind(member);
    pass(8 * DAY);
    save_and_load();
    assert_int_equal(partition_held_bytes(rig.topics, partition()), partition()->bytes);
    assert_int_equal(topics_deadline(rig.topics).steady, NEVER);
    feed(subscription, 0);
    tick();
    assert_int_equal(partition()->start, 1);
    write_as(member, (struct topics_record){TOPICS_UNSUBSCRIBE, .subscription = terms()});
    tick();
    assert_int_equal(partition()->start, 4);
}

static void test_retention_by_size_waits_for_a_subscription(void **state)
{
    const uint64_t member = join("app");
    const uint64_t subscription = subscribe_behind(member);
    struct topics_record configure = {TOPICS_CONFIGURE, .topic = T};
    topic_settings_set(&configure.settings, TOPIC_RETENTION_BYTES, 1, NULL);
    write_as(0, configure);
    subscribe(member); /* Replacing it must not let go for a moment. */
    assert_int_equal(partition()->start, 0);
    for (uint64_t offset = 0; offset < 4; offset++)
        feed(subscription, offset);
    assert_true(partition()->start == 3 && rig.topics->stats.events_told == 4);
    assert_int_equal(cursor_missed(cursor()), 0);
}

static void test_what_is_shed_is_counted_and_only_overdue_events_are(void **state)
{
    const uint64_t subscription = subscribe_behind(join("app"));
    pass(8 * DAY);
    publish();
    write_as(0, (struct topics_record){TOPICS_SHED, .number = 1});
    assert_true(partition()->start == 1 && cursor_missed(cursor()) == 1);
    write_as(0, (struct topics_record){TOPICS_SHED, .number = GIB});
    save_and_load();
    feed(subscription, 4);
    assert_true(partition()->start == 4 && rig.topics->stats.events_told == 1);
    assert_true(cursor_missed(cursor()) == 4 && rig.topics->stats.events_missed == 4);
}

/* ---- Applications that are stopped ---- */

static void stop(uint64_t member)
{
    const struct record record = next_record(RECORD_EVICT, member, (struct bytes){0});
    rig.machine->ops->depart(rig.machine, member, DEPARTURE_SILENT, ++rig.epoch, &record);
}

static uint64_t tells_of(uint64_t subscription)
{
    return topics_find_subscription(rig.topics, subscription)->unfinished;
}

static void test_a_group_shares_events_among_the_subscriptions_that_have_hosts(void **state)
{
    const uint64_t old = join("old"), new = join("new");
    const uint64_t first = subscribe(old), second = subscribe(new);
    publish();
    stop(old);
    publish();
    assert_true(tells_of(first) == 1 && tells_of(second) == 1);
    assert_int_equal(subscription_share(rig.topics, topics_find_subscription(rig.topics, second)),
                     2);

    stop(new);
    publish();
    feed(first, 2);
    assert_true(rig.topics->stats.events_told == 2 && cursor_lag(cursor()) == 1);
    join("new");
    feed(second, 2);
    join("old");
    feed(first, 2);
    publish();
    assert_true(tells_of(first) == 2 && tells_of(second) == 2);
}

static void test_version_1_tells_a_subscription_that_has_no_host(void **state)
{
    const uint64_t old = join("old");
    const uint64_t first = subscribe(old);
    subscribe(join("new"));
    stop(old);
    publish();
    assert_int_equal(tells_of(first), 1);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
#define TEST_VERSION_1(name) cmocka_unit_test_setup_teardown(name, set_up_version_1, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(test_a_wall_clock_neither_hastens_nor_blocks_expiry),
        TEST_VERSION_1(test_an_upgrade_keeps_ages_and_mends_a_time_in_the_future),
        TEST_VERSION_1(test_version_1_refuses_the_new_records_and_holds_nothing_back),
        TEST(test_no_offset_is_used_again_after_a_recovery),
        TEST(test_a_gap_is_neither_lag_nor_loss),
        TEST(test_a_group_that_retention_overtakes_misses_only_events),
        TEST(test_retention_by_time_waits_for_a_subscription),
        TEST(test_retention_by_size_waits_for_a_subscription),
        TEST(test_what_is_shed_is_counted_and_only_overdue_events_are),
        TEST(test_a_group_shares_events_among_the_subscriptions_that_have_hosts),
        TEST_VERSION_1(test_version_1_tells_a_subscription_that_has_no_host),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

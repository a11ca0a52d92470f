/* What a read of partitions costs, and whom it serves first. */
#include "tests/unit.h"

#include "log/storage/store.h"
#include "tests/runtime/machine/topics/site.h"

#define BUSY BYTES("busy")
#define QUIET BYTES("quiet")

enum { BUSY_PARTITIONS = 6, FETCH_BYTES = 64 << 10 };

static struct site site;
static struct read_part parts[BUSY_PARTITIONS + 1];

static int set_up(void **state)
{
    site = (struct site){.seed = 1, .limits = topics_default_limits};
    site.limits.span_bytes = 16 * KIB;
    site_open(&site);
    site_propose(
        &site, (struct topics_record){TOPICS_CREATE, .topic = BUSY, .partitions = BUSY_PARTITIONS});
    site_propose(&site, (struct topics_record){TOPICS_CREATE, .topic = QUIET, .partitions = 1});
    return 0;
}

static int tear_down(void **state)
{
    site_close(&site);
    return 0;
}

static void on_read(struct topics_read *read)
{
}

/* Each part then stands at the offset after what it got. */
static void fetch(struct read_part *some, size_t count)
{
    struct topics_read read = {some, count, FETCH_BYTES, .done = on_read};
    topics_read(site.broker, &read);
    SITE_AWAIT(&site, !read.broker);
    assert_true(read.bytes <= FETCH_BYTES);
    for (struct read_part *part = some; part < some + count; part++) {
        assert_int_equal(part->status, 0);
        rope_free(&part->batches);
        *part = (struct read_part){part->topic, part->partition, part->end,
                                   .bytes_max = part->bytes_max};
    }
}

static void begin_parts(void)
{
    for (uint32_t i = 0; i < BUSY_PARTITIONS; i++)
        parts[i] = (struct read_part){BUSY, i, .bytes_max = FETCH_BYTES};
    parts[BUSY_PARTITIONS] = (struct read_part){QUIET, .bytes_max = FETCH_BYTES};
}

static void test_a_fresh_event_does_not_wait_for_a_backlog(void **state)
{
    for (uint32_t i = 0; i < 600; i++)
        site_append(&site, BUSY, i % BUSY_PARTITIONS, (struct sample){4, .padding = 1000});
    begin_parts();
    for (uint64_t round = 1; round <= 10; round++) {
        site_append(&site, QUIET, 0, (struct sample){1, .padding = 100});
        const uint64_t before = parts[0].offset;
        fetch(parts, COUNT_OF(parts));
        assert_int_equal(parts[BUSY_PARTITIONS].offset, round);
        assert_true(parts[0].offset > before && parts[0].offset < 400);
    }
}

static void test_backlogs_of_different_ages_share_a_read(void **state)
{
    for (uint32_t i = 0; i < 600; i++)
        site_append(&site, BUSY, i / 100, (struct sample){4, .padding = 1000});
    begin_parts();
    for (unsigned round = 0; round < 5; round++)
        fetch(parts, COUNT_OF(parts));
    for (size_t i = 0; i < BUSY_PARTITIONS; i++)
        assert_in_range(parts[i].offset, 20, 120);
}

static void test_large_batches_take_turns(void **state)
{
    for (uint32_t i = 0; i < 120; i++)
        site_append(&site, BUSY, i / 40, (struct sample){1, .padding = 50000});
    begin_parts();
    for (unsigned round = 0; round < 30; round++)
        fetch(parts, COUNT_OF(parts));
    for (size_t i = 0; i < 3; i++)
        assert_true(parts[i].offset > 2);
}

static uint64_t bytes_read_for_quiet(uint64_t count)
{
    const struct store_stats *disk = replica_store_stats(service_replica(site.broker->service));
    const uint64_t before = disk->read_bytes;
    struct read_part part = {QUIET, .bytes_max = FETCH_BYTES};
    while (part.offset < count)
        fetch(&part, 1);
    return disk->read_bytes - before;
}

static void test_a_quiet_topic_is_read_without_its_neighbours(void **state)
{
    enum { EVENTS = 60, BUSY_BYTES = 50000 };
    struct buffer noise = {0};
    while (noise.size < BUSY_BYTES)
        put_u64(&noise, random_next(world_random(site.world)));
    for (unsigned i = 0; i < EVENTS; i++) {
        const struct topics_record busy = {TOPICS_PUBLISH, .topic = BUSY,
                                           .body = buffer_bytes(&noise)};
        assert_int_equal(broker_propose(site.broker, &busy, NULL), 0); /* Into the same batch. */
        site_append(&site, QUIET, 0, (struct sample){1, .padding = 100});
    }
    buffer_free(&noise);
    world_run(site.world, SECOND);
    assert_true(bytes_read_for_quiet(EVENTS) < EVENTS * BUSY_BYTES / 6);
    site_restart(&site);
    world_run(site.world, 5 * SECOND);
    assert_true(bytes_read_for_quiet(EVENTS) < EVENTS * BUSY_BYTES / 6);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(test_a_fresh_event_does_not_wait_for_a_backlog),
        TEST(test_backlogs_of_different_ages_share_a_read),
        TEST(test_large_batches_take_turns),
        TEST(test_a_quiet_topic_is_read_without_its_neighbours),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

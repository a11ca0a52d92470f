/* Random work against a model, with so few spans allowed that they keep merging, and with reads,
 * trimming and power cuts going on throughout (L3, A15). KEEL_SEEDS=N lengthens it. */
#include "tests/unit.h"

#include <stdlib.h>

#include "tests/runtime/machine/topics/site.h"

enum { TOPICS = 2, PARTITIONS = 6, EVENTS_MAX = 16384, READERS = 3, STEPS = 600 };

static const struct bytes names[TOPICS] = {BYTES_INIT("kept"), BYTES_INIT("brief")};

/* Every event's value is a number of its own, which is also its timestamp if it is appended. */
struct model_partition {
    uint64_t values[EVENTS_MAX];
    uint64_t end, told;
    struct sample last; /* Of its idempotent producer. */
};

struct reading {
    struct topics_read read;
    struct read_part parts[PARTITIONS];
    size_t topic;
    bool pending;
};

static struct {
    struct site site;
    struct random *random;
    struct model_partition partitions[TOPICS][PARTITIONS];
    uint32_t counts[TOPICS];
    uint64_t next_value, told, checked;
    struct reading readings[READERS];
} run;

static uint64_t below(uint64_t bound)
{
    return random_below(run.random, bound);
}

static const struct partition *actual(size_t topic, uint32_t partition)
{
    return topics_find_partition(run.site.topics, names[topic], partition);
}

/* ---- Writing. The model goes first, since readers may see an event before its writer hears. ----
 */

static void append(size_t topic, uint32_t index)
{
    struct model_partition *model = &run.partitions[topic][index];
    struct sample sample = {
        .count = 1 + (uint32_t)below(below(20) ? 4 : 300),
        .first = run.next_value,
        .timestamp = (int64_t)run.next_value,
        .codec = below(4) ? KAFKA_PLAIN : KAFKA_LZ4,
    };
    sample.padding = below(4000 / sample.count);
    if (below(2)) {
        sample.producer = 7;
        sample.sequence = model->last.sequence + (int32_t)model->last.count;
        model->last = sample;
    }
    const uint64_t offset = model->end;
    for (uint32_t i = 0; i < sample.count; i++)
        model->values[model->end++] = run.next_value++;
    const struct topics_result result = site_append(&run.site, names[topic], index, sample);
    assert_true(result.outcome == TOPICS_OK && result.place.offset == offset);
}

static void repeat_or_skip(size_t topic, uint32_t index)
{
    const struct model_partition *model = &run.partitions[topic][index];
    struct sample sample = model->last;
    if (!sample.count)
        return;
    const bool skip = below(2);
    sample.sequence += skip ? 1000 : 0;
    const struct topics_result result = site_append(&run.site, names[topic], index, sample);
    assert_int_equal(result.outcome, skip ? TOPICS_OUT_OF_ORDER : TOPICS_OK);
    assert_true(skip || model->values[result.place.offset] == sample.first);
}

static void publish(size_t topic)
{
    const uint64_t value = htole64(run.next_value);
    const struct bytes bytes = bytes_of(&value, sizeof value);
    const uint32_t index = kafka_hash_key(bytes) % run.counts[topic];
    struct model_partition *model = &run.partitions[topic][index];
    model->values[model->end++] = run.next_value++;
    const struct member_answer answer =
        site_send(&run.site, (struct topics_record){TOPICS_PUBLISH, TOPICS_KEYED, names[topic],
                                                    .key = bytes, .body = bytes});
    assert_true(answer.status == 0 && answer.removed == index && answer.added == model->end - 1);
}

static void grow(size_t topic)
{
    if (run.counts[topic] < PARTITIONS)
        site_propose(&run.site, (struct topics_record){TOPICS_GROW, .topic = names[topic],
                                                       .partitions = ++run.counts[topic]});
}

static void truncate_some(uint32_t index)
{
    const uint64_t offset = below(run.partitions[1][index].end + 1);
    site_propose(&run.site, (struct topics_record){TOPICS_TRUNCATE, .topic = names[1],
                                                   .partition = index, .number = offset});
    assert_true(actual(1, index)->start >= offset);
}

/* ---- Reading ---- */

/* Returns the offset after the last event. */
static uint64_t check_batches(size_t topic, struct read_part *part)
{
    const struct model_partition *model = &run.partitions[topic][part->partition];
    struct bytes batches = buffer_bytes(rope_flatten(&part->batches));
    uint64_t next = part->offset;
    while (batches.size) {
        struct kafka_batch batch;
        struct kafka_cursor cursor;
        assert_int_equal(kafka_batch_take(&batches, &batch), 0);
        assert_in_range(next, batch.offset, batch.offset + batch.count - 1);
        assert_true(next == part->offset || next == (uint64_t)batch.offset);
        assert_int_equal(kafka_cursor_open(&cursor, &batch, &run.site.broker->expander), 0);
        for (struct kafka_record event; kafka_cursor_next(&cursor, &event); run.checked++)
            assert_int_equal(load_u64(event.value.data), model->values[event.offset]);
        next = (uint64_t)batch.offset + batch.count;
    }
    return next;
}

static void release(struct reading *reading)
{
    topics_read_cancel(&reading->read);
    for (size_t i = 0; i < PARTITIONS; i++)
        rope_free(&reading->parts[i].batches);
    reading->pending = false;
}

static void on_read(struct topics_read *read)
{
    struct reading *reading = CONTAINER_OF(read, struct reading, read);
    for (size_t i = 0; i < read->part_count; i++) {
        struct read_part *part = &reading->parts[i];
        const bool expired = part->offset < actual(reading->topic, part->partition)->start;
        assert_true(part->status == 0 || (part->status == -ERANGE && expired));
        part->offset = check_batches(reading->topic, part);
    }
    release(reading);
}

/* It goes on from where it stopped. */
static void start_reading(struct reading *reading)
{
    for (uint32_t i = 0; i < run.counts[reading->topic]; i++)
        reading->parts[i] = (struct read_part){
            .topic = names[reading->topic],
            .partition = i,
            .offset = max_u64(reading->parts[i].offset, actual(reading->topic, i)->start),
            .bytes_max = below(20000),
        };
    reading->read = (struct topics_read){
        .parts = reading->parts,
        .part_count = run.counts[reading->topic],
        .bytes_max = below(60000),
        .records_max = below(2) * below(50),
        .bytes_min = 1,
        .deadline = world_now(run.site.world) + below(5) * MILLISECOND,
        .done = on_read,
    };
    reading->pending = true;
    topics_read(run.site.broker, &reading->read);
}

static void jump(struct reading *reading, size_t topic)
{
    release(reading);
    reading->topic = topic;
    for (uint32_t i = 0; i < PARTITIONS; i++)
        reading->parts[i].offset = below(run.partitions[topic][i].end + 1);
}

static void read_to_the_end(size_t topic)
{
    struct reading *reading = &run.readings[0];
    release(reading);
    *reading = (struct reading){.topic = topic};
    for (uint32_t i = 0; i < run.counts[topic]; i++) {
        for (size_t reads = 0; reading->parts[i].offset < run.partitions[topic][i].end &&
                               actual(topic, i)->start < actual(topic, i)->end;
             reads++) {
            assert_true(reads < 2 * STEPS);
            start_reading(reading);
            SITE_AWAIT(&run.site, !reading->pending);
        }
    }
}

/* The subscriber of the topic that keeps everything gets each partition's events once, in order. */
static void on_event(struct invocation *invocation)
{
    const uint64_t value = load_u64(invocation->delivery.message.body.data);
    struct model_partition *model = run.partitions[0];
    while (model->told == model->end || model->values[model->told] != value)
        assert_true(++model < run.partitions[0] + PARTITIONS);
    model->told++;
    run.told++;
    member_return(invocation, FLOW_OK, (struct flow_message){0});
}

/* ---- Power cuts ---- */

static uint64_t digest_of_index(void)
{
    uint64_t digest = run.site.topics->span_count + run.site.topics->producers.count;
    for (size_t i = 0; i < (size_t)TOPICS * PARTITIONS; i++) {
        const struct partition *partition = actual(i / PARTITIONS, i % PARTITIONS);
        for (size_t s = 0; partition && s < partition->span_count; s++) {
            const struct span *span = &partition->spans[s];
            digest = hash_bytes(bytes_of(span, offsetof(struct span, sealed) + 1),
                                digest + partition->start + partition->merge_above);
        }
    }
    return digest;
}

static void cut_power(void)
{
    for (size_t i = 0; i < READERS; i++)
        release(&run.readings[i]);
    const uint64_t before = digest_of_index();
    site_restart(&run.site);
    assert_int_equal(digest_of_index(), before);
}

static void subscribe(void)
{
    const struct topic_subscription terms = {
        {FLOW_ACTOR, BYTES("A"), BYTES("a")}, BYTES("s"), names[0], BYTES("m"), .oldest = true};
    assert_int_equal(
        site_send(&run.site, (struct topics_record){TOPICS_SUBSCRIBE, .subscription = terms})
            .status,
        0);
}

static void step(void)
{
    const size_t topic = below(TOPICS);
    const uint32_t index = (uint32_t)below(run.counts[topic]);
    struct reading *reading = &run.readings[below(READERS)];
    const uint64_t choice = below(200);
    if (choice < 140)
        append(topic, index);
    else if (choice < 175)
        publish(topic);
    else if (choice < 180)
        repeat_or_skip(topic, index);
    else if (choice < 183)
        grow(topic);
    else if (choice < 185)
        truncate_some((uint32_t)below(run.counts[1]));
    else if (choice < 187)
        cut_power();
    else if (choice < 188)
        subscribe();
    else
        jump(reading, topic);
    if (!reading->pending)
        start_reading(reading);
}

static void run_seed(uint64_t seed)
{
    memset(&run, 0, sizeof run);
    run.site = (struct site){.seed = seed, .limits = topics_default_limits, .invoked = on_event};
    run.site.limits.spans = 40;
    run.site.limits.span_bytes = 2 * KIB << seed % 4;
    site_open(&run.site);
    run.random = world_random(run.site.world);
    for (size_t topic = 0; topic < TOPICS; topic++) {
        struct topics_record create = {TOPICS_CREATE, .topic = names[topic],
                                       .partitions = run.counts[topic] = 2};
        if (topic)
            topic_settings_set(&create.settings, TOPIC_RETENTION_BYTES, 10 * KIB, NULL);
        site_propose(&run.site, create);
    }
    for (size_t i = 0; i < STEPS; i++)
        step();

    subscribe();
    site_trim(&run.site);
    cut_power();
    read_to_the_end(0);
    read_to_the_end(1);
    uint64_t total = 0;
    for (size_t i = 0; i < PARTITIONS; i++)
        total += run.partitions[0][i].end;
    SITE_AWAIT(&run.site, run.told == total);
    assert_true(run.checked >= total);
    assert_true(run.site.topics->span_count < 200);
    site_close(&run.site);
}

static void test_readers_and_a_subscriber_see_what_was_written(void **state)
{
    const char *seeds = getenv("KEEL_SEEDS");
    for (uint64_t seed = seeds ? strtoull(seeds, NULL, 10) : 8; seed > 0; seed--)
        run_seed(seed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_readers_and_a_subscriber_see_what_was_written),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The workloads that change topics. An event's value begins with its number, as a u64. */
#include "tests/sim/campaign/workload_internal.h"

#include <errno.h>

#include "tests/net/kafka/samples.h"

/* In that u64: a message of messages.c follows, and not the zeros of a producer's sample. */
#define SEALED (UINT64_C(1) << 32)

uint32_t event_of_value(struct trial *trial, struct bytes value)
{
    struct reader reader = reader_of(value);
    const uint64_t head = take_u64(&reader);
    return head & SEALED ? number_of_message(trial, reader.rest) : (uint32_t)head;
}

uint32_t pick_partition(struct trial *trial, uint32_t topic)
{
    return pick(trial, max_u64(oracle_partitions(trial->workloads->oracle, topic), 1));
}

uint64_t pick_offset(struct trial *trial, uint32_t topic, uint32_t partition)
{
    return oracle_offset(trial->workloads->oracle, topic, partition, random_next(trial->random));
}

/* ---- Topics ---- */

static struct topic_settings pick_retention(struct trial *trial, uint32_t topic)
{
    int64_t ms = TOPIC_UNLIMITED, bytes = TOPIC_UNLIMITED;
    if (topic != KEPT_TOPIC && chance(trial, 60))
        ms = (int64_t)pick_scaled(trial->random, 50, 4000);
    if (topic != KEPT_TOPIC && chance(trial, 50))
        bytes = (int64_t)pick_scaled(trial->random, 128, 8 * KIB);
    struct topic_settings settings = {0};
    CHECK(topic_settings_set(&settings, TOPIC_RETENTION_MS, ms, NULL) == 0);
    CHECK(topic_settings_set(&settings, TOPIC_RETENTION_BYTES, bytes, NULL) == 0);
    return settings;
}

void create_topic(struct host *host, uint32_t topic)
{
    struct topics_record record = {.type = TOPICS_CREATE, .topic = topic_name(topic)};
    record.partitions = 1 + pick(host->trial, 2);
    record.settings = pick_retention(host->trial, topic);
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

void change_topic(struct host *host, uint32_t topic)
{
    struct trial *trial = host->trial;
    struct topics_record record = {.topic = topic_name(topic)};
    const uint32_t roll = pick(trial, 10);
    if (topic == PASSING_TOPIC && roll < 6) {
        record.type = TOPICS_DELETE;
    } else if (topic == KEPT_TOPIC || roll % 3 == 0) {
        record.type = TOPICS_GROW;
        record.partitions = 1 + pick(trial, ORACLE_PARTITIONS);
    } else if (roll % 3 == 1) {
        record.type = TOPICS_CONFIGURE;
        record.settings = pick_retention(trial, topic);
    } else {
        record.type = TOPICS_TRUNCATE;
        record.partition = pick_partition(trial, topic);
        record.number = pick_offset(trial, topic, record.partition);
    }
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

/* ---- Events ---- */

static void published(struct trial *trial, struct observation about, const struct reply *reply)
{
    if (reply->status == -ENOENT || (reply->status == -EINVAL && about.idempotent))
        return; /* The second is version 1's answer. */
    if (reply->status < 0)
        trial_fail(trial, "publishing failed: %.*s", BYTES_ARGS(reply->body));
    about.partition = (uint32_t)reply->removed;
    about.offset = reply->added;
    observe_that(trial, about);
}

/* One with an idempotency key is often a repeat, by any member and perhaps to another partition. */
static struct observation pick_event(struct trial *trial, uint32_t topic)
{
    struct workloads *workloads = trial->workloads;
    struct observation about = {.kind = SEEN_EVENT, .topic = topic};
    about.idempotent = topic != PASSING_TOPIC && chance(trial, 25);
    if (about.idempotent && workloads->keyed_events[topic] && chance(trial, 60))
        about.event = workloads->keyed_events[topic];
    else
        about.event = ++workloads->events;
    if (about.idempotent)
        workloads->keyed_events[topic] = about.event;
    return about;
}

void publish_events(struct host *host, uint32_t topic)
{
    struct trial *trial = host->trial;
    struct buffer value = {0};
    for (unsigned events = 1 + pick(trial, 4); events > 0; events--) {
        const struct observation about = pick_event(trial, topic);
        const struct bytes key = bytes_of(&about.event, sizeof about.event);
        value.size = 0;
        put_u64(&value, SEALED | about.event);
        put_bytes(&value, message_of_number(trial, about.event));
        struct topics_record record = {.type = TOPICS_PUBLISH,
                                       TOPICS_KEYED,
                                       topic_name(topic),
                                       .key = key,
                                       .body = buffer_bytes(&value)};
        if (chance(trial, 50)) {
            record.flags |= TOPICS_PLACED;
            record.partition = pick_partition(trial, topic);
        }
        if (about.idempotent)
            record.idempotency_key = key;
        if (about.event % 3 == 0) /* Which must not change what a reader or a subscriber gets. */
            record.trace.parent =
                bytes_of_text("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01");
        send_to_topics(host, &record, about, published);
    }
    buffer_free(&value);
}

/* ---- Idempotent producers ---- */

static struct observation *batch_at(struct sender *sender, uint32_t index)
{
    return &sender->batches[index % BATCHES_REMEMBERED];
}

static void produced(struct trial *trial, struct observation about, const struct reply *reply)
{
    struct sender *sender = &trial->workloads->senders[about.producer];
    const bool oldest = sender->acknowledged < sender->made &&
                        batch_at(sender, sender->acknowledged)->event == about.event;
    if (reply->status == 0) {
        about.offset = reply->added;
        observe_that(trial, about);
        sender->acknowledged += oldest;
    } else if (reply->status == -EINVAL) {
        about.kind = SEEN_REFUSAL;
        observe_that(trial, about);
        if (oldest) /* As a client does that finds itself out of order. */
            *sender = (struct sender){.epoch = sender->epoch + 1};
    }
}

/* Now and then a batch is more than a subscription's window. */
static void make_batch(struct trial *trial, uint32_t producer)
{
    struct sender *sender = &trial->workloads->senders[producer];
    struct observation batch = {.kind = SEEN_EVENT,
                                .topic = producer,
                                .producer = producer,
                                .epoch = sender->epoch,
                                .event = trial->workloads->events + 1};
    batch.count = pick(trial, 200) ? 1 + pick(trial, 4) : TOPIC_WINDOW - 20 + pick(trial, 40);
    if (sender->made) {
        const struct observation *last = batch_at(sender, sender->made - 1);
        batch.sequence = last->sequence + last->count;
    }
    trial->workloads->events += batch.count;
    *batch_at(sender, sender->made++) = batch;
}

/* Each batch has a connection of its own, so batches also overtake each other. */
void produce_batch(struct host *host, uint32_t topic)
{
    struct trial *trial = host->trial;
    const uint32_t producer = topic % ORACLE_PRODUCERS;
    struct sender *sender = &trial->workloads->senders[producer];
    const uint32_t unanswered = sender->made - sender->acknowledged;
    uint32_t index = sender->acknowledged;
    if (sender->made && chance(trial, 15)) {
        index = sender->made - 1 - pick(trial, min_u64(sender->made, BATCHES_REMEMBERED));
    } else if (!unanswered || (unanswered < PRODUCER_BATCHES && chance(trial, 30))) {
        index = sender->made;
        make_batch(trial, producer);
    }
    const struct observation *batch = batch_at(sender, index);
    struct buffer body = {0};
    sample_put_batch(&body, &(struct sample){.count = batch->count,
                                             .first = batch->event,
                                             .padding = batch->event % 64,
                                             .codec = batch->event % 4 ? KAFKA_PLAIN : KAFKA_SNAPPY,
                                             .producer = 1 + producer,
                                             .epoch = (int16_t)batch->epoch,
                                             .sequence = (int32_t)batch->sequence});
    const struct topics_record record = {.type = TOPICS_APPEND,
                                         TOPICS_STRICT,
                                         topic_name(batch->topic),
                                         .timestamp = batch->count - 1,
                                         .body = buffer_bytes(&body)};
    send_to_topics(host, &record, *batch, produced);
    buffer_free(&body);
}

/* ---- Groups ---- */

/* The method has the group's name, and the subscription's id is the topic's name and then that. */
void change_subscription(struct host *host, uint32_t topic)
{
    struct trial *trial = host->trial;
    const struct bytes group = subscribing_group(pick(trial, ORACLE_GROUPS));
    uint8_t id[4];
    bytes_copy(id, topic_name(topic));
    bytes_copy(id + 2, group);
    struct topics_record record = {.type =
                                       chance(trial, 55) ? TOPICS_SUBSCRIBE : TOPICS_UNSUBSCRIBE};
    record.subscription = (struct topic_subscription){listener_of(pick(trial, ORACLE_ACTORS)),
                                                      bytes_of(id, sizeof id), topic_name(topic),
                                                      .method = group, .group = group};
    record.subscription.oldest = chance(trial, 50);
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

/* The commit has been the latest at some time since it was sent. */
static void committed(struct trial *trial, struct observation about, const struct reply *reply)
{
    if (reply->status == 0)
        observe_that(trial, about);
}

/* The offset is the commit's number, and the metadata repeats that. */
void commit_offset(struct host *host, uint32_t topic)
{
    struct trial *trial = host->trial;
    struct observation about = {
        .kind = SEEN_OFFSET, .topic = topic, .value = ++trial->workloads->values};
    about.group = pick(trial, ORACLE_GROUPS);
    about.partition = pick_partition(trial, topic);
    struct topics_record record = {.type = TOPICS_FORGET, .key = committing_group(about.group)};
    if (chance(trial, 10)) {
        send_to_topics(host, &record, about, NULL);
        return;
    }
    struct buffer items = {0};
    topics_put_item(&items, &(struct topics_item){{about.partition, about.value},
                                                  bytes_of(&about.value, sizeof about.value)});
    record.type = TOPICS_COMMIT;
    record.topic = topic_name(topic);
    record.body = buffer_bytes(&items);
    send_to_topics(host, &record, about, committed);
    buffer_free(&items);
}

#include "runtime/node/broker/feeder.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "runtime/node/broker/read.h"

enum {
    FEEDS_MAX = 32,
    FEED_BYTES = 256 << 10,
};

#define RETRY_DELAY (100 * MILLISECOND)
#define STUCK_DELAY (10 * SECOND)

struct feed {
    struct broker *broker;
    uint64_t subscription, incarnation;
    char *topic;
    size_t expanded;
    size_t block;
    struct topic_place first;
    struct list followers; /* Subscriptions that it is likely to serve as well. */
    struct topics_read read;
    struct service_proposal proposal;
    struct timer pause;
    struct list link;
    struct read_part parts[];
};

static void free_batches(struct feed *feed)
{
    for (size_t i = 0; i < feed->read.part_count; i++)
        rope_free(&feed->parts[i].batches);
}

static void feed_free(struct feed *feed)
{
    struct broker *broker = feed->broker;
    struct subscription *subscription =
        topics_find_subscription(broker->topics, feed->subscription);
    if (subscription)
        topics_want_feed(broker->topics, subscription);
    list_splice(&broker->topics->feed_queue, &feed->followers);
    topics_read_cancel(&feed->read);
    service_proposal_cancel(&feed->proposal);
    timer_stop(broker->loop, &feed->pause);
    list_remove(&feed->link);
    broker->feed_count--;
    free_batches(feed);
    free(feed->topic);
    free(feed);
}

static void on_rested(struct timer *timer)
{
    struct feed *feed = CONTAINER_OF(timer, struct feed, pause);
    struct broker *broker = feed->broker;
    feed_free(feed);
    feeder_run(broker);
}

/* The broker runs the feeder again once this run of records is applied. */
static void on_applied(struct service_proposal *proposal, int status)
{
    feed_free(CONTAINER_OF(proposal, struct feed, proposal));
}

/* An item that takes the subscription from `place` to the offset `to`, without an event. */
static void put_pass(struct buffer *events, struct topic_place place, uint64_t to)
{
    uint8_t count[sizeof(uint64_t)];
    store_u64(count, to - place.offset);
    topics_put_item(events, &(struct topics_item){place, bytes_of(count, sizeof count)});
}

static void put_event(const struct feed *feed, struct buffer *events, struct topic_place place,
                      const struct kafka_record *record)
{
    const struct trace_context trace = topics_trace_of(record);
    if (!trace.parent.size || migration_v1(feed->broker->topics->machine->version)) {
        topics_put_item(events, &(struct topics_item){place, record->value});
        return;
    }
    struct buffer traced = {0};
    put_u16(&traced, (uint16_t)trace_bytes(&trace));
    trace_put(&traced, &trace);
    put_bytes(&traced, record->value);
    place.partition += TOPICS_FEED_TRACED;
    topics_put_item(events, &(struct topics_item){place, buffer_bytes(&traced)});
    buffer_free(&traced);
}

/* Returns how many more events may follow. */
static uint64_t put_events(struct feed *feed, struct read_part *part, struct buffer *events,
                           uint64_t room)
{
    if (part->lost && room)
        put_pass(
            events,
            (struct topic_place){part->partition + TOPICS_FEED_LOST, part->offset - part->lost},
            part->offset);
    const struct partition *partition =
        topics_find_partition(feed->broker->topics, part->topic, part->partition);
    struct bytes batches = buffer_bytes(rope_flatten(&part->batches));
    struct kafka_batch batch;
    struct kafka_cursor cursor;
    struct topic_place skipped = {part->partition + TOPICS_FEED_SKIP, part->offset};
    while (room && feed->expanded < BROKER_EXPANDED_BYTES_ENOUGH &&
           kafka_batch_take_fetched(&batches, &batch) == 0 &&
           kafka_cursor_open(&cursor, &batch, &feed->broker->expander) == 0) {
        feed->expanded += cursor.reader.rest.size;
        if (partition_hides(partition, &batch)) {
            put_pass(events, skipped, kafka_batch_end(&batch));
            skipped.offset = kafka_batch_end(&batch);
            continue;
        }
        for (struct kafka_record record; room && kafka_cursor_next(&cursor, &record);) {
            if ((uint64_t)record.offset < part->offset)
                continue;
            /* A large event goes alone, so that the record fits if the event does. */
            if (events->size && events->size + record.value.size > FEED_BYTES)
                return 0;
            const struct topic_place place = {part->partition, (uint64_t)record.offset};
            if (place.offset > skipped.offset) /* Compaction has left a hole. */
                put_pass(events, skipped, place.offset);
            put_event(feed, events, place, &record);
            skipped.offset = place.offset + 1;
            room--;
        }
    }
    return room;
}

static int propose(struct feed *feed, uint64_t room)
{
    struct buffer events = {0};
    for (size_t i = 0; i < feed->read.part_count; i++)
        room = put_events(feed, &feed->parts[i], &events, room);
    const struct topics_record record = {
        .type = TOPICS_FEED,
        .number = feed->subscription,
        .incarnation = feed->incarnation,
        .body = buffer_bytes(&events),
    };
    const int status =
        events.size ? broker_propose(feed->broker, &record, &feed->proposal) : -EAGAIN;
    buffer_free(&events);
    return status;
}

static void on_read(struct topics_read *read)
{
    struct feed *feed = CONTAINER_OF(read, struct feed, read);
    struct broker *broker = feed->broker;
    const bool full = replica_view(service_replica(broker->service))->disk_full;
    const int status = full ? -ENOSPC : propose(feed, read->records_max);
    free_batches(feed);
    if (status == -EMSGSIZE)
        report(REPORT_WARNING,
               "a subscription to topic %s waits at an event that is over the payload limit; raise "
               "the limit, or delete the records up to it",
               feed->topic);
    if (status < 0)
        timer_start(broker->loop, &feed->pause,
                    loop_now(broker->loop) + (status == -EMSGSIZE ? STUCK_DELAY : RETRY_DELAY));
}

/* Counts the subscription's partitions with a backlog, and describes the first `room` of them. */
static size_t find_backlog(const struct topics *topics, const struct subscription *subscription,
                           struct bytes name, struct read_part *parts, size_t room)
{
    const struct cursor *cursor = subscription->cursor;
    const struct topic *topic = cursor->topic;
    const size_t ranks = cursor->subscribers.count, own = subscription_rank(subscription);
    size_t count = 0;
    for (size_t before = subscription_share(topics, subscription); before-- > 0;) {
        for (size_t i = (own + ranks - before) % ranks; i < topic->partition_count; i += ranks) {
            const uint64_t next = cursor_next(cursor, topic->partitions[i]);
            if (next >= partition_stable(topic->partitions[i]))
                continue;
            if (count < room)
                parts[count] = (struct read_part){.topic = name,
                                                  .partition = (uint32_t)i,
                                                  .offset = next,
                                                  .bytes_max = FEED_BYTES};
            count++;
        }
    }
    return count;
}

static struct feed *find_feed(const struct broker *broker, uint64_t incarnation, size_t block,
                              struct topic_place first)
{
    LIST_EACH(link, &broker->feeds) {
        struct feed *feed = CONTAINER_OF(link, struct feed, link);
        if (feed->incarnation == incarnation && feed->block == block &&
            feed->first.partition == first.partition && feed->first.offset == first.offset)
            return feed;
    }
    return NULL;
}

static void start(struct broker *broker, struct subscription *subscription)
{
    const struct topic *topic = subscription->cursor->topic;
    struct read_part part;
    const size_t count = find_backlog(broker->topics, subscription, topic->name, &part, 1);
    subscription->behind = count > 0;
    if (!count || subscription->unfinished >= topics_window(broker->topics))
        return;
    const size_t block = cursor_block(broker->topics, subscription->cursor);
    const struct topic_place first = {part.partition, part.offset};
    struct feed *shared = find_feed(broker, topic->incarnation, block, first);
    if (shared) {
        list_append(&shared->followers, &subscription->feed_link);
        return;
    }

    struct feed *feed = must_calloc(1, sizeof *feed + count * sizeof feed->parts[0]);
    feed->broker = broker;
    feed->subscription = subscription->object.number;
    feed->incarnation = topic->incarnation;
    feed->block = block;
    feed->first = first;
    list_init(&feed->followers);
    feed->topic = bytes_duplicate(topic->name);
    feed->proposal.done = on_applied;
    feed->pause.fire = on_rested;
    feed->read = (struct topics_read){
        .parts = feed->parts,
        .part_count = find_backlog(broker->topics, subscription, bytes_of_text(feed->topic),
                                   feed->parts, count),
        .bytes_max = FEED_BYTES,
        .records_max = topics_window(broker->topics) - subscription->unfinished,
        .committed = true,
        .done = on_read,
    };
    list_append(&broker->feeds, &feed->link);
    broker->feed_count++;
    topics_read(broker, &feed->read);
}

static bool is_being_fed(const struct broker *broker, const struct subscription *subscription)
{
    LIST_EACH(link, &broker->feeds) {
        if (CONTAINER_OF(link, struct feed, link)->subscription == subscription->object.number)
            return true;
    }
    return false;
}

void feeder_run(struct broker *broker)
{
    const uint64_t host_changes = flow_host_changes(broker->flow);
    if (broker->leading && broker->host_changes != host_changes) {
        broker->host_changes = host_changes;
        topics_follow_hosts(broker->topics);
    }
    if (broker->leading)
        topics_follow_events(broker->topics);
    struct list *link;
    while (broker->leading && broker->feed_count < FEEDS_MAX &&
           (link = list_pop(&broker->topics->feed_queue))) {
        struct subscription *subscription = CONTAINER_OF(link, struct subscription, feed_link);
        if (!is_being_fed(broker, subscription))
            start(broker, subscription);
    }
}

void feeder_stop(struct broker *broker)
{
    broker->host_changes = UINT64_MAX; /* The flow's count starts anew when it loads a snapshot. */
    LIST_EACH(link, &broker->feeds)
        feed_free(CONTAINER_OF(link, struct feed, link));
}

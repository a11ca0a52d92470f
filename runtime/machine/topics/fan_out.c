/* How events become tells. However many subscriptions a topic has, one record does a bounded amount
 * of this, and an event that waits costs nothing but its group's cursor.
 *
 * A topic's groups are divided into blocks. A new event is offered to the first block only. The
 * others fall behind, and are served by feeds, of which one does for a whole block.
 *
 * The subscriptions that have unfinished tells divide `limits.tells` among them. So those with the
 * most wait first, and each can always have one. */
#include "runtime/machine/topics/internal.h"
#include "runtime/machine/topics/transactions.h"

enum { TELLS_PER_GROUP = 4 }; /* On average over a block, in one record. */

/* These tells are never refused, so they keep to a small part of the memory budget. */
enum { BUDGET_PER_TELL = 32 * 1024 };

#define FEED_MARKS (TOPICS_FEED_LOST | TOPICS_FEED_SKIP | TOPICS_FEED_TRACED)

/* ---- Windows and blocks ---- */

uint64_t topics_window(const struct topics *topics)
{
    if (migration_v1(topics_version(topics)) || !topics->busy_subscriptions)
        return TOPIC_WINDOW;
    const uint64_t budget = topics->machine->memory.limit;
    const uint64_t tells =
        min_u64(topics->limits.tells, budget ? budget / BUDGET_PER_TELL : UINT64_MAX);
    return min_u64(max_u64(tells / topics->busy_subscriptions, 1), TOPIC_WINDOW);
}

void subscription_set_unfinished(struct topics *topics, struct subscription *subscription,
                                 uint64_t count)
{
    topics->busy_subscriptions -= subscription->unfinished > 0;
    topics->busy_subscriptions += count > 0;
    subscription->unfinished = count;
}

void topics_want_feed(struct topics *topics, struct subscription *subscription)
{
    subscription->behind = true;
    if (subscription->unfinished <= topics_window(topics) / 2 &&
        !list_linked(&subscription->feed_link))
        list_append(&topics->feed_queue, &subscription->feed_link);
}

static struct cursor *cursor_at(const struct topic *topic, size_t rank)
{
    return CONTAINER_OF(topic->subscribed.at[rank], struct cursor, object);
}

size_t cursor_block(const struct topics *topics, const struct cursor *cursor)
{
    const size_t rank = object_array_rank(&cursor->topic->subscribed, cursor->object.number);
    return migration_v1(topics_version(topics)) ? rank : rank / topics->limits.block;
}

void topics_follow_events(struct topics *topics)
{
    for (struct list *link; (link = list_pop(&topics->grown));) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, grown_link);
        for (size_t rank = 0; rank < topic->subscribed.count; rank++)
            cursor_want_feeds(topics, cursor_at(topic, rank));
    }
}

/* ---- Telling ---- */

struct trace_context topics_trace_of(const struct kafka_record *record)
{
    if (!record->header_count)
        return (struct trace_context){0};
    return trace_of(kafka_record_header(record, TRACE_PARENT),
                    kafka_record_header(record, TRACE_STATE));
}

/* `value` lies within the body of `source`, right after the bytes of its attributes. */
static void tell(struct topics *topics, struct subscription *subscription,
                 const struct record *source, struct topic_place place, struct bytes value,
                 size_t attributes_bytes)
{
    const uint64_t committed = cursor_offset(subscription->cursor, place.partition).offset;
    const uint64_t start = subscription->cursor->topic->partitions[place.partition]->start;
    cursor_count_missed(topics, subscription->cursor,
                        committed == OFFSET_NONE ? start : start - min_u64(committed, start));
    topics->stats.events_told++;
    object_touch(topics, &subscription->object);
    subscription_set_unfinished(topics, subscription, subscription->unfinished + 1);
    cursor_set_offset(topics, subscription->cursor, place.partition,
                      (struct group_offset){.offset = place.offset + 1});

    struct excerpt payload = {0};
    if (value.size || attributes_bytes)
        payload = (struct excerpt){source->position,
                                   (uint32_t)(value.data - attributes_bytes - source->body.data),
                                   (uint32_t)(attributes_bytes + value.size)};
    topics->handler->tell(topics->machine, subscription, payload, (uint32_t)attributes_bytes);
}

static void tell_entry(struct topics *topics, struct subscription *subscription,
                       const struct record *source, const struct topics_entry *entry,
                       uint64_t offset)
{
    struct topic_place place = {entry->partition->index, offset};
    const bool traces = !migration_v1(topics_version(topics));
    if (entry->events) {
        for (uint32_t i = 0; i < entry->batch.count; i++, place.offset++)
            tell(topics, subscription, source, place, entry->events[i].value,
                 traces ? trace_bytes(&entry->events[i].trace) : 0);
        return;
    }
    struct kafka_cursor records;
    CHECK(kafka_cursor_open(&records, &entry->batch, NULL) == 0);
    for (struct kafka_record record; kafka_cursor_next(&records, &record); place.offset++) {
        /* Its headers follow its value, and a feed puts them in the order that a tell needs. */
        if (traces && topics_trace_of(&record).parent.size) {
            topics_want_feed(topics, subscription);
            return;
        }
        tell(topics, subscription, source, place, record.value, 0);
    }
}

void subscriptions_offer(struct topics *topics, const struct record *source,
                         const struct topics_entry *entry, uint64_t offset)
{
    const struct partition *partition = entry->partition;
    struct topic *topic = partition->topic;
    const uint64_t block = migration_v1(topics_version(topics)) ? UINT32_MAX : topics->limits.block;
    const uint64_t told_max = topics->stats.events_told + block * TELLS_PER_GROUP;
    if (topic->subscribed.count > block && !list_linked(&topic->grown_link))
        list_append(&topics->grown, &topic->grown_link);
    for (size_t rank = 0; rank < min_u64(topic->subscribed.count, block); rank++) {
        const struct cursor *cursor = cursor_at(topic, rank);
        struct subscription *subscription = cursor_owner(topics, cursor, partition->index);
        if (!subscription)
            continue;
        /* A tell names bytes in the log, and those of a compressed event are not there. */
        if (cursor_next(cursor, partition) == offset && entry->batch.codec == KAFKA_PLAIN &&
            !entry->batch.transactional &&
            subscription->unfinished + entry->batch.count <= topics_window(topics) &&
            topics->stats.events_told < told_max)
            tell_entry(topics, subscription, source, entry, offset);
        else
            topics_want_feed(topics, subscription);
    }
}

/* Moves a subscription past offsets that hold nothing for it, or events that a salvage gave up. */
static void pass_over(struct topics *topics, struct subscription *subscription,
                      struct topics_item item, bool lost)
{
    struct cursor *cursor = subscription->cursor;
    struct partition *partition = cursor->topic->partitions[item.place.partition];
    const uint64_t count = item.bytes.size == sizeof count ? load_u64(item.bytes.data) : 0;
    if (count == 0 || count > partition->end - item.place.offset)
        return;
    cursor_count_missed(topics, cursor, lost ? count : 0);
    cursor_set_offset(topics, cursor, item.place.partition,
                      (struct group_offset){.offset = item.place.offset + count});
    if (heap_linked(&partition->hold))
        partition_review(topics, partition);
}

/* Tells the subscription those of the feed's events that it is next to get. */
static enum topics_outcome feed(struct topics *topics, struct subscription *subscription,
                                struct topics_input input)
{
    const struct cursor *cursor = subscription->cursor;
    struct reader events = reader_of(input.record->body);
    for (struct topics_item event;
         subscription->unfinished < topics_window(topics) && topics_take_item(&events, &event);) {
        const uint32_t marks =
            migration_v1(topics_version(topics)) ? 0 : event.place.partition & FEED_MARKS;
        const uint32_t passing = marks & (TOPICS_FEED_LOST | TOPICS_FEED_SKIP);
        event.place.partition -= marks;
        const struct topic_place place = event.place;
        struct reader value = reader_of(event.bytes);
        const size_t attributes_bytes = marks & TOPICS_FEED_TRACED ? take_u16(&value) : 0;
        take_bytes(&value, attributes_bytes);
        if (value.failed || place.partition >= cursor->topic->partition_count)
            return TOPICS_INVALID;
        /* The leader read these a while ago, and anything may have happened since. */
        struct partition *partition = cursor->topic->partitions[place.partition];
        if (cursor_owner(topics, cursor, place.partition) == subscription &&
            place.offset < partition->end && place.offset == cursor_next(cursor, partition)) {
            if (passing) {
                pass_over(topics, subscription, event, passing & TOPICS_FEED_LOST);
                continue;
            }
            tell(topics, subscription, input.source, place, value.rest, attributes_bytes);
            topics->stats.events_fed++;
            if (heap_linked(&partition->hold) &&
                place.offset + 1 == partition_span_end(partition, partition->spans))
                partition_review(topics, partition);
        }
    }
    return events.failed ? TOPICS_INVALID : TOPICS_OK;
}

static void feed_block(struct topics *topics, const struct cursor *fed, struct topics_input input)
{
    const struct topic *topic = fed->topic;
    struct reader events = reader_of(input.record->body);
    struct topics_item first;
    if (!topics_take_item(&events, &first))
        return;
    first.place.partition &= ~(TOPICS_FEED_SKIP | TOPICS_FEED_TRACED);
    if (first.place.partition >= topic->partition_count)
        return;
    const struct partition *partition = topic->partitions[first.place.partition];
    const uint64_t told_max = topics->stats.events_told + topics->limits.block * TELLS_PER_GROUP;
    const size_t start = cursor_block(topics, fed) * topics->limits.block;
    const size_t end = min_u64(start + topics->limits.block, topic->subscribed.count);
    for (size_t rank = start; rank < end && topics->stats.events_told < told_max; rank++) {
        const struct cursor *cursor = cursor_at(topic, rank);
        struct subscription *owner = cursor_next(cursor, partition) == first.place.offset
                                         ? cursor_owner(topics, cursor, partition->index)
                                         : NULL;
        if (owner)
            feed(topics, owner, input);
    }
}

enum topics_outcome topics_feed(struct topics *topics, struct topics_input input)
{
    struct subscription *subscription = topics_find_subscription(topics, input.record->number);
    if (!subscription || subscription->cursor->topic->incarnation != input.record->incarnation)
        return TOPICS_NO_TOPIC;
    const enum topics_outcome outcome = feed(topics, subscription, input);
    if (!migration_v1(topics_version(topics)))
        feed_block(topics, subscription->cursor, input);
    return outcome;
}

void topics_finish_event(struct topics *topics, uint64_t tag)
{
    struct subscription *subscription = topics_find_subscription(topics, tag);
    if (!subscription || !subscription->unfinished)
        return;
    object_touch(topics, &subscription->object);
    subscription_set_unfinished(topics, subscription, subscription->unfinished - 1);
    if (subscription->behind)
        topics_want_feed(topics, subscription);
}

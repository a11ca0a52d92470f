/* The questions of runtime/protocol/topics.h. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "runtime/node/broker/read.h"

enum { READ_BYTES = 1 << 20, GROUP_ROWS_BYTES_MAX = 4 << 20 };

static int no_such_topic(struct error *error)
{
    return fail(error, -ENOENT, "%s", flow_outcome_text(FLOW_NO_TOPIC));
}

static int list_subscriptions(const struct broker *broker, uint64_t member,
                              const struct topics_query *query, struct buffer *rows,
                              struct error *error)
{
    if (!member)
        return fail(error, -EINVAL, "only a member of an application can list its subscriptions");
    const struct bytes application = flow_member_application(broker->flow, member);
    struct subscription *found[TOPICS_ACTOR_SUBSCRIPTIONS_MAX];
    const size_t count = topics_subscriptions_of(broker->topics, application, &query->actor, found);
    for (size_t i = 0; i < count; i++) {
        if (query->flags & TOPICS_ALL || bytes_equal(found[i]->terms.id, query->id))
            topics_put_subscription(rows, &found[i]->terms);
    }
    return 0;
}

static void put_topic(struct buffer *rows, const struct topics *topics, const struct topic *topic)
{
    struct topic_row row = {
        .name = topic->name,
        .partitions = topic->partition_count,
        .settings = topic->settings,
    };
    for (uint32_t i = 0; i < topic->partition_count; i++) {
        const struct partition *partition = topic->partitions[i];
        row.records += partition_count_events(partition, partition->start, partition->end);
        row.bytes += partition->bytes;
        row.held_bytes += partition_held_bytes(topics, partition);
    }
    for (size_t i = 0; i < topic->subscribed.count; i++) {
        const struct cursor *cursor = CONTAINER_OF(topic->subscribed.at[i], struct cursor, object);
        row.subscriptions += cursor->subscribers.count;
        row.missed += cursor_missed(cursor);
    }
    topics_put_topic_row(rows, &row);
}

static void list_topics(const struct topics *topics, struct bytes name, struct buffer *rows)
{
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        if (topic->partition_count && (!name.size || bytes_equal(topic->name, name)))
            put_topic(rows, topics, topic);
    }
}

static void put_groups(struct buffer *rows, const struct topic *topic)
{
    LIST_EACH(link, &topic->cursors) {
        const struct cursor *cursor = CONTAINER_OF(link, struct cursor, in_topic);
        if (rows->size > GROUP_ROWS_BYTES_MAX)
            return;
        topics_put_group_row(rows, &(struct group_row){topic->name, cursor->group->name,
                                                       cursor->subscribers.count,
                                                       cursor_lag(cursor), cursor_missed(cursor)});
    }
}

static int list_groups(const struct topics *topics, struct bytes name, struct buffer *rows,
                       struct error *error)
{
    if (name.size && !topics_find(topics, name))
        return no_such_topic(error);
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        if (!name.size || bytes_equal(topic->name, name))
            put_groups(rows, topic);
    }
    if (rows->size <= GROUP_ROWS_BYTES_MAX)
        return 0;
    return fail(error, -E2BIG,
                "there are too many groups to list; name a topic, or use Kafka's tools");
}

static void list_partitions(const struct topic *topic, struct buffer *rows)
{
    for (uint32_t i = 0; i < topic->partition_count; i++) {
        const struct partition *partition = topic->partitions[i];
        topics_put_partition_row(rows, &(struct partition_row){partition->start, partition->end,
                                                               partition->bytes,
                                                               partition_stable(partition)});
    }
}

/* ---- Reading ---- */

struct read_query {
    struct service_query *query;
    const struct topics *topics;
    char *topic;
    struct topics_read read;
    struct read_part parts[];
};

static void reading_free(struct read_query *reading)
{
    topics_read_cancel(&reading->read);
    for (size_t i = 0; i < reading->read.part_count; i++)
        rope_free(&reading->parts[i].batches);
    free(reading->topic);
    free(reading);
}

static void on_cancel(struct service_query *query)
{
    reading_free(query->context);
}

/* Leaves out markers and aborted batches. If the last batch is one, a marker at its last offset
 * tells the reader where to go on. */
static void put_committed(struct buffer *out, const struct partition *partition,
                          struct bytes batches)
{
    for (struct kafka_batch batch; kafka_batch_take_fetched(&batches, &batch) == 0;) {
        if (!partition_hides(partition, &batch))
            put_bytes(out, batch.bytes);
        else if (!batches.size)
            kafka_put_marker(
                out, &(struct kafka_marker){.offset = (int64_t)kafka_batch_end(&batch) - 1});
    }
}

/* An offset that expired just now gives no item; the next question starts after it. */
static int put_part(const struct topics *topics, struct buffer *items, struct read_part *part,
                    struct error *error)
{
    struct buffer batches = {0};
    put_committed(&batches, topics_find_partition(topics, part->topic, part->partition),
                  buffer_bytes(rope_flatten(&part->batches)));
    if (batches.size || part->lost)
        topics_put_item(
            items, &(struct topics_item){{part->partition, part->offset}, buffer_bytes(&batches)});
    buffer_free(&batches);
    switch (part->status) {
    case -ENOENT:
        return no_such_topic(error);
    case -EINVAL:
        return fail(error, -EINVAL, "partition %" PRIu32 " is named twice", part->partition);
    case -EIO:
        return fail(error, -EIO,
                    "the node cannot read partition %" PRIu32 " from offset %" PRIu64
                    "; try again, and see `keel status` if that does not help",
                    part->partition, part->offset);
    default:
        return 0;
    }
}

static void on_read(struct topics_read *read)
{
    struct read_query *reading = CONTAINER_OF(read, struct read_query, read);
    struct buffer items = {0};
    struct error error;
    int status = 0;
    for (size_t i = 0; status == 0 && i < read->part_count; i++)
        status = put_part(reading->topics, &items, &reading->parts[i], &error);
    service_answer(reading->query, status,
                   status ? bytes_of_text(error.message) : buffer_bytes(&items));
    buffer_free(&items);
    reading_free(reading);
}

/* Returns their count. */
static int check_places(const struct topics *topics, const struct topic *topic,
                        struct bytes encoded, struct error *error)
{
    struct reader places = reader_of(encoded);
    uint32_t count = 0;
    for (struct topic_place place; topics_take_place(&places, &place); count++) {
        if (place.partition >= topic->partition_count || count == topic->partition_count)
            return no_such_topic(error);
        const struct partition *partition = topic->partitions[place.partition];
        if (place.offset > partition_next_offset(topics, partition))
            return fail(error, -ERANGE,
                        "partition %" PRIu32 " ends at offset %" PRIu64 ", before %" PRIu64,
                        place.partition, partition->end, place.offset);
    }
    return places.failed ? fail(error, -EINVAL, "the query is malformed") : (int)count;
}

/* Returns 1 once the answer is on its way. */
static int start_reading(struct broker *broker, struct service_query *asked,
                         const struct topics_query *query, const struct topic *topic,
                         struct error *error)
{
    if (!asked->member && !broker->leading)
        return fail(error, -EREMOTE, "only the leader reads topics for an administrator");
    const int count = check_places(broker->topics, topic, query->places, error);
    if (count < 0)
        return count;

    struct read_query *reading =
        must_calloc(1, sizeof *reading + (size_t)count * sizeof reading->parts[0]);
    reading->query = asked;
    reading->topics = broker->topics;
    reading->topic = bytes_duplicate(topic->name);
    reading->read = (struct topics_read){
        .parts = reading->parts,
        .bytes_max = READ_BYTES,
        .bytes_min = 1,
        .deadline = loop_now(broker->loop) + min_u64(query->wait, TOPICS_WAIT_MAX),
        .committed = true,
        .done = on_read,
    };
    struct reader places = reader_of(query->places);
    for (struct topic_place place; topics_take_place(&places, &place);)
        reading->parts[reading->read.part_count++] = (struct read_part){
            .topic = bytes_of_text(reading->topic),
            .partition = place.partition,
            .offset = max_u64(place.offset, topic->partitions[place.partition]->start),
            .bytes_max = READ_BYTES,
        };
    asked->context = reading;
    asked->cancel = on_cancel;
    topics_read(broker, &reading->read);
    return 1;
}

static int answer(struct broker *broker, struct service_query *asked, struct buffer *rows,
                  struct error *error)
{
    struct topics_query query;
    if (!topics_take_query(asked->question, &query))
        return fail(error, -EINVAL, "the query is malformed");
    if (query.type == TOPICS_QUERY_SUBSCRIPTIONS)
        return list_subscriptions(broker, asked->member, &query, rows, error);
    if (query.type == TOPICS_QUERY_TOPICS) {
        list_topics(broker->topics, query.topic, rows);
        return 0;
    }
    if (query.type == TOPICS_QUERY_GROUPS)
        return list_groups(broker->topics, query.topic, rows, error);
    const struct topic *topic = topics_find(broker->topics, query.topic);
    if (!topic)
        return no_such_topic(error);
    if (query.type == TOPICS_QUERY_READ)
        return start_reading(broker, asked, &query, topic, error);
    list_partitions(topic, rows);
    return 0;
}

void broker_query(struct broker *broker, struct service_query *query)
{
    struct buffer rows = {0};
    struct error error;
    const int status = answer(broker, query, &rows, &error);
    if (status <= 0)
        service_answer(query, status, status ? bytes_of_text(error.message) : buffer_bytes(&rows));
    buffer_free(&rows);
}

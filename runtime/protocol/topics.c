/* A record is a u8 type, then in one blob the fields that `layouts` lists for that type, in the
 * order of `enum field`, then its body. Numbers are varints and bytes are blobs. */
#include "runtime/protocol/topics.h"

#include <errno.h>

#include "engine/base/text.h"
#include "engine/io/address.h"

enum field {
    TOPIC = 1 << 0,
    FLAGS = 1 << 1,
    PARTITION = 1 << 2,
    PARTITIONS = 1 << 3,
    NUMBER = 1 << 4,
    INCARNATION = 1 << 5,
    TIMESTAMP = 1 << 6,
    SETTINGS = 1 << 7,
    RESET = 1 << 8,
    SUBSCRIPTION = 1 << 9,
    KEY = 1 << 10,
    IDEMPOTENCY_KEY = 1 << 11,
    TRANSACTION = 1 << 20, /* With the producer. */
};

static const unsigned layouts[] = {
    [TOPICS_CREATE] = TOPIC | PARTITIONS | SETTINGS,
    [TOPICS_DELETE] = TOPIC,
    [TOPICS_GROW] = TOPIC | PARTITIONS,
    [TOPICS_CONFIGURE] = TOPIC | SETTINGS | RESET,
    [TOPICS_PUBLISH] = TOPIC | FLAGS | PARTITION | KEY,
    [TOPICS_SUBSCRIBE] = SUBSCRIPTION,
    [TOPICS_UNSUBSCRIBE] = FLAGS | SUBSCRIPTION,
    [TOPICS_PUBLISH_ONCE] = TOPIC | FLAGS | PARTITION | KEY | IDEMPOTENCY_KEY,
    [TOPICS_CREATE_2] = TOPIC | PARTITIONS | SETTINGS,
    [TOPICS_APPEND] = TOPIC | FLAGS | PARTITION | TIMESTAMP,
    [TOPICS_TRUNCATE] = TOPIC | PARTITION | NUMBER,
    [TOPICS_FEED] = NUMBER | INCARNATION,
    [TOPICS_COMMIT] = TOPIC | KEY,
    [TOPICS_FORGET] = KEY,
    [TOPICS_ANNOUNCE] = NUMBER | KEY,
    [TOPICS_NOTE] = KEY,
    [TOPICS_SHED] = NUMBER,
    [TOPICS_PACK] = TOPIC | PARTITION | INCARNATION,
    [TOPICS_REGISTER] = NUMBER | TIMESTAMP | KEY | TRANSACTION,
    [TOPICS_ENLIST] = KEY | TRANSACTION,
    [TOPICS_STAGE] = TOPIC | KEY | TRANSACTION,
    [TOPICS_DECIDE] = FLAGS | TRANSACTION,
};

static unsigned layout_of(unsigned type)
{
    return type < COUNT_OF(layouts) ? layouts[type] : 0;
}

bool topics_is_record_type(unsigned type)
{
    return layout_of(type) != 0;
}

static uint32_t take_partition(struct reader *reader)
{
    return (uint32_t)flow_take_at_most(reader, UINT32_MAX);
}

/* A part that later versions may add fields to. Its size takes three bytes whatever it is, so that
 * it can be filled in afterwards. */
static size_t begin_part(struct buffer *out)
{
    buffer_extend(out, 3);
    return out->size;
}

static void end_part(struct buffer *out, size_t start)
{
    const size_t size = out->size - start;
    CHECK(size < 1U << 21);
    out->data[start - 3] = (uint8_t)(size | 0x80);
    out->data[start - 2] = (uint8_t)(size >> 7 | 0x80);
    out->data[start - 1] = (uint8_t)(size >> 14);
}

static struct reader open_part(struct reader *whole)
{
    return reader_of(take_blob(whole));
}

static bool close_part(struct reader *whole, const struct reader *part)
{
    if (part->failed)
        reader_fail(whole);
    return !whole->failed;
}

/* ---- Checks ---- */

static int check_size(struct bytes b, size_t max, const char *what, struct error *error)
{
    if (b.size <= max)
        return 0;
    return fail(error, -ENAMETOOLONG, "%s has %zu bytes, and the limit is %zu; shorten it", what,
                b.size, max);
}

static int check_filled(struct bytes b, size_t max, const char *what, struct error *error)
{
    return b.size ? check_size(b, max, what, error)
                  : fail(error, -EINVAL, "%s is empty; give one", what);
}

static bool is_legal(uint8_t c)
{
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '.' ||
           c == '_' || c == '-';
}

int topic_check_name(struct bytes name, struct error *error)
{
    const int status = check_filled(name, TOPIC_NAME_BYTES_MAX, "the topic's name", error);
    if (status < 0)
        return status;
    for (size_t i = 0; i < name.size; i++) {
        if (!is_legal(name.data[i]))
            return fail(error, -EINVAL,
                        "a topic's name may have only ASCII letters, digits, '.', '_' and '-'");
    }
    if (bytes_are(name, ".") || bytes_are(name, ".."))
        return fail(error, -EINVAL, "a topic's name cannot be \".\" or \"..\"");
    return 0;
}

static int check_subscription(const struct topic_subscription *subscription, bool whole,
                              struct error *error)
{
    const struct flow_target *actor = &subscription->actor;
    if (actor->kind != FLOW_ACTOR)
        return fail(error, -EINVAL, "only an actor can subscribe, and a service cannot");
    const struct {
        struct bytes text;
        size_t max;
        const char *what;
        bool needed;
    } texts[] = {
        {actor->type, FLOW_NAME_BYTES_MAX, "the actor type", true},
        {actor->id, FLOW_ID_BYTES_MAX, "the actor's id", false},
        {subscription->id, FLOW_ID_BYTES_MAX, "the subscription's id", whole},
        {subscription->topic, TOPIC_NAME_BYTES_MAX, "the topic's name", false},
        {subscription->method, FLOW_METHOD_BYTES_MAX, "the method", false},
        {subscription->group, TOPIC_GROUP_BYTES_MAX, "the group's name", false},
        {subscription->content_type, FLOW_DETAILS_BYTES_MAX, "the content type", false},
    };
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        const int status = (texts[i].needed ? check_filled : check_size)(
            texts[i].text, texts[i].max, texts[i].what, error);
        if (status < 0)
            return status;
    }
    return whole ? topic_check_name(subscription->topic, error) : 0;
}

static int check_event(const struct topics_record *record, struct error *error)
{
    const int status = check_size(record->key, TOPIC_KEY_BYTES_MAX, "the event's key", error);
    if (status < 0)
        return status;
    return check_size(record->idempotency_key, FLOW_ID_BYTES_MAX, "the idempotency key", error);
}

static int check_registration(const struct topics_record *record, struct error *error)
{
    if (record->number > INT64_MAX || record->timestamp <= 0 ||
        record->timestamp > TRANSACTION_TIMEOUT_MS_MAX)
        return fail(error, -EINVAL, "the producer's id or its timeout is out of range");
    return check_filled(record->transaction, TRANSACTIONAL_ID_BYTES_MAX, "the transactional id",
                        error);
}

int topics_check_record(const struct topics_record *record, struct error *error)
{
    const unsigned layout = layout_of(record->type);
    const int status = layout & TOPIC ? topic_check_name(record->topic, error) : 0;
    if (status < 0)
        return status;
    switch (record->type) {
    case TOPICS_CREATE:
    case TOPICS_GROW:
        if (record->partitions >= 1 && record->partitions <= TOPIC_PARTITIONS_MAX)
            return 0;
        return fail(error, -EINVAL, "a topic has from 1 to %d partitions", TOPIC_PARTITIONS_MAX);
    case TOPICS_PUBLISH:
        return check_event(record, error);
    case TOPICS_SUBSCRIBE:
    case TOPICS_UNSUBSCRIBE:
        return check_subscription(&record->subscription, record->type == TOPICS_SUBSCRIBE, error);
    case TOPICS_REGISTER:
        return check_registration(record, error);
    case TOPICS_STAGE:
    case TOPICS_COMMIT:
    case TOPICS_FORGET:
    case TOPICS_NOTE:
        return check_filled(record->key, TOPIC_GROUP_BYTES_MAX, "the group's name", error);
    case TOPICS_ANNOUNCE:
        return check_size(record->key, ADDRESS_TEXT_MAX - 1, "the address", error);
    default:
        return layout ? 0 : fail(error, -EINVAL, "topics have no record of type %d", record->type);
    }
}

/* ---- Records ---- */

void topics_put_producer(struct buffer *out, struct topics_producer producer)
{
    put_varint(out, (uint64_t)producer.id);
    put_varint(out, (uint16_t)producer.epoch);
}

struct topics_producer topics_take_producer(struct reader *in)
{
    const int64_t id = (int64_t)take_varint(in);
    return (struct topics_producer){id, (int16_t)flow_take_at_most(in, UINT16_MAX)};
}

static enum topics_record_type encoded_type(const struct topics_record *record)
{
    if (record->type == TOPICS_PUBLISH && record->idempotency_key.size)
        return TOPICS_PUBLISH_ONCE;
    if (record->type == TOPICS_CREATE && topic_settings_need_version_2(&record->settings))
        return TOPICS_CREATE_2;
    return record->type;
}

void topics_put_head(struct buffer *out, const struct topics_record *record)
{
    const enum topics_record_type type = encoded_type(record);
    const unsigned layout = layout_of(type);
    put_u8(out, (uint8_t)type);
    const size_t start = begin_part(out);
    if (layout & TOPIC)
        put_blob(out, record->topic);
    if (layout & FLAGS)
        put_varint(out, record->flags);
    if (layout & PARTITION)
        put_varint(out, record->partition);
    if (layout & PARTITIONS)
        put_varint(out, record->partitions);
    if (layout & NUMBER)
        put_varint(out, record->number);
    if (layout & INCARNATION)
        put_varint(out, record->incarnation);
    if (layout & TIMESTAMP)
        put_varint(out, (uint64_t)record->timestamp);
    if (layout & SETTINGS)
        topic_settings_put(out, &record->settings);
    if (layout & RESET)
        put_varint(out, record->reset);
    if (layout & SUBSCRIPTION)
        topics_put_subscription(out, &record->subscription);
    if (layout & KEY)
        put_blob(out, record->key);
    if (layout & IDEMPOTENCY_KEY)
        put_blob(out, record->idempotency_key);
    if (layout & TRANSACTION) {
        put_blob(out, record->transaction);
        topics_put_producer(out, record->producer);
    }
    if (record->type == TOPICS_PUBLISH)
        trace_put(out, &record->trace);
    end_part(out, start);
}

bool topics_take_record(struct bytes in, struct topics_record *record)
{
    struct reader whole = reader_of(in);
    *record = (struct topics_record){.type = take_u8(&whole)};
    const unsigned layout = layout_of(record->type);
    struct reader fields = open_part(&whole);
    if (layout & TOPIC)
        record->topic = take_blob(&fields);
    if (layout & FLAGS)
        record->flags = take_varint(&fields);
    if (layout & PARTITION)
        record->partition = take_partition(&fields);
    if (layout & PARTITIONS)
        record->partitions = take_partition(&fields);
    if (layout & NUMBER)
        record->number = take_varint(&fields);
    if (layout & INCARNATION)
        record->incarnation = take_varint(&fields);
    if (layout & TIMESTAMP)
        record->timestamp = (int64_t)take_varint(&fields);
    if (layout & SETTINGS)
        record->settings = topic_settings_take(&fields);
    if (layout & RESET)
        record->reset = take_varint(&fields);
    if (layout & SUBSCRIPTION && !topics_take_subscription(&fields, &record->subscription))
        return false;
    if (layout & KEY)
        record->key = take_blob(&fields);
    if (layout & IDEMPOTENCY_KEY) {
        record->type = TOPICS_PUBLISH;
        record->idempotency_key = take_blob(&fields);
        if (!record->idempotency_key.size)
            return false;
    }
    if (record->type == TOPICS_CREATE_2)
        record->type = TOPICS_CREATE;
    if (layout & TRANSACTION) {
        record->transaction = take_blob(&fields);
        record->producer = topics_take_producer(&fields);
    }
    if (record->type == TOPICS_PUBLISH)
        record->trace = trace_split(&fields.rest);
    record->body = take_rest(&whole);
    return close_part(&whole, &fields) && topics_check_record(record, NULL) == 0;
}

/* ---- Lists. A place is two varints; an item adds a blob to it. ---- */

void topics_put_place(struct buffer *places, struct topic_place place)
{
    put_varint(places, place.partition);
    put_varint(places, place.offset);
}

bool topics_take_place(struct reader *places, struct topic_place *place)
{
    if (!places->rest.size)
        return false;
    place->partition = take_partition(places);
    place->offset = flow_take_at_most(places, INT64_MAX);
    return !places->failed;
}

void topics_put_item(struct buffer *items, const struct topics_item *item)
{
    topics_put_place(items, item->place);
    put_blob(items, item->bytes);
}

bool topics_take_item(struct reader *items, struct topics_item *item)
{
    if (!topics_take_place(items, &item->place))
        return false;
    item->bytes = take_blob(items);
    return !items->failed;
}

/* ---- Questions: u8 type, then every field ---- */

void topics_put_query(struct buffer *out, const struct topics_query *query)
{
    put_u8(out, (uint8_t)query->type);
    put_varint(out, query->flags);
    put_blob(out, query->topic);
    flow_put_target(out, &query->actor);
    put_blob(out, query->id);
    put_varint(out, query->wait);
    put_blob(out, query->places);
}

bool topics_take_query(struct bytes in, struct topics_query *query)
{
    struct reader reader = reader_of(in);
    query->type = take_u8(&reader);
    query->flags = take_varint(&reader);
    query->topic = take_blob(&reader);
    query->actor = flow_take_target(&reader);
    query->id = take_blob(&reader);
    query->wait = take_varint(&reader);
    query->places = take_blob(&reader);
    return !reader.failed && query->type >= TOPICS_QUERY_SUBSCRIPTIONS &&
           query->type <= TOPICS_QUERY_GROUPS;
}

/* ---- Rows: each a blob of its fields, in the order of their struct ---- */

void topics_put_subscription(struct buffer *rows, const struct topic_subscription *row)
{
    const size_t start = begin_part(rows);
    flow_put_target(rows, &row->actor);
    put_blob(rows, row->id);
    put_blob(rows, row->topic);
    put_blob(rows, row->method);
    put_blob(rows, row->group);
    put_blob(rows, row->content_type);
    put_varint(rows, row->oldest);
    end_part(rows, start);
}

bool topics_take_subscription(struct reader *rows, struct topic_subscription *row)
{
    if (!rows->rest.size)
        return false;
    struct reader fields = open_part(rows);
    row->actor = flow_take_target(&fields);
    row->id = take_blob(&fields);
    row->topic = take_blob(&fields);
    row->method = take_blob(&fields);
    row->group = take_blob(&fields);
    row->content_type = take_blob(&fields);
    row->oldest = take_varint(&fields);
    return close_part(rows, &fields);
}

void topics_put_topic_row(struct buffer *rows, const struct topic_row *row)
{
    const size_t start = begin_part(rows);
    put_blob(rows, row->name);
    put_varint(rows, row->partitions);
    put_varint(rows, row->records);
    put_varint(rows, row->bytes);
    put_varint(rows, row->subscriptions);
    topic_settings_put(rows, &row->settings);
    put_varint(rows, row->held_bytes);
    put_varint(rows, row->missed);
    end_part(rows, start);
}

bool topics_take_topic_row(struct reader *rows, struct topic_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader fields = open_part(rows);
    row->name = take_blob(&fields);
    row->partitions = take_partition(&fields);
    row->records = take_varint(&fields);
    row->bytes = take_varint(&fields);
    row->subscriptions = take_varint(&fields);
    row->settings = topic_settings_take(&fields);
    row->held_bytes = fields.rest.size ? take_varint(&fields) : 0; /* Release 1 sends neither. */
    row->missed = fields.rest.size ? take_varint(&fields) : 0;
    return close_part(rows, &fields);
}

void topics_put_group_row(struct buffer *rows, const struct group_row *row)
{
    const size_t start = begin_part(rows);
    put_blob(rows, row->topic);
    put_blob(rows, row->group);
    put_varint(rows, row->subscriptions);
    put_varint(rows, row->lag);
    put_varint(rows, row->missed);
    end_part(rows, start);
}

bool topics_take_group_row(struct reader *rows, struct group_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader fields = open_part(rows);
    row->topic = take_blob(&fields);
    row->group = take_blob(&fields);
    row->subscriptions = take_varint(&fields);
    row->lag = take_varint(&fields);
    row->missed = take_varint(&fields);
    return close_part(rows, &fields);
}

void topics_put_partition_row(struct buffer *rows, const struct partition_row *row)
{
    const size_t start = begin_part(rows);
    put_varint(rows, row->start);
    put_varint(rows, row->end);
    put_varint(rows, row->bytes);
    put_varint(rows, row->stable);
    end_part(rows, start);
}

bool topics_take_partition_row(struct reader *rows, struct partition_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader fields = open_part(rows);
    row->start = take_varint(&fields);
    row->end = take_varint(&fields);
    row->bytes = take_varint(&fields);
    row->stable = fields.rest.size ? take_varint(&fields) : row->end;
    return close_part(rows, &fields);
}

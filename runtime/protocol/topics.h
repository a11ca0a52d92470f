/* The records that change topics, and the questions about them. They travel with the flow's
 * (runtime/protocol/flow.h), whose conventions they share. Every number here is stored.
 *
 * A member's record always gets a FLOW_ANSWER. An event reaches a subscribed actor as a FLOW_INVOKE
 * with origin FLOW_FROM_EVENT: its body is the event's value, its attributes hold only a trace
 * context, and its `note` is the subscription's content type. */
#ifndef KEEL_RUNTIME_PROTOCOL_TOPICS_H
#define KEEL_RUNTIME_PROTOCOL_TOPICS_H

#include "runtime/protocol/flow.h"
#include "runtime/protocol/topic_settings.h"

enum {
    TOPIC_NAME_BYTES_MAX = 249, /* Of letters, digits, '.', '_' and '-', as in Kafka. */
    TOPIC_PARTITIONS_MAX = 10000,
    TOPIC_KEY_BYTES_MAX = 32 * 1024, /* Of an event that a member publishes. */
    TOPIC_GROUP_BYTES_MAX = FLOW_ID_BYTES_MAX,
    TOPIC_METADATA_BYTES_MAX = 4096, /* Beside a committed offset. */
    TOPIC_WINDOW = 256,              /* Unfinished tells of one subscription. */
};

enum { TRANSACTIONAL_ID_BYTES_MAX = 1024, TRANSACTION_TIMEOUT_MS_MAX = 15 * 60 * 1000 };

/* Why a publish with an idempotency key gets FLOW_INVALID. */
#define TOPICS_NEEDS_VERSION_2                                                                     \
    "an event's idempotency key needs cluster version 2; finish upgrading the nodes"

/* Subscriptions of one group to one topic share its partitions and their offsets, which outlive
 * them. Groups, like topics, belong to no application. */
struct topic_subscription {
    struct flow_target actor;
    struct bytes id; /* Among the actor's subscriptions. */
    struct bytes topic;
    struct bytes method;
    struct bytes group;        /* Empty: the group is named by `id`. */
    struct bytes content_type; /* Only handed on. */
    bool oldest;               /* A group with no offsets begins at the start, not at the end. */
};

#define TOPICS_FEED_LOST (UINT32_C(1) << 31)
#define TOPICS_FEED_SKIP (UINT32_C(1) << 30)
#define TOPICS_FEED_TRACED (UINT32_C(1) << 29)

/* Each type with the fields that it uses, and what its answer counts. */
enum topics_record_type {
    /* topic, partitions, settings. `added` is 1, or 0 if it exists and so stays as it is. */
    TOPICS_CREATE = 64,

    /* topic. Its offsets go too, and its subscriptions wait for it to return. `removed` is 1 or 0.
     */
    TOPICS_DELETE = 65,
    TOPICS_GROW = 66,      /* topic, partitions (the new count) */
    TOPICS_CONFIGURE = 67, /* topic, settings, reset */

    /* topic, flags, partition, key, trace, body. One event, stamped with the log's time. Without
     * TOPICS_PLACED it goes where Kafka's Java client would put its key, or anywhere if it has
     * none. `added` is its offset, and `removed` its partition. Refused with FLOW_NO_TOPIC.
     *
     * With an `idempotency_key`, a repeat by the same application on the same topic within a day
     * appends nothing and gets the first answer. */
    TOPICS_PUBLISH = 68,

    /* subscription. The topic need not exist yet. `added` is 1, and `removed` too if it replaced
     * one. Every event that is published afterwards reaches the group. */
    TOPICS_SUBSCRIBE = 69,

    /* flags, subscription.actor, subscription.id. Events that are tells already still run. The
     * answer has `removed`. */
    TOPICS_UNSUBSCRIBE = 70,

    /* Only in the encoding: a TOPICS_PUBLISH that has an idempotency key. It is a type of its own
     * so that version 1 refuses it, where it would ignore a new field. */
    TOPICS_PUBLISH_ONCE = 71,

    /* Likewise, a TOPICS_CREATE with settings that version 1 would fail to honour. */
    TOPICS_CREATE_2 = 72,

    /* Only nodes and administrators may write those from here on. */

    /* topic, flags, partition, timestamp (the greatest), body (a batch that kafka_batch_verify()
     * has passed). `added` is its offset, also if its producer had sent it before. */
    TOPICS_APPEND = 80,
    TOPICS_TRUNCATE = 81, /* topic, partition, number (the first offset that stays) */

    /* number (a subscription's), incarnation (its topic's), body (items: the events that it is to
       get next). From version 2, an item whose partition has TOPICS_FEED_LOST added stands for
       events that a salvage gave up: its bytes are their count, as a u64. One with TOPICS_FEED_SKIP
       stands likewise for offsets that hold nothing for a subscriber. One with TOPICS_FEED_TRACED
       has a u16 size and an encoded trace context of that size before its value. */
    TOPICS_FEED = 82,
    TOPICS_COMMIT = 83,   /* topic, key (a group), body (items: the offsets to go on from) */
    TOPICS_FORGET = 84,   /* key (a group). Drops its offsets. */
    TOPICS_ANNOUNCE = 85, /* number (a node), key (its address for Kafka clients, or empty) */

    /* key (a group), body. Who is in the group, for its next coordinator. Empty: nobody. */
    TOPICS_NOTE = 86,

    /* number (bytes). Drops about so much of what retention holds back for subscriptions, oldest
     * first, since a disk is short of room. From version 2. */
    TOPICS_SHED = 87,

    /* topic, partition, incarnation, body (runtime/machine/topics/packs.h). Replaces some of a
     * compacted partition's events with those among them that survive. From version 2. */
    TOPICS_PACK = 94,

    /* Transactions, from version 2. Each has `transaction` and `producer`. Their batches and
     * markers are TOPICS_APPENDs. */

    /* number (a producer id that is free), timestamp (the timeout in ms), key (the client's name).
     * Fences the id's producer, which must be `producer` unless that is -1, and grants a new epoch.
     */
    TOPICS_REGISTER = 96,

    /* key (a topic, or empty), body (items: its partitions). Opens the transaction if need be. */
    TOPICS_ENLIST = 97,
    TOPICS_STAGE = 98,  /* As a TOPICS_COMMIT, which takes effect if the transaction commits. */
    TOPICS_DECIDE = 99, /* flags */
};

enum topics_flags {
    TOPICS_KEYED = 1 << 0,   /* Publish: it has a key, though perhaps an empty one. */
    TOPICS_PLACED = 1 << 1,  /* Publish: `partition` counts. */
    TOPICS_ALL = 1 << 2,     /* Unsubscribe, or listing subscriptions: ignore the id. */
    TOPICS_STRICT = 1 << 3,  /* Append: a producer that is unknown must begin at sequence 0. */
    TOPICS_COMMITS = 1 << 8, /* Decide: without it, the transaction aborts. */
    TOPICS_FENCES = 1 << 9,  /* Decide: it aborts against its producer's will. */
};

/* Both are -1 for nobody. */
struct topics_producer {
    int64_t id;
    int16_t epoch;
};

void topics_put_producer(struct buffer *out, struct topics_producer producer);
struct topics_producer topics_take_producer(struct reader *in);

struct topics_record {
    enum topics_record_type type;
    uint64_t flags;
    struct bytes topic;
    uint32_t partition, partitions;
    uint64_t number, incarnation;
    int64_t timestamp;
    struct topic_settings settings;
    uint64_t reset; /* Settings that go back to their defaults, as in `given`. */
    struct topic_subscription subscription;
    struct bytes key, body;
    struct bytes idempotency_key; /* Empty: none. */
    struct bytes transaction;     /* A transactional id. */
    struct topics_producer producer;
    struct trace_context trace; /* Encoded just before the body, so one excerpt names both. */
};

/* Both fail with -EINVAL or -ENAMETOOLONG. Only a record that passes may be encoded. */
int topic_check_name(struct bytes name, struct error *error);
int topics_check_record(const struct topics_record *record, struct error *error);

/* Writes all but the body, which the caller appends. */
void topics_put_head(struct buffer *out, const struct topics_record *record);
bool topics_take_record(struct bytes in, struct topics_record *record);
bool topics_is_record_type(unsigned type);

struct topic_place {
    uint32_t partition;
    uint64_t offset;
};

/* An event's value, a commit's metadata, or batches (net/kafka/records.h), with their place. */
struct topics_item {
    struct topic_place place;
    struct bytes bytes;
};

void topics_put_place(struct buffer *places, struct topic_place place);
void topics_put_item(struct buffer *items, const struct topics_item *item);

/* These and the other list decoders return false at the end, and on failure of the reader. */
bool topics_take_place(struct reader *places, struct topic_place *place);
bool topics_take_item(struct reader *items, struct topics_item *item);

/* ---- Questions. An answer is a series of rows. ---- */

enum topics_query_type {
    /* flags, actor, id: topic_subscriptions of the asking member's application, oldest first. */
    TOPICS_QUERY_SUBSCRIPTIONS = 64,
    TOPICS_QUERY_TOPICS = 65,     /* topic (empty: all of them): topic_rows, oldest first */
    TOPICS_QUERY_PARTITIONS = 66, /* topic: partition_rows. Fails with -ENOENT. */

    /* topic, wait, places: items, with about a mebibyte of batches in all. With nothing to read it
     * waits. An item's offset is the one asked for, or the partition's start if that has expired,
     * and its first batch may begin earlier. Offsets may have gaps. It reads only what is stable.
     * A control batch stands for offsets up to its own that hold no event. */
    TOPICS_QUERY_READ = 67,
    TOPICS_QUERY_GROUPS = 68, /* topic (empty: all of them): group_rows */
};

#define TOPICS_WAIT_MAX (60 * SECOND)

struct topics_query {
    enum topics_query_type type;
    uint64_t flags;
    struct bytes topic;
    struct flow_target actor;
    struct bytes id;
    uint64_t wait;
    struct bytes places;
};

struct topic_row {
    struct bytes name;
    uint32_t partitions;
    uint64_t records, bytes, subscriptions;
    struct topic_settings settings;
    uint64_t held_bytes; /* Past retention, and kept for subscriptions that are behind. */
    uint64_t missed;     /* The sum over the groups that have subscriptions. */
};

/* A group, in one topic. */
struct group_row {
    struct bytes topic, group;
    uint64_t subscriptions;
    uint64_t lag;    /* Events that it has yet to get. */
    uint64_t missed; /* Events that went before it got them. */
};

struct partition_row {
    uint64_t start, end; /* The first offset, and the one after the last. */
    uint64_t bytes;
    uint64_t stable; /* Where the oldest open transaction begins, or else `end`. */
};

void topics_put_query(struct buffer *out, const struct topics_query *query);
bool topics_take_query(struct bytes in, struct topics_query *query);

void topics_put_subscription(struct buffer *rows, const struct topic_subscription *row);
void topics_put_topic_row(struct buffer *rows, const struct topic_row *row);
void topics_put_group_row(struct buffer *rows, const struct group_row *row);
void topics_put_partition_row(struct buffer *rows, const struct partition_row *row);

bool topics_take_subscription(struct reader *rows, struct topic_subscription *row);
bool topics_take_topic_row(struct reader *rows, struct topic_row *row);
bool topics_take_group_row(struct reader *rows, struct group_row *row);
bool topics_take_partition_row(struct reader *rows, struct partition_row *row);

#endif

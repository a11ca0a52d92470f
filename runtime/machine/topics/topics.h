/* The topics: partitions of events, and the groups and actors that consume them. They are pure.
 *
 * Events stay where the log put them. A partition knows only its spans: stretches of the log, each
 * with the offset of the partition's first event in it. A reader scans a span and counts. There
 * may be a gap in the offsets between two spans, but never within one. Compaction replaces spans
 * with packs (packs.h), of which none of that holds.
 *
 * A subscription that is up to date gets each event as a tell while that is applied. One that is
 * behind joins the `feed_queue`: the leader reads its next events back and writes them into a
 * TOPICS_FEED, which counts only if it continues at the subscription's offset. Either way one
 * record both makes the tell and moves the offset, so each event becomes a tell exactly once.
 *
 * Others may read these structs between records. They change only the fields marked as local, on
 * which nothing that the machine does depends. */
#ifndef KEEL_RUNTIME_MACHINE_TOPICS_TOPICS_H
#define KEEL_RUNTIME_MACHINE_TOPICS_TOPICS_H

#include "engine/base/heap.h"
#include "engine/base/list.h"
#include "engine/base/table.h"
#include "engine/io/address.h"
#include "log/format/snapshot_writer.h"
#include "log/service/machine.h"
#include "net/kafka/records.h"
#include "runtime/machine/keys/keys.h"
#include "runtime/protocol/commits.h"

enum {
    TOPICS_ACTOR_SUBSCRIPTIONS_MAX = 256,
    TOPICS_ADDRESSES_MAX = 32,
    PRODUCER_BATCHES = 5, /* As many as a Kafka producer has in flight. */
    PARTITION_HINTS = 8,
};

/* The topics' section of a snapshot, and the number of their first limit. Both are stored. */
enum { TOPICS_SECTION = SNAPSHOT_MACHINE + 16, TOPICS_LIMIT_FIRST = MACHINE_LIMIT_FIRST + 24 };

#define OFFSET_NONE UINT64_MAX

/* These change what applying does, so the log carries them to every replica. */
struct topics_limits {
    uint64_t topics, partitions, subscriptions;
    uint64_t cursor_bytes; /* Includes notes. Past it, new cursors are refused. */
    uint64_t producers;    /* One per partition used. Past it, the idlest is forgotten. */
    uint64_t spans;        /* Past it, partitions with more than their share merge some. */
    uint64_t span_bytes;   /* How much of the log a span covers, unless it was merged. */
    uint64_t key_bytes;    /* Of idempotency keys. A memory budget takes its place. */

    /* These pace the telling of events, from version 2 on: see fan_out.c. */
    uint64_t block; /* Groups of a topic that one record serves. */
    uint64_t tells; /* Unfinished ones, which the busy subscriptions divide among them. */
};

extern const struct topics_limits topics_default_limits;

/* These numbers are stored. */
enum topics_kind {
    TOPICS_ROOT = 0,
    TOPICS_TOPIC = 1,
    TOPICS_PARTITION = 2,
    TOPICS_PRODUCER = 3,
    TOPICS_CURSOR = 4,
    TOPICS_SUBSCRIPTION = 5,
    TOPICS_GROUP_NOTE = 6,
    TOPICS_TRANSACTION = 12,
    TOPICS_BRANCH = 13,
    TOPICS_ABORTED_RANGE = 14,
};

/* The first field of whatever is an item of the snapshot. */
struct topics_object {
    enum topics_kind kind;
    uint64_t number;   /* Never reused. */
    uint64_t snapshot; /* The last snapshot that contains it. */
    struct list link;
};

/* Objects in the order of their numbers, which is the same on every replica. */
struct object_array {
    struct topics_object **at;
    size_t count, capacity;
};

struct topic {
    struct topics_object object;
    struct bytes name;
    uint64_t incarnation; /* The position that created it. */
    struct topic_settings settings;
    struct partition **partitions;
    uint32_t partition_count; /* 0 while it does not exist, and subscriptions wait for it. */
    struct list cursors;
    struct object_array subscribed; /* The cursors that have subscribers. */
    struct table_entry by_name, by_incarnation;
    struct list link;
    struct list grown_link;    /* Local. */
    uint64_t deletion_horizon; /* Local: that of the topics when it was created. */
};

struct span {
    uint64_t first, last; /* Positions. Both records are the partition's. */
    uint64_t offset;
    uint64_t gap; /* So many offsets just before `offset` have no event. */
    uint64_t bytes;
    union {
        uint64_t log_distance;     /* About how many bytes the log had taken at `first`. */
        uint64_t tombstones_since; /* Of a pack: the earliest among its items, or 0. */
    };
    uint64_t appended; /* The topics' clock when its last event was. */
    int64_t timestamp; /* The greatest of its events'. */

    /* A batch for the partition was refused after it. A scan cannot tell that from one that counts,
     * so the span never grows or merges past here. */
    bool sealed;

    bool packed;
    uint32_t events; /* Of a pack. */
};

/* A reader that wants the batch at `offset` may start its scan of the log at `position`. */
struct position_hint {
    uint64_t offset, position;
};

/* What the leader remembers of a compacted partition from one look to the next. */
struct cleaning_marks {
    uint64_t seen_end, seen_at; /* Its end at a time of the topics' clock, */
    uint64_t ripe_end, ripe_at; /* and at an earlier one. */
    uint64_t dirty_since;       /* By the same clock. 0 if it is not known to be. */
    uint64_t rests_until;       /* The loop's time. */

    /* Its end, and its last pack's `tombstones_since`, when those were last due to be removed. */
    uint64_t swept_end, swept_since;
};

struct partition {
    struct topics_object object;
    struct topic *topic;
    uint32_t index;
    uint64_t created;    /* A position. */
    uint64_t start, end; /* The first offset, perhaps in a gap, and the one after the last. */
    uint64_t bytes;

    struct span *spans; /* Within `storage`, since they expire from the front. */
    size_t span_count, gap_count, pack_count;
    struct span *storage;
    size_t capacity;
    uint64_t merge_above; /* No merging until there are more spans than this. */
    uint64_t opened;      /* The topics' clock when the last span began. */

    uint64_t cleaned; /* See partition_cleaned(). */

    uint64_t expired;       /* The position up to which its records have gone, packs aside. */
    uint64_t expired_saved; /* The same, in the latest snapshot. */
    struct heap_entry expiry;

    /* In place of `expiry`, while the first span is past retention and a subscription needs it. */
    struct heap_entry hold;
    struct list producers;

    /* See transactions.h. */
    struct list branches;
    struct list unstable; /* The branches that have written, by their first offsets. */
    struct object_array aborts;
    uint64_t aborts_from; /* Local. Rises whenever some are forgotten, to the offset after them. */

    /* Local. */
    struct list waiters;
    struct position_hint hints[PARTITION_HINTS];
    unsigned hints_given;
    uint64_t packings; /* Counts the packs that were applied. */
    struct list cleaning_link;
    struct cleaning_marks marks;
};

/* An idempotent Kafka producer, at one partition. */
struct producer {
    struct topics_object object;
    struct partition *partition;
    int64_t id;
    int16_t epoch;
    unsigned batch_count;
    struct {
        int32_t sequence;
        uint32_t count;
        uint64_t offset;
    } batches[PRODUCER_BATCHES]; /* The newest first. */
    struct table_entry by_id;
    struct heap_entry idle;
    struct list link;
};

struct group {
    struct bytes name;
    struct list cursors; /* Never empty. */
    struct table_entry by_name;
};

struct group_offset {
    uint64_t offset; /* The next to consume, or OFFSET_NONE. */
    struct bytes metadata;

    /* What only Kafka's clients read back. */
    int32_t negative;        /* The offset that was committed, if it was below 0. */
    uint32_t epoch_plus_one; /* 0: no leader epoch was. */
};

/* How far a group has got in a topic. */
struct cursor {
    struct topics_object object;
    struct group *group;
    struct topic *topic;
    struct group_offset *offsets; /* By partition. There may be fewer. */
    uint32_t offset_count;

    /* Partition p goes to the subscriber at p modulo their count. If that one has no host, it goes
     * to the next that has. */
    struct object_array subscribers;
    uint64_t used;          /* Steady time. */
    uint64_t missed;        /* Events that went unread, and that the offsets have passed. */
    struct heap_entry idle; /* While it has no subscribers. */
    struct table_entry by_names;
    struct list in_group, in_topic;
};

struct subscription {
    struct topics_object object; /* Its number tags its tells. */
    struct cursor *cursor;
    struct bytes application;
    struct topic_subscription terms;
    uint64_t unfinished;
    uint32_t text_bytes;
    struct table_entry by_actor, by_number;

    /* Local. */
    bool behind; /* It may have events that it has not been told. */
    struct list feed_link;
};

/* What a Kafka group's coordinator leaves for the next. */
struct group_note {
    struct topics_object object;
    struct bytes group, text;
    struct table_entry by_group;
};

struct node_address {
    uint32_t node;
    char text[ADDRESS_TEXT_MAX];
};

enum topics_outcome {
    TOPICS_OK,
    TOPICS_INVALID,
    TOPICS_DENIED,
    TOPICS_NO_TOPIC, /* Or no such partition. */
    TOPICS_NO_GROUP,
    TOPICS_FULL,
    TOPICS_OUT_OF_RANGE, /* An offset past the end, or no more partitions than there are. */
    TOPICS_OUT_OF_ORDER,
    TOPICS_OLD_EPOCH,
    TOPICS_SUBSCRIBED, /* Actors consume in that group. */
    TOPICS_NO_MEMORY,
    TOPICS_NO_KEY,         /* The topic is compacted. */
    TOPICS_NO_TRANSACTION, /* The transactional id is unknown, or has another producer id. */
    TOPICS_FENCED,
    TOPICS_WRONG_STATE, /* Of the transaction. */
    TOPICS_BUSY,        /* It awaits its markers. */
};

struct topics_counts {
    uint64_t added, removed;
};

/* What applying a record did. */
struct topics_result {
    enum topics_outcome outcome;
    enum { TOPICS_COUNTS, TOPICS_PLACE, TOPICS_START, TOPICS_GRANT } kind;
    union {
        struct topics_counts counts;     /* Of topics or subscriptions. */
        struct topic_place place;        /* Where an append put its first event, now or before. */
        uint64_t start;                  /* The first offset of a partition that was truncated. */
        struct topics_producer producer; /* What a registration was granted. */
    };
};

/* Counters cover the records that this replica has applied since it started. */
struct topics_stats {
    uint64_t repeats, refusals;
    uint64_t events_told, events_fed; /* The first includes the second. */
    uint64_t events_missed;           /* They went before a subscription got to them. */
};

struct topics_options {
    uint64_t hash_seed;                 /* Secret. No behaviour depends on it. */
    const struct topics_limits *limits; /* Null for the defaults. Only tests lower them. */

    /* Called when a partition that has waiting readers grows by `bytes`. With 0, the partition is
     * about to be freed, and all of its readers must stop waiting. */
    void (*wake_readers)(struct partition *partition, size_t bytes);
};

/* What the topics need from the machine that they are part of, in order to reach actors. */
struct topics_handler {
    struct bytes (*member_application)(const struct machine *machine, uint64_t member);
    bool (*member_has_memory)(const struct machine *machine, uint64_t member, uint64_t growth);
    bool (*has_host)(const struct machine *machine, const struct subscription *subscription);

    /* Sends an event to the subscriber. The machine calls topics_finish_event() once it has run. */
    void (*tell)(struct machine *machine, const struct subscription *subscription,
                 struct excerpt payload, uint32_t attributes_bytes);
};

struct topics {
    struct machine *machine;
    struct keys *keys;
    const struct topics_handler *handler;
    struct topics_options options;
    struct topics_limits limits;

    struct log_time now;
    uint64_t upgraded_at;  /* The first position that it applied under version 2, or 0. */
    uint64_t clock_origin; /* From then on, the clock of retention is this plus steady time. */
    uint64_t offset_floor; /* Above every offset of any history that a recovery has lost. */
    uint64_t numbered;
    uint64_t appended_bytes;     /* Since the cluster was founded. */
    struct topics_result result; /* On the latest record. */
    struct topics_stats stats;

    struct list objects; /* Each after the one that it belongs to. */
    struct list topic_list;
    struct table topic_table, incarnations, producers, groups, notes, cursors, subscribers,
        subscriptions;
    struct tree *applications; /* Those with subscriptions. */
    struct heap expiring, held, idle_producers, idle_cursors;
    struct transactions *transactions;
    uint64_t partition_count, span_count, stored_bytes, cursor_bytes;
    uint64_t busy_subscriptions; /* Those with unfinished tells. */
    uint64_t subscription_text_bytes;
    uint64_t offset_count; /* Of all cursors. */
    uint64_t memory;       /* Its part of what the machine has counted. */
    struct node_address addresses[TOPICS_ADDRESSES_MAX]; /* The newest last. */
    size_t address_count;

    struct buffer head; /* Of the answer that is being delivered. */
    struct snapshot_writer writer;
    struct table tombstones; /* Topics that were deleted since the latest snapshot began. */

    /* Local. */
    struct list feed_queue; /* Subscriptions that are behind, and have room in their windows. */
    struct list grown;      /* Topics with new events that not all of their groups were offered. */
    struct list cleaning_queue; /* Compacted partitions that may have something to remove. */
    uint64_t released_bytes;    /* Expired, deleted or compacted since the latest snapshot began. */
    char missed_topic[TOPIC_NAME_BYTES_MAX + 1];   /* Of the latest event that was missed. */
    uint64_t deletion_horizon, forgetting_horizon; /* See topic_may_have_forgotten(). */
};

/* Borrows the keys, the handler and the machine, whose output, version and digest it uses. */
struct topics *topics_open(struct machine *machine, struct keys *keys,
                           const struct topics_handler *handler, struct topics_options options);
void topics_close(struct topics *topics);

/* ---- The topics' share of struct machine_ops. Only runtime/machine/machine.c calls these. ---- */

void topics_apply(struct topics *topics, const struct record *record);

/* The events in a FLOW_COMMIT: whether all can be published, and what the flow made of the record.
 * The second must see every such record, since a refused one lies in the log as well. */
enum topics_outcome topics_check_staged(const struct topics *topics, const struct record *record);
void topics_settle_staged(struct topics *topics, const struct record *record, bool committed);

void topics_recover(struct topics *topics, uint64_t epoch, const struct record *record);
void topics_finish_event(struct topics *topics, uint64_t tag); /* The subscription's number. */
uint64_t topics_purge_application(struct topics *topics, struct bytes application, uint64_t most);
struct log_time topics_deadline(const struct topics *topics);
void topics_run_timers(struct topics *topics, const struct record *record);
uint64_t *topics_find_limit(struct topics *topics, unsigned number);
void topics_save_begin(struct topics *topics, struct snapshot *snapshot);
bool topics_save_step(struct topics *topics, size_t budget_bytes);
bool topics_keeps(const struct topics *topics, const struct record *record);
void topics_reset(struct topics *topics);
int topics_load(struct topics *topics, uint32_t section, struct bytes item, struct error *error);
int topics_loaded(struct topics *topics, struct error *error);

/* Brings the machine's count of memory up to date, after any of the calls above. */
void topics_count_memory(struct topics *topics);

/* ---- For anybody, between records ---- */

/* A result as the protocol carries it. An answer has the same two numbers for every kind of result,
 * so a place travels as its offset in `added` and its partition in `removed`. */
enum flow_outcome topics_flow_outcome(enum topics_outcome outcome);
struct topics_counts topics_answer_fields(const struct topics_result *result);

/* The lookups return null, or OFFSET_NONE, if there is none. */
struct topic *topics_find(const struct topics *topics, struct bytes name);
struct topic *topics_find_incarnation(const struct topics *topics, uint64_t incarnation);
struct partition *topics_find_partition(const struct topics *topics, struct bytes name,
                                        uint32_t index);
struct group *topics_find_group(const struct topics *topics, struct bytes name);
struct cursor *topics_find_cursor(const struct topics *topics, struct bytes group,
                                  const struct topic *topic);
struct subscription *topics_find_subscription(const struct topics *topics, uint64_t number);
const char *topics_find_address(const struct topics *topics, uint32_t node);
struct group_offset cursor_offset(const struct cursor *cursor, uint32_t partition);

/* A producer's id has a stamp in its upper half, which rises with the log's time. If this replica
 * has applied everything since that stamp, and nothing in it can have made the topic forget the
 * producer, then the topic knows it exactly if it has stored one of its batches. */
enum { PRODUCER_STAMP_SHIFT = 32 };
uint64_t topics_producer_stamp(const struct topics *topics);
bool topic_may_have_forgotten(const struct topics *topics, const struct topic *topic,
                              int64_t producer);

bool group_has_subscribers(const struct group *group);

/* An actor's subscriptions, oldest first. Returns their count. */
size_t topics_subscriptions_of(const struct topics *topics, struct bytes application,
                               const struct flow_target *actor,
                               struct subscription *found[TOPICS_ACTOR_SUBSCRIPTIONS_MAX]);

/* Its place among the cursor's subscribers, which is also its first partition. */
size_t subscription_rank(const struct subscription *subscription);

/* How many subscribers' partitions it consumes: its own, and those of the subscribers just before
 * it that have no host. The answer is 0 if it has no host itself. */
size_t subscription_share(const struct topics *topics, const struct subscription *subscription);

/* Hosts have come or gone, so backlogs may have changed hands. It changes only what is local. */
void topics_follow_hosts(struct topics *topics);

/* The offset that a cursor's subscribers go on from. */
uint64_t cursor_next(const struct cursor *cursor, const struct partition *partition);

/* How many unfinished tells a subscription may have just now. At least 1. */
uint64_t topics_window(const struct topics *topics);

/* A feed serves those groups of its block that are at its first event. The number tells the blocks
 * of one topic apart. */
size_t cursor_block(const struct topics *topics, const struct cursor *cursor);

/* Finds the subscriptions that new events have left behind. It changes only what is local. */
void topics_follow_events(struct topics *topics);

/* Notes that it may be behind. It joins the feed queue once half its window is free. */
void topics_want_feed(struct topics *topics, struct subscription *subscription);

/* How many events a group has yet to get, and how many went before it got them. */
uint64_t cursor_lag(const struct cursor *cursor);
uint64_t cursor_missed(const struct cursor *cursor);

/* The span that holds or follows an offset from `start` to before `end`. */
const struct span *partition_span_at(const struct partition *partition, uint64_t offset);

/* The offset after a span's last. */
uint64_t partition_span_end(const struct partition *partition, const struct span *span);

/* Where the next event will go. A reader at any offset from `end` to there is up to date. */
uint64_t partition_next_offset(const struct topics *topics, const struct partition *partition);

/* For an offset in a gap, that of the event after it. Any other offset is returned as it is. */
uint64_t partition_skip_gap(const struct partition *partition, uint64_t offset);

/* Compaction has covered the offsets before this one. */
static inline uint64_t partition_cleaned(const struct partition *partition)
{
    return max_u64(partition->cleaned, partition->start);
}

/* How many events the partition still has, from offset `from` to before `to`. It may count too many
 * in a pack that lies partly between them. */
uint64_t partition_count_events(const struct partition *partition, uint64_t from, uint64_t to);

/* What is past retention, and kept for subscriptions. */
uint64_t partition_held_bytes(const struct topics *topics, const struct partition *partition);

/* An event that a member has published. The key's data is null if it has none. */
struct topics_event {
    struct bytes key, value;
    struct trace_context trace;
    struct partition *partition;
    size_t order; /* Among those of its record. */
};

/* That of its headers. */
struct trace_context topics_trace_of(const struct kafka_record *record);

/* A TOPICS_PUBLISH, a TOPICS_APPEND, or a FLOW_COMMIT's events for one partition. */
struct topics_entry {
    struct topics_record record;
    struct partition *partition;
    struct kafka_batch batch; /* Of a published event, only the count and the producer are set. */
    int64_t timestamp;        /* The greatest. */
    size_t bytes;             /* Its share of the record. */
    const struct topics_event *events; /* As many as the batch counts. Null for a TOPICS_APPEND. */
    struct topics_event single;        /* What `events` points to for a TOPICS_PUBLISH. */
};

/* Whether the record, new or old, is for a partition that exists. Within one of that partition's
 * spans, it then holds its next events. */
bool topics_locate(const struct topics *topics, const struct record *record,
                   struct topics_entry *entry);

/* The same for a FLOW_COMMIT, which has an entry for each partition that it names. The record must
 * outlive this, and the entries must not outlive topics_free_staged(). */
struct staged_events {
    const struct record *record;
    struct topics_event *events;
    size_t count, next;
    size_t total; /* Includes those whose partitions have gone. */
};

void topics_locate_staged(const struct topics *topics, const struct record *record,
                          struct staged_events *staged);
bool topics_next_staged(struct staged_events *staged, struct topics_entry *entry);
void topics_free_staged(struct staged_events *staged);

#endif

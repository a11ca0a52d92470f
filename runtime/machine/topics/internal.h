/* What the files of the topics' machine share. */
#ifndef KEEL_RUNTIME_MACHINE_TOPICS_INTERNAL_H
#define KEEL_RUNTIME_MACHINE_TOPICS_INTERNAL_H

#include "runtime/machine/topics/topics.h"

#define TOPICS_DAY (SECOND * 24 * 3600)

enum { SPANS_PER_RETENTION = 8 }; /* So that a slow partition does not keep much beyond its time. */

/* A record that is being applied, and its decoded body. */
struct topics_input {
    const struct record *source;
    const struct topics_record *record;
};

typedef enum topics_outcome topics_step(struct topics *topics, struct topics_input input);

/* snapshot.c */

/* A `number` of 0 takes the next. */
void object_add(struct topics *topics, struct topics_object *object, enum topics_kind kind,
                uint64_t number);
void object_remove(struct topics *topics, struct topics_object *object);

/* Call it before changing an object, so that an open snapshot gets it as it was. */
void object_touch(struct topics *topics, struct topics_object *object);

/* Call it on deleting a topic. The latest snapshot may still name the topic's records. */
void topics_add_tombstone(struct topics *topics, const struct topic *topic, uint64_t position);
void topics_free_tombstones(struct topics *topics);

/* topics.c */

static inline uint32_t topics_version(const struct topics *topics)
{
    return topics->machine->version;
}

/* The clock of retention. It follows steady time, so that a wrong wall clock can neither hasten nor
 * block expiry. Its origin makes it continue from the wall times that version 1 stored. */
static inline uint64_t topics_clock(const struct topics *topics)
{
    return topics->upgraded_at ? topics->clock_origin + topics->now.steady : topics->now.wall;
}

void topics_set_time(struct topics *topics, const struct record *record);

/* These two include a topic that is only waited for. */
struct topic *topics_find_name(const struct topics *topics, struct bytes name);
struct topic *topic_add(struct topics *topics, struct bytes name, uint64_t number);

/* Makes room for the partitions, which the caller then adds. */
void topic_set_partition_count(struct topics *topics, struct topic *topic, uint32_t count);

/* Frees a topic that neither exists nor is waited for. */
void topic_release(struct topics *topics, struct topic *topic);
void topics_set_address(struct topics *topics, uint32_t node, struct bytes address);

/* partitions.c */

struct partition *partition_add(struct topics *topics, struct topic *topic, uint32_t index,
                                uint64_t number);
void partition_free(struct topics *topics, struct partition *partition);
void partition_add_span(struct topics *topics, struct partition *partition, struct span span);
void partition_remove_first_span(struct topics *topics, struct partition *partition);

/* These two only keep the counts, for what is about to go. */
void partition_release_bytes(struct topics *topics, struct partition *partition, uint64_t bytes);
void partition_release_span(struct topics *topics, struct partition *partition,
                            const struct span *span);

/* Puts a span in the place of `count` that were released, which may be none. */
void partition_replace_spans(struct topics *topics, struct partition *partition, size_t index,
                             size_t count, struct span span);

/* Where an event goes, or null. It gives the same answer whenever it is asked, though the topic may
 * have grown since. */
struct partition *partition_route(const struct topics *topics, const struct topics_record *record,
                                  uint64_t position);
struct topics_event topics_event_of(const struct topics_record *record, struct partition *partition,
                                    size_t order);

/* What becomes of an entry that is accepted, and of its partition if it is refused. */
void partition_append(struct topics *topics, const struct record *source,
                      const struct topics_entry *entry, uint64_t offset);
void partition_seal(struct partition *partition);

/* False if its next entry needs a span that can never merge, and the memory budget has no room. */
bool partition_has_room(const struct topics *topics, const struct partition *partition);

/* Decodes a record if it publishes or appends. */
bool topics_take_entry(const struct record *record, struct topics_record *taken);
topics_step topics_append;

static inline bool event_lacks_key(const struct partition *partition,
                                   const struct topics_record *event)
{
    return event->type == TOPICS_PUBLISH && !(event->flags & TOPICS_KEYED) &&
           topic_compacts(&partition->topic->settings);
}

/* packs.c */

topics_step topics_pack;

/* staged.c */

/* The next event among a commit's effects. */
bool topics_take_staged(struct reader *effects, struct topics_record *event);

/* retention.c */

/* In nanoseconds, or NEVER. */
uint64_t partition_retention(const struct partition *partition);

/* Holds the partition's first span back, or else works out when it expires by time. */
void partition_schedule(struct topics *topics, struct partition *partition, bool held);

/* Drops what its size limit no longer allows, and schedules the rest. Call it when the partition
 * has grown, its settings have changed, or a subscription that held it may have moved or gone. */
void partition_review(struct topics *topics, struct partition *partition);
void topics_expire(struct topics *topics);

/* Brings times that lie in the future back to the present. */
void partition_clamp_times(struct topics *topics, struct partition *partition);
topics_step topics_truncate, topics_shed;

/* offsets.c */

/* Makes later events begin above any offset that lost history may have used. */
void topics_raise_floor(struct topics *topics, uint64_t epoch);

/* Moves `start` up to `offset`, and counts the events that groups miss as a result. Call it before
 * dropping the spans. */
void partition_advance(struct topics *topics, struct partition *partition, uint64_t offset);
void cursor_count_missed(struct topics *topics, struct cursor *cursor, uint64_t count);

/* producers.c */

struct producer *producer_find(const struct topics *topics, const struct partition *partition,
                               int64_t id);
struct producer *producer_add(struct topics *topics, struct partition *partition, int64_t id,
                              uint64_t number);
void producer_free(struct topics *topics, struct producer *producer);

/* Judges a batch by its sequence number, and notes it if it is the next. `offset` is where it
 * would go; for a repeat, it gets where it went before. */
enum topics_outcome producer_admit(struct topics *topics, const struct topics_entry *entry,
                                   uint64_t *offset);

/* keys.c */

/* Notes that the entry goes to `place`; or, for a repeat, sets that to where it went before. */
enum topics_outcome event_key_admit(struct topics *topics, const struct record *source,
                                    const struct topics_entry *entry, struct topic_place *place);

/* cursors.c */

uint64_t cursor_hash(const struct topics *topics, struct bytes group, const struct topic *topic);
struct cursor *cursor_add(struct topics *topics, struct bytes group, struct topic *topic,
                          uint64_t number);
void cursor_free(struct topics *topics, struct cursor *cursor);
void cursor_set_offset(struct topics *topics, struct cursor *cursor, uint32_t partition,
                       struct group_offset committed);
void cursor_clear_offsets(struct topics *topics, struct cursor *cursor);
void cursor_reserve_offsets(struct topics *topics, struct cursor *cursor, uint32_t count);

/* Call it when `used` or the subscribers have changed. */
void cursor_schedule(struct topics *topics, struct cursor *cursor);

/* Whether cursors may take more memory. Under version 1 it may free idle ones to that end. */
bool cursors_make_room(struct topics *topics);

/* Replaces the group's note. Empty text only removes it. */
void topics_set_note(struct topics *topics, struct bytes group, struct bytes text, uint64_t number);

/* The two halves of applying a TOPICS_COMMIT. A cursor that has too few offsets gets `width` of
 * them, or one for each partition if that is less. */
enum topics_outcome topics_check_commit(struct topics *topics, const struct topics_record *record);
void cursor_commit(struct topics *topics, struct bytes group, struct topic *topic,
                   struct bytes commits, uint32_t width);
topics_step topics_commit, topics_forget, topics_note;

/* subscriptions.c */

struct subscription *subscription_add(struct topics *topics, struct cursor *cursor,
                                      struct bytes application,
                                      const struct topic_subscription *terms, uint64_t number);
void subscription_free(struct topics *topics, struct subscription *subscription);

topics_step topics_subscribe, topics_unsubscribe;

/* How many of the array's objects have lower numbers. */
size_t object_array_rank(const struct object_array *array, uint64_t number);
void object_array_add(struct object_array *array, struct topics_object *object);

/* Who gets the partition. Null if no subscriber has a host: the events then wait in the topic, for
 * whichever comes first. */
struct subscription *cursor_owner(const struct topics *topics, const struct cursor *cursor,
                                  uint32_t partition);

/* Its partitions have grown or changed hands, so their owners may have a backlog. */
void cursor_want_feeds(struct topics *topics, const struct cursor *cursor);

/* fan_out.c */

void subscription_set_unfinished(struct topics *topics, struct subscription *subscription,
                                 uint64_t count);

/* The entry was appended at `offset`. */
void subscriptions_offer(struct topics *topics, const struct record *source,
                         const struct topics_entry *entry, uint64_t offset);
topics_step topics_feed;

/* Empty unless a member of an application sent the record. */
static inline struct bytes application_of(const struct topics *topics, const struct record *source)
{
    return source->kind == RECORD_DATA
               ? topics->handler->member_application(topics->machine, source->member)
               : (struct bytes){0};
}

static inline struct bytes subscription_group(const struct topic_subscription *terms)
{
    return terms->group.size ? terms->group : terms->id;
}

#endif

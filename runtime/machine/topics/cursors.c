/* The offsets of groups. Subscriptions and Kafka's consumers keep theirs in the same place, so
 * either can go on where the other stopped. */
#include <stdlib.h>

#include "runtime/machine/topics/memory.h"
#include "runtime/machine/topics/transactions_internal.h"

enum { EVICTIONS_PER_RECORD = 64 };

#define CURSOR_IDLE_LEAST (7 * TOPICS_DAY)

/* ---- Groups: each lives as long as it has a cursor ---- */

struct group *topics_find_group(const struct topics *topics, struct bytes name)
{
    const uint64_t hash = hash_bytes(name, topics->options.hash_seed);
    for (struct table_entry *entry = table_find(&topics->groups, hash); entry;
         entry = table_find_next(entry)) {
        struct group *group = CONTAINER_OF(entry, struct group, by_name);
        if (bytes_equal(group->name, name))
            return group;
    }
    return NULL;
}

static struct group *get_group(struct topics *topics, struct bytes name)
{
    struct group *group = topics_find_group(topics, name);
    if (group)
        return group;
    group = must_calloc(1, sizeof *group + name.size);
    bytes_copy(group + 1, name);
    group->name = bytes_of(group + 1, name.size);
    list_init(&group->cursors);
    table_insert(&topics->groups, &group->by_name, hash_bytes(name, topics->options.hash_seed));
    return group;
}

/* ---- Cursors ---- */

uint64_t cursor_hash(const struct topics *topics, struct bytes group, const struct topic *topic)
{
    return hash_bytes(group, topics->options.hash_seed ^ hash_number(topic->object.number));
}

struct cursor *topics_find_cursor(const struct topics *topics, struct bytes group,
                                  const struct topic *topic)
{
    for (struct table_entry *entry =
             table_find(&topics->cursors, cursor_hash(topics, group, topic));
         entry; entry = table_find_next(entry)) {
        struct cursor *cursor = CONTAINER_OF(entry, struct cursor, by_names);
        if (cursor->topic == topic && bytes_equal(cursor->group->name, group))
            return cursor;
    }
    return NULL;
}

struct cursor *cursor_add(struct topics *topics, struct bytes group, struct topic *topic,
                          uint64_t number)
{
    struct cursor *cursor = NEW(struct cursor);
    cursor->group = get_group(topics, group);
    cursor->topic = topic;
    object_add(topics, &cursor->object, TOPICS_CURSOR, number);
    list_append(&cursor->group->cursors, &cursor->in_group);
    list_append(&topic->cursors, &cursor->in_topic);
    table_insert(&topics->cursors, &cursor->by_names, cursor_hash(topics, group, topic));
    topics->cursor_bytes += COST_CURSOR + group.size;
    reservation_review(topics, group, topic);
    return cursor;
}

void cursor_free(struct topics *topics, struct cursor *cursor)
{
    struct group *group = cursor->group;
    CHECK(cursor->subscribers.count == 0);
    cursor_clear_offsets(topics, cursor);
    object_remove(topics, &cursor->object);
    list_remove(&cursor->in_group);
    list_remove(&cursor->in_topic);
    table_remove(&topics->cursors, &cursor->by_names);
    heap_remove(&topics->idle_cursors, &cursor->idle);
    topics->cursor_bytes -= COST_CURSOR + group->name.size;
    reservation_review(topics, group->name, cursor->topic);
    free(cursor->subscribers.at);
    free(cursor);
    if (list_empty(&group->cursors)) {
        table_remove(&topics->groups, &group->by_name);
        free(group);
    }
}

void cursor_schedule(struct topics *topics, struct cursor *cursor)
{
    if (cursor->subscribers.count)
        heap_remove(&topics->idle_cursors, &cursor->idle);
    else
        heap_set(&topics->idle_cursors, &cursor->idle, cursor->used, cursor->object.number);
}

/* Only version 1 forgets groups to make room, and they lose their offsets unawares. */
bool cursors_make_room(struct topics *topics)
{
    if (!migration_v1(topics_version(topics)))
        return topics->cursor_bytes + topics->transactions->reserved_bytes <
               topics->limits.cursor_bytes;
    for (size_t budget = EVICTIONS_PER_RECORD; topics->cursor_bytes >= topics->limits.cursor_bytes;
         budget--) {
        struct heap_entry *idlest = heap_first(&topics->idle_cursors);
        if (!budget || !idlest || topics->now.steady - idlest->key < CURSOR_IDLE_LEAST)
            return false;
        cursor_free(topics, CONTAINER_OF(idlest, struct cursor, idle));
    }
    return true;
}

/* ---- Marks ---- */

struct group_offset cursor_offset(const struct cursor *cursor, uint32_t partition)
{
    return partition < cursor->offset_count ? cursor->offsets[partition]
                                            : (struct group_offset){.offset = OFFSET_NONE};
}

uint64_t cursor_next(const struct cursor *cursor, const struct partition *partition)
{
    const uint64_t offset = cursor_offset(cursor, partition->index).offset;
    return partition_skip_gap(partition, offset == OFFSET_NONE ? partition->start
                                                               : max_u64(offset, partition->start));
}

static void free_metadata(struct topics *topics, struct group_offset *committed)
{
    topics->cursor_bytes -= committed->metadata.size;
    free((void *)committed->metadata.data);
}

void cursor_reserve_offsets(struct topics *topics, struct cursor *cursor, uint32_t count)
{
    if (count <= cursor->offset_count)
        return;
    cursor->offsets = must_realloc(cursor->offsets, count, sizeof *cursor->offsets);
    topics->cursor_bytes += (uint64_t)(count - cursor->offset_count) * COST_OFFSET;
    topics->offset_count += count - cursor->offset_count;
    while (cursor->offset_count < count)
        cursor->offsets[cursor->offset_count++] = (struct group_offset){.offset = OFFSET_NONE};
    reservation_review(topics, cursor->group->name, cursor->topic);
}

void cursor_set_offset(struct topics *topics, struct cursor *cursor, uint32_t partition,
                       struct group_offset committed)
{
    CHECK(partition < cursor->topic->partition_count);
    object_touch(topics, &cursor->object);
    if (partition >= cursor->offset_count)
        cursor_reserve_offsets(topics, cursor, cursor->topic->partition_count);
    free_metadata(topics, &cursor->offsets[partition]);
    committed.metadata.data =
        committed.metadata.size ? (uint8_t *)bytes_duplicate(committed.metadata) : NULL;
    topics->cursor_bytes += committed.metadata.size;
    cursor->offsets[partition] = committed;
}

void cursor_clear_offsets(struct topics *topics, struct cursor *cursor)
{
    object_touch(topics, &cursor->object);
    for (uint32_t i = 0; i < cursor->offset_count; i++)
        free_metadata(topics, &cursor->offsets[i]);
    topics->cursor_bytes -= (uint64_t)cursor->offset_count * COST_OFFSET;
    topics->offset_count -= cursor->offset_count;
    free(cursor->offsets);
    cursor->offsets = NULL;
    cursor->offset_count = 0;
    reservation_review(topics, cursor->group->name, cursor->topic);
}

/* ---- Notes ---- */

static void note_free(struct topics *topics, struct group_note *note)
{
    object_remove(topics, &note->object);
    table_remove(&topics->notes, &note->by_group);
    topics->cursor_bytes -= COST_CURSOR + note->group.size + note->text.size;
    free(note);
}

void topics_set_note(struct topics *topics, struct bytes group, struct bytes text, uint64_t number)
{
    const uint64_t hash = hash_bytes(group, topics->options.hash_seed);
    struct table_entry *old = table_find(&topics->notes, hash);
    while (old && !bytes_equal(CONTAINER_OF(old, struct group_note, by_group)->group, group))
        old = table_find_next(old);
    if (old)
        note_free(topics, CONTAINER_OF(old, struct group_note, by_group));
    if (!text.size)
        return;

    struct group_note *note = must_calloc(1, sizeof *note + group.size + text.size);
    uint8_t *copy = (uint8_t *)(note + 1);
    bytes_copy(copy, group);
    bytes_copy(copy + group.size, text);
    note->group = bytes_of(copy, group.size);
    note->text = bytes_of(copy + group.size, text.size);
    object_add(topics, &note->object, TOPICS_GROUP_NOTE, number);
    table_insert(&topics->notes, &note->by_group, hash);
    topics->cursor_bytes += COST_CURSOR + group.size + text.size;
}

/* ---- Records ---- */

enum topics_outcome topics_note(struct topics *topics, struct topics_input input)
{
    const struct bytes group = input.record->key, text = input.record->body;
    const bool room = cursors_make_room(topics);
    topics_set_note(topics, group, (struct bytes){0}, 0);
    if (!room)
        return TOPICS_FULL;
    if (text.size && !topics_have_memory(topics, COST_CURSOR + group.size + text.size))
        return TOPICS_NO_MEMORY;
    topics_set_note(topics, group, text, 0);
    return TOPICS_OK;
}

/* `growth` gets whether they need more memory than the cursor, if any, has. */
static bool check_commits(const struct topics *topics, const struct topic *topic,
                          const struct cursor *cursor, struct bytes commits, bool *growth)
{
    struct reader items = reader_of(commits);
    const bool v1 = migration_v1(topics_version(topics));
    *growth = !cursor;
    for (struct topics_commit commit; topics_take_commit(&items, v1, &commit);) {
        if (commit.partition >= topic->partition_count ||
            commit.metadata.size > TOPIC_METADATA_BYTES_MAX)
            return false;
        *growth |=
            cursor && commit.metadata.size > cursor_offset(cursor, commit.partition).metadata.size;
        *growth |= cursor && !v1 && !commit.deletes && commit.partition >= cursor->offset_count;
    }
    return !items.failed;
}

enum topics_outcome topics_check_commit(struct topics *topics, const struct topics_record *record)
{
    struct topic *topic = topics_find(topics, record->topic);
    if (!topic)
        return TOPICS_NO_TOPIC;
    const bool room = cursors_make_room(topics);
    struct cursor *cursor = topics_find_cursor(topics, record->key, topic);
    bool growth;
    if (!check_commits(topics, topic, cursor, record->body, &growth))
        return TOPICS_INVALID;
    if (cursor && cursor->subscribers.count)
        return TOPICS_SUBSCRIBED;
    if (growth && !room)
        return TOPICS_FULL;
    if (growth &&
        !topics_have_memory(topics, topics_cost_of_cursor(topic, record->key) + record->body.size))
        return TOPICS_NO_MEMORY;
    return TOPICS_OK;
}

static struct group_offset offset_of(const struct topics_commit *commit)
{
    if (commit->deletes)
        return (struct group_offset){.offset = OFFSET_NONE};
    return (struct group_offset){
        .offset = commit->offset < 0 ? OFFSET_NONE : (uint64_t)commit->offset,
        .metadata = commit->metadata,
        .negative = commit->offset < 0 ? (int32_t)commit->offset : 0,
        .epoch_plus_one = (uint32_t)commit->leader_epoch + 1,
    };
}

static bool has_offsets(const struct cursor *cursor)
{
    for (uint32_t i = 0; i < cursor->offset_count; i++) {
        if (cursor->offsets[i].offset != OFFSET_NONE || cursor->offsets[i].negative)
            return true;
    }
    return false;
}

void cursor_commit(struct topics *topics, struct bytes group, struct topic *topic,
                   struct bytes commits, uint32_t width)
{
    struct cursor *cursor = topics_find_cursor(topics, group, topic);
    if (!cursor)
        cursor = cursor_add(topics, group, topic, 0);
    object_touch(topics, &cursor->object);
    struct reader items = reader_of(commits);
    bool deleted = false;
    for (struct topics_commit commit;
         topics_take_commit(&items, migration_v1(topics_version(topics)), &commit);) {
        deleted |= commit.deletes;
        if (commit.partition >= cursor->offset_count) {
            if (commit.deletes) /* A removal is always admitted, so it must take nothing. */
                continue;
            cursor_reserve_offsets(topics, cursor,
                                   (uint32_t)min_u64(width, topic->partition_count));
        }
        cursor_set_offset(topics, cursor, commit.partition, offset_of(&commit));
    }
    cursor->used = topics->now.steady;
    cursor_schedule(topics, cursor);
    if (deleted && !cursor->subscribers.count && !has_offsets(cursor))
        cursor_free(topics, cursor);
}

enum topics_outcome topics_commit(struct topics *topics, struct topics_input input)
{
    const struct topics_record *record = input.record;
    const enum topics_outcome outcome = topics_check_commit(topics, record);
    if (outcome != TOPICS_OK)
        return outcome;
    struct topic *topic = topics_find(topics, record->topic);
    cursor_commit(topics, record->key, topic, record->body, topic->partition_count);
    struct reader items = reader_of(record->body);
    for (struct topics_item item; topics_take_item(&items, &item);)
        partition_drop_pending_offsets(topics, topic->partitions[item.place.partition],
                                       record->key);
    return TOPICS_OK;
}

bool group_has_subscribers(const struct group *group)
{
    LIST_EACH(link, &group->cursors) {
        if (CONTAINER_OF(link, struct cursor, in_group)->subscribers.count)
            return true;
    }
    return false;
}

enum topics_outcome topics_forget(struct topics *topics, struct topics_input input)
{
    const struct group *group = topics_find_group(topics, input.record->key);
    if (!group)
        return TOPICS_NO_GROUP;
    if (group_has_subscribers(group))
        return TOPICS_SUBSCRIBED;
    for (bool last = false; !last;) { /* The group goes with its last cursor. */
        last = group->cursors.next == group->cursors.previous;
        cursor_free(topics, CONTAINER_OF(group->cursors.next, struct cursor, in_group));
    }
    return TOPICS_OK;
}

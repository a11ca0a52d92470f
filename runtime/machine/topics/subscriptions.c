/* Subscriptions, and which of a group's gets each partition. */
#include <stdlib.h>

#include "engine/base/tree.h"
#include "runtime/machine/topics/memory.h"
#include "runtime/machine/topics/transactions.h"

/* ---- Sorted arrays of objects ---- */

size_t object_array_rank(const struct object_array *array, uint64_t number)
{
    size_t low = 0;
    for (size_t high = array->count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (array->at[middle]->number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void object_array_add(struct object_array *array, struct topics_object *object)
{
    const size_t rank = object_array_rank(array, object->number);
    array->at = must_grow(array->at, &array->capacity, array->count + 1, sizeof *array->at);
    memmove(&array->at[rank + 1], &array->at[rank], (array->count++ - rank) * sizeof *array->at);
    array->at[rank] = object;
}

static void object_array_remove(struct object_array *array, const struct topics_object *object)
{
    const size_t rank = object_array_rank(array, object->number);
    CHECK(rank < array->count && array->at[rank] == object);
    memmove(&array->at[rank], &array->at[rank + 1], (--array->count - rank) * sizeof *array->at);
}

/* ---- Each application's, so that a purge can take them a few at a time ---- */

struct owned {
    struct object_array subscriptions;
    struct tree application;
};

static struct owned *find_owned(const struct topics *topics, struct bytes application)
{
    struct tree *node = tree_find(topics->applications, application);
    return node ? CONTAINER_OF(node, struct owned, application) : NULL;
}

static void own(struct topics *topics, struct subscription *subscription)
{
    struct owned *owned = find_owned(topics, subscription->application);
    if (!owned) {
        owned = tree_allocate(sizeof *owned, subscription->application, (struct bytes){0});
        tree_insert(&topics->applications, &owned->application);
    }
    object_array_add(&owned->subscriptions, &subscription->object);
}

static void disown(struct topics *topics, const struct subscription *subscription)
{
    struct owned *owned = find_owned(topics, subscription->application);
    object_array_remove(&owned->subscriptions, &subscription->object);
    if (owned->subscriptions.count)
        return;
    tree_remove(&topics->applications, subscription->application);
    free(owned->subscriptions.at);
    free(owned);
}

/* ---- Who gets a partition ---- */

static struct subscription *subscriber_at(const struct cursor *cursor, size_t rank)
{
    return CONTAINER_OF(cursor->subscribers.at[rank % cursor->subscribers.count],
                        struct subscription, object);
}

size_t subscription_rank(const struct subscription *subscription)
{
    return object_array_rank(&subscription->cursor->subscribers, subscription->object.number);
}

/* `hostless` is optional, and known to have none: a group's actors are mostly of one type. */
static bool has_host(const struct topics *topics, const struct subscription *subscription,
                     const struct subscription *hostless)
{
    if (migration_v1(topics_version(topics)))
        return true;
    if (hostless && bytes_equal(hostless->application, subscription->application) &&
        bytes_equal(hostless->terms.actor.type, subscription->terms.actor.type))
        return false;
    return topics->handler->has_host(topics->machine, subscription);
}

struct subscription *cursor_owner(const struct topics *topics, const struct cursor *cursor,
                                  uint32_t partition)
{
    const struct subscription *hostless = NULL;
    for (size_t skipped = 0; skipped < cursor->subscribers.count; skipped++) {
        struct subscription *subscription = subscriber_at(cursor, partition + skipped);
        if (has_host(topics, subscription, hostless))
            return subscription;
        hostless = subscription;
    }
    return NULL;
}

size_t subscription_share(const struct topics *topics, const struct subscription *subscription)
{
    if (!has_host(topics, subscription, NULL))
        return 0;
    const struct cursor *cursor = subscription->cursor;
    const size_t own = subscription_rank(subscription) + cursor->subscribers.count;
    const struct subscription *hostless = NULL;
    size_t share = 1;
    for (; !has_host(topics, subscriber_at(cursor, own - share), hostless); share++)
        hostless = subscriber_at(cursor, own - share);
    return share;
}

/* ---- Finding ---- */

static uint64_t hash_of(const struct topics *topics, struct bytes application,
                        const struct flow_target *actor)
{
    const uint64_t hash = hash_bytes(application, topics->options.hash_seed);
    return hash_bytes(actor->id, hash_bytes(actor->type, hash));
}

size_t topics_subscriptions_of(const struct topics *topics, struct bytes application,
                               const struct flow_target *actor,
                               struct subscription *found[TOPICS_ACTOR_SUBSCRIPTIONS_MAX])
{
    size_t count = 0;
    for (struct table_entry *entry =
             table_find(&topics->subscribers, hash_of(topics, application, actor));
         entry && count < TOPICS_ACTOR_SUBSCRIPTIONS_MAX; entry = table_find_next(entry)) {
        struct subscription *subscription = CONTAINER_OF(entry, struct subscription, by_actor);
        if (!bytes_equal(subscription->application, application) ||
            !bytes_equal(subscription->terms.actor.type, actor->type) ||
            !bytes_equal(subscription->terms.actor.id, actor->id))
            continue;
        size_t at = count++;
        for (; at > 0 && found[at - 1]->object.number > subscription->object.number; at--)
            found[at] = found[at - 1];
        found[at] = subscription;
    }
    return count;
}

struct subscription *topics_find_subscription(const struct topics *topics, uint64_t number)
{
    struct table_entry *entry = table_find(&topics->subscriptions, hash_number(number));
    return entry ? CONTAINER_OF(entry, struct subscription, by_number) : NULL;
}

/* ---- Coming and going ---- */

struct subscription *subscription_add(struct topics *topics, struct cursor *cursor,
                                      struct bytes application,
                                      const struct topic_subscription *terms, uint64_t number)
{
    /* Its texts follow it, in their encoded form. */
    struct buffer memory = {0};
    buffer_extend(&memory, sizeof(struct subscription));
    put_blob(&memory, application);
    topics_put_subscription(&memory, terms);
    struct subscription *subscription = must_realloc(memory.data, memory.size, 1);
    struct reader texts = reader_of(bytes_of(subscription + 1, memory.size - sizeof *subscription));
    *subscription = (struct subscription){.cursor = cursor, .application = take_blob(&texts)};
    CHECK(topics_take_subscription(&texts, &subscription->terms));
    subscription->text_bytes = (uint32_t)(memory.size - sizeof *subscription);
    topics->subscription_text_bytes += subscription->text_bytes;

    object_add(topics, &subscription->object, TOPICS_SUBSCRIPTION, number);
    table_insert(&topics->subscribers, &subscription->by_actor,
                 hash_of(topics, application, &terms->actor));
    table_insert(&topics->subscriptions, &subscription->by_number,
                 hash_number(subscription->object.number));
    if (!cursor->subscribers.count)
        object_array_add(&cursor->topic->subscribed, &cursor->object);
    object_array_add(&cursor->subscribers, &subscription->object);
    own(topics, subscription);
    cursor_schedule(topics, cursor);
    return subscription;
}

void subscription_free(struct topics *topics, struct subscription *subscription)
{
    struct cursor *cursor = subscription->cursor;
    object_remove(topics, &subscription->object);
    subscription_set_unfinished(topics, subscription, 0);
    table_remove(&topics->subscribers, &subscription->by_actor);
    table_remove(&topics->subscriptions, &subscription->by_number);
    list_remove(&subscription->feed_link);
    disown(topics, subscription);
    object_array_remove(&cursor->subscribers, &subscription->object);
    if (!cursor->subscribers.count)
        object_array_remove(&cursor->topic->subscribed, &cursor->object);
    topics->subscription_text_bytes -= subscription->text_bytes;
    free(subscription);
}

void cursor_want_feeds(struct topics *topics, const struct cursor *cursor)
{
    const uint64_t owners = min_u64(cursor->subscribers.count, cursor->topic->partition_count);
    for (size_t rank = 0; rank < owners;) {
        struct subscription *owner = cursor_owner(topics, cursor, (uint32_t)rank);
        if (!owner || subscription_rank(owner) < rank) /* Then it has had its turn, or none will. */
            return;
        topics_want_feed(topics, owner);
        rank = subscription_rank(owner) + 1;
    }
}

void topics_follow_hosts(struct topics *topics)
{
    LIST_EACH(link, &topics->topic_list) {
        const struct object_array *subscribed = &CONTAINER_OF(link, struct topic, link)->subscribed;
        for (size_t i = 0; i < subscribed->count; i++) {
            const struct cursor *cursor = CONTAINER_OF(subscribed->at[i], struct cursor, object);
            if (cursor_lag(cursor))
                cursor_want_feeds(topics, cursor);
        }
    }
}

/* A group of the topic has lost its last subscription, and so holds nothing back any more. */
static void release_holds(struct topics *topics, const struct topic *topic)
{
    for (uint32_t i = 0; topics->held.count && i < topic->partition_count; i++) {
        if (heap_linked(&topic->partitions[i]->hold))
            partition_review(topics, topic->partitions[i]);
    }
}

/* With `replaced`, another is about to take its place in the same group. */
static void cancel(struct topics *topics, struct subscription *subscription, bool replaced)
{
    struct cursor *cursor = subscription->cursor;
    struct topic *topic = cursor->topic;
    subscription_free(topics, subscription);
    object_touch(topics, &cursor->object);
    cursor->used = topics->now.steady;
    cursor_schedule(topics, cursor);
    cursor_want_feeds(topics, cursor);
    if (!cursor->subscribers.count && !replaced)
        release_holds(topics, topic);
    if (!cursor->subscribers.count && !topic->partition_count) {
        cursor_free(topics, cursor);
        topic_release(topics, topic);
    }
}

/* A partition that is added later has no committed offset, and so is read from its start. */
static void place_marks(struct topics *topics, struct cursor *cursor, bool oldest)
{
    for (uint32_t i = 0; i < cursor->topic->partition_count; i++) {
        const struct partition *partition = cursor->topic->partitions[i];
        const uint64_t offset = cursor_offset(cursor, i).offset;
        if (offset > partition_next_offset(topics, partition))
            cursor_set_offset(topics, cursor, i,
                              (struct group_offset){.offset = oldest
                                                                  ? partition->start
                                                                  : partition_stable(partition)});
    }
}

static struct cursor *get_cursor(struct topics *topics, const struct topic_subscription *terms)
{
    struct topic *topic = topics_find_name(topics, terms->topic);
    if (!topic)
        topic = topic_add(topics, terms->topic, 0);
    struct cursor *cursor = topics_find_cursor(topics, subscription_group(terms), topic);
    return cursor ? cursor : cursor_add(topics, subscription_group(terms), topic, 0);
}

/* `old`, unless it is null, is replaced and leaves its cursor to the new one. */
static uint64_t growth_of(const struct topics *topics, struct topics_input input,
                          const struct subscription *old)
{
    const struct topic_subscription *terms = &input.record->subscription;
    if (old) {
        const uint64_t size = terms->method.size + terms->content_type.size;
        return size - min_u64(size, old->terms.method.size + old->terms.content_type.size);
    }
    return COST_SUBSCRIPTION + input.source->body.size +
           topics_cost_of_cursor(topics_find(topics, terms->topic), subscription_group(terms));
}

enum topics_outcome topics_subscribe(struct topics *topics, struct topics_input input)
{
    const struct topic_subscription *terms = &input.record->subscription;
    const struct bytes application = application_of(topics, input.source);
    if (!application.size)
        return TOPICS_DENIED;
    struct subscription *siblings[TOPICS_ACTOR_SUBSCRIPTIONS_MAX];
    const size_t count = topics_subscriptions_of(topics, application, &terms->actor, siblings);
    struct subscription *old = NULL;
    for (size_t i = 0; i < count; i++)
        old = bytes_equal(siblings[i]->terms.id, terms->id) ? siblings[i] : old;

    const bool same_cursor = old && bytes_equal(old->terms.topic, terms->topic) &&
                             bytes_equal(old->cursor->group->name, subscription_group(terms));
    if (!old && (count == TOPICS_ACTOR_SUBSCRIPTIONS_MAX ||
                 topics->subscriptions.count >= topics->limits.subscriptions))
        return TOPICS_FULL;
    if (!same_cursor && !cursors_make_room(topics))
        return TOPICS_FULL;
    if (!topics_have_memory(topics, growth_of(topics, input, same_cursor ? old : NULL)))
        return TOPICS_NO_MEMORY;

    /* A replacement takes over the number, and with it the window. */
    const uint64_t number = old ? old->object.number : 0;
    const uint64_t unfinished = old ? old->unfinished : 0;
    topics->result.counts.added = 1;
    topics->result.counts.removed = old != NULL;
    if (old)
        cancel(topics, old, same_cursor);
    struct cursor *cursor = get_cursor(topics, terms);
    if (!cursor->subscribers.count && !same_cursor)
        place_marks(topics, cursor, terms->oldest);
    subscription_set_unfinished(
        topics, subscription_add(topics, cursor, application, terms, number), unfinished);
    cursor_want_feeds(topics, cursor);
    return TOPICS_OK;
}

enum topics_outcome topics_unsubscribe(struct topics *topics, struct topics_input input)
{
    const struct topic_subscription *terms = &input.record->subscription;
    const struct bytes application = application_of(topics, input.source);
    if (!application.size)
        return TOPICS_DENIED;
    struct subscription *found[TOPICS_ACTOR_SUBSCRIPTIONS_MAX];
    const size_t count = topics_subscriptions_of(topics, application, &terms->actor, found);
    for (size_t i = 0; i < count; i++) {
        if (input.record->flags & TOPICS_ALL || bytes_equal(found[i]->terms.id, terms->id)) {
            cancel(topics, found[i], false);
            topics->result.counts.removed++;
        }
    }
    return TOPICS_OK;
}

/* Newest first: that empties the sorted arrays from their ends. */
uint64_t topics_purge_application(struct topics *topics, struct bytes application, uint64_t most)
{
    uint64_t removed = 0;
    for (struct owned *owned; removed < most && (owned = find_owned(topics, application));
         removed++) {
        struct topics_object *newest = owned->subscriptions.at[owned->subscriptions.count - 1];
        cancel(topics, CONTAINER_OF(newest, struct subscription, object), false);
    }
    return removed;
}

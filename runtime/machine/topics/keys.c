/* The idempotency keys of published events. Each belongs to one application and one topic, and is
 * kept for its whole lifetime: at the limit a new one is refused, and none is forgotten early. */
#include <stdlib.h>

#include "runtime/machine/topics/internal.h"

#define KEY_LIFETIME TOPICS_DAY

/* What a key counts towards the limit, besides its text. Unlike sizeof, the same everywhere. */
enum { KEY_COST_BYTES = 192, EXPIRIES_PER_TICK = 4096 };

static uint64_t hash_of(const struct topics *topics, const struct topic *topic,
                        struct bytes application, struct bytes text)
{
    const uint64_t seed = topics->options.hash_seed ^ hash_number(topic->object.number);
    return hash_bytes(text, hash_bytes(application, seed));
}

struct event_key *event_key_find(const struct topics *topics, const struct topic *topic,
                                 struct bytes application, struct bytes text)
{
    for (struct table_entry *entry =
             table_find(&topics->keys, hash_of(topics, topic, application, text));
         entry; entry = table_find_next(entry)) {
        struct event_key *key = CONTAINER_OF(entry, struct event_key, by_text);
        if (key->topic == topic && bytes_equal(key->text, text) &&
            bytes_equal(key->application, application))
            return key;
    }
    return NULL;
}

static uint64_t cost_of(const struct event_key *key)
{
    return KEY_COST_BYTES + key->application.size + key->text.size;
}

struct event_key *event_key_add(struct topics *topics, struct topic *topic,
                                struct bytes application, struct bytes text, uint64_t number)
{
    struct event_key *key = must_calloc(1, sizeof *key + application.size + text.size);
    uint8_t *copy = (uint8_t *)(key + 1);
    bytes_copy(copy, application);
    bytes_copy(copy + application.size, text);
    key->topic = topic;
    key->application = bytes_of(copy, application.size);
    key->text = bytes_of(copy + application.size, text.size);
    object_add(topics, &key->object, TOPICS_EVENT_KEY, number);
    list_append(&topic->keys, &key->link);
    table_insert(&topics->keys, &key->by_text, hash_of(topics, topic, application, text));
    topics->key_bytes += cost_of(key);
    return key;
}

void event_key_free(struct topics *topics, struct event_key *key)
{
    object_remove(topics, &key->object);
    list_remove(&key->link);
    table_remove(&topics->keys, &key->by_text);
    heap_remove(&topics->expiring_keys, &key->expiry);
    topics->key_bytes -= cost_of(key);
    free(key);
}

void event_keys_expire(struct topics *topics)
{
    for (size_t budget = EXPIRIES_PER_TICK; budget > 0; budget--) {
        struct heap_entry *first = heap_first(&topics->expiring_keys);
        if (!first || first->key > topics->now.steady)
            return;
        event_key_free(topics, CONTAINER_OF(first, struct event_key, expiry));
    }
}

enum topics_outcome event_key_admit(struct topics *topics, const struct record *source,
                                    const struct topics_entry *entry, struct topic_place *place)
{
    struct topic *topic = entry->partition->topic;
    const struct bytes application = application_of(topics, source);
    const struct bytes text = entry->record.idempotency_key;
    struct event_key *key = event_key_find(topics, topic, application, text);
    if (key) {
        *place = key->place;
        topics->stats.repeats++;
        return TOPICS_OK;
    }
    if (topics->key_bytes >= topics->limits.key_bytes)
        return TOPICS_FULL;
    key = event_key_add(topics, topic, application, text, 0);
    key->place = *place;
    /* In whole seconds, so that many keys expire with one tick. */
    heap_set(&topics->expiring_keys, &key->expiry,
             round_up(topics->now.steady + KEY_LIFETIME, SECOND), key->object.number);
    return TOPICS_OK;
}

/* Groups and their consumers in memory, and their notes in the log. A note is:
 *
 *   varint generation, blob protocol type, blob protocol, and then for each consumer a blob of
 *   id, instance, client, host, session timeout, rebalance timeout, assignment,
 *   varint count, {name, metadata}... */
#include "runtime/node/kafka/coordinator.h"

#include <stdlib.h>

static uint64_t hash_of(const struct coordinator *coordinator, struct bytes name)
{
    return hash_bytes(name, coordinator->server->topics->options.hash_seed);
}

/* ---- Consumers ---- */

struct consumer *group_find_member(const struct consumer_group *group, struct bytes id)
{
    const struct coordinator *coordinator = group->coordinator;
    for (struct table_entry *entry =
             table_find(&coordinator->consumer_table, hash_of(coordinator, id));
         entry; entry = table_find_next(entry)) {
        struct consumer *consumer = CONTAINER_OF(entry, struct consumer, by_id);
        if (consumer->group == group && bytes_equal(consumer->id, id))
            return consumer;
    }
    return NULL;
}

struct consumer *group_find_instance(const struct consumer_group *group, struct bytes instance)
{
    if (!instance.size)
        return NULL;
    LIST_EACH(link, &group->consumers) {
        if (bytes_equal(consumer_of(link)->instance, instance))
            return consumer_of(link);
    }
    return NULL;
}

void consumer_update(struct consumer *consumer, const struct consumer *terms)
{
    struct arena old = consumer->memory, *memory = &consumer->memory;
    *memory = (struct arena){0};
    consumer->id = arena_copy(memory, terms->id);
    consumer->instance =
        terms->instance.size ? arena_copy(memory, terms->instance) : (struct bytes){0};
    consumer->client = arena_copy(memory, terms->client);
    consumer->host = arena_copy(memory, terms->host);
    consumer->session_timeout = terms->session_timeout;
    consumer->rebalance_timeout = terms->rebalance_timeout;
    consumer->protocols.count = terms->protocols.count;
    consumer->protocols.at =
        arena_alloc(memory, terms->protocols.count, sizeof *terms->protocols.at);
    for (size_t i = 0; i < terms->protocols.count; i++) {
        consumer->protocols.at[i].name = arena_copy(memory, terms->protocols.at[i].name);
        consumer->protocols.at[i].metadata = arena_copy(memory, terms->protocols.at[i].metadata);
    }
    struct coordinator *coordinator = consumer->group->coordinator;
    coordinator->bytes += memory->bytes - old.bytes;
    if (list_linked(&consumer->link)) /* A static member's successor brings another id. */
        table_remove(&coordinator->consumer_table, &consumer->by_id);
    table_insert(&coordinator->consumer_table, &consumer->by_id,
                 hash_of(coordinator, consumer->id));
    arena_free(&old);
}

void consumer_assign(struct consumer *consumer, struct bytes assignment)
{
    consumer->group->coordinator->bytes += assignment.size - consumer->assignment.size;
    buffer_free(&consumer->assignment);
    if (assignment.size)
        put_bytes(&consumer->assignment, assignment);
}

struct consumer *consumer_add(struct consumer_group *group, const struct consumer *terms)
{
    struct consumer *consumer = NEW(struct consumer);
    consumer->group = group;
    consumer->session.fire = consumer_on_silence;
    consumer_update(consumer, terms);
    list_append(&group->consumers, &consumer->link);
    group->consumer_count++;
    return consumer;
}

void consumer_free(struct consumer *consumer, enum kafka_error error)
{
    struct coordinator *coordinator = consumer->group->coordinator;
    consumer_refuse(consumer, error);
    consumer_assign(consumer, (struct bytes){0});
    timer_stop(coordinator->server->loop, &consumer->session);
    table_remove(&coordinator->consumer_table, &consumer->by_id);
    list_remove(&consumer->link);
    consumer->group->consumer_count--;
    coordinator->bytes -= consumer->memory.bytes;
    arena_free(&consumer->memory);
    free(consumer);
}

void consumer_touch(struct consumer *consumer)
{
    struct loop *loop = consumer->group->coordinator->server->loop;
    if (consumer->waiting)
        timer_stop(loop, &consumer->session);
    else
        timer_start(loop, &consumer->session, loop_now(loop) + consumer->session_timeout);
}

/* ---- Groups ---- */

struct consumer_group *coordinator_recall(const struct coordinator *coordinator, struct bytes name)
{
    for (struct table_entry *entry =
             table_find(&coordinator->group_table, hash_of(coordinator, name));
         entry; entry = table_find_next(entry)) {
        struct consumer_group *group = CONTAINER_OF(entry, struct consumer_group, by_name);
        if (bytes_equal(group->name, name))
            return group;
    }
    return NULL;
}

struct consumer_group *coordinator_find(const struct coordinator *coordinator, struct bytes name)
{
    struct consumer_group *group = coordinator_recall(coordinator, name);
    return group && group->state != GROUP_EMPTY ? group : NULL;
}

struct consumer_group *group_open(struct coordinator *coordinator, struct bytes name,
                                  struct bytes protocol_type)
{
    struct consumer_group *group = must_calloc(1, sizeof *group + name.size + protocol_type.size);
    uint8_t *texts = (uint8_t *)(group + 1);
    bytes_copy(texts, name);
    bytes_copy(texts + name.size, protocol_type);
    group->coordinator = coordinator;
    group->name = bytes_of(texts, name.size);
    group->protocol_type = bytes_of(texts + name.size, protocol_type.size);
    group->state = GROUP_STABLE;
    group->deadline.fire = group_on_deadline;
    list_init(&group->consumers);
    list_append(&coordinator->groups, &group->link);
    table_insert(&coordinator->group_table, &group->by_name, hash_of(coordinator, name));
    coordinator->bytes += name.size + protocol_type.size;
    return group;
}

void group_free(struct consumer_group *group)
{
    struct coordinator *coordinator = group->coordinator;
    LIST_EACH(link, &group->consumers)
        consumer_free(consumer_of(link), KAFKA_NOT_COORDINATOR);
    timer_stop(coordinator->server->loop, &group->deadline);
    table_remove(&coordinator->group_table, &group->by_name);
    list_remove(&group->link);
    coordinator->bytes -= group->name.size + group->protocol_type.size;
    buffer_free(&group->protocol);
    free(group);
}

bool coordinator_allows(const struct call *call, struct bytes group)
{
    const struct principal *principal = &call->client->principal;
    if (guard_owns_group(call->server->guard, principal, group))
        return true;
    if (!call_may(call, RIGHT_GROUP, group))
        return false;
    const struct consumer_group *live = coordinator_find(call->server->coordinator, group);
    if (live && live->creator[0] && strcmp(live->creator, principal->name) == 0)
        return true;
    bool taken = live && live->creator[0];
    const struct group *stored = topics_find_group(call->server->topics, group);
    if (!stored)
        return !taken;
    LIST_EACH(link, &stored->cursors) {
        const struct cursor *cursor = CONTAINER_OF(link, struct cursor, in_group);
        if (cursor->subscribers.count) /* No consumer can touch it, so it shuts none out. */
            continue;
        if (call_may(call, RIGHT_TOPIC, cursor->topic->name))
            return true;
        taken = true;
    }
    return !taken;
}

enum kafka_error coordinator_admit(const struct call *call, struct bytes group)
{
    if (!group.size || group.size > TOPIC_GROUP_BYTES_MAX)
        return KAFKA_INVALID_GROUP_ID;
    if (!coordinator_allows(call, group))
        return KAFKA_GROUP_AUTHORIZATION_FAILED;
    return call_leads(call) ? KAFKA_OK : KAFKA_NOT_COORDINATOR;
}

enum kafka_error coordinator_identify(const struct call *call, struct credential credential,
                                      struct consumer **consumer)
{
    const enum kafka_error error = coordinator_admit(call, credential.group);
    if (error != KAFKA_OK)
        return error;
    const struct consumer_group *group =
        coordinator_find(call->server->coordinator, credential.group);
    *consumer = group ? group_find_member(group, credential.member) : NULL;
    if (!*consumer ||
        (credential.instance.size && !bytes_equal(credential.instance, (*consumer)->instance))) {
        /* A note may be older than the asker's id, and clients do not survive being fenced. */
        const struct consumer *holder =
            group ? group_find_instance(group, credential.instance) : NULL;
        return holder && !holder->unheard ? KAFKA_FENCED_INSTANCE_ID : KAFKA_UNKNOWN_MEMBER_ID;
    }
    (*consumer)->unheard = false;
    if (credential.generation != group->generation)
        return KAFKA_ILLEGAL_GENERATION;
    consumer_touch(*consumer);
    return KAFKA_OK;
}

/* ---- Notes ---- */

static void put_consumer(struct buffer *out, const struct consumer *consumer)
{
    put_blob(out, consumer->id);
    put_blob(out, consumer->instance);
    put_blob(out, consumer->client);
    put_blob(out, consumer->host);
    put_varint(out, consumer->session_timeout);
    put_varint(out, consumer->rebalance_timeout);
    put_blob(out, buffer_bytes(&consumer->assignment));
    put_varint(out, consumer->protocols.count);
    for (size_t i = 0; i < consumer->protocols.count; i++) {
        put_blob(out, consumer->protocols.at[i].name);
        put_blob(out, consumer->protocols.at[i].metadata);
    }
}

/* Nobody waits for it. If it is lost, the next coordinator finds generations that it does not know,
 * and the group rebalances. */
void group_note(const struct consumer_group *group)
{
    struct buffer note = {0}, one = {0};
    if (group->consumer_count) {
        put_varint(&note, (uint32_t)group->generation);
        put_blob(&note, group->protocol_type);
        put_blob(&note, buffer_bytes(&group->protocol));
    }
    LIST_EACH(link, &group->consumers) {
        one.size = 0;
        put_consumer(&one, consumer_of(link));
        put_blob(&note, buffer_bytes(&one));
    }
    const struct topics_record record = {
        .type = TOPICS_NOTE, .key = group->name, .body = buffer_bytes(&note)};
    broker_propose(group->coordinator->server->broker, &record, NULL);
    buffer_free(&note);
    buffer_free(&one);
}

static void restore_consumer(struct consumer_group *group, struct bytes encoded)
{
    struct reader in = reader_of(encoded);
    struct kafka_protocol protocols[CONSUMER_PROTOCOLS_MAX];
    struct consumer terms = {.protocols.at = protocols};
    terms.id = take_blob(&in);
    terms.instance = take_blob(&in);
    terms.client = take_blob(&in);
    terms.host = take_blob(&in);
    terms.session_timeout = flow_take_at_most(&in, INT32_MAX * MILLISECOND);
    terms.rebalance_timeout = flow_take_at_most(&in, INT32_MAX * MILLISECOND);
    const struct bytes assignment = take_blob(&in);
    terms.protocols.count = flow_take_at_most(&in, COUNT_OF(protocols));
    for (size_t i = 0; i < terms.protocols.count; i++) {
        protocols[i].name = take_blob(&in);
        protocols[i].metadata = take_blob(&in);
    }
    if (in.failed || !terms.protocols.count)
        return;
    struct consumer *consumer = consumer_add(group, &terms);
    consumer->knows_id = consumer->unheard = true;
    consumer_assign(consumer, assignment);
    consumer_touch(consumer);
}

void coordinator_restore(struct coordinator *coordinator)
{
    const struct table *notes = &coordinator->server->topics->notes;
    for (struct table_entry *entry = NULL; (entry = table_next(notes, entry));) {
        const struct group_note *note = CONTAINER_OF(entry, struct group_note, by_group);
        struct reader in = reader_of(note->text);
        const int32_t generation = (int32_t)flow_take_at_most(&in, INT32_MAX);
        struct consumer_group *group = group_open(coordinator, note->group, take_blob(&in));
        group->generation = generation;
        put_bytes(&group->protocol, take_blob(&in));
        while (in.rest.size)
            restore_consumer(group, take_blob(&in));
        if (!group->consumer_count)
            group_free(group);
    }
}

void coordinator_dissolve(struct coordinator *coordinator)
{
    LIST_EACH(link, &coordinator->groups)
        group_free(CONTAINER_OF(link, struct consumer_group, link));
}

struct coordinator *coordinator_open(struct kafka_server *server)
{
    struct coordinator *coordinator = NEW(struct coordinator);
    coordinator->server = server;
    list_init(&coordinator->groups);
    return coordinator;
}

void coordinator_close(struct coordinator *coordinator)
{
    CHECK(list_empty(&coordinator->groups) && coordinator->bytes == 0);
    table_free(&coordinator->group_table);
    table_free(&coordinator->consumer_table);
    free(coordinator);
}

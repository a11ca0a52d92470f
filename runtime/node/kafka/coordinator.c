/* Groups and their consumers in memory, and their notes in the log. A note is:
 *
 *   varint generation, blob protocol type, blob protocol, and then for each consumer a blob of
 *   id, instance, client, host, session timeout, rebalance timeout, assignment,
 *   varint count, {name, metadata}... */
#include "runtime/node/kafka/coordinator.h"

#include <stdlib.h>

#include "runtime/node/kafka/intake.h"

enum { COORDINATOR_BYTES_MAX = 256 << 20, BUDGET_PART = 8 };

static uint64_t hash_of(const struct coordinator *coordinator, struct bytes name)
{
    return hash_bytes(name, coordinator->server->topics->options.hash_seed);
}

/* ---- Memory ---- */

/* A cluster of version 1 has no budget, but the limit on buffers follows this node's own. */
size_t coordinator_limit(const struct coordinator *coordinator)
{
    const struct kafka_server *server = coordinator->server;
    const uint64_t budget = server->topics->machine->memory.limit;
    return min_u64(COORDINATOR_BYTES_MAX,
                   budget ? budget / BUDGET_PART : service_quota(server->broker->service)->limit);
}

size_t consumer_cost(const struct consumer *terms)
{
    size_t bytes = sizeof *terms + terms->id.size + terms->instance.size + terms->client.size +
                   terms->host.size;
    for (size_t i = 0; i < terms->protocols.count; i++) {
        const struct kafka_protocol *protocol = &terms->protocols.at[i];
        bytes += sizeof *protocol + protocol->name.size + protocol->metadata.size;
    }
    return bytes;
}

size_t group_cost(struct bytes name, struct bytes protocol_type)
{
    return sizeof(struct consumer_group) + name.size + protocol_type.size;
}

static void recount(struct consumer_group *group, size_t before, size_t after)
{
    group->bytes += after - before;
    group->coordinator->bytes += after - before;
}

static struct bytes keep(uint8_t **next, struct bytes bytes)
{
    if (!bytes.data)
        return bytes;
    bytes_copy(*next, bytes);
    *next += bytes.size;
    return bytes_of(*next - bytes.size, bytes.size);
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
    void *old = consumer->memory;
    const size_t cost = consumer_cost(terms);
    recount(consumer->group, old ? consumer_cost(consumer) : 0, cost);
    struct kafka_protocol *protocols = consumer->memory = must_alloc(cost - sizeof *consumer);
    uint8_t *next = (uint8_t *)(protocols + terms->protocols.count);
    consumer->id = keep(&next, terms->id);
    consumer->instance = terms->instance.size ? keep(&next, terms->instance) : (struct bytes){0};
    consumer->client = keep(&next, terms->client);
    consumer->host = keep(&next, terms->host);
    consumer->session_timeout = terms->session_timeout;
    consumer->rebalance_timeout = terms->rebalance_timeout;
    for (size_t i = 0; i < terms->protocols.count; i++) {
        protocols[i].name = keep(&next, terms->protocols.at[i].name);
        protocols[i].metadata = keep(&next, terms->protocols.at[i].metadata);
    }
    consumer->protocols.at = protocols;
    consumer->protocols.count = terms->protocols.count;
    struct coordinator *coordinator = consumer->group->coordinator;
    if (list_linked(&consumer->link)) /* A static member's successor brings another id. */
        table_remove(&coordinator->consumer_table, &consumer->by_id);
    table_insert(&coordinator->consumer_table, &consumer->by_id,
                 hash_of(coordinator, consumer->id));
    free(old);
}

void consumer_assign(struct consumer *consumer, struct bytes assignment)
{
    recount(consumer->group, consumer->assignment_room, assignment.size);
    consumer->assignment_room = assignment.size;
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
    recount(consumer->group, consumer_cost(consumer), 0);
    free(consumer->memory);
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
    recount(group, 0, group_cost(name, protocol_type));
    return group;
}

void group_set_protocol(struct consumer_group *group, struct bytes protocol)
{
    recount(group, group->protocol.size, protocol.size);
    buffer_free(&group->protocol);
    put_bytes(&group->protocol, protocol);
}

void group_free(struct consumer_group *group)
{
    struct coordinator *coordinator = group->coordinator;
    LIST_EACH(link, &group->consumers)
        consumer_free(consumer_of(link), KAFKA_NOT_COORDINATOR);
    timer_stop(coordinator->server->loop, &group->deadline);
    table_remove(&coordinator->group_table, &group->by_name);
    list_remove(&group->link);
    coordinator->bytes -= group->bytes;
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
void group_note(const struct consumer_group *group, struct client *sender)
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
    struct service_proposal proposal = {0};
    if (intake_propose(group->coordinator->server, sender, &record, &proposal) == 0)
        service_proposal_cancel(&proposal);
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

/* The budget may have been larger when the group was noted. Its members have to join afresh. */
static void give_up(struct consumer_group *group)
{
    LIST_EACH(link, &group->consumers)
        consumer_free(consumer_of(link), KAFKA_UNKNOWN_MEMBER_ID);
    group_note(group, NULL);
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
        group_set_protocol(group, take_blob(&in));
        while (in.rest.size)
            restore_consumer(group, take_blob(&in));
        if (coordinator->bytes > coordinator_limit(coordinator))
            give_up(group);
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

/* The topics' entry points, and the life of a topic. */
#include <stdlib.h>

#include "runtime/machine/topics/transactions_internal.h"

/* These hold while the cluster is at version 1, so those that release 1 has cannot change here. */
const struct topics_limits topics_default_limits = {
    .topics = 16 * KIB,
    .partitions = 128 * KIB,
    .subscriptions = 256 * KIB,
    .cursor_bytes = 256 * MIB,
    .producers = 128 * KIB,
    .spans = 64 * KIB,
    .span_bytes = 512 * KIB,
    .key_bytes = GIB,
    .block = 512,
    .tells = 16 * KIB,
};

uint64_t *topics_find_limit(struct topics *topics, unsigned number)
{
    struct topics_limits *limits = &topics->limits;
    /* The numbers are stored: add at the end. */
    uint64_t *const numbered[] = {
        &limits->topics,    &limits->partitions, &limits->subscriptions, &limits->cursor_bytes,
        &limits->producers, &limits->spans,      &limits->span_bytes,    &limits->key_bytes,
        &limits->block,     &limits->tells,
    };
    _Static_assert(COUNT_OF(numbered) == sizeof *limits / sizeof(uint64_t),
                   "each limit needs a number here");
    const size_t index = number - TOPICS_LIMIT_FIRST;
    return index < COUNT_OF(numbered) ? numbered[index] : NULL;
}

/* ---- Topics by name ---- */

struct topic *topics_find_name(const struct topics *topics, struct bytes name)
{
    const uint64_t hash = hash_bytes(name, topics->options.hash_seed);
    for (struct table_entry *entry = table_find(&topics->topic_table, hash); entry;
         entry = table_find_next(entry)) {
        struct topic *topic = CONTAINER_OF(entry, struct topic, by_name);
        if (bytes_equal(topic->name, name))
            return topic;
    }
    return NULL;
}

struct topic *topics_find(const struct topics *topics, struct bytes name)
{
    struct topic *topic = topics_find_name(topics, name);
    return topic && topic->partition_count ? topic : NULL;
}

struct topic *topics_find_incarnation(const struct topics *topics, uint64_t incarnation)
{
    struct table_entry *entry = table_find(&topics->incarnations, hash_number(incarnation));
    return entry ? CONTAINER_OF(entry, struct topic, by_incarnation) : NULL;
}

struct partition *topics_find_partition(const struct topics *topics, struct bytes name,
                                        uint32_t index)
{
    const struct topic *topic = topics_find(topics, name);
    return topic && index < topic->partition_count ? topic->partitions[index] : NULL;
}

struct topic *topic_add(struct topics *topics, struct bytes name, uint64_t number)
{
    struct topic *topic = must_calloc(1, sizeof *topic + name.size);
    bytes_copy(topic + 1, name);
    topic->name = bytes_of(topic + 1, name.size);
    list_init(&topic->cursors);
    object_add(topics, &topic->object, TOPICS_TOPIC, number);
    list_append(&topics->topic_list, &topic->link);
    table_insert(&topics->topic_table, &topic->by_name,
                 hash_bytes(name, topics->options.hash_seed));
    return topic;
}

void topic_set_partition_count(struct topics *topics, struct topic *topic, uint32_t count)
{
    CHECK(count > topic->partition_count);
    topic->partitions = must_realloc(topic->partitions, count, sizeof *topic->partitions);
    for (uint32_t i = topic->partition_count; i < count; i++)
        topic->partitions[i] = NULL;
    if (topic->partition_count == 0)
        table_insert(&topics->incarnations, &topic->by_incarnation,
                     hash_number(topic->incarnation));
    topics->partition_count += count - topic->partition_count;
    topic->partition_count = count;
}

static void free_partitions(struct topics *topics, struct topic *topic)
{
    for (uint32_t i = 0; i < topic->partition_count; i++) {
        if (topic->partitions[i]) /* Null only after a failed load. */
            partition_free(topics, topic->partitions[i]);
    }
    free(topic->partitions);
    if (topic->partition_count)
        table_remove(&topics->incarnations, &topic->by_incarnation);
    topics->partition_count -= topic->partition_count;
    topic->partitions = NULL;
    topic->partition_count = 0;
}

void topic_release(struct topics *topics, struct topic *topic)
{
    if (topic->partition_count || !list_empty(&topic->cursors))
        return;
    object_remove(topics, &topic->object);
    list_remove(&topic->link);
    list_remove(&topic->grown_link);
    table_remove(&topics->topic_table, &topic->by_name);
    free(topic->subscribed.at);
    free(topic);
}

/* ---- Records about a topic as a whole ---- */

/* The topic may be null. */
static uint64_t cost_of_partitions(const struct topic *topic, uint32_t more)
{
    const uint64_t subscribed = topic ? topic->subscribed.count : 0;
    return (uint64_t)more * COST_PARTITION + subscribed * topics_cost_of_offsets(more);
}

static void add_partitions(struct topics *topics, struct topic *topic, struct topics_input input)
{
    const uint32_t first = topic->partition_count;
    object_touch(topics, &topic->object);
    topic_set_partition_count(topics, topic, input.record->partitions);
    for (uint32_t i = first; i < topic->partition_count; i++)
        partition_add(topics, topic, i, 0)->created = input.source->position;
    if (migration_v1(topics_version(topics)))
        return;
    /* A tell cannot be refused, so its offset must be counted by then. */
    LIST_EACH(link, &topic->cursors) {
        struct cursor *cursor = CONTAINER_OF(link, struct cursor, in_topic);
        if (!cursor->subscribers.count)
            continue;
        object_touch(topics, &cursor->object);
        cursor_reserve_offsets(topics, cursor, topic->partition_count);
    }
}

static enum topics_outcome create(struct topics *topics, struct topics_input input)
{
    struct topic *topic = topics_find_name(topics, input.record->topic);
    if (topic && topic->partition_count)
        return TOPICS_OK;
    if (topics->incarnations.count >= topics->limits.topics ||
        topics->partition_count + input.record->partitions > topics->limits.partitions)
        return TOPICS_FULL;
    if (!topics_have_memory(topics,
                            COST_TOPIC + cost_of_partitions(topic, input.record->partitions)))
        return TOPICS_NO_MEMORY;
    if (!topic)
        topic = topic_add(topics, input.record->topic, 0);
    object_touch(topics, &topic->object);
    topic->incarnation = input.source->position;
    topic->settings = input.record->settings;
    topic->deletion_horizon = topics->deletion_horizon;
    add_partitions(topics, topic, input);
    topics->result.counts.added = 1;
    return TOPICS_OK;
}

static enum topics_outcome delete_topic(struct topics *topics, struct topics_input input)
{
    struct topic *topic = topics_find(topics, input.record->topic);
    if (!topic)
        return TOPICS_OK;
    object_touch(topics, &topic->object);
    topics_add_tombstone(topics, topic, input.source->position);
    LIST_EACH(link, &topic->cursors) {
        struct cursor *cursor = CONTAINER_OF(link, struct cursor, in_topic);
        if (cursor->subscribers.count)
            cursor_clear_offsets(topics, cursor);
        else
            cursor_free(topics, cursor);
    }
    free_partitions(topics, topic);
    keys_forget_scope(topics->keys, topic->incarnation);
    topic->incarnation = 0;
    topics->deletion_horizon = topics_producer_stamp(topics);
    topic_release(topics, topic);
    topics->result.counts.removed = 1;
    return TOPICS_OK;
}

static enum topics_outcome grow(struct topics *topics, struct topics_input input)
{
    struct topic *topic = topics_find(topics, input.record->topic);
    if (!topic)
        return TOPICS_NO_TOPIC;
    if (input.record->partitions <= topic->partition_count)
        return TOPICS_OUT_OF_RANGE;
    const uint32_t more = input.record->partitions - topic->partition_count;
    if (topics->partition_count + more > topics->limits.partitions)
        return TOPICS_FULL;
    if (!topics_have_memory(topics, cost_of_partitions(topic, more)))
        return TOPICS_NO_MEMORY;
    add_partitions(topics, topic, input);
    return TOPICS_OK;
}

static enum topics_outcome configure(struct topics *topics, struct topics_input input)
{
    struct topic *topic = topics_find(topics, input.record->topic);
    if (!topic)
        return TOPICS_NO_TOPIC;
    object_touch(topics, &topic->object);
    topic_settings_change(&topic->settings, input.record->reset, &input.record->settings);
    for (uint32_t i = 0; i < topic->partition_count; i++)
        partition_review(topics, topic->partitions[i]);
    return TOPICS_OK;
}

/* ---- Where Kafka's clients find the nodes ---- */

static size_t address_index(const struct topics *topics, uint32_t node)
{
    size_t i = 0;
    while (i < topics->address_count && topics->addresses[i].node != node)
        i++;
    return i;
}

const char *topics_find_address(const struct topics *topics, uint32_t node)
{
    const size_t i = address_index(topics, node);
    return i < topics->address_count ? topics->addresses[i].text : NULL;
}

void topics_set_address(struct topics *topics, uint32_t node, struct bytes address)
{
    struct node_address *addresses = topics->addresses;
    /* A full table loses its oldest. If that node is still there, it announces itself again. */
    const size_t old = address_index(topics, node) % TOPICS_ADDRESSES_MAX;
    if (old < topics->address_count)
        memmove(&addresses[old], &addresses[old + 1],
                (--topics->address_count - old) * sizeof *addresses);
    if (!address.size)
        return;
    CHECK(address.size < ADDRESS_TEXT_MAX);
    addresses[topics->address_count] = (struct node_address){.node = node};
    bytes_copy(addresses[topics->address_count++].text, address);
}

static enum topics_outcome announce(struct topics *topics, struct topics_input input)
{
    topics_set_address(topics, (uint32_t)input.record->number, input.record->key);
    return TOPICS_OK;
}

/* ---- The machine ---- */

static topics_step *const steps[] = {
    [TOPICS_CREATE] = create,
    [TOPICS_DELETE] = delete_topic,
    [TOPICS_GROW] = grow,
    [TOPICS_CONFIGURE] = configure,
    [TOPICS_PUBLISH] = topics_append,
    [TOPICS_SUBSCRIBE] = topics_subscribe,
    [TOPICS_UNSUBSCRIBE] = topics_unsubscribe,
    [TOPICS_APPEND] = topics_append,
    [TOPICS_TRUNCATE] = topics_truncate,
    [TOPICS_FEED] = topics_feed,
    [TOPICS_COMMIT] = topics_commit,
    [TOPICS_FORGET] = topics_forget,
    [TOPICS_ANNOUNCE] = announce,
    [TOPICS_NOTE] = topics_note,
    [TOPICS_SHED] = topics_shed,
    [TOPICS_PACK] = topics_pack,
    [TOPICS_REGISTER] = topics_register,
    [TOPICS_ENLIST] = topics_enlist,
    [TOPICS_STAGE] = topics_stage,
    [TOPICS_DECIDE] = topics_decide,
};

static enum topics_outcome handle(struct topics *topics, const struct record *source)
{
    struct topics_record record;
    if (!topics_take_record(source->body, &record))
        return TOPICS_INVALID;
    if (record.type >= TOPICS_SHED && migration_v1(topics_version(topics)))
        return TOPICS_INVALID;
    if (migration_v1(topics_version(topics))) {
        if (source->body.data[0] == TOPICS_CREATE_2)
            return TOPICS_INVALID;
        record.settings.given &= TOPIC_SETTINGS_OF_VERSION_1;
    }
    if (record.type >= TOPICS_APPEND && source->kind != RECORD_LEADER_DATA)
        return TOPICS_DENIED;
    return steps[record.type](topics, (struct topics_input){source, &record});
}

enum flow_outcome topics_flow_outcome(enum topics_outcome outcome)
{
    switch (outcome) {
    case TOPICS_OK:
        return FLOW_OK;
    case TOPICS_DENIED:
        return FLOW_DENIED;
    case TOPICS_NO_TOPIC:
        return FLOW_NO_TOPIC;
    case TOPICS_FULL:
        return FLOW_TOPICS_FULL;
    case TOPICS_NO_MEMORY:
        return FLOW_NO_MEMORY;
    case TOPICS_NO_KEY:
        return FLOW_NO_KEY;
    default:
        return FLOW_INVALID;
    }
}

struct topics_counts topics_answer_fields(const struct topics_result *result)
{
    if (result->kind == TOPICS_PLACE)
        return (struct topics_counts){result->place.offset, result->place.partition};
    if (result->kind == TOPICS_GRANT)
        return (struct topics_counts){(uint64_t)result->producer.id,
                                      (uint64_t)result->producer.epoch};
    return result->kind == TOPICS_START ? (struct topics_counts){.added = result->start}
                                        : result->counts;
}

static void answer(struct topics *topics, const struct record *source, struct topics_counts fields)
{
    enum flow_outcome outcome = topics_flow_outcome(topics->result.outcome);
    if (outcome == FLOW_NO_MEMORY) { /* Release 1 lacks it, and later ones find it in `added`. */
        fields = (struct topics_counts){.added = outcome};
        outcome = FLOW_OVERLOADED;
    }
    const struct flow_delivery delivery = {
        .type = FLOW_ANSWER,
        .sequence = source->sequence,
        .outcome = outcome,
        .added = fields.added,
        .removed = fields.removed,
    };
    struct machine_output *output = topics->machine->output;
    topics->head.size = 0;
    flow_put_delivery(&topics->head, &delivery);
    output->deliver(output, source->member, buffer_bytes(&topics->head), (struct excerpt){0});
}

static bool is_upgrade_due(const struct topics *topics)
{
    return !topics->upgraded_at && !migration_v1(topics_version(topics));
}

/* Version 1 went by each leader's wall clock, and may have stored times that are yet to come. */
static void upgrade(struct topics *topics, const struct record *record)
{
    topics->upgraded_at = record->position;
    topics->clock_origin = record->time.wall - record->time.steady;
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        for (uint32_t i = 0; i < topic->partition_count; i++)
            partition_clamp_times(topics, topic->partitions[i]);
    }
}

void topics_set_time(struct topics *topics, const struct record *record)
{
    topics->now = record->time;
    if (is_upgrade_due(topics))
        upgrade(topics, record);
}

void topics_apply(struct topics *topics, const struct record *record)
{
    topics_set_time(topics, record);
    topics->result = (struct topics_result){0};
    const enum topics_outcome outcome = handle(topics, record);
    topics->result.outcome = outcome;
    topics->stats.refusals += outcome != TOPICS_OK;

    const struct topics_counts fields = topics_answer_fields(&topics->result);
    machine_add_to_digest(topics->machine, record->position << 8 | outcome,
                          fields.added ^ fields.removed << 48);
    if (record->kind == RECORD_DATA)
        answer(topics, record, fields);
}

void topics_run_timers(struct topics *topics, const struct record *record)
{
    const struct log_time due = topics_deadline(topics);
    if (due.wall > record->time.wall && due.steady > record->time.steady)
        return;
    topics_set_time(topics, record);
    topics_expire(topics);
    transactions_expire(topics);
}

void topics_recover(struct topics *topics, uint64_t epoch, const struct record *record)
{
    topics_set_time(topics, record);
    topics_raise_floor(topics, epoch);
    topics->forgetting_horizon = topics_producer_stamp(topics);
    transactions_fence_all(topics);
    topics_count_memory(topics);
}

struct log_time topics_deadline(const struct topics *topics)
{
    const struct heap_entry *span = heap_first(&topics->expiring);
    if (migration_v1(topics_version(topics)))
        return (struct log_time){.wall = span ? span->key : NEVER, .steady = NEVER};
    if (is_upgrade_due(topics))
        return (struct log_time){.wall = NEVER, .steady = topics->span_count ? 0 : NEVER};

    const uint64_t now = topics_clock(topics);
    const uint64_t steady = span ? topics->now.steady + (max_u64(span->key, now) - now) : NEVER;
    return (struct log_time){.wall = NEVER,
                             .steady = min_u64(steady, transactions_deadline(topics))};
}

static void initialise(struct topics *topics)
{
    list_init(&topics->objects);
    list_init(&topics->topic_list);
    list_init(&topics->feed_queue);
    list_init(&topics->grown);
    list_init(&topics->cleaning_queue);
    topics->transactions = transactions_open();
}

static void free_topic(struct topics *topics, struct topic *topic)
{
    while (topic->subscribed.count) {
        const struct cursor *cursor = (void *)topic->subscribed.at[topic->subscribed.count - 1];
        subscription_free(topics, (void *)cursor->subscribers.at[cursor->subscribers.count - 1]);
    }
    LIST_EACH(link, &topic->cursors)
        cursor_free(topics, CONTAINER_OF(link, struct cursor, in_topic));
    free_partitions(topics, topic);
    topic_release(topics, topic);
}

static void release(struct topics *topics)
{
    topics->machine->memory.used -= topics->memory;
    topics->writer.snapshot = NULL;
    transactions_close(topics);
    LIST_EACH(link, &topics->topic_list)
        free_topic(topics, CONTAINER_OF(link, struct topic, link));
    LIST_EACH(link, &topics->objects)
        topics_set_note(topics, CONTAINER_OF(link, struct group_note, object.link)->group,
                        (struct bytes){0}, 0);
    CHECK(list_empty(&topics->objects) && !topics->span_count && !topics->cursor_bytes);
    topics_free_tombstones(topics);
    table_free(&topics->topic_table);
    table_free(&topics->incarnations);
    table_free(&topics->producers);
    table_free(&topics->groups);
    table_free(&topics->notes);
    table_free(&topics->cursors);
    table_free(&topics->subscribers);
    table_free(&topics->subscriptions);
    heap_free(&topics->expiring);
    heap_free(&topics->held);
    heap_free(&topics->idle_producers);
    heap_free(&topics->idle_cursors);
    buffer_free(&topics->writer.item);
    buffer_free(&topics->head);
}

void topics_reset(struct topics *topics)
{
    release(topics);
    *topics = (struct topics){
        .machine = topics->machine,
        .keys = topics->keys,
        .handler = topics->handler,
        .options = topics->options,
        .limits = topics->limits,
        .stats = topics->stats,
    };
    initialise(topics);
}

struct topics *topics_open(struct machine *machine, struct keys *keys,
                           const struct topics_handler *handler, struct topics_options options)
{
    struct topics *topics = NEW(struct topics);
    topics->machine = machine;
    topics->keys = keys;
    topics->handler = handler;
    topics->options = options;
    topics->limits = options.limits ? *options.limits : topics_default_limits;
    initialise(topics);
    return topics;
}

void topics_close(struct topics *topics)
{
    release(topics);
    free(topics);
}

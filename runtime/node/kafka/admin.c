/* CreateTopics, DeleteTopics, CreatePartitions and DeleteRecords. */
#include <errno.h>

#include "runtime/node/kafka/internal.h"

void outcome_fail(struct call *call, struct outcome outcome, enum kafka_error error,
                  const char *message)
{
    *outcome.error = error;
    if (message)
        *outcome.message = arena_copy(&call->arena, bytes_of_text(message));
}

static bool may_change(struct call *call, struct bytes topic, struct outcome outcome)
{
    if (!call_may(call, RIGHT_TOPIC, topic))
        outcome_fail(call, outcome, KAFKA_TOPIC_AUTHORIZATION_FAILED, NULL);
    else if (!call_leads(call))
        outcome_fail(call, outcome, KAFKA_NOT_CONTROLLER, NULL);
    return *outcome.error == KAFKA_OK;
}

/* Kafka refuses a topic that a request names twice, and answers once for it. */
enum mention { MENTION_ONLY, MENTION_FIRST, MENTION_LATER };

struct mentions {
    struct names all, seen;
};

static struct mentions mentions_of(struct call *call)
{
    return (struct mentions){{.call = call}, {.call = call}};
}

static enum mention mention(struct mentions *mentions, struct bytes name)
{
    if (names_count(&mentions->all, name) <= 1)
        return MENTION_ONLY;
    return names_add(&mentions->seen, name) == 1 ? MENTION_FIRST : MENTION_LATER;
}

static void refuse_repeated(struct call *call, struct outcome outcome)
{
    outcome_fail(call, outcome, KAFKA_INVALID_REQUEST, "Duplicate topic name.");
}

static void mentions_free(struct mentions *mentions)
{
    names_free(&mentions->all);
    names_free(&mentions->seen);
}

static const struct topic *topic_to_change(struct call *call, struct bytes name,
                                           struct outcome outcome)
{
    if (!may_change(call, name, outcome))
        return NULL;
    const struct topic *topic = topics_find(call->server->topics, name);
    if (!topic)
        outcome_fail(call, outcome, KAFKA_UNKNOWN_TOPIC_OR_PARTITION, NULL);
    return topic;
}

/* `applied` is null if this node did not propose the change. */
static const char *limit_reached(const struct topics_result *applied)
{
    return applied ? flow_outcome_text(topics_flow_outcome(applied->outcome))
                   : "the cluster is at its memory budget, or its limit of topics or partitions";
}

static void conclude(struct call *call, struct outcome outcome, enum kafka_error error,
                     const struct topics_result *applied)
{
    if (error == KAFKA_NOT_LEADER_OR_FOLLOWER)
        error = KAFKA_NOT_CONTROLLER;
    if (error == KAFKA_OFFSET_OUT_OF_RANGE) /* Another request added the partitions first. */
        error = KAFKA_INVALID_PARTITIONS;
    if (error == KAFKA_STORAGE_ERROR)
        outcome_fail(call, outcome, error, "the cluster's disks are full");
    else
        outcome_fail(call, outcome, error,
                     error == KAFKA_POLICY_VIOLATION ? limit_reached(applied) : NULL);
}

static void on_changed(struct call *call, void *result, enum kafka_error error,
                       const struct topics_result *applied)
{
    conclude(call, *(struct outcome *)result, error, applied);
}

void kafka_change(struct call *call, const struct topics_record *record, struct outcome outcome)
{
    struct outcome *kept = arena_alloc(&call->arena, 1, sizeof outcome);
    *kept = outcome;
    call_relay(call, record, on_changed, kept);
}

/* ---- CreateTopics ---- */

static void refuse_existing(struct call *call, struct kafka_created_topic *created)
{
    created->error = KAFKA_TOPIC_ALREADY_EXISTS;
    created->message = call_format(call, "Topic '%.*s' already exists.", BYTES_ARGS(created->name));
}

static void on_created(struct call *call, void *result, enum kafka_error error,
                       const struct topics_result *applied)
{
    struct kafka_created_topic *created = result;
    if (error != KAFKA_OK)
        conclude(call, OUTCOME_OF(created), error, NULL);
    else if (!applied->counts.added)
        refuse_existing(call, created);
    else
        created->id = kafka_topic_id(topics_find(call->server->topics, created->name));
}

struct topics_record kafka_default_topic(const struct kafka_server *server, struct bytes name)
{
    return (struct topics_record){.type = TOPICS_CREATE,
                                  .topic = name,
                                  .partitions = server->default_partitions,
                                  .settings = server->default_settings};
}

static bool are_distinct_nodes(const struct kafka_server *server, KAFKA_ARRAY(number) brokers)
{
    struct replica_node nodes[REPLICA_NODES_MAX];
    size_t found = 0;
    for (size_t n = replica_nodes(service_replica(server->broker->service), nodes); n-- > 0;) {
        bool named = false;
        for (size_t i = 0; i < brokers.count && i < REPLICA_NODES_MAX; i++)
            named |= brokers.at[i].value == (int32_t)nodes[n].id;
        found += named;
    }
    return found && found == brokers.count;
}

#define BAD_PLACEMENT "each partition needs one placement, on distinct nodes of this cluster"

static enum kafka_error check_placements(const struct kafka_server *server,
                                         const struct kafka_new_topic *asked, struct error *error)
{
    const size_t count = asked->placements.count;
    if (count && (asked->partitions != -1 || asked->replication != -1)) {
        fail(error, -EINVAL, "with placements, the partitions and the replication factor are -1");
        return KAFKA_INVALID_REQUEST;
    }
    bool placed[TOPIC_PARTITIONS_MAX];
    memset(placed, 0, count);
    for (size_t i = 0; i < count; i++) {
        const uint32_t index = (uint32_t)asked->placements.at[i].index;
        if (index >= count || placed[index] ||
            !are_distinct_nodes(server, asked->placements.at[i].brokers)) {
            fail(error, -EINVAL, BAD_PLACEMENT);
            return KAFKA_INVALID_REPLICA_ASSIGNMENT;
        }
        placed[index] = true;
    }
    return KAFKA_OK;
}

static int parse_configs(const struct kafka_server *server, KAFKA_ARRAY(config) configs,
                         struct topic_settings *settings, struct error *error)
{
    for (const struct kafka_config *config = configs.at; config < configs.at + configs.count;
         config++) {
        if (!config->value.data)
            return fail(error, -EINVAL, "a setting's value cannot be null");
        if (topic_settings_parse(settings, config->name, config->value, error) < 0)
            return -EINVAL;
    }
    return topic_settings_check(settings, error) < 0
               ? -EINVAL
               : kafka_check_settings(server, settings, error);
}

/* Every node holds every topic, which meets any replication factor or placement. */
static enum kafka_error plan_topic(const struct kafka_server *server,
                                   const struct kafka_new_topic *asked,
                                   struct topics_record *create, struct error *error)
{
    *create = kafka_default_topic(server, asked->name);
    if (asked->placements.count)
        create->partitions = (uint32_t)asked->placements.count;
    else if (asked->partitions != -1)
        create->partitions = (uint32_t)asked->partitions;
    if (topic_check_name(asked->name, error) < 0)
        return KAFKA_INVALID_TOPIC;
    if (kafka_is_internal_topic(asked->name)) {
        fail(error, -EINVAL, "the name is that of one of Kafka's internal topics");
        return KAFKA_INVALID_REQUEST;
    }
    if (topics_check_record(create, error) < 0)
        return KAFKA_INVALID_PARTITIONS;
    if (asked->replication < 1 && asked->replication != -1) {
        fail(error, -EINVAL, "a replication factor is at least 1");
        return KAFKA_INVALID_REPLICATION_FACTOR;
    }
    if (parse_configs(server, asked->configs, &create->settings, error) < 0)
        return KAFKA_INVALID_CONFIG;
    return check_placements(server, asked, error);
}

static void describe_created(struct call *call, const struct topics_record *create,
                             struct kafka_created_topic *created)
{
    const KAFKA_ARRAY(described_config) configs = kafka_topic_configs(call, &create->settings);
    created->partitions = (int32_t)create->partitions;
    created->replication = kafka_voter_count(call->server);
    CALL_ARRAY(call, created->configs, configs.count);
    for (size_t i = 0; i < configs.count; i++) {
        const struct kafka_described_config *config = &configs.at[i];
        created->configs.at[i] = (struct kafka_created_config){config->name, config->value,
                                                               config->read_only, config->source};
    }
}

static void create_topic(struct call *call, const struct kafka_new_topic *asked, bool validate_only,
                         struct kafka_created_topic *created)
{
    if (!may_change(call, asked->name, OUTCOME_OF(created)))
        return;
    struct topics_record create;
    struct error fault;
    const enum kafka_error error = plan_topic(call->server, asked, &create, &fault);
    if (topics_find(call->server->topics, asked->name)) {
        refuse_existing(call, created);
    } else if (error != KAFKA_OK) {
        outcome_fail(call, OUTCOME_OF(created), error, fault.message);
    } else {
        describe_created(call, &create, created);
        if (!validate_only)
            call_propose(call, &create, on_created, created);
    }
}

void kafka_serve_create_topics(struct call *call, struct kafka_create_topics_request *request,
                               struct kafka_create_topics_response *response)
{
    struct mentions mentions = mentions_of(call);
    for (size_t i = 0; i < request->topics.count; i++)
        names_add(&mentions.all, request->topics.at[i].name);
    CALL_ARRAY(call, response->topics, request->topics.count);
    response->topics.count = 0;
    for (size_t i = 0; i < request->topics.count && !call_refuse_oversized(call); i++) {
        const struct kafka_new_topic *asked = &request->topics.at[i];
        const enum mention turn = mention(&mentions, asked->name);
        if (turn == MENTION_LATER)
            continue;
        struct kafka_created_topic *created = &response->topics.at[response->topics.count++];
        *created = (struct kafka_created_topic){asked->name, .partitions = -1, .replication = -1};
        if (turn == MENTION_FIRST)
            refuse_repeated(call, OUTCOME_OF(created));
        else
            create_topic(call, asked, request->validate_only, created);
    }
    mentions_free(&mentions);
}

/* ---- DeleteTopics ---- */

static void delete_topic(struct call *call, struct kafka_deleted_topic *deleted)
{
    if (!deleted->name.data) {
        const struct topic *topic = kafka_find_topic_id(call->server->topics, deleted->id);
        if (!topic || !call_may(call, RIGHT_TOPIC, topic->name)) {
            deleted->error = KAFKA_UNKNOWN_TOPIC_ID;
            return;
        }
        deleted->name = arena_copy(&call->arena, topic->name);
    }
    const struct topic *topic = topic_to_change(call, deleted->name, OUTCOME_OF(deleted));
    if (!topic)
        return;
    deleted->id = kafka_topic_id(topic);
    kafka_change(call, &(struct topics_record){.type = TOPICS_DELETE, .topic = deleted->name},
                 OUTCOME_OF(deleted));
}

static struct kafka_deleted_topic doomed_at(const struct kafka_delete_topics_request *request,
                                            size_t i)
{
    if (request->names.count)
        return (struct kafka_deleted_topic){.name = request->names.at[i].value};
    return (struct kafka_deleted_topic){request->topics.at[i].name, .id = request->topics.at[i].id};
}

/* The name or the id by which the request knows it. */
static struct bytes label_at(const struct kafka_delete_topics_request *request, size_t i)
{
    const struct bytes name = doomed_at(request, i).name;
    if (name.data || request->names.count)
        return name;
    return bytes_of(&request->topics.at[i].id, sizeof request->topics.at[i].id);
}

void kafka_serve_delete_topics(struct call *call, struct kafka_delete_topics_request *request,
                               struct kafka_delete_topics_response *response)
{
    const size_t count = request->topics.count + request->names.count;
    struct mentions mentions = mentions_of(call);
    for (size_t i = 0; i < count; i++)
        names_add(&mentions.all, label_at(request, i));
    CALL_ARRAY(call, response->topics, count);
    response->topics.count = 0;
    for (size_t i = 0; i < count; i++) {
        const struct kafka_deleted_topic doomed = doomed_at(request, i);
        const enum mention turn = mention(&mentions, label_at(request, i));
        if (turn == MENTION_LATER)
            continue;
        struct kafka_deleted_topic *deleted = &response->topics.at[response->topics.count++];
        *deleted = doomed;
        if (turn == MENTION_FIRST)
            refuse_repeated(call, OUTCOME_OF(deleted));
        else
            delete_topic(call, deleted);
    }
    mentions_free(&mentions);
}

/* ---- CreatePartitions ---- */

static bool places_each(const struct call *call, KAFKA_ARRAY(brokers) placements, size_t count)
{
    bool sound = placements.count == count;
    for (size_t i = 0; sound && i < count; i++)
        sound = are_distinct_nodes(call->server, placements.at[i].brokers);
    return sound;
}

static void grow_topic(struct call *call, const struct kafka_growing_topic *asked,
                       bool validate_only, struct kafka_grown_topic *grown)
{
    const struct topic *topic = topic_to_change(call, asked->name, OUTCOME_OF(grown));
    if (!topic)
        return;
    const struct topics_record grow = {
        .type = TOPICS_GROW, .topic = asked->name, .partitions = (uint32_t)asked->partitions};
    struct error fault;
    if (topics_check_record(&grow, &fault) < 0)
        outcome_fail(call, OUTCOME_OF(grown), KAFKA_INVALID_PARTITIONS, fault.message);
    else if (grow.partitions <= topic->partition_count)
        outcome_fail(call, OUTCOME_OF(grown), KAFKA_INVALID_PARTITIONS,
                     "the topic has at least that many partitions already");
    else if (asked->placements.at &&
             !places_each(call, asked->placements, grow.partitions - topic->partition_count))
        outcome_fail(call, OUTCOME_OF(grown), KAFKA_INVALID_REPLICA_ASSIGNMENT, BAD_PLACEMENT);
    else if (!validate_only)
        kafka_change(call, &grow, OUTCOME_OF(grown));
}

void kafka_serve_create_partitions(struct call *call,
                                   struct kafka_create_partitions_request *request,
                                   struct kafka_create_partitions_response *response)
{
    struct mentions mentions = mentions_of(call);
    for (size_t i = 0; i < request->topics.count; i++)
        names_add(&mentions.all, request->topics.at[i].name);
    CALL_ARRAY(call, response->topics, request->topics.count);
    response->topics.count = 0;
    for (size_t i = 0; i < request->topics.count; i++) {
        const struct kafka_growing_topic *asked = &request->topics.at[i];
        const enum mention turn = mention(&mentions, asked->name);
        if (turn == MENTION_LATER)
            continue;
        struct kafka_grown_topic *grown = &response->topics.at[response->topics.count++];
        grown->name = asked->name;
        if (turn == MENTION_FIRST)
            refuse_repeated(call, OUTCOME_OF(grown));
        else
            grow_topic(call, asked, request->validate_only, grown);
    }
    mentions_free(&mentions);
}

/* ---- DeleteRecords ---- */

static void on_truncated(struct call *call, void *result, enum kafka_error error,
                         const struct topics_result *applied)
{
    struct kafka_truncated_partition *truncated = result;
    truncated->error = error;
    if (error == KAFKA_OK)
        truncated->start_offset = (int64_t)applied->start;
}

static void truncate_partition(struct call *call, struct bytes topic,
                               const struct kafka_truncate_partition *asked,
                               struct kafka_truncated_partition *truncated)
{
    enum { EVERYTHING = -1 };
    const struct partition *partition;
    *truncated = (struct kafka_truncated_partition){asked->index, .start_offset = -1};
    truncated->error = call_find_partition(call, topic, asked->index, &partition);
    if (truncated->error == KAFKA_OK && topic_compacts(&partition->topic->settings) &&
        !topic_deletes(&partition->topic->settings))
        truncated->error = KAFKA_POLICY_VIOLATION;
    if (truncated->error != KAFKA_OK)
        return;
    const struct topics_record truncate = {
        .type = TOPICS_TRUNCATE,
        .topic = topic,
        .partition = partition->index,
        .number = asked->offset == EVERYTHING ? partition->end : (uint64_t)asked->offset,
    };
    call_propose(call, &truncate, on_truncated, truncated);
}

void kafka_serve_delete_records(struct call *call, struct kafka_delete_records_request *request,
                                struct kafka_delete_records_response *response)
{
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t t = 0; t < request->topics.count; t++) {
        const struct kafka_truncate_topic *topic = &request->topics.at[t];
        struct kafka_truncated_topic *truncated = &response->topics.at[t];
        truncated->name = topic->name;
        CALL_ARRAY(call, truncated->partitions, topic->partitions.count);
        for (size_t p = 0; p < topic->partitions.count; p++)
            truncate_partition(call, topic->name, &topic->partitions.at[p],
                               &truncated->partitions.at[p]);
    }
}

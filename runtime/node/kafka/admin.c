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

/* Every node holds every topic, so a replication factor or a placement changes nothing. */
static enum kafka_error plan_topic(const struct kafka_server *server,
                                   const struct kafka_new_topic *asked,
                                   struct topics_record *create, struct error *error)
{
    *create = kafka_default_topic(server, asked->name);
    if (asked->partitions != -1)
        create->partitions = (uint32_t)asked->partitions;
    else if (asked->placements.count)
        create->partitions = (uint32_t)asked->placements.count;
    if (topic_check_name(asked->name, error) < 0)
        return KAFKA_INVALID_TOPIC;
    if (topics_check_record(create, error) < 0)
        return KAFKA_INVALID_PARTITIONS;
    if (asked->replication < 1 && asked->replication != -1) {
        fail(error, -EINVAL, "a replication factor is at least 1");
        return KAFKA_INVALID_REPLICATION_FACTOR;
    }
    for (size_t i = 0; i < asked->configs.count; i++) {
        const struct kafka_config *config = &asked->configs.at[i];
        if (topic_settings_parse(&create->settings, config->name, config->value, error) < 0)
            return KAFKA_INVALID_CONFIG;
    }
    if (topic_settings_check(&create->settings, error) < 0 ||
        kafka_check_settings(server, &create->settings, error) < 0)
        return KAFKA_INVALID_CONFIG;
    return KAFKA_OK;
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
    *created = (struct kafka_created_topic){asked->name, .partitions = -1, .replication = -1};
    if (!may_change(call, asked->name, OUTCOME_OF(created)))
        return;
    struct topics_record create;
    struct error fault;
    const enum kafka_error error = plan_topic(call->server, asked, &create, &fault);
    if (error != KAFKA_OK) {
        outcome_fail(call, OUTCOME_OF(created), error, fault.message);
    } else if (topics_find(call->server->topics, asked->name)) {
        refuse_existing(call, created);
    } else {
        describe_created(call, &create, created);
        if (!validate_only)
            call_propose(call, &create, on_created, created);
    }
}

void kafka_serve_create_topics(struct call *call, struct kafka_create_topics_request *request,
                               struct kafka_create_topics_response *response)
{
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t i = 0; i < request->topics.count && !call_refuse_oversized(call); i++)
        create_topic(call, &request->topics.at[i], request->validate_only, &response->topics.at[i]);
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
    if (topic_to_change(call, deleted->name, OUTCOME_OF(deleted)))
        kafka_change(call, &(struct topics_record){.type = TOPICS_DELETE, .topic = deleted->name},
                     OUTCOME_OF(deleted));
}

void kafka_serve_delete_topics(struct call *call, struct kafka_delete_topics_request *request,
                               struct kafka_delete_topics_response *response)
{
    CALL_ARRAY(call, response->topics, request->topics.count + request->names.count);
    for (size_t i = 0; i < response->topics.count; i++) {
        struct kafka_deleted_topic *deleted = &response->topics.at[i];
        if (request->names.count) {
            deleted->name = request->names.at[i].value;
        } else {
            deleted->name = request->topics.at[i].name;
            deleted->id = request->topics.at[i].id;
        }
        delete_topic(call, deleted);
    }
}

/* ---- CreatePartitions ---- */

static void grow_topic(struct call *call, const struct kafka_growing_topic *asked,
                       bool validate_only, struct kafka_grown_topic *grown)
{
    grown->name = asked->name;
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
    else if (!validate_only)
        kafka_change(call, &grow, OUTCOME_OF(grown));
}

void kafka_serve_create_partitions(struct call *call,
                                   struct kafka_create_partitions_request *request,
                                   struct kafka_create_partitions_response *response)
{
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t i = 0; i < request->topics.count; i++)
        grow_topic(call, &request->topics.at[i], request->validate_only, &response->topics.at[i]);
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

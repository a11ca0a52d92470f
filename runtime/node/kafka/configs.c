/* DescribeConfigs, AlterConfigs and IncrementalAlterConfigs. */
#include <inttypes.h>

#include "runtime/node/kafka/internal.h"

enum { RESOURCE_TOPIC = 2, RESOURCE_BROKER = 4 };
enum { SOURCE_TOPIC = 1, SOURCE_DEFAULT = 5 };
enum { OPERATION_SET = 0, OPERATION_DELETE = 1 };
enum { CONFIGS_MAX = 8 };

typedef KAFKA_ARRAY(described_config) configs;

static configs no_configs(struct call *call)
{
    return (configs){.at = arena_alloc(&call->arena, CONFIGS_MAX, sizeof *(configs){0}.at)};
}

static struct kafka_described_config *add_fixed(configs *list, const char *name, struct bytes value)
{
    CHECK(list->count < CONFIGS_MAX);
    list->at[list->count] =
        (struct kafka_described_config){bytes_of_text(name), value, .read_only = true,
                                        .is_default = true, .source = SOURCE_DEFAULT};
    return &list->at[list->count++];
}

static struct bytes text_of(struct call *call, int64_t number)
{
    return call_format(call, "%" PRId64, number);
}

configs kafka_topic_configs(struct call *call, const struct topic_settings *settings)
{
    configs list = no_configs(call);
    for (enum topic_setting setting = 0; setting < TOPIC_SETTING_COUNT; setting++) {
        struct kafka_described_config *config = add_fixed(
            &list, topic_setting_name(setting), text_of(call, topic_setting(settings, setting)));
        config->read_only = false;
        config->is_default = !(settings->given >> setting & 1);
        config->source = config->is_default ? SOURCE_DEFAULT : SOURCE_TOPIC;
    }
    add_fixed(&list, "cleanup.policy", BYTES("delete"));
    add_fixed(&list, "compression.type", BYTES("producer"));
    add_fixed(&list, "message.timestamp.type", BYTES("CreateTime"));
    add_fixed(&list, "min.insync.replicas", text_of(call, kafka_voter_count(call->server) / 2 + 1));
    return list;
}

static configs broker_configs(struct call *call)
{
    const struct topic_settings usual = {0};
    configs list = no_configs(call);
    add_fixed(&list, "auto.create.topics.enable",
              bytes_of_text(call->server->strict_topics ? "false" : "true"));
    add_fixed(&list, "num.partitions", text_of(call, KAFKA_DEFAULT_PARTITIONS));
    add_fixed(&list, "default.replication.factor", text_of(call, kafka_voter_count(call->server)));
    add_fixed(&list, "log.retention.ms", text_of(call, topic_setting(&usual, TOPIC_RETENTION_MS)));
    add_fixed(&list, "message.max.bytes",
              text_of(call, topic_setting(&usual, TOPIC_MAX_MESSAGE_BYTES)));
    return list;
}

static void keep_named(configs *list, KAFKA_ARRAY(name) keys)
{
    size_t kept = 0;
    for (size_t i = 0; i < list->count; i++) {
        bool wanted = keys.count == 0;
        for (size_t k = 0; k < keys.count && !wanted; k++)
            wanted = bytes_equal(keys.at[k].value, list->at[i].name);
        if (wanted)
            list->at[kept++] = list->at[i];
    }
    list->count = kept;
}

static void describe(struct call *call, const struct kafka_resource *asked,
                     struct kafka_described_resource *described)
{
    const struct topic *topic = topics_find(call->server->topics, asked->name);
    *described = (struct kafka_described_resource){.type = asked->type, .name = asked->name};
    if (asked->type == RESOURCE_BROKER)
        described->configs = broker_configs(call);
    else if (asked->type != RESOURCE_TOPIC)
        outcome_fail(call, OUTCOME_OF(described), KAFKA_INVALID_REQUEST,
                     "only topics and brokers have settings");
    else if (!call_may(call, RIGHT_TOPIC, asked->name))
        described->error = KAFKA_TOPIC_AUTHORIZATION_FAILED;
    else if (!topic)
        described->error = KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
    else
        described->configs = kafka_topic_configs(call, &topic->settings);
    keep_named(&described->configs, asked->keys);
}

void kafka_serve_describe_configs(struct call *call, struct kafka_describe_configs_request *request,
                                  struct kafka_describe_configs_response *response)
{
    CALL_ARRAY(call, response->resources, request->resources.count);
    for (size_t i = 0; i < request->resources.count && !call_refuse_oversized(call); i++)
        describe(call, &request->resources.at[i], &response->resources.at[i]);
}

/* ---- Altering ---- */

static void check_resource(struct call *call, struct kafka_altered_resource *altered)
{
    if (altered->type != RESOURCE_TOPIC)
        outcome_fail(call, OUTCOME_OF(altered), KAFKA_INVALID_REQUEST,
                     "only a topic's settings can be changed");
    else if (!call_may(call, RIGHT_TOPIC, altered->name))
        altered->error = KAFKA_TOPIC_AUTHORIZATION_FAILED;
    else if (topic_check_name(altered->name, NULL) < 0)
        altered->error = KAFKA_INVALID_TOPIC;
}

static void add_change(struct call *call, struct topics_record *record,
                       struct kafka_config_change change, struct kafka_altered_resource *altered)
{
    enum topic_setting setting;
    struct error fault;
    if (change.operation == OPERATION_DELETE) {
        if (topic_setting_find(change.name, &setting))
            record->reset |= 1U << setting;
    } else if (topic_settings_parse(&record->settings, change.name, change.value, &fault) < 0) {
        outcome_fail(call, OUTCOME_OF(altered), KAFKA_INVALID_CONFIG, fault.message);
    } else if (change.operation != OPERATION_SET) {
        outcome_fail(call, OUTCOME_OF(altered), KAFKA_INVALID_CONFIG,
                     "a topic's settings can only be set and deleted");
    }
}

static void alter(struct call *call, const struct topics_record *record, bool validate_only,
                  struct kafka_altered_resource *altered)
{
    if (altered->error != KAFKA_OK)
        return;
    if (!validate_only)
        kafka_change(call, record, OUTCOME_OF(altered));
    else if (!topics_find(call->server->topics, record->topic))
        altered->error = KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
}

void kafka_serve_alter_configs(struct call *call, struct kafka_alter_configs_request *request,
                               struct kafka_alter_configs_response *response)
{
    CALL_ARRAY(call, response->resources, request->resources.count);
    for (size_t i = 0; i < request->resources.count; i++) {
        const struct kafka_resource_configs *asked = &request->resources.at[i];
        struct kafka_altered_resource *altered = &response->resources.at[i];
        *altered = (struct kafka_altered_resource){.type = asked->type, .name = asked->name};
        struct topics_record record = {
            .type = TOPICS_CONFIGURE, .topic = asked->name, .reset = ~0U};
        check_resource(call, altered);
        for (size_t c = 0; c < asked->configs.count && altered->error == KAFKA_OK; c++) {
            const struct kafka_config *config = &asked->configs.at[c];
            if (config->value.data)
                add_change(call, &record,
                           (struct kafka_config_change){config->name, OPERATION_SET, config->value},
                           altered);
        }
        alter(call, &record, request->validate_only, altered);
    }
}

void kafka_serve_incremental_alter_configs(
    struct call *call, struct kafka_incremental_alter_configs_request *request,
    struct kafka_incremental_alter_configs_response *response)
{
    CALL_ARRAY(call, response->resources, request->resources.count);
    for (size_t i = 0; i < request->resources.count; i++) {
        const struct kafka_resource_changes *asked = &request->resources.at[i];
        struct kafka_altered_resource *altered = &response->resources.at[i];
        *altered = (struct kafka_altered_resource){.type = asked->type, .name = asked->name};
        struct topics_record record = {.type = TOPICS_CONFIGURE, .topic = asked->name};
        check_resource(call, altered);
        for (size_t c = 0; c < asked->changes.count && altered->error == KAFKA_OK; c++)
            add_change(call, &record, asked->changes.at[c], altered);
        alter(call, &record, request->validate_only, altered);
    }
}

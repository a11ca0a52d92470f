/* DescribeConfigs, ListConfigResources, AlterConfigs and IncrementalAlterConfigs. */
#include <errno.h>
#include <inttypes.h>

#include "runtime/node/kafka/internal.h"
#include "runtime/node/kafka/names.h"

enum { RESOURCE_TOPIC = 2, RESOURCE_BROKER = 4, RESOURCE_LOGGER = 8 };
enum { RESOURCE_CLIENT_METRICS = 16, RESOURCE_GROUP = 32 };
enum { SOURCE_TOPIC = 1, SOURCE_FLAG = 4, SOURCE_DEFAULT = 5 };
enum { OPERATION_SET, OPERATION_DELETE, OPERATION_APPEND, OPERATION_SUBTRACT };

typedef KAFKA_ARRAY(described_config) configs;

static configs no_configs(struct call *call)
{
    return (configs){.at = arena_alloc(&call->arena, TOPIC_SETTING_COUNT, sizeof *(configs){0}.at)};
}

static struct kafka_described_config *add(configs *list, const char *name, enum setting_type type,
                                          struct bytes value, int8_t source)
{
    CHECK(list->count < TOPIC_SETTING_COUNT);
    list->at[list->count] = (struct kafka_described_config){
        .name = bytes_of_text(name),
        .value = value,
        .read_only = true,
        .is_default = source != SOURCE_TOPIC,
        .source = source,
        .type = (int8_t)type,
    };
    return &list->at[list->count++];
}

static int8_t source_of(const struct topic_settings *settings, enum topic_setting setting)
{
    if (settings->given >> setting & 1)
        return TOPIC_SETTINGS_OF_NODES >> setting & 1 ? SOURCE_FLAG : SOURCE_TOPIC;
    const bool usual = topic_setting(settings, setting) == topic_setting_rule(setting)->usual;
    return usual ? SOURCE_DEFAULT : SOURCE_FLAG;
}

static struct bytes text_of(struct call *call, const struct topic_settings *settings,
                            enum topic_setting setting)
{
    const struct setting_rule *rule = topic_setting_rule(setting);
    return call_format(call, "%s", setting_format(rule, topic_setting(settings, setting)).text);
}

static struct kafka_described_config *add_setting(struct call *call, configs *list,
                                                  const char *name,
                                                  const struct topic_settings *settings,
                                                  enum topic_setting setting)
{
    return add(list, name, topic_setting_rule(setting)->type, text_of(call, settings, setting),
               source_of(settings, setting));
}

configs kafka_topic_configs(struct call *call, const struct topic_settings *settings)
{
    /* Tools that copy a topic must not be handed a default that Kafka 4 would refuse. */
    const uint64_t only_if_given = TOPIC_SETTING_BIT(TOPIC_TIMESTAMP_DIFFERENCE_MAX_MS) |
                                   TOPIC_SETTING_BIT(TOPIC_DOWNCONVERSION);
    const uint64_t hidden = TOPIC_SETTINGS_OF_NODES | (only_if_given & ~settings->given);
    configs list = no_configs(call);
    for (enum topic_setting setting = 0; setting < TOPIC_SETTING_COUNT; setting++) {
        if (hidden >> setting & 1)
            continue;
        struct kafka_described_config *config =
            add_setting(call, &list, topic_setting_rule(setting)->name, settings, setting);
        config->read_only = false;
        if (setting == TOPIC_MIN_INSYNC_REPLICAS && config->is_default)
            config->value = call_format(call, "%d", kafka_voter_count(call->server) / 2 + 1);
    }
    return list;
}

static void add_number(struct call *call, configs *list, const char *name, int64_t value,
                       int8_t source)
{
    add(list, name, SETTING_INT, call_format(call, "%" PRId64, value), source);
}

static configs broker_configs(struct call *call)
{
    static const struct {
        const char *name;
        enum topic_setting setting;
    } defaults[] = {
        {"log.retention.ms", TOPIC_DEFAULT_RETENTION_MS},
        {"log.retention.bytes", TOPIC_DEFAULT_RETENTION_BYTES},
        {"log.cleanup.policy", TOPIC_CLEANUP_POLICY},
        {"log.message.timestamp.type", TOPIC_TIMESTAMP_TYPE},
        {"message.max.bytes", TOPIC_MAX_MESSAGE_BYTES},
        {"compression.type", TOPIC_COMPRESSION_TYPE},
    };
    const struct kafka_server *server = call->server;
    configs list = no_configs(call);
    for (size_t i = 0; i < COUNT_OF(defaults); i++)
        add_setting(call, &list, defaults[i].name, &server->default_settings, defaults[i].setting);
    add(&list, "auto.create.topics.enable", SETTING_BOOLEAN,
        bytes_of_text(server->strict_topics ? "false" : "true"),
        server->strict_topics ? SOURCE_FLAG : SOURCE_DEFAULT);
    add(&list, "delete.topic.enable", SETTING_BOOLEAN, BYTES("true"), SOURCE_DEFAULT);
    add_number(call, &list, "num.partitions", server->default_partitions,
               server->default_partitions == 1 ? SOURCE_DEFAULT : SOURCE_FLAG);
    add_number(call, &list, "default.replication.factor", kafka_voter_count(server),
               SOURCE_DEFAULT);
    add_number(call, &list, "min.insync.replicas", kafka_voter_count(server) / 2 + 1,
               SOURCE_DEFAULT);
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

/* A value's synonyms are where it could have come from, and the first is where it did. */
static void add_synonyms(struct call *call, configs list)
{
    for (struct kafka_described_config *config = list.at; config < list.at + list.count; config++) {
        CALL_ARRAY(call, config->synonyms, 1);
        *config->synonyms.at = (struct kafka_synonym){config->name, config->value, config->source};
    }
}

static void describe(struct call *call, const struct kafka_resource *asked,
                     struct kafka_described_resource *described)
{
    const struct topic *topic = topics_find(call->server->topics, asked->name);
    *described = (struct kafka_described_resource){.type = asked->type, .name = asked->name};
    switch (asked->type) {
    case RESOURCE_TOPIC:
        if (!call_may(call, RIGHT_TOPIC, asked->name))
            described->error = KAFKA_TOPIC_AUTHORIZATION_FAILED;
        else if (topic_check_name(asked->name, NULL) < 0)
            described->error = KAFKA_INVALID_TOPIC;
        else if (!topic)
            described->error = KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
        else
            described->configs = kafka_topic_configs(call, &topic->settings);
        break;
    case RESOURCE_BROKER: /* No name asks for what has been set for all brokers while they ran. */
        if (asked->name.size)
            described->configs = broker_configs(call);
        break;
    case RESOURCE_LOGGER:
    case RESOURCE_CLIENT_METRICS:
    case RESOURCE_GROUP:
        break;
    default:
        outcome_fail(call, OUTCOME_OF(described), KAFKA_INVALID_REQUEST,
                     "there is no such type of resource");
    }
    keep_named(&described->configs, asked->keys);
}

void kafka_serve_describe_configs(struct call *call, struct kafka_describe_configs_request *request,
                                  struct kafka_describe_configs_response *response)
{
    CALL_ARRAY(call, response->resources, request->resources.count);
    for (size_t i = 0; i < request->resources.count && !call_refuse_oversized(call); i++) {
        describe(call, &request->resources.at[i], &response->resources.at[i]);
        if (request->with_synonyms && response->resources.at[i].configs.count)
            add_synonyms(call, response->resources.at[i].configs);
    }
}

static void list_resources(struct call *call, int8_t type, KAFKA_ARRAY(listed_resource) * listed)
{
    const struct kafka_server *server = call->server;
    if (type == RESOURCE_BROKER || type == RESOURCE_LOGGER)
        listed->at[listed->count++] =
            (struct kafka_listed_resource){call_format(call, "%" PRIu32, server->node), type};
    if (type != RESOURCE_TOPIC)
        return;
    LIST_EACH(link, &server->topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        if (topic->partition_count && call_may(call, RIGHT_TOPIC, topic->name))
            listed->at[listed->count++] = (struct kafka_listed_resource){topic->name, type};
    }
}

/* Version 0 asks only for subscriptions to clients' metrics, of which there are none. */
void kafka_serve_list_config_resources(struct call *call,
                                       struct kafka_list_config_resources_request *request,
                                       struct kafka_list_config_resources_response *response)
{
    static const int8_t types[] = {RESOURCE_TOPIC, RESOURCE_BROKER, RESOURCE_LOGGER};
    response->resources.at =
        arena_alloc(&call->arena, call->server->topics->incarnations.count + COUNT_OF(types),
                    sizeof *response->resources.at);
    for (size_t t = 0; t < COUNT_OF(types) && call->header.version > 0; t++) {
        bool wanted = request->types.count == 0;
        for (size_t i = 0; i < request->types.count; i++)
            wanted |= request->types.at[i].value == types[t];
        if (wanted)
            list_resources(call, types[t], &response->resources);
    }
}

/* ---- Altering ---- */

int kafka_check_settings(const struct kafka_server *server, const struct topic_settings *settings,
                         struct error *error)
{
    struct replica_status status;
    replica_status(service_replica(server->broker->service), &status);
    const int voters = kafka_voter_count(server), majority = voters / 2 + 1;
    if (status.version < 2 && topic_settings_need_version_2(settings))
        return fail(error, -EINVAL, TOPIC_SETTINGS_NEED_VERSION_2);
    /* Kafka, too, asks for no more replicas than there are. */
    if (topic_setting(settings, TOPIC_MIN_INSYNC_REPLICAS) > majority && voters > majority)
        return fail(error, -EINVAL,
                    "min.insync.replicas can be at most %d, since a record is acknowledged once a "
                    "majority of the %d voters has it",
                    majority, voters);
    if (status.durability != DURABILITY_SYNC &&
        (topic_setting(settings, TOPIC_FLUSH_MESSAGES) != INT64_MAX ||
         topic_setting(settings, TOPIC_FLUSH_MS) != INT64_MAX))
        return fail(error, -EINVAL, "flush.messages and flush.ms need --durability sync");
    return 0;
}

/* The changes that one request makes to one topic. */
struct alteration {
    struct topics_record record;
    struct topic_settings before;
    uint64_t named;
    struct kafka_altered_resource *altered;
};

/* `names` has all the topics that the request names. */
static struct alteration begin_alteration(const struct names *names, int8_t type, struct bytes name,
                                          struct kafka_altered_resource *altered)
{
    struct call *call = names->call;
    const struct topic *topic = topics_find(call->server->topics, name);
    *altered = (struct kafka_altered_resource){.type = type, .name = name};
    if (type != RESOURCE_TOPIC)
        outcome_fail(call, OUTCOME_OF(altered), KAFKA_INVALID_REQUEST,
                     "only a topic's settings can be changed");
    else if (!call_may(call, RIGHT_TOPIC, name))
        altered->error = KAFKA_TOPIC_AUTHORIZATION_FAILED;
    else if (topic_check_name(name, NULL) < 0)
        altered->error = KAFKA_INVALID_TOPIC;
    else if (names_count(names, name) > 1)
        outcome_fail(call, OUTCOME_OF(altered), KAFKA_INVALID_REQUEST,
                     "the request names a topic twice");
    return (struct alteration){
        .record = {.type = TOPICS_CONFIGURE, .topic = name},
        .before = topic ? topic->settings : (struct topic_settings){0},
        .altered = altered,
    };
}

static bool lists(struct bytes list, struct bytes item)
{
    while (list.size) {
        if (bytes_equal(bytes_trim(bytes_cut(&list, ','), " "), item))
            return true;
    }
    return false;
}

static void put_items_not_in(struct buffer *out, struct bytes items, struct bytes others)
{
    while (items.size) {
        const struct bytes item = bytes_trim(bytes_cut(&items, ','), " ");
        if (!lists(others, item))
            buffer_printf(out, "%s%.*s", out->size ? "," : "", BYTES_ARGS(item));
    }
}

static int change_list(struct call *call, struct alteration *alteration, enum topic_setting setting,
                       struct kafka_config_change change, struct error *error)
{
    if (topic_setting_rule(setting)->type != SETTING_LIST)
        return fail(error, -EINVAL, "%.*s is not a list", BYTES_ARGS(change.name));
    const struct bytes before = text_of(call, &alteration->before, setting);
    const bool appends = change.operation == OPERATION_APPEND;
    struct buffer after = {0};
    put_items_not_in(&after, before, appends ? (struct bytes){0} : change.value);
    if (appends)
        put_items_not_in(&after, change.value, before);
    const int status = topic_settings_parse(&alteration->record.settings, change.name,
                                            buffer_bytes(&after), error);
    buffer_free(&after);
    return status;
}

static void add_change(struct call *call, struct alteration *alteration,
                       struct kafka_config_change change)
{
    const struct outcome outcome = OUTCOME_OF(alteration->altered);
    enum topic_setting setting;
    struct error fault;
    if (topic_setting_find(change.name, &setting, &fault) < 0) {
        if (change.operation != OPERATION_DELETE)
            outcome_fail(call, outcome, KAFKA_INVALID_CONFIG, fault.message);
        return;
    }
    const uint64_t bit = TOPIC_SETTING_BIT(setting);
    if (alteration->named & bit)
        outcome_fail(call, outcome, KAFKA_INVALID_REQUEST, "the request names a setting twice");
    else if (change.operation == OPERATION_DELETE)
        alteration->record.reset |= bit;
    else if ((uint8_t)change.operation > OPERATION_SUBTRACT || !change.value.data)
        outcome_fail(call, outcome, KAFKA_INVALID_REQUEST,
                     "a change needs a known operation and a value");
    else if ((change.operation == OPERATION_SET
                  ? topic_settings_parse(&alteration->record.settings, change.name, change.value,
                                         &fault)
                  : change_list(call, alteration, setting, change, &fault)) < 0)
        outcome_fail(call, outcome, KAFKA_INVALID_CONFIG, fault.message);
    alteration->named |= bit;
}

static void finish_alteration(struct call *call, const struct alteration *alteration,
                              bool validate_only)
{
    struct kafka_altered_resource *altered = alteration->altered;
    const struct topics_record *record = &alteration->record;
    if (altered->error != KAFKA_OK)
        return;
    struct topic_settings after = alteration->before;
    struct error fault;
    topic_settings_change(&after, record->reset, &record->settings);
    if (topic_settings_check(&after, &fault) < 0 ||
        kafka_check_settings(call->server, &record->settings, &fault) < 0)
        outcome_fail(call, OUTCOME_OF(altered), KAFKA_INVALID_CONFIG, fault.message);
    else if (!validate_only)
        kafka_change(call, record, OUTCOME_OF(altered));
    else if (!topics_find(call->server->topics, record->topic))
        altered->error = KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
}

void kafka_serve_alter_configs(struct call *call, struct kafka_alter_configs_request *request,
                               struct kafka_alter_configs_response *response)
{
    CALL_ARRAY(call, response->resources, request->resources.count);
    struct names names = {.call = call};
    for (size_t i = 0; i < request->resources.count; i++) {
        if (request->resources.at[i].type == RESOURCE_TOPIC)
            names_add(&names, request->resources.at[i].name);
    }
    for (size_t i = 0; i < request->resources.count; i++) {
        const struct kafka_resource_configs *asked = &request->resources.at[i];
        struct alteration alteration =
            begin_alteration(&names, asked->type, asked->name, &response->resources.at[i]);
        alteration.record.reset = ~TOPIC_SETTINGS_OF_NODES;
        for (size_t c = 0; c < asked->configs.count && !alteration.altered->error; c++) {
            const struct kafka_config *config = &asked->configs.at[c];
            if (config->value.data)
                add_change(
                    call, &alteration,
                    (struct kafka_config_change){config->name, OPERATION_SET, config->value});
        }
        finish_alteration(call, &alteration, request->validate_only);
    }
    names_free(&names);
}

void kafka_serve_incremental_alter_configs(
    struct call *call, struct kafka_incremental_alter_configs_request *request,
    struct kafka_incremental_alter_configs_response *response)
{
    CALL_ARRAY(call, response->resources, request->resources.count);
    struct names names = {.call = call};
    for (size_t i = 0; i < request->resources.count; i++) {
        if (request->resources.at[i].type == RESOURCE_TOPIC)
            names_add(&names, request->resources.at[i].name);
    }
    for (size_t i = 0; i < request->resources.count; i++) {
        const struct kafka_resource_changes *asked = &request->resources.at[i];
        struct alteration alteration =
            begin_alteration(&names, asked->type, asked->name, &response->resources.at[i]);
        for (size_t c = 0; c < asked->changes.count && !alteration.altered->error; c++)
            add_change(call, &alteration, asked->changes.at[c]);
        finish_alteration(call, &alteration, request->validate_only);
    }
    names_free(&names);
}

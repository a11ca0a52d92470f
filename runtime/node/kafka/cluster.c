/* The cluster as Kafka's clients see it: Metadata, DescribeCluster and FindCoordinator. Any node
 * answers these: see roster.h. One that knows of no leader waits a little for one, since clients
 * that are told so take long to ask again. */
#include <inttypes.h>

#include "net/kafka/integers.h"
#include "runtime/node/kafka/names.h"
#include "runtime/node/kafka/roster.h"
#include "runtime/node/kafka/transactions.h"

enum { COORDINATOR_OF_GROUP = 0, COORDINATOR_OF_TRANSACTION = 1, ENDPOINT_OF_BROKER = 1 };

struct cluster_metadata {
    struct bytes cluster;
    KAFKA_ARRAY(metadata_broker) brokers; /* Those that are not known to be down come first. */
    size_t down_count;
    KAFKA_ARRAY(number) replicas, in_sync, offline;
    const struct kafka_metadata_broker *leader; /* Null if there is none to go to. */
    int32_t epoch;
    bool current, cut_off;
};

static void add_number(KAFKA_ARRAY(number) * numbers, uint32_t value)
{
    numbers->at[numbers->count++].value = (int32_t)value;
}

static struct kafka_metadata_broker *add_broker(struct call *call,
                                                struct cluster_metadata *metadata, uint32_t node)
{
    const struct kafka_server *server = call->server;
    const char *text =
        node == server->node ? server->advertised : topics_find_address(server->topics, node);
    struct address address;
    if (!text || address_parse(text, &address, NULL) < 0)
        return NULL;
    struct kafka_metadata_broker *broker = &metadata->brokers.at[metadata->brokers.count++];
    *broker = (struct kafka_metadata_broker){(int32_t)node, call_format(call, "%s", address.host),
                                             address.port};
    return broker;
}

static const struct replica_node_status *find_node(const struct replica_status *status, int32_t id)
{
    for (size_t i = 0; i < status->node_count; i++) {
        if (status->nodes[i].node.id == (uint32_t)id)
            return &status->nodes[i];
    }
    return NULL;
}

/* Only a leader with a majority can say that a node is down. Any other node may itself be the one
 * that is cut off, and then its clients need the others' addresses most. */
static void list_brokers(struct call *call, const struct replica_status *status, bool certain,
                         struct cluster_metadata *metadata)
{
    const uint32_t leader = replica_view(service_replica(call->server->broker->service))->leader;
    for (size_t i = 0; i < status->node_count; i++) {
        if (certain && !status->nodes[i].connected)
            continue;
        const struct kafka_metadata_broker *broker =
            add_broker(call, metadata, status->nodes[i].node.id);
        if (status->nodes[i].node.id == leader && status->nodes[i].connected)
            metadata->leader = broker;
    }
    const size_t up = metadata->brokers.count;
    for (size_t i = 0; certain && i < status->node_count; i++) {
        if (!status->nodes[i].connected)
            add_broker(call, metadata, status->nodes[i].node.id);
    }
    metadata->down_count = metadata->brokers.count - up;
    metadata->brokers.count = up;
}

static struct cluster_metadata collect_metadata(struct call *call)
{
    const struct broker *broker = call->server->broker;
    struct replica_status status;
    const bool certain = roster_status(call, &status) && roster_has_majority(&status);
    struct cluster_metadata metadata = {
        .cluster = call_format(call, "keel-%016" PRIx64, status.cluster),
        .brokers.at = arena_alloc(&call->arena, status.node_count, sizeof *metadata.brokers.at),
        .replicas = roster_replicas(call),
        .in_sync.at = arena_alloc(&call->arena, status.node_count, sizeof(struct kafka_number)),
        .offline.at = arena_alloc(&call->arena, status.node_count, sizeof(struct kafka_number)),
        .current = replica_view(service_replica(broker->service))->current,
    };
    list_brokers(call, &status, certain, &metadata);
    metadata.epoch = metadata.leader ? broker_leader_epoch(broker) : -1;
    metadata.cut_off = !metadata.leader && metadata.brokers.count > 1;
    for (size_t i = 0; i < metadata.replicas.count; i++) {
        const struct replica_node_status *node = find_node(&status, metadata.replicas.at[i].value);
        if (node && (certain ? roster_is_in_sync(&status, node) : node->connected))
            add_number(&metadata.in_sync, node->node.id);
        else if (node && certain && !node->connected)
            add_number(&metadata.offline, node->node.id);
    }
    return metadata;
}

/* Returns false if the handler is to run again. Clients keep asking a node that they are connected
 * to, so one that cannot find the leader hangs up after its answer, and they try the others. */
static bool await_leader(struct call *call, const struct cluster_metadata *metadata)
{
    if (!metadata->leader && call_pause(call))
        return false;
    call->last = metadata->cut_off;
    return true;
}

static int32_t cluster_operations(const struct call *call, bool asked)
{
    if (!asked)
        return KAFKA_OPERATIONS_NOT_ASKED;
    return call_may(call, RIGHT_ADMINISTER, (struct bytes){0}) ? KAFKA_ADMINISTRATOR_OPERATIONS
                                                               : KAFKA_CLIENT_OPERATIONS;
}

static int32_t leader_id(const struct cluster_metadata *metadata)
{
    return metadata->leader ? metadata->leader->id : -1;
}

/* librdkafka would wait minutes for a controller, but soon hears from one that it is not. */
static int32_t controller_id(const struct call *call, const struct cluster_metadata *metadata)
{
    return metadata->leader ? metadata->leader->id : (int32_t)call->server->node;
}

int16_t kafka_voter_count(const struct kafka_server *server)
{
    struct replica_node nodes[REPLICA_NODES_MAX];
    const size_t count = replica_nodes(service_replica(server->broker->service), nodes);
    int16_t voters = 0;
    for (size_t i = 0; i < count; i++)
        voters += nodes[i].voter;
    return voters;
}

/* ---- A topic's id: a fixed half, and the position that created it ---- */

kafka_uuid kafka_topic_id(const struct topic *topic)
{
    kafka_uuid id = {"KeelTopc"};
    store_be64(id.bytes + 8, (int64_t)topic->incarnation);
    return id;
}

const struct topic *kafka_find_topic_id(const struct topics *topics, kafka_uuid id)
{
    const struct topic *topic = topics_find_incarnation(topics, (uint64_t)load_be64(id.bytes + 8));
    return topic && memcmp(kafka_topic_id(topic).bytes, id.bytes, sizeof id.bytes) == 0 ? topic
                                                                                        : NULL;
}

/* ---- Metadata ---- */

static void describe(struct call *call, const struct cluster_metadata *metadata,
                     const struct topic *topic, struct kafka_described_topic *described)
{
    const struct kafka_metadata_request *request = call->request;
    described->operations =
        request->with_topic_operations ? KAFKA_TOPIC_OPERATIONS : KAFKA_OPERATIONS_NOT_ASKED;
    described->name = topic->name;
    described->id = kafka_topic_id(topic);
    CALL_ARRAY(call, described->partitions, topic->partition_count);
    for (uint32_t i = 0; i < topic->partition_count; i++)
        described->partitions.at[i] = (struct kafka_described_partition){
            .error = metadata->leader ? KAFKA_OK : KAFKA_LEADER_NOT_AVAILABLE,
            .index = (int32_t)i,
            .leader = leader_id(metadata),
            .leader_epoch = metadata->epoch,
            .replicas = metadata->replicas,
            .in_sync = metadata->in_sync,
            .offline = metadata->offline,
        };
}

static void describe_all(struct call *call, const struct cluster_metadata *metadata,
                         struct kafka_metadata_response *response)
{
    const struct topics *topics = call->server->topics;
    CALL_ARRAY(call, response->topics, topics->incarnations.count);
    response->topics.count = 0;
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        if (topic->partition_count && call_may(call, RIGHT_TOPIC, topic->name))
            describe(call, metadata, topic, &response->topics.at[response->topics.count++]);
    }
}

bool kafka_is_internal_topic(struct bytes name)
{
    return bytes_are(name, "__consumer_offsets") || bytes_are(name, "__transaction_state") ||
           bytes_are(name, "__share_group_state") || bytes_are(name, "__cluster_metadata");
}

/* The handler runs again afterwards. */
static enum kafka_error create_missing(struct call *call, struct bytes name)
{
    const struct topics_record create = kafka_default_topic(call->server, name);
    if (call->repeated)
        return KAFKA_LEADER_NOT_AVAILABLE;
    call_relay(call, &create, NULL, NULL);
    call->again = true;
    call->roster = ROSTER_UNASKED;
    return KAFKA_LEADER_NOT_AVAILABLE;
}

static bool asks_by_id(const struct call *call, const struct kafka_metadata_topic *asked)
{
    return !asked->name.size && call->header.version >= 12 && load_u64(asked->id.bytes);
}

static enum kafka_error find_asked(struct call *call, const struct cluster_metadata *metadata,
                                   const struct kafka_metadata_topic *asked, bool may_create,
                                   const struct topic **topic)
{
    const struct topics *topics = call->server->topics;
    if (asks_by_id(call, asked)) {
        *topic = kafka_find_topic_id(topics, asked->id);
        return *topic && call_may(call, RIGHT_TOPIC, (*topic)->name) ? KAFKA_OK
                                                                     : KAFKA_UNKNOWN_TOPIC_ID;
    }
    if (topic_check_name(asked->name, NULL) < 0)
        return KAFKA_INVALID_TOPIC;
    if (!call_may(call, RIGHT_TOPIC, asked->name))
        return KAFKA_TOPIC_AUTHORIZATION_FAILED;
    *topic = topics_find(topics, asked->name);
    if (*topic)
        return KAFKA_OK;
    if (!metadata->current) /* It may exist, and this node not know yet. */
        return KAFKA_LEADER_NOT_AVAILABLE;
    return may_create && !call->server->strict_topics && !kafka_is_internal_topic(asked->name)
               ? create_missing(call, asked->name)
               : KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
}

void kafka_serve_metadata(struct call *call, struct kafka_metadata_request *request,
                          struct kafka_metadata_response *response)
{
    const struct cluster_metadata metadata = collect_metadata(call);
    if (!await_leader(call, &metadata))
        return;
    response->operations = cluster_operations(call, request->with_cluster_operations);
    response->brokers = metadata.brokers;
    response->cluster = metadata.cluster;
    response->controller = controller_id(call, &metadata);
    if (!request->topics.at || (request->topics.count == 0 && call->header.version == 0)) {
        describe_all(call, &metadata, response);
        return;
    }
    CALL_ARRAY(call, response->topics, request->topics.count);
    response->topics.count = 0;
    struct table seen = {0};
    struct names named = {.call = call};
    for (size_t i = 0; i < request->topics.count && !call_refuse_oversized(call); i++) {
        const struct kafka_metadata_topic *asked = &request->topics.at[i];
        if (!asks_by_id(call, asked) && names_add(&named, asked->name) > 1)
            continue;
        struct kafka_described_topic *described = &response->topics.at[response->topics.count++];
        const struct topic *topic = NULL;
        *described = (struct kafka_described_topic){
            .name = asked->name, .id = asked->id, .operations = KAFKA_OPERATIONS_NOT_ASKED};
        described->error = find_asked(call, &metadata, asked, request->may_create, &topic);
        if (described->error == KAFKA_OK && call_names_first(call, &seen, &topic->object))
            describe(call, &metadata, topic, described);
        else if (described->error == KAFKA_OK)
            response->topics.count--;
    }
    names_free(&named);
    table_free(&seen);
}

void kafka_serve_describe_cluster(struct call *call, struct kafka_describe_cluster_request *request,
                                  struct kafka_describe_cluster_response *response)
{
    const struct cluster_metadata metadata = collect_metadata(call);
    if (!await_leader(call, &metadata))
        return;
    if (request->endpoint_type != ENDPOINT_OF_BROKER) {
        response->error = KAFKA_UNSUPPORTED_ENDPOINT_TYPE;
        response->message = BYTES("Keel has no separate controllers; bootstrap at a broker");
    }
    response->cluster = metadata.cluster;
    response->controller = controller_id(call, &metadata);
    response->operations = cluster_operations(call, request->with_operations);
    CALL_ARRAY(call, response->brokers,
               metadata.brokers.count + (request->with_fenced ? metadata.down_count : 0));
    for (size_t i = 0; i < response->brokers.count; i++) {
        const struct kafka_metadata_broker *broker = &metadata.brokers.at[i];
        response->brokers.at[i] = (struct kafka_cluster_broker){
            broker->id, broker->host, broker->port, i >= metadata.brokers.count};
    }
}

static struct kafka_found_coordinator find_coordinator(const struct call *call,
                                                       const struct cluster_metadata *metadata,
                                                       int8_t type, struct bytes key)
{
    struct kafka_found_coordinator found = {key, .node = -1, .port = -1};
    const bool group = type == COORDINATOR_OF_GROUP;
    if (!group && type != COORDINATOR_OF_TRANSACTION) {
        found.error = KAFKA_INVALID_REQUEST;
    } else if (!call_may(call, RIGHT_GROUP, key)) {
        found.error =
            group ? KAFKA_GROUP_AUTHORIZATION_FAILED : KAFKA_TRANSACTIONAL_ID_AUTHORIZATION_FAILED;
    } else if (!metadata->leader) {
        found.error = KAFKA_COORDINATOR_NOT_AVAILABLE;
    } else {
        found.node = metadata->leader->id;
        found.host = metadata->leader->host;
        found.port = metadata->leader->port;
    }
    return found;
}

void kafka_serve_find_coordinator(struct call *call, struct kafka_find_coordinator_request *request,
                                  struct kafka_find_coordinator_response *response)
{
    const struct cluster_metadata metadata = collect_metadata(call);
    if (!await_leader(call, &metadata))
        return;
    const struct kafka_found_coordinator one =
        find_coordinator(call, &metadata, request->key_type, request->key);
    *response = (struct kafka_find_coordinator_response){one.error, .node = one.node,
                                                         .host = one.host, .port = one.port};
    CALL_ARRAY(call, response->coordinators, request->keys.count);
    for (size_t i = 0; i < request->keys.count; i++)
        response->coordinators.at[i] =
            find_coordinator(call, &metadata, request->key_type, request->keys.at[i].value);
}

/* Where partitions are, and requests to move them. Every voter holds them all in one directory, so
 * only a request for what is so already can be met. */
#include "runtime/node/kafka/roster.h"

static enum kafka_error find_partition(const struct call *call, struct bytes topic, int32_t index)
{
    if (!call_may(call, RIGHT_TOPIC, topic))
        return KAFKA_TOPIC_AUTHORIZATION_FAILED;
    return topics_find_partition(call->server->topics, topic, (uint32_t)index)
               ? KAFKA_OK
               : KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
}

/* ---- Directories ---- */

static struct kafka_sized_partition size_of(const struct partition *partition)
{
    return (struct kafka_sized_partition){(int32_t)partition->index, (int64_t)partition->bytes};
}

static void size_all(struct call *call, KAFKA_ARRAY(sized_topic) * sizes)
{
    const struct topics *topics = call->server->topics;
    sizes->at = arena_alloc(&call->arena, topics->incarnations.count, sizeof *sizes->at);
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        if (!topic->partition_count || !call_may(call, RIGHT_TOPIC, topic->name))
            continue;
        struct kafka_sized_topic *sized = &sizes->at[sizes->count++];
        sized->name = topic->name;
        CALL_ARRAY(call, sized->partitions, topic->partition_count);
        for (uint32_t i = 0; i < topic->partition_count; i++)
            sized->partitions.at[i] = size_of(topic->partitions[i]);
    }
}

static void size_named(struct call *call, KAFKA_ARRAY(topic_indexes) asked,
                       KAFKA_ARRAY(sized_topic) * sizes)
{
    sizes->at = arena_alloc(&call->arena, asked.count, sizeof *sizes->at);
    for (const struct kafka_topic_indexes *topic = asked.at; topic < asked.at + asked.count;
         topic++) {
        struct kafka_sized_topic sized = {.name = topic->name};
        CALL_ARRAY(call, sized.partitions, topic->partitions.count);
        sized.partitions.count = 0;
        for (size_t p = 0; p < topic->partitions.count; p++) {
            const int32_t index = topic->partitions.at[p].value;
            if (find_partition(call, topic->name, index) == KAFKA_OK)
                sized.partitions.at[sized.partitions.count++] = size_of(
                    topics_find_partition(call->server->topics, topic->name, (uint32_t)index));
        }
        if (sized.partitions.count)
            sizes->at[sizes->count++] = sized;
    }
}

void kafka_serve_describe_log_dirs(struct call *call,
                                   struct kafka_describe_log_dirs_request *request,
                                   struct kafka_describe_log_dirs_response *response)
{
    CALL_ARRAY(call, response->directories, 1);
    response->directories.at->path = call->server->directory;
    if (request->topics.at)
        size_named(call, request->topics, &response->directories.at->topics);
    else
        size_all(call, &response->directories.at->topics);
}

static void move_topic(struct call *call, struct bytes path,
                       const struct kafka_topic_indexes *asked, struct kafka_committed_topic *moved)
{
    moved->name = asked->name;
    CALL_ARRAY(call, moved->partitions, asked->partitions.count);
    for (size_t p = 0; p < asked->partitions.count; p++) {
        const int32_t index = asked->partitions.at[p].value;
        enum kafka_error error = find_partition(call, asked->name, index);
        if (error == KAFKA_OK && !bytes_equal(path, call->server->directory))
            error = KAFKA_LOG_DIR_NOT_FOUND;
        moved->partitions.at[p] = (struct kafka_committed_partition){index, error};
    }
}

void kafka_serve_alter_replica_log_dirs(struct call *call,
                                        struct kafka_alter_replica_log_dirs_request *request,
                                        struct kafka_alter_replica_log_dirs_response *response)
{
    size_t count = 0;
    for (size_t d = 0; d < request->directories.count; d++)
        count += request->directories.at[d].topics.count;
    CALL_ARRAY(call, response->topics, count);
    struct kafka_committed_topic *moved = response->topics.at;
    for (size_t d = 0; d < request->directories.count; d++) {
        const struct kafka_wanted_dir *directory = &request->directories.at[d];
        for (size_t t = 0; t < directory->topics.count; t++)
            move_topic(call, directory->path, &directory->topics.at[t], moved++);
    }
}

/* ---- Leaders and replicas ---- */

/* The leader is always the first replica. With no partitions named, Kafka too lists only those that
 * needed an election. */
void kafka_serve_elect_leaders(struct call *call, struct kafka_elect_leaders_request *request,
                               struct kafka_elect_leaders_response *response)
{
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t t = 0; t < request->topics.count; t++) {
        const struct kafka_topic_indexes *asked = &request->topics.at[t];
        struct kafka_partition_outcomes *outcomes = &response->topics.at[t];
        outcomes->name = asked->name;
        CALL_ARRAY(call, outcomes->partitions, asked->partitions.count);
        for (size_t p = 0; p < asked->partitions.count; p++) {
            const int32_t index = asked->partitions.at[p].value;
            const enum kafka_error error = find_partition(call, asked->name, index);
            outcomes->partitions.at[p] = (struct kafka_partition_outcome){
                index, .error = error ? error : KAFKA_ELECTION_NOT_NEEDED};
        }
    }
}

static struct kafka_partition_outcome reassign(const struct call *call, struct bytes topic,
                                               const struct kafka_moving_partition *asked,
                                               KAFKA_ARRAY(number) replicas)
{
    struct kafka_partition_outcome outcome = {asked->index,
                                              .error = find_partition(call, topic, asked->index)};
    if (outcome.error != KAFKA_OK)
        return outcome;
    if (!asked->replicas.at) {
        outcome.error = KAFKA_NO_REASSIGNMENT_IN_PROGRESS;
    } else if (asked->replicas.count != replicas.count ||
               memcmp(asked->replicas.at, replicas.at, replicas.count * sizeof *replicas.at) != 0) {
        outcome.error = KAFKA_INVALID_REPLICA_ASSIGNMENT;
        outcome.message = BYTES("every voter holds every partition; see `keel cluster`");
    }
    return outcome;
}

void kafka_serve_alter_partition_reassignments(
    struct call *call, struct kafka_alter_partition_reassignments_request *request,
    struct kafka_alter_partition_reassignments_response *response)
{
    const KAFKA_ARRAY(number) replicas = roster_replicas(call);
    response->may_change_factor = request->may_change_factor;
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t t = 0; t < request->topics.count; t++) {
        const struct kafka_moving_topic *asked = &request->topics.at[t];
        struct kafka_partition_outcomes *outcomes = &response->topics.at[t];
        outcomes->name = asked->name;
        CALL_ARRAY(call, outcomes->partitions, asked->partitions.count);
        for (size_t p = 0; p < asked->partitions.count; p++)
            outcomes->partitions.at[p] =
                reassign(call, asked->name, &asked->partitions.at[p], replicas);
    }
}

void kafka_serve_list_partition_reassignments(
    struct call *call, struct kafka_list_partition_reassignments_request *request,
    struct kafka_list_partition_reassignments_response *response)
{
    response->error = KAFKA_OK;
}

/* ---- DescribeQuorum: Keel's one log stands in for Kafka's log of metadata ---- */

static void describe_quorum(struct call *call, const struct replica_status *status,
                            struct kafka_quorum *quorum)
{
    const int64_t now = (int64_t)(loop_wall(call->server->loop) / MILLISECOND);
    quorum->leader = (int32_t)status->id;
    quorum->epoch = broker_leader_epoch(call->server->broker);
    quorum->committed = (int64_t)status->committed;
    quorum->voters.at = arena_alloc(&call->arena, status->node_count, sizeof *quorum->voters.at);
    quorum->observers.at = arena_alloc(&call->arena, status->node_count, sizeof *quorum->voters.at);
    for (size_t i = 0; i < status->node_count; i++) {
        const struct replica_node_status *node = &status->nodes[i];
        KAFKA_ARRAY(quorum_replica) *list = node->node.voter ? &quorum->voters : &quorum->observers;
        list->at[list->count++] = (struct kafka_quorum_replica){
            .id = (int32_t)node->node.id,
            .end_offset = (int64_t)(node->node.id == status->id ? status->last : node->stored),
            .fetched_ms = node->connected ? now : -1,
            .caught_up_ms = roster_is_in_sync(status, node) ? now : -1,
        };
    }
}

void kafka_serve_describe_quorum(struct call *call, struct kafka_describe_quorum_request *request,
                                 struct kafka_describe_quorum_response *response)
{
    struct replica_status status;
    const bool leaders = roster_status(call, &status);
    if (!leaders && call_pause(call))
        return;
    if (request->topics.count != 1 || request->topics.at->partitions.count != 1) {
        response->error = KAFKA_INVALID_REQUEST;
        return;
    }
    CALL_ARRAY(call, response->topics, 1);
    CALL_ARRAY(call, response->topics.at->partitions, 1);
    response->topics.at->name = request->topics.at->name;
    struct kafka_quorum *quorum = response->topics.at->partitions.at;
    *quorum = (struct kafka_quorum){request->topics.at->partitions.at->value, .leader = -1};
    if (quorum->index != 0 || !bytes_are(request->topics.at->name, "__cluster_metadata"))
        quorum->error = KAFKA_UNKNOWN_TOPIC_OR_PARTITION;
    else if (!leaders)
        quorum->error = KAFKA_NOT_LEADER_OR_FOLLOWER;
    else
        describe_quorum(call, &status, quorum);
}

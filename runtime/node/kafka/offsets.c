/* OffsetCommit, TxnOffsetCommit, OffsetDelete and OffsetFetch. */
#include "runtime/node/kafka/coordinator.h"
#include "runtime/node/kafka/transactions.h"

/* ---- OffsetCommit ---- */

/* A commit from outside any generation is taken only while the group has no members. */
static enum kafka_error check_committer(const struct call *call,
                                        const struct kafka_offset_commit_request *request)
{
    if (request->generation < 0 && !coordinator_find(call->server->coordinator, request->group))
        return coordinator_admit(call, request->group);
    const struct credential credential = {request->group, request->member, request->instance,
                                          request->generation};
    struct consumer *consumer;
    const enum kafka_error error = coordinator_identify(call, credential, &consumer);
    return error == KAFKA_OK && consumer->group->state == GROUP_SYNCING
               ? KAFKA_REBALANCE_IN_PROGRESS
               : error;
}

static void on_committed(struct call *call, void *result, enum kafka_error error,
                         const struct topics_result *applied)
{
    const struct kafka_committed_topic *committed = result;
    if (error == KAFKA_MESSAGE_TOO_LARGE)
        error = KAFKA_OFFSET_METADATA_TOO_LARGE;
    else if (!applied)
        error = KAFKA_NOT_COORDINATOR;
    for (size_t i = 0; i < committed->partitions.count; i++) {
        if (committed->partitions.at[i].error == KAFKA_OK)
            committed->partitions.at[i].error = error;
    }
}

static enum kafka_error add_commit(const struct call *call, struct bytes topic,
                                   struct topics_commit commit, struct buffer *items)
{
    const struct partition *partition;
    const enum kafka_error error =
        call_find_partition(call, topic, (int32_t)commit.partition, &partition);
    if (error != KAFKA_OK)
        return error;
    if (commit.metadata.size > TOPIC_METADATA_BYTES_MAX)
        return KAFKA_OFFSET_METADATA_TOO_LARGE;
    if (commit.offset < TOPICS_COMMIT_OFFSET_LEAST)
        return KAFKA_OFFSET_OUT_OF_RANGE;
    if (migration_v1(call->server->topics->machine->version)) {
        commit.leader_epoch = -1;
        if (!topics_commit_is_plain(&commit))
            return KAFKA_UNSUPPORTED_VERSION;
    }
    topics_put_commit(items, &commit);
    return KAFKA_OK;
}

/* `commit` lacks only its topic and its body. */
static void commit_topic(struct call *call, struct topics_record commit, enum kafka_error refusal,
                         const struct kafka_commit_topic *topic,
                         struct kafka_committed_topic *committed)
{
    struct buffer items = {0};
    committed->name = topic->name;
    CALL_ARRAY(call, committed->partitions, topic->partitions.count);
    for (size_t i = 0; i < topic->partitions.count; i++) {
        const struct kafka_commit_partition *asked = &topic->partitions.at[i];
        const struct topics_commit one = {(uint32_t)asked->index, false, asked->offset,
                                          asked->leader_epoch, asked->metadata};
        committed->partitions.at[i] = (struct kafka_committed_partition){
            asked->index, refusal ? refusal : add_commit(call, topic->name, one, &items)};
    }
    commit.topic = topic->name;
    commit.body = buffer_bytes(&items);
    if (items.size)
        call_propose(call, &commit,
                     commit.type == TOPICS_STAGE ? transaction_settle_topic : on_committed,
                     committed);
    buffer_free(&items);
}

void kafka_serve_offset_commit(struct call *call, struct kafka_offset_commit_request *request,
                               struct kafka_offset_commit_response *response)
{
    const enum kafka_error refusal = check_committer(call, request);
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t i = 0; i < request->topics.count; i++)
        commit_topic(call, (struct topics_record){.type = TOPICS_COMMIT, .key = request->group},
                     refusal, &request->topics.at[i], &response->topics.at[i]);
}

/* ---- TxnOffsetCommit ---- */

/* Older producers do not say which member of the group they work for. */
static enum kafka_error check_stager(const struct call *call,
                                     const struct kafka_txn_offset_commit_request *request)
{
    const enum kafka_error error = transaction_admit(call, request->transactional_id);
    if (error != KAFKA_OK)
        return error;
    const bool unnamed = !request->member.size && !request->instance.size;
    if (request->generation < 0 &&
        (unnamed || !coordinator_find(call->server->coordinator, request->group)))
        return coordinator_admit(call, request->group);
    const struct credential credential = {request->group, request->member, request->instance,
                                          request->generation};
    struct consumer *consumer;
    return coordinator_identify(call, credential, &consumer);
}

void kafka_serve_txn_offset_commit(struct call *call,
                                   struct kafka_txn_offset_commit_request *request,
                                   struct kafka_txn_offset_commit_response *response)
{
    const enum kafka_error refusal = check_stager(call, request);
    const struct topics_record stage = {.type = TOPICS_STAGE,
                                        .key = request->group,
                                        .transaction = request->transactional_id,
                                        .producer = {request->producer, request->epoch}};
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t t = 0; t < request->topics.count; t++) {
        const struct kafka_staged_topic *staged = &request->topics.at[t];
        struct kafka_commit_topic topic = {.name = staged->name};
        CALL_ARRAY(call, topic.partitions, staged->partitions.count);
        for (size_t p = 0; p < staged->partitions.count; p++) {
            const struct kafka_staged_partition *asked = &staged->partitions.at[p];
            topic.partitions.at[p] =
                (struct kafka_commit_partition){.index = asked->index,
                                                .offset = asked->offset,
                                                .leader_epoch = asked->leader_epoch,
                                                .metadata = asked->metadata};
        }
        commit_topic(call, stage, refusal, &topic, &response->topics.at[t]);
    }
}

/* ---- OffsetDelete ---- */

static void note_subscribed(void *context, struct bytes topic)
{
    struct names *subscribed = context;
    if (topics_find(subscribed->call->server->topics, topic))
        names_add(subscribed, topic);
}

static enum kafka_error check_deletion(struct call *call, struct bytes name,
                                       struct names *subscribed)
{
    const enum kafka_error error = coordinator_admit(call, name);
    if (error != KAFKA_OK)
        return error;
    const struct consumer_group *group = coordinator_recall(call->server->coordinator, name);
    if (!group)
        return topics_find_group(call->server->topics, name) ? KAFKA_OK : KAFKA_GROUP_ID_NOT_FOUND;
    if (group->consumer_count && !bytes_are(group->protocol_type, CONSUMER_PROTOCOL_TYPE))
        return KAFKA_NON_EMPTY_GROUP;
    group_each_topic(group, note_subscribed, subscribed);
    return KAFKA_OK;
}

static void delete_offsets(struct call *call, struct bytes group, bool subscribed,
                           const struct kafka_topic_indexes *asked,
                           struct kafka_committed_topic *deleted)
{
    const struct topic *topic = topics_find(call->server->topics, asked->name);
    const struct cursor *cursor =
        topic ? topics_find_cursor(call->server->topics, group, topic) : NULL;
    struct buffer items = {0};
    deleted->name = asked->name;
    CALL_ARRAY(call, deleted->partitions, asked->partitions.count);
    for (size_t i = 0; i < asked->partitions.count; i++) {
        const int32_t index = asked->partitions.at[i].value;
        const struct topics_commit deletion = {(uint32_t)index, .deletes = true};
        enum kafka_error error = add_commit(call, asked->name, deletion, &items);
        if (error == KAFKA_OK && (subscribed || (cursor && cursor->subscribers.count)))
            error = KAFKA_GROUP_SUBSCRIBED_TO_TOPIC;
        deleted->partitions.at[i] = (struct kafka_committed_partition){index, error};
    }
    const struct topics_record commit = {
        .type = TOPICS_COMMIT, .topic = asked->name, .key = group, .body = buffer_bytes(&items)};
    if (items.size && cursor && !subscribed)
        call_propose(call, &commit, on_committed, deleted);
    buffer_free(&items);
}

void kafka_serve_offset_delete(struct call *call, struct kafka_offset_delete_request *request,
                               struct kafka_offset_delete_response *response)
{
    struct names subscribed = {.call = call};
    response->error = check_deletion(call, request->group, &subscribed);
    CALL_ARRAY(call, response->topics, response->error ? 0 : request->topics.count);
    for (size_t i = 0; i < response->topics.count; i++)
        delete_offsets(call, request->group, names_count(&subscribed, request->topics.at[i].name),
                       &request->topics.at[i], &response->topics.at[i]);
    names_free(&subscribed);
}

/* ---- OffsetFetch ---- */

/* Past a gap, which Kafka's tools would otherwise count as lag. */
static struct kafka_partition_offset offset_of(const struct cursor *cursor, int32_t index)
{
    struct group_offset mark = cursor ? cursor_offset(cursor, (uint32_t)index)
                                      : (struct group_offset){.offset = OFFSET_NONE};
    if (mark.offset != OFFSET_NONE)
        mark.offset = partition_skip_gap(cursor->topic->partitions[index], mark.offset);
    return (struct kafka_partition_offset){
        index, mark.negative ? mark.negative : (int64_t)mark.offset,
        (int32_t)(mark.epoch_plus_one - 1), mark.metadata, KAFKA_OK};
}

/* A consumer that took over now would do again what an open transaction is about to commit. */
static void withhold_pending(const struct call *call, struct bytes group,
                             const struct kafka_topic_offsets *offsets)
{
    const struct topics *topics = call->server->topics;
    for (size_t i = 0; i < offsets->partitions.count; i++) {
        struct kafka_partition_offset *offset = &offsets->partitions.at[i];
        const struct partition *partition =
            topics_find_partition(topics, offsets->name, (uint32_t)offset->index);
        if (offset->error == KAFKA_OK && partition &&
            partition_has_pending_offset(topics, partition, group)) {
            *offset = offset_of(NULL, offset->index);
            offset->error = KAFKA_UNSTABLE_OFFSET_COMMIT;
        }
    }
}

static void fetch_all(struct call *call, const struct group *group,
                      struct kafka_group_offsets *response)
{
    size_t count = 0;
    LIST_EACH(link, &group->cursors)
        count++;
    response->topics.at = arena_alloc(&call->arena, count, sizeof *response->topics.at);
    LIST_EACH(link, &group->cursors) {
        const struct cursor *cursor = CONTAINER_OF(link, struct cursor, in_group);
        if (!cursor->offset_count || !call_may(call, RIGHT_TOPIC, cursor->topic->name))
            continue;
        struct kafka_topic_offsets *offsets = &response->topics.at[response->topics.count++];
        offsets->name = cursor->topic->name;
        CALL_ARRAY(call, offsets->partitions, cursor->offset_count);
        offsets->partitions.count = 0;
        for (int32_t i = 0; i < (int32_t)cursor->offset_count; i++) {
            if (cursor->offsets[i].offset != OFFSET_NONE || cursor->offsets[i].negative)
                offsets->partitions.at[offsets->partitions.count++] = offset_of(cursor, i);
        }
    }
}

static void fetch_topic(struct call *call, struct bytes group, enum kafka_error error,
                        const struct kafka_topic_indexes *asked, struct table *seen,
                        struct kafka_topic_offsets *offsets)
{
    const struct topics *topics = call->server->topics;
    if (error == KAFKA_OK && !call_may(call, RIGHT_TOPIC, asked->name))
        error = KAFKA_TOPIC_AUTHORIZATION_FAILED;
    const struct topic *topic = error == KAFKA_OK ? topics_find(topics, asked->name) : NULL;
    const struct cursor *cursor = topic ? topics_find_cursor(topics, group, topic) : NULL;
    offsets->name = asked->name;
    CALL_ARRAY(call, offsets->partitions, asked->partitions.count);
    offsets->partitions.count = 0;
    for (size_t i = 0; i < asked->partitions.count; i++) {
        struct kafka_partition_offset offset = offset_of(cursor, asked->partitions.at[i].value);
        offset.error = error;
        if (!cursor || !offset.metadata.size ||
            call_names_first(call, seen, &topic->partitions[offset.index]->object))
            offsets->partitions.at[offsets->partitions.count++] = offset;
    }
}

static struct kafka_group_offsets fetch_group(struct call *call, struct kafka_asked_group asked)
{
    const struct kafka_offset_fetch_request *request = call->request;
    struct kafka_group_offsets found = {asked.name, .error = coordinator_admit(call, asked.name)};
    const struct group *group = topics_find_group(call->server->topics, asked.name);
    if (asked.topics.at)
        CALL_ARRAY(call, found.topics, asked.topics.count);
    else if (group && found.error == KAFKA_OK)
        fetch_all(call, group, &found);
    struct table seen = {0};
    for (size_t i = 0; i < asked.topics.count; i++)
        fetch_topic(call, asked.name, found.error, &asked.topics.at[i], &seen, &found.topics.at[i]);
    table_free(&seen);
    for (size_t i = 0; request->require_stable && i < found.topics.count; i++)
        withhold_pending(call, asked.name, &found.topics.at[i]);
    return found;
}

void kafka_serve_offset_fetch(struct call *call, struct kafka_offset_fetch_request *request,
                              struct kafka_offset_fetch_response *response)
{
    enum { FIRST_WITH_GROUPS = 8 };
    if (!call_confirm(call))
        return;
    if (call->header.version < FIRST_WITH_GROUPS) {
        const struct kafka_group_offsets found =
            fetch_group(call, (struct kafka_asked_group){request->group, request->topics});
        response->topics = found.topics;
        response->error = found.error;
    }
    CALL_ARRAY(call, response->groups, request->groups.count);
    for (size_t i = 0; i < request->groups.count && !call_refuse_oversized(call); i++)
        response->groups.at[i] = fetch_group(call, request->groups.at[i]);
}

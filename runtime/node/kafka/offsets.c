/* OffsetCommit, TxnOffsetCommit and OffsetFetch. */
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

static enum kafka_error check_commit(const struct call *call, struct bytes topic,
                                     const struct kafka_commit_partition *asked)
{
    const struct partition *partition;
    const enum kafka_error error = call_find_partition(call, topic, asked->index, &partition);
    return error == KAFKA_OK && asked->metadata.size > TOPIC_METADATA_BYTES_MAX
               ? KAFKA_OFFSET_METADATA_TOO_LARGE
               : error;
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
        const enum kafka_error error = refusal ? refusal : check_commit(call, topic->name, asked);
        committed->partitions.at[i] = (struct kafka_committed_partition){asked->index, error};
        const struct topic_place place = {(uint32_t)asked->index, (uint64_t)asked->offset};
        if (error == KAFKA_OK && asked->offset >= 0) /* Else the client has no position yet. */
            topics_put_item(&items, &(struct topics_item){place, asked->metadata});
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
    if (request->generation < 0 && !request->member.size && !request->instance.size)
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
            topic.partitions.at[p] = (struct kafka_commit_partition){
                .index = asked->index, .offset = asked->offset, .metadata = asked->metadata};
        }
        commit_topic(call, stage, refusal, &topic, &response->topics.at[t]);
    }
}

/* ---- OffsetFetch ---- */

/* Past a gap, which Kafka's tools would otherwise count as lag. */
static struct kafka_partition_offset offset_of(const struct cursor *cursor, int32_t index)
{
    struct group_offset mark = cursor ? cursor_offset(cursor, (uint32_t)index)
                                      : (struct group_offset){.offset = OFFSET_NONE};
    if (mark.offset != OFFSET_NONE)
        mark.offset = partition_skip_gap(cursor->topic->partitions[index], mark.offset);
    return (struct kafka_partition_offset){index, (int64_t)mark.offset, mark.metadata, KAFKA_OK};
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
                      struct kafka_offset_fetch_response *response)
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
            if (cursor->offsets[i].offset != OFFSET_NONE)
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

void kafka_serve_offset_fetch(struct call *call, struct kafka_offset_fetch_request *request,
                              struct kafka_offset_fetch_response *response)
{
    if (!call_confirm(call))
        return;
    response->error = coordinator_admit(call, request->group);
    const struct group *group = topics_find_group(call->server->topics, request->group);
    if (request->topics.at)
        CALL_ARRAY(call, response->topics, request->topics.count);
    else if (group && response->error == KAFKA_OK)
        fetch_all(call, group, response);
    struct table seen = {0};
    for (size_t i = 0; i < request->topics.count; i++)
        fetch_topic(call, request->group, response->error, &request->topics.at[i], &seen,
                    &response->topics.at[i]);
    table_free(&seen);
    for (size_t i = 0; request->require_stable && i < response->topics.count; i++)
        withhold_pending(call, request->group, &response->topics.at[i]);
}

/* The requests of a transactional producer. Each becomes a record, and the topics judge it. */
#include "runtime/node/kafka/transactions.h"

#include "runtime/node/broker/markers.h"
#include "runtime/node/kafka/coordinator.h"

bool transaction_allows(const struct call *call, struct bytes id)
{
    const struct principal *principal = &call->client->principal;
    if (guard_owns_group(call->server->guard, principal, id))
        return true;
    const struct transaction *transaction = topics_find_transaction(call->server->topics, id);
    return call_may(call, RIGHT_GROUP, id) && (!transaction || !transaction->owner.size ||
                                               bytes_are(transaction->owner, principal->name));
}

enum kafka_error transaction_admit(const struct call *call, struct bytes id)
{
    if (!id.size || id.size > TRANSACTIONAL_ID_BYTES_MAX)
        return KAFKA_INVALID_REQUEST;
    if (!transaction_allows(call, id))
        return KAFKA_TRANSACTIONAL_ID_AUTHORIZATION_FAILED;
    if (!call_leads(call))
        return KAFKA_NOT_COORDINATOR;
    /* The one refusal at which every client stops, and does not retry until it times out. */
    return migration_v1(call->server->topics->machine->version)
               ? KAFKA_TRANSACTIONAL_ID_AUTHORIZATION_FAILED
               : KAFKA_OK;
}

static bool knows_producer_fenced(const struct kafka_header *header)
{
    switch (header->api->key) {
    case KAFKA_INIT_PRODUCER_ID:
        return header->version >= 4;
    case KAFKA_ADD_PARTITIONS_TO_TXN:
    case KAFKA_ADD_OFFSETS_TO_TXN:
    case KAFKA_END_TXN:
        return header->version >= 2;
    default:
        return false;
    }
}

enum kafka_error transaction_error(const struct call *call, enum kafka_error error,
                                   const struct topics_result *applied)
{
    if (error == KAFKA_MESSAGE_TOO_LARGE)
        return KAFKA_INVALID_REQUEST;
    if (!applied)
        return KAFKA_NOT_COORDINATOR;
    return error == KAFKA_PRODUCER_FENCED && !knows_producer_fenced(&call->header)
               ? KAFKA_INVALID_PRODUCER_EPOCH
               : error;
}

static void settle_code(struct call *call, void *result, enum kafka_error error,
                        const struct topics_result *applied)
{
    *(int16_t *)result = transaction_error(call, error, applied);
}

void transaction_settle_topic(struct call *call, void *result, enum kafka_error error,
                              const struct topics_result *applied)
{
    const struct kafka_committed_topic *topic = result;
    for (size_t i = 0; i < topic->partitions.count; i++) {
        if (topic->partitions.at[i].error == KAFKA_OK)
            topic->partitions.at[i].error = transaction_error(call, error, applied);
    }
}

/* ---- InitProducerId ---- */

static void on_registered(struct call *call, void *result, enum kafka_error error,
                          const struct topics_result *applied)
{
    struct kafka_init_producer_id_response *response = result;
    response->error = transaction_error(call, error, applied);
    if (response->error == KAFKA_OK) {
        response->producer = applied->producer.id;
        response->epoch = applied->producer.epoch;
    }
    /* Markers take a moment, and a client that is told so backs off for far longer. */
    if (response->error == KAFKA_CONCURRENT_TRANSACTIONS)
        call_pause(call);
}

void transaction_register(struct call *call, int64_t fresh)
{
    const struct kafka_init_producer_id_request *request = call->request;
    struct kafka_init_producer_id_response *response = call->response;
    *response = (struct kafka_init_producer_id_response){
        transaction_admit(call, request->transactional_id), .producer = -1, .epoch = -1};
    if (response->error != KAFKA_OK)
        return;
    const struct topics_record record = {
        .type = TOPICS_REGISTER,
        .transaction = request->transactional_id,
        .producer = {request->producer, request->epoch},
        .number = (uint64_t)fresh,
        .timestamp = request->timeout_ms,
        .key = bytes_of_text(call->server->guard ? call->client->principal.name : ""),
    };
    if (request->timeout_ms <= 0 || request->timeout_ms > TRANSACTION_TIMEOUT_MS_MAX)
        response->error = KAFKA_INVALID_TRANSACTION_TIMEOUT;
    else if ((request->producer < 0) != (request->epoch < 0))
        response->error = KAFKA_INVALID_REQUEST;
    else
        call_propose(call, &record, on_registered, response);
}

/* ---- AddPartitionsToTxn ---- */

/* Returns whether all of the topic's partitions can be added. */
static bool check_topic(struct call *call, enum kafka_error refusal,
                        const struct kafka_topic_indexes *asked,
                        struct kafka_committed_topic *added)
{
    bool sound = true;
    added->name = asked->name;
    CALL_ARRAY(call, added->partitions, asked->partitions.count);
    for (size_t i = 0; i < asked->partitions.count; i++) {
        const int32_t index = asked->partitions.at[i].value;
        const struct partition *partition;
        const enum kafka_error error =
            refusal ? refusal : call_find_partition(call, asked->name, index, &partition);
        added->partitions.at[i] = (struct kafka_committed_partition){index, error};
        sound &= error == KAFKA_OK;
    }
    return sound;
}

static void enlist_topic(struct call *call, struct topics_record record,
                         struct kafka_committed_topic *added)
{
    struct buffer items = {0};
    for (size_t i = 0; i < added->partitions.count; i++)
        topics_put_item(&items, &(struct topics_item){.place.partition =
                                                          (uint32_t)added->partitions.at[i].index});
    record.key = added->name;
    record.body = buffer_bytes(&items);
    if (items.size)
        call_propose(call, &record, transaction_settle_topic, added);
    buffer_free(&items);
}

static void leave_out(const struct kafka_committed_topic *added)
{
    for (size_t i = 0; i < added->partitions.count; i++) {
        if (added->partitions.at[i].error == KAFKA_OK)
            added->partitions.at[i].error = KAFKA_OPERATION_NOT_ATTEMPTED;
    }
}

void kafka_serve_add_partitions_to_txn(struct call *call,
                                       struct kafka_add_partitions_to_txn_request *request,
                                       struct kafka_add_partitions_to_txn_response *response)
{
    const enum kafka_error refusal = request->topics.count > TRANSACTION_BRANCHES_MAX
                                         ? KAFKA_POLICY_VIOLATION
                                         : transaction_admit(call, request->transactional_id);
    const struct topics_record record = {.type = TOPICS_ENLIST,
                                         .transaction = request->transactional_id,
                                         .producer = {request->producer, request->epoch}};
    bool sound = true;
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t i = 0; i < request->topics.count; i++)
        sound &= check_topic(call, refusal, &request->topics.at[i], &response->topics.at[i]);
    for (size_t i = 0; i < request->topics.count; i++) {
        if (sound)
            enlist_topic(call, record, &response->topics.at[i]);
        else
            leave_out(&response->topics.at[i]);
    }
}

/* ---- AddOffsetsToTxn and EndTxn. TxnOffsetCommit is in offsets.c. ---- */

/* It only opens the transaction. The offsets bring their own branches. */
void kafka_serve_add_offsets_to_txn(struct call *call,
                                    struct kafka_add_offsets_to_txn_request *request,
                                    struct kafka_add_offsets_to_txn_response *response)
{
    const struct topics_record record = {.type = TOPICS_ENLIST,
                                         .transaction = request->transactional_id,
                                         .producer = {request->producer, request->epoch}};
    response->error = transaction_admit(call, request->transactional_id);
    if (response->error == KAFKA_OK)
        response->error = coordinator_admit(call, request->group);
    if (response->error == KAFKA_OK)
        call_propose(call, &record, settle_code, &response->error);
}

void kafka_serve_end_txn(struct call *call, struct kafka_end_txn_request *request,
                         struct kafka_end_txn_response *response)
{
    const struct topics_record record = {.type = TOPICS_DECIDE,
                                         .flags = request->commit ? TOPICS_COMMITS : 0,
                                         .transaction = request->transactional_id,
                                         .producer = {request->producer, request->epoch}};
    response->error = transaction_admit(call, request->transactional_id);
    if (response->error != KAFKA_OK)
        return;
    call_propose(call, &record, settle_code, &response->error);
    struct transaction *transaction =
        topics_find_transaction(call->server->topics, request->transactional_id);
    if (transaction && transaction->producer.id == request->producer &&
        transaction->producer.epoch == request->epoch)
        markers_anticipate(call->server->broker, transaction, request->commit);
}

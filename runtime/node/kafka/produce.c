/* Produce and InitProducerId. A batch is checked once, here, and goes into the log as it came.
 * Whether its producer has sent it before is for the topics to say, so that every replica knows. */
#include <errno.h>

#include "runtime/node/kafka/intake.h"
#include "runtime/node/kafka/sequences.h"
#include "runtime/node/kafka/transactions.h"

enum { BATCH_COST_BYTES = 512 }; /* The work that any batch makes, whatever its size. */

/* The next partition of a request that has yielded. */
struct progress {
    size_t topic, partition;
};

/* A batch that is on its way into the log. */
struct production {
    struct kafka_produced_partition *produced;
    struct sequence sequence;
};

/* From version 11, a producer is told that it can go on if it aborts its transaction. */
static bool is_abortable(const struct call *call, enum kafka_error error)
{
    const struct kafka_produce_request *request = call->request;
    return error == KAFKA_INVALID_TXN_STATE && call->header.version >= 11 &&
           request->transactional_id.size;
}

static void settle(struct call *call, void *result, enum kafka_error error,
                   const struct topics_result *applied)
{
    const struct production *production = result;
    struct kafka_produced_partition *produced = production->produced;
    CHECK(applied || error != KAFKA_OK);
    produced->error = is_abortable(call, error) ? KAFKA_TRANSACTION_ABORTABLE : error;
    if (applied && applied->outcome == TOPICS_NO_MEMORY)
        produced->message = call_format(call, "%s", flow_outcome_text(FLOW_NO_MEMORY));
    produced->offset = error == KAFKA_OK ? (int64_t)applied->place.offset : -1;
    if (error != KAFKA_OK)
        produced->append_time_ms = -1;
    sequence_settle(call->client, production->sequence, error);
    call->last |= call->silent && error != KAFKA_OK; /* The only way to tell such a producer. */
}

static enum kafka_error error_of(int status)
{
    switch (status) {
    case -EBADMSG:
        return KAFKA_CORRUPT_MESSAGE;
    case -EMSGSIZE:
        return KAFKA_MESSAGE_TOO_LARGE;
    case -EPROTONOSUPPORT:
        return KAFKA_UNSUPPORTED_FOR_MESSAGE_FORMAT;
    default:
        return KAFKA_INVALID_RECORD;
    }
}

static int check_batch(struct kafka_server *server, const struct topic *topic,
                       struct topics_record *append, struct error *error)
{
    struct bytes rest = append->body;
    const int64_t limit = topic_setting(&topic->settings, TOPIC_MAX_MESSAGE_BYTES);
    if (rest.size > (uint64_t)limit)
        return fail(error, -EMSGSIZE, "a batch of %zu bytes is over the topic's max.message.bytes",
                    rest.size);
    struct kafka_batch batch;
    int status = kafka_batch_take(&rest, &batch);
    if (status == -EPROTONOSUPPORT)
        return fail(error, status, "Keel takes only the record format of Kafka 0.11 and later");
    if (status < 0) /* Not CORRUPT_MESSAGE, which clients retry. */
        return fail(error, -EINVAL, "the batch's header is malformed");
    if (rest.size)
        return fail(error, -EINVAL, "a request has one batch for each partition");
    if (batch.control)
        return fail(error, -EINVAL, "only the cluster writes control batches");
    if (batch.transactional &&
        (batch.producer < 0 || migration_v1(server->topics->machine->version)))
        return fail(error, -EINVAL, "the batch is transactional, but has no transaction");

    struct expander *expander = &server->broker->expander;
    status = kafka_batch_verify(&batch, expander, &append->timestamp, error);
    server->work_bytes += batch.bytes.size;
    if (batch.codec != KAFKA_PLAIN)
        server->work_bytes += status < 0 ? expander->output.capacity : expander->output.size;
    return status;
}

static enum kafka_error check_request(const struct call *call)
{
    const struct kafka_produce_request *request = call->request;
    if (request->acks < -1 || request->acks > 1)
        return KAFKA_INVALID_REQUIRED_ACKS;
    if (request->transactional_id.size && !transaction_allows(call, request->transactional_id))
        return KAFKA_TRANSACTIONAL_ID_AUTHORIZATION_FAILED;
    if (intake_disks_are_full(call->server))
        return KAFKA_STORAGE_ERROR;
    return KAFKA_OK;
}

/* A producer's id is no secret, so only its transactional id gives the right to write as it. */
static enum kafka_error check_producer(const struct call *call, struct bytes records)
{
    const struct bytes id = ((const struct kafka_produce_request *)call->request)->transactional_id;
    struct kafka_batch batch;
    CHECK(kafka_batch_take(&records, &batch) >= 0);
    const struct transaction *transaction =
        topics_find_transaction_of(call->server->topics, batch.producer);
    if (transaction ? !bytes_equal(transaction->id, id) : batch.transactional && !id.size)
        return KAFKA_TRANSACTIONAL_ID_AUTHORIZATION_FAILED;
    /* A follower may not have heard whose it is yet. Clients retry this error. */
    if (!transaction && batch.transactional && call->server->guard && !call_leads(call))
        return KAFKA_NOT_LEADER_OR_FOLLOWER;
    return KAFKA_OK;
}

static void produce(struct call *call, struct bytes topic,
                    const struct kafka_produce_partition *asked,
                    struct kafka_produced_partition *produced)
{
    *produced = (struct kafka_produced_partition){
        .index = asked->index, .append_time_ms = -1, .start_offset = -1};
    call->server->work_bytes += BATCH_COST_BYTES;
    struct production *production = arena_alloc(&call->arena, 1, sizeof *production);
    *production = (struct production){produced, sequence_of(call->client, topic, asked)};
    const struct partition *partition;
    enum kafka_error error = call_find_partition(call, topic, asked->index, &partition);
    if (error == KAFKA_OK)
        error = check_request(call);
    if (error != KAFKA_OK) {
        settle(call, production, error, NULL);
        return;
    }

    struct topics_record append = {
        .type = TOPICS_APPEND,
        .flags = sequence_is_strict(call->client, partition->topic, production->sequence)
                     ? TOPICS_STRICT
                     : 0,
        .topic = topic,
        .partition = partition->index,
        .body = asked->records,
    };
    struct error fault;
    produced->start_offset = (int64_t)partition->start;
    if (check_batch(call->server, partition->topic, &append, &fault) == 0) {
        error = check_producer(call, append.body);
    } else {
        produced->message = call_format(call, "%s", fault.message);
        error = error_of(fault.code);
    }
    if (error == KAFKA_OK)
        error = kafka_apply_settings(call, partition->topic, &append, produced);
    if (error == KAFKA_OK)
        call_propose(call, &append, settle, production);
    else
        settle(call, production, error, NULL);
}

static void lay_out(struct call *call, const struct kafka_produce_request *request,
                    struct kafka_produce_response *response)
{
    call->silent = request->acks == 0;
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t i = 0; i < request->topics.count; i++) {
        response->topics.at[i].name = arena_copy(&call->arena, request->topics.at[i].name);
        CALL_ARRAY(call, response->topics.at[i].partitions, request->topics.at[i].partitions.count);
    }
}

/* Many small batches can expand to a great deal, so a request may take several turns. */
static void yield(struct call *call, struct kafka_produce_request *request, struct progress at)
{
    if (!call->context) {
        call->context = arena_alloc(&call->arena, 1, sizeof at);
        for (size_t t = at.topic; t < request->topics.count; t++) {
            const struct kafka_produce_topic *topic = &request->topics.at[t];
            for (size_t p = t == at.topic ? at.partition : 0; p < topic->partitions.count; p++)
                topic->partitions.at[p].records =
                    arena_copy(&call->arena, topic->partitions.at[p].records);
        }
    }
    *(struct progress *)call->context = at;
    call_hold(call);
    call->client->yielded = call;
    kafka_throttle(call->client);
}

void kafka_serve_produce(struct call *call, struct kafka_produce_request *request,
                         struct kafka_produce_response *response)
{
    struct progress at = {0};
    if (call->context)
        at = *(struct progress *)call->context;
    else
        lay_out(call, request, response);
    for (; at.topic < request->topics.count; at.topic++, at.partition = 0) {
        const struct kafka_produce_topic *asked = &request->topics.at[at.topic];
        const struct kafka_produced_topic *produced = &response->topics.at[at.topic];
        for (; at.partition < asked->partitions.count; at.partition++) {
            if (!kafka_may_work(call->server)) {
                yield(call, request, at);
                return;
            }
            produce(call, produced->name, &asked->partitions.at[at.partition],
                    &produced->partitions.at[at.partition]);
        }
    }
}

void kafka_serve_init_producer_id(struct call *call, struct kafka_init_producer_id_request *request,
                                  struct kafka_init_producer_id_response *response)
{
    response->producer = sequence_issue_producer(call->server);
    if (request->transactional_id.data)
        transaction_register(call, response->producer);
}

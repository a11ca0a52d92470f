/* What Kafka's tools ask about transactions and producers, and how they abort a transaction. */
#include <stdlib.h>

#include "runtime/node/kafka/transactions.h"

/* The last two are Kafka's, and never occur here. */
static const char *const state_names[] = {
    [TRANSACTION_EMPTY] = "Empty",
    [TRANSACTION_OPEN] = "Ongoing",
    [TRANSACTION_COMMITTING] = "PrepareCommit",
    [TRANSACTION_ABORTING] = "PrepareAbort",
    [TRANSACTION_COMMITTED] = "CompleteCommit",
    [TRANSACTION_ABORTED] = "CompleteAbort",
    "PrepareEpochFence",
    "Dead",
};

static int64_t began_ms(const struct transaction *transaction)
{
    return transaction->state == TRANSACTION_EMPTY ? -1 : (int64_t)transaction->began_ms;
}

/* ---- ListTransactions ---- */

/* A bit for each state that the request lets through. */
static unsigned take_states(struct call *call, KAFKA_ARRAY(name) asked, KAFKA_ARRAY(name) * unknown)
{
    unsigned states = asked.count ? 0 : ~0U;
    unknown->at = arena_alloc(&call->arena, asked.count, sizeof *unknown->at);
    for (size_t i = 0; i < asked.count; i++) {
        size_t state = 0;
        while (state < COUNT_OF(state_names) && !bytes_are(asked.at[i].value, state_names[state]))
            state++;
        if (state < COUNT_OF(state_names))
            states |= 1U << state;
        else
            unknown->at[unknown->count++] = asked.at[i];
    }
    return states;
}

static int by_value(const void *a, const void *b)
{
    const struct kafka_producer_id *left = a, *right = b;
    return (left->value > right->value) - (left->value < right->value);
}

static bool is_wanted(const struct kafka_list_transactions_request *request,
                      const struct transaction *transaction, int64_t now_ms)
{
    const struct kafka_producer_id id = {transaction->producer.id};
    if (request->duration_ms >= 0 && now_ms - began_ms(transaction) <= request->duration_ms)
        return false;
    return !request->producers.count ||
           bsearch(&id, request->producers.at, request->producers.count, sizeof id, by_value);
}

/* Clients ask every node, and each lists those that it coordinates. */
void kafka_serve_list_transactions(struct call *call,
                                   struct kafka_list_transactions_request *request,
                                   struct kafka_list_transactions_response *response)
{
    const struct table *ids = &call->server->topics->transactions->by_id;
    const unsigned states = take_states(call, request->states, &response->unknown_states);
    const int64_t now_ms = (int64_t)(loop_wall(call->server->loop) / MILLISECOND);
    if (!call_leads(call))
        return;
    if (request->producers.count)
        qsort(request->producers.at, request->producers.count, sizeof *request->producers.at,
              by_value);
    response->transactions.at =
        arena_alloc(&call->arena, ids->count, sizeof *response->transactions.at);
    for (struct table_entry *entry = NULL; (entry = table_next(ids, entry));) {
        const struct transaction *transaction = CONTAINER_OF(entry, struct transaction, by_id);
        if (states >> transaction->state & 1 && is_wanted(request, transaction, now_ms) &&
            transaction_allows(call, transaction->id))
            response->transactions.at[response->transactions.count++] =
                (struct kafka_listed_transaction){transaction->id, transaction->producer.id,
                                                  bytes_of_text(state_names[transaction->state])};
    }
}

/* ---- DescribeTransactions ---- */

static int by_place(const void *a, const void *b)
{
    const struct partition *left = *(const struct partition *const *)a;
    const struct partition *right = *(const struct partition *const *)b;
    if (left->topic != right->topic)
        return left->topic->object.number < right->topic->object.number ? -1 : 1;
    return (left->index > right->index) - (left->index < right->index);
}

static void describe_partitions(struct call *call, const struct transaction *transaction,
                                KAFKA_ARRAY(topic_indexes) * topics)
{
    const struct partition **written =
        arena_alloc(&call->arena, transaction->branch_count, sizeof(struct partition *));
    size_t count = 0;
    LIST_EACH(link, &transaction->branches) {
        const struct branch *branch = CONTAINER_OF(link, struct branch, in_transaction);
        if (!branch->group.size && call_may(call, RIGHT_TOPIC, branch->partition->topic->name))
            written[count++] = branch->partition;
    }
    if (count > 1)
        qsort((void *)written, count, sizeof(struct partition *), by_place);
    struct kafka_number *indexes = arena_alloc(&call->arena, count, sizeof *indexes);
    topics->at = arena_alloc(&call->arena, count, sizeof *topics->at);
    for (size_t i = 0; i < count; i++) {
        if (i == 0 || written[i]->topic != written[i - 1]->topic)
            topics->at[topics->count++] =
                (struct kafka_topic_indexes){written[i]->topic->name, {&indexes[i], 0}};
        indexes[i].value = (int32_t)written[i]->index;
        topics->at[topics->count - 1].partitions.count++;
    }
}

static void describe(struct call *call, struct kafka_described_transaction *described)
{
    const struct transaction *transaction =
        topics_find_transaction(call->server->topics, described->id);
    described->error = transaction_admit(call, described->id);
    if (described->error == KAFKA_OK && !transaction)
        described->error = KAFKA_TRANSACTIONAL_ID_NOT_FOUND;
    if (described->error != KAFKA_OK)
        return;
    described->state = bytes_of_text(state_names[transaction->state]);
    described->timeout_ms = (int32_t)transaction->timeout_ms;
    described->began_ms = began_ms(transaction);
    described->producer = transaction->producer.id;
    described->epoch = transaction->producer.epoch;
    describe_partitions(call, transaction, &described->topics);
}

void kafka_serve_describe_transactions(struct call *call,
                                       struct kafka_describe_transactions_request *request,
                                       struct kafka_describe_transactions_response *response)
{
    if (!call_confirm(call))
        return;
    CALL_ARRAY(call, response->transactions, request->ids.count);
    for (size_t i = 0; i < request->ids.count && !call_refuse_oversized(call); i++) {
        response->transactions.at[i].id = request->ids.at[i].value;
        describe(call, &response->transactions.at[i]);
    }
}

/* ---- DescribeProducers ---- */

static struct kafka_active_producer describe_producer(const struct topics *topics,
                                                      const struct producer *producer)
{
    const struct transaction *transaction = topics_find_transaction_of(topics, producer->id);
    const struct branch *branch =
        transaction ? transaction_find_branch(topics, transaction, producer->partition) : NULL;
    const uint32_t last = (uint32_t)producer->batches[0].sequence + producer->batches[0].count - 1;
    const uint64_t idle = topics->now.steady - producer->idle.key;
    return (struct kafka_active_producer){
        .id = producer->id,
        .epoch = producer->epoch,
        .last_sequence = (int32_t)(last & INT32_MAX),
        .last_timestamp = (int64_t)((topics->now.wall - idle) / MILLISECOND),
        .transaction_offset = branch && branch->first != OFFSET_NONE
                                  ? (int64_t)partition_skip_gap(branch->partition, branch->first)
                                  : -1,
    };
}

static void describe_producers(struct call *call, struct bytes topic,
                               struct kafka_partition_producers *described)
{
    const struct partition *partition;
    described->error = call_find_partition(call, topic, described->index, &partition);
    if (described->error != KAFKA_OK)
        return;
    size_t count = 0;
    LIST_EACH(link, &partition->producers)
        count++;
    described->producers.at = arena_alloc(&call->arena, count, sizeof *described->producers.at);
    LIST_EACH(link, &partition->producers)
        described->producers.at[described->producers.count++] =
            describe_producer(call->server->topics, CONTAINER_OF(link, struct producer, link));
}

void kafka_serve_describe_producers(struct call *call,
                                    struct kafka_describe_producers_request *request,
                                    struct kafka_describe_producers_response *response)
{
    CALL_ARRAY(call, response->topics, request->topics.count);
    for (size_t t = 0; t < request->topics.count; t++) {
        const struct kafka_topic_indexes *asked = &request->topics.at[t];
        struct kafka_topic_producers *topic = &response->topics.at[t];
        topic->name = asked->name;
        CALL_ARRAY(call, topic->partitions, asked->partitions.count);
        for (size_t p = 0; p < asked->partitions.count && !call_refuse_oversized(call); p++) {
            topic->partitions.at[p].index = asked->partitions.at[p].value;
            describe_producers(call, asked->name, &topic->partitions.at[p]);
        }
    }
}

/* ---- WriteTxnMarkers ----
 *
 * Kafka's tool sends it to abort a transaction at one partition. That alone would break the
 * transaction's atomicity, so here it aborts the whole of it, and fences its producer. */

static enum kafka_error check_abort(const struct call *call,
                                    const struct kafka_asked_marker *marker, struct bytes topic,
                                    int32_t index)
{
    const struct topics *topics = call->server->topics;
    const struct partition *partition;
    if (marker->commit || !call_may(call, RIGHT_ADMINISTER, (struct bytes){0}))
        return KAFKA_CLUSTER_AUTHORIZATION_FAILED;
    const enum kafka_error error = call_find_partition(call, topic, index, &partition);
    if (error != KAFKA_OK)
        return error;
    const struct transaction *transaction = topics_find_transaction_of(topics, marker->producer);
    return transaction && transaction_find_branch(topics, transaction, partition)
               ? KAFKA_OK
               : KAFKA_INVALID_TXN_STATE;
}

static void on_aborted(struct call *call, void *result, enum kafka_error error,
                       const struct topics_result *applied)
{
    const struct kafka_written_marker *written = result;
    for (size_t t = 0; t < written->topics.count; t++)
        transaction_settle_topic(call, &written->topics.at[t], error, applied);
}

static void write_marker(struct call *call, const struct kafka_asked_marker *marker,
                         struct kafka_written_marker *written)
{
    bool any = false;
    written->producer = marker->producer;
    CALL_ARRAY(call, written->topics, marker->topics.count);
    for (size_t t = 0; t < marker->topics.count; t++) {
        const struct kafka_topic_indexes *asked = &marker->topics.at[t];
        struct kafka_committed_topic *topic = &written->topics.at[t];
        topic->name = asked->name;
        CALL_ARRAY(call, topic->partitions, asked->partitions.count);
        for (size_t p = 0; p < asked->partitions.count; p++) {
            const int32_t index = asked->partitions.at[p].value;
            const enum kafka_error error = check_abort(call, marker, asked->name, index);
            topic->partitions.at[p] = (struct kafka_committed_partition){index, error};
            any |= error == KAFKA_OK;
        }
    }
    if (!any)
        return;
    const struct topics_record record = {
        .type = TOPICS_DECIDE,
        .flags = TOPICS_FENCES,
        .transaction = topics_find_transaction_of(call->server->topics, marker->producer)->id,
        .producer = {marker->producer, marker->epoch},
    };
    call_propose(call, &record, on_aborted, written);
}

void kafka_serve_write_txn_markers(struct call *call,
                                   struct kafka_write_txn_markers_request *request,
                                   struct kafka_write_txn_markers_response *response)
{
    CALL_ARRAY(call, response->markers, request->markers.count);
    for (size_t i = 0; i < request->markers.count; i++)
        write_marker(call, &request->markers.at[i], &response->markers.at[i]);
}

/* Transactions in a checkpoint. These items follow the pattern of those in snapshot.c:
 *
 *   transaction    number, id, owner, producer, epoch, the same two before it renewed them, state,
 *                  timeout, since, began
 *   branch         number, topic's name, partition, transaction's id, first + 1, group, commit
 *   aborted range  number, topic's name, partition, producer, first, marker, stable */
#include "runtime/machine/topics/transactions_internal.h"

static void put_partition(struct buffer *item, const struct partition *partition)
{
    put_blob(item, partition->topic->name);
    put_varint(item, partition->index);
}

static struct partition *take_partition(const struct topics *topics, struct reader *in)
{
    const struct bytes topic = take_blob(in);
    return topics_find_partition(topics, topic, (uint32_t)flow_take_at_most(in, UINT32_MAX));
}

static void put_transaction(struct buffer *item, const struct transaction *transaction)
{
    put_blob(item, transaction->id);
    put_blob(item, transaction->owner);
    topics_put_producer(item, transaction->producer);
    topics_put_producer(item, transaction->renewed);
    put_varint(item, transaction->state);
    put_varint(item, transaction->timeout_ms);
    put_varint(item, transaction->since);
    put_varint(item, transaction->began_ms);
}

bool transaction_load(struct topics *topics, struct reader *in, uint64_t number)
{
    const struct bytes id = take_blob(in), owner = take_blob(in);
    const struct topics_producer producer = topics_take_producer(in);
    if (producer.id < 0 || producer.epoch < 0 || topics_find_transaction(topics, id) ||
        topics_find_transaction_of(topics, producer.id))
        return false;
    struct transaction *transaction = transaction_add(topics, id, owner, producer, number);
    transaction->renewed = topics_take_producer(in);
    transaction->state = (enum transaction_state)flow_take_at_most(in, TRANSACTION_ABORTED);
    transaction->timeout_ms = flow_take_at_most(in, TRANSACTION_TIMEOUT_MS_MAX);
    transaction->since = take_varint(in);
    transaction->began_ms = take_varint(in);
    transaction_schedule(topics, transaction);
    return transaction->state != TRANSACTION_OPEN || producer.epoch < INT16_MAX;
}

static void put_branch(struct buffer *item, const struct branch *branch)
{
    put_partition(item, branch->partition);
    put_blob(item, branch->transaction->id);
    put_varint(item, branch->first + 1);
    put_blob(item, branch->group);
    put_blob(item, branch->commit);
}

static bool is_one_offset(struct bytes commit, const struct partition *partition)
{
    struct reader items = reader_of(commit);
    struct topics_item item;
    return topics_take_item(&items, &item) && !items.rest.size &&
           item.place.partition == partition->index;
}

bool branch_load(struct topics *topics, struct reader *in, uint64_t number)
{
    struct partition *partition = take_partition(topics, in);
    struct transaction *transaction = topics_find_transaction(topics, take_blob(in));
    const uint64_t first = take_varint(in) - 1;
    const struct bytes group = take_blob(in), commit = take_blob(in);
    if (!partition || !transaction || branch_find(topics, transaction, partition, group))
        return false;
    if (transaction->state != TRANSACTION_OPEN &&
        (group.size || !transaction_is_decided(transaction)))
        return false;
    if (group.size ? first != OFFSET_NONE || !is_one_offset(commit, partition)
                   : first != OFFSET_NONE && first >= partition->end)
        return false;
    struct branch *branch = branch_add(topics, transaction, partition, group, commit, number);
    if (first != OFFSET_NONE)
        branch_set_first(branch, first);
    return true;
}

static void put_aborted_range(struct buffer *item, const struct aborted_range *range)
{
    put_partition(item, range->partition);
    put_varint(item, (uint64_t)range->producer);
    put_varint(item, range->first);
    put_varint(item, range->marker);
    put_varint(item, range->stable);
}

bool aborted_range_load(struct topics *topics, struct reader *in, uint64_t number)
{
    struct aborted_range range = {.partition = take_partition(topics, in)};
    range.producer = (int64_t)take_varint(in);
    range.first = take_varint(in);
    range.marker = take_varint(in);
    range.stable = take_varint(in);
    if (!range.partition || range.first >= range.marker || range.marker >= range.partition->end)
        return false;
    partition_add_abort(topics, &range, number);
    return true;
}

void transaction_put_item(struct buffer *item, const struct topics_object *object)
{
    if (object->kind == TOPICS_TRANSACTION)
        put_transaction(item, CONTAINER_OF(object, struct transaction, object));
    else if (object->kind == TOPICS_BRANCH)
        put_branch(item, CONTAINER_OF(object, struct branch, object));
    else
        put_aborted_range(item, CONTAINER_OF(object, struct aborted_range, object));
}

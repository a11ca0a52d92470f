/* Transactions as a partition sees them: its branches, its stable offset, and what was aborted. */
#include <stdlib.h>

#include "runtime/machine/topics/transactions_internal.h"

_Static_assert(sizeof(struct branch) < COST_BRANCH &&
                   sizeof(struct aborted_range) + 2 * sizeof(void *) < COST_ABORTED_RANGE &&
                   COST_ABORTED_RANGE <= COST_BRANCH,
               "each costs at least what it takes, and aborting needs no memory");

/* ---- Branches ---- */

/* Those with a group's offset hash alike whatever their transaction, so that any can be found. */
static uint64_t hash_of(const struct topics *topics, const struct transaction *transaction,
                        const struct partition *partition, struct bytes group)
{
    const struct bytes name =
        group.size ? group : bytes_of(&transaction->object.number, sizeof(uint64_t));
    return hash_bytes(name, topics->options.hash_seed ^ hash_number(partition->object.number));
}

/* With a group, a null transaction stands for any. */
struct branch *branch_find(const struct topics *topics, const struct transaction *transaction,
                           const struct partition *partition, struct bytes group)
{
    for (struct table_entry *entry = table_find(&topics->transactions->branches,
                                                hash_of(topics, transaction, partition, group));
         entry; entry = table_find_next(entry)) {
        struct branch *branch = CONTAINER_OF(entry, struct branch, entry);
        if (branch->partition == partition && bytes_equal(branch->group, group) &&
            (!transaction || branch->transaction == transaction))
            return branch;
    }
    return NULL;
}

struct branch *transaction_find_branch(const struct topics *topics,
                                       const struct transaction *transaction,
                                       const struct partition *partition)
{
    return branch_find(topics, transaction, partition, (struct bytes){0});
}

bool partition_has_pending_offset(const struct topics *topics, const struct partition *partition,
                                  struct bytes group)
{
    return group.size && branch_find(topics, NULL, partition, group);
}

struct branch *branch_add(struct topics *topics, struct transaction *transaction,
                          struct partition *partition, struct bytes group, struct bytes commit,
                          uint64_t number)
{
    struct branch *branch = must_calloc(1, sizeof *branch + group.size + commit.size);
    uint8_t *copy = (uint8_t *)(branch + 1);
    bytes_copy(copy, group);
    bytes_copy(copy + group.size, commit);
    branch->group = bytes_of(copy, group.size);
    branch->commit = bytes_of(copy + group.size, commit.size);
    branch->transaction = transaction;
    branch->partition = partition;
    branch->first = OFFSET_NONE;
    object_add(topics, &branch->object, TOPICS_BRANCH, number);

    /* In the order of their numbers, which a snapshot does not keep: committing numbers cursors. */
    struct list *before = transaction->branches.previous;
    while (before != &transaction->branches &&
           CONTAINER_OF(before, struct branch, in_transaction)->object.number >
               branch->object.number)
        before = before->previous;
    list_insert_before(before->next, &branch->in_transaction);
    transaction->branch_count++;
    list_append(&partition->branches, &branch->in_partition);
    table_insert(&topics->transactions->branches, &branch->entry,
                 hash_of(topics, transaction, partition, group));
    topics->transactions->memory += COST_BRANCH + group.size + commit.size;
    if (group.size)
        reservation_join(topics, group, partition);
    return branch;
}

void branch_free(struct topics *topics, struct branch *branch)
{
    object_remove(topics, &branch->object);
    list_remove(&branch->in_transaction);
    list_remove(&branch->in_partition);
    list_remove(&branch->in_unstable);
    branch->transaction->branch_count--;
    table_remove(&topics->transactions->branches, &branch->entry);
    topics->transactions->memory -= COST_BRANCH + branch->group.size + branch->commit.size;
    if (branch->group.size)
        reservation_leave(topics, branch->group, branch->partition);
    free(branch);
}

void partition_drop_pending_offsets(struct topics *topics, struct partition *partition,
                                    struct bytes group)
{
    for (struct branch *branch;
         group.size && (branch = branch_find(topics, NULL, partition, group));)
        branch_free(topics, branch);
}

void partition_leave_transactions(struct topics *topics, struct partition *partition)
{
    LIST_EACH(link, &partition->branches) {
        struct branch *branch = CONTAINER_OF(link, struct branch, in_partition);
        struct transaction *transaction = branch->transaction;
        branch_free(topics, branch);
        transaction_review(topics, transaction);
    }
    partition_forget_aborts(topics, partition, OFFSET_NONE);
}

/* ---- The stable offset ---- */

void branch_set_first(struct branch *branch, uint64_t first)
{
    struct list *unstable = &branch->partition->unstable, *before = unstable->previous;
    while (before != unstable && CONTAINER_OF(before, struct branch, in_unstable)->first > first)
        before = before->previous;
    branch->first = first;
    list_insert_before(before->next, &branch->in_unstable);
}

uint64_t partition_stable(const struct partition *partition)
{
    if (list_empty(&partition->unstable))
        return partition->end;
    return max_u64(CONTAINER_OF(partition->unstable.next, struct branch, in_unstable)->first,
                   partition->start);
}

/* ---- Aborted ranges, in the order of their markers and so of their numbers ---- */

static struct aborted_range *abort_at(const struct partition *partition, size_t index)
{
    return CONTAINER_OF(partition->aborts.at[index], struct aborted_range, object);
}

static size_t count_aborts_before(const struct partition *partition, uint64_t offset)
{
    size_t low = 0;
    for (size_t high = partition->aborts.count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (abort_at(partition, middle)->marker < offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void partition_add_abort(struct topics *topics, const struct aborted_range *range, uint64_t number)
{
    struct aborted_range *added = NEW(struct aborted_range);
    *added = *range;
    object_add(topics, &added->object, TOPICS_ABORTED_RANGE, number);
    object_array_add(&range->partition->aborts, &added->object);
    topics->transactions->memory += COST_ABORTED_RANGE;
}

void partition_forget_aborts(struct topics *topics, struct partition *partition, uint64_t offset)
{
    struct object_array *aborts = &partition->aborts;
    const size_t count = count_aborts_before(partition, offset);
    if (!count)
        return;
    partition->aborts_from = abort_at(partition, count - 1)->marker + 1;
    for (size_t i = 0; i < count; i++) {
        object_remove(topics, aborts->at[i]);
        free(abort_at(partition, i));
    }
    topics->transactions->memory -= count * COST_ABORTED_RANGE;
    aborts->count -= count;
    memmove(aborts->at, aborts->at + count, aborts->count * sizeof *aborts->at);
    if (!aborts->count) {
        free(aborts->at);
        *aborts = (struct object_array){0};
    }
}

struct abort_walk partition_aborts(const struct partition *partition, uint64_t from, uint64_t to)
{
    const size_t next = from < to ? count_aborts_before(partition, from) : partition->aborts.count;
    return (struct abort_walk){partition, next, to};
}

const struct aborted_range *abort_walk_next(struct abort_walk *walk)
{
    const size_t count = walk->partition->aborts.count;
    while (walk->next < count) {
        const struct aborted_range *range = abort_at(walk->partition, walk->next);
        walk->next = range->stable >= walk->to ? count : walk->next + 1;
        if (range->first < walk->to)
            return range;
    }
    return NULL;
}

bool partition_hides(const struct partition *partition, const struct kafka_batch *batch)
{
    if (batch->control || !batch->transactional)
        return batch->control;
    const uint64_t offset = (uint64_t)batch->offset;
    struct abort_walk walk = partition_aborts(partition, offset, offset + 1);
    for (const struct aborted_range *range; (range = abort_walk_next(&walk));) {
        if (range->producer == batch->producer)
            return true;
    }
    return false;
}

/* ---- Batches and markers ---- */

/* A leader may write a marker twice, or for a decision that was then refused. */
static enum topics_outcome admit_marker(const struct transaction *transaction,
                                        const struct kafka_batch *marker)
{
    bool commit;
    if (!kafka_take_marker(marker, &commit))
        return TOPICS_INVALID;
    return transaction->state == (commit ? TRANSACTION_COMMITTING : TRANSACTION_ABORTING)
               ? TOPICS_OK
               : TOPICS_WRONG_STATE;
}

enum topics_outcome branch_admit(const struct topics *topics, const struct topics_entry *entry,
                                 struct branch **branch)
{
    const struct kafka_batch *batch = &entry->batch;
    *branch = NULL;
    if (migration_v1(topics_version(topics)) ||
        (!batch->transactional && !batch->control && list_empty(&entry->partition->unstable)))
        return TOPICS_OK;
    const struct transaction *transaction = topics_find_transaction_of(topics, batch->producer);
    *branch = transaction ? transaction_find_branch(topics, transaction, entry->partition) : NULL;
    if (!batch->transactional)
        return *branch || batch->control ? TOPICS_WRONG_STATE : TOPICS_OK;
    if (batch->control)
        return *branch ? admit_marker(transaction, batch) : TOPICS_WRONG_STATE;
    /* An id that is unknown may be one that its transactional id has left behind. */
    if (!transaction || batch->epoch != transaction->producer.epoch)
        return TOPICS_OLD_EPOCH;
    return *branch && transaction->state == TRANSACTION_OPEN ? TOPICS_OK : TOPICS_WRONG_STATE;
}

void branch_append(struct topics *topics, struct branch *branch, const struct kafka_batch *batch,
                   uint64_t offset)
{
    struct partition *partition = branch->partition;
    struct transaction *transaction = branch->transaction;
    if (!batch->control) {
        object_touch(topics, &branch->object);
        if (branch->first == OFFSET_NONE)
            branch_set_first(branch, partition->end);
        return;
    }
    struct aborted_range range = {.partition = partition,
                                  .producer = batch->producer,
                                  .first = branch->first,
                                  .marker = offset};
    branch_free(topics, branch);
    range.stable = partition_stable(partition);
    if (transaction->state == TRANSACTION_ABORTING && range.first != OFFSET_NONE)
        partition_add_abort(topics, &range, 0);
    transaction_review(topics, transaction);
}

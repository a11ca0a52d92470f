/* Transactional ids, and the records that take their transactions from state to state. */
#include <stdlib.h>

#include "engine/base/tree.h"
#include "runtime/machine/topics/transactions_internal.h"

_Static_assert(sizeof(struct transaction) < COST_TRANSACTION, "it costs at least what it takes");

/* A producer gets a new id in place of EPOCH_LAST, so that fencing always has an epoch to spare. */
enum { EPOCH_LAST = INT16_MAX - 1, EPOCH_NOBODY = INT16_MAX };

enum { TIMER_STEPS_PER_RECORD = 1024, IDS_BUDGET_PART = 16 };

#define EVICTION_IDLE_LEAST (3600 * SECOND)

static const struct topics_producer nobody = {-1, -1};

static bool is_same(struct topics_producer a, struct topics_producer b)
{
    return a.id == b.id && a.epoch == b.epoch;
}

/* ---- Owners' shares ---- */

struct share {
    uint64_t ids;
    struct tree owner;
};

/* Only this file knows of shares. They follow from the ids, and so are not stored. */
struct registry {
    struct transactions all;
    struct tree *shares;
};

static struct tree **shares_of(struct transactions *all)
{
    return &CONTAINER_OF(all, struct registry, all)->shares;
}

static struct share *find_share(struct transactions *all, struct bytes owner)
{
    struct tree *found = tree_find(*shares_of(all), owner);
    return found ? CONTAINER_OF(found, struct share, owner) : NULL;
}

static void grow_share(struct transactions *all, struct bytes owner)
{
    struct share *share = find_share(all, owner);
    if (!share) {
        share = NEW_NAMED(struct share, owner, (struct bytes){0});
        tree_insert(shares_of(all), &share->owner);
    }
    share->ids++;
}

static void shrink_share(struct transactions *all, struct bytes owner)
{
    struct share *share = find_share(all, owner);
    CHECK(share);
    if (--share->ids == 0) {
        tree_remove(shares_of(all), owner);
        free(share);
    }
}

/* ---- Ids ---- */

static uint64_t hash_of_producer(const struct topics *topics, int64_t id)
{
    return hash_bytes(bytes_of(&id, sizeof id), topics->options.hash_seed);
}

struct transaction *topics_find_transaction(const struct topics *topics, struct bytes id)
{
    for (struct table_entry *entry =
             table_find(&topics->transactions->by_id, hash_bytes(id, topics->options.hash_seed));
         entry; entry = table_find_next(entry)) {
        struct transaction *transaction = CONTAINER_OF(entry, struct transaction, by_id);
        if (bytes_equal(transaction->id, id))
            return transaction;
    }
    return NULL;
}

struct transaction *topics_find_transaction_of(const struct topics *topics, int64_t producer)
{
    for (struct table_entry *entry =
             table_find(&topics->transactions->by_producer, hash_of_producer(topics, producer));
         entry; entry = table_find_next(entry)) {
        struct transaction *transaction = CONTAINER_OF(entry, struct transaction, by_producer);
        if (transaction->producer.id == producer)
            return transaction;
    }
    return NULL;
}

struct transaction *transaction_add(struct topics *topics, struct bytes id, struct bytes owner,
                                    struct topics_producer producer, uint64_t number)
{
    struct transactions *all = topics->transactions;
    struct transaction *transaction = must_calloc(1, sizeof *transaction + id.size + owner.size);
    uint8_t *copy = (uint8_t *)(transaction + 1);
    bytes_copy(copy, id);
    bytes_copy(copy + id.size, owner);
    transaction->id = bytes_of(copy, id.size);
    transaction->owner = bytes_of(copy + id.size, owner.size);
    transaction->producer = producer;
    transaction->renewed = nobody;
    list_init(&transaction->branches);
    object_add(topics, &transaction->object, TOPICS_TRANSACTION, number);
    table_insert(&all->by_id, &transaction->by_id, hash_bytes(id, topics->options.hash_seed));
    table_insert(&all->by_producer, &transaction->by_producer,
                 hash_of_producer(topics, producer.id));
    grow_share(all, owner);
    all->memory += COST_TRANSACTION + id.size + owner.size;
    return transaction;
}

static void unschedule(struct topics *topics, struct transaction *transaction)
{
    struct transactions *all = topics->transactions;
    heap_remove(transaction->state == TRANSACTION_OPEN ? &all->open : &all->idle,
                &transaction->timer);
    list_remove(&transaction->deciding_link);
}

static void transaction_free(struct topics *topics, struct transaction *transaction)
{
    struct transactions *all = topics->transactions;
    LIST_EACH(link, &transaction->branches)
        branch_free(topics, CONTAINER_OF(link, struct branch, in_transaction));
    object_remove(topics, &transaction->object);
    unschedule(topics, transaction);
    table_remove(&all->by_id, &transaction->by_id);
    table_remove(&all->by_producer, &transaction->by_producer);
    shrink_share(all, transaction->owner);
    all->memory -= COST_TRANSACTION + transaction->id.size + transaction->owner.size;
    free(transaction);
}

struct transactions *transactions_open(void)
{
    struct registry *registry = NEW(struct registry);
    list_init(&registry->all.deciding);
    return &registry->all;
}

void transactions_close(struct topics *topics)
{
    struct transactions *all = topics->transactions;
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        for (uint32_t i = 0; i < topic->partition_count; i++) {
            if (topic->partitions[i]) /* Null only after a failed load. */
                partition_forget_aborts(topics, topic->partitions[i], OFFSET_NONE);
        }
    }
    for (struct table_entry *entry = table_next(&all->by_id, NULL), *next; entry; entry = next) {
        next = table_next(&all->by_id, entry);
        transaction_free(topics, CONTAINER_OF(entry, struct transaction, by_id));
    }
    CHECK(all->memory == 0 && all->reserved_bytes == 0);
    table_free(&all->by_id);
    table_free(&all->by_producer);
    table_free(&all->branches);
    table_free(&all->reservations);
    heap_free(&all->open);
    heap_free(&all->idle);
    free(CONTAINER_OF(all, struct registry, all));
    topics->transactions = NULL;
}

/* ---- States ---- */

void transaction_schedule(struct topics *topics, struct transaction *transaction)
{
    struct transactions *all = topics->transactions;
    const bool open = transaction->state == TRANSACTION_OPEN;
    const uint64_t life = open ? transaction->timeout_ms * MILLISECOND : TRANSACTIONAL_ID_LIFETIME;
    if (transaction_is_decided(transaction))
        list_append(&all->deciding, &transaction->deciding_link);
    else
        heap_set(open ? &all->open : &all->idle, &transaction->timer, transaction->since + life,
                 transaction->object.number);
}

static void enter(struct topics *topics, struct transaction *transaction,
                  enum transaction_state state)
{
    object_touch(topics, &transaction->object);
    unschedule(topics, transaction);
    transaction->state = state;
    transaction->since = topics->now.steady;
    if (state == TRANSACTION_OPEN)
        transaction->began_ms = topics->now.wall / MILLISECOND;
    transaction_schedule(topics, transaction);
    machine_add_to_digest(topics->machine, transaction->object.number,
                          (uint64_t)(uint16_t)transaction->producer.epoch << 8 | state);
}

void transaction_review(struct topics *topics, struct transaction *transaction)
{
    if (transaction_is_decided(transaction) && transaction->branch_count == 0)
        enter(topics, transaction,
              transaction->state == TRANSACTION_COMMITTING ? TRANSACTION_COMMITTED
                                                           : TRANSACTION_ABORTED);
}

static void decide(struct topics *topics, struct transaction *transaction, bool commit)
{
    CHECK(transaction->state == TRANSACTION_OPEN);
    enter(topics, transaction, commit ? TRANSACTION_COMMITTING : TRANSACTION_ABORTING);
    LIST_EACH(link, &transaction->branches) {
        struct branch *branch = CONTAINER_OF(link, struct branch, in_transaction);
        if (!branch->group.size)
            continue;
        if (commit)
            cursor_commit(topics, branch->group, branch->partition->topic, branch->commit,
                          reservation_width(branch->partition->index));
        branch_free(topics, branch);
    }
    transaction_review(topics, transaction);
}

/* Nothing that its producer sends from now on counts. */
static void fence(struct topics *topics, struct transaction *transaction, int epoch)
{
    CHECK(epoch >= transaction->producer.epoch && epoch <= EPOCH_NOBODY);
    object_touch(topics, &transaction->object);
    transaction->producer.epoch = (int16_t)epoch;
    transaction->renewed = nobody;
    if (transaction->state == TRANSACTION_OPEN)
        decide(topics, transaction, false);
}

/* A recovery may have lost a part of any transaction, and epochs that producers still hold. */
void transactions_fence_all(struct topics *topics)
{
    struct table *ids = &topics->transactions->by_id;
    for (struct table_entry *entry = NULL; (entry = table_next(ids, entry));)
        fence(topics, CONTAINER_OF(entry, struct transaction, by_id), EPOCH_NOBODY);
}

/* ---- Time ---- */

static struct transaction *first_due(const struct heap *heap, uint64_t time)
{
    struct heap_entry *first = heap_first(heap);
    return first && first->key <= time ? CONTAINER_OF(first, struct transaction, timer) : NULL;
}

uint64_t transactions_deadline(const struct topics *topics)
{
    const struct heap_entry *open = heap_first(&topics->transactions->open);
    const struct heap_entry *idle = heap_first(&topics->transactions->idle);
    return min_u64(open ? open->key : NEVER, idle ? idle->key : NEVER);
}

void transactions_expire(struct topics *topics)
{
    struct transaction *due;
    for (size_t steps = 0; steps < TIMER_STEPS_PER_RECORD; steps++) {
        if ((due = first_due(&topics->transactions->open, topics->now.steady))) {
            steps += due->branch_count;
            fence(topics, due, due->producer.epoch + 1);
        } else if ((due = first_due(&topics->transactions->idle, topics->now.steady))) {
            machine_add_to_digest(topics->machine, due->object.number, due->since);
            transaction_free(topics, due);
        } else {
            return;
        }
    }
}

/* ---- A producer that begins ---- */

/* An id that is forgotten costs its producer an error, so one in use never makes way. No
 * owner gets more than is left for the others, so whoever has the most is refused first. */
static bool make_room_for_id(struct topics *topics, struct bytes owner)
{
    const uint64_t budget = topics->machine->memory.limit;
    const uint64_t most = min_u64(
        TRANSACTIONAL_IDS_MAX, budget ? budget / IDS_BUDGET_PART / COST_TRANSACTION : UINT64_MAX);
    const struct share *share = owner.size ? find_share(topics->transactions, owner) : NULL;
    if (topics->transactions->by_id.count + (share ? share->ids : 0) < most)
        return true;
    struct transaction *idlest =
        first_due(&topics->transactions->idle,
                  topics->now.steady + TRANSACTIONAL_ID_LIFETIME - EVICTION_IDLE_LEAST);
    if (idlest)
        transaction_free(topics, idlest);
    return idlest != NULL;
}

static enum topics_outcome grant(struct topics *topics, struct transaction *transaction,
                                 const struct topics_record *record)
{
    struct table *by_producer = &topics->transactions->by_producer;
    object_touch(topics, &transaction->object);
    if (transaction->producer.epoch >= EPOCH_LAST) {
        table_remove(by_producer, &transaction->by_producer);
        transaction->producer = (struct topics_producer){(int64_t)record->number, 0};
        table_insert(by_producer, &transaction->by_producer,
                     hash_of_producer(topics, transaction->producer.id));
    }
    transaction->timeout_ms = (uint64_t)record->timestamp;
    enter(topics, transaction, TRANSACTION_EMPTY);
    topics->result =
        (struct topics_result){.kind = TOPICS_GRANT, .producer = transaction->producer};
    return TOPICS_OK;
}

static enum topics_outcome register_new(struct topics *topics, const struct topics_record *record)
{
    if (!make_room_for_id(topics, record->key))
        return TOPICS_FULL;
    if (!topics_have_memory(topics, COST_TRANSACTION + record->transaction.size + record->key.size))
        return TOPICS_NO_MEMORY;
    const struct topics_producer producer = {(int64_t)record->number, 0};
    struct transaction *added =
        transaction_add(topics, record->transaction, record->key, producer, 0);
    added->renewed = record->producer;
    return grant(topics, added, record);
}

enum topics_outcome topics_register(struct topics *topics, struct topics_input input)
{
    const struct topics_record *record = input.record;
    if (topics_find_transaction_of(topics, (int64_t)record->number))
        return TOPICS_BUSY; /* It comes again with another. */
    struct transaction *transaction = topics_find_transaction(topics, record->transaction);
    if (!transaction)
        return register_new(topics, record);

    const bool renews = record->producer.id >= 0;
    const bool repeats = renews && is_same(record->producer, transaction->renewed);
    if (renews && !repeats && !is_same(record->producer, transaction->producer))
        return TOPICS_FENCED;
    if (!repeats && !transaction_is_decided(transaction)) {
        fence(topics, transaction,
              (int)min_u64((uint64_t)transaction->producer.epoch + 1, EPOCH_NOBODY));
        transaction->renewed = record->producer;
    }
    if (transaction_is_decided(transaction))
        return TOPICS_BUSY;
    return grant(topics, transaction, record);
}

/* ---- The records of a transaction ---- */

static enum topics_outcome identify(const struct topics *topics, const struct topics_record *record,
                                    struct transaction **transaction)
{
    *transaction = topics_find_transaction(topics, record->transaction);
    if (!*transaction || (*transaction)->producer.id != record->producer.id)
        return TOPICS_NO_TRANSACTION;
    return (*transaction)->producer.epoch == record->producer.epoch &&
                   record->producer.epoch < EPOCH_LAST
               ? TOPICS_OK
               : TOPICS_FENCED;
}

/* Whether the items may become branches. Those of a group's offsets have its name as `group`. */
static enum topics_outcome check_branches(struct topics *topics,
                                          const struct transaction *transaction,
                                          const struct topic *topic, struct bytes group,
                                          struct bytes list)
{
    struct reader items = reader_of(list);
    uint64_t count = transaction->branch_count, growth = 0;
    uint32_t highest = 0;
    for (struct topics_item item; topics_take_item(&items, &item);) {
        if (!topic || item.place.partition >= topic->partition_count)
            return TOPICS_NO_TOPIC;
        const struct partition *partition = topic->partitions[item.place.partition];
        const struct branch *old = branch_find(topics, transaction, partition, group);
        count += !old;
        growth += old ? 0 : COST_BRANCH + group.size;
        highest = (uint32_t)max_u64(highest, item.place.partition);
        if (count > TRANSACTION_BRANCHES_MAX ||
            (!old && !group.size && partition->aborts.count >= PARTITION_ABORTS_MAX))
            return TOPICS_FULL;
    }
    if (items.failed)
        return TOPICS_INVALID;
    if (group.size && list.size)
        growth += list.size + reservation_growth(topics, group, topic, highest);
    return topics_have_memory(topics, growth) ? TOPICS_OK : TOPICS_NO_MEMORY;
}

enum topics_outcome topics_enlist(struct topics *topics, struct topics_input input)
{
    const struct topics_record *record = input.record;
    const struct topic *topic = topics_find(topics, record->key);
    const struct bytes none = {0};
    struct transaction *transaction;
    enum topics_outcome outcome = identify(topics, record, &transaction);
    if (outcome == TOPICS_OK)
        outcome = transaction_is_decided(transaction)
                      ? TOPICS_BUSY
                      : check_branches(topics, transaction, topic, none, record->body);
    if (outcome != TOPICS_OK)
        return outcome;

    if (transaction->state != TRANSACTION_OPEN) {
        enter(topics, transaction, TRANSACTION_OPEN);
        transaction->renewed = nobody; /* It has its epoch, so any repeat is a stale one. */
    }
    struct reader items = reader_of(record->body);
    for (struct topics_item item; topics_take_item(&items, &item);) {
        struct partition *partition = topic->partitions[item.place.partition];
        if (!branch_find(topics, transaction, partition, none))
            branch_add(topics, transaction, partition, none, none, 0);
    }
    return TOPICS_OK;
}

enum topics_outcome topics_stage(struct topics *topics, struct topics_input input)
{
    const struct topics_record *record = input.record;
    const struct topic *topic = topics_find(topics, record->topic);
    struct transaction *transaction;
    enum topics_outcome outcome = identify(topics, record, &transaction);
    if (outcome == TOPICS_OK)
        outcome = transaction->state == TRANSACTION_OPEN ? topics_check_commit(topics, record)
                                                         : TOPICS_WRONG_STATE;
    if (outcome == TOPICS_OK)
        outcome = check_branches(topics, transaction, topic, record->key, record->body);
    if (outcome != TOPICS_OK)
        return outcome;

    struct reader items = reader_of(record->body);
    struct bytes rest = items.rest;
    for (struct topics_item item; topics_take_item(&items, &item); rest = items.rest) {
        struct partition *partition = topic->partitions[item.place.partition];
        struct branch *old = branch_find(topics, transaction, partition, record->key);
        if (old)
            branch_free(topics, old);
        branch_add(topics, transaction, partition, record->key,
                   bytes_slice(rest, 0, rest.size - items.rest.size), 0);
    }
    return TOPICS_OK;
}

/* Actors may have subscribed in one of its groups since it staged an offset there. */
static bool can_commit(const struct topics *topics, const struct transaction *transaction)
{
    LIST_EACH(link, &transaction->branches) {
        const struct branch *branch = CONTAINER_OF(link, struct branch, in_transaction);
        const struct cursor *cursor =
            branch->group.size ? topics_find_cursor(topics, branch->group, branch->partition->topic)
                               : NULL;
        if (cursor && cursor->subscribers.count)
            return false;
    }
    return true;
}

/* It never needs memory that the branches and their reservations do not give back. */
enum topics_outcome topics_decide(struct topics *topics, struct topics_input input)
{
    const bool commit = input.record->flags & TOPICS_COMMITS;
    struct transaction *transaction;
    const enum topics_outcome outcome = identify(topics, input.record, &transaction);
    if (outcome != TOPICS_OK)
        return outcome;
    const enum transaction_state state = transaction->state;
    if (state != TRANSACTION_OPEN) {
        const bool committed = state == TRANSACTION_COMMITTING || state == TRANSACTION_COMMITTED;
        return state != TRANSACTION_EMPTY && committed == commit ? TOPICS_OK : TOPICS_WRONG_STATE;
    }
    if (commit && !can_commit(topics, transaction))
        return TOPICS_WRONG_STATE;
    if (!commit && input.record->flags & TOPICS_FENCES)
        fence(topics, transaction, transaction->producer.epoch + 1);
    else
        decide(topics, transaction, commit);
    return TOPICS_OK;
}

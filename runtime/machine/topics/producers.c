/* Idempotent producers. One numbers its records per partition, and a batch counts only if it goes
 * on from the one before; a repeat of one of the last few gets the first answer again. */
#include <stdlib.h>

#include "runtime/machine/topics/memory.h"

static uint64_t hash_of(const struct topics *topics, const struct partition *partition, int64_t id)
{
    return hash_bytes(bytes_of(&id, sizeof id),
                      topics->options.hash_seed ^ hash_number(partition->object.number));
}

struct producer *producer_find(const struct topics *topics, const struct partition *partition,
                               int64_t id)
{
    for (struct table_entry *entry = table_find(&topics->producers, hash_of(topics, partition, id));
         entry; entry = table_find_next(entry)) {
        struct producer *producer = CONTAINER_OF(entry, struct producer, by_id);
        if (producer->partition == partition && producer->id == id)
            return producer;
    }
    return NULL;
}

struct producer *producer_add(struct topics *topics, struct partition *partition, int64_t id,
                              uint64_t number)
{
    struct producer *producer = NEW(struct producer);
    producer->partition = partition;
    producer->id = id;
    object_add(topics, &producer->object, TOPICS_PRODUCER, number);
    list_append(&partition->producers, &producer->link);
    table_insert(&topics->producers, &producer->by_id, hash_of(topics, partition, id));
    return producer;
}

void producer_free(struct topics *topics, struct producer *producer)
{
    object_remove(topics, &producer->object);
    list_remove(&producer->link);
    table_remove(&topics->producers, &producer->by_id);
    heap_remove(&topics->idle_producers, &producer->idle);
    free(producer);
}

uint64_t topics_producer_stamp(const struct topics *topics)
{
    return min_u64(topics->now.steady / SECOND + 1, INT32_MAX);
}

/* A horizon is the highest stamp that may be affected. Release 1 gave random ids. */
bool topic_may_have_forgotten(const struct topics *topics, const struct topic *topic,
                              int64_t producer)
{
    const uint64_t stamp = (uint64_t)producer >> PRODUCER_STAMP_SHIFT;
    return stamp <= max_u64(topic->deletion_horizon, topics->forgetting_horizon) ||
           stamp > topics_producer_stamp(topics);
}

/* Short-lived producers would otherwise fill a small budget, and only time removes them. */
static uint64_t producers_max(const struct topics *topics)
{
    enum { PRODUCERS_PART = 8 };
    const uint64_t budget = topics->machine->memory.limit;
    return min_u64(topics->limits.producers,
                   budget ? budget / PRODUCERS_PART / COST_PRODUCER : UINT64_MAX);
}

/* Two for each newcomer, so that the table shrinks again after a crowd. */
static void forget_idle(struct topics *topics)
{
    for (int i = 0; i < 2; i++) {
        struct heap_entry *idlest = heap_first(&topics->idle_producers);
        if (!idlest || (topics->producers.count < producers_max(topics) &&
                        topics->now.steady - idlest->key < TOPICS_DAY))
            return;
        struct producer *producer = CONTAINER_OF(idlest, struct producer, idle);
        const uint64_t stamp = (uint64_t)producer->id >> PRODUCER_STAMP_SHIFT;
        if (stamp <= topics_producer_stamp(topics))
            topics->forgetting_horizon = max_u64(topics->forgetting_horizon, stamp);
        producer_free(topics, producer);
    }
}

static int32_t next_sequence(const struct producer *producer)
{
    return (int32_t)(((uint32_t)producer->batches[0].sequence + producer->batches[0].count) &
                     INT32_MAX);
}

static enum topics_outcome judge(const struct producer *producer, const struct topics_entry *entry,
                                 uint64_t *offset)
{
    const struct kafka_batch *batch = &entry->batch;
    if (!producer) /* It may have been forgotten, so normally it may go on from anywhere. */
        return batch->sequence && entry->record.flags & TOPICS_STRICT ? TOPICS_OUT_OF_ORDER
                                                                      : TOPICS_OK;
    if (batch->epoch < producer->epoch)
        return TOPICS_OLD_EPOCH;
    if (batch->epoch > producer->epoch)
        return batch->sequence == 0 ? TOPICS_OK : TOPICS_OUT_OF_ORDER;
    for (unsigned i = 0; i < producer->batch_count; i++) {
        if (producer->batches[i].sequence == batch->sequence &&
            producer->batches[i].count == batch->count) {
            *offset = producer->batches[i].offset;
            return TOPICS_OK;
        }
    }
    return batch->sequence == next_sequence(producer) ? TOPICS_OK : TOPICS_OUT_OF_ORDER;
}

static void remember(struct topics *topics, struct producer *producer,
                     const struct kafka_batch *batch, uint64_t offset)
{
    object_touch(topics, &producer->object);
    if (producer->epoch != batch->epoch)
        producer->batch_count = 0;
    producer->epoch = batch->epoch;
    memmove(&producer->batches[1], &producer->batches[0],
            sizeof producer->batches - sizeof producer->batches[0]);
    producer->batch_count += producer->batch_count < PRODUCER_BATCHES;
    producer->batches[0].sequence = batch->sequence;
    producer->batches[0].count = batch->count;
    producer->batches[0].offset = offset;
    heap_set(&topics->idle_producers, &producer->idle, topics->now.steady, producer->object.number);
}

enum topics_outcome producer_admit(struct topics *topics, const struct topics_entry *entry,
                                   uint64_t *offset)
{
    struct partition *partition = entry->partition;
    struct producer *producer = producer_find(topics, partition, entry->batch.producer);
    const uint64_t next = *offset;
    const enum topics_outcome outcome = judge(producer, entry, offset);
    if (outcome != TOPICS_OK)
        return outcome;
    if (*offset != next) {
        topics->stats.repeats++;
        return TOPICS_OK;
    }
    if (!producer) {
        forget_idle(topics);
        if (!topics_have_memory(topics, COST_PRODUCER))
            return TOPICS_NO_MEMORY;
        producer = producer_add(topics, partition, entry->batch.producer, 0);
    }
    remember(topics, producer, &entry->batch, *offset);
    return TOPICS_OK;
}

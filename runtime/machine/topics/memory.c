/* What the topics hold, counted towards the memory budget (log/format/budget.h). All topics are one
 * holder. Events lie in the log, so appending to a topic is never refused for memory. */
#include "runtime/machine/topics/transactions_internal.h"

_Static_assert(sizeof(struct topic) + TOPIC_NAME_BYTES_MAX < COST_TOPIC &&
                   sizeof(struct partition) + 8 * (size_t)COST_SPAN < COST_PARTITION &&
                   sizeof(struct span) * 3 / 2 <= COST_SPAN &&
                   sizeof(struct group_offset) <= COST_OFFSET + COST_OFFSET_REST &&
                   sizeof(struct producer) < COST_PRODUCER &&
                   sizeof(struct subscription) < COST_SUBSCRIPTION,
               "each object costs at least what it takes");

void topics_count_memory(struct topics *topics)
{
    const uint64_t memory =
        topics->topic_table.count * COST_TOPIC + topics->partition_count * COST_PARTITION +
        topics->span_count * COST_SPAN + topics->producers.count * COST_PRODUCER +
        topics->subscriptions.count * COST_SUBSCRIPTION + topics->subscription_text_bytes +
        topics->cursors.count * COST_GROUP + topics->offset_count * COST_OFFSET_REST +
        topics->transactions->memory + topics->cursor_bytes;
    topics->machine->memory.used += memory - topics->memory;
    topics->memory = memory;
}

bool topics_have_memory(struct topics *topics, uint64_t growth)
{
    topics_count_memory(topics);
    return budget_admits(topics->machine->memory, topics->memory, growth, BUDGET_NEW_WORK);
}

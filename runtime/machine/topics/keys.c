/* The idempotency keys of published events. Each belongs to one application and one topic. */
#include "runtime/machine/topics/internal.h"

enum topics_outcome event_key_admit(struct topics *topics, const struct record *source,
                                    const struct topics_entry *entry, struct topic_place *place)
{
    const struct key_name name = {application_of(topics, source),
                                  entry->partition->topic->incarnation,
                                  entry->record.idempotency_key};
    struct key_result result;
    if (keys_find(topics->keys, &name, &result)) {
        *place = (struct topic_place){(uint32_t)result.numbers[0], result.numbers[1]};
        topics->stats.repeats++;
        return TOPICS_OK;
    }
    if (!topics->machine->memory.limit &&
        keys_usage(topics->keys).memory >= topics->limits.key_bytes)
        return TOPICS_FULL;
    const uint64_t member = source->kind == RECORD_DATA ? source->member : 0;
    if (!topics->handler->member_has_memory(topics->machine, member, keys_cost(&name)))
        return TOPICS_NO_MEMORY;
    result = (struct key_result){.numbers = {place->partition, place->offset}};
    keys_add(topics->keys, &name, &result, topics->now.steady);
    return TOPICS_OK;
}

/* Which event is at which offset, and how long it has to stay there. */
#include "tests/sim/checker/internal.h"

#define PLACE "%u/%u/%" PRIu64

struct partition_model *partition_since(const struct oracle_model *model,
                                        const struct observation *seen, uint64_t position)
{
    const struct topic_model *topic = &model->topics[seen->topic];
    if (seen->partition >= topic->partition_count)
        return NULL;
    struct partition_model *partition = topic->partitions[seen->partition];
    return partition->created <= position ? partition : NULL;
}

struct place place_of(const struct oracle_model *model, uint32_t event)
{
    return event < model->places.count ? model->places.at[event] : (struct place){0};
}

/* Also the index of the first event at or after the offset. */
static size_t events_before(const struct partition_model *partition, uint64_t offset)
{
    size_t count = partition->events.count;
    while (count && partition->events.at[count - 1].offset >= offset)
        count--;
    return count;
}

/* ---- Retention ---- */

/* Version 1 goes by the leader's wall clock, and so does the age that an event has at the upgrade.
 */
static bool is_older(const struct oracle_model *model, const struct event *event, uint64_t age)
{
    if (!model->upgraded_at)
        return event->wall + age <= model->wall;
    return event->steady + age <= model->steady ||
           (event->position < model->upgraded_at &&
            event->wall + age <= model->steady + (uint64_t)model->wall_lead);
}

/* An event is at least as old as any after it, whatever a clock that jumped has stamped on them. */
static void expire(const struct oracle_model *model, struct partition_model *partition)
{
    const struct topic_model *topic = &model->topics[partition->topic];
    uint64_t newer_bytes = 0;
    for (size_t count = partition->events.count; count > partition->expirable; count--) {
        const struct event *event = &partition->events.at[count - 1];
        if ((topic->retention && is_older(model, event, topic->retention)) ||
            (topic->retention_bytes && newer_bytes >= topic->retention_bytes))
            partition->expirable = count;
        newer_bytes += event->bytes;
    }
    for (size_t group = 0; group < ORACLE_GROUPS; group++)
        if (!topic->subscribers[group] || !model->upgraded_at) /* Else it holds retention back. */
            partition->shares[group].missable = partition->expirable;
}

void apply_retention(struct oracle_model *model)
{
    for (struct topic_model *topic = model->topics; topic < model->topics + ORACLE_TOPICS; topic++)
        for (uint32_t i = 0; i < topic->partition_count; i++)
            expire(model, topic->partitions[i]);
}

int hear_truncate(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    struct partition_model *partition = partition_since(model, seen, seen->position);
    if (!partition || seen->offset > partition->end || seen->offset <= partition->truncated_to)
        return 0;
    partition->truncated_to = seen->offset;
    partition->truncated_at = seen->position;
    const size_t gone = events_before(partition, seen->offset);
    partition->expirable = max_u64(partition->expirable, gone);
    for (struct share *share = partition->shares; share < partition->shares + ORACLE_GROUPS;
         share++)
        share->missable = max_u64(share->missable, gone);
    return 0;
}

/* ---- Topics ---- */

static void add_partitions(struct oracle_model *model, const struct observation *seen)
{
    struct topic_model *topic = &model->topics[seen->topic];
    while (topic->partition_count < seen->count) {
        struct partition_model *partition = NEW(struct partition_model);
        partition->topic = seen->topic;
        partition->index = topic->partition_count;
        partition->created = seen->position;
        for (size_t group = 0; group < ORACLE_GROUPS; group++)
            if (topic->subscribers[group])
                partition->shares[group] = (struct share){true, .allowed_until = UINT64_MAX};
        APPEND(model->partitions, partition);
        topic->partitions[topic->partition_count++] = partition;
    }
}

int hear_configure(struct oracle_model *model, const struct observation *seen,
                   struct error *verdict)
{
    model->topics[seen->topic].retention = seen->retention;
    model->topics[seen->topic].retention_bytes = seen->retention_bytes;
    apply_retention(model);
    return 0;
}

int hear_create(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    if (model->topics[seen->topic].partition_count)
        return 0;
    add_partitions(model, seen);
    return hear_configure(model, seen, verdict);
}

int hear_grow(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    if (model->topics[seen->topic].partition_count)
        add_partitions(model, seen);
    return 0;
}

int hear_delete_topic(struct oracle_model *model, const struct observation *seen,
                      struct error *verdict)
{
    struct topic_model *topic = &model->topics[seen->topic];
    while (topic->partition_count)
        topic->partitions[--topic->partition_count]->deleted = seen->position;
    return 0;
}

/* ---- Appending ---- */

static int append(struct oracle_model *model, struct partition_model *partition,
                  const struct observation *seen, uint32_t count, struct error *verdict)
{
    partition->end = max_u64(partition->end, model->offset_floor);
    for (uint32_t number = seen->event; number < seen->event + count; number++) {
        if (place_of(model, number).partition)
            return BREACH("topics: event %u was appended twice", number);
        while (model->places.count <= number)
            APPEND(model->places, (struct place){0});
        model->places.at[number] = (struct place){partition, partition->events.count};
        APPEND(partition->events,
               (struct event){number, partition->end++, seen->position, model->wall, model->steady,
                              .bytes = number == seen->event ? seen->bytes : 0});
    }
    apply_retention(model);
    return 0;
}

int hear_publish(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    const struct topic_model *topic = &model->topics[seen->topic];
    if (seen->idempotent && (!model->upgraded_at || place_of(model, seen->event).partition))
        return 0;
    const uint32_t count = topic->partition_count;
    const uint32_t index = seen->keyed && count ? seen->partition % count : seen->partition;
    return index < count ? append(model, topic->partitions[index], seen, 1, verdict) : 0;
}

/* A batch counts if it goes on from its producer's last, or is the first of a newer epoch. */
int hear_produce(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    struct partition_model *partition = partition_since(model, seen, seen->position);
    if (!partition)
        return 0;
    struct producer_state *producer = &partition->producers[seen->producer];
    if ((!producer->known || seen->epoch > producer->epoch) && seen->sequence == 0)
        *producer = (struct producer_state){.known = true, .epoch = seen->epoch};
    if (!producer->known || seen->epoch != producer->epoch ||
        seen->sequence != producer->next_sequence)
        return 0;
    producer->next_sequence += seen->count;
    producer->recent[producer->batches++ % COUNT_OF(producer->recent)] = seen->event;
    return append(model, partition, seen, seen->count, verdict);
}

/* ---- What clients are told ---- */

int check_event(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    const struct place place = place_of(model, seen->event);
    const struct partition_model *partition = place.partition;
    if (!partition)
        return BREACH("topics: event %u shows at " PLACE ", and is in no partition", seen->event,
                      seen->topic, seen->partition, seen->offset);
    const uint64_t offset = partition->events.at[place.index].offset;
    if (partition->topic != seen->topic || partition->index != seen->partition ||
        offset != seen->offset)
        return BREACH("topics: event %u shows at " PLACE ", and belongs at " PLACE, seen->event,
                      seen->topic, seen->partition, seen->offset, partition->topic,
                      partition->index, offset);
    if (partition->deleted && partition->deleted <= seen->since)
        return BREACH("topics: event %u has outlived its topic", seen->event);
    return 0;
}

/* A resend of a batch that is in its partition may be refused only if it has been forgotten. */
int check_refusal(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    const struct place place = place_of(model, seen->event);
    if (!place.partition || place.partition->events.at[place.index].position > seen->since)
        return 0;
    const struct producer_state *producer = &place.partition->producers[seen->producer];
    for (size_t i = 0; i < COUNT_OF(producer->recent); i++)
        if (producer->recent[i] == seen->event)
            return BREACH("producers: the resend of event %u was refused", seen->event);
    return 0;
}

int check_read(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    const struct partition_model *partition = partition_since(model, seen, seen->since);
    if (!partition)
        return 0;
    const size_t asked = events_before(partition, seen->offset);
    const size_t owed = seen->held ? asked : max_u64(asked, partition->expirable);
    if (!seen->count) {
        if (owed == asked && owed < partition->events.count &&
            partition->events.at[owed].position <= seen->since)
            return BREACH("topics: a read at " PLACE " found nothing", seen->topic, seen->partition,
                          seen->offset);
        return 0;
    }
    const size_t first = events_before(partition, seen->start);
    if (first > owed || events_before(partition, seen->end) != first + seen->count)
        return BREACH("topics: a read at " PLACE " left events out", seen->topic, seen->partition,
                      seen->offset);
    return 0;
}

int check_bounds(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    const struct partition_model *partition = partition_since(model, seen, seen->since);
    if (!partition)
        return 0;
    const size_t count = events_before(partition, seen->end);
    if (seen->end > partition->end ||
        (count < partition->events.count && partition->events.at[count].position <= seen->since))
        return BREACH("topics: a partition ends at " PLACE ", and should at %" PRIu64, seen->topic,
                      seen->partition, seen->end, partition->end);
    if (events_before(partition, seen->start) > partition->expirable)
        return BREACH("retention: the events before " PLACE " went too soon", seen->topic,
                      seen->partition, seen->start);
    if (partition->truncated_at <= seen->since && seen->start < partition->truncated_to)
        return BREACH("retention: the deleted event at " PLACE " is still there", seen->topic,
                      seen->partition, seen->start);
    return 0;
}

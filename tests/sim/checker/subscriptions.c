/* A group of subscriptions gets each event once, and each of its actors in the partition's order.
 */
#include "tests/sim/checker/internal.h"

static void resume(struct share *share, const struct partition_model *partition, bool oldest)
{
    if (!share->has_offset)
        share->owed_from = oldest ? 0 : partition->end;
    if (!share->begun)
        share->allowed_from = share->owed_from;
    share->begun = share->has_offset = true;
    share->allowed_until = UINT64_MAX;
}

int hear_subscribe(struct oracle_model *model, const struct observation *seen,
                   struct error *verdict)
{
    struct topic_model *topic = &model->topics[seen->topic];
    for (uint32_t i = 0; !topic->subscribers[seen->group] && i < topic->partition_count; i++)
        resume(&topic->partitions[i]->shares[seen->group], topic->partitions[i], seen->oldest);
    topic->subscribers[seen->group] |= 1u << seen->actor;
    return 0;
}

int hear_unsubscribe(struct oracle_model *model, const struct observation *seen,
                     struct error *verdict)
{
    struct topic_model *topic = &model->topics[seen->topic];
    const bool last = topic->subscribers[seen->group] == 1u << seen->actor;
    topic->subscribers[seen->group] &= ~(1u << seen->actor);
    for (uint32_t i = 0; last && i < topic->partition_count; i++)
        topic->partitions[i]->shares[seen->group].allowed_until = topic->partitions[i]->end;
    apply_retention(model);
    return 0;
}

int hear_event_handled(struct oracle_model *model, const struct observation *seen,
                       struct error *verdict)
{
    const struct place place = place_of(model, seen->event);
    if (!place.partition)
        return BREACH("subscriptions: group %u got event %u, which is in no partition", seen->group,
                      seen->event);
    struct event *event = &place.partition->events.at[place.index];
    struct share *share = &place.partition->shares[seen->group];
    if (event->offset < share->allowed_from || event->offset >= share->allowed_until)
        return BREACH("subscriptions: group %u got event %u, and had not subscribed to it",
                      seen->group, seen->event);
    enum progress *progress = &event->progress[seen->group];
    if (*progress != EVENT_UNTOLD && *progress != EVENT_RETRIED)
        return BREACH("subscriptions: group %u got event %u twice", seen->group, seen->event);
    if (*progress == EVENT_UNTOLD && event->offset < share->handled_until[seen->actor])
        return BREACH("subscriptions: group %u got event %u after a later one", seen->group,
                      seen->event);
    *progress = seen->failed && model->upgraded_at ? EVENT_LISTED : EVENT_DONE;
    share->has_offset = true;
    share->handled_until[seen->actor] =
        max_u64(share->handled_until[seen->actor], event->offset + 1);
    return 0;
}

int hear_event_taken(struct oracle_model *model, const struct observation *seen,
                     struct error *verdict)
{
    if (!take_failure(model, seen->failure))
        return 0;
    const struct place place = place_of(model, seen->event);
    enum progress *progress =
        place.partition ? &place.partition->events.at[place.index].progress[seen->group] : NULL;
    if (!progress || *progress != EVENT_LISTED)
        return BREACH("failed list: event %u is there, and no method has failed for it",
                      seen->event);
    *progress = seen->retried ? EVENT_RETRIED : EVENT_DONE;
    return 0;
}

/* A group that is no longer served may have stopped anywhere, but has left no gap behind it. */
static int check_served(const struct oracle_model *model, const struct partition_model *partition,
                        uint32_t group, struct error *verdict)
{
    const struct share *share = &partition->shares[group];
    bool owed = !partition->deleted && model->topics[partition->topic].subscribers[group];
    for (size_t count = partition->events.count; count > 0; count--) {
        const struct event *event = &partition->events.at[count - 1];
        const enum progress progress = event->progress[group];
        if (progress == EVENT_LISTED || progress == EVENT_RETRIED)
            return BREACH("failed list: event %u %s", event->number,
                          progress == EVENT_LISTED ? "failed, and is not there"
                                                   : "was not run again");
        if (owed && count > share->missable && event->offset >= share->owed_from &&
            progress == EVENT_UNTOLD)
            return BREACH("subscriptions: group %u never got event %u, at %u/%u/%" PRIu64, group,
                          event->number, partition->topic, partition->index, event->offset);
        owed |= progress != EVENT_UNTOLD;
    }
    return 0;
}

int subscriptions_served(const struct oracle_model *model, struct error *verdict)
{
    for (size_t i = 0; i < model->partitions.count; i++)
        for (uint32_t group = 0; group < ORACLE_GROUPS; group++)
            if (check_served(model, model->partitions.at[i], group, verdict) < 0)
                return -EPROTO;
    return 0;
}

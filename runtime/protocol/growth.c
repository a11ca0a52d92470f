#include "runtime/protocol/growth.h"

#include "runtime/protocol/topics.h"

static bool sets_a_key(struct bytes list)
{
    struct reader changes = reader_of(list);
    for (struct flow_change change; flow_take_change(&changes, &change);) {
        if (change.type == FLOW_SET)
            return true;
    }
    return false;
}

bool flow_record_removes(const struct flow_record *record)
{
    switch (record->type) {
    case FLOW_UPDATE:
        return !sets_a_key(record->message.body);
    case FLOW_DELETE:
    case FLOW_UNREMIND:
    case FLOW_KILL:
    case FLOW_CLEAR:
    case FLOW_DROP_FAILED:
    case FLOW_KEEP_FAILED:
    case FLOW_KEEP_KEYS:
        return true;
    default:
        return false;
    }
}

/* A change of settings may shorten a retention, and never takes room. */
bool topics_record_removes(struct bytes head)
{
    const unsigned type = head.size ? head.data[0] : 0;
    return type == TOPICS_DELETE || type == TOPICS_CONFIGURE || type == TOPICS_UNSUBSCRIBE ||
           type == TOPICS_TRUNCATE || type == TOPICS_FORGET;
}

static bool effects_add(struct bytes list)
{
    struct reader effects = reader_of(list);
    struct flow_record record;
    for (struct bytes effect; flow_take_effect(&effects, &effect);) {
        if (flow_take_record(effect, &record) ? !flow_record_removes(&record)
                                              : !topics_record_removes(effect))
            return true;
    }
    return false;
}

static bool flow_record_adds(const struct flow_record *record)
{
    switch (record->type) {
    case FLOW_UPDATE:
        return sets_a_key(record->message.body);
    case FLOW_COMMIT:
        return sets_a_key(record->changes) || effects_add(record->effects);
    case FLOW_REQUEST:
    case FLOW_REMIND:
    case FLOW_REMEMBER:
        return true;
    default:
        return false;
    }
}

/* An update and a commit keep their tickets, since their refusal also ends an invocation. */
bool growth_put_refusal(struct buffer *out, struct bytes record)
{
    struct flow_record taken = {0};
    const bool for_topics = record.size && topics_is_record_type(record.data[0]);
    if (for_topics ? topics_record_removes(record)
                   : !flow_take_record(record, &taken) || !flow_record_adds(&taken))
        return false;

    struct flow_record refusal = {
        .type = FLOW_UPDATE, .flags = FLOW_UNSTORED, .target.type = bytes_of_text("-")};
    if (taken.type == FLOW_UPDATE || taken.type == FLOW_COMMIT)
        refusal.ticket = taken.ticket;
    if (taken.type == FLOW_COMMIT) {
        refusal.type = FLOW_COMMIT;
        refusal.flags |= taken.flags & FLOW_RETRY_CALL;
        refusal.version = taken.version;
        refusal.retry = taken.retry;
    }
    flow_put_record(out, &refusal);
    return true;
}

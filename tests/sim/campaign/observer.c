/* Puts the workloads' records into the oracle's terms. Of the machines it uses only decoders. */
#include "tests/sim/campaign/workload_internal.h"

#include "engine/base/text.h"
#include "tests/sim/campaign/accounts.h"
#include "tests/sim/campaign/budgets.h"
#include "tests/sim/campaign/compacted.h"
#include "tests/sim/campaign/stocks.h"
#include "tests/sim/campaign/transactors.h"

void observe_that(struct trial *trial, struct observation seen)
{
    struct error verdict;
    if (transactors_observe(trial, &seen))
        return;
    seen.position = audit_last(trial->audit);
    if (!trial->verdict.code && oracle_hear(trial->workloads->oracle, &seen, &verdict) < 0)
        trial_fail(trial, "%s", verdict.message);
}

static void note_settings(struct observation *seen, const struct topic_settings *settings)
{
    const int64_t ms = settings->values[TOPIC_RETENTION_MS];
    const int64_t bytes = settings->values[TOPIC_RETENTION_BYTES];
    seen->retention = ms < 0 ? 0 : (uint64_t)ms * MILLISECOND;
    seen->retention_bytes = bytes < 0 ? 0 : (uint64_t)bytes;
}

static void note_batch(struct trial *trial, struct observation *seen, struct bytes body)
{
    struct expander expander = {0};
    struct kafka_batch batch;
    struct kafka_cursor cursor;
    struct kafka_record first;
    CHECK(kafka_batch_take(&body, &batch) == 0);
    CHECK(kafka_cursor_open(&cursor, &batch, &expander) == 0 && kafka_cursor_next(&cursor, &first));
    seen->event = event_of_value(trial, first.value);
    seen->count = batch.count;
    seen->producer = (uint32_t)batch.producer - 1;
    seen->epoch = (uint32_t)batch.epoch;
    seen->sequence = (uint32_t)batch.sequence;
    expander_free(&expander);
}

static void note_subscription(struct observation *seen, const struct topic_subscription *terms)
{
    seen->topic = number_in_name(terms->id);
    seen->group = number_in_name(bytes_after(terms->id, 2));
    seen->actor = number_in_name(terms->actor.id);
    seen->oldest = terms->oldest;
}

static void note_commit(struct observation *seen, const struct topics_record *record)
{
    struct reader items = reader_of(record->body);
    struct topics_item item;
    seen->group = number_in_name(record->key);
    if (topics_take_item(&items, &item)) {
        seen->partition = item.place.partition;
        seen->value = (uint32_t)item.place.offset;
    }
}

static void witness_topics(struct trial *trial, const struct record *source)
{
    static const enum observation_kind kinds[FLOW_TOPICS_LAST + 1] = {
        [TOPICS_CREATE] = SEEN_CREATE,
        [TOPICS_DELETE] = SEEN_DELETE_TOPIC,
        [TOPICS_GROW] = SEEN_GROW,
        [TOPICS_CONFIGURE] = SEEN_CONFIGURE,
        [TOPICS_PUBLISH] = SEEN_PUBLISH,
        [TOPICS_SUBSCRIBE] = SEEN_SUBSCRIBE,
        [TOPICS_UNSUBSCRIBE] = SEEN_UNSUBSCRIBE,
        [TOPICS_APPEND] = SEEN_PRODUCE,
        [TOPICS_TRUNCATE] = SEEN_TRUNCATE,
        [TOPICS_COMMIT] = SEEN_COMMIT,
        [TOPICS_FORGET] = SEEN_FORGET,
    };
    struct topics_record record;
    CHECK(topics_take_record(source->body, &record));
    struct observation seen = {.kind = kinds[record.type],
                               .topic = record.topic.size ? number_in_name(record.topic) : 0,
                               .partition = record.partition,
                               .count = record.partitions,
                               .offset = record.number,
                               .bytes = source->body.size};
    note_settings(&seen, &record.settings);
    seen.keyed = seen.kind == SEEN_PUBLISH && !(record.flags & TOPICS_PLACED);
    seen.idempotent = record.idempotency_key.size > 0;
    if (seen.keyed)
        seen.partition = kafka_hash_key(record.key);
    if (seen.kind == SEEN_PUBLISH)
        seen.event = event_of_value(trial, record.body);
    else if (seen.kind == SEEN_PRODUCE)
        note_batch(trial, &seen, record.body);
    else if (seen.kind == SEEN_SUBSCRIBE || seen.kind == SEEN_UNSUBSCRIBE)
        note_subscription(&seen, &record.subscription);
    else if (seen.kind == SEEN_COMMIT || seen.kind == SEEN_FORGET)
        note_commit(&seen, &record);
    trial->tally->publications += seen.kind == SEEN_PUBLISH;
    trial->tally->batches += seen.kind == SEEN_PRODUCE;
    trial->tally->commits += seen.kind == SEEN_COMMIT;
    trial->tally->topic_deletions += seen.kind == SEEN_DELETE_TOPIC;
    trial->tally->feeds += record.type == TOPICS_FEED;
    if (seen.kind)
        observe_that(trial, seen);
}

static bool witness_return(struct trial *trial, uint64_t member, const struct flow_record *record)
{
    const struct workloads *workloads = trial->workloads;
    for (size_t i = workloads->handling_count; i > 0; i--) {
        const struct handling *handling = &workloads->handlings[i - 1];
        const struct flow_ticket ticket = handling->dispatch.ticket;
        if (handling->dispatch.member != member || ticket.request != record->ticket.request ||
            ticket.dispatch != record->ticket.dispatch)
            continue;
        trial->tally->events_handled += handling->meaning.kind == SEEN_EVENT_HANDLED;
        trial->tally->firings += handling->meaning.kind == SEEN_FIRING_HANDLED;
        struct observation seen = handling->meaning;
        seen.failed = record->outcome == FLOW_FAILED;
        observe_that(trial, seen);
        return true;
    }
    return false;
}

static void witness_listener(struct trial *trial, const struct record *source,
                             const struct flow_record *record)
{
    const uint32_t actor = number_in_name(record->target.id);
    struct observation seen = {
        .actor = actor, .reminder = actor, .delay = record->due, .period = record->period};
    if (record->type == FLOW_UPDATE) {
        seen.kind = SEEN_WRITE;
        seen.value = value_written(trial, record);
    } else if (record->type == FLOW_DELETE) {
        seen.kind = SEEN_DELETE_ACTOR;
        seen.value = deletion_name(source->member, source->sequence);
    } else if (record->type == FLOW_REMIND) {
        seen.kind = SEEN_REMIND;
        seen.value = number_of_message(trial, record->message.body);
    } else if (record->type == FLOW_UNREMIND) {
        seen.kind = SEEN_UNREMIND;
    }
    if (seen.kind)
        observe_that(trial, seen);
}

/* How far offsets jump is the node's choice. The oracle only asks that it is far enough. */
static void witness_circumstances(struct server *server, const struct record *record)
{
    struct trial *trial = server->trial;
    struct observation *last = &trial->workloads->circumstances;
    const uint64_t floor = node_broker(server->node)->topics->offset_floor;
    if (record->time.wall != last->wall || record->time.steady != last->steady ||
        floor != last->offset) {
        *last = (struct observation){.kind = SEEN_TIME,
                                     .wall = record->time.wall,
                                     .steady = record->time.steady,
                                     .offset = floor};
        observe_that(trial, *last);
    }
    if (record->kind == RECORD_VERSION)
        observe_that(trial, (struct observation){.kind = SEEN_UPGRADE});
    if (record->kind == RECORD_RECOVERY)
        observe_that(trial, (struct observation){.kind = SEEN_RECOVERY});
}

bool workloads_witness(struct server *server, const struct record *record, bool effective)
{
    struct trial *trial = server->trial;
    witness_circumstances(server, record);
    if (budgets_hide(server, record, effective) || transactors_witness(server, record, effective))
        return true;
    if (!effective || (record->kind != RECORD_DATA && record->kind != RECORD_LEADER_DATA))
        return false;
    if (stocks_witness(server, record) || accounts_witness(server, record) ||
        compaction_witness(server, record))
        return true;
    if (record->body.data[0] >= FLOW_TOPICS_FIRST && record->body.data[0] <= FLOW_TOPICS_LAST) {
        witness_topics(trial, record);
        return true;
    }
    struct flow_record data;
    if (!flow_take_record(record->body, &data))
        return false;
    if (data.type == FLOW_RETURN)
        return witness_return(trial, record->member, &data);
    if (data.type == FLOW_RETRY_FAILED || data.type == FLOW_DROP_FAILED)
        witness_failure_taken(trial, record, &data);
    if (!bytes_are(data.target.type, LISTENER))
        return false;
    witness_listener(trial, record, &data);
    return true;
}

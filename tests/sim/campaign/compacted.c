#include "tests/sim/campaign/compacted.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/machine/topics/packs.h"
#include "tests/net/kafka/samples.h"
#include "tests/sim/campaign/workload_internal.h"
#include "tests/sim/checker/compaction.h"

#define NAME BYTES("compacted")

enum { PARTITIONS = 2 };

struct compaction {
    struct topic_settings settings;
    struct compacted_model models[PARTITIONS];
    uint32_t keys, values;
    size_t keys_max;
    uint64_t created_at; /* A position, or 0. */
    struct keyed_events events;
    struct expander expander;
};

static void set(struct compaction *compaction, enum topic_setting setting, uint64_t value)
{
    CHECK(topic_settings_set(&compaction->settings, setting, (int64_t)value, NULL) == 0);
}

void compaction_open(struct trial *trial)
{
    if (trial->plan.upgrading || !chance(trial, 40))
        return;
    struct compaction *compaction = trial->workloads->compaction = NEW(struct compaction);
    compaction->keys = (uint32_t)pick_scaled(trial->random, 2, 64);
    compaction->keys_max = chance(trial, 40) ? pick_scaled(trial->random, 2, 16) : 0;
    const uint64_t lag = chance(trial, 30) ? pick_scaled(trial->random, 50, 1000) : 0;
    const uint64_t retention = pick_scaled(trial->random, 1, 2000);
    CHECK(topic_settings_parse(&compaction->settings, BYTES("cleanup.policy"), BYTES("compact"),
                               NULL) == 0);
    set(compaction, TOPIC_MIN_COMPACTION_LAG_MS, lag);
    set(compaction, TOPIC_MAX_COMPACTION_LAG_MS, lag + pick_scaled(trial->random, 1, 500));
    set(compaction, TOPIC_DELETE_RETENTION_MS, retention);
    for (size_t i = 0; i < PARTITIONS; i++)
        compaction->models[i] = (struct compacted_model){
            .min_lag = lag * MILLISECOND, .delete_retention = retention * MILLISECOND};
}

void compaction_close(struct trial *trial)
{
    struct compaction *compaction = trial->workloads->compaction;
    if (!compaction)
        return;
    for (size_t i = 0; i < PARTITIONS; i++)
        compacted_free(&compaction->models[i]);
    expander_free(&compaction->expander);
    free(compaction->events.at);
    free(compaction);
}

static void note_event(struct compaction *compaction, const struct kafka_record *record)
{
    struct keyed_events *events = &compaction->events;
    events->at = must_grow(events->at, &events->capacity, events->count + 1, sizeof *events->at);
    events->at[events->count++] =
        (struct keyed_event){(uint64_t)record->offset, load_u32(record->key.data),
                             record->value.data ? load_u32(record->value.data) : 0};
}

static void note_batches(struct compaction *compaction, struct bytes batches)
{
    for (struct kafka_batch batch; kafka_batch_take_fetched(&batches, &batch) == 0;) {
        struct kafka_cursor cursor;
        CHECK(kafka_cursor_open(&cursor, &batch, &compaction->expander) == 0);
        for (struct kafka_record record; kafka_cursor_next(&cursor, &record);)
            note_event(compaction, &record);
        CHECK(!cursor.reader.failed);
    }
    CHECK(!batches.size);
}

/* ---- The clients ---- */

static void publish(struct host *host, struct compaction *compaction)
{
    struct trial *trial = host->trial;
    const uint32_t key = pick(trial, compaction->keys);
    uint32_t value[128] = {++compaction->values};
    const struct topics_record record = {
        TOPICS_PUBLISH, TOPICS_KEYED, NAME, .key = bytes_of(&key, sizeof key),
        .body = bytes_of(value, pick_scaled(trial->random, sizeof *value, sizeof value))};
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

static void produce(struct host *host, struct compaction *compaction)
{
    struct trial *trial = host->trial;
    struct sample sample = {
        .first = compaction->values + 1, .keys = compaction->keys, .tombstone_every = 4};
    sample.count = 1 + pick(trial, 8);
    sample.padding = pick(trial, 200);
    sample.codec = chance(trial, 30) ? KAFKA_SNAPPY : KAFKA_PLAIN;
    compaction->values += sample.count;
    struct buffer batch = {0};
    sample_put_batch(&batch, &sample);
    const struct topics_record record = {TOPICS_APPEND, .topic = NAME,
                                         .partition = pick(trial, PARTITIONS),
                                         .body = buffer_bytes(&batch)};
    send_to_topics(host, &record, (struct observation){0}, NULL);
    buffer_free(&batch);
}

/* `about` has the first partition's offset in `start`, and the second's in `end`. */
static void got_events(struct trial *trial, struct observation about, const struct reply *reply)
{
    struct compaction *compaction = trial->workloads->compaction;
    if (reply->status == -ENOENT || reply->status == -ERANGE ||
        (reply->status == -EIO && disks_have_failed(trial)))
        return;
    struct bytes batches[PARTITIONS] = {0};
    struct reader items = reader_of(reply->status ? (struct bytes){0} : reply->body);
    for (struct topics_item item; topics_take_item(&items, &item);)
        batches[item.place.partition] = item.bytes;
    for (size_t i = 0; i < PARTITIONS; i++) {
        struct error verdict;
        compaction->events.count = 0;
        note_batches(compaction, batches[i]);
        if (compacted_check_read(&compaction->models[i], i ? about.end : about.start, about.since,
                                 &compaction->events, !batches[!i].size, &verdict) < 0)
            trial_fail(trial, "%s", verdict.message);
    }
}

static void read_both(struct host *host, const struct compaction *compaction)
{
    struct trial *trial = host->trial;
    struct observation about = {0};
    about.start = chance(trial, 50) ? 0 : pick(trial, compaction->models[0].count + 1);
    about.end = chance(trial, 50) ? 0 : pick(trial, compaction->models[1].count + 1);
    struct buffer places = {0};
    topics_put_place(&places, (struct topic_place){0, about.start});
    topics_put_place(&places, (struct topic_place){1, about.end});
    const struct topics_query query = {TOPICS_QUERY_READ, .topic = NAME,
                                       .places = buffer_bytes(&places)};
    ask_topics(host, &query, about, got_events);
    buffer_free(&places);
}

void compaction_act(struct host *host)
{
    struct trial *trial = host->trial;
    struct compaction *compaction = trial->workloads->compaction;
    if (!compaction)
        return;
    const uint32_t roll = pick(trial, 100);
    const struct topics_record create = {TOPICS_CREATE, .topic = NAME, .partitions = PARTITIONS,
                                         .settings = compaction->settings};
    if (!compaction->created_at)
        send_to_topics(host, &create, (struct observation){0}, NULL);
    else if (roll < 40)
        publish(host, compaction);
    else if (roll < 60)
        produce(host, compaction);
    else if (roll < 80)
        read_both(host, compaction);
}

/* ---- The log ---- */

static void witness_pack(struct trial *trial, const struct topics_record *record,
                         struct log_moment at)
{
    struct compaction *compaction = trial->workloads->compaction;
    struct pack pack;
    CHECK(pack_take(record->body, &pack));
    struct reader items = reader_of(pack.items);
    for (struct pack_item item; pack_take_item(&items, &item);)
        note_batches(compaction, item.batch.bytes);
    struct error verdict;
    if (compacted_hear_pack(&compaction->models[record->partition], pack.from, pack.to,
                            &compaction->events, at, &verdict) < 0)
        trial_fail(trial, "%s", verdict.message);
    trial->tally->packs++;
}

/* The other topics' rules see to it that events get the right offsets. */
static void witness_events(struct compaction *compaction, const struct topics_record *record,
                           struct topic_place place, struct log_moment at)
{
    if (record->type == TOPICS_PUBLISH)
        note_event(compaction, &(struct kafka_record){.key = record->key, .value = record->body});
    else
        note_batches(compaction, record->body);
    for (size_t i = 0; i < compaction->events.count; i++) {
        compaction->events.at[i].offset = place.offset + i;
        compacted_append(&compaction->models[place.partition], compaction->events.at[i], at);
    }
}

bool compaction_witness(struct server *server, const struct record *source)
{
    struct compaction *compaction = server->trial->workloads->compaction;
    struct topics_record record;
    if (!compaction || !topics_take_record(source->body, &record) ||
        !bytes_equal(record.topic, NAME))
        return false;
    struct broker *broker = node_broker(server->node);
    const struct topics_result *result = &broker->topics->result;
    const struct log_moment at = {source->position, source->time.steady};
    broker->keys_max = compaction->keys_max;
    compaction->events.count = 0;
    if (result->outcome != TOPICS_OK)
        return true;
    if (record.type == TOPICS_CREATE && !compaction->created_at)
        compaction->created_at = source->position;
    else if (record.type == TOPICS_PACK)
        witness_pack(server->trial, &record, at);
    else if (record.type != TOPICS_CREATE)
        witness_events(compaction, &record, result->place, at);
    return true;
}

void compaction_rewind(struct trial *trial, uint64_t position)
{
    struct compaction *compaction = trial->workloads->compaction;
    for (size_t i = 0; compaction && i < PARTITIONS; i++)
        compacted_rewind(&compaction->models[i], position);
    if (compaction && compaction->created_at >= position)
        compaction->created_at = 0;
}

bool compaction_settled(struct trial *trial, struct error *why_not)
{
    const struct compaction *compaction = trial->workloads->compaction;
    for (size_t i = 0; compaction && i < PARTITIONS; i++)
        if (compacted_finished(&compaction->models[i], why_not) < 0)
            return false;
    return true;
}

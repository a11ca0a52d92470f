#include "tests/sim/campaign/transactors.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/machine/topics/transactions.h"
#include "tests/net/kafka/samples.h"
#include "tests/sim/checker/notary.h"

#define TOPIC "ledger"
#define GROUP "clerks"

/* The first and the last share an id, and so keep fencing each other. */
enum { TRANSACTORS = NOTARY_IDS + 1 };

enum { EVENT_BASE = 1 << 30 }; /* Tells their events from those of the other workloads. */

enum step { STEP_REGISTER, STEP_ENLIST, STEP_WRITE, STEP_STAGE, STEP_DECIDE };

/* It repeats its step until it hears of it, so its records also come twice, and late. */
struct transactor {
    struct topics_producer producer;
    enum step step;
    uint32_t turn; /* Counts its steps. */
    uint32_t partition, event, count;
    bool commit;
    uint32_t sequences[NOTARY_PARTITIONS];
};

struct transactors {
    struct notary *notary;
    struct transactor all[TRANSACTORS];
    unsigned percent; /* Of a host's requests, before which they act. */
    uint32_t events, producers;
    uint64_t ends[NOTARY_PARTITIONS];
};

static struct transactors *transactors_of(const struct trial *trial)
{
    return trial->workloads->transactors;
}

static void attest(struct trial *trial, struct deed deed)
{
    struct error verdict;
    deed.position = audit_last(trial->audit);
    if (!trial->verdict.code && notary_hear(transactors_of(trial)->notary, &deed, &verdict) < 0)
        trial_fail(trial, "%s", verdict.message);
}

static uint32_t event_in(struct bytes value)
{
    struct reader reader = reader_of(value);
    return (uint32_t)take_u64(&reader) - EVENT_BASE;
}

/* ---- Producing ---- */

static void take_step(struct host *host, uint32_t index);

static void choose_step(struct trial *trial, struct transactor *own, enum step step)
{
    own->step = step;
    own->turn++;
    own->commit = chance(trial, 70);
    if (step != STEP_WRITE || chance(trial, 5)) /* Now and then one that it has not enlisted. */
        own->partition = pick(trial, NOTARY_PARTITIONS);
    own->count = 1 + pick(trial, 3);
    own->event = transactors_of(trial)->events + 1;
    transactors_of(trial)->events += own->count;
}

static enum step step_after(struct trial *trial, enum step step)
{
    if (step == STEP_REGISTER || step == STEP_DECIDE)
        return chance(trial, 90) ? STEP_ENLIST : STEP_REGISTER;
    if (step == STEP_ENLIST)
        return chance(trial, 90) ? STEP_WRITE : STEP_DECIDE;
    if (step == STEP_STAGE)
        return STEP_DECIDE;
    return STEP_ENLIST + pick(trial, STEP_DECIDE);
}

/* One that is refused may well go on, as a zombie does. */
static void stepped(struct trial *trial, struct observation about, const struct reply *reply)
{
    struct transactor *own = &transactors_of(trial)->all[about.producer];
    const enum step step = own->step;
    if (about.value != own->turn)
        return;
    if (reply->status == 0 && step == STEP_REGISTER) {
        own->producer = (struct topics_producer){(int64_t)reply->added, (int16_t)reply->removed};
        memset(own->sequences, 0, sizeof own->sequences);
    } else if (reply->status == 0 && step == STEP_WRITE) {
        own->sequences[own->partition] += own->count;
    }
    const bool gives_up = reply->status < 0 && (own->producer.id < 0 || chance(trial, 50));
    choose_step(trial, own, gives_up ? STEP_REGISTER : step_after(trial, step));
    if (chance(trial, reply->status ? 70 : 97))
        take_step(reply->host, about.producer);
}

/* A producer's id tells which transactional id it was made for. */
static void fill_registration(struct trial *trial, uint32_t id, struct topics_record *record)
{
    record->type = TOPICS_REGISTER;
    record->number = (uint64_t)++transactors_of(trial)->producers * NOTARY_IDS + id;
    record->timestamp = (int64_t)pick_scaled(trial->random, 100, 3000);
    if (chance(trial, 70))
        record->producer = (struct topics_producer){-1, -1};
}

static void put_batch(struct buffer *body, const struct transactor *own)
{
    sample_put_batch(body, &(struct sample){.count = own->count,
                                            .first = EVENT_BASE + own->event,
                                            .codec = own->event % 4 ? KAFKA_PLAIN : KAFKA_SNAPPY,
                                            .producer = own->producer.id,
                                            .epoch = own->producer.epoch,
                                            .sequence = (int32_t)own->sequences[own->partition],
                                            .transactional = true});
}

static void take_step(struct host *host, uint32_t index)
{
    static const enum topics_record_type types[] = {[STEP_ENLIST] = TOPICS_ENLIST,
                                                    [STEP_WRITE] = TOPICS_APPEND,
                                                    [STEP_STAGE] = TOPICS_STAGE,
                                                    [STEP_DECIDE] = TOPICS_DECIDE};
    const struct transactor *own = &transactors_of(host->trial)->all[index];
    const uint8_t name[] = {'p', (uint8_t)('0' + index % NOTARY_IDS)};
    struct topics_record record = {.type = types[own->step],
                                   .topic = BYTES(TOPIC),
                                   .partition = own->partition,
                                   .transaction = bytes_of(name, sizeof name),
                                   .producer = own->producer};
    struct buffer body = {0};
    if (own->step == STEP_REGISTER) {
        fill_registration(host->trial, index % NOTARY_IDS, &record);
    } else if (own->step == STEP_WRITE) {
        put_batch(&body, own);
    } else if (own->step == STEP_DECIDE) {
        record.flags = own->commit ? TOPICS_COMMITS : 0;
    } else {
        record.key = own->step == STEP_STAGE ? BYTES(GROUP) : BYTES(TOPIC);
        topics_put_item(&body, &(struct topics_item){.place = {own->partition, own->event}});
    }
    record.body = buffer_bytes(&body);
    send_to_topics(host, &record, (struct observation){.producer = index, .value = own->turn},
                   stepped);
    buffer_free(&body);
}

/* ---- The topic's other users ---- */

static void publish(struct host *host)
{
    uint8_t value[sizeof(uint64_t)];
    store_u64(value, EVENT_BASE + ++transactors_of(host->trial)->events);
    const struct topics_record record = {
        .type = TOPICS_PUBLISH, .topic = BYTES(TOPIC), .body = bytes_of(value, sizeof value)};
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

static void subscribe(struct host *host)
{
    struct topics_record record = {.type = TOPICS_SUBSCRIBE};
    record.subscription = (struct topic_subscription){listener_of(0), BYTES(TOPIC), BYTES(TOPIC),
                                                      subscribing_group(0), .oldest = true};
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

static void got_events(struct trial *trial, struct observation about, const struct reply *reply)
{
    struct reader items = reader_of(reply->body);
    struct topics_item item;
    if (reply->status < 0 || !topics_take_item(&items, &item))
        return;
    struct deed deed = {.kind = DEED_READ, .partition = about.partition, .offset = about.offset};
    struct expander expander = {0};
    struct kafka_cursor cursor;
    for (struct kafka_batch batch; kafka_batch_take(&item.bytes, &batch) == 0 &&
                                   kafka_cursor_open(&cursor, &batch, &expander) == 0;) {
        for (struct kafka_record record; kafka_cursor_next(&cursor, &record);) {
            deed.end = (uint64_t)record.offset + 1;
            deed.event = batch.control ? 0 : event_in(record.value);
            attest(trial, deed);
            deed.offset = deed.end;
        }
    }
    expander_free(&expander);
}

static void read_committed(struct host *host)
{
    struct trial *trial = host->trial;
    struct observation about = {.partition = pick(trial, NOTARY_PARTITIONS)};
    const uint64_t end = transactors_of(trial)->ends[about.partition];
    about.offset = chance(trial, 30) ? 0 : end - pick(trial, min_u64(end, 12) + 1);
    struct buffer places = {0};
    topics_put_place(&places, (struct topic_place){about.partition, about.offset});
    const struct topics_query query = {.type = TOPICS_QUERY_READ,
                                       .topic = BYTES(TOPIC),
                                       .wait = pick(trial, 2) * 20 * MILLISECOND,
                                       .places = buffer_bytes(&places)};
    ask_topics(host, &query, about, got_events);
    buffer_free(&places);
}

static void create(struct host *host)
{
    struct topics_record record = {
        .type = TOPICS_CREATE, .topic = BYTES(TOPIC), .partitions = NOTARY_PARTITIONS};
    CHECK(topic_settings_set(&record.settings, TOPIC_RETENTION_MS, TOPIC_UNLIMITED, NULL) == 0);
    send_to_topics(host, &record, (struct observation){0}, NULL);
}

void transactors_act(struct host *host)
{
    struct trial *trial = host->trial;
    const struct transactors *transactors = transactors_of(trial);
    if (!chance(trial, transactors->percent))
        return;
    if (!transactors->ends[0])
        create(host);
    const uint32_t roll = pick(trial, 100);
    if (roll < 10)
        subscribe(host);
    else if (roll < 25)
        publish(host);
    else if (roll < 55)
        read_committed(host);
    else
        take_step(host, roll < 62 ? NOTARY_IDS : roll % NOTARY_IDS);
}

/* ---- Records, in the notary's terms ---- */

static uint64_t holder_of(struct topics_producer producer)
{
    return (uint64_t)producer.id << 16 | (uint16_t)producer.epoch;
}

static void note_append(const struct topics *topics, const struct topics_record *record,
                        struct deed *deed)
{
    struct expander expander = {0};
    struct bytes body = record->body;
    struct kafka_batch batch;
    struct kafka_cursor cursor;
    struct kafka_record first;
    CHECK(kafka_batch_take(&body, &batch) == 0);
    CHECK(kafka_cursor_open(&cursor, &batch, &expander) == 0 && kafka_cursor_next(&cursor, &first));
    deed->kind = batch.control ? DEED_MARKED : DEED_WRITTEN;
    deed->id = (uint32_t)batch.producer % NOTARY_IDS;
    deed->commit = batch.control && first.key.data[3];
    deed->event = event_in(first.value);
    deed->count = batch.count;
    deed->batch = holder_of((struct topics_producer){batch.producer, batch.epoch}) << 24 |
                  (uint32_t)batch.sequence;
    /* A restore may have gone back to version 1, where the batch is like any other. */
    if (!batch.control && !migration_v1(topics->machine->version))
        deed->holder = holder_of((struct topics_producer){batch.producer, batch.epoch});
    expander_free(&expander);
}

static struct deed deed_of_step(const struct topics_record *record,
                                const struct topics_result *result)
{
    struct reader items = reader_of(record->body);
    struct topics_item item = {0};
    topics_take_item(&items, &item);
    struct deed deed = {
        .kind = record->type == TOPICS_ENLIST ? DEED_ENLISTED : DEED_STAGED,
        .id = number_in_name(record->transaction),
        .holder = holder_of(record->producer),
        .partition = item.place.partition,
        .value = (uint32_t)item.place.offset,
        .commit = record->flags & TOPICS_COMMITS,
    };
    if (record->type == TOPICS_DECIDE)
        deed.kind = DEED_DECIDED;
    if (record->type == TOPICS_REGISTER) {
        deed.kind = result->outcome == TOPICS_BUSY ? DEED_CLAIMED : DEED_GRANTED;
        deed.holder = deed.kind == DEED_GRANTED ? holder_of(result->producer) : 0;
        deed.timeout = (uint64_t)record->timestamp * MILLISECOND;
        deed.renewal = record->producer.id >= 0;
    }
    return deed;
}

/* It has no kind if the record changes nothing that the notary knows of. */
static struct deed deed_of(const struct topics *topics, const struct topics_record *record)
{
    const struct topics_result *result = &topics->result;
    const bool waits = record->type == TOPICS_REGISTER && result->outcome == TOPICS_BUSY;
    if ((result->outcome != TOPICS_OK && !waits) || record->type == TOPICS_CREATE)
        return (struct deed){0};
    if (record->type == TOPICS_SUBSCRIBE)
        return (struct deed){.kind = DEED_SUBSCRIBED};
    if (record->transaction.size)
        return deed_of_step(record, result);
    struct deed deed = {.kind = DEED_WRITTEN,
                        .partition = result->place.partition,
                        .offset = result->place.offset,
                        .event = event_in(record->body),
                        .count = 1};
    if (record->type == TOPICS_APPEND)
        note_append(topics, record, &deed);
    return deed;
}

static void show_partitions(struct trial *trial, const struct topics *topics)
{
    const struct topic *topic = topics_find(topics, BYTES(TOPIC));
    const struct cursor *cursor = topic ? topics_find_cursor(topics, BYTES(GROUP), topic) : NULL;
    for (uint32_t i = 0; topic && i < NOTARY_PARTITIONS; i++) {
        const uint64_t offset = cursor ? cursor_offset(cursor, i).offset : OFFSET_NONE;
        transactors_of(trial)->ends[i] = topic->partitions[i]->end;
        attest(trial, (struct deed){.kind = DEED_SHOWN,
                                    .partition = i,
                                    .offset = partition_stable(topic->partitions[i]),
                                    .value = offset == OFFSET_NONE ? 0 : (uint32_t)offset});
    }
}

bool transactors_witness(struct server *server, const struct record *source, bool effective)
{
    struct trial *trial = server->trial;
    const struct topics *topics = node_broker(server->node)->topics;
    struct topics_record record;
    if (source->kind == RECORD_RECOVERY)
        attest(trial, (struct deed){.kind = DEED_RECOVERED});
    if (!effective || (source->kind != RECORD_DATA && source->kind != RECORD_LEADER_DATA) ||
        !topics_take_record(source->body, &record) ||
        !(record.transaction.size || bytes_are(record.topic, TOPIC) ||
          bytes_are(record.subscription.topic, TOPIC)))
        return false;
    struct deed deed = deed_of(topics, &record);
    deed.steady = source->time.steady;
    if (deed.kind)
        attest(trial, deed);
    show_partitions(trial, topics);
    trial->tally->commit_markers += deed.kind == DEED_MARKED && deed.commit;
    trial->tally->abort_markers += deed.kind == DEED_MARKED && !deed.commit;
    trial->tally->staged_offsets += deed.kind == DEED_STAGED;
    trial->tally->fenced_producers += topics->result.outcome == TOPICS_FENCED;
    return true;
}

bool transactors_observe(struct trial *trial, const struct observation *seen)
{
    if (seen->event <= EVENT_BASE)
        return false;
    if (seen->kind == SEEN_EVENT_HANDLED)
        attest(trial, (struct deed){.kind = DEED_HANDLED,
                                    .event = seen->event - EVENT_BASE,
                                    .failed = seen->failed});
    return true;
}

/* ---- The trial ---- */

void transactors_open(struct trial *trial)
{
    struct transactors *transactors = trial->workloads->transactors = NEW(struct transactors);
    transactors->notary = notary_open();
    transactors->percent = chance(trial, 40) ? 30 + pick(trial, 70) : 0;
    for (size_t i = 0; i < TRANSACTORS; i++)
        transactors->all[i].producer = (struct topics_producer){-1, -1};
}

void transactors_close(struct trial *trial)
{
    notary_close(transactors_of(trial)->notary);
    free(transactors_of(trial));
}

/* The producers go on with what they hold, as real ones would. */
void transactors_rewind(struct trial *trial, uint64_t position)
{
    struct transactors *transactors = transactors_of(trial);
    notary_rewind(transactors->notary, position);
    memset(transactors->ends, 0, sizeof transactors->ends);
}

bool transactors_settled(struct trial *trial, struct error *why_not)
{
    return notary_finished(transactors_of(trial)->notary, why_not) == 0;
}

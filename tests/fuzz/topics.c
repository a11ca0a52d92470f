/* The topics' machine. The input is a script of records, some invented and some bare, during which
 * a snapshot is written in slices. A twin that loads the snapshot and applies the records after it
 * must end up the same. A few bytes of the input then damage the snapshot, which must not crash the
 * loader.
 */
#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/machine/machine.h"
#include "runtime/machine/topics/packs.h"
#include "tests/net/kafka/samples.h"

enum { RECORDS_MAX = 96 };

struct twin {
    struct runtime_machine *runtime;
    struct machine *machine;
    struct machine_output output;
    struct snapshot snapshot;
    struct buffer items; /* Each a varint section and a blob. */
    uint64_t sum;        /* Of their hashes, since their order may differ. */
};

static void deliver(struct machine_output *output, uint64_t member, struct bytes head,
                    struct excerpt payload)
{
}

static void put(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    struct twin *twin = CONTAINER_OF(snapshot, struct twin, snapshot);
    put_varint(&twin->items, section);
    put_blob(&twin->items, item);
    twin->sum += section == TOPICS_SECTION ? hash_bytes(item, 0) : 0;
}

static void keep(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes)
{
    CHECK(first >= 1 && first <= last);
}

static void twin_open(struct twin *twin, uint64_t seed)
{
    static const struct topics_limits limits = {.topics = 2,
                                                .block = 2,
                                                .tells = 8,
                                                .partitions = 5,
                                                .subscriptions = 4,
                                                .cursor_bytes = 1500,
                                                .producers = 2,
                                                .spans = 4,
                                                .span_bytes = 200,
                                                .key_bytes = 400};
    *twin = (struct twin){.output.deliver = deliver, .snapshot = {put, keep}};
    twin->runtime = runtime_machine_open(&(struct flow_options){.hash_seed = seed},
                                         &(struct topics_options){seed, .limits = &limits});
    twin->machine = &twin->runtime->machine;
    twin->machine->output = &twin->output;
}

static void twin_close(struct twin *twin)
{
    runtime_machine_close(twin->runtime);
    buffer_free(&twin->items);
}

static int twin_load(struct twin *twin, struct bytes items)
{
    int status = 0;
    twin->machine->ops->snapshot.reset(twin->machine);
    for (struct reader in = reader_of(items); status == 0 && in.rest.size;) {
        const uint32_t section = (uint32_t)take_varint(&in);
        status = twin->machine->ops->snapshot.load(twin->machine, section, take_blob(&in), NULL);
    }
    return status ? status : twin->machine->ops->snapshot.loaded(twin->machine, 0, NULL);
}

static uint64_t twin_digest(struct twin *twin)
{
    twin->items.size = twin->sum = 0;
    twin->machine->ops->snapshot.save_begin(twin->machine, &twin->snapshot);
    while (!twin->machine->ops->snapshot.save_step(twin->machine, MIB))
        continue;
    return twin->sum + flow_stats(twin->runtime->flow).requests;
}

static struct bytes invent_word(struct reader *script)
{
    return bytes_of(&"abc"[take_u8(script) % 3], 1);
}

static void invent_pack(struct buffer *out, struct reader *script)
{
    const uint8_t offsets = take_u8(script), choice = take_u8(script);
    const struct pack pack = {offsets % 4,         offsets / 4 % 8,         choice / 8,
                              .cut_bytes = choice, .cleaned = offsets / 32, .events = choice & 1};
    struct buffer batch = {0};
    sample_put_batch(&batch, &(struct sample){1, .keys = 1});
    pack_put_head(out, &pack);
    if (pack.events)
        pack_put_item(out, &(struct pack_item){.batch.bytes = buffer_bytes(&batch)});
    buffer_free(&batch);
}

static void invent_body(struct buffer *out, uint8_t type, struct reader *script)
{
    const uint8_t choice = take_u8(script);
    if (type == TOPICS_PACK)
        invent_pack(out, script);
    else if (type == TOPICS_APPEND)
        sample_put_batch(out,
                         &(struct sample){1 + choice % 2, .codec = choice & 2,
                                          .producer = choice / 4 % 4, .sequence = choice / 64});
    else if (type == TOPICS_COMMIT)
        topics_put_commit(out,
                          &(struct topics_commit){choice % 3, choice >= 224, choice / 4 % 6 - 2,
                                                  choice / 64 - 1, BYTES("x")});
    else
        topics_put_item(out, &(struct topics_item){{choice % 3, choice / 4 % 4}, BYTES("x")});
}

static void invent_record(struct buffer *out, struct reader *script)
{
    const uint8_t choice = take_u8(script), number = take_u8(script);
    struct topics_record record = {
        .type = (choice & 1 ? TOPICS_APPEND : TOPICS_CREATE) + choice / 2 % 7,
        .flags = choice / 16,
        .partition = number % 3,
        .partitions = 1 + number % 3,
        .number = number / 16,
        .incarnation = 2 + number % 4,
        .reset = number,
        .subscription = {.actor.type = BYTES("A"), .oldest = number & 8},
    };
    record.topic = record.subscription.topic = invent_word(script);
    record.key = record.subscription.id = invent_word(script);
    record.subscription.actor.id = invent_word(script);
    if (number & 2)
        record.idempotency_key = record.key;
    if (number & 4)
        topic_settings_set(&record.settings,
                           number & 128 ? choice % TOPIC_SETTING_COUNT : number / 8 % 2,
                           number & 128 ? number / 8 % 4 : number, NULL);
    if (number & 64)
        topic_settings_parse(&record.settings, BYTES("cleanup.policy"), BYTES("compact,delete"),
                             NULL);
    if (record.type == TOPICS_ANNOUNCE && choice & 64)
        record.type = TOPICS_PACK;
    topics_put_head(out, &record);
    invent_body(out, record.type, script);
}

/* A step of a transaction. Ids and epochs are few, so that most steps meet a transaction. */
static void invent_step(struct buffer *out, struct reader *script)
{
    const uint8_t choice = take_u8(script), number = take_u8(script);
    const unsigned step = choice % 6;
    const struct topics_producer producer = {1 + number % 2, (int16_t)(number / 2 % 4 / 3)};
    struct topics_record record = {
        .type = step < 4 ? TOPICS_REGISTER + step : TOPICS_APPEND,
        .flags = (uint64_t)(choice / 64) * TOPICS_COMMITS,
        .number = (uint64_t)producer.id,
        .timestamp = 1 + 20 * number,
        .transaction = bytes_of(&"pq"[number % 2], 1),
        .producer = step == 0 && number & 8 ? (struct topics_producer){-1, -1} : producer,
    };
    record.topic = record.key = invent_word(script);
    topics_put_head(out, &record);
    if (step == 4)
        sample_put_batch(out, &(struct sample){1, .producer = producer.id, .epoch = producer.epoch,
                                               .sequence = number / 64, .transactional = true});
    else if (step == 5)
        kafka_put_marker(out,
                         &(struct kafka_marker){.producer = producer.id, .commit = choice & 64});
    else
        topics_put_item(out, &(struct topics_item){{number / 128, number}, BYTES("x")});
}

static struct record next_record(struct reader *script, const struct record *previous,
                                 uint8_t choice)
{
    struct buffer body = {0};
    if (choice % 8 >= 5)
        invent_step(&body, script);
    else if (choice % 8)
        invent_record(&body, script);
    else
        put_bytes(&body, take_blob(script));
    const bool from_member = body.size && body.data[0] < TOPICS_APPEND;
    const uint64_t time = previous->time.steady + (choice & 8 ? SECOND : 0);
    return (struct record){
        .position = previous->position + 1,
        .kind = from_member ? RECORD_DATA : RECORD_LEADER_DATA,
        .member = from_member,
        .time = {time, time},
        .body = buffer_bytes(&body),
    };
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct reader script = reader_of(bytes_of(data, size));
    struct twin original, twin;
    twin_open(&original, 1);
    twin_open(&twin, 2);
    struct machine *machine = original.machine;

    struct buffer greeting = {0};
    flow_put_greeting(&greeting, &(struct flow_greeting){.application = BYTES("app")});
    struct record log[RECORDS_MAX] = {{1, RECORD_JOIN, 1, .body = buffer_bytes(&greeting)}};
    CHECK(machine->ops->join(machine, &log[0], NULL) == 0);

    const size_t saved_at = 1 + take_u8(&script) % (RECORDS_MAX / 2);
    const struct bytes damage = take_bytes(&script, 4);
    bool saving = false;
    size_t count = 1;
    for (; count < RECORDS_MAX && (script.rest.size || count <= saved_at); count++) {
        const uint8_t choice = take_u8(&script);
        if (count == saved_at)
            machine->ops->snapshot.save_begin(machine, &original.snapshot);
        saving = count == saved_at ||
                 (saving && (choice < 192 || !machine->ops->snapshot.save_step(machine, 1)));
        log[count] = next_record(&script, &log[count - 1], choice);
        machine->ops->apply(machine, &log[count], 1);
        machine->ops->snapshot.keeps(machine, &log[count]);
    }
    while (saving)
        saving = !machine->ops->snapshot.save_step(machine, MIB);

    CHECK(twin_load(&twin, buffer_bytes(&original.items)) == 0);
    for (size_t i = saved_at; i < count; i++)
        twin.machine->ops->apply(twin.machine, &log[i], 1);
    CHECK(twin_digest(&twin) == twin_digest(&original));

    for (size_t i = 0; i + 1 < damage.size; i += 2)
        original.items.data[original.items.size - 1 - damage.data[i] % original.items.size] =
            damage.data[i + 1];
    twin_load(&twin, buffer_bytes(&original.items));

    for (size_t i = 0; i < count; i++)
        free((void *)log[i].body.data);
    twin_close(&original);
    twin_close(&twin);
    return 0;
}

/* A Kafka server. The input is a script for three connections: requests that are invented from
 * the codec's tables, bare frames, pauses and hang-ups. Every response must decode, and afterwards
 * the server must still serve. */
#include "net/kafka/integers.h"
#include "runtime/machine/topics/transactions.h"
#include "tests/runtime/node/kafka/caller.h"

enum { STEPS_MAX = 48, MEMBER_WORDS = CALLERS };

static struct venue venue;

/* The first few become the ids of members. */
static struct bytes words[MEMBER_WORDS + 13];

static void collect(struct caller *caller)
{
    for (void *response; (response = caller_wait(caller, MILLISECOND));) {
        const struct kafka_header *header =
            &caller->pending[(caller->answered - 1) % CALLER_PENDING_MAX];
        if (header->api->key == KAFKA_JOIN_GROUP)
            words[caller - venue.callers] = ((struct kafka_join_group_response *)response)->member;
    }
    if (caller->ended)
        caller_reconnect(caller);
}

/* A producer's id is random, and a script could never guess it. The script's small numbers stand
 * for the one that the transactional id "t" has. */
static void name_producer(enum kafka_key key, void *request)
{
    const struct transaction *transaction = topics_find_transaction(venue.site.topics, BYTES("t"));
    int64_t *id = NULL;
    if (key == KAFKA_ADD_PARTITIONS_TO_TXN)
        id = &((struct kafka_add_partitions_to_txn_request *)request)->producer;
    else if (key == KAFKA_ADD_OFFSETS_TO_TXN)
        id = &((struct kafka_add_offsets_to_txn_request *)request)->producer;
    else if (key == KAFKA_TXN_OFFSET_COMMIT)
        id = &((struct kafka_txn_offset_commit_request *)request)->producer;
    else if (key == KAFKA_END_TXN)
        id = &((struct kafka_end_txn_request *)request)->producer;
    if (transaction && id && *id > 0)
        *id = transaction->producer.id;
}

static void ask_invented(struct caller *caller, struct reader *script)
{
    const struct kafka_api *api = &kafka_apis[take_u8(script) % kafka_api_count];
    const int version =
        api->last_version - take_u8(script) % (api->last_version - api->first_version + 1);
    struct inventor inventor = {*script, &venue.arena, words, COUNT_OF(words)};
    void *request = sample_invent(&inventor, api->request());
    name_producer(api->key, request);
    *script = inventor.choices;
    caller_ask(caller, api->key, version, request);
}

/* Nothing is known of what comes back, so the connection is not used again. */
static void send_bare(struct caller *caller, struct bytes frame)
{
    put_be32(stream_output(caller->stream), (int32_t)frame.size);
    put_bytes(stream_output(caller->stream), frame);
    world_run(venue.site.world, 5 * MILLISECOND);
    caller_reconnect(caller);
}

static void step(struct reader *script)
{
    const uint8_t choice = take_u8(script);
    struct caller *caller = &venue.callers[choice % CALLERS];
    if (choice < 192)
        ask_invented(caller, script);
    else if (choice < 232)
        send_bare(caller, take_blob(script));
    else if (choice < 244)
        world_run(venue.site.world, 600 * MILLISECOND);
    else if (choice < 254)
        caller_reconnect(caller);
    else
        venue_restart(&venue);
    for (size_t i = 0; i < CALLERS; i++)
        collect(&venue.callers[i]);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const struct bytes initial[COUNT_OF(words)] = {[MEMBER_WORDS] = BYTES("t"),
                                                   BYTES("t"),
                                                   BYTES("u"),
                                                   BYTES("retention.bytes"),
                                                   BYTES("1"),
                                                   BYTES("cleanup.policy"),
                                                   BYTES("compact, delete"),
                                                   BYTES("message.timestamp.type"),
                                                   BYTES("LogAppendTime"),
                                                   BYTES("consumer"),
                                                   BYTES(""),
                                                   BYTES("a b"),
                                                   BYTES("PLAIN")};
    memcpy(words, initial, sizeof words);
    venue_open(&venue);
    struct reader script = reader_of(bytes_of(data, size));
    for (size_t i = 0; i < STEPS_MAX && script.rest.size; i++)
        step(&script);

    caller_reconnect(&venue.callers[0]);
    const struct kafka_metadata_response *response =
        caller_call(&venue.callers[0], KAFKA_METADATA, &(struct kafka_metadata_request){0});
    CHECK(response->controller == 1);
    venue_close(&venue);
    return 0;
}

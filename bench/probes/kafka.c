/* A probe that speaks Kafka's protocol, through librdkafka, to whichever system is at BROKERS.
 *
 *   kafka trips|stream|transact BROKERS TOPIC PARTITIONS REPLICAS [SETTING=VALUE]
 *   kafka echo BROKERS TOPIC
 *
 * With `trips`, a trip is the paper's "Kafka Only": a message to TOPIC, which the `echo` process
 * reads and answers in TOPIC-back. With `stream` it obeys
 *
 *   produce COUNT BYTES     answers with the nanoseconds until every record is acknowledged
 *   consume COUNT           the same, for the next so many
 *   renew                   replaces the consumer, as is needed after each `consume`
 *
 * With `transact`, `produce` commits a transaction after every TRANSACTION_RECORDS.
 *
 * It creates its topics with the setting, if one is given, and deletes them when its input ends. */
#include <inttypes.h>
#include <librdkafka/rdkafka.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench/probes/probe.h"
#include "engine/base/random.h"

enum {
    PATIENCE_MS = 60000,
    LETTERS_BYTES = 16 << 20,
    RUN_RECORDS = 16,
    TRANSACTION_RECORDS = 1000
};

static const char *const for_all[] = {"socket.nagle.disable=true", "log_level=3",
                                      "allow.auto.create.topics=false", NULL};
static const char *const for_trips[] = {"acks=all", "linger.ms=0", NULL};
static const char *const for_stream[] = {
    "acks=all",           "enable.idempotence=true",         "linger.ms=10",
    "batch.size=1000000", "delivery.report.only.error=true", NULL};

/* With less room, librdkafka stops fetching for up to a second whenever its queue fills. */
static const char *const for_consuming[] = {"queued.min.messages=10000000",
                                            "queued.max.messages.kbytes=2000000",
                                            "fetch.error.backoff.ms=10", NULL};

static struct {
    const char *brokers;
    const char *transactional_id; /* Or null. */
    int partitions;
    rd_kafka_t *producer, *consumer;
    rd_kafka_topic_t *out, *in;
    rd_kafka_queue_t *queue;
    int64_t *offsets; /* By partition: the next to consume. */
    uint64_t wanted;
    char *letters;
} probe;

/* ---- Clients ---- */

static void configure(rd_kafka_conf_t *settings, const char *const *pairs)
{
    for (char error[256]; *pairs; pairs++) {
        char *name = must_strdup(*pairs), *value = name;
        strsep(&value, "=");
        if (rd_kafka_conf_set(settings, name, value, error, sizeof error) != RD_KAFKA_CONF_OK)
            probe_fail("%s", error);
        fprintf(stderr, "setting %s\n", *pairs);
        free(name);
    }
}

static void on_delivery(rd_kafka_t *client, const rd_kafka_message_t *message, void *context)
{
    if (message->err)
        probe_fail("a record was not stored: %s", rd_kafka_err2str(message->err));
}

static rd_kafka_t *open_client(rd_kafka_type_t type, const char *const *pairs)
{
    char error[256];
    rd_kafka_conf_t *settings = rd_kafka_conf_new();
    rd_kafka_conf_set(settings, "bootstrap.servers", probe.brokers, NULL, 0);
    configure(settings, for_all);
    configure(settings, pairs);
    if (type == RD_KAFKA_PRODUCER && probe.transactional_id)
        rd_kafka_conf_set(settings, "transactional.id", probe.transactional_id, NULL, 0);
    if (type == RD_KAFKA_PRODUCER)
        rd_kafka_conf_set_dr_msg_cb(settings, on_delivery);
    rd_kafka_t *client = rd_kafka_new(type, settings, error, sizeof error);
    if (!client)
        probe_fail("%s", error);
    return client;
}

/* ---- Topics ---- */

static rd_kafka_event_t *await_result(rd_kafka_queue_t *results)
{
    rd_kafka_event_t *event = rd_kafka_queue_poll(results, 2 * PATIENCE_MS);
    if (!event || rd_kafka_event_error(event))
        probe_fail("%s: %s", probe.brokers, event ? rd_kafka_event_error_string(event) : "silence");
    rd_kafka_queue_destroy(results);
    return event;
}

static void create_topic(const char *name, int replicas, const char *setting)
{
    rd_kafka_NewTopic_t *topic = rd_kafka_NewTopic_new(name, probe.partitions, replicas, NULL, 0);
    rd_kafka_NewTopic_set_config(topic, "min.insync.replicas", replicas > 1 ? "2" : "1");
    if (setting) {
        char *key = must_strdup(setting), *value = key;
        strsep(&value, "=");
        rd_kafka_NewTopic_set_config(topic, key, value);
        free(key);
    }
    rd_kafka_queue_t *results = rd_kafka_queue_new(probe.producer);
    rd_kafka_CreateTopics(probe.producer, &topic, 1, NULL, results);
    rd_kafka_event_t *event = await_result(results);
    const rd_kafka_topic_result_t *result = rd_kafka_CreateTopics_result_topics(
        rd_kafka_event_CreateTopics_result(event), &(size_t){0})[0];
    if (rd_kafka_topic_result_error(result))
        probe_fail("cannot create %s: %s", name, rd_kafka_topic_result_error_string(result));
    rd_kafka_event_destroy(event);
    rd_kafka_NewTopic_destroy(topic);
}

static void delete_topic(const char *name)
{
    rd_kafka_DeleteTopic_t *topic = rd_kafka_DeleteTopic_new(name);
    rd_kafka_queue_t *results = rd_kafka_queue_new(probe.producer);
    rd_kafka_DeleteTopics(probe.producer, &topic, 1, NULL, results);
    rd_kafka_event_destroy(await_result(results));
    rd_kafka_DeleteTopic_destroy(topic);
}

/* A request for metadata cannot be aimed at one broker, but this one can. */
static bool broker_knows(rd_kafka_t *client, int32_t broker, const char *name)
{
    rd_kafka_AdminOptions_t *options = rd_kafka_AdminOptions_new(client, RD_KAFKA_ADMIN_OP_ANY);
    rd_kafka_AdminOptions_set_broker(options, broker, NULL, 0);
    rd_kafka_ConfigResource_t *topic = rd_kafka_ConfigResource_new(RD_KAFKA_RESOURCE_TOPIC, name);
    rd_kafka_queue_t *results = rd_kafka_queue_new(client);
    rd_kafka_DescribeConfigs(client, &topic, 1, options, results);
    rd_kafka_event_t *event = await_result(results);
    const rd_kafka_resp_err_t error =
        rd_kafka_ConfigResource_error(rd_kafka_DescribeConfigs_result_resources(
            rd_kafka_event_DescribeConfigs_result(event), &(size_t){0})[0]);
    if (error && error != RD_KAFKA_RESP_ERR_UNKNOWN_TOPIC_OR_PART)
        probe_fail("broker %" PRId32 " does not describe %s: %s", broker, name,
                   rd_kafka_err2str(error));
    rd_kafka_event_destroy(event);
    rd_kafka_ConfigResource_destroy(topic);
    rd_kafka_AdminOptions_destroy(options);
    return !error;
}

static void pause_for_topic(const char *name, uint64_t deadline)
{
    if (probe_now() > deadline)
        probe_fail("%s did not show the topic %s in time", probe.brokers, name);
    probe_sleep_until(probe_now() + 20 * MILLISECOND);
}

static bool has_partitions(rd_kafka_t *client, rd_kafka_topic_t *topic)
{
    const struct rd_kafka_metadata *metadata;
    if (rd_kafka_metadata(client, 0, topic, &metadata, PATIENCE_MS))
        return false;
    const bool whole = metadata->topics[0].partition_cnt == probe.partitions;
    rd_kafka_metadata_destroy(metadata);
    return whole;
}

/* Brokers hear of a new topic one by one. A client that asks too early takes long to ask again, and
 * if one broker denies what another has confirmed, it takes the topic for deleted. */
static rd_kafka_topic_t *open_topic(rd_kafka_t *client, const char *name)
{
    const uint64_t deadline = probe_now() + PATIENCE_MS * MILLISECOND;
    const struct rd_kafka_metadata *cluster;
    while (rd_kafka_metadata(client, 0, NULL, &cluster, PATIENCE_MS))
        pause_for_topic(name, deadline);
    for (int i = 0; i < cluster->broker_cnt; i++) {
        while (!broker_knows(client, cluster->brokers[i].id, name))
            pause_for_topic(name, deadline);
    }
    rd_kafka_metadata_destroy(cluster);

    rd_kafka_topic_t *topic = rd_kafka_topic_new(client, name, NULL);
    while (!has_partitions(client, topic))
        pause_for_topic(name, deadline);
    return topic;
}

static void open_consumer(const char *topic)
{
    probe.consumer = open_client(RD_KAFKA_CONSUMER, for_consuming);
    probe.queue = rd_kafka_queue_new(probe.consumer);
    probe.in = open_topic(probe.consumer, topic);
}

static void open_topics(const char *out, const char *in)
{
    probe.out = open_topic(probe.producer, out);
    open_consumer(in);
    probe.offsets = must_calloc((size_t)probe.partitions, sizeof *probe.offsets);
}

/* ---- Records ---- */

static void send_record(int partition, const char *data, size_t size)
{
    while (rd_kafka_produce(probe.out, partition, 0, (void *)data, size, NULL, 0, NULL) < 0) {
        if (rd_kafka_last_error() != RD_KAFKA_RESP_ERR__QUEUE_FULL)
            probe_fail("%s", rd_kafka_err2str(rd_kafka_last_error()));
        rd_kafka_poll(probe.producer, 1);
    }
}

static void start_fetching(void)
{
    for (int i = 0; i < probe.partitions; i++) {
        if (rd_kafka_consume_start_queue(probe.in, i, probe.offsets[i], probe.queue) < 0)
            probe_fail("%s", rd_kafka_err2str(rd_kafka_last_error()));
    }
}

static void on_record(rd_kafka_message_t *message, void *context)
{
    if (message->err)
        probe_fail("%s", rd_kafka_message_errstr(message));
    if (message->offset != probe.offsets[message->partition]++ || probe.wanted-- == 0)
        probe_fail("partition %d gave a record out of turn", message->partition);
}

static void receive_records(uint64_t count, int patience_ms)
{
    for (probe.wanted = count; probe.wanted;) {
        if (rd_kafka_consume_callback_queue(probe.queue, patience_ms, on_record, NULL) <= 0)
            probe_fail("no record came");
    }
}

static void trip(void)
{
    send_record(0, PROBE_PAYLOAD, PROBE_PAYLOAD_BYTES);
    rd_kafka_poll(probe.producer, 0);
    receive_records(1, PATIENCE_MS);
}

static _Noreturn void echo(void)
{
    for (start_fetching();;) {
        receive_records(1, -1);
        send_record(0, PROBE_PAYLOAD, PROBE_PAYLOAD_BYTES);
        rd_kafka_poll(probe.producer, 0);
    }
}

/* Random capital letters, as Kafka's own performance tool sends. */
static void send_letters(uint64_t first, uint64_t end, uint64_t size)
{
    for (uint64_t i = first; i < end; i++)
        send_record((int)(i / RUN_RECORDS % (uint64_t)probe.partitions),
                    probe.letters + i * size % (LETTERS_BYTES - size), size);
}

static void must(rd_kafka_error_t *error)
{
    if (error)
        probe_fail("%s", rd_kafka_error_string(error));
}

static void transact(uint64_t count, uint64_t size)
{
    for (uint64_t first = 0; first < count; first += TRANSACTION_RECORDS) {
        must(rd_kafka_begin_transaction(probe.producer));
        send_letters(first, min_u64(first + TRANSACTION_RECORDS, count), size);
        must(rd_kafka_commit_transaction(probe.producer, PATIENCE_MS));
    }
}

static void produce(uint64_t count, uint64_t size)
{
    const uint64_t start = probe_now();
    if (probe.transactional_id)
        transact(count, size);
    else
        send_letters(0, count, size);
    for (; rd_kafka_outq_len(probe.producer) > 0; probe_sleep_until(probe_now() + MILLISECOND))
        rd_kafka_poll(probe.producer, 0);
    printf("%" PRIu64, probe_now() - start);
}

static void consume(uint64_t count, uint64_t unused)
{
    const uint64_t start = probe_now();
    start_fetching();
    receive_records(count, PATIENCE_MS);
    printf("%" PRIu64, probe_now() - start);
}

/* A consumer that merely stops still has a long poll under way. */
static void renew(uint64_t unused, uint64_t also_unused)
{
    for (int i = 0; i < probe.partitions; i++)
        rd_kafka_consume_stop(probe.in, i);
    rd_kafka_topic_destroy(probe.in);
    rd_kafka_queue_destroy(probe.queue);
    rd_kafka_destroy(probe.consumer);
    open_consumer(rd_kafka_topic_name(probe.out));
}

static void stream(const char *topic)
{
    static const struct probe_command commands[] = {
        {"produce", produce}, {"consume", consume}, {"renew", renew}, {0}};
    struct random random = {0};
    probe.letters = must_alloc(LETTERS_BYTES);
    for (size_t i = 0; i < LETTERS_BYTES; i++)
        probe.letters[i] = (char)('A' + random_below(&random, 26));
    open_topics(topic, topic);
    if (probe.transactional_id)
        must(rd_kafka_init_transactions(probe.producer, PATIENCE_MS));
    probe_serve(NULL, commands);
}

int main(int argc, char **argv)
{
    const bool echoes = argc == 4 && strcmp(argv[1], "echo") == 0;
    if (!echoes && argc != 6 && argc != 7)
        probe_fail(
            "usage: kafka trips|stream|transact BROKERS TOPIC PARTITIONS REPLICAS [SETTING=VALUE]");
    const char *topic = argv[3];
    probe.transactional_id = strcmp(argv[1], "transact") == 0 ? topic : NULL;
    const bool streams = strcmp(argv[1], "stream") == 0 || probe.transactional_id;
    char *back = must_format("%s-back", topic);
    probe.brokers = argv[2];
    probe.partitions = echoes ? 1 : (int)strtol(argv[4], NULL, 10);
    probe.producer = open_client(RD_KAFKA_PRODUCER, streams ? for_stream : for_trips);
    if (echoes) {
        open_topics(back, topic);
        echo();
    }

    const int replicas = (int)strtol(argv[5], NULL, 10);
    create_topic(topic, replicas, argv[6]);
    if (streams) {
        stream(topic);
    } else {
        create_topic(back, replicas, argv[6]);
        open_topics(topic, back);
        start_fetching();
        probe_serve(trip, NULL);
        delete_topic(back);
    }
    delete_topic(topic);
    free(back);
    return EXIT_SUCCESS;
}

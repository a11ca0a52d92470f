#include "runtime/node/kafka/sequences.h"

#include <stdlib.h>

enum { REFUSALS_MAX = 16384, REFUSAL_BYTES = 64 };

/* Far longer than a client takes to hear of a refusal, and far shorter than it is remembered. */
#define REFUSAL_TIME (600 * SECOND)

/* The earliest batch of a stream that was refused, and that the producer will send again. */
struct refusal {
    struct table_entry entry;
    int32_t first;
};

/* An id needs no agreement, so any node can give one. Its lower half counts up from a random
 * number, so that neither another node nor a restore is likely to repeat it. */
int64_t sequence_issue_producer(struct kafka_server *server)
{
    return (int64_t)(topics_producer_stamp(server->topics) << PRODUCER_STAMP_SHIFT |
                     server->producers_issued++);
}

struct sequence sequence_of(const struct client *client, struct bytes topic,
                            const struct kafka_produce_partition *asked)
{
    struct bytes records = asked->records;
    struct kafka_batch batch;
    if (kafka_batch_take(&records, &batch) < 0 || batch.producer < 0)
        return (struct sequence){.producer = -1};
    const int64_t key[] = {asked->index, batch.producer, batch.epoch};
    const uint64_t seed = hash_bytes(topic, client->server->topics->options.hash_seed);
    return (struct sequence){hash_bytes(bytes_of(key, sizeof key), seed), batch.producer,
                             batch.sequence};
}

static struct refusal *find_refusal(struct client *client, struct sequence sequence)
{
    if (client->refusals.count && loop_now(client->server->loop) >= client->refusals_until)
        sequences_free(client);
    struct table_entry *entry = table_find(&client->refusals, sequence.stream);
    return entry ? CONTAINER_OF(entry, struct refusal, entry) : NULL;
}

static bool follows(struct sequence sequence, const struct refusal *refusal)
{
    const uint32_t ahead = ((uint32_t)sequence.first - (uint32_t)refusal->first) & INT32_MAX;
    return ahead > 0 && ahead < INT32_MAX / 2;
}

bool sequence_is_strict(struct client *client, const struct topic *topic, struct sequence sequence)
{
    if (sequence.producer < 0)
        return false;
    const struct refusal *refusal = find_refusal(client, sequence);
    return (refusal && follows(sequence, refusal)) ||
           !topic_may_have_forgotten(client->server->topics, topic, sequence.producer);
}

/* Java's producer splits a batch that is too large, and sends the pieces. */
static bool is_retried(enum kafka_error error)
{
    return error == KAFKA_NOT_LEADER_OR_FOLLOWER || error == KAFKA_REQUEST_TIMED_OUT ||
           error == KAFKA_STORAGE_ERROR || error == KAFKA_UNKNOWN_TOPIC_OR_PARTITION ||
           error == KAFKA_CORRUPT_MESSAGE || error == KAFKA_MESSAGE_TOO_LARGE;
}

void sequence_settle(struct client *client, struct sequence sequence, enum kafka_error error)
{
    if (sequence.producer < 0)
        return;
    struct refusal *refusal = find_refusal(client, sequence);
    if (refusal && error == KAFKA_OK) {
        table_remove(&client->refusals, &refusal->entry);
        free(refusal);
        client->waiting_bytes -= REFUSAL_BYTES;
        return;
    }
    if (!is_retried(error))
        return;
    client->refusals_until = loop_now(client->server->loop) + REFUSAL_TIME;
    if (refusal) {
        refusal->first = follows(sequence, refusal) ? refusal->first : sequence.first;
    } else if (client->refusals.count < REFUSALS_MAX) {
        refusal = NEW(struct refusal);
        refusal->first = sequence.first;
        table_insert(&client->refusals, &refusal->entry, sequence.stream);
        client->waiting_bytes += REFUSAL_BYTES;
    } else { /* What follows on this connection then cannot overtake it either. */
        client_disconnect(client, "batches for too many partitions were refused");
    }
}

void sequences_free(struct client *client)
{
    for (struct table_entry *entry = table_next(&client->refusals, NULL), *next; entry;
         entry = next) {
        next = table_next(&client->refusals, entry);
        free(CONTAINER_OF(entry, struct refusal, entry));
    }
    client->waiting_bytes -= client->refusals.count * REFUSAL_BYTES;
    table_free(&client->refusals);
    client->refusals = (struct table){0};
}

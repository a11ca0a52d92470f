/* The protocols that a group's members offer, such as "range", and the choice among them. */
#include "net/kafka/integers.h"
#include "runtime/node/kafka/coordinator.h"

static const struct kafka_protocol *find(KAFKA_ARRAY(protocol) protocols, struct bytes name)
{
    for (size_t i = 0; i < protocols.count; i++) {
        if (bytes_equal(protocols.at[i].name, name))
            return &protocols.at[i];
    }
    return NULL;
}

struct bytes consumer_metadata(const struct consumer *consumer)
{
    const struct kafka_protocol *protocol =
        find(consumer->protocols, buffer_bytes(&consumer->group->protocol));
    return protocol ? protocol->metadata : (struct bytes){0};
}

static bool all_speak(const struct consumer_group *group, struct bytes name,
                      const struct consumer *except)
{
    LIST_EACH(link, &group->consumers) {
        if (consumer_of(link) != except && !find(consumer_of(link)->protocols, name))
            return false;
    }
    return true;
}

bool group_shares_protocol(const struct consumer_group *group, KAFKA_ARRAY(protocol) offered,
                           const struct consumer *except)
{
    for (size_t i = 0; i < offered.count; i++) {
        if (all_speak(group, offered.at[i].name, except))
            return true;
    }
    return false;
}

/* Each votes for the first of its own that all speak. The leader's order breaks a tie. */
struct bytes group_vote(const struct consumer_group *group)
{
    const KAFKA_ARRAY(protocol) leaders = consumer_of(group->consumers.next)->protocols;
    struct kafka_protocol common[CONSUMER_PROTOCOLS_MAX] = {leaders.at[0]};
    KAFKA_ARRAY(protocol) candidates = {common, 0};
    for (size_t i = 0; i < leaders.count; i++) {
        if (all_speak(group, leaders.at[i].name, NULL))
            common[candidates.count++] = leaders.at[i];
    }
    size_t votes[CONSUMER_PROTOCOLS_MAX] = {0}, best = 0;
    LIST_EACH(link, &group->consumers) {
        const KAFKA_ARRAY(protocol) own = consumer_of(link)->protocols;
        const struct kafka_protocol *choice = NULL;
        for (size_t i = 0; i < own.count && !choice; i++)
            choice = find(candidates, own.at[i].name);
        if (choice)
            votes[choice - common]++;
    }
    for (size_t i = 1; i < candidates.count; i++)
        best = votes[i] > votes[best] ? i : best;
    return common[best].name;
}

bool consumer_has_protocols(const struct consumer *consumer, KAFKA_ARRAY(protocol) offered)
{
    const KAFKA_ARRAY(protocol) own = consumer->protocols;
    bool same = own.count == offered.count;
    for (size_t i = 0; same && i < own.count; i++)
        same = bytes_equal(own.at[i].name, offered.at[i].name) &&
               bytes_equal(own.at[i].metadata, offered.at[i].metadata);
    return same;
}

/* ---- Under the protocol type "consumer", metadata begins with a version and an array of topics */

static struct reader open_topics(struct bytes metadata, int32_t *count)
{
    struct reader in = reader_of(metadata);
    take_be16(&in);
    *count = take_be32(&in);
    return in;
}

static struct bytes take_topic(struct reader *in)
{
    return take_bytes(in, (uint16_t)take_be16(in));
}

/* Clients list them in any order. */
static uint64_t digest_topics(struct bytes metadata, uint64_t seed)
{
    int32_t count;
    uint64_t digest = 0;
    for (struct reader in = open_topics(metadata, &count); count > 0 && !in.failed; count--)
        digest += hash_bytes(take_topic(&in), seed);
    return digest;
}

bool consumer_has_topics(const struct consumer *consumer, KAFKA_ARRAY(protocol) offered)
{
    const struct consumer_group *group = consumer->group;
    const struct kafka_protocol *protocol = find(offered, buffer_bytes(&group->protocol));
    const uint64_t seed = group->coordinator->server->topics->options.hash_seed;
    return protocol && (!bytes_are(group->protocol_type, CONSUMER_PROTOCOL_TYPE) ||
                        digest_topics(protocol->metadata, seed) ==
                            digest_topics(consumer_metadata(consumer), seed));
}

void group_each_topic(const struct consumer_group *group,
                      void (*visit)(void *context, struct bytes topic), void *context)
{
    LIST_EACH(link, &group->consumers) {
        int32_t count;
        for (struct reader in = open_topics(consumer_of(link)->protocols.at[0].metadata, &count);
             count > 0 && !in.failed; count--)
            visit(context, take_topic(&in));
    }
}

#include "runtime/node/kafka/spread.h"

#include <stdlib.h>

#include "runtime/node/kafka/roster.h"

enum { FETCH_WITH_REPLICAS = 11, FETCH_OF_JAVA_3_5 = 15 }; /* Versions. */

enum {
    BACKLOG_BYTES_MIN = 4 << 20, /* Of a partition. Coming back costs librdkafka half a second. */
    PLACES_MAX = 4096,           /* Of a connection. Further partitions stay with the leader. */
};

/* A partition that comes back stays this long, so a follower that the client cannot use costs it
 * little. librdkafka also complains if it is moved twice within a minute. */
#define STAY (90 * SECOND)

/* A follower catches up with the leader this often while it serves a client. */
#define CONFIRMATION_LIFETIME SECOND

/* Where a partition of a connection goes whenever it has a backlog. Hashed by its number. */
struct place {
    struct table_entry entry;
    size_t turn; /* Among the sources. */
    uint64_t stays_until;
    bool away;
};

struct spread {
    struct arena arena;
    struct table places;
};

/* Some other clients pause for seconds at each move, or stay with a follower that refuses them. */
int16_t spread_first_version(struct bytes software)
{
    if (bytes_are(software, "librdkafka") || bytes_start_with(software, BYTES("confluent-kafka-")))
        return FETCH_WITH_REPLICAS;
    return bytes_are(software, "apache-kafka-java") ? FETCH_OF_JAVA_3_5 : 0;
}

size_t spread_bytes(const struct client *client)
{
    return client->spread ? client->spread->arena.bytes : 0;
}

void spread_free(struct client *client)
{
    if (!client->spread)
        return;
    table_free(&client->spread->places);
    arena_free(&client->spread->arena);
    free(client->spread);
}

static bool may_spread(const struct call *call)
{
    return call->client->movable_from && call->header.version >= call->client->movable_from;
}

static bool has_backlog(const struct call *call, const struct partition *partition, uint64_t offset,
                        size_t bytes)
{
    const struct kafka_fetch_request *request = call->request;
    const uint64_t end = request->isolation_level == KAFKA_READ_COMMITTED
                             ? partition_stable(partition)
                             : partition->end;
    return offset >= partition->start && partition_skip_gap(partition, offset) < end &&
           partition_bytes_from(partition, offset, bytes) >= bytes;
}

/* ---- The leader ---- */

struct sources {
    uint32_t at[REPLICA_NODES_MAX];
    size_t count;
};

/* The leader comes first, and the follower that delivers to actors last. */
static struct sources list_sources(const struct kafka_server *server)
{
    const struct replica *replica = service_replica(server->broker->service);
    struct replica_status status;
    replica_status(replica, &status);
    struct sources sources = {{server->node}, 1};
    uint32_t last = 0;
    for (size_t i = 0; i < status.node_count; i++) {
        const struct replica_node *node = &status.nodes[i].node;
        if (node->id == server->node || !node->voter ||
            !roster_is_in_sync(&status, &status.nodes[i]) ||
            !topics_find_address(server->topics, node->id))
            continue;
        if (node->id == replica_view(replica)->quickest)
            last = node->id;
        else
            sources.at[sources.count++] = node->id;
    }
    if (last)
        sources.at[sources.count++] = last;
    return sources;
}

static struct place *find_place(const struct client *client, const struct partition *partition)
{
    struct table_entry *entry =
        client->spread ? table_find(&client->spread->places, hash_number(partition->object.number))
                       : NULL;
    return entry ? CONTAINER_OF(entry, struct place, entry) : NULL;
}

static struct place *add_place(struct client *client, const struct partition *partition)
{
    if (!client->spread)
        client->spread = NEW(struct spread);
    struct spread *spread = client->spread;
    if (spread->places.count >= PLACES_MAX)
        return NULL;
    struct place *place = arena_alloc(&spread->arena, 1, sizeof *place);
    place->turn = spread->places.count;
    table_insert(&spread->places, &place->entry, hash_number(partition->object.number));
    return place;
}

/* Returns the follower that the part should move to, or -1. `sources` is filled in when needed. */
static int32_t choose(struct call *call, struct topics_read *read, const struct read_part *part,
                      struct sources *sources)
{
    const struct kafka_server *server = call->server;
    const struct partition *partition =
        topics_find_partition(server->topics, part->topic, part->partition);
    struct place *place = find_place(call->client, partition);
    if (place && place->away) {
        place->away = false;
        place->stays_until = loop_now(server->loop) + STAY;
        read->deadline = 0; /* The client has paused already. */
    }
    if ((place && loop_now(server->loop) < place->stays_until) ||
        !has_backlog(call, partition, part->offset, BACKLOG_BYTES_MIN))
        return -1;
    if (!place)
        place = add_place(call->client, partition);
    if (!place || read->part_count == 1)
        return -1;
    if (!sources->count)
        *sources = list_sources(server);
    CHECK(sources->count > 0);
    const uint32_t node = sources->at[place->turn % sources->count];
    place->away = node != server->node;
    return place->away ? (int32_t)node : -1;
}

void spread_fetch(struct call *call, struct topics_read *read)
{
    const struct kafka_fetch_response *response = call->response;
    struct sources sources = {0};
    struct read_part *part = read->parts;
    for (size_t t = 0; may_spread(call) && t < response->topics.count; t++) {
        const struct kafka_fetched_topic *topic = &response->topics.at[t];
        for (size_t p = 0; p < topic->partitions.count; p++, part++) {
            const int32_t node = part->status ? -1 : choose(call, read, part, &sources);
            topic->partitions.at[p].preferred_replica = node;
            if (node >= 0)
                part->status = KAFKA_PART_LEFT_OUT;
        }
    }
}

/* ---- A follower ---- */

/* Otherwise it might serve a topic that was deleted, to the consumer of a new one of that name. */
bool spread_await_leader(struct call *call)
{
    struct client *client = call->client;
    const uint64_t now = loop_now(call->server->loop);
    const struct replica_view *view = replica_view(service_replica(call->server->broker->service));
    if (call->roster == ROSTER_CURRENT)
        client->confirmed_until = now + CONFIRMATION_LIFETIME;
    call->follows = may_spread(call) && view->current && now < client->confirmed_until;
    return may_spread(call) && view->current && !call->follows && roster_await(call);
}

const struct partition *spread_find_records(const struct call *call, struct bytes topic,
                                            int32_t index, uint64_t offset)
{
    const struct partition *partition =
        call->follows && call_may(call, RIGHT_TOPIC, topic)
            ? topics_find_partition(call->server->topics, topic, (uint32_t)index)
            : NULL;
    return partition && has_backlog(call, partition, offset, 1) ? partition : NULL;
}

/* Older releases of librdkafka leave a follower only for another preferred replica. One that knows
 * of no leader may be cut off, and names any other voter. */
int32_t spread_way_back(const struct call *call)
{
    if (!may_spread(call) || call->header.version != FETCH_WITH_REPLICAS || !call->deposed)
        return -1;
    const struct replica *replica = service_replica(call->server->broker->service);
    uint32_t node = replica_view(replica)->leader;
    struct replica_node nodes[REPLICA_NODES_MAX];
    const size_t count = replica_nodes(replica, nodes);
    const size_t first = loop_random(call->server->loop);
    for (size_t i = 0; !node && i < count; i++) {
        const struct replica_node *other = &nodes[(first % count + i) % count];
        if (other->voter && other->id != call->server->node)
            node = other->id;
    }
    return node && node != call->server->node ? (int32_t)node : -1;
}

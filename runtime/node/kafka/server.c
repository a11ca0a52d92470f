#include <errno.h>
#include <stdlib.h>

#include "runtime/node/kafka/coordinator.h"
#include "runtime/node/kafka/intake.h"
#include "runtime/node/kafka/roster.h"

enum {
    WORK_BYTES_PER_TURN = 4 << 20, /* Of batches checked, counted as they expand. */
};

#define ANNOUNCE_INTERVAL (50 * MILLISECOND)

/* ---- Throttling producers ---- */

bool kafka_may_work(struct kafka_server *server)
{
    if (server->work_turn != loop_now(server->loop)) {
        server->work_turn = loop_now(server->loop);
        server->work_bytes = 0;
    }
    return server->work_bytes < WORK_BYTES_PER_TURN &&
           !(server->broker->leading && service_congested(server->broker->service));
}

static void schedule_throttled(struct kafka_server *server)
{
    const bool congested = server->broker->leading && service_congested(server->broker->service);
    if (!list_empty(&server->throttled) && !congested)
        timer_start(server->loop, &server->throttle_timer, loop_now(server->loop) + 1);
}

void kafka_throttle(struct client *client)
{
    if (!list_linked(&client->throttled))
        list_append(&client->server->throttled, &client->throttled);
    schedule_throttled(client->server);
}

static void run_throttled(struct timer *timer)
{
    struct kafka_server *server = CONTAINER_OF(timer, struct kafka_server, throttle_timer);
    while (!list_empty(&server->throttled) && kafka_may_work(server))
        client_run(CONTAINER_OF(list_pop(&server->throttled), struct client, throttled));
    schedule_throttled(server);
}

/* ---- Reaching the leader from another node ---- */

static struct stream *dial_as_node(void *context, const char *address)
{
    const struct kafka_server *server = context;
    return guard_connect(server->guard, server->loop, address);
}

struct admin *kafka_request_of_leader(struct kafka_server *server,
                                      const struct admin_request *request, kafka_answered *done,
                                      void *context)
{
    const struct replica *replica = service_replica(server->broker->service);
    struct replica_node nodes[REPLICA_NODES_MAX];
    size_t i = replica_nodes(replica, nodes);
    while (i > 0 && nodes[i - 1].id != replica_view(replica)->leader)
        i--;
    if (i == 0)
        return NULL;

    const struct admin_options options = {
        .cluster = nodes[i - 1].address, .dial = dial_as_node, .dial_context = server};
    struct admin *admin;
    const int status =
        admin_start(server->loop, &options, request, done, context, &admin, &(struct error){0});
    return status < 0 ? NULL : admin;
}

struct admin *kafka_ask_leader(struct kafka_server *server, const struct topics_record *record,
                               kafka_answered *done, void *context)
{
    struct buffer encoded = {0};
    topics_put_head(&encoded, record);
    put_bytes(&encoded, record->body);
    const struct admin_request request = {.verb = ADMIN_COMMAND, .body = buffer_bytes(&encoded)};
    struct admin *admin = kafka_request_of_leader(server, &request, done, context);
    buffer_free(&encoded);
    return admin;
}

/* ---- This node's address, which the others pass on to clients ---- */

static bool is_announced(const struct kafka_server *server)
{
    const char *known = topics_find_address(server->topics, server->node);
    return known && strcmp(known, server->advertised) == 0;
}

static void on_announced(void *context, const struct error *outcome, struct bytes answer)
{
    ((struct kafka_server *)context)->announcement = NULL;
}

static void announce(struct timer *timer)
{
    struct kafka_server *server = CONTAINER_OF(timer, struct kafka_server, announce_timer);
    if (is_announced(server))
        return;
    const struct topics_record record = {
        .type = TOPICS_ANNOUNCE, .number = server->node, .key = bytes_of_text(server->advertised)};
    if (!server->announcement && broker_propose(server->broker, &record, NULL) < 0)
        server->announcement = kafka_ask_leader(server, &record, on_announced, server);
    timer_start(server->loop, timer, loop_now(server->loop) + ANNOUNCE_INTERVAL);
}

/* ---- The node's events ---- */

static struct kafka_server *server_of(struct broker_watcher *watcher)
{
    return CONTAINER_OF(watcher, struct kafka_server, watcher);
}

static void on_applied(struct broker_watcher *watcher)
{
    struct kafka_server *server = server_of(watcher);
    if (!intake_disks_are_full(server))
        server->rationed_bytes = 0;
    if (!timer_running(&server->announce_timer) && !is_announced(server))
        timer_start(server->loop, &server->announce_timer, 0);
}

static void on_writable(struct broker_watcher *watcher)
{
    schedule_throttled(server_of(watcher));
}

static void on_leading(struct broker_watcher *watcher, bool leading)
{
    struct kafka_server *server = server_of(watcher);
    coordinator_dissolve(server->coordinator);
    if (leading)
        coordinator_restore(server->coordinator);
    schedule_throttled(server);
}

/* ---- Opening and closing ---- */

static int choose_address(struct kafka_server *server, const struct kafka_options *options,
                          struct error *error)
{
    struct address address;
    const int status =
        address_parse(options->advertise ? options->advertise : options->listen, &address, error);
    if (status < 0)
        return status;
    if (strcmp(address.host, "0.0.0.0") == 0 || strcmp(address.host, "::") == 0)
        return fail(error, -EINVAL,
                    "clients cannot connect to %s; give --kafka-advertise an address that they can",
                    address.host);
    if (address.port == 0)
        address.port = listener_port(server->listener);
    address_format(&address, server->advertised);
    return 0;
}

static struct topic_settings defaults_of(const struct topic_settings *retention)
{
    struct topic_settings defaults = {0};
    for (enum topic_setting setting = 0; setting <= TOPIC_RETENTION_BYTES; setting++) {
        if (retention->given >> setting & 1)
            topic_settings_set(&defaults, TOPIC_DEFAULT_RETENTION_MS + setting,
                               retention->values[setting], NULL);
    }
    return defaults;
}

int kafka_server_open(struct broker *broker, const struct kafka_options *options,
                      struct kafka_server **opened, struct error *error)
{
    struct replica_status replica;
    replica_status(service_replica(broker->service), &replica);
    struct kafka_server *server = NEW(struct kafka_server);
    *server = (struct kafka_server){
        .watcher = {.leading = on_leading, .applied = on_applied, .writable = on_writable},
        .broker = broker,
        .loop = broker->loop,
        .topics = broker->topics,
        .guard = service_guard(broker->service),
        .node = replica.id,
        .directory = bytes_of_text(options->directory ? options->directory : ""),
        .rebalance_delay = options->rebalance_delay,
        .producers_issued = (uint32_t)loop_random(broker->loop),
        .strict_topics = options->strict_topics,
        .default_partitions = (uint32_t)max_u64(options->partitions, 1),
        .default_settings = defaults_of(&options->retention),
        .throttle_timer.fire = run_throttled,
        .announce_timer.fire = announce,
    };
    list_init(&server->clients);
    list_init(&server->throttled);
    server->roster = roster_open(server);
    server->coordinator = coordinator_open(server);

    int status =
        server->node <= INT32_MAX
            ? listener_open(server->loop, options->listen, client_accept, server, &server->listener,
                            error)
            : fail(error, -EINVAL, "Kafka's clients need node ids of at most %d", INT32_MAX);
    if (status == 0)
        status = choose_address(server, options, error);
    if (status < 0) {
        kafka_server_close(server);
        return status;
    }
    broker->watcher = &server->watcher;
    on_leading(&server->watcher, broker->leading);
    on_applied(&server->watcher);
    *opened = server;
    return 0;
}

void kafka_server_close(struct kafka_server *server)
{
    server->broker->watcher = NULL;
    listener_close(server->listener);
    coordinator_dissolve(server->coordinator);
    LIST_EACH(link, &server->clients)
        client_free(CONTAINER_OF(link, struct client, link));
    if (server->announcement)
        admin_cancel(server->announcement);
    roster_close(server->roster);
    coordinator_close(server->coordinator);
    timer_stop(server->loop, &server->throttle_timer);
    timer_stop(server->loop, &server->announce_timer);
    buffer_free(&server->stamped);
    free(server);
}

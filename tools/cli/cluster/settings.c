#include "tools/cli/cluster/settings.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/memory_limit.h"
#include "engine/base/quantity.h"
#include "tools/cli/remote.h"
#include "tools/cli/retention.h"

/* Fills in the peers, and the address to listen on. */
static int place_node(struct settings *settings, const char *peers, struct error *error)
{
    struct service_options *service = &settings->node.service;
    struct replica_options *replica = &service->replica;
    char *alone = must_format("%" PRIu32 "=%s", replica->id,
                              service->listen ? service->listen : CLUSTER_DEFAULT);
    const int result = peer_list_parse(&settings->peers, peers ? peers : alone, error);
    free(alone);
    if (result < 0)
        return fail(error, result, "--%s: %s", peers ? "peers" : "listen", error->message);

    replica->peers = settings->peers.peers;
    replica->peer_count = settings->peers.count;
    for (size_t i = 0; i < replica->peer_count; i++) {
        if (replica->peers[i].id == replica->id) {
            service->listen = service->listen ? service->listen : replica->peers[i].address;
            return 0;
        }
    }
    return fail(error, -EINVAL, "--peers has no entry for this node, whose --id is %" PRIu32,
                replica->id);
}

static void refuse_exposure(const struct command *command, const struct settings *settings)
{
    const char *const listeners[] = {settings->node.service.listen, settings->http,
                                     settings->ingress, settings->kafka.listen};
    for (size_t i = 0; i < COUNT_OF(listeners); i++) {
        struct error error;
        if (listeners[i] && guard_require_loopback(listeners[i], &error) < 0)
            exit(command_misused(
                command, "%s%s", error.message,
                error.code == -EPERM
                    ? "; give --tls with a directory from `keel certs`, or else --insecure"
                    : ""));
    }
}

static void settle_budget(const struct command *command, struct replica_options *replica)
{
    const uint64_t limit = memory_limit();
    if (replica->memory_budget > limit)
        exit(command_misused(command,
                             "--memory is %s, and this process may use only %s in all; %s is safe",
                             size_text(replica->memory_budget).text, size_text(limit).text,
                             size_text(node_default_budget(limit)).text));
    if (!replica->memory_budget)
        replica->memory_budget = node_default_budget(limit);
}

void settings_parse(const struct command *command, char **arguments, struct settings *settings)
{
    *settings = (struct settings){0};
    struct service_options *service = &settings->node.service;
    struct replica_options *replica = &service->replica;
    replica->directory = "keel-data";
    service->member_timeout = SERVICE_MEMBER_TIMEOUT_DEFAULT;
    service->grace = SERVICE_GRACE_DEFAULT;
    settings->kafka.rebalance_delay = KAFKA_REBALANCE_DELAY_DEFAULT;
    settings->node.history = (struct history_options){HISTORY_AGE_DEFAULT, HISTORY_BYTES_DEFAULT};
    settings->loop.busy_poll = SERVICE_BUSY_POLL_DEFAULT;

    const char *config = NULL, *peers = NULL, *retention = NULL, *retention_size = NULL;
    bool check = false, insecure = false;
    uint64_t id = 1, payload_max = SERVICE_PAYLOAD_DEFAULT, segment_bytes = 0, checkpoint_bytes = 0;
    unsigned durability = DURABILITY_SYNC, level = REPORT_INFO, format = 0;
    enum { COMMAND_LINE_ONLY = 2 }; /* The first flags, which a file cannot set. */
    struct flag flags[] = {
        {"config", "FILE", "Lines of `flag = value`, for the flags below", "KEEL_CONFIG",
         .text = &config},
        {"check", NULL, "Print the settings that are given, and do not start", .on = &check},
        {"id", "N", "This node's number", "KEEL_ID", .number = &id, .least = 1, .most = UINT32_MAX},
        {"data", "DIR", "Its data directory", "KEEL_DATA", .text = &replica->directory},
        {"peers", "ID=HOST:PORT,...", "The cluster's nodes, this one included", "KEEL_PEERS",
         .text = &peers},
        {"listen", "HOST:PORT", "Where to listen, if not on its entry in --peers", "KEEL_LISTEN",
         .text = &service->listen},
        {"http", "HOST:PORT", "Serve health, metrics and the console here", "KEEL_HTTP",
         .text = &settings->http},
        {"ingress", "HOST:PORT", "Take calls to actors over HTTP here", "KEEL_INGRESS",
         .text = &settings->ingress},
        {"kafka", "HOST:PORT", "Serve topics to Kafka's clients here", "KEEL_KAFKA",
         .text = &settings->kafka.listen},
        {"kafka-advertise", "HOST:PORT", "Where they reach that, if at another address",
         "KEEL_KAFKA_ADVERTISE", .text = &settings->kafka.advertise},
        {"kafka-strict-topics", NULL, "Do not create the topics that they ask about",
         "KEEL_KAFKA_STRICT_TOPICS", .on = &settings->kafka.strict_topics},
        {"kafka-partitions", "N", "For the topics that they create, unless they say; 1",
         "KEEL_KAFKA_PARTITIONS", .number = &settings->kafka.partitions, .least = 1,
         .most = TOPIC_PARTITIONS_MAX},
        {"kafka-retention", "DURATION|forever", "Likewise, how long events are kept; a week",
         "KEEL_KAFKA_RETENTION", .text = &retention},
        {"kafka-retention-size", "SIZE|unlimited", "Likewise, how much of each partition is kept",
         "KEEL_KAFKA_RETENTION_SIZE", .text = &retention_size},
        {"kafka-rebalance-delay", "DURATION", "Time that a new group waits for more members",
         "KEEL_KAFKA_REBALANCE_DELAY", .duration = &settings->kafka.rebalance_delay,
         .most = 600 * SECOND},
        {"tls", "DIR", "This node's directory from `keel certs`; secures every port", "KEEL_TLS",
         .text = &service->tls},
        {"insecure", NULL, "Listen beyond loopback even without --tls", "KEEL_INSECURE",
         .on = &insecure},
        {"join", NULL, "Never found a cluster: wait for `keel cluster add`", "KEEL_JOIN",
         .on = &replica->join},
        {"durability", "sync|replicated", "What an acknowledgement means; fixed at founding",
         "KEEL_DURABILITY", .choice = &durability},
        {"member-timeout", "DURATION", "Silence that evicts a member", "KEEL_MEMBER_TIMEOUT",
         .duration = &service->member_timeout, .least = 100 * MILLISECOND, .most = 3600 * SECOND},
        {"member-grace", "DURATION", "Time for a member to resume a closed connection",
         "KEEL_MEMBER_GRACE", .duration = &service->grace, .least = MILLISECOND,
         .most = 3600 * SECOND},
        {"election-timeout", "DURATION", "Silence that deposes a leader", "KEEL_ELECTION_TIMEOUT",
         .duration = &replica->election_timeout, .least = 50 * MILLISECOND, .most = 60 * SECOND},
        {"busy-poll", "DURATION", "Time that a busy node polls before it sleeps; 0 saves CPU",
         "KEEL_BUSY_POLL", .duration = &settings->loop.busy_poll, .most = SERVICE_BUSY_POLL_MAX},
        {"memory", "SIZE",
         "The budget for state and unfinished work; by default nearly half of all", "KEEL_MEMORY",
         .bytes = &replica->memory_budget, .least = NODE_MEMORY_BUDGET_MIN},
        {"payload-max", "SIZE", "The limit on an argument or result", "KEEL_PAYLOAD_MAX",
         .bytes = &payload_max, .least = KIB, .most = SERVICE_PAYLOAD_MAX},
        {"history", "DURATION", "How far back `keel history` reaches; 0 keeps none", "KEEL_HISTORY",
         .duration = &settings->node.history.age, .most = 3650 * HISTORY_AGE_DEFAULT},
        {"history-size", "SIZE", "The most that it takes, up to a tenth of the free space",
         "KEEL_HISTORY_SIZE", .bytes = &settings->node.history.bytes},
        {"segment-size", "SIZE", "Of each segment file", "KEEL_SEGMENT_SIZE",
         .bytes = &segment_bytes, .least = 64 * KIB, .most = GIB},
        {"checkpoint-every", "SIZE", "How much log comes between checkpoints",
         "KEEL_CHECKPOINT_EVERY", .bytes = &checkpoint_bytes, .least = 4 * KIB},
        {"log-level", "debug|info|warning|error", "The least that is reported", "KEEL_LOG_LEVEL",
         .choice = &level},
        {"log-format", "text|json", "Of each line on standard error", "KEEL_LOG_FORMAT",
         .choice = &format},
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){0});
    struct error error;
    if (config && config_read(&settings->config, config, flags + COMMAND_LINE_ONLY, &error) < 0)
        exit(command_misused(command, "%s", error.message));

    replica->id = (uint32_t)id;
    replica->durability = durability;
    replica->segment_bytes = segment_bytes;
    replica->checkpoint_bytes = checkpoint_bytes;
    service->payload_max = payload_max;
    settings->kafka.directory = replica->directory;
    settings->report = (struct report_settings){.level = level, .json = format == 1};

    if (place_node(settings, peers, &error) < 0)
        exit(command_misused(command, "%s", error.message));
    if (settings->kafka.advertise && !settings->kafka.listen)
        exit(command_misused(command, "--kafka-advertise needs --kafka"));
    if (parse_retention(command, "--kafka-retention", retention, retention_size,
                        &settings->kafka.retention) != EXIT_SUCCESS)
        exit(EXIT_USAGE);
    if (check) {
        flags_print_given(flags + COMMAND_LINE_ONLY);
        exit(EXIT_SUCCESS);
    }
    settle_budget(command, replica);
    if (!service->tls && !insecure)
        refuse_exposure(command, settings);
}

void settings_free(struct settings *settings)
{
    config_free(&settings->config);
}

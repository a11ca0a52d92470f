/* keel dev: a cluster of `keel serve` children on this machine. */
#include <errno.h>
#include <ftw.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "engine/base/standard_error.h"
#include "tools/cli/cluster/dev_front.h"
#include "tools/cli/remote.h"

enum { USUAL_PORT = 7400 };

struct dev {
    const struct command *command;
    uint64_t node_count, first_port, first_kafka_port;
    const char *data, *durability;
    char **serve_flags;
    struct dev_front console, ingress;

    struct buffer peers, cluster;      /* As `keel serve` and as clients take them. */
    pid_t children[REPLICA_NODES_MAX]; /* 0 once reaped. */
    sigset_t signals;
};

static _Noreturn void become_node(struct dev *dev, uint64_t id, pid_t parent)
{
    /* In a group of its own, so that Ctrl-C reaches it once, through us. */
    setpgid(0, 0);
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (getppid() != parent)
        _exit(EXIT_FAILURE);
    sigprocmask(SIG_UNBLOCK, &dev->signals, NULL);
    dev_front_export(&dev->console, id - 1);
    dev_front_export(&dev->ingress, id - 1);

    if (dev->first_kafka_port)
        setenv("KEEL_KAFKA", must_format("127.0.0.1:%" PRIu64, dev->first_kafka_port + id - 1), 1);
    setenv("KEEL_KAFKA_REBALANCE_DELAY", "0s", 0); /* As in the settings that Kafka ships. */

    const char *const fixed[] = {
        "keel",         "serve",
        "--id",         must_format("%" PRIu64, id),
        "--data",       must_format("%s/node-%" PRIu64, dev->data, id),
        "--peers",      buffer_text(&dev->peers),
        "--durability", dev->durability,
        "--log-level",  "warning",
    };
    size_t extra = 0;
    while (dev->serve_flags[extra])
        extra++;
    char **words = must_calloc(COUNT_OF(fixed) + extra + 1, sizeof *words);
    memcpy(words, fixed, sizeof fixed);
    memcpy(words + COUNT_OF(fixed), dev->serve_flags, extra * sizeof *words);

    /* By its real name, so that the children are called "keel" too. */
    const char *program = realpath("/proc/self/exe", NULL);
    if (program)
        execv(program, words);
    _exit(command_failed(dev->command, "cannot start a node: %s", strerror(errno)));
}

static int start_nodes(struct dev *dev)
{
    for (uint64_t i = 0; i < dev->node_count; i++) {
        const char *comma = i ? "," : "";
        const uint64_t port = dev->first_port + i;
        buffer_printf(&dev->peers, "%s%" PRIu64 "=127.0.0.1:%" PRIu64, comma, i + 1, port);
        buffer_printf(&dev->cluster, "%s127.0.0.1:%" PRIu64, comma, port);
    }
    const pid_t parent = getpid();
    for (uint64_t i = 0; i < dev->node_count; i++) {
        const pid_t child = fork();
        if (child < 0)
            return command_failed(dev->command, "cannot start a node: %s", strerror(errno));
        if (child == 0)
            become_node(dev, i + 1, parent);
        dev->children[i] = child;
    }
    return EXIT_SUCCESS;
}

/* Returns how many nodes are still running. */
static size_t reap_nodes(struct dev *dev)
{
    size_t running = 0;
    for (size_t i = 0; i < dev->node_count; i++) {
        if (dev->children[i] && waitpid(dev->children[i], NULL, WNOHANG) > 0) {
            char *line = must_format("Node %zu has stopped.\n", i + 1);
            standard_error_put(line, strlen(line));
            free(line);
            dev->children[i] = 0;
        }
        running += dev->children[i] != 0;
    }
    return running;
}

static void stop_nodes(struct dev *dev)
{
    for (size_t i = 0; i < dev->node_count; i++)
        if (dev->children[i]) {
            kill(dev->children[i], SIGTERM);
            kill(dev->children[i], SIGCONT);
        }
    for (size_t i = 0; i < dev->node_count; i++)
        if (dev->children[i])
            waitpid(dev->children[i], NULL, 0);
}

static void refuse_stream(void *context, struct stream *stream)
{
    stream_close(stream);
}

/* Asked first, or another cluster on the same ports would pass for ours. */
static int check_ports(const struct dev *dev, struct loop *loop)
{
    for (uint64_t i = 0; i < dev->node_count; i++) {
        char address[ADDRESS_TEXT_MAX];
        snprintf(address, sizeof address, "127.0.0.1:%" PRIu64, dev->first_port + i);
        struct listener *listener;
        struct error error;
        if (listener_open(loop, address, refuse_stream, NULL, &listener, &error) < 0)
            return command_failed(dev->command, "%s; --port moves the cluster", error.message);
        listener_close(listener);
    }
    return EXIT_SUCCESS;
}

static int reserve_fronts(struct dev *dev)
{
    struct dev_front *const fronts[] = {&dev->console, &dev->ingress};
    for (size_t i = 0; i < COUNT_OF(fronts); i++) {
        struct error error;
        if (!dev_front_is_overridden(fronts[i], dev->serve_flags) &&
            dev_front_reserve(fronts[i], dev->node_count, dev->first_port == USUAL_PORT, &error) <
                0)
            return command_failed(dev->command, "%s", error.message);
    }
    return EXIT_SUCCESS;
}

static bool cluster_is_up(struct remote *remote)
{
    struct service_status status;
    if (admin_status(remote->loop, &remote->options, ADMIN_LEADER, 0, &status, NULL) < 0)
        return false;
    bool up = true;
    for (size_t i = 0; i < status.replica.node_count; i++)
        up &= status.replica.nodes[i].connected;
    service_status_free(&status);
    return up;
}

static void announce(struct dev *dev)
{
    for (uint64_t i = 0; i < dev->node_count; i++)
        printf("Node %" PRIu64 " listens on 127.0.0.1:%" PRIu64 ", as process %d.\n", i + 1,
               dev->first_port + i, dev->children[i]);
    dev_front_announce(&dev->console);
    dev_front_announce(&dev->ingress);
    if (dev->first_kafka_port)
        printf("Kafka's clients bootstrap at 127.0.0.1:%" PRIu64 ".\n", dev->first_kafka_port);
    printf("The data is in %s.\nThe cluster is ready; Ctrl-C stops it. Clients find it with\n"
           "  export KEEL_CLUSTER=%s\n",
           dev->data, buffer_text(&dev->cluster));
    fflush(stdout);
}

static int supervise(struct dev *dev, struct remote *remote)
{
    remote->options.cluster = buffer_text(&dev->cluster);
    remote->options.timeout = SECOND;
    const struct timespec pause = {.tv_nsec = 20 * MILLISECOND};
    for (bool up = false;;) {
        const int number = sigtimedwait(&dev->signals, NULL, up ? NULL : &pause);
        if (number > 0 && number != SIGCHLD)
            return EXIT_SUCCESS;
        if (reap_nodes(dev) < (up ? 1 : dev->node_count))
            return command_failed(dev->command, up ? "no node is left" : "a node did not start");
        if (!up && (up = cluster_is_up(remote)))
            announce(dev);
    }
}

static int run_cluster(struct dev *dev)
{
    sigemptyset(&dev->signals);
    const int handled[] = {SIGINT, SIGTERM, SIGHUP, SIGCHLD};
    for (size_t i = 0; i < COUNT_OF(handled); i++)
        sigaddset(&dev->signals, handled[i]);
    sigprocmask(SIG_BLOCK, &dev->signals, NULL);

    struct remote remote = remote_for(dev->command);
    remote_open(&remote);
    int exit_code = check_ports(dev, remote.loop);
    if (exit_code == EXIT_SUCCESS)
        exit_code = reserve_fronts(dev);
    if (exit_code == EXIT_SUCCESS)
        exit_code = start_nodes(dev);
    if (exit_code == EXIT_SUCCESS)
        exit_code = supervise(dev, &remote);
    remote_close(&remote);
    stop_nodes(dev);
    return exit_code;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    return remove(path);
}

static int run(const struct command *command, char **arguments)
{
    struct dev dev = {
        .command = command,
        .node_count = 3,
        .first_port = USUAL_PORT,
        .serve_flags = arguments,
        .console = {"console", "http", "KEEL_HTTP", "/", .usual_port = 7480},
        .ingress = {"ingress", "ingress", "KEEL_INGRESS", "/v1/", .usual_port = 7490},
    };
    unsigned durability = DURABILITY_SYNC;
    struct flag flags[] = {
        {"nodes", "N", "How many nodes", .number = &dev.node_count, .least = 1,
         .most = REPLICA_NODES_MAX},
        {"port", "PORT", "Of the first node; the others follow it", .number = &dev.first_port,
         .least = 1, .most = UINT16_MAX - REPLICA_NODES_MAX},
        {"http", "PORT", "Serve the console from this port on; 7480, or else free ones",
         .number = &dev.console.first_port, .least = 1, .most = UINT16_MAX - REPLICA_NODES_MAX},
        {"ingress", "PORT", "Take calls over HTTP from this port on; 7490, or else free ones",
         .number = &dev.ingress.first_port, .least = 1, .most = UINT16_MAX - REPLICA_NODES_MAX},
        {"kafka", "PORT", "Serve Kafka's clients from this port on, usually 9092",
         .number = &dev.first_kafka_port, .least = 1, .most = UINT16_MAX - REPLICA_NODES_MAX},
        {"data", "DIR", "Keep the data here. Without it, the data is removed at the end",
         .text = &dev.data},
        {"durability", "sync|replicated", "As in `keel serve`", .choice = &durability},
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.most = SIZE_MAX});
    if (arguments[0] && arguments[0][0] != '-')
        return command_misused(command, "unexpected argument '%s'", arguments[0]);
    dev.durability = durability_name(durability);

    char *scratch = NULL;
    const char *temporary = getenv("TMPDIR");
    if (!dev.data)
        dev.data = scratch = must_format("%s/keel-dev-XXXXXX", temporary ? temporary : "/tmp");
    CHECK(dev.data);
    if (scratch ? !mkdtemp(scratch) : mkdir(dev.data, S_IRWXU) < 0 && errno != EEXIST)
        exit(command_failed(command, "cannot make %s: %s", dev.data, strerror(errno)));

    const int exit_code = run_cluster(&dev);
    if (scratch)
        nftw(scratch, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
    free(scratch);
    buffer_free(&dev.peers);
    buffer_free(&dev.cluster);
    return exit_code;
}

const struct command dev_command = {
    .name = "dev",
    .operands = "[-- SERVE-FLAGS]",
    .summary = "Run a cluster on this machine, for development",
    .details = "Each node is a process of its own, so you can kill one and watch the rest go on.\n",
    .run = run,
};

/* keel serve: one node, until a signal or a failure stops it. */
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "runtime/node/console/console.h"
#include "runtime/node/ingress/ingress.h"
#include "tools/cli/cluster/allocator.h"
#include "tools/cli/cluster/settings.h"

struct server {
    struct loop *loop;
    struct node *node;
    struct allocator allocator;
    struct console *console;
    struct ingress *ingress;
    struct kafka_server *kafka;
    struct watch signal_watch;
    int signals;
    bool stopping;
    struct error outcome;
};

static void on_stopped(void *context, const struct error *error)
{
    struct server *server = context;
    server->outcome = *error;
    loop_stop(server->loop);
}

static void reload(struct server *server)
{
    struct service *service = node_service(server->node);
    struct error error;
    if (service_reload(service, &error) < 0)
        report(REPORT_ERROR, "kept the old credentials: %s", error.message);
    else if (service_guard(service))
        report(REPORT_INFO, "reloaded the certificates and the access file");
}

static void stop_node(void *context)
{
    node_stop(((struct server *)context)->node);
}

static void on_signal(struct watch *watch, unsigned poll_events)
{
    struct server *server = CONTAINER_OF(watch, struct server, signal_watch);
    struct signalfd_siginfo signal;
    if (read(server->signals, &signal, sizeof signal) != sizeof signal)
        return;
    if (signal.ssi_signo == SIGHUP) {
        reload(server);
        return;
    }
    if (server->stopping) {
        fail(&server->outcome, -EINTR, "stopped at once by a second signal");
        loop_stop(server->loop);
        return;
    }
    report(REPORT_INFO, "stopping");
    server->stopping = true;
    if (server->ingress)
        ingress_drain(server->ingress, stop_node, server);
    else
        stop_node(server);
}

/* Before any thread starts, so that all of them inherit the mask. */
static int open_signals(void)
{
    sigset_t handled;
    sigemptyset(&handled);
    sigaddset(&handled, SIGINT);
    sigaddset(&handled, SIGTERM);
    sigaddset(&handled, SIGHUP);
    sigprocmask(SIG_BLOCK, &handled, NULL);
    signal(SIGPIPE, SIG_IGN); /* A closed log pipe must not stop the node, */
    signal(SIGXFSZ, SIG_IGN); /* and a limit on file size is a full disk. */
    return signalfd(-1, &handled, SFD_CLOEXEC | SFD_NONBLOCK);
}

/* The usual soft limit of 1024 exists for select(), which nothing here uses. */
static void raise_descriptor_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

/* The node's other ports. */
static int open_fronts(struct server *server, const struct settings *settings)
{
    struct error *error = &server->outcome;
    if (settings->http &&
        console_open(server->loop, settings->http, server->node, &server->console, error) < 0)
        return fail(error, error->code, "--http: %s", error->message);
    if (settings->ingress &&
        ingress_open(server->loop, settings->ingress, server->node, &server->ingress, error) < 0)
        return fail(error, error->code, "--ingress: %s", error->message);
    if (settings->kafka.listen &&
        kafka_server_open(node_broker(server->node), &settings->kafka, &server->kafka, error) < 0)
        return fail(error, error->code, "--kafka: %s", error->message);
    return 0;
}

static void close_fronts(struct server *server)
{
    if (server->console)
        console_close(server->console);
    if (server->ingress)
        ingress_close(server->ingress);
    if (server->kafka)
        kafka_server_close(server->kafka);
}

static void on_applied(void *context)
{
    struct server *server = context;
    allocator_observe(&server->allocator, server->loop, node_memory(server->node).used);
}

static void serve(struct server *server, const struct settings *settings)
{
    static const struct service_handler handler = {.applied = on_applied, .stopped = on_stopped};
    if (node_open(server->loop, &settings->node, &handler, server, &server->node,
                  &server->outcome) < 0)
        return;
    if (open_fronts(server, settings) == 0) {
        const struct service_options *options = &settings->node.service;
        report(REPORT_INFO, "node %" PRIu32 " listens on %s, with its data in %s, using %s",
               options->replica.id, options->listen, options->replica.directory,
               loop_backend_name(server->loop));
        server->signal_watch.ready = on_signal;
        watch_start(server->loop, &server->signal_watch, server->signals, POLLIN);
        loop_run(server->loop);
        watch_stop(server->loop, &server->signal_watch);
    }
    close_fronts(server);
    timer_stop(server->loop, &server->allocator.trim);
    node_close(server->node);
}

static int run(const struct command *command, char **arguments)
{
    struct settings settings;
    settings_parse(command, arguments, &settings);
    report_configure(&settings.report);
    /* The ingress and Kafka's server are clients of the other nodes, and must be known there by
     * this node's certificate, not by a token that the operator's shell happens to name. */
    unsetenv("KEEL_TOKEN");
    unsetenv("KEEL_TLS");
    raise_descriptor_limit();
    allocator_configure();

    struct server server = {.signals = open_signals()};
    if (server.signals < 0) {
        fail(&server.outcome, -errno, "cannot watch for signals: %s", strerror(errno));
    } else if (loop_open(&settings.loop, &server.loop, &server.outcome) == 0) {
        serve(&server, &settings);
        loop_close(server.loop);
    }
    settings_free(&settings);

    const bool removed = server.outcome.code == -EIDRM;
    if (server.outcome.code)
        report(removed ? REPORT_WARNING : REPORT_ERROR, "%s", server.outcome.message);
    return server.outcome.code && !removed ? EXIT_FAILURE : EXIT_SUCCESS;
}

const struct command serve_command = {
    .name = "serve",
    .summary = "Run one node of a cluster",
    .details = "With no flags, it is a cluster of one. A cluster of three is founded once all of\n"
               "them have started, each with its own --id and the same --peers:\n"
               "  keel serve --id 1 --data DIR --peers 1=HOST:7400,2=HOST:7400,3=HOST:7400\n"
               "SIGTERM hands leadership over, syncs and stops. SIGHUP reloads --tls.\n",
    .run = run,
};

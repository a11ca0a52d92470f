/* The life cycle. The sidecar binds its port, joins, and starts the application. It exits once it
 * has left and the application has gone, which comes about in one of these ways:
 *
 *   the application exits   take the replies that it had sent; leave
 *   system/shutdown         drain; leave; the application runs on for as long as it likes
 *   SIGTERM or SIGINT       drain; pass SIGTERM on; go on serving until the application exits
 *   a callback is lost      kill the application, and only then leave, so that no retry overlaps
 *   fenced                  kill the application
 *
 * An application that somebody else runs may come and go, and the sidecar stays. */
#include "runtime/sidecar/sidecar.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "runtime/sidecar/api/api.h"
#include "runtime/sidecar/child.h"
#include "runtime/sidecar/format/listing.h"
#include "runtime/sidecar/host/host.h"
#include "runtime/sidecar/output.h"

/* For replies that the application sent just before it exited. */
#define SETTLE_TIME_MAX SECOND

/* How long a sidecar that wants to leave waits for a cluster that has no quorum. */
#define LEAVE_TIME_MAX (10 * SECOND)

enum membership { JOINING, JOINED, SETTLING, LEAVING, LEFT };
enum stopping { NOT_STOPPING, DRAINING, TERMINATING, KILLING };

struct sidecar {
    struct loop *loop;
    const struct sidecar_options *options;
    struct http_server *server;
    struct member *member;
    struct api *api;
    struct worker *worker;
    struct host *host;   /* Only while it is a member. */
    struct child *child; /* Null until joined, and without a command. */
    struct sessions sessions;
    struct actor_set clearing;
    struct kar_metrics metrics;
    struct rlimit descriptors; /* As we got it. */

    enum membership membership;
    enum stopping stopping;
    bool child_running;
    bool asked_to_leave;
    int exit_code;
    bool failed; /* The exit code is ours, and not the application's. */

    int signals;
    struct watch signal_watch;
    struct timer settle_timer, stop_timer;
};

static void exit_if_over(struct sidecar *sidecar)
{
    if (sidecar->membership == LEFT && !sidecar->child_running)
        loop_stop(sidecar->loop);
}

static void fail_with(struct sidecar *sidecar, int exit_code, const char *message)
{
    output_log("FATAL", message);
    if (!sidecar->failed)
        sidecar->exit_code = exit_code;
    sidecar->failed = true;
}

/* ---- Leaving ---- */

static void leave(struct sidecar *sidecar)
{
    if (sidecar->membership >= LEAVING)
        return;
    sidecar->membership = LEAVING;
    if (sidecar->host)
        host_stop(sidecar->host);
    timer_stop(sidecar->loop, &sidecar->settle_timer);
    http_server_stop_listening(sidecar->server);
    member_leave(sidecar->member);
    api_retry_waiting(sidecar->api);
}

/* Requests are still served meanwhile: a refusal would fail a method whose result then counts. */
static void settle_and_leave(struct sidecar *sidecar)
{
    if (sidecar->membership >= SETTLING)
        return;
    if (sidecar->host)
        host_stop(sidecar->host);
    if (!sidecar->host || host_in_flight(sidecar->host) == 0) {
        leave(sidecar);
        return;
    }
    sidecar->membership = SETTLING;
    timer_start(sidecar->loop, &sidecar->settle_timer, loop_now(sidecar->loop) + SETTLE_TIME_MAX);
}

static void on_settled(void *context)
{
    struct sidecar *sidecar = context;
    if (sidecar->membership == SETTLING)
        leave(sidecar);
}

static void on_settle_timer(struct timer *timer)
{
    leave(CONTAINER_OF(timer, struct sidecar, settle_timer));
}

static void on_shutdown(void *context)
{
    struct sidecar *sidecar = context;
    if (sidecar->stopping == KILLING || sidecar->asked_to_leave)
        return;
    sidecar->asked_to_leave = true;
    if (sidecar->membership != JOINED || !host_is_busy(sidecar->host)) {
        settle_and_leave(sidecar);
        return;
    }
    member_drain(sidecar->member);
    timer_start(sidecar->loop, &sidecar->settle_timer,
                loop_now(sidecar->loop) + sidecar->options->drain_timeout);
}

/* ---- Stopping the application ---- */

/* A signal is a failure, with a shell's code for it, unless it is how a stop was carried out. */
static int exit_code_of(const struct sidecar *sidecar, int status)
{
    if (WIFEXITED(status))
        return WEXITSTATUS(status);
    const int number = WTERMSIG(status);
    if (sidecar->stopping == KILLING ||
        (sidecar->stopping != NOT_STOPPING && (number == SIGTERM || number == SIGINT)))
        return EXIT_SUCCESS;
    report(REPORT_ERROR, "the application was ended by a signal: %s", strsignal(number));
    return 128 + number;
}

static void on_child_gone(void *context, int status)
{
    struct sidecar *sidecar = context;
    sidecar->child_running = false;
    if (!sidecar->failed)
        sidecar->exit_code = exit_code_of(sidecar, status);
    timer_stop(sidecar->loop, &sidecar->stop_timer);
    settle_and_leave(sidecar);
    exit_if_over(sidecar);
}

static void kill_application(struct sidecar *sidecar)
{
    sidecar->stopping = KILLING;
    if (sidecar->host)
        host_stop(sidecar->host);
    if (sidecar->child_running)
        child_kill(sidecar->child);
    else
        leave(sidecar);
}

static void stop_further(struct sidecar *sidecar)
{
    const uint64_t deadline = loop_now(sidecar->loop) + sidecar->options->drain_timeout;
    if (sidecar->stopping == NOT_STOPPING && sidecar->membership == JOINED) {
        sidecar->stopping = DRAINING;
        timer_start(sidecar->loop, &sidecar->stop_timer, deadline);
        member_drain(sidecar->member);
    } else if (sidecar->stopping < TERMINATING && sidecar->child_running) {
        sidecar->stopping = TERMINATING;
        timer_start(sidecar->loop, &sidecar->stop_timer, deadline);
        child_terminate(sidecar->child);
    } else if (!sidecar->child_running && sidecar->membership >= LEAVING) {
        loop_stop(sidecar->loop);
    } else {
        kill_application(sidecar);
    }
}

static void on_drained(void *context)
{
    struct sidecar *sidecar = context;
    if (sidecar->stopping == DRAINING && sidecar->membership == JOINED)
        stop_further(sidecar);
    else if (sidecar->asked_to_leave)
        settle_and_leave(sidecar);
}

static void on_stop_timer(struct timer *timer)
{
    struct sidecar *sidecar = CONTAINER_OF(timer, struct sidecar, stop_timer);
    report(REPORT_WARNING, "-drain_timeout has passed, and %s",
           sidecar->stopping == DRAINING ? "methods are still running"
                                         : "the application has not exited");
    stop_further(sidecar);
}

static void on_arrived(void *context)
{
    struct sidecar *sidecar = context;
    if (sidecar->child)
        child_note_processes(sidecar->child);
}

static void on_departed(void *context)
{
    api_abandon_promises(((struct sidecar *)context)->api);
}

static bool may_have_died(void *context)
{
    const struct sidecar *sidecar = context;
    return !sidecar->child || child_has_lost_process(sidecar->child);
}

static void on_lost(void *context, const char *why)
{
    struct sidecar *sidecar = context;
    if (!sidecar->child) {
        report(REPORT_ERROR,
               "%s. The method may still be running, so its actor waits until the application "
               "restarts",
               why);
        return;
    }
    char *message = must_format(
        "%s. The method may still be running, so this host stops and it is retried", why);
    fail_with(sidecar, EXIT_FAILURE, message);
    free(message);
    kill_application(sidecar);
}

static void on_signals(struct watch *watch, unsigned events)
{
    struct sidecar *sidecar = CONTAINER_OF(watch, struct sidecar, signal_watch);
    for (struct signalfd_siginfo info; read(sidecar->signals, &info, sizeof info) > 0;) {
        if (info.ssi_signo == SIGCHLD && sidecar->child)
            child_reap(sidecar->child);
        else if (info.ssi_signo != SIGCHLD)
            stop_further(sidecar);
    }
}

/* ---- The member ---- */

static void start_application(struct sidecar *sidecar)
{
    const struct sidecar_options *options = sidecar->options;
    const uint16_t port = http_server_port(sidecar->server);
    char *variables[] = {
        must_format("KAR_RUNTIME_PORT=%u", port),
        must_format("KAR_APP_PORT=%u", options->app_port),
        must_format("KAR_REQUEST_TIMEOUT=%" PRId64, options->retry_limit / (int64_t)MILLISECOND),
        NULL,
    };
    const struct child_options child = {
        .command = options->command,
        .variables = variables,
        .port = port,
        .descriptors = sidecar->descriptors,
        .gone = on_child_gone,
        .context = sidecar,
    };
    struct error error;
    sidecar->child_running = child_open(sidecar->loop, &child, &sidecar->child, &error) == 0;
    for (char **variable = variables; *variable; variable++)
        free(*variable);
    if (!sidecar->child_running) {
        fail_with(sidecar, EXIT_FAILURE, error.message);
        settle_and_leave(sidecar);
    }
}

static void on_joined(void *context, uint64_t member)
{
    struct sidecar *sidecar = context;
    const struct sidecar_options *options = sidecar->options;
    if (sidecar->membership != JOINING)
        return;
    sidecar->membership = JOINED;
    report(REPORT_INFO, "joined %.*s as node-%" PRIu64 ", serving port %u",
           BYTES_ARGS(options->member.greeting.application), member,
           http_server_port(sidecar->server));

    const struct host_options host = {
        .member = sidecar->member,
        .offers = options->member.greeting.offers,
        .port = options->app_port,
        .http2 = options->http2,
        .retry_limit = options->retry_limit,
        .sessions = &sidecar->sessions,
        .metrics = &sidecar->metrics,
        .worker = sidecar->worker,
        .clearing = &sidecar->clearing,
        .arrived = on_arrived,
        .departed = on_departed,
        .may_have_died = may_have_died,
        .lost = on_lost,
        .settled = on_settled,
        .context = sidecar,
    };
    sidecar->host = host_open(sidecar->loop, &host);
    http_server_limit_bodies(sidecar->server, member_payload_max(sidecar->member));
    if (options->command)
        start_application(sidecar);
    api_retry_waiting(sidecar->api);
}

static void on_invoke(void *context, struct invocation *invocation)
{
    struct sidecar *sidecar = context;
    if (sidecar->host)
        host_invoke(sidecar->host, invocation);
}

static void on_preempt(void *context, struct invocation *invocation)
{
    struct sidecar *sidecar = context;
    if (sidecar->host)
        host_preempt(sidecar->host, invocation);
}

static void on_dropped(void *context, struct instance *instance)
{
    struct sidecar *sidecar = context;
    if (sidecar->host)
        host_dropped(sidecar->host, instance);
}

static void close_host(struct sidecar *sidecar)
{
    if (sidecar->host)
        host_close(sidecar->host);
    sidecar->host = NULL;
}

static void on_admitting(void *context)
{
    api_retry_waiting(((struct sidecar *)context)->api);
}

static void on_ended(void *context, const struct error *error)
{
    struct sidecar *sidecar = context;
    const bool was_leaving = sidecar->membership >= LEAVING;
    sidecar->membership = LEFT;
    close_host(sidecar); /* A server that is closing waits for our connections. */
    if (error->code == -ETIMEDOUT && sidecar->stopping != NOT_STOPPING) {
        report(REPORT_WARNING, "%s", error->message);
    } else if (error->code && !was_leaving) {
        fail_with(sidecar, error->code == -ESTALE ? MEMBER_EXIT_FENCED : EXIT_FAILURE,
                  error->message);
        kill_application(sidecar);
    }
    api_retry_waiting(sidecar->api);
    if (sidecar->stopping == DRAINING && sidecar->child_running)
        stop_further(sidecar);
    exit_if_over(sidecar);
}

static void on_request(void *context, struct http_exchange *exchange,
                       const struct http_request *request)
{
    api_handle(((struct sidecar *)context)->api, exchange, request);
}

/* ---- Opening and closing ---- */

static void take_over_process(struct sidecar *sidecar)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGINT);
    sigaddset(&set, SIGTERM);
    sigaddset(&set, SIGCHLD);
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGCHLD, SIG_DFL);
    CHECK(sigprocmask(SIG_BLOCK, &set, NULL) == 0);
    sidecar->signals = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
    CHECK(sidecar->signals >= 0);
    watch_start(sidecar->loop, &sidecar->signal_watch, sidecar->signals, POLLIN);

    /* Over HTTP/1.1, each waiting method has a connection of its own. */
    CHECK(getrlimit(RLIMIT_NOFILE, &sidecar->descriptors) == 0);
    const rlim_t most = sidecar->descriptors.rlim_max;
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){most, most});
}

/* The offers are made later and one by one, so a mistake in them would otherwise go unseen. */
static int check_greeting(const struct flow_greeting *greeting, struct error *error)
{
    struct buffer encoded = {0};
    flow_put_greeting(&encoded, greeting);
    const int status =
        flow_take_greeting(buffer_bytes(&encoded), &(struct flow_greeting){0}, error);
    buffer_free(&encoded);
    return status;
}

static int listen_for_application(struct sidecar *sidecar, struct error *error)
{
    const struct http_server_options options = {
        .address = sidecar->options->address,
        .handle = on_request,
        .context = sidecar,
        .body_max = API_BODY_BYTES_DEFAULT,
        .body_max_name = "the nodes' --payload-max, or an eighth of their --memory",
        .memory_max = API_MEMORY_BYTES_MAX,
        .connections_max = API_CONNECTIONS_MAX,
        .streams_max = API_STREAMS_MAX,
        .idle_timeout = NEVER, /* The JavaScript SDK connects once, for life. */
    };
    return http_server_open(sidecar->loop, &options, &sidecar->server, error);
}

/* Over HTTP/1.1 a method takes a descriptor, and so do its own request and the call that this
 * nests. Its argument is copied several times on the way. */
static struct flow_window window_of(const struct sidecar *sidecar)
{
    enum { REQUESTS = 4096, DESCRIPTORS_PER_REQUEST = 4, BYTES = 32 << 20 };
    const uint64_t stated = sidecar->options->member.greeting.window.requests;
    const uint64_t possible = sidecar->options->http2
                                  ? REQUESTS
                                  : sidecar->descriptors.rlim_max / DESCRIPTORS_PER_REQUEST;
    return (struct flow_window){stated ? stated : min_u64(possible, REQUESTS), BYTES};
}

static int join(struct sidecar *sidecar, struct error *error)
{
    static const struct member_handler handler = {
        .joined = on_joined,
        .invoke = on_invoke,
        .preempt = on_preempt,
        .dropped = on_dropped,
        .admitting = on_admitting,
        .drained = on_drained,
        .ended = on_ended,
    };
    char details[32];
    (void)snprintf(details, sizeof details, KAR_PORT_DETAIL "%u",
                   http_server_port(sidecar->server));
    struct member_options options = sidecar->options->member;
    options.greeting.details = bytes_of_text(details);
    options.greeting.offers = (struct bytes){0};    /* The host makes them, as it finds each. */
    options.greeting.flags |= FLOW_UNTRACKED_CALLS; /* An SDK may leave the session out. */
    options.greeting.window = window_of(sidecar);
    options.leave_timeout = LEAVE_TIME_MAX;
    return member_open(sidecar->loop, &options, &handler, sidecar, &sidecar->member, error);
}

static void serve(struct sidecar *sidecar)
{
    sidecar->worker = worker_open(sidecar->loop);
    const struct api_options api = {
        .member = sidecar->member,
        .application = sidecar->options->member.greeting.application,
        .host_timeout = sidecar->options->host_timeout,
        .sessions = &sidecar->sessions,
        .metrics = &sidecar->metrics,
        .worker = sidecar->worker,
        .clearing = &sidecar->clearing,
        .shutdown = on_shutdown,
        .context = sidecar,
    };
    sidecar->api = api_open(sidecar->loop, &api);
    loop_run(sidecar->loop);

    close_host(sidecar);
    worker_close(sidecar->worker);
    member_close(sidecar->member);
    api_close(sidecar->api);
}

int sidecar_run(struct loop *loop, const struct sidecar_options *options)
{
    struct sidecar sidecar = {
        .loop = loop,
        .options = options,
        .signal_watch.ready = on_signals,
        .settle_timer.fire = on_settle_timer,
        .stop_timer.fire = on_stop_timer,
    };
    struct error error;
    take_over_process(&sidecar);
    int status = check_greeting(&options->member.greeting, &error);
    if (status == 0)
        status = listen_for_application(&sidecar, &error);
    if (status < 0 && options->member.store)
        options->member.store->ops->close(options->member.store, &error);
    if (status < 0 || join(&sidecar, &error) < 0)
        fail_with(&sidecar, EXIT_FAILURE, error.message);
    else
        serve(&sidecar);

    timer_stop(loop, &sidecar.settle_timer);
    timer_stop(loop, &sidecar.stop_timer);
    watch_stop(loop, &sidecar.signal_watch);
    close(sidecar.signals);
    if (sidecar.child)
        child_close(sidecar.child);
    if (sidecar.server) {
        http_server_close(sidecar.server);
        loop_turn(loop, 0); /* Sends the last responses. */
    }
    sessions_free(&sidecar.sessions);
    kar_metrics_free(&sidecar.metrics);
    actor_set_clear(&sidecar.clearing);
    return sidecar.exit_code;
}

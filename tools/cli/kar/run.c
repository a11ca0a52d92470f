#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/text.h"
#include "runtime/sidecar/child.h"
#include "runtime/sidecar/format/listing.h"
#include "runtime/sidecar/sidecar.h"
#include "tools/cli/kar/kar.h"

enum { APP_PORT_DEFAULT = 8080 };

/* `port` is 0 unless its flag was given. */
static uint16_t choose_port(uint64_t port, uint16_t standard, const char *variable)
{
    const char *text = getenv(variable);
    if (port == 0 && text && *text && (!parse_number(text, &port) || port > UINT16_MAX))
        kar_fatal("%s is '%s', which is not a port", variable, text);
    return port ? (uint16_t)port : standard;
}

/* A sidecar that is started by another's application must not take over that one's port. */
static void forget_inherited_port(void)
{
    struct bytes mark = bytes_of_text(getenv(CHILD_MARK_VARIABLE));
    if (mark.size && bytes_are(bytes_cut(&mark, '-'), getenv("KAR_RUNTIME_PORT")))
        unsetenv("KAR_RUNTIME_PORT");
}

static void put_offers(struct buffer *offers, const char *service, const char *actors)
{
    if (*service && strcmp(service, KAR_NO_SERVICE) != 0)
        flow_put_offer(offers, FLOW_SERVICE, bytes_of_text(service));
    for (struct bytes rest = bytes_of_text(actors); rest.size;) {
        struct bytes type = bytes_cut(&rest, ',');
        while (type.size && type.data[0] == ' ')
            type = bytes_after(type, 1);
        while (type.size && type.data[type.size - 1] == ' ')
            type.size--;
        if (type.size)
            flow_put_offer(offers, FLOW_ACTOR, type);
    }
}

static int run(const struct command *command, char **arguments)
{
    const char *service = "", *actors = "", *ignored_text = NULL;
    const char *idle = "10s", *busy_timeout = "2m", *host_timeout = "2m";
    const char *reminder_interval = "0", *reminder_delay = "0";
    uint64_t app_port = 0, port = 0, window = 0, drain_timeout = 30 * SECOND;
    unsigned policy = FLOW_POLICY_ANY;
    bool http2 = false, cancel = false, everywhere = false, insecure = false,
         ignored_switch = false;
    struct flag flags[] = {
        {"service", "NAME", "The service to offer", .text = &service},
        {"actors", "TYPE,...", "The actor types to host", .text = &actors},
        {"app_port", "PORT", "Where the application listens, or $KAR_APP_PORT, or 8080",
         .number = &app_port, .most = UINT16_MAX},
        {"runtime_port", "PORT", "Where to listen, or $KAR_RUNTIME_PORT, or any free port",
         .number = &port, .most = UINT16_MAX},
        {"h2c", NULL, "Call the application over HTTP/2", .on = &http2},
        {"window", "COUNT",
         "Methods to run at once; by default 4,096, or a quarter of `ulimit -Hn`",
         .number = &window, .most = UINT32_MAX},
        {"kubernetes_mode", NULL, "Listen on every interface, with no authentication",
         .on = &everywhere},
        {"insecure", NULL, "Allow --kubernetes_mode", "KEEL_INSECURE", .on = &insecure},
        {"actor_collector_interval", "DURATION", "Deactivate actors idle this long, or 0",
         .text = &idle},
        {"actor_busy_timeout", "DURATION", "How long a call waits for a busy actor, or 0",
         .text = &busy_timeout},
        KAR_HOST_TIMEOUT_FLAG(host_timeout),
        {"orphans", "any|await|cancel|preempt", "What becomes of a failed caller's calls",
         .choice = &policy},
        {"cancel", NULL, "The same as --orphans cancel", .on = &cancel},
        {"drain_timeout", "DURATION", "After SIGTERM, for methods to end; then for COMMAND to",
         .duration = &drain_timeout},

        /* KAR's scripts pass these, and they have no meaning here. */
        {"actor_reminder_interval", .text = &reminder_interval},
        {"actor_reminder_acceptable_delay", .text = &reminder_delay},
        {"sidecar_mode", .on = &ignored_switch},
        {"hostname", .text = &ignored_text},
        {0},
    };
    struct kar kar;
    const size_t count = kar_begin(&kar, command, flags, arguments);
    kar_duration(&kar, "actor_reminder_interval", reminder_interval);
    kar_duration(&kar, "actor_reminder_acceptable_delay", reminder_delay);
    if (cancel && policy != FLOW_POLICY_ANY && policy != FLOW_POLICY_CANCEL)
        exit(command_misused(command, "--cancel contradicts --orphans; give one of them"));
    if (everywhere && !insecure)
        exit(command_misused(command,
                             "--kubernetes_mode listens beyond loopback, where anybody "
                             "could act as this application; leave it out, or give --insecure"));

    forget_inherited_port();
    char address[ADDRESS_TEXT_MAX];
    (void)snprintf(address, sizeof address, "%s:%u", everywhere ? "0.0.0.0" : "127.0.0.1",
                   choose_port(port, 0, "KAR_RUNTIME_PORT"));
    struct buffer offers = {0};
    put_offers(&offers, service, actors);

    struct sidecar_options options = {
        .member = kar_member_options(&kar, true),
        .address = address,
        .command = count ? arguments : NULL,
        .app_port = choose_port(app_port, APP_PORT_DEFAULT, "KAR_APP_PORT"),
        .http2 = http2,
        .retry_limit = kar.retry_limit,
        .host_timeout = kar_timeout(&kar, "missing_component_timeout", host_timeout),
        .drain_timeout = drain_timeout,
    };
    options.member.idle = kar_timeout(&kar, "actor_collector_interval", idle);
    options.member.greeting.busy_timeout = kar_timeout(&kar, "actor_busy_timeout", busy_timeout);
    options.member.greeting.policy = cancel ? FLOW_POLICY_CANCEL : (enum flow_policy)policy;
    options.member.greeting.window.requests = window;
    options.member.greeting.offers = buffer_bytes(&offers);

    const int exit_code = sidecar_run(kar.loop, &options);
    buffer_free(&offers);
    return kar_end(&kar, exit_code);
}

const struct command run_command = {
    .name = "run",
    .operands = "[COMMAND [ARGUMENT...]]",
    .summary = "Run an application that uses KAR's SDKs, as its sidecar",
    .details = "COMMAND finds the sidecar at $KAR_RUNTIME_PORT, and listens on $KAR_APP_PORT.\n"
               "Neither outlives the other. The exit code is COMMAND's, 128 plus the signal that\n"
               "killed it, or 75 if the cluster gave this process up for dead. KAR's Kafka flags\n"
               "are accepted and ignored.\n",
    .run = run,
};

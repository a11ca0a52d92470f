#include "tools/cli/kar/kar.h"

#include <ctype.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/base/keyfile.h"
#include "engine/base/quantity.h"
#include "engine/base/standard_error.h"
#include "runtime/sidecar/format/times.h"
#include "runtime/sidecar/output.h"

void kar_fatal(const char *format, ...)
{
    char message[1024];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    (void)fflush(stdout);
    output_log("FATAL", message);
    standard_error_flush();
    _exit(EXIT_FAILURE);
}

int64_t kar_duration(const struct kar *kar, const char *flag, const char *text)
{
    int64_t duration;
    if (!kar_parse_duration(bytes_of_text(text), &duration))
        _exit(command_misused(kar->command, "--%s: '%s' is not a duration such as 100ms or 1m30s",
                              flag, text));
    return duration;
}

uint64_t kar_timeout(const struct kar *kar, const char *flag, const char *text)
{
    const int64_t duration = kar_duration(kar, flag, text);
    return duration > 0 ? (uint64_t)duration : 0;
}

static char *own(struct kar *kar, char *text)
{
    kar->owned = must_grow(kar->owned, &kar->owned_capacity, kar->owned_count + 1, sizeof text);
    return kar->owned[kar->owned_count++] = text;
}

static char *trim(char *text)
{
    size_t size = strlen(text);
    while (size && isspace((unsigned char)text[size - 1]))
        text[--size] = '\0';
    while (isspace((unsigned char)*text))
        text++;
    return text;
}

/* The file has the name of the flag's variable, in lower case. Only a password is taken verbatim,
 * since space can be part of nothing else. */
static void read_setting(struct kar *kar, const char *directory, struct flag *flag)
{
    char *path = own(kar, must_format("%s/%s", directory, flag->variable));
    for (char *letter = path + strlen(directory); *letter; letter++)
        *letter = (char)tolower((unsigned char)*letter);
    if (access(path, F_OK) < 0 && errno == ENOENT)
        return;

    struct buffer contents = {0};
    struct error error;
    if (keyfile_read_text(path, &contents, &error) < 0)
        kar_fatal("%s: %s", path, error.message);
    char *value = own(kar, bytes_duplicate(buffer_bytes(&contents)));
    buffer_free(&contents);
    if (flag->text != &kar->redis.password)
        value = trim(value);
    if (*value && flag_set(flag, value, &error) < 0)
        kar_fatal("%s: %s", path, error.message);
}

static enum report_level level_of(const char *text)
{
    static const char *const names[] = {"fatal", "error", "warning", "info", "debug"};
    for (unsigned i = 0; i < COUNT_OF(names); i++)
        if (strcasecmp(text, names[i]) == 0 || (text[0] == (char)('0' + i) && !text[1]))
            return (enum report_level)(REPORT_NOTHING - i);
    /* KAR's scripts pass on whatever KAR_VERBOSE holds, so this is no reason not to start. */
    output_log("ERROR", "-v is not fatal, error, warning, info or debug, so the level is error");
    return REPORT_ERROR;
}

static size_t count_flags(const struct flag *flags)
{
    size_t count = 0;
    while (flags[count].name)
        count++;
    return count;
}

static void choose_store(struct kar *kar)
{
    if (kar->store == KAR_STORE_AUTOMATIC && !kar->redis.host)
        kar->store = KAR_STORE_LOG;
    if (kar->store == KAR_STORE_REDIS)
        kar->redis.use = REDIS_DURABLE;
    if (kar->store == KAR_STORE_DISPOSABLE)
        kar->redis.use = REDIS_DISPOSABLE;
    if (kar->store != KAR_STORE_LOG && !kar->redis.host)
        kar_fatal("the store is Redis, but neither -redis_host nor REDIS_HOST says where that is");
}

/* What the shared flags give that is not kept as it is. */
struct raw_settings {
    const char *level, *directory, *retry_limit, *slow, *authority, *ignored_text;
    const char *redis_port;
    unsigned store;
    bool ignored_switch;
};

/* Kubernetes sets REDIS_PORT to a URL wherever there is a service of that name, so it counts only
 * with a host. */
static uint16_t redis_port_of(const struct kar *kar, const char *text)
{
    uint64_t port = 0;
    if (kar->redis.host && text && (!parse_number(text, &port) || port > UINT16_MAX))
        _exit(
            command_misused(kar->command, "--redis_port or REDIS_PORT: '%s' is not a port", text));
    return (uint16_t)port;
}

static void interpret(struct kar *kar, const struct raw_settings *raw)
{
    output_take_reports(level_of(raw->level));
    kar->retry_limit = kar_duration(kar, "request_retry_limit", raw->retry_limit);
    kar->store = (enum kar_store)raw->store;
    kar->redis.host = kar->redis.host && *kar->redis.host ? kar->redis.host : NULL;
    kar->redis.port = redis_port_of(kar, raw->redis_port);
    kar->redis.request_timeout = kar->retry_limit > 0 ? (uint64_t)kar->retry_limit : 0;
    kar->redis.start_timeout = kar->join_timeout;
    kar->redis.slow = kar_timeout(kar, "redis_slow_op_threshold", raw->slow);
    kar->redis.tls_ca = raw->authority;
    if (!kar->application || !*kar->application)
        kar_fatal("-app is required: it names the application");
    choose_store(kar);
}

size_t kar_begin(struct kar *kar, const struct command *command, struct flag *own_flags,
                 char **arguments)
{
    *kar = (struct kar){.command = command, .cluster = CLUSTER_DEFAULT};
    struct redis_options *redis = &kar->redis;
    struct raw_settings raw = {.level = "error", .retry_limit = "-1s", .slow = "1s"};
    const struct flag shared[] = {
        {"app", "NAME", "The application (required)", .text = &kar->application},
        {"cluster", "HOST:PORT,...", "Where to find the cluster", "KEEL_CLUSTER",
         .text = &kar->cluster},
        {"tls", "DIR", "Credentials from `keel certs`, if it is secured", "KEEL_TLS",
         .text = &kar->tls},
        {"join_timeout", "DURATION", "How long to look for it, and for Redis",
         .duration = &kar->join_timeout},
        {"v", "LEVEL", "Log fatal, error, warning, info or debug", .text = &raw.level},
        {"config_dir", "DIR", "Has a file for each variable, named in lower case",
         .text = &raw.directory},
        {"request_retry_limit", "DURATION",
         "Limit on a call's time in the application, if positive", .text = &raw.retry_limit},
        {"store", "auto|log|redis|redis-disposable",
         "Where state lives; auto is as before, or else the log", "KEEL_STORE",
         .choice = &raw.store},
        {"redis_host", "HOST", "Redis's host", "REDIS_HOST", .text = &redis->host},
        {"redis_port", "PORT", "Its port, if not 6379", "REDIS_PORT", .text = &raw.redis_port},
        {"redis_user", "NAME", "Counts only with a password", "REDIS_USER", .text = &redis->user},
        {"redis_password", "TEXT", "Redis's password", "REDIS_PASSWORD", .text = &redis->password},
        {"redis_enable_tls", NULL, "Reach Redis over TLS", "REDIS_ENABLE_TLS", .on = &redis->tls},
        {"redis_tls_skip_verify", NULL, "Accept any certificate", "REDIS_TLS_SKIP_VERIFY",
         .on = &redis->tls_skip_verify},
        {"redis_ca_cert", "BASE64", "The PEM certificate to trust", "REDIS_CA",
         .text = &raw.authority},
        {"redis_slow_op_threshold", "DURATION", "Log slower requests", .text = &raw.slow},

        /* KAR's scripts pass these, and they have no meaning here. */
        {"debug", .on = &raw.ignored_switch},
        {"placement_cache", .on = &raw.ignored_switch},
        {"kafka_enable_tls", .on = &raw.ignored_switch},
        {"kafka_tls_skip_verify", .on = &raw.ignored_switch},
        {"kafka_brokers", .text = &raw.ignored_text},
        {"kafka_username", .text = &raw.ignored_text},
        {"kafka_password", .text = &raw.ignored_text},
        {"kafka_version", .text = &raw.ignored_text},
        {"kafka_topic_config", .text = &raw.ignored_text},
    };
    const size_t own_count = count_flags(own_flags);
    struct flag *flags = must_calloc(own_count + COUNT_OF(shared) + 1, sizeof *flags);
    memcpy(flags, own_flags, own_count * sizeof *flags);
    memcpy(flags + own_count, shared, sizeof shared);

    const struct operands operands = {
        .most = SIZE_MAX, .end_flags = strcmp(command->name, "run") == 0, .any_text = true};
    const size_t count = flags_parse(command, flags, arguments, operands);
    for (struct flag *flag = flags; flag->name && raw.directory && *raw.directory; flag++)
        if (flag->variable && !flag->given)
            read_setting(kar, raw.directory, flag);
    free(flags);
    if (count && !command->operands)
        kar_fatal("unexpected argument '%s'; see `keel %s --help`", arguments[0], command->name);
    interpret(kar, &raw);

    struct error error;
    if (loop_open(&(struct loop_options){0}, &kar->loop, &error) < 0)
        kar_fatal("%s", error.message);
    return count;
}

int kar_end(struct kar *kar, int exit_code)
{
    loop_close(kar->loop);
    for (size_t i = 0; i < kar->owned_count; i++)
        free(kar->owned[i]);
    free(kar->owned);
    return exit_code;
}

struct remote kar_remote(const struct kar *kar)
{
    return (struct remote){
        .command = kar->command,
        .options.cluster = kar->cluster,
        .options.tls = kar->tls,
        .options.timeout = kar->join_timeout ? kar->join_timeout : SESSION_JOIN_TIMEOUT,
        .options.keeps_trying = true,
        .loop = kar->loop,
    };
}

struct member_options kar_member_options(struct kar *kar, bool with_state)
{
    char host[256] = "";
    gethostname(host, sizeof host - 1);
    struct member_options options = {
        .session = {.cluster = kar->cluster, .tls = kar->tls, .join_timeout = kar->join_timeout},
        .greeting.application = bytes_of_text(kar->application),
        .greeting.name = bytes_of_text(own(kar, must_format("%s:%d", host, getpid()))),
        .greeting.store = with_state ? FLOW_STORE_LOG : FLOW_STORE_ANY,
    };
    struct error error;
    if (with_state && kar->store != KAR_STORE_LOG &&
        redis_store_open(kar->loop, &kar->redis, &options.store, &error) < 0)
        kar_fatal("%s", error.message);
    return options;
}

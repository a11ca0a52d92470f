#include "bench/probes/echo.h"

#include <inttypes.h>
#include <keel/log.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "bench/probes/probe.h"

static _Atomic uint64_t served_count;

static int echo(struct keel *self, struct keel_bytes argument)
{
    served_count++;
    return keel_return(self, argument);
}

static int where(struct keel *self, struct keel_bytes argument)
{
    static _Atomic uint64_t process;
    if (!process)
        process = (uint64_t)getpid();
    return keel_return(self, keel_data(&(uint64_t){process}, sizeof(uint64_t)));
}

static int served(struct keel *self, struct keel_bytes argument)
{
    return keel_return(self, keel_data(&(uint64_t){served_count}, sizeof(uint64_t)));
}

static const struct keel_method methods[] = {
    {"echo", echo}, {"where", where}, {"served", served}, {0}};
const struct keel_type echo_type = {.size = sizeof echo_type, .name = "Echo", .methods = methods};

static const struct keel_log_options *describe_node(char **arguments)
{
    static struct keel_log_peer peers[5];
    static struct keel_log_options node = {.size = sizeof node, .peers = peers};
    if (!arguments[1] || !arguments[2])
        probe_fail("expected ID DIR sync|replicated ADDRESS...");
    node.id = (uint32_t)strtoul(arguments[0], NULL, 10);
    node.directory = arguments[1];
    node.durability = strcmp(arguments[2], "sync") == 0 ? KEEL_LOG_SYNC : KEEL_LOG_REPLICATED;
    for (uint32_t i = 0; i < COUNT_OF(peers) && arguments[3 + i]; i++)
        peers[node.peer_count++] = (struct keel_log_peer){i + 1, arguments[3 + i]};
    return &node;
}

struct keel *echo_join(bool host, char **arguments)
{
    static const struct keel_type *const types[] = {&echo_type, NULL};
    const struct keel_options options = {
        .size = sizeof options,
        .application = getenv("ECHO_APP") ? getenv("ECHO_APP") : "bench",
        .types = host ? types : NULL,
        .idle_ms = getenv("ECHO_KEEP_ACTORS") ? KEEL_FOREVER : 0,
        .node = *arguments ? describe_node(arguments) : NULL,
    };
    struct keel *keel;
    if (keel_open(&options, &keel) < 0)
        probe_fail("%s", keel_error());
    return keel;
}

struct echo_id echo_id(uint64_t number)
{
    struct echo_id id;
    snprintf(id.text, sizeof id.text, "%" PRIu64, number);
    return id;
}

void echo_check(int status, struct keel_bytes result)
{
    if (status < 0 || result.size != PROBE_PAYLOAD_BYTES ||
        memcmp(result.data, PROBE_PAYLOAD, PROBE_PAYLOAD_BYTES) != 0)
        probe_fail("a call ended with status %d and '%.*s'", status, (int)result.size,
                   result.size ? (const char *)result.data : "");
}

void echo_once(struct keel *keel)
{
    struct keel_bytes result;
    if (keel_call(keel, keel_actor("Echo", "0"), "echo", keel_text(PROBE_PAYLOAD), &result) < 0)
        probe_fail("%s", keel_error());
    echo_check(0, result);
    keel_free(&result);
}

#include "bench/probes/echo.h"

#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>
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

struct keel *echo_join(bool host)
{
    static const struct keel_type *const types[] = {&echo_type, NULL};
    const struct keel_options options = {
        .size = sizeof options, .application = "bench", .types = host ? types : NULL};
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

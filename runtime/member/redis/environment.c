/* Choosing a store by the variables that KAR's deployments set. */
#include "runtime/member/redis/redis.h"

#include <errno.h>
#include <stdlib.h>
#include <strings.h>

#include "engine/base/quantity.h"

static const char *variable(const char *name)
{
    const char *value = getenv(name);
    return value && value[0] ? value : NULL;
}

static int take_switch(const char *name, bool *on, struct error *error)
{
    static const char *const words[] = {"0", "1", "false", "true", "f", "t"};
    const char *value = variable(name);
    for (size_t i = 0; value && i < COUNT_OF(words); i++) {
        if (strcasecmp(value, words[i]) == 0) {
            *on = i % 2;
            return 0;
        }
    }
    return value ? fail(error, -EINVAL, "%s is \"%s\", and must be true or false", name, value) : 0;
}

static int take_port(uint16_t *port, struct error *error)
{
    const char *value = variable("REDIS_PORT");
    uint64_t number = 0;
    if (value && (!parse_number(value, &number) || number == 0 || number > UINT16_MAX))
        return fail(error, -EINVAL, "REDIS_PORT is \"%s\", and must be from 1 to 65535", value);
    *port = (uint16_t)number;
    return 0;
}

int store_open_from_environment(struct loop *loop, const char *choice, struct state_store **store,
                                struct error *error)
{
    struct redis_options options = {
        .host = variable("REDIS_HOST"),
        .user = variable("REDIS_USER"),
        .password = variable("REDIS_PASSWORD"),
        .tls_ca = variable("REDIS_CA"),
    };
    if (!choice || !*choice)
        choice = variable("KEEL_STORE");
    const bool automatic = !choice || strcasecmp(choice, "auto") == 0;
    *store = NULL;
    if (automatic ? !options.host : strcasecmp(choice, "log") == 0)
        return 0;
    if (automatic)
        options.use = REDIS_IF_RECORDED;
    else if (strcasecmp(choice, "redis") == 0)
        options.use = REDIS_DURABLE;
    else if (strcasecmp(choice, "redis-disposable") == 0)
        options.use = REDIS_DISPOSABLE;
    else
        return fail(error, -EINVAL,
                    "the store (KEEL_STORE) is \"%s\", and must be auto, log, redis or "
                    "redis-disposable",
                    choice);
    if (!options.host)
        return fail(error, -EINVAL, "the store (KEEL_STORE) is %s, so set REDIS_HOST too", choice);

    if (take_port(&options.port, error) < 0 ||
        take_switch("REDIS_ENABLE_TLS", &options.tls, error) < 0 ||
        take_switch("REDIS_TLS_SKIP_VERIFY", &options.tls_skip_verify, error) < 0)
        return -EINVAL;
    return redis_store_open(loop, &options, store, error);
}

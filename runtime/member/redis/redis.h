/* Actors' state in Redis, for state that outgrows a node's memory. */
#ifndef KEEL_RUNTIME_MEMBER_REDIS_REDIS_H
#define KEEL_RUNTIME_MEMBER_REDIS_REDIS_H

#include "engine/io/stream.h"
#include "runtime/member/state_store.h"

enum redis_use {
    REDIS_IF_RECORDED, /* Only if the application keeps its state in Redis already. */
    REDIS_DURABLE,     /* A new application does too, if the server is set to keep its data. */
    REDIS_DISPOSABLE,  /* Any server will do, and a loss stops nothing. */
    REDIS_ERASE,       /* For purging, whatever the server is like and whatever it has lost. */
};

/* Every field but `host` may be zero, for its default. */
struct redis_options {
    enum redis_use use;
    const char *host;
    uint16_t port;               /* 6379. */
    const char *user, *password; /* The user counts only with a password. */

    bool tls;
    bool tls_skip_verify;
    const char *tls_ca; /* PEM, or base64 of it, in place of the system's authorities. */

    uint64_t start_timeout;   /* For the first contact: 10 s. */
    uint64_t request_timeout; /* Fails a request that has found no working Redis by then: never. */
    uint64_t slow;            /* Reports a request that took longer: 1 s. */
};

/* Copies the options. Fails only if they are malformed; member_options.store takes the result. */
int redis_store_open(struct loop *loop, const struct redis_options *options,
                     struct state_store **store, struct error *error);

/* The store that the environment offers, or null for the log. `choice`, or else KEEL_STORE, is
 * "auto", "log", "redis" or "redis-disposable". The other variables are REDIS_HOST, REDIS_PORT,
 * REDIS_USER, REDIS_PASSWORD, REDIS_ENABLE_TLS, REDIS_TLS_SKIP_VERIFY and REDIS_CA. */
int store_open_from_environment(struct loop *loop, const char *choice, struct state_store **store,
                                struct error *error);

#endif

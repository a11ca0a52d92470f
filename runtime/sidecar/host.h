/* Runs the flow's invocations as HTTP callbacks to the application. */
#ifndef KEEL_RUNTIME_SIDECAR_HOST_H
#define KEEL_RUNTIME_SIDECAR_HOST_H

#include "runtime/sidecar/metrics.h"
#include "runtime/sidecar/sessions.h"

struct host;

struct host_options {
    uint16_t port;
    bool http2;
    size_t body_max;

    /* Positive: a call gets 408 if the application takes this long, and 500 if it is out of reach
     * for as long. Negative: only the second, after 15 minutes. Zero: neither. */
    int64_t retry_limit;

    struct sessions *sessions;
    struct kar_metrics *metrics;

    /* A method may be running and can no longer be followed. The host has stopped; the owner must
     * end the application before it leaves. */
    void (*lost)(void *context, const char *why);

    /* The application is not listening, and so runs nothing. */
    void (*unreachable)(void *context);

    /* After host_stop(): the last callback in flight has ended. */
    void (*settled)(void *context);
    void *context;
};

struct host *host_open(struct loop *loop, const struct host_options *options);

/* Ends no invocation: those that it has are retried once the member is gone. */
void host_close(struct host *host);

/* Asks the application about each offered actor type in turn, and logs those that it denies.
 * `offers` lasts until host_close(). */
void host_check_types(struct host *host, struct bytes offers, uint64_t token);

void host_invoke(struct host *host, struct invocation *invocation);
void host_preempt(struct host *host, struct invocation *invocation);
void host_dropped(struct host *host, const struct instance *instance);

/* Sends nothing more, but still takes the replies to what was sent. */
void host_stop(struct host *host);
size_t host_in_flight(const struct host *host);

#endif

/* Runs the flow's invocations as HTTP callbacks to the application, and offers what that has. */
#ifndef KEEL_RUNTIME_SIDECAR_HOST_HOST_H
#define KEEL_RUNTIME_SIDECAR_HOST_HOST_H

#include "runtime/sidecar/common/actor_set.h"
#include "runtime/sidecar/common/metrics.h"
#include "runtime/sidecar/common/sessions.h"
#include "runtime/sidecar/common/worker.h"

struct host;

/* What it points to lasts until host_close(). */
struct host_options {
    struct member *member; /* It has joined, with no offers. */
    struct bytes offers;   /* All that the application is meant to have. */
    uint16_t port;
    bool http2;

    /* If this is positive, a call gets 408 when the application has not answered in this time, and
     * 500 when the application listens but the callback cannot be delivered in this time. If it is
     * negative, only the 500 applies, after 15 minutes. If it is zero, there is no limit. */
    int64_t retry_limit;

    struct sessions *sessions;
    struct kar_metrics *metrics;
    struct worker *worker;

    /* The host keeps here the actors whose stale instances it is deactivating. */
    struct actor_set *clearing;

    /* The application answers, for the first time or after it had gone. */
    void (*arrived)(void *context);

    /* Its port has closed, and it may have died. */
    void (*departed)(void *context);

    /* Its port has closed. Returns false if the owner can see that no process has ended. */
    bool (*may_have_died)(void *context);

    /* A method may be running and can no longer be followed. The host keeps its actor until the
     * application has gone. An owner that ends the application calls host_stop() first. */
    void (*lost)(void *context, const char *why);

    /* After host_stop(): the last callback in flight has ended. */
    void (*settled)(void *context);
    void *context;
};

struct host *host_open(struct loop *loop, const struct host_options *options);

/* Ends no invocation: those that it has are retried once the member is gone. */
void host_close(struct host *host);

void host_invoke(struct host *host, struct invocation *invocation);
void host_preempt(struct host *host, struct invocation *invocation);
void host_dropped(struct host *host, const struct instance *instance);

/* Whether it has a step that has not ended. */
bool host_is_busy(const struct host *host);

/* Sends nothing more, but still takes the replies to what was sent. */
void host_stop(struct host *host);
size_t host_in_flight(const struct host *host);

#endif

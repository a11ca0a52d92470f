/* The sidecar's HTTP interface: turns the application's requests into those of a member. */
#ifndef KEEL_RUNTIME_SIDECAR_API_API_H
#define KEEL_RUNTIME_SIDECAR_API_API_H

#include "net/http/server.h"
#include "runtime/sidecar/common/actor_set.h"
#include "runtime/sidecar/common/metrics.h"
#include "runtime/sidecar/common/sessions.h"
#include "runtime/sidecar/common/worker.h"

enum {
    API_BODY_BYTES_DEFAULT = 64 * 1024 * 1024, /* Until the cluster has stated its own limit. */
    API_STREAMS_MAX = 262144,
    API_CONNECTIONS_MAX = 65536,
    API_PROMISES_MAX = 1024 * 1024, /* That have not been awaited. */

    /* Each of these bounds: requests being received or answered; those waiting for the cluster to
     * admit them; the results of promises; and one listing. */
    API_MEMORY_BYTES_MAX = 256 * 1024 * 1024,
};

struct api_options {
    struct member *member;
    struct bytes application;
    uint64_t host_timeout; /* For calls to a type that nobody offers. */
    const struct sessions *sessions;
    struct kar_metrics *metrics;
    struct worker *worker;
    const struct actor_set *clearing; /* See runtime/sidecar/host/host.h. */

    void (*shutdown)(void *context); /* The application asked to leave. */
    void *context;
};

struct api;

struct api *api_open(struct loop *loop, const struct api_options *options);

/* Close the worker and the member first, which answers what is outstanding. */
void api_close(struct api *api);

void api_handle(struct api *api, struct http_exchange *exchange,
                const struct http_request *request);

/* The application has gone, and will not await its promises. Those that fail are then kept. */
void api_abandon_promises(struct api *api);

/* Pass on the member's `admitting`, and call it once the member is leaving too. */
void api_retry_waiting(struct api *api);

#endif

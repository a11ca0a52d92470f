/* Keeps asking the application what it has, and makes the member's offers follow: an actor type is
 * offered while the application answers and has it, and a service while the application listens. */
#ifndef KEEL_RUNTIME_SIDECAR_HOST_PROBE_H
#define KEEL_RUNTIME_SIDECAR_HOST_PROBE_H

#include "net/http/client.h"
#include "runtime/member/member.h"

struct probe;

/* What it points to lasts until probe_close(). */
struct probe_options {
    struct member *member;
    struct bytes offers; /* All that the application is meant to have. */
    struct http_client_options client;
    const size_t *in_flight; /* The callbacks that the application may be busy with. */

    void (*arrived)(void *context);  /* It answers, for the first time or after `departed`. */
    void (*departed)(void *context); /* Its port refuses connections. Nothing is offered now. */
    void *context;
};

struct probe *probe_open(struct loop *loop, const struct probe_options *options);
void probe_close(struct probe *probe);

/* It asks no more, and no callback follows. */
void probe_stop(struct probe *probe);

/* Between `arrived` and `departed`. */
bool probe_finds_application(const struct probe *probe);

/* Call the first when a callback is answered, since that shows that the application is alive. Call
 * the second when one fails, to probe without waiting for the next interval. */
void probe_heard(struct probe *probe);
void probe_check_now(struct probe *probe);

/* A request was declined for lack of its type, which has withdrawn that offer. */
void probe_note_missing_type(struct probe *probe, struct bytes type);

/* A request was declined for lack of its method, and may now be waiting. Returns whether it is the
 * first such of its type since they were last tried. */
bool probe_note_missing_method(struct probe *probe, struct bytes type);

#endif

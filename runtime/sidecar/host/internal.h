/* What host.c, which sends callbacks and follows the application, shares with replies.c, which
 * decides what an answer means. */
#ifndef KEEL_RUNTIME_SIDECAR_HOST_INTERNAL_H
#define KEEL_RUNTIME_SIDECAR_HOST_INTERNAL_H

#include "engine/base/report.h"
#include "runtime/sidecar/format/envelope.h"
#include "runtime/sidecar/host/callback.h"
#include "runtime/sidecar/host/host.h"
#include "runtime/sidecar/host/probe.h"

struct host {
    struct loop *loop;
    struct host_options options;
    char address[ADDRESS_TEXT_MAX];
    /* Separate, so that a service which breaks an HTTP/2 connection fails no actor's method. */
    struct http_client *actors, *services;
    struct probe *probe;
    uint64_t departures; /* How many times the application has gone. */
    bool says_created;   /* It has answered an activation with 201. */

    struct list callbacks;
    size_t in_flight; /* Sent and not answered, or with the worker. */
    bool stopped;

    /* The member has dropped these and the application still has them. An SDK would go on using
     * them, so each is deactivated before its next activation. */
    struct actor_set stale;

    struct buffer text;
    struct callback_storage outgoing;
    struct step_result_storage storage;
};

/* A request without effects, which may explain what became of the step's own. */
enum check {
    CHECK_NONE,
    CHECK_TYPE,     /* After an unclear 404. */
    CHECK_INSTANCE, /* The same, or after the connection broke. */
};

/* A copy of a reply. */
struct kept_reply {
    struct http_response response;
    struct buffer bytes;
};

/* One step of an invocation, over however many HTTP requests it takes. */
struct callback {
    struct host *host;
    struct list link;
    struct invocation *invocation;
    enum invocation_step step; /* The invocation's, or one that has to come before it. */
    struct session_entry session;
    struct http_call *call;        /* Null while it waits to be sent again. */
    struct reply_task *reply_task; /* Its large reply, while the worker has that. */
    struct timer timer;
    uint64_t began, pause;
    uint64_t departures; /* The host's, when the step was last sent. */
    bool caller_answered;
    bool delivered; /* The application may have got it, in an earlier try. */
    bool cleared;   /* A stale instance has been deactivated for it. */
    char *lost;     /* Why it may be running, and can no longer be followed. */
    bool loss_told;
    bool instance_stays; /* Its deactivation has thrown. */

    enum check check;
    struct kept_reply unclear;
    unsigned activations; /* Sent since, to learn whether the instance was missing. */
    bool created;         /* The first of them got 201. */

    unsigned redirects;
    struct buffer location; /* Where the latest of them led. */
    bool as_get;
};

static inline bool is_service(const struct callback *callback)
{
    return callback->invocation->instance == NULL;
}

static inline struct http_client *client_of(const struct callback *callback)
{
    return is_service(callback) ? callback->host->services : callback->host->actors;
}

/* host.c */

void host_check_settled(struct host *host);
void callback_report(const struct callback *callback, enum report_level level, const char *what,
                     struct bytes detail);

/* Valid until the host's scratch buffers are next used. */
struct http_request callback_next_request(const struct callback *callback);

/* callback_send() sends the current request again. The other two replace it first. */
void callback_send(struct callback *callback);
void callback_send_step(struct callback *callback, enum invocation_step step);
void callback_send_check(struct callback *callback, enum check check);

/* Each of these ends the step, and frees the callback. */
void callback_end(struct callback *callback, const struct step_result *step_result);
void callback_fail(struct callback *callback, const char *what, const char *cause);
void callback_decline(struct callback *callback, enum member_decline why,
                      struct flow_message error);

/* replies.c */

void reply_take(struct callback *callback, const struct http_response *reply);

/* Ends a check after an unclear 404. `reply` is null if the check got none. */
void reply_take_check(struct callback *callback, const struct http_response *reply);

/* Its callback is being freed. */
void reply_task_abandon(struct reply_task *reply_task);

#endif

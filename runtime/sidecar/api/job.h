/* What the handlers of the routes share. A job is one HTTP request until it is answered. */
#ifndef KEEL_RUNTIME_SIDECAR_API_JOB_H
#define KEEL_RUNTIME_SIDECAR_API_JOB_H

#include "runtime/member/topics.h"
#include "runtime/sidecar/api/api.h"
#include "runtime/sidecar/api/route.h"
#include "runtime/sidecar/format/envelope.h"

/* A job that the member has not admitted yet waits in the queue for the resource that it lacks. One
 * queue could deadlock: new requests get credits only when methods end, and those methods may be
 * waiting to write their state. The queues are served in this order. */
enum job_queue {
    QUEUE_NESTED,   /* Requests of running methods, which may use the reserve of credits. */
    QUEUE_REDIS,    /* Waiting for room on the store's connection. */
    QUEUE_LOG,      /* Waiting for room in the session's window. */
    QUEUE_REQUESTS, /* Waiting for room in that window, and for credits. */
    QUEUES,
};

struct api {
    struct loop *loop;
    struct api_options options;

    struct list waiting[QUEUES];
    size_t waiting_bytes;
    struct timer admission_timer;

    struct table promises;
    size_t promise_bytes;

    struct list scrapes; /* Jobs that wait for the metrics. */
    struct timer scrape_timer;
    bool counts_reminders;

    /* Scratch space, empty when a handler or a `finish` starts. */
    struct buffer path, first, second;
};

/* A request, as a handler sees it. */
struct routed_request {
    const struct http_request *request;
    struct route route;
    struct bytes query;
};

struct api_job;

/* Each must see to it that the job ends. */
typedef void job_finish(struct api_job *job, const struct member_answer *answer);
typedef void job_handler(struct api_job *job, const struct routed_request *routed);

/* Converts a body. `convert` may run on the worker, so it uses only its arguments. */
struct conversion {
    int (*convert)(const struct conversion *conversion, struct bytes input, struct buffer *output,
                   struct error *error);
    void (*then)(struct api_job *job, struct bytes output); /* Must see to it that the job ends. */
    size_t bytes_max;                                       /* For `convert`. */
};

enum job_operation { JOB_RECORD, JOB_QUERY, JOB_TOPICS_RECORD, JOB_TOPICS_QUERY };

struct api_job {
    struct api *api;
    struct http_exchange *exchange; /* Null once it is answered, for a job that goes on. */
    struct session_name session;

    /* What a handler needs again when the answer comes. */
    enum flow_kind kind;
    bool single, nil_on_absent, wants_json, has_idempotency_key;
    struct buffer note;
    struct promise *promise;
    char *topic; /* A topic to create, with these partitions and settings. */
    uint32_t partitions;
    struct topic_settings settings;

    void (*admitted)(struct api_job *job); /* Optional. */
    bool takes_failures; /* `finish` gets failures too. Otherwise they end the job. */

    struct list link; /* In a queue, or among the scrapes. */

    /* The rest is private to job.c. */
    job_finish *finish;
    struct member_request request;
    enum job_operation operation;
    struct buffer encoded, rows;
    uint64_t since;
    bool uses_redis, needs_credit;
};

struct api_job *job_begin(struct api *api, struct http_exchange *exchange);

/* These wait for the member to admit them. A query is followed to its last page, and `finish` gets
 * the rows of all as one. The job may have ended when they return. */
void job_send(struct api_job *job, const struct flow_record *record, job_finish *finish);
void job_query(struct api_job *job, const struct flow_query *query, job_finish *finish);
void job_send_topics(struct api_job *job, const struct topics_record *record, job_finish *finish);
void job_ask_topics(struct api_job *job, const struct topics_query *query, job_finish *finish);

/* Hands a large input to the worker. A failure ends the job, with the status of its code. */
void job_convert(struct api_job *job, struct bytes input, const struct conversion *conversion);

/* Each of these ends the job. */
void job_free(struct api_job *job);
void job_respond(struct api_job *job, const struct http_response *response);
void job_respond_with(struct api_job *job, unsigned status, struct bytes type, struct bytes body);
void job_respond_count(struct api_job *job, struct bytes type, uint64_t count);
void job_refuse(struct api_job *job, unsigned status, const char *format, ...) PRINTF_LIKE(3);

/* Notes the request's path, and later answers 201 with that as the Location. */
void job_note_location(struct api_job *job, const struct routed_request *routed);
void job_respond_created(struct api_job *job);

/* The actor that the first two names of the route stand for. */
static inline struct flow_target routed_actor(const struct routed_request *routed)
{
    return (struct flow_target){FLOW_ACTOR, routed->route.names[0], routed->route.names[1]};
}

/* input.c. Fails with -EINVAL. */
int routed_check(const struct routed_request *routed, struct error *error);

/* calls.c */
job_handler handle_call_actor, handle_call_service, handle_await, handle_delete_actor;
void promises_free(struct api *api);

/* state.c */
job_handler handle_get_entry, handle_put_entry, handle_delete_entry, handle_use_submap;
job_handler handle_get_state, handle_update_state, handle_delete_state;

/* bindings.c. Checks the decoded "id" and "path" of a body that makes a binding. */
int binding_check(struct bytes route_id, struct bytes id, struct bytes path, struct error *error);

/* Each ends the job, which is `single` if the route named one binding. */
void binding_respond_found(struct api_job *job, struct bytes array);
void binding_respond_stored(struct api_job *job, bool replaced);
void binding_respond_removed(struct api_job *job, uint64_t count);

/* reminders.c */
job_handler handle_get_reminders, handle_put_reminder, handle_delete_reminders;

/* events.c */
job_handler handle_get_subscriptions, handle_put_subscription, handle_delete_subscriptions;
job_handler handle_put_topic, handle_delete_topic, handle_publish;

/* system.c */
job_handler handle_health, handle_shutdown, handle_information, handle_metrics;

#endif

/* What the handlers of the routes share. A job is one HTTP request until it is answered. */
#ifndef KEEL_RUNTIME_SIDECAR_JOB_H
#define KEEL_RUNTIME_SIDECAR_JOB_H

#include "runtime/member/topics.h"
#include "runtime/sidecar/api.h"
#include "runtime/sidecar/envelope.h"
#include "runtime/sidecar/route.h"

/* Jobs that the member has not admitted yet queue by what they lack, so that none is stuck behind
 * another kind: new requests get credits only when methods end, and those may be waiting to write
 * their state. In the order of their turns. */
enum job_queue {
    QUEUE_NESTED,   /* Of running methods, which may draw on the reserve. */
    QUEUE_REDIS,    /* Room on the store's connection. */
    QUEUE_LOG,      /* Room in the session's window. */
    QUEUE_REQUESTS, /* That, and credits. */
    QUEUES,
};

struct api {
    struct loop *loop;
    struct api_options options;

    struct list waiting[QUEUES];
    size_t waiting_bytes;
    struct timer patience;

    struct table promises;
    size_t promise_bytes;

    /* Scratch space, empty when a handler or a `finish` starts. */
    struct buffer path, first, second;
};

/* A request, as a handler sees it. */
struct ask {
    const struct http_request *request;
    struct route route;
    struct bytes query;
};

struct job;

/* Each must see to it that the job ends. */
typedef void job_finish(struct job *job, const struct member_answer *answer);
typedef void job_handler(struct job *job, const struct ask *ask);

/* Makes one text from another. It may run on another thread, and so uses nothing else. */
struct conversion {
    int (*convert)(const struct conversion *conversion, struct bytes input, struct buffer *output,
                   struct error *error);
    void (*then)(struct job *job, struct bytes output); /* Must see to it that the job ends. */
    size_t bytes_max;                                   /* For `convert`. */
};

enum job_errand { ERRAND_RECORD, ERRAND_QUERY, ERRAND_TOPICS_RECORD, ERRAND_TOPICS_QUERY };

struct job {
    struct api *api;
    struct http_exchange *exchange; /* Null once it is answered, for a job that goes on. */
    struct session_name session;

    /* For handlers to remember things by. */
    enum flow_kind kind;
    bool single, nil_on_absent, wants_json, has_idempotency_key;
    struct buffer note;
    struct promise *promise;
    char *topic; /* To be made, with the next two. */
    uint32_t partitions;
    struct topic_settings settings;

    void (*admitted)(struct job *job); /* Optional. */
    bool takes_failures;               /* `finish` gets those too. Otherwise they end the job. */

    /* job.c's. */
    job_finish *finish;
    struct member_request request;
    enum job_errand errand;
    struct buffer encoded, rows;
    struct list link;
    uint64_t since;
    bool uses_redis, needs_credit;
};

struct job *job_begin(struct api *api, struct http_exchange *exchange);

/* These wait for the member to admit them. A query is followed to its last page, and `finish` gets
 * the rows of all as one. The job may have ended when they return. */
void job_send(struct job *job, const struct flow_record *record, job_finish *finish);
void job_query(struct job *job, const struct flow_query *query, job_finish *finish);
void job_send_topics(struct job *job, const struct topics_record *record, job_finish *finish);
void job_ask_topics(struct job *job, const struct topics_query *query, job_finish *finish);

/* Hands a large input to the worker. A failure ends the job, with the status of its code. */
void job_convert(struct job *job, struct bytes input, const struct conversion *conversion);

/* Each of these ends the job. */
void job_free(struct job *job);
void job_respond(struct job *job, const struct http_response *response);
void job_respond_with(struct job *job, unsigned status, struct bytes type, struct bytes body);
void job_respond_count(struct job *job, struct bytes type, uint64_t count);
void job_refuse(struct job *job, unsigned status, const char *format, ...) PRINTF_LIKE(3);

/* Notes the request's path, and later answers 201 with that as the Location. */
void job_note_location(struct job *job, const struct ask *ask);
void job_respond_created(struct job *job);

/* The actor that the first two names of the route stand for. */
static inline struct flow_target ask_actor(const struct ask *ask)
{
    return (struct flow_target){FLOW_ACTOR, ask->route.names[0], ask->route.names[1]};
}

/* input.c. Fails with -EINVAL. */
int ask_check(const struct ask *ask, struct error *error);

/* calls.c */
job_handler handle_call_actor, handle_call_service, handle_await, handle_delete_actor;
void promises_free(struct api *api);

/* state.c */
job_handler handle_get_entry, handle_put_entry, handle_delete_entry, handle_use_submap;
job_handler handle_get_state, handle_update_state, handle_delete_state;

/* bindings.c. Checks the decoded "id" and "path" of a body that makes a binding. */
int binding_check(const struct ask *ask, struct bytes id, struct bytes path, struct error *error);

/* Each ends the job, which is `single` if the route named one binding. */
void binding_respond_found(struct job *job, struct bytes array);
void binding_respond_stored(struct job *job, bool replaced);
void binding_respond_removed(struct job *job, uint64_t count);

/* reminders.c */
job_handler handle_get_reminders, handle_put_reminder, handle_delete_reminders;

/* events.c */
job_handler handle_get_subscriptions, handle_put_subscription, handle_delete_subscriptions;
job_handler handle_put_topic, handle_delete_topic, handle_publish;

/* system.c */
job_handler handle_health, handle_shutdown, handle_information, handle_metrics;

#endif

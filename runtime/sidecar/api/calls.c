/* Calls, tells and promises, and deleting an actor. */
#include "runtime/sidecar/api/job.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* A call whose result is fetched later. It is freed once both have happened. */
struct promise {
    struct table_entry entry; /* In the table until it is awaited. */
    char id[sizeof "req-00000000-0000-0000-0000-000000000000"];
    struct api_job *call; /* Until it ends. */
    struct api_job *awaiter;

    unsigned status; /* 0 until the call ends. */
    bool has_type;
    size_t type_size;
    struct buffer result; /* The content type, then the body. */
};

static struct bytes id_of(const struct promise *promise)
{
    return bytes_of(promise->id, sizeof promise->id - 1);
}

static void promise_free(struct api *api, struct promise *promise)
{
    api->promise_bytes -= promise->result.size;
    buffer_free(&promise->result);
    free(promise);
}

void promises_free(struct api *api)
{
    for (struct table_entry *entry = table_next(&api->promises, NULL), *next; entry; entry = next) {
        next = table_next(&api->promises, entry);
        promise_free(api, CONTAINER_OF(entry, struct promise, entry));
    }
    table_free(&api->promises);
}

static void abandon_call(void *context)
{
    const struct api_job *job = context;
    member_abandon_call(job->api->options.member, &job->request);
}

static void watch_caller(struct api_job *job)
{
    http_exchange_watch(job->exchange, abandon_call, job);
}

void api_abandon_promises(struct api *api)
{
    for (struct table_entry *entry = NULL; (entry = table_next(&api->promises, entry));) {
        const struct promise *promise = CONTAINER_OF(entry, struct promise, entry);
        if (promise->call)
            abandon_call(promise->call);
    }
}

static void make_promise(struct api_job *job)
{
    struct api *api = job->api;
    struct promise *promise = job->promise = NEW(struct promise);
    promise->call = job;
    if (http_exchange_abandoned(job->exchange))
        abandon_call(job);
    const uint64_t high = loop_random(api->loop), low = loop_random(api->loop);
    (void)snprintf(promise->id, sizeof promise->id, "req-%08x-%04x-4%03x-8%03x-%012" PRIx64,
                   (uint32_t)(high >> 32), (uint16_t)(high >> 16), (unsigned)(high & 0xfff),
                   (unsigned)(low & 0xfff), low >> 16);
    table_insert(&api->promises, &promise->entry, hash_bytes(id_of(promise), 0));
    http_respond(job->exchange, &(struct http_response){202, TYPE_TEXT, .body = id_of(promise)});
    job->exchange = NULL;
}

static void keep_promise(struct api *api, struct promise *promise,
                         const struct http_response *response)
{
    if (promise->awaiter) {
        job_respond(promise->awaiter, response);
        promise_free(api, promise);
        return;
    }
    promise->call = NULL;
    promise->status = response->status;
    promise->has_type = response->content_type.data != NULL;
    promise->type_size = response->content_type.size;
    if (promise->has_type)
        put_bytes(&promise->result, response->content_type);
    put_bytes(&promise->result, response->body);
    api->promise_bytes += promise->result.size;
}

static struct promise *take_promise(struct api *api, struct bytes id)
{
    struct table_entry *entry = table_find(&api->promises, hash_bytes(id, 0));
    for (; entry; entry = table_find_next(entry)) {
        struct promise *promise = CONTAINER_OF(entry, struct promise, entry);
        if (bytes_equal(id_of(promise), id)) {
            table_remove(&api->promises, entry);
            return promise;
        }
    }
    return NULL;
}

void handle_await(struct api_job *job, const struct routed_request *routed)
{
    struct api *api = job->api;
    struct promise *promise = take_promise(api, routed->request->body);
    if (!promise) {
        job_refuse(job, 500, "no such promise: an id works once, at the sidecar that issued it");
    } else if (promise->status == 0) {
        promise->awaiter = job;
        http_exchange_watch(job->exchange, abandon_call, promise->call);
    } else {
        const struct bytes result = buffer_bytes(&promise->result);
        const struct bytes type =
            bytes_of(promise->has_type ? result.data : NULL, promise->type_size);
        job_respond_with(job, promise->status, type, bytes_after(result, promise->type_size));
        promise_free(api, promise);
    }
}

static void respond_to_call(struct api_job *job, const struct http_response *response)
{
    if (job->promise) {
        keep_promise(job->api, job->promise, response);
        job_free(job);
    } else {
        job_respond(job, response);
    }
}

/* A large result of a C program, which has to be parsed or escaped. */
struct wrapping {
    struct worker_task task;
    struct api_job *job;
    enum flow_kind kind;
    struct member_answer answer;
    struct buffer body, scratch;
    struct http_response response;
};

static void wrap_on_worker(struct worker_task *task)
{
    struct wrapping *wrapping = CONTAINER_OF(task, struct wrapping, task);
    wrapping->response = envelope_response(&wrapping->answer, wrapping->kind, &wrapping->scratch);
}

static void on_wrapped(struct worker_task *task)
{
    struct wrapping *wrapping = CONTAINER_OF(task, struct wrapping, task);
    wrapping->job->api->waiting_bytes -= wrapping->body.size;
    respond_to_call(wrapping->job, &wrapping->response);
    buffer_free(&wrapping->body);
    buffer_free(&wrapping->scratch);
    free(wrapping);
}

/* A result cannot be refused, so one that the worker has no room for is wrapped here. */
static void finish_call(struct api_job *job, const struct member_answer *answer)
{
    struct api *api = job->api;
    const struct bytes body = answer->message.body;
    if (answer->message.attributes.size || body.size < WORKER_BYTES_MIN ||
        api->waiting_bytes + body.size > API_MEMORY_BYTES_MAX) {
        const struct http_response response = envelope_response(answer, job->kind, &api->first);
        respond_to_call(job, &response);
        return;
    }
    struct wrapping *wrapping = NEW(struct wrapping);
    *wrapping = (struct wrapping){
        .task = {.run = wrap_on_worker, .done = on_wrapped},
        .job = job,
        .kind = job->kind,
        .answer = *answer,
    };
    put_bytes(&wrapping->body, body);
    wrapping->answer.message = (struct flow_message){.body = buffer_bytes(&wrapping->body)};
    api->waiting_bytes += body.size;
    worker_submit(api->options.worker, &wrapping->task);
}

static void finish_tell(struct api_job *job, const struct member_answer *answer)
{
    job_respond_with(job, 202, TYPE_TEXT, BYTES("OK"));
}

static void send_request(struct api_job *job, const struct routed_request *routed,
                         struct flow_record *record)
{
    struct api *api = job->api;
    struct bytes rest = routed->request->headers;
    bool tell = false, promise = false;
    for (struct bytes name, value; http_header_next(&rest, &name, &value);) {
        if (bytes_are_any_case(name, "pragma")) {
            tell |= bytes_are_any_case(value, "async");
            promise |= bytes_are_any_case(value, "promise");
        } else if (bytes_are_any_case(name, "idempotency-key")) {
            record->key = value;
        }
    }
    record->type = FLOW_REQUEST;
    record->trace = envelope_trace_of(routed->request->headers);
    record->message.body = routed->request->body;
    if (tell && promise) {
        job_refuse(job, 400, "Pragma asks for both a tell and a promise; give one of them");
        return;
    }
    if (tell) {
        job_send(job, record, finish_tell);
        return;
    }
    if (promise &&
        (api->promises.count >= API_PROMISES_MAX || api->promise_bytes > API_MEMORY_BYTES_MAX)) {
        job_refuse(job, 429, "too many promises have not been awaited; await them, or use tells");
        return;
    }
    if (promise)
        job->session = (struct session_name){0};
    job->admitted = promise ? make_promise : watch_caller;
    record->flags |= FLOW_WANTS_ANSWER;
    record->host_timeout = api->options.host_timeout;
    job->kind = record->target.kind;
    job->takes_failures = true;
    job_send(job, record, finish_call);
}

void handle_call_actor(struct api_job *job, const struct routed_request *routed)
{
    struct flow_record record = {
        .target = routed_actor(routed),
        .name = routed->route.names[2],
        .message.attributes = envelope_actor_request(),
    };
    job->session = session_name_parse(http_query_value(routed->query, "session"));
    send_request(job, routed, &record);
}

void handle_call_service(struct api_job *job, const struct routed_request *routed)
{
    struct buffer *attributes = &job->api->first;
    envelope_put_service_request(attributes, &(struct service_request){
                                                 .method = routed->request->method,
                                                 .headers = routed->request->headers,
                                             });
    struct buffer *path = &job->api->second;
    put_bytes(path, routed->route.names[1]);
    if (routed->query.size) {
        const bool has_query = http_target_path(buffer_bytes(path)).size < path->size;
        put_u8(path, has_query ? '&' : '?');
        put_bytes(path, routed->query);
    }
    struct flow_record record = {
        .flags = FLOW_DETACHED,
        .target = {FLOW_SERVICE, routed->route.names[0], {0}},
        .name = buffer_bytes(path),
        .message.attributes = buffer_bytes(attributes),
    };
    send_request(job, routed, &record);
}

void handle_delete_actor(struct api_job *job, const struct routed_request *routed)
{
    job_send(job, &(struct flow_record){.type = FLOW_DELETE, .target = routed_actor(routed)},
             finish_tell);
}

#include "runtime/sidecar/api/job.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

/* A method that names no session looks like new work, and the credits that it waits for may be held
 * by requests that wait for it. So no wait for admission is endless. */
#define ADMISSION_PATIENCE (30 * SECOND)

enum { SCRATCH_KEEP_BYTES = 64 * 1024 };

static void on_answer(struct member_request *request, const struct member_answer *answer);

static void clear_scratch(struct api *api)
{
    buffer_reset(&api->first, SCRATCH_KEEP_BYTES);
    buffer_reset(&api->second, SCRATCH_KEEP_BYTES);
}

struct api_job *job_begin(struct api *api, struct http_exchange *exchange)
{
    struct api_job *job = NEW(struct api_job);
    job->api = api;
    job->exchange = exchange;
    job->request.done = on_answer;
    clear_scratch(api);
    return job;
}

void job_free(struct api_job *job)
{
    CHECK(!job->exchange && !list_linked(&job->link));
    buffer_free(&job->note);
    buffer_free(&job->encoded);
    buffer_free(&job->rows);
    free(job->topic);
    free(job);
}

void job_respond(struct api_job *job, const struct http_response *response)
{
    http_respond(job->exchange, response);
    job->exchange = NULL;
    job_free(job);
}

void job_respond_with(struct api_job *job, unsigned status, struct bytes type, struct bytes body)
{
    job_respond(job, &(struct http_response){.status = status, .content_type = type, .body = body});
}

void job_respond_count(struct api_job *job, struct bytes type, uint64_t count)
{
    job->note.size = 0;
    put_decimal(&job->note, count);
    job_respond_with(job, 200, type, buffer_bytes(&job->note));
}

void job_refuse(struct api_job *job, unsigned status, const char *format, ...)
{
    char text[1024];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    http_respond_line(job->exchange, status, "%s", text);
    job->exchange = NULL;
    job_free(job);
}

void job_note_location(struct api_job *job, const struct routed_request *routed)
{
    put_text(&job->note, "Location: ");
    http_put_escaped(&job->note, http_target_path(routed->request->target), "/%");
    put_text(&job->note, "\r\n");
}

void job_respond_created(struct api_job *job)
{
    job_respond(job, &(struct http_response){.status = 201, .headers = buffer_bytes(&job->note)});
}

/* ---- Admission ---- */

static void job_fail(struct api_job *job, const struct error *error)
{
    job->uses_redis = false;
    member_request_fail(&job->request, error);
}

static const struct invocation *invocation_of(const struct api_job *job)
{
    return sessions_find(job->api->options.sessions, job->session);
}

static int note_admission(struct api_job *job, int status)
{
    if (status == 0) {
        job->since = loop_now(job->api->loop);
        if (job->admitted)
            job->admitted(job);
    }
    return status;
}

static int try_record(struct api_job *job, const struct flow_record *record, struct error *error)
{
    struct member *member = job->api->options.member;
    job->uses_redis = record->type == FLOW_UPDATE && !member_state_in_log(member);
    job->needs_credit = record->type == FLOW_REQUEST || record->type == FLOW_DELETE;
    return note_admission(job,
                          member_send(member, invocation_of(job), record, &job->request, error));
}

static struct flow_query encoded_query(const struct api_job *job)
{
    struct flow_query query;
    CHECK(flow_take_query(buffer_bytes(&job->encoded), &query));
    return query;
}

static int try_query(struct api_job *job, const struct flow_query *query, struct error *error)
{
    struct member *member = job->api->options.member;
    job->uses_redis = query->type <= FLOW_QUERY_COUNT && !member_state_in_log(member);
    return note_admission(job, member_query(member, NULL, query, &job->request, error));
}

static int try_encoded(struct api_job *job, struct error *error)
{
    struct member *member = job->api->options.member;
    const struct bytes encoded = buffer_bytes(&job->encoded);
    switch (job->operation) {
    case JOB_RECORD: {
        struct flow_record record;
        CHECK(flow_take_record(encoded, &record));
        record.trace = trace_split(&record.message.attributes);
        return try_record(job, &record, error);
    }
    case JOB_QUERY: {
        const struct flow_query query = encoded_query(job);
        return try_query(job, &query, error);
    }
    case JOB_TOPICS_RECORD: {
        struct topics_record record;
        CHECK(topics_take_record(encoded, &record));
        return topics_send(member, NULL, &record, &job->request, error);
    }
    case JOB_TOPICS_QUERY:
        return member_query_bytes(member, NULL, encoded, &job->request, error);
    }
    UNREACHABLE();
}

static size_t waiting_bytes(const struct api_job *job)
{
    return sizeof *job + job->encoded.size;
}

static void stop_waiting(struct api_job *job)
{
    list_remove(&job->link);
    job->api->waiting_bytes -= waiting_bytes(job);
}

static void fail_as_overloaded(struct api_job *job)
{
    struct error error;
    fail(&error, -EAGAIN, "the cluster is not taking requests; nothing was sent, so try again");
    job_fail(job, &error);
}

static void expire(struct api *api, struct list *queue)
{
    while (!list_empty(queue)) {
        struct api_job *job = CONTAINER_OF(queue->next, struct api_job, link);
        if (loop_now(api->loop) - job->since < ADMISSION_PATIENCE) {
            timer_start(api->loop, &api->admission_timer, loop_now(api->loop) + SECOND);
            return;
        }
        stop_waiting(job);
        fail_as_overloaded(job);
    }
}

static void on_patience(struct timer *timer)
{
    struct api *api = CONTAINER_OF(timer, struct api, admission_timer);
    for (size_t i = 0; i < QUEUES; i++)
        expire(api, &api->waiting[i]);
}

static enum job_queue queue_of(const struct api_job *job)
{
    if (job->uses_redis)
        return QUEUE_REDIS;
    if (invocation_of(job))
        return QUEUE_NESTED;
    return job->needs_credit ? QUEUE_REQUESTS : QUEUE_LOG;
}

static void start_waiting(struct api_job *job)
{
    struct api *api = job->api;
    if (api->waiting_bytes + waiting_bytes(job) > API_MEMORY_BYTES_MAX) {
        fail_as_overloaded(job);
        return;
    }
    job->since = loop_now(api->loop);
    api->waiting_bytes += waiting_bytes(job);
    list_append(&api->waiting[queue_of(job)], &job->link);
    api->admission_timer.fire = on_patience;
    if (!timer_running(&api->admission_timer))
        timer_start(api->loop, &api->admission_timer, job->since + ADMISSION_PATIENCE);
}

static void retry_queue(struct list *queue)
{
    while (!list_empty(queue)) {
        struct api_job *job = CONTAINER_OF(queue->next, struct api_job, link);
        struct error error;
        const int status = try_encoded(job, &error);
        if (status == -EAGAIN)
            return;
        stop_waiting(job);
        if (job->operation != JOB_QUERY)
            buffer_free(&job->encoded);
        if (status < 0)
            job_fail(job, &error);
    }
}

void api_retry_waiting(struct api *api)
{
    for (size_t i = 0; i < QUEUES; i++)
        retry_queue(&api->waiting[i]);
}

void job_send(struct api_job *job, const struct flow_record *record, job_finish *finish)
{
    struct error error;
    job->finish = finish;
    job->operation = JOB_RECORD;
    const int status = try_record(job, record, &error);
    if (status == -EAGAIN && flow_check_record(record, &error) == 0) {
        flow_put_record(&job->encoded, record);
        start_waiting(job);
    } else if (status < 0) {
        job_fail(job, &error);
    }
}

void job_send_topics(struct api_job *job, const struct topics_record *record, job_finish *finish)
{
    struct error error;
    job->finish = finish;
    job->operation = JOB_TOPICS_RECORD;
    const int status = topics_send(job->api->options.member, NULL, record, &job->request, &error);
    if (status == -EAGAIN && topics_check_record(record, &error) == 0) {
        topics_put_head(&job->encoded, record);
        put_bytes(&job->encoded, record->body);
        start_waiting(job);
    } else if (status < 0) {
        job_fail(job, &error);
    }
}

/* ---- Conversions ---- */

struct conversion_task {
    struct worker_task task;
    struct api_job *job;
    struct conversion conversion;
    struct buffer input, output;
    int status;
    struct error error;
};

static void end_conversion(struct api_job *job, const struct conversion *conversion,
                           struct bytes output, const struct error *error)
{
    if (error)
        job_refuse(job, envelope_status_of(error->code, FLOW_OK), "%s", error->message);
    else
        conversion->then(job, output);
}

static void convert_on_worker(struct worker_task *task)
{
    struct conversion_task *converting = CONTAINER_OF(task, struct conversion_task, task);
    converting->status =
        converting->conversion.convert(&converting->conversion, buffer_bytes(&converting->input),
                                       &converting->output, &converting->error);
}

static void on_converted(struct worker_task *task)
{
    struct conversion_task *converting = CONTAINER_OF(task, struct conversion_task, task);
    converting->job->api->waiting_bytes -= converting->input.size;
    buffer_free(&converting->input);
    end_conversion(converting->job, &converting->conversion, buffer_bytes(&converting->output),
                   converting->status < 0 ? &converting->error : NULL);
    buffer_free(&converting->output);
    free(converting);
}

void job_convert(struct api_job *job, struct bytes input, const struct conversion *conversion)
{
    struct api *api = job->api;
    if (input.size < WORKER_BYTES_MIN) {
        struct error error;
        const int status = conversion->convert(conversion, input, &api->second, &error);
        end_conversion(job, conversion, buffer_bytes(&api->second), status < 0 ? &error : NULL);
    } else if (api->waiting_bytes + input.size > API_MEMORY_BYTES_MAX) {
        job_refuse(job, 503, "too many large requests are under way; try again later");
    } else {
        struct conversion_task *converting = NEW(struct conversion_task);
        converting->task = (struct worker_task){.run = convert_on_worker, .done = on_converted};
        converting->job = job;
        converting->conversion = *conversion;
        put_bytes(&converting->input, input);
        api->waiting_bytes += input.size;
        worker_submit(api->options.worker, &converting->task);
    }
}

/* ---- Queries ---- */

void job_ask_topics(struct api_job *job, const struct topics_query *query, job_finish *finish)
{
    struct error error;
    job->finish = finish;
    job->operation = JOB_TOPICS_QUERY;
    job->encoded.size = 0;
    topics_put_query(&job->encoded, query);
    const int status = try_encoded(job, &error);
    if (status == -EAGAIN)
        start_waiting(job);
    else if (status < 0)
        job_fail(job, &error);
}

static void ask_page(struct api_job *job, const struct flow_query *query)
{
    struct error error;
    const int status = try_query(job, query, &error);
    if (status < 0 && status != -EAGAIN) {
        job_fail(job, &error);
        return;
    }
    struct buffer encoded = {0}; /* `query` may point into the old one. */
    flow_put_query(&encoded, query);
    buffer_free(&job->encoded);
    job->encoded = encoded;
    if (status == -EAGAIN)
        start_waiting(job);
}

void job_query(struct api_job *job, const struct flow_query *query, job_finish *finish)
{
    struct flow_query scoped = *query;
    scoped.application = job->api->options.application;
    job->finish = finish;
    job->operation = JOB_QUERY;

    /* A name that is too long would not decode again. */
    struct error error;
    if (query->target.type.size > FLOW_NAME_BYTES_MAX ||
        query->target.id.size > FLOW_ID_BYTES_MAX ||
        flow_key_bytes(query->key) > FLOW_KEY_BYTES_MAX) {
        fail(&error, -ENAMETOOLONG,
             "a name is too long: a type has at most %d bytes, an id %d and a key %d",
             FLOW_NAME_BYTES_MAX, FLOW_ID_BYTES_MAX, FLOW_KEY_BYTES_MAX);
        job_fail(job, &error);
        return;
    }
    ask_page(job, &scoped);
}

static void on_page(struct api_job *job, const struct member_answer *answer)
{
    const struct flow_page *page = &answer->page;
    if (page->next.size == 0 && job->rows.size == 0) {
        job->finish(job, answer);
        return;
    }
    put_bytes(&job->rows, page->rows.rest);
    if (job->rows.size > API_MEMORY_BYTES_MAX) {
        struct error error;
        fail(&error, -E2BIG, "the answer would exceed 256 MiB; ask for a part of it");
        job_fail(job, &error);
    } else if (page->next.size) {
        struct flow_query query = encoded_query(job);
        query.from = page->next;
        ask_page(job, &query);
    } else {
        struct member_answer whole = *answer;
        whole.page.rows = reader_of(buffer_bytes(&job->rows));
        job->finish(job, &whole);
    }
}

static void on_answer(struct member_request *request, const struct member_answer *answer)
{
    struct api_job *job = CONTAINER_OF(request, struct api_job, request);
    struct api *api = job->api;
    if (job->uses_redis)
        kar_metrics_add_redis(api->options.metrics, loop_now(api->loop) - job->since);
    clear_scratch(api);

    if (answer->status < 0 && !job->takes_failures)
        job_refuse(job, envelope_status_of(answer->status, answer->outcome), "%.*s",
                   BYTES_ARGS(answer->message.body));
    else if (answer->status == 0 && job->operation == JOB_QUERY)
        on_page(job, answer);
    else
        job->finish(job, answer);
}

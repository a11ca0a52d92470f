/* The routes of an actor's reminders. */
#include "runtime/sidecar/api/job.h"

#include "runtime/sidecar/format/json.h"
#include "runtime/sidecar/format/reminder.h"

static void finish_get(struct api_job *job, const struct member_answer *answer)
{
    struct buffer *out = &job->api->first;
    struct reader rows = answer->page.rows;
    put_u8(out, '[');
    for (struct flow_reminder_row row; flow_take_reminder_row(&rows, &row);) {
        json_put_separator(out);
        kar_reminder_put(out, &row);
    }
    put_u8(out, ']');
    binding_respond_found(job, buffer_bytes(out));
}

void handle_get_reminders(struct api_job *job, const struct routed_request *routed)
{
    job->single = routed->route.name_count == 3;
    const struct flow_query query = {
        .type = FLOW_QUERY_REMINDERS,
        .flags = FLOW_ONE_ACTOR | (job->single ? FLOW_ONE_KEY : 0),
        .target = routed_actor(routed),
        .key = routed->route.names[2],
    };
    job_query(job, &query, finish_get);
}

static void finish_put(struct api_job *job, const struct member_answer *answer)
{
    binding_respond_stored(job, answer->removed > 0);
}

void handle_put_reminder(struct api_job *job, const struct routed_request *routed)
{
    struct kar_reminder reminder = {0};
    struct bytes id = {0};
    const struct json_field fields[] = {
        {"data", &reminder.data},
        {"path", &reminder.path},
        {"targetTime", &reminder.target_time},
        {"period", &reminder.period},
        {"id", &id},
        {0},
    };
    struct flow_record record = {.target = routed_actor(routed), .key = routed->route.names[2]};
    struct error error;
    if (json_parse_only_fields(routed->request->body, fields, JSON_ANY_CASE, &error) < 0 ||
        json_decode_strings(fields + 1, &job->api->first, &error) < 0 ||
        binding_check(routed, id, reminder.path, &error) < 0 ||
        kar_reminder_to_record(&reminder, &record, &job->api->second, &error) < 0) {
        job_refuse(job, 400, "%s", error.message);
        return;
    }
    if (json_kind(reminder.data) == KIND_NULL)
        record.message.body = (struct bytes){0};
    job_send(job, &record, finish_put);
}

static void finish_delete(struct api_job *job, const struct member_answer *answer)
{
    job->api->options.metrics->reminders_cancelled += answer->removed;
    binding_respond_removed(job, answer->removed);
}

void handle_delete_reminders(struct api_job *job, const struct routed_request *routed)
{
    job->single = routed->route.name_count == 3;
    const struct flow_record record = {
        .type = FLOW_UNREMIND,
        .flags = FLOW_WANTS_ANSWER | (job->single ? 0 : FLOW_ALL),
        .target = routed_actor(routed),
        .key = routed->route.names[2],
    };
    job_send(job, &record, finish_delete);
}

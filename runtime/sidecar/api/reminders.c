/* The routes of an actor's reminders. */
#include "runtime/sidecar/api/job.h"

#include "runtime/sidecar/format/json.h"
#include "runtime/sidecar/format/reminder.h"

static int put_reminders(const struct conversion *conversion, struct bytes page, struct buffer *out,
                         struct error *error)
{
    struct reader rows = reader_of(page);
    put_u8(out, '[');
    for (struct flow_reminder_row row; flow_take_reminder_row(&rows, &row);) {
        json_put_separator(out);
        kar_reminder_put(out, &row);
    }
    put_u8(out, ']');
    return 0;
}

static void finish_get(struct api_job *job, const struct member_answer *answer)
{
    job_convert(job, answer->page.rows.rest,
                &(struct conversion){.convert = put_reminders, .then = binding_respond_found});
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

/* Makes a blob of each field, in the order of `fields`. */
static int parse_reminder(const struct conversion *conversion, struct bytes body,
                          struct buffer *out, struct error *error)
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
    struct buffer texts = {0};
    const bool parsed = json_parse_only_fields(body, fields, JSON_ANY_CASE, error) == 0 &&
                        json_decode_strings(fields + 1, &texts, error) == 0;
    if (json_kind(reminder.data) == KIND_NULL)
        reminder.data = (struct bytes){0};
    for (const struct json_field *field = fields; parsed && field->name; field++)
        put_blob(out, *field->value);
    buffer_free(&texts);
    return parsed ? 0 : error->code;
}

static void send_reminder(struct api_job *job, struct bytes blobs)
{
    struct reader fields = reader_of(blobs), names = reader_of(buffer_bytes(&job->note));
    struct kar_reminder reminder;
    reminder.data = take_blob(&fields);
    reminder.path = take_blob(&fields);
    reminder.target_time = take_blob(&fields);
    reminder.period = take_blob(&fields);
    struct flow_record record = {.target.kind = FLOW_ACTOR};
    record.target.type = take_blob(&names);
    record.target.id = take_blob(&names);
    record.key = take_blob(&names);

    struct buffer attributes = {0};
    struct error error;
    if (binding_check(record.key, take_blob(&fields), reminder.path, &error) < 0 ||
        kar_reminder_to_record(&reminder, &record, &attributes, &error) < 0)
        job_refuse(job, 400, "%s", error.message);
    else
        job_send(job, &record, finish_put);
    buffer_free(&attributes);
}

void handle_put_reminder(struct api_job *job, const struct routed_request *routed)
{
    for (size_t i = 0; i < routed->route.name_count; i++)
        put_blob(&job->note, routed->route.names[i]);
    job_convert(job, routed->request->body,
                &(struct conversion){.convert = parse_reminder, .then = send_reminder});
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

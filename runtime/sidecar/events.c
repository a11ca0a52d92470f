/* The routes of topics, and of an actor's subscriptions to them. */
#include "runtime/sidecar/job.h"

#include <errno.h>

#include "runtime/sidecar/json.h"

static void put_string_member(struct buffer *out, const char *key, struct bytes text)
{
    json_put_key(out, bytes_of_text(key));
    json_put_string(out, text);
}

static void put_actor_member(struct buffer *out, const char *key, const struct flow_target *actor)
{
    json_put_key(out, bytes_of_text(key));
    put_u8(out, '{');
    put_string_member(out, "Type", actor->type);
    put_string_member(out, "ID", actor->id);
    put_u8(out, '}');
}

static void put_subscription(struct buffer *out, const struct topic_subscription *row,
                             struct buffer *path)
{
    path->size = 0;
    put_u8(path, '/');
    put_bytes(path, row->method);

    put_u8(out, '{');
    put_actor_member(out, "actor", &row->actor);
    put_string_member(out, "id", row->id);
    put_string_member(out, "path", buffer_bytes(path));
    put_string_member(out, "topic", row->topic);
    put_string_member(out, "group", row->group);
    if (row->content_type.size)
        put_string_member(out, "contenttype", row->content_type);
    json_put_key(out, BYTES("oldestoffset"));
    put_text(out, row->oldest ? "true}" : "false}");
}

static void finish_get(struct job *job, const struct member_answer *answer)
{
    struct buffer *out = &job->api->first;
    struct reader rows = reader_of(answer->message.body);
    put_u8(out, '[');
    for (struct topic_subscription row; topics_take_subscription(&rows, &row);) {
        json_put_separator(out);
        put_subscription(out, &row, &job->api->second);
    }
    put_u8(out, ']');
    binding_respond_found(job, buffer_bytes(out));
}

void handle_get_subscriptions(struct job *job, const struct ask *ask)
{
    job->single = ask->route.name_count == 3;
    const struct topics_query query = {
        .type = TOPICS_QUERY_SUBSCRIPTIONS,
        .flags = job->single ? 0 : TOPICS_ALL,
        .actor = ask_actor(ask),
        .id = ask->route.names[2],
    };
    job_ask_topics(job, &query, finish_get);
}

static int check_only_strings(struct bytes body, struct error *error)
{
    for (struct bytes key, value; json_next_member(&body, &key, &value);)
        if (json_kind(value) != KIND_STRING && json_kind(value) != KIND_NULL)
            return fail(error, -EINVAL, "%.*s must be a string", BYTES_ARGS(key));
    return 0;
}

static void finish_subscribe(struct job *job, const struct member_answer *answer)
{
    binding_respond_stored(job, answer->removed > 0);
}

void handle_put_subscription(struct job *job, const struct ask *ask)
{
    struct topics_record record = {
        .type = TOPICS_SUBSCRIBE,
        .subscription = {.actor = ask_actor(ask), .id = ask->route.names[2]},
    };
    struct topic_subscription *subscription = &record.subscription;
    struct bytes path = {0}, oldest = {0};
    const struct json_field fields[] = {
        {"path", &path},
        {"topic", &subscription->topic},
        {"contentType", &subscription->content_type},
        {"group", &subscription->group},
        {"offsetOldest", &oldest},
        {0},
    };
    struct error error;
    if (json_parse_fields(ask->request->body, fields, JSON_EXACT_CASE, &error) < 0 ||
        check_only_strings(ask->request->body, &error) < 0 ||
        json_decode_strings(fields, &job->api->first, &error) < 0) {
        job_refuse(job, 400, "%s", error.message);
        return;
    }
    subscription->method = envelope_method_of(path);
    subscription->oldest = bytes_are(oldest, "true");
    job_send_topics(job, &record, finish_subscribe);
}

static void finish_unsubscribe(struct job *job, const struct member_answer *answer)
{
    binding_respond_removed(job, answer->removed);
}

void handle_delete_subscriptions(struct job *job, const struct ask *ask)
{
    job->single = ask->route.name_count == 3;
    const struct topics_record record = {
        .type = TOPICS_UNSUBSCRIBE,
        .flags = job->single ? 0 : TOPICS_ALL,
        .subscription = {.actor = ask_actor(ask), .id = ask->route.names[2]},
    };
    job_send_topics(job, &record, finish_unsubscribe);
}

static int parse_settings(struct api *api, struct bytes entries, struct topic_settings *settings,
                          struct error *error)
{
    if (json_kind(entries) != KIND_OBJECT && json_kind(entries) != KIND_NULL)
        return fail(error, -EINVAL, "\"configEntries\" must be an object");
    for (struct bytes key, value; json_next_member(&entries, &key, &value);) {
        api->first.size = api->second.size = 0;
        json_put_text_of(&api->first, key);
        json_put_text_of(&api->second, value);
        if (json_kind(value) != KIND_NULL &&
            topic_settings_parse(settings, buffer_bytes(&api->first), buffer_bytes(&api->second),
                                 error) < 0)
            return -EINVAL;
    }
    return 0;
}

/* The replication factor is ignored: every topic is on all nodes. */
static int parse_topic(struct api *api, struct bytes body, struct topics_record *record,
                       struct error *error)
{
    struct bytes partitions = {0}, entries = {0};
    const struct json_field fields[] = {
        {"numPartitions", &partitions}, {"configEntries", &entries}, {0}};
    if (body.size && json_parse_fields(body, fields, JSON_ANY_CASE, error) < 0)
        return -EINVAL;

    uint64_t count = 0; /* As with Kafka's -1, the default. */
    if (json_kind(partitions) != KIND_NULL && !bytes_are(partitions, "-1") &&
        (!bytes_to_decimal(partitions, &count) || count > TOPIC_PARTITIONS_MAX))
        return fail(error, -EINVAL, "\"numPartitions\" must be a whole number up to %d",
                    TOPIC_PARTITIONS_MAX);
    record->partitions = count ? (uint32_t)count : 1;
    return parse_settings(api, entries, &record->settings, error);
}

static void finish_create(struct job *job, const struct member_answer *answer)
{
    if (answer->added)
        job_respond_created(job);
    else
        job_respond_with(job, 200, TYPE_TEXT, BYTES("Already existed"));
}

void handle_put_topic(struct job *job, const struct ask *ask)
{
    struct topics_record record = {.type = TOPICS_CREATE, .topic = ask->route.names[0]};
    struct error error;
    if (parse_topic(job->api, ask->request->body, &record, &error) < 0) {
        job_refuse(job, 400, "%s", error.message);
        return;
    }
    job_note_location(job, ask);
    job_send_topics(job, &record, finish_create);
}

static void finish_with_ok(struct job *job, const struct member_answer *answer)
{
    job_respond_with(job, 200, TYPE_TEXT, BYTES("OK"));
}

void handle_delete_topic(struct job *job, const struct ask *ask)
{
    job_send_topics(job,
                    &(struct topics_record){.type = TOPICS_DELETE, .topic = ask->route.names[0]},
                    finish_with_ok);
}

static void finish_publish(struct job *job, const struct member_answer *answer)
{
    if (answer->status == 0) {
        finish_with_ok(job, answer);
        return;
    }
    const unsigned status = envelope_status_of(answer->status, answer->outcome);
    job_refuse(job, status == 500 ? 400 : status, "%.*s", BYTES_ARGS(answer->message.body));
}

void handle_publish(struct job *job, const struct ask *ask)
{
    const struct topics_record record = {
        .type = TOPICS_PUBLISH,
        .topic = ask->route.names[0],
        .body = ask->request->body,
    };
    job->takes_failures = true;
    job_send_topics(job, &record, finish_publish);
}

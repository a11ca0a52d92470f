/* The routes of topics, and of an actor's subscriptions to them. */
#include "runtime/sidecar/api/job.h"

#include <errno.h>

#include "runtime/sidecar/format/json.h"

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

static void finish_get(struct api_job *job, const struct member_answer *answer)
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

void handle_get_subscriptions(struct api_job *job, const struct routed_request *routed)
{
    job->single = routed->route.name_count == 3;
    const struct topics_query query = {
        .type = TOPICS_QUERY_SUBSCRIPTIONS,
        .flags = job->single ? 0 : TOPICS_ALL,
        .actor = routed_actor(routed),
        .id = routed->route.names[2],
    };
    job_ask_topics(job, &query, finish_get);
}

static void finish_subscribe(struct api_job *job, const struct member_answer *answer)
{
    binding_respond_stored(job, answer->removed > 0);
}

void handle_put_subscription(struct api_job *job, const struct routed_request *routed)
{
    struct topics_record record = {
        .type = TOPICS_SUBSCRIBE,
        .subscription = {.actor = routed_actor(routed), .id = routed->route.names[2]},
    };
    struct topic_subscription *subscription = &record.subscription;
    struct bytes path = {0}, oldest = {0}, id = {0};
    const struct json_field fields[] = {
        {"path", &path},
        {"topic", &subscription->topic},
        {"contentType", &subscription->content_type},
        {"group", &subscription->group},
        {"offsetOldest", &oldest},
        {"id", &id},
        {0},
    };
    struct error error;
    if (json_parse_only_fields(routed->request->body, fields, JSON_EXACT_CASE, &error) < 0 ||
        json_decode_strings(fields, &job->api->first, &error) < 0 ||
        binding_check(routed->route.names[2], id, path, &error) < 0) {
        job_refuse(job, 400, "%s", error.message);
        return;
    }
    if (oldest.size && !bytes_are(oldest, "true") && !bytes_are(oldest, "false")) {
        job_refuse(job, 400, "\"offsetOldest\" must be \"true\" or \"false\"");
        return;
    }
    subscription->method = envelope_method_of(path);
    subscription->oldest = bytes_are(oldest, "true");
    job_send_topics(job, &record, finish_subscribe);
}

static void finish_unsubscribe(struct api_job *job, const struct member_answer *answer)
{
    binding_respond_removed(job, answer->removed);
}

void handle_delete_subscriptions(struct api_job *job, const struct routed_request *routed)
{
    job->single = routed->route.name_count == 3;
    const struct topics_record record = {
        .type = TOPICS_UNSUBSCRIBE,
        .flags = job->single ? 0 : TOPICS_ALL,
        .subscription = {.actor = routed_actor(routed), .id = routed->route.names[2]},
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
    return topic_settings_check(settings, error);
}

/* Every topic is on all nodes, which meets any replication factor that a cluster can. */
static int parse_topic(struct api *api, struct bytes body, struct topics_record *record,
                       struct error *error)
{
    struct bytes partitions = {0}, copies = {0}, entries = {0};
    const struct json_field fields[] = {
        {"numPartitions", &partitions},
        {"replicationFactor", &copies},
        {"configEntries", &entries},
        {0},
    };
    if (body.size && json_parse_only_fields(body, fields, JSON_ANY_CASE, error) < 0)
        return -EINVAL;
    if (json_kind(copies) != KIND_NULL && json_kind(copies) != KIND_NUMBER)
        return fail(error, -EINVAL, "\"replicationFactor\" must be a number");

    uint64_t count = 0; /* As with Kafka's -1, the default. */
    if (json_kind(partitions) != KIND_NULL && !bytes_are(partitions, "-1") &&
        (!bytes_to_decimal(partitions, &count) || count > TOPIC_PARTITIONS_MAX))
        return fail(error, -EINVAL, "\"numPartitions\" must be a whole number up to %d",
                    TOPIC_PARTITIONS_MAX);
    record->partitions = count ? (uint32_t)count : 1;
    return parse_settings(api, entries, &record->settings, error);
}

/* Returns the name of something that the request asks for and the topic lacks, or null. */
static const char *difference(const struct api_job *job, const struct topic_row *topic)
{
    if (job->partitions > topic->partitions)
        return "numPartitions";
    /* A topic that was created under version 1 has lost the others. */
    const uint64_t compared =
        job->settings.given & (TOPIC_SETTINGS_OF_VERSION_1 | TOPIC_SETTINGS_OF_VERSION_2);
    for (enum topic_setting setting = 0; setting < TOPIC_SETTING_COUNT; setting++)
        if (compared >> setting & 1 &&
            topic_setting(&job->settings, setting) != topic_setting(&topic->settings, setting))
            return topic_setting_rule(setting)->name;
    return NULL;
}

static void finish_compare(struct api_job *job, const struct member_answer *answer)
{
    struct reader rows = reader_of(answer->message.body);
    struct topic_row topic;
    const char *name = topics_take_topic_row(&rows, &topic) ? difference(job, &topic) : NULL;
    if (name)
        job_refuse(job, 409,
                   "the topic exists with another %s; leave that out, or change the topic with "
                   "a Kafka admin client",
                   name);
    else
        job_respond_with(job, 200, TYPE_TEXT, BYTES("Already existed"));
}

static void finish_create(struct api_job *job, const struct member_answer *answer)
{
    const struct topics_query query = {.type = TOPICS_QUERY_TOPICS,
                                       .topic = bytes_of_text(job->topic)};
    job->takes_failures = false;
    if (answer->outcome == FLOW_INVALID && topic_settings_need_version_2(&job->settings))
        job_refuse(job, 400, "%s", TOPIC_SETTINGS_NEED_VERSION_2);
    else if (answer->status < 0)
        job_refuse(job, envelope_status_of(answer->status, answer->outcome), "%.*s",
                   BYTES_ARGS(answer->message.body));
    else if (answer->added)
        job_respond_created(job);
    else
        job_ask_topics(job, &query, finish_compare);
}

void handle_put_topic(struct api_job *job, const struct routed_request *routed)
{
    struct topics_record record = {.type = TOPICS_CREATE, .topic = routed->route.names[0]};
    struct error error;
    if (parse_topic(job->api, routed->request->body, &record, &error) < 0) {
        job_refuse(job, 400, "%s", error.message);
        return;
    }
    job->topic = bytes_duplicate(record.topic);
    job->partitions = record.partitions;
    job->settings = record.settings;
    job->takes_failures = true;
    job_note_location(job, routed);
    job_send_topics(job, &record, finish_create);
}

static void finish_with_ok(struct api_job *job, const struct member_answer *answer)
{
    job_respond_with(job, 200, TYPE_TEXT, BYTES("OK"));
}

void handle_delete_topic(struct api_job *job, const struct routed_request *routed)
{
    job_send_topics(job,
                    &(struct topics_record){.type = TOPICS_DELETE, .topic = routed->route.names[0]},
                    finish_with_ok);
}

static void finish_publish(struct api_job *job, const struct member_answer *answer)
{
    if (answer->status == 0) {
        finish_with_ok(job, answer);
        return;
    }
    if (answer->outcome == FLOW_INVALID && job->has_idempotency_key) {
        job_refuse(job, 400, "%s", TOPICS_NEEDS_VERSION_2);
        return;
    }
    const unsigned status = envelope_status_of(answer->status, answer->outcome);
    job_refuse(job, status == 500 ? 400 : status, "%.*s", BYTES_ARGS(answer->message.body));
}

void handle_publish(struct api_job *job, const struct routed_request *routed)
{
    const struct bytes key = http_query_value(routed->query, "key");
    http_put_unescaped(&job->api->first, key);
    const struct topics_record record = {
        .type = TOPICS_PUBLISH,
        .flags = key.data ? TOPICS_KEYED : 0,
        .topic = routed->route.names[0],
        .key = buffer_bytes(&job->api->first),
        .idempotency_key = http_header(routed->request->headers, "idempotency-key"),
        .trace = envelope_trace_of(routed->request->headers),
        .body = routed->request->body,
    };
    job->has_idempotency_key = record.idempotency_key.size > 0;
    job->takes_failures = true;
    job_send_topics(job, &record, finish_publish);
}

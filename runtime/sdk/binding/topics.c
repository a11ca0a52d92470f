/* Topics, events and subscriptions. */
#include "runtime/member/topics.h"

#include <errno.h>

#include "runtime/sdk/binding/internal.h"
#include "runtime/sidecar/format/json.h"

static int send_record(struct operation *operation, const struct topics_record *record,
                       struct error *error)
{
    return topics_send(operation->binding->member, operation->asker->invocation, record,
                       &operation->request, error);
}

static int set_if_given(struct topic_settings *settings, enum topic_setting setting, uint64_t value,
                        struct error *error)
{
    return value
               ? topic_settings_set(settings, setting, value == NEVER ? -1 : (int64_t)value, error)
               : 0;
}

int issue_create_topic(struct operation *operation, struct error *error)
{
    uint64_t partitions = 1, retention_ms = 0, retention_bytes = 0;
    const struct option options[] = {
        {"partitions", .count = &partitions},
        {"retentionMs", .count = &retention_ms, .endless = true, .nonzero = true},
        {"retentionBytes", .count = &retention_bytes, .endless = true, .nonzero = true},
        {0},
    };
    struct topics_record record = {.type = TOPICS_CREATE, .topic = operation->command.name};
    if (operation_options(operation, options, error) < 0 ||
        set_if_given(&record.settings, TOPIC_RETENTION_MS, retention_ms, error) < 0 ||
        set_if_given(&record.settings, TOPIC_RETENTION_BYTES, retention_bytes, error) < 0)
        return -EINVAL;
    record.partitions = (uint32_t)min_u64(partitions, UINT32_MAX);
    return send_record(operation, &record, error);
}

int issue_delete_topic(struct operation *operation, struct error *error)
{
    const struct topics_record record = {.type = TOPICS_DELETE, .topic = operation->command.name};
    return send_record(operation, &record, error);
}

int issue_publish(struct operation *operation, struct error *error)
{
    const struct binding_command *command = &operation->command;
    struct topics_record record = {
        .type = TOPICS_PUBLISH,
        .flags = command->key.data ? TOPICS_KEYED : 0,
        .topic = command->name,
        .key = command->key,
        .body = command->value,
    };
    const struct option key = {"idempotencyKey", .text = &record.idempotency_key};
    if (operation_traced_options(operation, key, &record.trace, error) < 0)
        return -EINVAL;
    if (record.idempotency_key.data && !record.idempotency_key.size)
        return fail(error, -EINVAL, "the idempotency key is empty; give one, or leave it out");
    return send_record(operation, &record, error);
}

int issue_subscribe(struct operation *operation, struct error *error)
{
    const struct binding_command *command = &operation->command;
    struct topics_record record = {.type = TOPICS_SUBSCRIBE};
    struct topic_subscription *terms = &record.subscription;
    *terms = (struct topic_subscription){
        .actor = operation_target(operation),
        .id = command->key.data ? command->key : command->value,
        .topic = command->value,
        .method = command->name,
    };
    const struct option options[] = {
        {"group", .text = &terms->group}, {"fromStart", .flag = &terms->oldest}, {0}};
    if (operation_options(operation, options, error) < 0)
        return -EINVAL;
    if (!terms->method.size)
        return fail(error, -EINVAL, "a subscription needs a method");
    struct buffer group = {0};
    if (!terms->group.size)
        terms->group = topics_own_group(operation->binding->member, terms, &group);
    const int status = send_record(operation, &record, error);
    buffer_free(&group);
    return status;
}

int issue_unsubscribe(struct operation *operation, struct error *error)
{
    const struct bytes name = operation->command.key;
    const struct topics_record record = {
        .type = TOPICS_UNSUBSCRIBE,
        .flags = name.data ? 0 : TOPICS_ALL,
        .subscription = {.actor = operation_target(operation), .id = name},
    };
    return send_record(operation, &record, error);
}

int issue_subscriptions(struct operation *operation, struct error *error)
{
    const struct topics_query query = {
        .type = TOPICS_QUERY_SUBSCRIPTIONS,
        .flags = TOPICS_ALL,
        .actor = operation_target(operation),
    };
    return topics_ask(operation->binding->member, operation->asker->invocation, &query,
                      &operation->request, error);
}

void answer_subscriptions(struct operation *operation, const struct member_answer *answer,
                          struct buffer *out)
{
    put_text(out, "{\"rows\":[");
    struct reader rows = reader_of(answer->message.body);
    for (struct topic_subscription row; topics_take_subscription(&rows, &row);) {
        json_put_separator(out);
        put_text(out, "{\"name\":");
        json_put_string(out, row.id);
        put_text(out, ",\"topic\":");
        json_put_string(out, row.topic);
        put_text(out, ",\"method\":");
        json_put_string(out, row.method);
        put_text(out, ",\"group\":");
        json_put_string(out, row.group.size ? row.group : row.id);
        put_text(out, row.oldest ? ",\"fromStart\":true}" : ",\"fromStart\":false}");
    }
    put_text(out, "],\"next\":null}");
}

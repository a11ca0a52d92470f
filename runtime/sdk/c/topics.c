/* keel/topics.h */
#include <keel/topics.h>
#include <stdlib.h>

#include "runtime/member/topics.h"
#include "runtime/sdk/c/internal.h"

/* Sends `record`, or else asks `query`. */
struct topics_operation {
    struct operation operation;
    const struct topics_record *record;
    const struct topics_query *query;
    uint64_t added, removed;
    struct buffer rows;
};

static int issue(struct operation *operation, struct error *error)
{
    const struct topics_operation *own =
        CONTAINER_OF(operation, struct topics_operation, operation);
    const struct keel *keel = operation->keel;
    struct member *member = keel->process->member;
    return own->record
               ? topics_send(member, keel->invocation, own->record, &operation->request, error)
               : topics_ask(member, keel->invocation, own->query, &operation->request, error);
}

static void take(struct operation *operation, const struct member_answer *answer)
{
    struct topics_operation *own = CONTAINER_OF(operation, struct topics_operation, operation);
    own->added = answer->added;
    own->removed = answer->removed;
    if (own->query)
        put_bytes(&own->rows, answer->message.body);
}

/* Returns a negative errno, or whether the record added or removed anything. */
static int perform(struct keel *keel, const struct topics_record *record)
{
    struct topics_operation own = {.operation = {.issue = issue, .take = take}, .record = record};
    const int status = operation_perform(keel, &own.operation);
    return status < 0 ? status : own.added || own.removed;
}

static int success_or(int status)
{
    return status < 0 ? status : 0;
}

/* ---- Topics ---- */

static int set_unless_zero(struct topic_settings *settings, enum topic_setting setting,
                           int64_t value)
{
    return value ? topic_settings_set(settings, setting, value, scheduler_error()) : 0;
}

int keel_topic_create(struct keel *keel, const char *topic,
                      const struct keel_topic_options *options)
{
    struct keel_topic_options taken;
    int status = take_sized(&taken, sizeof taken, options, "keel_topic_options");
    struct topics_record record = {
        .type = TOPICS_CREATE,
        .topic = bytes_of_text(topic),
        .partitions = taken.partitions ? taken.partitions : 1,
    };
    if (status == 0)
        status = set_unless_zero(&record.settings, TOPIC_RETENTION_MS, taken.retention_ms);
    if (status == 0)
        status = set_unless_zero(&record.settings, TOPIC_RETENTION_BYTES, taken.retention_bytes);
    if (status == 0)
        status = perform(keel, &record);
    return status ? success_or(status) : sdk_fail(-EEXIST, "topic %s exists already", topic);
}

int keel_topic_delete(struct keel *keel, const char *topic)
{
    const struct topics_record record = {.type = TOPICS_DELETE, .topic = bytes_of_text(topic)};
    const int status = perform(keel, &record);
    return status ? success_or(status) : sdk_fail(-ENOENT, "there is no topic %s", topic);
}

int keel_publish_with(struct keel *keel, const char *topic, struct keel_bytes event,
                      const struct keel_publish_options *options)
{
    struct keel_publish_options taken;
    int status = take_sized(&taken, sizeof taken, options, "keel_publish_options");
    if (status < 0)
        return status;
    if (taken.idempotency_key && !*taken.idempotency_key)
        return sdk_fail(-EINVAL, "the idempotency key is empty; give one, or null for none");
    struct topics_record record = {
        .type = TOPICS_PUBLISH,
        .flags = taken.key ? TOPICS_KEYED : 0,
        .topic = bytes_of_text(topic),
        .key = bytes_from_public(taken.key ? *taken.key : KEEL_NOTHING),
        .idempotency_key = bytes_of_text(taken.idempotency_key),
        .body = bytes_from_public(event),
    };
    if (trace_take(bytes_of_text(taken.traceparent), bytes_of_text(taken.tracestate), &record.trace,
                   scheduler_error()) < 0)
        return -EINVAL;
    status = perform(keel, &record);
    if (status == -EINVAL && taken.idempotency_key && !is_atomic(keel) &&
        topics_check_record(&record, NULL) == 0)
        return sdk_fail(status, TOPICS_NEEDS_VERSION_2);
    return success_or(status);
}

int keel_publish(struct keel *keel, const char *topic, struct keel_bytes event)
{
    return keel_publish_with(keel, topic, event, NULL);
}

int keel_publish_keyed(struct keel *keel, const char *topic, struct keel_bytes key,
                       struct keel_bytes event)
{
    const struct keel_publish_options options = {.size = sizeof options, .key = &key};
    return keel_publish_with(keel, topic, event, &options);
}

/* ---- Subscriptions ---- */

int keel_subscribe(struct keel *keel, struct keel_ref actor,
                   const struct keel_subscription *subscription)
{
    struct keel_subscription wanted;
    int status = take_sized(&wanted, sizeof wanted, subscription, "keel_subscription");
    if (status < 0)
        return status;
    if (!wanted.method || !*wanted.method)
        return sdk_fail(-EINVAL, "a subscription needs a method");
    struct topics_record record = {
        .type = TOPICS_SUBSCRIBE,
        .subscription =
            {
                .actor = target_of(actor),
                .id = bytes_of_text(wanted.name ? wanted.name : wanted.topic),
                .topic = bytes_of_text(wanted.topic),
                .method = bytes_of_text(wanted.method),
                .group = bytes_of_text(wanted.group),
                .oldest = wanted.from_start,
            },
    };
    struct buffer group = {0};
    if (!record.subscription.group.size)
        record.subscription.group =
            topics_own_group(keel->process->member, &record.subscription, &group);
    status = perform(keel, &record);
    buffer_free(&group);
    return success_or(status);
}

int keel_unsubscribe(struct keel *keel, struct keel_ref actor, const char *name)
{
    const struct topics_record record = {
        .type = TOPICS_UNSUBSCRIBE,
        .flags = name ? 0 : TOPICS_ALL,
        .subscription = {.actor = target_of(actor), .id = bytes_of_text(name)},
    };
    const int status = perform(keel, &record);
    return status || !name ? success_or(status)
                           : sdk_fail(-ENOENT, "the actor has no such subscription");
}

typedef int subscription_visit(void *context, const struct keel_subscription *subscription);

static int visit_row(const struct topic_subscription *row, subscription_visit *visit, void *context)
{
    char *texts[] = {bytes_duplicate(row->topic), bytes_duplicate(row->method),
                     bytes_duplicate(row->id),
                     bytes_duplicate(row->group.size ? row->group : row->id)};
    const struct keel_subscription subscription = {
        .size = sizeof subscription,
        .topic = texts[0],
        .method = texts[1],
        .name = texts[2],
        .group = texts[3],
        .from_start = row->oldest,
    };
    const int status = visit(context, &subscription);
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        free(texts[i]);
    return status;
}

int keel_subscription_scan(struct keel *keel, struct keel_ref actor, const char *name,
                           subscription_visit *visit, void *context)
{
    const struct topics_query query = {
        .type = TOPICS_QUERY_SUBSCRIPTIONS,
        .flags = name ? 0 : TOPICS_ALL,
        .actor = target_of(actor),
        .id = bytes_of_text(name),
    };
    struct topics_operation own = {.operation = {.issue = issue, .take = take}, .query = &query};
    int status = operation_perform(keel, &own.operation);
    struct reader rows = reader_of(buffer_bytes(&own.rows));
    for (struct topic_subscription row; status == 0 && topics_take_subscription(&rows, &row);)
        status = visit_row(&row, visit, context);
    buffer_free(&own.rows);
    return status;
}

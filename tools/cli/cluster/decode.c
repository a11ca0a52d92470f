#include "tools/cli/cluster/decode.h"

#include "log/protocol/status.h"
#include "log/service/ledger.h"
#include "runtime/machine/flow/moves.h"
#include "runtime/protocol/topics.h"
#include "tools/cli/output.h"

static const char *const operations[UINT8_MAX + 1] = {
    [FLOW_REQUEST] = "tell",
    [FLOW_RETURN] = "return",
    [FLOW_TAIL_CALL] = "tail-call",
    [FLOW_UPDATE] = "update",
    [FLOW_DEACTIVATE] = "deactivate",
    [FLOW_DELETE] = "delete",
    [FLOW_OFFER] = "offer",
    [FLOW_DRAIN] = "drain",
    [FLOW_REMIND] = "remind",
    [FLOW_UNREMIND] = "unremind",
    [FLOW_RETRY] = "retry",
    [FLOW_KILL] = "kill",
    [FLOW_CLEAR] = "clear",
    [FLOW_WITHDRAW] = "withdraw",
    [FLOW_DECLINE] = "decline",
    [FLOW_RESTARTED] = "restarted",
    [FLOW_RETRY_FAILED] = "retry-failed",
    [FLOW_DROP_FAILED] = "drop-failed",
    [FLOW_STORE_NOTE] = "store-note",
    [FLOW_ABANDON] = "abandon",
    [FLOW_KEEP_FAILED] = "keep-failed",
    [FLOW_COMMIT] = "commit",
    [FLOW_REMEMBER] = "remember",
    [FLOW_RECALL] = "recall",
    [FLOW_KEEP_KEYS] = "keep-keys",
    [FLOW_SHED] = "shed-actor",
    [FLOW_MOVE] = "move-values",
    [FLOW_FORBIDDEN] = "forbidden",
    [TOPICS_CREATE] = "create-topic",
    [TOPICS_DELETE] = "delete-topic",
    [TOPICS_GROW] = "grow-topic",
    [TOPICS_CONFIGURE] = "configure-topic",
    [TOPICS_PUBLISH] = "publish",
    [TOPICS_SUBSCRIBE] = "subscribe",
    [TOPICS_UNSUBSCRIBE] = "unsubscribe",
    [TOPICS_PUBLISH_ONCE] = "publish",
    [TOPICS_CREATE_2] = "create-topic",
    [TOPICS_APPEND] = "append",
    [TOPICS_TRUNCATE] = "truncate",
    [TOPICS_FEED] = "feed",
    [TOPICS_COMMIT] = "commit-offsets",
    [TOPICS_FORGET] = "forget-group",
    [TOPICS_ANNOUNCE] = "announce",
    [TOPICS_NOTE] = "note",
    [TOPICS_SHED] = "shed",
    [TOPICS_PACK] = "pack",
    [TOPICS_REGISTER] = "register-producer",
    [TOPICS_ENLIST] = "enlist",
    [TOPICS_STAGE] = "stage-offsets",
    [TOPICS_DECIDE] = "decide",
};

/* These two leave out what is empty or 0. */
static void add_text(json_t *object, const char *key, struct bytes text)
{
    if (text.size)
        json_object_set_new(object, key, json_of_bytes(text));
}

static void add_number(json_t *object, const char *key, uint64_t number)
{
    if (number)
        json_object_set_new(object, key, json_integer((json_int_t)min_u64(number, INT64_MAX)));
}

static void add_name(json_t *object, const char *key, const char *name)
{
    add_text(object, key, bytes_of_text(name));
}

static void add_target(json_t *object, const struct flow_target *target)
{
    add_text(object, target->kind == FLOW_ACTOR ? "type" : "service", target->type);
    add_text(object, "id", target->id);
}

static void add_offers(json_t *object, struct bytes offers)
{
    json_t *list = json_array();
    struct reader reader = reader_of(offers);
    for (struct flow_target offer; flow_take_offer(&reader, &offer);)
        json_array_append_new(list, json_of_bytes(offer.type));
    json_object_set_new(object, "offers", list);
}

static void add_changes(json_t *object, struct bytes changes)
{
    static const char *const names[] = {"", "set", "remove", "remove_from", "remove_prefix"};
    json_t *list = json_array();
    struct reader reader = reader_of(changes);
    for (struct flow_change change; flow_take_change(&reader, &change);) {
        if ((size_t)change.type >= COUNT_OF(names))
            break;
        json_t *item = json_pack("{s:o}", names[change.type], json_of_bytes(change.key));
        add_text(item, change.type == FLOW_SET ? "value" : "to", change.value);
        json_array_append_new(list, item);
    }
    json_object_set_new(object, "changes", list);
}

static void add_flow_body(json_t *object, const struct flow_record *record)
{
    const enum flow_record_type type = record->type;
    const bool ends = type == FLOW_RETURN || (type == FLOW_COMMIT && !record->target.type.size);
    if (ends)
        add_name(object, "outcome", flow_outcome_name(record->outcome));
    if (type == FLOW_UPDATE)
        add_changes(object, record->message.body);
    else if (type == FLOW_OFFER || type == FLOW_WITHDRAW)
        add_offers(object, record->message.body);
    else if (ends || type == FLOW_REMEMBER || type == FLOW_DECLINE)
        add_text(object, record->outcome || type == FLOW_DECLINE ? "error" : "result",
                 record->message.body);
    else if (record->target.type.size)
        add_text(object, "arguments", record->message.body);
    if (record->changes.size)
        add_changes(object, record->changes);
}

static void add_flow(json_t *object, const struct flow_record *record)
{
    const bool issues = record->type == FLOW_REQUEST || record->type == FLOW_DELETE;
    if (record->type == FLOW_REQUEST && (record->flags & FLOW_WANTS_ANSWER))
        add_name(object, "operation", "call");
    if (record->type == FLOW_CLEAR && (record->flags & FLOW_ALL))
        add_name(object, "operation", "purge");
    add_target(object, &record->target);
    add_text(object, record->target.type.size ? "method" : "application", record->name);
    add_number(object, issues ? "parent" : "request", record->ticket.request);
    add_number(object, "dispatch", record->ticket.dispatch);
    if (!(record->flags & FLOW_REMEMBERED)) /* That key is a digest. */
        add_text(object, "key", record->key);
    add_number(object, "timeout_ms", record->timeout / MILLISECOND);
    add_number(object, record->flags & FLOW_RELATIVE ? "delay_ms" : "due_ms",
               record->due / MILLISECOND);
    add_number(object, "period_ms", record->period / MILLISECOND);
    add_flow_body(object, record);
}

static void add_topics(json_t *object, const struct topics_record *record)
{
    const bool publishes = record->type == TOPICS_PUBLISH || record->type == TOPICS_PUBLISH_ONCE;
    add_text(object, "topic", record->topic.size ? record->topic : record->subscription.topic);
    if (record->type == TOPICS_APPEND || record->type == TOPICS_TRUNCATE ||
        record->type == TOPICS_PACK || (publishes && (record->flags & TOPICS_PLACED)))
        json_object_set_new(object, "partition", json_integer(record->partition));
    add_number(object, "partitions", record->partitions);
    add_target(object, &record->subscription.actor);
    add_text(object, "method", record->subscription.method);
    add_text(object, "group", record->subscription.group);
    add_text(object, "transaction", record->transaction);
    add_text(object, "key", record->key);
    if (publishes)
        add_text(object, "value", record->body);
}

/* Leaves out a commit's effects. */
static json_t *decode_operation(struct bytes body)
{
    const char *name = body.size ? operations[body.data[0]] : NULL;
    if (!name)
        return NULL;
    json_t *object = json_pack("{s:s}", "operation", name);
    struct flow_record flow = {0};
    struct topics_record topics;
    if (body.data[0] >= FLOW_TOPICS_FIRST && topics_take_record(body, &topics)) {
        add_topics(object, &topics);
    } else if (flow_is_record_type(body.data[0]) && flow_take_record(body, &flow)) {
        add_flow(object, &flow);
    } else if (body.data[0] != FLOW_MOVE && !(body.data[0] == FLOW_FORBIDDEN && body.size == 1)) {
        json_decref(object);
        return NULL;
    }
    return object;
}

static json_t *decode_data(struct bytes body)
{
    json_t *object = decode_operation(body);
    struct reader effects = reader_of(flow_peek_effects(body));
    if (!object || !effects.rest.size)
        return object;
    json_t *list = json_array();
    for (struct bytes effect; flow_take_effect(&effects, &effect);)
        json_array_append_new(list, decode_operation(effect));
    json_object_set_new(object, "effects", list);
    return object;
}

static json_t *decode_join(struct bytes body)
{
    struct join_request join;
    if (!join_request_decode(body, &join))
        return NULL;
    json_t *object = json_object();
    add_text(object, "name", join.label);
    add_text(object, "principal", join.principal);
    struct flow_greeting greeting;
    if (flow_take_greeting(join.greeting, &greeting, NULL) == 0) {
        add_text(object, "application", greeting.application);
        add_offers(object, greeting.offers);
    }
    return object;
}

json_t *decode_record(const struct record *record)
{
    const struct bytes body = record->body;
    if (record->kind == RECORD_DATA || record->kind == RECORD_LEADER_DATA)
        return decode_data(body);
    if (record->kind == RECORD_JOIN)
        return decode_join(body);
    if (record->kind == RECORD_EVICT && body.size && body.data[0] <= DEPARTURE_OVERRUN)
        return json_pack("{s:s}", "reason", departure_name((enum departure)body.data[0]));
    return NULL;
}

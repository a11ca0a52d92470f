#include "runtime/protocol/flow.h"

#include <errno.h>

#include "runtime/protocol/encode.h"

static const struct {
    const char *name, *text;
} outcomes[] = {
    [FLOW_OK] = {"ok", "success"},
    [FLOW_FAILED] = {"failed", "the method failed"},
    [FLOW_TIMED_OUT] = {"timed-out",
                        "the call timed out before it started, and will not run; its actor may be "
                        "busy or in a deadlock, which `keel requests list` shows"},
    [FLOW_NO_HOST] = {"no-host", "no member offers this actor type or service, so the call timed "
                                 "out and will not run; start a host for it"},
    [FLOW_CANCELLED] = {"cancelled", "the call was cancelled because its caller failed"},
    [FLOW_PREEMPTED] = {"preempted", "the call was preempted because a caller in its stack failed "
                                     "or was killed; return from the method"},
    [FLOW_KILLED] = {"killed", "the call was killed by an operator"},
    [FLOW_OVERLOADED] = {"overloaded",
                         "the cluster is at its limit of unfinished requests, reminders, "
                         "idempotency keys or state; let work finish, or remove some"},
    [FLOW_TOO_DEEP] = {"too-deep", "calls are nested too deeply; use tail calls for long chains"},
    [FLOW_INVALID] = {"invalid", "the cluster does not understand the record; check that its nodes "
                                 "are not older than this program"},
    [FLOW_NOT_FOUND] = {"not-found", "there is no such unfinished request or placed actor"},
    [FLOW_BUSY] = {"busy", "the request or actor is in use"},
    [FLOW_WRONG_STORE] = {"wrong-store", "the application keeps its state in Redis; give this "
                                         "member the Redis settings"},
    [FLOW_DENIED] = {"denied", "the member may act only within the application that it joined, and "
                               "on the topics and methods that the access file grants it"},
    [FLOW_NO_TOPIC] = {"no-topic", "there is no such topic or partition; create it first, for "
                                   "instance with `keel topics create`"},
    [FLOW_TOPICS_FULL] = {"topics-full", "the cluster or the actor is at its limit of topics, "
                                         "partitions or subscriptions; remove some"},
    [FLOW_NO_METHOD] = {"no-method", "no host had the method, and an operator set the request "
                                     "aside; deploy the method, and then retry it"},
    [FLOW_NO_MEMORY] = {"no-memory",
                        "the cluster's memory budget has no room for this; let work finish, remove "
                        "some of what `keel status` lists, or give the nodes a larger --memory"},
    [FLOW_NO_SPACE] = {"no-space",
                       "the cluster's disks are full; free some space, or remove topics or state"},
    [FLOW_LOST] = {"lost", "the call has ended, but its result was damaged, and a salvage gave it "
                           "up; check what the call did before you repeat it"},
    [FLOW_NO_KEY] = {"no-key", "the topic is compacted, so each event needs a key; give it one"},
    [FLOW_CONFLICT] = {"conflict", "somebody else changed the actor's state while the method ran, "
                                   "so it runs again"},
    [FLOW_REENTERED] = {"reentered",
                        "a call that re-enters an actor during an atomic method cannot change its "
                        "state (rule X4); return the value, or make the outer method classic"},
};

const char *flow_outcome_name(enum flow_outcome outcome)
{
    return (size_t)outcome < COUNT_OF(outcomes) ? outcomes[outcome].name : "unknown";
}

const char *flow_outcome_text(enum flow_outcome outcome)
{
    return (size_t)outcome < COUNT_OF(outcomes) ? outcomes[outcome].text
                                                : "an error that only a later version knows";
}

HOT void take_target(struct reader *reader, struct flow_target *target)
{
    target->kind = take_up_to(reader, FLOW_SERVICE);
    target->type = take_blob(reader);
    target->id = target->kind == FLOW_ACTOR ? take_blob(reader) : (struct bytes){0};
}

HOT struct flow_ticket take_ticket(struct reader *reader)
{
    struct flow_ticket ticket = {.request = take_varint(reader)};
    ticket.dispatch = take_varint(reader);
    return ticket;
}

uint64_t flow_take_at_most(struct reader *reader, uint64_t max)
{
    return take_up_to(reader, max);
}

void flow_put_target(struct buffer *out, const struct flow_target *target)
{
    const size_t room = 3 * (size_t)VARINT_BYTES_MAX + target->type.size + target->id.size;
    buffer_end_at(out, store_target(buffer_reserve(out, room), target));
}

struct flow_target flow_take_target(struct reader *reader)
{
    struct flow_target target;
    take_target(reader, &target);
    return target;
}

HOT int check_size(struct bytes b, size_t max, const char *what, struct error *error)
{
    if (b.size <= max)
        return 0;
    return fail(error, -ENAMETOOLONG, "%s has %zu bytes, and the limit is %zu; shorten it", what,
                b.size, max);
}

HOT int check_target(const struct flow_target *target, struct error *error)
{
    const char *what = target->kind == FLOW_ACTOR ? "the actor type" : "the service's name";
    if (!target->type.size)
        return fail(error, -EINVAL, "%s is empty; name one", what);
    const int status = check_size(target->type, FLOW_NAME_BYTES_MAX, what, error);
    return status ? status : check_size(target->id, FLOW_ID_BYTES_MAX, "the actor's id", error);
}

/* ---- Lists ---- */

/* An offer is: varint kind, blob type. */
void flow_put_offer(struct buffer *offers, enum flow_kind kind, struct bytes type)
{
    put_varint(offers, kind);
    put_blob(offers, type);
}

bool flow_take_offer(struct reader *offers, struct flow_target *offer)
{
    if (!offers->rest.size)
        return false;
    *offer = (struct flow_target){.kind = take_up_to(offers, FLOW_SERVICE)};
    offer->type = take_blob(offers);
    return !offers->failed;
}

static int check_offers(struct bytes in, struct error *error)
{
    struct reader offers = reader_of(in);
    struct flow_target offer;
    for (size_t count = 1; flow_take_offer(&offers, &offer); count++) {
        const int status = check_target(&offer, error);
        if (status)
            return status;
        if (count > FLOW_OFFERS_MAX)
            return fail(error, -EINVAL,
                        "a member may offer at most %d actor types and services; use several",
                        FLOW_OFFERS_MAX);
    }
    return offers.failed ? fail(error, -EINVAL, "the list of offers is malformed") : 0;
}

/* A change is: u8 type, blob key, blob value. */
void flow_put_change(struct buffer *changes, const struct flow_change *change)
{
    put_u8(changes, (uint8_t)change->type);
    put_blob(changes, change->key);
    put_blob(changes, change->value);
}

bool flow_take_change(struct reader *changes, struct flow_change *change)
{
    if (!changes->rest.size)
        return false;
    change->type = take_u8(changes);
    change->key = take_blob(changes);
    change->value = take_blob(changes);
    if (change->type < FLOW_SET || change->type > FLOW_REMOVE_PREFIX)
        reader_fail(changes);
    return !changes->failed;
}

size_t flow_key_bytes(struct bytes key)
{
    struct reader reader = reader_of(key);
    if (take_u8(&reader) != 0)
        take_varint(&reader);
    return reader.failed ? key.size : reader.rest.size;
}

static int check_changes(struct bytes in, struct error *error)
{
    struct reader changes = reader_of(in);
    struct flow_change change;
    while (flow_take_change(&changes, &change)) {
        if (change.key.size <= FLOW_KEY_BYTES_MAX)
            continue;
        const struct bytes counted = bytes_slice(change.key, 0, flow_key_bytes(change.key));
        const int status = check_size(counted, FLOW_KEY_BYTES_MAX, "a state key", error);
        if (status)
            return status;
    }
    return changes.failed ? fail(error, -EINVAL, "the list of changes is malformed") : 0;
}

void flow_put_prefix_end(struct buffer *out, struct bytes prefix)
{
    while (prefix.size && prefix.data[prefix.size - 1] == UINT8_MAX)
        prefix.size--;
    if (!prefix.size)
        return;
    put_bytes(out, prefix);
    out->data[out->size - 1]++;
}

/* An effect is: u32 size, record. */
size_t flow_begin_effect(struct buffer *effects)
{
    put_u32(effects, 0);
    return effects->size;
}

void flow_end_effect(struct buffer *effects, size_t start)
{
    store_u32(effects->data + start - sizeof(uint32_t), (uint32_t)(effects->size - start));
}

bool flow_take_effect(struct reader *effects, struct bytes *effect)
{
    if (!effects->rest.size)
        return false;
    *effect = take_bytes(effects, take_u32(effects));
    return !effects->failed;
}

/* What is in each effect is checked by the part of the machine that applies it. */
static int check_effects(struct bytes in, struct error *error)
{
    struct reader effects = reader_of(in);
    struct bytes effect;
    for (size_t count = 1; flow_take_effect(&effects, &effect); count++) {
        if (count > FLOW_EFFECTS_MAX)
            return fail(error, -EINVAL,
                        "an atomic method may make at most %d tells, events and reminders; split "
                        "it with a tail call",
                        FLOW_EFFECTS_MAX);
    }
    return effects.failed ? fail(error, -EINVAL, "the list of effects is malformed") : 0;
}

/* ---- The greeting ----
 *
 *   "Flow", varint version, varint flags, blob application, blob name, blob details,
 *   varint store, varint policy, varint busy_timeout, blob offers,
 *   and if it has a window: varint requests, varint bytes, and if it lists any: blob methods */

#define GREETING_MAGIC "Flow"

void flow_put_greeting(struct buffer *out, const struct flow_greeting *greeting)
{
    put_text(out, GREETING_MAGIC);
    put_varint(out, greeting->version ? greeting->version : FLOW_VERSION);
    put_varint(out, greeting->flags);
    put_blob(out, greeting->application);
    put_blob(out, greeting->name);
    put_blob(out, greeting->details);
    put_varint(out, greeting->store);
    put_varint(out, greeting->policy);
    put_varint(out, greeting->busy_timeout);
    put_blob(out, greeting->offers);
    if (greeting->window.requests || greeting->window.bytes || greeting->methods.size) {
        put_varint(out, greeting->window.requests);
        put_varint(out, greeting->window.bytes);
    }
    if (greeting->methods.size)
        put_blob(out, greeting->methods);
}

static int check_greeting(const struct flow_greeting *greeting, struct error *error)
{
    if (check_size(greeting->application, FLOW_NAME_BYTES_MAX, "the application's name", error) ||
        check_size(greeting->name, FLOW_NAME_BYTES_MAX, "the member's name", error) ||
        check_size(greeting->details, FLOW_DETAILS_BYTES_MAX, "the member's description", error))
        return -ENAMETOOLONG;
    if (!greeting->application.size && greeting->offers.size)
        return fail(error, -EINVAL, "a member that hosts anything must name its application");
    return check_offers(greeting->offers, error);
}

uint32_t flow_greeting_version(struct bytes in)
{
    const struct bytes magic = bytes_of_text(GREETING_MAGIC);
    if (!bytes_start_with(in, magic))
        return CLUSTER_VERSION_1;
    struct reader reader = reader_of(bytes_after(in, magic.size));
    return (uint32_t)min_u64(max_u64(take_varint(&reader), CLUSTER_VERSION_1), UINT32_MAX);
}

int flow_take_greeting(struct bytes in, struct flow_greeting *greeting, struct error *error)
{
    struct reader reader = reader_of(in);
    const struct bytes magic = bytes_of_text(GREETING_MAGIC);
    if (!bytes_equal(take_bytes(&reader, magic.size), magic))
        return fail(error, -EPROTO,
                    "this cluster runs actors, and the client does not speak their protocol; "
                    "connect with keel/actor.h or `keel run`");
    take_varint(&reader);
    greeting->version = flow_greeting_version(in);
    if (version_check_client(greeting->version, FLOW_VERSION, error) < 0)
        return -EPROTO;
    greeting->flags = take_varint(&reader);
    greeting->application = take_blob(&reader);
    greeting->name = take_blob(&reader);
    greeting->details = take_blob(&reader);
    greeting->store = take_up_to(&reader, FLOW_STORE_REDIS);
    greeting->policy = take_up_to(&reader, FLOW_POLICY_PREEMPT);
    greeting->busy_timeout = take_varint(&reader);
    greeting->offers = take_blob(&reader);
    greeting->window = (struct flow_window){0};
    greeting->methods = (struct bytes){0};
    if (reader.rest.size && !migration_v1(greeting->version)) {
        greeting->window.requests = take_varint(&reader);
        greeting->window.bytes = take_varint(&reader);
        if (reader.rest.size)
            greeting->methods = take_blob(&reader);
    }
    if (reader.failed)
        return fail(error, -EPROTO, "the member's greeting is malformed");
    return check_greeting(greeting, error);
}

/* ---- Records ----
 *
 *   u8      type
 *   u16     size of the fields
 *           varint flags, then those of the fields below that the type has, in this order
 *           in a commit only: blob effects, blob changes
 *   varint  size of the attributes
 *           attributes, then body: one run, so that one excerpt names both */

enum field {
    TARGET = 1 << 0,
    NAME = 1 << 1,     /* blob */
    TICKET = 1 << 2,   /* varint request, varint dispatch */
    TIMEOUTS = 1 << 3, /* varint timeout, varint host_timeout */
    KEY = 1 << 4,      /* blob */
    OUTCOME = 1 << 5,  /* varint */
    SCHEDULE = 1 << 6, /* varint due, varint period */
    DECLINE = 1 << 7,  /* varint */
    COMMIT = 1 << 8,   /* varints version, retry.limit, retry.first, retry.longest */
};

static const unsigned record_fields[] = {
    [FLOW_REQUEST] = TARGET | NAME | TICKET | TIMEOUTS | KEY,
    [FLOW_RETURN] = TICKET | OUTCOME,
    [FLOW_TAIL_CALL] = TARGET | NAME | TICKET,
    [FLOW_UPDATE] = TARGET | TICKET,
    [FLOW_DEACTIVATE] = TARGET,
    [FLOW_DELETE] = TARGET | TICKET | TIMEOUTS,
    [FLOW_OFFER] = 0,
    [FLOW_DRAIN] = 0,
    [FLOW_REMIND] = TARGET | NAME | KEY | SCHEDULE,
    [FLOW_UNREMIND] = TARGET | KEY,
    [FLOW_RETRY] = TICKET,
    [FLOW_KILL] = TICKET,
    [FLOW_CLEAR] = NAME,
    [FLOW_WITHDRAW] = 0,
    [FLOW_DECLINE] = TICKET | DECLINE,
    [FLOW_RESTARTED] = 0,
    [FLOW_ABANDON] = TICKET,
    [FLOW_RETRY_FAILED] = NAME | TICKET,
    [FLOW_DROP_FAILED] = NAME | TICKET,
    [FLOW_STORE_NOTE] = NAME,
    [FLOW_KEEP_FAILED] = TIMEOUTS,
    [FLOW_COMMIT] = TICKET | OUTCOME | COMMIT,
    [FLOW_REMEMBER] = TICKET | KEY,
    [FLOW_RECALL] = TICKET | KEY,
    [FLOW_KEEP_KEYS] = NAME | TIMEOUTS,
    [FLOW_SHED] = TARGET,
};

HOT unsigned fields_of(unsigned type, uint64_t flags)
{
    return record_fields[type] |
           (type == FLOW_COMMIT && (flags & FLOW_CONTINUES) ? TARGET | NAME : 0);
}

_Static_assert(FLOW_NAME_BYTES_MAX + 2 * FLOW_ID_BYTES_MAX + FLOW_METHOD_BYTES_MAX +
                       NUMBERS_BYTES_MAX <=
                   UINT16_MAX,
               "a record's fields fit their size");

bool flow_is_record_type(unsigned type)
{
    return type >= FLOW_REQUEST && type < COUNT_OF(record_fields);
}

static int check_commit(const struct flow_record *record, struct error *error)
{
    if (record->outcome != FLOW_OK &&
        (record->changes.size || record->effects.size || (record->flags & FLOW_CONTINUES)))
        return fail(error, -EINVAL, "a method that fails commits nothing");
    const int status = check_changes(record->changes, error);
    return status ? status : check_effects(record->effects, error);
}

static int check_memory_name(struct bytes name, struct error *error)
{
    if (!name.size)
        return fail(error, -EINVAL, "a memory needs a name");
    return check_size(name, FLOW_MEMORY_NAME_BYTES_MAX, "a memory's name", error);
}

HOT int check_record(const struct flow_record *record, struct error *error)
{
    if (!flow_is_record_type(record->type))
        return fail(error, -EINVAL, "there is no record of type %u", (unsigned)record->type);
    if (fields_of(record->type, record->flags) & TARGET) {
        const int status = check_target(&record->target, error);
        if (status)
            return status;
        if (record->target.kind != FLOW_ACTOR && record->type != FLOW_REQUEST &&
            record->type != FLOW_TAIL_CALL && record->type != FLOW_COMMIT)
            return fail(error, -EINVAL, "a service has no instances, state or reminders");
    }
    const char *key = record->type == FLOW_REQUEST ? "the idempotency key" : "the reminder's id";
    if (check_size(record->name, FLOW_METHOD_BYTES_MAX, "the method or path", error) ||
        check_size(record->key, FLOW_ID_BYTES_MAX, key, error))
        return -ENAMETOOLONG;
    if (record->outcome != FLOW_OK && record->outcome != FLOW_FAILED)
        return fail(error, -EINVAL, "a method either succeeds or fails");
    if (record->type == FLOW_COMMIT)
        return check_commit(record, error);
    if (record->type == FLOW_REMEMBER || record->type == FLOW_RECALL)
        return check_memory_name(record->key, error);
    if (record->type == FLOW_UPDATE)
        return check_changes(record->message.body, error);
    if (record->type == FLOW_OFFER || record->type == FLOW_WITHDRAW)
        return check_offers(record->message.body, error);
    return 0;
}

int flow_check_record(const struct flow_record *record, struct error *error)
{
    return check_record(record, error);
}

size_t flow_record_bytes(const struct flow_record *record)
{
    return NUMBERS_BYTES_MAX + record->target.type.size + record->target.id.size +
           record->name.size + record->key.size + record->changes.size + record->effects.size +
           record->message.attributes.size + trace_bytes(&record->trace) +
           record->message.body.size;
}

FLATTEN void flow_put_record(struct buffer *out, const struct flow_record *record)
{
    CHECK(flow_is_record_type(record->type));
    const unsigned fields = fields_of(record->type, record->flags);
    uint8_t *head = buffer_reserve(out, flow_record_bytes(record));
    uint8_t *start = head + 1 + sizeof(uint16_t);
    uint8_t *at = store_varint(start, record->flags);
    if (fields & TARGET)
        at = store_target(at, &record->target);
    if (fields & NAME)
        at = store_blob(at, record->name);
    if (fields & TICKET)
        at = store_ticket(at, record->ticket);
    if (fields & TIMEOUTS)
        at = store_varint(store_varint(at, record->timeout), record->host_timeout);
    if (fields & KEY)
        at = store_blob(at, record->key);
    if (fields & OUTCOME)
        at = store_varint(at, record->outcome);
    if (fields & SCHEDULE)
        at = store_varint(store_varint(at, record->due), record->period);
    if (fields & DECLINE)
        at = store_varint(at, record->decline);
    if (fields & COMMIT) {
        at = store_varint(store_varint(at, record->version), record->retry.limit);
        at = store_varint(store_varint(at, record->retry.first), record->retry.longest);
    }
    CHECK(at - start <= UINT16_MAX);
    *head = (uint8_t)record->type;
    store_u16(head + 1, (uint16_t)(at - start));
    if (fields & COMMIT)
        at = store_blob(store_blob(at, record->effects), record->changes);
    const struct bytes attributes = record->message.attributes;
    at = store_varint(at, attributes.size + trace_bytes(&record->trace));
    bytes_copy(at, attributes);
    at += attributes.size;
    if (record->trace.parent.size)
        at = trace_store(at, &record->trace);
    bytes_copy(at, record->message.body);
    buffer_end_at(out, at + record->message.body.size);
}

HOT void take_commit(struct reader *fields, struct reader *whole, struct flow_record *record)
{
    record->version = take_varint(fields);
    record->retry.limit = take_varint(fields);
    record->retry.first = take_varint(fields);
    record->retry.longest = take_varint(fields);
    record->effects = take_blob(whole);
    record->changes = take_blob(whole);
}

HOT bool take_record(unsigned type, struct reader whole, struct flow_record *record)
{
    *record = (struct flow_record){.type = type};
    if (!flow_is_record_type(type))
        return false;
    struct reader reader = reader_of(take_bytes(&whole, take_u16(&whole)));
    record->flags = take_varint(&reader);
    const unsigned fields = fields_of(type, record->flags);
    if (fields & TARGET)
        take_target(&reader, &record->target);
    if (fields & NAME)
        record->name = take_blob(&reader);
    if (fields & TICKET)
        record->ticket = take_ticket(&reader);
    if (fields & TIMEOUTS) {
        record->timeout = take_varint(&reader);
        record->host_timeout = take_varint(&reader);
    }
    if (fields & KEY)
        record->key = take_blob(&reader);
    if (fields & OUTCOME)
        record->outcome = take_up_to(&reader, FLOW_FAILED);
    if (fields & SCHEDULE) {
        record->due = take_varint(&reader);
        record->period = take_varint(&reader);
    }
    if (fields & DECLINE)
        record->decline = take_up_to(&reader, FLOW_VACATED);
    if (fields & COMMIT)
        take_commit(&reader, &whole, record);
    record->message.attributes = take_blob(&whole);
    record->message.body = take_rest(&whole);
    return !whole.failed && !reader.failed && check_record(record, NULL) == 0;
}

FLATTEN bool flow_take_record(struct bytes in, struct flow_record *record)
{
    struct reader whole = reader_of(in);
    const unsigned type = take_u8(&whole);
    /* The two usual types each get a copy of the decoder, with only their own fields and checks. */
    if (type == FLOW_REQUEST)
        return take_record(FLOW_REQUEST, whole, record);
    if (type == FLOW_RETURN)
        return take_record(FLOW_RETURN, whole, record);
    return take_record(type, whole, record);
}

bool flow_peek_record_actor(struct bytes in, struct flow_target *actor)
{
    struct reader reader = reader_of(in);
    const unsigned type = take_u8(&reader);
    take_u16(&reader); /* The size of the fields. */
    const uint64_t flags = take_varint(&reader);
    if (!flow_is_record_type(type) || !(fields_of(type, flags) & TARGET))
        return false;
    take_target(&reader, actor);
    return !reader.failed && actor->kind == FLOW_ACTOR;
}

struct bytes flow_peek_effects(struct bytes in)
{
    struct reader reader = reader_of(in);
    if (take_u8(&reader) != FLOW_COMMIT)
        return (struct bytes){0};
    take_bytes(&reader, take_u16(&reader));
    return take_blob(&reader);
}

/* ---- Deliveries. encode.h has the layout. ---- */

void flow_put_delivery(struct buffer *head, const struct flow_delivery *delivery)
{
    put_delivery(head, delivery);
}

HOT void take_invoke(struct reader *reader, struct flow_delivery *delivery)
{
    delivery->ticket = take_ticket(reader);
    take_target(reader, &delivery->target);
    delivery->method = take_blob(reader);
    delivery->action = take_up_to(reader, FLOW_RUN_DELETE);
    delivery->origin = take_up_to(reader, UINT8_MAX);
    delivery->flags = take_varint(reader);
    delivery->attempt = take_varint(reader);
    delivery->epoch = take_varint(reader);
    delivery->hold = take_varint(reader);
    delivery->note = take_blob(reader);
    if (!reader->rest.size)
        return;
    delivery->version = take_varint(reader);
    delivery->step = take_varint(reader);
    if (!reader->rest.size)
        return;
    delivery->outer = take_varint(reader);
    delivery->first_request = take_varint(reader);
}

FLATTEN bool flow_take_delivery(struct bytes head, struct bytes payload,
                                struct flow_delivery *delivery)
{
    struct reader reader = reader_of(head);
    *delivery = (struct flow_delivery){.type = take_u8(&reader)};
    if (delivery->type > FLOW_ADOPT)
        return true;
    const size_t attributes_bytes = take_up_to(&reader, payload.size);
    delivery->message.attributes = bytes_slice(payload, 0, attributes_bytes);
    delivery->message.body = bytes_after(payload, attributes_bytes);
    switch (delivery->type) {
    case FLOW_INVOKE:
    case FLOW_INVOKE_LOST:
        take_invoke(&reader, delivery);
        break;
    case FLOW_ANSWER:
        delivery->sequence = take_varint(&reader);
        delivery->outcome = take_up_to(&reader, UINT8_MAX);
        delivery->added = take_varint(&reader);
        delivery->removed = take_varint(&reader);
        delivery->flags = reader.rest.size ? take_varint(&reader) : 0;
        if (delivery->outcome == FLOW_OVERLOADED && delivery->added >= FLOW_NO_MEMORY &&
            delivery->added <= FLOW_NO_SPACE) {
            delivery->outcome = (enum flow_outcome)delivery->added;
            delivery->added = 0;
        }
        break;
    case FLOW_PREEMPT:
    case FLOW_HASTEN:
    case FLOW_REVOKE:
        delivery->ticket = take_ticket(&reader);
        break;
    case FLOW_ROSTER:
        delivery->epoch = take_varint(&reader);
        delivery->members = take_blob(&reader);
        break;
    case FLOW_ADOPT:
        take_target(&reader, &delivery->target);
        break;
    default:
        break;
    }
    return !reader.failed;
}

bool flow_peek_invoked_actor(struct bytes head, struct flow_target *actor)
{
    struct reader reader = reader_of(head);
    if (take_u8(&reader) != FLOW_INVOKE)
        return false;
    take_varint(&reader); /* The size of the attributes. */
    take_ticket(&reader);
    take_target(&reader, actor);
    return !reader.failed && actor->kind == FLOW_ACTOR;
}

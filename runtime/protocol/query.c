#include "runtime/protocol/query.h"

/* A query is: u8 type, varint flags, blob application, target, blobs key, from and to,
 * varint request, varint limit. */
void flow_put_query(struct buffer *out, const struct flow_query *query)
{
    put_u8(out, (uint8_t)query->type);
    put_varint(out, query->flags);
    put_blob(out, query->application);
    flow_put_target(out, &query->target);
    put_blob(out, query->key);
    put_blob(out, query->from);
    put_blob(out, query->to);
    put_varint(out, query->request);
    put_varint(out, query->limit);
}

bool flow_take_query(struct bytes in, struct flow_query *query)
{
    struct reader reader = reader_of(in);
    query->type = take_u8(&reader);
    query->flags = take_varint(&reader);
    query->application = take_blob(&reader);
    query->target = flow_take_target(&reader);
    query->key = take_blob(&reader);
    query->from = take_blob(&reader);
    query->to = take_blob(&reader);
    query->request = take_varint(&reader);
    query->limit = take_varint(&reader);
    return !reader.failed;
}

/* A group is a u32 size and that many bytes. The rows of a page are one, and so is each row. */
static size_t begin_group(struct buffer *out)
{
    put_u32(out, 0);
    return out->size;
}

static void end_group(struct buffer *out, size_t start)
{
    CHECK(out->size - start <= UINT32_MAX);
    store_u32(out->data + start - sizeof(uint32_t), (uint32_t)(out->size - start));
}

static struct reader take_group(struct reader *reader)
{
    return reader_of(take_bytes(reader, take_u32(reader)));
}

static bool end_row(struct reader *rows, const struct reader *row)
{
    if (row->failed)
        reader_fail(rows);
    return !rows->failed;
}

/* A page is: the rows, varint count, blob next, varint epoch. */
size_t flow_begin_page(struct buffer *out)
{
    return begin_group(out);
}

void flow_end_page(struct buffer *out, size_t start, const struct flow_page *page)
{
    end_group(out, start);
    put_varint(out, page->count);
    put_blob(out, page->next);
    put_varint(out, page->epoch);
}

bool flow_take_page(struct bytes in, struct flow_page *page)
{
    struct reader reader = reader_of(in);
    page->rows = take_group(&reader);
    page->count = take_varint(&reader);
    page->next = take_blob(&reader);
    page->epoch = take_varint(&reader);
    return !reader.failed;
}

/* A pair is two blobs. Scans carry millions of them, so it alone is no group and cannot grow. */
void flow_put_pair(struct buffer *rows, const struct flow_pair *row)
{
    put_blob(rows, row->key);
    put_blob(rows, row->value);
}

bool flow_take_pair(struct reader *rows, struct flow_pair *row)
{
    if (!rows->rest.size)
        return false;
    row->key = take_blob(rows);
    row->value = take_blob(rows);
    return !rows->failed;
}

/* The other rows hold their struct's fields in order: numbers as varints, and bytes as blobs. */
void flow_put_actor_row(struct buffer *rows, const struct flow_actor_row *row)
{
    const size_t start = begin_group(rows);
    put_blob(rows, row->application);
    flow_put_target(rows, &row->target);
    put_varint(rows, row->host);
    put_varint(rows, row->holder);
    put_varint(rows, row->queued);
    put_varint(rows, row->keys);
    put_varint(rows, row->reminders);
    end_group(rows, start);
}

bool flow_take_actor_row(struct reader *rows, struct flow_actor_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader reader = take_group(rows);
    row->application = take_blob(&reader);
    row->target = flow_take_target(&reader);
    row->host = take_varint(&reader);
    row->holder = take_varint(&reader);
    row->queued = take_varint(&reader);
    row->keys = take_varint(&reader);
    row->reminders = take_varint(&reader);
    return end_row(rows, &reader);
}

void flow_put_member_row(struct buffer *rows, const struct flow_member_row *row)
{
    const size_t start = begin_group(rows);
    put_varint(rows, row->member);
    const size_t greeting = begin_group(rows);
    struct flow_greeting readable = row->greeting;
    readable.version = CLUSTER_VERSION_1; /* A reader takes no version above its own. */
    flow_put_greeting(rows, &readable);
    end_group(rows, greeting);
    put_varint(rows, row->draining);
    put_varint(rows, row->actors);
    put_varint(rows, row->running);
    put_varint(rows, row->sent);
    end_group(rows, start);
}

bool flow_take_member_row(struct reader *rows, struct flow_member_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader reader = take_group(rows);
    row->member = take_varint(&reader);
    if (flow_take_greeting(take_group(&reader).rest, &row->greeting, NULL))
        reader_fail(&reader);
    row->draining = take_varint(&reader);
    row->actors = take_varint(&reader);
    row->running = take_varint(&reader);
    row->sent = take_varint(&reader);
    return end_row(rows, &reader);
}

const char *flow_wait_name(enum flow_wait wait)
{
    static const char *const names[] = {
        [FLOW_WAIT_METHOD] = "running",    [FLOW_WAIT_LOCK] = "queued",
        [FLOW_WAIT_HOST] = "parked",       [FLOW_WAIT_NESTED] = "interrupted",
        [FLOW_WAIT_BACKOFF] = "backoff",   [FLOW_WAIT_KEY] = "repeat",
        [FLOW_WAIT_DECLINED] = "declined", [FLOW_WAIT_ROOM] = "ready",
    };
    return (size_t)wait < COUNT_OF(names) ? names[wait] : "unknown";
}

const char *flow_origin_name(enum flow_origin origin)
{
    static const char *const names[] = {"call", "tell", "reminder", "event"};
    return (size_t)origin < COUNT_OF(names) ? names[origin] : "unknown";
}

struct bytes flow_step_name(enum flow_action action, struct bytes method)
{
    if (action == FLOW_RUN_METHOD)
        return method;
    return bytes_of_text(action == FLOW_RUN_DELETE ? "(delete)" : "(deactivate)");
}

void flow_put_request_row(struct buffer *rows, const struct flow_request_row *row)
{
    const size_t start = begin_group(rows);
    put_varint(rows, row->request);
    put_varint(rows, row->parent);
    put_blob(rows, row->application);
    flow_put_target(rows, &row->target);
    put_blob(rows, row->method);
    put_varint(rows, row->action);
    put_varint(rows, row->origin);
    put_varint(rows, row->wait);
    put_varint(rows, row->abort_reason);
    put_varint(rows, row->holds_lock);
    put_varint(rows, row->waits_for);
    put_varint(rows, row->sender);
    put_varint(rows, row->host);
    put_varint(rows, row->attempts);
    put_varint(rows, row->age);
    put_varint(rows, row->retry_in);
    put_varint(rows, row->position);
    end_group(rows, start);
}

bool flow_take_request_row(struct reader *rows, struct flow_request_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader reader = take_group(rows);
    row->request = take_varint(&reader);
    row->parent = take_varint(&reader);
    row->application = take_blob(&reader);
    row->target = flow_take_target(&reader);
    row->method = take_blob(&reader);
    row->action = flow_take_at_most(&reader, UINT8_MAX);
    row->origin = flow_take_at_most(&reader, UINT8_MAX);
    row->wait = flow_take_at_most(&reader, UINT8_MAX);
    row->abort_reason = flow_take_at_most(&reader, UINT8_MAX);
    row->holds_lock = take_varint(&reader);
    row->waits_for = take_varint(&reader);
    row->sender = take_varint(&reader);
    row->host = take_varint(&reader);
    row->attempts = take_varint(&reader);
    row->age = take_varint(&reader);
    row->retry_in = take_varint(&reader);
    row->position = take_varint(&reader);
    return end_row(rows, &reader);
}

/* The group ends with the message's two sizes, and room for the message follows it. */
static void end_with_message(struct buffer *rows, size_t start, struct flow_message message)
{
    put_varint(rows, message.attributes.size);
    put_varint(rows, message.body.size);
    end_group(rows, start);
    const size_t room = message.attributes.size + message.body.size;
    memset(buffer_extend(rows, room), 0, room);
}

static struct flow_message take_row_message(struct reader *rows, struct reader *group)
{
    const struct bytes attributes = take_bytes(rows, take_varint(group));
    return (struct flow_message){attributes, take_bytes(rows, take_varint(group))};
}

void flow_put_reminder_row(struct buffer *rows, const struct flow_reminder_row *row)
{
    const size_t start = begin_group(rows);
    put_blob(rows, row->application);
    flow_put_target(rows, &row->target);
    put_blob(rows, row->id);
    put_blob(rows, row->method);
    put_varint(rows, row->due);
    put_varint(rows, row->period);
    put_varint(rows, row->firings);
    put_varint(rows, row->request);
    end_with_message(rows, start, row->message);
}

bool flow_take_reminder_row(struct reader *rows, struct flow_reminder_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader reader = take_group(rows);
    row->application = take_blob(&reader);
    row->target = flow_take_target(&reader);
    row->id = take_blob(&reader);
    row->method = take_blob(&reader);
    row->due = take_varint(&reader);
    row->period = take_varint(&reader);
    row->firings = take_varint(&reader);
    row->request = take_varint(&reader);
    row->message = take_row_message(rows, &reader);
    return end_row(rows, &reader);
}

void flow_put_key_row(struct buffer *rows, const struct flow_key_row *row)
{
    const size_t start = begin_group(rows);
    put_varint(rows, row->request);
    put_varint(rows, row->outcome);
    end_with_message(rows, start, row->result);
}

bool flow_take_key_row(struct reader *rows, struct flow_key_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader reader = take_group(rows);
    row->request = take_varint(&reader);
    row->outcome = flow_take_at_most(&reader, UINT8_MAX);
    row->result = take_row_message(rows, &reader);
    return end_row(rows, &reader);
}

void flow_put_failure_row(struct buffer *rows, const struct flow_failure_row *row)
{
    const size_t start = begin_group(rows);
    put_varint(rows, row->number);
    put_varint(rows, row->request);
    put_blob(rows, row->application);
    flow_put_target(rows, &row->target);
    put_blob(rows, row->method);
    put_varint(rows, row->action);
    put_varint(rows, row->origin);
    put_varint(rows, row->outcome);
    put_varint(rows, row->attempts);
    put_varint(rows, row->time);
    put_varint(rows, row->arguments.size);
    put_varint(rows, row->error.size);
    put_varint(rows, row->error_attributes.size);
    put_varint(rows, row->error_cut);
    end_group(rows, start);
    const size_t room = row->arguments.size + row->error.size + row->error_attributes.size;
    memset(buffer_extend(rows, room), 0, room);
}

bool flow_take_failure_row(struct reader *rows, struct flow_failure_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader reader = take_group(rows);
    row->number = take_varint(&reader);
    row->request = take_varint(&reader);
    row->application = take_blob(&reader);
    row->target = flow_take_target(&reader);
    row->method = take_blob(&reader);
    row->action = flow_take_at_most(&reader, UINT8_MAX);
    row->origin = flow_take_at_most(&reader, UINT8_MAX);
    row->outcome = flow_take_at_most(&reader, UINT8_MAX);
    row->attempts = take_varint(&reader);
    row->time = take_varint(&reader);
    row->arguments = take_bytes(rows, take_varint(&reader));
    row->error = take_bytes(rows, take_varint(&reader));
    row->error_attributes = take_bytes(rows, take_varint(&reader));
    row->error_cut = take_varint(&reader);
    return end_row(rows, &reader);
}

struct bytes flow_failure_text(const struct flow_failure_row *row)
{
    return row->error.size ? row->error : bytes_of_text(flow_outcome_text(row->outcome));
}

/* State and reminders: what an actor keeps in the cluster. */
#include "runtime/sdk/c/internal.h"

static struct bytes encode_key(struct buffer *out, const char *map, const char *key)
{
    out->size = 0;
    state_key_put(out, &(struct state_key){.in_map = map != NULL,
                                           .map = bytes_of_text(map),
                                           .key = bytes_of_text(key)});
    return buffer_bytes(out);
}

static int malformed(void)
{
    return sdk_fail(-EPROTO, "the cluster sent a malformed page");
}

/* Fetches page after page, until `each` returns anything but 0. */
static int each_page(struct keel *keel, struct flow_query *query,
                     int (*each)(struct flow_page *page, void *context), void *context)
{
    struct kept_page kept = {0};
    int status;
    do {
        query->from = kept.page.next;
        status = perform_query(keel, query, &kept);
        if (status == 0)
            status = each(&kept.page, context);
        if (status == 0 && kept.page.rows.failed)
            status = malformed();
    } while (status == 0 && kept.page.next.size);
    buffer_free(&kept.memory);
    return status;
}

static int read_state(struct keel *keel, enum flow_query_type type, struct keel_ref actor,
                      const char *map, const char *key,
                      int (*each)(struct flow_page *page, void *context), void *context)
{
    struct buffer encoded = {0};
    struct flow_query query = {
        .type = type, .target = target_of(actor), .key = encode_key(&encoded, map, key)};
    const int status = each_page(keel, &query, each, context);
    buffer_free(&encoded);
    return status;
}

/* ---- Reading ---- */

struct get_operation {
    struct operation operation;
    struct flow_query query;
    bool found, malformed;
    struct keel_bytes value;
};

static int issue_get(struct operation *operation, struct error *error)
{
    return operation_read(operation,
                          &CONTAINER_OF(operation, struct get_operation, operation)->query, error);
}

static void take_value(struct operation *operation, const struct member_answer *answer)
{
    struct get_operation *get = CONTAINER_OF(operation, struct get_operation, operation);
    struct reader rows = answer->page.rows;
    struct flow_pair pair;
    get->found = flow_take_pair(&rows, &pair);
    get->malformed = rows.failed;
    if (get->found)
        get->value = block_copy(pair.value);
}

/* A step has buffers to reuse. The process's handle has none, since threads share it. */
static struct buffer *buffer_for(const struct keel *keel, struct buffer *kept, struct buffer *local)
{
    kept = keel->invocation ? kept : local;
    kept->size = 0;
    return kept;
}

int keel_state_get(struct keel *keel, struct keel_ref actor, const char *map, const char *key,
                   struct keel_bytes *value)
{
    struct buffer local = {0};
    struct get_operation get = {
        .operation = {.issue = issue_get, .take = take_value},
        .query = {.type = FLOW_QUERY_GET,
                  .target = target_of(actor),
                  .key = encode_key(buffer_for(keel, &keel->key, &local), map, key)},
        .value = block_copy((struct bytes){0}),
    };
    int status = operation_perform(keel, &get.operation);
    buffer_free(&local);
    if (get.malformed)
        status = malformed();
    else if (status == 0 && !get.found)
        status =
            sdk_fail(-ENOENT, "%s[%s] has no entry \"%s\"", actor.type, actor.id, key ? key : "");
    block_adopt(keel, get.value);
    if (value)
        *value = get.value;
    else
        keel_free(&get.value);
    return status;
}

int keel_get(struct keel *self, const char *key, struct keel_bytes *value)
{
    return keel_state_get(self, keel_self(self), NULL, key, value);
}

static int add_count(struct flow_page *page, void *context)
{
    *(uint64_t *)context += page->count;
    return 0;
}

int keel_state_count(struct keel *keel, struct keel_ref actor, const char *map, uint64_t *count)
{
    *count = 0;
    return read_state(keel, FLOW_QUERY_COUNT, actor, map, NULL, add_count, count);
}

struct entry_visitor {
    int (*visit)(void *context, const char *key, struct keel_bytes value);
    void *context;
    struct buffer copy;
};

static int visit_entries(struct flow_page *page, void *context)
{
    struct entry_visitor *visitor = context;
    int status = 0;
    for (struct flow_pair pair; status == 0 && flow_take_pair(&page->rows, &pair);) {
        struct state_key key;
        if (!state_key_take(pair.key, &key))
            return malformed();
        struct bytes *const parts[] = {&pair.value, &key.key};
        copy_parts(&visitor->copy, parts, COUNT_OF(parts));
        status = visitor->visit(visitor->context, (const char *)key.key.data,
                                keel_data(pair.value.data, pair.value.size));
    }
    return status;
}

int keel_state_scan(struct keel *keel, struct keel_ref actor, const char *map, const char *prefix,
                    int (*visit)(void *context, const char *key, struct keel_bytes value),
                    void *context)
{
    struct entry_visitor visitor = {.visit = visit, .context = context};
    const int status =
        read_state(keel, FLOW_QUERY_SCAN, actor, map, prefix, visit_entries, &visitor);
    buffer_free(&visitor.copy);
    return status;
}

/* ---- Writing ---- */

static int encode_change(struct buffer *out, struct buffer *key, const struct keel_change *given)
{
    struct flow_change change = {.type = FLOW_REMOVE_PREFIX};
    switch (given->kind) {
    case KEEL_SET:
        change = (struct flow_change){FLOW_SET, encode_key(key, given->map, given->key),
                                      bytes_from_public(given->value)};
        break;
    case KEEL_REMOVE:
        change.type = FLOW_REMOVE;
        change.key = encode_key(key, given->map, given->key);
        break;
    case KEEL_REMOVE_MAP:
        change.key = encode_key(key, given->map, NULL);
        break;
    case KEEL_REMOVE_ALL:
        break;
    default:
        return sdk_fail(-EINVAL, "%d is not a kind of change", (int)given->kind);
    }
    if (flow_key_bytes(change.key) > FLOW_KEY_BYTES_MAX)
        return sdk_fail(-ENAMETOOLONG, "a key of %zu bytes, with its map, is over the limit of %d",
                        flow_key_bytes(change.key), FLOW_KEY_BYTES_MAX);
    flow_put_change(out, &change);
    return 0;
}

int keel_state_update(struct keel *keel, struct keel_ref actor, const struct keel_change *changes,
                      size_t count, unsigned flags)
{
    if (flags & ~(unsigned)KEEL_NO_WAIT)
        return sdk_fail(-EINVAL, "libkeel %s lacks one of the flags %#x", KEEL_VERSION, flags);
    struct buffer local_changes = {0}, local_key = {0};
    struct buffer *encoded = buffer_for(keel, &keel->changes, &local_changes);
    struct buffer *key = buffer_for(keel, &keel->key, &local_key);
    int status = 0;
    for (size_t i = 0; i < count && status == 0; i++)
        status = encode_change(encoded, key, &changes[i]);

    /* Only the log orders a write before a result by itself. */
    const bool waits =
        !(flags & KEEL_NO_WAIT) || !keel->invocation || !member_state_in_log(keel->process->member);
    const struct flow_record record = {
        .type = FLOW_UPDATE, .target = target_of(actor), .message.body = buffer_bytes(encoded)};
    if (status == 0)
        status = perform_record(keel, &record, waits ? &(struct record_reply){0} : NULL);
    buffer_free(&local_changes);
    buffer_free(&local_key);
    return status;
}

int keel_set(struct keel *self, const char *key, struct keel_bytes value)
{
    const struct keel_change change = {.kind = KEEL_SET, .key = key, .value = value};
    return keel_state_update(self, keel_self(self), &change, 1, 0);
}

int keel_unset(struct keel *self, const char *key)
{
    const struct keel_change change = {.kind = KEEL_REMOVE, .key = key};
    return keel_state_update(self, keel_self(self), &change, 1, 0);
}

/* ---- Reminders ---- */

/* The year 2262, where a signed count of nanoseconds ends. */
#define REMINDER_MS_MAX (INT64_MAX / MILLISECOND)

int keel_remind(struct keel *keel, struct keel_ref actor, const struct keel_reminder *reminder)
{
    struct keel_reminder known;
    const int status = take_sized(&known, sizeof known, reminder, "keel_reminder");
    if (status < 0)
        return status;
    if (known.due_ms > REMINDER_MS_MAX || known.period_ms > REMINDER_MS_MAX ||
        known.delay_ms > REMINDER_MS_MAX - known.due_ms)
        return sdk_fail(-EINVAL, "a reminder's times are milliseconds, and end in the year 2262");
    const struct flow_record record = {
        .type = FLOW_REMIND,
        .flags = known.due_ms ? 0 : FLOW_RELATIVE,
        .target = target_of(actor),
        .name = bytes_of_text(known.method),
        .key = bytes_of_text(known.name),
        .due = (known.due_ms + known.delay_ms) * MILLISECOND,
        .period = known.period_ms * MILLISECOND,
        .message.body = bytes_from_public(known.argument),
    };
    return perform_record(keel, &record, &(struct record_reply){0});
}

int keel_reminder_cancel(struct keel *keel, struct keel_ref actor, const char *name)
{
    const struct flow_record record = {
        .type = FLOW_UNREMIND,
        .flags = FLOW_WANTS_ANSWER | (name ? 0 : FLOW_ALL),
        .target = target_of(actor),
        .key = bytes_of_text(name),
    };
    struct record_reply reply = {0};
    const int status = perform_record(keel, &record, &reply);
    if (status == 0 && name && !is_atomic(keel) && !reply.removed)
        return sdk_fail(-ENOENT, "%s[%s] has no reminder \"%s\"", actor.type, actor.id, name);
    return status;
}

struct reminder_visitor {
    int (*visit)(void *context, const struct keel_reminder *reminder);
    void *context;
    struct buffer copy;
};

static int visit_reminders(struct flow_page *page, void *context)
{
    struct reminder_visitor *visitor = context;
    int status = 0;
    for (struct flow_reminder_row row; status == 0 && flow_take_reminder_row(&page->rows, &row);) {
        struct bytes *const parts[] = {&row.message.body, &row.id, &row.method};
        copy_parts(&visitor->copy, parts, COUNT_OF(parts));
        const struct keel_reminder reminder = {
            .size = sizeof reminder,
            .name = (const char *)row.id.data,
            .method = (const char *)row.method.data,
            .argument = keel_data(row.message.body.data, row.message.body.size),
            .due_ms = row.due / MILLISECOND,
            .period_ms = row.period / MILLISECOND,
        };
        status = visitor->visit(visitor->context, &reminder);
    }
    return status;
}

int keel_reminder_scan(struct keel *keel, struct keel_ref actor, const char *name,
                       int (*visit)(void *context, const struct keel_reminder *reminder),
                       void *context)
{
    struct flow_query query = {
        .type = FLOW_QUERY_REMINDERS,
        .flags = FLOW_ONE_ACTOR | (name ? FLOW_ONE_KEY : 0),
        .application = member_application(keel->process->member),
        .target = target_of(actor),
        .key = bytes_of_text(name),
    };
    const struct flow_record names = {
        .type = FLOW_UNREMIND, .flags = FLOW_ALL, .target = query.target, .key = query.key};
    struct reminder_visitor visitor = {.visit = visit, .context = context};
    int status = flow_check_record(&names, scheduler_error());
    if (status == 0)
        status = each_page(keel, &query, visit_reminders, &visitor);
    buffer_free(&visitor.copy);
    return status;
}

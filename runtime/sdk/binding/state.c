/* State and reminders: what an actor keeps in the cluster. */
#include <errno.h>
#include <inttypes.h>

#include "runtime/sdk/binding/internal.h"
#include "runtime/sidecar/format/json.h"

static struct bytes encode_key(const struct operation *operation, struct bytes key)
{
    const struct bytes map = operation->command.name;
    struct buffer *out = &operation->binding->key;
    buffer_reset(out, SCRATCH_KEPT_BYTES);
    state_key_put(out, &(struct state_key){.in_map = map.data != NULL, .map = map, .key = key});
    return buffer_bytes(out);
}

/* ---- Pages. A cursor is any bytes, so it travels in hexadecimal. ---- */

static void end_page(struct buffer *out, struct bytes next)
{
    put_text(out, next.size ? "],\"next\":\"" : "],\"next\":null");
    for (size_t i = 0; i < next.size; i++)
        buffer_printf(out, "%02x", next.data[i]);
    put_text(out, next.size ? "\"}" : "}");
}

static int take_cursor(const struct operation *operation, struct bytes *cursor, struct error *error)
{
    struct bytes digits = {0};
    if (operation_options(operation, (struct option[]){{"from", .text = &digits}, {0}}, error) < 0)
        return -EINVAL;
    struct buffer *out = &operation->binding->changes;
    out->size = 0;
    for (size_t i = 0; i < digits.size; i += 2) { /* An odd digit meets the zero after them. */
        const int high = hex_digit_value(digits.data[i]), low = hex_digit_value(digits.data[i + 1]);
        if (high < 0 || low < 0)
            return fail(error, -EINVAL, "that is not the cursor of a page");
        put_u8(out, (uint8_t)(high << 4 | low));
    }
    *cursor = buffer_bytes(out);
    return 0;
}

/* ---- Reading ---- */

static int read_state(struct operation *operation, enum flow_query_type type,
                      answer_function *put_answer, struct error *error)
{
    struct binding *binding = operation->binding;
    struct flow_query query = {.type = type,
                               .target = operation_target(operation),
                               .key = encode_key(operation, operation->command.key)};
    if (type == FLOW_QUERY_SCAN && take_cursor(operation, &query.from, error) < 0)
        return -EINVAL;
    struct member_answer answer = {0};
    const int status = member_read(binding->member, operation->asker->invocation, &query,
                                   &answer.page, &operation->request, error);
    if (status == MEMBER_DONE)
        put_answer(operation, &answer, &binding->value);
    return status;
}

void answer_get(struct operation *operation, const struct member_answer *answer, struct buffer *out)
{
    struct reader rows = answer->page.rows;
    struct flow_pair pair;
    if (flow_take_pair(&rows, &pair))
        put_value(out, pair.value);
}

int issue_get(struct operation *operation, struct error *error)
{
    return read_state(operation, FLOW_QUERY_GET, answer_get, error);
}

void answer_count(struct operation *operation, const struct member_answer *answer,
                  struct buffer *out)
{
    put_decimal(out, answer->page.count);
}

int issue_count(struct operation *operation, struct error *error)
{
    return read_state(operation, FLOW_QUERY_COUNT, answer_count, error);
}

void answer_scan(struct operation *operation, const struct member_answer *answer,
                 struct buffer *out)
{
    put_text(out, "{\"rows\":[");
    struct reader rows = answer->page.rows;
    struct state_key key;
    for (struct flow_pair pair; flow_take_pair(&rows, &pair) && state_key_take(pair.key, &key);) {
        json_put_separator(out);
        put_u8(out, '[');
        json_put_string(out, key.key);
        put_u8(out, ',');
        put_value(out, pair.value);
        put_u8(out, ']');
    }
    end_page(out, answer->page.next);
}

int issue_scan(struct operation *operation, struct error *error)
{
    return read_state(operation, FLOW_QUERY_SCAN, answer_scan, error);
}

/* ---- Writing ---- */

static struct buffer *begin_changes(const struct operation *operation)
{
    buffer_reset(&operation->binding->changes, SCRATCH_KEPT_BYTES);
    return &operation->binding->changes;
}

static int add_change(struct buffer *changes, const struct flow_change *change, struct error *error)
{
    if (flow_key_bytes(change->key) > FLOW_KEY_BYTES_MAX)
        return fail(error, -ENAMETOOLONG,
                    "a key of %zu bytes, with its map, is over the limit of %d",
                    flow_key_bytes(change->key), FLOW_KEY_BYTES_MAX);
    flow_put_change(changes, change);
    return 0;
}

static int add_entry(const struct operation *operation, struct bytes key, struct bytes value,
                     struct error *error)
{
    const struct flow_change change = {value.size ? FLOW_SET : FLOW_REMOVE,
                                       encode_key(operation, key), value};
    return add_change(&operation->binding->changes, &change, error);
}

static int send_changes(struct operation *operation, struct error *error)
{
    const struct flow_record record = {.type = FLOW_UPDATE,
                                       .target = operation_target(operation),
                                       .message.body = buffer_bytes(&operation->binding->changes)};
    return operation_send(operation, &record, error);
}

int issue_set(struct operation *operation, struct error *error)
{
    begin_changes(operation);
    const int status =
        add_entry(operation, operation->command.key, operation->command.value, error);
    return status < 0 ? status : send_changes(operation, error);
}

int issue_clear(struct operation *operation, struct error *error)
{
    bool all = false;
    int status = operation_options(operation, (struct option[]){{"all", .flag = &all}, {0}}, error);
    struct flow_change change = {.type = FLOW_REMOVE_PREFIX};
    if (!all)
        change.key = encode_key(operation, (struct bytes){0});
    if (status == 0)
        status = add_change(begin_changes(operation), &change, error);
    return status < 0 ? status : send_changes(operation, error);
}

int issue_update(struct operation *operation, struct error *error)
{
    struct buffer *key = &operation->binding->texts;
    struct bytes entries;
    if (json_parse(operation->command.value, &entries, NULL) < 0 ||
        json_kind(entries) != KIND_ARRAY)
        return fail(error, -EINVAL, "an update is an array of entries");
    begin_changes(operation);
    for (struct bytes entry; json_next_element(&entries, &entry);) {
        struct bytes name, value;
        if (json_kind(entry) != KIND_ARRAY || !json_next_element(&entry, &name) ||
            json_kind(name) != KIND_STRING)
            return fail(error, -EINVAL, "each entry of an update starts with a string, its key");
        if (!json_next_element(&entry, &value))
            value = (struct bytes){0};
        key->size = 0;
        json_put_text_of(key, name);
        const int status = add_entry(operation, buffer_bytes(key), value, error);
        if (status < 0)
            return status;
    }
    return send_changes(operation, error);
}

/* ---- Reminders ---- */

int issue_remind(struct operation *operation, struct error *error)
{
    const struct binding_command *command = &operation->command;
    struct flow_record record = {
        .type = FLOW_REMIND,
        .target = operation_target(operation),
        .name = command->name,
        .key = command->key,
        .message.body = command->value,
    };
    uint64_t due = NEVER, delay = 0;
    const struct option options[] = {{"dueMs", .duration = &due},
                                     {"delayMs", .duration = &delay},
                                     {"periodMs", .duration = &record.period},
                                     {0}};
    if (operation_options(operation, options, error) < 0)
        return -EINVAL;
    record.flags = due == NEVER ? FLOW_RELATIVE : 0;
    record.due = (due == NEVER ? 0 : due) + delay;
    if (record.due > INT64_MAX)
        return fail(error, -EINVAL, "a reminder must be due before the year 2262");
    return operation_send(operation, &record, error);
}

int issue_unremind(struct operation *operation, struct error *error)
{
    const struct flow_record record = {
        .type = FLOW_UNREMIND,
        .flags = FLOW_WANTS_ANSWER | (operation->command.key.data ? 0 : FLOW_ALL),
        .target = operation_target(operation),
        .key = operation->command.key,
    };
    return operation_send(operation, &record, error);
}

int issue_reminders(struct operation *operation, struct error *error)
{
    struct member *member = operation->binding->member;
    struct flow_query query = {
        .type = FLOW_QUERY_REMINDERS,
        .flags = FLOW_ONE_ACTOR,
        .application = member_application(member),
        .target = operation_target(operation),
    };
    const struct flow_record names = {FLOW_UNREMIND, FLOW_ALL, .target = query.target};
    int status = flow_check_record(&names, error);
    if (status == 0)
        status = take_cursor(operation, &query.from, error);
    if (status < 0)
        return status;
    return member_query(member, operation->asker->invocation, &query, &operation->request, error);
}

void answer_reminders(struct operation *operation, const struct member_answer *answer,
                      struct buffer *out)
{
    put_text(out, "{\"rows\":[");
    struct reader rows = answer->page.rows;
    for (struct flow_reminder_row row; flow_take_reminder_row(&rows, &row);) {
        json_put_separator(out);
        put_text(out, "{\"name\":");
        json_put_string(out, row.id);
        put_text(out, ",\"method\":");
        json_put_string(out, row.method);
        put_text(out, ",\"args\":");
        const size_t start = out->size;
        const struct flow_delivery firing = {.origin = FLOW_FROM_REMINDER, .message = row.message};
        const size_t positional_bytes = put_arguments(out, &firing);
        out->size = start + positional_bytes;
        buffer_printf(out, ",\"dueMs\":%" PRIu64 ",\"periodMs\":%" PRIu64 "}",
                      row.due / MILLISECOND, row.period / MILLISECOND);
    }
    end_page(out, answer->page.next);
}

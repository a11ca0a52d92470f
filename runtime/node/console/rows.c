#include "runtime/node/console/rows.h"

#include <ctype.h>

#include "engine/base/utf8.h"
#include "runtime/member/member.h"
#include "runtime/sidecar/format/json.h"

enum { OFFERS_SHOWN = 50, CHARACTER_BYTES_MAX = 4 };

void row_begin(struct buffer *out)
{
    json_put_separator(out);
    put_u8(out, '{');
}

void row_number(struct buffer *out, const char *name, uint64_t value)
{
    json_put_key(out, bytes_of_text(name));
    put_decimal(out, value);
}

void row_truth(struct buffer *out, const char *name, bool value)
{
    json_put_key(out, bytes_of_text(name));
    put_text(out, value ? "true" : "false");
}

void row_text(struct buffer *out, const char *name, struct bytes text)
{
    json_put_key(out, bytes_of_text(name));
    json_put_string(out, text);
}

void row_open(struct buffer *out, const char *name, char bracket)
{
    json_put_key(out, bytes_of_text(name));
    put_u8(out, (uint8_t)bracket);
}

/* For text that the flow cuts at `limit` bytes, which may be inside a character. */
static void row_abridged(struct buffer *out, const char *name, struct bytes text, size_t limit)
{
    if (text.size < limit) {
        row_text(out, name, text);
        return;
    }
    size_t size = 0;
    while (size + CHARACTER_BYTES_MAX <= limit)
        size += max_u64(utf8_character_size(bytes_after(text, size)), 1);
    row_text(out, name, bytes_slice(text, 0, size));
    out->size--;
    put_text(out, "\\u2026\"");
}

static void put_parameter(struct buffer *out, const char *prefix, struct bytes value)
{
    put_text(out, prefix);
    for (size_t i = 0; i < value.size; i++) {
        if (isalnum(value.data[i]) || byte_is_one_of(value.data[i], "-._"))
            put_u8(out, value.data[i]);
        else
            buffer_printf(out, "%%%02X", value.data[i]);
    }
}

/* An actor's names are any bytes, which only `query` gives exactly. */
static void row_target(struct buffer *out, struct bytes application,
                       const struct flow_target *target)
{
    row_text(out, "application", application);
    row_text(out, target->kind == FLOW_ACTOR ? "type" : "service", target->type);
    if (target->kind != FLOW_ACTOR)
        return;
    row_text(out, "id", target->id);
    row_open(out, "query", '"');
    put_parameter(out, "application=", application);
    put_parameter(out, "&type=", target->type);
    put_parameter(out, "&id=", target->id);
    put_u8(out, '"');
}

/* ---- Each of these begins the next row, or returns false if there is none ---- */

static bool put_entry(struct buffer *out, struct reader *rows)
{
    struct flow_pair row;
    if (!flow_take_pair(rows, &row))
        return false;
    struct state_key key;
    if (!state_key_take(row.key, &key))
        key = (struct state_key){.key = row.key};
    row_begin(out);
    if (key.in_map)
        row_text(out, "map", key.map);
    row_text(out, "key", key.key);
    row_abridged(out, "value", row.value, FLOW_ABRIDGED_BYTES);
    return true;
}

static bool put_reminder(struct buffer *out, struct reader *rows)
{
    struct flow_reminder_row row;
    if (!flow_take_reminder_row(rows, &row))
        return false;
    row_begin(out);
    row_text(out, "name", row.id);
    row_text(out, "method", row.method);
    row_number(out, "due_ms", row.due / MILLISECOND);
    row_number(out, "period_ms", row.period / MILLISECOND);
    row_number(out, "firings", row.firings);
    return true;
}

static bool put_member(struct buffer *out, struct reader *rows)
{
    struct flow_member_row row;
    if (!flow_take_member_row(rows, &row))
        return false;
    row_begin(out);
    row_number(out, "member", row.member);
    row_text(out, "application", row.greeting.application);
    row_text(out, "name", row.greeting.name);
    row_truth(out, "draining", row.draining);
    row_number(out, "actors", row.actors);
    row_number(out, "running", row.running);
    row_number(out, "sent", row.sent);

    row_open(out, "offers", '[');
    struct reader offers = reader_of(row.greeting.offers);
    uint64_t count = 0;
    for (struct flow_target offer; flow_take_offer(&offers, &offer); count++) {
        if (count < OFFERS_SHOWN) {
            json_put_separator(out);
            json_put_string(out, offer.type);
        }
    }
    put_u8(out, ']');
    row_number(out, "offer_count", count);
    return true;
}

static bool put_actor(struct buffer *out, struct reader *rows)
{
    struct flow_actor_row row;
    if (!flow_take_actor_row(rows, &row))
        return false;
    row_begin(out);
    row_target(out, row.application, &row.target);
    row_number(out, "host", row.host);
    row_number(out, "holder", row.holder);
    row_number(out, "queued", row.queued);
    row_number(out, "keys", row.keys);
    row_number(out, "reminders", row.reminders);
    return true;
}

static bool put_request(struct buffer *out, struct reader *rows)
{
    struct flow_request_row row;
    if (!flow_take_request_row(rows, &row))
        return false;
    row_begin(out);
    row_number(out, "request", row.request);
    row_number(out, "parent", row.parent);
    row_target(out, row.application, &row.target);
    row_text(out, "method", flow_step_name(row.action, row.method));
    row_text(out, "state", bytes_of_text(flow_wait_name(row.wait)));
    row_number(out, "waits_for", row.waits_for);
    row_number(out, "host", row.host);
    row_number(out, "attempts", row.attempts);
    row_number(out, "age_ms", row.age / MILLISECOND);
    row_number(out, "retry_in_ms", row.retry_in / MILLISECOND);
    return true;
}

static bool put_failure(struct buffer *out, struct reader *rows, size_t text_bytes_max)
{
    struct flow_failure_row row;
    if (!flow_take_failure_row(rows, &row))
        return false;
    row_begin(out);
    row_number(out, "failure", row.number);
    row_number(out, "request", row.request);
    row_target(out, row.application, &row.target);
    row_text(out, "method", flow_step_name(row.action, row.method));
    row_text(out, "origin", bytes_of_text(flow_origin_name(row.origin)));
    row_number(out, "attempts", row.attempts);
    row_number(out, "failed_ms", row.time / MILLISECOND);
    row_abridged(out, "arguments", row.arguments, text_bytes_max);
    row_abridged(out, "error", flow_failure_text(&row), text_bytes_max);
    return true;
}

static bool put_row(struct buffer *out, const struct flow_query *query, struct reader *rows)
{
    switch (query->type) {
    case FLOW_QUERY_SCAN:
        return put_entry(out, rows);
    case FLOW_QUERY_REMINDERS:
        return put_reminder(out, rows);
    case FLOW_QUERY_ACTORS:
        return put_actor(out, rows);
    case FLOW_QUERY_MEMBERS:
        return put_member(out, rows);
    case FLOW_QUERY_REQUESTS:
    case FLOW_QUERY_STACK:
        return put_request(out, rows);
    case FLOW_QUERY_FAILURES:
        return put_failure(out, rows,
                           query->flags & FLOW_KEYS_ONLY ? FLOW_ERROR_BYTES_BRIEF
                                                         : FLOW_ABRIDGED_BYTES);
    default:
        UNREACHABLE();
    }
}

void rows_write(struct buffer *out, const struct flow_query *query, struct bytes answer)
{
    struct flow_page page;
    CHECK(flow_take_page(answer, &page));
    put_text(out, "{\"rows\":[");
    while (put_row(out, query, &page.rows))
        put_u8(out, '}');
    put_parameter(out, "],\"next\":\"", page.next);
    put_text(out, "\"}");
}

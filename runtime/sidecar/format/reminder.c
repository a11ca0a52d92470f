/* The attributes of a reminder's message keep what the flow has no place for:
 *
 *   u8 ENVELOPE_REMINDER, u8 whether the path had its slash, blob the first target time as text */
#include "runtime/sidecar/format/reminder.h"

#include <errno.h>

#include "runtime/sidecar/format/envelope.h"
#include "runtime/sidecar/format/json.h"
#include "runtime/sidecar/format/times.h"

enum { QUOTED_BYTES_MAX = 64 };

static struct bytes quoted(struct bytes text)
{
    return bytes_slice(text, 0, min_u64(text.size, QUOTED_BYTES_MAX));
}

int kar_reminder_to_record(const struct kar_reminder *reminder, struct flow_record *record,
                           struct buffer *attributes, struct error *error)
{
    int64_t period = 0;
    if (reminder->period.size && !kar_parse_duration(reminder->period, &period))
        return fail(error, -EINVAL, "the period '%.*s' is not a duration such as 500ms or 1m30s",
                    BYTES_ARGS(quoted(reminder->period)));
    if (period < 0)
        return fail(error, -EINVAL, "the period '%.*s' is negative; leave it out to fire once",
                    BYTES_ARGS(quoted(reminder->period)));
    struct instant due = {0};
    if (reminder->target_time.size && !instant_parse(reminder->target_time, &due))
        return fail(error, -EINVAL, "the targetTime '%.*s' is not like 2030-01-02T15:04:05Z",
                    BYTES_ARGS(quoted(reminder->target_time)));

    const bool slash = bytes_start_with(reminder->path, BYTES("/"));
    struct buffer time = {0};
    if (reminder->target_time.size)
        instant_put(&time, &due);
    put_u8(attributes, ENVELOPE_REMINDER);
    put_u8(attributes, slash);
    put_blob(attributes, buffer_bytes(&time));
    buffer_free(&time);

    record->type = FLOW_REMIND;
    record->flags = FLOW_WANTS_ANSWER | (reminder->target_time.size ? 0 : FLOW_RELATIVE);
    record->name = bytes_after(reminder->path, slash);
    record->due = instant_to_wall(&due);
    record->period = (uint64_t)period;
    record->message = (struct flow_message){buffer_bytes(attributes), reminder->data};
    return 0;
}

void kar_reminder_put(struct buffer *out, const struct flow_reminder_row *row)
{
    struct reader attributes = reader_of(row->message.attributes);
    const bool ours = take_u8(&attributes) == ENVELOPE_REMINDER;
    const bool slash = take_u8(&attributes) || !ours;
    const struct bytes first_time = take_blob(&attributes);

    put_text(out, "{\"Actor\":{\"Type\":");
    json_put_string(out, row->target.type);
    json_put_key(out, BYTES("ID"));
    json_put_string(out, row->target.id);
    put_text(out, "},\"id\":");
    json_put_string(out, row->id);

    struct buffer text = {0};
    put_text(&text, slash ? "/" : "");
    put_bytes(&text, row->method);
    json_put_key(out, BYTES("path"));
    json_put_string(out, buffer_bytes(&text));

    text.size = 0;
    const struct instant due = instant_of_wall(row->due);
    if (ours && first_time.size && row->firings == 0)
        put_bytes(&text, first_time);
    else
        instant_put(&text, &due);
    json_put_key(out, BYTES("targetTime"));
    json_put_string(out, buffer_bytes(&text));
    buffer_free(&text);

    if (row->period) {
        json_put_key(out, BYTES("period"));
        put_decimal(out, row->period);
    }
    if (row->message.body.size) {
        json_put_key(out, BYTES("encodedData"));
        json_put_string(out, row->message.body);
    }
    put_u8(out, '}');
}

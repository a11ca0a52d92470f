/* What a topic's settings ask of each record that is produced to it. */
#include <inttypes.h>

#include "runtime/node/kafka/internal.h"

enum { NO_TIMESTAMP = -1 };

struct record_limits {
    int64_t earliest, latest;
    size_t bytes;
    bool keyed;
};

static int64_t allowance(const struct topic_settings *settings, enum topic_setting setting)
{
    const bool given = settings->given >> setting & 1;
    return topic_setting(settings, given ? setting : TOPIC_TIMESTAMP_DIFFERENCE_MAX_MS);
}

static struct record_limits limits_of(const struct topic_settings *settings,
                                      const struct kafka_batch *batch, int64_t now)
{
    struct record_limits limits = {INT64_MIN, INT64_MAX, SIZE_MAX, topic_compacts(settings)};
    const int64_t before = allowance(settings, TOPIC_TIMESTAMP_BEFORE_MAX_MS);
    const int64_t after = allowance(settings, TOPIC_TIMESTAMP_AFTER_MAX_MS);
    const int64_t bytes = topic_setting(settings, TOPIC_MAX_DECOMPRESSED_BYTES);
    if (topic_setting(settings, TOPIC_TIMESTAMP_TYPE) == TIMESTAMP_CREATE_TIME) {
        limits.earliest = before == INT64_MAX ? INT64_MIN : now - before;
        limits.latest = after > INT64_MAX - now ? INT64_MAX : now + after;
    }
    if (batch->codec != KAFKA_PLAIN && bytes < KAFKA_EXPANDED_BYTES_MAX)
        limits.bytes = (size_t)bytes;
    return limits;
}

static enum kafka_error check_records(struct call *call, const struct kafka_batch *batch,
                                      struct record_limits limits, struct bytes *message)
{
    struct kafka_cursor cursor;
    CHECK(kafka_cursor_open(&cursor, batch, &call->server->broker->expander) == 0);
    size_t rest = cursor.reader.rest.size;
    call->server->work_bytes += rest;
    for (struct kafka_record record; kafka_cursor_next(&cursor, &record);
         rest = cursor.reader.rest.size) {
        if (limits.keyed && !record.key.data) {
            *message = bytes_of_text(flow_outcome_text(FLOW_NO_KEY));
            return KAFKA_INVALID_RECORD;
        }
        if (rest - cursor.reader.rest.size > limits.bytes) {
            *message = BYTES("a record is over the topic's max.decompressed.message.bytes");
            return KAFKA_INVALID_RECORD;
        }
        if (record.timestamp != NO_TIMESTAMP &&
            (record.timestamp < limits.earliest || record.timestamp > limits.latest)) {
            *message = call_format(
                call, "timestamp %" PRId64 " is beyond the topic's message.timestamp.%s",
                record.timestamp,
                record.timestamp < limits.earliest ? "before.max.ms" : "after.max.ms");
            return KAFKA_INVALID_TIMESTAMP;
        }
    }
    return KAFKA_OK;
}

enum kafka_error kafka_apply_settings(struct call *call, const struct topic *topic,
                                      struct topics_record *append,
                                      struct kafka_produced_partition *produced)
{
    struct bytes body = append->body;
    struct kafka_batch batch;
    CHECK(kafka_batch_take(&body, &batch) == 0);
    if (batch.append_time >= 0) {
        produced->message = BYTES("only the topic can set the timestamp type to LogAppendTime");
        return KAFKA_INVALID_TIMESTAMP;
    }
    if (!(topic->settings.given & TOPIC_SETTINGS_OF_RECORDS) && !topic_compacts(&topic->settings))
        return KAFKA_OK;

    const int64_t now = (int64_t)(loop_wall(call->server->loop) / MILLISECOND);
    const struct record_limits limits = limits_of(&topic->settings, &batch, now);
    if (limits.earliest > INT64_MIN || limits.latest < INT64_MAX || limits.bytes < SIZE_MAX ||
        limits.keyed) {
        const enum kafka_error error = check_records(call, &batch, limits, &produced->message);
        if (error != KAFKA_OK)
            return error;
    }
    if (topic_setting(&topic->settings, TOPIC_TIMESTAMP_TYPE) == TIMESTAMP_LOG_APPEND_TIME) {
        struct buffer *stamped = &call->server->stamped;
        stamped->size = 0;
        kafka_put_stamped(stamped, &batch, now);
        append->body = buffer_bytes(stamped);
        append->timestamp = produced->append_time_ms = now;
    }
    return KAFKA_OK;
}

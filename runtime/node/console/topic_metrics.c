/* The series that are labelled with a topic or a group. */
#include <inttypes.h>

#include "runtime/node/broker/broker.h"
#include "runtime/node/console/metrics.h"

/* A scrape runs on the node's loop, so its work is bounded. */
enum { GROUP_BYTES_MAX = 1 << 20, GROUP_PARTITIONS_MAX = 256 * 1024 };

struct viewer {
    const struct guard *guard;
    const struct principal *principal;
};

static bool is_shown(struct viewer viewer, const struct topic *topic)
{
    return topic->partition_count &&
           (guard_check(viewer.guard, viewer.principal, RIGHT_TOPIC, topic->name, NULL) == 0 ||
            guard_check(viewer.guard, viewer.principal, RIGHT_INSPECT, (struct bytes){0}, NULL) ==
                0);
}

enum { PARTITIONS, EVENTS, BYTES_KEPT, END_OFFSET, TOPIC_SERIES };

static void measure(const struct topic *topic, uint64_t values[TOPIC_SERIES])
{
    for (uint32_t i = 0; i < topic->partition_count; i++) {
        const struct partition *partition = topic->partitions[i];
        values[PARTITIONS]++;
        values[EVENTS] += partition_count_events(partition, partition->start, partition->end);
        values[BYTES_KEPT] += partition->bytes;
        values[END_OFFSET] += partition->end;
    }
}

static void put_topics(struct buffer *out, const struct topics *topics, struct viewer viewer)
{
    static const struct {
        const char *name, *help;
    } series[TOPIC_SERIES] = {
        [PARTITIONS] = {"topic_partitions", "A topic's partitions."},
        [EVENTS] = {"topic_events", "The events that it keeps."},
        [BYTES_KEPT] = {"topic_bytes", "What they take in the log."},
        [END_OFFSET] = {"topic_end_offset",
                        "The sum over its partitions. It rises with each event."},
    };
    struct buffer lines[TOPIC_SERIES] = {0};
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        if (!is_shown(viewer, topic))
            continue;
        uint64_t values[TOPIC_SERIES] = {0};
        measure(topic, values);
        for (size_t i = 0; i < TOPIC_SERIES; i++)
            buffer_printf(&lines[i], "keel_%s{topic=\"%.*s\"} %" PRIu64 "\n", series[i].name,
                          BYTES_ARGS(topic->name), values[i]);
    }
    for (size_t i = 0; i < TOPIC_SERIES; i++) {
        metrics_put_heading(out, series[i].name, "gauge", series[i].help);
        put_bytes(out, buffer_bytes(&lines[i]));
        buffer_free(&lines[i]);
    }
}

/* A group's name is any bytes, and one that is not UTF-8 would fail the whole scrape. */
static void put_label(struct buffer *out, struct bytes text)
{
    for (size_t i = 0; i < text.size; i++) {
        const uint8_t c = text.data[i];
        if (c < ' ' || c > '~' || c == '"' || c == '\\' || c == '%')
            buffer_printf(out, "%%%02X", c);
        else
            put_u8(out, c);
    }
}

static void put_lags(struct buffer *out, const struct topics *topics, struct viewer viewer)
{
    metrics_put_heading(out, "group_lag_events", "gauge",
                        "What a group has yet to get of a topic.");
    const size_t start = out->size;
    size_t partitions = 0, unlisted = 0;
    LIST_EACH(link, &topics->topic_list) {
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        if (!is_shown(viewer, topic))
            continue;
        LIST_EACH(each, &topic->cursors) {
            const struct cursor *cursor = CONTAINER_OF(each, struct cursor, in_topic);
            if (out->size - start > GROUP_BYTES_MAX || partitions > GROUP_PARTITIONS_MAX) {
                unlisted = 1;
                break;
            }
            partitions += topic->partition_count;
            buffer_printf(out, "keel_group_lag_events{topic=\"%.*s\",group=\"",
                          BYTES_ARGS(topic->name));
            put_label(out, cursor->group->name);
            buffer_printf(out, "\"} %" PRIu64 "\n", cursor_lag(cursor));
        }
    }
    metrics_put_heading(out, "group_lags_cut_short", "gauge", "1 if there were too many to list.");
    buffer_printf(out, "keel_group_lags_cut_short %zu\n", unlisted);
}

void metrics_write_topics(struct buffer *out, struct node *node, const struct principal *principal)
{
    const struct viewer viewer = {service_guard(node_service(node)), principal};
    put_topics(out, node_broker(node)->topics, viewer);
    put_lags(out, node_broker(node)->topics, viewer);
}

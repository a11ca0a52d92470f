/* The listing of topics and their groups. Its cursor is "TOPIC.GROUP": how many of each to skip. */
#include <inttypes.h>

#include "runtime/node/broker/broker.h"
#include "runtime/node/console/api.h"
#include "runtime/node/console/rows.h"

enum { VISITS_MAX = 64 * 1024 }; /* Of topics, groups and partitions, for one page. */

struct page {
    struct buffer *out;
    struct bytes group_filter;
    uint64_t topic, group; /* Where the listing is. */
    uint64_t rows, visits;
};

static bool visit(struct page *page)
{
    return page->rows < ROWS_PER_PAGE && page->visits++ < VISITS_MAX;
}

static bool matches(struct bytes name, struct bytes filter)
{
    return !filter.size || (name.size && memmem(name.data, name.size, filter.data, filter.size));
}

static void put_row(struct page *page, const struct topic *topic, const struct cursor *cursor)
{
    uint64_t events = 0, bytes = 0;
    for (uint32_t i = 0; i < topic->partition_count; i++) {
        const struct partition *partition = topic->partitions[i];
        events += partition_count_events(partition, partition->start, partition->end);
        bytes += partition->bytes;
    }
    struct buffer *out = page->out;
    row_begin(out);
    row_text(out, "topic", topic->name);
    row_number(out, "partitions", topic->partition_count);
    row_number(out, "events", events);
    row_number(out, "bytes", bytes);
    if (cursor) {
        row_text(out, "group", cursor->group->name);
        row_number(out, "subscriptions", cursor->subscribers.count);
        row_number(out, "lag", cursor_lag(cursor));
        row_number(out, "missed", cursor_missed(cursor));
    }
    put_u8(out, '}');
    page->rows++;
    page->visits += topic->partition_count;
}

/* Returns false if the page filled up. */
static bool put_topic(struct page *page, const struct topic *topic)
{
    if (list_empty(&topic->cursors) && !page->group_filter.size)
        put_row(page, topic, NULL);
    uint64_t index = 0;
    LIST_EACH(link, &topic->cursors) {
        if (index++ < page->group)
            continue;
        if (!visit(page))
            return false;
        const struct cursor *cursor = CONTAINER_OF(link, struct cursor, in_topic);
        if (matches(cursor->group->name, page->group_filter))
            put_row(page, topic, cursor);
        page->group++;
    }
    return true;
}

void topic_rows_write(struct buffer *out, struct node *node, const struct principal *principal,
                      struct bytes topic_filter, struct bytes group_filter, struct bytes from)
{
    const struct guard *guard = service_guard(node_service(node));
    const bool sees_all =
        guard_check(guard, principal, RIGHT_INSPECT, (struct bytes){0}, NULL) == 0;
    struct page page = {out, .group_filter = group_filter};
    bytes_to_decimal(bytes_cut(&from, '.'), &page.topic);
    bytes_to_decimal(from, &page.group);

    put_text(out, "{\"rows\":[");
    uint64_t index = 0;
    LIST_EACH(link, &node_broker(node)->topics->topic_list) {
        if (index++ < page.topic)
            continue;
        const struct topic *topic = CONTAINER_OF(link, struct topic, link);
        const bool shown =
            topic->partition_count && matches(topic->name, topic_filter) &&
            (sees_all || guard_check(guard, principal, RIGHT_TOPIC, topic->name, NULL) == 0);
        if (!visit(&page) || (shown && !put_topic(&page, topic))) {
            buffer_printf(out, "],\"next\":\"%" PRIu64 ".%" PRIu64 "\"}", page.topic, page.group);
            return;
        }
        page.topic++;
        page.group = 0;
    }
    put_text(out, "],\"next\":\"\"}");
}

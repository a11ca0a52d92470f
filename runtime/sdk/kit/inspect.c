#include "runtime/sdk/kit/inspect.h"

#include <errno.h>
#include <inttypes.h>

#include "log/client/admin.h"
#include "net/kafka/records.h"
#include "runtime/node/broker/broker.h"
#include "runtime/sidecar/format/json.h"

/* Frees `question`. The node needs no time to answer, so this does not wait. */
static int ask(struct kit_world *world, struct buffer *question, struct buffer *answer,
               struct error *error)
{
    const struct admin_options options = {
        .cluster = KIT_ADDRESS, .dial = kit_world_dial, .dial_context = world};
    const struct admin_request request = {.verb = ADMIN_QUERY, .body = buffer_bytes(question)};
    answer->size = 0;
    const int status = admin_ask(world->loop, &options, &request, answer, error);
    buffer_free(question);
    return status;
}

static void put_member(struct buffer *out, const char *key, struct bytes text)
{
    json_put_key(out, bytes_of_text(key));
    json_put_string(out, text);
}

static void put_failure(struct buffer *out, const struct flow_failure_row *row)
{
    json_put_separator(out);
    put_u8(out, '{');
    put_member(out, "type", row->target.type);
    put_member(out, "id", row->target.id);
    put_member(out, "method", flow_step_name(row->action, row->method));
    put_member(out, "error", flow_failure_text(row));
    buffer_printf(out, ",\"attempts\":%" PRIu64 "}", row->attempts);
}

int kit_put_failed(struct kit_world *world, struct buffer *out, struct error *error)
{
    struct buffer question = {0}, answer = {0};
    struct flow_page page = {0};
    int status = 0;
    put_u8(out, '[');
    do {
        flow_put_query(&question, &(struct flow_query){FLOW_QUERY_FAILURES, .from = page.next});
        status = ask(world, &question, &answer, error);
        if (status < 0)
            break;
        CHECK(flow_take_page(buffer_bytes(&answer), &page));
        for (struct flow_failure_row row; flow_take_failure_row(&page.rows, &row);)
            put_failure(out, &row);
    } while (page.next.size);
    put_u8(out, ']');
    buffer_free(&answer);
    return status;
}

static void put_event(struct buffer *out, const struct kafka_record *event)
{
    json_put_separator(out);
    put_u8(out, '[');
    if (event->key.data)
        json_put_string(out, event->key);
    else
        put_text(out, "null");
    put_u8(out, ',');
    json_put_value_or_string(out, event->value);
    put_u8(out, ']');
}

/* Appends the events from `place` on, and moves it past them. */
static void put_batches(struct kit_world *world, struct bytes batches, struct topic_place *place,
                        struct buffer *out)
{
    while (batches.size) {
        struct kafka_batch batch;
        struct kafka_cursor cursor;
        CHECK(kafka_batch_take_fetched(&batches, &batch) == 0 &&
              kafka_cursor_open(&cursor, &batch, &node_broker(world->node)->expander) == 0);
        for (struct kafka_record event; kafka_cursor_next(&cursor, &event);) {
            if ((uint64_t)event.offset < place->offset)
                continue;
            place->offset = (uint64_t)event.offset + 1;
            put_event(out, &event);
        }
    }
}

static int put_partition(struct kit_world *world, const struct partition *partition,
                         struct buffer *out, struct error *error)
{
    struct buffer question = {0}, places = {0}, answer = {0};
    struct topic_place place = {partition->index, partition->start};
    int status = 0;
    while (status == 0 && place.offset < partition->end) {
        places.size = 0;
        topics_put_place(&places, place);
        topics_put_query(&question, &(struct topics_query){.type = TOPICS_QUERY_READ,
                                                           .topic = partition->topic->name,
                                                           .places = buffer_bytes(&places)});
        status = ask(world, &question, &answer, error);
        struct reader items = reader_of(buffer_bytes(&answer));
        struct topics_item item;
        if (status < 0 || !topics_take_item(&items, &item) || !item.bytes.size)
            break;
        put_batches(world, item.bytes, &place, out);
    }
    buffer_free(&places);
    buffer_free(&answer);
    return status;
}

int kit_put_events(struct kit_world *world, struct bytes topic, struct buffer *out,
                   struct error *error)
{
    const struct topics *topics = node_broker(world->node)->topics;
    if (!topics_find_partition(topics, topic, 0))
        return fail(error, -ENOENT, "there is no topic '%.*s'", BYTES_ARGS(topic));
    int status = 0;
    const struct partition *partition;
    put_u8(out, '[');
    for (uint32_t i = 0; status == 0 && (partition = topics_find_partition(topics, topic, i)); i++)
        status = put_partition(world, partition, out, error);
    put_u8(out, ']');
    return status;
}

#include "tests/runtime/node/kafka/caller.h"

#include "net/kafka/integers.h"

#define ADDRESS "node:9092"

static void on_received(void *context, struct bytes data)
{
    put_bytes(&((struct caller *)context)->input, data);
}

static void on_ended(void *context, int status)
{
    ((struct caller *)context)->ended = true;
}

static void hang_up(struct caller *caller)
{
    stream_close(caller->stream);
    buffer_free(&caller->input);
}

void caller_reconnect(struct caller *caller)
{
    static const struct stream_handler handler = {.received = on_received, .ended = on_ended};
    hang_up(caller);
    *caller =
        (struct caller){caller->venue, .stream = stream_connect(caller->venue->loop, ADDRESS)};
    stream_attach(caller->stream, &handler, caller);
}

static void start_server(struct venue *venue)
{
    const struct kafka_options options = {.listen = ADDRESS};
    CHECK(kafka_server_open(venue->site.broker, &options, &venue->server, NULL) == 0);
    for (size_t i = 0; i < CALLERS; i++) {
        venue->callers[i].venue = venue;
        caller_reconnect(&venue->callers[i]);
    }
}

void venue_open(struct venue *venue)
{
    *venue = (struct venue){.site.seed = 1};
    site_open(&venue->site);
    site_propose(&venue->site, (struct topics_record){TOPICS_CREATE, .topic = BYTES("t"),
                                                      .partitions = VENUE_PARTITIONS});
    venue->loop = computer_start(world_add(venue->site.world, "client"));
    start_server(venue);
}

void venue_restart(struct venue *venue)
{
    kafka_server_close(venue->server);
    site_reboot(&venue->site);
    start_server(venue);
    SITE_AWAIT(&venue->site, venue->site.broker->leading);
}

void venue_close(struct venue *venue)
{
    for (size_t i = 0; i < CALLERS; i++)
        hang_up(&venue->callers[i]);
    kafka_server_close(venue->server);
    site_close(&venue->site);
    arena_free(&venue->arena);
}

void caller_ask(struct caller *caller, enum kafka_key key, int version, const void *request)
{
    struct kafka_header *header = &caller->pending[caller->asked % CALLER_PENDING_MAX];
    *header =
        (struct kafka_header){kafka_find_api(key), (int16_t)version, caller->asked, BYTES("c")};
    CHECK(kafka_put_request(stream_rope(caller->stream), header, request));
    caller->asked += key != KAFKA_PRODUCE || ((const struct kafka_produce_request *)request)->acks;
}

static size_t whole_frame_bytes(const struct caller *caller)
{
    if (caller->input.size < KAFKA_SIZE_BYTES)
        return 0;
    const size_t size = KAFKA_SIZE_BYTES + (size_t)load_be32(caller->input.data);
    return size <= caller->input.size ? size : 0;
}

void *caller_wait(struct caller *caller, uint64_t patience)
{
    struct venue *venue = caller->venue;
    WORLD_UNTIL(venue->site.world, caller->ended || whole_frame_bytes(caller), patience);
    const size_t size = whole_frame_bytes(caller);
    if (!size)
        return NULL;
    const struct bytes frame = arena_copy(
        &venue->arena, bytes_of(caller->input.data + KAFKA_SIZE_BYTES, size - KAFKA_SIZE_BYTES));
    buffer_consume(&caller->input, size);
    void *response;
    CHECK(caller->answered < caller->asked);
    CHECK(kafka_take_response(frame, &venue->arena,
                              &caller->pending[caller->answered++ % CALLER_PENDING_MAX],
                              &response) == 0);
    return response;
}

void *caller_take(struct caller *caller)
{
    void *response = caller_wait(caller, 600 * SECOND);
    CHECK(response);
    return response;
}

void *caller_call(struct caller *caller, enum kafka_key key, const void *request)
{
    caller_ask(caller, key, kafka_find_api(key)->last_version, request);
    return caller_take(caller);
}

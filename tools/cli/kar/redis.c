#include "tools/cli/kar/redis.h"

#include "engine/base/text.h"
#include "tools/cli/kar/kar.h"

static void on_reply(void *context, const redisReply *reply)
{
    struct kar_redis *redis = context;
    struct redis_scan *scan = redis->scan;
    CHECK(scan);
    scan->cursor.size = scan->page.size = 0;
    if (reply->type == REDIS_REPLY_ARRAY && reply->elements == 2) {
        const redisReply *items = reply->element[1];
        put_bytes(&scan->cursor, redis_text(reply->element[0]));
        for (size_t i = 0; i < items->elements; i++)
            put_blob(&scan->page, redis_text(items->element[i]));
    } else if (bytes_start_with(redis_text(reply), BYTES("WRONGTYPE"))) {
        scan->not_a_hash = true;
        put_text(&scan->cursor, "0");
    } else {
        kar_fatal("Redis at %s refuses to be read: %.*s", redis_server_address(redis->server),
                  BYTES_ARGS(redis_text(reply)));
    }
    redis->scan = NULL;
    loop_hurry(redis->loop);
}

static void on_ended(void *context, const struct error *error)
{
    const struct kar_redis *redis = context;
    kar_fatal("cannot read KAR's Redis at %s: %s", redis_server_address(redis->server),
              error->message);
}

void kar_redis_open(struct kar_redis *redis, struct loop *loop, const struct redis_options *options)
{
    static const struct redis_link_handler handler = {.replied = on_reply, .ended = on_ended};
    struct error error;
    *redis = (struct kar_redis){.loop = loop};
    if (redis_server_open(options, &redis->server, &error) < 0)
        kar_fatal("%s", error.message);
    redis->link = redis_link_open(loop, redis->server, &handler, redis);
}

void kar_redis_close(struct kar_redis *redis)
{
    redis_link_close(redis->link);
    redis_server_close(redis->server);
}

/* `words[cursor_at]` is filled in here. */
static bool next_page(struct kar_redis *redis, struct bytes *words, size_t count, size_t cursor_at,
                      struct redis_scan *scan)
{
    if (bytes_are(buffer_bytes(&scan->cursor), "0")) {
        buffer_free(&scan->cursor);
        buffer_free(&scan->page);
        return false;
    }
    words[cursor_at] = scan->cursor.size ? buffer_bytes(&scan->cursor) : BYTES("0");
    redis->scan = scan;
    redis_link_send(redis->link, words, count);
    while (redis->scan)
        loop_turn(redis->loop, NEVER);
    return true;
}

bool kar_redis_scan_keys(struct kar_redis *redis, struct bytes prefix, struct redis_scan *scan)
{
    struct buffer pattern = {0};
    for (size_t i = 0; i < prefix.size; i++) {
        put_u8(&pattern, '\\');
        put_u8(&pattern, prefix.data[i]);
    }
    put_u8(&pattern, '*');
    struct bytes words[] = {
        BYTES("SCAN"), {0}, BYTES("MATCH"), buffer_bytes(&pattern), BYTES("COUNT"), BYTES("1000"),
    };
    const bool more = next_page(redis, words, COUNT_OF(words), 1, scan);
    buffer_free(&pattern);
    return more;
}

bool kar_redis_scan_hash(struct kar_redis *redis, struct bytes key, struct redis_scan *scan)
{
    struct bytes words[] = {BYTES("HSCAN"), key, {0}, BYTES("COUNT"), BYTES("1000")};
    return next_page(redis, words, COUNT_OF(words), 2, scan);
}

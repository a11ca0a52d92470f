/* Who the server is, and whether it is set to keep its data. INFO tells nearly all of that, which
 * matters because hosted servers forbid CONFIG. */
#include "runtime/member/redis/internal.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "engine/base/text.h"

#define CHECK_INTERVAL SECOND

static struct bytes field_of(struct bytes info, const char *name)
{
    while (info.size) {
        struct bytes line = bytes_cut(&info, '\n');
        if (bytes_are(bytes_cut(&line, ':'), name))
            return bytes_cut(&line, '\r');
    }
    return (struct bytes){0};
}

/* Ids are random, so any 64 bits of one are as good as a hash. */
static uint64_t number_of_id(struct bytes id)
{
    char digits[17];
    (void)snprintf(digits, sizeof digits, "%.*s", BYTES_ARGS(id));
    return strtoull(digits, NULL, 16);
}

/* Fails with -EMEDIUMTYPE. Keys of ours never expire, so the volatile-* policies spare them. */
static int check_settings(const struct health *health, struct error *error)
{
    if (!health->known)
        return fail(error, -EMEDIUMTYPE, "it does not show its settings; allow this user INFO");
    const bool evicts = bytes_start_with(bytes_of_text(health->policy), BYTES("allkeys"));
    if (evicts && !health->append_only)
        return fail(error, -EMEDIUMTYPE,
                    "it may evict state, and has no append-only file; set `maxmemory-policy "
                    "noeviction`, `appendonly yes` and `appendfsync always`");
    if (evicts)
        return fail(error, -EMEDIUMTYPE, "it may evict state; set `maxmemory-policy noeviction`");
    if (!health->append_only)
        return fail(error, -EMEDIUMTYPE,
                    "it has no append-only file; set `appendonly yes` and `appendfsync always`");
    if (strcmp(health->fsync, "no") == 0)
        return fail(error, -EMEDIUMTYPE, "it never syncs its file; set `appendfsync always`");
    return 0;
}

/* Returns false if it has hung up. */
static bool judge(struct redis *redis)
{
    struct error error = {0};
    if (redis->health.replica)
        fail(&error, -EROFS, "it is a READONLY replica");
    else if (redis->durability == FLOW_DURABLE && check_settings(&redis->health, &error) < 0)
        fail(&error, error.code,
             "%s, or declare the state disposable with KEEL_STORE=redis-disposable", error.message);
    if (error.code)
        redis_reconnect(redis, &error);
    return !error.code;
}

static void take_info(struct redis *redis, const redisReply *reply)
{
    if (reply->type == REDIS_REPLY_ERROR && redis_is_transient(reply)) {
        redis_fail_on_reply(redis, reply);
        return;
    }
    struct health *health = &redis->health;
    const struct bytes info = reply->type == REDIS_REPLY_STRING ? redis_text(reply) : BYTES("");
    health->known = info.size > 0;
    health->replica = bytes_are(field_of(info, "role"), "slave");
    health->append_only = bytes_are(field_of(info, "aof_enabled"), "1");
    (void)snprintf(health->policy, sizeof health->policy, "%.*s",
                   BYTES_ARGS(field_of(info, "maxmemory_policy")));
    if (redis->phase != GREETING) {
        judge(redis);
        return;
    }
    const struct bytes history = field_of(info, "master_replid");
    const uint64_t identity = number_of_id(field_of(info, "run_id")) ^ number_of_id(history);
    redis->replaced |= !identity || identity != health->identity;
    health->identity = identity;
    (void)snprintf(redis->caller.history, sizeof redis->caller.history, "%.*s",
                   BYTES_ARGS(history));
}

static void take_config(struct redis *redis, const redisReply *reply)
{
    const bool told = reply->type == REDIS_REPLY_ARRAY && reply->elements == 2;
    (void)snprintf(redis->health.fsync, sizeof redis->health.fsync, "%.*s",
                   BYTES_ARGS(told ? redis_text(reply->element[1]) : BYTES("")));
}

static void reach(struct redis *redis)
{
    struct error error;
    if (keeps_watermark(redis) && check_settings(&redis->health, &error) < 0)
        report(REPORT_ERROR, "Redis at %s can lose state, which would stop the application: %s",
               address_of(redis), error.message);
    redis->phase = VERIFYING;
    redis->reached = true;
    timer_stop(redis->loop, &redis->start_timer);
    redis->handler->reached(redis->context);
}

static void take_check(struct redis *redis, const redisReply *reply)
{
    if (reply->type != REDIS_REPLY_INTEGER)
        redis_fail_on_reply(redis, reply);
    else if (redis->reached)
        redis_health_watch(redis);
    else
        reach(redis);
}

static void take_digest(struct redis *redis, const redisReply *reply)
{
    if (reply->type != REDIS_REPLY_STRING) {
        redis_fail_on_reply(redis, reply);
        return;
    }
    redis->caller.digest.size = 0;
    put_bytes(&redis->caller.digest, redis_text(reply));
    if (!judge(redis))
        return;
    if (redis->reached) {
        redis->phase = VERIFYING;
        redis_watermark_open(redis);
    } else if (redis->stopped && keeps_watermark(redis)) {
        /* A host that joined only to stop again would use up its requests' attempts. */
        script_audit(&redis->caller, &redis->check.call, redis->written);
        redis_send(redis, &redis->check, 0);
    } else {
        reach(redis);
    }
}

static void ask_for_info(struct redis *redis)
{
    redis_send_words(redis, &redis->info, &BYTES("INFO"), 1);
}

void redis_health_greet(struct redis *redis)
{
    static const struct bytes config[] = {BYTES_INIT("CONFIG"), BYTES_INIT("GET"),
                                          BYTES_INIT("appendfsync")};
    redis->waits_for_disk = redis->durability == FLOW_DURABLE;
    ask_for_info(redis);
    if (redis->durability == FLOW_DURABLE)
        redis_send_words(redis, &redis->config, config, COUNT_OF(config));
    list_append(&redis->sent, &redis->load.link);
    script_load(redis->link);
}

/* Instances answer from memory, so a host that sends nothing must hear of a loss too. */
static void check_timer_fired(struct timer *timer)
{
    struct redis *redis = CONTAINER_OF(timer, struct redis, check_timer);
    if (redis->durability == FLOW_DURABLE)
        ask_for_info(redis);
    script_check(&redis->caller, &redis->check.call);
    redis_send(redis, &redis->check, redis->raised_epoch);
    redis_watermark_probe(redis);
}

void redis_health_watch(struct redis *redis)
{
    timer_start(redis->loop, &redis->check_timer, loop_now(redis->loop) + CHECK_INTERVAL);
}

void redis_health_init(struct redis *redis)
{
    redis->info.replied = take_info;
    redis->config.replied = take_config;
    redis->load.replied = take_digest;
    redis->check.replied = take_check;
    redis->check_timer.fire = check_timer_fired;
}

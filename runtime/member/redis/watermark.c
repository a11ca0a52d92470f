/* The fence, and the evidence of a loss. Redis counts the application's updates in a watermark, and
 * an update is acknowledged once Redis has it on disk and the log has its count. Each connection
 * begins by comparing the two. runtime/machine/flow/stores.c has the other half.
 *
 * A Redis that restarted or failed over may also have forgotten the fence, and a fenced member
 * would gladly put back the old roster that lists it. But it cannot get its opening note into the
 * log. Whoever is evicted after that note is fenced by its successor on this same Redis, or else
 * loses this connection and has to send another. */
#include "runtime/member/redis/internal.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "engine/base/text.h"

/* Shorter than the silence that ends a connection. */
#define SYNC_TIMEOUT_MS "4000"

/* One at a time is put to the log. It may outlast its connection, and the store. */
struct log_request {
    struct member_request request;
    struct redis *redis; /* Null once the answer is not wanted. */
    void (*answered)(struct redis *redis, const struct member_answer *answer);
};

static void take_answer(struct member_request *request, const struct member_answer *answer)
{
    const struct log_request log_request = *CONTAINER_OF(request, struct log_request, request);
    free(CONTAINER_OF(request, struct log_request, request));
    if (!log_request.redis)
        return;
    log_request.redis->log_request = NULL;
    log_request.answered(log_request.redis, answer);
}

/* Without a note, it asks for the application's row. */
static void ask(struct redis *redis, const struct flow_store_note *note,
                void (*answered)(struct redis *redis, const struct member_answer *answer))
{
    CHECK(!redis->log_request);
    struct log_request *log_request = NEW(struct log_request);
    *log_request =
        (struct log_request){.request.done = take_answer, .redis = redis, .answered = answered};
    if (redis->handler->ask(redis->context, note, &log_request->request))
        redis->log_request = log_request;
    else
        free(log_request);
}

void redis_watermark_cancel(struct redis *redis)
{
    if (redis->log_request)
        redis->log_request->redis = NULL;
    redis->log_request = NULL;
    redis->caller.seen = (struct flow_mark){0};
}

static void start_over(struct redis *redis, const char *cause)
{
    struct error error;
    fail(&error, -EAGAIN, "%s", cause);
    redis_reconnect(redis, &error);
}

/* ---- A loss ---- */

static void loss_noted(struct redis *redis, const struct member_answer *answer)
{
    const struct error loss = redis->loss; /* The store is about to be freed. */
    redis_give_up(redis, &loss);
}

void redis_watermark_report_loss(struct redis *redis, struct bytes reason)
{
    struct error *loss = &redis->loss;
    char cause[FLOW_LOSS_BYTES_MAX + 1];
    (void)snprintf(cause, sizeof cause, "Redis at %.80s has lost acknowledged writes: %.*s",
                   address_of(redis), BYTES_ARGS(reason));
    fail(loss, -ESTALE,
         "%s. The application is stopped until that Redis has them again, or an operator runs "
         "`keel stores accept-loss --app %.*s`",
         cause, BYTES_ARGS(buffer_bytes(&redis->caller.application)));
    if (!redis->reached) {
        loss_noted(redis, NULL);
        return;
    }
    redis_disconnect(redis, FAILED);
    ask(redis, &(struct flow_store_note){FLOW_STORE_LOST, .reason = bytes_of_text(cause)},
        loss_noted);
}

/* ---- Confirming updates ---- */

static void writes_noted(struct redis *redis, const struct member_answer *answer)
{
    if (answer->status < 0) {
        start_over(redis, "another process has found a different server, or a loss");
        return;
    }
    redis_acknowledge(redis);
    redis_watermark_confirm(redis);
}

static void note_writes(struct redis *redis)
{
    if (redis->caller.seen.generation) {
        ask(redis, &(struct flow_store_note){FLOW_STORE_WRITTEN, .mark = redis->confirming_mark},
            writes_noted);
        return;
    }
    redis_acknowledge(redis);
    redis_watermark_confirm(redis);
}

static void take_sync(struct redis *redis, const redisReply *reply)
{
    const bool counted = reply->type == REDIS_REPLY_ARRAY && reply->elements == 2;
    const bool lacking = reply->type == REDIS_REPLY_ERROR &&
                         (strstr(reply->str, "unknown command") || strstr(reply->str, "NOPERM"));
    if (!counted && !lacking) {
        redis_fail_on_reply(redis, reply);
    } else if (counted && reply->element[0]->integer == 0) {
        start_over(redis, "its disk is not synced after " SYNC_TIMEOUT_MS
                          " ms; look at the disk, and set `appendfsync always`");
    } else {
        if (counted && strcmp(redis->health.fsync, "everysec") == 0)
            report(REPORT_ERROR,
                   "each write waits up to a second for Redis at %s; set `appendfsync always`",
                   address_of(redis));
        redis->health.fsync[0] = '\0'; /* Once for each connection is enough. */
        redis->waits_for_disk = counted;
        note_writes(redis);
    }
}

/* Updates that are applied during one round share the next. */
void redis_watermark_confirm(struct redis *redis)
{
    static const struct bytes sync[] = {BYTES_INIT("WAITAOF"), BYTES_INIT("1"), BYTES_INIT("0"),
                                        BYTES_INIT(SYNC_TIMEOUT_MS)};
    const bool noting = redis->log_request && redis->caller.seen.generation;
    if (redis->phase != READY || noting || !list_empty(&redis->confirming) ||
        list_empty(&redis->applied))
        return;
    list_splice(&redis->confirming, &redis->applied);
    redis->confirming_mark = redis->caller.seen;
    if (redis->waits_for_disk)
        redis_send_words(redis, &redis->sync, sync, COUNT_OF(sync));
    else
        note_writes(redis);
}

/* ---- The fence ---- */

static void send_raise(struct redis *redis)
{
    const struct script_raising raising = {
        .joining = !redis->raised_epoch,
        .opening = redis->phase == RAISING,
        .new_application = redis->durability != FLOW_UNDECLARED && !redis->written.count,
        .written = redis->written,
        .members = buffer_bytes(&redis->members),
    };
    redis->raising_epoch = redis->epoch;
    script_raise(&redis->caller, &redis->raise.call, &raising);
    redis_send(redis, &redis->raise, redis->epoch);
}

void redis_watermark_raise(struct redis *redis)
{
    if (redis->epoch > redis->raised_epoch && !list_linked(&redis->raise.link))
        send_raise(redis);
}

static void take_raise(struct redis *redis, const redisReply *reply)
{
    if (reply->type != REDIS_REPLY_INTEGER) {
        redis_fail_on_reply(redis, reply);
        return;
    }
    const bool suspect = redis->raised_epoch && (redis->replaced || reply->integer != 0);
    if (redis->phase == RAISING && redis->caller.seen.generation) {
        redis->confirming_mark = redis->caller.seen;
        note_writes(redis); /* Of none: it tells the log that this server is sound. */
    }
    if (redis->phase == RAISING)
        redis_resume(redis);
    redis->replaced = false;
    redis->raised_epoch = redis->raising_epoch;
    redis_watermark_raise(redis);
    if (suspect)
        redis->handler->lost(redis->context);
    redis->handler->raised(redis->context, redis->raised_epoch);
}

/* ---- Opening ---- */

static uint64_t server_of(const struct redis *redis)
{
    /* A restored cluster must not take up its predecessor's generation. */
    return redis->health.identity ? redis->health.identity ^ redis->caller.cluster : 0;
}

static void take_row(struct redis *redis, const struct member_answer *answer)
{
    struct reader rows = answer->page.rows;
    struct flow_store_row row;
    if (!flow_take_store_row(&rows, &row) || !row.generation ||
        (server_of(redis) && row.server != server_of(redis))) {
        start_over(redis, "another process has found a different server, or a loss");
        return;
    }
    redis->caller.seen.generation = row.generation;
    redis->written = row.written;
    redis->phase = RAISING;
    send_raise(redis);
}

static void opening_noted(struct redis *redis, const struct member_answer *answer)
{
    if (answer->outcome == FLOW_KILLED) {
        struct error error;
        fail(&error, -ESTALE, "this process may remember state that Redis has lost; restart it");
        redis_give_up(redis, &error);
        return;
    }
    redis->declared |= answer->status == 0;
    redis->awaits_upgrade = answer->outcome == FLOW_INVALID;
    if (answer->status == 0 && keeps_watermark(redis)) {
        ask(redis, NULL, take_row);
        return;
    }
    redis->phase = RAISING; /* Even a refusal has come through the log. */
    send_raise(redis);
}

void redis_watermark_open(struct redis *redis)
{
    if (!redis->epoch)
        return;
    const bool declares = !redis->declared || redis->durability == FLOW_DISPOSABLE;
    const struct flow_store_note note = {
        .event = FLOW_STORE_OPENED,
        .server = server_of(redis),
        .durability = declares ? redis->durability : FLOW_UNDECLARED,
    };
    ask(redis, &note, opening_noted);
}

static void probed(struct redis *redis, const struct member_answer *answer)
{
    if (answer->outcome != FLOW_INVALID)
        start_over(redis, "the cluster has been upgraded");
}

/* The note is one that changes nothing. */
void redis_watermark_probe(struct redis *redis)
{
    if (redis->awaits_upgrade && !redis->log_request)
        ask(redis, &(struct flow_store_note){.event = FLOW_STORE_WRITTEN}, probed);
}

void redis_watermark_init(struct redis *redis)
{
    redis->raise.replied = take_raise;
    redis->sync.replied = take_sync;
}

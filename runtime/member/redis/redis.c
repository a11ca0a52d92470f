/* The Redis store: one pipelined connection, made again whenever anything is in doubt.
 *
 *   DOWN -> GREETING -> VERIFYING -> RAISING -> READY
 *
 * Requests are sent only when READY, and sent again on the next connection until Redis answers.
 * Updates are numbered, so one that was applied but not acknowledged is not applied twice. */
#include "runtime/member/redis/internal.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/report.h"
#include "engine/base/text.h"

#define START_TIMEOUT_DEFAULT (10 * SECOND)
#define SLOW_DEFAULT SECOND
#define PAUSE_MIN (10 * MILLISECOND)
#define PAUSE_MAX SECOND
#define PENDING_BYTES_MAX (64 * MIB)

static struct redis *redis_of(struct state_store *store)
{
    return CONTAINER_OF(store, struct redis, store);
}

static struct redis_command *first_of(const struct list *commands)
{
    return list_empty(commands) ? NULL : CONTAINER_OF(commands->next, struct redis_command, link);
}

/* ---- Requests ---- */

static void watch_requests(struct redis *redis)
{
    const struct redis_command *oldest = first_of(&redis->unsent);
    if (oldest && redis->request_timeout && redis->phase != FAILED)
        timer_start(redis->loop, &redis->request_timer, oldest->asked_at + redis->request_timeout);
}

void redis_send(struct redis *redis, struct redis_command *command, uint64_t epoch)
{
    list_append(&redis->sent, &command->link);
    script_send(&redis->caller, &command->call, epoch, redis->link);
}

void redis_send_words(struct redis *redis, struct redis_command *command, const struct bytes *words,
                      size_t count)
{
    list_append(&redis->sent, &command->link);
    redis_link_send(redis->link, words, count);
}

/* A node hangs up on a member whose rights are revoked, long before any fence says so. */
static void submit(struct redis *redis, struct redis_command *command)
{
    command->asked_at = loop_clock(redis->loop);
    redis->pending_count++;
    redis->pending_bytes += command->call.words.size;
    if (redis->phase == READY && !redis->handler->in_touch(redis->context)) {
        struct error error;
        fail(&error, -ENOTCONN, "this process is out of touch with the cluster");
        redis_reconnect(redis, &error);
    }
    if (redis->phase == READY) {
        redis_send(redis, command, redis->raised_epoch);
        return;
    }
    list_append(&redis->unsent, &command->link);
    watch_requests(redis);
}

void redis_resume(struct redis *redis)
{
    if (redis->raised_epoch && redis->not_ready_reason.code)
        report(REPORT_WARNING, "Redis at %s works again", address_of(redis));
    timer_stop(redis->loop, &redis->start_timer);
    redis->phase = READY;
    redis->not_ready_reason = (struct error){0};
    redis->pause = 0;
    for (struct list *link; (link = list_pop(&redis->unsent));)
        redis_send(redis, CONTAINER_OF(link, struct redis_command, link), redis->raising_epoch);
    redis_health_watch(redis);
}

static void withdraw(struct redis *redis, struct redis_command *command)
{
    list_remove(&command->link);
    redis->pending_count--;
    redis->pending_bytes -= command->call.words.size;
}

/* Takes the oldest command out for good, and returns its request. */
static struct member_request *settle(struct redis *redis, struct redis_command *command)
{
    struct member_request *request = command->request;
    withdraw(redis, command);
    if (command->call.operation == SCRIPT_UPDATE)
        redis->caller.settled = command->call.number;
    buffer_free(&command->call.words);
    free(command->refusal);
    free(command);
    return request;
}

static void readmit(struct redis *redis)
{
    if (!redis->starved)
        return;
    redis->starved = false;
    redis->handler->admitting(redis->context);
}

void redis_acknowledge(struct redis *redis)
{
    for (struct redis_command *command; (command = first_of(&redis->confirming));) {
        const struct member_answer answer = {.added = command->added, .removed = command->removed};
        struct error *refusal = command->refusal;
        command->refusal = NULL;
        struct member_request *request = settle(redis, command);
        if (refusal)
            member_request_fail(request, refusal);
        else
            request->done(request, &answer);
        free(refusal);
    }
    readmit(redis);
}

static void request_timer_fired(struct timer *timer)
{
    struct redis *redis = CONTAINER_OF(timer, struct redis, request_timer);
    struct error error;
    fail(&error, -EIO, "Redis at %s has not worked for %s: %s", address_of(redis),
         duration_text(redis->request_timeout).text, redis->not_ready_reason.message);
    for (struct redis_command *oldest;
         (oldest = first_of(&redis->unsent)) &&
         oldest->asked_at + redis->request_timeout <= loop_now(redis->loop);)
        member_request_fail(settle(redis, oldest), &error);
    watch_requests(redis);
    readmit(redis);
}

/* Null if too many are pending. */
static struct redis_command *new_command(struct redis *redis, struct member_request *request)
{
    if (redis->pending_count >= SCRIPT_WINDOW || redis->pending_bytes >= PENDING_BYTES_MAX) {
        redis->starved = true;
        return NULL;
    }
    struct redis_command *command = NEW(struct redis_command);
    command->request = request;
    return command;
}

static int store_update(struct state_store *store, const struct flow_target *actor,
                        struct bytes changes, struct member_request *request)
{
    struct redis *redis = redis_of(store);
    struct redis_command *command = new_command(redis, request);
    if (!command)
        return -EAGAIN;
    script_update(&redis->caller, &command->call, ++redis->updates, actor, changes);
    submit(redis, command);
    return 0;
}

static int store_read(struct state_store *store, const struct flow_query *query,
                      struct member_request *request)
{
    struct redis *redis = redis_of(store);
    struct redis_command *command = new_command(redis, request);
    if (!command)
        return -EAGAIN;
    script_read(&redis->caller, &command->call, query);
    submit(redis, command);
    return 0;
}

static int store_purge(struct state_store *store, struct member_request *request)
{
    struct redis *redis = redis_of(store);
    struct redis_command *command = new_command(redis, request);
    if (!command)
        return -EAGAIN;
    script_purge(&redis->caller, &command->call, BYTES("0"));
    submit(redis, command);
    return 0;
}

static void store_raise(struct state_store *store, const struct roster *roster)
{
    struct redis *redis = redis_of(store);
    const bool first = !redis->epoch;
    redis->caller.cluster = roster->cluster;
    redis->caller.member = roster->member;
    redis->epoch = roster->epoch;
    redis->members.size = 0;
    put_bytes(&redis->members, roster->members);
    if (first && redis->phase != FAILED)
        timer_start(redis->loop, &redis->start_timer, loop_now(redis->loop) + redis->start_timeout);
    if (first && redis->phase == VERIFYING)
        redis_watermark_open(redis);
    else if (redis->phase == READY)
        redis_watermark_raise(redis);
}

/* ---- Losing the connection ---- */

void redis_disconnect(struct redis *redis, enum redis_phase phase)
{
    redis_link_close(redis->link);
    redis->link = NULL;
    redis->phase = phase;
    redis_watermark_cancel(redis);
    LIST_EACH(link, &redis->sent)
        if (!CONTAINER_OF(link, struct redis_command, link)->request)
            list_remove(link);
    list_splice(&redis->confirming, &redis->applied);
    list_splice(&redis->confirming, &redis->sent);
    list_splice(&redis->confirming, &redis->unsent);
    list_splice(&redis->unsent, &redis->confirming);
    timer_stop(redis->loop, &redis->reconnect_timer);
    timer_stop(redis->loop, &redis->check_timer);
    if (phase == FAILED) {
        timer_stop(redis->loop, &redis->start_timer);
        timer_stop(redis->loop, &redis->request_timer);
    }
}

void redis_give_up(struct redis *redis, const struct error *error)
{
    redis_disconnect(redis, FAILED);
    redis->handler->failed(redis->context, error);
}

static bool is_misconfigured(const struct error *cause)
{
    return cause->code == -EACCES || cause->code == -EKEYREJECTED || cause->code == -EMEDIUMTYPE;
}

static void start_timer_fired(struct timer *timer)
{
    struct redis *redis = CONTAINER_OF(timer, struct redis, start_timer);
    const int cause = redis->not_ready_reason.code;
    struct error error;
    fail(&error, cause == -EACCES || cause == -EMEDIUMTYPE ? -EACCES : -EHOSTUNREACH,
         "cannot use Redis at %s: %.300s%s", address_of(redis),
         cause ? redis->not_ready_reason.message : "it does not answer",
         redis->recorded ? "" : ". To keep state in the log instead, set KEEL_STORE=log");
    redis_give_up(redis, &error);
}

void redis_reconnect(struct redis *redis, const struct error *cause)
{
    if (redis->raised_epoch && strcmp(cause->message, redis->not_ready_reason.message) != 0)
        report(is_misconfigured(cause) ? REPORT_ERROR : REPORT_WARNING,
               "state waits for Redis at %s: %s", address_of(redis), cause->message);
    redis->not_ready_reason = *cause;
    redis_disconnect(redis, DOWN);
    watch_requests(redis);
    if (is_misconfigured(cause) && !redis->reached) {
        timer_start(redis->loop, &redis->start_timer, 0);
        return;
    }
    redis->pause = min_u64(max_u64(redis->pause * 2, PAUSE_MIN), PAUSE_MAX);
    timer_start(redis->loop, &redis->reconnect_timer, loop_now(redis->loop) + redis->pause);
}

/* ---- Replies ---- */

/* The first word of an error. Redis puts ERR before a script's own if that is a single word. */
static struct bytes code_of(const redisReply *reply)
{
    struct bytes text = redis_text(reply);
    const struct bytes first = bytes_cut(&text, ' ');
    return bytes_are(first, "ERR") ? bytes_cut(&text, ' ') : first;
}

bool redis_is_transient(const redisReply *reply)
{
    static const char *const codes[] = {"GAP",  "UNFENCED", "NOSCRIPT",   "READONLY",  "LOADING",
                                        "BUSY", "MISCONF",  "MASTERDOWN", "NOREPLICAS"};
    /* Before version 7, an error inside a script is quoted in another. */
    const struct bytes code = code_of(reply);
    const bool quoted = bytes_are(code, "Error");
    for (size_t i = 0; i < COUNT_OF(codes); i++)
        if (bytes_are(code, codes[i]) || (quoted && strstr(reply->str, codes[i])))
            return true;
    return false;
}

static bool is_fatal(const redisReply *reply)
{
    const struct bytes code = code_of(reply);
    return bytes_are(code, "FENCED") || bytes_are(code, "FOREIGN") || bytes_are(code, "LOST");
}

static void stop(struct redis *redis, const redisReply *reply)
{
    struct error error;
    struct bytes reason = redis_text(reply);
    if (bytes_are(bytes_cut(&reason, ' '), "LOST")) {
        redis_watermark_report_loss(redis, reason);
        return;
    }
    if (bytes_are(code_of(reply), "FENCED"))
        fail(&error, -ESTALE,
             "this process is fenced: Redis at %s has a newer list of members, without it; restart "
             "it",
             address_of(redis));
    else
        fail(&error, -ESTALE,
             "another cluster holds this application's state in Redis at %s; give each cluster its "
             "own Redis or application names, or if that cluster is gone, delete the key %.*sfence",
             address_of(redis), BYTES_ARGS(buffer_bytes(&redis->caller.prefix)));
    redis_give_up(redis, &error);
}

void redis_fail_on_reply(struct redis *redis, const redisReply *reply)
{
    struct error error;
    if (reply->type != REDIS_REPLY_ERROR) {
        fail(&error, -EPROTO, "its reply makes no sense");
    } else if (is_fatal(reply)) {
        stop(redis, reply);
        return;
    } else {
        fail(&error, -EIO, "it said \"%.*s\"", BYTES_ARGS(redis_text(reply)));
    }
    redis_reconnect(redis, &error);
}

/* A refusal takes its turn too, since updates are settled in order. */
static void await_confirmation(struct redis *redis, struct redis_command *command,
                               const struct error *refusal)
{
    free(command->refusal);
    command->refusal = refusal ? memcpy(NEW(struct error), refusal, sizeof *refusal) : NULL;
    list_remove(&command->link);
    list_append(&redis->applied, &command->link);
    redis_watermark_confirm(redis);
}

static void refused(struct redis *redis, struct redis_command *command, const redisReply *reply)
{
    if (is_fatal(reply) || redis_is_transient(reply)) {
        redis_fail_on_reply(redis, reply);
        return;
    }
    struct error error;
    fail(&error, bytes_are(code_of(reply), "OOM") ? -ENOSPC : -EIO, "Redis at %s said \"%.*s\"",
         address_of(redis), BYTES_ARGS(redis_text(reply)));
    if (command->call.operation == SCRIPT_UPDATE) {
        await_confirmation(redis, command, &error);
        return;
    }
    member_request_fail(settle(redis, command), &error);
    readmit(redis);
}

static void answered(struct redis *redis, struct redis_command *command, const redisReply *reply)
{
    struct member_answer answer = {0};
    if (!script_take_answer(&redis->caller, &command->call, reply, &redis->rows, &answer)) {
        redis_fail_on_reply(redis, reply);
        return;
    }
    if (command->call.operation == SCRIPT_PURGE && !bytes_are(redis_text(reply), "0")) {
        withdraw(redis, command);
        script_purge(&redis->caller, &command->call, redis_text(reply));
        submit(redis, command);
        return;
    }
    const uint64_t took = loop_clock(redis->loop) - command->asked_at;
    if (took > redis->slow)
        report(REPORT_ERROR, "Redis at %s took %s to answer", address_of(redis),
               duration_text(took).text);
    if (command->call.operation == SCRIPT_UPDATE) {
        command->added = answer.added;
        command->removed = answer.removed;
        await_confirmation(redis, command, NULL);
        return;
    }
    struct member_request *request = settle(redis, command);
    request->done(request, &answer);
    buffer_reset(&redis->rows, 2 * (size_t)FLOW_PAGE_BYTES);
    readmit(redis);
}

static void replied(void *context, const redisReply *reply)
{
    struct redis *redis = context;
    struct redis_command *command = first_of(&redis->sent);
    if (!command->request) {
        list_remove(&command->link);
        command->replied(redis, reply);
    } else if (reply->type == REDIS_REPLY_ERROR) {
        refused(redis, command, reply);
    } else {
        answered(redis, command, reply);
    }
}

/* ---- Life ---- */

static void link_ended(void *context, const struct error *cause)
{
    redis_reconnect(context, cause);
}

static void reconnect(struct timer *timer)
{
    static const struct redis_link_handler handler = {.replied = replied, .ended = link_ended};
    struct redis *redis = CONTAINER_OF(timer, struct redis, reconnect_timer);
    redis->link = redis_link_open(redis->loop, redis->server, &handler, redis);
    redis->phase = GREETING;
    redis_health_greet(redis);
}

/* An application that release 1 recorded goes on with the Redis that it has. */
static enum flow_durability durability_of(enum redis_use use, const struct flow_store_row *recorded)
{
    if (use == REDIS_ERASE)
        return FLOW_UNDECLARED;
    if (use == REDIS_DISPOSABLE)
        return FLOW_DISPOSABLE;
    if (recorded->store != FLOW_STORE_REDIS ||
        (use == REDIS_DURABLE && recorded->durability == FLOW_DISPOSABLE))
        return FLOW_DURABLE;
    return recorded->durability;
}

static void store_start(struct state_store *store, const struct flow_store_row *recorded,
                        const struct state_store_handler *handler, void *context)
{
    struct redis *redis = redis_of(store);
    redis->handler = handler;
    redis->context = context;
    redis->recorded = recorded->store == FLOW_STORE_REDIS;
    redis->durability = durability_of(redis->use, recorded);
    redis->stopped = recorded->loss.size > 0;
    redis->written = recorded->written;
    script_caller_init(&redis->caller, recorded->application);
    timer_start(redis->loop, &redis->start_timer, loop_clock(redis->loop) + redis->start_timeout);
    reconnect(&redis->reconnect_timer);
}

static void store_close(struct state_store *store, const struct error *why)
{
    struct redis *redis = redis_of(store);
    redis_disconnect(redis, FAILED);
    for (struct redis_command *oldest; (oldest = first_of(&redis->unsent));)
        member_request_fail(settle(redis, oldest), why);
    script_caller_free(&redis->caller);
    buffer_free(&redis->raise.call.words);
    buffer_free(&redis->check.call.words);
    buffer_free(&redis->members);
    buffer_free(&redis->rows);
    redis_server_close(redis->server);
    free(redis);
}

int redis_store_open(struct loop *loop, const struct redis_options *options,
                     struct state_store **store, struct error *error)
{
    static const struct state_store_ops ops = {
        .start = store_start,
        .raise = store_raise,
        .update = store_update,
        .read = store_read,
        .purge = store_purge,
        .close = store_close,
    };
    struct redis_server *server;
    const int status = redis_server_open(options, &server, error);
    if (status < 0)
        return status;

    struct redis *redis = NEW(struct redis);
    *redis = (struct redis){
        .store = {.ops = &ops,
                  .kind = FLOW_STORE_REDIS,
                  .named = options->use != REDIS_IF_RECORDED},
        .loop = loop,
        .server = server,
        .use = options->use,
        .start_timeout = options->start_timeout ? options->start_timeout : START_TIMEOUT_DEFAULT,
        .request_timeout = options->request_timeout,
        .slow = options->slow ? options->slow : SLOW_DEFAULT,
        .reconnect_timer.fire = reconnect,
        .start_timer.fire = start_timer_fired,
        .request_timer.fire = request_timer_fired,
    };
    redis_health_init(redis);
    redis_watermark_init(redis);
    list_init(&redis->confirming);
    list_init(&redis->applied);
    list_init(&redis->sent);
    list_init(&redis->unsent);
    *store = &redis->store;
    return 0;
}

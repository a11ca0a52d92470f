/* The Redis store: one pipelined connection, made again whenever anything is in doubt.
 *
 *   DOWN -> GREETING -> VOUCHING -> RAISING -> READY
 *
 * Requests are sent only when READY, and sent again on the next connection until Redis answers.
 * Updates are numbered, so one whose reply was lost is not applied twice.
 *
 * A Redis that restarted or failed over may have forgotten the fence, and a fenced member would
 * gladly put back the old roster that lists it. So after connecting, and before raising, a member
 * has the cluster vouch that it is still live. Whoever is evicted after that is fenced by its
 * successor on this same Redis, or else loses this connection and has to ask again. */
#include "runtime/store/redis_script.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/quantity.h"
#include "engine/report.h"
#include "engine/text.h"

#define START_TIMEOUT_DEFAULT (10 * SECOND)
#define SLOW_DEFAULT SECOND
#define PAUSE_MIN (10 * MILLISECOND)
#define PAUSE_MAX SECOND
#define PENDING_BYTES_MAX (64 * MIB)

enum phase { DOWN, GREETING, VOUCHING, RAISING, READY, FAILED };

struct command {
    struct script_call call;
    struct member_request *request; /* Null for a raise. */
    uint64_t asked_at;
    struct list link;
};

struct redis {
    struct store store;
    struct loop *loop;
    struct redis_server *server;
    uint64_t start_timeout, request_timeout, slow;
    const struct store_handler *handler;
    void *context;
    struct script_caller caller;

    enum phase phase;
    struct redis_link *link;
    bool reached, reconnected;
    bool has_info;        /* The first reply of the greeting has come. */
    struct buffer run_id; /* Names the server's process. Empty if it would not say. */
    bool replaced;        /* It may have lost writes since the handler last heard. */
    struct error trouble; /* Why it is not ready. */
    uint64_t pause;
    struct timer reconnect_timer, start_timer, request_timer;

    struct buffer members; /* The newest roster. */
    uint64_t epoch, raising_epoch, raised_epoch;
    struct command raise;

    struct list sent, unsent; /* Commands, oldest first. */
    size_t pending_count, pending_bytes;
    uint64_t updates;
    bool starved;
    struct buffer rows;
};

static struct redis *redis_of(struct store *store)
{
    return CONTAINER_OF(store, struct redis, store);
}

static const char *address_of(const struct redis *redis)
{
    return redis_server_address(redis->server);
}

static struct command *first_of(const struct list *commands)
{
    return list_empty(commands) ? NULL : CONTAINER_OF(commands->next, struct command, link);
}

/* ---- Requests ---- */

static void watch_requests(struct redis *redis)
{
    const struct command *oldest = first_of(&redis->unsent);
    if (oldest && redis->request_timeout && redis->phase != FAILED)
        timer_start(redis->loop, &redis->request_timer, oldest->asked_at + redis->request_timeout);
}

static void send_command(struct redis *redis, struct command *command, uint64_t epoch)
{
    list_append(&redis->sent, &command->link);
    script_send(&redis->caller, &command->call, epoch, redis->link);
}

static void submit(struct redis *redis, struct command *command)
{
    command->asked_at = loop_clock(redis->loop);
    redis->pending_count++;
    redis->pending_bytes += command->call.words.size;
    if (redis->phase == READY) {
        send_command(redis, command, redis->raised_epoch);
        return;
    }
    list_append(&redis->unsent, &command->link);
    watch_requests(redis);
}

static void withdraw(struct redis *redis, struct command *command)
{
    list_remove(&command->link);
    redis->pending_count--;
    redis->pending_bytes -= command->call.words.size;
}

/* Takes the oldest command out for good, and returns its request. */
static struct member_request *settle(struct redis *redis, struct command *command)
{
    struct member_request *request = command->request;
    withdraw(redis, command);
    if (command->call.operation == SCRIPT_UPDATE)
        redis->caller.settled = command->call.number;
    buffer_free(&command->call.words);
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

static void request_timer_fired(struct timer *timer)
{
    struct redis *redis = CONTAINER_OF(timer, struct redis, request_timer);
    struct error error;
    fail(&error, -EIO, "Redis at %s has not worked for %s: %s", address_of(redis),
         duration_text(redis->request_timeout).text, redis->trouble.message);
    for (struct command *oldest;
         (oldest = first_of(&redis->unsent)) &&
         oldest->asked_at + redis->request_timeout <= loop_now(redis->loop);)
        member_request_fail(settle(redis, oldest), &error);
    watch_requests(redis);
    readmit(redis);
}

/* Null if too many are pending. */
static struct command *new_command(struct redis *redis, struct member_request *request)
{
    if (redis->pending_count >= SCRIPT_WINDOW || redis->pending_bytes >= PENDING_BYTES_MAX) {
        redis->starved = true;
        return NULL;
    }
    struct command *command = NEW(struct command);
    command->request = request;
    return command;
}

static int store_update(struct store *store, const struct flow_target *actor, struct bytes changes,
                        struct member_request *request)
{
    struct redis *redis = redis_of(store);
    struct command *command = new_command(redis, request);
    if (!command)
        return -EAGAIN;
    script_update(&redis->caller, &command->call, ++redis->updates, actor, changes);
    submit(redis, command);
    return 0;
}

static int store_read(struct store *store, const struct flow_query *query,
                      struct member_request *request)
{
    struct redis *redis = redis_of(store);
    struct command *command = new_command(redis, request);
    if (!command)
        return -EAGAIN;
    script_read(&redis->caller, &command->call, query);
    submit(redis, command);
    return 0;
}

static int store_purge(struct store *store, struct member_request *request)
{
    struct redis *redis = redis_of(store);
    struct command *command = new_command(redis, request);
    if (!command)
        return -EAGAIN;
    script_purge(&redis->caller, &command->call, BYTES("0"));
    submit(redis, command);
    return 0;
}

/* ---- Losing the connection ---- */

static void hang_up(struct redis *redis, enum phase phase)
{
    redis_link_close(redis->link);
    redis->link = NULL;
    redis->phase = phase;
    list_remove(&redis->raise.link);
    list_splice(&redis->sent, &redis->unsent);
    list_splice(&redis->unsent, &redis->sent);
    timer_stop(redis->loop, &redis->reconnect_timer);
    if (phase == FAILED) {
        timer_stop(redis->loop, &redis->start_timer);
        timer_stop(redis->loop, &redis->request_timer);
    }
}

/* The handler may close the store, so nothing follows this. */
static void give_up(struct redis *redis, const struct error *error)
{
    hang_up(redis, FAILED);
    redis->handler->failed(redis->context, error);
}

static void start_timer_fired(struct timer *timer)
{
    struct redis *redis = CONTAINER_OF(timer, struct redis, start_timer);
    struct error error;
    fail(&error, redis->trouble.code == -EACCES ? -EACCES : -EHOSTUNREACH,
         "cannot use Redis at %s: %.300s. To keep state in the log instead, set KEEL_STORE=log",
         address_of(redis), redis->trouble.code ? redis->trouble.message : "it does not answer");
    give_up(redis, &error);
}

static void reconnect_later(void *context, const struct error *cause)
{
    struct redis *redis = context;
    if (redis->raised_epoch && strcmp(cause->message, redis->trouble.message) != 0)
        report(REPORT_WARNING, "state waits for Redis at %s: %s", address_of(redis),
               cause->message);
    redis->trouble = *cause;
    hang_up(redis, DOWN);
    watch_requests(redis);

    const bool misconfigured = cause->code == -EACCES || cause->code == -EKEYREJECTED;
    if (misconfigured && !redis->reached) {
        timer_start(redis->loop, &redis->start_timer, 0);
        return;
    }
    redis->pause = min_u64(max_u64(redis->pause * 2, PAUSE_MIN), PAUSE_MAX);
    timer_start(redis->loop, &redis->reconnect_timer, loop_now(redis->loop) + redis->pause);
}

static void distrust(struct redis *redis, const redisReply *reply)
{
    struct error error;
    if (reply->type == REDIS_REPLY_ERROR)
        fail(&error, -EIO, "it said \"%.*s\"", BYTES_ARGS(redis_text(reply)));
    else
        fail(&error, -EPROTO, "its reply makes no sense");
    reconnect_later(redis, &error);
}

/* ---- The fence ---- */

static void send_raise(struct redis *redis)
{
    redis->raising_epoch = redis->epoch;
    script_raise(&redis->caller, &redis->raise.call, !redis->raised_epoch,
                 buffer_bytes(&redis->members));
    send_command(redis, &redis->raise, redis->epoch);
}

static void store_vouched(struct store *store)
{
    struct redis *redis = redis_of(store);
    if (redis->phase != VOUCHING)
        return;
    redis->phase = RAISING;
    send_raise(redis);
}

static void store_raise(struct store *store, const struct roster *roster)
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
    if (first && !redis->reconnected)
        store_vouched(store); /* Joining has vouched for the connection that preceded it. */
    else if (redis->phase == READY && !list_linked(&redis->raise.link))
        send_raise(redis);
}

static void raised(struct redis *redis, bool fence_was_lost)
{
    if (redis->raised_epoch && redis->trouble.code)
        report(REPORT_WARNING, "Redis at %s works again", address_of(redis));
    const bool lost = redis->raised_epoch && (redis->replaced || fence_was_lost);
    list_remove(&redis->raise.link);
    timer_stop(redis->loop, &redis->start_timer);
    redis->raised_epoch = redis->raising_epoch;
    redis->phase = READY;
    redis->trouble = (struct error){0};
    redis->replaced = false;
    redis->pause = 0;

    if (redis->epoch > redis->raised_epoch)
        send_raise(redis);
    for (struct list *link; (link = list_pop(&redis->unsent));)
        send_command(redis, CONTAINER_OF(link, struct command, link), redis->raised_epoch);
    if (lost)
        redis->handler->lost(redis->context);
    redis->handler->raised(redis->context, redis->raised_epoch);
}

/* ---- Replies ---- */

/* The first word of an error. Redis puts ERR before a script's own if that is a single word. */
static struct bytes code_of(const redisReply *reply)
{
    struct bytes text = redis_text(reply);
    const struct bytes first = bytes_cut(&text, ' ');
    return bytes_are(first, "ERR") ? bytes_cut(&text, ' ') : first;
}

/* Whether an error is about the server or the connection, and not about the request. */
static bool is_passing(const redisReply *reply)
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

static void refused(struct redis *redis, struct command *command, const redisReply *reply)
{
    struct error error;
    if (bytes_are(code_of(reply), "FENCED")) {
        fail(&error, -ESTALE,
             "this process is fenced: Redis at %s has a newer list of members, without it; restart "
             "it",
             address_of(redis));
        give_up(redis, &error);
    } else if (bytes_are(code_of(reply), "FOREIGN")) {
        fail(&error, -ESTALE,
             "this process is fenced: another cluster has taken over its application's state in "
             "Redis at %s; give each cluster its own Redis or application names",
             address_of(redis));
        give_up(redis, &error);
    } else if (!command->request || is_passing(reply)) {
        distrust(redis, reply);
    } else {
        fail(&error, bytes_are(code_of(reply), "OOM") ? -ENOSPC : -EIO, "Redis at %s said \"%.*s\"",
             address_of(redis), BYTES_ARGS(redis_text(reply)));
        member_request_fail(settle(redis, command), &error);
        readmit(redis);
    }
}

static void answered(struct redis *redis, struct command *command, const redisReply *reply)
{
    struct member_answer answer = {0};
    if (!script_take_answer(&command->call, reply, &redis->rows, &answer)) {
        distrust(redis, reply);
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
    struct member_request *request = settle(redis, command);
    request->done(request, &answer);
    buffer_reset(&redis->rows, 2 * (size_t)FLOW_PAGE_BYTES);
    readmit(redis);
}

/* A user may be denied INFO, and then every connection might be to another server. */
static void take_info(struct redis *redis, const redisReply *reply)
{
    const char *field = reply->type == REDIS_REPLY_STRING ? strstr(reply->str, "run_id:") : NULL;
    const struct bytes run_id = bytes_of(field, field ? strcspn(field, "\r\n") : 0);
    redis->replaced |= !run_id.size || !bytes_equal(run_id, buffer_bytes(&redis->run_id));
    redis->run_id.size = 0;
    put_bytes(&redis->run_id, run_id);
    redis->has_info = true;
}

static void take_digest(struct redis *redis, const redisReply *reply)
{
    if (reply->type != REDIS_REPLY_STRING) {
        distrust(redis, reply);
        return;
    }
    redis->caller.digest.size = 0;
    put_bytes(&redis->caller.digest, redis_text(reply));
    redis->phase = VOUCHING;
    if (redis->reached) {
        redis->reconnected = true;
        redis->handler->vouch(redis->context);
        return;
    }
    redis->reached = true;
    timer_stop(redis->loop, &redis->start_timer);
    redis->handler->reached(redis->context);
}

static void replied(void *context, const redisReply *reply)
{
    struct redis *redis = context;
    struct command *command = first_of(&redis->sent);
    if (redis->phase == GREETING && !redis->has_info)
        take_info(redis, reply);
    else if (redis->phase == GREETING)
        take_digest(redis, reply);
    else if (reply->type == REDIS_REPLY_ERROR)
        refused(redis, command, reply);
    else if (command->request)
        answered(redis, command, reply);
    else if (reply->type == REDIS_REPLY_INTEGER)
        raised(redis, reply->integer != 0);
    else
        distrust(redis, reply);
}

/* ---- Life ---- */

static void reconnect(struct timer *timer)
{
    static const struct redis_link_handler handler = {.replied = replied, .ended = reconnect_later};
    static const struct bytes info[] = {BYTES_INIT("INFO"), BYTES_INIT("server")};
    struct redis *redis = CONTAINER_OF(timer, struct redis, reconnect_timer);
    redis->link = redis_link_open(redis->loop, redis->server, &handler, redis);
    redis->phase = GREETING;
    redis->has_info = false;
    redis_link_send(redis->link, info, COUNT_OF(info));
    script_load(redis->link);
}

static void store_start(struct store *store, struct bytes application,
                        const struct store_handler *handler, void *context)
{
    struct redis *redis = redis_of(store);
    redis->handler = handler;
    redis->context = context;
    script_caller_init(&redis->caller, application);
    timer_start(redis->loop, &redis->start_timer, loop_clock(redis->loop) + redis->start_timeout);
    reconnect(&redis->reconnect_timer);
}

static void store_close(struct store *store, const struct error *why)
{
    struct redis *redis = redis_of(store);
    hang_up(redis, FAILED);
    for (struct command *oldest; (oldest = first_of(&redis->unsent));)
        member_request_fail(settle(redis, oldest), why);
    script_caller_free(&redis->caller);
    buffer_free(&redis->raise.call.words);
    buffer_free(&redis->run_id);
    buffer_free(&redis->members);
    buffer_free(&redis->rows);
    redis_server_close(redis->server);
    free(redis);
}

int redis_store_open(struct loop *loop, const struct redis_options *options, struct store **store,
                     struct error *error)
{
    static const struct store_ops ops = {
        .start = store_start,
        .raise = store_raise,
        .vouched = store_vouched,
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
        .store = {.ops = &ops, .kind = FLOW_STORE_REDIS},
        .loop = loop,
        .server = server,
        .start_timeout = options->start_timeout ? options->start_timeout : START_TIMEOUT_DEFAULT,
        .request_timeout = options->request_timeout,
        .slow = options->slow ? options->slow : SLOW_DEFAULT,
        .reconnect_timer.fire = reconnect,
        .start_timer.fire = start_timer_fired,
        .request_timer.fire = request_timer_fired,
    };
    list_init(&redis->sent);
    list_init(&redis->unsent);
    *store = &redis->store;
    return 0;
}

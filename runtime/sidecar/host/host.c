#include "runtime/sidecar/host/internal.h"

#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "runtime/sidecar/host/missing.h"

/* An application that did not get a request costs nothing to ask again. One that broke off a reply
 * may be struggling. */
#define CONNECT_PAUSE_FIRST (10 * MILLISECOND)
#define CONNECT_PAUSE_MAX (500 * MILLISECOND)
#define RESEND_PAUSE_FIRST (500 * MILLISECOND)
#define RESEND_PAUSE_MAX (60 * SECOND)
#define LOOPBACK_CONNECT_TIME_MAX (50 * MILLISECOND)
#define GIVE_UP_DEFAULT (15 * 60 * SECOND)

/* A broken connection is most often the first sign of an exit, which is worth waiting for. */
#define LOSS_GRACE (500 * MILLISECOND)

enum { LOGGED_BODY_BYTES_MAX = 1024, SCRATCH_KEEP_BYTES = 64 * 1024 };

/* "TYPE:/method", as KAR labels its metrics. Valid until `host->text` is next used. */
static struct bytes label_of(const struct callback *callback)
{
    const struct invocation *invocation = callback->invocation;
    struct buffer *text = &callback->host->text;
    text->size = 0;
    put_bytes(text, invocation->delivery.target.type);
    if (invocation->step == INVOCATION_METHOD) {
        put_text(text, ":/");
        put_bytes(text, http_target_path(invocation->delivery.method));
    } else {
        put_text(text, invocation->step == INVOCATION_ACTIVATE ? ":activate" : ":deactivate");
    }
    return buffer_bytes(text);
}

void callback_report(const struct callback *callback, enum report_level level, const char *what,
                     struct bytes detail)
{
    const struct bytes label = label_of(callback);
    detail.size = min_u64(detail.size, LOGGED_BODY_BYTES_MAX);
    report(level, "%.*s%s%.*s: %s%.*s", BYTES_ARGS(label), is_service(callback) ? "" : " of actor ",
           BYTES_ARGS(callback->invocation->delivery.target.id), what, BYTES_ARGS(detail));
}

static void set_step(struct callback *callback, enum invocation_step step)
{
    const struct invocation *invocation = callback->invocation;
    struct actor_set *clearing = callback->host->options.clearing;
    if (callback->step == INVOCATION_DEACTIVATE)
        actor_set_remove(clearing, &invocation->delivery.target);
    callback->step = step;
    if (step == INVOCATION_DEACTIVATE && invocation->step != INVOCATION_DEACTIVATE) {
        actor_set_add(clearing, &invocation->delivery.target);
        callback->cleared = true;
    }
}

/* ---- Ending ---- */

/* Takes it out of the host and its invocation. What it keeps stays valid until callback_free(). */
static void detach(struct callback *callback)
{
    struct host *host = callback->host;
    struct invocation *invocation = callback->invocation;
    if (callback->call)
        http_cancel(callback->call);
    if (callback->reply_task)
        reply_task_abandon(callback->reply_task);
    host->in_flight -= callback->call || callback->reply_task;
    if (callback->session.invocation)
        sessions_remove(host->options.sessions, &callback->session);
    if (invocation->instance && invocation->step == INVOCATION_METHOD)
        invocation->instance->user = NULL;
    set_step(callback, invocation->step);
    invocation->user = NULL;
    timer_stop(host->loop, &callback->timer);
    list_remove(&callback->link);
}

static void callback_free(struct callback *callback)
{
    buffer_reset(&callback->host->storage.body, SCRATCH_KEEP_BYTES);
    buffer_free(&callback->location);
    buffer_free(&callback->unclear.bytes);
    free(callback->lost);
    free(callback);
}

void callback_end(struct callback *callback, const struct step_result *step_result)
{
    struct host *host = callback->host;
    struct invocation *invocation = callback->invocation;
    const bool unheard = invocation->delivery.origin != FLOW_FROM_CALL ||
                         invocation->step == INVOCATION_DEACTIVATE || callback->caller_answered;
    if (unheard && step_result->outcome != FLOW_OK)
        callback_report(callback, REPORT_ERROR, "failed: ", step_result->message.body);
    kar_metrics_add_callback(host->options.metrics, label_of(callback),
                             loop_now(host->loop) - callback->began);
    detach(callback);

    if (invocation->step == INVOCATION_DEACTIVATE && !callback->instance_stays)
        member_return(invocation, FLOW_OK, (struct flow_message){0});
    else if (step_result->is_tail_call)
        member_tail_call(invocation, &step_result->target, step_result->method,
                         step_result->message, step_result->flags);
    else
        member_return(invocation, step_result->outcome, step_result->message);
    callback_free(callback);
}

void callback_fail(struct callback *callback, const char *what, const char *cause)
{
    char *text = must_format("%s: %s", what, cause);
    const struct step_result step_result =
        step_result_of_error(500, text, &callback->host->storage);
    free(text);
    callback_end(callback, &step_result);
}

void callback_decline(struct callback *callback, enum member_decline why, struct flow_message error)
{
    detach(callback);
    member_decline(callback->invocation, why, error);
    callback_free(callback);
}

/* For a step that the application is certain not to be running. */
static void hand_over(struct callback *callback)
{
    const bool ran = callback->delivered;
    const char *text = ran ? "the application ended while it ran this request"
                           : "the application is not listening";
    callback_decline(callback, ran ? MEMBER_INTERRUPTED : MEMBER_ABSENT,
                     step_result_of_error(500, text, &callback->host->storage).message);
}

void host_check_settled(struct host *host)
{
    if (host->stopped && host->in_flight == 0)
        host->options.settled(host->options.context);
}

/* ---- Sending ---- */

struct http_request callback_next_request(const struct callback *callback)
{
    const struct invocation *invocation = callback->invocation;
    struct callback_storage *storage = &callback->host->outgoing;
    if (callback->check == CHECK_TYPE)
        return callback_type_check(invocation->delivery.target.type, invocation->delivery.epoch,
                                   storage);
    if (callback->check == CHECK_INSTANCE)
        return callback_instance_check(invocation, storage);

    struct http_request request = callback_request(invocation, callback->step, storage);
    if (callback->redirects)
        request.target = buffer_bytes(&callback->location);
    if (callback->as_get && !bytes_are(request.method, "HEAD")) {
        request.method = BYTES("GET");
        request.body = (struct bytes){0};
    }
    return request;
}

static void forget_redirects(struct callback *callback)
{
    callback->redirects = 0;
    callback->as_get = false;
}

static bool has_waiting_caller(const struct callback *callback)
{
    return callback->invocation->delivery.origin == FLOW_FROM_CALL && !callback->caller_answered &&
           callback->invocation->step != INVOCATION_DEACTIVATE;
}

static void start_timer(struct callback *callback, void (*fire)(struct timer *), uint64_t deadline)
{
    callback->timer.fire = fire;
    timer_start(callback->host->loop, &callback->timer, deadline);
}

/* An actor keeps its lock until its method really ends. A service has none to keep. */
static void on_slow(struct timer *timer)
{
    struct callback *callback = CONTAINER_OF(timer, struct callback, timer);
    struct host *host = callback->host;
    char text[128];
    (void)snprintf(text, sizeof text,
                   "the application has not answered within -request_retry_limit (%s)",
                   duration_text((uint64_t)host->options.retry_limit).text);
    const struct step_result step_result = step_result_of_error(408, text, &host->storage);
    if (is_service(callback)) {
        callback_end(callback, &step_result);
        host_check_settled(host);
    } else {
        callback->caller_answered = true;
        member_answer_early(callback->invocation, step_result.outcome, step_result.message);
    }
}

static void on_result(void *context, const struct http_result *result);

void callback_send(struct callback *callback)
{
    struct host *host = callback->host;
    if (host->stopped)
        return;
    if (callback->check == CHECK_NONE && !probe_finds_application(host->probe)) {
        hand_over(callback);
        return;
    }
    if (callback->check == CHECK_NONE)
        callback->departures = host->departures;
    const struct http_request request = callback_next_request(callback);
    callback->call = http_send(client_of(callback), &request, on_result, callback);
    host->in_flight++;
    if (host->options.retry_limit > 0 && has_waiting_caller(callback))
        start_timer(callback, on_slow, loop_now(host->loop) + (uint64_t)host->options.retry_limit);
}

void callback_send_step(struct callback *callback, enum invocation_step step)
{
    set_step(callback, step);
    callback->check = CHECK_NONE;
    forget_redirects(callback);
    callback_send(callback);
}

void callback_send_check(struct callback *callback, enum check check)
{
    callback->check = check;
    callback_send(callback);
}

/* ---- Sending again ---- */

static uint64_t next_pause(uint64_t pause, uint64_t first, uint64_t max)
{
    return min_u64(max_u64(pause + pause / 2, first), max);
}

/* Tells, retries and the later steps of a call have been promised, so they wait for ever. */
static uint64_t give_up_time(const struct callback *callback)
{
    const struct flow_delivery *delivery = &callback->invocation->delivery;
    const int64_t limit = callback->host->options.retry_limit;
    if (limit == 0 || !has_waiting_caller(callback) || delivery->attempt > 1 ||
        delivery->flags & FLOW_TAIL_STEP)
        return NEVER;
    return callback->began + (limit > 0 ? (uint64_t)limit : GIVE_UP_DEFAULT);
}

static void on_pause_over(struct timer *timer)
{
    callback_send(CONTAINER_OF(timer, struct callback, timer));
}

static void send_again(struct callback *callback, const struct http_result *result)
{
    struct host *host = callback->host;
    const uint64_t now = loop_now(host->loop), give_up = give_up_time(callback);
    if (now >= give_up || callback->invocation->preempted) {
        callback_fail(callback, "cannot reach the application; check -app_port", result->problem);
        return;
    }
    const bool delivered = result->outcome != HTTP_NOT_DELIVERED;
    const uint64_t before = callback->pause;
    callback->pause = delivered ? next_pause(before, RESEND_PAUSE_FIRST, RESEND_PAUSE_MAX)
                                : next_pause(before, CONNECT_PAUSE_FIRST, CONNECT_PAUSE_MAX);
    if (delivered || (callback->pause == CONNECT_PAUSE_MAX && before < CONNECT_PAUSE_MAX))
        callback_report(callback, REPORT_WARNING,
                        "will be sent again: ", bytes_of_text(result->problem));

    const uint64_t pause = callback->pause / 2 + loop_random(host->loop) % callback->pause;
    forget_redirects(callback);
    start_timer(callback, on_pause_over, min_u64(now + pause, give_up));
}

/* ---- Lost callbacks ----
 *
 * The connection broke, and the method may still be running. Its actor stays here (G3) until the
 * application that got it is known to have gone: its port has refused a connection since, or what
 * answers there now does not have the instance. */

static bool has_outlived_application(const struct callback *callback)
{
    const struct host *host = callback->host;
    return callback->departures != host->departures &&
           host->options.may_have_died(host->options.context);
}

static void on_still_lost(struct timer *timer)
{
    struct callback *callback = CONTAINER_OF(timer, struct callback, timer);
    struct host *host = callback->host;
    if (!callback->loss_told && !host->stopped)
        host->options.lost(host->options.context, callback->lost);
    callback->loss_told = true;
    callback_send_check(callback, CHECK_INSTANCE);
}

static bool shows_another_application(const struct callback *callback,
                                      const struct http_result *result)
{
    if (result->outcome != HTTP_ANSWERED)
        return false;
    const enum missing missing = missing_in_reply(
        &result->response, callback->invocation->delivery.target.type, BYTES(CALLBACK_NO_METHOD));
    return missing == MISSING_INSTANCE || missing == MISSING_TYPE;
}

static void follow_loss(struct callback *callback, const struct http_result *result)
{
    if (!callback->lost) {
        const struct bytes label = label_of(callback);
        callback->lost = must_format("the connection to the application broke during %.*s (%s)",
                                     BYTES_ARGS(label), result->problem);
    } else if (result->outcome == HTTP_ANSWERED) {
        http_client_retire_connection(client_of(callback));
    }
    if (has_outlived_application(callback) || shows_another_application(callback, result))
        hand_over(callback);
    else
        start_timer(callback, on_still_lost, loop_now(callback->host->loop) + LOSS_GRACE);
}

static void on_trouble(struct callback *callback, const struct http_result *result)
{
    callback->delivered |= result->outcome != HTTP_NOT_DELIVERED;
    if (callback->lost || (result->outcome == HTTP_UNKNOWN && !is_service(callback)))
        follow_loss(callback, result);
    else if (!probe_finds_application(callback->host->probe))
        hand_over(callback);
    else
        send_again(callback, result);
}

static void on_result(void *context, const struct http_result *result)
{
    struct callback *callback = context;
    struct host *host = callback->host;
    callback->call = NULL;
    host->in_flight--;
    timer_stop(host->loop, &callback->timer);

    const bool answered = result->outcome == HTTP_ANSWERED;
    (answered ? probe_heard : probe_check_now)(host->probe);
    if (callback->check != CHECK_NONE && !callback->lost)
        reply_take_check(callback, answered ? &result->response : NULL);
    else if (answered && !callback->lost)
        reply_take(callback, &result->response);
    else if (result->outcome == HTTP_UNREADABLE && !callback->lost)
        callback_fail(callback,
                      "the application's reply is malformed, or over the nodes' --payload-max",
                      result->problem);
    else if (!host->stopped)
        on_trouble(callback, result);
    host_check_settled(host);
}

/* ---- The application's comings and goings ---- */

static void on_arrived(void *context)
{
    struct host *host = context;
    if (host->departures)
        member_restarted(host->options.member);
    host->options.arrived(host->options.context);
}

/* A server that closes its port may still finish what it has, so those callbacks stay. It must get
 * no more on its open connections, since its instances will be stale. */
static void on_departed(void *context)
{
    struct host *host = context;
    host->departures++;
    http_client_retire_all(host->actors);
    http_client_retire_all(host->services);
    const bool died = host->options.may_have_died(host->options.context);
    if (died)
        host->options.departed(host->options.context);
    LIST_EACH(link, &host->callbacks) {
        struct callback *callback = CONTAINER_OF(link, struct callback, link);
        if (callback->lost ? died : !callback->call && !callback->reply_task)
            hand_over(callback);
    }
}

/* ---- Invocations ---- */

void host_dropped(struct host *host, const struct instance *instance)
{
    if (instance->active)
        actor_set_add(&host->stale, &instance->target);
}

static enum invocation_step first_step(struct host *host, const struct invocation *invocation)
{
    if (invocation->step == INVOCATION_ACTIVATE &&
        actor_set_remove(&host->stale, &invocation->instance->target))
        return INVOCATION_DEACTIVATE;
    /* As in KAR, a call that reenters an activation asks for the instance again. */
    if (invocation->step == INVOCATION_METHOD && invocation->instance &&
        !invocation->instance->active)
        return INVOCATION_ACTIVATE;
    return invocation->step;
}

void host_invoke(struct host *host, struct invocation *invocation)
{
    struct callback *callback = NEW(struct callback);
    callback->host = host;
    callback->invocation = invocation;
    callback->step = invocation->step;
    callback->began = loop_now(host->loop);
    invocation->user = callback;
    list_append(&host->callbacks, &callback->link);
    if (!is_service(callback))
        sessions_add(host->options.sessions, &callback->session, invocation);
    callback_send_step(callback, first_step(host, invocation));
}

void host_preempt(struct host *host, struct invocation *invocation)
{
    struct callback *callback = invocation->user;
    if (callback && !callback->call && !callback->reply_task && !callback->lost && !host->stopped)
        callback_fail(callback, "not sent to the application", "the request was stopped");
}

bool host_is_busy(const struct host *host)
{
    return !list_empty(&host->callbacks);
}

void host_stop(struct host *host)
{
    host->stopped = true;
    probe_stop(host->probe);
}

size_t host_in_flight(const struct host *host)
{
    return host->in_flight;
}

struct host *host_open(struct loop *loop, const struct host_options *options)
{
    struct host *host = NEW(struct host);
    host->loop = loop;
    host->options = *options;
    (void)snprintf(host->address, sizeof host->address, "127.0.0.1:%u", options->port);
    const struct http_client_options client = {
        .address = host->address,
        .http2 = options->http2,
        .body_max = member_payload_max(options->member) + KIB, /* The envelope is no payload. */
        .connect_timeout = LOOPBACK_CONNECT_TIME_MAX,
    };
    host->actors = http_client_open(loop, &client);
    host->services = http_client_open(loop, &client);
    list_init(&host->callbacks);
    host->probe = probe_open(loop, &(struct probe_options){
                                       .member = options->member,
                                       .offers = options->offers,
                                       .client = client,
                                       .in_flight = &host->in_flight,
                                       .arrived = on_arrived,
                                       .departed = on_departed,
                                       .context = host,
                                   });
    return host;
}

void host_close(struct host *host)
{
    LIST_EACH(link, &host->callbacks) {
        struct callback *callback = CONTAINER_OF(link, struct callback, link);
        detach(callback);
        callback_free(callback);
    }
    probe_close(host->probe);
    http_client_close(host->actors);
    http_client_close(host->services);
    step_result_storage_free(&host->storage);
    callback_storage_free(&host->outgoing);
    actor_set_clear(&host->stale);
    buffer_free(&host->text);
    free(host);
}

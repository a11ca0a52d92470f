#include "runtime/sidecar/host.h"

#include <stdio.h>
#include <stdlib.h>

#include "engine/quantity.h"
#include "engine/report.h"
#include "net/http/client.h"
#include "runtime/sidecar/callback.h"
#include "runtime/sidecar/envelope.h"

/* An application that is not listening yet costs nothing to ask again. One that broke off a reply
 * may be struggling. */
#define CONNECT_PAUSE_FIRST (10 * MILLISECOND)
#define CONNECT_PAUSE_MAX (500 * MILLISECOND)
#define RESEND_PAUSE_FIRST (500 * MILLISECOND)
#define RESEND_PAUSE_MAX (60 * SECOND)
#define LOOPBACK_CONNECT_TIME_MAX (50 * MILLISECOND)
#define GIVE_UP_DEFAULT (15 * 60 * SECOND)

enum { REDIRECTS_MAX = 10, LOGGED_BODY_BYTES_MAX = 1024, SCRATCH_KEEP_BYTES = 64 * 1024 };

struct host {
    struct loop *loop;
    struct host_options options;
    /* Apart, so that a service which breaks an HTTP/2 connection takes no actor's method along. */
    struct http_client *actors, *services;
    struct list callbacks;
    size_t in_flight;
    bool stopped;

    struct reader unchecked; /* Offers, from the one being checked. */
    uint64_t check_token, check_pause;
    struct timer check_timer;

    struct table stale; /* Of struct stale_instance. */

    struct buffer text;
    struct callback_storage outgoing;
    struct ending_storage storage;
};

/* One that the member has dropped and the application still has. An SDK would go on using it. */
struct stale_instance {
    struct table_entry entry;
    size_t size;
    uint8_t name[];
};

/* One step of an invocation, over however many HTTP requests it takes. */
struct callback {
    struct host *host;
    struct list link;
    struct invocation *invocation;
    enum invocation_step step; /* The invocation's, or one that has to come before it. */
    struct session_entry session;
    struct http_call *call; /* Null while it waits to be sent again. */
    struct timer timer;
    uint64_t began, pause;
    bool caller_answered;

    unsigned redirects;
    struct buffer location; /* Where the latest of them led. */
    bool as_get;
};

static bool is_service(const struct callback *callback)
{
    return callback->invocation->instance == NULL;
}

static struct http_client *client_of(const struct callback *callback)
{
    return is_service(callback) ? callback->host->services : callback->host->actors;
}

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

static void complain(const struct callback *callback, enum report_level level, const char *what,
                     struct bytes detail)
{
    const struct bytes label = label_of(callback);
    detail.size = min_u64(detail.size, LOGGED_BODY_BYTES_MAX);
    report(level, "%.*s%s%.*s: %s%.*s", BYTES_ARGS(label), is_service(callback) ? "" : " of actor ",
           BYTES_ARGS(callback->invocation->delivery.target.id), what, BYTES_ARGS(detail));
}

static void callback_free(struct callback *callback)
{
    struct host *host = callback->host;
    if (callback->call) {
        http_cancel(callback->call);
        host->in_flight--;
    }
    if (callback->session.invocation)
        sessions_remove(host->options.sessions, &callback->session);
    callback->invocation->user = NULL;
    timer_stop(host->loop, &callback->timer);
    list_remove(&callback->link);
    buffer_free(&callback->location);
    free(callback);
}

static void end(struct callback *callback, const struct ending *ending)
{
    struct host *host = callback->host;
    struct invocation *invocation = callback->invocation;
    const bool unheard = invocation->delivery.origin != FLOW_FROM_CALL ||
                         invocation->step == INVOCATION_DEACTIVATE || callback->caller_answered;
    if (unheard && ending->outcome != FLOW_OK)
        complain(callback, REPORT_ERROR, "failed: ", ending->message.body);
    kar_metrics_add_callback(host->options.metrics, label_of(callback),
                             loop_now(host->loop) - callback->began);
    callback_free(callback);

    if (invocation->step == INVOCATION_DEACTIVATE) /* Whatever the application said. */
        member_return(invocation, FLOW_OK, (struct flow_message){0});
    else if (ending->is_tail_call)
        member_tail_call(invocation, &ending->target, ending->method, ending->message,
                         ending->flags);
    else
        member_return(invocation, ending->outcome, ending->message);
    buffer_reset(&host->storage.body, SCRATCH_KEEP_BYTES);
}

static void end_with_error(struct callback *callback, unsigned status, const char *what,
                           const char *cause)
{
    char *text = must_format("%s: %s", what, cause);
    const struct ending ending = ending_of_error(status, text, &callback->host->storage);
    free(text);
    end(callback, &ending);
}

/* ---- Sending ---- */

/* Valid until the host's scratch buffers are next used. */
static struct http_request request_of(const struct callback *callback)
{
    struct http_request request =
        callback_request(callback->invocation, callback->step, &callback->host->outgoing);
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

static void on_result(void *context, const struct http_result *result);
static void on_slow(struct timer *timer);

static void send_callback(struct callback *callback)
{
    struct host *host = callback->host;
    if (host->stopped)
        return;
    const struct http_request request = request_of(callback);
    callback->call = http_send(client_of(callback), &request, on_result, callback);
    host->in_flight++;
    if (host->options.retry_limit > 0 && has_waiting_caller(callback)) {
        callback->timer.fire = on_slow;
        timer_start(host->loop, &callback->timer,
                    loop_now(host->loop) + (uint64_t)host->options.retry_limit);
    }
}

static void notice_settling(struct host *host)
{
    if (host->stopped && host->in_flight == 0)
        host->options.settled(host->options.context);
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
    const struct ending ending = ending_of_error(408, text, &host->storage);
    if (is_service(callback)) {
        end(callback, &ending);
        notice_settling(host);
    } else {
        callback->caller_answered = true;
        member_answer_early(callback->invocation, ending.outcome, ending.message);
    }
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
    send_callback(CONTAINER_OF(timer, struct callback, timer));
}

static void send_again(struct callback *callback, const struct http_result *result)
{
    struct host *host = callback->host;
    const uint64_t now = loop_now(host->loop), give_up = give_up_time(callback);
    if (host->stopped)
        return;
    if (now >= give_up || callback->invocation->preempted) {
        end_with_error(callback, 500, "cannot reach the application; check -app_port",
                       result->problem);
        return;
    }
    const bool delivered = result->outcome != HTTP_NOT_DELIVERED;
    const uint64_t before = callback->pause;
    callback->pause = delivered ? next_pause(before, RESEND_PAUSE_FIRST, RESEND_PAUSE_MAX)
                                : next_pause(before, CONNECT_PAUSE_FIRST, CONNECT_PAUSE_MAX);
    if (delivered || (callback->pause == CONNECT_PAUSE_MAX && before < CONNECT_PAUSE_MAX))
        complain(callback, REPORT_WARNING, "will be sent again: ", bytes_of_text(result->problem));

    const uint64_t pause = callback->pause / 2 + loop_random(host->loop) % callback->pause;
    forget_redirects(callback);
    callback->timer.fire = on_pause_over;
    timer_start(host->loop, &callback->timer, min_u64(now + pause, give_up));
    if (!delivered && host->in_flight == 0)
        host->options.unreachable(host->options.context);
}

/* ---- Replies ---- */

static bool follow_redirect(struct callback *callback, const struct http_response *reply)
{
    const bool as_get = reply->status >= 301 && reply->status <= 303;
    if (!as_get && reply->status != 307 && reply->status != 308)
        return false;
    struct buffer location = {0};
    if (!callback_resolve(&location, http_header(reply->headers, "location"),
                          request_of(callback).target, callback->host->options.port))
        return false;
    buffer_free(&callback->location);
    callback->location = location;
    callback->as_get |= as_get;
    if (++callback->redirects > REDIRECTS_MAX)
        end_with_error(callback, 500, "the application's reply is unusable", "too many redirects");
    else
        send_callback(callback);
    return true;
}

static struct ending ending_of_reply(struct callback *callback, const struct http_response *reply)
{
    const struct invocation *invocation = callback->invocation;
    struct ending_storage *storage = &callback->host->storage;
    if (callback->step != INVOCATION_METHOD)
        return reply->status < 400 ? (struct ending){0} : ending_verbatim(reply, storage);
    if (!is_service(callback))
        return ending_of_method(reply, storage);
    const struct bytes attributes = invocation->delivery.message.attributes;
    return ending_of_service(reply, envelope_take_service_request(attributes).wrap_reply, storage);
}

static void on_reply(struct callback *callback, const struct http_response *reply)
{
    if (follow_redirect(callback, reply))
        return;
    const struct ending ending = ending_of_reply(callback, reply);
    /* Some servers hang up after reporting an exception. */
    if (ending.outcome != FLOW_OK && reply->status / 100 != 4)
        http_client_distrust(client_of(callback));

    if (callback->step == callback->invocation->step ||
        (callback->step == INVOCATION_ACTIVATE && ending.outcome != FLOW_OK)) {
        end(callback, &ending);
        return;
    }
    callback->step = callback->invocation->step;
    forget_redirects(callback);
    send_callback(callback);
}

static void on_lost(struct callback *callback, const char *problem)
{
    struct host *host = callback->host;
    if (host->stopped)
        return;
    host->stopped = true;
    const struct bytes label = label_of(callback);
    char *why = must_format("the connection to the application broke during %.*s (%s)",
                            BYTES_ARGS(label), problem);
    host->options.lost(host->options.context, why);
    free(why);
}

static void on_result(void *context, const struct http_result *result)
{
    struct callback *callback = context;
    struct host *host = callback->host;
    callback->call = NULL;
    host->in_flight--;
    timer_stop(host->loop, &callback->timer);

    if (result->outcome == HTTP_ANSWERED)
        on_reply(callback, &result->response);
    else if (result->outcome == HTTP_UNREADABLE)
        end_with_error(callback, 500, "the application's reply is unusable", result->problem);
    else if (result->outcome == HTTP_UNKNOWN && !is_service(callback))
        on_lost(callback, result->problem);
    else
        send_again(callback, result);
    notice_settling(host);
}

/* ---- Invocations ---- */

/* Valid until `host->text` is next used. */
static struct bytes name_of(struct host *host, const struct instance *instance)
{
    host->text.size = 0;
    flow_put_target(&host->text, &instance->target);
    return buffer_bytes(&host->text);
}

/* Returns whether it was there. */
static bool remove_stale(struct host *host, const struct instance *instance)
{
    if (host->stale.count == 0)
        return false;
    const struct bytes name = name_of(host, instance);
    struct table_entry *entry = table_find(&host->stale, hash_bytes(name, 0));
    for (; entry; entry = table_find_next(entry)) {
        struct stale_instance *stale = CONTAINER_OF(entry, struct stale_instance, entry);
        if (bytes_equal(bytes_of(stale->name, stale->size), name)) {
            table_remove(&host->stale, entry);
            free(stale);
            return true;
        }
    }
    return false;
}

void host_dropped(struct host *host, const struct instance *instance)
{
    if (!instance->active)
        return;
    const struct bytes name = name_of(host, instance);
    struct stale_instance *stale = must_calloc(1, sizeof *stale + name.size);
    stale->size = name.size;
    bytes_copy(stale->name, name);
    table_insert(&host->stale, &stale->entry, hash_bytes(name, 0));
}

static enum invocation_step first_step(struct host *host, const struct invocation *invocation)
{
    if (invocation->step == INVOCATION_ACTIVATE && remove_stale(host, invocation->instance))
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
    callback->step = first_step(host, invocation);
    callback->began = loop_now(host->loop);
    invocation->user = callback;
    list_append(&host->callbacks, &callback->link);
    if (!is_service(callback))
        sessions_add(host->options.sessions, &callback->session, invocation);
    send_callback(callback);
}

void host_preempt(struct host *host, struct invocation *invocation)
{
    struct callback *callback = invocation->user;
    if (callback && !callback->call && !host->stopped)
        end_with_error(callback, 500, "not sent to the application", "the request was stopped");
}

/* ---- Checking the types ---- */

static void on_type_checked(void *context, const struct http_result *result)
{
    struct host *host = context;
    uint64_t pause = 0;
    if (result->outcome == HTTP_ANSWERED || result->outcome == HTTP_UNREADABLE) {
        struct flow_target offer;
        CHECK(flow_take_offer(&host->unchecked, &offer));
        if (result->response.status != 200)
            report(REPORT_ERROR, "-actors names %.*s, but the application answers %u for that type",
                   BYTES_ARGS(offer.type), result->response.status);
    } else {
        pause = host->check_pause = next_pause(host->check_pause, CONNECT_PAUSE_FIRST, 5 * SECOND);
    }
    timer_start(host->loop, &host->check_timer, loop_now(host->loop) + pause);
}

static void check_next_type(struct timer *timer)
{
    struct host *host = CONTAINER_OF(timer, struct host, check_timer);
    struct flow_target offer;
    for (struct reader ahead = host->unchecked;; host->unchecked = ahead) {
        if (host->stopped || !flow_take_offer(&ahead, &offer))
            return;
        if (offer.kind == FLOW_ACTOR)
            break;
    }
    const struct http_request request =
        callback_type_check(offer.type, host->check_token, &host->outgoing);
    http_send(host->actors, &request, on_type_checked, host);
}

void host_check_types(struct host *host, struct bytes offers, uint64_t token)
{
    host->unchecked = reader_of(offers);
    host->check_token = token;
    host->check_timer.fire = check_next_type;
    check_next_type(&host->check_timer);
}

void host_stop(struct host *host)
{
    host->stopped = true;
}

size_t host_in_flight(const struct host *host)
{
    return host->in_flight;
}

struct host *host_open(struct loop *loop, const struct host_options *options)
{
    char address[ADDRESS_TEXT_MAX];
    (void)snprintf(address, sizeof address, "127.0.0.1:%u", options->port);
    const struct http_client_options client = {
        .address = address,
        .http2 = options->http2,
        .body_max = options->body_max,
        .connect_patience = LOOPBACK_CONNECT_TIME_MAX,
    };
    struct host *host = NEW(struct host);
    host->loop = loop;
    host->options = *options;
    host->actors = http_client_open(loop, &client);
    host->services = http_client_open(loop, &client);
    list_init(&host->callbacks);
    return host;
}

void host_close(struct host *host)
{
    LIST_EACH(link, &host->callbacks)
        callback_free(CONTAINER_OF(link, struct callback, link));
    http_client_close(host->actors);
    http_client_close(host->services);
    timer_stop(host->loop, &host->check_timer);
    ending_storage_free(&host->storage);
    callback_storage_free(&host->outgoing);
    for (struct table_entry *entry = table_next(&host->stale, NULL), *next; entry; entry = next) {
        next = table_next(&host->stale, entry);
        free(CONTAINER_OF(entry, struct stale_instance, entry));
    }
    table_free(&host->stale);
    buffer_free(&host->text);
    free(host);
}

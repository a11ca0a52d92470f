/* What an answer of the application means for its step. Only the method itself may end a request,
 * so one that the application lacks the means to run is declined. Where that cannot be told from a
 * failure of the method, the request fails: the failed list keeps it, and nothing runs twice. */
#include "runtime/sidecar/host_internal.h"

#include <stdlib.h>

#include "runtime/sidecar/missing.h"

enum { REDIRECTS_MAX = 10 };

static void keep_reply(struct kept_reply *kept, const struct http_response *reply)
{
    kept->bytes.size = 0;
    buffer_reserve(&kept->bytes, reply->content_type.size + reply->body.size + 1);
    put_bytes(&kept->bytes, reply->content_type);
    put_bytes(&kept->bytes, reply->body);
    const struct bytes all = buffer_bytes(&kept->bytes);
    kept->response = (struct http_response){
        .status = reply->status,
        .content_type = bytes_slice(all, 0, reply->content_type.size),
        .body = bytes_after(all, reply->content_type.size),
    };
}

static bool follow_redirect(struct callback *callback, const struct http_response *reply)
{
    const bool as_get = reply->status >= 301 && reply->status <= 303;
    if (!as_get && reply->status != 307 && reply->status != 308)
        return false;
    struct buffer location = {0};
    if (!callback_resolve(&location, http_header(reply->headers, "location"),
                          callback_next_request(callback).target, callback->host->options.port))
        return false;
    buffer_free(&callback->location);
    callback->location = location;
    callback->as_get |= as_get;
    if (++callback->redirects > REDIRECTS_MAX)
        callback_fail(callback, "the application's reply is unusable", "too many redirects");
    else
        callback_send(callback);
    return true;
}

/* ---- Results ---- */

enum reply_form { FORM_METHOD, FORM_SERVICE, FORM_WRAPPED_SERVICE };

struct reading {
    struct work work;
    struct callback *callback; /* Null once abandoned. */
    enum reply_form form;
    struct kept_reply reply;
    struct ending_storage storage;
    struct ending ending;
};

static enum reply_form form_of(const struct callback *callback)
{
    if (!is_service(callback))
        return FORM_METHOD;
    const struct bytes attributes = callback->invocation->delivery.message.attributes;
    return envelope_take_service_request(attributes).wrap_reply ? FORM_WRAPPED_SERVICE
                                                                : FORM_SERVICE;
}

static struct ending ending_of(const struct http_response *reply, enum reply_form form,
                               struct ending_storage *storage)
{
    return form == FORM_METHOD ? ending_of_method(reply, storage)
                               : ending_of_service(reply, form == FORM_WRAPPED_SERVICE, storage);
}

static void read_on_worker(struct work *work)
{
    struct reading *reading = CONTAINER_OF(work, struct reading, work);
    reading->ending = ending_of(&reading->reply.response, reading->form, &reading->storage);
}

static void on_read(struct work *work)
{
    struct reading *reading = CONTAINER_OF(work, struct reading, work);
    if (reading->callback) {
        struct host *host = reading->callback->host;
        callback_end(reading->callback, &reading->ending);
        host_notice_settling(host);
    }
    buffer_free(&reading->reply.bytes);
    ending_storage_free(&reading->storage);
    free(reading);
}

void reading_abandon(struct reading *reading)
{
    reading->callback = NULL;
}

/* Some servers hang up after reporting an exception. */
static void distrust_after(struct callback *callback, const struct http_response *reply)
{
    if (reply->status / 100 != 4)
        http_client_distrust(client_of(callback));
}

static void take_result(struct callback *callback, const struct http_response *reply)
{
    struct host *host = callback->host;
    if (reply->body.size < WORKER_BYTES_MIN || form_of(callback) == FORM_SERVICE) {
        const struct ending ending = ending_of(reply, form_of(callback), &host->storage);
        if (ending.outcome != FLOW_OK)
            distrust_after(callback, reply);
        callback_end(callback, &ending);
        return;
    }
    distrust_after(callback, reply);
    struct reading *reading = callback->reading = NEW(struct reading);
    reading->work = (struct work){.run = read_on_worker, .done = on_read};
    reading->callback = callback;
    reading->form = form_of(callback);
    keep_reply(&reading->reply, reply);
    host->in_flight++;
    worker_submit(host->options.worker, &reading->work);
}

/* ---- What the application lacks ---- */

static void decline_as_missing(struct callback *callback, enum missing missing,
                               const struct http_response *reply)
{
    struct host *host = callback->host;
    const struct flow_delivery *delivery = &callback->invocation->delivery;
    enum member_decline why = MEMBER_LACKS_INSTANCE;
    if (missing == MISSING_TYPE) {
        why = MEMBER_LACKS_TYPE;
        probe_note_missing_type(host->probe, delivery->target.type);
    } else if (missing == MISSING_METHOD) {
        why = MEMBER_LACKS_METHOD;
        if (probe_note_missing_method(host->probe, delivery->target.type))
            callback_complain(callback,
                              delivery->origin == FLOW_FROM_CALL ? REPORT_WARNING : REPORT_ERROR,
                              "needs a host that has this method: ", reply->body);
    }
    callback_decline(callback, why, ending_of_method(reply, &host->storage).message);
}

/* A page of HTML is a web server's own: after a JavaScript method has thrown or returned null, or
 * when no SDK is behind it. Other words may be those of an application that uses none of KAR's
 * SDKs. If it answers a method that cannot exist in the same words, they are no method's. */
static enum check check_for(const struct callback *callback, const struct http_response *reply)
{
    if (callback->step == INVOCATION_ACTIVATE ||
        bytes_start_with(reply->content_type, BYTES("text/html")))
        return CHECK_TYPE;
    const struct invocation *invocation = callback->invocation;
    return invocation->instance->user == invocation ? CHECK_NONE : CHECK_INSTANCE;
}

/* Returns false if the reply is the step's own. */
static bool take_missing(struct callback *callback, const struct http_response *reply)
{
    const struct flow_delivery *delivery = &callback->invocation->delivery;
    enum missing missing = missing_in_reply(reply, delivery->target.type, delivery->method);
    if (missing == MISSING_NOTHING)
        return false;
    if (callback->step == INVOCATION_ACTIVATE && missing != MISSING_TYPE)
        missing = MISSING_UNCLEAR;
    distrust_after(callback, reply);
    if (missing != MISSING_UNCLEAR) {
        decline_as_missing(callback, missing, reply);
        return true;
    }
    const enum check check = check_for(callback, reply);
    if (check == CHECK_NONE || callback->host->stopped)
        return false;
    keep_reply(&callback->unclear, reply);
    callback_send_check(callback, check);
    return true;
}

void reply_take_check(struct callback *callback, const struct http_response *reply)
{
    const struct http_response *unclear = &callback->unclear.response;
    const bool denied = reply && reply->status == 404;
    if (reply && callback->check == CHECK_INSTANCE)
        distrust_after(callback, reply);
    if (denied && callback->check == CHECK_TYPE) {
        decline_as_missing(callback, MISSING_TYPE, unclear);
    } else if (denied && bytes_equal(reply->body, unclear->body)) {
        decline_as_missing(callback, MISSING_INSTANCE, unclear);
    } else {
        const struct ending ending = ending_verbatim(unclear, &callback->host->storage);
        callback_end(callback, &ending);
    }
}

/* ---- Activation and deactivation ---- */

/* The JavaScript and Python SDKs say so. Java's only answers 200 in place of 201. */
static bool finds_old_instance(const struct callback *callback, const struct http_response *reply)
{
    return callback->invocation->step == INVOCATION_ACTIVATE && reply->status == 200 &&
           (bytes_are(reply->body, "existing instance") || callback->host->says_created);
}

/* The JavaScript and Python SDKs report a failed activation with 200, and keep the instance. */
static void take_activation(struct callback *callback, const struct http_response *reply)
{
    struct host *host = callback->host;
    struct invocation *invocation = callback->invocation;
    const struct ending ending = ending_of_method(reply, &host->storage);
    host->says_created |= reply->status == 201;
    if (ending.outcome != FLOW_OK && reply->status / 100 != 3) {
        if (reply_is_java_exception(reply))
            actor_set_add(&host->stale, &invocation->delivery.target);
        distrust_after(callback, reply);
        callback_end(callback, &ending);
    } else if (finds_old_instance(callback, reply) && !callback->cleared) {
        callback_send_step(callback, INVOCATION_DEACTIVATE);
    } else if (invocation->step == INVOCATION_METHOD) {
        callback_send_step(callback, INVOCATION_METHOD);
    } else {
        invocation->instance->user = invocation; /* Until its method ends. */
        callback_end(callback, &(struct ending){0});
    }
}

static void take_deactivation(struct callback *callback, const struct http_response *reply)
{
    struct ending ending = {0};
    if (reply->status != 404) /* An application that has restarted has nothing to deactivate. */
        ending = ending_of_method(reply, &callback->host->storage);
    if (ending.outcome != FLOW_OK)
        distrust_after(callback, reply);
    if (callback->invocation->step == INVOCATION_DEACTIVATE) {
        callback_end(callback, &ending);
        return;
    }
    if (ending.outcome != FLOW_OK)
        callback_complain(callback, REPORT_ERROR,
                          "cannot deactivate a stale instance: ", ending.message.body);
    callback_send_step(callback, callback->invocation->step);
}

void reply_take(struct callback *callback, const struct http_response *reply)
{
    if (follow_redirect(callback, reply))
        return;
    if (callback->step == INVOCATION_DEACTIVATE)
        take_deactivation(callback, reply);
    else if (!is_service(callback) && take_missing(callback, reply))
        return;
    else if (callback->step == INVOCATION_ACTIVATE)
        take_activation(callback, reply);
    else
        take_result(callback, reply);
}

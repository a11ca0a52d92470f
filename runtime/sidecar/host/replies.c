/* What an answer of the application means for its step. Only the method itself may end a request,
 * so one that the application lacks the means to run is declined. Where that cannot be told from a
 * failure of the method, the request fails: the failed list keeps it, and nothing runs twice. */
#include "runtime/sidecar/host/internal.h"

#include <stdlib.h>

#include "runtime/sidecar/host/missing.h"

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

struct reply_task {
    struct worker_task task;
    struct callback *callback; /* Null once abandoned. */
    enum reply_form form;
    struct kept_reply reply;
    struct step_result_storage storage;
    struct step_result step_result;
};

static enum reply_form form_of(const struct callback *callback)
{
    if (!is_service(callback))
        return FORM_METHOD;
    const struct bytes attributes = callback->invocation->delivery.message.attributes;
    return envelope_take_service_request(attributes).wrap_reply ? FORM_WRAPPED_SERVICE
                                                                : FORM_SERVICE;
}

static struct step_result step_result_of(const struct http_response *reply, enum reply_form form,
                                         struct step_result_storage *storage)
{
    return form == FORM_METHOD
               ? step_result_of_method(reply, storage)
               : step_result_of_service(reply, form == FORM_WRAPPED_SERVICE, storage);
}

static void read_on_worker(struct worker_task *task)
{
    struct reply_task *reply_task = CONTAINER_OF(task, struct reply_task, task);
    reply_task->step_result =
        step_result_of(&reply_task->reply.response, reply_task->form, &reply_task->storage);
}

static void on_read(struct worker_task *task)
{
    struct reply_task *reply_task = CONTAINER_OF(task, struct reply_task, task);
    if (reply_task->callback) {
        struct host *host = reply_task->callback->host;
        callback_end(reply_task->callback, &reply_task->step_result);
        host_check_settled(host);
    }
    buffer_free(&reply_task->reply.bytes);
    step_result_storage_free(&reply_task->storage);
    free(reply_task);
}

void reply_task_abandon(struct reply_task *reply_task)
{
    reply_task->callback = NULL;
}

/* Some servers hang up after reporting an exception. */
static void distrust_after(struct callback *callback, const struct http_response *reply)
{
    if (reply->status / 100 != 4)
        http_client_retire_connection(client_of(callback));
}

static void take_result(struct callback *callback, const struct http_response *reply)
{
    struct host *host = callback->host;
    if (reply->body.size < WORKER_BYTES_MIN || form_of(callback) == FORM_SERVICE) {
        const struct step_result step_result =
            step_result_of(reply, form_of(callback), &host->storage);
        if (step_result.outcome != FLOW_OK)
            distrust_after(callback, reply);
        callback_end(callback, &step_result);
        return;
    }
    distrust_after(callback, reply);
    struct reply_task *reply_task = callback->reply_task = NEW(struct reply_task);
    reply_task->task = (struct worker_task){.run = read_on_worker, .done = on_read};
    reply_task->callback = callback;
    reply_task->form = form_of(callback);
    keep_reply(&reply_task->reply, reply);
    host->in_flight++;
    worker_submit(host->options.worker, &reply_task->task);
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
            callback_report(callback,
                            delivery->origin == FLOW_FROM_CALL ? REPORT_WARNING : REPORT_ERROR,
                            "needs a host that has this method: ", reply->body);
    }
    callback_decline(callback, why, step_result_of_method(reply, &host->storage).message);
}

/* A page of HTML is a web server's own: after a JavaScript method has thrown or returned null, or
 * when no SDK is behind it. Other words may be those of an application that uses none of KAR's
 * SDKs, and are compared with its answer to a method that cannot exist. */
static enum check check_for(const struct callback *callback, const struct http_response *reply)
{
    if (callback->step == INVOCATION_ACTIVATE ||
        bytes_start_with(reply->content_type, BYTES("text/html")))
        return CHECK_TYPE;
    const struct invocation *invocation = callback->invocation;
    const bool just_activated = invocation->instance->user == invocation || callback->activations;
    return just_activated ? CHECK_NONE : CHECK_INSTANCE;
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

static void end_as_unclear(struct callback *callback)
{
    const struct step_result step_result =
        step_result_verbatim(&callback->unclear.response, &callback->host->storage);
    callback_end(callback, &step_result);
}

/* The same words may serve for a missing instance, a missing method and a method's own failure. So
 * the method is sent again only if an activation proves that the instance was missing: the words
 * change with it, or it is answered with 201 where a second one gets 200. */
static void take_trial_activation(struct callback *callback, const struct http_response *reply)
{
    if (callback->activations == 1) {
        callback->created = reply->status == 201;
        callback_send_check(callback, CHECK_INSTANCE);
    } else if (reply->status == 200) {
        callback_send_step(callback, INVOCATION_METHOD);
    } else {
        end_as_unclear(callback);
    }
}

void reply_take_check(struct callback *callback, const struct http_response *reply)
{
    const struct http_response *unclear = &callback->unclear.response;
    const bool denied = reply && reply->status == 404;
    const bool same = denied && bytes_equal(reply->body, unclear->body);
    if (reply && callback->check == CHECK_INSTANCE)
        distrust_after(callback, reply);
    if (denied && callback->check == CHECK_TYPE) {
        decline_as_missing(callback, MISSING_TYPE, unclear);
    } else if (same && (!callback->activations || callback->created)) {
        callback->activations++;
        callback_send_step(callback, INVOCATION_ACTIVATE);
    } else if (reply && !same && callback->check == CHECK_INSTANCE && callback->activations) {
        callback_send_step(callback, INVOCATION_METHOD);
    } else {
        end_as_unclear(callback);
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
    const struct step_result step_result = step_result_of_method(reply, &host->storage);
    host->says_created |= reply->status == 201;
    if (step_result.outcome != FLOW_OK && reply->status / 100 != 3) {
        if (reply_is_java_exception(reply))
            actor_set_add(&host->stale, &invocation->delivery.target);
        distrust_after(callback, reply);
        callback_end(callback, &step_result);
    } else if (callback->activations) {
        take_trial_activation(callback, reply);
    } else if (finds_old_instance(callback, reply) && !callback->cleared) {
        callback_send_step(callback, INVOCATION_DEACTIVATE);
    } else if (callback->instance_stays && reply->status != 201) {
        actor_set_add(&host->stale, &invocation->delivery.target);
        callback_fail(callback, "the application keeps a stale instance",
                      "its deactivation fails; mend that, or restart the application");
    } else if (invocation->step == INVOCATION_METHOD) {
        callback_send_step(callback, INVOCATION_METHOD);
    } else {
        invocation->instance->user = invocation; /* Until its method ends. */
        callback_end(callback, &(struct step_result){0});
    }
}

/* KAR's SDKs keep an instance whose deactivation throws. */
static void take_deactivation(struct callback *callback, const struct http_response *reply)
{
    struct step_result step_result = {0};
    if (reply->status != 404) /* An application that has restarted has nothing to deactivate. */
        step_result = step_result_of_method(reply, &callback->host->storage);
    if (step_result.outcome != FLOW_OK)
        distrust_after(callback, reply);
    callback->instance_stays = step_result.outcome != FLOW_OK && reply_is_exception(reply);
    if (callback->invocation->step == INVOCATION_DEACTIVATE) {
        callback_end(callback, &step_result);
        return;
    }
    if (step_result.outcome != FLOW_OK)
        callback_report(callback, REPORT_ERROR,
                        "cannot deactivate a stale instance: ", step_result.message.body);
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

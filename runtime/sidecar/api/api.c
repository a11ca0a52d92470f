#include "runtime/sidecar/api/job.h"

#include <stdlib.h>

static void handle_not_found(struct api_job *job, const struct routed_request *routed)
{
    job_refuse(job, 404, "404 page not found");
}

static void handle_wrong_method(struct api_job *job, const struct routed_request *routed)
{
    put_text(&job->note, "Allow: ");
    route_put_allowed(&job->note, buffer_bytes(&job->api->path));
    put_text(&job->note, "\r\n");
    struct http_response response = {200, .headers = buffer_bytes(&job->note)};
    if (!bytes_are(routed->request->method, "OPTIONS"))
        response =
            (struct http_response){405, TYPE_TEXT, response.headers, BYTES("Method Not Allowed\n")};
    job_respond(job, &response);
}

static void handle_slash(struct api_job *job, const struct routed_request *routed)
{
    struct bytes path = buffer_bytes(&job->api->path);
    path.size -= routed->route.kind == ROUTE_REMOVE_SLASH;
    put_text(&job->note, "Location: ");
    http_put_escaped(&job->note, path, "/");
    put_text(&job->note, routed->route.kind == ROUTE_ADD_SLASH ? "/" : "");
    put_text(&job->note, routed->query.size ? "?" : "");
    http_put_escaped(&job->note, routed->query, "/?%");
    put_text(&job->note, "\r\n");
    job_respond(job, &(struct http_response){bytes_are(routed->request->method, "GET") ? 301 : 307,
                                             .headers = buffer_bytes(&job->note)});
}

static job_handler *const handlers[ROUTE_KINDS] = {
    [ROUTE_NOT_FOUND] = handle_not_found,
    [ROUTE_WRONG_METHOD] = handle_wrong_method,
    [ROUTE_ADD_SLASH] = handle_slash,
    [ROUTE_REMOVE_SLASH] = handle_slash,
    [ROUTE_CALL_ACTOR] = handle_call_actor,
    [ROUTE_CALL_SERVICE] = handle_call_service,
    [ROUTE_AWAIT] = handle_await,
    [ROUTE_DELETE_ACTOR] = handle_delete_actor,
    [ROUTE_GET_ENTRY] = handle_get_entry,
    [ROUTE_PUT_ENTRY] = handle_put_entry,
    [ROUTE_DELETE_ENTRY] = handle_delete_entry,
    [ROUTE_USE_SUBMAP] = handle_use_submap,
    [ROUTE_GET_STATE] = handle_get_state,
    [ROUTE_UPDATE_STATE] = handle_update_state,
    [ROUTE_DELETE_STATE] = handle_delete_state,
    [ROUTE_GET_REMINDERS] = handle_get_reminders,
    [ROUTE_PUT_REMINDER] = handle_put_reminder,
    [ROUTE_DELETE_REMINDERS] = handle_delete_reminders,
    [ROUTE_GET_SUBSCRIPTIONS] = handle_get_subscriptions,
    [ROUTE_PUT_SUBSCRIPTION] = handle_put_subscription,
    [ROUTE_DELETE_SUBSCRIPTIONS] = handle_delete_subscriptions,
    [ROUTE_PUT_TOPIC] = handle_put_topic,
    [ROUTE_DELETE_TOPIC] = handle_delete_topic,
    [ROUTE_PUBLISH] = handle_publish,
    [ROUTE_HEALTH] = handle_health,
    [ROUTE_SHUTDOWN] = handle_shutdown,
    [ROUTE_INFORMATION] = handle_information,
    [ROUTE_METRICS] = handle_metrics,
};

void api_handle(struct api *api, struct http_exchange *exchange, const struct http_request *request)
{
    api->path.size = 0;
    http_put_unescaped(&api->path, http_target_path(request->target));
    const struct routed_request routed = {
        .request = request,
        .route = route_find(request->method, buffer_bytes(&api->path)),
        .query = http_target_query(request->target),
    };
    struct api_job *job = job_begin(api, exchange);
    job->nil_on_absent = bytes_are(http_query_value(routed.query, "nilOnAbsent"), "true");
    struct error error;
    if (routed_check(&routed, &error) < 0)
        job_refuse(job, 400, "%s", error.message);
    else
        handlers[routed.route.kind](job, &routed);
}

struct api *api_open(struct loop *loop, const struct api_options *options)
{
    struct api *api = NEW(struct api);
    api->loop = loop;
    api->options = *options;
    for (size_t i = 0; i < QUEUES; i++)
        list_init(&api->waiting[i]);
    list_init(&api->scrapes);
    return api;
}

void api_close(struct api *api)
{
    CHECK(api->waiting_bytes == 0 && list_empty(&api->scrapes));
    timer_stop(api->loop, &api->admission_timer);
    promises_free(api);
    buffer_free(&api->path);
    buffer_free(&api->first);
    buffer_free(&api->second);
    free(api);
}

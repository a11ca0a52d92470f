/* The routes about the sidecar itself and its application. */
#include "runtime/sidecar/api/job.h"

#include "runtime/sidecar/format/listing.h"

void handle_health(struct api_job *job, const struct routed_request *routed)
{
    job_respond_with(job, 200, TYPE_TEXT, BYTES("OK"));
}

void handle_shutdown(struct api_job *job, const struct routed_request *routed)
{
    const struct api_options *options = &job->api->options;
    job_respond_with(job, 200, TYPE_TEXT, BYTES("OK"));
    options->shutdown(options->context);
}

static void respond_information(struct api_job *job)
{
    job_respond_with(job, 200, job->wants_json ? TYPE_JSON : TYPE_BARE_TEXT,
                     buffer_bytes(&job->api->first));
}

static void finish_id(struct api_job *job, const struct member_answer *answer)
{
    struct buffer *out = &job->api->first;
    put_text(out, job->wants_json ? "{\"id\":\"" : "");
    listing_put_member_id(out, member_id(job->api->options.member));
    put_text(out, job->wants_json ? "\"}" : "\n");
    respond_information(job);
}

static void finish_members(struct api_job *job, const struct member_answer *answer)
{
    listing_put_members(&job->api->first, answer->page.rows, job->wants_json);
    respond_information(job);
}

static void finish_actors(struct api_job *job, const struct member_answer *answer)
{
    listing_put_actors(&job->api->first, answer->page.rows, job->wants_json);
    respond_information(job);
}

static void list_own_actors(struct api_job *job)
{
    struct api *api = job->api;
    for (struct instance *instance = NULL;
         (instance = member_next_instance(api->options.member, instance));)
        if (instance->active)
            flow_put_actor_row(&api->second, &(struct flow_actor_row){.target = instance->target});
    listing_put_actors(&api->first, reader_of(buffer_bytes(&api->second)), job->wants_json);
    respond_information(job);
}

void handle_information(struct api_job *job, const struct routed_request *routed)
{
    const struct bytes topic = routed->route.names[0];
    const struct flow_query members = {.type = FLOW_QUERY_MEMBERS};
    const struct flow_query actors = {.type = FLOW_QUERY_ACTORS, .flags = FLOW_PLACED_ONLY};
    job->wants_json =
        bytes_are(http_header(routed->request->headers, "accept"), "application/json");

    if (bytes_are(topic, "id") && member_id(job->api->options.member))
        finish_id(job, NULL);
    else if (bytes_are(topic, "id")) /* Any query waits until the member has joined. */
        job_query(job, &members, finish_id);
    else if (bytes_are(topic, "sidecars") || bytes_are(topic, "Sidecars"))
        job_query(job, &members, finish_members);
    else if (bytes_are(topic, "actors") || bytes_are(topic, "Actors"))
        job_query(job, &actors, finish_actors);
    else if (bytes_are(topic, "sidecar_actors"))
        list_own_actors(job);
    else
        job_refuse(job, 400, "ask for id, sidecars, actors or sidecar_actors");
}

/* ---- Metrics ---- */

/* A scrape matters most when the cluster is in trouble, so it waits only briefly for the count of
 * reminders, and then goes without. One count at a time serves all who wait. */
#define SCRAPE_PATIENCE SECOND

static void answer_scrapes(struct api *api, const uint64_t *reminders)
{
    timer_stop(api->loop, &api->scrape_timer);
    struct buffer text = {0};
    kar_metrics_put(&text, api->options.metrics, reminders);
    for (struct list *link; (link = list_pop(&api->scrapes));)
        job_respond_with(CONTAINER_OF(link, struct api_job, link), 200,
                         BYTES("text/plain; version=0.0.4; charset=utf-8"), buffer_bytes(&text));
    buffer_free(&text);
}

static void on_scrape_overdue(struct timer *timer)
{
    answer_scrapes(CONTAINER_OF(timer, struct api, scrape_timer), NULL);
}

static void finish_count(struct api_job *job, const struct member_answer *answer)
{
    struct reader rows = answer->page.rows;
    uint64_t reminders = 0;
    for (struct flow_reminder_row row; flow_take_reminder_row(&rows, &row);)
        reminders++;
    job->api->counts_reminders = false;
    answer_scrapes(job->api, answer->status == 0 ? &reminders : NULL);
    job_free(job);
}

void handle_metrics(struct api_job *job, const struct routed_request *routed)
{
    struct api *api = job->api;
    list_append(&api->scrapes, &job->link);
    api->scrape_timer.fire = on_scrape_overdue;
    if (!timer_running(&api->scrape_timer))
        timer_start(api->loop, &api->scrape_timer, loop_now(api->loop) + SCRAPE_PATIENCE);
    if (api->counts_reminders)
        return;
    api->counts_reminders = true;
    struct api_job *count = job_begin(api, NULL);
    count->takes_failures = true;
    job_query(count, &(struct flow_query){.type = FLOW_QUERY_REMINDERS, .flags = FLOW_KEYS_ONLY},
              finish_count);
}

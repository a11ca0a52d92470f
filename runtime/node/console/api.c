#include "runtime/node/console/api.h"

#include <errno.h>
#include <stdlib.h>

#include "log/client/admin.h"
#include "runtime/node/console/rows.h"

#define OWN_ADDRESS "this-node:1"
#define QUERY_TIMEOUT (30 * SECOND)

#define HEADERS                                                                                    \
    "Cache-Control: no-store\r\n"                                                                  \
    "X-Content-Type-Options: nosniff\r\n"                                                          \
    "Content-Security-Policy: default-src 'self'; img-src data:; base-uri 'none'; "                \
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'\r\n"

enum { QUERIES_MAX = 32 };

struct console_api {
    struct loop *loop;
    struct node *node;
    struct samples *samples;
    struct list queries;
    size_t query_count;
};

static const struct listing {
    const char *path;
    uint64_t flags;
    enum flow_query_type type;
    bool needs_actor, needs_number;
} listings[] = {
    {"/api/members", .type = FLOW_QUERY_MEMBERS},
    {"/api/actors", .type = FLOW_QUERY_ACTORS},
    {"/api/requests", .type = FLOW_QUERY_REQUESTS},
    {"/api/stack", .type = FLOW_QUERY_STACK, .needs_number = true},
    {"/api/failed", FLOW_KEYS_ONLY, .type = FLOW_QUERY_FAILURES},
    {"/api/failure", FLOW_ABRIDGED, FLOW_QUERY_FAILURES, .needs_number = true},
    {"/api/state", FLOW_ABRIDGED, FLOW_QUERY_SCAN, .needs_actor = true},
    {"/api/reminders", FLOW_KEYS_ONLY, FLOW_QUERY_REMINDERS, .needs_actor = true},
    {"/api/history", .type = FLOW_QUERY_HISTORY, .needs_actor = true},
    {"/api/request", .type = FLOW_QUERY_HISTORY, .needs_number = true},
};

void console_respond(struct http_exchange *exchange, const char *content_type, struct bytes body)
{
    http_respond(exchange,
                 &(struct http_response){200, bytes_of_text(content_type), BYTES(HEADERS), body});
}

/* ---- Parameters ---- */

struct parameters {
    struct bytes query;
    struct buffer storage;
};

static struct parameters parameters_of(struct bytes target)
{
    struct parameters parameters = {.query = http_target_query(target)};
    /* The storage never moves, since no value grows by losing its escapes. */
    buffer_reserve(&parameters.storage, parameters.query.size + 1);
    return parameters;
}

/* Ask for each name once. Its data is null if it is not given. */
static struct bytes parameter(struct parameters *parameters, const char *name)
{
    const struct bytes escaped = http_query_value(parameters->query, name);
    const size_t start = parameters->storage.size;
    if (!escaped.data)
        return escaped;
    http_put_unescaped(&parameters->storage, escaped);
    return bytes_of(parameters->storage.data + start, parameters->storage.size - start);
}

static int read_query(const struct listing *listing, struct parameters *parameters,
                      struct flow_query *query, struct error *error)
{
    *query = (struct flow_query){listing->type, listing->flags, .limit = ROWS_PER_PAGE};
    query->application = parameter(parameters, "application");
    query->target.type = parameter(parameters, "type");
    query->target.id = parameter(parameters, "id");
    query->from = parameter(parameters, "from");
    if (query->target.id.data)
        query->flags |= FLOW_ONE_ACTOR;

    if (query->application.size > FLOW_NAME_BYTES_MAX ||
        query->target.type.size > FLOW_NAME_BYTES_MAX || query->target.id.size > FLOW_ID_BYTES_MAX)
        return fail(error, -EINVAL, "no application, type or id is so long");
    if (listing->needs_actor &&
        !(query->application.size && query->target.type.size && query->target.id.data))
        return fail(error, -EINVAL, "name the actor by its application, type and id");
    if (listing->needs_number &&
        !(bytes_to_decimal(parameter(parameters, "number"), &query->request) && query->request))
        return fail(error, -EINVAL, "the number must be a whole one, from 1");

    const struct bytes limit = parameter(parameters, "limit");
    if (listing->type == FLOW_QUERY_HISTORY && limit.data &&
        !(bytes_to_decimal(limit, &query->limit) && query->limit &&
          query->limit <= FLOW_HISTORY_ROWS_MAX))
        return fail(error, -EINVAL, "the limit is from 1 to %d", FLOW_HISTORY_ROWS_MAX);
    return 0;
}

/* ---- Queries, which go to this node as an administrator's would ---- */

struct query {
    struct console_api *api;
    struct http_exchange *exchange;
    struct flow_query asked; /* Only its type and flags. */
    struct admin *admin;
    struct list link;
};

static void query_free(struct query *query)
{
    list_remove(&query->link);
    query->api->query_count--;
    free(query);
}

static void on_answer(void *context, const struct error *outcome, struct bytes answer)
{
    struct query *query = context;
    if (outcome->code) {
        http_respond_line(query->exchange, outcome->code == -EINVAL ? 400 : 503, "%s",
                          outcome->message);
    } else if (query->asked.type == FLOW_QUERY_HISTORY) {
        console_respond(query->exchange, "application/json", answer);
    } else {
        struct buffer body = {0};
        rows_write(&body, &query->asked, answer);
        console_respond(query->exchange, "application/json", buffer_bytes(&body));
        buffer_free(&body);
    }
    query_free(query);
}

/* The console shows what its own node knows, even without a leader, so no other is dialled. */
static struct stream *dial(void *context, const char *address)
{
    struct console_api *api = context;
    if (strcmp(address, OWN_ADDRESS) == 0)
        return service_connect(node_service(api->node));
    struct stream *ends[2];
    stream_pair(api->loop, ends);
    stream_close(ends[1]);
    return ends[0];
}

static int start_query(struct console_api *api, struct http_exchange *exchange,
                       const struct flow_query *asked, struct error *error)
{
    if (api->query_count == QUERIES_MAX)
        return fail(error, -EBUSY, "the console is busy with %d other questions; try again",
                    QUERIES_MAX);
    struct query *query = NEW(struct query);
    *query = (struct query){api, exchange, .asked = {.type = asked->type, .flags = asked->flags}};
    list_append(&api->queries, &query->link);
    api->query_count++;

    struct buffer question = {0};
    flow_put_query(&question, asked);
    const struct admin_options options = {OWN_ADDRESS, QUERY_TIMEOUT, .dial = dial,
                                          .dial_context = api};
    const struct admin_request request = {ADMIN_QUERY, .body = buffer_bytes(&question),
                                          .target = ADMIN_ANY};
    const int status =
        admin_start(api->loop, &options, &request, on_answer, query, &query->admin, error);
    if (status < 0)
        query_free(query);
    buffer_free(&question);
    return status;
}

static void answer_listing(struct console_api *api, struct http_exchange *exchange,
                           const struct listing *listing, struct parameters *parameters,
                           const struct principal *principal)
{
    struct flow_query query;
    struct error error;
    const struct guard *guard = service_guard(node_service(api->node));
    if (read_query(listing, parameters, &query, &error) < 0)
        http_respond_line(exchange, 400, "%s", error.message);
    else if (guard_check(guard, principal, RIGHT_INSPECT, query.application, &error) < 0)
        http_respond_line(exchange, 403, "%s", error.message);
    else if (start_query(api, exchange, &query, &error) < 0)
        http_respond_line(exchange, 503, "%s", error.message);
}

/* ---- The interface ---- */

void console_api_answer(struct console_api *api, struct http_exchange *exchange,
                        struct bytes target, const struct principal *principal)
{
    const struct bytes path = http_target_path(target);
    const struct listing *listing = listings;
    while (listing < listings + COUNT_OF(listings) && !bytes_are(path, listing->path))
        listing++;

    struct parameters parameters = parameters_of(target);
    struct buffer body = {0};
    if (listing < listings + COUNT_OF(listings))
        answer_listing(api, exchange, listing, &parameters, principal);
    else if (bytes_are(path, "/api/overview"))
        overview_write(&body, api->node, api->samples, principal);
    else if (bytes_are(path, "/api/topics"))
        topic_rows_write(&body, api->node, principal, parameter(&parameters, "topic"),
                         parameter(&parameters, "group"), parameter(&parameters, "from"));
    else
        http_respond_line(exchange, 404, "The console has no such listing.");
    if (body.size)
        console_respond(exchange, "application/json", buffer_bytes(&body));
    buffer_free(&body);
    buffer_free(&parameters.storage);
}

struct console_api *console_api_open(struct loop *loop, struct node *node)
{
    struct console_api *api = NEW(struct console_api);
    *api = (struct console_api){loop, node, .samples = samples_start(loop, node)};
    list_init(&api->queries);
    return api;
}

void console_api_close(struct console_api *api)
{
    for (struct list *link; (link = list_pop(&api->queries));) {
        struct query *query = CONTAINER_OF(link, struct query, link);
        admin_cancel(query->admin);
        http_respond_line(query->exchange, 503, "this node is stopping");
        free(query);
    }
    samples_stop(api->samples);
    free(api);
}

/* The port: who may ask, and how it opens and closes. */
#include <stdlib.h>

#include "engine/io/address.h"
#include "runtime/node/ingress/internal.h"

#define DRAIN_TIME (5 * SECOND)
#define DRAIN_STEP (5 * MILLISECOND)

#define ROOM_MIN (8 * MIB)
#define ROOM_MAX (64 * MIB)

enum {
    ROOM_PART = 8, /* Of the memory budget, for calls; and as much again for HTTP's buffers. */
    BODY_PART = 8, /* Of that room. */

    /* More than can have a call under way, so an idle one can always make way for a new one. */
    CONNECTIONS_MAX = 5000,
};

static void answer_problem(struct ingress *ingress, struct http_exchange *exchange,
                           const struct ingress_problem *problem)
{
    const struct http_response response =
        ingress_response_to_problem(problem, (struct bytes){0}, &ingress->scratch);
    http_respond(exchange, &response);
}

/* ---- Who may ask ---- */

/* Not Basic, which a browser would remember and then send for any site. */
static struct bytes token_of(const struct http_request *http)
{
    struct bytes value = http_header(http->headers, "Authorization");
    const struct bytes scheme = bytes_cut(&value, ' ');
    return bytes_are_any_case(scheme, "Bearer") ? bytes_trim(value, " \t") : (struct bytes){0};
}

/* Any web page can have its visitor's browser post here, from inside the firewall and with the
 * visitor's certificate. It cannot hide that a browser sent it, and it cannot know a token. */
static bool check_origin(const struct ingress *ingress, const struct http_request *http,
                         struct ingress_problem *problem)
{
    if (ingress->guard && token_of(http).size)
        return true;
    const struct bytes site = http_header(http->headers, "Sec-Fetch-Site");
    if (http_header(http->headers, "Origin").data || (site.data && !bytes_are(site, "none")))
        return ingress_refuse(problem, INGRESS_CROSS_SITE,
                              "a web page may not call actors without a token; call from its "
                              "server instead");
    const struct bytes host = http_header(http->headers, "Host");
    if (ingress->loopback && host.size && !http_host_is_loopback(host))
        return ingress_refuse(problem, INGRESS_MISDIRECTED,
                              "on loopback, ask for localhost or for the address");
    return true;
}

static bool identify(const struct ingress *ingress, const struct stream *stream,
                     const struct http_request *http, struct principal *principal,
                     struct ingress_problem *problem)
{
    struct error error;
    if (guard_identify(ingress->guard, stream, token_of(http), principal, &error) < 0)
        return ingress_refuse(problem, INGRESS_UNAUTHENTICATED,
                              "%s; a token is sent as Authorization: Bearer TOKEN", error.message);
    if (!guard_recognises(ingress->guard, principal))
        return ingress_refuse(problem, INGRESS_UNAUTHENTICATED, "the certificate is revoked");
    return true;
}

/* Judges all but the body. Every request is identified afresh, so a reload applies at once. */
static bool admit(const struct ingress *ingress, const struct stream *stream,
                  const struct http_request *http, struct principal *principal,
                  struct ingress_request *request, struct ingress_problem *problem)
{
    if (!check_origin(ingress, http, problem) ||
        !identify(ingress, stream, http, principal, problem) ||
        !ingress_read_head(http, request, problem))
        return false;
    struct error error;
    if (guard_check_call(ingress->guard, principal, request->application, request->target.type,
                         request->method, &error) < 0)
        return ingress_refuse(problem, INGRESS_FORBIDDEN, "%s", error.message);
    if (ingress->draining)
        return ingress_refuse(problem, INGRESS_UNAVAILABLE, "this node is stopping; try another");
    return true;
}

/* ---- The server's callbacks ---- */

static bool wants_body(void *context, const struct stream *stream, const struct http_request *head)
{
    struct principal principal;
    struct ingress_request request = {0};
    struct ingress_problem problem;
    const bool admitted = admit(context, stream, head, &principal, &request, &problem);
    buffer_free(&request.names);
    return admitted;
}

static void handle(void *context, struct http_exchange *exchange, const struct http_request *http)
{
    struct ingress *ingress = context;
    struct principal principal;
    struct ingress_request request = {0};
    struct ingress_problem problem;
    struct bytes arguments = {0};
    if (admit(ingress, http_exchange_stream(exchange), http, &principal, &request, &problem) &&
        (request.verb == INGRESS_AWAIT ||
         ingress_read_arguments(http->body, &arguments, &problem))) {
        call_start(ingress, exchange, &request, principal.name, arguments);
        return;
    }
    buffer_free(&request.names);
    answer_problem(ingress, exchange, &problem);
}

static struct http_response word_refusal(void *context, unsigned status, const char *cause)
{
    struct ingress *ingress = context;
    struct ingress_problem problem;
    ingress_refuse(&problem, ingress_error_of_status(status), "%s", cause);
    return ingress_response_to_problem(&problem, (struct bytes){0}, &ingress->refusals);
}

static void on_accepted(void *context, struct stream *stream)
{
    struct ingress *ingress = context;
    http_server_adopt(ingress->server, guard_accept(ingress->guard, stream));
}

/* ---- Opening and closing ---- */

static void open_server(struct ingress *ingress, size_t payload_max)
{
    const size_t body_max = ingress->room / BODY_PART;
    const struct http_server_options options = {
        .handle = handle,
        .wants_body = wants_body,
        .word_refusal = word_refusal,
        .context = ingress,
        .body_max = min_u64(body_max, payload_max),
        .body_max_name = payload_max < body_max ? "--payload-max" : NULL,
        .memory_max = ingress->room,
        .small_reserve = ingress->room / 4,
        .connections_max = CONNECTIONS_MAX,
        .evicts_oldest = true,
    };
    CHECK(http_server_open(ingress->loop, &options, &ingress->server, NULL) == 0); /* No port. */
}

int ingress_open(struct loop *loop, const char *address, struct node *node, struct ingress **opened,
                 struct error *error)
{
    struct address parsed;
    int result = address_parse(address, &parsed, error);
    if (result < 0)
        return result;
    struct service *service = node_service(node);
    struct service_status status;
    service_status(service, &status);

    struct ingress *ingress = NEW(struct ingress);
    *ingress = (struct ingress){
        .loop = loop,
        .node = node,
        .service = service,
        .guard = service_guard(service),
        .node_id = status.replica.id,
        .loopback = !service_guard(service) && address_is_loopback(&parsed),
        .room = min_u64(max_u64(status.own_budget / ROOM_PART, ROOM_MIN), ROOM_MAX),
    };
    list_init(&ingress->calls);
    open_server(ingress, status.payload_max);
    service_status_free(&status);

    result = listener_open(loop, address, on_accepted, ingress, &ingress->listener, error);
    if (result < 0)
        ingress_close(ingress);
    else
        *opened = ingress;
    return result;
}

static void check_drained(struct timer *timer)
{
    struct ingress *ingress = CONTAINER_OF(timer, struct ingress, drain);
    const uint64_t now = loop_now(ingress->loop);
    if (ingress->gateways && now < ingress->drain_deadline) {
        timer_start(ingress->loop, timer, now + DRAIN_STEP);
        return;
    }
    calls_cut_short(ingress);
    ingress->drained(ingress->context);
}

void ingress_drain(struct ingress *ingress, void (*drained)(void *context), void *context)
{
    listener_close(ingress->listener);
    ingress->listener = NULL;
    ingress->draining = true;
    ingress->drain_deadline = loop_now(ingress->loop) + DRAIN_TIME;
    ingress->drained = drained;
    ingress->context = context;
    ingress->drain.fire = check_drained;
    gateways_leave(ingress);
    timer_start(ingress->loop, &ingress->drain, 0);
}

void ingress_close(struct ingress *ingress)
{
    if (ingress->listener)
        listener_close(ingress->listener);
    timer_stop(ingress->loop, &ingress->drain);
    calls_cut_short(ingress);
    gateways_disconnect(ingress);
    gateways_free(ingress);
    http_server_close(ingress->server);
    buffer_free(&ingress->scratch.headers);
    buffer_free(&ingress->scratch.body);
    buffer_free(&ingress->refusals.headers);
    buffer_free(&ingress->refusals.body);
    free(ingress);
}

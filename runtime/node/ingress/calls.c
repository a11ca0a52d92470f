/* A request's way to its response. A call is sent, and answered by the flow. A tell is sent with a
 * key, and once it has committed is like a request to await that key.
 *
 * Awaiting writes nothing, and holds nothing in the flow. It asks the cluster for the key, and
 * while the key's request is unfinished it watches this node's own replica for a reason to ask
 * again. */
#include <errno.h>
#include <stdlib.h>

#include "runtime/node/ingress/internal.h"

#define PAUSE_MIN (200 * MICROSECOND)
#define PAUSE_MAX (50 * MILLISECOND)

enum { CALL_BYTES = 16 * 1024 }; /* What a call counts for, beside its names and arguments. */

/* What the calls of one client to one application hold. */
struct share {
    size_t bytes;
    struct tree name;
};

enum phase {
    PHASE_UNSENT,  /* It has had no effect. */
    PHASE_SENT,    /* It may have had one. */
    PHASE_PENDING, /* The log has its request, which was unfinished when last seen. */
};

struct call {
    struct ingress *ingress;
    struct list link;
    struct http_exchange *exchange; /* Null once answered. */
    struct ingress_request request;
    char key[INGRESS_KEY_BYTES + 1]; /* Or empty. */
    struct buffer arguments;         /* Only if it could not be sent at once. */
    struct gateway *gateway;
    struct share *share;
    size_t bytes;

    enum phase phase;
    bool abandoned;
    uint64_t started;
    struct timer timer;
    struct member *member; /* While `asked` is outstanding. */
    struct member_request asked;
};

/* ---- Room ---- */

/* Nobody gets more than is left for the others, so whoever holds the most is refused first. */
static bool take_room(struct call *call, const char *client, size_t bytes,
                      struct ingress_problem *problem)
{
    struct ingress *ingress = call->ingress;
    struct buffer *name = &ingress->scratch.body;
    name->size = 0;
    put_blob(name, bytes_of_text(client));
    put_bytes(name, client[0] ? (struct bytes){0} : call->request.application);
    struct tree *found = tree_find(ingress->shares, buffer_bytes(name));
    struct share *share = found ? CONTAINER_OF(found, struct share, name) : NULL;

    if (share && share->bytes + 2 * bytes > ingress->room)
        return ingress_refuse(problem, INGRESS_TOO_MANY,
                              "this %s has too many requests under way at this node; send fewer "
                              "at once, or use Prefer: respond-async",
                              client[0] ? "client" : "application");
    if (bytes > ingress->room)
        return ingress_refuse(problem, INGRESS_OVERLOADED,
                              "too many requests are under way at this node; try another");
    if (!share) {
        share = NEW_NAMED(struct share, buffer_bytes(name), (struct bytes){0});
        tree_insert(&ingress->shares, &share->name);
    }
    share->bytes += bytes;
    ingress->room -= bytes;
    call->share = share;
    call->bytes = bytes;
    return true;
}

static void free_call(struct call *call)
{
    struct ingress *ingress = call->ingress;
    ingress->room += call->bytes;
    if (call->share && (call->share->bytes -= call->bytes) == 0) {
        tree_remove(&ingress->shares, tree_key(&call->share->name));
        free(call->share);
    }
    if (call->gateway)
        gateway_release(call->gateway);
    list_remove(&call->link);
    buffer_free(&call->request.names);
    buffer_free(&call->arguments);
    free(call);
}

/* ---- Answering. Each of these frees the call, unless the member still has it. ---- */

static void respond(struct call *call, const struct http_response *response)
{
    http_respond(call->exchange, response);
    call->exchange = NULL;
    timer_stop(call->ingress->loop, &call->timer);
    if (!call->member)
        free_call(call);
}

static void answer_result(struct call *call, const struct member_answer *answer)
{
    const struct http_response response =
        ingress_response_to_answer(answer, &call->ingress->scratch);
    respond(call, &response);
}

static void answer_problem(struct call *call, enum ingress_error error, const char *message)
{
    struct ingress_problem problem;
    struct buffer location = {0};
    ingress_refuse(&problem, error, "%s", message);
    if (error == INGRESS_UNKNOWN_OUTCOME && call->key[0])
        ingress_put_location(&location, &call->request);
    const struct http_response response =
        ingress_response_to_problem(&problem, buffer_bytes(&location), &call->ingress->scratch);
    buffer_free(&location);
    respond(call, &response);
}

static void answer_pending(struct call *call)
{
    struct buffer location = {0};
    ingress_put_location(&location, &call->request);
    const struct http_response response =
        ingress_response_while_pending(buffer_bytes(&location), &call->ingress->scratch);
    buffer_free(&location);
    respond(call, &response);
}

/* Nobody will hear of a failure now, so it belongs in the failed list. */
static void abandon(void *context)
{
    struct call *call = context;
    if (call->member && call->request.verb == INGRESS_CALL && !call->abandoned)
        member_abandon_call(call->member, &call->asked);
    call->abandoned = true;
}

static const char *advice_on(const struct ingress_request *request)
{
    if (request->repeatable)
        return "await it at its Location, or repeat it with its Idempotency-Key";
    return request->receipt[0] ? "await it at its Location"
                               : "only a call with an Idempotency-Key is safe to repeat";
}

static void give_up(struct call *call, const char *why)
{
    if (call->phase == PHASE_PENDING) {
        answer_pending(call);
    } else if (call->phase == PHASE_UNSENT) {
        answer_problem(call, INGRESS_UNAVAILABLE, why);
    } else {
        struct error error;
        fail(&error, -ETIMEDOUT, "%s, and the call may have run or may still run; %s", why,
             advice_on(&call->request));
        abandon(call);
        answer_problem(call, INGRESS_UNKNOWN_OUTCOME, error.message);
    }
}

/* ---- Waiting ---- */

/* A call's own timeout is `wait`, and the flow's word on that has to have time to arrive. */
static uint64_t deadline_of(const struct call *call)
{
    const uint64_t wait = call->request.wait;
    if (call->phase == PHASE_PENDING)
        return call->started + wait;
    if (call->phase == PHASE_UNSENT)
        return call->started + INGRESS_PATIENCE;
    return call->started +
           (call->request.verb == INGRESS_CALL ? wait + SECOND : INGRESS_PATIENCE + SECOND);
}

/* The pause is a part of the time so far, so it adds little to any wait and costs little in a long
 * one. */
static void try_later(struct call *call, const char *why)
{
    struct loop *loop = call->ingress->loop;
    const uint64_t now = loop_now(loop);
    const bool let_go = call->phase == PHASE_PENDING &&
                        (call->ingress->draining || http_exchange_abandoned(call->exchange));
    if (now >= deadline_of(call) || let_go)
        give_up(call, why);
    else
        timer_start(loop, &call->timer,
                    now + min_u64(PAUSE_MIN + (now - call->started) / 8, PAUSE_MAX));
}

static void await_member(struct call *call, struct member *member)
{
    call->member = member;
    timer_start(call->ingress->loop, &call->timer, deadline_of(call));
}

/* Returns false if the call was given up meanwhile, and is now freed. */
static bool take_back(struct call *call)
{
    call->member = NULL;
    if (call->exchange)
        return true;
    free_call(call);
    return false;
}

/* ---- Awaiting a key ---- */

static struct flow_query query_of(const struct call *call, uint64_t flags)
{
    return (struct flow_query){FLOW_QUERY_KEY, flags, call->request.application,
                               .key = bytes_of_text(call->key)};
}

static bool is_pending_here(const struct call *call)
{
    const struct flow_query query = query_of(call, FLOW_KEYS_ONLY);
    struct flow_answer answer = {0};
    struct flow_page page;
    struct flow_key_row row;
    const bool pending = node_inspect(call->ingress->node, &query, &answer, NULL) == 0 &&
                         flow_take_page(buffer_bytes(&answer.page), &page) &&
                         flow_take_key_row(&page.rows, &row) && row.request;
    flow_answer_free(&answer);
    return pending;
}

static void on_key(struct member_request *asked, const struct member_answer *answer)
{
    struct call *call = CONTAINER_OF(asked, struct call, asked);
    struct reader rows = answer->page.rows;
    struct flow_key_row row;
    if (!take_back(call))
        return;
    if (answer->status == -ENODATA) {
        answer_result(call, answer);
    } else if (answer->status < 0) {
        try_later(call, "the cluster cannot read the result now; try again, or another node");
    } else if (!flow_take_key_row(&rows, &row)) {
        answer_problem(call, INGRESS_NO_RESULT,
                       "this client has no call at this address: it never started, or its key has "
                       "expired or been purged");
    } else if (row.request) {
        call->phase = PHASE_PENDING;
        try_later(call, "");
    } else {
        const struct member_answer result = member_answer_of(row.outcome, row.result);
        answer_result(call, &result);
    }
}

static void look_up(struct call *call)
{
    const bool pending = call->phase == PHASE_PENDING;
    if (pending && (loop_now(call->ingress->loop) >= deadline_of(call) || is_pending_here(call))) {
        try_later(call, "");
        return;
    }
    struct error why;
    const struct flow_query query = query_of(call, 0);
    struct member *member = gateway_member(call->gateway, &why);
    call->asked = (struct member_request){.done = on_key};
    if (member && member_query(member, NULL, &query, &call->asked, &why) == 0)
        await_member(call, member);
    else
        try_later(call, why.message);
}

/* ---- Sending ---- */

static void on_answer(struct member_request *asked, const struct member_answer *answer)
{
    struct call *call = CONTAINER_OF(asked, struct call, asked);
    if (!take_back(call))
        return;
    if (answer->status == -ESTALE || answer->status == -ESHUTDOWN) {
        give_up(call, "this node lost touch with the cluster");
    } else if (answer->status < 0 || call->request.verb == INGRESS_CALL) {
        answer_result(call, answer);
    } else {
        call->phase = PHASE_PENDING;
        try_later(call, "");
    }
}

static int send_request(struct call *call, struct member *member, struct bytes arguments,
                        struct error *error)
{
    const struct ingress_request *request = &call->request;
    const uint64_t spent = loop_now(call->ingress->loop) - call->started;
    struct flow_record record = {
        .type = FLOW_REQUEST,
        .target = request->target,
        .name = request->method,
        .key = bytes_of_text(call->key),
        .trace = request->trace,
        .message.body = arguments,
    };
    if (request->verb == INGRESS_CALL) {
        record.flags = FLOW_WANTS_ANSWER;
        record.timeout = max_u64(request->wait - min_u64(request->wait, spent), MILLISECOND);
        record.host_timeout = INGRESS_PATIENCE;
    }
    call->asked = (struct member_request){.done = on_answer};
    return member_send(member, NULL, &record, &call->asked, error);
}

static void send_or_wait(struct call *call, struct bytes arguments)
{
    struct error why;
    struct member *member = gateway_member(call->gateway, &why);
    const int status = member ? send_request(call, member, arguments, &why) : -EAGAIN;
    if (status == 0) {
        call->phase = PHASE_SENT;
        buffer_free(&call->arguments);
        await_member(call, member);
        http_exchange_watch(call->exchange, abandon, call);
    } else if (status == -EMSGSIZE || status == -ENOSPC) {
        answer_problem(call, status == -ENOSPC ? INGRESS_OVERLOADED : INGRESS_TOO_LARGE,
                       why.message);
    } else {
        if (!call->arguments.size)
            put_bytes(&call->arguments, arguments);
        try_later(call, why.message);
    }
}

static void on_timer(struct timer *timer)
{
    struct call *call = CONTAINER_OF(timer, struct call, timer);
    if (call->member)
        give_up(call, "no answer came in time");
    else if (call->request.verb == INGRESS_AWAIT || call->phase == PHASE_PENDING)
        look_up(call);
    else
        send_or_wait(call, buffer_bytes(&call->arguments));
}

void call_start(struct ingress *ingress, struct http_exchange *exchange,
                struct ingress_request *request, const char *client, struct bytes arguments)
{
    struct call *call = NEW(struct call);
    call->ingress = ingress;
    call->exchange = exchange;
    call->request = *request;
    call->started = loop_now(ingress->loop);
    call->timer.fire = on_timer;
    list_append(&ingress->calls, &call->link);
    if (request->receipt[0])
        ingress_make_key(request, client, call->key);

    struct ingress_problem problem;
    if (take_room(call, client, CALL_BYTES + request->names.size + arguments.size, &problem))
        call->gateway = gateway_take(ingress, request->application,
                                     request->verb == INGRESS_TELL ? client : "", &problem);
    if (!call->gateway)
        answer_problem(call, problem.error, problem.message);
    else if (request->verb == INGRESS_AWAIT)
        look_up(call);
    else
        send_or_wait(call, arguments);
}

void calls_cut_short(struct ingress *ingress)
{
    LIST_EACH(link, &ingress->calls) {
        struct call *call = CONTAINER_OF(link, struct call, link);
        if (call->exchange)
            give_up(call, "this node is stopping");
    }
}

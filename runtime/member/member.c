/* A member's life: choose and reach the store, join, raise the fence, serve, drain, leave.
 *
 * The store comes first because joining records the application's choice of it. A process that was
 * pointed at the wrong one must not make that choice for those that follow. */
#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "runtime/member/moves.h"
#include "runtime/member/pipeline.h"

int member_gone(const struct member *member, struct error *error)
{
    if (member->reason.code == -ESTALE)
        return fail(error, -ESTALE, "%s", member->reason.message);
    return fail(error, -ESHUTDOWN, "this process has left the cluster");
}

/* Answers every request, and stops everything that could call back. */
static void disconnect(struct member *member)
{
    struct session *session = member->session;
    struct state_store *store = member->store;
    member->phase = MEMBER_ENDED;
    member->session = NULL;
    member->store = NULL;
    timer_stop(member->loop, &member->leave_timer);
    timer_stop(member->loop, &member->outage_timer);
    store_lookup_cancel(&member->lookup);
    hosting_stop(member);

    struct error why;
    member_gone(member, &why);
    if (session)
        session_close(session);
    if (store)
        store->ops->close(store, &why);
    requests_fail_all(member, &why);
}

static void end(struct member *member, const struct error *error)
{
    if (!member->reason.code)
        member->reason = *error;
    disconnect(member);
    member->handler->ended(member->context, &member->reason);
}

static void leave_timer_fired(struct timer *timer)
{
    struct member *member = CONTAINER_OF(timer, struct member, leave_timer);
    struct error error = {0};
    if (member->id)
        fail(&error, -ETIMEDOUT,
             "the cluster did not confirm that this process left, and will treat it as a crash");
    end(member, &error);
}

void member_watch_leave(struct member *member)
{
    if (!member->options.leave_timeout || member->phase == MEMBER_ENDED)
        return;
    const bool waiting = member->phase == MEMBER_LEAVING || (member->draining && !member->drained &&
                                                             member->hosting.executions.count == 0);
    if (!waiting)
        timer_stop(member->loop, &member->leave_timer);
    else if (!timer_running(&member->leave_timer))
        timer_start(member->loop, &member->leave_timer,
                    loop_now(member->loop) + member->options.leave_timeout);
}

/* Running methods may take as long as they like, but none can end without the cluster. */
static void watch_outage(struct timer *timer)
{
    enum { LOOKS = 20 }; /* In one timeout. */
    struct member *member = CONTAINER_OF(timer, struct member, outage_timer);
    if (member->phase >= MEMBER_LEAVING)
        return;
    member->outage_looks = session_attached(member->session) ? 0 : member->outage_looks + 1;
    if (member->outage_looks <= LOOKS) {
        timer_start(member->loop, timer,
                    loop_now(member->loop) + member->options.outage_timeout / LOOKS);
        return;
    }
    struct error error;
    fail(&error, -ETIMEDOUT,
         "the cluster was out of reach while this process drained, and will treat it as a crash");
    end(member, &error);
}

void member_leave(struct member *member)
{
    if (member->phase >= MEMBER_LEAVING)
        return;
    member->phase = MEMBER_LEAVING;
    hosting_stop(member);
    if (member->session) {
        session_leave(member->session);
        member_watch_leave(member);
    } else {
        timer_start(member->loop, &member->leave_timer, 0);
    }
}

void member_drain(struct member *member)
{
    if (member->draining || member->phase >= MEMBER_LEAVING)
        return;
    member->draining = true;
    if (member->phase == MEMBER_JOINING) {
        member_leave(member); /* Nothing has run here yet. */
        return;
    }
    if (member->options.outage_timeout)
        timer_start(member->loop, &member->outage_timer, 0);
    moves_drain(member);
    member_watch_leave(member);
}

static void begin_serving(struct member *member)
{
    if (member->phase != MEMBER_JOINING)
        return;
    member->phase = MEMBER_SERVING;
    member->handler->joined(member->context, member->id);
    requests_admitting(member);
}

/* ---- The session's callbacks ---- */

static void session_joined(void *context, uint64_t id)
{
    struct member *member = context;
    member->id = id;
    member->payload_max = session_payload_max(member->session);
    if (!member->store)
        begin_serving(member);
}

static void show_roster(struct member *member, const struct flow_delivery *roster)
{
    if (!member->store)
        return;
    member->roster_epoch = roster->epoch;
    member->store->ops->raise(member->store, &(struct roster){
                                                 .cluster = session_cluster(member->session),
                                                 .member = member->id,
                                                 .epoch = roster->epoch,
                                                 .members = roster->members,
                                             });
}

static void drained(struct member *member)
{
    if (!member->handler->drained) {
        member_leave(member);
        return;
    }
    member->drained = true;
    member_watch_leave(member);
    member->handler->drained(member->context);
}

static void session_delivered(void *context, struct bytes head, struct bytes payload)
{
    struct member *member = context;
    struct flow_delivery delivery;
    if (!flow_take_delivery(head, payload, &delivery)) {
        /* Skipping it could leave a lock held for ever. Going gives the work to another host. */
        struct error error;
        fail(&error, -EPROTO, "the cluster sent a malformed delivery; check its version");
        end(member, &error);
        return;
    }
    switch (delivery.type) {
    case FLOW_INVOKE:
    case FLOW_INVOKE_LOST:
        hosting_invoke(member, &delivery);
        break;
    case FLOW_ANSWER:
        requests_answered(member, &delivery);
        break;
    case FLOW_PREEMPT:
        hosting_preempt(member, delivery.ticket);
        break;
    case FLOW_REVOKE:
        hosting_revoke(member, delivery.ticket);
        break;
    case FLOW_HASTEN:
        hosting_hasten(member, delivery.ticket);
        break;
    case FLOW_BALANCE:
        moves_balance(member);
        break;
    case FLOW_ADOPT:
        instances_adopt(member, &delivery.target);
        break;
    case FLOW_ROSTER:
        show_roster(member, &delivery);
        break;
    case FLOW_THROTTLE:
    case FLOW_UNTHROTTLE:
        member->requests.throttled = delivery.type == FLOW_THROTTLE;
        requests_admitting(member);
        break;
    case FLOW_DRAINED:
        drained(member);
        break;
    default:
        break;
    }
}

static void session_prefetch(void *context, const struct bytes *heads, size_t count)
{
    hosting_prefetch(context, heads, count);
}

static void session_applied(void *context, uint64_t sequence)
{
    pipelines_applied(context, sequence);
    requests_applied(context, sequence);
    requests_admitting(context);
}

static void admitting(void *context)
{
    requests_admitting(context);
}

static void session_ended(void *context, const struct error *error)
{
    end(context, error);
}

static int join(struct member *member, struct error *error)
{
    static const struct session_handler handler = {
        .joined = session_joined,
        .delivered = session_delivered,
        .prefetch = session_prefetch,
        .applied = session_applied,
        .admitting = admitting,
        .ended = session_ended,
    };
    return session_open(member->loop, &member->options.session, &handler, member, &member->session,
                        error);
}

/* ---- The store's callbacks ---- */

static void store_reached(void *context)
{
    struct member *member = context;
    struct error error;
    if (member->phase == MEMBER_JOINING && join(member, &error) < 0)
        end(member, &error);
}

static void store_raised(void *context, uint64_t epoch)
{
    struct member *member = context;
    member->raised_epoch = max_u64(member->raised_epoch, epoch);
    begin_serving(member);
    hosting_raised(member);
}

static bool store_asks(void *context, const struct flow_store_note *note,
                       struct member_request *request)
{
    struct member *member = context;
    if (member->phase >= MEMBER_LEAVING)
        return false;
    if (!note) {
        const struct flow_query query = {FLOW_QUERY_STORES, .application = member->application};
        requests_query(member, &query, request);
        return true;
    }
    struct buffer body = {0};
    flow_put_store_note(&body, note);
    const struct flow_record record = {FLOW_STORE_NOTE, FLOW_WANTS_ANSWER,
                                       .message.body = buffer_bytes(&body)};
    requests_put(member, &record, request);
    buffer_free(&body);
    return true;
}

static bool in_touch(void *context)
{
    const struct member *member = context;
    return session_attached(member->session);
}

static void store_lost(void *context)
{
    struct member *member = context;
    member->hosting.generation++;
}

/* A member that is leaving drops off the roster by its own wish, and ends by itself. */
static void store_failed(void *context, const struct error *error)
{
    struct member *member = context;
    if (member->phase != MEMBER_LEAVING)
        end(member, error);
}

static const struct state_store_handler state_store_handler = {
    .reached = store_reached,
    .raised = store_raised,
    .admitting = admitting,
    .ask = store_asks,
    .in_touch = in_touch,
    .lost = store_lost,
    .failed = store_failed,
};

/* ---- Choosing the store ---- */

static void choose_log(struct member *member)
{
    report(REPORT_INFO, "state is kept in the log, since KEEL_STORE does not ask for Redis");
    member->store->ops->close(member->store, NULL);
    member->store = member->options.store = NULL;

    struct bytes *encoded = &member->options.session.greeting;
    struct flow_greeting greeting;
    CHECK(flow_take_greeting(*encoded, &greeting, NULL) == 0);
    greeting.store = FLOW_STORE_LOG;
    struct buffer changed = {0};
    flow_put_greeting(&changed, &greeting);
    free((void *)encoded->data);
    *encoded = buffer_bytes(&changed);
}

static void looked_up(struct store_lookup *lookup, const struct flow_store_row *recorded,
                      const struct error *error)
{
    struct member *member = CONTAINER_OF(lookup, struct member, lookup);
    struct state_store *store = member->store;
    if (!recorded) {
        end(member, error);
    } else if (!store->named && recorded->store != store->kind) {
        choose_log(member);
        store_reached(member);
    } else if (member->handler->policy) {
        struct error refusal;
        fail(&refusal, -EACCES,
             "atomic methods need the log as their store, and this application is set to use "
             "Redis; choose the log (KEEL_STORE=log), or make the methods classic");
        end(member, &refusal);
    } else {
        store->ops->start(store, recorded, &state_store_handler, member);
    }
}

static int look_up_store(struct member *member, struct error *error)
{
    const struct session_options *session = &member->options.session;
    member->lookup = (struct store_lookup){
        .loop = member->loop,
        .options.cluster = session->cluster,
        .options.timeout = session->join_timeout ? session->join_timeout : SESSION_JOIN_TIMEOUT,
        .options.keeps_trying = true,
        .options.tls = session->tls,
        .options.credentials = session->credentials,
        .options.dial = session->dial,
        .options.dial_context = session->dial_context,
        .application = member->application,
        .done = looked_up,
    };
    return store_lookup_start(&member->lookup, error);
}

/* ---- Opening and closing ---- */

static struct bytes copy_bytes(struct bytes b)
{
    return bytes_of(bytes_duplicate(b), b.size);
}

static const char *copy_text(const char *text)
{
    return text ? must_strdup(text) : NULL;
}

static void copy_options(struct member *member, const struct member_options *options)
{
    struct flow_greeting greeting = options->greeting;
    if (options->store)
        greeting.store = options->store->kind;
    if (member->handler->policy)
        greeting.flags |= FLOW_ATOMIC;
    if (!migration_v1(greeting.version ? greeting.version : FLOW_VERSION)) {
        greeting.flags |= FLOW_BALANCES;
        struct flow_window *window = &greeting.window;
        window->requests = window->requests ? window->requests : MEMBER_WINDOW_REQUESTS;
        window->bytes = window->bytes ? window->bytes : MEMBER_WINDOW_BYTES;
    }
    struct buffer encoded = {0};
    flow_put_greeting(&encoded, &greeting);

    member->application = copy_bytes(greeting.application);
    member->options = *options;
    member->options.greeting = (struct flow_greeting){0};
    struct session_options *session = &member->options.session;
    session->greeting = buffer_bytes(&encoded);
    session->version = flow_greeting_version(session->greeting);
    session->cluster = copy_text(session->cluster);
    session->label = copy_text(session->label);
    session->claim = copy_bytes(session->claim);
    session->tls = copy_text(session->tls);
    session->credentials = copy_bytes(session->credentials);
}

static void free_options(struct member *member)
{
    const struct session_options *session = &member->options.session;
    free((void *)member->application.data);
    free((void *)session->greeting.data);
    free((void *)session->cluster);
    free((void *)session->label);
    free((void *)session->claim.data);
    free((void *)session->tls);
    free((void *)session->credentials.data);
}

int member_open(struct loop *loop, const struct member_options *options,
                const struct member_handler *handler, void *context, struct member **opened,
                struct error *error)
{
    struct member *member = NEW(struct member);
    member->loop = loop;
    member->handler = handler;
    member->context = context;
    member->store = options->store;
    member->leave_timer.fire = leave_timer_fired;
    member->outage_timer.fire = watch_outage;
    copy_options(member, options);
    requests_init(member);
    hosting_init(member);

    struct flow_greeting checked;
    int status = flow_take_greeting(member->options.session.greeting, &checked, error);
    if (status == 0)
        status = member->store ? look_up_store(member, error) : join(member, error);
    if (status < 0) {
        member_close(member);
        return status;
    }
    *opened = member;
    return 0;
}

void member_close(struct member *member)
{
    disconnect(member);
    hosting_free(member);
    requests_free(member);
    free_options(member);
    free(member);
}

uint64_t member_id(const struct member *member)
{
    return member->id;
}

struct bytes member_application(const struct member *member)
{
    return member->application;
}

size_t member_payload_max(const struct member *member)
{
    return member->payload_max;
}

bool member_state_in_log(const struct member *member)
{
    return !member->options.store;
}

/* A round asks about each actor type that is not offered, and about one that is. A service may take
 * any request for work, so without actor types a round only connects, unless the application has
 * left its requests unanswered: the kernel accepts connections for a frozen one too. A round also
 * connects after a question has failed, because only a refusal shows that the application has gone.
 */
#include "runtime/sidecar/host/probe.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/report.h"
#include "runtime/sidecar/host/callback.h"

#define PAUSE_FIRST (5 * MILLISECOND)
#define PAUSE_MAX SECOND
#define PAUSE_MAX_ABSENT (100 * MILLISECOND)
#define ABSENCE_WORTH_LOGGING (10 * SECOND)

/* How long the application may leave a question unanswered. A method may block its only thread. */
#define SILENCE_MAX_IDLE (5 * SECOND)
#define SILENCE_MAX_BUSY (30 * SECOND)

/* An application can gain a method without ever being seen to go, so the requests that wait for one
 * are tried again now and then, and less often if there are many. */
#define RETRY_PAUSE_FIRST SECOND
#define RETRY_PAUSE_MAX (8 * SECOND)
#define RETRY_PAUSE_PER_REQUEST (10 * MILLISECOND)

struct offer {
    struct flow_target target;
    bool offered;
    bool denied; /* And that has been logged. */
    bool lacks_method;
};

struct probe {
    struct loop *loop;
    struct probe_options options;
    struct offer *offers; /* The actor types first. */
    size_t count, actor_count;
    bool present, stopped;
    bool silent; /* Nothing is offered, since it has left a question unanswered. */
    uint64_t heard_at, log_absence_at;

    bool in_round, hurried;
    size_t rounds, at; /* `at` is the offer being asked about. */
    uint64_t pause, silence_max;
    struct http_client *client;
    struct stream *stream;
    struct callback_storage outgoing;
    struct timer next_round, silence;
    struct task hang_up;

    size_t declined; /* Since the last retry. */
    uint64_t retry_pause, retry_at;
};

static void set_offered(struct probe *probe, struct offer *offer, bool offered)
{
    if (offer->offered == offered)
        return;
    offer->offered = offered;
    struct buffer one = {0};
    struct error error;
    flow_put_offer(&one, offer->target.kind, offer->target.type);
    if ((offered ? member_offer : member_withdraw)(probe->options.member, buffer_bytes(&one),
                                                   &error) < 0)
        report(REPORT_DEBUG, "%s", error.message); /* The member is on its way out. */
    buffer_free(&one);
}

static void set_services_offered(struct probe *probe, bool offered)
{
    for (size_t i = probe->actor_count; i < probe->count; i++)
        set_offered(probe, &probe->offers[i], offered);
}

/* Returns whether anything was offered. */
static bool withdraw_all(struct probe *probe)
{
    bool any = false;
    for (size_t i = 0; i < probe->count; i++) {
        any |= probe->offers[i].offered;
        probe->offers[i].offered = false;
    }
    if (any)
        member_withdraw_all(probe->options.member);
    return any;
}

static void note_answer(struct probe *probe)
{
    probe_heard(probe);
    if (probe->present)
        return;
    probe->present = true;
    probe->pause = 0;
    report(REPORT_INFO, "the application answers at %s", probe->options.client.address);
    probe->options.arrived(probe->options.context);
}

static void note_refusal(struct probe *probe)
{
    if (!probe->present)
        return;
    probe->present = probe->silent = false;
    probe->pause = 0;
    probe->log_absence_at = loop_now(probe->loop) + ABSENCE_WORTH_LOGGING;
    withdraw_all(probe);
    report(REPORT_WARNING, "the application has gone, so its work goes elsewhere or waits");
    probe->options.departed(probe->options.context);
}

/* A type that is offered anew gets the requests again that it declined. */
static void retry_declined(struct probe *probe)
{
    const uint64_t now = loop_now(probe->loop);
    if (!probe->declined || now < probe->retry_at + probe->declined * RETRY_PAUSE_PER_REQUEST)
        return;
    probe->declined = 0;
    for (struct offer *offer = probe->offers; offer < probe->offers + probe->count; offer++) {
        if (offer->lacks_method && offer->offered) {
            set_offered(probe, offer, false);
            set_offered(probe, offer, true);
        }
        offer->lacks_method = false;
    }
}

/* ---- Rounds ---- */

static void hang_up(struct task *task)
{
    struct probe *probe = CONTAINER_OF(task, struct probe, hang_up);
    if (probe->client)
        http_client_close(probe->client);
    stream_close(probe->stream);
    probe->client = NULL;
    probe->stream = NULL;
}

/* No connection is kept, since a server that is closing would wait for it. */
static void end_round(struct probe *probe)
{
    const uint64_t now = loop_now(probe->loop);
    probe->in_round = false;
    loop_defer(probe->loop, &probe->hang_up);
    timer_stop(probe->loop, &probe->silence);
    if (probe->stopped)
        return;
    if (!probe->present && now >= probe->log_absence_at) {
        probe->log_absence_at = NEVER;
        report(REPORT_ERROR,
               "no application answers at %s, so this host takes no work; check -app_port and -h2c",
               probe->options.client.address);
    }
    retry_declined(probe);
    probe->pause = min_u64(max_u64(probe->pause + probe->pause / 2, PAUSE_FIRST),
                           probe->present ? PAUSE_MAX : PAUSE_MAX_ABSENT);
    timer_start(probe->loop, &probe->next_round,
                now + (probe->hurried ? PAUSE_FIRST : probe->pause));
}

static void on_connected(void *context)
{
    struct probe *probe = context;
    stream_close(probe->stream);
    probe->stream = NULL;
    const bool owes_answer = probe->present && (probe->silent || *probe->options.in_flight);
    if (probe->actor_count == 0 && !probe->stopped && !owes_answer) {
        note_answer(probe);
        set_services_offered(probe, true);
    }
    end_round(probe);
}

static void on_received(void *context, struct bytes data)
{
}

static void on_not_connected(void *context, int status)
{
    struct probe *probe = context;
    if (status == -ECONNREFUSED && !probe->stopped)
        note_refusal(probe);
    end_round(probe);
}

static void try_connecting(struct probe *probe)
{
    static const struct stream_handler handler = {
        .connected = on_connected, .received = on_received, .ended = on_not_connected};
    probe->stream = stream_connect(probe->loop, probe->options.client.address);
    stream_attach(probe->stream, &handler, probe);
}

/* Any other status leaves the type offered: an application need not know the question. */
static void take_status(struct probe *probe, struct offer *offer, unsigned status)
{
    const bool starting = status >= 502 && status <= 504;
    const bool denied = starting || status == 404;
    note_answer(probe);
    if (denied && !offer->denied)
        report(REPORT_ERROR,
               "-actors names %.*s, but the application answers %u for that type; its requests go "
               "elsewhere or wait",
               BYTES_ARGS(offer->target.type), status);
    offer->denied = denied;
    set_offered(probe, offer, !denied);
    set_services_offered(probe, !starting);
}

static void ask_next(struct probe *probe);

static void on_result(void *context, const struct http_result *result)
{
    struct probe *probe = context;
    if (probe->stopped) {
        end_round(probe);
    } else if (result->outcome != HTTP_ANSWERED && result->outcome != HTTP_UNREADABLE) {
        probe->silent = false; /* It has closed the connection, so it is not frozen. */
        try_connecting(probe);
    } else if (probe->actor_count) {
        take_status(probe, &probe->offers[probe->at++], result->response.status);
        ask_next(probe);
    } else {
        note_answer(probe);
        set_services_offered(probe, true);
        end_round(probe);
    }
}

static void ask_next(struct probe *probe)
{
    while (probe->at < probe->actor_count && probe->offers[probe->at].offered &&
           probe->at != probe->rounds % probe->actor_count)
        probe->at++;
    if (probe->at == probe->actor_count) {
        end_round(probe);
        return;
    }
    const struct http_request request = callback_type_check(
        probe->offers[probe->at].target.type, member_id(probe->options.member), &probe->outgoing);
    http_send(probe->client, &request, on_result, probe);
}

/* Any answer will do. */
static void ask_for_health(struct probe *probe)
{
    const struct http_request request = {.method = BYTES("HEAD"),
                                         .target = BYTES("/kar/impl/v1/system/health")};
    http_send(probe->client, &request, on_result, probe);
}

static void begin_round(struct timer *timer)
{
    struct probe *probe = CONTAINER_OF(timer, struct probe, next_round);
    probe->in_round = true;
    probe->hurried = false;
    probe->rounds++;
    probe->at = 0;
    probe->silence_max = *probe->options.in_flight ? SILENCE_MAX_BUSY : SILENCE_MAX_IDLE;
    timer_start(probe->loop, &probe->silence, loop_now(probe->loop) + probe->silence_max);
    const bool quiet = probe->present && *probe->options.in_flight &&
                       loop_now(probe->loop) - probe->heard_at >= SILENCE_MAX_IDLE;
    if (probe->actor_count == 0 && !quiet && !probe->silent) {
        try_connecting(probe);
        return;
    }
    probe->client = http_client_open(probe->loop, &probe->options.client);
    (probe->actor_count ? ask_next : ask_for_health)(probe);
}

/* The application may wake and go on with what it has, so only new work goes elsewhere. */
static void on_silence(struct timer *timer)
{
    struct probe *probe = CONTAINER_OF(timer, struct probe, silence);
    hang_up(&probe->hang_up);
    probe->silent = loop_now(probe->loop) - probe->heard_at >= probe->silence_max;
    if (probe->silent && withdraw_all(probe))
        report(REPORT_ERROR, "the application has not answered for %s, so it gets no new work",
               duration_text(probe->silence_max).text);
    probe->pause = 0;
    end_round(probe);
}

/* ---- The owner's calls ---- */

bool probe_finds_application(const struct probe *probe)
{
    return probe->present;
}

void probe_heard(struct probe *probe)
{
    probe->heard_at = loop_now(probe->loop);
    probe->silent = false;
}

void probe_check_now(struct probe *probe)
{
    probe->hurried = true;
    probe->pause = 0;
    if (!probe->in_round && !probe->stopped)
        timer_start(probe->loop, &probe->next_round, 0);
}

static struct offer *find_type(struct probe *probe, struct bytes type)
{
    for (size_t i = 0; i < probe->actor_count; i++)
        if (bytes_equal(probe->offers[i].target.type, type))
            return &probe->offers[i];
    return NULL;
}

void probe_note_missing_type(struct probe *probe, struct bytes type)
{
    struct offer *offer = find_type(probe, type);
    if (offer)
        offer->offered = false;
}

bool probe_note_missing_method(struct probe *probe, struct bytes type)
{
    const uint64_t now = loop_now(probe->loop);
    if (probe->declined++ == 0) {
        const bool again = now < probe->retry_at + RETRY_PAUSE_MAX;
        probe->retry_pause =
            again ? min_u64(max_u64(2 * probe->retry_pause, RETRY_PAUSE_FIRST), RETRY_PAUSE_MAX)
                  : RETRY_PAUSE_FIRST;
        probe->retry_at = now + probe->retry_pause;
    }
    struct offer *offer = find_type(probe, type);
    if (!offer || offer->lacks_method)
        return false;
    offer->lacks_method = true;
    return true;
}

static void add_offers(struct probe *probe, enum flow_kind kind, size_t *capacity)
{
    struct reader list = reader_of(probe->options.offers);
    for (struct flow_target target; flow_take_offer(&list, &target);) {
        if (target.kind != kind || (kind == FLOW_ACTOR && find_type(probe, target.type)))
            continue;
        probe->offers = must_grow(probe->offers, capacity, probe->count + 1, sizeof *probe->offers);
        probe->offers[probe->count++] = (struct offer){.target = target};
        probe->actor_count += kind == FLOW_ACTOR;
    }
}

struct probe *probe_open(struct loop *loop, const struct probe_options *options)
{
    struct probe *probe = NEW(struct probe);
    probe->loop = loop;
    probe->options = *options;
    probe->log_absence_at = loop_now(loop) + ABSENCE_WORTH_LOGGING;
    probe->next_round.fire = begin_round;
    probe->silence.fire = on_silence;
    probe->hang_up.run = hang_up;
    size_t capacity = 0;
    add_offers(probe, FLOW_ACTOR, &capacity);
    add_offers(probe, FLOW_SERVICE, &capacity);
    probe->stopped = probe->count == 0; /* A pure client need not listen. */
    probe_check_now(probe);
    return probe;
}

void probe_stop(struct probe *probe)
{
    probe->stopped = true;
    timer_stop(probe->loop, &probe->next_round);
    end_round(probe);
}

void probe_close(struct probe *probe)
{
    probe_stop(probe);
    task_cancel(&probe->hang_up);
    hang_up(&probe->hang_up);
    callback_storage_free(&probe->outgoing);
    free(probe->offers);
    free(probe);
}

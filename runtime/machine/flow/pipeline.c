#include "runtime/machine/flow/pipeline.h"
#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/window.h"

/* The window grows with each commit and closes at a revocation. So revoking never wastes more than
 * a few deliveries for each request that has completed. */
enum { WINDOW_GROWTH = 4, AHEAD_BYTES_ENOUGH = 4 << 20 };

/* An orderly move waits for those that were sent ahead, or they would run twice. */
static bool keeps_those_ahead(const struct flow_member *host, const struct actor *actor)
{
    return host &&
           (host->phase == PHASE_SERVING || (host->phase == PHASE_DRAINING && host->vacating)) &&
           (!host->has_withdrawn || flow_offers(host, actor->type));
}

static bool takes_more(const struct flow_member *host, const struct actor *actor)
{
    return keeps_those_ahead(host, actor) && !host->vacating && !actor->destination;
}

static bool may_start(const struct flow *flow, const struct request *request)
{
    return request->action == FLOW_RUN_METHOD && request->abort_reason == FLOW_OK &&
           !flow_is_doomed(request) && flow_timeout_of(request) > flow->now.steady;
}

void flow_mark_ahead(struct request *request)
{
    struct pipeline *pipeline = &request->actor->pipeline;
    request->ahead = true;
    pipeline->last = request;
    flow_take_room(request->actor->host, request);
    pipeline->count++;
    pipeline->bytes += request->payload.excerpt.size;
}

void flow_send_ahead(struct flow *flow, struct actor *actor)
{
    struct pipeline *pipeline = &actor->pipeline;
    const bool alone = actor->running == 1 && actor->inside.next == actor->inside.previous;
    if (!alone || !actor->version || actor->vacant || !takes_more(actor->host, actor))
        return;
    while (pipeline->count < pipeline->window && pipeline->bytes < AHEAD_BYTES_ENOUGH &&
           flow_has_spare_room(actor->host)) {
        const struct list *link = pipeline->last ? pipeline->last->lock.next : actor->queue.next;
        if (link == &actor->queue || !may_start(flow, REQUEST_OF(link, lock)))
            return;
        struct request *request = REQUEST_OF(link, lock);
        flow_touch(flow, &request->object);
        flow_mark_ahead(request);
        flow_deliver_ahead(flow, request);
        flow->stats.sent_ahead++;
    }
}

static void revoke(struct flow *flow, struct request *request)
{
    flow_touch(flow, &request->object);
    request->ahead = false;
    flow_count_dispatch(flow, request);
    request->declines++;
    flow->stats.revocations++;
    flow_give_room(flow, request->actor->host, request);
    const struct flow_member *host = flow_host_of(request->actor);
    struct flow_delivery delivery = {
        .type = FLOW_REVOKE,
        .ticket = {request->id, request->dispatches},
    };
    if (host)
        flow_deliver(flow, host, &delivery, NULL);
}

/* The first that is ahead. During a handover it may have the lock already. */
static struct request *first_ahead(const struct actor *actor)
{
    struct request *holder =
        list_empty(&actor->inside) ? NULL : REQUEST_OF(actor->inside.next, lock);
    return holder && holder->ahead ? holder : REQUEST_OF(actor->queue.next, lock);
}

void flow_stop_pipeline(struct flow *flow, struct actor *actor)
{
    flow_touch(flow, &actor->object);
    if (actor->pipeline.count) {
        actor->vacant = true; /* They may have changed the instance. */
        struct request *request = first_ahead(actor);
        for (size_t left = actor->pipeline.count; left > 0; left--) {
            revoke(flow, request);
            request = REQUEST_OF(request->inside ? actor->queue.next : request->lock.next, lock);
        }
    }
    actor->pipeline = (struct pipeline){0};
}

/* ---- From one holder to the next ---- */

struct actor *flow_begin_handover(struct flow *flow, struct actor *actor)
{
    struct pipeline *pipeline = &actor->pipeline;
    flow_touch(flow, &actor->object);
    pipeline->window = (uint16_t)min_u64(pipeline->window + WINDOW_GROWTH, FLOW_AHEAD_MAX);
    flow->handing_over = true;
    return pipeline->count ? actor : NULL;
}

static void promote(struct flow *flow, struct request *request)
{
    struct actor *actor = request->actor;
    struct pipeline *pipeline = &actor->pipeline;
    request->ahead = false;
    pipeline->bytes -= request->payload.excerpt.size;
    if (--pipeline->count == 0)
        pipeline->last = NULL;
    actor->hold = request->arrival;             /* As its delivery said. */
    flow_give_room(flow, actor->host, request); /* It takes that again as it runs. */
    flow_begin_attempt(flow, request, actor->host);
    if (request->needed)
        flow_hasten(flow, request);
}

void flow_end_handover(struct flow *flow, struct actor *actor)
{
    flow->handing_over = false;
    if (!actor)
        return;
    struct request *next = first_ahead(actor);
    if (!next->inside || actor->vacant || !may_start(flow, next) ||
        !keeps_those_ahead(actor->host, actor)) {
        flow_stop_pipeline(flow, actor);
        return;
    }
    promote(flow, next);
    flow_send_ahead(flow, actor);
}

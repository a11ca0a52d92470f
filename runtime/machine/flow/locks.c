/* Each actor's lock and queue (G5). The lock belongs to requests and not to hosts, so it stays as
 * it is through a failure. */
#include "runtime/machine/flow/pipeline.h"
#include "runtime/machine/flow/window.h"

/* A request with a nested call is inside its actor, or at a service. */
static bool stack_holds(const struct request *request, const struct actor *actor)
{
    for (const struct request *caller = request->parent; caller; caller = caller->parent)
        if (caller->actor == actor)
            return true;
    return false;
}

static void enter(struct flow *flow, struct request *request)
{
    struct actor *actor = request->actor;
    if (list_empty(&actor->inside))
        actor->hold = ++flow->last_serial;
    request->inside = true;
    request->type->ready_firings += flow_is_ready_firing(request);
    list_append(&actor->inside, &request->lock);
    flow_review_soon(flow, request);
}

static void enqueue_before(struct flow *flow, struct request *request, struct list *at)
{
    list_insert_before(at, &request->lock);
    request->actor->queued++;
    flow_suspect(flow, request);
    flow_review_at(flow, request, flow_timeout_of(request));
}

static void need(struct flow *flow, struct request *request)
{
    flow_touch(flow, &request->object);
    request->needed = true;
    flow_hasten(flow, request);
    if (flow_is_parked(request) || flow_waits_for_room(request))
        flow_review_soon(flow, request);
}

/* From the back, and only up to one that is marked already, so each request is marked once. */
static void mark_needed(struct flow *flow, struct list *requests)
{
    for (struct list *link = requests->previous; link != requests; link = link->previous) {
        struct request *request = REQUEST_OF(link, lock);
        if (request->needed)
            break;
        need(flow, request);
    }
}

void flow_mark_awaited(struct flow *flow, struct request *request)
{
    if (migration_v1(flow->machine->version) || request->needed)
        return;
    if (request->actor)
        mark_needed(flow, &request->actor->inside);
    if (flow_is_queued(request))
        mark_needed(flow, &request->actor->queue);
    if (!request->needed)
        need(flow, request);
}

static void enqueue(struct flow *flow, struct request *request)
{
    struct actor *actor = request->actor;
    const struct flow_member *host = flow_host_of(actor);
    if (host && host->greeting.busy_timeout && request->call && !flow_is_owed(request))
        request->deadline =
            min_u64(request->deadline, time_after(flow->now.steady, host->greeting.busy_timeout));
    if (flow_holds_up_a_drain(request) || flow_may_be_nested(request)) {
        mark_needed(flow, &actor->inside);
        mark_needed(flow, &actor->queue);
    }
    enqueue_before(flow, request, &actor->queue);
    if (actor->pipeline.window)
        flow_send_ahead(flow, actor);
}

/* A guest may outlive its callers and hold the lock alone, so whoever waits for them waits for it
 * too. All who are inside are thus needed, or none is, which mark_needed() relies on. */
static void share_need(struct flow *flow, struct request *guest)
{
    struct list *inside = &guest->actor->inside;
    if (guest->needed)
        mark_needed(flow, inside);
    else
        guest->needed = REQUEST_OF(inside->previous, lock)->needed;
}

FLATTEN void flow_arrive(struct flow *flow, struct request *request, struct bytes id)
{
    CHECK(!request->actor && !request->inside);
    request->type->firing_count += request->origin == FLOW_FROM_REMINDER;
    if (request->type->kind == FLOW_SERVICE) {
        flow_review_soon(flow, request);
        return;
    }
    struct actor *actor = flow_get_actor(flow, request->type, id);
    request->actor = actor;
    request->arrival = ++flow->last_serial;
    if (list_empty(&actor->inside)) {
        enter(flow, request);
    } else if (request->action == FLOW_RUN_METHOD && stack_holds(request, actor)) {
        flow->stats.reentries++;
        request->guest = true;
        if (actor->pipeline.window)
            flow_stop_pipeline(flow, actor);
        if (!migration_v1(flow->machine->version))
            share_need(flow, request);
        enter(flow, request);
    } else {
        enqueue(flow, request);
    }
}

static void unlink_from_lock(struct request *request)
{
    if (flow_is_queued(request))
        request->actor->queued--;
    request->type->ready_firings -= flow_is_ready_firing(request);
    list_remove(&request->lock);
    list_remove(&request->suspect);
    request->inside = request->guest = false;
}

static void pass_lock(struct flow *flow, struct actor *actor)
{
    if (!list_empty(&actor->inside) || list_empty(&actor->queue))
        return;
    struct request *next = REQUEST_OF(actor->queue.next, lock);
    flow_touch(flow, &next->object);
    unlink_from_lock(next);
    enter(flow, next);
}

FLATTEN void flow_leave(struct flow *flow, struct request *request)
{
    struct actor *actor = request->actor;
    if (request->ahead)
        flow_stop_pipeline(flow, actor);
    unlink_from_lock(request);
    request->actor = NULL;
    if (request->origin == FLOW_FROM_REMINDER) {
        request->type->firing_count--;
        CHECK(request->type->ready_firings <= request->type->firing_count);
        flow_release_reminder(flow, request->type);
    }
    if (actor)
        pass_lock(flow, actor);
}

void flow_check_guest(struct flow *flow, struct request *request)
{
    struct actor *actor = request->actor;
    if (!request->guest || stack_holds(request, actor))
        return;
    unlink_from_lock(request);
    struct list *at = actor->queue.next;
    while (at != &actor->queue && REQUEST_OF(at, lock)->arrival < request->arrival)
        at = at->next;
    enqueue_before(flow, request, at);
    if ((request->parent || request->needed) && !migration_v1(flow->machine->version)) {
        mark_needed(flow, &actor->inside);
        for (struct list *link = actor->queue.next; link != at; link = link->next)
            if (!REQUEST_OF(link, lock)->needed)
                need(flow, REQUEST_OF(link, lock));
    }
    pass_lock(flow, actor);
}

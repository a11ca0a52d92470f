/* The life of a request: made, reviewed until it can be dispatched, and finished. */
#include <stdlib.h>

#include "runtime/machine/flow/balance.h"
#include "runtime/machine/flow/commits.h"
#include "runtime/machine/flow/failures.h"
#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/memos.h"
#include "runtime/machine/flow/pipeline.h"
#include "runtime/machine/flow/remains.h"
#include "runtime/machine/flow/sentences.h"
#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/testimony.h"
#include "runtime/machine/flow/window.h"

struct request *flow_find_request(const struct flow *flow, uint64_t id)
{
    return OWNER_OF(table_find(&flow->request_table, hash_counter(id)), struct request, entry);
}

struct request *flow_allocate_request(struct flow *flow, uint64_t id, struct type *type)
{
    struct request *request = slab_take(&flow->request_slab);
    *request = (struct request){
        .id = id,
        .type = type,
        .text = request->text_inline,
        .deadline = NEVER,
        .host_deadline = NEVER,
    };
    type->request_count++;
    type->application->request_count++;
    flow_add_memory(flow, type->application, COST_REQUEST);
    list_init(&request->children);
    table_insert(&flow->request_table, &request->entry, hash_counter(id));
    list_append(&flow->requests, &request->link);
    flow_list_request(request);
    flow_add_object(flow, &request->object, OBJECT_REQUEST);
    return request;
}

void flow_free_request(struct flow *flow, struct request *request)
{
    if (request->text != request->text_inline)
        free(request->text);
    if (request->memos || request->remains || request->memo)
        flow_free_memos(request);
    slab_give(&flow->request_slab, request);
}

FLATTEN struct request *flow_new_request(struct flow *flow, struct type *type,
                                         enum flow_origin origin)
{
    struct request *request = flow_allocate_request(flow, ++flow->last_request, type);
    request->created = flow->now.steady;
    request->origin = origin;
    return request;
}

void flow_set_method(struct flow *flow, struct request *request, struct bytes method,
                     struct bytes note)
{
    flow_remove_memory(flow, request->type->application, flow_cost_of_request(request));
    if (request->text != request->text_inline)
        free(request->text);
    const size_t size = method.size + note.size;
    request->text = size <= REQUEST_TEXT_INLINE ? request->text_inline : must_alloc(size);
    bytes_copy(request->text, method);
    bytes_copy(request->text + method.size, note);
    request->method_bytes = (uint32_t)method.size;
    request->note_bytes = (uint32_t)note.size;
    flow_add_memory(flow, request->type->application, flow_cost_of_request(request));
}

/* ---- Running ---- */

void flow_start_running(struct flow *flow, struct request *request, struct flow_member *host)
{
    CHECK(!request->host && !flow_is_queued(request)); /* G3, G5 */
    request->host = host;
    list_append(&host->running, &request->host_link);
    host->running_count++;
    flow_take_room(host, request);
    flow->stats.running++;
    if (request->actor)
        request->actor->running++;
}

void flow_stop_running(struct flow *flow, struct request *request)
{
    flow_touch(flow, &request->object);
    list_remove(&request->host_link);
    request->host->running_count--;
    flow_give_room(flow, request->host, request);
    request->host = NULL;
    flow->stats.running--;
    struct actor *actor = request->actor;
    if (!actor)
        return;
    if (actor->pipeline.window && !flow->handing_over)
        flow_stop_pipeline(flow, actor);
    /* Requests that were revoked may have run after the holder, and changed the host's cache. */
    if (actor->vacant && actor->inside.next == &request->lock)
        flow_outdate_version(flow, actor);
    if (--actor->running == 0 && actor->may_move)
        flow_wake_movers(flow, actor);
}

void flow_count_dispatch(struct flow *flow, struct request *request)
{
    if (flow_is_ready_firing(request)) {
        request->type->ready_firings--;
        flow_release_reminder(flow, request->type);
    }
    request->dispatches++;
}

void flow_begin_attempt(struct flow *flow, struct request *request, struct flow_member *host)
{
    CHECK(list_empty(&request->children)); /* G4 */
    flow_count_dispatch(flow, request);
    flow->stats.dispatches++;
    flow->stats.retries += request->attempts > 0;
    request->attempts++;
    if (migration_v1(flow->machine->version)) /* Since then, a decline revives them. */
        request->deadline = request->host_deadline = NEVER;
    request->guest = request->turned_away = false;
    flow_start_running(flow, request, host);
    flow_testify_start(flow, request);
}

static struct flow_ticket ticket_of(const struct request *request)
{
    return (struct flow_ticket){request->id, request->dispatches};
}

bool flow_has_running_caller_inside(const struct request *request)
{
    for (const struct request *caller = request->parent; caller; caller = caller->parent)
        if (caller->actor == request->actor && caller->host)
            return true;
    return false;
}

/* Invocations that overlap in an actor share a token, or a store would refuse the older one as soon
 * as the newer had written. They share a host too, so they are fenced together. */
static uint64_t take_token(const struct flow *flow, struct actor *actor)
{
    const uint64_t token = flow->epoch + flow->token_lead;
    if (!actor || migration_v1(flow->machine->version))
        return token;
    if (!actor->running)
        actor->token = token;
    return actor->token ? actor->token : token;
}

/* The flags that do not depend on who else is inside its actor. */
static uint64_t flags_of(const struct flow *flow, const struct request *request)
{
    uint64_t flags = request->parent ? FLOW_NESTED : 0;
    if (request->needed)
        flags |= FLOW_NEEDED;
    if (flow_is_tail_step(request))
        flags |= FLOW_TAIL_STEP;
    if (request->actor && request->type->host_count > 1 && !migration_v1(flow->machine->version))
        flags |= FLOW_MOVABLE;
    return request->memos ? flags | FLOW_REMEMBERS : flags;
}

static uint64_t take_flags(struct flow *flow, const struct request *request)
{
    struct actor *actor = request->actor;
    uint64_t flags = flags_of(flow, request);
    if (actor && actor->vacant && !actor->running) {
        flow_touch(flow, &actor->object);
        actor->vacant = false;
        actor->version = actor->pipeline.window = 0;
        flags |= FLOW_FRESH;
    }
    if (actor && actor->running && !flow_has_running_caller_inside(request))
        flags |= FLOW_BESIDE;
    if (actor && !actor->state && (actor->host->greeting.flags & FLOW_ATOMIC) &&
        !migration_v1(flow->machine->version))
        flags |= FLOW_STATELESS;
    return flow_is_read_only(request) ? flags | FLOW_READ_ONLY : flags;
}

/* Describes its next dispatch. */
static struct flow_delivery invocation_of(struct flow *flow, const struct request *request,
                                          uint64_t flags)
{
    struct actor *actor = request->actor;
    struct flow_delivery invoke = {
        .type = FLOW_INVOKE,
        .ticket = {request->id, request->dispatches + 1},
        .target = flow_target_of(request->type, actor),
        .method = flow_method_of(request),
        .action = request->action,
        .origin = request->origin,
        .flags = flags,
        .attempt = request->attempts + 1,
        .epoch = take_token(flow, actor),
        .hold = actor ? actor->hold : 0,
        .note = flow_note_of(request),
    };
    if (!migration_v1(flow->machine->version)) {
        invoke.version = actor ? flow_take_version(flow, actor) : 0;
        invoke.step = flow_name_of_step(request).step;
        invoke.outer = flags & FLOW_READ_ONLY ? flow_reentered_method(request)->id : 0;
        invoke.first_request = request->inherited.request;
    }
    return invoke;
}

void flow_deliver_ahead(struct flow *flow, const struct request *request)
{
    struct flow_delivery invoke =
        invocation_of(flow, request, flags_of(flow, request) | FLOW_AHEAD);
    invoke.hold = request->arrival;
    flow_deliver(flow, request->actor->host, &invoke, &request->payload);
}

static void dispatch(struct flow *flow, struct request *request, struct flow_member *host)
{
    struct flow_delivery invoke = invocation_of(flow, request, take_flags(flow, request));
    flow_begin_attempt(flow, request, host);
    if (host->roster_stale)
        flow_send_roster(flow, host);
    flow_deliver(flow, host, &invoke, &request->payload);
    if (request->actor && request->actor->pipeline.window)
        flow_send_ahead(flow, request->actor);
}

static void dispatch_to_vacate(struct flow *flow, struct request *request)
{
    struct flow_member *host = request->actor->host;
    struct flow_delivery invoke =
        invocation_of(flow, request, flags_of(flow, request) | FLOW_VACATE);
    flow_begin_attempt(flow, request, host);
    if (host->roster_stale)
        flow_send_roster(flow, host);
    flow_deliver(flow, host, &invoke, NULL);
}

/* Innermost first: a running method hears that it was aborted once it has no nested call left. */
static void preempt_if_due(struct flow *flow, struct request *request)
{
    if (request->abort_reason == FLOW_OK || request->preempted || !list_empty(&request->children))
        return;
    flow_touch(flow, &request->object);
    request->preempted = true;
    flow->stats.preemptions++;
    struct flow_delivery preempt = {.type = FLOW_PREEMPT, .ticket = ticket_of(request)};
    flow_deliver(flow, request->host, &preempt, NULL);
}

void flow_hasten(struct flow *flow, const struct request *request)
{
    if (!request->host || request->parent || request->host->running_count < FLOW_CROWD)
        return;
    struct flow_delivery hasten = {.type = FLOW_HASTEN, .ticket = ticket_of(request)};
    flow_deliver(flow, request->host, &hasten, NULL);
}

/* ---- Review ---- */

void flow_review_soon(struct flow *flow, struct request *request)
{
    if (!list_linked(&request->review_link))
        list_append(&flow->review_queue, &request->review_link);
}

void flow_review_at(struct flow *flow, struct request *request, uint64_t time)
{
    if (time == NEVER || (heap_linked(&request->timer) && request->timer.key <= time))
        return;
    flow_touch(flow, &request->object);
    heap_set(&flow->request_timers, &request->timer, time, request->id);
}

/* Whether a request that is not running should end instead of starting, and how. */
static bool ends_unstarted(struct flow *flow, struct request *request, enum flow_outcome *outcome)
{
    if (request->host_deadline <= flow->now.steady && flow_is_offered(request->type))
        request->host_deadline = NEVER;
    if (request->deadline <= flow->now.steady && request->waits_for_host &&
        !flow_is_offered(request->type))
        request->deadline = NEVER;
    if (request->abort_reason != FLOW_OK) {
        *outcome = request->abort_reason;
        return true;
    }
    if (flow_timeout_of(request) <= flow->now.steady) {
        flow->stats.timeouts++;
        *outcome = flow_is_offered(request->type) ? FLOW_TIMED_OUT : FLOW_NO_HOST;
        return true;
    }
    if (request->action == FLOW_RUN_METHOD || !request->inside || flow_host_of(request->actor))
        return false;

    /* There is no instance to deactivate. Only state outside the log needs a host to erase it. */
    if (request->action == FLOW_RUN_DELETE) {
        if (request->type->application->store == FLOW_STORE_REDIS)
            return false;
        flow_erase_state(flow, request->actor);
        flow->stats.deletions++;
    }
    *outcome = FLOW_OK;
    return true;
}

FLATTEN void flow_review(struct flow *flow, struct request *request)
{
    flow_touch(flow, &request->object);
    heap_remove(&flow->request_timers, &request->timer);
    if (request->host) {
        preempt_if_due(flow, request);
        return;
    }
    if (!list_empty(&request->children))
        return; /* G4: the last of them asks for another review. */

    flow_unpark(flow, request);
    if (flow_waits_for_room(request))
        flow_stop_waiting_for_room(flow, request);
    if (flow_is_doomed(request))
        return; /* The sweep will come to it. */
    enum flow_outcome outcome;
    if (ends_unstarted(flow, request, &outcome)) {
        flow_finish(flow, request, outcome, NULL);
        return;
    }
    flow_check_guest(flow, request);
    if (flow_may_be_moving(request->actor) && flow_advance_move(flow, request)) {
        dispatch_to_vacate(flow, request);
        return;
    }
    if (request->retry_at > flow->now.steady) {
        flow_review_at(flow, request, request->retry_at);
    } else if (!flow_is_queued(request) && !flow_is_repeat(request) &&
               !flow_wait_for_room(flow, request)) {
        struct flow_member *host = flow_choose_host(flow, request);
        if (host) {
            dispatch(flow, request, host);
            return;
        }
        flow->stats.parkings++;
        flow_park(flow, request);
        if (request->tried.newest)
            flow_notice_declined(flow, request);
    }
    flow_review_at(flow, request, flow_timeout_of(request));
}

/* ---- The end ---- */

void flow_resolve(struct flow *flow, struct request *request, enum flow_outcome outcome,
                  const struct payload *result)
{
    flow_touch(flow, &request->object);
    if (request->call) {
        const bool remembered = outcome != FLOW_OK && request->from_atomic && flow_is_owed(request);
        struct flow_delivery answer = {
            .type = FLOW_ANSWER,
            .sequence = request->call,
            .outcome = outcome,
            .flags = remembered ? FLOW_REMEMBERS : 0,
        };
        flow_deliver(flow, request->sender, &answer, result);
        request->call = 0;
    }
    if (request->key && !flow_is_repeat(request))
        flow_settle_key(flow, request->key, outcome, result);
}

void flow_release_children(struct flow *flow, struct request *request)
{
    for (struct list *link; (link = list_pop(&request->children));) {
        struct request *child = REQUEST_OF(link, sibling);
        flow_touch(flow, &child->object);
        child->parent = NULL;
        child->depth = 0;
    }
}

/* Before the answer, so that a preempted method that wakes on it knows already. */
static void leave_stack(struct flow *flow, struct request *request)
{
    struct request *parent = request->parent;
    if (!parent)
        return;
    list_remove(&request->sibling);
    request->parent = NULL;
    if (parent->host)
        preempt_if_due(flow, parent);
    else if (list_empty(&parent->children))
        flow_review_soon(flow, parent);
}

FLATTEN void flow_finish(struct flow *flow, struct request *request, enum flow_outcome outcome,
                         const struct payload *result)
{
    CHECK(!list_linked(&request->host_link));
    flow_testify_end(flow, request, outcome, result);
    flow_touch(flow, &request->object);
    /* Its caller's retry hears of a remembered failure. */
    if (outcome != FLOW_OK && !(request->memo && request->parent))
        flow_keep_if_unheard(flow, request, outcome, result);
    else if (outcome != FLOW_OK && flow_is_owed(request))
        flow_leave_remains_to_caller(flow, request);
    if (request->memo)
        flow_remember_answer(flow, request, outcome, result);
    if (request->memos || request->remains)
        flow_forget_memos(flow, request);
    flow_release_children(flow, request);
    leave_stack(flow, request);
    flow_resolve(flow, request, outcome, result);
    flow_refund(flow, request);
    if (request->reminder)
        flow_end_firing(flow, request->reminder);

    struct actor *actor = request->actor;
    if (request->action == FLOW_RUN_DEACTIVATE)
        flow_stay_unless_vacant(flow, actor);
    else if (request->action == FLOW_RUN_DELETE && actor && actor->destination)
        flow_set_destination(flow, actor, 0);
    flow_leave(flow, request);
    if (actor)
        flow_collect_actor(flow, actor);
    flow_remove_memory(flow, request->type->application, flow_cost_of_request(request));
    request->type->application->request_count--;
    flow_unlist_request(request);
    request->type->request_count--;
    flow_collect_type(flow, request->type);

    histogram_add(&flow->request_times, flow->now.steady - request->created);
    const uint64_t tag = request->tag;
    heap_remove(&flow->request_timers, &request->timer);
    list_remove(&request->review_link);
    list_remove(&request->link);
    table_remove(&flow->request_table, &request->entry);
    table_shrink(&flow->request_table);
    flow_remove_object(flow, &request->object);
    flow_free_request(flow, request);
    flow->stats.completions++;
    if (tag)
        flow->handler->event_finished(flow->machine, tag);
}

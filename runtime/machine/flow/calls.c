/* The records that begin requests and end invocations. */
#include "runtime/machine/flow/balance.h"
#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/memos.h"
#include "runtime/machine/flow/testimony.h"
#include "runtime/machine/flow/window.h"

struct request *flow_find_invocation(const struct flow *flow, struct flow_ticket ticket)
{
    struct request *request = ticket.request ? flow_find_request(flow, ticket.request) : NULL;
    return request && request->host && request->dispatches == ticket.dispatch ? request : NULL;
}

/* ---- Beginning ---- */

bool flow_is_removal(const struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    if (record->type != FLOW_DELETE || record->key.size || migration_v1(flow->machine->version))
        return false;
    const struct application *application = input->member->application;
    const struct actor *actor = flow_find_actor(flow, application, &record->target);
    if (!actor || list_empty(&actor->inside))
        return application->store != FLOW_STORE_REDIS || input->member->sent_count < FLOW_CROWD;
    const struct list *last = actor->queued ? actor->queue.previous : actor->inside.previous;
    return REQUEST_OF(last, lock)->action != FLOW_RUN_DELETE;
}

static enum budget_claim claim_of(const struct request *caller)
{
    return caller ? BUDGET_RUNNING : BUDGET_NEW_WORK;
}

static enum flow_outcome admit(const struct flow *flow, const struct input *input,
                               const struct request *caller)
{
    if (caller && caller->abort_reason != FLOW_OK)
        return FLOW_PREEMPTED;
    if (caller && (input->record.flags & FLOW_WANTS_ANSWER) && caller->depth + 1 >= FLOW_DEPTH_MAX)
        return FLOW_TOO_DEEP;
    if (flow_is_removal(flow, input))
        return FLOW_OK;
    if (input->member->sent_count >= 2 * flow->limits.member_credits)
        return FLOW_OVERLOADED;
    return flow_admit_requests(flow, input->member->application, 1, claim_of(caller));
}

/* `key` is that of the unfinished request that this one repeats, or null. */
static enum flow_outcome admit_memory(const struct flow *flow, const struct input *input,
                                      const struct request *caller, const struct key *key)
{
    const struct flow_record *record = &input->record;
    if ((key && !(record->flags & FLOW_WANTS_ANSWER)) || flow_is_removal(flow, input))
        return FLOW_OK;
    return flow_admit_memory(flow, input->member->application, flow_cost_of_issuing(record),
                             claim_of(caller));
}

struct request *flow_begin_request(struct flow *flow, const struct input *input,
                                   struct request *caller)
{
    const struct flow_record *record = &input->record;
    const bool call = record->flags & FLOW_WANTS_ANSWER;
    struct type *type = flow_get_type(flow, input->member->application, &record->target);
    struct request *request = flow_new_request(flow, type, call ? FLOW_FROM_CALL : FLOW_FROM_TELL);
    request->action = record->type == FLOW_DELETE ? FLOW_RUN_DELETE : FLOW_RUN_METHOD;
    request->detached = record->flags & FLOW_DETACHED;
    flow_set_method(flow, request, record->name, (struct bytes){0});
    flow_charge(flow, request, input->member);
    if (!call) {
        flow->stats.tells++;
        return request;
    }
    flow->stats.calls++;
    request->call = input->sequence;
    if (caller) {
        request->parent = caller;
        request->depth = caller->depth + 1;
        request->from_atomic = (record->flags & (FLOW_REMEMBERED | FLOW_FROM_ATOMIC)) &&
                               !migration_v1(flow->machine->version);
        request->under_atomic = request->from_atomic || caller->under_atomic;
        list_append(&caller->children, &request->sibling);
    }
    return request;
}

static void promise(struct flow *flow, struct request *request)
{
    flow_touch(flow, &request->object);
    request->promised = !migration_v1(flow->machine->version);
}

static void set_timeouts(const struct flow *flow, struct request *call,
                         const struct flow_record *record)
{
    /* A method that gave up on a missing host would fail work that has been accepted. */
    const bool waits_for_host = call->parent && !migration_v1(flow->machine->version);
    call->waits_for_host = waits_for_host && !record->timeout;
    if (record->timeout)
        call->deadline = time_after(flow->now.steady, record->timeout);
    if (record->host_timeout && !waits_for_host)
        call->host_deadline = time_after(flow->now.steady, record->host_timeout);
}

/* A repeat runs nothing, and shares the fate of the first request with its key. */
static void repeat(struct flow *flow, const struct input *input, struct request *caller,
                   struct key *key)
{
    flow->stats.repeats++;
    const bool call = input->record.flags & FLOW_WANTS_ANSWER;
    if (call) {
        struct request *request = flow_begin_request(flow, input, caller);
        request->key = key;
        list_append(&key->repeats, &request->lock);
        flow_suspect(flow, request);
        if (caller || flow_may_be_nested(request))
            flow_mark_awaited(flow, key->request);
    } else {
        /* A tell that is acknowledged must run, so the first may no longer be withdrawn. */
        promise(flow, key->request);
        key->request->deadline = key->request->host_deadline = NEVER;
    }
}

/* Whether the first request with this one's key has ended, and if so how. */
static bool recall(const struct flow *flow, const struct input *input, enum flow_outcome *outcome,
                   struct payload *result)
{
    const struct bytes name = input->record.key;
    return name.size && flow_recall_key(flow, input->member->application, name, outcome, result);
}

static bool repeat_ended(struct flow *flow, const struct input *input)
{
    enum flow_outcome outcome;
    struct payload result;
    if (!recall(flow, input, &outcome, &result))
        return false;
    flow->stats.repeats++;
    struct flow_delivery answer = {
        .type = FLOW_ANSWER, .sequence = input->sequence, .outcome = outcome};
    if (input->record.flags & FLOW_WANTS_ANSWER)
        flow_deliver(flow, input->member, &answer, &result);
    return true;
}

enum flow_outcome flow_admit_request(const struct flow *flow, const struct input *input,
                                     const struct request *caller)
{
    const struct bytes name = input->record.key;
    enum flow_outcome admission = admit(flow, input, caller), outcome;
    struct payload result;
    if (admission != FLOW_OK || recall(flow, input, &outcome, &result))
        return admission;
    const struct key *key = name.size ? flow_find_key(input->member->application, name) : NULL;
    admission = admit_memory(flow, input, caller, key);
    if (admission == FLOW_OK && name.size && !key)
        return flow_admit_key(flow, input->member->application, claim_of(caller));
    return admission;
}

struct request *flow_issue_request(struct flow *flow, const struct input *input,
                                   struct request *caller)
{
    const struct flow_record *record = &input->record;
    struct application *application = input->member->application;
    if (repeat_ended(flow, input))
        return NULL;
    struct key *key = record->key.size ? flow_find_key(application, record->key) : NULL;
    if (key) {
        repeat(flow, input, caller, key);
        return NULL;
    }
    struct request *request = flow_begin_request(flow, input, caller);
    request->payload = input->payload;
    if (record->key.size) {
        request->key = flow_get_key(flow, application, record->key);
        request->key->request = request;
    }
    if (request->call)
        set_timeouts(flow, request, record);
    flow_testify_issue(flow, request, record->target.id, input);
    flow_arrive(flow, request, record->target.id);
    return request;
}

FLATTEN enum flow_outcome flow_apply_request(struct flow *flow, const struct input *input)
{
    if ((input->record.flags & FLOW_REMEMBERED) && !migration_v1(flow->machine->version))
        return flow_apply_remembered_call(flow, input);
    struct request *caller = flow_find_invocation(flow, input->record.ticket);
    if (caller && caller->type->application != input->member->application)
        caller = NULL;
    const enum flow_outcome admission = flow_admit_request(flow, input, caller);
    if (admission == FLOW_OK)
        flow_issue_request(flow, input, caller);
    return admission;
}

void flow_tell_event(struct flow *flow, const struct flow_event *event)
{
    CHECK(event->tag && event->note.size <= FLOW_DETAILS_BYTES_MAX);
    struct application *application = flow_get_application(flow, event->application);
    struct request *request =
        flow_new_request(flow, flow_get_type(flow, application, &event->target), FLOW_FROM_EVENT);
    request->payload.excerpt = event->payload;
    request->payload.attributes_bytes = event->attributes_bytes;
    request->tag = event->tag;
    flow_set_method(flow, request, event->method, event->note);
    flow_testify_issue(flow, request, event->target.id, NULL);
    flow_arrive(flow, request, event->target.id);
    flow->stats.events++;
}

void flow_issue_deactivation(struct flow *flow, struct actor *actor)
{
    struct request *request = flow_new_request(flow, actor->type, FLOW_FROM_TELL);
    request->action = FLOW_RUN_DEACTIVATE;
    flow_arrive(flow, request, tree_key(&actor->id));
}

enum flow_outcome flow_apply_deactivate(struct flow *flow, const struct input *input)
{
    const struct flow_member *host = input->member;
    struct actor *actor = flow_find_actor(flow, host->application, &input->record.target);
    if (!actor || actor->host != host || host->phase == PHASE_DRAINED)
        return FLOW_NOT_FOUND;
    if (list_empty(&actor->inside)) {
        flow_issue_deactivation(flow, actor);
        return FLOW_OK;
    }
    if (host->vacating) /* A holder that is waiting for something then goes out with FLOW_VACATE. */
        flow_review_soon(flow, REQUEST_OF(actor->inside.next, lock));
    return FLOW_BUSY;
}

/* ---- Ending ---- */

struct request *flow_own_invocation(const struct flow *flow, const struct input *input)
{
    struct request *request = flow_find_invocation(flow, input->record.ticket);
    return request && request->host == input->member ? request : NULL;
}

/* Returns false if the request was aborted. It then ends as an interrupted one would: only after
 * its nested calls, which a method that gave up early may have left behind. */
static bool end_invocation(struct flow *flow, struct request *request)
{
    flow_stop_running(flow, request);
    if (request->abort_reason != FLOW_OK)
        flow_review_soon(flow, request);
    return request->abort_reason == FLOW_OK;
}

void flow_vacate(struct flow *flow, struct actor *actor)
{
    if (!actor || actor->running > 1)
        return;
    flow_touch(flow, &actor->object);
    actor->vacant = true;
}

/* A busy host mostly returns in the order of dispatch, and by then its requests have left the
 * cache. Each step follows a pointer that the call before this one has fetched. Without this, the
 * row `actor-sync` of `bench/run throughput` loses a tenth. */
static void prefetch_next_returns(const struct request *request)
{
    const struct list *end = &request->host->running, *link = request->host_link.next;
    if (link == end)
        return;
    const struct actor *actor = REQUEST_OF(link, host_link)->actor;
    if (actor && actor->queued)
        prefetch(REQUEST_OF(actor->queue.next, lock), sizeof *request);
    if ((link = link->next) == end)
        return;
    if ((actor = REQUEST_OF(link, host_link)->actor))
        prefetch(actor, sizeof *actor);
    if (link->next != end)
        prefetch(REQUEST_OF(link->next, host_link), sizeof *request);
}

FLATTEN enum flow_outcome flow_apply_return(struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    struct request *request = flow_own_invocation(flow, input);
    if (!request)
        return FLOW_NOT_FOUND;
    if (record->flags & FLOW_STILL_RUNNING) {
        promise(flow, request);
        if (request->memo)
            flow_remember_answer(flow, request, record->outcome, &input->payload);
        flow_resolve(flow, request, record->outcome, &input->payload);
        return FLOW_OK;
    }

    prefetch_next_returns(request);
    const bool deactivated = request->action != FLOW_RUN_METHOD && record->outcome == FLOW_OK;
    if (deactivated || (record->flags & FLOW_NO_INSTANCE))
        flow_vacate(flow, request->actor);
    if (!end_invocation(flow, request))
        return FLOW_OK;
    if (deactivated && request->action == FLOW_RUN_DELETE) {
        flow_erase_state(flow, request->actor);
        flow->stats.deletions++;
    } else if (deactivated) {
        flow->stats.deactivations++;
    }
    flow_finish(flow, request, record->outcome, &input->payload);
    return FLOW_OK;
}

/* A step to an actor that is there already adds nothing, but for a longer method's name. */
enum flow_outcome flow_admit_tail_call(const struct flow *flow, const struct input *input,
                                       const struct request *request)
{
    const struct flow_record *record = &input->record;
    const struct application *application = request->type->application;
    if (budget_is_ample(flow->machine->memory, flow_cost_of_issuing(record)))
        return FLOW_OK;
    uint64_t growth = record->name.size - min_u64(record->name.size, request->method_bytes);
    const struct type *type = flow_find_type(application, &record->target);
    if (!type || !type->counted)
        growth += COST_TYPE + record->target.type.size;
    const struct actor *actor = flow_find_actor(flow, application, &record->target);
    if (record->target.kind == FLOW_ACTOR && !(actor && (actor->counted || flow_host_of(actor))))
        growth += COST_ACTOR + record->target.id.size;
    return flow_admit_step(flow, application, growth);
}

/* G6. The request keeps its id, its caller and its place in the stack; only its step changes. */
void flow_take_next_step(struct flow *flow, const struct input *input, struct request *request)
{
    const struct flow_record *record = &input->record;
    flow->stats.tail_calls++;
    flow_testify_tail_call(flow, request, input);
    flow_release_children(flow, request);
    flow_set_method(flow, request, record->name, (struct bytes){0});
    request->payload = input->payload;
    flow_forget_memos(flow, request);
    request->inherited = (struct step_name){0};
    request->attempts = request->failures = 0;
    request->tried = (struct tried){0};

    struct type *old_type = request->type;
    struct actor *old_actor = request->actor;
    struct type *type = flow_get_type(flow, old_type->application, &record->target);
    if (old_actor && type == old_type && !(record->flags & FLOW_RELEASE_LOCK) &&
        bytes_equal(record->target.id, tree_key(&old_actor->id))) {
        flow_review_soon(flow, request);
        return;
    }
    flow_leave(flow, request);
    request->type = type;
    type->request_count++;
    flow_arrive(flow, request, record->target.id);
    if (old_actor)
        flow_collect_actor(flow, old_actor);
    old_type->request_count--;
    flow_collect_type(flow, old_type);
}

enum flow_outcome flow_apply_tail_call(struct flow *flow, const struct input *input)
{
    struct request *request = flow_own_invocation(flow, input);
    if (!request)
        return FLOW_NOT_FOUND;
    if (!end_invocation(flow, request))
        return FLOW_OK;
    const enum flow_outcome outcome = request->action == FLOW_RUN_METHOD
                                          ? flow_admit_tail_call(flow, input, request)
                                          : FLOW_INVALID;
    if (outcome == FLOW_OK)
        flow_take_next_step(flow, input, request);
    else
        flow_finish(flow, request, outcome, NULL);
    return outcome;
}

/* ---- Declining: a host's failure is not the request's result ---- */

static bool may_wait_for_method(const struct request *request)
{
    const bool pinned = request->actor && request->actor->running;
    if (!flow_is_owed(request))
        return !pinned && flow_untried_host(request);
    /* That caller keeps the actor here for as long as it waits. */
    return !pinned || !flow_has_running_caller_inside(request);
}

static void fail_for_method(struct flow *flow, struct request *request, const struct payload *error)
{
    if (request->key && !flow_is_owed(request))
        request->key->unused = true;
    flow_finish(flow, request, FLOW_FAILED, error);
}

/* Nothing has failed, so the request goes on as if it had not been dispatched. */
static void take_back_vacated(struct flow *flow, struct request *request)
{
    if (request->actor && request->host->vacating)
        flow_vacate(flow, request->actor);
    flow_testify_setback(flow, request, FLOW_SETBACK_DECLINED, FLOW_OK, NULL);
    flow_stop_running(flow, request);
    request->declines++;
    request->attempts--;
    if (request->actor)
        flow_stay_unless_vacant(flow, request->actor);
    flow_review_soon(flow, request);
}

enum flow_outcome flow_apply_decline(struct flow *flow, const struct input *input)
{
    const enum flow_decline why = input->record.decline;
    struct flow_member *host = input->member;
    struct request *request = flow_own_invocation(flow, input);
    if (!request)
        return FLOW_NOT_FOUND;
    if (input->record.flags & FLOW_NO_INSTANCE)
        flow_vacate(flow, request->actor);
    if (why == FLOW_VACATED) {
        take_back_vacated(flow, request);
        return FLOW_OK;
    }
    if (why == FLOW_INTERRUPTED) {
        flow_reconcile_invocation(flow, request);
        return FLOW_OK;
    }

    flow_stop_running(flow, request);
    flow_testify_setback(flow, request, FLOW_SETBACK_DECLINED, FLOW_OK, &input->payload);
    flow->stats.declines++;
    request->declines++;
    request->attempts--;
    request->turned_away = why != FLOW_LACKS_METHOD;
    if (why == FLOW_ABSENT)
        flow_withdraw_offers(flow, host);
    else if (why == FLOW_LACKS_TYPE)
        flow_withdraw_offer(flow, host, request->type);
    else if (!request->tried.newest)
        request->tried = (struct tried){host->offer_serial, host->offer_serial};

    if (why == FLOW_LACKS_METHOD && request->abort_reason == FLOW_OK &&
        !may_wait_for_method(request))
        fail_for_method(flow, request, &input->payload);
    else
        flow_review_soon(flow, request);
    return FLOW_OK;
}

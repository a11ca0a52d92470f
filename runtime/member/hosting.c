/* What a member runs. The flow decides what may run and when, so there is no lock here, and no
 * queue but pipeline.c: only the steps within one invocation.
 *
 *   FLOW_RUN_METHOD      [activate, if there is no instance]  method
 *   FLOW_RUN_DEACTIVATE  [deactivate, if there is one]
 *   FLOW_RUN_DELETE      [deactivate, if there is one]        [erase, in an outside store]
 *   any with FLOW_VACATE [deactivate, if there is one]        decline */
#include <errno.h>
#include <stdlib.h>

#include "runtime/member/copy.h"
#include "runtime/member/moves.h"
#include "runtime/member/pipeline.h"
#include "runtime/member/transaction.h"

enum { ACTIVATIONS_MAX = 3 }; /* In one invocation, of an instance that keeps going missing. */

#define ARGUMENTS_LOST "the method cannot run, because a salvage gave up its damaged arguments"

/* ---- Executions ---- */

static void copy_delivery(struct execution *execution, const struct flow_delivery *delivery)
{
    struct flow_delivery *own = &execution->invocation.delivery;
    *own = *delivery;
    struct bytes *const parts[] = {&own->message.body, &own->message.attributes,
                                   &own->target.type,  &own->target.id,
                                   &own->method,       &own->note};
    copy_parts(&execution->copy, parts, COUNT_OF(parts));
    execution->invocation.trace = own->message.attributes.size
                                      ? trace_split(&own->message.attributes)
                                      : (struct trace_context){0};
}

static struct execution *add_execution(struct member *member, const struct flow_delivery *delivery)
{
    struct hosting *hosting = &member->hosting;
    struct execution *execution = object_pool_take(&hosting->execution_pool, sizeof *execution);
    *execution = (struct execution){
        .member = member, .copy = execution->copy, .roster_epoch = member->roster_epoch};
    copy_delivery(execution, delivery);
    if (member->handler->policy && delivery->action == FLOW_RUN_METHOD &&
        !(delivery->flags & FLOW_VACATE))
        execution->policy =
            member->handler->policy(member->context, &execution->invocation.delivery);
    table_insert(&hosting->executions, &execution->entry, hash_counter(delivery->ticket.request));
    return execution;
}

static void free_execution(void *object)
{
    struct execution *execution = object;
    buffer_free(&execution->copy);
    free(execution);
}

static void detach(struct execution *execution)
{
    struct hosted_instance *hosted = resident_of(execution);
    if (execution->transaction)
        transaction_abort(execution);
    if (hosted && --hosted->executions == 0)
        instances_mark_idle(execution->member, hosted);
    execution->invocation.instance = NULL;
}

void execution_remove(struct execution *execution)
{
    struct member *member = execution->member;
    struct hosting *hosting = &member->hosting;
    detach(execution);
    table_remove(&hosting->executions, &execution->entry);
    list_remove(&execution->link);
    if (hosting->pipelines.count)
        pipeline_remove(execution);
    if (member->draining) {
        member_watch_leave(member);
        moves_continue_drain(member);
    }
    buffer_reset(&execution->copy, POOLED_BUFFER_BYTES_MAX);
    object_pool_give(&hosting->execution_pool, execution, free_execution);
}

void execution_send_ending(struct execution *execution, struct flow_record *ending)
{
    /* A spoiled instance will not fall idle and so end its placement. But saying that it has gone
     * would revoke those that wait, and they will make a new one. */
    const struct hosted_instance *hosted = resident_of(execution);
    if (hosted && hosted->spoiled && hosted->executions == 1 && !pipeline_has_waiting(execution))
        ending->flags |= FLOW_NO_INSTANCE;
    requests_put(execution->member, ending, NULL);
    if (execution->policy || execution->member->hosting.pipelines.count)
        pipeline_note_ending(execution, ending);
}

/* Sends a FLOW_RETURN or FLOW_TAIL_CALL, or in its place the reason why it cannot be sent. */
static void finish(struct execution *execution, struct flow_record *record)
{
    struct member *member = execution->member;
    struct error error;
    if (member_check(member, record, &error) < 0) {
        fail(&error, error.code, "the method's %s was refused: %s",
             record->type == FLOW_RETURN ? "result" : "tail call", error.message);
        *record = (struct flow_record){
            .type = FLOW_RETURN,
            .flags = record->flags & FLOW_NO_INSTANCE,
            .outcome = FLOW_FAILED,
            .message.body = bytes_of_text(error.message),
        };
        if (execution->transaction)
            execution->transaction->failure = MEMBER_FAILURE_TERMINAL;
    }
    record->ticket = execution->invocation.delivery.ticket;
    const bool counts = serving(member) && !execution->revoked;
    if (counts && execution->transaction && record->type != FLOW_DECLINE)
        transaction_commit(execution, record);
    else if (counts)
        execution_send_ending(execution, record);
    execution_remove(execution);
}

static void finish_with(struct execution *execution, enum flow_outcome outcome,
                        struct flow_message message, uint64_t flags)
{
    finish(execution,
           &(struct flow_record){
               .type = FLOW_RETURN, .flags = flags, .outcome = outcome, .message = message});
}

static void finish_declining(struct execution *execution, enum flow_decline why,
                             struct flow_message error)
{
    const struct hosted_instance *hosted = resident_of(execution);
    struct flow_record record = {
        .type = FLOW_DECLINE,
        .flags = (hosted ? hosted->retired : why == FLOW_VACATED) ? FLOW_NO_INSTANCE : 0,
        .decline = why,
        .message = error,
    };
    if (member_check(execution->member, &record, NULL) < 0) /* Which must not cost the request. */
        record.message =
            (struct flow_message){.body = bytes_of_text("the host cannot run the method")};
    finish(execution, &record);
}

static void erase_later(struct execution *execution)
{
    struct member *member = execution->member;
    list_append(&member->hosting.unerased, &execution->link);
    if (serving(member) && !timer_running(&member->hosting.erase_timer))
        timer_start(member->loop, &member->hosting.erase_timer,
                    loop_now(member->loop) + RETRY_INTERVAL);
}

static void erased(struct member_request *request, const struct member_answer *answer)
{
    struct execution *execution = CONTAINER_OF(request, struct execution, erasure);
    if (answer->status < 0)
        erase_later(execution);
    else
        finish_with(execution, FLOW_OK, (struct flow_message){0}, 0);
}

/* A deletion has nobody to report a failure to, so it tries until the store takes it. */
static void erase(struct execution *execution)
{
    struct state_store *store = execution->member->store;
    if (!store) {
        finish_with(execution, FLOW_OK, (struct flow_message){0}, 0);
        return;
    }
    struct buffer changes = {0};
    flow_put_change(&changes, &(struct flow_change){.type = FLOW_REMOVE_PREFIX});
    execution->erasure.done = erased;
    if (store->ops->update(store, &execution->invocation.delivery.target, buffer_bytes(&changes),
                           &execution->erasure) < 0)
        erase_later(execution);
    buffer_free(&changes);
}

static void erase_timer_fired(struct timer *timer)
{
    struct hosting *hosting = CONTAINER_OF(timer, struct hosting, erase_timer);
    struct list due;
    list_init(&due);
    list_splice(&due, &hosting->unerased);
    for (struct list *link; (link = list_pop(&due));)
        erase(CONTAINER_OF(link, struct execution, link));
}

/* ---- Steps ---- */

static void invoke(struct execution *execution, enum invocation_step step)
{
    struct member *member = execution->member;
    execution->invocation.step = step;
    execution->invoked = true;
    if (execution->invocation.delivery.type == FLOW_INVOKE_LOST && step == INVOCATION_METHOD)
        member_fail(&execution->invocation, MEMBER_FAILURE_TERMINAL,
                    (struct flow_message){.body = bytes_of_text(ARGUMENTS_LOST)});
    else
        member->handler->invoke(member->context, &execution->invocation);
}

static void attach(struct execution *execution, struct hosted_instance *hosted)
{
    instances_mark_busy(execution->member, hosted);
    hosted->executions++;
    execution->invocation.instance = &hosted->instance;
    transaction_begin(execution);
}

/* An instance that may remember what the store has lost is activated again, once it is free. */
static bool is_stale(const struct member *member, const struct hosted_instance *hosted,
                     const struct flow_delivery *delivery)
{
    return (delivery->flags & FLOW_FRESH) || hosted->adopted ||
           (hosted->generation != member->hosting.generation && !hosted->executions);
}

static void start_on_actor(struct execution *execution)
{
    struct member *member = execution->member;
    const struct flow_delivery *delivery = &execution->invocation.delivery;
    struct hosted_instance *hosted = instances_find(&member->hosting, &delivery->target);
    if (hosted && is_stale(member, hosted, delivery)) {
        instances_retire(member, hosted);
        instances_drop_retired(
            member); /* The owner hears of the old instance before the new one. */
        hosted = NULL;
    }

    const bool vacates = delivery->flags & FLOW_VACATE;
    execution->awaits_activation =
        hosted && !hosted->instance.active && (delivery->flags & FLOW_BESIDE);
    if (execution->awaits_activation) {
        list_append(&hosted->waiting, &execution->link);
    } else if (hosted) {
        attach(execution, hosted);
        invoke(execution, delivery->action == FLOW_RUN_METHOD && !vacates ? INVOCATION_METHOD
                                                                          : INVOCATION_DEACTIVATE);
    } else if (vacates) {
        finish_declining(execution, FLOW_VACATED, (struct flow_message){0});
    } else if (delivery->action == FLOW_RUN_METHOD) {
        attach(execution, instances_add(&member->hosting, &delivery->target));
        invoke(execution, INVOCATION_ACTIVATE);
    } else if (delivery->action == FLOW_RUN_DELETE) {
        erase(execution);
    } else {
        finish_with(execution, FLOW_OK, (struct flow_message){0}, 0);
    }
}

void execution_start(struct execution *execution)
{
    if (execution->invocation.delivery.target.kind == FLOW_ACTOR) {
        start_on_actor(execution);
        return;
    }
    transaction_begin(execution);
    invoke(execution, INVOCATION_METHOD);
}

static void tell_preempted(struct execution *execution)
{
    struct member *member = execution->member;
    if (member->handler->preempt)
        member->handler->preempt(member->context, &execution->invocation);
}

static bool continue_ready(struct member *member)
{
    struct list *link = list_pop(&member->hosting.ready);
    if (!link)
        return false;
    struct execution *execution = CONTAINER_OF(link, struct execution, link);
    if (execution->invocation.preempted) /* The flow drops this result. */
        finish_with(execution, FLOW_FAILED, (struct flow_message){0}, 0);
    else if (execution->awaits_activation)
        start_on_actor(execution);
    else
        invoke(execution, execution->moving ? INVOCATION_DEACTIVATE : INVOCATION_METHOD);
    return true;
}

void member_start_next(struct member *member)
{
    do /* The owner hears of an old instance before the new one. */
        instances_drop_retired(member);
    while (serving(member) && (continue_ready(member) || pipelines_advance(member)));
}

static void run_deferred(struct task *task)
{
    member_start_next(CONTAINER_OF(task, struct member, hosting.task));
}

FLATTEN void hosting_invoke(struct member *member, const struct flow_delivery *delivery)
{
    if (member->phase >= MEMBER_LEAVING)
        return; /* Leaving hands it to another host. */
    struct execution *execution = add_execution(member, delivery);
    if (member->draining)
        member_watch_leave(member);
    if (execution->roster_epoch > member->raised_epoch)
        list_append(&member->hosting.held, &execution->link);
    else if (!pipeline_enqueue(execution))
        execution_start(execution);
}

void hosting_raised(struct member *member)
{
    struct list *held = &member->hosting.held;
    while (serving(member) && !list_empty(held)) {
        struct execution *execution = CONTAINER_OF(held->next, struct execution, link);
        if (execution->roster_epoch > member->raised_epoch)
            break;
        list_remove(&execution->link);
        execution_start(execution);
    }
}

/* Null if its end is on the way. */
static struct execution *find_execution(const struct member *member, struct flow_ticket ticket)
{
    struct table_entry *entry =
        table_find(&member->hosting.executions, hash_counter(ticket.request));
    for (; entry; entry = table_find_next(entry)) { /* A revoked dispatch may still be here. */
        struct execution *execution = CONTAINER_OF(entry, struct execution, entry);
        if (execution->invocation.delivery.ticket.dispatch == ticket.dispatch)
            return execution;
    }
    return NULL;
}

void hosting_hasten(struct member *member, struct flow_ticket ticket)
{
    struct execution *execution = find_execution(member, ticket);
    if (!execution)
        return;
    execution->invocation.delivery.flags |= FLOW_NEEDED;
    if (execution->invoked && member->handler->hasten)
        member->handler->hasten(member->context, &execution->invocation);
}

void hosting_preempt(struct member *member, struct flow_ticket ticket)
{
    struct execution *execution = find_execution(member, ticket);
    if (!execution)
        return;
    execution->invocation.preempted = true;
    if (execution->invoked)
        tell_preempted(execution);
    else if (execution->awaits_activation) /* Which may be waiting for one of its callers. */
        finish_with(execution, FLOW_FAILED, (struct flow_message){0}, 0);
}

void hosting_revoke(struct member *member, struct flow_ticket ticket)
{
    struct execution *execution = find_execution(member, ticket);
    if (!execution || execution->revoked)
        return;
    if (execution->pipeline) {
        execution_remove(execution);
        return;
    }
    execution->revoked = true;
    pipeline_await_revoked(execution);
    hosting_preempt(member, ticket);
}

void member_prefetch_invocation(const struct invocation *invocation)
{
    prefetch(execution_of(invocation), offsetof(struct execution, erasure));
}

void member_prefetch_parts(const struct invocation *invocation)
{
    const struct hosted_instance *hosted = resident_of(execution_of(invocation));
    if (hosted)
        prefetch(hosted, sizeof *hosted);
    __builtin_prefetch(invocation->delivery.message.body.data);
}

static struct execution *end_step(struct invocation *invocation)
{
    struct execution *execution = execution_of(invocation);
    CHECK(execution->invoked);
    execution->invoked = false;
    return execution;
}

static void make_ready(struct execution *execution)
{
    list_append(&execution->member->hosting.ready, &execution->link);
    loop_defer(execution->member->loop, &execution->member->hosting.task);
}

static void release_waiting(struct member *member, struct hosted_instance *hosted)
{
    list_splice(&member->hosting.ready, &hosted->waiting);
    loop_defer(member->loop, &member->hosting.task);
}

static void end_activation(struct execution *execution, enum flow_outcome outcome,
                           struct flow_message message)
{
    struct member *member = execution->member;
    struct hosted_instance *hosted = resident_of(execution);
    if (outcome == FLOW_OK) {
        hosted->instance.active = true;
        make_ready(execution);
    } else {
        instances_retire(member, hosted);
        finish_with(execution, outcome, message, FLOW_NO_INSTANCE);
    }
    release_waiting(member, hosted);
}

/* Only idleness and balance give way to an instance that fails to deactivate. */
static void end_deactivation(struct execution *execution, enum flow_outcome outcome,
                             struct flow_message message)
{
    const struct flow_delivery *delivery = &execution->invocation.delivery;
    const bool deleting = delivery->action == FLOW_RUN_DELETE;
    if (deleting || execution->moving || execution->member->draining || outcome == FLOW_OK) {
        execution->invocation.instance->active = false;
        instances_retire(execution->member, resident_of(execution));
    }
    if (delivery->flags & FLOW_VACATE)
        finish_declining(execution, FLOW_VACATED, (struct flow_message){0});
    else if (deleting)
        erase(execution);
    else if (execution->moving)
        finish_declining(execution, FLOW_LACKS_METHOD, execution->invocation.delivery.message);
    else
        finish_with(execution, outcome, message, 0);
}

FLATTEN void member_return(struct invocation *invocation, enum flow_outcome outcome,
                           struct flow_message message)
{
    CHECK(outcome == FLOW_OK || outcome == FLOW_FAILED);
    struct execution *execution = end_step(invocation);
    if (invocation->step == INVOCATION_ACTIVATE)
        end_activation(execution, outcome, message);
    else if (invocation->step == INVOCATION_DEACTIVATE)
        end_deactivation(execution, outcome, message);
    else
        finish_with(execution, outcome, message, 0);
}

void member_tail_call(struct invocation *invocation, const struct flow_target *target,
                      struct bytes method, struct flow_message message, uint64_t flags)
{
    CHECK(invocation->step == INVOCATION_METHOD);
    finish(end_step(invocation), &(struct flow_record){.type = FLOW_TAIL_CALL,
                                                       .flags = flags,
                                                       .target = *target,
                                                       .name = method,
                                                       .trace = invocation->trace,
                                                       .message = message});
}

void member_answer_early(struct invocation *invocation, enum flow_outcome outcome,
                         struct flow_message message)
{
    const struct execution *execution = execution_of(invocation);
    const struct flow_record record = {
        .type = FLOW_RETURN,
        .flags = FLOW_STILL_RUNNING,
        .ticket = invocation->delivery.ticket,
        .outcome = outcome,
        .message = message,
    };
    CHECK(execution->invoked && !invocation->atomic &&
          member_check(execution->member, &record, NULL) == 0);
    if (serving(execution->member))
        requests_put(execution->member, &record, NULL);
}

/* ---- Declining ---- */

/* An instance that is missing during its own activation would be missing in the next one too. */
static void activate_again(struct execution *execution, struct flow_message error)
{
    struct invocation *invocation = &execution->invocation;
    struct hosted_instance *hosted = resident_of(execution);
    if (!hosted || invocation->step == INVOCATION_ACTIVATE ||
        (!hosted->instance.active && !hosted->retired)) {
        member_return(invocation, FLOW_FAILED, error);
        return;
    }
    end_step(invocation);
    hosted->instance.active = false;
    instances_retire(execution->member, hosted);
    if (++execution->absences == ACTIVATIONS_MAX) {
        finish_with(execution, FLOW_FAILED, error, FLOW_NO_INSTANCE);
        return;
    }
    detach(execution);
    /* Another execution may get there first, and this one is not nested in that activation. */
    invocation->delivery.flags = (invocation->delivery.flags & ~(uint64_t)FLOW_FRESH) | FLOW_BESIDE;
    invocation->user = NULL;
    execution->awaits_activation = true;
    make_ready(execution);
}

static bool may_move(const struct execution *execution)
{
    const struct hosted_instance *hosted = resident_of(execution);
    return (execution->invocation.delivery.flags & FLOW_MOVABLE) && hosted &&
           hosted->instance.active && !hosted->retired && hosted->executions == 1;
}

/* The instance gets to save what it holds, which a misspelt call must not cost it. The error takes
 * the place of the arguments, which are of no more use here. */
static void deactivate_and_decline(struct execution *execution, struct flow_message error)
{
    struct buffer old = execution->copy;
    struct flow_delivery delivery = execution->invocation.delivery;
    delivery.message = error;
    execution->copy = (struct buffer){0};
    copy_delivery(execution, &delivery);
    buffer_free(&old);
    execution->invocation.user = NULL;
    execution->moving = true;
    make_ready(execution);
}

static void give_back(struct execution *execution, enum flow_decline why, struct flow_message error)
{
    /* What an atomic activation has staged is lost, so its instance goes too. One that others run
     * in is only spoiled, since the next attempt has to find them and their staged state. */
    struct hosted_instance *hosted = resident_of(execution);
    if (execution->invocation.step == INVOCATION_ACTIVATE ||
        (execution->transaction && hosted && hosted->executions == 1)) {
        instances_retire(execution->member, hosted);
        release_waiting(execution->member, hosted);
    }
    if (why == FLOW_LACKS_METHOD && may_move(execution))
        deactivate_and_decline(execution, error);
    else
        finish_declining(execution, why, error);
}

void member_decline(struct invocation *invocation, enum member_decline why,
                    struct flow_message error)
{
    if (why == MEMBER_LACKS_METHOD && !error.attributes.size)
        error.attributes = bytes_of_text(MEMBER_NO_METHOD_MARK);
    if (invocation->step == INVOCATION_DEACTIVATE)
        member_return(invocation, FLOW_OK, (struct flow_message){0});
    else if (why == MEMBER_LACKS_INSTANCE)
        activate_again(execution_of(invocation), error);
    else
        give_back(end_step(invocation), (enum flow_decline)why, error);
}

/* ---- Life ---- */

void hosting_init(struct member *member)
{
    struct hosting *hosting = &member->hosting;
    hosting->seed = loop_random(member->loop);
    list_init(&hosting->held);
    list_init(&hosting->ready);
    list_init(&hosting->unerased);
    list_init(&hosting->retired);
    list_init(&hosting->retiring);
    list_init(&hosting->idle);
    list_init(&hosting->advancing);
    list_init(&hosting->confirming);
    list_init(&hosting->caches.by_use);
    const size_t cache_bytes = member->options.cache_bytes;
    hosting->caches.bytes_max = cache_bytes ? cache_bytes : MEMBER_CACHE_BYTES_DEFAULT;
    hosting->task.run = run_deferred;
    hosting->erase_timer.fire = erase_timer_fired;
    hosting->idle_timer.fire = instances_idle_timer_fired;
    moves_init(member);
}

void hosting_stop(struct member *member)
{
    timer_stop(member->loop, &member->hosting.idle_timer);
    timer_stop(member->loop, &member->hosting.erase_timer);
    moves_stop(member);
}

void hosting_free(struct member *member)
{
    struct hosting *hosting = &member->hosting;
    for (struct table_entry *entry = table_next(&hosting->executions, NULL), *next; entry;
         entry = next) {
        next = table_next(&hosting->executions, entry);
        execution_remove(CONTAINER_OF(entry, struct execution, entry));
    }
    instances_retire_all(member);
    instances_drop_retired(member);
    moves_free(member);
    pipelines_free(member);
    transactions_free(member);
    task_cancel(&hosting->task);
    object_pool_free(&hosting->execution_pool, free_execution);
    table_free(&hosting->executions);
    table_free(&hosting->instances);
}

/* What a member runs. The flow decides what may run and when, so there is no queue or lock here:
 * only the steps within one invocation.
 *
 *   FLOW_RUN_METHOD      [activate, if there is no instance]  method
 *   FLOW_RUN_DEACTIVATE  [deactivate, if there is one]
 *   FLOW_RUN_DELETE      [deactivate, if there is one]        [erase, in an outside store] */
#include <errno.h>
#include <stdlib.h>

#include "runtime/member/copy.h"
#include "runtime/member/instances.h"

enum { ACTIVATIONS_MAX = 3 }; /* In one invocation, of an instance that keeps going missing. */

struct job {
    struct invocation invocation;
    struct member *member;
    struct table_entry entry;
    struct list link; /* In `held`, `ready`, `unerased`, or an instance's `waiting`. */
    struct buffer copy;
    uint64_t roster_epoch; /* The fence that must be up before it starts. */
    bool invoked;          /* The owner has its step. */
    bool awaits_activation;
    bool moving;       /* It deactivates the instance, and then declines with its own message. */
    unsigned absences; /* The times that the owner has lacked its instance. */
    struct member_request erasure;
};

static struct resident *resident_of(const struct job *job)
{
    struct instance *instance = job->invocation.instance;
    return instance ? CONTAINER_OF(instance, struct resident, instance) : NULL;
}

/* ---- Jobs ---- */

static void copy_delivery(struct job *job, const struct flow_delivery *delivery)
{
    struct flow_delivery *own = &job->invocation.delivery;
    *own = *delivery;
    struct bytes *const parts[] = {&own->message.body, &own->message.attributes,
                                   &own->target.type,  &own->target.id,
                                   &own->method,       &own->note};
    copy_parts(&job->copy, parts, COUNT_OF(parts));
}

static struct job *add_job(struct member *member, const struct flow_delivery *delivery)
{
    struct hosting *hosting = &member->hosting;
    struct job *job = spares_take(&hosting->spare_jobs, sizeof *job);
    *job = (struct job){.member = member, .copy = job->copy, .roster_epoch = member->roster_epoch};
    copy_delivery(job, delivery);
    table_insert(&hosting->jobs, &job->entry, hash_counter(delivery->ticket.request));
    return job;
}

static void free_job(void *object)
{
    struct job *job = object;
    buffer_free(&job->copy);
    free(job);
}

static void detach(struct job *job)
{
    struct resident *resident = resident_of(job);
    if (resident && --resident->jobs == 0)
        instances_settle(job->member, resident);
    job->invocation.instance = NULL;
}

static void remove_job(struct job *job)
{
    struct member *member = job->member;
    struct hosting *hosting = &member->hosting;
    detach(job);
    table_remove(&hosting->jobs, &job->entry);
    list_remove(&job->link);
    if (member->draining)
        member_watch_leave(member);
    buffer_reset(&job->copy, SPARE_BUFFER_BYTES_KEPT);
    spares_give(&hosting->spare_jobs, job, free_job);
}

/* Sends a FLOW_RETURN or FLOW_TAIL_CALL, or in its place the reason why it cannot be sent. */
static void finish(struct job *job, struct flow_record *record)
{
    struct member *member = job->member;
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
    }
    record->ticket = job->invocation.delivery.ticket;
    if (serving(member))
        requests_put(member, record, NULL);
    remove_job(job);
}

static void finish_with(struct job *job, enum flow_outcome outcome, struct flow_message message,
                        uint64_t flags)
{
    finish(job, &(struct flow_record){
                    .type = FLOW_RETURN, .flags = flags, .outcome = outcome, .message = message});
}

static void finish_declining(struct job *job, enum flow_decline why, struct flow_message error)
{
    const struct resident *resident = resident_of(job);
    struct flow_record record = {
        .type = FLOW_DECLINE,
        .flags = resident && resident->retired ? FLOW_NO_INSTANCE : 0,
        .decline = why,
        .message = error,
    };
    if (member_check(job->member, &record, NULL) < 0) /* Which must not cost the request. */
        record.message =
            (struct flow_message){.body = bytes_of_text("the host cannot run the method")};
    finish(job, &record);
}

static void erase_later(struct job *job)
{
    struct member *member = job->member;
    list_append(&member->hosting.unerased, &job->link);
    if (serving(member) && !timer_running(&member->hosting.erase_timer))
        timer_start(member->loop, &member->hosting.erase_timer,
                    loop_now(member->loop) + RETRY_INTERVAL);
}

static void erased(struct member_request *request, const struct member_answer *answer)
{
    struct job *job = CONTAINER_OF(request, struct job, erasure);
    if (answer->status < 0)
        erase_later(job);
    else
        finish_with(job, FLOW_OK, (struct flow_message){0}, 0);
}

/* A deletion has nobody to report a failure to, so it tries until the store takes it. */
static void erase(struct job *job)
{
    struct store *store = job->member->store;
    if (!store) {
        finish_with(job, FLOW_OK, (struct flow_message){0}, 0);
        return;
    }
    struct buffer changes = {0};
    flow_put_change(&changes, &(struct flow_change){.type = FLOW_REMOVE_PREFIX});
    job->erasure.done = erased;
    if (store->ops->update(store, &job->invocation.delivery.target, buffer_bytes(&changes),
                           &job->erasure) < 0)
        erase_later(job);
    buffer_free(&changes);
}

static void erase_timer_fired(struct timer *timer)
{
    struct hosting *hosting = CONTAINER_OF(timer, struct hosting, erase_timer);
    struct list due;
    list_init(&due);
    list_splice(&due, &hosting->unerased);
    for (struct list *link; (link = list_pop(&due));)
        erase(CONTAINER_OF(link, struct job, link));
}

/* ---- Steps ---- */

static void invoke(struct job *job, enum invocation_step step)
{
    struct member *member = job->member;
    member->stats.activations += step == INVOCATION_ACTIVATE;
    member->stats.invocations += step == INVOCATION_METHOD;
    member->stats.deactivations += step == INVOCATION_DEACTIVATE;
    job->invocation.step = step;
    job->invoked = true;
    member->handler->invoke(member->context, &job->invocation);
}

static void attach(struct job *job, struct resident *resident)
{
    instances_end_idleness(job->member, resident);
    resident->jobs++;
    job->invocation.instance = &resident->instance;
}

/* An instance that may remember what the store has lost is activated again, once it is free. */
static bool is_stale(const struct member *member, const struct resident *resident,
                     const struct flow_delivery *delivery)
{
    return (delivery->flags & FLOW_FRESH) ||
           (resident->generation != member->hosting.generation && !resident->jobs);
}

static void start_on_actor(struct job *job)
{
    struct member *member = job->member;
    const struct flow_delivery *delivery = &job->invocation.delivery;
    struct resident *resident = instances_find(&member->hosting, &delivery->target);
    if (resident && is_stale(member, resident, delivery)) {
        instances_retire(member, resident);
        instances_drop_retired(
            member); /* The owner hears of the old instance before the new one. */
        resident = NULL;
    }

    job->awaits_activation =
        resident && !resident->instance.active && (delivery->flags & FLOW_BESIDE);
    if (job->awaits_activation) {
        list_append(&resident->waiting, &job->link);
    } else if (resident) {
        attach(job, resident);
        invoke(job,
               delivery->action == FLOW_RUN_METHOD ? INVOCATION_METHOD : INVOCATION_DEACTIVATE);
    } else if (delivery->action == FLOW_RUN_METHOD) {
        attach(job, instances_add(&member->hosting, &delivery->target));
        invoke(job, INVOCATION_ACTIVATE);
    } else if (delivery->action == FLOW_RUN_DELETE) {
        erase(job);
    } else {
        finish_with(job, FLOW_OK, (struct flow_message){0}, 0);
    }
}

static void start(struct job *job)
{
    if (job->invocation.delivery.target.kind == FLOW_SERVICE)
        invoke(job, INVOCATION_METHOD);
    else
        start_on_actor(job);
}

static void tell_preempted(struct job *job)
{
    struct member *member = job->member;
    if (member->handler->preempt)
        member->handler->preempt(member->context, &job->invocation);
}

static void run_deferred(struct task *task)
{
    struct member *member = CONTAINER_OF(task, struct member, hosting.task);
    instances_drop_retired(member); /* The owner hears of an old instance before the new one. */
    for (struct list *link; serving(member) && (link = list_pop(&member->hosting.ready));) {
        struct job *job = CONTAINER_OF(link, struct job, link);
        if (job->invocation.preempted) /* The flow drops this result. */
            finish_with(job, FLOW_FAILED, (struct flow_message){0}, 0);
        else if (job->awaits_activation)
            start_on_actor(job);
        else
            invoke(job, job->moving ? INVOCATION_DEACTIVATE : INVOCATION_METHOD);
    }
    instances_drop_retired(member);
}

FLATTEN void hosting_invoke(struct member *member, const struct flow_delivery *delivery)
{
    if (member->phase >= MEMBER_LEAVING)
        return; /* Leaving hands it to another host. */
    struct job *job = add_job(member, delivery);
    if (member->draining)
        member_watch_leave(member);
    if (job->roster_epoch > member->raised_epoch)
        list_append(&member->hosting.held, &job->link);
    else
        start(job);
}

void hosting_raised(struct member *member)
{
    struct list *held = &member->hosting.held;
    while (serving(member) && !list_empty(held)) {
        struct job *job = CONTAINER_OF(held->next, struct job, link);
        if (job->roster_epoch > member->raised_epoch)
            break;
        list_remove(&job->link);
        start(job);
    }
}

/* Null if its end is on the way. */
static struct job *find_job(const struct member *member, struct flow_ticket ticket)
{
    struct table_entry *entry = table_find(&member->hosting.jobs, hash_counter(ticket.request));
    struct job *job = entry ? CONTAINER_OF(entry, struct job, entry) : NULL;
    return job && job->invocation.delivery.ticket.dispatch == ticket.dispatch ? job : NULL;
}

void hosting_hasten(struct member *member, struct flow_ticket ticket)
{
    struct job *job = find_job(member, ticket);
    if (!job)
        return;
    job->invocation.delivery.flags |= FLOW_NEEDED;
    if (job->invoked && member->handler->hasten)
        member->handler->hasten(member->context, &job->invocation);
}

void hosting_preempt(struct member *member, struct flow_ticket ticket)
{
    struct job *job = find_job(member, ticket);
    if (!job)
        return;
    member->stats.preemptions++;
    job->invocation.preempted = true;
    if (job->invoked)
        tell_preempted(job);
    else if (job->awaits_activation) /* Which may be waiting for one of its callers. */
        finish_with(job, FLOW_FAILED, (struct flow_message){0}, 0);
}

void member_prefetch_invocation(const struct invocation *invocation)
{
    prefetch(CONTAINER_OF(invocation, struct job, invocation), offsetof(struct job, erasure));
}

void member_prefetch_parts(const struct invocation *invocation)
{
    const struct resident *resident = resident_of(CONTAINER_OF(invocation, struct job, invocation));
    if (resident)
        prefetch(resident, sizeof *resident);
    __builtin_prefetch(invocation->delivery.message.body.data);
}

static struct job *end_step(struct invocation *invocation)
{
    struct job *job = CONTAINER_OF(invocation, struct job, invocation);
    CHECK(job->invoked);
    job->invoked = false;
    return job;
}

static void make_ready(struct job *job)
{
    list_append(&job->member->hosting.ready, &job->link);
    loop_defer(job->member->loop, &job->member->hosting.task);
}

static void release_waiting(struct member *member, struct resident *resident)
{
    list_splice(&member->hosting.ready, &resident->waiting);
    loop_defer(member->loop, &member->hosting.task);
}

static void end_activation(struct job *job, enum flow_outcome outcome, struct flow_message message)
{
    struct member *member = job->member;
    struct resident *resident = resident_of(job);
    if (outcome == FLOW_OK) {
        resident->instance.active = true;
        make_ready(job);
    } else {
        instances_retire(member, resident);
        finish_with(job, outcome, message, FLOW_NO_INSTANCE);
    }
    release_waiting(member, resident);
}

/* A deletion or a move goes ahead whatever the instance has to say. */
static void end_deactivation(struct job *job, enum flow_outcome outcome,
                             struct flow_message message)
{
    const bool deleting = job->invocation.delivery.action == FLOW_RUN_DELETE;
    if (deleting || job->moving || outcome == FLOW_OK) {
        job->invocation.instance->active = false;
        instances_retire(job->member, resident_of(job));
    }
    if (deleting)
        erase(job);
    else if (job->moving)
        finish_declining(job, FLOW_LACKS_METHOD, job->invocation.delivery.message);
    else
        finish_with(job, outcome, message, 0);
}

FLATTEN void member_return(struct invocation *invocation, enum flow_outcome outcome,
                           struct flow_message message)
{
    CHECK(outcome == FLOW_OK || outcome == FLOW_FAILED);
    struct job *job = end_step(invocation);
    if (invocation->step == INVOCATION_ACTIVATE)
        end_activation(job, outcome, message);
    else if (invocation->step == INVOCATION_DEACTIVATE)
        end_deactivation(job, outcome, message);
    else
        finish_with(job, outcome, message, 0);
}

void member_tail_call(struct invocation *invocation, const struct flow_target *target,
                      struct bytes method, struct flow_message message, uint64_t flags)
{
    CHECK(invocation->step == INVOCATION_METHOD);
    finish(end_step(invocation), &(struct flow_record){.type = FLOW_TAIL_CALL,
                                                       .flags = flags,
                                                       .target = *target,
                                                       .name = method,
                                                       .message = message});
}

void member_answer_early(struct invocation *invocation, enum flow_outcome outcome,
                         struct flow_message message)
{
    const struct job *job = CONTAINER_OF(invocation, struct job, invocation);
    const struct flow_record record = {
        .type = FLOW_RETURN,
        .flags = FLOW_STILL_RUNNING,
        .ticket = invocation->delivery.ticket,
        .outcome = outcome,
        .message = message,
    };
    CHECK(job->invoked && member_check(job->member, &record, NULL) == 0);
    if (serving(job->member))
        requests_put(job->member, &record, NULL);
}

/* ---- Declining ---- */

/* An instance that is missing during its own activation would be missing in the next one too. */
static void activate_again(struct job *job, struct flow_message error)
{
    struct invocation *invocation = &job->invocation;
    struct resident *resident = resident_of(job);
    if (!resident || invocation->step == INVOCATION_ACTIVATE ||
        (!resident->instance.active && !resident->retired)) {
        member_return(invocation, FLOW_FAILED, error);
        return;
    }
    end_step(invocation);
    resident->instance.active = false;
    instances_retire(job->member, resident);
    if (++job->absences == ACTIVATIONS_MAX) {
        finish_with(job, FLOW_FAILED, error, FLOW_NO_INSTANCE);
        return;
    }
    detach(job);
    /* Another job may get there first, and this one is not nested in that activation. */
    invocation->delivery.flags = (invocation->delivery.flags & ~(uint64_t)FLOW_FRESH) | FLOW_BESIDE;
    invocation->user = NULL;
    job->awaits_activation = true;
    make_ready(job);
}

static bool may_move(const struct job *job)
{
    const struct resident *resident = resident_of(job);
    return (job->invocation.delivery.flags & FLOW_MOVABLE) && resident &&
           resident->instance.active && !resident->retired && resident->jobs == 1;
}

/* The instance gets to save what it holds, which a misspelt call must not cost it. The error takes
 * the place of the arguments, which are of no more use here. */
static void deactivate_and_decline(struct job *job, struct flow_message error)
{
    struct buffer old = job->copy;
    struct flow_delivery delivery = job->invocation.delivery;
    delivery.message = error;
    job->copy = (struct buffer){0};
    copy_delivery(job, &delivery);
    buffer_free(&old);
    job->invocation.user = NULL;
    job->moving = true;
    make_ready(job);
}

static void give_back(struct job *job, enum flow_decline why, struct flow_message error)
{
    if (job->invocation.step == INVOCATION_ACTIVATE) {
        instances_retire(job->member, resident_of(job));
        release_waiting(job->member, resident_of(job));
    }
    if (why == FLOW_LACKS_METHOD && may_move(job))
        deactivate_and_decline(job, error);
    else
        finish_declining(job, why, error);
}

void member_decline(struct invocation *invocation, enum member_decline why,
                    struct flow_message error)
{
    if (invocation->step == INVOCATION_DEACTIVATE)
        member_return(invocation, FLOW_OK, (struct flow_message){0});
    else if (why == MEMBER_LACKS_INSTANCE)
        activate_again(CONTAINER_OF(invocation, struct job, invocation), error);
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
    list_init(&hosting->idle);
    hosting->task.run = run_deferred;
    hosting->erase_timer.fire = erase_timer_fired;
    hosting->idle_timer.fire = instances_idle_timer_fired;
}

void hosting_stop(struct member *member)
{
    timer_stop(member->loop, &member->hosting.idle_timer);
    timer_stop(member->loop, &member->hosting.erase_timer);
}

void hosting_free(struct member *member)
{
    struct hosting *hosting = &member->hosting;
    for (struct table_entry *entry = table_next(&hosting->jobs, NULL), *next; entry; entry = next) {
        next = table_next(&hosting->jobs, entry);
        remove_job(CONTAINER_OF(entry, struct job, entry));
    }
    instances_retire_all(member);
    instances_drop_retired(member);
    task_cancel(&hosting->task);
    spares_free(&hosting->spare_jobs, free_job);
    table_free(&hosting->jobs);
    table_free(&hosting->instances);
}

/* Runs each step of an invocation as a user's function on a fiber. */
#include "runtime/sdk/c/internal.h"

#include <stdalign.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/report.h"

/* An instance's `user`. */
struct instance_memory {
    const struct keel_type *type;
    alignas(max_align_t) char bytes[];
};

struct step {
    struct keel self;
    struct fiber_work work;
    const struct keel_type *type;
    const struct keel_method *method;

    /* How the method means to end. `output` is the result, or the tail call's argument and then its
     * names; `draft` is where the next choice is made, since that may quote this one. */
    struct buffer output, draft;
    bool tail_call;
    struct flow_record next;

    enum member_failure failure;
    uint64_t failure_hash; /* Of the message that it goes with. */
};

/* ---- Steps ---- */

static void free_step(void *object)
{
    struct step *step = object;
    buffer_free(&step->output);
    buffer_free(&step->draft);
    buffer_free(&step->self.key);
    buffer_free(&step->self.changes);
    free(step);
}

static struct step *new_step(struct process *process, struct invocation *invocation)
{
    struct step *step = object_pool_take(&process->step_pool, sizeof *step);
    step->self = (struct keel){.process = process,
                               .invocation = invocation,
                               .preempted = invocation->preempted,
                               .key = step->self.key,
                               .changes = step->self.changes};
    list_init(&step->self.blocks);
    list_init(&step->self.futures);
    step->tail_call = false;
    step->failure = MEMBER_FAILURE_PLAIN;
    invocation->user = step;
    return step;
}

static void recycle(struct step *step)
{
    buffer_reset(&step->output, POOLED_BUFFER_BYTES_MAX);
    buffer_reset(&step->draft, POOLED_BUFFER_BYTES_MAX);
    buffer_reset(&step->self.changes, POOLED_BUFFER_BYTES_MAX);
    object_pool_give(&step->self.process->step_pool, step, free_step);
}

void methods_free(struct process *process)
{
    object_pool_free(&process->step_pool, free_step);
    free(process->types);
}

/* A failure that no caller will see is reported here. */
static void fail_step(const struct process *process, struct invocation *invocation,
                      enum member_failure failure, const char *message)
{
    const struct flow_delivery *delivery = &invocation->delivery;
    const bool deactivating = invocation->step == INVOCATION_DEACTIVATE;
    if ((deactivating || delivery->origin != FLOW_FROM_CALL) && !invocation->preempted &&
        !process->ended)
        report(REPORT_WARNING, "%s[%s].%s failed: %s", delivery->target.type.data,
               delivery->target.id.data,
               deactivating ? "deactivate" : (const char *)delivery->method.data, message);
    member_fail(invocation, failure, (struct flow_message){.body = bytes_of_text(message)});
}

static int call_user(struct step *step)
{
    const struct invocation *invocation = step->self.invocation;
    const struct bytes argument = invocation->delivery.message.body;
    switch (invocation->step) {
    case INVOCATION_ACTIVATE:
        return step->type->activate(&step->self);
    case INVOCATION_DEACTIVATE:
        return step->type->deactivate(&step->self);
    default:
        return step->method->run(&step->self, keel_data(argument.data, argument.size));
    }
}

/* The last message counts only if it is about the status that the method returned. */
static const char *failure_text(int status)
{
    struct error *error = scheduler_error();
    char text[128];
    if (error->code != status)
        fail(error, status, "%s", strerror_r(status == INT32_MIN ? 0 : -status, text, sizeof text));
    return error->message;
}

/* A terminal error that the method has got over does not make a later one terminal. */
static void fail_with_status(const struct step *step, int status)
{
    const char *text = failure_text(status);
    const bool chosen = hash_bytes(bytes_of_text(text), 0) == step->failure_hash;
    fail_step(step->self.process, step->self.invocation,
              chosen ? step->failure : MEMBER_FAILURE_PLAIN, text);
}

static void run_step(struct fiber_work *work, struct pooled_fiber *pooled);

static bool is_step(const struct fiber_work *work)
{
    return work && work->run == run_step;
}

/* Steps are queued by the hundred, and have left the cache when their turn comes. Each of these
 * follows pointers that were fetched one step ago. Without this and the prefetch in
 * object_pool_take(), the row `actors-1m` of `bench/run scale` loses a tenth. */
static void prefetch_next_steps(const struct scheduler *scheduler)
{
    const struct fiber_work *work = scheduler_next_ready(scheduler, NULL);
    if (!is_step(work))
        return;
    const struct step *step = CONTAINER_OF(work, struct step, work);
    member_prefetch_parts(step->self.invocation);
    __builtin_prefetch(step->draft.data, 1);
    work = scheduler_next_ready(scheduler, work);
    if (!is_step(work))
        return;
    member_prefetch_invocation(CONTAINER_OF(work, struct step, work)->self.invocation);
    work = scheduler_next_ready(scheduler, work);
    if (work) /* Asking whether it is a step would wait for it, and a wrong guess reads nothing. */
        prefetch(CONTAINER_OF(work, struct step, work), offsetof(struct step, next));
}

static void run_step(struct fiber_work *work, struct pooled_fiber *pooled)
{
    struct step *step = CONTAINER_OF(work, struct step, work);
    struct invocation *invocation = step->self.invocation;
    prefetch_next_steps(step->self.process->scheduler);
    int status = -ECANCELED;
    if (!keel_preempted(&step->self)) {
        fiber_lend_loop(pooled);
        status = call_user(step);
        blocks_free(&step->self);
        fiber_hold_loop(pooled);
    }
    if (!list_empty(&step->self.futures))
        member_abandon_calls(step->self.process->member, invocation);
    futures_abandon(&step->self.futures);

    struct member *member = step->self.process->member;
    const bool pipelined = step->type->pipelined;
    invocation->user = NULL;
    if (status < 0)
        fail_with_status(step, status);
    else if (step->tail_call)
        member_tail_call(invocation, &step->next.target, step->next.name, step->next.message,
                         step->next.flags);
    else
        member_return(invocation, FLOW_OK,
                      (struct flow_message){.body = buffer_bytes(&step->output)});
    recycle(step);
    if (pipelined) /* So that one turn, and one write, carries many of the actor's commits. */
        member_start_next(member);
}

/* Waiting for a fiber could deadlock, since its callers may be the ones that have them all. */
static void refuse_step(struct fiber_work *work)
{
    struct step *step = CONTAINER_OF(work, struct step, work);
    struct error error;
    fail(&error, -ENOBUFS,
         "the host has no fiber left for a nested call (it runs at most %d methods at once, if its "
         "memory allows); add hosts, or use tail calls",
         FIBERS_MAX);
    fail_step(step->self.process, step->self.invocation, MEMBER_FAILURE_PLAIN, error.message);
    recycle(step);
}

static void give_back_step(struct fiber_work *work)
{
    struct step *step = CONTAINER_OF(work, struct step, work);
    step->self.invocation->user = NULL;
    member_decline(step->self.invocation, MEMBER_ABSENT, (struct flow_message){0});
    recycle(step);
}

static bool has_zero(struct bytes name)
{
    return strlen((const char *)name.data) != name.size;
}

/* Finds the type, and the method if the invocation has one. */
static int resolve(const struct process *process, const struct invocation *invocation,
                   const struct keel_type **type, const struct keel_method **method,
                   struct error *error)
{
    const struct flow_delivery *delivery = &invocation->delivery;
    const struct flow_target *target = &delivery->target;
    const struct instance_memory *memory = invocation->instance ? invocation->instance->user : NULL;
    const struct hosted_type *hosted = memory ? NULL : types_find(process, target);
    if (!memory && !hosted)
        return fail(error, -ENOENT, "this process does not host %s", target->type.data);
    *type = memory ? memory->type : &hosted->given;
    if (invocation->step == INVOCATION_DEACTIVATE)
        return 0;
    if (has_zero(target->id) || has_zero(delivery->method))
        return fail(error, -EINVAL, "%s is written in C, so its names cannot hold a zero byte",
                    (*type)->name);
    bool atomic;
    *method = types_find_method(*type, delivery->method, &atomic);
    if (!*method)
        return fail(error, -ENOENT, "%s has no method \"%s\"", (*type)->name,
                    delivery->method.data);
    return 0;
}

void methods_invoke(void *context, struct invocation *invocation)
{
    struct process *process = context;
    const struct keel_type *type = NULL;
    const struct keel_method *method = NULL;
    struct error error;
    if (resolve(process, invocation, &type, &method, &error) < 0) {
        if (error.code == -ENOENT)
            member_decline(invocation, type ? MEMBER_LACKS_METHOD : MEMBER_LACKS_TYPE,
                           (struct flow_message){.body = bytes_of_text(error.message)});
        else
            fail_step(process, invocation, MEMBER_FAILURE_PLAIN, error.message);
        return;
    }
    if (invocation->step == INVOCATION_ACTIVATE) {
        struct instance_memory *memory = must_calloc(1, sizeof *memory + type->instance_bytes);
        memory->type = type;
        invocation->instance->user = memory;
        invocation->instance->has_no_deactivation = !type->deactivate;
    }
    if ((invocation->step == INVOCATION_ACTIVATE && !type->activate) ||
        (invocation->step == INVOCATION_DEACTIVATE && !type->deactivate)) {
        member_return(invocation, FLOW_OK, (struct flow_message){0});
        return;
    }

    struct step *step = new_step(process, invocation);
    const bool nested = invocation->delivery.flags & FLOW_NESTED;
    step->type = type;
    step->method = method;
    step->work =
        (struct fiber_work){.run = run_step,
                            .method = true,
                            .awaited = nested || (invocation->delivery.flags & FLOW_NEEDED),
                            .refuse = nested ? refuse_step : NULL};
    if (invocation->step != INVOCATION_DEACTIVATE) /* Which no other host could run. */
        step->work.give_back = give_back_step;
    scheduler_spawn(process->scheduler, &step->work);
}

_Static_assert((int)FIBERS_FOR_METHODS > (int)FLOW_CROWD,
               "a method that is put off can be hastened");

void methods_hasten(void *context, struct invocation *invocation)
{
    const struct process *process = context;
    struct step *step = invocation->user;
    scheduler_hasten(process->scheduler, &step->work);
}

void methods_preempt(void *context, struct invocation *invocation)
{
    struct step *step = invocation->user;
    step->self.preempted = true;
    if (step->self.sleeper)
        sleeper_interrupt(step->self.sleeper);
}

void methods_dropped(void *context, struct instance *instance)
{
    struct instance_memory *memory = instance->user;
    if (memory && memory->type->release)
        memory->type->release(memory->bytes);
    free(memory);
}

/* ---- How a method ends ---- */

static struct step *step_of(const struct keel *self)
{
    CHECK(self->invocation); /* The process's handle was passed for a method's `self`. */
    return CONTAINER_OF(self, struct step, self);
}

static int choose(struct step *step, bool tail_call)
{
    const struct buffer earlier = step->output;
    step->output = step->draft;
    step->draft = earlier;
    step->draft.size = 0;
    step->tail_call = tail_call;
    return 0;
}

static int check_result(const struct keel *self, size_t size)
{
    const size_t limit = member_payload_max(self->process->member);
    if (size <= limit)
        return 0;
    return sdk_fail(-EMSGSIZE,
                    "a result or tail call of %zu bytes is over the cluster's limit of %zu", size,
                    limit);
}

int keel_return(struct keel *self, struct keel_bytes result)
{
    struct step *step = step_of(self);
    if (check_result(self, result.size) < 0)
        return -EMSGSIZE;
    put_bytes(&step->draft, bytes_from_public(result));
    return choose(step, false);
}

int keel_returnf(struct keel *self, const char *format, ...)
{
    struct step *step = step_of(self);
    size_t room = 64;
    for (;;) {
        va_list arguments;
        va_start(arguments, format);
        const int length =
            vsnprintf((char *)buffer_reserve(&step->draft, room), room, format, arguments);
        va_end(arguments);
        if (length < 0)
            return sdk_fail(-EINVAL, "the result cannot be formatted as \"%s\"", format);
        if ((size_t)length < room) {
            step->draft.size = (size_t)length;
            return choose(step, false);
        }
        room = (size_t)length + 1;
    }
}

__attribute__((format(printf, 3, 0))) static int
fail_as(struct keel *self, enum member_failure failure, const char *format, va_list arguments)
{
    char message[sizeof(struct error)];
    (void)vsnprintf(message, sizeof message, format, arguments);
    sdk_fail(-EREMOTEIO, "%s", message);
    if (self && self->invocation) {
        step_of(self)->failure = failure;
        step_of(self)->failure_hash = hash_bytes(bytes_of_text(keel_error()), 0);
    }
    return -EREMOTEIO;
}

int keel_fail(struct keel *self, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const int status = fail_as(self, MEMBER_FAILURE_PLAIN, format, arguments);
    va_end(arguments);
    return status;
}

int keel_fail_terminal(struct keel *self, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const int status = fail_as(self, MEMBER_FAILURE_TERMINAL, format, arguments);
    va_end(arguments);
    return status;
}

int keel_fail_retry(struct keel *self, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    const int status = fail_as(self, MEMBER_FAILURE_RETRY, format, arguments);
    va_end(arguments);
    return status;
}

static int tail_call(struct keel *self, struct keel_ref target, const char *method,
                     struct keel_bytes argument, uint64_t flags)
{
    struct step *step = step_of(self);
    if (self->invocation->step != INVOCATION_METHOD)
        return sdk_fail(-EINVAL, "activation and deactivation cannot end in a tail call");
    struct flow_record next = {
        .type = FLOW_TAIL_CALL,
        .flags = flags,
        .target = target_of(target),
        .name = bytes_of_text(method),
        .message.body = bytes_from_public(argument),
    };
    int status = check_result(self, argument.size);
    if (status == 0)
        status = flow_check_record(&next, scheduler_error());
    if (status < 0)
        return status;

    struct bytes *const parts[] = {&next.message.body, &next.target.type, &next.target.id,
                                   &next.name};
    copy_parts(&step->draft, parts, COUNT_OF(parts));
    step->next = next;
    return choose(step, true);
}

int keel_tail_call(struct keel *self, struct keel_ref target, const char *method,
                   struct keel_bytes argument)
{
    return tail_call(self, target, method, argument, 0);
}

int keel_tail_call_yielding(struct keel *self, const char *method, struct keel_bytes argument)
{
    return tail_call(self, keel_self(self), method, argument, FLOW_RELEASE_LOCK);
}

/* ---- What a method knows ---- */

static const struct flow_delivery *delivery_of(const struct keel *self)
{
    return &step_of(self)->self.invocation->delivery;
}

struct keel_ref keel_self(const struct keel *self)
{
    const struct flow_target *target = &delivery_of(self)->target;
    const char *type = (const char *)target->type.data;
    return target->kind == FLOW_SERVICE ? keel_service(type)
                                        : keel_actor(type, (const char *)target->id.data);
}

const char *keel_method_name(const struct keel *self)
{
    return (const char *)delivery_of(self)->method.data;
}

void *keel_instance(const struct keel *self)
{
    const struct instance *instance = step_of(self)->self.invocation->instance;
    return instance ? ((struct instance_memory *)instance->user)->bytes : NULL;
}

void *keel_context(const struct keel *keel)
{
    return keel->invocation ? step_of(keel)->type->context : keel->process->options.context;
}

uint64_t keel_request_id(const struct keel *self)
{
    return delivery_of(self)->ticket.request;
}

uint32_t keel_attempt(const struct keel *self)
{
    return (uint32_t)min_u64(delivery_of(self)->attempt, UINT32_MAX);
}

struct keel_bytes keel_traceparent(const struct keel *self)
{
    const struct bytes parent = step_of(self)->self.invocation->trace.parent;
    return keel_data(parent.data, parent.size);
}

struct keel_bytes keel_tracestate(const struct keel *self)
{
    const struct bytes state = step_of(self)->self.invocation->trace.state;
    return keel_data(state.data, state.size);
}

uint64_t keel_token(const struct keel *self)
{
    return delivery_of(self)->epoch;
}

bool keel_preempted(const struct keel *keel)
{
    return keel->preempted || keel->process->ended;
}

struct keel *keel_process(struct keel *keel)
{
    return &keel->process->handle;
}

/* Calls and tells: blocking, as futures, and with callbacks. */
#include "runtime/sdk/c/internal.h"

#include <stdlib.h>

/* A thread that has left this much for the loop's holder waits for its next call to be sent. */
#define POSTED_BYTES_MAX (4 * MIB)

/* No more is copied, or moved by a buffer's growth, while the mailbox is locked. */
#define CALL_BATCH_BYTES_ENOUGH (32 * KIB)

/* A call that outlives the function that made it. With the loop held, until it is answered. */
struct keel_future {
    struct process *process;
    struct member_request request;
    struct list link; /* In its handle's `futures`. */
    bool answered;
    int status;
    struct buffer result; /* Or the message. */

    struct loop_action *awaiter;
    keel_callback *done;
    void *context;
    struct fiber_work work;
};

static int describe(struct flow_record *record, uint64_t flags, struct keel_ref target,
                    const char *method, struct keel_bytes argument,
                    const struct keel_call_options *given)
{
    struct keel_call_options options;
    const int status = take_sized(&options, sizeof options, given, "keel_call_options");
    const bool timed = (flags & FLOW_WANTS_ANSWER) && options.timeout_ms != KEEL_FOREVER;
    *record = (struct flow_record){
        .type = FLOW_REQUEST,
        .flags = flags,
        .target = target_of(target),
        .name = bytes_of_text(method),
        .timeout = timed ? options.timeout_ms * MILLISECOND : 0,
        .key = bytes_of_text(options.idempotency_key),
        .message.body = bytes_from_public(argument),
    };
    if (status < 0 || !options.traceparent)
        return status;
    return trace_take(bytes_of_text(options.traceparent), bytes_of_text(options.tracestate),
                      &record->trace, scheduler_error());
}

/* ---- Blocking ---- */

int keel_call_with(struct keel *keel, struct keel_ref target, const char *method,
                   struct keel_bytes argument, const struct keel_call_options *options,
                   struct keel_bytes *result)
{
    struct flow_record record;
    const int status = describe(&record, FLOW_WANTS_ANSWER, target, method, argument, options);
    if (status == 0)
        return perform_record(keel, &record, &(struct record_reply){.body = result});
    if (result)
        *result = block_copy((struct bytes){0});
    return status;
}

int keel_call(struct keel *keel, struct keel_ref target, const char *method,
              struct keel_bytes argument, struct keel_bytes *result)
{
    return keel_call_with(keel, target, method, argument, NULL, result);
}

int keel_tell_with(struct keel *keel, struct keel_ref target, const char *method,
                   struct keel_bytes argument, const struct keel_call_options *options)
{
    struct flow_record record;
    const int status = describe(&record, 0, target, method, argument, options);
    return status < 0 ? status : perform_record(keel, &record, &(struct record_reply){0});
}

int keel_tell(struct keel *keel, struct keel_ref target, const char *method,
              struct keel_bytes argument)
{
    return keel_tell_with(keel, target, method, argument, NULL);
}

int keel_delete(struct keel *keel, struct keel_ref actor)
{
    const struct flow_record record = {.type = FLOW_DELETE, .target = target_of(actor)};
    return perform_record(keel, &record, &(struct record_reply){0});
}

/* ---- Calls under way ---- */

static void free_future(void *object)
{
    struct keel_future *future = object;
    buffer_free(&future->result);
    free(future);
}

static void recycle(struct keel_future *future)
{
    list_remove(&future->link);
    buffer_reset(&future->result, POOLED_BUFFER_BYTES_MAX);
    object_pool_give(&future->process->future_pool, future, free_future);
}

void futures_abandon(struct list *futures)
{
    for (struct list *link; (link = list_pop(futures));) {
        struct keel_future *future = CONTAINER_OF(link, struct keel_future, link);
        if (future->answered)
            recycle(future);
    }
}

void calls_free(struct process *process)
{
    futures_abandon(&process->futures);
    object_pool_free(&process->future_pool, free_future);
}

static void run_callback(struct fiber_work *work, struct pooled_fiber *pooled)
{
    struct keel_future *future = CONTAINER_OF(work, struct keel_future, work);
    fiber_lend_loop(pooled);
    future->done(future->context, future->status,
                 keel_data(buffer_text(&future->result), future->result.size));
    fiber_hold_loop(pooled);
    recycle(future);
}

static void hand_over(struct keel_future *future);

static void answered(struct member_request *request, const struct member_answer *answer)
{
    struct keel_future *future = CONTAINER_OF(request, struct keel_future, request);
    struct scheduler *scheduler = future->process->scheduler;
    scheduler_demand(scheduler, -1);
    if (!future->done && !list_linked(&future->link)) {
        recycle(future);
        return;
    }
    future->answered = true;
    future->status = answer->status;
    buffer_reserve(&future->result, answer->message.body.size + 1); /* With a closing zero. */
    put_bytes(&future->result, answer->message.body);
    if (future->done) {
        future->work = (struct fiber_work){.run = run_callback, .awaited = true};
        scheduler_spawn(scheduler, &future->work);
    } else if (future->awaiter) {
        hand_over(future);
    }
}

/* An operation that sends a call, and leaves a future to take its answer or its refusal. */
struct launch {
    struct operation operation;
    struct flow_record record;
    const struct error *invalid; /* Why it cannot be sent, if that is known beforehand. */
    bool awaitable;
    keel_callback *done;
    void *context;
    struct keel_future *future;
};

static struct keel_future *future_of(struct launch *launch)
{
    if (launch->future)
        return launch->future;
    struct keel *keel = launch->operation.keel;
    struct process *process = keel->process;
    struct keel_future *future = object_pool_take(&process->future_pool, sizeof *future);
    *future = (struct keel_future){
        .process = process,
        .request.done = answered,
        .result = future->result,
        .done = launch->done,
        .context = launch->context,
    };
    if (launch->awaitable)
        list_append(keel->invocation ? &keel->futures : &process->futures, &future->link);
    scheduler_demand(process->scheduler, +1);
    return launch->future = future;
}

static int issue_launch(struct operation *operation, struct error *error)
{
    struct launch *launch = CONTAINER_OF(operation, struct launch, operation);
    const struct keel *keel = operation->keel;
    if (launch->invalid) {
        *error = *launch->invalid;
        return error->code;
    }
    const int status = member_send(keel->process->member, keel->invocation, &launch->record,
                                   &future_of(launch)->request, error);
    return status < 0 ? status : OPERATION_DONE;
}

static void launch_refused(struct operation *operation, const struct error *error)
{
    struct launch *launch = CONTAINER_OF(operation, struct launch, operation);
    member_request_fail(&future_of(launch)->request, error);
}

static void prepare(struct launch *launch, uint64_t flags, struct keel_ref target,
                    const char *method, struct keel_bytes argument,
                    const struct keel_call_options *options)
{
    launch->operation.issue = issue_launch;
    launch->operation.refused = launch_refused;
    if (describe(&launch->record, flags, target, method, argument, options) < 0)
        launch->invalid = scheduler_error();
}

/* ---- Futures ---- */

struct keel_future *keel_start(struct keel *keel, struct keel_ref target, const char *method,
                               struct keel_bytes argument, const struct keel_call_options *options)
{
    struct launch launch = {.awaitable = true};
    prepare(&launch, FLOW_WANTS_ANSWER, target, method, argument, options);
    operation_perform(keel, &launch.operation);
    return launch.future;
}

struct awaiting {
    struct loop_action action;
    struct keel_future *future;
    struct error *error;
    int status;
    bool wants_result;
    struct keel_bytes result;
};

static void hand_over(struct keel_future *future)
{
    struct awaiting *awaiting = CONTAINER_OF(future->awaiter, struct awaiting, action);
    struct scheduler *scheduler = future->process->scheduler;
    const struct bytes result = buffer_bytes(&future->result);
    awaiting->status = future->status;
    if (future->status < 0)
        fail(awaiting->error, future->status, "%.*s", BYTES_ARGS(result));
    else if (awaiting->wants_result)
        awaiting->result = block_copy(result);
    recycle(future);
    loop_action_finish(scheduler, &awaiting->action);
}

static void start_awaiting(struct loop_action *action)
{
    struct keel_future *future = CONTAINER_OF(action, struct awaiting, action)->future;
    CHECK(!future->awaiter);
    future->awaiter = action;
    if (future->answered)
        hand_over(future);
}

int keel_await(struct keel *keel, struct keel_future *future, struct keel_bytes *result)
{
    struct awaiting awaiting = {
        .action.start = start_awaiting,
        .future = future,
        .error = scheduler_error(),
        .wants_result = result != NULL,
        .result = block_copy((struct bytes){0}),
    };
    scheduler_perform(keel->process->scheduler, &awaiting.action);
    block_adopt(keel, awaiting.result);
    if (result)
        *result = awaiting.result;
    return awaiting.status;
}

/* ---- Callbacks ---- */

/* Calls that threads have left for the loop's holder, to spare themselves the wait for it. They
 * share one operation, so that a call costs no allocation. */
struct call_batch {
    struct operation operation;
    struct buffer calls; /* Each a `struct posted`, and then its record. */
    size_t issued_bytes;
    struct keel_future *future; /* Of the next call, if that has had to wait for credit. */
};

struct posted {
    keel_callback *done;
    void *context;
    size_t record_bytes;
};

/* Returns false if it has to wait for credit. */
static bool issue_next_posted(struct call_batch *call_batch)
{
    struct posted posted;
    const struct bytes rest =
        bytes_after(buffer_bytes(&call_batch->calls), call_batch->issued_bytes);
    memcpy(&posted, rest.data, sizeof posted);
    struct launch launch = {
        .operation.keel = call_batch->operation.keel,
        .done = posted.done,
        .context = posted.context,
        .future = call_batch->future,
    };
    CHECK(flow_take_record(bytes_slice(rest, sizeof posted, posted.record_bytes), &launch.record));
    struct error error;
    const int status = issue_launch(&launch.operation, &error);
    call_batch->future = status == -EAGAIN ? launch.future : NULL;
    if (status == -EAGAIN)
        return false;
    if (status < 0)
        launch_refused(&launch.operation, &error);
    call_batch->issued_bytes += sizeof posted + posted.record_bytes;
    return true;
}

static int issue_call_batch(struct operation *operation, struct error *unused)
{
    struct call_batch *call_batch = CONTAINER_OF(operation, struct call_batch, operation);
    struct process *process = operation->keel->process;
    scheduler_lock_mailbox(process->scheduler);
    if (process->open_call_batch == call_batch)
        process->open_call_batch = NULL;
    scheduler_unlock_mailbox(process->scheduler, NULL);

    while (call_batch->issued_bytes < call_batch->calls.size) {
        if (!issue_next_posted(call_batch))
            return -EAGAIN;
    }
    process->posted_bytes -= call_batch->calls.capacity;
    buffer_free(&call_batch->calls);
    free(call_batch);
    return OPERATION_DONE;
}

static struct call_batch *new_call_batch(void)
{
    struct call_batch *call_batch = NEW(struct call_batch);
    call_batch->operation.issue = issue_call_batch;
    return call_batch;
}

static void add_to_call_batch(struct process *process, struct call_batch *call_batch,
                              const struct launch *launch)
{
    struct buffer *calls = &call_batch->calls;
    const size_t start = calls->size, capacity = calls->capacity;
    if (capacity == 0)
        buffer_reserve(calls, KIB);
    buffer_extend(calls, sizeof(struct posted));
    flow_put_record(calls, &launch->record);
    const struct posted posted = {launch->done, launch->context,
                                  calls->size - start - sizeof posted};
    memcpy(calls->data + start, &posted, sizeof posted);
    process->posted_bytes += calls->capacity - capacity;
}

static void post_small(struct process *process, const struct launch *launch)
{
    struct loop_action *fresh = NULL;
    scheduler_lock_mailbox(process->scheduler);
    if (!process->open_call_batch ||
        process->open_call_batch->calls.size >= CALL_BATCH_BYTES_ENOUGH) {
        process->open_call_batch = new_call_batch();
        fresh = operation_action(&process->handle, &process->open_call_batch->operation);
    }
    add_to_call_batch(process, process->open_call_batch, launch);
    scheduler_unlock_mailbox(process->scheduler, fresh);
}

static void post_large(struct process *process, const struct launch *launch)
{
    struct call_batch *call_batch = new_call_batch();
    add_to_call_batch(process, call_batch, launch);
    scheduler_lock_mailbox(process->scheduler);
    process->open_call_batch = NULL; /* Or this thread's next call would overtake. */
    scheduler_unlock_mailbox(process->scheduler,
                             operation_action(&process->handle, &call_batch->operation));
}

static bool may_post(const struct process *process, const struct launch *launch)
{
    struct error error;
    return !scheduler_on_fiber(process->scheduler) && !launch->invalid &&
           process->posted_bytes + flow_record_bytes(&launch->record) <= POSTED_BYTES_MAX &&
           flow_check_record(&launch->record, &error) == 0;
}

static void launch_async(struct keel *keel, struct launch *launch)
{
    if (!may_post(keel->process, launch))
        operation_perform(&keel->process->handle, &launch->operation);
    else if (flow_record_bytes(&launch->record) < CALL_BATCH_BYTES_ENOUGH)
        post_small(keel->process, launch);
    else
        post_large(keel->process, launch);
}

FLATTEN void keel_call_async(struct keel *keel, struct keel_ref target, const char *method,
                             struct keel_bytes argument, const struct keel_call_options *options,
                             keel_callback *done, void *context)
{
    struct launch launch = {.done = done, .context = context};
    prepare(&launch, FLOW_WANTS_ANSWER, target, method, argument, options);
    launch_async(keel, &launch);
}

void keel_tell_async(struct keel *keel, struct keel_ref target, const char *method,
                     struct keel_bytes argument, const struct keel_call_options *options,
                     keel_callback *done, void *context)
{
    struct launch launch = {.done = done, .context = context};
    prepare(&launch, 0, target, method, argument, options);
    launch_async(keel, &launch);
}

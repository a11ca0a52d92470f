/* A command's way to its answer: in order, and through a queue if it has to wait. */
#include <errno.h>

#include "engine/base/text.h"
#include "runtime/member/copy.h"
#include "runtime/sdk/binding/internal.h"

/* How long a drain or a leave waits for the cluster to take one of the commands before it. */
#define DEPARTURE_PATIENCE (10 * SECOND)

int operation_options(const struct operation *operation, const struct option *options,
                      struct error *error)
{
    return options_take(operation->command.options, options, &operation->binding->texts, error);
}

int operation_traced_options(const struct operation *operation, struct option own,
                             struct trace_context *trace, struct error *error)
{
    if (!operation->command.options.size)
        return 0;
    struct bytes parent = {0}, state = {0};
    const struct option options[] = {
        {TRACE_PARENT, .text = &parent}, {TRACE_STATE, .text = &state}, own, {0}};
    const int status = operation_options(operation, options, error);
    return status < 0 ? status : trace_take(parent, state, trace, error);
}

struct flow_target operation_target(const struct operation *operation)
{
    const struct binding_command *command = &operation->command;
    const struct invocation *invocation = operation->asker->invocation;
    if (invocation && !command->type.data && !command->id.data)
        return invocation->delivery.target;
    return (struct flow_target){command->id.data ? FLOW_ACTOR : FLOW_SERVICE, command->type,
                                command->id};
}

int operation_send(struct operation *operation, const struct flow_record *record,
                   struct error *error)
{
    return member_send(operation->binding->member, operation->asker->invocation, record,
                       &operation->request, error);
}

/* ---- Requests ---- */

static int issue_request(struct operation *operation, struct error *error)
{
    const struct binding_command *command = &operation->command;
    const bool is_call = command->operation == BINDING_CALL;
    struct flow_record record = {
        .type = FLOW_REQUEST,
        .flags = is_call ? FLOW_WANTS_ANSWER : 0,
        .target = operation_target(operation),
        .name = command->name,
        .key = command->key,
    };
    if (command->key.data && !command->key.size)
        return fail(error, -EINVAL, "the idempotency key is empty; give one, or leave it out");
    const struct option timeout = {is_call ? "timeoutMs" : NULL, .duration = &record.timeout,
                                   .endless = true, .nonzero = true};
    int status = operation_traced_options(operation, timeout, &record.trace, error);
    if (record.timeout == NEVER)
        record.timeout = 0;
    if (status == 0)
        status = arguments_for(&record.target, command->value, &record.message.body, error);
    return status < 0 ? status : operation_send(operation, &record, error);
}

static int issue_delete(struct operation *operation, struct error *error)
{
    const struct flow_record record = {.type = FLOW_DELETE, .target = operation_target(operation)};
    return operation_send(operation, &record, error);
}

static int issue_departure(struct operation *operation, struct error *error)
{
    struct binding *binding = operation->binding;
    binding->leaving = true;
    timer_stop(binding->loop, &binding->departure_timer);
    (operation->command.operation == BINDING_DRAIN ? member_drain : member_leave)(binding->member);
    return MEMBER_DONE;
}

static void answer_result(struct operation *operation, const struct member_answer *answer,
                          struct buffer *out)
{
    put_result(out, answer->message);
}

static void answer_added(struct operation *operation, const struct member_answer *answer,
                         struct buffer *out)
{
    put_decimal(out, answer->added);
}

static void answer_removed(struct operation *operation, const struct member_answer *answer,
                           struct buffer *out)
{
    put_decimal(out, answer->removed);
}

static const struct operation_kind {
    issue_function *issue;
    answer_function *answer;
    bool needs_invocation, ends;
} kinds[] = {
    [BINDING_CALL] = {issue_request, .answer = answer_result},
    [BINDING_TELL] = {.issue = issue_request},
    [BINDING_DELETE] = {.issue = issue_delete},
    [BINDING_RETURN] = {issue_ending, .needs_invocation = true, .ends = true},
    [BINDING_FAIL] = {issue_ending, .needs_invocation = true, .ends = true},
    [BINDING_TAIL_CALL] = {issue_ending, .needs_invocation = true, .ends = true},
    [BINDING_GET] = {issue_get, .answer = answer_get},
    [BINDING_SET] = {.issue = issue_set},
    [BINDING_CLEAR] = {.issue = issue_clear},
    [BINDING_COUNT] = {issue_count, .answer = answer_count},
    [BINDING_SCAN] = {issue_scan, .answer = answer_scan},
    [BINDING_UPDATE] = {.issue = issue_update},
    [BINDING_REMIND] = {.issue = issue_remind},
    [BINDING_UNREMIND] = {issue_unremind, .answer = answer_removed},
    [BINDING_REMINDERS] = {issue_reminders, .answer = answer_reminders},
    [BINDING_CREATE_TOPIC] = {issue_create_topic, .answer = answer_added},
    [BINDING_DELETE_TOPIC] = {issue_delete_topic, .answer = answer_removed},
    [BINDING_PUBLISH] = {.issue = issue_publish},
    [BINDING_SUBSCRIBE] = {.issue = issue_subscribe},
    [BINDING_UNSUBSCRIBE] = {issue_unsubscribe, .answer = answer_removed},
    [BINDING_SUBSCRIPTIONS] = {issue_subscriptions, .answer = answer_subscriptions},
    [BINDING_RECALL] = {issue_recall, answer_recall, .needs_invocation = true},
    [BINDING_REMEMBER] = {issue_remember, .needs_invocation = true},
    [BINDING_FLUSH] = {issue_flush, .needs_invocation = true},
    [BINDING_DESCRIBE] = {issue_describe, .needs_invocation = true},
    [BINDING_DRAIN] = {.issue = issue_departure},
    [BINDING_LEAVE] = {.issue = issue_departure},
};

static const struct operation_kind *kind_of(const struct operation *operation)
{
    return &kinds[operation->command.operation];
}

/* ---- Answers ---- */

static void free_operation(void *object)
{
    struct operation *operation = object;
    buffer_free(&operation->copy);
    free(operation);
}

static void recycle(struct operation *operation)
{
    buffer_reset(&operation->copy, POOLED_BUFFER_BYTES_MAX);
    object_pool_give(&operation->binding->operation_pool, operation, free_operation);
}

static size_t begin_answer(const struct operation *operation, enum binding_event_kind kind)
{
    const struct binding_event event = {.kind = kind, .number = operation->command.ticket};
    return events_begin(&operation->binding->events, &event);
}

static void report_answer(struct operation *operation, const struct member_answer *answer)
{
    struct events *events = &operation->binding->events;
    const bool recalls_nothing =
        operation->command.operation == BINDING_RECALL && answer->status == -ENOENT;
    const bool failed = answer->status < 0 && !recalls_nothing;
    const size_t start = begin_answer(operation, failed ? BINDING_FAILURE : BINDING_ANSWER);
    if (failed)
        put_failure(&events->queued, answer);
    else if (kind_of(operation)->answer)
        kind_of(operation)->answer(operation, answer, &events->queued);
    events_end(events, start, 0);
}

static void keep_failure(struct asker *asker, int code, struct bytes message)
{
    if (asker->failure || !asker->invocation)
        return;
    asker->failure = NEW(struct error);
    fail(asker->failure, code, "%.*s", BYTES_ARGS(message));
}

static void answered(struct member_request *request, const struct member_answer *answer)
{
    struct operation *operation = CONTAINER_OF(request, struct operation, request);
    struct binding *binding = operation->binding;
    const struct binding_command command = operation->command;
    if (command.ticket && !binding->closing)
        report_answer(operation, answer);
    recycle(operation);

    struct asker *asker = binding->closing ? NULL : invocations_find(binding, command.invocation);
    if (!asker)
        return;
    if (command.ticket) {
        asker->calls -= command.operation == BINDING_CALL;
        return;
    }
    if (answer->status < 0)
        keep_failure(asker, answer->status, answer->message.body);
    if (--asker->effects == 0)
        operations_resume(binding, asker);
}

/* ---- Issuing ---- */

/* Only the log puts a write before whatever is sent after it. */
static bool awaits_effects(const struct operation *operation)
{
    return operation->asker->effects &&
           (kind_of(operation)->ends || operation->command.operation == BINDING_FLUSH ||
            !member_state_in_log(operation->binding->member));
}

static int issue(struct operation *operation, struct error *error)
{
    struct binding *binding = operation->binding;
    struct asker *asker = operation->asker;
    if (awaits_effects(operation))
        return -EAGAIN;
    buffer_reset(&binding->value, SCRATCH_KEPT_BYTES);
    const int status = binding->rejoining ? -EAGAIN : kind_of(operation)->issue(operation, error);
    if (status == -EAGAIN && !list_linked(&asker->link))
        list_append(&binding->starved, &asker->link);
    if (status == 0 && !operation->command.ticket)
        asker->effects += asker->invocation != NULL;
    else if (status == 0)
        asker->calls += operation->command.operation == BINDING_CALL;
    return status;
}

/* For a queued operation that needed nothing from the cluster after all. */
static void report_done(struct operation *operation, int status, const struct error *error)
{
    struct binding *binding = operation->binding;
    if (operation->command.ticket && status < 0) {
        report_answer(operation, &(struct member_answer){
                                     .status = status,
                                     .message.body = bytes_of_text(error->message),
                                 });
    } else if (operation->command.ticket) {
        const size_t start = begin_answer(operation, BINDING_ANSWER);
        put_bytes(&binding->events.queued, buffer_bytes(&binding->value));
        events_end(&binding->events, start, 0);
    } else if (status < 0) {
        keep_failure(operation->asker, status, bytes_of_text(error->message));
    }
}

static bool is_departure(const struct operation *operation)
{
    return kind_of(operation)->issue == issue_departure;
}

static void departure_overdue(struct timer *timer)
{
    struct binding *binding = CONTAINER_OF(timer, struct binding, departure_timer);
    struct error why;
    fail(&why, -ESHUTDOWN,
         "this was not sent: the process is leaving, and the cluster takes nothing");
    LIST_EACH(link, &binding->process.queue) {
        struct operation *operation = CONTAINER_OF(link, struct operation, link);
        if (is_departure(operation))
            break;
        list_remove(link);
        report_done(operation, why.code, &why);
        recycle(operation);
    }
    operations_resume(binding, &binding->process);
}

static void watch_departure(struct binding *binding)
{
    binding->departure_timer.fire = departure_overdue;
    timer_start(binding->loop, &binding->departure_timer,
                loop_now(binding->loop) + DEPARTURE_PATIENCE);
}

void operations_resume(struct binding *binding, struct asker *asker)
{
    list_remove(&asker->link);
    for (struct list *link; (link = list_pop(&asker->queue));) {
        struct operation *operation = CONTAINER_OF(link, struct operation, link);
        struct error error;
        const int status = issue(operation, &error);
        if (status == -EAGAIN) {
            list_prepend(&asker->queue, link);
            return;
        }
        if (asker == &binding->process && timer_running(&binding->departure_timer))
            watch_departure(binding);
        if (status == 0) {
            buffer_reset(&operation->copy, POOLED_BUFFER_BYTES_MAX);
            continue;
        }
        const bool ends = kind_of(operation)->ends;
        report_done(operation, status, &error);
        recycle(operation);
        if (ends) {
            invocations_release(binding, asker);
            return;
        }
    }
}

void operations_resume_starved(struct binding *binding)
{
    struct list starved;
    list_init(&starved);
    list_splice(&starved, &binding->starved);
    for (struct list *link; (link = list_pop(&starved));)
        operations_resume(binding, CONTAINER_OF(link, struct asker, link));
}

static void enqueue(struct operation *operation)
{
    struct binding_command *command = &operation->command;
    struct bytes *const texts[] = {&command->type, &command->id,    &command->name,
                                   &command->key,  &command->value, &command->options};
    struct bytes *present[COUNT_OF(texts)];
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        if (texts[i]->data)
            present[count++] = texts[i];
    copy_parts(&operation->copy, present, count);
    list_append(&operation->asker->queue, &operation->link);
}

static int find_asker(struct binding *binding, const struct binding_command *command,
                      struct asker **asker, struct error *error)
{
    if ((unsigned)command->operation >= COUNT_OF(kinds))
        return fail(error, -EINVAL, "there is no operation %u", (unsigned)command->operation);
    const struct operation_kind *kind = &kinds[command->operation];
    *asker =
        command->invocation ? invocations_find(binding, command->invocation) : &binding->process;
    if (!*asker || (*asker)->ending)
        return fail(error, -EINVAL,
                    "the method has ended, so it can do nothing more; await all its work before "
                    "it returns");
    if (kind->needs_invocation && !command->invocation)
        return fail(error, -EINVAL, "only a running method can do this");
    return kind->ends ? 0 : check_depth(command->value, error);
}

int operations_submit(struct binding *binding, const struct binding_command *command,
                      struct error *error)
{
    struct asker *asker = NULL;
    int status = find_asker(binding, command, &asker, error);
    if (status < 0)
        return status;
    struct operation *operation = object_pool_take(&binding->operation_pool, sizeof *operation);
    operation->binding = binding;
    operation->asker = asker;
    operation->command = *command;
    operation->request = (struct member_request){.done = answered};
    const bool ends = asker->ending = kind_of(operation)->ends;
    if (ends)
        operation->command.ticket = 0;

    /* A description depends on no earlier command, and the language takes it without waiting. */
    const bool in_turn = list_empty(&asker->queue);
    if (command->operation == BINDING_DESCRIBE)
        status = issue_describe(operation, error);
    else
        status = in_turn ? issue(operation, error) : -EAGAIN;
    if (status == -EAGAIN) {
        enqueue(operation);
        if (is_departure(operation))
            watch_departure(binding);
        binding->value.size = 0;
        return ends ? BINDING_DONE : BINDING_PENDING;
    }
    if (status != 0)
        recycle(operation);
    if (ends)
        invocations_release(binding, asker);
    return status;
}

void operations_fail_queued(struct asker *asker, const struct error *why)
{
    for (struct list *link; (link = list_pop(&asker->queue));) {
        struct operation *operation = CONTAINER_OF(link, struct operation, link);
        report_done(operation, why->code, why);
        recycle(operation);
    }
}

void operations_drop_queued(struct binding *binding, struct asker *asker)
{
    list_remove(&asker->link);
    for (struct list *link; (link = list_pop(&asker->queue));)
        recycle(CONTAINER_OF(link, struct operation, link));
}

void operations_free(struct binding *binding)
{
    if (timer_running(&binding->departure_timer))
        timer_stop(binding->loop, &binding->departure_timer);
    operations_drop_queued(binding, &binding->process);
    object_pool_free(&binding->operation_pool, free_operation);
}

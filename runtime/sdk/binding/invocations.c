/* Hands each step of an invocation to the language, and ends it as the language says. */
#include <errno.h>
#include <inttypes.h>

#include "engine/base/report.h"
#include "runtime/sdk/binding/internal.h"
#include "runtime/sidecar/format/envelope.h"
#include "runtime/sidecar/format/json.h"

/* ---- Askers ---- */

struct asker *invocations_find(const struct binding *binding, uint64_t number)
{
    struct table_entry *entry =
        number ? table_find(&binding->invocations, hash_counter(number)) : NULL;
    return entry ? CONTAINER_OF(entry, struct asker, entry) : NULL;
}

static struct asker *add_asker(struct binding *binding, struct invocation *invocation)
{
    struct asker *asker = object_pool_take(&binding->asker_pool, sizeof *asker);
    *asker = (struct asker){.invocation = invocation, .number = ++binding->last_number};
    list_init(&asker->queue);
    table_insert(&binding->invocations, &asker->entry, hash_counter(asker->number));
    invocation->user = asker;
    return asker;
}

void invocations_release(struct binding *binding, struct asker *asker)
{
    operations_drop_queued(binding, asker);
    table_remove(&binding->invocations, &asker->entry);
    free(asker->failure);
    buffer_free(&asker->memories);
    object_pool_give(&binding->asker_pool, asker, free);
}

void invocations_free(struct binding *binding)
{
    struct table *table = &binding->invocations;
    for (struct table_entry *entry = table_next(table, NULL), *next; entry; entry = next) {
        next = table_next(table, entry);
        invocations_release(binding, CONTAINER_OF(entry, struct asker, entry));
    }
    table_free(table);
    object_pool_free(&binding->asker_pool, free);
}

/* ---- The member's callbacks ---- */

const struct atomic_policy *invocations_policy(void *context, const struct flow_delivery *delivery)
{
    const struct binding *binding = context;
    const struct declared_type *type = declared_type_find(&binding->types, &delivery->target);
    const struct declared_method *method =
        type ? declared_method_find(type, delivery->method) : NULL;
    return method && method->atomic ? &type->policy : NULL;
}

static uint64_t number_of(const struct instance *instance)
{
    return instance ? (uintptr_t)instance->user : 0;
}

static void decline(struct invocation *invocation, const struct declared_type *type)
{
    const struct flow_delivery *delivery = &invocation->delivery;
    struct error error;
    if (type)
        fail(&error, -ENOENT, "%s has no method \"%s\"", delivery->target.type.data,
             delivery->method.data);
    else
        fail(&error, -ENOENT, "this process does not host %s", delivery->target.type.data);
    member_decline(invocation, type ? MEMBER_LACKS_METHOD : MEMBER_LACKS_TYPE,
                   (struct flow_message){.body = bytes_of_text(error.message)});
}

/* A failure that no caller will see is reported here. */
static void fail_invocation(struct invocation *invocation, enum member_failure failure,
                            struct flow_message message)
{
    const struct flow_delivery *delivery = &invocation->delivery;
    const bool deactivating = invocation->step == INVOCATION_DEACTIVATE;
    if ((deactivating || delivery->origin != FLOW_FROM_CALL) && !invocation->preempted)
        report(REPORT_WARNING, "%s[%s].%s failed: %.*s", delivery->target.type.data,
               delivery->target.id.data,
               deactivating ? "deactivate" : (const char *)delivery->method.data,
               BYTES_ARGS(message.body));
    member_fail(invocation, failure, message);
}

static void fail_with(struct invocation *invocation, enum member_failure failure, const char *why)
{
    fail_invocation(invocation, failure, (struct flow_message){.body = bytes_of_text(why)});
}

static void announce(struct binding *binding, struct invocation *invocation,
                     const struct declared_type *type, const struct declared_method *method)
{
    static const enum binding_event_kind kinds[] = {
        [INVOCATION_ACTIVATE] = BINDING_ACTIVATE,
        [INVOCATION_METHOD] = BINDING_INVOKE,
        [INVOCATION_DEACTIVATE] = BINDING_DEACTIVATE,
    };
    const struct binding_event event = {
        .kind = kinds[invocation->step],
        .number = add_asker(binding, invocation)->number,
        .instance = number_of(invocation->instance),
        .type = (uint32_t)(type - binding->types.at),
        .method = method ? (uint32_t)(method - type->methods) : 0,
        .id = invocation->delivery.target.id,
    };
    struct buffer *out = &binding->events.queued;
    const size_t start = events_begin(&binding->events, &event);
    size_t keywords_at = out->size;
    if (invocation->step == INVOCATION_METHOD)
        keywords_at += put_arguments(out, &invocation->delivery);
    events_end(&binding->events, start, out->size - keywords_at);
}

void invocations_invoke(void *context, struct invocation *invocation)
{
    struct binding *binding = context;
    const struct flow_delivery *delivery = &invocation->delivery;
    const enum invocation_step step = invocation->step;
    const struct declared_type *type = declared_type_find(&binding->types, &delivery->target);
    const struct declared_method *method =
        type ? declared_method_find(type, delivery->method) : NULL;
    if (!type || (!method && step != INVOCATION_DEACTIVATE)) {
        decline(invocation, type);
        return;
    }
    /* Any repair would give two actors one name. */
    if (step == INVOCATION_ACTIVATE && !is_utf8(delivery->target.id)) {
        fail_with(invocation, MEMBER_FAILURE_TERMINAL, "this type's ids must be UTF-8");
        return;
    }
    if (step == INVOCATION_ACTIVATE) /* NOLINTNEXTLINE(performance-no-int-to-ptr): only a number. */
        invocation->instance->user = (void *)(uintptr_t)++binding->last_number;
    if (step == INVOCATION_ACTIVATE)
        invocation->instance->has_no_deactivation = !type->deactivates;
    if ((step == INVOCATION_ACTIVATE && !type->activates) ||
        (step == INVOCATION_DEACTIVATE && !type->deactivates))
        member_return(invocation, FLOW_OK, (struct flow_message){0});
    else
        announce(binding, invocation, type, method);
}

void invocations_preempt(void *context, struct invocation *invocation)
{
    struct binding *binding = context;
    struct asker *asker = invocation->user;
    if (!asker->ending)
        events_add(&binding->events,
                   &(struct binding_event){.kind = BINDING_PREEMPT, .number = asker->number});
    operations_resume(binding, asker);
}

void invocations_dropped(void *context, struct instance *instance)
{
    struct binding *binding = context;
    if (instance->user && !binding->closing)
        events_add(&binding->events,
                   &(struct binding_event){.kind = BINDING_DROP, .instance = number_of(instance)});
}

/* ---- Endings. Each either ends the step, or fails and does nothing. ---- */

static int end_in_failure(struct operation *operation, struct error *error)
{
    const struct binding_command *command = &operation->command;
    struct method_error thrown = {.name = command->name, .stack = command->key};
    bool retry = false;
    const struct option options[] = {
        {"terminal", .flag = &thrown.terminal}, {"retry", .flag = &retry}, {0}};
    if (operation_options(operation, options, error) < 0)
        return -EINVAL;
    struct buffer attributes = {0};
    envelope_put_error(&attributes, &thrown);
    const enum member_failure otherwise = retry ? MEMBER_FAILURE_RETRY : MEMBER_FAILURE_PLAIN;
    fail_invocation(operation->asker->invocation,
                    thrown.terminal ? MEMBER_FAILURE_TERMINAL : otherwise,
                    (struct flow_message){buffer_bytes(&attributes), command->value});
    buffer_free(&attributes);
    return 0;
}

static int end_in_tail_call(struct operation *operation, struct error *error)
{
    const struct binding_command *command = &operation->command;
    struct invocation *invocation = operation->asker->invocation;
    if (invocation->step != INVOCATION_METHOD)
        return fail(error, -EINVAL, "activation and deactivation cannot end in a tail call");
    const struct flow_target target = operation_target(operation);
    struct flow_message message = {0};
    bool releases = false;
    const struct option release = {"releaseLock", .flag = &releases};
    struct trace_context trace = {0};
    if (operation_traced_options(operation, release, &trace, error) < 0 ||
        arguments_for(&target, command->value, &message.body, error) < 0)
        return -EINVAL;
    if (trace.parent.size)
        invocation->trace = trace;
    member_tail_call(invocation, &target, command->name, message, releases ? FLOW_RELEASE_LOCK : 0);
    return 0;
}

static int end_as_asked(struct operation *operation, struct error *error)
{
    const struct binding_command *command = &operation->command;
    if (command->operation == BINDING_FAIL)
        return end_in_failure(operation, error);
    if (check_depth(command->value, error) < 0)
        return -EINVAL;
    if (command->operation == BINDING_TAIL_CALL)
        return end_in_tail_call(operation, error);
    member_return(operation->asker->invocation, FLOW_OK,
                  (struct flow_message){.body = command->value});
    return 0;
}

int issue_ending(struct operation *operation, struct error *error)
{
    const struct asker *asker = operation->asker;
    struct invocation *invocation = asker->invocation;
    if (asker->calls)
        member_abandon_calls(operation->binding->member, invocation);
    invocation->user = NULL;
    if (asker->failure && operation->command.operation != BINDING_FAIL)
        fail_with(invocation, MEMBER_FAILURE_PLAIN, asker->failure->message);
    else if (end_as_asked(operation, error) < 0)
        fail_with(invocation, MEMBER_FAILURE_TERMINAL, error->message);
    return MEMBER_DONE;
}

/* ---- What else only an invocation can ask ---- */

int issue_flush(struct operation *operation, struct error *error)
{
    struct asker *asker = operation->asker;
    if (!asker->failure)
        return MEMBER_DONE;
    *error = *asker->failure;
    free(asker->failure);
    asker->failure = NULL;
    return error->code;
}

int issue_describe(struct operation *operation, struct error *error)
{
    const struct invocation *invocation = operation->asker->invocation;
    const struct flow_delivery *delivery = &invocation->delivery;
    struct buffer *out = &operation->binding->value;
    out->size = 0;
    buffer_printf(out,
                  "{\"request\":\"%" PRIu64 "\",\"attempt\":%" PRIu64 ",\"token\":%" PRIu64
                  ",\"atomic\":%s,\"isCall\":%s,\"traceparent\":",
                  delivery->ticket.request, delivery->attempt, delivery->epoch,
                  invocation->atomic ? "true" : "false",
                  delivery->origin == FLOW_FROM_CALL ? "true" : "false");
    json_put_string(out, invocation->trace.parent);
    put_text(out, ",\"tracestate\":");
    json_put_string(out, invocation->trace.state);
    put_u8(out, '}');
    return MEMBER_DONE;
}

void answer_recall(struct operation *operation, const struct member_answer *answer,
                   struct buffer *out)
{
    const bool found = answer->status == 0;
    buffer_printf(out, "{\"key\":\"%s\",\"found\":%s", operation->memory.key,
                  found ? "true" : "false");
    if (found && answer->message.body.size) {
        put_text(out, ",\"result\":");
        put_value(out, answer->message.body);
    }
    put_u8(out, '}');
}

int issue_recall(struct operation *operation, struct error *error)
{
    struct binding *binding = operation->binding;
    struct asker *asker = operation->asker;
    if (!operation->command.name.size)
        return fail(error, -EINVAL, "a step needs a name");
    const int status = member_recall(binding->member, asker->invocation, operation->command.name,
                                     &operation->memory, &operation->request, error);
    if (status >= 0)
        put_bytes(&asker->memories, bytes_of(&operation->memory, sizeof operation->memory));
    if (status == MEMBER_DONE)
        answer_recall(operation, &(struct member_answer){.status = -ENOENT}, &binding->value);
    return status;
}

int issue_remember(struct operation *operation, struct error *error)
{
    struct asker *asker = operation->asker;
    struct member_memory *memories = (void *)asker->memories.data;
    const size_t count = asker->memories.size / sizeof *memories;
    size_t at = count; /* Usually the latest. */
    while (at > 0 && !bytes_are(operation->command.key, memories[at - 1].key))
        at--;
    if (at == 0)
        return fail(error, -EINVAL, "no step of this method has that key");
    const int status = member_remember(
        operation->binding->member, asker->invocation, &memories[at - 1],
        (struct flow_message){.body = operation->command.value}, &operation->request, error);
    if (status == 0) {
        memories[at - 1] = memories[count - 1];
        asker->memories.size -= sizeof *memories;
    }
    return status;
}

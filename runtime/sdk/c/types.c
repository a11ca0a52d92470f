/* The types that a process hosts, and which of their methods are atomic. */
#include "runtime/sdk/c/internal.h"

#include "engine/base/text.h"
#include "runtime/protocol/methods.h"

const struct hosted_type *types_find(const struct process *process,
                                     const struct flow_target *target)
{
    for (size_t i = 0; i < process->type_count; i++) {
        const struct keel_type *type = &process->types[i].given;
        if (type->service == (target->kind == FLOW_SERVICE) && bytes_are(target->type, type->name))
            return &process->types[i];
    }
    return NULL;
}

static const struct keel_method *find_in(const struct keel_method *methods, const char *name)
{
    for (const struct keel_method *method = methods; method && method->name; method++)
        if (strcmp(method->name, name) == 0)
            return method;
    return NULL;
}

static const struct keel_method *find_exactly(const struct keel_type *type, const char *name,
                                              bool *atomic)
{
    const struct keel_method *method = find_in(type->methods, name);
    *atomic = type->atomic || !method;
    return method ? method : find_in(type->atomic_methods, name);
}

const struct keel_method *types_find_method(const struct keel_type *type, struct bytes name,
                                            bool *atomic)
{
    const struct keel_method *method = find_exactly(type, (const char *)name.data, atomic);
    return method ? method : find_exactly(type, "*", atomic);
}

static bool has_atomic_methods(const struct keel_type *type)
{
    return type->atomic || type->atomic_methods;
}

static const struct atomic_policy *policy_for(void *context, const struct flow_delivery *delivery)
{
    const struct hosted_type *type = types_find(context, &delivery->target);
    bool atomic;
    return type && has_atomic_methods(&type->given) &&
                   types_find_method(&type->given, delivery->method, &atomic) && atomic
               ? &type->policy
               : NULL;
}

/* ---- Taking them over ---- */

static struct flow_target offer_of(const struct keel_type *type)
{
    return (struct flow_target){.kind = type->service ? FLOW_SERVICE : FLOW_ACTOR,
                                .type = bytes_of_text(type->name)};
}

static int check_methods(const struct keel_type *type, const struct keel_method *methods,
                         const struct keel_method *others)
{
    for (const struct keel_method *method = methods; method && method->name; method++) {
        if (!method->run)
            return sdk_fail(-EINVAL, "%s.%s has no function", type->name, method->name);
        if (find_in(methods, method->name) != method || find_in(others, method->name))
            return sdk_fail(-EINVAL, "%s.%s is listed twice", type->name, method->name);
    }
    return 0;
}

static int check_policy(const struct keel_type *type)
{
    if (!has_atomic_methods(type) &&
        (type->pipelined || type->retries || type->retry_delay_ms || type->retry_delay_max_ms))
        return sdk_fail(-EINVAL,
                        "only atomic methods are pipelined or retried, and %s has none; set "
                        "`atomic` or `atomic_methods`",
                        type->name);
    if (type->pipelined && type->service)
        return sdk_fail(-EINVAL, "%s is a service, so it has no queue to pipeline", type->name);
    if (type->retry_delay_max_ms && type->retry_delay_max_ms < type->retry_delay_ms)
        return sdk_fail(-EINVAL, "%s's retry_delay_max_ms is less than its retry_delay_ms",
                        type->name);
    return 0;
}

static int check_type(const struct process *process, const struct keel_type *type)
{
    if (!type->name || !type->name[0] || (!type->methods && !type->atomic_methods))
        return sdk_fail(-EINVAL, "a struct keel_type needs a name and methods");
    const struct flow_target offer = offer_of(type);
    if (types_find(process, &offer))
        return sdk_fail(-EINVAL, "%s is listed twice among the types", type->name);
    if (type->service &&
        (type->activate || type->deactivate || type->release || type->instance_bytes))
        return sdk_fail(-EINVAL, "%s is a service, so it has no instances to activate", type->name);
    if (check_methods(type, type->methods, NULL) < 0 ||
        check_methods(type, type->atomic_methods, type->methods) < 0)
        return -EINVAL;
    return check_policy(type);
}

static uint64_t retry_limit(uint32_t retries)
{
    switch (retries) {
    case 0:
        return FLOW_RETRIES_DEFAULT;
    case KEEL_NO_RETRIES:
        return 0;
    case KEEL_FOREVER:
        return UINT64_MAX;
    default:
        return retries;
    }
}

static void list_methods(struct buffer *out, const struct keel_type *type,
                         const struct keel_method *methods)
{
    for (const struct keel_method *method = methods; !type->service && method && method->name;
         method++)
        flow_put_method(out, bytes_of_text(type->name), bytes_of_text(method->name));
}

static int add_type(struct process *process, const struct keel_type *given, struct buffer *offers)
{
    struct hosted_type *hosted = &process->types[process->type_count];
    const struct keel_type *type = &hosted->given;
    int status = take_sized(&hosted->given, sizeof *type, given, "keel_type");
    if (status == 0)
        status = check_type(process, type);
    if (status < 0)
        return status;
    process->type_count++;
    hosted->policy = (struct atomic_policy){
        .retry = {retry_limit(type->retries), type->retry_delay_ms * MILLISECOND,
                  type->retry_delay_max_ms * MILLISECOND},
        .pipelined = type->pipelined,
    };
    if (has_atomic_methods(type))
        process->handler.policy = policy_for;
    const struct flow_target offer = offer_of(type);
    flow_put_offer(offers, offer.kind, offer.type);
    list_methods(&process->methods, type, type->methods);
    list_methods(&process->methods, type, type->atomic_methods);
    return 0;
}

int types_copy(struct process *process, struct buffer *offers)
{
    const struct keel_type *const *given = process->options.types;
    size_t count = 0;
    while (given && given[count])
        count++;
    if (count > FLOW_OFFERS_MAX)
        return sdk_fail(-EINVAL, "a process can host %d types, and not %zu", FLOW_OFFERS_MAX,
                        count);

    process->types = must_calloc(count, sizeof *process->types);
    int status = 0;
    for (size_t i = 0; i < count && status == 0; i++)
        status = add_type(process, given[i], offers);
    flow_sort_methods(&process->methods);
    return status;
}

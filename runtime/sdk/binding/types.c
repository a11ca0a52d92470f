#include "runtime/sdk/binding/types.h"

#include <errno.h>
#include <stdlib.h>

#include "runtime/protocol/methods.h"
#include "runtime/sdk/binding/options.h"
#include "runtime/sidecar/format/json.h"

const struct declared_type *declared_type_find(const struct declared_types *types,
                                               const struct flow_target *target)
{
    for (size_t i = 0; i < types->count; i++) {
        const struct declared_type *type = &types->at[i];
        if (type->service == (target->kind == FLOW_SERVICE) &&
            bytes_equal(buffer_bytes(&type->name), target->type))
            return type;
    }
    return NULL;
}

struct declared_method *declared_method_find(const struct declared_type *type, struct bytes name)
{
    for (size_t i = 0; i < type->method_count; i++)
        if (bytes_equal(buffer_bytes(&type->methods[i].name), name))
            return &type->methods[i];
    return NULL;
}

static size_t count_elements(struct bytes array)
{
    size_t count = 0;
    for (struct bytes element; json_next_element(&array, &element);)
        count++;
    return count;
}

static int take_methods(struct declared_type *type, struct bytes methods, struct bytes classic,
                        struct error *error)
{
    type->methods = must_calloc(count_elements(methods), sizeof *type->methods);
    for (struct bytes name; json_next_element(&methods, &name);) {
        struct declared_method *method = &type->methods[type->method_count++];
        json_put_text_of(&method->name, name);
        method->atomic = true;
    }
    int status = 0;
    struct buffer text = {0};
    for (struct bytes name; status == 0 && json_next_element(&classic, &name); text.size = 0) {
        json_put_text_of(&text, name);
        struct declared_method *method = declared_method_find(type, buffer_bytes(&text));
        if (method)
            method->atomic = false;
        else
            status = fail(error, -EINVAL, "%s lists \"%s\" as classic, and has no such method",
                          buffer_text(&type->name), buffer_text(&text));
    }
    buffer_free(&text);
    return status;
}

static bool has_atomic_method(const struct declared_type *type)
{
    for (size_t i = 0; i < type->method_count; i++)
        if (type->methods[i].atomic)
            return true;
    return false;
}

static int check_type(struct declared_type *type, struct error *error)
{
    const char *name = buffer_text(&type->name);
    const struct atomic_policy *policy = &type->policy;
    const struct flow_retry *retry = &policy->retry;
    if (!type->name.size)
        return fail(error, -EINVAL, "an actor type or service needs a name");
    if (!type->method_count)
        return fail(error, -EINVAL, "%s declares no methods", name);
    if (type->service && (type->activates || type->deactivates))
        return fail(error, -EINVAL, "%s is a service, so it has no instances to activate", name);
    if (type->service && policy->pipelined)
        return fail(error, -EINVAL, "%s is a service, so it has no queue to pipeline", name);
    if (!has_atomic_method(type) && (policy->pipelined || retry->limit != FLOW_RETRIES_DEFAULT ||
                                     retry->first || retry->longest))
        return fail(error, -EINVAL, "only atomic methods are pipelined or retried, and %s has none",
                    name);
    if (retry->longest && retry->longest < retry->first)
        return fail(error, -EINVAL, "%s's longest retry delay is less than its first", name);
    return 0;
}

static int take_type(struct declared_type *type, struct bytes object, struct error *error)
{
    struct bytes name = {0}, methods = {0}, classic = {0};
    struct flow_retry *retry = &type->policy.retry;
    retry->limit = FLOW_RETRIES_DEFAULT;
    const struct option options[] = {
        {"name", .text = &name},
        {"service", .flag = &type->service},
        {"pipelined", .flag = &type->policy.pipelined},
        {"methods", .array = &methods},
        {"classic", .array = &classic},
        {"activate", .flag = &type->activates},
        {"deactivate", .flag = &type->deactivates},
        {"retries", .count = &retry->limit, .endless = true},
        {"retryDelayMs", .duration = &retry->first, .nonzero = true},
        {"retryDelayMaxMs", .duration = &retry->longest, .nonzero = true},
        {0},
    };
    struct buffer storage = {0};
    int status = options_take(object, options, &storage, error);
    put_bytes(&type->name, name);
    buffer_free(&storage);
    if (status == 0)
        status = take_methods(type, methods, classic, error);
    return status < 0 ? status : check_type(type, error);
}

int declared_types_take(struct declared_types *types, struct bytes array, struct error *error)
{
    const size_t count = count_elements(array);
    if (count > FLOW_OFFERS_MAX)
        return fail(error, -EINVAL, "a process can host %d types, and not %zu", FLOW_OFFERS_MAX,
                    count);
    types->at = must_calloc(count, sizeof *types->at);
    for (struct bytes object; json_next_element(&array, &object);) {
        struct declared_type *type = &types->at[types->count++];
        if (take_type(type, object, error) < 0)
            return -EINVAL;
        const struct flow_target offer = {.kind = type->service ? FLOW_SERVICE : FLOW_ACTOR,
                                          .type = buffer_bytes(&type->name)};
        if (declared_type_find(types, &offer) != type)
            return fail(error, -EINVAL, "two types are named %s", buffer_text(&type->name));
        flow_put_offer(&types->offers, offer.kind, offer.type);
        for (size_t i = 0; i < type->method_count && !type->service; i++)
            flow_put_method(&types->methods, offer.type, buffer_bytes(&type->methods[i].name));
        types->any_atomic |= has_atomic_method(type);
    }
    flow_sort_methods(&types->methods);
    return 0;
}

void declared_types_free(struct declared_types *types)
{
    for (size_t i = 0; i < types->count; i++) {
        struct declared_type *type = &types->at[i];
        for (size_t m = 0; m < type->method_count; m++)
            buffer_free(&type->methods[m].name);
        free(type->methods);
        buffer_free(&type->name);
    }
    free(types->at);
    buffer_free(&types->offers);
    buffer_free(&types->methods);
}

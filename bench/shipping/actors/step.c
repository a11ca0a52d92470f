#include "bench/shipping/actors/step.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/random.h>

enum { BATCH_MAX = 256 };

struct instance {
    json_t *entries, *memory;
};

/* ---- Values ---- */

json_t *keep(struct step *step, json_t *value)
{
    if (value)
        json_array_append_new(step->kept, value);
    return value;
}

json_t *make(struct step *step, const char *format, ...)
{
    json_error_t error;
    va_list values;
    va_start(values, format);
    json_t *value = json_vpack_ex(&error, 0, format, values);
    va_end(values);
    if (!value && step->status == 0)
        check(step, keel_fail(step->self, "cannot make %s: %s", format, error.text));
    return keep(step, value);
}

json_t *copy_of(struct step *step, const json_t *value)
{
    return keep(step, json_deep_copy(value));
}

const char *key_of(struct step *step, const char *kind, const char *id)
{
    return json_string_value(keep(step, allocated(json_sprintf("%s/%s", kind, id))));
}

json_t *take_batch(struct step *step, json_t *array)
{
    json_t *batch = make(step, "[]"), *rest = make(step, "[]");
    for (size_t i = 0; i < json_array_size(array); i++)
        json_array_append(i < BATCH_MAX ? batch : rest, json_array_get(array, i));
    json_array_clear(array);
    json_array_extend(array, rest);
    return batch;
}

uint64_t random_bits(void)
{
    uint64_t bits;
    if (getentropy(&bits, sizeof bits) != 0)
        abort();
    return bits;
}

json_t *random_name(struct step *step)
{
    return keep(step, json_sprintf("%016" PRIx64, random_bits()));
}

static struct keel_bytes encoded(struct step *step, const json_t *value)
{
    char *text = encode(value);
    const json_t *copy = keep(step, allocated(json_string_nocheck(text)));
    free(text);
    return keel_data(json_string_value(copy), json_string_length(copy));
}

/* ---- Messages ---- */

bool check(struct step *step, int status)
{
    if (step->status == 0)
        step->status = status;
    return step->status == 0;
}

json_t *call(struct step *step, struct keel_ref target, const char *method, const json_t *argument)
{
    struct keel_bytes result;
    if (step->status ||
        !check(step, keel_call(step->self, target, method, encoded(step, argument), &result)))
        return NULL;
    json_t *value = keep(step, decode(result));
    return json_is_null(value) ? NULL : value;
}

void tell(struct step *step, struct keel_ref target, const char *method, const json_t *argument)
{
    if (step->status == 0)
        check(step, keel_tell(step->self, target, method, encoded(step, argument)));
}

void tail_call(struct step *step, struct keel_ref target, const char *method,
               const json_t *argument)
{
    if (step->status == 0)
        check(step, keel_tail_call(step->self, target, method, encoded(step, argument)));
}

void continue_with(struct step *step, const char *method, const json_t *argument)
{
    tail_call(step, keel_self(step->self), method, argument);
}

void reply(struct step *step, const json_t *result)
{
    if (step->status == 0)
        check(step, keel_return(step->self, encoded(step, result)));
}

void refuse(struct step *step, const char *format, ...)
{
    if (step->status)
        return;
    char message[256];
    va_list values;
    va_start(values, format);
    vsnprintf(message, sizeof message, format, values);
    va_end(values);
    step->refused = true;
    check(step, keel_fail_terminal(step->self, "%s", message));
}

void remind(struct step *step, const char *name, const char *method, const json_t *argument,
            uint64_t period_ms)
{
    const struct keel_reminder reminder = {
        .size = sizeof reminder,
        .name = name,
        .method = method,
        .argument = encoded(step, argument),
        .delay_ms = period_ms,
        .period_ms = period_ms,
    };
    if (step->status == 0)
        check(step, keel_remind(step->self, keel_self(step->self), &reminder));
}

void cancel_reminder(struct step *step, const char *name)
{
    if (step->status == 0)
        check(step, keel_reminder_cancel(step->self, keel_self(step->self), name));
}

/* ---- State ---- */

json_t *entry(const struct step *step, const char *key)
{
    return field(step->entries, key);
}

json_t *fetch(struct step *step, const char *map, const char *key)
{
    if (step->status)
        return NULL;
    struct keel_bytes value;
    const int status = keel_state_get(step->self, keel_self(step->self), map, key, &value);
    return status != -ENOENT && check(step, status) ? keep(step, decode(value)) : NULL;
}

static int take_entry(void *object, const char *key, struct keel_bytes value)
{
    json_object_set_new(object, key, decode(value));
    return 0;
}

json_t *fetch_map(struct step *step, const char *map)
{
    json_t *object = make(step, "{}");
    if (step->status == 0)
        check(step,
              keel_state_scan(step->self, keel_self(step->self), map, NULL, take_entry, object));
    return object;
}

void change(struct step *step, const char *map, const char *key, const json_t *value)
{
    if (step->status)
        return;
    const struct keel_change update = {value ? KEEL_SET : KEEL_REMOVE, map, key,
                                       value ? encoded(step, value) : KEEL_NOTHING};
    if (!check(step, keel_state_update(step->self, keel_self(step->self), &update, 1, 0)) || map)
        return;
    keep(step, json_incref(entry(step, key))); /* The method may still use the old value. */
    if (value)
        json_object_set_new(step->entries, key, json_deep_copy(value));
    else
        json_object_del(step->entries, key);
}

/* ---- Hosting ---- */

static int run_step(struct keel *self, void (*run)(struct step *step), struct keel_bytes argument)
{
    const struct behaviour *behaviour = keel_context(self);
    const struct instance *instance = behaviour->service ? NULL : keel_instance(self);
    struct step step = {
        .self = self,
        .id = keel_self(self).id,
        .entries = instance ? instance->entries : NULL,
        .memory = instance ? instance->memory : NULL,
        .kept = allocated(json_array()),
    };
    step.argument = keep(&step, decode(argument));
    run(&step);
    json_decref(step.kept);

    /* Nobody waits for a tell, so its failure would go unseen. */
    const bool interrupted =
        step.status == -ESTALE || step.status == -ESHUTDOWN || step.status == -ECANCELED;
    if (step.status && !step.refused && !interrupted)
        fprintf(stderr, "shipping: a step of %s[%s] failed: %s\n", behaviour->name,
                step.id ? step.id : "", keel_error());
    return step.status;
}

static int dispatch(struct keel *self, struct keel_bytes argument)
{
    const struct behaviour *behaviour = keel_context(self);
    const char *name = keel_method_name(self);
    for (const struct handler *handler = behaviour->handlers; handler->name; handler++) {
        if (strcmp(name, handler->name) == 0)
            return run_step(self, handler->run, argument);
    }
    return keel_fail_terminal(self, "%s has no method \"%s\"", behaviour->name, name);
}

static void load(struct step *step)
{
    const struct behaviour *behaviour = keel_context(step->self);
    json_object_update(step->entries, fetch_map(step, NULL));
    if (behaviour->activate && step->status == 0)
        behaviour->activate(step);
}

static int activate(struct keel *self)
{
    *(struct instance *)keel_instance(self) = (struct instance){json_object(), json_object()};
    return run_step(self, load, keel_text("null"));
}

static void release(void *memory)
{
    const struct instance *instance = memory;
    json_decref(instance->entries);
    json_decref(instance->memory);
}

struct keel_type type_of(const struct behaviour *behaviour)
{
    static const struct keel_method methods[] = {{"*", dispatch}, {0}};
    struct keel_type type = {
        .size = sizeof type,
        .name = behaviour->name,
        .methods = methods,
        .context = (void *)behaviour,
        .service = behaviour->service,
        .atomic = true,
        .pipelined = behaviour->pipelined,
    };
    if (!behaviour->service) {
        type.activate = activate;
        type.release = release;
        type.instance_bytes = sizeof(struct instance);
    }
    return type;
}

#include "bench/shipping/actors/step.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/random.h>

enum { STORE_RETRY_MS = 50 };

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
    check(step, keel_fail(step->self, "%s", message));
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
    if (step->status)
        return;
    const int status = keel_reminder_cancel(step->self, keel_self(step->self), name);
    check(step, status == -ENOENT ? 0 : status); /* An earlier attempt may have done it. */
}

static int take_argument(void *context, const struct keel_reminder *reminder)
{
    *(json_t **)context = decode(reminder->argument);
    return 0;
}

json_t *reminder_argument(struct step *step, const char *name)
{
    json_t *argument = NULL;
    if (step->status == 0)
        check(step, keel_reminder_scan(step->self, keel_self(step->self), name, take_argument,
                                       &argument));
    return keep(step, argument);
}

/* ---- State ---- */

/* A method that fails is not retried, so a step outwaits a store that is in trouble. */
static bool try_again(struct step *step, int status)
{
    check(step, status == -EIO ? keel_sleep(step->self, STORE_RETRY_MS) : status);
    return status == -EIO && step->status == 0;
}

json_t *entry(const struct step *step, const char *key)
{
    return field(step->entries, key);
}

json_t *fetch(struct step *step, const char *map, const char *key)
{
    struct keel_bytes value;
    int status;
    do {
        if (step->status)
            return NULL;
        status = keel_state_get(step->self, keel_self(step->self), map, key, &value);
    } while (status != -ENOENT && try_again(step, status));
    return status == 0 ? keep(step, decode(value)) : NULL;
}

static int take_entry(void *object, const char *key, struct keel_bytes value)
{
    json_object_set_new(object, key, decode(value));
    return 0;
}

json_t *fetch_map(struct step *step, const char *map)
{
    json_t *object = make(step, "{}");
    while (step->status == 0 && try_again(step, keel_state_scan(step->self, keel_self(step->self),
                                                                map, NULL, take_entry, object)))
        json_object_clear(object);
    return object;
}

static void update(struct step *step, struct keel_ref actor, const struct keel_change *changes,
                   size_t count)
{
    while (step->status == 0 &&
           try_again(step, keel_state_update(step->self, actor, changes, count, KEEL_NO_WAIT)))
        ;
}

void change(struct step *step, const char *map, const char *key, json_t *value)
{
    json_array_append(step->changes,
                      make(step, "{s:s*, s:s, s:O*}", "map", map, "key", key, "value", value));
}

void write_changes(struct step *step)
{
    const size_t count = json_array_size(step->changes);
    if (count == 0 || step->status)
        return;
    struct keel_change *changes = allocated(calloc(count, sizeof *changes));
    for (size_t i = 0; i < count; i++) {
        const json_t *noted = json_array_get(step->changes, i);
        json_t *value = field(noted, "value");
        const char *map = json_string_value(field(noted, "map")), *key = text_of(noted, "key");
        changes[i] = (struct keel_change){value ? KEEL_SET : KEEL_REMOVE, map, key,
                                          value ? encoded(step, value) : KEEL_NOTHING};
        if (!map && value)
            json_object_set_new(step->entries, key, json_deep_copy(value));
        else if (!map)
            json_object_del(step->entries, key);
    }
    update(step, keel_self(step->self), changes, count);
    free(changes);
    json_array_clear(step->changes);

    const struct behaviour *behaviour = keel_context(step->self);
    if (behaviour->written)
        behaviour->written(step);
}

void write_to(struct step *step, struct keel_ref actor, const char *map, const char *key,
              const json_t *value)
{
    update(step, actor, &(struct keel_change){KEEL_SET, map, key, encoded(step, value)}, 1);
}

/* ---- Decide, then write ---- */

static json_t *message_of(struct step *step, struct keel_ref target, const char *method,
                          json_t *argument)
{
    return make(step, "{s:s, s:s*, s:s, s:O*}", "type", target.type, "id", target.id, "method",
                method, "argument", argument);
}

static struct keel_ref target_of(const json_t *message)
{
    return (struct keel_ref){text_of(message, "type"), json_string_value(field(message, "id"))};
}

void plan_tell(struct step *step, struct keel_ref target, const char *method, json_t *argument)
{
    json_array_append(step->tells, message_of(step, target, method, argument));
}

void plan_tell_once(struct step *step, struct keel_ref target, const char *method, json_t *argument)
{
    json_t *message = message_of(step, target, method, argument);
    json_object_set(message, "key", random_name(step));
    json_array_append(step->tells, message);
}

static void commit_plan(struct step *step, const char *ending, json_t *value)
{
    continue_with(step, "commit",
                  make(step, "{s:O, s:O, s:O*}", "changes", step->changes, "tells", step->tells,
                       ending, value));
}

void commit(struct step *step, json_t *result)
{
    commit_plan(step, "result", result);
}

void commit_then(struct step *step, struct keel_ref target, const char *method, json_t *argument)
{
    commit_plan(step, "then", message_of(step, target, method, argument));
}

static void carry_out_plan(struct step *step)
{
    json_array_extend(step->changes, field(step->argument, "changes"));
    write_changes(step);

    const json_t *tells = field(step->argument, "tells");
    for (size_t i = 0; i < json_array_size(tells) && step->status == 0; i++) {
        const json_t *message = json_array_get(tells, i);
        const struct keel_call_options options = {
            .size = sizeof options, .idempotency_key = json_string_value(field(message, "key"))};
        check(step, keel_tell_with(step->self, target_of(message), text_of(message, "method"),
                                   encoded(step, field(message, "argument")), &options));
    }

    const json_t *then = field(step->argument, "then");
    if (then)
        tail_call(step, target_of(then), text_of(then, "method"), field(then, "argument"));
    else
        reply(step, field(step->argument, "result"));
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
    step.changes = make(&step, "[]");
    step.tells = make(&step, "[]");
    run(&step);
    json_decref(step.kept);

    /* Nobody waits for a tell, so its failure would go unseen. */
    if (step.status && !step.refused && step.status != -ESTALE && step.status != -ESHUTDOWN)
        fprintf(stderr, "shipping: a step of %s[%s] failed: %s\n", behaviour->name,
                step.id ? step.id : "", keel_error());
    return step.status;
}

static int dispatch(struct keel *self, struct keel_bytes argument)
{
    const struct behaviour *behaviour = keel_context(self);
    const char *name = keel_method_name(self);
    if (!behaviour->service && strcmp(name, "commit") == 0)
        return run_step(self, carry_out_plan, argument);
    for (const struct handler *handler = behaviour->handlers; handler->name; handler++) {
        if (strcmp(name, handler->name) == 0)
            return run_step(self, handler->run, argument);
    }
    return keel_fail(self, "%s has no method \"%s\"", behaviour->name, name);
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
    };
    if (!behaviour->service) {
        type.activate = activate;
        type.release = release;
        type.instance_bytes = sizeof(struct instance);
    }
    return type;
}

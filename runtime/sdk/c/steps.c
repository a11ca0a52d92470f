/* keel_step(): an atomic method's effects outside Keel. */
#include "runtime/sdk/c/internal.h"

struct outside_effect {
    struct operation operation; /* One after another. */
    struct bytes name;
    struct member_memory memory;
    bool recalled;
    struct keel_bytes result;
};

static struct outside_effect *effect_of(struct operation *operation)
{
    return CONTAINER_OF(operation, struct outside_effect, operation);
}

static int issue_recall(struct operation *operation, struct error *error)
{
    struct outside_effect *effect = effect_of(operation);
    const struct keel *self = operation->keel;
    return member_recall(self->process->member, self->invocation, effect->name, &effect->memory,
                         &operation->request, error);
}

static void take_recalled(struct operation *operation, const struct member_answer *answer)
{
    effect_of(operation)->recalled = true;
    effect_of(operation)->result = block_copy(answer->message.body);
}

static int issue_remember(struct operation *operation, struct error *error)
{
    const struct outside_effect *effect = effect_of(operation);
    const struct keel *self = operation->keel;
    return member_remember(self->process->member, self->invocation, &effect->memory,
                           (struct flow_message){.body = bytes_from_public(effect->result)},
                           &operation->request, error);
}

static int perform(struct keel *self, struct outside_effect *effect, struct operation operation)
{
    effect->operation = operation;
    return operation_perform(self, &effect->operation);
}

static int make(struct keel *self, struct outside_effect *effect, keel_step_function *run,
                void *context)
{
    struct keel_bytes made = KEEL_NOTHING;
    int status = run(context, effect->memory.key, &made);
    if (status >= 0) {
        effect->result = block_copy(bytes_from_public(made));
        status = perform(self, effect, (struct operation){.issue = issue_remember});
    }
    if (status < 0)
        keel_free(&effect->result);
    return status;
}

int keel_step(struct keel *self, const char *name, keel_step_function *run, void *context,
              struct keel_bytes *result)
{
    struct outside_effect effect = {.name = bytes_of_text(name),
                                    .result = block_copy((struct bytes){0})};
    const struct error earlier = *scheduler_error();
    int status =
        effect.name.size && run
            ? perform(self, &effect, (struct operation){issue_recall, .take = take_recalled})
            : sdk_fail(-EINVAL, "a step needs a name and a function");
    if (!effect.recalled && (status == 0 || status == -ENOENT)) {
        *scheduler_error() = earlier; /* Finding no memory is no failure. */
        status = make(self, &effect, run, context);
    }
    block_adopt(self, effect.result);
    if (result)
        *result = effect.result;
    return status;
}

/* A crash of one invocation. Only a test kit asks for it, so no keeper shares the binding. */
#include "runtime/member/execution.h"
#include "runtime/sdk/binding/internal.h"

const struct invocation *binding_invocation(const struct binding *binding, uint64_t number)
{
    const struct asker *asker = invocations_find(binding, number);
    return asker && !asker->ending ? asker->invocation : NULL;
}

void binding_interrupt(struct binding *binding, uint64_t number, const struct error *why)
{
    struct asker *asker = invocations_find(binding, number);
    CHECK(asker && !asker->ending && !binding->guest);
    struct invocation *invocation = asker->invocation;
    const struct flow_record retry = {FLOW_RETRY, .ticket = invocation->delivery.ticket};
    operations_fail_queued(asker, why);
    invocations_release(binding, asker);

    /* A classic method's instance would outlive a mere interruption, and not a crash. */
    struct hosted_instance *hosted = resident_of(execution_of(invocation));
    if (hosted)
        hosted->spoiled = true;
    member_decline(invocation, MEMBER_INTERRUPTED, (struct flow_message){0});
    (void)member_send(binding->member, NULL, &retry, NULL, NULL); /* Or else it backs off. */
}

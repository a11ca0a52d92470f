#include "tests/sim/campaign/moves.h"

#include "runtime/member/instances.h"
#include "tests/sim/campaign/accounts.h"
#include "tests/sim/campaign/workload_internal.h"

/* A host whose application fails loses its actors in no order, and release 1 has no such rule. */
static bool is_orderly(const struct host *host)
{
    const struct trial *trial = host->trial;
    return !trial->plan.upgrading && !trial->workloads->outage_per_mille && host->id &&
           judge_trusts(trial->judge, host->id);
}

static bool keeps_instance(const struct host *host, const struct flow_target *actor)
{
    const struct hosted_instance *hosted = instances_find(&host->member->hosting, actor);
    return hosted && hosted->instance.active && !hosted->spoiled;
}

void moves_check_step(struct host *host, const struct invocation *invocation)
{
    struct trial *trial = host->trial;
    const struct flow_target *actor = &invocation->delivery.target;
    if (invocation->delivery.flags & FLOW_VACATE) {
        *(host->leaving ? &trial->tally->drain_moves : &trial->tally->balance_moves) += 1;
        if (invocation->step != INVOCATION_DEACTIVATE)
            trial_fail(trial, "moves: host %u runs an actor that it should vacate",
                       host->index + 1);
    }
    /* A revocation makes a pipelined instance stale, so it goes without a deactivation. */
    if (invocation->step != INVOCATION_ACTIVATE || !is_orderly(host) || is_account(actor))
        return;
    EACH_HOST(other, trial)
        if (other != host && !other->ended && is_orderly(other) && keeps_instance(other, actor))
            trial_fail(trial, "moves: host %u activates %.*s/%.*s, which is active on host %u",
                       host->index + 1, BYTES_ARGS(actor->type), BYTES_ARGS(actor->id),
                       other->index + 1);
}

void moves_check_departure(struct host *host)
{
    const struct trial *trial = host->trial;
    if (!host->member->draining || trial->plan.upgrading || trial->workloads->outage_per_mille ||
        !judge_trusts(trial->judge, 0))
        return;
    for (const struct instance *at = NULL; (at = member_next_instance(host->member, at));)
        if (!is_account(&at->target) && keeps_instance(host, &at->target))
            trial_fail(host->trial, "moves: host %u has drained, and %.*s/%.*s is still active",
                       host->index + 1, BYTES_ARGS(at->target.type), BYTES_ARGS(at->target.id));
}

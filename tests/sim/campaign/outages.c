/* Hosts that cannot run what they are given, for a while. */
#include "tests/sim/campaign/workload_internal.h"

#include "engine/base/text.h"
#include "runtime/member/internal.h"

static struct outage *outage_of(const struct host *host)
{
    return &host->trial->workloads->outages[host->index];
}

/* A restart would stop the methods that are running, so a busy host renews its offers instead. */
static void mend(struct trial *trial, void *subject)
{
    struct host *host = subject;
    struct outage *outage = outage_of(host);
    if (host->id && outage->member == host->id && !host->ended) {
        world_trace(trial->world, "host %u lacks nothing any more", host->index + 1);
        if (host->member->hosting.executions.count == 0)
            member_restarted(host->member);
        else if (outage->lack == MEMBER_LACKS_METHOD)
            member_withdraw_all(host->member);
        member_offer(host->member, buffer_bytes(&host->offers), NULL);
    }
    outage->member = 0;
}

static void begin_outage(struct host *host)
{
    static const enum member_decline lacks[] = {MEMBER_LACKS_METHOD, MEMBER_LACKS_METHOD,
                                                MEMBER_LACKS_TYPE, MEMBER_ABSENT};
    struct trial *trial = host->trial;
    *outage_of(host) = (struct outage){host->id, lacks[pick(trial, COUNT_OF(lacks))]};
    world_trace(trial->world, "host %u begins to decline (%d)", host->index + 1,
                outage_of(host)->lack);
    trial_after(trial, pick_scaled(trial->random, MILLISECOND, SECOND), mend, host);
}

/* The error names the call in its attributes, for the witness. Its body is run 0, for the caller.
 */
static bool decline(struct host *host, struct invocation *invocation, enum member_decline lack)
{
    struct trial *trial = host->trial;
    struct job job = {0};
    if (!bytes_are(invocation->delivery.target.type, LISTENER))
        job = job_of_message(trial, invocation->delivery.message.body);
    if (lack == MEMBER_LACKS_METHOD && job.keyed) /* That would free its key for another call. */
        return false;
    trial->tally->declines++;
    member_decline(invocation, lack,
                   (struct flow_message){bytes_of(&job.call, job.call ? sizeof job.call : 0),
                                         message_of_number(trial, 0)});
    return true;
}

bool outage_declines(struct host *host, struct invocation *invocation)
{
    struct trial *trial = host->trial;
    const struct outage *outage = outage_of(host);
    if (invocation->user || invocation->step == INVOCATION_DEACTIVATE || trial->calm ||
        !judge_upgraded(trial->judge))
        return false;
    if (!outage->member && pick(trial, 1000) < trial->workloads->outage_per_mille) {
        const bool alone = !(invocation->delivery.flags & (FLOW_NESTED | FLOW_BESIDE));
        if (invocation->instance && invocation->step == INVOCATION_METHOD && alone &&
            chance(trial, 30))
            return decline(host, invocation, MEMBER_LACKS_INSTANCE);
        begin_outage(host);
    }
    return outage->member == host->id && chance(trial, 80) &&
           decline(host, invocation, outage->lack);
}

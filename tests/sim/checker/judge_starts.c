/* Whether the rules allow a method to start: its step, its actor's lock and its fencing token. */
#include "tests/sim/checker/judge_internal.h"

/* An unfinished call that stands between `call` and its actor's lock: one that is inside, or that
 * queues ahead of it. */
static struct call *first_rival(const struct judge *judge, const struct call *call)
{
    bool ahead = !call->unordered;
    EACH_OPEN(other) {
        if (other == call)
            ahead = false;
        else if (other->actor == call->actor &&
                 (other->started || (ahead && !other->hold && !other->unordered)))
            return other;
    }
    return NULL;
}

static int take_lock(struct judge *judge, struct call *call, struct error *verdict)
{
    struct actor *actor = THE(actor, call->actor);
    if (call->hold && call->hold == actor->hold)
        return 0;
    for (struct call *rival; (rival = first_rival(judge, call));) {
        if (!drop(judge, rival))
            continue;
        if (!rival->started)
            return BREACH("G5: call %u overtook call %u at actor %u", call->id, rival->id,
                          call->actor);
        if (!rival->attempt)
            return BREACH("G6: call %u slipped in between two steps of call %u at actor %u",
                          call->id, rival->id, call->actor);
        return BREACH("G5: call %u entered actor %u, whose lock call %u holds", call->id,
                      call->actor, rival->id);
    }
    call->hold = ++actor->hold;
    actor->epoch_before_hold = actor->epoch;
    actor->shares_token = call->upgraded;
    return 0;
}

static int enter_actor(struct judge *judge, struct call *call, const struct fact *fact,
                       struct error *verdict)
{
    if (take_lock(judge, call, verdict) < 0)
        return -EPROTO;
    struct actor *actor = THE(actor, call->actor);
    EACH_OPEN(other) {
        if (other->actor != call->actor || !other->running)
            continue;
        if (other->host != fact->member)
            return BREACH("G5: actor %u runs on two members, for calls %u and %u", call->actor,
                          other->id, call->id);
        if (actor->shares_token && other->epoch != fact->epoch)
            return BREACH("G7: calls %u and %u run in actor %u with different fencing tokens",
                          other->id, call->id, call->actor);
    }
    /* Version 1 gives each call of a stack its own token, and they may start in another order. */
    if (fact->epoch < (actor->shares_token ? actor->epoch : actor->epoch_before_hold))
        return BREACH("G7: the fencing token of actor %u fell from %" PRIu64 " to %" PRIu64,
                      call->actor, actor->epoch, fact->epoch);
    actor->epoch = max_u64(actor->epoch, fact->epoch);
    return 0;
}

static int check_step(const struct call *call, const struct fact *fact, struct error *verdict)
{
    if (call->fate == FATE_UNKNOWN)
        return BREACH("G7: call %u started, and was never accepted", fact->call);
    if (call->fate == FATE_COMPLETED)
        return BREACH("G2: call %u started again after it completed", call->id);
    if (call->fate == FATE_WITHDRAWN)
        return BREACH("G4: call %u started after others went on without it", call->id);
    if (call->running)
        return BREACH("G3: run %u of call %u overlaps run %u", fact->run, call->id, call->running);
    if (fact->step != call->step || fact->actor != call->actor)
        return BREACH("G6: call %u started step %u on actor %u, and is at step %u on actor %u",
                      call->id, fact->step, fact->actor, call->step, call->actor);
    if (fact->attempt <= call->attempt)
        return BREACH("G1: attempt %u of call %u follows attempt %u", fact->attempt, call->id,
                      call->attempt);
    if (call->attempt && fact->epoch <= call->epoch)
        return BREACH("G7: the retry of call %u has no newer fencing token", call->id);
    return 0;
}

int hear_started(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    struct call *call = THE(call, fact->call);
    if (check_step(call, fact, verdict) < 0)
        return -EPROTO;
    const struct call *nested = drop_children(judge, call);
    if (nested)
        return BREACH("G4: call %u was retried before its nested call %u ended", call->id,
                      nested->id);
    if (call->actor && enter_actor(judge, call, fact, verdict) < 0)
        return -EPROTO;
    call->started = true;
    call->refusable = false;
    call->running = fact->run;
    call->host = fact->member;
    call->attempt = fact->attempt;
    call->epoch = fact->epoch;
    THE(run, fact->run)->call = call;
    return 0;
}

int hear_deactivating(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    EACH_OPEN(call)
        if (call->actor == fact->actor && call->running)
            return BREACH("G5: actor %u is deactivated while call %u runs", fact->actor, call->id);
    return 0;
}

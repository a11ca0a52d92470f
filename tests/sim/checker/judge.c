/* Follows calls through the log's facts, and hands every other fact to the rules that it concerns.
 */
#include "tests/sim/checker/judge_internal.h"

static void model_free(struct model *model)
{
    struct shelf *shelves[] = {&model->calls, &model->runs, &model->actors, &model->values,
                               &model->reads};
    for (size_t i = 0; i < COUNT_OF(shelves); i++)
        shelf_free(shelves[i]);
    free(model->members);
    *model = (struct model){0};
    list_init(&model->open);
}

struct judge *judge_open(enum orphan_policy policy)
{
    struct judge *judge = NEW(struct judge);
    judge->policy = policy;
    list_init(&judge->model.open);
    return judge;
}

void judge_close(struct judge *judge)
{
    model_free(&judge->model);
    free(judge->facts);
    free(judge);
}

bool judge_trusts(const struct judge *judge, uint64_t member)
{
    return !judge->model.rewound && (!member || is_live(judge, member));
}

void judge_upgrade(struct judge *judge, uint64_t position)
{
    if (!judge->upgraded_at) /* A salvaged node may record the version again. */
        judge->upgraded_at = position;
}

bool judge_upgraded(const struct judge *judge)
{
    return judge->upgraded_at != 0;
}

static bool under_version_2(const struct judge *judge)
{
    return judge->upgraded_at && judge->model.position >= judge->upgraded_at;
}

/* ---- Calls that end without a record ---- */

/* The paper's (cancel) and (preempt) are optional and race with execution, as does a timeout. So a
 * call that one of them could drop counts as dropped only once something else relies on that. */
static bool may_vanish(const struct call *call)
{
    return call->orphaned || call->refusable ||
           (call->may_time_out && !call->started && call->step == 0);
}

static struct call *first_child(const struct judge *judge, const struct call *parent)
{
    EACH_OPEN(call)
        if (call->parent == parent)
            return call;
    return NULL;
}

struct call *drop(struct judge *judge, struct call *call)
{
    if (call->running || !may_vanish(call))
        return call;
    struct call *obstacle = drop_children(judge, call);
    if (!obstacle) {
        call->fate = FATE_WITHDRAWN;
        list_remove(&call->link);
    }
    return obstacle;
}

struct call *drop_children(struct judge *judge, const struct call *parent)
{
    struct call *child, *obstacle = NULL;
    while (!obstacle && (child = first_child(judge, parent)))
        obstacle = drop(judge, child);
    return obstacle;
}

static bool nested_in_orphan(const struct call *call)
{
    for (const struct call *outer = call->parent; outer; outer = outer->parent)
        if (outer->orphaned)
            return true;
    return false;
}

/* ---- The log's facts ---- */

static void hear_joined(struct judge *judge, uint64_t member)
{
    struct model *model = &judge->model;
    model->members = must_grow(model->members, &model->member_capacity, model->member_count + 1,
                               sizeof *model->members);
    model->members[model->member_count++].id = member;
}

static void hear_gone(struct judge *judge, uint64_t member)
{
    struct model *model = &judge->model;
    model->rewound &= member != 0;
    for (size_t i = model->member_count; i-- > 0;)
        if (!member || model->members[i].id == member)
            model->members[i] = model->members[--model->member_count];
    EACH_OPEN(call) {
        if (call->running && !is_live(judge, call->host))
            call->running = 0;
        if (judge->policy != ORPHANS_AWAITED && call->caller && !is_live(judge, call->caller))
            call->orphaned = true;
    }
    if (judge->policy == ORPHANS_PREEMPTED)
        EACH_OPEN(call)
            call->orphaned |= nested_in_orphan(call);
}

/* The step goes to the end of the flow. By the paper's (nested), it is reachable at once if a
 * caller in its stack is on the same actor. */
static void arrive(struct judge *judge, struct call *call, uint32_t actor)
{
    call->actor = actor;
    call->hold = 0;
    call->started = call->unordered = call->refusable = false;
    call->upgraded = under_version_2(judge);
    for (const struct call *outer = call->parent; outer; outer = outer->parent)
        if (outer->actor == actor)
            call->hold = outer->hold;
    list_remove(&call->link);
    list_append(&judge->model.open, &call->link);
}

static int hear_request(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    struct call *call = THE(call, fact->call);
    if (call->fate != FATE_UNKNOWN)
        return fact->keyed ? 0 : BREACH("G2: call %u was accepted twice", fact->call);
    *call = (struct call){.id = fact->call, .fate = FATE_OPEN, .keyed = fact->keyed};
    call->told = fact->kind != FACT_CALLED;
    if (fact->kind == FACT_CALLED) {
        struct call *parent = THE(run, fact->run)->call;
        call->parent = parent && parent->running == fact->run ? parent : NULL;
        call->caller = fact->keyed ? 0 : fact->member;
        call->may_time_out = fact->may_time_out;
        call->orphaned = judge->policy == ORPHANS_PREEMPTED && nested_in_orphan(call);
    }
    arrive(judge, call, fact->actor);
    call->unordered = fact->kind == FACT_REMINDED;
    return 0;
}

static int hear_end(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    struct call *call = THE(run, fact->run)->call;
    if (!call || call->running != fact->run || call->host != fact->member)
        return BREACH("G2: run %u ended, and was not under way", fact->run);
    call->running = 0;
    if (fact->kind == FACT_INTERRUPTED) {
        EACH_OPEN(other)
            if (other != call && call->actor && other->actor == call->actor &&
                other->hold == call->hold)
                call->epoch = 0; /* Its retry may have to share their token. */
        return 0;
    }
    for (struct call *child; (child = first_child(judge, call));)
        child->parent = NULL;

    if (fact->kind == FACT_RETURNED) {
        call->fate = FATE_COMPLETED;
        call->result = fact->run;
        call->failed = fact->failed;
        call->refused = fact->refused;
        call->listed = fact->failed && under_version_2(judge) && !call->keyed &&
                       !is_live(judge, call->caller) &&
                       !(call->orphaned && judge->policy == ORPHANS_PREEMPTED);
        list_remove(&call->link);
        return 0;
    }
    call->step++;
    call->attempt = 0;
    if (fact->actor != call->actor || fact->releases_lock)
        arrive(judge, call, fact->actor);
    return 0;
}

/* ---- A host's failures, and the failed list ---- */

/* Only a call that has never started may end there, or one whose own caller pins the actor. */
static void hear_lacked(struct judge *judge, struct call *call)
{
    call->refusable |= !call->told && call->step == 0 && !call->attempt;
    for (const struct call *outer = call->parent; outer; outer = outer->parent)
        call->refusable |= call->actor && outer->actor == call->actor && outer->running;
}

static int hear_taken(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    struct call *call = THE(call, fact->call);
    if (fact->failure <= call->failure)
        return 0;
    if (call->fate == FATE_OPEN && drop(judge, call))
        return BREACH("hosts: call %u is in the failed list, and no method has ended it", call->id);
    if (call->fate == FATE_UNKNOWN || (call->fate == FATE_COMPLETED && !call->failed) ||
        call->discarded || is_live(judge, call->caller) || call->step != fact->step)
        return BREACH("failed list: call %u is there without an unheard failure", fact->call);
    call->failure = fact->failure;
    call->listed = false;
    call->discarded = fact->kind == FACT_DISCARDED;
    if (call->discarded)
        return 0;
    *call = (struct call){.id = call->id,
                          .fate = FATE_OPEN,
                          .told = true,
                          .failure = call->failure,
                          .step = call->step,
                          .attempt = call->attempt};
    arrive(judge, call, fact->actor);
    return 0;
}

/* ---- What callers are told ---- */

static int hear_answer(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    struct call *call = THE(call, fact->call);
    if (call->answered && !call->keyed)
        return BREACH("G2: call %u was answered twice", fact->call);
    call->answered = true;
    if (fact->kind == FACT_ANSWERED) {
        if (call->fate != FATE_COMPLETED || call->result != fact->run)
            return BREACH("G2: the caller of call %u got the result of run %u, and not of run %u",
                          fact->call, fact->run, call->result);
        return 0;
    }
    /* A preempted call may have returned by itself, and its result been dropped. */
    if (call->fate == FATE_WITHDRAWN || (call->fate == FATE_COMPLETED && call->orphaned))
        return 0;
    if (call->fate != FATE_OPEN || drop(judge, call))
        return BREACH("G1: call %u was given up", fact->call);
    return 0;
}

static int hear(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    const bool live = is_live(judge, fact->member);
    judge->model.position = fact->position;
    if (fact->kind >= FACT_STARTED && (!live || judge->model.rewound))
        return 0;
    if (fact->kind > FACT_GONE && !live)
        return BREACH("G7: a record of the fenced member %" PRIu64 " took effect", fact->member);
    switch (fact->kind) {
    case FACT_REWOUND:
        judge->model.rewound = true;
        return 0;
    case FACT_JOINED:
        hear_joined(judge, fact->member);
        return 0;
    case FACT_GONE:
        hear_gone(judge, fact->member);
        return 0;
    case FACT_CALLED:
    case FACT_TOLD:
    case FACT_REMINDED:
        return hear_request(judge, fact, verdict);
    case FACT_RETURNED:
    case FACT_TAIL_CALLED:
    case FACT_INTERRUPTED:
        return hear_end(judge, fact, verdict);
    case FACT_LACKED:
        hear_lacked(judge, THE(call, fact->call));
        return 0;
    case FACT_REISSUED:
    case FACT_DISCARDED:
        return hear_taken(judge, fact, verdict);
    case FACT_WROTE:
        return hear_wrote(judge, fact, verdict);
    case FACT_STARTED:
        return hear_started(judge, fact, verdict);
    case FACT_DEACTIVATING:
        return hear_deactivating(judge, fact, verdict);
    case FACT_ANSWERED:
    case FACT_WITHDRAWN:
        return hear_answer(judge, fact, verdict);
    case FACT_TELL_DONE:
        return THE(call, fact->call)->fate != FATE_UNKNOWN
                   ? 0
                   : BREACH("G1: tell %u was acknowledged, and is not in the log", fact->call);
    case FACT_WRITING:
        *THE(value, fact->value) = (struct value){.actor = fact->actor, .writer = fact->member};
        return 0;
    case FACT_WRITE_DONE:
        return THE(value, fact->value)->version
                   ? 0
                   : BREACH("state: value %u was acknowledged, and is not in the log", fact->value);
    case FACT_REFUSED:
        return hear_refusal(judge, fact, verdict);
    case FACT_READING:
        hear_reading(judge, fact);
        return 0;
    case FACT_READ:
        return hear_read(judge, fact, verdict);
    }
    UNREACHABLE();
}

int judge_hear(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    judge->facts =
        must_grow(judge->facts, &judge->fact_capacity, judge->fact_count + 1, sizeof *fact);
    judge->facts[judge->fact_count++] = *fact;
    return hear(judge, fact, verdict);
}

void judge_rewind(struct judge *judge, uint64_t position)
{
    if (position <= judge->upgraded_at)
        judge->upgraded_at = 0;
    if (!judge->fact_count) /* Nobody had joined, so no recovery need follow. */
        return;
    model_free(&judge->model);
    size_t kept = 0;
    while (kept < judge->fact_count && judge->facts[kept].position < position)
        hear(judge, &judge->facts[kept++], NULL);
    judge->fact_count = kept;
    judge_hear(judge, &(struct fact){.kind = FACT_REWOUND, .position = position}, NULL);
}

int judge_finished(const struct judge *judge, struct error *verdict)
{
    EACH_OPEN(call)
        if (call->running || !may_vanish(call))
            return BREACH("G1: call %u is %s at step %u on actor %u", call->id,
                          call->running ? "still running" : "left waiting", call->step,
                          call->actor);
    for (size_t i = 0; i < judge->model.calls.count; i++)
        if (((const struct call *)judge->model.calls.items[i])->listed)
            return BREACH("failed list: call %zu failed unheard, and is not there", i);
    return check_missed_writes(judge, verdict);
}

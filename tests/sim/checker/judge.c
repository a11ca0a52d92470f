#include "tests/sim/checker/judge.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "engine/base/list.h"
#include "tests/sim/checker/shelf.h"

#define BREACH(...) fail(verdict, -EPROTO, __VA_ARGS__)

enum fate { FATE_UNKNOWN, FATE_OPEN, FATE_COMPLETED, FATE_WITHDRAWN };

struct call {
    uint32_t id;
    enum fate fate;
    struct list link;
    struct call *parent;
    uint64_t caller; /* The member that waits for it. 0 if it does not depend on one. */
    bool may_time_out, keyed, orphaned, answered;
    uint32_t result; /* The run that completed it. */
    bool told;       /* Nobody ever waited for it, or an operator issued it. */
    bool failed, discarded;
    bool listed;      /* The failed list must have it. */
    uint64_t failure; /* The last of its entries that an operator has taken. */

    /* Of its present step. */
    uint32_t step, actor;
    uint64_t hold; /* The holding of the actor's lock that it is part of, or 0 if it queues. */
    bool started;
    bool refusable; /* A host lacked its method, and that may end it. */
    bool upgraded;  /* It arrived under version 2. */
    bool unordered; /* Its place in the queue is not known. */
    uint32_t attempt;
    uint64_t epoch;
    uint32_t running; /* The run that is under way, on `host`. */
    uint64_t host;
};

struct run {
    struct call *call;
};

struct actor {
    uint64_t hold; /* Counts the times that its lock was taken. */
    uint64_t epoch;
    bool shares_token; /* Among all that run under this holding of its lock. */
    uint32_t value, version;
};

struct value {
    uint32_t actor;
    uint32_t version; /* Its rank among the actor's writes in the log, or 0. */
    uint64_t writer;
    bool refused;
    uint32_t missed_by; /* A later read of its writer's, which did not see it. */
};

struct read {
    uint32_t actor;
    uint32_t version, own_value; /* What it has to see, or something later. */
};

struct member {
    uint64_t id;
};

struct model {
    struct shelf calls, runs, actors, values, reads;
    struct list open; /* The paper's flow: unfinished calls, in the order of their steps. */
    struct member *members;
    size_t member_count, member_capacity;
    uint64_t position; /* Of the fact that is being heard. */
    bool rewound;
};

struct judge {
    enum orphan_policy policy;
    uint64_t upgraded_at;
    struct model model;
    struct fact *facts;
    size_t fact_count, fact_capacity;
};

#define THE(kind, number)                                                                          \
    ((struct kind *)shelf_at(&judge->model.kind##s, (number), sizeof(struct kind)))

#define EACH_OPEN(name)                                                                            \
    for (struct call * (name) = open_after(judge, &judge->model.open); (name);                     \
         (name) = open_after(judge, &(name)->link))

static struct call *open_after(const struct judge *judge, const struct list *link)
{
    return link->next == &judge->model.open ? NULL : CONTAINER_OF(link->next, struct call, link);
}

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

static bool is_live(const struct judge *judge, uint64_t member)
{
    for (size_t i = 0; i < judge->model.member_count; i++)
        if (judge->model.members[i].id == member)
            return true;
    return false;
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

static struct call *drop_children(struct judge *judge, const struct call *parent);

/* Takes the call and all that is nested in it to have vanished, innermost first. Returns null, or
 * one that cannot have. */
static struct call *drop(struct judge *judge, struct call *call)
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

static struct call *drop_children(struct judge *judge, const struct call *parent)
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

static int missed_write(const struct value *value, uint32_t number, struct error *verdict)
{
    return BREACH("state: read %u missed its member's write of value %u", value->missed_by, number);
}

static int hear_wrote(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    struct value *value = THE(value, fact->value);
    struct actor *actor = THE(actor, fact->actor);
    if (value->version)
        return BREACH("G2: value %u was written twice", fact->value);
    if (value->missed_by)
        return missed_write(value, fact->value, verdict);
    value->actor = fact->actor;
    value->version = ++actor->version;
    actor->value = fact->value;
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

/* ---- Starts ---- */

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
    if (fact->epoch < actor->epoch)
        return BREACH("G7: the fencing token of actor %u fell from %" PRIu64 " to %" PRIu64,
                      call->actor, actor->epoch, fact->epoch);
    actor->epoch = fact->epoch;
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

static int hear_started(struct judge *judge, const struct fact *fact, struct error *verdict)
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

static int hear_deactivating(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    EACH_OPEN(call)
        if (call->actor == fact->actor && call->running)
            return BREACH("G5: actor %u is deactivated while call %u runs", fact->actor, call->id);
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

/* A keyed call may have been accepted from another sender. */
static int hear_refusal(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    const struct call *call = THE(call, fact->call);
    if (fact->call && call->fate != FATE_UNKNOWN && !call->keyed)
        return BREACH("full disks: call %u was refused, and is in the log", fact->call);
    if (fact->value && THE(value, fact->value)->version)
        return BREACH("full disks: value %u was refused, and is in the log", fact->value);
    THE(value, fact->value)->refused = fact->value != 0;
    return 0;
}

bool judge_was_refused(struct judge *judge, uint32_t value)
{
    return THE(value, value)->refused;
}

static void hear_reading(struct judge *judge, const struct fact *fact)
{
    struct read *read = THE(read, fact->read);
    *read = (struct read){.actor = fact->actor, .version = THE(actor, fact->actor)->version};
    for (size_t i = judge->model.values.count; i-- > 1 && !read->own_value;) {
        const struct value *value = judge->model.values.items[i];
        if (value->actor == fact->actor && value->writer == fact->member && !value->refused)
            read->own_value = (uint32_t)i;
    }
}

static int hear_read(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    const struct read *read = THE(read, fact->read);
    const struct value *seen = THE(value, fact->value);
    struct value *own = THE(value, read->own_value);
    if (read->own_value && !own->version && !own->refused) {
        if (fact->value == read->own_value)
            return 0;
        /* The read's answer may overtake the write's refusal. That must follow. */
        own->missed_by = fact->read;
    }
    if (fact->value && (!seen->version || seen->actor != read->actor))
        return BREACH("G7: actor %u has value %u, which no live member wrote there", read->actor,
                      fact->value);
    if (seen->version < read->version || seen->version < own->version)
        return BREACH("state: read %u of actor %u got the stale value %u", fact->read, read->actor,
                      fact->value);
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
    for (uint32_t i = 0; i < judge->model.values.count; i++) {
        const struct value *value = judge->model.values.items[i];
        if (value->missed_by && !value->refused && is_live(judge, value->writer))
            return missed_write(value, i, verdict);
    }
    return 0;
}

uint32_t judge_value(const struct judge *judge, uint32_t actor)
{
    const struct shelf *actors = &judge->model.actors;
    return actor < actors->count ? ((const struct actor *)actors->items[actor])->value : 0;
}

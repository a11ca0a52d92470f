#include "runtime/machine/flow/commits.h"

#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/pipeline.h"
#include "runtime/machine/flow/testimony.h"

#define RETRY_FIRST (100 * MILLISECOND)
#define RETRY_LONGEST (30 * SECOND)

enum { CONFLICTS_AT_ONCE = 8 }; /* Attempts, after which a conflict backs off. */

/* ---- Versions. A number is drawn only when a dispatch needs one, so a write costs nothing. ----
 */

uint64_t flow_take_version(struct flow *flow, struct actor *actor)
{
    if (!actor->version) {
        flow_touch(flow, &actor->object);
        actor->version = ++flow->last_serial;
    }
    return actor->version;
}

void flow_outdate_version(struct flow *flow, struct actor *actor)
{
    if (!actor->version)
        return;
    flow_touch(flow, &actor->object);
    actor->version = 0;
}

const struct request *flow_reentered_method(const struct request *request)
{
    const struct actor *actor = request->actor;
    if (!request->under_atomic || !actor || actor->inside.next == actor->inside.previous)
        return NULL;
    for (const struct request *call = request; call->parent; call = call->parent)
        if (call->from_atomic && call->parent->actor == actor)
            return call->parent;
    return NULL;
}

/* ---- Checking ---- */

static bool is_event(struct bytes effect)
{
    return effect.size && effect.data[0] >= FLOW_TOPICS_FIRST;
}

static bool take_effect(const struct input *commit, struct bytes effect, struct input *input)
{
    *input = (struct input){.source = commit->source, .member = commit->member};
    if (!flow_take_record(effect, &input->record))
        return false;
    input->payload = flow_payload_of(commit->source, effect, input->record.message);
    return !(input->record.flags & (FLOW_WANTS_ANSWER | FLOW_REMEMBERED));
}

/* The most that a commit's effects can add. */
struct growth {
    uint64_t requests, keys, reminders, events, memory;
};

static bool count_effect(const struct flow *flow, const struct input *effect, struct growth *growth)
{
    const struct flow_record *record = &effect->record;
    switch (record->type) {
    case FLOW_REQUEST:
    case FLOW_DELETE:
        /* One commit may repeat a deletion, so only its member's count bounds these. */
        if (flow_is_removal(flow, effect) && effect->member->sent_count < FLOW_CROWD)
            return true;
        growth->requests++;
        growth->keys += record->key.size > 0;
        growth->memory += flow_cost_of_issuing(record);
        return true;
    case FLOW_REMIND:
        growth->reminders += !flow_find_reminder(flow, effect);
        growth->memory +=
            flow_cost_of_reminder(record->key, record->name) + flow_cost_of_target(&record->target);
        return true;
    default:
        return record->type == FLOW_UNREMIND;
    }
}

static bool exceeds(uint64_t used, uint64_t more, uint64_t limit)
{
    return more && used + more > limit;
}

static enum flow_outcome check_effects(const struct flow *flow, const struct input *input,
                                       struct growth *growth)
{
    struct reader effects = reader_of(input->record.effects);
    for (struct bytes bytes; flow_take_effect(&effects, &bytes);) {
        struct input effect;
        if (is_event(bytes))
            growth->events++;
        else if (!take_effect(input, bytes, &effect) || !count_effect(flow, &effect, growth))
            return FLOW_INVALID;
    }
    const struct flow_limits *limits = &flow->limits;
    if (exceeds(input->member->sent_count, growth->requests, 2 * limits->member_credits) ||
        exceeds(flow->stats.idempotency_keys, growth->keys, limits->keys) ||
        exceeds(flow->stats.reminders, growth->reminders, limits->reminders) ||
        (growth->requests && flow_admit_requests(flow, input->member->application, growth->requests,
                                                 BUDGET_RUNNING) != FLOW_OK))
        return FLOW_OVERLOADED;
    return growth->events ? flow->handler->check_events(flow->machine, input->source) : FLOW_OK;
}

static enum flow_outcome admit(const struct flow *flow, const struct input *input,
                               const struct actor *actor)
{
    const struct application *application = input->member->application;
    const struct bytes changes = input->record.changes;
    struct growth growth = {0};
    enum flow_outcome outcome =
        changes.size ? flow_check_store(flow, application, changes) : FLOW_OK;
    if (outcome == FLOW_OK && input->record.effects.size)
        outcome = check_effects(flow, input, &growth);
    /* Each change takes at least a byte of the list. */
    if (outcome != FLOW_OK ||
        budget_is_ample(flow->machine->memory, growth.memory + changes.size * COST_ENTRY))
        return outcome;
    growth.memory += flow_growth_of_changes(flow, actor, input->source, changes);
    return flow_admit_memory(flow, application, growth.memory, BUDGET_RUNNING);
}

static enum flow_outcome check(const struct flow *flow, const struct input *input,
                               const struct request *request)
{
    const struct flow_record *record = &input->record;
    const struct actor *actor = request->actor;
    /* A failure is checked too, since it may come from having read a state that was changing. */
    if (actor && (!actor->version || actor->version != record->version))
        return FLOW_CONFLICT;
    if (record->flags & FLOW_UNSTORED)
        return FLOW_NO_SPACE;
    if (record->flags & FLOW_UNAUTHORISED)
        return FLOW_DENIED;
    if ((record->flags & FLOW_STILL_RUNNING) || (record->changes.size && !actor) ||
        ((record->flags & FLOW_CONTINUES) && request->action != FLOW_RUN_METHOD))
        return FLOW_INVALID;
    if (record->changes.size && flow_is_read_only(request))
        return FLOW_REENTERED;
    const enum flow_outcome outcome = admit(flow, input, actor);
    if (outcome != FLOW_OK || !(record->flags & FLOW_CONTINUES))
        return outcome;
    return flow_admit_tail_call(flow, input, request);
}

/* ---- Applying ---- */

static void apply_effects(struct flow *flow, const struct input *input)
{
    struct reader effects = reader_of(input->record.effects);
    for (struct bytes bytes; flow_take_effect(&effects, &bytes);) {
        if (is_event(bytes))
            continue;
        struct input effect;
        CHECK(take_effect(input, bytes, &effect));
        effect.record.ticket = input->record.ticket; /* So that history shows who sent it. */
        if (effect.record.type == FLOW_REMIND)
            flow_set_reminder(flow, &effect);
        else if (effect.record.type == FLOW_UNREMIND)
            flow_apply_unremind(flow, &effect);
        else
            flow_issue_request(flow, &effect, NULL);
    }
}

static void apply(struct flow *flow, const struct input *input, struct actor *actor)
{
    if (input->record.changes.size) {
        flow_apply_changes(flow, actor, input->source, input->record.changes);
        if (actor->running > 1) /* The others may have read what it replaces. */
            flow_outdate_version(flow, actor);
    }
    apply_effects(flow, input);
    flow->result = (struct flow_result){0};
    flow->stats.commits++;
}

/* ---- Failing ---- */

static bool is_retried(const struct request *request, const struct flow_record *record)
{
    return request->action == FLOW_RUN_METHOD && request->failures < record->retry.limit &&
           (request->origin != FLOW_FROM_CALL || (record->flags & FLOW_RETRY_CALL));
}

/* The request stays inside its actor, and so keeps its place. */
static void run_again(struct flow *flow, struct request *request, uint64_t delay)
{
    flow_stop_running(flow, request);
    request->tried = (struct tried){0};
    /* Never NEVER, for which no timer is set. */
    request->retry_at =
        min_u64(time_after(flow->now.steady, flow_spread_delay(request, delay)), NEVER - 1);
    flow_review_soon(flow, request);
    flow->stats.backoffs += delay > 0;
}

static uint64_t doubled(uint64_t first, uint64_t times, uint64_t longest)
{
    return times > 63 || first > longest >> times ? longest : first << times;
}

static void retry_later(struct flow *flow, struct request *request, struct flow_retry policy)
{
    const uint64_t first = policy.first ? policy.first : RETRY_FIRST;
    const uint64_t longest = policy.longest ? policy.longest : max_u64(RETRY_LONGEST, first);
    run_again(flow, request, doubled(first, request->failures, longest));
    request->failures++;
}

/* A method that writes its own state from outside would conflict for ever, and fill the log. */
static uint64_t delay_after_conflict(const struct request *request)
{
    if (request->attempts < CONFLICTS_AT_ONCE)
        return 0;
    return doubled(MILLISECOND, request->attempts - CONFLICTS_AT_ONCE, SECOND);
}

/* The host has gone on as if the commit had taken effect, in its instance and in its cache. */
static void discard_instance(struct flow *flow, struct actor *actor)
{
    if (!actor)
        return;
    flow_outdate_version(flow, actor);
    flow_vacate(flow, actor);
}

static enum flow_outcome refuse(struct flow *flow, struct request *request,
                                const struct flow_record *record, enum flow_outcome outcome)
{
    discard_instance(flow, request->actor);
    flow->stats.conflicts += outcome == FLOW_CONFLICT;
    if (outcome == FLOW_CONFLICT || request->abort_reason != FLOW_OK) {
        flow_testify_setback(flow, request, FLOW_SETBACK_FAILED, outcome, NULL);
        run_again(flow, request, delay_after_conflict(request));
    } else if (is_retried(request, record) && outcome != FLOW_INVALID &&
               outcome != FLOW_REENTERED) {
        flow_testify_setback(flow, request, FLOW_SETBACK_FAILED, outcome, NULL);
        retry_later(flow, request, record->retry);
    } else {
        flow_stop_running(flow, request);
        flow_finish(flow, request, outcome, NULL);
    }
    return outcome;
}

static void end(struct flow *flow, const struct input *input, struct request *request)
{
    const bool pipelined = request->actor && (input->record.flags & FLOW_PIPELINE);
    struct actor *ahead = pipelined ? flow_begin_handover(flow, request->actor) : NULL;
    if (input->record.flags & FLOW_CONTINUES) {
        flow_stop_running(flow, request);
        flow_take_next_step(flow, input, request);
    } else {
        flow_apply_return(flow, input);
    }
    flow_end_handover(flow, ahead);
}

enum flow_outcome flow_apply_commit(struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    struct request *request = flow_own_invocation(flow, input);
    if (!request)
        return FLOW_NOT_FOUND;
    const enum flow_outcome outcome =
        request->abort_reason == FLOW_OK ? check(flow, input, request) : FLOW_PREEMPTED;
    if (outcome != FLOW_OK)
        return refuse(flow, request, record, outcome);

    if (record->outcome == FLOW_OK) {
        apply(flow, input, request->actor);
    } else if (is_retried(request, record)) {
        machine_add_to_digest(flow->machine, request->id, request->failures);
        flow_testify_setback(flow, request, FLOW_SETBACK_FAILED, record->outcome, &input->payload);
        retry_later(flow, request, record->retry);
        return FLOW_OK;
    }
    end(flow, input, request);
    return FLOW_OK;
}

#include "runtime/member/pipeline.h"

#include <stdlib.h>

#include "runtime/member/copy.h"

/* It belongs to the actor and not to an instance, since a failure replaces that. */
struct pipeline {
    struct table_entry entry;
    struct flow_target target;
    struct buffer names;
    struct list waiting; /* Executions. */
    size_t revoked;      /* Executions that still run. */
    uint64_t barrier;    /* Nothing starts until this record is applied. */
    struct list link;    /* In `advancing` or `confirming`. */
};

static struct pipeline *find(const struct execution *execution)
{
    const struct hosting *hosting = &execution->member->hosting;
    const struct flow_target *target = &execution->invocation.delivery.target;
    if (!hosting->pipelines.count || target->kind != FLOW_ACTOR)
        return NULL;
    struct table_entry *entry = table_find(&hosting->pipelines, hash_actor(hosting, target));
    for (; entry; entry = table_find_next(entry)) {
        struct pipeline *pipeline = CONTAINER_OF(entry, struct pipeline, entry);
        if (same_actor(&pipeline->target, target))
            return pipeline;
    }
    return NULL;
}

static struct pipeline *find_or_add(const struct execution *execution)
{
    struct hosting *hosting = &execution->member->hosting;
    struct pipeline *pipeline = find(execution);
    if (pipeline)
        return pipeline;
    pipeline = NEW(struct pipeline);
    pipeline->target = execution->invocation.delivery.target;
    struct bytes *const parts[] = {&pipeline->target.type, &pipeline->target.id};
    copy_parts(&pipeline->names, parts, COUNT_OF(parts));
    list_init(&pipeline->waiting);
    table_insert(&hosting->pipelines, &pipeline->entry, hash_actor(hosting, &pipeline->target));
    return pipeline;
}

static void destroy(struct hosting *hosting, struct pipeline *pipeline)
{
    table_remove(&hosting->pipelines, &pipeline->entry);
    list_remove(&pipeline->link);
    buffer_free(&pipeline->names);
    free(pipeline);
}

static void advance_soon(struct member *member, struct pipeline *pipeline)
{
    list_remove(&pipeline->link);
    list_append(&member->hosting.advancing, &pipeline->link);
    loop_defer(member->loop, &member->hosting.task);
}

static bool is_ahead(const struct execution *execution)
{
    return execution->invocation.delivery.flags & FLOW_AHEAD;
}

static struct execution *first_of(const struct pipeline *pipeline)
{
    const struct list *waiting = &pipeline->waiting;
    return list_empty(waiting) ? NULL : CONTAINER_OF(waiting->next, struct execution, link);
}

/* One that has the lock waits only for a revoked one to end, and for others that did so. */
static bool holds_up_everything(const struct pipeline *pipeline)
{
    return pipeline && (pipeline->revoked || (first_of(pipeline) && !is_ahead(first_of(pipeline))));
}

bool pipeline_enqueue(struct execution *execution)
{
    if (!is_ahead(execution) && !holds_up_everything(find(execution)))
        return false;
    struct pipeline *pipeline = execution->pipeline = find_or_add(execution);
    if (list_empty(&pipeline->waiting))
        advance_soon(execution->member, pipeline);
    list_append(&pipeline->waiting, &execution->link);
    return true;
}

void pipeline_await_revoked(struct execution *execution)
{
    execution->pipeline = find_or_add(execution);
    execution->pipeline->revoked++;
}

void pipeline_remove(struct execution *execution)
{
    struct pipeline *pipeline = execution->pipeline ? execution->pipeline : find(execution);
    if (!pipeline)
        return;
    pipeline->revoked -= execution->revoked;
    advance_soon(execution->member, pipeline);
}

static bool passes_lock_on(const struct flow_delivery *delivery, const struct flow_record *ending)
{
    if (ending->type != FLOW_COMMIT || (ending->flags & FLOW_NO_INSTANCE))
        return false;
    if (ending->flags & FLOW_CONTINUES)
        return (ending->flags & FLOW_RELEASE_LOCK) || ending->target.kind != FLOW_ACTOR ||
               !same_actor(&ending->target, &delivery->target);
    return ending->outcome == FLOW_OK || !ending->retry.limit ||
           (delivery->origin == FLOW_FROM_CALL && !(ending->flags & FLOW_RETRY_CALL));
}

/* Running those that are likely to be revoked would only fill the log with refused commits. */
void pipeline_note_ending(const struct execution *execution, const struct flow_record *ending)
{
    if (!execution->invocation.instance || passes_lock_on(&execution->invocation.delivery, ending))
        return;
    struct pipeline *pipeline =
        ending->flags & FLOW_PIPELINE ? find_or_add(execution) : find(execution);
    if (pipeline)
        pipeline->barrier = session_next_sequence(execution->member->session) - 1;
}

bool pipeline_has_waiting(const struct execution *execution)
{
    const struct pipeline *pipeline = find(execution);
    return pipeline && first_of(pipeline);
}

bool pipeline_confirm(const struct execution *execution)
{
    struct member *member = execution->member;
    if (execution->predecessor <= member->hosting.applied)
        return true;
    session_expedite(member->session);
    return false;
}

static bool has_turn(struct pipeline *pipeline, struct execution *next)
{
    struct member *member = next->member;
    if (!is_ahead(next))
        return true;
    if (instances_in_use(&member->hosting, &pipeline->target))
        return false;
    if (!next->predecessor)
        next->predecessor = session_next_sequence(member->session) - 1;
    const bool early =
        next->policy && next->policy->pipelined && pipeline->barrier <= member->hosting.applied;
    if (early || pipeline_confirm(next))
        return true;
    list_append(&member->hosting.confirming, &pipeline->link);
    return false;
}

bool pipelines_advance(struct member *member)
{
    struct list *link = list_pop(&member->hosting.advancing);
    if (!link)
        return false;
    struct pipeline *pipeline = CONTAINER_OF(link, struct pipeline, link);
    struct execution *next = first_of(pipeline);
    if (pipeline->revoked)
        return true;
    if (!next && pipeline->barrier > member->hosting.applied) {
        list_append(&member->hosting.confirming, &pipeline->link); /* More may be on their way. */
    } else if (!next) {
        destroy(&member->hosting, pipeline);
    } else if (has_turn(pipeline, next)) {
        list_remove(&next->link);
        next->pipeline = NULL;
        if (holds_up_everything(pipeline))
            advance_soon(member, pipeline);
        execution_start(next); /* Its removal brings the pipeline back here. */
    }
    return true;
}

void pipelines_applied(struct member *member, uint64_t sequence)
{
    struct hosting *hosting = &member->hosting;
    hosting->applied = sequence;
    if (list_empty(&hosting->confirming))
        return;
    list_splice(&hosting->advancing, &hosting->confirming);
    loop_defer(member->loop, &hosting->task);
}

void pipelines_free(struct member *member)
{
    struct hosting *hosting = &member->hosting;
    list_splice(&hosting->advancing, &hosting->confirming);
    for (struct list *link; (link = list_pop(&hosting->advancing));)
        destroy(hosting, CONTAINER_OF(link, struct pipeline, link));
    CHECK(!hosting->pipelines.count);
    table_free(&hosting->pipelines);
}

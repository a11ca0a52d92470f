#include "runtime/member/instances.h"

#include <stdlib.h>

#include "runtime/member/moves.h"

enum { PROPOSALS_MAX = 1024 };

struct hosted_instance *instances_find(const struct hosting *hosting,
                                       const struct flow_target *target)
{
    struct table_entry *entry = table_find(&hosting->instances, hash_actor(hosting, target));
    for (; entry; entry = table_find_next(entry)) {
        struct hosted_instance *hosted = CONTAINER_OF(entry, struct hosted_instance, entry);
        if (same_actor(&hosted->instance.target, target))
            return hosted;
    }
    return NULL;
}

bool instances_in_use(const struct hosting *hosting, const struct flow_target *target)
{
    const struct hosted_instance *hosted = instances_find(hosting, target);
    if (hosted && hosted->executions)
        return true;
    LIST_EACH(link, &hosting->retiring) {
        if (same_actor(&CONTAINER_OF(link, struct hosted_instance, link)->instance.target, target))
            return true;
    }
    return false;
}

/* Without this, the row `actors-1m` of `bench/run scale` loses a seventh. */
void hosting_prefetch(const struct member *member, const struct bytes *heads, size_t count)
{
    const struct hosting *hosting = &member->hosting;
    if (!table_worth_prefetching(&hosting->instances))
        return;
    CHECK(count <= SESSION_PREFETCH_MAX);
    uint64_t hashes[SESSION_PREFETCH_MAX];
    size_t named = 0;
    for (size_t i = 0; i < count; i++) {
        struct flow_target target;
        if (flow_peek_invoked_actor(heads[i], &target))
            hashes[named++] = hash_actor(hosting, &target);
    }
    table_prefetch(&hosting->instances, hashes, named, offsetof(struct hosted_instance, entry),
                   sizeof(struct hosted_instance) + FLOW_ID_BYTES_USUAL);
}

struct hosted_instance *instances_add(struct hosting *hosting, const struct flow_target *target)
{
    const size_t id_at = target->type.size + 1;
    struct hosted_instance *hosted = must_calloc(1, sizeof *hosted + id_at + target->id.size + 1);
    bytes_copy(hosted->names, target->type);
    bytes_copy(hosted->names + id_at, target->id);
    hosted->instance.target.type = bytes_of(hosted->names, target->type.size);
    hosted->instance.target.id = bytes_of(hosted->names + id_at, target->id.size);
    hosted->generation = hosting->generation;
    list_init(&hosted->waiting);
    table_insert(&hosting->instances, &hosted->entry, hash_actor(hosting, target));
    return hosted;
}

void instances_adopt(struct member *member, const struct flow_target *target)
{
    struct hosted_instance *hosted = instances_find(&member->hosting, target);
    if (hosted)
        instances_retire(member, hosted);
    hosted = instances_add(&member->hosting, target);
    hosted->adopted = true;
    instances_mark_idle(member, hosted);
}

static void watch_idle(struct member *member)
{
    struct hosting *hosting = &member->hosting;
    if (list_empty(&hosting->idle) || timer_running(&hosting->idle_timer) || !serving(member) ||
        hosting->proposals >= PROPOSALS_MAX)
        return;
    const struct hosted_instance *first =
        CONTAINER_OF(hosting->idle.next, struct hosted_instance, link);
    timer_start(member->loop, &hosting->idle_timer, first->idle_since + member->options.idle);
}

void instances_mark_busy(struct member *member, struct hosted_instance *hosted)
{
    list_remove(&hosted->link);
    if (!hosted->proposal.sequence)
        return;
    requests_forget(member, &hosted->proposal);
    member->hosting.proposals--;
    watch_idle(member);
    moves_continue_drain(member);
}

void instances_mark_idle(struct member *member, struct hosted_instance *hosted)
{
    struct hosting *hosting = &member->hosting;
    if (hosted->retired) {
        list_remove(&hosted->link);
        list_append(&hosting->retired, &hosted->link);
        loop_defer(member->loop, &hosting->task);
    } else if (hosted->spoiled) {
        instances_retire(member, hosted);
    } else if (member->draining) {
        moves_note_idle(member, hosted);
    } else if (member->options.idle) {
        hosted->idle_since = loop_now(member->loop);
        list_append(&hosting->idle, &hosted->link);
        watch_idle(member);
    }
}

void instances_retire(struct member *member, struct hosted_instance *hosted)
{
    if (hosted->retired)
        return;
    hosted->retired = true;
    list_remove(&hosted->move);
    table_remove(&member->hosting.instances, &hosted->entry);
    instances_mark_busy(member, hosted);
    if (hosted->executions)
        list_append(&member->hosting.retiring, &hosted->link);
    else
        instances_mark_idle(member, hosted);
}

void instances_retire_all(struct member *member)
{
    const struct table *instances = &member->hosting.instances;
    for (struct table_entry *entry = table_next(instances, NULL), *next; entry; entry = next) {
        next = table_next(instances, entry);
        instances_retire(member, CONTAINER_OF(entry, struct hosted_instance, entry));
    }
}

void instances_drop_retired(struct member *member)
{
    for (struct list *link; (link = list_pop(&member->hosting.retired));) {
        struct hosted_instance *hosted = CONTAINER_OF(link, struct hosted_instance, link);
        if (member->handler->dropped && !hosted->adopted)
            member->handler->dropped(member->context, &hosted->instance);
        state_cache_free(&member->hosting.caches, hosted->cache);
        free(hosted);
    }
}

static void proposal_refused(struct member_request *request, const struct member_answer *answer)
{
    struct hosted_instance *hosted = CONTAINER_OF(request, struct hosted_instance, proposal);
    struct member *member = request->member;
    member->hosting.proposals--;
    if (answer->outcome == FLOW_NOT_FOUND)
        instances_retire(member, hosted);
    else if (member->hosting.moves.vacating)
        moves_note_held(member, hosted);
    else
        instances_mark_idle(member, hosted);
    watch_idle(member);
    moves_continue_drain(member);
}

/* Deactivation frees memory, so it draws on the reserve: new work must not crowd it out. */
bool instances_propose(struct member *member, struct hosted_instance *hosted)
{
    const struct flow_record record = {.type = FLOW_DEACTIVATE, .target = hosted->instance.target};
    if (session_admit(member->session, flow_record_bytes(&record), ADMIT_RESERVE) < 0)
        return false;
    list_remove(&hosted->link);
    hosted->proposal.done = proposal_refused;
    requests_put(member, &record, &hosted->proposal);
    member->hosting.proposals++;
    return true;
}

void instances_idle_timer_fired(struct timer *timer)
{
    struct member *member = CONTAINER_OF(timer, struct member, hosting.idle_timer);
    struct hosting *hosting = &member->hosting;
    const uint64_t now = loop_now(member->loop);
    LIST_EACH(link, &hosting->idle) {
        struct hosted_instance *hosted = CONTAINER_OF(link, struct hosted_instance, link);
        if (hosted->idle_since + member->options.idle > now || hosting->proposals >= PROPOSALS_MAX)
            break;
        if (!instances_propose(member, hosted)) {
            timer_start(member->loop, timer, now + RETRY_INTERVAL);
            return;
        }
    }
    watch_idle(member);
}

struct instance *member_next_instance(const struct member *member, const struct instance *instance)
{
    const struct table_entry *entry =
        instance ? &CONTAINER_OF(instance, struct hosted_instance, instance)->entry : NULL;
    struct table_entry *next = table_next(&member->hosting.instances, entry);
    return next ? &CONTAINER_OF(next, struct hosted_instance, entry)->instance : NULL;
}

#include "runtime/member/instances.h"

#include <stdlib.h>

enum { PROPOSALS_MAX = 1024 };

static uint64_t hash_target(const struct hosting *hosting, const struct flow_target *target)
{
    return hash_bytes(target->id, hash_bytes(target->type, hosting->seed));
}

struct resident *instances_find(const struct hosting *hosting, const struct flow_target *target)
{
    struct table_entry *entry = table_find(&hosting->instances, hash_target(hosting, target));
    for (; entry; entry = table_find_next(entry)) {
        struct resident *resident = CONTAINER_OF(entry, struct resident, entry);
        const struct flow_target *found = &resident->instance.target;
        if (bytes_equal(found->id, target->id) && bytes_equal(found->type, target->type))
            return resident;
    }
    return NULL;
}

void hosting_foresee(const struct member *member, const struct bytes *heads, size_t count)
{
    const struct hosting *hosting = &member->hosting;
    if (!table_worth_prefetching(&hosting->instances))
        return;
    CHECK(count <= SESSION_FORESEEN_MAX);
    uint64_t hashes[SESSION_FORESEEN_MAX];
    size_t named = 0;
    for (size_t i = 0; i < count; i++) {
        struct flow_target target;
        if (flow_peek_invoked_actor(heads[i], &target))
            hashes[named++] = hash_target(hosting, &target);
    }
    table_prefetch(&hosting->instances, hashes, named, offsetof(struct resident, entry),
                   sizeof(struct resident) + FLOW_ID_BYTES_USUAL);
}

struct resident *instances_add(struct hosting *hosting, const struct flow_target *target)
{
    const size_t id_at = target->type.size + 1;
    struct resident *resident = must_calloc(1, sizeof *resident + id_at + target->id.size + 1);
    bytes_copy(resident->names, target->type);
    bytes_copy(resident->names + id_at, target->id);
    resident->instance.target.type = bytes_of(resident->names, target->type.size);
    resident->instance.target.id = bytes_of(resident->names + id_at, target->id.size);
    resident->generation = hosting->generation;
    list_init(&resident->waiting);
    table_insert(&hosting->instances, &resident->entry, hash_target(hosting, target));
    return resident;
}

static void watch_idle(struct member *member)
{
    struct hosting *hosting = &member->hosting;
    if (list_empty(&hosting->idle) || timer_running(&hosting->idle_timer) || !serving(member) ||
        hosting->proposals == PROPOSALS_MAX)
        return;
    const struct resident *first = CONTAINER_OF(hosting->idle.next, struct resident, link);
    timer_start(member->loop, &hosting->idle_timer, first->idle_since + member->options.idle);
}

void instances_end_idleness(struct member *member, struct resident *resident)
{
    list_remove(&resident->link);
    if (!resident->proposal.sequence)
        return;
    requests_forget(member, &resident->proposal);
    member->hosting.proposals--;
    watch_idle(member);
}

void instances_settle(struct member *member, struct resident *resident)
{
    struct hosting *hosting = &member->hosting;
    if (resident->retired) {
        list_append(&hosting->retired, &resident->link);
        loop_defer(member->loop, &hosting->task);
    } else if (member->options.idle) {
        resident->idle_since = loop_now(member->loop);
        list_append(&hosting->idle, &resident->link);
        watch_idle(member);
    }
}

void instances_retire(struct member *member, struct resident *resident)
{
    if (resident->retired)
        return;
    resident->retired = true;
    table_remove(&member->hosting.instances, &resident->entry);
    instances_end_idleness(member, resident);
    if (!resident->jobs)
        instances_settle(member, resident);
}

void instances_retire_all(struct member *member)
{
    const struct table *instances = &member->hosting.instances;
    for (struct table_entry *entry = table_next(instances, NULL), *next; entry; entry = next) {
        next = table_next(instances, entry);
        instances_retire(member, CONTAINER_OF(entry, struct resident, entry));
    }
}

void instances_drop_retired(struct member *member)
{
    for (struct list *link; (link = list_pop(&member->hosting.retired));) {
        struct resident *resident = CONTAINER_OF(link, struct resident, link);
        if (member->handler->dropped)
            member->handler->dropped(member->context, &resident->instance);
        free(resident);
    }
}

static void proposal_refused(struct member_request *request, const struct member_answer *answer)
{
    struct resident *resident = CONTAINER_OF(request, struct resident, proposal);
    struct member *member = request->member;
    member->hosting.proposals--;
    if (answer->outcome == FLOW_NOT_FOUND)
        instances_retire(member, resident);
    else
        instances_settle(member, resident);
    watch_idle(member);
}

/* Deactivation frees memory, so it draws on the reserve: new work must not crowd it out. */
void instances_idle_timer_fired(struct timer *timer)
{
    struct member *member = CONTAINER_OF(timer, struct member, hosting.idle_timer);
    struct hosting *hosting = &member->hosting;
    const uint64_t now = loop_now(member->loop);
    LIST_EACH(link, &hosting->idle) {
        struct resident *resident = CONTAINER_OF(link, struct resident, link);
        if (resident->idle_since + member->options.idle > now ||
            hosting->proposals == PROPOSALS_MAX)
            break;
        const struct flow_record record = {.type = FLOW_DEACTIVATE,
                                           .target = resident->instance.target};
        if (session_admit(member->session, flow_record_bytes(&record), ADMIT_RESERVE) < 0) {
            timer_start(member->loop, timer, now + RETRY_INTERVAL);
            return;
        }
        list_remove(link);
        resident->proposal.done = proposal_refused;
        requests_put(member, &record, &resident->proposal);
        hosting->proposals++;
    }
    watch_idle(member);
}

struct instance *member_next_instance(const struct member *member, const struct instance *instance)
{
    const struct table_entry *entry =
        instance ? &CONTAINER_OF(instance, struct resident, instance)->entry : NULL;
    struct table_entry *next = table_next(&member->hosting.instances, entry);
    return next ? &CONTAINER_OF(next, struct resident, entry)->instance : NULL;
}

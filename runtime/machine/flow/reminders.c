/* Reminders. A firing is a tell, made by the record whose time passes the reminder's, so it is
 * neither lost nor doubled by a failure (A13).
 *
 * A delay or a period runs on both of the log's clocks, and ends with the first. The steady one
 * keeps the schedule going when the wall clock jumps back (A14); the wall clock counts the time for
 * which the whole cluster was down. */
#include <stdlib.h>

#include "runtime/machine/flow/cancellations.h"
#include "runtime/machine/flow/memory.h"
#include "runtime/machine/flow/sweep.h"
#include "runtime/machine/flow/testimony.h"

#define PERIOD_MIN MILLISECOND

enum { FIRINGS_PER_BATCH = 256, STUCK_FIRINGS_FACTOR = 64 };

struct reminder *flow_add_reminder(struct flow *flow, struct actor *actor, struct bytes id,
                                   struct bytes method, uint64_t serial)
{
    struct reminder *reminder = NEW_NAMED(struct reminder, id, method);
    reminder->actor = actor;
    reminder->serial = serial;
    const struct tree *replaced =
        tree_insert(flow_tree_of_reminder(flow, actor, serial), &reminder->id);
    CHECK(!replaced);
    flow_add_object(flow, &reminder->object, OBJECT_REMINDER);
    flow->stats.reminders++;
    actor->type->application->reminder_count++;
    flow_add_memory(flow, actor->type->application, flow_cost_of_reminder(id, method));
    return reminder;
}

void flow_arm_reminder(struct flow *flow, struct reminder *reminder)
{
    if (reminder->firing)
        return;
    heap_set(&flow->wall_reminders, &reminder->wall_timer, reminder->due.wall, reminder->serial);
    if (reminder->due.steady != NEVER)
        heap_set(&flow->steady_reminders, &reminder->steady_timer, reminder->due.steady,
                 reminder->serial);
}

static void disarm(struct flow *flow, struct reminder *reminder)
{
    heap_remove(reminder->overdue ? &reminder->actor->type->overdue : &flow->wall_reminders,
                &reminder->wall_timer);
    reminder->overdue = false;
    heap_remove(&flow->steady_reminders, &reminder->steady_timer);
}

static uint64_t cost_of(const struct reminder *reminder)
{
    return flow_cost_of_reminder(tree_key(&reminder->id), tree_value(&reminder->id));
}

void flow_hold_reminder(struct flow *flow, struct reminder *reminder)
{
    flow_touch(flow, &reminder->object);
    disarm(flow, reminder);
    reminder->overdue = true;
    heap_set(&reminder->actor->type->overdue, &reminder->wall_timer, reminder->due.wall,
             reminder->serial);
}

/* Firings that are stuck for reasons of their own, behind a lock or in retries, say nothing about
 * the next one. They count only when they would crowd out other applications' requests. */
static bool has_room_to_fire(const struct flow *flow, const struct type *type)
{
    return migration_v1(flow->machine->version) ||
           (type->ready_firings < flow->limits.firings &&
            type->firing_count / STUCK_FIRINGS_FACTOR < flow->limits.firings);
}

void flow_release_reminder(struct flow *flow, struct type *type)
{
    if (!type->overdue.count || !has_room_to_fire(flow, type))
        return;
    struct reminder *reminder = OWNER_OF(heap_first(&type->overdue), struct reminder, wall_timer);
    flow_touch(flow, &reminder->object);
    disarm(flow, reminder);
    flow_arm_reminder(flow, reminder);
}

/* A firing that has been issued is not recalled. */
void flow_cancel_reminder(struct flow *flow, struct reminder *reminder)
{
    flow_remove_object(flow, &reminder->object);
    disarm(flow, reminder);
    if (reminder->firing)
        reminder->firing->reminder = NULL;
    tree_remove(flow_tree_of_reminder(flow, reminder->actor, reminder->serial),
                tree_key(&reminder->id));
    struct application *application = reminder->actor->type->application;
    application->reminder_count--;
    flow_remove_memory(flow, application, cost_of(reminder));
    free(reminder);
    flow->stats.reminders--;
}

static uint64_t cancel_all(struct flow *flow, struct actor *actor)
{
    const uint64_t count = tree_count(actor->reminders);
    if (count > flow->limits.slice && !migration_v1(flow->machine->version))
        flow_add_cancellation(flow, actor, flow->last_serial);
    while (actor->reminders)
        flow_cancel_reminder(flow, CONTAINER_OF(actor->reminders, struct reminder, id));
    return count;
}

static struct log_time from_now(const struct flow *flow, uint64_t delay)
{
    return (struct log_time){
        .wall = time_after(flow->now.wall, delay),
        .steady = time_after(flow->now.steady, delay),
    };
}

/* Keeps the beat if it is a little late, and skips what it missed if it is very late. */
static struct log_time next_due(const struct flow *flow, const struct reminder *reminder)
{
    const struct log_time now = flow->now, due = reminder->due;
    const uint64_t late = max_u64(now.wall - min_u64(now.wall, due.wall),
                                  now.steady - min_u64(now.steady, due.steady));
    return from_now(flow, late < reminder->period ? reminder->period - late : reminder->period);
}

static void fire(struct flow *flow, struct reminder *reminder)
{
    struct actor *actor = reminder->actor;
    struct request *request = flow_new_request(flow, actor->type, FLOW_FROM_REMINDER);
    request->payload = reminder->payload;
    flow_set_method(flow, request, tree_value(&reminder->id), (struct bytes){0});
    flow_testify_issue(flow, request, tree_key(&actor->id), NULL);
    flow_arrive(flow, request, tree_key(&actor->id));
    flow->stats.firings++;
    if (!reminder->period) {
        flow_cancel_reminder(flow, reminder);
        return;
    }
    flow_touch(flow, &reminder->object);
    disarm(flow, reminder);
    reminder->due = next_due(flow, reminder);
    reminder->firings++;
    reminder->firing = request;
    request->reminder = reminder;
}

void flow_end_firing(struct flow *flow, struct reminder *reminder)
{
    flow_touch(flow, &reminder->object);
    reminder->firing = NULL;
    flow_arm_reminder(flow, reminder);
}

/* The one that is most overdue, by either clock. */
static struct reminder *first_due(const struct flow *flow)
{
    const struct heap_entry *wall = heap_due(&flow->wall_reminders, flow->now.wall);
    const struct heap_entry *steady = heap_due(&flow->steady_reminders, flow->now.steady);
    if (wall && (!steady || flow->now.wall - wall->key >= flow->now.steady - steady->key))
        return OWNER_OF(wall, struct reminder, wall_timer);
    return OWNER_OF(steady, struct reminder, steady_timer);
}

void flow_fire_reminders(struct flow *flow)
{
    struct reminder *reminder;
    for (size_t budget = FIRINGS_PER_BATCH; budget > 0 && (reminder = first_due(flow)); budget--) {
        struct actor *actor = reminder->actor;
        if (flow_tree_of_reminder(flow, actor, reminder->serial) != &actor->reminders) {
            flow_cancel_reminder(flow, reminder);
        } else if (flow_is_purging(actor->type->application) ||
                   !has_room_to_fire(flow, actor->type)) {
            flow_hold_reminder(flow, reminder);
            continue;
        } else {
            fire(flow, reminder);
        }
        flow_release_reminder(flow, actor->type); /* If it took no room, it passes on its turn. */
    }
}

static struct reminder *find(const struct actor *actor, struct bytes id)
{
    return actor ? OWNER_OF(tree_find(actor->reminders, id), struct reminder, id) : NULL;
}

/* `actor` and `old`, which the new one replaces, may be null. */
static enum flow_outcome admit(const struct flow *flow, const struct input *input,
                               const struct actor *actor, const struct reminder *old)
{
    const struct flow_record *record = &input->record;
    const struct application *application = input->member->application;
    const enum budget_claim claim = actor && actor->running ? BUDGET_RUNNING : BUDGET_NEW_WORK;
    const uint64_t cost = flow_cost_of_reminder(record->key, record->name);
    if (old)
        return flow_admit_memory(flow, application, cost - min_u64(cost, cost_of(old)), claim);
    const struct budget number = {flow->limits.reminders, flow->stats.reminders};
    if (flow_admit_one(flow, number, application->reminder_count, claim) != FLOW_OK)
        return FLOW_OVERLOADED;
    return flow_admit_memory(flow, application, cost + flow_cost_of_target(&record->target), claim);
}

struct reminder *flow_find_reminder(const struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    return find(flow_find_actor(flow, input->member->application, &record->target), record->key);
}

void flow_set_reminder(struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    struct application *application = input->member->application;
    struct reminder *old = flow_find_reminder(flow, input);
    struct request *firing = old ? old->firing : NULL;
    flow->result.added = 1;
    flow->result.removed = old != NULL;
    if (old)
        flow_cancel_reminder(flow, old);

    struct type *type = flow_get_type(flow, application, &record->target);
    flow_release_reminder(flow, type); /* The old one may have had the turn. */
    struct actor *actor = flow_get_actor(flow, type, record->target.id);
    struct reminder *reminder =
        flow_add_reminder(flow, actor, record->key, record->name, ++flow->last_serial);
    reminder->payload = input->payload;
    reminder->period = record->period ? max_u64(record->period, PERIOD_MIN) : 0;
    reminder->due = record->flags & FLOW_RELATIVE
                        ? from_now(flow, record->due)
                        : (struct log_time){.wall = record->due, .steady = NEVER};
    /* Replacing a periodic reminder does not let its firings pile up. */
    if (firing && reminder->period) {
        reminder->firing = firing;
        firing->reminder = reminder;
    }
    flow_arm_reminder(flow, reminder);
}

enum flow_outcome flow_apply_remind(struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    const struct actor *actor = flow_find_actor(flow, input->member->application, &record->target);
    const enum flow_outcome admission = admit(flow, input, actor, find(actor, record->key));
    if (admission == FLOW_OK)
        flow_set_reminder(flow, input);
    return admission;
}

enum flow_outcome flow_apply_unremind(struct flow *flow, const struct input *input)
{
    const struct flow_record *record = &input->record;
    struct actor *actor = flow_find_actor(flow, input->member->application, &record->target);
    if (!actor)
        return FLOW_OK;
    struct reminder *reminder = find(actor, record->key);
    if (record->flags & FLOW_ALL) {
        flow->result.removed = cancel_all(flow, actor);
    } else if (reminder) {
        flow_cancel_reminder(flow, reminder);
        flow->result.removed = 1;
    }
    flow_release_reminder(flow, actor->type); /* One of those may have had the turn. */
    flow_collect_actor(flow, actor);
    return FLOW_OK;
}

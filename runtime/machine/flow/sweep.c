#include "runtime/machine/flow/sweep.h"

#include <stdlib.h>

#include "runtime/machine/flow/failures.h"
#include "runtime/machine/flow/window.h"

/* A slice is counted in looks at a request. Waking one, and removing anything, cost more. */
enum { WAKING_COST = 8, REMOVAL_COST = 32 };

static void spend(uint64_t *budget, uint64_t cost)
{
    *budget -= min_u64(*budget, cost);
}

static void begin_pass(const struct flow *flow, struct sweep *sweep)
{
    sweep->visited = &sweep->application->requests;
    sweep->last = flow->last_request;
    sweep->again = false;
}

static struct sweep *add_sweep(struct flow *flow, struct application *application)
{
    struct sweep *sweep = application->sweep = NEW(struct sweep);
    sweep->application = application;
    list_append(&flow->sweeps, &sweep->link);
    begin_pass(flow, sweep);
    return sweep;
}

static void free_sweep(struct sweep *sweep)
{
    sweep->application->sweep = NULL;
    list_remove(&sweep->link);
    buffer_free(&sweep->askers);
    free(sweep);
}

/* ---- Requests ---- */

/* Returns the cost. */
static uint64_t visit_request(struct flow *flow, struct sweep *sweep, struct request *request)
{
    if (request->id <= sweep->last_doomed) {
        if (flow_is_doomed(request)) {
            flow_kill(flow, request);
            sweep->killed++;
        }
        flow_resolve(flow, request, FLOW_KILLED, NULL); /* As stop_running_methods() did not. */
        return REMOVAL_COST;
    }
    if (flow_is_parked(request) && request->type->host_count) {
        flow_wake(flow, request);
    } else if (flow_is_stranded(flow, request)) {
        flow_review_at(flow, request, flow->now.steady);
    } else {
        return 1;
    }
    return WAKING_COST;
}

/* This and the next few return false if the budget ran out first. */
static bool visit_requests(struct flow *flow, struct sweep *sweep, uint64_t *budget)
{
    while (sweep->visited->next != &sweep->application->requests) {
        struct request *request = REQUEST_OF(sweep->visited->next, in_application);
        if (request->id > sweep->last)
            break;
        if (!*budget)
            return false;
        sweep->visited = &request->in_application;
        spend(budget, visit_request(flow, sweep, request));
    }
    return true;
}

/* So that none of them ends as if nothing had happened. Their lists are unordered, so their callers
 * hear of it only when the sweep comes by. */
static void stop_running_methods(struct flow *flow, struct sweep *sweep)
{
    LIST_EACH(sibling, &sweep->application->members) {
        LIST_EACH(link, &CONTAINER_OF(sibling, struct flow_member, sibling)->running) {
            struct request *request = REQUEST_OF(link, host_link);
            if (!flow_is_doomed(request))
                continue;
            flow_abort(flow, request, FLOW_KILLED);
            flow->stats.kills++;
            sweep->killed++;
        }
    }
}

/* ---- Erasing. Each slice starts from the front, where next to nothing is left. ---- */

static struct tree *first_of(struct tree *root)
{
    struct tree_cursor cursor;
    return tree_seek(&cursor, root, (struct bytes){0});
}

static struct tree *after(struct tree *root, const struct tree *node)
{
    struct tree_cursor cursor;
    tree_seek(&cursor, root, tree_key(node));
    return tree_next(&cursor);
}

/* What the rest of the machine has of it. The keys come back with its kills. */
static bool purge_outside(struct flow *flow, const struct application *application,
                          uint64_t *budget)
{
    const uint64_t most = *budget / REMOVAL_COST + 1;
    const uint64_t removed =
        flow->handler->purge(flow->machine, tree_key(&application->name), most);
    spend(budget, removed * REMOVAL_COST);
    return removed < most;
}

static bool forget_keys(struct flow *flow, struct application *application, uint64_t *budget)
{
    for (; application->keys && *budget; spend(budget, REMOVAL_COST))
        flow_forget_key(flow, CONTAINER_OF(first_of(application->keys), struct key, name));
    return !application->keys;
}

/* An actor with nothing to erase may be garbage, which other replicas lack. So it is free. */
static bool erase_actor(struct flow *flow, struct actor *actor, uint64_t *budget)
{
    for (; actor->reminders && *budget; spend(budget, REMOVAL_COST))
        flow_cancel_reminder(flow, CONTAINER_OF(first_of(actor->reminders), struct reminder, id));
    if (*budget && (actor->state || (flow_host_of(actor) && !actor->vacant))) {
        spend(budget, REMOVAL_COST);
        flow_erase_state(flow, actor);
        flow_touch(flow, &actor->object);
        actor->vacant = true; /* An instance would remember what was erased. */
    }
    const bool erased =
        !actor->reminders && !actor->state && (!flow_host_of(actor) || actor->vacant);
    flow_collect_actor(flow, actor);
    return erased;
}

static bool erase_actors(struct flow *flow, struct type *type, uint64_t *budget)
{
    type->request_count++; /* Keeps the type through the walk. */
    bool erased = true;
    for (struct tree *node = first_of(type->actors), *next; node && erased; node = next) {
        next = after(type->actors, node);
        erased = erase_actor(flow, CONTAINER_OF(node, struct actor, id), budget);
    }
    type->request_count--;
    flow_collect_type(flow, type);
    return erased;
}

static bool erase(struct flow *flow, struct application *application, uint64_t *budget)
{
    bool erased =
        purge_outside(flow, application, budget) && forget_keys(flow, application, budget);
    struct tree *const *types = &application->types[FLOW_ACTOR];
    for (struct tree *node = first_of(*types), *next; node && erased; node = next) {
        next = after(*types, node);
        erased = erase_actors(flow, CONTAINER_OF(node, struct type, name), budget);
    }
    return erased;
}

/* The choice of the application's other live members, which would go on using it. */
static enum flow_store store_in_use(const struct application *application,
                                    const struct flow_member *purger)
{
    LIST_EACH(link, &application->members) {
        const struct flow_member *member = CONTAINER_OF(link, struct flow_member, sibling);
        if (member != purger && member->greeting.store != FLOW_STORE_ANY)
            return member->greeting.store;
    }
    return FLOW_STORE_ANY;
}

static void forget_store(struct flow *flow, struct application *application,
                         struct flow_member *purger)
{
    flow_set_store(flow, application, store_in_use(application, purger));
    flow_purge_evidence(application);
    if (purger && purger->application == application && application->store == FLOW_STORE_ANY)
        purger->greeting.store = FLOW_STORE_ANY; /* So that live members never disagree. */
}

/* ---- Slices ---- */

static void answer(struct flow *flow, const struct flow_member *asker, uint64_t sequence,
                   uint64_t killed)
{
    struct flow_delivery delivery = {.type = FLOW_ANSWER, .sequence = sequence, .removed = killed};
    flow_deliver(flow, asker, &delivery, NULL);
}

static void end_clearing(struct flow *flow, struct sweep *sweep)
{
    for (struct reader askers = reader_of(buffer_bytes(&sweep->askers)); askers.rest.size;) {
        const struct flow_member *asker = flow_find_member(flow, take_varint(&askers));
        const uint64_t sequence = take_varint(&askers);
        if (asker)
            answer(flow, asker, sequence, sweep->killed);
    }
    flow->host_changes += sweep->purging;
    sweep->askers.size = sweep->last_doomed = sweep->killed = 0;
    sweep->purging = false;
}

/* Returns whether the pass is over. */
static bool run_slice(struct flow *flow, struct sweep *sweep)
{
    uint64_t budget =
        migration_v1(flow->machine->version) ? UINT64_MAX : flow->limits.slice * WAKING_COST;
    return visit_requests(flow, sweep, &budget) &&
           (!sweep->purging || erase(flow, sweep->application, &budget));
}

static void end_pass(struct flow *flow, struct sweep *sweep)
{
    struct application *application = sweep->application;
    end_clearing(flow, sweep);
    if (sweep->again) {
        begin_pass(flow, sweep);
        return;
    }
    free_sweep(sweep);
    flow_collect_application(flow, application);
}

void flow_run_sweeps(struct flow *flow)
{
    struct sweep *sweep = OWNER_OF(list_pop(&flow->sweeps), struct sweep, link);
    if (!sweep)
        return;
    list_append(&flow->sweeps, &sweep->link);
    if (run_slice(flow, sweep))
        end_pass(flow, sweep);
}

/* ---- Beginning ---- */

void flow_sweep_to_wake(struct flow *flow, struct application *application)
{
    if (!application->sweep)
        add_sweep(flow, application);
    else
        application->sweep->again = true;
}

enum flow_outcome flow_admit_during_purge(const struct input *input)
{
    if (!flow_is_purging(input->member->application))
        return FLOW_OK;
    switch (input->record.type) {
    case FLOW_REQUEST:
    case FLOW_DELETE:
    case FLOW_UPDATE:
    case FLOW_REMIND:
        return FLOW_KILLED;
    case FLOW_DEACTIVATE:
    case FLOW_SHED:
        return FLOW_BUSY;
    default:
        return FLOW_OK;
    }
}

enum flow_outcome flow_apply_clear(struct flow *flow, const struct input *input)
{
    const struct bytes name = input->record.name;
    if (!flow_may_administer(input, name))
        return FLOW_DENIED;
    struct application *application = flow_get_application(flow, name);
    struct sweep *sweep = application->sweep ? application->sweep : add_sweep(flow, application);
    begin_pass(flow, sweep);
    sweep->last_doomed = flow->last_request;
    if (input->member && (input->record.flags & FLOW_WANTS_ANSWER)) {
        put_varint(&sweep->askers, input->member->id);
        put_varint(&sweep->askers, input->sequence);
    }
    if (input->record.flags & FLOW_ALL) {
        sweep->purging = true;
        forget_store(flow, application, input->member);
        flow_purge_failures(flow, name);
        flow->handler->purge(flow->machine, name,
                             migration_v1(flow->machine->version) ? UINT64_MAX : 0);
    }

    const bool over = run_slice(flow, sweep);
    if (!over)
        stop_running_methods(flow, sweep);
    flow->result.removed = sweep->killed;
    if (over)
        end_pass(flow, sweep);
    return FLOW_OK;
}

/* ---- Snapshots ---- */

void flow_put_sweep(struct buffer *out, const struct sweep *sweep)
{
    const bool begun = sweep->visited != &sweep->application->requests;
    put_blob(out, tree_key(&sweep->application->name));
    put_varint(out, begun ? REQUEST_OF(sweep->visited, in_application)->id : 0);
    put_varint(out, sweep->last);
    put_varint(out, sweep->again);
    put_varint(out, sweep->last_doomed);
    put_varint(out, sweep->killed);
    put_varint(out, sweep->purging);
    put_blob(out, buffer_bytes(&sweep->askers));
}

bool flow_load_sweep(struct flow *flow, struct reader *in)
{
    struct application *application = flow_get_application(flow, take_blob(in));
    if (application->sweep)
        return false;
    struct sweep *sweep = add_sweep(flow, application);
    sweep->visited_id = take_varint(in);
    sweep->last = take_varint(in);
    sweep->again = take_varint(in);
    sweep->last_doomed = flow_take_at_most(in, sweep->last);
    sweep->killed = take_varint(in);
    sweep->purging = take_varint(in);
    put_bytes(&sweep->askers, take_blob(in));
    return true;
}

void flow_resume_sweeps(struct flow *flow)
{
    LIST_EACH(link, &flow->sweeps) {
        struct sweep *sweep = CONTAINER_OF(link, struct sweep, link);
        struct request *request = flow_find_request(flow, sweep->visited_id);
        if (request && request->type->application == sweep->application)
            sweep->visited = &request->in_application;
    }
}

void flow_free_sweeps(struct flow *flow)
{
    LIST_EACH(link, &flow->sweeps)
        free_sweep(CONTAINER_OF(link, struct sweep, link));
}

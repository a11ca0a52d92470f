/* What an operator can do to requests and applications. */
#include "runtime/machine/flow/failures.h"

static bool has_access(const struct flow_member *member, struct bytes application)
{
    return (member->greeting.flags & FLOW_ADMINISTRATOR) ||
           (member->application && bytes_equal(member->greeting.application, application));
}

bool flow_member_may_read(const struct flow *flow, uint64_t member, struct bytes application)
{
    const struct flow_member *found = flow_find_member(flow, member);
    return found && has_access(found, application);
}

bool flow_may_administer(const struct input *input, struct bytes application)
{
    return !input->member || has_access(input->member, application);
}

static enum flow_outcome find_subject(const struct flow *flow, const struct input *input,
                                      struct request **request)
{
    *request = flow_find_request(flow, input->record.ticket.request);
    if (!*request)
        return FLOW_NOT_FOUND;
    return flow_may_administer(input, tree_key(&(*request)->type->application->name)) ? FLOW_OK
                                                                                      : FLOW_DENIED;
}

enum flow_outcome flow_apply_retry(struct flow *flow, const struct input *input)
{
    struct request *request;
    const enum flow_outcome outcome = find_subject(flow, input, &request);
    if (outcome != FLOW_OK)
        return outcome;
    if (flow_lacks_method(request)) {
        flow_unpark(flow, request);
        request->tried = (struct tried){0};
    } else if (request->retry_at <= flow->now.steady) {
        return FLOW_BUSY;
    }
    flow_touch(flow, &request->object);
    request->retry_at = flow->now.steady;
    flow_review_soon(flow, request);
    return FLOW_OK;
}

enum flow_outcome flow_apply_kill(struct flow *flow, const struct input *input)
{
    struct request *request;
    const enum flow_outcome outcome = find_subject(flow, input, &request);
    if (outcome != FLOW_OK)
        return outcome;
    /* Freeing an actor should not cost the request. */
    if (request->abort_reason == FLOW_OK)
        flow_keep_if_unheard(flow, request,
                             flow_lacks_method(request) ? FLOW_NO_METHOD : FLOW_KILLED, NULL);
    flow_kill(flow, request);
    return FLOW_OK;
}

static void kill_requests(struct flow *flow, const struct application *application)
{
    /* Not LIST_EACH: a kill frees the request's repeats, though never the request. */
    for (struct list *link = flow->requests.next; link != &flow->requests; link = link->next) {
        struct request *request = REQUEST_OF(link, link);
        if (request->type->application != application || request->abort_reason == FLOW_KILLED)
            continue;
        flow_kill(flow, request);
        flow->result.removed++;
    }
}

static struct tree *after(struct tree *root, const struct tree *node)
{
    struct tree_cursor cursor;
    tree_seek(&cursor, root, tree_key(node));
    return tree_next(&cursor);
}

static void erase_actors(struct flow *flow, struct type *type)
{
    type->request_count++; /* Keeps the type through the walk. */
    struct tree_cursor cursor;
    struct tree *next = tree_seek(&cursor, type->actors, (struct bytes){0});
    while (next) {
        struct actor *actor = CONTAINER_OF(next, struct actor, id);
        next = after(type->actors, next);
        flow_erase_state(flow, actor);
        flow_cancel_reminders(flow, actor);
        flow_touch(flow, &actor->object);
        actor->vacant = true; /* An instance would remember what was erased. */
        flow_collect_actor(flow, actor);
    }
    type->request_count--;
    flow_collect_type(flow, type);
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

static void purge(struct flow *flow, struct application *application, struct flow_member *purger)
{
    flow_set_store(flow, application, FLOW_STORE_LOG); /* Keeps the application until the end. */
    while (application->keys)
        flow_forget_key(flow, CONTAINER_OF(application->keys, struct key, name));

    struct tree_cursor cursor;
    struct tree *next = tree_seek(&cursor, application->types[FLOW_ACTOR], (struct bytes){0});
    while (next) {
        struct type *type = CONTAINER_OF(next, struct type, name);
        next = after(application->types[FLOW_ACTOR], next);
        erase_actors(flow, type);
    }
    flow_set_store(flow, application, store_in_use(application, purger));
    flow_purge_evidence(application);
    if (purger && purger->application == application && application->store == FLOW_STORE_ANY)
        purger->greeting.store = FLOW_STORE_ANY; /* So that live members never disagree. */
    flow_collect_application(flow, application);
}

enum flow_outcome flow_apply_clear(struct flow *flow, const struct input *input)
{
    const struct bytes name = input->record.name;
    if (!flow_may_administer(input, name))
        return FLOW_DENIED;
    struct application *application = flow_find_application(flow, name);
    if (application)
        kill_requests(flow, application);
    if (!(input->record.flags & FLOW_ALL))
        return FLOW_OK;
    if (application)
        purge(flow, application, input->member);
    flow_purge_failures(flow, name);
    flow->handler->purged(flow->machine, name);
    return FLOW_OK;
}
